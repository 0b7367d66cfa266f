"""One series at given parameters: its moments, its sampler, and the laws of its arrivals and its survivors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from inarx._typing import Array
from inarx.dynamics.autoregression import Autoregression
from inarx.kernels.brcinar import arrival_jets, simulate_paths, survivors_window
from inarx.laws.quadratic import NegativeBinomial1
from inarx.models.brcinar.transition import LARGE_COUNT, RELIABLE, TransitionParts, log_probabilities
from inarx.predictive.convolved import Pmf, as_table, convolve
from inarx.predictive.laws import Table

_INNOVATION = NegativeBinomial1()
# α and ρ are kept this far inside their ranges, which changes no digit and leaves no ratio of zeros.
_LEAST_SHARE = 1e-100
_LEAST_KAPPA = 1e-40
# There are more knots than coefficients, so that a polynomial that fits them all has been tested.
_KNOTS = 20
_DEGREE = 12


@dataclass(frozen=True)
class RandomCoefficientProcess(Autoregression):
    """y_t = Σ a_tj ∘ y_{t − lags[j]} + e_t, where a_tj has the mean alpha[j] and the variance var_alpha[j].

    Methods take the means of e_t as `rates`.
    """

    var_alpha: Array
    sigma2: float

    @property
    def rho(self) -> Array:
        """The correlation between two units' fates: var_alpha as a share of its largest value."""
        return (self.var_alpha / np.maximum(self.alpha * (1 - self.alpha), 1e-300)).clip(0, 1)

    def moments(self, lagged: Array, rates: Array) -> tuple[Array, Array]:
        """The conditional mean and variance. An innovation varies at least as Poisson's, unless its mean is zero."""
        thinning = (lagged * (lagged - 1.0)) @ self.var_alpha + lagged @ (self.alpha * (1 - self.alpha))
        return lagged @ self.alpha + rates, thinning + np.maximum(self.sigma2, rates) * (rates > 0)

    def width(self, variances: Array, rates: Array) -> Array:
        """Roughly, the size of the tables of counts with these variances: the bulk, and the innovation's tail."""
        deviations = np.sqrt(variances)
        return 20 + 15 * deviations + np.minimum(40 * self.sigma2 / np.maximum(rates, 1e-100), 1e4 * deviations)

    def logpmf(self, counts: Array, lagged: Array, rates: Array) -> Array:
        """Each row's log P(count | lagged).

        A lag that is missing or yet to come gives many rows that differ in it alone, and the result is smooth in it.
        """
        varies = (lagged != lagged[:1]).any(axis=0)
        if varies.sum() != 1 or np.ptp(counts) or np.ptp(rates):
            return self._logpmf(counts, lagged, rates)
        distinct, places = np.unique(lagged[:, varies].ravel(), return_inverse=True)

        def given(units: Array) -> Array:
            rows = slice(len(units))
            return self._logpmf(counts[rows], np.where(varies, units[:, None], lagged[0]), rates[rows])

        return _interpolated(given, distinct)[places]

    def _logpmf(self, counts: Array, lagged: Array, rates: Array) -> Array:
        logs = np.full(len(counts), np.nan)
        for t in np.flatnonzero((counts >= LARGE_COUNT) & (rates > 0) & (len(self.lags) > 1)):
            logs[t] = self._logpmf_of_likely(int(counts[t]), lagged[t], rates[t : t + 1])
        if (rest := np.isnan(logs)).any():
            parts = TransitionParts(self.alpha, self.rho, rates, self._excess(rates))
            logs[rest] = log_probabilities(counts[rest], lagged[rest], parts.rows(rest))
        return logs

    def _logpmf_of_likely(self, count: int, lagged: Array, rate: Array) -> float:
        """A sum over the likely numbers of survivors alone, or NaN if the count is too unlikely for that."""
        kept = self.survivors(lagged)
        low = max(count - kept.highest, 0)
        high = count - kept.lowest
        if high < 0:
            return np.nan
        excess = self._excess(rate)
        spread = 1 + excess[0]
        likeliest = int(np.clip(rate[0] - excess[0], low, high))
        arriving = _negbin_ratios(rate[0] / spread, excess[0] / spread, low, high, likeliest)[::-1]
        log = arrival_jets(np.array([likeliest]), rate, excess)[0, 0]
        with np.errstate(divide="ignore"):
            log += np.log(arriving @ kept.values[: len(arriving)])
        # The survivors' law has the FFT's errors within its window, and leaves out 1e-15 of its peak beyond it.
        return log if log > np.log(RELIABLE * kept.values.max()) else np.nan

    def _excess(self, rates: Array) -> Array:
        """The innovation's variance over its mean, less 1."""
        return np.maximum(self.sigma2 / np.where(rates > 1e-300, rates, np.inf) - 1, 0.0)

    def draw_after(self, lagged: Array, rates: Array, rng: np.random.Generator) -> Array:
        """A count for each row of lags."""
        scale = np.maximum(self._excess(rates), 1e-12)
        innovations = rng.poisson(rng.gamma(rates / scale, scale))
        side_by_side = replace(self, lags=np.arange(len(self.lags), 0, -1))
        return side_by_side.simulate(lagged.T, innovations[None], rng)[0]

    def survivors(self, lagged: Array) -> Pmf:
        """The law of all that survive of known lags."""
        each = list(map(survivors, lagged, self.alpha, self.rho))
        return reduce(Pmf.plus, each) if each else Pmf(0, np.ones(1))

    def law_after(self, lagged: Array, rate: float) -> Pmf:
        """The law of a count whose lags are known."""
        return arrivals(rate, self.sigma2).plus(self.survivors(lagged))

    def tabulate(self, lagged: Array, rates: Array) -> Table:
        return as_table([self.law_after(row, rate) for row, rate in zip(lagged, rates)])

    def simulate(self, history: Array, innovations: Array, rng: np.random.Generator) -> Array:
        """Paths, steps by repetitions, that continue the columns of `history` (oldest count first)."""
        paths = np.ascontiguousarray(np.concatenate([history, innovations]), np.int64)
        simulate_paths(paths, len(history), self.lags, self.alpha, self.rho, rng)
        return paths[len(history) :]

    # The stationary process.

    @property
    def has_variance(self) -> bool:
        return self.has_mean and self._decays_within(1.0)

    @property
    def forgetting_time(self) -> int:
        """The number of periods after which the impulse weights are below 1e-13."""
        return self.burn_in(decay=30)

    def stationary_moments(self, rate: float) -> tuple[float, float]:
        """The mean and the variance. A shock's variance is the conditional variance at the mean, plus Σv·Var y."""
        mean = self.stationary_mean(rate)
        gain = _gain(self.by_lag(self.alpha)[1:])
        at_mean = self.moments(np.full((1, len(self.lags)), mean), np.array([rate]))[1][0]
        return mean, gain * at_mean / (1 - gain * self.var_alpha.sum())

    def spectral_radius(self) -> float:
        """That of E(A ⊗ A), found without the matrix, which has memory⁴ entries."""
        low = 0.0
        high = 4.0
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (low, middle) if self._decays_within(middle) else (middle, high)
        return low

    def _decays_within(self, radius: float) -> bool:
        """Whether the spectral radius is below this one.

        Dividing y_t by radius^(t/2) gives a process of the same kind, whose second moments die out if Σv·Σψ² < 1.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            scale = np.minimum(radius ** (-0.5 * self.lags), 1e100)
            return bool(_gain(self.by_lag(self.alpha * scale)[1:]) * (self.var_alpha @ scale**2) < 1)


def _interpolated(function: Callable[[Array], Array], counts: Array) -> Array:
    """A costly function at rising counts. Where a polynomial fits it to 1e-9, that stands in for it."""
    if len(counts) <= 6 * _KNOTS:
        return function(counts)
    knots = counts[np.round((len(counts) - 1) * np.sin(np.linspace(0, np.pi / 2, _KNOTS)) ** 2).astype(int)]
    values = function(knots)
    if np.isfinite(values).all():
        polynomial = np.polynomial.Chebyshev.fit(knots, values, _DEGREE)
        # Logarithms of probabilities are differences of terms the size of the counts, whose rounding they keep.
        if np.abs(polynomial(knots) - values).max() < 1e-9 + 1e-14 * counts[-1]:
            return polynomial(counts)
    return np.concatenate([_interpolated(function, half) for half in np.array_split(counts, 2)])


def _gain(coefficients: Array) -> float:
    """Σψ² = 1/Π(1 − π_k²) of an autoregression, by Levinson's recursion run backward, or inf if it explodes."""
    gain = 1.0
    while len(coefficients):
        partial = coefficients[-1]
        if not abs(partial) < 1:
            return np.inf
        gain /= 1 - partial**2
        coefficients = (coefficients[:-1] + partial * coefficients[-2::-1]) / (1 - partial**2)
    return gain


