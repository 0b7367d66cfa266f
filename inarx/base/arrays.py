"""Models, results and forecasts as arrays, for the jobs that run many of them: panels, selection and backtests.

The public classes keep their inner names private, so that users do not come to rely on them. This file is the one way
in for `panel` and `evaluation`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.forecast import Distributions
from inarx.base.forecasting import Forecaster
from inarx.base.model import Model
from inarx.base.results import REPETITIONS, Results
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Rules, Source
from inarx.predictive.laws import Laws, Prediction


def rules_of(family: type[Model]) -> Rules:
    """What a class of models takes as input."""
    return family.rules


def methods_of(family: type[Model]) -> tuple[str, ...]:
    """The methods of `fit`. The first is the default."""
    return tuple(family.estimators)


def option_names_of(family: type[Model]) -> list[str]:
    """The keyword arguments that a class of models takes."""
    return family.option_names()


def laws_of(forecast: Distributions) -> Laws:
    """The laws of a forecast's rows, without their labels."""
    return forecast._laws


@dataclass(frozen=True)
class ModelArrays:
    """A model on its sample. With several series, `y` and `used` have a column a series."""

    model: Model

    @property
    def title(self) -> str:
        return self.model.family.title

    @property
    def details(self) -> list[tuple[str, str]]:
        """The labelled choices at the head of the summary, such as the distribution."""
        return self.model.family.details()

    @property
    def source(self) -> Source:
        return self.model.source

    @property
    def y(self) -> Array:
        return self.model.sample.y

    @property
    def used(self) -> Array:
        """A mask of the counts that have a term in the fit's criterion."""
        return self.model.sample.used

    @property
    def rows(self) -> Array:
        """A mask of the periods that have a term of some series."""
        return self.model.sample.rows

    def on(self, source: Source) -> Model:
        """The same model on other data."""
        return self.model.on(source)


@dataclass(frozen=True)
class FitArrays:
    """A fitted model."""

    results: Results

    @property
    def fixed(self) -> Array:
        """A mask of the parameters that the user held."""
        return self.results.record.fixed

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes of the fit, with the classes of their warnings."""
        return self.results.cautions

    @property
    def loglikeobs(self) -> Array:
        """The terms of the log-likelihood, one for each of the model's `rows`."""
        return self.results.in_sample.loglikeobs

    @property
    def one_step(self) -> Laws:
        """The law of each used count given the past, one series after another."""
        return self.results.in_sample.one_step

    @property
    def described(self) -> Array:
        """The series whose autocorrelations the model's `acf` gives."""
        return self.results.model.family.described(self.results.valid_params)

    def on(self, source: Source) -> Results:
        """The same estimates on other data."""
        return self.results.on(source)

    def with_notes(self, notes: Iterable[Note]) -> Results:
        return self.results.with_notes(notes)

    def predict(self, horizon: Horizon, repetitions: int = REPETITIONS) -> Prediction:
        return Forecaster(repetitions, parameter_draws=0).predict(self.results, horizon)
