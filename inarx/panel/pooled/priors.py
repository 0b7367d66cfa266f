"""The priors that a panel supplies to its series: for the level, and for the choice among candidates."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from inarx._typing import Array
from inarx.kernels.profiles import describe
from inarx.panel.layout import Panel

# However alike the series seem, the prior is worth no more events than this.
_LARGEST_SHAPE = 4.0
_EM_STEPS = 20
# So many imaginary series, spread over the candidates, keep a small panel from ruling any out.
_SPREAD = 3.0


@dataclass(frozen=True)
class Levels:
    """Gamma laws for the mean count per unit of scale: one for each group, and a last one for the whole panel.

    A typical series with the mean μ has the dispersion index 1 + `excess`·μ.
    """

    shapes: Array
    rates: Array
    excess: float

    @classmethod
    def learn(cls, panel: Panel, scale: Array, groups: Array, count: int) -> Self:
        """`groups` has each series' place among `count` groups, or −1."""
        seen, totals, sizes, indices, _ = describe(panel.y, scale, panel.starts)
        laws = np.tile(_gamma_law(totals[seen > 0], sizes[seen > 0], indices[seen > 0]), (count + 1, 1))
        for group in range(count):
            members = (groups == group) & (seen > 0)
            if totals[members].any():
                shape, rate = _gamma_law(totals[members], sizes[members], indices[members])
                # A few members cannot show how unlike they are, so the panel's spread counts as one more.
                blended = (members.sum() + 1) / (members.sum() / shape + 1 / laws[-1, 0])
                laws[group] = blended, rate * blended / shape
        known = (seen > 1) & (totals > 0)
        excess = np.median((indices[known] - 1) * seen[known] / totals[known]) if known.any() else 0.0
        return cls(laws[:, 0], laws[:, 1], float(excess))


def _gamma_law(totals: Array, sizes: Array, indices: Array) -> tuple[float, float]:
    if not totals.any():
        return 0.5, max(sizes.sum(), 1.0)
    rates = totals / sizes
    variance = max(rates.var() - (indices * rates / sizes).mean(), rates.mean() ** 2 / _LARGEST_SHAPE)
    return rates.mean() ** 2 / variance, rates.mean() / variance


def posterior(merits: Array, prior: Array) -> Array:
    """Each series' weights, given its log-likelihood under each candidate."""
    weights = np.exp(merits - merits.max(axis=1, keepdims=True)) * prior
    return weights / weights.sum(axis=1, keepdims=True)


def learn_prior(merits: Array) -> Array:
    """The shares of the series that follow each candidate, by EM. It stops early, which keeps them smooth."""
    prior = np.full(merits.shape[1], 1 / merits.shape[1])
    likelihoods = posterior(merits, prior)
    for _ in range(_EM_STEPS):
        followers = prior * ((1 / (likelihoods @ prior)) @ likelihoods)
        prior = (followers + _SPREAD / len(prior)) / (len(merits) + _SPREAD)
    return prior