def arrivals(mean: float, variance: float) -> Pmf:
    """The negative binomial law, which is Poisson's if the variance is no more than the mean."""
    return Pmf(*_INNOVATION.window(mean, max(variance / mean - 1, 0.0) if mean > 0 else 0.0))


def survivors(units: int, alpha: float, rho: float) -> Pmf:
    """The beta-binomial law of the survivors of so many units."""
    if units < 2:
        return Pmf(0, np.array([1 - alpha, alpha] if units else [1.0]))
    return Pmf(*survivors_window(int(units), *_shapes(alpha, rho), rho))


def thinned(units: Pmf, alpha: float, rho: float) -> Pmf:
    """The law of the survivors when the number of units is itself random."""
    mixture = np.zeros(units.highest + 1)
    low = max(units.lowest, 1)
    mixture[0] = units.values[0] * (units.lowest == 0)
    stay, leave = _shapes(alpha, rho)
    while low <= units.highest:
        # A block spans seven deviations of the count U + V of `_thin_block`, which keeps its divisor near its peak.
        deviation = math.sqrt(low + low**2 * rho / (stay + leave))
        width = int(min(7 * deviation, low + 32))
        block = Pmf(low, units.values[low - units.lowest :][:width])
        if (mass := block.values.sum()) > 0:
            law = _thin_block(block, stay, leave, rho)
            mixture[law.lowest : law.highest + 1] += law.values * (mass / law.values.sum())
        low += width
    return Pmf(0, mixture).trimmed()


