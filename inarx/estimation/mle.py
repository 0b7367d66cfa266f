"""Maximum likelihood, for every family."""

from dataclasses import replace

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimable import Coordinates, Estimable
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import IMPOSSIBLE_START, Likelihood
from inarx.estimation.newton import Expansion, Optimum
from inarx.estimation.search import Search
from inarx.estimation.ties import along_ties

TIES_NEED_LIKELIHOOD = (
    'Constraints that tie parameters together need plain maximum likelihood, which method="{method}" of {title} is '
    "not. Hold single parameters with fit(fixed=...), or test the tie with wald_test."
)


def mle(family: Estimable, search: Search) -> Estimate:
    """The highest peak that Newton's method reaches from the family's starts, and then from that peak's rivals.

    A start of the user's takes the place of both.
    """
    space = search.space
    if space.ties is None:
        coordinates = family.coordinates(space) or Coordinates(space, family.likelihood, np.asarray, np.asarray)
        starts = family.starts(space) if search.start is None else [search.start]
    else:
        if family.likelihood_kind != "full":
            raise ValueError(TIES_NEED_LIKELIHOOD.format(method="mle", title=family.title))
        untied = replace(space, ties=None)
        loose = mle(family, search.within(untied)).params
        others = family.starts(untied) if search.start is None else [search.start]
        coordinates, starts = along_ties(family.likelihood, [loose, *others], space)

    climber = search.within(coordinates.space)
    with np.errstate(all="ignore"):
        best = climber.highest(coordinates.criterion, map(coordinates.inward, starts))
        if best is None:
            raise ValueError(IMPOSSIBLE_START)
        if search.start is None and space.ties is None:
            rivals = family.rivals(_in_parameters(best, coordinates), space)
            best = climber.highest(coordinates.criterion, map(coordinates.inward, rivals), best) or best
        params = space.snap(coordinates.outward(best.params))
        peak = best.expansion
        if coordinates.criterion != family.likelihood or not isinstance(peak, Likelihood):
            peak = family.likelihood(params)
        estimate = Estimate(params, peak.equations(), space, best.converged, best.iterations, peak.value)
        return family.settle(estimate, "mle")


def _in_parameters(peak: Optimum[Expansion], coordinates: Coordinates) -> Optimum[Expansion]:
    return peak._replace(params=coordinates.outward(peak.params))


def moved_to(estimate: Estimate, family: Estimable, params: Array) -> Estimate:
    """A maximum likelihood estimate at another point of the same height, as when labels are put in order."""
    peak = family.likelihood(params)
    return replace(estimate, params=params, equations=peak.equations(), llf=peak.value)
