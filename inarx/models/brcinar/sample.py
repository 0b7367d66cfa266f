"""The terms that one series gives to a criterion, and the stacking of the series' estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx.dynamics.lagged import LaggedSample
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.predictor import Predictor
from inarx.estimation.space import Space
from inarx.models.brcinar.layout import JointLayout, SeriesLayout


class SeriesSample(NamedTuple):
    """One series' counts with their lags, and its rate in their rows.

    `places` picks the series' terms from the periods in which any series has one.
    """

    rows: LaggedSample
    rate: Predictor
    layout: SeriesLayout
    places: Array | slice

    @classmethod
    def select(
        cls, y: Array, used: Array, used_by_any: Array, rate: Predictor, layout: SeriesLayout, *, grouped: bool
    ) -> "SeriesSample":
        sample = LaggedSample.select(y, used, layout.lags, grouped=grouped)
        places = slice(None) if np.count_nonzero(used) == np.count_nonzero(used_by_any) else used[used_by_any]
        return cls(sample, rate.rows(sample.rows), layout, places)

    def mean(self, own: Array) -> tuple[Array, Array]:
        """The conditional means and their Jacobian, from the alphas and the coefficients of the rate."""
        lagged, coefficients = self.rows.design, own[self.layout.rate]
        rates = self.rate.values(coefficients)
        jacobian = np.concatenate([lagged.T, self.rate.jacobian(coefficients, rates).T]).T
        return lagged @ own[self.layout.alpha] + rates, jacobian

    def mean_start(self) -> Array:
        """Where least squares starts: nothing survives, and the rate explains the counts."""
        return np.append(np.zeros(len(self.layout.lags)), self.rate.start(self.rows.response))


def stack(
    layout: JointLayout,
    samples: list[SeriesSample],
    estimates: Sequence[Estimate],
    resids: Sequence[Array],
    nobs: int,
    space: Space,
) -> Estimate:
    """Join the series' estimates, and add φ = mean(u_i u_j) for each pair, unless the space holds it fixed.

    A term that a series lacks has ψ = 0. The derivatives of φ's equation in the mean parameters vanish under
    the model, and are left at zero.
    """
    size = len(space.names)
    params, psi, V = np.empty(size), np.zeros((size, nobs)), np.zeros((size, size))
    resid, seen = np.zeros((len(samples), nobs)), np.zeros((len(samples), nobs), bool)
    for i, (own, one, estimate) in enumerate(zip(layout.own, samples, estimates)):
        params[own], resid[i, one.places], seen[i, one.places] = estimate.params, resids[i], True
        psi[own if isinstance(one.places, slice) else np.ix_(own, one.places)] = estimate.equations.psi.T
        V[own[:, None], own] = estimate.equations.V * (len(resids[i]) / nobs)
    for place, (i, j) in zip(layout.phi, layout.pairs):
        products, both = resid[i] * resid[j], seen[i] & seen[j]
        shared = np.count_nonzero(both)
        if not shared and not space.fixed[place]:
            raise TooFewValuesError(
                f"Too few values: no period has a term of both series of {space.names[place]!r}, so their "
                f"covariance cannot be estimated. Use more data, or fixed={{{space.names[place]!r}: 0}}."
            )
        params[place] = space.lower[place] if space.fixed[place] else products.sum() / shared
        psi[place], V[place, place] = products - params[place] * both, shared / nobs
    converged, iterations = all(one.converged for one in estimates), max(one.iterations for one in estimates)
    return Estimate(params, Equations(psi.T, V), space, converged, iterations)
