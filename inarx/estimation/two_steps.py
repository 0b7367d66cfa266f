"""Conditional least squares in two steps, and the valid point that stands in for its estimates, for every family."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from inarx._typing import Array
from inarx._warnings import BoundaryWarning
from inarx.estimation.estimable import Estimable, Squares, Substitution
from inarx.estimation.estimate import Estimate
from inarx.estimation.least_squares import least_squares, mean_equations, variance_step
from inarx.estimation.search import Search


def two_step_cls(family: Estimable, search: Search) -> Estimate:
    """Least squares for the conditional mean, and then for the conditional variance."""
    with np.errstate(all="ignore"):
        squares = family.squares(search.space, valid=False)
        if search.start is not None and not squares.solved:
            squares = replace(squares, starts=[search.start], rivals=None)
        return family.settle(solve(squares, search.maxiter), "cls")


def solve(squares: Squares, maxiter: int) -> Estimate:
    """Both steps, with their equations stacked."""
    first = _fit_mean(squares, maxiter)
    if squares.in_variance.any():
        region = squares.region
        first = variance_step(
            first, squares.target, squares.mean, squares.variance, squares.in_variance, region, maxiter=maxiter
        )
    return replace(first, space=squares.region, equations=first.equations._replace(serial=squares.serial))


def _fit_mean(squares: Squares, maxiter: int) -> Estimate:
    region = squares.region
    best: Estimate | None = None
    least = np.inf

    def starts() -> Iterator[Array]:
        yield from squares.starts
        if best is not None and squares.rivals is not None:
            yield from squares.rivals(best.params, best.equations.V * len(squares.target) ** 2 / least)

    for start in starts():
        start = region.clip(start)
        if squares.solved:
            return Estimate(start, mean_equations(squares.target, squares.mean, start), region)
        if squares.substitution is not None:
            start = _descend_in(squares.substitution, squares, region.nearest(start), maxiter)
        held = region.holding(squares.in_variance, start)
        estimate = least_squares(squares.target, squares.mean, start, held, maxiter=maxiter)
        residuals = squares.target - squares.mean(estimate.params)[0]
        if (total := residuals @ residuals) < least * (1 - 1e-12):
            best, least = estimate, total
    if best is None:
        raise ValueError("Some means are invalid at the starting values. Check `fixed` and `start_params`.")
    return best


def _descend_in(other: Substitution, squares: Squares, start: Array, maxiter: int) -> Array:
    def mean(point: Array) -> tuple[Array, Array]:
        fitted, slopes = squares.mean(other.outward(point))
        return fitted, slopes @ other.jacobian(point)

    point = other.inward(start)
    held = other.space.holding(squares.in_variance, point)
    return other.outward(least_squares(squares.target, mean, point, held, maxiter=maxiter).params)


def best_valid(family: Estimable, params: Array, search: Search) -> Array:
    """The point for likelihoods and forecasts, given estimates from moments, which may lie outside the valid region.

    Clipping one coordinate would change the level. So this is least squares within the region, for the mean unless
    that is valid already, and then for the variance within what that leaves.
    """
    space = search.space
    with np.errstate(all="ignore"):
        if space.contains(params):
            best = space.nearest(params)
        else:
            squares = family.squares(space, valid=True)
            starts = list(squares.starts)
            same_mean = np.where(squares.in_variance, starts[0], params)
            if space.contains(same_mean):
                squares = replace(squares, starts=[same_mean], solved=True)
            else:
                squares = replace(squares, starts=starts)
            best = space.nearest(solve(squares, search.maxiter).params)
        return _made_possible(family, best, search)


def _made_possible(family: Estimable, params: Array, search: Search) -> Array:
    """Some edges rule out the sample, as alpha = 1 rules out any fall, and the point then moves just inside.

    The likelihood's start lies inside and has the sample's level, so a small step toward it keeps the level.
    """
    space = search.space
    # A family's notes name the edges that its space lacks, such as a rate of exp(−∞).
    is_on_edge = space.active(params)[1] or any(note.category is BoundaryWarning for note in family.notes(params))
    if not is_on_edge or np.isfinite(terms := family.loglikeobs(params)).all():
        return params
    inside = space.nearest(next(iter(family.starts(space))))
    share = 1 / len(terms)
    while share < 1:
        point = space.nearest(params + share * (inside - params))
        if np.isfinite(family.loglikeobs(point)).all():
            return point
        share *= 4
    return inside
