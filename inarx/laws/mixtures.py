"""Mixtures on the log scale."""

import numpy as np

from inarx._typing import Array


def log_mixture(terms: Array, weights: Array) -> Array:
    """log Σ weights·exp(terms) over the last axis, for real or complex terms."""
    terms = np.where(weights > 0, terms, -np.inf)
    largest = terms.real.max(axis=-1, keepdims=True)
    largest[~np.isfinite(largest)] = 0.0
    return np.log((weights * np.exp(terms - largest)).sum(axis=-1)) + largest[..., 0]
