"""What a fit asks of an estimator, and the search for the best of several starts."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.estimation.newton import CONVERGED, Optimum, Point, maximize
from inarx.estimation.space import Space


class Search(NamedTuple):
    """What a fit asks of an estimator. `space` has the user's fixed parameters held."""

    space: Space
    start: Array | None = None
    maxiter: int = 200
    tolerance: float = CONVERGED

    def within(self, space: Space) -> "Search":
        """The same search in another space."""
        return self._replace(space=space)

    def climb(self, expand: Callable[[Array], Point], start: Array) -> Optimum[Point]:
        """Newton's method from one start."""
        return maximize(expand, start, self.space, maxiter=self.maxiter, tolerance=self.tolerance)

    def climbs(self, expand: Callable[[Array], Point], starts: Iterable[Array]) -> Iterator[Optimum[Point]]:
        """A climb from each start. One that closes in on an earlier one's peak is spared its last steps."""
        peaks: list[Optimum[Point]] = []
        for start in starts:
            optimum = maximize(expand, start, self.space, maxiter=self.maxiter, tolerance=self.tolerance, peaks=peaks)
            if optimum.converged and not any(optimum is peak for peak in peaks):
                peaks.append(optimum)
            yield optimum

    def highest(
        self, expand: Callable[[Array], Point], starts: Iterable[Array], best: Optimum[Point] | None = None
    ) -> Optimum[Point] | None:
        """The highest of `best` and the climbs from the starts, or None if the criterion is finite at none of them."""
        peaks = [best] if best is not None and best.converged else []
        for start in starts:
            optimum = maximize(expand, start, self.space, maxiter=self.maxiter, tolerance=self.tolerance, peaks=peaks)
            if optimum.converged and not any(optimum is peak for peak in peaks):
                peaks.append(optimum)
            # A later climb must be higher by more than rounding to displace an earlier one.
            if _height(optimum) > (-math.inf if best is None else _height(best) + 1e-9):
                best = optimum
        return best

    def best(
        self,
        expand: Callable[[Array], Point],
        starts: Iterable[Array],
        *,
        is_clear: Callable[[Optimum[Point]], bool] | None = None,
        agreement: int | None = None,
    ) -> Optimum[Point] | None:
        """The `highest` of the climbs from the starts, or the climb from the user's `start` if there is one."""
        chosen = starts if self.start is None else [self.start]
        return highest((self.climb(expand, start) for start in chosen), is_clear=is_clear, agreement=agreement)


def _height(optimum: Optimum[Point]) -> float:
    """Of two climbs that end at the same height, one that converged is the better."""
    return optimum.expansion.value + 1e-7 * optimum.converged


def highest(
    climbs: Iterable[Optimum[Point]],
    *,
    is_clear: Callable[[Optimum[Point]], bool] | None = None,
    agreement: int | None = None,
    bonus: float = 1e-7,
    margin: float = 1e-9,
) -> Optimum[Point] | None:
    """The highest of the climbs, or None if the criterion is finite at none of them.

    Pass a generator, so that the later climbs can be spared. They are if the first finite peak `is_clear` of rivals,
    or if the first `agreement` climbs all reach one peak. A climb that converged counts as higher by `bonus`, and a
    later one must be higher by `margin` to displace an earlier one.
    """
    best, best_height, heights = None, -np.inf, []
    for optimum in climbs:
        height = optimum.expansion.value + bonus * optimum.converged
        if math.isfinite(height) and height > best_height + margin:
            if best is None and is_clear is not None and is_clear(optimum):
                return optimum
            best, best_height = optimum, height
        heights.append(height)
        if len(heights) == agreement and np.isfinite(heights).all() and np.ptp(heights) < 1e-6:
            break
    return best
