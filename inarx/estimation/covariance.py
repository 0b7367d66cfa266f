"""Covariances of estimates, from their estimating equations."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from statsmodels.stats.sandwich_covariance import S_hac_simple, weights_bartlett, weights_uniform

from inarx._typing import Array
from inarx.estimation.estimate import Equations

KERNELS = {"bartlett": weights_bartlett, "uniform": weights_uniform}


class Covariance(NamedTuple):
    """The matrix, and masks of the parameters that active constraints pin and that the data don't identify."""

    matrix: Array
    pinned: Array
    unidentified: Array


def outer_product(equations: Equations) -> Array:
    """W = mean(ψψ′)."""
    psi, groups = equations.psi, equations.groups
    if groups is None:
        return psi.T @ psi / len(psi)
    return (psi.T * groups.sizes).dot(psi) / len(groups.of_term)


def _by_term(equations: Equations) -> Array:
    return equations.psi if equations.groups is None else equations.psi[equations.groups.of_term]


def clustered_product(equations: Equations, clusters: Array) -> Array:
    """W from the sums of ψ within clusters, which are numbered from 0, with an entry for each term."""
    psi = _by_term(equations)
    sums = np.zeros((clusters.max() + 1, psi.shape[1]))
    np.add.at(sums, clusters, psi)
    return sums.T @ sums / len(psi)


def long_run_product(equations: Equations, used: Array, maxlags: int | None = None, kernel: str = "bartlett") -> Array:
    """W with weighted autocovariances added. A period without a term counts as ψ = 0."""
    psi = _by_term(equations)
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
    pinned = np.zeros(size, bool)
    diagonal = np.abs(V.diagonal())
    scale = np.where((diagonal > 1e-200) & (diagonal < np.inf), diagonal, 1.0) ** -0.5
    units = scale * scale[:, None]
    scaled = V * units
    if not len(active):
        basis = np.eye(size)
    else:
        normals = active * scale
        basis = null_space(normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300), rcond=1e-10)
        pinned = np.linalg.norm(basis, axis=1) < 1e-9
        basis[pinned] = 0.0
    # A pinned parameter's own derivatives may be infinite on its bound, and play no part.
    moving = np.outer(~pinned, ~pinned)
    scaled, W = np.where(moving, scaled, 0.0), np.where(moving, W, 0.0)
    if pinned.all() or not (np.isfinite(scaled).all() and np.isfinite(W).all()):
        return Covariance(np.zeros((size, size)), pinned, ~pinned)
    left, values, right = np.linalg.svd(basis.T @ scaled @ basis)
    regular = values > 1e-14 * max(values[0], 1.0)
    unidentified = np.linalg.norm(basis @ right[~regular].T, axis=1) > 1e-3
    inverse = basis @ (right[regular].T / values[regular]) @ left[:, regular].T @ basis.T
    return Covariance(_between(inverse * units, W, nobs), pinned, unidentified)


def _between(bread: Array, W: Array, nobs: int) -> Array:
    """bread·W·bread′/n, made exactly symmetric."""
    matrix = bread.dot(W).dot(bread.T)
    return (matrix + matrix.T) / (2.0 * nobs)
