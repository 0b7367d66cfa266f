"""The INGARCH recursion at given parameters: its polynomials, its compiled sampler and its stationary moments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_acovf

from inarx._typing import Array
from inarx.base.conditional.stepping import invalid_mean
from inarx.dynamics.autoregression import is_stable
from inarx.kernels import ingarch
from inarx.kernels.draws import ingredients
from inarx.laws.count_law import CountLaw, Recipe
from inarx.models.ingarch.link import Link

NO_EXPOSURE = np.empty(0)
_LONGEST_BURN_IN = 2_000_000


def bad_mean(mean: float, where: str, bounded: bool) -> ValueError:
    if bounded:
        return ValueError(
            f'The probability leaves the range 0 to 1 at {where}. Use link="logit", under which it stays inside.'
        )
    if mean < 0:
        return ValueError(
            f'The regressors drive the mean negative at {where}. Use link="log", under which it stays positive.'
        )
    return invalid_mean(mean, where)


@dataclass(frozen=True)
class Process:
    """s_t = drive_t + Σ alpha[j]·z_{t − count_lags[j]} + Σ beta[j]·s_{t − mean_lags[j]}, as in the kernel."""

    count_lags: Array
    mean_lags: Array
    alpha: Array
    beta: Array
    law: CountLaw
    shape: Array
    link: Link
    bounded: bool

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
        if not self.link.is_curved or np.abs(self.autoregression).sum() < 2 - 1e-10:
            return self.persistence < 1 - 1e-10
        return is_stable(self.autoregression)

    def require_stationary(self, purpose: str) -> None:
        if not self.is_stationary:
            raise ValueError(
                f"The model is not stationary (the alphas and betas add up to {self.persistence:.6g}), "
                f"so it has no {purpose}."
            )

    @cached_property
    def recipe(self) -> Any:
        """The law in the form that the compiled sampler takes, if it has one."""
        recipe = self.law.recipe(self.shape)
        return recipe and tuple(map(float, recipe))

    @property
    def is_additive(self) -> bool:
        """Whether a count's log generating function is proportional to its mean."""
        return (self.law.additive and self.law.has_log_pgf) or self.recipe == Recipe()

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
        assert self.recipe is not None
        law = *ingredients(self.recipe, self.bounded), self.link.code
        pads = NO_EXPOSURE if (exposure == 1).all() else 1 / exposure
        pads = 0.5 / exposure if self.link is Link.LOGIT else pads
        room = np.empty((2, len(known)))
        if (step := ingarch.simulate_paths(counts, means, known, exposure, pads, *dynamics, *law, rng, *room)) >= 0:
            raise bad_mean(means[step], f"{label(step)}, on a simulated path", self.bounded)
        return counts, means / repetitions

    @property
    def burn_in(self) -> int:
        """The number of steps in which the process forgets its start."""
        self.require_stationary("stationary sample")
        decay = np.clip(np.abs(self.alpha).sum() + np.abs(self.beta).sum(), 1e-9, None)
        decay = decay if decay < 1 else max(0.999, self.persistence)
        return min(self.memory * (1 + int(-20 / np.log(decay))), _LONGEST_BURN_IN)

    def draw_stationary(
        self, drive: Array, exposure: Array, rng: np.random.Generator, label: Callable[[int], str]
    ) -> Array:
        """A series that has been running on its average drive for so long that its start is forgotten."""
        burn_in = self.burn_in
        history = np.full(self.memory, drive.mean() / (1 - self.persistence))
        known = self.add_history(np.concatenate([np.full(burn_in, drive.mean()), drive]), history, history)
        exposure = np.concatenate([np.full(burn_in, exposure[0]), exposure])
        return self.simulate(known, exposure, 1, rng, lambda step: label(max(step - burn_in, 0)))[0][burn_in:, 0]

    # The stationary law, at a constant drive and exposure.

    def impulse(self, steps: int) -> Array:
        """The effect of one count's surprise on the count so many steps later, under the identity link."""
        return lfilter(self.moving_average, self.autoregression, np.arange(steps) == 0)

    def linear_moments(self, drive: float, exposure: float, largest_lag: int) -> tuple[float, float | None, Array]:
        """The mean, variance and autocorrelations under the identity link.

        The variance has a formula only if the law's is quadratic in its mean, and is otherwise None.
        """
        mean = exposure * drive / (1 - self.persistence)
        if mean < 0:
            raise bad_mean(mean, "their average", self.bounded)
        unit = arma_acovf(self.autoregression, self.moving_average, largest_lag + 1)
        if (quadratic := self.law.quadratic_variance(self.shape)) is None:
            return mean, None, unit / unit[0]
        # The surprises' variance is E(a·m + b·m²), which takes in the variance of m.
        a, b = quadratic
        remainder = 1 - b * (unit[0] - 1)
        variance = unit[0] * (a * mean + b * mean**2) / remainder if remainder > 0 else np.inf
        return mean, float(variance), unit / unit[0]
