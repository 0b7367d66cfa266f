"""The counts of a fit, with their likelihood."""

from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.models.mixed_poisson.weights import Mixture, Weights
from inarx.predictive.compound import Counts

# The derivatives divide by λ², so λ = 0 is evaluated here, which changes no digit.
_LEAST_RATE = 1e-100


def weight_block(component: int) -> str:
    """The name of the layout's block for θ of a component. Components count from 1, and the last has no block."""
    return f"theta{component}"


def rates_and_thetas(layout: ParameterLayout, params: Array) -> tuple[Array, Array]:
    """The rates, and θ with a row for each component but the last."""
    places = layout.places("rates")
    rates, thetas = params[places], params[places.stop :]
    return rates, thetas.reshape(len(rates) - 1, -1) if len(rates) > 1 else np.empty((0, 1))


class MixtureSample:
    """Counts with their exposures, and the form of their weights."""

    def __init__(self, counts: Array, exposure: Array, form: Weights, layout: ParameterLayout) -> None:
        self.counts, self.exposure, self.form, self.layout = counts, exposure, form, layout
        self.is_rate = layout.mask("rates")
        self.components = int(self.is_rate.sum())
        self.level = max(counts.sum(), 0.1) / max(exposure.sum(), 1e-300)

    @cached_property
    def _log_at_level(self) -> Array:
        return Counts(self.counts, np.array([1])).log_probabilities(self.level * self.exposure[None])[0]

    def log_ratios(self, rates: Array) -> Array:
        """Each component's log-probabilities, less those at the overall rate. Large counts keep their digits so."""
        return np.log(rates / self.level)[:, None] * self.counts - (rates - self.level)[:, None] * self.exposure

    def at(self, params: Array) -> tuple[Array, Mixture]:
        rates, thetas = rates_and_thetas(self.layout, params)
        return rates, Mixture(self.form, thetas)

    def likelihood(self, params: Array) -> Likelihood:
        rates, mixture = self.at(params)
        rates, weights = np.maximum(rates, _LEAST_RATE), np.maximum(mixture.weights, 0.0)
        logs = self.log_ratios(rates)
        top = np.where(weights > 0, logs, -np.inf).max(axis=0)
        ratios = np.exp(np.minimum(logs - top, 700.0))
        total = (weights * ratios).sum(axis=0)
        ratios /= total
        # With f the Poisson probability, f′/f = y/λ − e and f″/f = y(y − 1)/λ² − 2ey/λ + e².
        share = self.counts / rates[:, None]
        first = ratios * (share - self.exposure)
        second = ratios * (share * ((self.counts - 1) / rates[:, None] - 2 * self.exposure) + self.exposure**2)
        scores = mixture.slopes(ratios, first)
        hessian = mixture.curvature(ratios, first, second) - scores @ scores.T
        return Likelihood(self._log_at_level + top + np.log(total), scores.T, hessian)
