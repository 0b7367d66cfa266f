"""The mean: one Poisson regression for the whole panel, on the signals at past origins, with weights by step."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from inarx._typing import Array
from inarx.panel.pooled.history import Origins

# The penalties that are tried, on the squares of the weights, beside a mean square error of the log mean.
_PENALTIES = (0.1, 0.02, 0.004, 0.0008, 0.00016, 0.00003, 0.000006)
# What all series share has been seen only once a period, so its part of the blend may need these further penalties.
_COMMON_PENALTIES = (0.0, 3.0)
# A blend is charged this multiple of the root mean square of the harm that it does in some folds.
_CHARGE = 2.5
# Folds judge each other only if their origins lie this share of the horizon apart.
_PURGE = 0.75
# A weight may change from one knot to the next at this multiple of the penalty on its size.
_STIFFNESS = 3.0
_NEWTON_STEPS = 3
# An error counts for no more than so many standard deviations.
_LARGEST_ERROR = 6.0
# No mean is taken to be known better than to this share of itself.
_LEAST_ERROR = 0.05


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
        index. Penalties are weighed by how well the folds foretell each other with them.
        """
        steps, weights, folds = first.shape[1], origins.weights, origins.folds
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
        common = regression.common_part(origins.positions[rows] * steps + columns)
        penalties = np.array([one * penalty + other * common for other in _COMMON_PENALTIES for one in _PENALTIES])
        # Folds whose origins are close foretell the same periods, and so cannot judge each other.
        times = np.add.reduceat(origins.positions[rows], edges[:-1]) / np.diff(edges)
        apart = np.abs(times[:, None] - times) > _PURGE * steps
        coefficients, held_out = regression.fit(penalties, list(map(slice, edges, edges[1:])), apart)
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
        self.weights = weights / np.sqrt(indices / (first + indices) + _LEAST_ERROR**2)

    def common_part(self, cases: Array) -> Array:
        """The matrix that gives the mean square, over origins and steps, of the panel's average correction."""
        codes, mass = np.unique(cases, return_inverse=True)[1], self.weights * self.first
        averages = sparse.csr_array((mass, (codes, np.arange(len(codes))))) @ self.design
        averages /= np.sqrt(np.bincount(codes, mass) * mass.sum())[:, None]
        return averages.T @ averages

    def loss(self, linear: Array) -> Array:
        linear = np.clip(linear, -8, 8)
        return self.weights * (self.first * np.expm1(linear) - self.actual * linear)

    def fit(self, penalties: Array, folds: list[slice], apart: Array) -> tuple[Array, Array]:
        """The coefficients, and each row's linear predictor from the folds that lie `apart` from its own."""
        coefficients, held_out = np.zeros(self.design.shape[1]), np.zeros(len(self.first))
        for _ in range(_NEWTON_STEPS):
            linear = np.einsum("ij,j->i", self.design, coefficients)
            means = self.first * np.exp(np.clip(linear, -8, 8))
            # Taking the larger curvature keeps a step from overshooting where a count is far above its mean.
            curvature = self.weights * np.maximum(means, (means + self.actual) / 2)
            working = curvature * linear + self.weights * (self.actual - means)
            rooted = self.design * np.sqrt(curvature)[:, None]
            grams = np.array([rooted[fold].T @ rooted[fold] for fold in folds])
            moments = np.array([np.einsum("ij,i->j", self.design[fold], working[fold]) for fold in folds])
            scaled = penalties * (curvature.sum() + 1e-9)
            # A row for each fold and then for all, and a column for each penalty. The first column has no blend.
            solutions = np.zeros((len(folds) + 1, len(penalties) + 1, len(coefficients)))
            for row, used in enumerate([*apart, slice(None)]):
                right = np.broadcast_to(moments[used].sum(axis=0)[:, None], (*scaled.shape[:2], 1))
                solutions[row, 1:] = np.linalg.solve(grams[used].sum(axis=0) + scaled, right)[..., 0]
            trials = np.concatenate([one @ self.design[fold].T for fold, one in zip(folds, solutions)], axis=1)
            shares = _shares(np.add.reduceat(self.loss(trials), [fold.start for fold in folds], axis=1))
            coefficients, held_out = np.einsum("i,ij->j", shares, solutions[-1]), np.einsum("i,ij->j", shares, trials)
            if shares[0] >= 0.99:
                break
        return coefficients, held_out


def _shares(losses: Array) -> Array:
    """The weight of each row of losses by fold: how often it is the best when the folds are weighed at random.

    Losses are measured from the first row, which has no blend. Each row is charged for the folds in which it did worse.
    """
    draws = np.random.default_rng(0).dirichlet(np.ones(losses.shape[1]), 400)
    charges = _CHARGE * np.sqrt((np.maximum(losses, 0) ** 2).mean(axis=1))
    return np.bincount((np.einsum("df,pf->dp", draws, losses) + charges).argmin(axis=1), minlength=len(losses)) / 400
