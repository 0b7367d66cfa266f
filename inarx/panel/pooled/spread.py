"""The law about the mean: its variance and shape, fitted by maximum likelihood to the errors at past origins."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels.negbin_mixtures import log_probabilities
from inarx.panel.pooled.signals import SHAPE_SIGNALS
from inarx.predictive.negbin_mixture import NegativeBinomialMixtures, components

# The shape that holds until the errors show another: close to a single negative binomial law.
_FIRST_SHAPE = np.array([-1.0, 0.3, -1.0])


class _Prior(NamedTuple):
    """The precisions of an intercept and of a standardised signal's weight, and how many signals bear on the shape."""

    intercept: float
    signal: float
    for_shape: int


# The periods' prior is firm, because they have a good first guess and their errors share shocks. The totals' is not.
_PERIOD_PRIOR, _TOTAL_PRIOR = _Prior(100.0, 400.0, SHAPE_SIGNALS), _Prior(2.0, 100.0, 3)
_MOST_STEPS, _DIFFERENCE = 12, 1e-3
# So many past errors are used for the periods' laws, and so many for the totals'.
_MOST_PERIODS, _MOST_TOTALS = 20_000, 5_000
_LEAST_EXTRA = 1e-3


class Laws(NamedTuple):
    """Laws by series and step, with the variance mean·(1 + extra). `shape` has a last axis of three."""

    mean: Array
    extra: Array
    shape: Array

    def flat(self) -> NegativeBinomialMixtures:
        """The laws, series by series."""
        return NegativeBinomialMixtures(self.mean.ravel(), self.extra.ravel(), self.shape.reshape(-1, 3))

    def at(self, steps: Array | int) -> NegativeBinomialMixtures:
        """Each series' law at one step, counted from 1."""
        cells = np.arange(len(self.mean)), np.asarray(steps) - 1
        return NegativeBinomialMixtures(self.mean[cells], self.extra[cells], self.shape[cells])


@dataclass(frozen=True)
class Predictors:
    """Four linear predictors, for the variance and the shape. `weights` has a row each, with the intercept first.

    A signal is held between `lowest` and `highest`, the range that the past showed.
    """

    weights: Array
    lowest: Array
    highest: Array

    @classmethod
    def learn(cls, signals: Array, log_likelihood: Callable[[Array], Array], weights: Array, prior: _Prior) -> Self:
        """`log_likelihood` takes the four predictors of each row."""
        if not len(weights):
            return cls(np.zeros((4, len(signals) + 1)), *np.zeros((2, len(signals))))
        centres, units = signals.mean(axis=1), np.maximum(signals.std(axis=1), 0.2)
        design = np.column_stack([np.ones(len(weights)), (signals.T - centres) / units])
        free = np.ones((4, design.shape[1]), bool)
        free[1:, prior.for_shape + 1 :] = False
        found = _maximise(design, free, log_likelihood, weights, prior)
        slopes = found[:, 1:] / units
        intercepts = found[:, 0] - (slopes * centres).sum(axis=1)
        return cls(np.column_stack([intercepts, slopes]), signals.min(axis=1), signals.max(axis=1))

    def values(self, signals: Array) -> Array:
        result = np.ones((4, *signals.shape[1:])) * self.weights[:, 0, None, None]
        for j, signal in enumerate(signals):
            held = np.clip(signal, self.lowest[j], self.highest[j])
            for k in np.flatnonzero(self.weights[:, j + 1]):
                result[k] += self.weights[k, j + 1] * held
        return result


def _maximise(
    design: Array, free: Array, log_likelihood: Callable[[Array], Array], weights: Array, prior: _Prior
) -> Array:
    """Scoring with the outer product of the gradients (Berndt, Hall, Hall and Hausman 1974), under a normal prior."""
    predictor, column = np.nonzero(free)
    precision = np.where(column == 0, prior.intercept, prior.signal)
    roots = np.sqrt(weights)
    columns = design[:, column] * roots[:, None]

    def evaluate(point: Array) -> tuple[Array, Array, float]:
        values = point @ design.T
        terms = log_likelihood(values)
        return values, terms, (weights * terms).sum() - (precision * point[free] ** 2).sum() / 2

    point = np.zeros(free.shape)
    values, terms, best = evaluate(point)
    for _ in range(_MOST_STEPS):
        slopes = np.array([log_likelihood(values + _DIFFERENCE * unit[:, None]) - terms for unit in np.eye(4)])
        # One wild count must not set the direction.
        scores = columns * np.clip(slopes / _DIFFERENCE, -30, 30).T[:, predictor]
        gradient = np.einsum("ij,i->j", scores, roots) - precision * point[free]
        step = np.zeros(free.shape)
        step[free] = np.linalg.solve(scores.T @ scores + np.diag(precision), gradient)
        for share in (1, 0.4, 0.1, 0.02):
            if (trial := evaluate(point + share * step))[2] > best:
                break
        else:
            break
        point, gain, (values, terms, best) = point + share * step, trial[2] - best, trial
        if gain < 2e-4 * weights.sum():
            break
    return point


