"""A log-likelihood with its derivatives."""

from collections.abc import Callable

import numpy as np

from inarx._typing import Array
from inarx.estimation.differences import two_derivatives_by_differences
from inarx.estimation.estimate import Equations, Groups
from inarx.estimation.space import Space

IMPOSSIBLE_START = (
    "The data are impossible at the starting values: their likelihood is zero. Check `fixed` and `start_params`."
)


class Likelihood:
    """A log-likelihood at one point: its terms, their scores and the Hessian of their sum.

    With `groups`, the terms and scores have one row for each group. `sums` are the value and the gradient, if the
    caller has them at hand.
    """

    def __init__(
        self,
        terms: Array,
        scores: Array,
        hessian: Array,
        groups: Groups | None = None,
        *,
        sums: tuple[float, Array] | None = None,
    ) -> None:
        self.terms, self.scores, self.hessian, self.groups = terms, scores, hessian, groups
        if sums is None:
            weights = np.ones(len(terms)) if groups is None else groups.sizes
            sums = float(weights.dot(terms)), weights.dot(scores)
        self.value, self.gradient = sums

    @classmethod
    def impossible(cls, nobs: int, size: int) -> "Likelihood":
        """At a point where the sample has no probability."""
        return cls(np.full(nobs, -np.inf), np.full((nobs, size), np.nan), np.full((size, size), np.nan))

    @classmethod
    def by_differences(cls, loglikeobs: Callable[[Array], Array], params: Array, space: Space) -> "Likelihood":
        """From a function that gives the terms alone, by finite differences within the valid region.

        Parameters
        ----------
        loglikeobs : callable
            Gives the terms of the log-likelihood at any parameters.
        params : ndarray
        space : Space
            The region that the differences stay in.

        Returns
        -------
        Likelihood
        """
        terms = loglikeobs(params)
        if not np.isfinite(terms).all():
            return cls.impossible(len(terms), len(params))
        scores, curvature = two_derivatives_by_differences(loglikeobs, params, space)
        return cls(terms, scores, curvature(np.ones(len(terms))))

    def by_term(self, values: Array) -> Array:
        """Spread `terms` or `scores` over the periods."""
        return values if self.groups is None else values[self.groups.of_term]

    def equations(self) -> Equations:
        nobs = len(self.terms if self.groups is None else self.groups.of_term)
        return Equations(self.scores, self.hessian / -nobs, self.groups)
