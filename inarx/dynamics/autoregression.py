"""The linear recursion that the means of a thinning model follow."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_acf

from inarx._typing import Array
from inarx.estimation.space import Linear

_LONGEST_BURN_IN = 2_000_000
_LONG = 100_000
# The square of six standard errors.
_BEYOND_CHANCE = 36


@dataclass(frozen=True)
class Lagged:
    """A recursion with rising `lags`."""

    lags: Array

    @property
    def memory(self) -> int:
        """The largest lag."""
        return int(self.lags[-1]) if len(self.lags) else 0

    def by_lag(self, values: Array, constant: float = 0.0) -> Array:
        """The polynomial constant + Σ values[j] L^lags[j], from the constant term up."""
        coefficients = np.zeros(self.memory + 1)
        coefficients[0] = constant
        coefficients[self.lags] = values
        return coefficients


@dataclass(frozen=True)
class Autoregression(Lagged):
    """y_t = Σ_j alpha[j]·y_{t − lags[j]} + a shock, where no alpha is negative."""

    alpha: Array

    @property
    def polynomial(self) -> Array:
        """1 − Σ α_j L^j, from the constant term up."""
        return self.by_lag(-self.alpha, 1.0)

    def propagate(self, shocks: Array) -> Array:
        """Shocks, along the last axis, passed through the recursion."""
        return lfilter([1.0], self.polynomial, shocks)

    def impulse(self, length: int) -> Array:
        """The weights ψ_0, ψ_1, … with which a shock reaches the later counts."""
        return self.propagate(np.arange(length) == 0)

    def acf(self, largest_lag: int) -> Array:
        return arma_acf(self.polynomial, [1.0], largest_lag + 1)

    @property
    def has_mean(self) -> bool:
        """Whether the process has a stationary mean."""
        return bool(self.alpha.sum() < 1 - 1e-10)

    def stationary_mean(self, rate: float) -> float:
        """The mean of the counts when the shocks have the mean `rate`."""
        return rate / (1 - self.alpha.sum())

    def typical_history(self, rate: float) -> Array:
        """A column of counts at the stationary mean, from which a burn-in can start."""
        return np.full((self.memory, 1), round(self.stationary_mean(rate)))

    def burn_in(self, decay: float) -> int:
        """The number of periods after which the effect of the start has fallen below exp(−decay).

        A unit has (Σα)^k descendants in the kth generation on average, and a generation takes at most `memory` periods.
        """
        generations = 1 + int(-decay / np.log(max(self.alpha.sum(), 1e-9)))
        return min(self.memory * generations, _LONGEST_BURN_IN)


def rates_holding_level(lags: Array, alpha: Array, history: Array, rates: Array, closed: Array) -> Array:
    """The rates, changed in the `closed` steps so that the mean stays there at that of the last open one.

    A lag that falls in a closure reads the last open count, and this gives the later steps the means that follow from
    that. `history` has the means before the first step, and `alpha` a row for each step or one for all.
    """
    if not len(lags) or not closed.any():
        return rates
    rates = rates.copy()
    # A forecast runs this loop for each error of the estimates, and lists are several times quicker than arrays.
    means = history.tolist()
    places = (-lags).tolist()
    alphas = np.broadcast_to(alpha, (len(rates), len(lags))).tolist()
    for step, (row, rate, is_closed) in enumerate(zip(alphas, rates.tolist(), closed.tolist())):
        survivors = 0.0
        for chance, place in zip(row, places):
            survivors += chance * means[place]
        if is_closed:
            rates[step] = rate = max(means[-1] - survivors, 0.0)
        means.append(survivors + rate)
    return rates


def is_stable(polynomial: Array, radius: float = 1.0) -> bool:
    """Whether a lag polynomial that begins with 1 has all its inverse roots inside the circle of this radius.

    This is Schur and Cohn's test: every partial autocorrelation lies inside (−1, 1).
    """
    polynomial = polynomial / radius ** np.arange(len(polynomial))
    while len(polynomial) > 1 and abs(last := polynomial[-1]) < 1 - 1e-10:
        polynomial = (polynomial - last * polynomial[::-1])[:-1] / (1 - last**2)
    return len(polynomial) == 1


def sum_of_alphas(places: Array, size: int, series: str | None = None) -> list[Linear]:
    """The condition that the alphas in these places, among `size` parameters, add up to at most 1.

    A single alpha needs none, since its own bound says as much.
    """
    if len(places) < 2:
        return []
    matrix = np.zeros((1, size))
    matrix[0, places] = -1.0
    whose = "" if series is None else f" of {series}"
    return [Linear(f"the sum of the alphas{whose} <= 1", matrix, 1.0)]


def faint_memories(values: Array) -> list[float]:
    """The decays near 1 and −1 at which a weighted sum of past values best predicts a long series, if only faintly.

    On white noise, a recursion of order (1, 1) has chance peaks for memories of every length up to the sample's. In a
    long series most of those are beyond the reach of fixed starts, so a family starts from these decays too.
    """
    if len(values) < _LONG:
        return []
    centred = values - values.mean()

    def score_statistic(decay: float) -> float:
        past = lfilter([0.0, 1.0], [1.0, -decay], centred)
        return (past @ centred) ** 2 / (past @ past) / centred.var()

    decays = 1 - np.geomspace(0.03, 4 / len(values), 12)
    best = [max(side, key=score_statistic) for side in (decays, -decays)]
    return [decay for decay in best if score_statistic(decay) < _BEYOND_CHANCE]
