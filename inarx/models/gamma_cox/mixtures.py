"""Mixtures of gamma laws, which are what is known of the chain in each period, and the counts that follow from one."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import signal, special

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels.gamma_mixtures import log_convolve, log_power_sums, simulate_chain
from inarx.predictive.inversion import PgfLaws

# Components with less weight than this move no quantile.
_LOG_NEGLIGIBLE = np.log(1e-15)


@dataclass
class GammaMixtures:
    """Row i mixes Gamma(shape nu + m, scale[i]) over sizes[i] values m = lowest[i], lowest[i] + stride[i], ….

    `log_weights` and `m` have the rows one after another, and `starts` the place of each row's first component. Each
    row's weights are scaled to add up to 1.
    """

    nu: float
    scale: Array
    lowest: Array
    stride: Array
    sizes: Array
    log_weights: Array

    @classmethod
    def single(cls, nu: float, m: int, scale: float) -> "GammaMixtures":
        """One row with one component."""
        return cls(nu, np.array([scale]), np.array([m]), np.array([1]), np.array([1]), np.zeros(1))

    def __post_init__(self) -> None:
        self.starts = np.append(0, self.sizes.cumsum())
        self.m = _lattice(self.lowest, self.stride, self.sizes)
        self.log_weights = self.log_weights - self.each(self.log_sum(self.log_weights))

    @cached_property
    def _ratios(self) -> Array:
        """Each weight over the one before it, and over the one after it."""
        steps = np.diff(self.log_weights, prepend=0.0, append=0.0)
        return np.exp([steps[:-1], -steps[1:]])

    def each(self, by_row: Array) -> Array:
        return np.repeat(by_row, self.sizes)

    def average(self, values: Array) -> Array:
        return np.add.reduceat(np.exp(self.log_weights) * values, self.starts[:-1])

    def log_sum(self, logs: Array) -> Array:
        top = np.maximum.reduceat(logs, self.starts[:-1])
        return top + np.log(np.add.reduceat(np.exp(logs - self.each(top)), self.starts[:-1]))

    def take(self, rows: Array) -> "GammaMixtures":
        sizes = self.sizes[rows]
        log_weights = self.log_weights[_lattice(self.starts[rows], 1, sizes)]
        return GammaMixtures(self.nu, self.scale[rows], self.lowest[rows], self.stride[rows], sizes, log_weights)

    def trimmed(self) -> "GammaMixtures":
        """Without the negligible components at either end."""
        places = np.flatnonzero(self.log_weights > _LOG_NEGLIGIBLE)
        bounds = np.searchsorted(places, self.starts)
        first = places[bounds[:-1]]
        last = places[bounds[1:] - 1]
        sizes = last - first + 1
        log_weights = self.log_weights[_lattice(first, 1, sizes)]
        return replace(self, lowest=self.m[first], sizes=sizes, log_weights=log_weights)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Each row's mean and variance."""
        mean = self.average(self.m)
        spread = self.average((self.m - self.each(mean)) ** 2)
        return self.scale * (self.nu + mean), self.scale**2 * (self.nu + mean + spread)

    def log_laplace(self, v: Array, rows: Array) -> Array:
        """log E exp(−vX) in the given rows, and NaN for a real v beyond the pole."""
        log_base = -special.log1p(self.scale[rows, None] * v)
        steps = (self.stride[rows, None] * log_base).astype(complex)
        sums = log_power_sums(self.log_weights, self._ratios, self.starts, rows, steps)
        return (self.nu + self.lowest[rows, None]) * log_base + (sums if np.iscomplexobj(v) else sums.real)

    def counts(self, rates: Array) -> PgfLaws:
        """The law of a Poisson count with the mean rate·X, in each row."""
        mean, variance = self.moments
        return PgfLaws(
            partial(self._log_pgf, rates),
            rates * mean,
            rates * mean + rates**2 * variance,
            direct_logpmf=partial(self._logpmf, rates),
        )

    def _log_pgf(self, rates: Array, u: Array, rows: Array) -> Array:
        return self.log_laplace(-rates[rows, None] * u, rows)

    def _logpmf(self, rates: Array, counts: Array, rows: Array) -> Array:
        """A mixture of negative binomial probabilities, of counts above zero."""
        own = self.take(rows)
        z = rates[rows] * own.scale
        shapes = self.nu + own.m
        by_component = -special.betaln(shapes, own.each(counts)) - shapes * own.each(np.log1p(z))
        return special.xlogy(counts, z / (1 + z)) - np.log(counts) + own.log_sum(own.log_weights + by_component)

    def quantile(self, level: float) -> Array:
        """Newton's method on log(X/scale), from the gamma law with the same moments.

        The log of the cdf is concave there, so the steps close in from below.
        """
        own = self.trimmed()
        shapes = self.nu + own.m
        mean, variance = self.moments
        least = special.gammaincinv(shapes[own.starts[:-1]], level).clip(1e-300)
        x = np.maximum(special.gammaincinv(mean**2 / variance, level) * variance / mean / self.scale, least)
        for _ in range(100):
            each = own.each(x)
            cdf = own.average(special.gammainc(shapes, each))
            slope = own.average(np.exp(shapes * np.log(each) - each - special.gammaln(shapes)))
            before = x
            x = np.maximum(x * (level / cdf) ** (cdf / slope), least)
            # The step from an error of 1e-6 leaves one of 1e-12.
            if ((x == before) | (np.abs(cdf - level) < 1e-6 * min(level, 1 - level))).all():
                break
        return self.scale * x

    def joined_with(self, other: "GammaMixtures") -> "GammaMixtures":
        """The law given two sets of counts that are independent given X: both densities over the prior's.

        Components m and j give the component m + j, with a weight in proportion to
        Γ(ν + m + j)/(Γ(ν + m)Γ(ν + j)) · (new scale/own scale)^m · (new scale/other scale)^j.
        """
        scale = 1 / (1 / self.scale + 1 / other.scale - self.nu)
        stride = np.gcd(self.stride, other.stride)
        lowest = self.lowest + other.lowest
        sizes = 1 + ((self.sizes - 1) * self.stride + (other.sizes - 1) * other.stride) // stride
        check_cells(sizes.sum(), "The smoothed rate", "Smooth a part of the series, with apply().")

        def side(own: GammaMixtures) -> tuple[Array, Array, Array]:
            logs = own.log_weights - special.gammaln(self.nu + own.m) + own.m * own.each(np.log(scale / own.scale))
            return logs, own.starts, own.stride // stride

        factors = special.gammaln(self.nu + _lattice(lowest, stride, sizes))
        starts = np.append(0, sizes.cumsum())
        with np.errstate(divide="ignore"):
            log_weights = np.log(log_convolve(*side(self), *side(other), factors, starts))
        return GammaMixtures(self.nu, scale, lowest, stride, sizes, log_weights).trimmed()


