"""The small convex quadratic programme behind a constrained Newton step."""

import math

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array

_NO_SLACK = 1e-10
# Up to this many conditions are as soon taken in one by one.
_FEW_CONDITIONS = 4


def minimize_quadratic(curvature: Array, gradient: Array, rows: Array, slack: Array) -> Array:
    """The d that minimises d′Cd/2 − g′d subject to rows @ d + slack ≥ 0, for a positive definite C.

    This is Goldfarb and Idnani's dual method: from the free minimum, take in the most violated
    condition, and let go of any whose multiplier reaches zero on the way. It needs no feasible start,
    and its cost hardly grows with the number of conditions. If they contradict one another, the result
    breaks some of them.
    """
    with np.errstate(all="ignore"):
        lengths = np.sqrt((rows * rows).sum(axis=1))
        kept = np.isfinite(slack + lengths) & (lengths > 0)
        rows, slack = rows[kept] / lengths[kept, None], slack[kept] / lengths[kept]
        # With root @ root.T = C⁻¹, the problem is one of least distance in the coordinates root⁻¹ @ d.
        factor, failed = lapack.dpotrf(curvature)
        root = np.eye(len(gradient)) if failed else lapack.dtrtri(factor)[0]
        step = root @ (gradient @ root)
        active = _take_in_conditions(step, root, rows, slack) if len(rows) else []
        if active:
            # A distant free minimum magnifies the rounding error in the active conditions, which this removes.
            step -= _shortest_solution(rows[active], rows[active] @ step + slack[active])
    return step


def _take_in_conditions(step: Array, root: Array, rows: Array, slack: Array) -> list[int]:
    """Move `step` from the free minimum until it meets the conditions, and give the numbers of those that bind."""
    active, multipliers = _take_in_at_once(step, root, rows, slack)
    for _ in range(20 * len(step)):
        excess = rows @ step + slack
        excess[active] = 0.0
        new = int(excess.argmin())
        if excess[new] >= 0 or not excess[new] < -1e-15 * (abs(slack[new]) + np.abs(step).max()):
            break
        normal, new_multiplier = rows[new] @ root, 0.0
        while True:
            shares, direction = _split(normal, rows[active] @ root) if active else ([], normal)
            gain = direction @ direction
            independent = len(active) < len(step) and gain > 1e-12 * (normal @ normal)
            length, released = float(-(rows[new] @ step + slack[new]) / gain) if independent else math.inf, None
            for place, (share, multiplier) in enumerate(zip(shares, multipliers)):
                if share > 1e-14 and multiplier / share < length:
                    length, released = multiplier / share, place
            if not math.isfinite(length):
                return active
            if independent:
                step += length * (root @ direction)
            multipliers = [multiplier - length * share for share, multiplier in zip(shares, multipliers)]
            new_multiplier += length
            if released is None:
                break
            del active[released], multipliers[released]
        active.append(new)
        multipliers.append(new_multiplier)
    return active


def _take_in_at_once(step: Array, root: Array, rows: Array, slack: Array) -> tuple[list[int], list[float]]:
    """Start from the conditions that have no slack, if they are many, since most of those will bind again.

    `step` moves to the minimum on those that are independent and keep a positive multiplier.
    """
    chosen = np.flatnonzero(slack <= _NO_SLACK)[: len(step)]
    while len(chosen) > _FEW_CONDITIONS:
        normals = rows[chosen] @ root
        triangle = lapack.dgeqrf(normals.T)[0][: len(chosen)]
        kept = triangle.diagonal() ** 2 > 1e-10 * (normals * normals).sum(axis=1)
        if kept.all():
            multipliers = lapack.dpotrs(triangle, -(rows[chosen] @ step + slack[chosen]))[0]
            if (kept := multipliers > 0).all():
                step += root @ (multipliers @ normals)
                return chosen.tolist(), multipliers.tolist()
        chosen = chosen[kept]
    return [], []


def _split(vector: Array, others: Array) -> tuple[list[float], Array]:
    """The shares and the rest in vector = shares @ others + rest, where the rest is orthogonal to the others."""
    triangle, reflectors = lapack.dgeqrf(others.T)[:2]
    basis = lapack.dorgqr(triangle, reflectors)[0]
    inside = vector @ basis
    rest = vector - basis @ inside
    # A second pass removes what rounding left of the others in a rest that is short.
    return lapack.dtrtrs(triangle[: len(others)], inside)[0].tolist(), rest - basis @ (rest @ basis)


def _shortest_solution(rows: Array, targets: Array) -> Array:
    """The shortest x with rows @ x = targets, for rows of length 1."""
    if len(rows) == 1:
        return targets * rows[0]
    padded = np.zeros(rows.shape[1])
    padded[: len(targets)] = targets
    return lapack.dgelss(rows, padded, cond=1e-10)[1]
