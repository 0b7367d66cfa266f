"""Maximum likelihood. The search runs in d = 1/nu, where the Poisson limit is an ordinary bound."""

from dataclasses import replace

import numpy as np

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood, maximum_likelihood
from inarx.estimation.search import Search
from inarx.models.gamma_cox.filtering import GammaFilter
from inarx.models.gamma_cox.lattices import BeyondReach
from inarx.models.gamma_cox.sample import CoxSample
from inarx.models.gamma_cox.starts import starts

# A trial that seems this much less likely than the best point so far is not worth a deeper lattice.
_HOPELESS = 10.0
# The rounding of the scores feigns a gain of about this much for each squared count. It matters from counts of 10⁵ on.
_ROUNDING = 2e-27
_CURE = "Use fewer rows, or a model such as INGARCH. If the counts have a trend, give it a term, as in trend()."
_POISSON = (
    "The counts vary no more than Poisson counts do, so the rate is taken as certain: nu is at its upper boundary, "
    "and rho, which then has no effect, is set to 0."
)


def fit_mle(sample: CoxSample, search: Search) -> Estimate:
    layout, space, inner = sample.layout, search.space, sample.space_in_d(search.space)
    firsts = list(starts(sample, inner)) if search.start is None else [sample.invert_nu(search.start)]
    # The climb with the widest lattices takes most of the time, and each parameter adds a sixteenth to it.
    widest = max(map(sample.filter, firsts), key=GammaFilter.components)
    widest.check_work("The fit of Gamma Cox", 60_000_000 / (1 + len(layout) / 16), _CURE)
    criterion = _Criterion(sample, firsts[0])
    tolerance = max(search.tolerance, _ROUNDING * np.nansum(sample.y**2))
    found = maximum_likelihood(criterion, firsts, inner, maxiter=search.maxiter, tolerance=tolerance)
    params, held, notes = space.clip(sample.invert_nu(found.params)), layout.split(space.fixed), []
    d, least_d = (sample.inner_layout.split(vector).d for vector in (found.params, inner.lower))
    is_poisson = d <= least_d * (1 + 1e-6) or not sample.y[sample.rows].any()
    if is_poisson and not held.nu:
        params[layout.places("nu")] = layout.split(space.upper).nu
        if not held.rho:
            params[layout.places("rho")] = 0.0
            notes.append(Note(_POISSON, BoundaryWarning))
            space = space.holding(layout.mask("rho"), params)
    with np.errstate(all="ignore"):
        peak = sample.in_nu(criterion(sample.invert_nu(params)), params)
    return replace(found, params=params, equations=peak.equations(), space=space, llf=peak.value, notes=tuple(notes))


class _Criterion:
    """The likelihood, on lattices that start from those of the best point so far. A wild trial counts as impossible."""

    def __init__(self, sample: CoxSample, start: Array) -> None:
        self._sample, self._precision = sample, sample.filter(start).usual_precision()
        self._best: tuple[Array, Likelihood] | None = None

    def __call__(self, inner: Array) -> Likelihood:
        precision = self._precision.copy()
        if self._best is None:
            likelihood = self._sample.likelihood(inner, precision)
        elif np.allclose(inner, self._best[0], rtol=1e-15, atol=0):
            return self._best[1]
        else:
            try:
                likelihood = self._sample.likelihood(inner, precision, self._best[1].value - _HOPELESS)
            except BeyondReach:
                return Likelihood(np.array([-np.inf]), np.zeros((1, len(inner))), np.zeros((len(inner), len(inner))))
        if self._best is None or likelihood.value > self._best[1].value - 1e-6:
            self._best, self._precision = (inner, likelihood), precision
        return likelihood
