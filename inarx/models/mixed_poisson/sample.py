"""The counts of a fit, with their likelihood."""

from functools import cached_property

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.space import Space
from inarx.models.mixed_poisson.weights import Mixture, Straight, Weights
from inarx.predictive.compound import Counts

# The derivatives divide by λ², so λ = 0 is evaluated here, which changes no digit.
_LEAST_RATE = 1e-100
_CELLS_A_PIECE = 1 << 14
# From this many periods on, pooling pays. Linear weights hardly move within one of so many spans of the sample.
_LONG, _SPANS = 10_000, 64
_ALL = slice(None)


def weight_block(component: int) -> str:
    """The name of the layout's block for θ of a component. Components count from 1, and the last has no block."""
    return f"theta{component}"


def rates_and_thetas(layout: ParameterLayout, params: Array) -> tuple[Array, Array]:
    """The rates, and θ with a row for each component but the last."""
    places = layout.places("rates")
    rates, thetas = params[places], params[places.stop :]
    return rates, thetas.reshape(len(rates) - 1, -1) if len(rates) > 1 else np.empty((0, 1))


class MixtureSample:
    """Counts with their exposures, and the form of their weights. With `sizes`, each stands for so many periods."""

    def __init__(
        self, counts: Array, exposure: Array, form: Weights, layout: ParameterLayout, sizes: Array | None = None
    ) -> None:
        self.counts, self.exposure, self.form, self.layout, self._sizes = counts, exposure, form, layout, sizes
        self.is_rate = layout.mask("rates")
        self.components = int(self.is_rate.sum())
        self.level = max(counts.sum(), 0.1) / max(exposure.sum(), 1e-300)

    @cached_property
    def _log_at_level(self) -> Array:
        logs = np.empty(len(self.counts))
        for rows in self.pieces():
            poisson = Counts(self.counts[rows], np.array([1]))
            logs[rows] = poisson.log_probabilities(self.level * self.exposure[None, rows])[0]
        return logs

    def pieces(self) -> list[slice]:
        """The periods, so few at a time that the working arrays stay in the processor's cache."""
        length = max(_CELLS_A_PIECE // self.components, 1)
        return [slice(first, first + length) for first in range(0, len(self.counts), length)]

    def pooled(self) -> "MixtureSample | None":
        """A far shorter sample with almost the same likelihood, if there is one: equal counts at nearby times."""
        if len(self.counts) < _LONG or not isinstance(self.form, Straight) or np.ptp(self.exposure):
            return None
        spans = _SPANS if len(self.form.design) > 1 else 1
        span = np.arange(len(self.counts)) * spans // len(self.counts)
        cell, keys = pd.factorize(self.counts.astype(np.int64) * spans + span)
        if 4 * len(keys) > len(self.counts):
            return None
        sizes = np.bincount(cell).astype(float)
        form = Straight(np.array([np.bincount(cell, row) / sizes for row in self.form.design]))
        return MixtureSample((keys // spans).astype(float), self.exposure[: len(keys)], form, self.layout, sizes)

    def ceilings(self, space: Space) -> Array:
        """The upper bounds, with the free rates kept below a level at which they fit no count."""
        highest = max((self.counts / self.exposure).max(), space.lower[self.is_rate].max())
        return np.where(self.is_rate & ~space.fixed, 2 * highest + 1 / self.exposure.mean(), space.upper)

    def log_ratios(self, rates: Array, rows: slice = _ALL) -> Array:
        """Each component's log-probabilities, less those at the overall rate. Large counts keep their digits so."""
        excess = (rates - self.level)[:, None] * self.exposure[rows]
        return np.log(rates / self.level)[:, None] * self.counts[rows] - excess

    def at(self, params: Array, rows: slice = _ALL) -> tuple[Array, Mixture]:
        rates, thetas = rates_and_thetas(self.layout, params)
        return rates, Mixture(self.form.part(rows), thetas)

    def likelihood(self, params: Array) -> Likelihood:
        terms, scores = np.empty(len(self.counts)), np.empty((len(params), len(self.counts)))
        hessian = np.zeros((len(params), len(params)))
        for rows in self.pieces():
            terms[rows], scores[:, rows], own = self._expand(params, rows)
            hessian += own
        return Likelihood(terms, scores.T, hessian)

    def _expand(self, params: Array, rows: slice) -> tuple[Array, Array, Array]:
        """The terms of these periods, their scores with a column each, and their Hessian."""
        counts, exposure, (rates, mixture) = self.counts[rows], self.exposure[rows], self.at(params, rows)
        rates, weights = np.maximum(rates, _LEAST_RATE), np.maximum(mixture.weights, 0.0)
        logs = self.log_ratios(rates, rows)
        top = np.where(weights > 0, logs, -np.inf).max(axis=0)
        ratios = np.exp(np.minimum(logs - top, 700.0))
        total = (weights * ratios).sum(axis=0)
        ratios /= total
        # With f the Poisson probability, f′/f = y/λ − e and f″/f = y(y − 1)/λ² − 2ey/λ + e².
        share = counts / rates[:, None]
        first = ratios * (share - exposure)
        second = ratios * (share * ((counts - 1) / rates[:, None] - 2 * exposure) + exposure**2)
        terms, scores = self._log_at_level[rows] + top + np.log(total), mixture.slopes(ratios, first)
        if self._sizes is None:
            return terms, scores, mixture.curvature(ratios, first, second) - scores @ scores.T
        sizes = self._sizes[rows]
        curvature = mixture.curvature(sizes * ratios, sizes * first, sizes * second)
        return sizes * terms, sizes * scores, curvature - (sizes * scores) @ scores.T
