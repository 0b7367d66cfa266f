"""The exact law of an INAR process's future."""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np
from scipy.signal import lfilter

from inarx._typing import Array
from inarx.laws.free_law import FreeLaw
from inarx.laws.mixtures import log_mixture
from inarx.laws.thinning import log_power
from inarx.models.inar.process import Process
from inarx.predictive.inversion import PgfLaws
from inarx.predictive.laws import Prediction


@dataclass(frozen=True)
class Future:
    """The counts that follow a weighted set of histories, each the last `memory` counts, oldest first.

    `rates` covers the steps after the histories. The first `skipped` of those are missing counts at the
    end of the sample, and the rest are forecast.
    """

    process: Process
    histories: Array
    weights: Array
    rates: Array
    skipped: int = 0
    exact: bool = True

    def predict(self) -> Prediction:
        mean, variance, total_variance = self._varying_moments() if self.process.varies else self._moments()
        periods = PgfLaws(partial(self._log_pgf, False), mean, variance, exact=self.exact)
        if isinstance(self.process.innovation, FreeLaw):
            periods = _BoundedLaws(periods, self)
        total = PgfLaws(partial(self._log_pgf, True), mean.sum(keepdims=True), total_variance, exact=self.exact)
        return Prediction(periods, total)

    def simulate(self, repetitions: int, rng: np.random.Generator) -> Array:
        histories = self.histories[rng.choice(len(self.weights), repetitions, p=self.weights)]
        return self.process.simulate(histories.T, self.rates, rng)[self.skipped :]

    def _moments(self) -> tuple[Array, Array, Array]:
        """The means, the variances and the total's variance.

        Given a history, y is an autoregression whose shocks are uncorrelated, each with the mean of the
        conditional variance. Uncertainty about the history adds the variance of the means.
        """
        process, memory, steps = self.process, self.process.memory, len(self.rates)
        levels = np.zeros((len(self.weights), memory + steps))
        levels[:, :memory] = self.histories
        lagged = memory + np.arange(steps)[:, None] - process.lags
        levels[:, memory:] = lfilter([1.0], process.polynomial, self.rates + levels[:, lagged] @ process.alpha)
        expected = self.weights @ levels
        shocks = process.moments(expected[lagged], self.rates)[1]
        impulse = lfilter([1.0], process.polynomial, np.arange(steps) == 0)
        spread = (levels - expected)[:, memory + self.skipped :]
        variance = np.convolve(np.trim_zeros(impulse**2, "b"), shocks)[self.skipped : steps] + self.weights @ spread**2
        on_total = lfilter([1.0], process.polynomial, np.arange(steps) < steps - self.skipped)[::-1]
        total_variance = on_total**2 @ shocks + self.weights @ spread.sum(axis=1) ** 2
        return expected[memory + self.skipped :], variance, np.array([total_variance])

    def _varying_moments(self) -> tuple[Array, Array, Array]:
        """The same for one lag whose α changes, which has a single history."""
        process, alpha = self.process, self.process.alpha[:, 0]
        means = _accumulate(alpha, self.rates, float(self.histories[0, 0]))
        shocks = process.moments(np.append(self.histories[0], means[:-1])[:, None], self.rates)[1]
        counted = 1.0 * (np.arange(len(alpha)) >= self.skipped)
        on_total = _accumulate(np.append(0.0, alpha[:0:-1]), counted[::-1])[::-1]
        return means[self.skipped :], _accumulate(alpha**2, shocks)[self.skipped :], np.array([on_total**2 @ shocks])

    def _log_pgf(self, total: bool, u: Array, rows: Array) -> Array:
        """log E(1 + u)^Y, for Y the count at each of the given steps, or the total.

        z is the generating function of all that one unit adds to Y, through itself and its descendants:
        z_k = s_k Π_j g_j(z_{k+j}), going back from the last step. Every row takes the same number of steps
        back at a time, and drops out when it has passed through its history. All values are held less 1.
        """
        process, memory = self.process, self.process.memory
        last = np.array([len(self.rates) - 1]) if total else rows + self.skipped
        arrivals = np.zeros_like(u)
        survivors = np.zeros((*u.shape, len(self.weights)), u.dtype)
        later: dict[int, Array] = {}
        for back in range(last[-1] + memory + 1):
            # Rows before `future` are in their history, and those before `first` are done.
            first, future = np.searchsorted(last, [back - memory, back])
            counted = back < len(self.rates) - self.skipped if total else back == 0
            z = u[first:].copy() if counted else np.zeros_like(u[first:])
            for j, lag in enumerate(process.lags):
                if back >= lag:
                    alpha = process.alpha[last[first:] - back + 1] if process.varies else process.alpha[j]
                    # Only descendants in the future count: those in the history are in it already.
                    offspring = process.thinning.pgf_minus_one(alpha, later[back - lag])
                    tail = z[len(z) - len(offspring) :]
                    offspring = offspring[len(offspring) - len(tail) :]
                    tail += offspring + tail * offspring
            if future < len(last):
                rates = self.rates[last[future:] - back, None]
                arrivals[future:] += process.innovation.log_pgf(z[future - first :], rates, process.extra)
            if first < future:
                units = self.histories[:, memory + last[first:future] - back].T[:, None]
                survivors[first:future] += log_power(units, z[: future - first, :, None])
            later[back] = z[future - first :]
            later.pop(back - memory, None)
            if not total and back % 16 == 15 and all(self._negligible(values) for values in later.values()):
                break
        return arrivals + (survivors[..., 0] if len(self.weights) == 1 else log_mixture(survivors, self.weights))

    def _negligible(self, values: Array) -> bool:
        """Whether units this far back no longer move the generating function. It has diverged where NaN."""
        return not (np.abs(values) > 1e-19 / (1 + self.rates.max() + self.histories.max(initial=0))).any()