def _shapes(alpha: float, rho: float) -> tuple[float, float]:
    """ακ and (1 − α)κ, with κ = 1 − ρ. They are ρ times the two parameters of the coefficient's Beta law."""
    kappa = max(1 - rho, _LEAST_KAPPA)
    return max(alpha, _LEAST_SHARE) * kappa, max(1 - alpha, _LEAST_SHARE) * kappa


def _thin_block(units: Pmf, stay: float, leave: float, rho: float) -> Pmf:
    """The law of the survivors, up to a factor, for numbers of units that lie close together.

    Let U and V be independent negative binomial counts with one ratio of variance to mean, whose sizes are the Beta
    law's parameters. Given U + V = x, the count U has the law of the survivors of x units. So k units survive with the
    probability P(U = k)·Σ_x P(V = x − k)·P(x units)/P(U + V = x), which is a convolution.
    """
    centre = (units.lowest + units.highest) / 2
    scale = centre / (stay + leave + centre * rho)

    # A window leaves out the share exp(−depth) of its law, which may be more where the block has little weight.
    depth = max(55 + math.log(units.values.sum()), 15)

    def window(shape: float, lowest: int, highest: int) -> Pmf:
        mean = centre * shape / (stay + leave)
        excess = centre * rho / (stay + leave)
        reach = math.sqrt(2 * depth * mean * (1 + excess))
        low = int(max(mean - reach, lowest, 0))
        high = int(min(mean + reach + depth * (1 + excess), highest))
        return Pmf(low, _negbin_ratios(scale * shape, scale * rho, low, high, mean))

    kept = window(stay, 0, units.highest)
    lost = window(leave, units.lowest - kept.highest, units.highest - kept.lowest)
    both = _negbin_ratios(scale * (stay + leave), scale * rho, units.lowest, units.highest, centre)
    weights = units.values / both
    # V = 0 can be far likelier than any other value, so it stays out of the FFT, whose errors would follow its size.
    sums = np.append(convolve(weights, lost.values[:0:-1]), 0.0)
    sums[-len(weights) :] += weights * lost.values[0]
    start = units.lowest - lost.highest
    low = max(start, kept.lowest)
    high = min(start + len(sums) - 1, kept.highest)
    sums = sums[low - start : high + 1 - start]
    chances = kept.values[low - kept.lowest : high + 1 - kept.lowest]
    return Pmf(low, np.maximum(sums, 0.0) * chances)


def _negbin_ratios(first: float, step: float, low: int, high: int, mean: float) -> Array:
    """P(k) for k = low..high, over its value nearest to the mean, where P(k + 1)/P(k) = (first + k·step)/(k + 1)."""
    k = np.arange(low, high, dtype=float)
    ratios = (first + k * step) / (k + 1)
    place = max(int(mean) - low, 0)
    return np.concatenate([(1 / ratios[:place][::-1]).cumprod()[::-1], [1.0], ratios[place:].cumprod()])
