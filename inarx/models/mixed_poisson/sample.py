"""The counts of a fit, with the weights of their components and their likelihood.

The weights a_i of l components follow from the predictors η_j = w′θ_j of all but the last. Arrays have a row for each
component and a column for each period. A `design` has a row for each entry of w.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from inarx._typing import Array
from inarx.estimation.covariance import pseudo_inverse
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.space import Space
from inarx.predictive.compound import log_poisson

# The derivatives divide by λ², so λ = 0 is evaluated here, which changes no digit.
_LEAST_RATE = 1e-100
# A logit weight stays above exp(−600), so that a probability over it is a number.
_LEAST_LOG = -600.0


class Weights:
    """Weights a_j = η_j in some periods, where the last is what is left. The design is 1, and time if they move.

    The parameters of a sum Σ_i a_i·v_i(λ_i) are the λ, and then each θ_j in turn.
    """

    def __init__(self, design: Array) -> None:
        self.design = design

    def _predictors(self, thetas: Array) -> Array:
        return thetas.reshape(-1, len(self.design)) @ self.design

    def values(self, thetas: Array) -> Array:
        leading = self._predictors(thetas)
        return np.vstack([leading, 1 - leading.sum(axis=0)])

    def _slopes(self, weights: Array, values: Array) -> Array:
        """∂(Σ_i a_i·v_i)/∂η_j, for the values v."""
        return values[:-1] - values[-1]

    def _curvature(self, weights: Array, values: Array) -> Array | float:
        """The Hessian in θ of Σ_i a_i·v_i, summed over the periods."""
        return 0.0

    def gradients(self, weights: Array, values: Array, first: Array) -> Array:
        """Each period's gradient of the sum, a column each, given v and v′."""
        return np.vstack([weights * first, self._by_design(self._slopes(weights, values))])

    def hessian(self, weights: Array, values: Array, first: Array, second: Array) -> Array:
        """The sum of the periods' Hessians, given v, v′ and v″."""
        count = len(values)
        hessian = np.zeros((count + (count - 1) * len(self.design),) * 2)
        hessian[count:, count:] = self._curvature(weights, values)
        for i, alone in enumerate(np.eye(count)):
            hessian[i, i] = weights[i] @ second[i]
            mixed = self._slopes(weights, np.outer(alone, first[i])) @ self.design.T
            hessian[i, count:] = hessian[count:, i] = mixed.ravel()
        return hessian

    def _by_design(self, slopes: Array) -> Array:
        return (slopes[:, None] * self.design).reshape(-1, self.design.shape[1])

    def _regress(self, targets: Array, sizes: Array) -> Array:
        weighted = (self.design * sizes).T
        return targets @ weighted @ pseudo_inverse(self.design @ weighted)

    def start(self, membership: Array, sizes: Array) -> Array:
        """Coefficients well inside their range, with which the weights follow these probabilities."""
        level = _shares(membership, sizes)
        thetas = self._regress(membership[:-1], sizes)
        flat = np.zeros_like(thetas)
        flat[:, 0] = level[:-1]
        # Row 0 and the last are checked too, since they bound the weights even if their counts are missing.
        ends = Weights(np.column_stack([np.eye(len(self.design))[0], self.design[:, -1]]))
        fall = (1 - ends.values(thetas) / level[:, None]).max()
        return flat + (thetas - flat) * (0.9 / max(fall, 0.9))


