"""Least squares on the first l cumulants, for l batch sizes. With one size it is least squares on the mean.

With the residual u and the model's central moments μ_r, the equations are Σ_t Σ_r w_r (u^r − μ_r) ∂κ_r/∂θ = 0. They
regress u² on κ_2, u³ on κ_3, u⁴ − 3κ_2² on κ_4, and so on.
"""

from collections.abc import Callable
from math import comb, factorial

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.least_squares import least_squares, least_squares_along
from inarx.estimation.space import Space
from inarx.models.intensity.batches import Batches
from inarx.predictive import compound

MOST_SIZES = 8


class Cumulants:
    """The criterion. `linear` says that the cumulants are linear in parameters that are all free."""

    def __init__(self, counts: Array, sizes: Array, batches: Callable[[Array], Batches], *, linear: bool) -> None:
        if len(sizes) > MOST_SIZES:
            raise ValueError(
                f'Least squares needs a cumulant for each size, and takes at most {MOST_SIZES}. Use method="mle".'
            )
        self._counts, self._sizes, self._batches = counts, sizes, batches
        self._powers = compound.powers(sizes, len(sizes))
        # In the linear case each order has its own regression and the weights cancel, so they serve only to balance
        # the arithmetic. Otherwise each order is divided by about the standard deviation of u^r.
        spread = max(counts.std(), 1.0)
        units = np.array([factorial(r) ** 0.5 * spread**r for r in range(1, len(sizes) + 1)])
        units = self._powers[:, -1] if linear else units
        self._weights = (units[0] / units)[:, None]

    def _expand(self, params: Array) -> tuple[Array, Array]:
        """The cumulants, orders by bins, and their derivatives, orders by bins by parameters."""
        batches = self._batches(params)
        return self._powers @ batches.means, np.array([batches.slopes(row[:, None]).T for row in self._powers])

    def _curve(self, params: Array) -> tuple[Array, Array]:
        cumulants, slopes = self._expand(params)
        return (self._weights * cumulants).ravel(), (self._weights[..., None] * slopes).reshape(-1, len(params))

    def _errors(self, cumulants: Array) -> tuple[Array, Array, Array]:
        """u^r − μ_r from r = 1, and u^r and μ_r from r = 0."""
        powers = np.vander(self._counts - cumulants[0], len(cumulants) + 1, increasing=True).T
        central = compound.moments(cumulants, central=True)
        return (powers - central)[1:], powers, central

    def fit(self, start: Array, space: Space, maxiter: int) -> Estimate:
        """The higher orders' targets depend on the fit, so they are renewed until it stops moving."""
        if len(self._powers) == 1:
            return least_squares(self._counts, self._curve, start, space, maxiter=maxiter)
        params, settled, rounds = space.clip(start), False, 0
        while not settled and rounds < maxiter:
            cumulants = self._expand(params)[0]
            errors = self._weights * self._errors(cumulants)[0]
            fitted = (self._weights * cumulants).ravel()
            step = least_squares(fitted + errors.ravel(), self._curve, params, space, maxiter=maxiter)
            params, rounds = step.params, rounds + 1
            moves = np.abs(self._curve(params)[0] - fitted).reshape(errors.shape).max(axis=1)
            settled = bool((moves <= 1e-9 * np.maximum(errors.std(axis=1), 1e-3)).all())
            if not step.converged and step.iterations == maxiter:
                break
        return Estimate(params, self._equations(params), space, settled and step.converged, rounds)

    def best_valid(self, start: Array, space: Space, width: int) -> Array:
        """The valid point with the best mean, which the higher orders then share out among the sizes.

        Each size has `width` coefficients.
        """
        params = least_squares(self._counts, self._mean, start, space).params
        trades = self._trades(space.fixed, width)
        # The target of order r needs the cumulants up to order r − 2, so each round settles two more orders.
        for _ in range(len(self._sizes) // 2 if trades.size else 0):
            cumulants = self._expand(params)[0]
            target = (self._weights * (cumulants + self._errors(cumulants)[0])).ravel()
            params = least_squares_along(target, self._curve, params, trades, space)
        return params

    def _mean(self, params: Array) -> tuple[Array, Array]:
        batches = self._batches(params)
        return self._sizes @ batches.means, batches.slopes(self._powers[0][:, None]).T

    def _trades(self, fixed: Array, width: int) -> Array:
        """The moves of the free parameters that trade one size for another and leave the mean alone, a column each."""
        identity, trades = np.eye(len(fixed)), []
        for coefficient in range(width):
            places = coefficient + width * np.arange(len(self._sizes))
            one_event = (identity[places] / self._sizes[:, None])[~fixed[places]]
            trades.append(np.diff(one_event, axis=0))
        return np.concatenate(trades).T

    def _equations(self, params: Array) -> Equations:
        """V allows for the residual and the lower cumulants in each order's target: ∂μ_r/∂κ_j = C(r, j) μ_{r−j}."""
        cumulants, slopes = self._expand(params)
        errors, powers, central = self._errors(cumulants)
        instruments = self._weights[..., None] ** 2 * slopes
        V = np.zeros((len(params), len(params)))
        for r in range(1, len(cumulants) + 1):
            falls = r * powers[r - 1, :, None] * slopes[0]
            for j in range(2, r + 1):
                falls += comb(r, j) * central[r - j, :, None] * slopes[j - 1]
            V += instruments[r - 1].T @ falls / len(self._counts)
        return Equations((instruments * errors[..., None]).sum(axis=0), V)
