"""What a fit asks of an estimator, and the search for the best of several starts."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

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

    def highest(
        self, expand: Callable[[Array], Point], starts: Iterable[Array], best: Optimum[Point] | None = None
    ) -> Optimum[Point] | None:
        """The highest of `best` and the climbs from the starts, or None if the criterion is finite at none of them.

        A climb that closes in on an earlier one's peak is spared its last steps.
        """
        peaks = [best] if best is not None and best.converged else []
        for start in starts:
            optimum = maximize(expand, start, self.space, maxiter=self.maxiter, tolerance=self.tolerance, peaks=peaks)
            if optimum.converged and not any(optimum is peak for peak in peaks):
                peaks.append(optimum)
            # A later climb must be higher by more than rounding to displace an earlier one.
            if _height(optimum) > (-math.inf if best is None else _height(best) + 1e-9):
                best = optimum
        return best


def _height(optimum: Optimum[Point]) -> float:
    """Of two climbs that end at the same height, one that converged is the better."""
    return optimum.expansion.value + 1e-7 * optimum.converged
