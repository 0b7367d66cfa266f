"""The terms of an INAR criterion, and their likelihood."""

from typing import NamedTuple

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.estimation.estimate import Groups, group_periods
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.rate import Rate
from inarx.models.inar.process import Process

# The kernel gives a matrix for each row, so long series go through it in pieces.
_ROWS_AT_ONCE = 1 << 15


class Terms(NamedTuple):
    """Counts with their lags and rates. With `groups`, each distinct row stands once."""

    counts: Array
    lagged: Array
    rate: Rate
    groups: Groups | None

    @classmethod
    def select(cls, y: Array, used: Array, lags: Array, rate: Rate, *, grouped: bool) -> "Terms":
        periods, groups = group_periods(y, used, lags) if grouped else (np.flatnonzero(used), None)
        check_cells(len(periods) * len(lags), "The lagged counts", "Use fewer lags.")
        unbroken = not grouped and len(periods) and periods[-1] - periods[0] + 1 == len(periods)
        rate = rate.rows(slice(periods[0], periods[-1] + 1) if unbroken else periods)
        return cls(y[periods].astype(np.int64), y[periods[:, None] - lags].astype(np.int64), rate, groups)

    @property
    def weights(self) -> Array:
        return np.ones(len(self.counts)) if self.groups is None else self.groups.sizes

    def likelihood(self, process: Process, coefficients: Array) -> Likelihood:
        if self.groups is not None:
            terms, scores, second = process.transition(self.counts, self.lagged, coefficients)
            sizes = self.groups.sizes
            hessian = (sizes @ second.reshape(len(sizes), -1)).reshape(second.shape[1:]) - (scores.T * sizes) @ scores
            return Likelihood(terms, scores, hessian, self.groups)

        # The chain rule, from each row's (α, rate, extra) to (α, coefficients, extra).
        p, size = len(process.alpha), len(process.alpha) + len(coefficients) + len(process.extra)
        beta = np.arange(p, p + len(coefficients))
        others, local = np.delete(np.arange(size), beta), np.delete(np.arange(size - len(beta) + 1), p)
        terms, scores, hessian = (
            np.empty(len(self.counts)),
            np.empty((len(self.counts), size)),
            np.zeros((size, size)),
        )
        for first in range(0, len(terms), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            rate = self.rate.rows(rows)
            values = rate.values(coefficients)
            terms[rows], slopes, curves = process.transition(self.counts[rows], self.lagged[rows], values)
            jacobian = rate.jacobian(values)
            scores[rows, others] = slopes[:, local]
            scores[rows, p : p + len(beta)] = jacobian * slopes[:, p, None]
            cross = (jacobian.T @ curves[:, p])[:, local]
            hessian[others[:, None], others] += np.tensordot(np.ones(len(values)), curves, 1)[local[:, None], local]
            hessian[beta[:, None], others] += cross
            hessian[others[:, None], beta] += cross.T
            hessian[beta[:, None], beta] += (jacobian.T * curves[:, p, p]) @ jacobian + rate.curvature(
                values, slopes[:, p]
            )
        return Likelihood(terms, scores, hessian - scores.T @ scores)
