"""The counts that follow from a known law of the chain."""

from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from inarx._typing import Array
from inarx.kernels.gamma_mixtures import simulate_chain
from inarx.models.gamma_cox.mixtures import GammaMixtures
from inarx.predictive.inversion import PgfLaws


@dataclass(frozen=True)
class CoxFuture:
    """Counts with these mean rates. `start` has one row: the chain in the first of their periods."""

    start: GammaMixtures
    rho: float
    rates: Array

    def periods(self) -> PgfLaws:
        return self.after(np.arange(len(self.rates)))

    def after(self, lags: Array) -> PgfLaws:
        """The law of each count, if it comes so many periods after `start`."""
        carried = self.rho**lags
        mean, variance = self._chain_moments(carried)
        laws = _Later(self.start, carried, self.rates)
        return PgfLaws(laws.log_pgf, self.rates * mean, self.rates * (mean + self.rates * variance))

    def total(self) -> PgfLaws:
        mean, variance = self._chain_moments(self.rho ** np.arange(len(self.rates)))
        # Cov(X_s, X_t) = rho^(t − s)·Var X_s for s ≤ t.
        onward = signal.lfilter([1.0], [1.0, -self.rho], self.rates[::-1])[::-1]
        spread = (self.rates * variance) @ (2 * onward - self.rates)
        return PgfLaws(self._total_log_pgf, np.array([self.rates @ mean]), np.array([self.rates @ mean + spread]))

    def simulate(self, repetitions: int, rng: np.random.Generator) -> Array:
        chain = simulate_chain(self.start.sample(repetitions, rng), len(self.rates), self.start.nu, self.rho, rng)
        return rng.poisson(self.rates[:, None] * chain)

    def _chain_moments(self, carried: Array) -> tuple[Array, Array]:
        mean, variance = self.start.moments
        fresh = 1 - carried
        return carried * mean + fresh, carried**2 * variance + fresh * (2 * carried * mean + fresh) / self.start.nu

    def _total_log_pgf(self, u: Array, rows: Array) -> Array:
        log_pgf = np.zeros_like(u)
        v = np.zeros_like(u)
        for rate in self.rates[:0:-1]:
            factor, v = _step_back(v - rate * u, self.start.nu, self.rho)
            log_pgf += factor
        return log_pgf + self.start.log_laplace(v - self.rates[0] * u, rows)


@dataclass(frozen=True)
class _Later:
    """Counts at which the chain has these correlations with `start`."""

    start: GammaMixtures
    carried: Array
    rates: Array

    def log_pgf(self, u: Array, rows: Array) -> Array:
        factor, v = _step_back(-self.rates[rows, None] * u, self.start.nu, self.carried[rows, None])
        return factor + self.start.log_laplace(v, np.zeros_like(rows))


def _step_back(v: Array, nu: float, carried: Array | float) -> tuple[Array, Array]:
    """The A and B in log E(exp(−vX′) | X) = A − B·X, where X′ has the correlation `carried` with X."""
    growth = (1 - carried) / nu * v
    return -nu * special.log1p(growth), carried * v / (1 + growth)
