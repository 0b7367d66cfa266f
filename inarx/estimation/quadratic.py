"""The small convex quadratic programme behind a constrained Newton step."""

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array


def minimize_quadratic(curvature: Array, gradient: Array, rows: Array, slack: Array) -> Array:
    """The d that minimises d′Cd/2 − g′d subject to rows @ d + slack ≥ 0, for a positive definite C.

    This is Goldfarb and Idnani's dual method: from the free minimum, take in the most violated
    condition, and let go of any whose multiplier reaches zero on the way. It needs no feasible start,
    and its cost hardly grows with the number of conditions. If they contradict one another, the result
    breaks some of them.
    """
    lengths = np.sqrt((rows * rows).sum(axis=1))
    kept = np.isfinite(slack) & (lengths > 0)
    rows, slack = rows[kept] / lengths[kept, None], slack[kept] / lengths[kept]
    inverse = lapack.dposv(curvature, np.eye(len(gradient)))[1]
    step = inverse @ gradient
    active: list[int] = []
    multipliers = np.empty(0)
    for _ in range(20 * len(gradient) if len(rows) else 0):
        excess = rows @ step + slack
        excess[active] = 0.0
        new = int(excess.argmin())
        if excess[new] >= -1e-15 * (abs(slack[new]) + np.abs(step).max()):
            break
        multipliers = np.append(multipliers, 0.0)
        while True:
            direction = unhindered = inverse @ rows[new]
            shift = np.empty(0)
            if active:
                images = inverse @ rows[active].T
                shift = np.linalg.lstsq(rows[active] @ images, rows[active] @ unhindered, rcond=None)[0]
                direction = unhindered - images @ shift
            gain = rows[new] @ direction
            independent = gain > 1e-12 * (rows[new] @ unhindered)
            full = -(rows[new] @ step + slack[new]) / gain if independent else np.inf
            releases = np.divide(multipliers[:-1], shift, out=np.full(len(shift), np.inf), where=shift > 1e-14)
            length = min(full, releases.min(initial=np.inf))
            if length == np.inf:
                return _settle(step, rows[active], slack[active])
            if independent:
                step = step + length * direction
            multipliers += length * np.append(-shift, 1.0)
            if length == full:
                active.append(new)
                break
            released = int(releases.argmin())
            del active[released]
            multipliers = np.delete(multipliers, released)
    return _settle(step, rows[active], slack[active])


def _settle(step: Array, rows: Array, slack: Array) -> Array:
    """Remove the rounding error from the active conditions, which a distant free minimum magnifies."""
    return step - np.linalg.lstsq(rows, rows @ step + slack, rcond=None)[0] if len(rows) else step
