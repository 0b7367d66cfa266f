"""The differencing polynomial Δ(L), and the starting values that it leaves unknown."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

from inarx._typing import Array


@dataclass(frozen=True)
class Differencing:
    """Δ(L) = Π(1 − L^lag)."""

    lags: tuple[int, ...]

    @property
    def degree(self) -> int:
        return sum(self.lags)

    @cached_property
    def polynomial(self) -> Array:
        polynomial = np.ones(1)
        for lag in self.lags:
            polynomial = np.pad(polynomial, (0, lag)) - np.pad(polynomial, (lag, 0))
        return polynomial

    def apply(self, values: Array) -> Array:
        """The differences down the rows, of which there are `degree` fewer."""
        for lag in self.lags:
            values = values[lag:] - values[:-lag]
        return values

    def ramp(self, length: int) -> Array:
        """A series whose differences are all 1. The drift is its coefficient."""
        return signal.lfilter([1.0], self.polynomial, np.ones(length))

    def state(self, values: Array) -> Array:
        """What the last values add to each of the next `degree` ones."""
        return -np.convolve(self.polynomial, values[-self.degree :])[self.degree :]

    def reveal(self, seen: Array) -> tuple[Array, Array]:
        """The rows that each reveal one of the `degree` unknown starting values, and each one's gain.

        Without gaps they are the first rows. `unknown` spans the states that the values so far cannot tell
        apart, and a row whose value depends on one of them eliminates it.
        """
        unknown, rows, gains = np.eye(self.degree), [], []
        for row, is_seen in enumerate(seen):
            if not unknown.size:
                break
            now = unknown[0]
            unknown = np.vstack([unknown[1:], np.zeros(len(now))]) - np.outer(self.polynomial[1:], now)
            pivot = np.abs(now).argmax()
            if is_seen and abs(now[pivot]) > 1e-12 * np.abs(unknown).max():
                rows.append(row)
                gains.append(unknown[:, pivot] / now[pivot])
                unknown = np.delete(unknown - np.outer(gains[-1], now), pivot, axis=1)
        return np.array(rows, np.int64), np.reshape(gains, (len(rows), self.degree))
