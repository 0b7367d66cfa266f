"""Sums of very many terms that vary smoothly, to full precision from a few hundred of them."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.linalg import eigh_tridiagonal

from inarx._typing import Array

_NODES = 16
# Over a run of terms that the rule sums to 1e-15, the logarithm may rise by this much, or bend by this much.
_MOST_RISE = 16.0
_MOST_BEND = 3.0
_LOG_NEGLIGIBLE = -42.0


def summation_rule(log_term: Callable[[Array, Array], Array], last: Array) -> tuple[Array, Array, Array]:
    """For each row's sum over k = 0..last, points k and weights that give the same sum, and the row of each point.

    `log_term(rows, k)` must be concave in k, but for powers of the distances to points at or beyond the two ends.
    The range is halved again and again. A run that is clear of the ends is dropped if it is negligible, and summed by
    Gauss's rule once it is smooth. The terms at the ends are always kept, since derivatives may come from them alone.
    """
    rows = np.arange(len(last))
    starts = np.zeros(len(last))
    highest = np.full(len(last), -np.inf)
    width = max(1 << int(last.max()).bit_length(), _NODES)
    found = []
    while width > _NODES:
        is_split = np.ones(len(rows), bool)
        clear = np.flatnonzero((starts > 0) & (starts + 1.5 * width <= last[rows]))
        if len(clear):
            own = rows[clear]
            probes = starts[clear, None] + np.array([0, width // 2, width])
            left, middle, right = log_term(own.repeat(3), probes.ravel()).reshape(-1, 3).T
            np.maximum.at(highest, own, np.maximum(np.maximum(left, right), middle))
            with np.errstate(invalid="ignore"):
                # A concave function lies below the extension of its chords.
                bound = np.maximum(np.maximum(left, right), 2 * middle - np.minimum(left, right))
                matters = bound + np.log(width) > highest[own] + _LOG_NEGLIGIBLE
                is_smooth = np.abs(right - left) / _MOST_RISE + np.abs(middle - (left + right) / 2) / _MOST_BEND <= 1
            found.append(_nodes(own[matters & is_smooth], starts[clear[matters & is_smooth]], width))
            is_split[clear] = matters & ~is_smooth
        width //= 2
        rows = rows[is_split].repeat(2)
        starts = (starts[is_split, None] + np.array([0, width])).ravel()
        inside = starts <= last[rows]
        rows = rows[inside]
        starts = starts[inside]
    rows, points, weights = map(np.concatenate, zip(*found, _nodes(rows, starts, _NODES)))
    order = np.argsort(rows, kind="stable")
    order = order[(points <= last[rows])[order]]
    return rows[order], points[order], weights[order]


def _nodes(rows: Array, starts: Array, width: int) -> tuple[Array, Array, Array]:
    offsets, weights = _gauss_rule(width)
    return rows.repeat(_NODES), (starts[:, None] + offsets).ravel(), np.tile(weights, len(rows))


@cache
def _gauss_rule(width: int) -> tuple[Array, Array]:
    """Points and weights that give the sum over 0..width − 1 of any polynomial of a degree below 2·_NODES.

    They come from the recurrence of the discrete Chebyshev polynomials, by Golub and Welsch's method.
    """
    if width == _NODES:
        return np.arange(float(width)), np.ones(width)
    j = np.arange(1.0, _NODES)
    offsets, vectors = eigh_tridiagonal(np.zeros(_NODES), j / 2 * np.sqrt((width**2 - j**2) / (4 * j**2 - 1)))
    return offsets + (width - 1) / 2, width * vectors[0] ** 2


def interpolated(function: Callable[[Array], Array], counts: Array) -> Array:
    """A costly function at rising counts. Where a polynomial fits it to 1e-9, that stands in for it."""
    if len(counts) <= 8 * _NODES:
        return function(counts)
    knots = counts[np.round((len(counts) - 1) * np.sin(np.linspace(0, np.pi / 2, _NODES + 4)) ** 2).astype(int)]
    values = function(knots)
    if np.isfinite(values).all():
        polynomial = Chebyshev.fit(knots, values, _NODES - 4)
        # Logarithms of probabilities are differences of terms the size of the counts, whose rounding they keep.
        if np.abs(polynomial(knots) - values).max() < 1e-9 + 1e-14 * counts[-1]:
            return polynomial(counts)
    return np.concatenate([interpolated(function, half) for half in np.array_split(counts, 2)])
