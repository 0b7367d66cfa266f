"""Mixtures of gamma laws: what is known of the chain in each period."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels.gamma_mixtures import fill_log_risings, log_convolve, power_sums
from inarx.kernels.log_terms import tabulate_risings
from inarx.predictive.inversion import PgfLaws

# Components with less weight than this move no quantile.
_LOG_NEGLIGIBLE = np.log(1e-15)


@dataclass(frozen=True)
class GammaMixtures:
    """Row i mixes Gamma(shape nu + m, scale[i]) over sizes[i] values m = lowest[i], lowest[i] + stride[i], ….

    `log_weights` has the rows one after another, each with weights that add up to 1.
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

    @cached_property
    def _starts(self) -> Array:
        return np.concatenate([[0], self.sizes.cumsum()])

    @cached_property
    def _m(self) -> Array:
        return _lattice(self.lowest, self.stride, self.sizes)

    @cached_property
    def _ratios(self) -> Array:
        """Each weight over the one before it, and over the one after it."""
        steps = np.diff(self.log_weights, prepend=0.0, append=0.0)
        return np.exp([steps[:-1], -steps[1:]])

    def _log_risings(self, first: Array, count: Array) -> Array:
        """log Γ(ν + first + count) − log Γ(ν + first) − count·log ν."""
        values = np.empty(len(first))
        table = tabulate_risings(int(first.max() + count.max()), 1 / self.nu)
        fill_log_risings(first, count, 1 / self.nu, table, values)
        return values

    def _each(self, by_row: Array) -> Array:
        return np.repeat(by_row, self.sizes)

    def _average(self, values: Array) -> Array:
        return np.add.reduceat(np.exp(self.log_weights) * values, self._starts[:-1])

    def _log_sum(self, logs: Array) -> Array:
        top = np.maximum.reduceat(logs, self._starts[:-1])
        return top + np.log(np.add.reduceat(np.exp(logs - self._each(top)), self._starts[:-1]))

    def normalised(self) -> "GammaMixtures":
        return replace(self, log_weights=self.log_weights - self._each(self._log_sum(self.log_weights)))

    def take(self, rows: Array) -> "GammaMixtures":
        sizes = self.sizes[rows]
        log_weights = self.log_weights[_lattice(self._starts[rows], np.ones_like(sizes), sizes)]
        return GammaMixtures(self.nu, self.scale[rows], self.lowest[rows], self.stride[rows], sizes, log_weights)

    def trimmed(self) -> "GammaMixtures":
        """Without the negligible components at either end."""
        places = np.flatnonzero(self.log_weights > _LOG_NEGLIGIBLE)
        bounds = np.searchsorted(places, self._starts)
        first = places[bounds[:-1]]
        last = places[bounds[1:] - 1]
        sizes = last - first + 1
        log_weights = self.log_weights[_lattice(first, np.ones_like(sizes), sizes)]
        return replace(self, lowest=self._m[first], sizes=sizes, log_weights=log_weights)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Each row's mean and variance."""
        mean = self._average(self._m)
        spread = self._average((self._m - self._each(mean)) ** 2)
        return self.scale * (self.nu + mean), self.scale**2 * (self.nu + mean + spread)

    def log_laplace(self, v: Array, rows: Array) -> Array:
        """log E exp(−vX) in the given rows, and NaN for a real v beyond the pole."""
        log_base = -special.log1p(self.scale[rows, None] * v)
        steps = self.stride[rows, None] * log_base
        peaks = np.empty(steps.shape, np.int64)
        sums = np.empty(steps.shape, complex)
        with np.errstate(all="ignore"):
            bases = np.exp(steps)
            log_sizes = np.ascontiguousarray(steps.real)
            factors = np.array([bases, 1 / bases], complex).view(float)
            power_sums(self.log_weights, self._ratios, self._starts, rows, log_sizes, factors, peaks, sums.view(float))
            largest = self.log_weights[self._starts[rows, None] + peaks] + peaks * steps
            rest = np.log(sums if np.iscomplexobj(v) else sums.real)
        return (self.nu + self.lowest[rows, None]) * log_base + largest + rest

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
        """A mixture of negative binomial probabilities."""
        own = self.take(rows)
        z = rates[rows] * own.scale
        by_component = self._log_risings(own._m, own._each(counts)) - own._m * own._each(np.log1p(z))
        shared = special.xlogy(counts, self.nu * z) - (self.nu + counts) * np.log1p(z) - special.gammaln(counts + 1)
        return shared + own._log_sum(own.log_weights + by_component)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draws from the first row."""
        weights = np.exp(self.log_weights[: self.sizes[0]])
        return rng.gamma(self.nu + rng.choice(self._m[: self.sizes[0]], size, p=weights), self.scale[0])

    def quantile(self, level: float) -> Array:
        """Newton's method on log(X/scale), from the gamma law with the same moments and inside a bracket."""
        own = self.trimmed()
        mean, variance = self.moments

        def gamma_quantile(shape: Array) -> Array:
            return np.log(np.maximum(special.gammaincinv(shape, level), 1e-300))

        low, high = (gamma_quantile(self.nu + own._m[ends]) for ends in (own._starts[:-1], own._starts[1:] - 1))
        point = np.clip(gamma_quantile(mean**2 / variance) + np.log(variance / mean / self.scale), low, high)
        rows = np.flatnonzero(high > low)
        for _ in range(100):
            if not len(rows):
                break
            here = point[rows]
            cdf, slope = own.take(rows)._cdf_of_log(here)
            low[rows] = np.where(cdf < level, here, low[rows])
            high[rows] = np.where(cdf < level, high[rows], here)
            with np.errstate(all="ignore"):
                newton = here - (cdf - level) / slope
            inside = (low[rows] <= newton) & (newton <= high[rows])
            point[rows] = np.where(inside, newton, (low[rows] + high[rows]) / 2)
            # The step from an error of 1e-6 leaves one of 1e-12.
            close = inside & (np.abs(cdf - level) < 1e-6 * min(level, 1 - level))
            rows = rows[~close & (high[rows] - low[rows] > 1e-12)]
        return self.scale * np.exp(point)

    def _cdf_of_log(self, point: Array) -> tuple[Array, Array]:
        """The cdf and density of log(X/scale) at one point a row."""
        shape = self.nu + self._m
        x = self._each(np.exp(point))
        density = np.exp(shape * self._each(point) - x - special.gammaln(shape))
        return self._average(special.gammainc(shape, x)), self._average(density)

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

        def log_gamma(m: Array) -> Array:
            return self._log_risings(np.zeros_like(m), m)

        def side(own: GammaMixtures) -> tuple[Array, Array, Array]:
            logs = own.log_weights - log_gamma(own._m) + own._m * own._each(np.log(scale / own.scale))
            return logs, own._starts, own.stride // stride

        factors = log_gamma(_lattice(lowest, stride, sizes))
        starts = np.concatenate([[0], sizes.cumsum()])
        with np.errstate(divide="ignore"):
            log_weights = np.log(log_convolve(*side(self), *side(other), factors, starts))
        return GammaMixtures(self.nu, scale, lowest, stride, sizes, log_weights).normalised().trimmed()


def _lattice(lowest: Array, stride: Array, sizes: Array) -> Array:
    """The points of all the rows, one row after another."""
    places = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
    return np.repeat(lowest, sizes) + np.repeat(stride, sizes) * places
