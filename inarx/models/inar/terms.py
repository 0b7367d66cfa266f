"""The terms of an INAR criterion, and their likelihood."""

from typing import NamedTuple

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.estimation.estimate import Groups, group_periods
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.rate import Rate
from inarx.kernels.newton import pooled_hessian
from inarx.models.inar.process import Process
from inarx.models.inar.survival import Survival

# The kernel gives a matrix for each row, so long series go through it in pieces.
_ROWS_AT_ONCE = 1 << 15


class Terms(NamedTuple):
    """Counts with their lags and regressors. With `groups`, each distinct row stands once."""

    counts: Array
    lagged: Array
    rate: Rate
    survival: Survival | None
    groups: Groups | None

    @classmethod
    def select(
        cls, y: Array, used: Array, lags: Array, rate: Rate, survival: Survival | None, *, grouped: bool
    ) -> "Terms":
        periods, groups = group_periods(y, used, lags) if grouped else (np.flatnonzero(used), None)
        check_cells(len(periods) * len(lags), "The lagged counts", "Use fewer lags.")
        unbroken = not grouped and len(periods) and periods[-1] - periods[0] + 1 == len(periods)
        rows = slice(periods[0], periods[-1] + 1) if unbroken else periods
        counts, lagged = y[periods].astype(np.int64), y[periods[:, None] - lags].astype(np.int64)
        return cls(counts, lagged, rate.rows(rows), survival and survival.rows(rows), groups)

    @property
    def weights(self) -> Array:
        return np.ones(len(self.counts)) if self.groups is None else self.groups.sizes

    @property
    def thinning_size(self) -> int:
        """The number of parameters before the rate's."""
        return self.lagged.shape[1] if self.survival is None else self.survival.x.shape[1]

    def likelihood(self, process: Process, coefficients: Array) -> Likelihood:
        if self.groups is not None:
            terms, scores, second = process.transition(self.counts, self.lagged, coefficients)
            return Likelihood(terms, scores, pooled_hessian(self.groups.sizes, scores, second), self.groups)

        size = self.thinning_size + len(coefficients) + len(process.extra)
        terms, scores, hessian = np.empty(len(self.counts)), np.empty((len(self.counts), size)), np.zeros((size, size))
        for first in range(0, len(terms), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            rate, here = self.rate.rows(rows), process.rows(rows)
            rates = rate.values(coefficients)
            terms[rows], slopes, curves = here.transition(self.counts[rows], self.lagged[rows], rates)
            links: dict[int, tuple[Rate | Survival, Array]] = {self.lagged.shape[1]: (rate, rates)}
            if self.survival is not None:
                links[0] = self.survival.rows(rows), here.alpha[:, 0]
            _chain(slopes, curves, links, scores[rows], hessian)
        return Likelihood(terms, scores, hessian - scores.T @ scores)


def _chain(
    slopes: Array, curves: Array, links: dict[int, tuple[Rate | Survival, Array]], scores: Array, hessian: Array
) -> None:
    """Carry each row's P′/P and P″/P in (α, rate, extra) over to the parameters: fill `scores` and add to `hessian`.

    `links` has the entries that follow regressors, each with its values. The others are parameters themselves.
    """
    jacobians = {entry: link.jacobian(values) for entry, (link, values) in links.items()}
    plain = np.array([entry for entry in range(slopes.shape[1]) if entry not in links], np.intp)
    edges = np.cumsum([0, *(jacobians[entry].shape[1] if entry in links else 1 for entry in range(slopes.shape[1]))])
    places = edges[plain]
    scores[:, places] = slopes[:, plain]
    hessian[places[:, None], places] += np.tensordot(np.ones(len(slopes)), curves, 1)[plain[:, None], plain]
    for entry, (link, values) in links.items():
        own, jacobian = slice(edges[entry], edges[entry + 1]), jacobians[entry]
        scores[:, own] = jacobian * slopes[:, entry, None]
        cross = (jacobian.T @ curves[:, entry])[:, plain]
        hessian[own, places] += cross
        hessian[places, own] += cross.T
        hessian[own, own] += link.curvature(values, slopes[:, entry])
        for other in links:
            hessian[own, edges[other] : edges[other + 1]] += (jacobian.T * curves[:, entry, other]) @ jacobians[other]
