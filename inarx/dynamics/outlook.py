"""The exact moments of an autoregression's future."""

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
        # A row for each history's means, and a last one for the impulse, so that one filter serves them all.
        paths = np.zeros((len(origin.weights) + 1, memory + self._steps))
        paths[:-1, :memory], paths[-1, memory] = origin.histories, 1.0
        paths[:-1, memory:] = rates + paths[:-1].take(self.lag_places, axis=1).dot(process.alpha)
        paths[:, memory:] = process.propagate(paths[:, memory:])
        # The weights ψ_0, ψ_1, … with which a shock reaches the later counts.
        self.impulse = paths[-1, memory:]
        self._means = origin.weights.dot(paths[:-1])
        self._deviations = paths[:-1] - self._means
        # The variance between the histories' means, in the history and then in every step.
        self.variance_from_history = origin.weights.dot(self._deviations**2)

    @property
    def mean(self) -> Array:
        """The means in the steps of the forecast."""
        return self._means[self._process.memory + self._origin.skipped :]

    @property
    def expected_lags(self) -> Array:
        """The mean of each step's lagged counts, steps by lags."""
        return self._means[self.lag_places]

    @property
    def weights_in_total(self) -> Array:
        """The weight of each step's shock in the forecast's total."""
        sums, skipped = self.impulse.cumsum(), self._origin.skipped
        if skipped:
            sums[-skipped:] = sums[-skipped:] - sums[:skipped]
        return sums[::-1]

    def variances(self, shock_variances: Array) -> Array:
        """The variance in every step, the skipped ones included."""
        from_shocks = np.convolve(without_tail(self.impulse**2), shock_variances)[: self._steps]
        return from_shocks + self.variance_from_history[self._process.memory :]

    def total_variance(self, shock_variances: Array) -> float:
        deviations = self._deviations[:, self._process.memory + self._origin.skipped :].sum(axis=1)
        return (self.weights_in_total**2).dot(shock_variances) + self._origin.weights.dot(deviations**2)


def without_tail(weights: Array) -> Array:
    """Weights without their negligible tail, which would make a long convolution slow."""
    return weights[: (weights > 1e-20).nonzero()[0][-1] + 1]
