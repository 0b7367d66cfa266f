"""How a model's predictions move with its estimates, which a test of the fit must allow for."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import null_space

from inarx._typing import Array
from inarx.estimation.space import Space

if TYPE_CHECKING:
    from inarx.base.family import Family

# The most that a step may move a conditional mean, in standard deviations, or the logarithm of a variance.
_LARGEST_MOVE = 3e-4
# A direction that carries less than this share of the derivatives is their rounding.
_RANK = 1e-6


def small_steps(family: Family, params: Array) -> Array:
    """For each parameter, a step that moves the predictions only a little, whatever its units."""
    with np.errstate(all="ignore"):
        variance, slopes = family.variance_curve(params)
        moves = np.abs(family.mean_curve(params)[1].T) / np.sqrt(variance) + np.abs(slopes.T) / variance
        largest = moves.max(axis=1, initial=0.0, where=variance > 1e-9 * np.nanmean(variance))
        return np.fmin(1e-4 * np.maximum(np.abs(params), 0.1), _LARGEST_MOVE / largest)


def free_directions(params: Array, space: Space, steps: Array) -> Array:
    """A row for each direction in which the estimate was free to move, about as long as the steps."""
    normals = space.active(params)[0] * steps
    tied = (normals != 0).any(axis=0)
    directions = np.eye(len(params))[~tied]
    if tied.any():
        normals = normals[:, tied] / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
        directions = np.vstack([directions, null_space(normals, rcond=1e-10).T @ np.eye(len(params))[tied]])
    return directions * steps


class Span(NamedTuple):
    """An orthonormal `basis` of some columns, which equals columns @ `weights`."""

    basis: Array
    weights: Array

    @classmethod
    def of(cls, columns: Array) -> Span:
        norms = np.linalg.norm(columns, axis=0)
        scale = 1 / np.where(norms > 1e-12 * np.sqrt(len(columns)), norms, np.inf)
        left, values, right = np.linalg.svd(columns * scale, full_matrices=False)
        rank = values > _RANK * values.max(initial=0.0)
        return cls(left[:, rank], scale[:, None] * right[rank].T / values[rank])

    def remove(self, values: Array) -> Array:
        """What the columns leave unexplained."""
        return values - self.basis @ (self.basis.T @ values)


class Residuals(NamedTuple):
    """One series on its whole calendar, with zeros in the rows that have no term.

    `weights` is 1/σ_t. `span` is that of the conditional mean's gradient, over σ_t.
    """

    pearson: Array
    weights: Array
    span: Span


def residuals(family: Family, params: Array, directions: Array) -> list[Residuals]:
    """The Pearson residuals of each series, with what the estimates could have taken out of them."""
    sample = family.sample
    mean, slopes = family.mean_curve(params)
    variance = family.moments(params)[1][sample.in_rows(sample.used)]
    # A count with no variance is certain, and tells nothing about the others.
    weights = np.where(variance > 0, variance, np.inf) ** -0.5
    columns = np.zeros((2 + len(directions), *sample.y.shape))
    columns[:, sample.used] = [weights * (sample.counts - mean), weights, *(weights * (directions @ slopes.T))]
    each = columns.reshape(len(columns), len(sample.y), -1).T
    return [Residuals(own[:, 0], own[:, 1], Span.of(own[:, 2:])) for own in each]
