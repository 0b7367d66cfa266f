"""The mean: one Poisson regression for the whole panel, on the signals at past origins, with weights by step."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from inarx._typing import Array
from inarx.panel.layout import Panel, starts_of

# The model learns from about so many past forecasts of single periods, made from no more than so many pairs of a
# series and an origin, and no further ahead than so many steps.
_FORECASTS, _MOST_PAIRS, _MOST_STEPS = 60_000, 10_000, 200
# The chance that an origin is chosen falls by the factor e over this share of the history.
_RECENCY = 0.4
_FOLDS = 6
# The penalty on the squares of the weights, as a share of the mean square error of the log mean.
_PENALTY = 0.01
# Each fold counts for this share of the next later one, since what foretold a panel long ago may not do so now.
_FADE = 0.65
# Folds judge each other only if their origins lie this share of the horizon apart.
_PURGE = 0.75
# A few folds are a poor judge, so a blend that fails in them still keeps this share of its weights.
_LEAST_SHARE = 0.4
# A weight may change from one knot to the next at this multiple of the penalty on its size.
_STIFFNESS = 3.0
_NEWTON_STEPS = 3
# An error counts for no more than so many standard deviations.
_LARGEST_ERROR = 6.0
# No mean is taken to be known better than to this share of itself.
_LEAST_ERROR = 0.05
# Beyond so many standard deviations an error counts by its size and not by its square, as in the score.
_BEND = 0.7
# Each weight has a normal prior with this precision, which rules where there are few errors to learn from.
_PRECISION = 50.0
# A signal's weight tells nothing of values beyond this share of those that it has had, so it is held within them.
_TAIL = 0.005
# Fewer separate forecasts than this cannot check so many weights, so the blend then counts in proportion.
_ENOUGH = 60
_ALL = slice(None)


class Origins(NamedTuple):
    """Pairs of a series and an origin, which is given by its cell, in order.

    Neighbouring origins foretell the same counts, so each pair has a weight that keeps a count from telling twice.
    A fold is a stretch of time, since the series share their shocks.
    """

    series: Array
    cells: Array
    positions: Array
    steps: int
    weights: Array
    folds: Array

    @classmethod
    def choose(cls, history: Panel, steps: int) -> "Origins":
        """A random choice that favours recent origins, and is the same whenever the panel is."""
        series = history.series
        seen = history.is_counted
        before = np.cumsum(seen) - starts_of(history.nobs)[series]
        cells = np.flatnonzero((before >= 2) & (before < history.nobs[series]) & seen)
        if not len(cells):
            return cls(cells, cells, cells, 1, np.zeros(0), cells)
        positions = history.positions[cells]
        ages = positions.max() - positions
        steps = int(np.clip(steps, 1, min(_MOST_STEPS, ages.max() // 2 + 1)))
        count = min(_FORECASTS // steps, _MOST_PAIRS)
        priorities = np.random.default_rng(0).gumbel(size=len(cells)) - ages / (_RECENCY * ages.max() + 1)
        kept = np.sort(np.argsort(-priorities)[:count])
        cells = cells[kept]
        positions = positions[kept]
        overlap = np.searchsorted(cells, cells + steps / 2) - np.searchsorted(cells, cells - steps / 2)
        folds = np.searchsorted(np.quantile(positions, np.arange(1, _FOLDS) / _FOLDS), positions)
        return cls(series[cells], cells, positions, steps, 1 / overlap, folds)


@dataclass(frozen=True)
class Blend:
    """`weights` has a row for each knot and a column for each signal. Between knots they are linear in the log step.

    Beyond the last knot they stay as they are. Signals and their weighted sum are held within the ranges that the
    past showed: `lowest` and `highest` have each signal's, and then the sum's.
    """

    knots: Array
    weights: Array
    lowest: Array
    highest: Array

    @classmethod
    def learn(cls, signals: Array, first: Array, actual: Array, indices: Array, origins: Origins) -> tuple[Self, Array]:
        """The blend, and its log correction of each past forecast as the other folds give it.

        `first` and `actual` have a row for each series and origin, and a column a step. Each row has a dispersion
        index.
        """
        steps = first.shape[1]
        knots = np.unique(np.round(np.geomspace(1, steps, 2 if steps < 8 else 3)))
        folds = np.unique(origins.folds, return_inverse=True)[1]
        if folds.max(initial=0) < 2:
            return cls(knots, np.zeros((len(knots), len(signals))), *np.zeros((2, len(signals) + 1))), 0 * first
        sample = signals[:, :: len(first) // 500 + 1].reshape(len(signals), -1)
        lowest, highest = np.quantile(sample, [_TAIL, 1 - _TAIL], axis=1)
        signals = signals.clip(lowest[:, None, None], highest[:, None, None])
        recency = _FADE ** (folds.max() - folds)
        row_weights = origins.weights * recency / recency.mean()
        regression = _Regression(signals, _tents(knots, steps), first, actual, indices, row_weights)
        differences = np.diff(np.eye(len(knots)), axis=0)
        penalty = np.kron(np.eye(len(knots)) + _STIFFNESS * differences.T @ differences, np.eye(len(signals)))
        # What all series share has been seen only once a horizon, however many they are, so it has a further penalty.
        horizons = (np.ptp(origins.positions) + steps) / steps
        common = regression.common_part(origins.positions) / horizons
        # Folds whose origins are close foretell the same periods, and so cannot judge each other.
        times = np.bincount(folds, origins.positions) / np.bincount(folds)
        apart = np.abs(times[:, None] - times) > _PURGE * steps
        weights, held_out = regression.fit(penalty, common, folds, apart)
        trust = min(origins.weights.sum() / _ENOUGH, 1.0)
        weights *= trust
        held_out *= trust
        sums = regression.predict(weights)
        lowest = np.append(lowest, sums.min(initial=0))
        highest = np.append(highest, sums.max(initial=0))
        return cls(knots, weights.reshape(len(knots), -1), lowest, highest), held_out.clip(lowest[-1], highest[-1]).T

    def correction(self, signals: Array) -> Array:
        """The log of the mean over the first forecast, by series and step."""
        by_step = (_tents(self.knots, signals.shape[2])[:, :, None] * self.weights).sum(axis=1)
        total = np.zeros(signals.shape[1:])
        for j, signal in enumerate(signals):
            total += by_step[:, j] * np.clip(signal, self.lowest[j], self.highest[j])
        return np.clip(total, self.lowest[-1], self.highest[-1])


def _tents(knots: Array, steps: int) -> Array:
    """Each step's share in each knot."""
    at = np.log(np.arange(1, steps + 1))
    return np.column_stack([np.interp(at, np.log(knots), unit) for unit in np.eye(len(knots))])


