"""How the error of the estimates enters a forecast: by the delta method, or by a bootstrap if that is asked for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg

from inarx._typing import Array, Seed
from inarx._warnings import ForecastWarning, Note, silenced, warn
from inarx.base.bootstrap import draw_estimates
from inarx.base.cov_types import pearson_dispersion
from inarx.base.effects.delta import Estimates
from inarx.base.family import Family
from inarx.base.futures import Simulation, predict_laws, simulate_paths
from inarx.estimation.search import Search
from inarx.inputs.tables.future import Horizon
from inarx.predictive.laws import Prediction
from inarx.predictive.mixtures import average
from inarx.predictive.widened import Widening, widen, widen_paths

if TYPE_CHECKING:
    from inarx.base.results import Results

# Where a forecast is simulated, each of the other values of the parameters gets paths within these limits, and as many
# as give about so many counts.
_LEAST_PATHS = 50
_MOST_PATHS = 1000
_COUNTS = 2_000_000
# The step of a difference in standard errors, where a forecast is exact. Simulated ones take a whole standard error.
_STEP = 1e-3
# A coefficient that ran off to infinity is centred at the median of Jeffreys' law. The mean is so many errors further.
_MEDIAN_TO_MEAN = 0.66
# The standard deviation of the positive half of a standard normal law, which is all that an edge leaves of an error.
_HALF_NORMAL = 0.6
# A mean has vanished if a whole sample at that level would expect fewer cases than this.
_VANISHING = 0.01
# Counts that vary this many times as much as the model's law get a note.
_NOTABLE_NOISE = 1.5


class Uncertainty(NamedTuple):
    """All that a forecast needs to know of the error of a fit.

    Attributes
    ----------
    params : ndarray
        The valid point at which to forecast.
    directions : ndarray
        A column for each independent error of the estimates, one standard error long.
    noise : float
        The ratio of the counts' variance to that of the fitted law.
    counts, exposure : float
        The number of counts that were fitted, and their average exposure or trials.
    zeros : float
        The number of zeros at the end of the sample, if the fitted mean vanishes there, and otherwise `counts`.
    """

    params: Array
    directions: Array
    noise: float
    counts: float
    exposure: float
    zeros: float

    @classmethod
    def of(cls, results: Results, noise: float | None = None) -> Uncertainty | None:
        """That of a fit, or None if its parameters were all given. By default the sample tells the noise."""
        record = results.record
        family = results.fitted_model.family
        if results.method == "fixed" or record.fixed.all():
            return None
        params, covariance = record.normal_law(results.valid_params)
        if record.forecast_cov is not None and record.spread is None:
            covariance = record.forecast_cov
        if not family.sample.counts.any():
            # Zeros alone say nothing of any parameter, and the mean's law is all in its lift.
            params = results.valid_params
            covariance = 0 * covariance
        shift = params - results.valid_params
        errors = np.sqrt(covariance.diagonal().clip(0))
        if (has_run_off := np.abs(shift) > errors).any():
            params = params + _MEDIAN_TO_MEAN * (errors[has_run_off] / np.abs(shift[has_run_off])).min() * shift
        params = family.space.nearest(params)
        sample = family.sample
        directions = Estimates.of(params, covariance, family.space).directions
        directions = _along_edges(directions, params, family)
        sizes = 1.0 if sample.exposure is None else sample.in_rows(sample.exposure).mean()
        counts = zeros = len(sample.counts)
        if sample.counts[-1] == 0 and np.max(family.moments(results.valid_params)[0][-1]) < _VANISHING / counts:
            zeros = counts - len(np.trim_zeros(sample.counts, "b"))
        return cls(params, directions, noise or _noise(results), counts, float(sizes), zeros)

    def numbers(self) -> tuple[float, ...]:
        """All the fields in a row, as a panel keeps them for each of its series."""
        return tuple(np.concatenate([self[2:], self.params, self.directions.ravel()]).tolist())

    @classmethod
    def from_numbers(cls, numbers: Sequence[float], parameters: int) -> Uncertainty:
        scalars, params, directions = np.split(np.array(numbers), [4, 4 + parameters])
        return cls(params, directions.reshape(parameters, -1), *scalars)

    def predict(self, family: Family, horizon: Horizon, simulation: Simulation) -> Prediction:
        """The laws of the future counts and of their totals."""
        prediction = predict_laws(family, self.params, horizon, simulation)
        periods, totals, notes = prediction
        of_periods, of_totals = self._widenings(family, horizon, prediction)
        if self.noise > _NOTABLE_NOISE:
            notes += (f"The counts vary {self.noise:.3g} times as much as the fitted law, and so does the forecast.",)
        return Prediction(widen(periods, lambda: of_periods), widen(totals, of_totals), notes)

    def simulate(self, family: Family, horizon: Horizon, simulation: Simulation) -> Array:
        """Paths by series, step and repetition, each with an error of the estimates added."""
        paths = simulate_paths(family, self.params, horizon, simulation).reshape(
            -1, horizon.steps, simulation.repetitions
        )
        prediction = _with_common_paths(family, self.params, horizon)
        of_periods, of_totals = self._widenings(family, horizon, prediction)
        return widen_paths(
            paths, prediction.periods, of_periods, of_totals().extra(prediction.totals.variance), simulation.rng
        )

    def _widenings(
        self, family: Family, horizon: Horizon, prediction: Prediction
    ) -> tuple[Widening, Callable[[], Widening]]:
        """That of the periods, and a function that finds that of the totals."""
        series = len(family.sample.series)
        bounded = family.sample.rules.bounded
        # Each period's exposure or trials, series by series. It is 1 in a model without, and 0 in a closure.
        sizes = np.ones((series, horizon.steps)) * (1.0 if horizon.exposure is None else horizon.exposure.T)
        sizes = (sizes if horizon.closed is None else sizes * ~horizon.closed).ravel()
        rows = len(sizes)
        # Totals that may need a simulation of their own wait until they are read.
        is_apart = horizon.closed is not None or prediction.periods.exact != prediction.totals.exact
        slopes, spread = self._differences(family, horizon, prediction, with_totals=not is_apart)
        lift = np.zeros(rows)
        if prediction.periods.discrete:
            slopes, lift = self._off_the_bounds(prediction.periods.mean, slopes, sizes, bounded)

        def add(values: Array) -> Array:
            return values.reshape(series, horizon.steps, *values.shape[1:]).sum(axis=1)

        def of_totals() -> Widening:
            both = self._differences(family, horizon, prediction, with_totals=True)[1] if is_apart else spread
            return Widening(add(slopes), add(lift), self.noise, both[rows:], add(sizes) if bounded else None)

        return Widening(slopes, lift, self.noise, spread[:rows], sizes if bounded else None), of_totals

    def _differences(
        self, family: Family, horizon: Horizon, prediction: Prediction, *, with_totals: bool
    ) -> tuple[Array, Array]:
        """The slopes of the periods' means, and the spread of the periods and then of any totals.

        With s the standard error of a law's log(variance/mean), its spread is 1 + s², up to 2.
        """

        def moments(at: Prediction) -> Array:
            each = at[:2] if with_totals else at[:1]
            with np.errstate(all="ignore"):
                logs = [np.log(laws.variance / (laws.mean if laws.discrete else 1.0)) for laws in each]
            return np.concatenate([at.periods.mean, *logs])

        rows = len(prediction.periods.mean)
        centre = moments(prediction)
        longest = _STEP if prediction.periods.exact and prediction.totals.exact else 1.0

        def toward(direction: Array) -> tuple[float, Array]:
            for step in longest * 0.25 ** np.arange(7):
                if family.space.contains(point := self.params + step * direction):
                    with suppress(ValueError):
                        return step, moments(_with_common_paths(family, family.space.snap(point), horizon))
            return 0.0, centre

        slopes, midpoints = np.zeros((2, self.directions.shape[1], len(centre)))
        # A neighbour's warnings would only repeat those at the estimates, with other numbers.
        with silenced(), np.errstate(all="ignore"):
            for place, direction in enumerate(self.directions.T):
                up, above = toward(direction)
                down, below = toward(-direction)
                # A short step would magnify the noise of a simulation.
                length = max(up + down, 1.0 if longest == 1 else 1e-100)
                slopes[place] = np.nan_to_num((above - below) / length, posinf=0.0, neginf=0.0)
                midpoints[place] = np.nan_to_num((above + below) / 2, posinf=0.0, neginf=0.0)
        squares = (slopes[:, rows:] ** 2).sum(axis=0)
        if longest == 1 and len(slopes):
            # The midpoints differ by the simulation's noise alone, of which the slopes have as much.
            squares -= len(slopes) * midpoints[:, rows:].var(axis=0)
        return slopes[:, :rows].T, 1 + squares.clip(0, 1)

    def _off_the_bounds(self, mean: Array, slopes: Array, sizes: Array, bounded: bool) -> tuple[Array, Array]:
        """The slopes and the lifts that give each mean a gamma law with a shape of ½ or more.

        That is Jeffreys' law for a rate after zeros alone, so the data can leave no mean less settled. It puts the mean
        at ½ over the number of zeros, which lies between one and all the counts.
        """
        most = sizes / self.exposure / 2
        most = np.minimum(most, sizes / 2) if bounded else most
        is_high = bounded & (mean > sizes / 2)
        distance = np.where(is_high, sizes - mean, mean)
        errors = np.linalg.norm(slopes, axis=1)
        least = most / np.where(distance < _VANISHING * most / self.counts, self.zeros, self.counts)
        lifted = np.maximum(distance, np.clip(errors / np.sqrt(2), least, most))
        largest = np.sqrt(2) * lifted
        kept = slopes * np.minimum(largest / errors.clip(1e-100), 1.0)[:, None]
        lacking = np.where(lifted > distance, np.sqrt((largest**2 - errors**2).clip(0)), 0.0)
        return np.column_stack([kept, lacking]), np.where(is_high, distance - lifted, lifted - distance)


def _with_common_paths(family: Family, params: Array, horizon: Horizon) -> Prediction:
    """The same random numbers at every value of the parameters take much of the noise out of a difference."""
    paths = min(max(_COUNTS // (len(family.sample.series) * horizon.steps), _LEAST_PATHS), _MOST_PATHS)
    with silenced():
        return predict_laws(family, params, horizon, Simulation(paths, np.random.default_rng(0)))


def _along_edges(directions: Array, params: Array, family: Family) -> Array:
    """On a boundary, directions that each leave at most one of its edges, so that one way along each is valid.

    The way in from an edge ends where the log-likelihood has fallen by about 1, or at the far side of the region.
    """
    edges = family.space.active(params)[0]
    errors = np.linalg.norm(directions, axis=1)
    # The covariance may hold the estimates on an edge. What its rounding leaves across that edge is taken out.
    is_held = np.linalg.norm(edges @ directions, axis=1) < 1e-3 * np.abs(edges) @ errors + 1e-10
    held = edges[is_held]
    directions = directions - errors[:, None] * np.linalg.pinv(held * errors) @ held @ directions
    normals = edges[~is_held] @ directions
    if not len(normals):
        return _triangular(directions)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    inward = linalg.pinv(normals)
    inward = directions @ inward / np.linalg.norm(inward, axis=0)
    peak = family.loglike(params)
    for direction in inward.T:
        with suppress(ValueError), np.errstate(all="ignore"):
            slope = (peak - family.loglike(family.space.nearest(params + _STEP * direction))) / _STEP
            direction /= slope if 1 < slope < np.inf else 1.0
        reach = (length for length in 0.5 ** np.arange(8) if family.space.contains(params + length * direction))
        direction *= _HALF_NORMAL * next(reach, 1.0)
    along = directions @ linalg.null_space(normals)
    # What is left of a parameter on its bound is rounding, which must not decide how the others are turned.
    along[np.linalg.norm(along, axis=1) < 1e-10 * errors] = 0.0
    return np.column_stack([_triangular(along), inward])


def _triangular(directions: Array) -> Array:
    """Directions of the same covariance that stay as they are when a change of units shifts the first parameter."""
    moving = np.abs(directions).max(axis=1, initial=0.0) > 0
    turned = np.zeros((len(directions), min(moving.sum(), directions.shape[1])))
    turned[moving] = linalg.rq(directions[moving], mode="economic")[0]
    return turned


def _noise(results: Results) -> float:
    """The ratio of the counts' variance to that of the fitted law.

    A fitted dispersion is short of the degrees of freedom that the estimates took. A law that was chosen from several
    stands as it is. In any other model, the Pearson dispersion tells.
    """
    model = results.fitted_model
    record = results.record
    counts = len(model.sample.counts)
    if record.scale != 1:
        return max(record.scale, 1.0)
    if (model.family.is_shape & ~record.fixed).any():
        return counts / max(counts - results.df_model, 1)
    if model.law_option is not None:
        return 1.0
    return max(pearson_dispersion(model, results.valid_params, results.df_model), 1.0)


def average_over_draws(
    results: Results, count: int, horizon: Horizon, simulation: Simulation, n_jobs: int | None
) -> Prediction:
    """The average of the predictive laws at `count` bootstrap estimates, each given the observed sample."""
    if results.method == "fixed":
        raise ValueError("These parameters were given, not estimated, so they have no parameter_draws. Use fit().")
    draws, notes = _valid_draws(results, count, simulation.rng, n_jobs)
    paths = max(-(-simulation.repetitions // len(draws)), _LEAST_PATHS)
    predictions = []
    failures = []
    with silenced():
        # Laws simulate only when first asked, so each needs a generator of its own.
        for params, seed in zip(draws, simulation.rng.integers(2**63, size=len(draws))):
            try:
                own = Simulation(paths, np.random.default_rng(seed))
                predictions.append(predict_laws(results.model.family, params, horizon, own))
            except ValueError as error:
                failures.append(str(error))
    if not predictions:
        raise ValueError(f"None of the parameter draws gives a forecast. The first: {failures[0]}")
    if failures:
        text = f"{len(failures)} of the parameter draws give no forecast, and are left out. The first: {failures[0]}"
        notes.append(Note(text, ForecastWarning))
    warn(notes)
    periods, totals, _ = zip(*predictions)
    summary = f"The forecast is an average over {len(predictions)} bootstrap draws of the parameters."
    return Prediction(average(periods), average(totals), (summary, *(note.text for note in notes)))


def _valid_draws(
    results: Results, count: int, rng: np.random.Generator, n_jobs: int | None
) -> tuple[Array, list[Note]]:
    """Valid points from a bootstrap of the sample that was fitted, and notes on the refits that failed."""
    model = results.fitted_model
    fit = results.record
    space = fit.restrict(model.family.space)
    seed: Seed = rng
    if fit.draws is not None:
        if fit.method == "mle" or all(map(space.contains, fit.draws)):
            draws = rng.choice(fit.draws, count, replace=False) if count < len(fit.draws) else fit.draws
            return np.array([space.nearest(params) for params in draws]), []
        # A draw's valid point depends on its own sample, so the fit's seed makes the same samples again.
        count = min(count, fit.cov_kwds["reps"])
        seed = fit.cov_kwds["rng"]
    replicates = draw_estimates(
        model, results.valid_params, fit.method, Search(space), count, seed, n_jobs, made_valid=True
    )
    return replicates.values, replicates.notes()
