"""The joint law of a panel's future: the laws of sums across its series, and paths of all of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from inarx._limits import check_size
from inarx._typing import Array
from inarx.panel.dependence import N_FACTORS, Dependence
from inarx.panel.pooled.spread import Laws
from inarx.panel.sums import Summands, deviations_of
from inarx.predictive.negbin_mixture import components

_NUMBERS_AT_ONCE = 1_000_000
# Paths are put in order by their ranks, which takes at least so many of them.
_FEWEST_PATHS = 200
# Each series keeps this share of its normal scores' variance to itself.
_LEAST_OWN = 0.01


def _rows(laws: Laws, rows: slice) -> Laws:
    return Laws(*(one[rows] for one in laws))


@dataclass(frozen=True)
class JointLaw:
    """The laws of each series' periods and running totals, by series and step, with the dependence between series."""

    periods: Laws
    totals: Laws
    dependence: Dependence
    loadings: Array

    def _blocks(self, numbers_a_cell: int) -> Iterator[slice]:
        series, steps = self.periods.mean.shape
        size = max(_NUMBERS_AT_ONCE // (steps * numbers_a_cell), 1)
        return (slice(start, start + size) for start in range(0, series, size))

    def sums(self, groups: Array, count: int) -> tuple[Laws, Laws]:
        """The laws of each group's sum in each step, and of its running totals. `groups` has a number a series.

        With the weights w_i = σ_i b_i, the covariances between the series add up to |Σ w_i|² − Σ |w_i|².
        """
        members = sparse.csc_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))
        steps, deviations = self.periods.mean.shape[1], deviations_of(self.periods)
        summed = np.zeros((count, *self.dependence.by_step(self.loadings[:0], steps).shape[1:]))
        own_squares, own_earlier = np.zeros((2, *deviations.shape))
        for rows in self._blocks(N_FACTORS):
            weights = deviations[rows, :, None] * self.dependence.by_step(self.loadings[rows], steps)
            np.add.at(summed, groups[rows], weights)
            own_squares[rows] = (weights**2).sum(axis=2)
            own_earlier[rows] = self.dependence.covariances_with_earlier(weights)
        same_step = (summed**2).sum(axis=2) - members @ own_squares
        earlier = self.dependence.covariances_with_earlier(summed) - members @ own_earlier
        running = (same_step + 2 * earlier).cumsum(axis=1)
        return Summands.of(self.periods, members.dot).laws(same_step), Summands.of(self.totals, members.dot).laws(
            running
        )

    def paths(self, ends: Array, repetitions: int, rng: np.random.Generator) -> Array:
        """Counts by series, step and repetition. `ends` has the position of each series' first step.

        Each period's counts are drawn from its own law, and then put in the order of correlated normal scores (Iman
        and Conover 1982). So that law holds exactly, and the variances of totals and sums hold nearly.
        """
        series, steps = self.periods.mean.shape
        drawn = max(repetitions, _FEWEST_PATHS)
        positions, places = np.unique(ends[:, None] + np.arange(steps), return_inverse=True)
        places = places.reshape(series, steps)
        in_use = self.dependence.by_step(self.loadings[:0], steps).shape[2]
        # Time goes to the draws of the counts, and memory to those of the factors.
        draws, cure = max(series * steps, 3 * in_use * len(positions)) * drawn, "Use fewer series or steps."
        check_size("The simulation", draws, f"the draws for its {drawn:,} paths", 400_000_000, cure)
        factors = self.dependence.draw_factors(positions, (in_use, drawn), rng)
        result = np.empty((series, steps, repetitions), np.int64)
        for rows in self._blocks(drawn):
            counts = _sorted_draws(_rows(self.periods, rows), drawn, rng)
            scores = self._normal_scores(rows, _linear_shares(counts), factors, places[rows], rng)
            ordered = np.empty_like(counts)
            np.put_along_axis(ordered, scores.argsort(axis=2), counts, axis=2)
            result[rows] = ordered[..., :repetitions]
        return result

    def _normal_scores(
        self, rows: slice, linear: Array, factors: Array, places: Array, rng: np.random.Generator
    ) -> Array:
        """Scores that give the counts their correlations, both between the series and with each one's earlier steps.

        A score is its factors' part plus a part of its own, which leans on the weighted sum of the earlier own parts.
        """
        deviations, steps = deviations_of(_rows(self.periods, rows)), linear.shape[1]
        loadings = self.dependence.by_step(self.loadings[rows], steps)
        shared = (loadings**2).sum(axis=2)
        shared_by_scores = np.minimum(_score_correlation(shared, linear), 1 - _LEAST_OWN)
        loadings *= np.sqrt(shared_by_scores / np.maximum(shared, 1e-100))[..., None]
        own_size = np.sqrt(1 - shared_by_scores)

        # Var(total up to h) − Var(total before h) − Var(step h) is twice the covariance of step h with those before.
        added = np.diff(deviations_of(_rows(self.totals, rows)) ** 2, axis=1, prepend=0.0) - deviations**2
        before = np.maximum(deviations.cumsum(axis=1) - deviations, 1e-100)
        mean_correlation = np.clip(added / 2 / np.maximum(deviations * before, 1e-100), -1.0, 1.0)
        wanted = _score_correlation(mean_correlation, linear) * before
        by_factors = self.dependence.covariances_with_earlier(deviations[..., None] * loadings)
        by_own = (wanted - by_factors / np.maximum(deviations, 1e-100)) / own_size

        scores = rng.standard_normal((*linear.shape, factors.shape[2]))
        earlier, variance = np.zeros(scores[:, 0].shape), np.zeros(len(scores))
        for step in range(steps):
            size = np.maximum(np.sqrt(variance), 1e-100)
            lean = np.where(variance > 0, np.clip(by_own[:, step] / size, -0.5, 1.0), 0.0)
            own = (lean / size)[:, None] * earlier + np.sqrt(1 - lean**2)[:, None] * scores[:, step]
            weight = deviations[:, step] * own_size[:, step]
            earlier, variance = earlier + weight[:, None] * own, variance + weight * (weight + 2 * lean * size)
            common = np.einsum("ik,ikr->ir", loadings[:, step], factors[places[:, step]])
            scores[:, step] = common + own_size[:, step, None] * own
        return scores