class _Regression:
    """A penalised Poisson regression, in which a row's error counts in proportion to its standard deviation.

    That is how it counts in the ranked probability score. The arrays are kept by step, and then by series and origin.
    """

    def __init__(
        self, signals: Array, tents: Array, first: Array, actual: Array, indices: Array, weights: Array
    ) -> None:
        self.x = np.ascontiguousarray(signals.T)
        self.tents = tents
        self.first = first.T + 1e-9
        highest = 3 * self.first + _LARGEST_ERROR * (np.sqrt(indices * self.first) + indices)
        self.actual = np.minimum(np.nan_to_num(actual.T), highest)
        self.weights = ~np.isnan(actual.T) * weights / np.sqrt(indices / (self.first + indices) + _LEAST_ERROR**2)
        self.indices = indices

    def _gram(self, rooted: Array) -> Array:
        """The cross-products of the signals times the tents."""
        by_step = rooted.transpose(0, 2, 1) @ rooted
        gram = np.tensordot(self.tents[:, :, None] * self.tents[:, None], by_step, (0, 0)).transpose(0, 2, 1, 3)
        return gram.reshape(-1, gram.shape[2] * gram.shape[3])

    def predict(self, coefficients: Array, rows: Array | slice = _ALL) -> Array:
        """The linear predictors by step and row."""
        by_step = self.tents @ coefficients.reshape(self.tents.shape[1], -1)
        return (self.x[:, rows] @ by_step[:, :, None])[..., 0]

    def common_part(self, positions: Array) -> Array:
        """The matrix that gives the mean square, over origins and steps, of the panel's average correction."""
        codes = np.unique(positions, return_inverse=True)[1]
        adding = sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
        mass = (self.weights * self.first)[..., None] + 1e-100
        averages = [adding @ (one * x) / np.sqrt(adding @ one) for one, x in zip(mass, self.x)]
        return self._gram(np.array(averages)) / mass.sum()

    def fit(self, penalty: Array, common: Array, folds: Array, apart: Array) -> tuple[Array, Array]:
        """The coefficients, and each linear predictor from the folds that lie `apart` from its own.

        Both are shrunk as far as those held-out predictors overshoot.
        """
        members = [np.flatnonzero(folds == fold) for fold in range(len(apart))]
        coefficients = np.zeros(len(penalty))
        held_out = np.empty(self.first.shape)
        for _ in range(_NEWTON_STEPS):
            linear = self.predict(coefficients)
            means = self.first * np.exp(np.clip(linear, -8, 8))
            variances = self.indices * ((means + self.actual) / 2 + 3 * self.indices)
            weights = self.weights / np.sqrt(1 + (self.actual - means) ** 2 / variances / _BEND**2)
            scores = weights * (self.actual - means)
            # Taking the larger curvature keeps a step from overshooting where a count is far above its mean.
            curvature = weights * np.maximum(means, (means + self.actual) / 2)
            working = curvature * linear + scores
            grams = np.array([self._gram(self.x[:, rows] * np.sqrt(curvature[:, rows, None])) for rows in members])
            moments = np.array([self.tents.T @ (working[:, None, rows] @ self.x[:, rows])[:, 0] for rows in members])
            information = curvature.sum() + 1e-9
            noise = scores**2
            ridge = _PENALTY * (noise / (curvature + 1e-100)).sum() * penalty + information * common
            ridge += (_PRECISION * noise.sum() / information + 1e-9) * np.eye(len(penalty))
            moments = moments.reshape(len(members), -1)
            for rows, used in zip(members, apart):
                solution = np.linalg.solve(grams[used].sum(axis=0) + ridge, moments[used].sum(axis=0))
                held_out[:, rows] = self.predict(solution, rows)
            slope = (working * held_out).sum() / ((curvature * held_out**2).sum() + 1e-100)
            share = _LEAST_SHARE + (1 - _LEAST_SHARE) * np.clip(slope, 0, 1)
            coefficients = share * np.linalg.solve(grams.sum(axis=0) + ridge, moments.sum(axis=0))
        return coefficients, share * held_out
