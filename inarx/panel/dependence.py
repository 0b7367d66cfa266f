"""How the errors of a panel's series move together, as a few factors that are learnt from past forecasts.

Series i has the loadings b_ih in step h. Its error, in standard deviations, has the correlation (b_ih · b_jg) R(h − g)
with that of another series j in step g. The first factor is the shock to the whole panel. The others are the principal
components of what it leaves, as far as they stand out from noise.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from inarx._typing import Array
from inarx.panel.layout import Panel
from inarx.panel.pool import Pool
from inarx.panel.pooled.spread import Laws
from inarx.panel.sums import Summands, deviations_of

N_FACTORS = 12
# The errors come from about so many pairs of an origin and a step, within these numbers of origins and steps.
_CELLS, _FEWEST_ORIGINS, _MOST_ORIGINS, _MOST_STEPS = 360, 16, 72, 48
# With fewer origins than this, the user is warned.
_ENOUGH_ORIGINS = 6
# Past forecasts are made for about so many cells at a time.
_CELLS_AT_ONCE = 150_000
# One wild count must not make a factor.
_LARGEST_ERROR = 5.0
# The largest shares of a series' variance that all the factors explain, and all but the first.
_MOST_SHARED, _MOST_BY_OTHERS = 0.98, 0.8
# A component is kept if its variance is this many times the largest that unrelated series give.
_ABOVE_NOISE = 1.1
_STRENGTHS = np.append(0.0, np.geomspace(0.2, 5.0, 30))
# Where each series' own law was too wide, the past sums alone would hide a real correlation. This share of it stays.
_LEAST_STRENGTH = 0.6
# The model has learnt from the periods that its past forecasts are for, so their shared errors are too small.
_OPTIMISM = 1.15


class PastErrors(NamedTuple):
    """By series, origin and step: the counts and the laws that foretold them. Where there is none, the mean is 0."""

    actual: Array
    laws: Laws

    @classmethod
    def of(cls, pool: Pool, panel: Panel, groups: Array, origins: Array, steps: int) -> "PastErrors":
        actual, mean, extra = np.zeros((3, len(panel), len(origins), steps))
        shape = np.zeros((*actual.shape, 3))
        ran = ((origins >= panel.first[:, None]) & (origins < panel.ends[:, None] - 1)).any(axis=1)
        chosen = np.flatnonzero(ran & (panel.faults == ""))
        size = _series_at_once(origins, steps)
        for start in range(0, len(chosen), size):
            series = chosen[start : start + size]
            part = panel.cut(series, panel.first[series], panel.ends[series], steps)
            past = pool.past_forecasts(part, origins, groups[series])
            cells = series[past.series], np.searchsorted(origins, past.origins)
            known = ~np.isnan(past.actual) & (past.periods.mean > 0)
            actual[cells], mean[cells] = np.where(known, past.actual, 0.0), np.where(known, past.periods.mean, 0.0)
            extra[cells], shape[cells] = past.periods.extra, past.periods.shape
        return cls(actual, Laws(mean, extra, shape))

    @property
    def counts(self) -> Array:
        """The number of errors of each series."""
        return (self.laws.mean > 0).sum(axis=(1, 2))

    def select(self, series: Array) -> "PastErrors":
        return PastErrors(self.actual[series], Laws(*(one[series] for one in self.laws)))

    def standardised(self) -> Array:
        """Errors whose mean square is about 1 in each series."""
        scaled = (self.actual - self.laws.mean) / np.maximum(deviations_of(self.laws), 1e-100)
        scaled = np.clip(scaled, -_LARGEST_ERROR, _LARGEST_ERROR)
        # Five errors of size 1 are added, so that a few small ones are not blown up.
        return scaled / np.sqrt(((scaled**2).sum(axis=(1, 2)) + 5) / (self.counts + 5))[:, None, None]


@dataclass(frozen=True)
class Dependence:
    """What the series share. Each series also has a row of loadings, which `loadings` finds from its history.

    Attributes
    ----------
    origins : array
        The positions from which the past forecasts were made.
    scores : array
        The factors' values, by origin, step and factor.
    usual, prior_cells : float
        The usual loading on the first factor, and the number of errors that it is worth beside a series' own.
    strengths : array
        What the loadings on the first factor are multiplied by in each step. The last holds for later steps.
    lasting, decay : float
        A factor's correlation over d periods is R(d) = lasting + (1 − lasting) · decay^d.
    """

    origins: Array
    scores: Array
    usual: float
    prior_cells: float
    strengths: Array
    lasting: float
    decay: float

    @classmethod
    def learn(cls, pool: Pool, panel: Panel, groups: Array) -> Self:
        """Learn from a sample of the series, which is prepared as for the pool."""
        origins, steps = _choose_origins(panel)
        past = PastErrors.of(pool, panel, groups, origins, steps)
        past = past.select(past.counts > 0)
        if len(past.actual) < 2:
            return cls(origins[:0], np.zeros((0, steps, N_FACTORS)), 0.0, 1.0, np.zeros(1), 0.0, 0.0)
        errors = past.standardised()
        unrelated = _shifted_apart(errors)
        scores = _factor_scores(errors, unrelated)
        usual, prior_cells = _usual_loading(errors, unrelated, scores[..., 0], past.counts)
        draft = cls(origins, scores, usual, prior_cells, np.ones(1), 0.0, 0.0)
        # Among n unrelated series, each has the loading 1/√n on their mean, and only what lies beyond that is shared.
        shared = 1 - 1 / max(past.counts.sum() / past.counts.max() * usual**2, 1.0)
        strengths, shocks = _fit_strengths(past, draft._regress(past), _LEAST_STRENGTH * np.sqrt(shared))
        lasting, decay = _fit_persistence(shocks)
        return replace(draft, strengths=strengths * _OPTIMISM, lasting=lasting, decay=decay)

    @property
    def is_valid(self) -> bool:
        """Whether fields that were read from a file have their shapes and ranges."""
        has_shapes = self.scores.shape[2:] == (N_FACTORS,) and self.strengths.ndim == 1 and len(self.strengths) > 0
        is_finite = np.isfinite([self.usual, *self.strengths]).all()
        return bool(has_shapes and is_finite and 0 <= self.lasting <= 1 and 0 <= self.decay <= 1)

    @property
    def cautions(self) -> list[str]:
        """What to warn of, if the history was too short to learn from."""
        if (count := int(self.scores[..., 0].any(axis=1).sum())) >= _ENOUGH_ORIGINS:
            return []
        return [
            f"The history gives only {count} past forecasts from which to learn how the series move together, so the "
            "intervals of their sums may be much too narrow."
        ]

    def loadings(self, pool: Pool, panel: Panel, groups: Array) -> Array:
        """A row for each series. One that has no past errors gets the usual loadings."""
        steps = self.scores.shape[1]
        size, loadings = _series_at_once(self.origins, steps), np.empty((len(panel), N_FACTORS))
        for start in range(0, len(panel), size):
            series = np.arange(start, min(start + size, len(panel)))
            past = PastErrors.of(pool, panel.select(series), groups[series], self.origins, steps)
            loadings[series] = self._regress(past)
        return loadings

    def _regress(self, past: PastErrors) -> Array:
        products, counts = np.einsum("iot,otk->ik", past.standardised(), self.scores), past.counts
        # A series that has few of the errors leans little on the lesser factors.
        loadings = products / np.maximum(counts, max(self.scores[..., 0].size / 2, 1))[:, None]
        loadings[:, 0] = (products[:, 0] + self.prior_cells * self.usual) / (counts + self.prior_cells)
        others = (loadings[:, 1:] ** 2).sum(axis=1, keepdims=True)
        loadings[:, 1:] /= np.sqrt(np.maximum(others / _MOST_BY_OTHERS, 1.0))
        return loadings

    def by_step(self, loadings: Array, steps: int) -> Array:
        """The loadings by series, step and factor. A row of NaN, as a new series has, gets the usual ones."""
        loadings = np.where(np.isnan(loadings), self.usual * np.eye(N_FACTORS)[0], loadings)
        in_use = max(int(self.scores.any(axis=(0, 1)).sum()), 1)
        result = loadings[:, None, :in_use].repeat(steps, axis=1)
        strengths = self.strengths[np.minimum(np.arange(steps), len(self.strengths) - 1)]
        result[..., 0] = _first_loadings(loadings, strengths)
        return result

    def covariances_with_earlier(self, weights: Array) -> Array:
        """The covariance of each step's weighted sum of the factors with those of all the steps before it.

        The last two axes of `weights` are step and factor.
        """
        result = np.zeros(weights.shape[:-1])
        earlier, fading = np.zeros((2, *weights[..., 0, :].shape))
        for step in range(weights.shape[-2]):
            own = weights[..., step, :]
            result[..., step] = (own * (self.lasting * earlier + (1 - self.lasting) * fading)).sum(axis=-1)
            earlier, fading = earlier + own, self.decay * (fading + own)
        return result

    def draw_factors(self, positions: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Standard normal factors in the periods at these rising positions, each as an array of this shape."""
        fading = rng.standard_normal((len(positions), *shape))
        for row, kept in enumerate(self.decay ** np.diff(positions), start=1):
            fading[row] = kept * fading[row - 1] + np.sqrt(1 - kept**2) * fading[row]
        return np.sqrt(self.lasting) * rng.standard_normal(shape) + np.sqrt(1 - self.lasting) * fading


