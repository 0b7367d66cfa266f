"""The exact moments of an autoregression's future."""

from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx.dynamics.autoregression import Autoregression
from inarx.dynamics.conditioning import Origin


class Outlook:
    """The counts after an origin, where `rates` has the mean of each step's arrivals.

    Given a history, the counts follow the autoregression with uncorrelated shocks, and the variance of a shock is the
    expected conditional variance. Uncertainty about the history adds the variance of the histories' means.

    Steps are counted from the origin, so the forecast is all but the first `origin.skipped` of them.
    """

    def __init__(self, process: Autoregression, origin: Origin, rates: Array) -> None:
        self._process, self._origin, self._steps = process, origin, len(rates)
        memory = process.memory
        # Where each step's lags stand in a history that is followed by the steps.
        self.lag_places = memory + np.arange(self._steps)[:, None] - process.lags
        means = np.zeros((len(origin.weights), memory + self._steps))
        means[:, :memory] = origin.histories
        means[:, memory:] = process.propagate(rates + means[:, self.lag_places] @ process.alpha)
        self._means = origin.weights @ means
        self._deviations = means - self._means

    @property
    def mean(self) -> Array:
        """The means in the steps of the forecast."""
        return self._means[self._process.memory + self._origin.skipped :]

    @property
    def expected_lags(self) -> Array:
        """The mean of each step's lagged counts, steps by lags."""
        return self._means[self.lag_places]

    @cached_property
    def variance_from_history(self) -> Array:
        """The variance between the histories' means, in the history and then in every step."""
        return self._origin.weights @ self._deviations**2

    @cached_property
    def impulse(self) -> Array:
        return self._process.impulse(self._steps)

    @cached_property
    def weights_in_total(self) -> Array:
        """The weight of each step's shock in the forecast's total."""
        return self._process.propagate(np.arange(self._steps) < self._steps - self._origin.skipped)[::-1]

    def variances(self, shock_variances: Array) -> Array:
        """The variance in every step, the skipped ones included."""
        from_shocks = np.convolve(without_tail(self.impulse**2), shock_variances)[: self._steps]
        return from_shocks + self.variance_from_history[self._process.memory :]

    def total_variance(self, shock_variances: Array) -> float:
        deviations = self._deviations[:, self._process.memory + self._origin.skipped :].sum(axis=1)
        return self.weights_in_total**2 @ shock_variances + self._origin.weights @ deviations**2


def without_tail(weights: Array) -> Array:
    """Weights without their negligible tail, which would make a long convolution slow."""
    return weights[: np.flatnonzero(weights > 1e-20)[-1] + 1]
