"""A process that is seen as counts in bins."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._limits import check_size
from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.effects.response import MultiplicativeResponse
from inarx.base.specification import Simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.dates.calendar import refuse_off_grid
from inarx.inputs.dates.times import first_row
from inarx.inputs.formulas.designs import check_rank
from inarx.inputs.tables.future import Horizon, read_horizon
from inarx.inputs.tables.source import Rules, Source
from inarx.laws.count_law import CountLaw
from inarx.laws.poisson import Poisson
from inarx.models.intensity.batches import Batches, multipliers
from inarx.models.intensity.least_squares import Cumulants
from inarx.models.intensity.links import Integrator
from inarx.models.intensity.process import IntensityModel
from inarx.models.intensity.timeline import Timeline
from inarx.predictive import compound
from inarx.predictive.laws import Laws, Prediction

# An expected number of batches below this share of its bin's total is zero but for rounding.
_ROUNDING = 1e-9
_GUESSED_BINS = "The bins are uneven. Forecasts take those after the last edge to be as wide as the last bin."


class Binned(IntensityModel):
    """Row t counts Σ_k k·N_kt, where the N_kt are independent and Poisson with the means exposure·exp(x′β)·∫h_k."""

    rules = Rules(constant="never")

    def _read_process(
        self, intensity: Any, period: Any, harmonics: Any, link: str, edges: Any, future_edges: Any, unit: Any
    ) -> None:
        """Read the options that depend on the data's calendar."""
        trained_on, rows = self._source.training.calendar, len(self._y)
        self._timeline = timeline = Timeline(trained_on, edges, future_edges, unit)
        self._first_row = first_row(trained_on, self._source.table.calendar)
        timeline.require_rows(self._first_row, self._first_row + rows)
        self._clock, self._edges = timeline.clock, timeline.edges(self._first_row, self._first_row + rows)
        self._window = self._edges[0], self._edges[-1]
        span = timeline.starts(np.array(trained_on.length)).item()
        form = self._read_intensity(intensity, period, harmonics, link, span, unit_bins=edges is None)
        self.options |= form | timeline.options

    def _counts_feed_back(self) -> bool:
        return False

    def on(self, source: Source, hold_back: int | None = None) -> Self:
        options = self.options | self._timeline.options_for(source.training.calendar)
        build: Any = type(self)
        return build(source, hold_back=self.hold_back if hold_back is None else hold_back, **options)

    # The rows of the fit.

    @cached_property
    def _bins(self) -> tuple[Array, Array]:
        return self._in_rows(self._edges[:-1]), self._in_rows(self._edges[1:])

    @cached_property
    def _regressors(self) -> tuple[Array, Array | None]:
        return self._in_rows(self._x), None if self._exposure is None else self._in_rows(self._exposure)

    @cached_property
    def _integrate(self) -> Integrator:
        return self._intensity.over(*self._bins)

    @cached_property
    def _basis_means(self) -> Array:
        left, right = self._bins
        basis = self._intensity.basis
        integrals = basis.integrals(left, right) if self._is_log else self._integrate(np.zeros(len(basis.names))).slopes
        return integrals / (right - left)

    @cached_property
    def _counts(self) -> compound.Counts:
        return compound.Counts(self._in_rows(self._y), self._sizes, same_law=self._forms == ("constant",))

    @cached_property
    def _typical(self) -> tuple[float, Array]:
        """A bin's width times its exposure, over its count; and the regressors' means."""
        if not self.nobs:
            return 1.0, np.zeros(self._x.shape[1])
        x, exposure = self._regressors
        size = (self._window[1] - self._window[0]) / len(self._y) * (1.0 if exposure is None else exposure.mean())
        return size / max(self._in_rows(self._y).sum() / self.nobs, 1.0), x.sum(axis=0) / self.nobs

    def _unit(self, params: Array) -> float:
        unit, centre = self._typical
        return unit * np.exp(np.clip(centre @ self._beta(params), -300, 300)) if len(centre) else unit

    def _batches(self, params: Array) -> Batches:
        return Batches.at(self._thetas(params), self._beta(params), self._integrate, *self._regressors)

    def _expected(self, params: Array) -> Array:
        return self._batches(params).means

    def _likelihood(self, params: Array) -> Likelihood:
        return self._batches(params).likelihood(self._counts)

    # Estimation.

    def _check_size(self, method: str) -> None:
        """A fit holds about six copies of the numbers that are counted here."""
        basis, sizes = self._intensity.basis, len(self._sizes)
        a_row = len(self._layout) + 3.0 * sizes + sizes**2 / 5
        if self._is_log:
            # The basis is kept at the nodes of Gauss's rule, of which a wave that is short for a bin needs many.
            nodes = basis.least_order + 2 + 8 * (self._window[1] - self._window[0]) / len(self._y) / basis.grain
            a_row += nodes * (len(basis.names) + sizes) / 3
        cure = "Use fewer rows or parameters, or add the counts up over longer periods."
        check_size(f"The fit of {self._title}", self.nobs * a_row, "its working numbers", 65_000_000, cure)

    def _shares(self, counts: Array, means: Array) -> Iterator[Array]:
        """Guesses of the share of the counts that comes in each size, given a first fit of their means."""
        yield np.ones(1)

    def _starts(self, space: Space) -> Iterator[Array]:
        counts, (x, exposure), (left, right) = self._counts.values, self._regressors, self._bins
        held_values = np.where(space.fixed, space.lower, np.nan)
        held_thetas = self._thetas(held_values)
        free, beta = ~self._beta(space.fixed), np.nan_to_num(self._beta(held_values))
        if free.any():
            sizes = (right - left) * multipliers(x, exposure, beta)
            beta[free] = Predictor(np.column_stack([np.ones(len(x)), x[:, free]]), sizes).start(counts)[1:]
        sizes = (right - left) * multipliers(x, exposure, beta)
        level = max(counts.sum(), 0.1) / sizes.sum()
        for shares in self._shares(counts, level * sizes):
            levels = level * shares / self._sizes
            thetas = [self._intensity.start(one, self._basis_means, held) for one, held in zip(levels, held_thetas)]
            yield self._layout.join(theta=np.concatenate(thetas), beta=beta)

    def _fit_mle(self, search: Search) -> Estimate:
        return super()._fit_mle(self._prepare("mle", search))

    def _fit_cls(self, search: Search) -> Estimate:
        search = self._prepare("cls", search)
        start = next(self._starts(search.space)) if search.start is None else search.start
        with np.errstate(all="ignore"):
            return self._criterion(search.space).fit(start, search.space.unbounded(), search.maxiter)

    def _criterion(self, space: Space) -> Cumulants:
        linear = not (self._is_log or self._x.shape[1] or space.fixed.any())
        return Cumulants(self._counts.values, self._sizes, self._batches, linear=linear)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        start, width = next(self._starts(search.space)), len(self._intensity.basis.names)
        return self._criterion(search.space).best_valid(start, search.space, width, search.maxiter)

    def _admits_sample(self, params: Array) -> bool:
        """A test that spares Panjer's recursion: each count has single events, or else every size, to come from."""
        expected = self._expected(params)[:, self._counts.values > 0]
        needed = expected[:1] if self._sizes[0] == 1 else expected
        return bool((needed > _ROUNDING * np.maximum(expected.sum(axis=0), 1.0)).all())

    def _prepare(self, method: str, search: Search) -> Search:
        """Refuse collinear terms, and find a start where the regressors are far from zero."""
        basis, x = self._intensity.basis, self._regressors[0]
        held_thetas, held_beta = self._thetas(search.space.fixed), self._beta(search.space.fixed)
        if self._is_log and x.shape[1]:
            self._check_rank(np.vstack([self._basis_means, x.T]), np.append(held_thetas.all(axis=0), held_beta))
        elif not basis.is_straight:
            self._check_rank(self._basis_means, np.asarray(held_thetas.all(axis=0)))
        if self._is_log or not x.shape[1] or search.start is not None:
            return search
        far = np.abs(self._typical[1]) > 3 * x.std(axis=0)
        if not far.any() or self._thetas(search.space.lower)[held_thetas].any():
            return search
        return search._replace(start=self._start_from_centre(method, search))

    def _check_rank(self, columns: Array, held: Array) -> None:
        basis = self._intensity.basis
        names = np.array([*basis.names, *self._source.designs["exog"].names][: len(columns)], object)
        if basis.period is not None:  # a wave that averages out in every bin leaves only rounding errors
            is_wave = np.array([name[0] in "ab" and name[1:].isdigit() for name in names])
            columns = columns * ~(is_wave & (np.abs(columns).max(axis=1) < 1e-9))[:, None]
        check_rank(columns[~held].T, tuple(names[~held]))

    def _start_from_centre(self, method: str, search: Search) -> Array:
        """With a regressor such as the year, θ and β lie along a curved valley, which centring straightens."""
        centre = self._typical[1]
        centred = self.on(replace(self._source, matrices={"exog": self._x - centre}))
        space = centred._space.holding(search.space.fixed, search.space.lower)
        p = self._layout.split(centred._estimate(method, search.within(space)).params)
        if abs(centre @ p.beta) > 150:
            name = self._source.designs["exog"].names[np.abs(centre * p.beta).argmax()]
            raise ValueError(
                f"The regressor {name!r} is so far from zero that the intensity at zero is beyond what numbers can "
                'hold. Centre it, or use link="log".'
            )
        return self._layout.join(theta=p.theta * np.exp(-centre @ p.beta), beta=p.beta)

    # Laws, in the sample and after it.

    def _factors(self, params: Array) -> Array:
        return multipliers(self._x, self._exposure, self._beta(params))

    def _valid_batches(self, params: Array) -> Array:
        """Rows that were added after the fit can have a negative intensity, which is held at zero."""
        if self._space.contains(params):
            return np.maximum(self._expected(params), 0.0)
        integrals = self._held(params, self._edges, 1.0)[0][:, self._rows]
        return integrals * self._in_rows(self._factors(params))

    def _family_law(self) -> CountLaw | None:
        return Poisson() if self._sizes.tolist() == [1] else None

    def _shape_given_mean(self, params: Array) -> Array | None:
        return None if self._family_law() is None else np.empty(0)

    def _moments(self, params: Array) -> tuple[Array, Array]:
        # Least squares reports its own line, even where that is negative.
        batches = self._valid_batches(params) if self._is_extended else self._expected(params)
        return self._sizes @ batches, np.maximum(self._sizes**2 @ batches, 0.0)

    @property
    def _is_extended(self) -> bool:
        """Whether the sample reaches outside the rows on which the model was first built."""
        return self._first_row < 0 or self._first_row + len(self._y) > self._source.training.calendar.length

    def _mean_response(self) -> MultiplicativeResponse:
        return MultiplicativeResponse(self.family)

    def _one_step(self, params: Array) -> Laws:
        return compound.compound_laws(self._valid_batches(params), self._sizes)

    def _future(self, params: Array, horizon: Horizon) -> tuple[Array, tuple[str, ...]]:
        first = self._first_row + len(self._y)
        with np.errstate(over="ignore"):
            factors = multipliers(horizon.x, horizon.exposure, self._beta(params))
        batches, negative = self._held(params, self._timeline.edges(first, first + horizon.steps), factors)
        notes = self._warn_if_held(negative, lambda step: f"at step {step + 1} ({horizon.calendar.label(step)})")
        if self._timeline.guesses(first, first + horizon.steps):
            notes += (_GUESSED_BINS,)
        return batches, notes

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self._ahead(*self._future(params, horizon))

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return compound.draw(self._future(params, horizon)[0], self._sizes, simulation.rng, simulation.repetitions)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        # A row without regressors has no count either, so what is drawn there is never used.
        batches = self._held(params, self._edges, np.nan_to_num(self._factors(params)))[0]
        return compound.draw(batches, self._sizes, rng)[:, 0]

    def _acf(self, params: Array, largest_lag: int) -> Array:
        """Given the intensity, the counts are independent."""
        return (np.arange(largest_lag + 1) == 0).astype(float)

    def _notes(self, params: Array) -> list[Note]:
        notes, after = super()._notes(params), self._first_row + len(self._y)
        if self._is_extended and not self._space.contains(params):
            notes.append(Note("The intensity is negative in some of the new rows, and is held at zero there."))
        if self._timeline.guesses(after, after + 1):
            notes.append(Note(_GUESSED_BINS))
        return notes

    # Continuous time.

    def _elapsed(self, times: pd.Index, what: str) -> Array:
        calendar = self._timeline.calendar
        if self._clock.dated or not calendar.dated or not isinstance(times, pd.DatetimeIndex):
            return super()._elapsed(times, what)
        rows = calendar.locate(times)
        refuse_off_grid(rows, times, calendar, what)
        return self._timeline.starts(rows)

    def _labels(self, elapsed: Array) -> pd.Index:
        calendar = self._timeline.calendar
        if self._timeline.has_edges or not calendar.dated:
            return super()._labels(elapsed)
        first = int(np.floor(elapsed.min()))
        dates = calendar.labels(first, int(elapsed.max()) + 2)
        dates = dates.start_time if isinstance(dates, pd.PeriodIndex) else dates
        rows, parts = np.divmod(elapsed - first, 1)
        before, after = dates[rows.astype(int)], dates[rows.astype(int) + 1]
        return before + (after - before) * parts

    def _observed(self, params: Array) -> tuple[Array, Array, Array]:
        return self._edges, self._y, self._factors(params)

    def _pieces(self, params: Array, start: float, end: float, exog: Any, exposure: Any) -> tuple[Array, Array]:
        if not self._x.shape[1] and self._exposure is None:
            return super()._pieces(params, start, end, exog, exposure)
        if start < self._window[0]:
            raise ValueError("start is before the sample, where the regressors and exposure are not known.")
        factors = self._factors(params)
        if (steps := self._timeline.rows_until(end) - self._first_row - len(self._y)) > 0:
            horizon = read_horizon(self._source, steps, exog, exposure)
            factors = np.append(factors, multipliers(horizon.x, horizon.exposure, self._beta(params)))
        elif exog is not None or exposure is not None:
            raise ValueError("The interval lies in the sample, whose own regressors and exposure hold. Leave them out.")
        edges = self._timeline.edges(self._first_row, self._first_row + len(factors))
        covered = (edges[1:] > start) & (edges[:-1] < end)
        self._source.require_regressors(covered[: len(self._y)], forecasting=True)
        return np.concatenate([[start], edges[:-1][covered][1:], [end]]), factors[covered]