def _sorted_draws(laws: Laws, count: int, rng: np.random.Generator) -> Array:
    """So many independent draws from each law, in rising order along a last axis."""
    weights, means, extras = components(laws.mean.ravel(), laws.extra.ravel(), laws.shape.reshape(-1, 3))
    is_wide = rng.random((len(weights), count)) < weights[:, 1:]
    mean, extra = (np.where(is_wide, values[:, 1:], values[:, :1]) for values in (means, extras))
    return np.sort(rng.poisson(rng.gamma(mean / extra, extra)), axis=1).reshape(*laws.mean.shape, count)


def _linear_shares(counts: Array) -> Array:
    """The squared correlation of sorted counts with their normal scores. It is small for rare or skewed counts."""
    scores = special.ndtri((np.arange(counts.shape[-1]) + 0.5) / counts.shape[-1])
    variances = counts.var(axis=-1)
    covariances = (counts * scores).mean(axis=-1)
    return np.where(variances > 0, covariances**2 / np.maximum(variances, 1e-100) / scores.var(), 1.0)


def _score_correlation(correlation: Array, linear: Array) -> Array:
    """The correlation r of normal scores that gives two counts this correlation.

    Theirs is a power series in r (Mehler's formula), whose coefficients start with `linear` and add up to 1. They are
    taken to fall geometrically, which gives linear · r / (1 − (1 − linear) · r).
    """
    return np.maximum(correlation / (linear + (1 - linear) * np.maximum(correlation, 0.0)), -1.0)