class Logit(Weights):
    """a_j = exp(η_j)/Σ_i exp(η_i), where the last component has η = 0."""

    def values(self, thetas: Array) -> Array:
        logs = np.vstack([self._predictors(thetas), np.zeros(self.design.shape[1])])
        odds = np.exp(np.maximum(logs - logs.max(axis=0), _LEAST_LOG))
        return odds / odds.sum(axis=0)

    def _slopes(self, weights: Array, values: Array) -> Array:
        # Each value is first taken from that of the heaviest component, so a weight near 1 loses no digits.
        parts = weights * (values - np.take_along_axis(values, weights.argmax(axis=0)[None], 0))
        return parts[:-1] - weights[:-1] * parts.sum(axis=0)

    def _curvature(self, weights: Array, values: Array) -> Array:
        """∂²/∂η_j∂η_k = (δ_jk − a_k)·s_j − a_j·s_k, where s is `_slopes`."""
        slopes = self._slopes(weights, values)
        pairs = self._by_design(slopes) @ self._by_design(weights[:-1]).T
        return block_diag(*((self.design * own) @ self.design.T for own in slopes)) - pairs - pairs.T

    def start(self, membership: Array, sizes: Array) -> Array:
        level = _shares(membership, sizes)[:, None]
        # The first-order change in the log odds, damped for a rare component.
        logs = np.log(level) + (membership - level) / np.maximum(level, 0.3)
        return self._regress(logs[:-1] - logs[-1], sizes)


def _shares(membership: Array, sizes: Array) -> Array:
    totals = membership @ sizes + 0.1
    return totals / totals.sum()


class MixtureSample:
    """Counts with their exposures, and the form of their weights. Each stands for `sizes` periods."""

    def __init__(self, counts: Array, exposure: Array, form: Weights, components: int, sizes: Array) -> None:
        self.counts = counts
        self.exposure = exposure
        self.form = form
        self.components = components
        self.sizes = sizes
        self.level = max(float(counts @ sizes), 0.1) / max(float(exposure @ sizes), 1e-300)

    @cached_property
    def _log_at_level(self) -> Array:
        return log_poisson(self.counts, self.level * self.exposure)

    def pooled(self, cell: Array) -> "MixtureSample":
        """The sample in which the periods of each cell, a number from 0, are replaced by their average."""
        sizes = np.bincount(cell, self.sizes)
        filled = sizes > 0
        columns = self.counts, self.exposure, *self.form.design
        means = np.array([np.bincount(cell, self.sizes * values)[filled] for values in columns]) / sizes[filled]
        return MixtureSample(means[0], means[1], type(self.form)(means[2:]), self.components, sizes[filled])

    def ceilings(self, space: Space) -> Array:
        """The upper bounds, with the free rates kept below a level at which they fit no count."""
        is_rate = np.arange(len(space.names)) < self.components
        highest = max((self.counts / self.exposure).max(), space.lower[is_rate].max())
        return np.where(is_rate & ~space.fixed, 2 * highest + 1 / self.exposure.mean(), space.upper)

    def log_ratios(self, rates: Array) -> Array:
        """Each component's log-probabilities, less those at the overall rate. Large counts keep their digits so."""
        return np.log(rates / self.level) * self.counts - (rates - self.level) * self.exposure

    def at(self, params: Array) -> tuple[Array, Array]:
        """The rates as a column, and their weights in each period."""
        return params[: self.components, None], self.form.values(params[self.components :])

    def likelihood(self, params: Array) -> Likelihood:
        counts = self.counts
        exposure = self.exposure
        rates, weights = self.at(params)
        rates = np.maximum(rates, _LEAST_RATE)
        weights = np.maximum(weights, 0.0)
        logs = self.log_ratios(rates)
        top = np.where(weights > 0, logs, -np.inf).max(axis=0)
        ratios = np.exp(np.minimum(logs - top, 700.0))
        total = (weights * ratios).sum(axis=0)
        ratios *= self.sizes / total
        # With f the Poisson probability, f′/f = y/λ − e and f″/f = y(y − 1)/λ² − 2ey/λ + e².
        share = counts / rates
        first = ratios * (share - exposure)
        second = ratios * (share * ((counts - 1) / rates - 2 * exposure) + exposure**2)
        scores = self.form.gradients(weights, ratios, first)
        hessian = self.form.hessian(weights, ratios, first, second) - scores / self.sizes @ scores.T
        return Likelihood(self.sizes * (self._log_at_level + top + np.log(total)), scores.T, hessian)
