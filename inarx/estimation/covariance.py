"""Covariances of estimates, from their estimating equations."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, null_space
from statsmodels.stats.sandwich_covariance import S_hac_simple, weights_bartlett, weights_uniform

from inarx._typing import Array
from inarx.estimation.estimate import Equations

KERNELS = {"bartlett": weights_bartlett, "uniform": weights_uniform}
# From this leverage on, the model's variance takes the whole place of a count's own squared residual.
_HIGH_LEVERAGE = 1 / 8
# If no row has this much, the correction would move no standard error by a thousandth.
_NO_LEVERAGE = 1e-3


class Covariance(NamedTuple):
    """The matrix, V⁻¹/n, and masks of the parameters that active constraints pin and that the data don't identify."""

    matrix: Array
    curvature: Array
    pinned: Array
    unidentified: Array


class MeanEquation(NamedTuple):
    """For each count with a term: its residual, its variance, the gradient of its mean, and the number of its term.

    Where lags were fitted to a single series, `persistence` is the counts' correlation at lag 1.
    """

    resid: Array
    variance: Array
    gradient: Array
    term: Array
    persistence: float | None = None


def by_term(equations: Equations) -> Array:
    """ψ, with a row for each term."""
    return equations.psi if equations.groups is None else equations.psi.T.take(equations.groups.of_term, axis=1).T


def plain_product(equations: Equations, used: Array) -> Array:
    """W = mean(ψψ′), or its HAC estimate where the equations are serially correlated."""
    if equations.W is not None:
        return equations.W
    if equations.serial:
        return long_run_product(equations, used, equations.lags)
    psi = equations.psi
    if equations.groups is None:
        return psi.T @ psi / len(psi)
    return (psi.T * equations.groups.sizes) @ psi / len(equations.groups.of_term)


def corrected_product(equations: Equations, used: Array, mean: MeanEquation, free: Array, *, weighted: bool) -> Array:
    """W, corrected for the way in which a fit draws the residuals toward zero."""
    equations, modelled = corrected_parts(equations, mean, free, weighted=weighted)
    return plain_product(equations, used) + modelled / np.count_nonzero(used)


def corrected_parts(
    equations: Equations, mean: MeanEquation, free: Array, *, weighted: bool
) -> tuple[Equations, Array]:
    """The two parts of the corrected W: rescaled equations, and the sum over the terms of what the model adds.

    The part of ψ_t that is linear in the residual is a_t·u_t. With the leverage h and w = min(1, 8h), the square u²
    gives way to (1 − w)·u²/(1 − h) + w·φ·v, where v is the model's variance and φ the Pearson dispersion. So a count
    speaks for itself where it has little leverage, and the model speaks for it where it has much. The rest of ψ_t,
    such as the score of a dispersion, stays as it is. `weighted` says that ψ is a likelihood's score.
    """
    psi = by_term(equations)
    resid, variance, gradient, term, persistence = mean
    # With a row for each parameter, the products run along the periods, which is several times faster.
    gradient = np.ascontiguousarray(gradient.T)
    precision = np.where(variance > 0, 1 / variance, 0.0)
    slopes = gradient * precision if weighted else gradient
    gram = slopes @ gradient.T
    influence = pseudo_inverse(gram * free * free[:, None]) @ slopes
    leverage = np.einsum("it,it->t", influence, gradient).clip(0, 1)
    if not weighted:
        # Least squares has this influence. Equations that use higher moments too have it only on a count that all
        # but settles a parameter by itself.
        slopes = len(psi) * equations.V @ influence
        in_mean = gram.diagonal() > 0
        if not np.allclose(len(psi) * equations.V.diagonal()[in_mean] / gram.diagonal()[in_mean], 1, atol=0.2):
            slopes[:, leverage < 2 * _HIGH_LEVERAGE] = 0.0
    squares = resid**2
    dispersion = squares @ precision / max(len(resid) - leverage.sum(), 1)
    if equations.serial:
        # The model's variance knows nothing of the correlation, so it only makes up what the fit has absorbed.
        return equations, (slopes * (leverage * dispersion * variance)) @ slopes.T
    capped = np.minimum(leverage, _HIGH_LEVERAGE)
    own_share = 1 - capped / _HIGH_LEVERAGE
    changes = (slopes * ((np.sqrt(own_share / (1 - capped)) - 1) * resid)).T
    if len(changes) > len(psi):
        changes = np.add.reduceat(changes, np.searchsorted(term, np.arange(len(psi))))
    from_model = (1 - own_share) * dispersion * variance
    modelled = (slopes * from_model) @ slopes.T
    if persistence is not None:
        # The fit absorbs the correlation Σh_{t,t−1}/n of neighbouring residuals, so its lags come out too weak, and a
        # smooth regressor too certain. The lags carry that error on, and π/2 makes up for E|u|·E|u′| < Eu².
        absorbed = (influence[:, 1:] @ gradient[:, :-1].T).trace() / len(psi)
        sized = slopes * np.sqrt(own_share * squares + from_model)
        neighbours = sized[:, 1:] @ sized[:, :-1].T
        modelled += min(max(np.pi / 2 * absorbed / (1 - persistence), 0), 0.5) * (neighbours + neighbours.T)
    return Equations(psi + changes, equations.V), modelled


