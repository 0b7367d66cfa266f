"""A process that is seen as counts in bins."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.effects.response import MultiplicativeResponse
from inarx.base.model import Estimator
from inarx.base.sample import Sample
from inarx.estimation.estimable import Squares
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.dates.calendar import first_row, refuse_off_grid
from inarx.inputs.formulas.designs import check_rank
from inarx.inputs.tables.future import Horizon, read_horizon
from inarx.laws.derivatives import complex_step
from inarx.laws.quadratic import Poisson
from inarx.models.intensity.links import Expanded, Integrator
from inarx.models.intensity.process import IntensityFamily, IntensityOptions
from inarx.models.intensity.timeline import Timeline
from inarx.predictive import compound
from inarx.predictive.laws import Laws

# The most that the log of a level may change when the regressors are centred. Its square must be a number.
_LARGEST_SHIFT = 320
_GUESSED_BINS = "The bins are uneven. Forecasts take those after the last edge to be as wide as the last bin."


def multipliers(x: Array, exposure: Array | float | None, beta: Array) -> Array:
    """exposure·exp(x′β)."""
    return np.exp(x @ beta) * (1.0 if exposure is None else exposure)


class Batches(NamedTuple):
    """The expected batches H_k = exposure·exp(x′β)·∫h_k at one point, sizes by bins, with their factors."""

    means: Array
    integrals: list[Expanded]
    factors: Array
    x: Array

    def slopes(self, weights: Array) -> Array:
        """The derivatives of Σ_k weights_k·H_k in each bin, with a row for each parameter."""
        rows = [integral.slopes * (weight * self.factors) for integral, weight in zip(self.integrals, weights)]
        if self.x.shape[1]:
            rows.append(self.x.T * (weights * self.means).sum(axis=0))
        return np.concatenate(rows)


class BinnedFamily(IntensityFamily):
    """Row t counts Σ_k k·N_kt, where the N_kt are independent and Poisson with the means exposure·exp(x′β)·∫h_k."""

    title = "Time-varying Poisson"

    def __init__(self, sample: Sample, options: IntensityOptions, timeline: Timeline) -> None:
        trained_on = sample.source.training.calendar
        self.timeline = timeline
        self._first_row = first_row(trained_on, sample.calendar)
        self._stop = stop = self._first_row + len(sample.y)
        timeline.require_rows(self._first_row, stop)
        self._edges = timeline.edges(self._first_row, stop)
        self.window = self._edges[0], self._edges[-1]
        span = float(timeline.starts(trained_on.length))
        super().__init__(sample, options, timeline.clock, span, unit_bins=not timeline.has_edges)
        self.follows_law = options.sizes == (1,)
        self.law = Poisson() if self.follows_law else None
        # Whether the sample reaches outside the rows on which the model was first built.
        self._is_extended = self._first_row < 0 or stop > trained_on.length
        # The bins, regressors and exposure of the rows of the fit.
        self._left = sample.in_rows(self._edges[:-1])
        self._right = sample.in_rows(self._edges[1:])
        self._x = sample.in_rows(sample.x)
        self._exposure = 1.0 if sample.exposure is None else sample.in_rows(sample.exposure)
        self._last: dict[bytes, Batches] = {}

    def on(self, sample: Sample) -> Self:
        return type(self)(sample, self.options, self.timeline)

    # The rows of the fit.

    @cached_property
    def _integrate(self) -> Integrator:
        return self.intensity.over(self._left, self._right)

    @cached_property
    def _basis_means(self) -> Array:
        return self.basis.integrals(self._left, self._right) / (self._right - self._left)

    @cached_property
    def _centre(self) -> Array:
        """The regressors' means over the events. A dummy whose rows have none has the centre 0."""
        return np.average(self._x, axis=0, weights=self.sample.counts + 1e-12)

    @cached_property
    def _size_per_count(self) -> float:
        """A typical bin's width times its exposure, over its count."""
        if not self.sample.nobs:
            return 1.0
        return np.diff(self._edges).mean() * np.mean(self._exposure) / max(self.sample.counts.mean(), 1.0)

    def _unit(self, params: Array) -> float:
        if not self._x.size:
            return self._size_per_count
        return self._size_per_count * np.exp(np.clip(self._x @ self._beta(params), -350, 350)).mean()

    def batches(self, params: Array) -> Batches:
        """The last are kept, since the covariance and the notes ask for those at the estimates again."""
        if (batches := self._last.get(params.tobytes())) is None:
            integrals = [self._integrate(theta) for theta in self.thetas(params)]
            factors = multipliers(self._x, self._exposure, self._beta(params))
            batches = Batches(np.array([one.values for one in integrals]) * factors, integrals, factors, self._x)
            self._last = {params.tobytes(): batches}
        return batches

    def expected(self, params: Array) -> Array:
        return self.batches(params).means

    def likelihood(self, params: Array) -> Likelihood:
        means, integrals, factors, x = batches = self.batches(params)
        # An intensity on its bound can integrate to a rounding error below zero.
        terms, first, second = compound.log_probabilities(self.sample.counts, np.maximum(means, 0.0), self.sizes)
        scores = batches.slopes(first)
        hessian = np.empty((len(params), len(params)))
        for own, integral, in_own, in_both in zip(self.blocks, integrals, first, second):
            hessian[own] = (integral.slopes * factors) @ batches.slopes(in_both).T
            hessian[own, own] += integral.curvature(in_own * factors)
        if x.shape[1]:
            beta = self.layout.places("beta")
            hessian[beta] = x.T @ batches.slopes(first + (second * means).sum(axis=1)).T
            hessian[:, beta] = hessian[beta].T
        return Likelihood(terms, scores.T, hessian)

    # Estimation.

    def _shares(self, counts: Array, means: Array) -> Iterator[Array]:
        """Guesses of the share of the counts that comes in each size, given a first fit of their means."""
        yield np.ones(1)

    def starts(self, space: Space) -> list[Array]:
        counts = self.sample.counts
        held = np.where(space.fixed, space.lower, np.nan)
        free = np.isnan(self._beta(held))
        beta = np.where(free, 0.0, self._beta(held))
        sizes = (self._right - self._left) * multipliers(self._x, self._exposure, beta)
        if free.any():
            beta[free] = Predictor(np.column_stack([np.ones(len(counts)), self._x[:, free]]), sizes).start(counts)[1:]
            sizes *= np.exp(self._x @ (beta * free))
        level = max(counts.sum(), 0.1) / sizes.sum()
        flat = []
        for shares in self._shares(counts, level * sizes):
            levels = level * shares / self.sizes
            thetas = [self.intensity.start(one, self._basis_means, own) for one, own in zip(levels, self.thetas(held))]
            flat.append(self.layout.join(theta=np.concatenate(thetas), beta=beta))
        return [*flat, *self._tilted(flat[0])]

    def _tilted(self, flat: Array) -> Iterator[Array]:
        """A rising line and a falling one, if the regressors can undo their tilt, as a trend can.

        The flat line is then a stationary point, and there may be a peak on either side of it.
        """
        if self.is_log or not (self.basis.has_trend and self._x.size):
            return
        design = np.column_stack([np.ones(len(self._x)), self._x])
        for ends in ([0.1, 1.0], [1.0, 0.1]):
            line = np.polyfit(self.window, ends, 1)[::-1]
            logs = np.log(line @ self._basis_means[:2])
            undone = np.linalg.lstsq(design, logs, rcond=None)[0]
            if np.var(logs - design @ undone) < logs.var() / 2 and abs(undone[0]) < _LARGEST_SHIFT:
                start = flat - self.layout.join(beta=undone[1:])
                self.thetas(start)[:, :2] = self.thetas(flat)[:, :1] * line * np.exp(-undone[0])
                yield start

    def centred(self, search: Search) -> tuple[Self, Search] | None:
        """The family and the search with the regressors centred, which multiplies θ by a function of β.

        With a regressor such as the year, θ and β lie along a curved valley, which that straightens. It is None where
        there is no such valley, or where the fixed values or the ties would not stay as they are.
        """
        space = search.space
        if self.is_log or not self._x.size or self.thetas(space.lower)[self.thetas(space.fixed)].any():
            return None
        size = self.layout.places("theta").stop
        if space.ties is not None and any(tie[:size].any() and tie[size:].any() for tie in space.ties):
            return None
        source = replace(self.sample.source, matrices={"exog": self.sample.x - self._centre})
        family = self.on(replace(self.sample, source=source))
        start = None if search.start is None else self.recentre(search.start, 1)
        return family, search._replace(space=replace(space, constraints=family.space.constraints), start=start)

    def recentre(self, params: Array, sign: int) -> Array:
        """The parameters of the `centred` family for a sign of 1, and back from those for −1."""
        blocks = self.layout.split(params)
        shifts = self._centre * blocks.beta
        if abs(shifts.sum()) > _LARGEST_SHIFT:
            name = self.sample.designs["exog"].names[np.abs(shifts).argmax()]
            raise ValueError(
                f"The regressor {name!r} is so far from zero that the intensity at zero is beyond what numbers can "
                'hold. Centre it, or use link="log".'
            )
        return np.append(blocks.theta * np.exp(sign * shifts.sum()), blocks.beta)

    def mean_curve(self, params: Array) -> tuple[Array, Array]:
        batches = self.batches(params)
        return self.sizes @ batches.means, batches.slopes(self.sizes[:, None]).T

    def squares(self, space: Space, *, valid: bool) -> Squares:
        return super().squares(space if valid else space.unbounded(), valid=valid)

    def check_estimable(self, method: str, space: Space) -> None:
        """Refuse collinear terms. Under the log link the regressors are among them."""
        if self.basis.is_straight and not (self.is_log and self._x.size):
            return
        # A wave that averages out in every bin leaves only rounding errors.
        columns = self._basis_means
        columns = columns * ((self.basis.speeds == 0) | (np.abs(columns).max(axis=1) > 1e-9))[:, None]
        names = np.array([*self.basis.names, *self.sample.designs["exog"].names], object)
        free = ~np.append(self.thetas(space.fixed).all(axis=0), self._beta(space.fixed) | (not self.is_log))
        check_rank(np.vstack([columns, self._x.T])[free].T, tuple(names[free]))

    # Laws, in the sample and after it.

    def _factors(self, params: Array) -> Array:
        return multipliers(self.sample.x, self.sample.exposure, self._beta(params))

    def valid_batches(self, params: Array) -> Array:
        """Rows that were added after the fit can have a negative intensity, which is held at zero."""
        if self.space.contains(params):
            return np.maximum(self.expected(params), 0.0)
        integrals = self.held(params, self._edges, 1.0)[0][:, self.sample.rows]
        return integrals * self.sample.in_rows(self._factors(params))

    def moments(self, params: Array) -> tuple[Array, Array]:
        # Least squares reports its own line, even where that is negative.
        batches = self.valid_batches(params) if self._is_extended else self.expected(params)
        return self.sizes @ batches, np.maximum(self.sizes**2 @ batches, 0.0)

    def response(self) -> MultiplicativeResponse:
        return MultiplicativeResponse(self)

    def one_step(self, params: Array) -> Laws:
        return compound.compound_laws(self.valid_batches(params), self.sizes)

    def future(self, params: Array, horizon: Horizon) -> tuple[Array, tuple[str, ...]]:
        rows = self._stop, self._stop + horizon.steps
        with np.errstate(over="ignore"):
            factors = multipliers(horizon.x, horizon.exposure, self._beta(params))
        batches, negative = self.held(params, self.timeline.edges(*rows), factors)
        notes = self.warn_if_held(negative, lambda step: f"at step {step + 1} ({horizon.calendar.label(step)})")
        if self.timeline.guesses(*rows):
            notes += (_GUESSED_BINS,)
        return batches, notes

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        # A row without regressors has no count either, so what is drawn there is never used.
        batches = self.held(params, self._edges, np.nan_to_num(self._factors(params)))[0]
        return compound.draw(batches, self.sizes, rng)[:, 0]

    def acf(self, params: Array, largest_lag: int) -> Array:
        """Given the intensity, the counts are independent."""
        return (np.arange(largest_lag + 1) == 0).astype(float)

    def notes(self, params: Array) -> list[Note]:
        notes = super().notes(params)
        if self._is_extended and not self.space.contains(params):
            notes.append(Note("The intensity is negative in some of the new rows, and is held at zero there."))
        if self.timeline.guesses(self._stop, self._stop + 1):
            notes.append(Note(_GUESSED_BINS))
        return notes

    # Continuous time.

    def _elapsed(self, times: pd.Index, what: str) -> Array:
        calendar = self.timeline.calendar
        if self.clock.dated or not calendar.dated or not isinstance(times, pd.DatetimeIndex):
            return super()._elapsed(times, what)
        rows = calendar.locate(times)
        refuse_off_grid(rows, times, calendar, what)
        return self.timeline.starts(rows)

    def labels(self, elapsed: Array) -> pd.Index:
        calendar = self.timeline.calendar
        if self.timeline.has_edges or not calendar.dated:
            return super().labels(elapsed)
        first = math.floor(elapsed.min())
        dates = calendar.labels(first, int(elapsed.max()) + 2)
        dates = getattr(dates, "start_time", dates)
        rows = (elapsed - first).astype(int)
        return (dates[rows] + (dates[rows + 1] - dates[rows]) * (elapsed % 1)).rename("time")

    def histogram(self, params: Array) -> tuple[Array, Array, Array]:
        return self._edges, self.sample.y, self._factors(params)

    def pieces(self, params: Array, start: float, end: float, exog: Any, exposure: Any) -> tuple[Array, Array]:
        if not self.sample.x.shape[1] and self.sample.exposure is None:
            return super().pieces(params, start, end, exog, exposure)
        if start < self.window[0]:
            raise ValueError("start is before the sample, where the regressors and exposure are not known.")
        factors = self._factors(params)
        if (steps := self.timeline.rows_until(end) - self._stop) > 0:
            horizon = read_horizon(self.sample.source, steps, exog, exposure)
            factors = np.append(factors, multipliers(horizon.x, horizon.exposure, self._beta(params)))
        elif exog is not None or exposure is not None:
            raise ValueError("The interval lies in the sample, whose own regressors and exposure hold. Leave them out.")
        edges = self.timeline.edges(self._first_row, self._first_row + len(factors))
        covered = (edges[1:] > start) & (edges[:-1] < end)
        self.sample.source.require_regressors(covered[: len(self.sample.y)], forecasting=True)
        return np.concatenate([[start], edges[:-1][covered][1:], [end]]), factors[covered]


def about_the_centre(estimator: Estimator, family: BinnedFamily, search: Search) -> Estimate:
    """The estimate from centred regressors, so that it does not depend on their origin."""
    if (centred := family.centred(search)) is None:
        return estimator(family, search)
    found = estimator(*centred)
    params = family.recentre(found.params, -1)
    slopes = complex_step(partial(family.recentre, sign=1), params)[1]
    equations = Equations(found.equations.psi @ slopes, slopes.T @ found.equations.V @ slopes)
    # Least squares has no constraints.
    space = replace(found.space, constraints=found.space.constraints and search.space.constraints)
    return replace(found, params=params, equations=equations, space=space)
