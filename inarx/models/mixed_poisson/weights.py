"""The weights a_i of l components, from the predictors η_j = w′θ_j of all but the last.

Arrays have a row for each component and a column for each period. `design` has a row for each entry of w.
"""

from abc import ABC, abstractmethod

import numpy as np

from inarx._typing import Array

# A logit weight stays above exp(−600), so that a probability over it is a number.
_LEAST_LOG = -600.0


class Weights(ABC):
    """The weights in some periods, without their coefficients θ."""

    def __init__(self, design: Array) -> None:
        self.design = design

    def part(self, periods: slice) -> "Weights":
        return type(self)(self.design[:, periods])

    @abstractmethod
    def values(self, thetas: Array) -> Array:
        """`thetas` has a row for each component but the last."""

    @abstractmethod
    def slopes(self, weights: Array, values: Array) -> Array:
        """∂(Σ_i a_i·v_i)/∂η_j, for the values v."""

    @abstractmethod
    def curvature(self, weights: Array, values: Array) -> Array | float:
        """The Hessian in θ of Σ_i a_i·v_i, summed over the periods."""

    @abstractmethod
    def start(self, membership: Array) -> Array:
        """Coefficients well inside their range, with which the weights follow these probabilities."""

    def _regress(self, targets: Array) -> Array:
        gram = self.design @ self.design.T
        scale = np.maximum(gram.diagonal(), 1e-300) ** -0.5
        moments = scale[:, None] * (self.design @ targets.T)
        return np.linalg.lstsq(gram * scale * scale[:, None], moments, rcond=None)[0].T * scale


class Straight(Weights):
    """a_j = η_j, and the last weight is what is left. The design is 1, and time if the weights move."""

    def values(self, thetas: Array) -> Array:
        leading = thetas @ self.design
        return np.vstack([leading, 1 - leading.sum(axis=0)])

    def slopes(self, weights: Array, values: Array) -> Array:
        return values[:-1] - values[-1]

    def curvature(self, weights: Array, values: Array) -> float:
        return 0.0

    def start(self, membership: Array) -> Array:
        level, thetas = _shares(membership), self._regress(membership[:-1])
        flat = np.zeros_like(thetas)
        flat[:, 0] = level[:-1]
        # Row 0 and the last are checked too, since they bound the weights even if their counts are missing.
        ends = Straight(np.column_stack([np.eye(len(self.design))[0], self.design[:, -1]]))
        fall = (1 - ends.values(thetas) / level[:, None]).max()
        return flat + (thetas - flat) * (0.9 / max(fall, 0.9))


class Logit(Weights):
    """a_j = exp(η_j)/Σ_i exp(η_i), where the last component has η = 0."""

    def values(self, thetas: Array) -> Array:
        logs = np.vstack([thetas @ self.design, np.zeros(self.design.shape[1])])
        odds = np.exp(np.maximum(logs - logs.max(axis=0), _LEAST_LOG))
        return odds / odds.sum(axis=0)

    def slopes(self, weights: Array, values: Array) -> Array:
        # Each value is first taken from that of the heaviest component, so a weight near 1 loses no digits.
        parts = weights * (values - np.take_along_axis(values, weights.argmax(axis=0)[None], 0))
        return parts[:-1] - weights[:-1] * parts.sum(axis=0)

    def curvature(self, weights: Array, values: Array) -> Array:
        """∂²/∂η_j∂η_k = (δ_jk − a_k)·s_j − a_j·s_k, where s is `slopes`."""
        slopes, design = self.slopes(weights, values), self.design
        pairs = _by_design(slopes, design) @ _by_design(weights[:-1], design).T
        hessian = -pairs - pairs.T
        for j, own in enumerate(slopes):
            block = slice(j * len(design), (j + 1) * len(design))
            hessian[block, block] += (design * own) @ design.T
        return hessian

    def start(self, membership: Array) -> Array:
        level = _shares(membership)[:, None]
        # The first-order change in the log odds, damped for a rare component.
        logs = np.log(level) + (membership - level) / np.maximum(level, 0.3)
        return self._regress(logs[:-1] - logs[-1])


def _shares(membership: Array) -> Array:
    totals = membership.sum(axis=1) + 0.1
    return totals / totals.sum()


def _by_design(slopes: Array, design: Array) -> Array:
    return (slopes[:, None] * design).reshape(-1, design.shape[1])


class Mixture:
    """The chain rule for sums Σ_i a_i·v_i(λ_i) at one point. The parameters are the λ, and then each θ_j in turn."""

    def __init__(self, form: Weights, thetas: Array) -> None:
        self._form, self.weights = form, form.values(thetas)

    def slopes(self, values: Array, first: Array) -> Array:
        """Each period's gradient, a column each, given v and v′."""
        return np.vstack([self.weights * first, _by_design(self._form.slopes(self.weights, values), self._form.design)])

    def curvature(self, values: Array, first: Array, second: Array) -> Array:
        """The sum of the periods' Hessians, given v, v′ and v″."""
        count, design = len(values), self._form.design
        hessian = np.zeros((count + (count - 1) * len(design),) * 2)
        hessian[count:, count:] = self._form.curvature(self.weights, values)
        for i in range(count):
            alone = np.zeros_like(first)
            alone[i] = first[i]
            hessian[i, i] = self.weights[i] @ second[i]
            hessian[i, count:] = hessian[count:, i] = (self._form.slopes(self.weights, alone) @ design.T).ravel()
        return hessian


def held(weights: Array) -> tuple[Array, Array]:
    """The weights with none below zero and a sum of 1, and a mask of those that were negative."""
    kept = np.maximum(weights, 0.0)
    return kept / kept.sum(axis=0), weights < -1e-9
