"""The future of several series that move together."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

from inarx._typing import Array
from inarx.predictive.laws import CountLaws, Prediction, Table


class Joint(ABC):
    """What a forecast of several series needs to know beyond the law of each. `mean` is series by steps."""

    mean: Array

    @property
    def departures(self) -> tuple[str, ...]:
        """Where the joint law is not the one that the parameters ask for."""
        return ()

    @abstractmethod
    def covariance(self, step: int) -> Array:
        """The covariance matrix of the series in one step, counted from 0."""

    @abstractmethod
    def predict_sums(self, members: Array, counted: Array) -> Prediction:
        """The laws of each group's sum in each step, and of its total over the steps that are `counted`.

        `members` has a row a group, with 1 for each of its series.
        """


class JointLaws(CountLaws):
    """Laws that know the `joint` future that they come from. All but their means is worked out when first needed."""

    def __init__(self, joint: Joint, make: Callable[[], CountLaws], mean: Array, *, exact: bool) -> None:
        self.joint, self._make, self.mean, self.exact = joint, make, mean, exact

    @cached_property
    def _laws(self) -> CountLaws:
        return self._make()

    @cached_property
    def variance(self) -> Array:  # type: ignore[override]
        return self._laws.variance

    def _tabulate(self) -> Table:
        return self._laws.table

    def logpmf(self, k: Array) -> Array:
        return self._laws.logpmf(k)

    def pieces(self) -> Iterator[tuple[slice | Array, CountLaws]]:
        return self._laws.pieces()
