"""The condition that a GLARMA recursion forgets its errors.

Where it magnifies them instead, the likelihood has ever narrower ridges that fit the noise of the sample, and a search
never ends. An ARMA model keeps out of that region through the roots of a polynomial. Here the recursion is not linear,
so the condition has to be read from the sample.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from inarx._limits import check_size
from inarx._typing import Array
from inarx.estimation.estimate import Estimate
from inarx.estimation.search import Search
from inarx.estimation.space import Curved

# A search that has not ended after so many steps has most likely met such a ridge.
_PATIENCE = 60
_STEP = 1e-6


def fit_invertible(
    fit: Callable[[Search], Estimate],
    search: Search,
    starts: Iterable[Array],
    margin: Callable[[Array], float],
    rows: int,
) -> Estimate:
    """The highest peak with margin(params) ≥ 0. Only if no start leads to one may the fit end on that boundary."""
    brief = search._replace(maxiter=min(search.maxiter, _PATIENCE))
    climbs = (fit(brief._replace(start=start)) for start in starts)
    if peaks := [climb for climb in climbs if climb.converged and margin(climb.params) >= 0]:
        return max(peaks, key=lambda peak: peak.llf or 0.0)

    # The boundary's curvature comes from differences, which take 2k² margins in each of some fifty steps.
    size = search.space.dimension
    seconds = 100 * size**2 * (1e-4 + rows * (1e-7 + 5e-9 * size))
    cure = "No start led to a peak at which the recursion forgets its errors. Use a smaller order."
    check_size("The search along the boundary of GLARMA", seconds, "its estimated seconds", 90, cure)

    def slack(params: Array) -> Array:
        # A recursion that explodes has no likelihood, which makes the step fail by itself.
        return np.nan_to_num([margin(params)], nan=1.0, neginf=1.0)

    def jacobian(params: Array) -> Array:
        steps = _STEP * np.maximum(np.abs(params), 1e-3)
        lows = np.maximum(params - steps, np.where(search.space.fixed, params, search.space.lower))
        highs = np.minimum(params + steps, np.where(search.space.fixed, params, search.space.upper))
        row = np.zeros((1, len(params)))
        for place in np.flatnonzero(highs > lows):
            low, high = params.copy(), params.copy()
            low[place], high[place] = lows[place], highs[place]
            row[:, place] = (slack(high) - slack(low)) / (highs[place] - lows[place])
        return row

    condition = Curved("a recursion that does not magnify its errors", slack, jacobian)
    return fit(search.within(replace(search.space, constraints=(*search.space.constraints, condition))))
