"""The default covariance, which allows for correlation within each period and within each series.

Two-way clustering takes W = (sums by period)² + (sums by series)² − (single counts)². That is zero for a series' own
level or a dummy on one period, whose sum the fit makes zero, and it may be negative. So it serves for the parameters
that the series share, and only in the directions in which it is above the model's own W.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimate import Estimate

if TYPE_CHECKING:
    from inarx.models.endemic_epidemic.family import RegionFamily

# Few series are cut into spells to make enough clusters if the spells can be long, and otherwise the fewest.
_ENOUGH_CLUSTERS = 30
_LONG_SPELL = 50
_FEWEST_CLUSTERS = 8


def two_way_product(family: RegionFamily, estimate: Estimate) -> tuple[Array, int]:
    """W, and the degrees of freedom of its t law, which are the fewer the more the sums by series add to it."""
    sample = family.sample
    params = estimate.params
    space = estimate.space
    V = estimate.equations.V
    periods = sample.nobs
    residual_df = max(len(sample.counts) - space.dimension, 1)
    means = family.means(params)
    variances = family.law.variance(means, family.shape(params), None).clip(1e-300)
    dispersion = ((sample.counts - means) ** 2 / variances).sum() / residual_df

    # On a boundary V need not be definite.
    scale, values, vectors = _decompose(V * np.outer(~space.fixed, ~space.fixed))
    information = (vectors * values) @ vectors.T / np.outer(scale, scale)
    inverse = (vectors / values) @ vectors.T * np.outer(scale, scale)
    prior = estimate.equations.prior
    modelled = dispersion * (information if prior is None else information - prior)

    # Along these directions the shared parameters move, the levels follow, and the information is the identity.
    levels = [f"{name}_levels" for name in family.structure.parts]
    shared = ~family.layout.mask(*levels, "pairs", "level_sd")
    scale, values, vectors = _decompose(inverse[np.ix_(shared, shared)])
    directions = inverse[:, shared] @ (vectors * scale[:, None] / np.sqrt(values))
    if not directions.size:
        return modelled, residual_df

    serial, clusters = _serial_product(family, params, directions)
    by_period = estimate.equations.psi @ directions
    two_way = (by_period.T @ by_period * periods / max(periods - 1, 1) + serial) / periods

    least = directions.T @ modelled @ directions
    values, vectors = np.linalg.eigh(np.nan_to_num(two_way - least))
    excess = (vectors * values.clip(0.0)) @ vectors.T
    back = information @ directions
    added = np.linalg.eigvalsh(np.nan_to_num(serial) / periods)[-1].clip(0.0)
    share = added / (added + dispersion) if added else 0.0
    df = 1 / (share / max(clusters - 1, 1) + (1 - share) / max(periods - 1, 1))
    return modelled + back @ excess @ back.T, round(df)


def _serial_product(family: RegionFamily, params: Array, directions: Array) -> tuple[Array, int]:
    """The sum of the products of two different counts' scores within each cluster, and the number of clusters."""
    periods = family.sample.nobs
    series = len(family.sample.series)
    spells = math.ceil(
        min(np.clip(periods // _LONG_SPELL, _FEWEST_CLUSTERS / series, _ENOUGH_CLUSTERS / series), periods)
    )
    size = directions.shape[1]
    sums = np.zeros((spells, series, size))
    squares = np.zeros((spells, series, size, size))
    first = 0
    shape = family.layout.places("shape")
    for counts, means, slopes in family.regions.slopes_along(family.at(params), directions):
        gradient = family.law.derivatives(np.nan_to_num(counts).ravel(), means.ravel(), params[shape]).gradient
        gradient[np.isnan(counts).ravel()] = 0.0
        gradient = gradient.reshape(*means.shape, -1).swapaxes(1, 2)
        scores = gradient[:, :1] * slopes + directions[shape].T @ gradient[:, 1:]
        spell_of = (first + np.arange(len(scores))) * spells // periods
        for spell in np.unique(spell_of):
            own = scores[spell_of == spell].T.copy()
            sums[spell] += own.sum(axis=2)
            squares[spell] += own @ own.swapaxes(1, 2)
        first += len(scores)
    by_count = np.nan_to_num(squares.sum(axis=(0, 1)))
    # The fit draws a cluster's sum toward zero by its share of the information, as it does a count's by its leverage.
    sums += (squares @ (sums @ np.linalg.pinv(by_count, hermitian=True))[..., None])[..., 0]
    return np.tensordot(sums, sums, ([0, 1], [0, 1])) - by_count, spells * series


def _decompose(matrix: Array) -> tuple[Array, Array, Array]:
    """The factors that give a unit diagonal, and then the sizes of the eigenvalues that are not zero, with vectors."""
    diagonal = np.abs(matrix.diagonal())
    scale = np.where(diagonal > 1e-200, diagonal, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix * np.outer(scale, scale)))
    regular = np.abs(values) > 1e-13
    return scale, np.abs(values[regular]), vectors[:, regular]
