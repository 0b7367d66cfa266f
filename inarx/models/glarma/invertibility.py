"""Maximum likelihood among the GLARMA recursions that forget their errors.

Where one magnifies them instead, the likelihood has ever narrower ridges that fit the noise of the sample, and a search
never ends. An ARMA model keeps out of that region through the roots of a polynomial. Here the recursion is not linear,
so the condition has to be read from the sample.
"""

from dataclasses import replace

import numpy as np

from inarx._typing import Array
from inarx.estimation.differences import jacobian_by_differences
from inarx.estimation.estimate import Estimate
from inarx.estimation.mle import mle
from inarx.estimation.search import Search
from inarx.estimation.space import Curved
from inarx.models.glarma.family import GLARMAFamily

# A search that has not ended after so many steps has most likely met such a ridge.
_PATIENCE = 60


def invertible_mle(family: GLARMAFamily, search: Search) -> Estimate:
    """The highest peak inside that region. Only if no start leads to one may the fit end on its boundary."""
    search = search.within(family.without_idle(search.space))
    space = search.space
    brief = search._replace(maxiter=min(search.maxiter, _PATIENCE))
    starts = family.starts(replace(space, ties=None)) if search.start is None else [search.start]
    climbs = (mle(family, brief._replace(start=start)) for start in starts)

    def slack(params: Array) -> Array:
        # A recursion that explodes has no likelihood, which makes the step fail by itself.
        return np.nan_to_num([family.invertibility_margin(params)], nan=1.0, neginf=1.0)

    def jacobian(params: Array) -> Array:
        return jacobian_by_differences(slack, params, family.space, np.maximum(np.abs(params), 1e-3) / 6)

    if peaks := [climb for climb in climbs if climb.converged and slack(climb.params) >= 0]:
        estimate = max(peaks, key=lambda peak: peak.llf or 0.0)
    else:
        condition = Curved("a recursion that does not magnify its errors", slack, jacobian)
        estimate = mle(family, search.within(replace(space, constraints=(*space.constraints, condition))))
    _refuse_overshoot(family.means(estimate.params), family.sample.counts)
    return estimate


def _refuse_overshoot(means: Array, counts: Array) -> None:
    """An outbreak's first residual enters the log mean, and a long-tailed law forgives the huge mean after it."""
    if means.mean() > 2 * counts.mean() and means.max() > 3 * max(counts.max(), 1):
        raise ValueError(
            f"The recursion overshoots after sudden rises: its means reach {means.max():,.0f}, where the counts "
            f'reach {counts.max():,.0f}. GLARMA does not suit this series. Use INGARCH(distribution="negbin").'
        )