@dataclass(frozen=True)
class Spread:
    """The predictors of each period's law, and of the law of the total over the first so many steps."""

    periods: Predictors
    totals: Predictors

    @classmethod
    def learn(cls, mean: Array, guess: Array, signals: Array, actual: Array, weights: Array) -> Self:
        """The arrays have a row for each series and origin, and a column a step. Each row has a weight."""
        cells, cell_weights = _some(actual, weights, _MOST_PERIODS)
        y, means, guesses = actual[cells], mean[cells], guess[cells]

        def of_periods(values: Array) -> Array:
            return log_probabilities(y, *components(*_period_laws(means, guesses, values)))

        periods = Predictors.learn(signals[:, *cells], of_periods, cell_weights, _PERIOD_PRIOR)
        sums = _Sums.of(_period_laws(mean, guess, periods.values(signals)))
        totals = np.cumsum(actual, axis=1)
        totals[:, 0] = np.nan
        cells, cell_weights = _some(totals, weights, _MOST_TOTALS)
        y, chosen = totals[cells], _Sums(*(one[cells] for one in sums))

        def of_totals(values: Array) -> Array:
            return log_probabilities(y, *components(*chosen.laws(values)))

        return cls(
            periods, Predictors.learn(_total_signals(sums, signals)[:, *cells], of_totals, cell_weights, _TOTAL_PRIOR)
        )

    def laws(self, mean: Array, guess: Array, signals: Array) -> tuple[Laws, Laws]:
        """The laws of the periods, and of their running totals."""
        periods = _period_laws(mean, guess, self.periods.values(signals))
        sums = _Sums.of(periods)
        return periods, sums.laws(self.totals.values(_total_signals(sums, signals)))


def _some(actual: Array, weights: Array, most: int) -> tuple[tuple[Array, Array], Array]:
    """At most so many of the cells that have a count, and weights by which they stand for all."""
    rows, columns = np.nonzero(~np.isnan(actual))
    kept = np.sort(np.random.default_rng(0).permutation(len(rows))[:most])
    return (rows[kept], columns[kept]), np.minimum(weights[rows[kept]] * len(rows) / max(len(kept), 1), 1.0)


def _period_laws(mean: Array, guess: Array, values: Array) -> Laws:
    extra = _LEAST_EXTRA + np.exp(guess + np.clip(values[0], -8, 8))
    return Laws(mean, extra, _FIRST_SHAPE + np.moveaxis(values[1:], 0, -1))


class _Sums(NamedTuple):
    """Running totals. Only the variance beyond Poisson's can be shared between periods.

    `apart` is that excess if the periods are independent, and `shared` is what perfect correlation would add.
    """

    mean: Array
    apart: Array
    shared: Array
    shape: Array
    steps: Array

    @classmethod
    def of(cls, periods: Laws) -> "_Sums":
        excess, weights = periods.mean * periods.extra, periods.mean[..., None] + 1e-100
        apart = excess.cumsum(axis=1)
        shared = np.maximum(np.sqrt(excess).cumsum(axis=1) ** 2 - apart, 0.0)
        shape = (weights * periods.shape).cumsum(axis=1) / weights.cumsum(axis=1)
        return cls(periods.mean.cumsum(axis=1), apart, shared, shape, np.ones(apart.shape).cumsum(axis=1))

    def laws(self, values: Array) -> Laws:
        excess = self.apart + special.expit(values[0] - 1.5) * self.shared
        shape = self.shape + (1 - 1 / self.steps)[..., None] * np.moveaxis(values[1:], 0, -1)
        return Laws(self.mean, np.maximum(excess / (self.mean + 1e-100), _LEAST_EXTRA), shape)


def _total_signals(sums: _Sums, signals: Array) -> Array:
    log_mean = np.log(sums.mean / sums.steps + 1e-3)
    log_extra = np.log((sums.apart + 1e-3) / (sums.mean + 1e-3))
    # These signals of the periods enter by their running means: the weight of the tails, a run of zeros, the
    # uncertainty of the level, the smoothers' disagreement, a short history, and how far the slow level lags.
    chosen = signals[[3, 5, 8, 9, 14, 22]].cumsum(axis=2) / sums.steps
    return np.array([np.log(sums.steps), log_mean, log_extra, *chosen])