def _series_at_once(origins: Array, steps: int) -> int:
    return _CELLS_AT_ONCE // max(len(origins) * steps, 1)


def _choose_origins(panel: Panel) -> tuple[Array, int]:
    """Evenly spaced recent origins, which leave the filters the first quarter of the history, and the steps to use."""
    if not len(panel):
        return np.zeros(0, np.int64), 1
    end = int(panel.ends.max())
    span = 3 * (end - int(panel.first.min())) // 4
    steps = int(np.clip(panel.steps, 1, np.clip(span // 2, 1, _MOST_STEPS)))
    count = int(np.clip(_CELLS // steps, _FEWEST_ORIGINS, _MOST_ORIGINS))
    stride = int(np.clip(span // count, 1, steps // 2 + 1))
    ages = np.arange(stride, span + 1, stride)[:count]
    return end - 1 - ages[::-1], steps


def _shifted_apart(errors: Array) -> Array:
    """Each series' errors, moved round the origins at random and given a random sign: as if they were unrelated."""
    rng, (series, origins, _) = np.random.default_rng(0), errors.shape
    shifted = (np.arange(origins) + rng.integers(origins, size=(series, 1))) % origins
    return errors[np.arange(series)[:, None], shifted] * rng.choice([-1.0, 1.0], (series, 1, 1))


def _decompose(errors: Array) -> tuple[Array, Array, Array]:
    """The panel's mean error as a unit vector over the cells, and the sizes and directions of what it leaves."""
    rows = errors.reshape(len(errors), -1)
    common = rows.sum(axis=0) / np.sqrt(np.maximum((rows != 0).sum(axis=0), 1))
    common /= max(float(np.linalg.norm(common)), 1e-100)
    rest = rows - np.outer(rows @ common, common)
    sizes, directions = np.linalg.eigh(rest.T @ rest)
    return common, np.maximum(sizes[::-1], 0.0), directions[:, ::-1]


def _factor_scores(errors: Array, unrelated: Array) -> Array:
    """The factors by origin and step. They are compared with those of unrelated series, as by Horn (1965)."""
    common, sizes, directions = _decompose(errors)
    noise = _decompose(unrelated)[1]
    count = int((sizes[: N_FACTORS - 1] > _ABOVE_NOISE * noise[0] + 1e-9).sum())
    # Noise adds about this much to the size of a real component, and the scores are shrunk to take it out again.
    added = (noise**2).sum() / max(noise.sum(), 1e-100)
    scores = np.zeros((len(common), N_FACTORS))
    scores[:, 0], scores[:, 1 : count + 1] = common, directions[:, :count] * np.sqrt(1 - added / sizes[:count])
    # The sign of a component is arbitrary, and would otherwise differ between machines.
    scores[:, 1:] *= np.where((scores[:, 1:] ** 3).sum(axis=0) < 0, -1.0, 1.0)
    return scores.reshape(*errors.shape[1:], N_FACTORS) * np.sqrt(max(int(np.count_nonzero(common)), 1))


def _usual_loading(errors: Array, unrelated: Array, factor: Array, counts: Array) -> tuple[float, float]:
    """The mean loading on a factor, and its weight as a prior, from how far the loadings vary beyond chance."""
    own, chance = ((values * factor).sum(axis=(1, 2)) / counts for values in (errors, unrelated))
    usual = np.average(own, weights=counts)
    noise = np.average(chance**2, weights=counts) + 1e-9
    signal = max(np.average((own - usual) ** 2, weights=counts) - noise, noise / 10)
    return float(usual), float(counts.mean() * noise / signal)


def _first_loadings(loadings: Array, strengths: Array) -> Array:
    """The loadings on the first factor at each strength, held to the variance that the other factors leave."""
    most = np.sqrt(_MOST_SHARED - (loadings[:, 1:] ** 2).sum(axis=1, keepdims=True))
    return np.clip(loadings[:, :1] * strengths, -most, most)


def _fit_strengths(past: PastErrors, loadings: Array, least: float) -> tuple[Array, Array]:
    """The strengths that best explain the errors of the panel's sum, and those errors in standard deviations.

    The strength is `least` or more, rises with the logarithm of the step, and maximises the past sums' likelihood.
    """
    deviations = np.moveaxis(deviations_of(past.laws), 0, -1)
    squares = deviations**2

    def between_series(columns: Array) -> Array:
        return (deviations @ columns) ** 2 - squares @ columns**2

    by_others = between_series(loadings[:, 1:]).sum(axis=-1, keepdims=True)
    between = by_others + between_series(_first_loadings(loadings, _STRENGTHS))

    # The arrays of the sums are by origin, step and strength.
    def add(values: Array) -> Array:
        return values.sum(axis=0)[..., None].repeat(len(_STRENGTHS), axis=-1)

    laws, actual = Summands.of(past.laws, add).laws(between), add(past.actual)
    losses = -laws.flat().logpmf(actual.ravel()).reshape(actual.shape).sum(axis=0)
    steps = np.arange(len(losses))
    pairs = np.array(np.triu_indices(len(_STRENGTHS)))
    first, last = pairs[:, _STRENGTHS[pairs[0]] >= least]
    progress = np.log1p(steps) / np.log(max(len(steps), 2))
    candidates = np.round(first[:, None] + (last - first)[:, None] * progress).astype(np.int64)
    best = candidates[losses[steps, candidates].sum(axis=1).argmin()]
    shocks = (actual - laws.mean) / np.maximum(deviations_of(laws), 1e-100)
    return _STRENGTHS[best], np.clip(shocks[:, steps, best], -_LARGEST_ERROR, _LARGEST_ERROR)


def _fit_persistence(shocks: Array) -> tuple[float, float]:
    """The `lasting` and `decay` nearest to the autocorrelations of shocks that come by origin and step."""
    lags = np.arange(1, shocks.shape[1])
    pairs = np.array([np.count_nonzero(shocks[:, lag:] * shocks[:, :-lag]) for lag in lags])
    products = np.array([(shocks[:, lag:] * shocks[:, :-lag]).sum() for lag in lags])
    if not pairs.any():
        # Forecasts of one step say nothing of this, so the middle of the range stands in.
        return 0.25, 0.5
    observed = products / np.maximum(pairs, 1) / np.mean(shocks[shocks != 0] ** 2)
    lasting, decay = (grid.reshape(-1, 1) for grid in np.meshgrid(*[np.arange(0, 1, 0.04)] * 2))
    best = (pairs * (lasting + (1 - lasting) * decay**lags - observed) ** 2).sum(axis=1).argmin()
    return lasting[best].item(), decay[best].item()
