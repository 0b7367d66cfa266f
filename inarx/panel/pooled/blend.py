"""The mean: one Poisson regression for the whole panel, on the signals at past origins, with weights by step."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from inarx._typing import Array

# The penalties that are tried, in units of the information that the data hold on a typical signal.
_PENALTIES = (np.inf, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003, 0.0001)
# A weight may change from one knot to the next at this multiple of the penalty on its size.
_STIFFNESS = 3.0
_NEWTON_STEPS = 3
# An error counts for no more than so many standard deviations.
_LARGEST_ERROR = 6.0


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
    def learn(
        cls, signals: Array, first: Array, actual: Array, indices: Array, weights: Array, folds: Array
    ) -> tuple[Self, Array]:
        """The blend, and its log correction of each past forecast as the other folds give it.

        `first` and `actual` have a row for each series and origin, and a column a step. Each row has a dispersion
        index, a weight and a fold. The penalty is the one with which the folds best foretell each other.
        """
        steps = first.shape[1]
        knots = np.unique(np.round(np.geomspace(1, steps, 2 if steps < 8 else 3)))
        rows, columns = np.nonzero(~np.isnan(actual))
        nothing = cls(knots, np.zeros((len(knots), len(signals))), *np.zeros((2, len(signals) + 1)))
        if len(np.unique(folds[rows])) < 3:
            return nothing, np.zeros(first.shape)
        order = np.argsort(folds[rows], kind="stable")
        rows, columns = rows[order], columns[order]
        x = signals[:, rows, columns].T
        design = (_tents(knots, steps)[columns, :, None] * x[:, None, :]).reshape(len(x), -1)
        regression = _Regression(design, first[rows, columns], actual[rows, columns], indices[rows], weights[rows])
        differences = np.diff(np.eye(len(knots)), axis=0)
        penalty = np.kron(np.eye(len(knots)) + _STIFFNESS * differences.T @ differences, np.eye(len(signals)))
        edges = [0, *(1 + np.flatnonzero(np.diff(folds[rows]))), len(rows)]
        coefficients, held_out = regression.fit(penalty, list(map(slice, edges, edges[1:])))
        sums = np.einsum("ij,j->i", design, coefficients)
        lowest, highest = (np.append(bound(x, axis=0, initial=0), bound(sums, initial=0)) for bound in (np.min, np.max))
        corrections = np.zeros(first.shape)
        corrections[rows, columns] = np.clip(held_out, lowest[-1], highest[-1])
        return cls(knots, coefficients.reshape(len(knots), -1), lowest, highest), corrections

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

    That is how it counts in the ranked probability score.
    """

    def __init__(self, design: Array, first: Array, actual: Array, indices: Array, weights: Array) -> None:
        self.design, self.first = design, first + 1e-9
        self.actual = np.minimum(actual, 3 * first + _LARGEST_ERROR * (np.sqrt(indices * first) + indices))
        self.weights = weights * np.sqrt((first + indices) / indices) / np.sqrt(1 + (first + indices) / indices / 400)

    def loss(self, linear: Array) -> Array:
        linear = np.clip(linear, -8, 8)
        return self.weights * (self.first * np.expm1(linear) - self.actual * linear)

    def fit(self, penalty: Array, folds: list[slice]) -> tuple[Array, Array]:
        """The coefficients, and each row's linear predictor from the other folds."""
        coefficients, held_out = np.zeros(len(penalty)), np.zeros(len(self.first))
        for _ in range(_NEWTON_STEPS):
            linear = np.einsum("ij,j->i", self.design, coefficients)
            means = self.first * np.exp(np.clip(linear, -8, 8))
            # Taking the larger curvature keeps a step from overshooting where a count is far above its mean.
            curvature = self.weights * np.maximum(means, (means + self.actual) / 2)
            working = curvature * linear + self.weights * (self.actual - means)
            rooted = self.design * np.sqrt(curvature)[:, None]
            grams = np.array([rooted[fold].T @ rooted[fold] for fold in folds])
            moments = np.array([np.einsum("ij,i->j", self.design[fold], working[fold]) for fold in folds])
            gram, moment = grams.sum(axis=0), moments.sum(axis=0)
            scaled = penalty * (0.1 * curvature.sum() + 1e-9)
            strengths = np.array(_PENALTIES[1:])[:, None, None]
            trials = np.zeros((len(_PENALTIES), len(means)))
            for fold, own_gram, own_moment in zip(folds, grams, moments):
                right = np.broadcast_to((moment - own_moment)[:, None], (len(strengths), len(moment), 1))
                solutions = np.linalg.solve(gram - own_gram + strengths * scaled, right)[..., 0]
                trials[1:, fold] = solutions @ self.design[fold].T
            losses = np.add.reduceat(self.loss(trials), [fold.start for fold in folds], axis=1)
            if not (best := _choose(losses)):
                break
            coefficients, held_out = np.linalg.solve(gram + _PENALTIES[best] * scaled, moment), trials[best]
        return coefficients, held_out


def _choose(losses: Array) -> int:
    """The best row of losses by fold, when each is charged half a standard error of its gain over the first."""
    return int(np.argmin(losses.mean(axis=1) + 0.5 * losses.std(axis=1, ddof=1) / np.sqrt(losses.shape[1])))
