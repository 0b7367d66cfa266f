"""The joint normal law of the values that follow a state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

from inarx._typing import Array
from inarx.predictive.laws import Prediction
from inarx.predictive.normal import NormalLaws


@dataclass(frozen=True)
class NormalFuture:
    """y = regression + (s(L) + θ(L)ε)/φ(L), where the state s is normal and φ includes the differencing.

    `covariance` is that of s over σ², in its lower triangle. The first `skip` periods after the state are not
    wanted: they are missing values at the end of the sample.
    """

    ar: Array
    ma: Array
    sigma2: float
    state: Array
    covariance: Array
    regression: Array
    skip: int = 0

    @property
    def _length(self) -> int:
        return self.skip + len(self.regression)

    def _carry(self, states: Array) -> Array:
        """What states, one a column, add to the wanted periods."""
        padded = np.zeros((self._length, *states.shape[1:]))
        padded[: len(states)] = states[: self._length]
        return signal.lfilter([1.0], self.ar, padded, axis=0)[self.skip :]

    @cached_property
    def _state_factor(self) -> Array:
        """B such that BB′ is the state's covariance."""
        values, vectors = np.linalg.eigh(self.covariance, UPLO="L")
        return vectors * np.sqrt(values.clip(0))

    @property
    def _mean(self) -> Array:
        return self.regression + self._carry(self.state)

    def predict(self) -> Prediction:
        mean = self._mean
        psi = signal.lfilter(self.ma, self.ar, signal.unit_impulse(self._length))
        variance = np.cumsum(psi**2)[self.skip :]
        # A shock adds to the total the sum of its ψ weights that fall in the horizon.
        shares = signal.lfilter(self.ma, self.ar, np.arange(self._length) < len(mean))
        total = shares @ shares
        if self.covariance.any():
            loadings = self._carry(self._state_factor)
            variance = variance + (loadings**2).sum(axis=1)
            total += (loadings.sum(axis=0) ** 2).sum()
        return Prediction(
            NormalLaws(mean, self.sigma2 * variance),
            NormalLaws(mean.sum(keepdims=True), np.array([self.sigma2 * total])),
        )

    def simulate(self, repetitions: int, rng: np.random.Generator) -> Array:
        """Paths, steps by repetitions."""
        sd = np.sqrt(self.sigma2)
        states = sd * self._state_factor @ rng.standard_normal((len(self.covariance), repetitions))
        shocks = sd * rng.standard_normal((self._length, repetitions))
        paths = signal.lfilter(self.ma, self.ar, shocks, axis=0)[self.skip :]
        return paths + self._carry(states) + self._mean[:, None]
