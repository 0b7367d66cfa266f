"""The terms that one series gives to a criterion, and the stacking of the series' estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.estimation.estimate import Equations, Estimate, Groups, group_periods
from inarx.estimation.rate import Rate
from inarx.estimation.space import Space
from inarx.models.brcinar.layout import Layout


class Terms(NamedTuple):
    """Counts with their lags and rates. With `groups`, each distinct row stands once.

    `rows` picks the series' terms from the periods in which any series has one.
    """

    counts: Array
    lagged: Array
    rate: Rate
    rows: Array | slice
    groups: Groups | None = None

    @classmethod
    def select(cls, y: Array, used: Array, in_any: Array, lags: Array, rate: Rate, *, grouped: bool) -> "Terms":
        y, used = np.ascontiguousarray(y), np.ascontiguousarray(used)
        periods, groups = group_periods(y, used, lags) if grouped else (used.nonzero()[0], None)
        check_cells(len(periods) * len(lags), "The lagged counts", "Use fewer lags.")
        rows = slice(None) if np.count_nonzero(used) == np.count_nonzero(in_any) else used[in_any]
        unbroken = not grouped and len(periods) and periods[-1] - periods[0] + 1 == len(periods)
        chosen = slice(periods[0], periods[-1] + 1) if unbroken else periods
        return cls(y[chosen], y[periods - lags[:, None]].T, rate.rows(chosen), rows, groups)

    @property
    def weights(self) -> Array:
        return np.ones(len(self.counts)) if self.groups is None else self.groups.sizes

    def whole(self, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The counts and their lags in some rows, as the kernels take them."""
        return self.counts[rows].astype(np.int64), np.ascontiguousarray(self.lagged[rows], np.int64)

    def mean(self, own: Array) -> tuple[Array, Array]:
        """The conditional means and their Jacobian, from the alphas and the coefficients of the rate."""
        p = self.lagged.shape[1]
        rates = self.rate.values(own[p:])
        return self.lagged @ own[:p] + rates, np.concatenate([self.lagged.T, self.rate.jacobian(rates).T]).T


def stack(
    layout: Layout, terms: list[Terms], estimates: Sequence[Estimate], resids: Sequence[Array], nobs: int, space: Space
) -> Estimate:
    """Join the series' estimates, and add φ = mean(u_i u_j) for each pair, unless the space holds it fixed.

    A term that a series lacks has ψ = 0. The derivatives of φ's equation in the mean parameters vanish under
    the model, and are left at zero.
    """
    size = len(space.names)
    params, psi, V = np.empty(size), np.zeros((size, nobs)), np.zeros((size, size))
    resid, seen = np.zeros((len(terms), nobs)), np.zeros((len(terms), nobs), bool)
    for i, (own, one, estimate) in enumerate(zip(layout.own, terms, estimates)):
        params[own], resid[i, one.rows], seen[i, one.rows] = estimate.params, resids[i], True
        psi[own if isinstance(one.rows, slice) else np.ix_(own, one.rows)] = estimate.equations.psi.T
        V[own[:, None], own] = estimate.equations.V * (len(resids[i]) / nobs)
    for place, (i, j) in zip(layout.phi, layout.pairs):
        products, both = resid[i] * resid[j], seen[i] & seen[j]
        shared = np.count_nonzero(both)
        if not shared and not space.fixed[place]:
            raise ValueError(
                f"Too few values: no period has a term of both series of {space.names[place]!r}, so their "
                f"covariance cannot be estimated. Use more data, or fixed={{{space.names[place]!r}: 0}}."
            )
        params[place] = space.lower[place] if space.fixed[place] else products.sum() / shared
        psi[place], V[place, place] = products - params[place] * both, shared / nobs
    converged, iterations = all(one.converged for one in estimates), max(one.iterations for one in estimates)
    return Estimate(params, Equations(psi.T, V), space, converged, iterations)