def has_leverage(columns: Array) -> bool:
    """Whether any row stands out enough, in a regression on a constant and these columns, to need a correction."""
    if len(columns) * _NO_LEVERAGE < 1 + columns.shape[1]:
        return True
    centred = np.ascontiguousarray(columns.T)
    centred = centred - centred.mean(axis=1, keepdims=True)
    leverage = np.einsum("it,it->t", pseudo_inverse(centred @ centred.T).dot(centred), centred)
    return bool(leverage.max() > _NO_LEVERAGE)


def pseudo_inverse(gram: Array) -> Array:
    # An empty row stays exactly zero, since rounding errors there would meet a column of any size.
    scale = _unit_scale(gram) * (gram.diagonal() != 0)
    scaled = gram * scale * scale[:, None]
    values, vectors, _ = lapack.dsyev(np.where(np.isfinite(scaled), scaled, 0.0))
    vectors *= scale[:, None]
    return (vectors / np.where(values > 1e-12, values, np.inf)) @ vectors.T


def _unit_scale(matrix: Array) -> Array:
    """The factors on the rows and columns that give the matrix a unit diagonal."""
    diagonal = np.abs(matrix.diagonal())
    return np.where((diagonal > 1e-300) & (diagonal < np.inf), diagonal, 1.0) ** -0.5


def clustered_product(equations: Equations, clusters: Array) -> Array:
    """W from the sums of ψ within clusters, which are numbered from 0, with an entry for each term."""
    psi = by_term(equations)
    sums = np.zeros((clusters.max() + 1, psi.shape[1]))
    np.add.at(sums, clusters, psi)
    return sums.T @ sums / len(psi)


def long_run_product(equations: Equations, used: Array, maxlags: int | None = None, kernel: str = "bartlett") -> Array:
    """W with weighted autocovariances added. A period without a term counts as ψ = 0."""
    psi = by_term(equations)
    in_time = np.zeros((len(used), psi.shape[1]))
    in_time[used] = psi
    if maxlags is None:
        maxlags = int(4 * (len(psi) / 100) ** (2 / 9))
    return S_hac_simple(in_time, nlags=min(maxlags, len(used) - 1), weights_func=KERNELS[kernel]) / len(psi)


def sandwich(V: Array, W: Array, nobs: int, active: Array) -> Covariance:
    """Z(Z′VZ)⁻¹ Z′WZ (Z′VZ)⁻ᵀZ′/n, where Z spans the null space of the active constraints' gradients.

    Directions in which V is singular are held fixed as well, and reported.
    """
    size = len(V)
    scale = _unit_scale(V)
    units = scale * scale[:, None]
    scaled = V * units
    basis = np.eye(size)
    pinned = np.zeros(size, bool)
    if len(active):
        normals = active * scale
        basis = null_space(normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300), rcond=1e-10)
        pinned = np.linalg.norm(basis, axis=1) < 1e-9
        basis[pinned] = 0.0
        # A pinned parameter's own derivatives may be infinite on its bound, and play no part.
        moving = np.outer(~pinned, ~pinned)
        scaled = np.where(moving, scaled, 0.0)
        W = np.where(moving, W, 0.0)
    if pinned.all() or not (np.isfinite(scaled).all() and np.isfinite(W).all()):
        return Covariance(np.zeros_like(V), np.zeros_like(V), pinned, ~pinned)
    left, values, right, _ = lapack.dgesvd(basis.T @ scaled @ basis)
    regular = values > 1e-14 * max(values[0], 1.0)
    unidentified = ((basis @ right[~regular].T) ** 2).sum(axis=1) > 1e-6
    bread = basis @ (right[regular].T / values[regular]) @ left[:, regular].T @ basis.T * units
    matrix = bread @ W @ bread.T
    return Covariance((matrix + matrix.T) / (2 * nobs), (bread + bread.T) / (2 * nobs), pinned, unidentified)