def _accumulate(factors: Array, terms: Array, start: float = 0.0) -> Array:
    """x_t = factors_t·x_{t−1} + terms_t."""
    steps = accumulate(zip(factors.tolist(), terms.tolist()), lambda x, step: step[0] * x + step[1], initial=start)
    return np.array(list(steps)[1:])


class _BoundedLaws(PgfLaws):
    """The forecasts of an innovation with a finite support, where rounding must not pass for a probability."""

    def __init__(self, laws: PgfLaws, future: Future) -> None:
        super().__init__(laws.log_pgf, laws.mean, laws.variance, exact=laws.exact)
        self._future, self.beyond_support = future, future.process.innovation.beyond_support

    def logpmf(self, k: Array) -> Array:
        future, process = self._future, self._future.process
        memory, steps, active = process.memory, len(future.rates), process.lags[process.alpha > 0]
        lowest, highest = np.flatnonzero(process.extra)[[0, -1]]
        # The largest count is reached when every unit survives, and geometric successors have no limit.
        most = np.append(future.histories.max(axis=0), np.zeros(steps))
        for t in range(memory, memory + steps):
            survivors = min(most[t - active].sum(), 1e18)
            most[t] = highest + (np.inf if survivors and process.thinning.sign > 0 else survivors)
        possible = (lowest <= k) & (k <= most[memory + future.skipped :])
        # Where the history holds every lag that matters the sum is direct, and finds the gaps in the support too.
        rows = np.arange(future.skipped, steps)
        direct = possible & (rows < active.min(initial=steps)) & (len(future.weights) == 1)
        result = super().logpmf(np.where(possible & ~direct, k, -1))
        if direct.any():
            lagged = np.where(process.alpha > 0, most[memory + rows[direct, None] - process.lags], 0)
            laws = process.one_step(lagged.astype(np.int64), future.rates[rows[direct]])
            result[direct] = laws.logpmf(k[direct])
        return result