def _lattice(lowest: Array, stride: Array | int, sizes: Array) -> Array:
    """The points of all the rows, one row after another."""
    steps = np.repeat(np.broadcast_to(stride, sizes.shape), sizes)
    return np.repeat(lowest - stride * (sizes.cumsum() - sizes), sizes) + steps * np.arange(len(steps))


@dataclass(frozen=True)
class CoxFuture:
    """Counts with these mean rates. `start` has one row: the chain in the first of their periods."""

    start: GammaMixtures
    rho: float
    rates: Array

    def after(self, lags: Array) -> PgfLaws:
        """The law of each count, if it comes so many periods after `start`."""
        carried = self.rho**lags
        mean, variance = self._chain_moments(carried)
        return PgfLaws(partial(self._log_pgf, carried), self.rates * mean, self.rates * (mean + self.rates * variance))

    def total(self) -> PgfLaws:
        mean, variance = self._chain_moments(self.rho ** np.arange(len(self.rates)))
        # Cov(X_s, X_t) = rho^(t − s)·Var X_s for s ≤ t.
        onward = signal.lfilter([1.0], [1.0, -self.rho], self.rates[::-1])[::-1]
        spread = (self.rates * variance) @ (2 * onward - self.rates)
        return PgfLaws(self._total_log_pgf, np.array([self.rates @ mean]), np.array([self.rates @ mean + spread]))

    def simulate(self, repetitions: int, rng: np.random.Generator) -> Array:
        start = self.start
        first = rng.gamma(start.nu + rng.choice(start.m, repetitions, p=np.exp(start.log_weights)), start.scale[0])
        chain = simulate_chain(first, len(self.rates), start.nu, self.rho, rng)
        return rng.poisson(self.rates[:, None] * chain)

    def _chain_moments(self, carried: Array) -> tuple[Array, Array]:
        mean, variance = self.start.moments
        fresh = 1 - carried
        return carried * mean + fresh, carried**2 * variance + fresh * (2 * carried * mean + fresh) / self.start.nu

    def _log_pgf(self, carried: Array, u: Array, rows: Array) -> Array:
        factor, v = self._step_back(-self.rates[rows, None] * u, carried[rows, None])
        return factor + self.start.log_laplace(v, np.zeros_like(rows))

    def _total_log_pgf(self, u: Array, rows: Array) -> Array:
        log_pgf = np.zeros_like(u)
        v = np.zeros_like(u)
        for rate in self.rates[:0:-1]:
            factor, v = self._step_back(v - rate * u, self.rho)
            log_pgf += factor
        return log_pgf + self.start.log_laplace(v - self.rates[0] * u, rows)

    def _step_back(self, v: Array, carried: Array | float) -> tuple[Array, Array]:
        """The A and B in log E(exp(−vX′) | X) = A − B·X, where X′ has the correlation `carried` with X."""
        growth = (1 - carried) / self.start.nu * v
        return -self.start.nu * special.log1p(growth), carried * v / (1 + growth)
