"""The finite mixture of Poisson laws, with weights that change."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, ForecastWarning, Note, warn
from inarx.base.effects.response import Response
from inarx.base.family import Family
from inarx.base.futures import Simulation
from inarx.base.sample import Sample
from inarx.estimation.estimable import Squares
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Coefficients, ParameterLayout
from inarx.estimation.least_squares import best_valid
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.mle import moved_to
from inarx.estimation.predictor import extreme_notes, rate_unit
from inarx.estimation.search import Expansion, Optimum, Search
from inarx.estimation.space import Linear, Parameter, Space
from inarx.inputs.dates.calendar import first_row
from inarx.inputs.tables.future import Horizon
from inarx.models.mixed_poisson.least_squares import FactorialMoments, mean_first
from inarx.models.mixed_poisson.sample import Logit, MixtureSample, Weights
from inarx.models.mixed_poisson.starts import SHORT, starts
from inarx.predictive.compound import PoissonMixtures
from inarx.predictive.laws import Laws, Prediction

# Rates this many standard deviations apart are one, and so small a weight is none.
_SAME_RATE = 1e-4
_NO_WEIGHT = 1e-9
_ROUNDING = 1e-12
# A component with less weight than this in some period may be fitting the noise in the others.
_SMALL_WEIGHT = 1e-3


@dataclass(frozen=True)
class MixtureOptions:
    k_components: int
    weights: str


class MixtureFamily(Family[MixtureOptions]):
    """P(y_S = n) = Σ_i a_i(S)·Poisson(n; exposure_S·λ_i). `kind` says how the weights a_i move."""

    title = "Mixed Poisson"
    counts_feed_back = False

    def __init__(self, sample: Sample, options: MixtureOptions) -> None:
        super().__init__(sample, options)
        self.components = options.k_components
        self.kind = options.weights if self.components > 1 else "constant"
        if sample.x.shape[1]:
            if self.components == 1:
                raise ValueError("One component has no weights for regressors to move. Use TimeVaryingPoisson.")
            self.kind = "logit"
        elif options.weights == "logit":
            raise ValueError('weights="logit" needs regressors. Pass exog, or a formula such as "y ~ trend()".')
        self._first_row = first_row(sample.source.training.calendar, sample.calendar) if self.kind == "linear" else 0
        components = range(1, self.components + 1)
        self.layout = ParameterLayout(
            rates=[Parameter(f"lambda[{i}]", 0.0, unit=rate_unit(sample.exposure)) for i in components],
            **{f"theta{i}": self._weight_coefficients(i) for i in components[:-1]},
        )

    def details(self) -> list[tuple[str, str]]:
        return [("Components", str(self.components)), ("Weights", self.kind)]

    # The parameters.

    def _weight_coefficients(self, component: int) -> Coefficients | list[Parameter]:
        if self.kind == "logit":
            return Coefficients(self.sample.designs["exog"], suffix=f"[{component}]")
        weight = Parameter(f"weight[{component}]", 0.0, 1.0)
        return [weight, Parameter(f"slope[{component}]")] if self.kind == "linear" else [weight]

    @cached_property
    def space(self) -> Space:
        """Linear weights are bounded over the rows on which the model was first built, and held beyond them."""
        return self.layout.space(*self._constraints(0, self.sample.source.training.calendar.length - 1))

    def space_for_fit(self, space: Space) -> Space:
        """The same space, with linear weights bounded over any rows that have been added since."""
        source = self.sample.source
        if self.kind != "linear" or source.table is source.training:
            return space
        last = max(source.training.calendar.length, self._first_row + len(self.sample.y)) - 1
        return replace(space, constraints=tuple(self._constraints(min(self._first_row, 0), last)))

    def _constraints(self, first: int, last: int) -> list[Linear]:
        """The order of the rates, and then no negative weight from the row `first` to the row `last`."""
        if self.components == 1:
            return []
        rises = np.diff(np.eye(len(self.layout))[: self.components], axis=0) / rate_unit(self.sample.exposure)
        constraints = [Linear("the lambdas in rising order", rises)]
        if self.kind == "constant":
            constraints += self._no_negative_weight([1], "")
        elif self.kind == "linear":
            constraints += self._no_negative_weight([1, first], " at the start")
            constraints += self._no_negative_weight([1, last], " at the end")
        return constraints

    def _no_negative_weight(self, design: list[int], when: str) -> list[Linear]:
        """The conditions on the weights in a period whose design is 1, and its row number if the weights move."""
        rows = np.array([self.layout.join(**{f"theta{i}": design}) for i in range(1, self.components)])
        leading = [Linear(f"component {i}'s weight >= 0{when}", row[None]) for i, row in enumerate(rows, 1)]
        last = Linear(f"component {self.components}'s weight >= 0{when}", -rows.sum(axis=0)[None], 1.0)
        if any(design[1:]):
            return [*leading, last]
        # In row 0 the bounds on weight[i] already cover the leading weights, and the last one too if there are two.
        return [last] if self.components > 2 else []

    def _form(self, x: Array, rows: Array) -> Weights:
        """The weights of the periods with these regressors and these row numbers."""
        if self.kind == "logit":
            return Logit(np.ascontiguousarray(x.T))
        ones = np.ones(len(rows))
        return Weights(np.array([ones, self._first_row + rows] if self.kind == "linear" else [ones]))

    def _laws_in(self, params: Array, form: Weights, exposure: Array | None) -> tuple[PoissonMixtures, Array]:
        """The counts' laws, and a mask of the weights that are held at zero."""
        weights = form.values(params[self.components :])
        # A linear weight on its bound leaves a rounding error, which must not pass for a chance of that component.
        kept = np.where(weights > _ROUNDING, weights, 0.0) if self.kind == "linear" else np.maximum(weights, 0.0)
        means = np.outer(params[: self.components], np.ones(kept.shape[1]) if exposure is None else exposure)
        return PoissonMixtures(kept / kept.sum(axis=0), means), weights < -1e-9

    # The sample.

    @cached_property
    def terms(self) -> MixtureSample:
        sample = self.sample
        ones = np.ones(sample.nobs)
        exposure = ones if sample.exposure is None else sample.in_rows(sample.exposure)
        form = self._form(sample.in_rows(sample.x), np.flatnonzero(sample.rows))
        return MixtureSample(sample.counts, exposure, form, self.components, ones)

    def mixtures(self, params: Array) -> PoissonMixtures:
        """The laws of the counts that have a term."""
        return self._laws_in(params, self.terms.form, self.terms.exposure)[0]

    def likelihood(self, params: Array) -> Likelihood:
        return self.terms.likelihood(params)

    def loglikeobs(self, params: Array) -> Array:
        return self.mixtures(params).logpmf(self.terms.counts)

    def starts(self, space: Space) -> list[Array]:
        return starts(self.terms, space)

    def further_starts(self, peak: Optimum[Expansion], space: Space) -> Iterator[Array]:
        """The least squares point, since logit weights give many peaks in a short sample or where one vanishes."""
        if self.kind == "logit" and (
            self.sample.nobs < SHORT or self.mixtures(peak.params).weights.min() < _SMALL_WEIGHT
        ):
            # The moments may fit no mixture.
            with suppress(ValueError):
                yield best_valid(self, match_factorial_moments(self, Search(space)).params, Search(space))

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        """Rates that have all but met are made equal, so that the covariance sees what that loses."""
        fixed = estimate.space.fixed
        # The rate of a component without weight can drift to any height, and would then swell a forecast's table.
        params = np.minimum(estimate.params, self.terms.ceilings(estimate.space))
        for i in self._merged(params):
            kept, moved = (i + 1, i) if fixed[i + 1] else (i, i + 1)
            if not fixed[moved]:
                params[moved] = params[kept]
        return estimate if np.array_equal(params, estimate.params) else moved_to(estimate, self, params)

    def squares(self, space: Space, *, valid: bool) -> Squares:
        """The mean alone cannot tell the components apart, so the factorial moments solve this."""
        solution = mean_first(self.terms, self.starts(space), Search(space))
        return replace(super().squares(space, valid=valid), starts=[solution], solved=True)

    def _merged(self, params: Array) -> Array:
        """The places of the components whose rate is that of the next."""
        means = params[: self.components] * self.terms.exposure.mean()
        return np.flatnonzero(np.diff(means) <= _SAME_RATE * np.sqrt(np.abs(means[1:])))

    def moments(self, params: Array) -> tuple[Array, Array]:
        if self.space.contains(params):
            return self.mixtures(params).moments()
        # Least squares reports its own curve, even where a weight is negative.
        rates, weights = self.terms.at(params)
        return PoissonMixtures(weights, rates * self.terms.exposure).moments()

    def response(self) -> Response:
        meaning = "exp(coef) is the ratio by which a regressor moves the odds of a component against the last one."
        return Response(self, meaning=meaning, log_scale=True)

    def one_step(self, params: Array) -> Laws:
        return self.mixtures(params).laws()

    def notes(self, params: Array) -> list[Note]:
        if not self.sample.nobs:
            return []
        mixtures, negative = self._laws_in(params, self.terms.form, self.terms.exposure)
        empty = mixtures.weights.max(axis=1) < _NO_WEIGHT
        causes = [f"components {i + 1} and {i + 2} have the same rate" for i in self._merged(params)]
        causes += [f"component {i + 1} has no weight" for i in np.flatnonzero(empty)]
        notes = []
        if causes:
            text = (
                f"The data do not support {self.components} components: {'; '.join(causes)}. That is a boundary of the "
                "model. Use a smaller k_components."
            )
            notes.append(Note(text, BoundaryWarning))
        elif self.kind == "logit":
            notes += extreme_notes("weight of a component", mixtures.weights.min(axis=0))
        if negative.any():
            notes.append(Note("A weight is negative in some of the new rows, and is held at zero there."))
        return notes

    # After the sample.

    def future(self, params: Array, horizon: Horizon) -> tuple[PoissonMixtures, tuple[str, ...]]:
        """The laws of the future counts, and a note if a weight is held at zero."""
        form = self._form(horizon.x, len(self.sample.y) + np.arange(horizon.steps))
        mixtures, negative = self._laws_in(params, form, horizon.exposure)
        if not negative.any():
            return mixtures, ()
        step = int(negative.any(axis=0).argmax())
        text = (
            f"The weight of component {negative[:, step].argmax() + 1} falls below zero at step {step + 1} "
            f"({horizon.calendar.label(step)}). It is held at zero wherever it is negative, and the others add up to "
            '1. A logit in time, as in "y ~ trend()", stays in range.'
        )
        warn([Note(text, ForecastWarning)])
        return mixtures, (text,)

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        mixtures, notes = self.future(params, horizon)
        return Prediction(mixtures.laws(), mixtures.total(), notes)

    def simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self.future(params, horizon)[0].draw(simulation.rng, simulation.repetitions)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        # A row without regressors has no count either, so what is drawn there is never used.
        form = self._form(np.nan_to_num(self.sample.x), np.arange(len(self.sample.y)))
        exposure = None if self.sample.exposure is None else np.nan_to_num(self.sample.exposure)
        return self._laws_in(params, form, exposure)[0].draw(rng)[:, 0]

    def acf(self, params: Array, largest_lag: int) -> Array:
        """Given the weights, the counts are independent."""
        return (np.arange(largest_lag + 1) == 0).astype(float)


def match_factorial_moments(family: MixtureFamily, search: Search) -> Estimate:
    """Least squares on the first 2·k_components − 1 factorial moments."""
    guesses = family.starts(search.space) if search.start is None else [search.start]
    return FactorialMoments(family.terms).fit(guesses, search)
