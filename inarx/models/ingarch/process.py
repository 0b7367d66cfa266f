"""The INGARCH recursion at given parameters: the law of a count, the stationary moments and the sampler."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_acovf

from inarx._typing import Array
from inarx.estimation.moments import autocovariances
from inarx.kernels import ingarch
from inarx.predictive.inversion import PgfLaws

NO_EXPOSURE = np.empty(0)
_LONGEST_BURN_IN = 2_000_000
_LONG_RUN = 1_000_000


class Distribution(NamedTuple):
    """The law of a count given its mean m. Its variance is m + dispersion·m^power."""

    label: str
    kind: int
    power: int


DISTRIBUTIONS = {
    "poisson": Distribution("Poisson", ingarch.POISSON, 0),
    "negbin": Distribution("negative binomial", ingarch.NEGBIN, 2),
    "negbin1": Distribution("negative binomial 1", ingarch.NEGBIN1, 1),
}


def bad_mean(mean: float, where: str) -> ValueError:
    if mean < 0:
        return ValueError(
            f'The regressors drive the mean negative at {where}. Use link="log", under which it stays positive.'
        )
    return ValueError(
        f"The mean overflows at {where}. The model may be explosive: forecast fewer steps, or check the regressors."
    )


@dataclass(frozen=True)
class Process:
    """s_t = drive_t + Σ alpha[j]·z_{t − count_lags[j]} + Σ beta[j]·s_{t − mean_lags[j]}, as in the kernel.

    With `old_recursion`, the log link's input is log(y/exposure + 1), as it was in inarx 0.1.0.
    """

    count_lags: Array
    mean_lags: Array
    alpha: Array
    beta: Array
    distribution: Distribution
    dispersion: float
    log: bool
    old_recursion: bool

    @property
    def memory(self) -> int:
        return int(max(self.count_lags.max(initial=0), self.mean_lags.max(initial=0)))

    @property
    def persistence(self) -> float:
        return float(self.alpha.sum() + self.beta.sum())

    @cached_property
    def moving_average(self) -> Array:
        """1 − Σ β_j L^j. With the identity link, the counts are an ARMA process with these two polynomials."""
        coefficients = np.zeros(self.memory + 1)
        coefficients[0], coefficients[self.mean_lags] = 1.0, -self.beta
        return coefficients

    @cached_property
    def autoregression(self) -> Array:
        """1 − Σ (α_j + β_j) L^j."""
        coefficients = self.moving_average.copy()
        coefficients[self.count_lags] -= self.alpha
        return coefficients

    @property
    def is_stationary(self) -> bool:
        """Whether the autoregression is stable. With the log link, that decides for large counts."""
        if not self.log or np.abs(self.autoregression).sum() < 2 - 1e-10:
            return self.persistence < 1 - 1e-10
        # Schur and Cohn's test: every partial autocorrelation lies inside (−1, 1).
        coefficients = self.autoregression
        while len(coefficients) > 1 and abs(last := coefficients[-1]) < 1 - 1e-10:
            coefficients = (coefficients - last * coefficients[::-1])[:-1] / (1 - last**2)
        return len(coefficients) == 1

    def require_stationary(self, purpose: str) -> None:
        if not self.is_stationary:
            raise ValueError(
                f"The model is not stationary (the alphas and betas add up to {self.persistence:.6g}), "
                f"so it has no {purpose}."
            )

    # The law of one count.

    def variance(self, means: Array) -> Array:
        return means + self.dispersion * means**self.distribution.power

    def log_pgf(self, u: Array, means: Array) -> Array:
        """log E(1 + u)^y."""
        d = self.dispersion
        if d == 0:
            return means * u
        if self.distribution.power == 1:
            return means * special.log1p(-d * u) / -d
        return special.log1p(-d * means * u) / -d

    def laws(self, means: Array) -> PgfLaws:
        return PgfLaws(
            partial(self._log_pgf_of_rows, means),
            means,
            self.variance(means),
            direct_logpmf=partial(self._logpmf, means),
        )

    def _log_pgf_of_rows(self, means: Array, u: Array, rows: Array) -> Array:
        return self.log_pgf(u, means[rows, None])

    def _logpmf(self, means: Array, counts: Array, rows: Array) -> Array:
        y, used, kind = counts.astype(float), np.ones(len(rows), bool), self.distribution.kind
        terms = ingarch.criterion_terms(y, used, means[rows], NO_EXPOSURE, kind, self.dispersion, False, 0.0)
        return terms[0] - special.gammaln(y + 1)

    # Paths.

    def add_history(self, drive: Array, inputs: Array, states: Array) -> Array:
        """The drive plus what the last `memory` inputs and states add to each step directly."""
        known = drive.copy()
        for lags, weights, past in ((self.count_lags, self.alpha, inputs), (self.mean_lags, self.beta, states)):
            for lag, weight in zip(lags, weights):
                known[:lag] += weight * past[len(past) - lag :][: len(known)]
        return known

    def simulate(
        self, known: Array, exposure: Array, repetitions: int, rng: np.random.Generator, label: Callable[[int], str]
    ) -> tuple[Array, Array]:
        """Counts, steps by repetitions, and each step's average conditional mean."""
        counts, means = np.empty((len(known), repetitions), np.int64), np.zeros(len(known))
        dynamics = self.count_lags, self.alpha, self.mean_lags, self.beta
        law = self.distribution.kind, self.dispersion, self.log
        pads = NO_EXPOSURE if self.old_recursion or (exposure == 1).all() else 1 / exposure
        if (step := ingarch.simulate_paths(counts, means, known, exposure, pads, *dynamics, *law, rng)) >= 0:
            raise bad_mean(means[step], f"{label(step)}, on a simulated path")
        return counts, means / repetitions

    def draw_stationary(
        self, drive: Array, exposure: Array, rng: np.random.Generator, label: Callable[[int], str]
    ) -> Array:
        """A series that has been running on its average drive for so long that its start is forgotten."""
        self.require_stationary("stationary sample")
        decay = np.clip(np.abs(self.alpha).sum() + np.abs(self.beta).sum(), 1e-9, None)
        decay = decay if decay < 1 else max(0.999, self.persistence)
        burn_in = min(self.memory * (1 + int(-20 / np.log(decay))), _LONGEST_BURN_IN)
        history = np.full(self.memory, drive.mean() / (1 - self.persistence))
        known = self.add_history(np.concatenate([np.full(burn_in, drive.mean()), drive]), history, history)
        exposure = np.concatenate([np.full(burn_in, exposure[0]), exposure])
        return self.simulate(known, exposure, 1, rng, lambda step: label(max(step - burn_in, 0)))[0][burn_in:, 0]

    # The stationary law, at a constant drive and exposure.

    def impulse(self, steps: int) -> Array:
        """The effect of one count's surprise on the count so many steps later, under the identity link."""
        return lfilter(self.moving_average, self.autoregression, np.arange(steps) == 0)

    def stationary_moments(self, drive: float, exposure: float, largest_lag: int) -> tuple[float, float, Array]:
        """The mean, variance and autocorrelations. The log link has no formulas, so a long seeded run stands in."""
        self.require_stationary("marginal moments or autocorrelations")
        if self.log:
            run = self.draw_stationary(
                np.full(_LONG_RUN, drive),
                np.full(_LONG_RUN, exposure),
                np.random.default_rng(0),
                "step {} of a long run".format,
            )
            covariances = autocovariances(run.astype(float), np.arange(largest_lag + 1))
            acf = covariances / covariances[0] if covariances[0] > 0 else 1.0 * (np.arange(largest_lag + 1) == 0)
            return float(run.mean()), float(covariances[0]), acf
        mean = exposure * drive / (1 - self.persistence)
        if mean < 0:
            raise bad_mean(mean, "their average")
        unit = arma_acovf(self.autoregression, self.moving_average, largest_lag + 1)
        # The surprises' variance is E(m + d·m^power), and at a power of 2 that takes in the variance of m.
        remainder = 1 - (self.dispersion * (unit[0] - 1) if self.distribution.power == 2 else 0.0)
        variance = unit[0] * self.variance(np.array(mean)) / remainder if remainder > 0 else np.inf
        return mean, float(variance), unit / unit[0]
