"""What an INAR model asks of its parametric or its nonparametric form."""

from abc import ABC, abstractmethod

from inarx._typing import Array
from inarx._warnings import Note
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.dates.calendar import Calendar
from inarx.models.inar.least_squares import MomentEstimators
from inarx.models.inar.process import ThinningProcess
from inarx.models.inar.sample import InarData
from inarx.models.inar.survival import Survival


class InarForm(ABC):
    """How the innovation follows from the parameters, and how those are estimated. `label` names the innovation."""

    def __init__(self, data: InarData, label: str, layout: ParameterLayout) -> None:
        self.data, self.label, self.layout = data, label, layout

    @abstractmethod
    def space(self) -> Space: ...

    @abstractmethod
    def unpack(self, params: Array, survival: Survival) -> tuple[ThinningProcess, Array]:
        """The process in the rows of `survival`, and the coefficients of the rate."""

    @abstractmethod
    def likelihood(self, params: Array) -> Likelihood: ...

    @abstractmethod
    def fit_mle(self, search: Search) -> Estimate: ...

    @abstractmethod
    def moment_estimators(self, method: str) -> MomentEstimators:
        """The estimators that need only the conditional moments. `method` is the one that the user asked for."""

    @abstractmethod
    def innovation_pmf(self, params: Array) -> Array:
        """The probabilities of 0, 1, … arrivals, at the sample's average rate."""

    def notes(self, params: Array) -> list[Note]:
        return []

    def notes_on_later_counts(self, params: Array, calendar: Calendar) -> list[Note]:
        """What a user should know when the sample has counts that came after the fit."""
        return []
