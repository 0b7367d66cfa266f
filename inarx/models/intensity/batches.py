"""The expected batches in the bins of a sample, H_k = exposure·exp(x′β)·∫h_k, and the chain rule through them."""

from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor
from inarx.models.intensity.links import Expanded, Integrator
from inarx.predictive.compound import Counts


def multipliers(x: Array, exposure: Array | None, beta: Array) -> Array:
    """exposure·exp(x′β). The intensity has the level, so with no regressors the predictor's own is 1."""
    return Predictor(x, exposure).values(beta if len(beta) else np.ones(1))


class Batches(NamedTuple):
    """H, sizes by bins, at one point. The parameters are each size's θ in turn, and then β."""

    means: Array
    integrals: list[Expanded]
    factors: Array
    x: Array

    @classmethod
    def at(cls, thetas: Array, beta: Array, integrate: Integrator, x: Array, exposure: Array | None) -> "Batches":
        integrals, factors = [integrate(theta) for theta in thetas], multipliers(x, exposure, beta)
        return cls(np.array([integral.values for integral in integrals]) * factors, integrals, factors, x)

    def slopes(self, weights: Array) -> Array:
        """The derivatives of Σ_k weights_k·H_k in each bin, with a row for each parameter."""
        rows = [integral.slopes * (weight * self.factors) for integral, weight in zip(self.integrals, weights)]
        if self.x.shape[1]:
            rows.append(self.x.T * (weights * self.means).sum(axis=0))
        return np.concatenate(rows) if len(rows) > 1 else rows[0]

    def likelihood(self, counts: Counts) -> Likelihood:
        # An intensity on its bound can integrate to a rounding error below zero.
        terms, first, second = counts.log_probabilities(np.maximum(self.means, 0.0))
        scores = self.slopes(first)
        hessian = np.empty((len(scores), len(scores)))
        width, betas = len(self.integrals[0].slopes), len(scores) - self.x.shape[1]
        for k, integral in enumerate(self.integrals):
            own = slice(k * width, (k + 1) * width)
            hessian[own] = (integral.slopes * self.factors) @ self.slopes(second[k]).T
            hessian[own, own] += integral.curvature(first[k] * self.factors)
        if self.x.shape[1]:
            hessian[:betas, betas:] += scores[:betas] @ self.x
            hessian[betas:, :betas] = hessian[:betas, betas:].T
            bend = ((first + (second * self.means).sum(axis=1)) * self.means).sum(axis=0)
            hessian[betas:, betas:] = (self.x.T * bend) @ self.x
        return Likelihood(terms, scores.T, hessian)
