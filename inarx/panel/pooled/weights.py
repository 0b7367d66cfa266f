"""Averaging over candidates, with a prior that the panel itself supplies."""

import numpy as np

from inarx._typing import Array

_EM_STEPS = 20
# So many imaginary series, spread over the candidates, keep a small panel from ruling any out.
_SPREAD = 3.0


def posterior(merits: Array, prior: Array) -> Array:
    """Each series' weights, given its log-likelihood under each candidate."""
    weights = np.exp(merits - merits.max(axis=1, keepdims=True)) * prior
    return weights / weights.sum(axis=1, keepdims=True)


def learn_prior(merits: Array) -> Array:
    """The shares of the series that follow each candidate, by EM. It stops early, which keeps them smooth."""
    prior = np.full(merits.shape[1], 1 / merits.shape[1])
    for _ in range(_EM_STEPS):
        prior = (posterior(merits, prior).sum(axis=0) + _SPREAD / len(prior)) / (len(merits) + _SPREAD)
    return prior
