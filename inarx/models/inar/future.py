"""The exact law of an INAR process's future."""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from inarx._typing import Array
from inarx.dynamics.conditioning import Origin
from inarx.dynamics.outlook import FEW_STEPS, Outlook, without_tail
from inarx.laws.poisson import Poisson
from inarx.models.inar.generating import FuturePgf
from inarx.models.inar.process import ThinningProcess
from inarx.predictive.inversion import PgfLaws
from inarx.predictive.laws import Prediction


@dataclass(frozen=True)
class ThinningFuture:
    """The counts after an origin, with a rate for each step. The forecast is all but the origin's skipped steps."""

    process: ThinningProcess
    origin: Origin
    rates: Array

    def predict(self) -> Prediction:
        mean, variance, total_variance = self._moments()
        exact = self.origin.exact
        of_periods = FuturePgf.of(self.process, self.origin, self.rates, is_total=False)
        of_total = FuturePgf.of(self.process, self.origin, self.rates, is_total=True)
        efforts = [partial(self._effort, total) if len(self.rates) > FEW_STEPS else None for total in (False, True)]
        periods = PgfLaws(of_periods, mean, variance, exact=exact, effort=efforts[0])
        if self.process.innovation.support is not None:
            periods = _BoundedLaws(periods, self, self.process.innovation.support)
        total = PgfLaws(of_total, mean.sum(keepdims=True), np.array([total_variance]), exact=exact, effort=efforts[1])
        return Prediction(periods, total)

    def _effort(self, is_total: bool) -> Array:
        """The nanoseconds that `FuturePgf` takes for one point of each law."""
        process, steps = self.process, len(self.rates)
        # A step in the history, and one of any arrivals but Poisson's, takes a logarithm.
        is_poisson = isinstance(getattr(process.innovation, "law", None), Poisson)
        a_step = 2.5 * len(process.lags) + (5.0 if is_poisson else 45.0)
        if is_total:
            return np.array([a_step * steps + 50 * process.memory])
        reach = len(without_tail(process.average.impulse(steps)))
        return a_step * np.arange(self.origin.skipped + 1, steps + 1).clip(max=reach) + 50 * process.memory

    def simulate(self, repetitions: int, rng: np.random.Generator) -> Array:
        return self.process.simulate(self.origin.draw(repetitions, rng), self.rates, rng)[self.origin.skipped :]

    def _moments(self) -> tuple[Array, Array, float]:
        """The means, the variances and the total's variance."""
        outlook = Outlook(self.process, self.origin, self.rates)
        # The conditional variance is linear in the lags, so its mean is its value at their means.
        shock_variances = self.process.moments(outlook.expected_lags, self.rates)[1]
        variances = outlook.variances(shock_variances)[self.origin.skipped :]
        return outlook.mean, variances, outlook.total_variance(shock_variances)


class VaryingThinningFuture(ThinningFuture):
    """The same for one lag whose α changes with time. The origin then has a single history."""

    def _moments(self) -> tuple[Array, Array, float]:
        alpha, skipped, last_count = self.process.alpha[:, 0], self.origin.skipped, self.origin.histories[0, 0]
        means = _accumulate(alpha, self.rates, float(last_count))
        shock_variances = self.process.moments(np.append(last_count, means[:-1])[:, None], self.rates)[1]
        # A shock's weight in the total is w_t = counted_t + α_{t+1}·w_{t+1}, which is solved from the last step back.
        counted = 1.0 * (np.arange(len(alpha)) >= skipped)
        weights_in_total = _accumulate(np.append(0.0, alpha[:0:-1]), counted[::-1])[::-1]
        return means[skipped:], _accumulate(alpha**2, shock_variances)[skipped:], weights_in_total**2 @ shock_variances


def _accumulate(factors: Array, terms: Array, start: float = 0.0) -> Array:
    """x_t = factors_t·x_{t−1} + terms_t."""
    steps = accumulate(zip(factors.tolist(), terms.tolist()), lambda x, step: step[0] * x + step[1], initial=start)
    return np.array(list(steps)[1:])


class _BoundedLaws(PgfLaws):
    """The forecasts of an innovation with a finite support, where rounding must not pass for a probability."""

    def __init__(self, laws: PgfLaws, future: ThinningFuture, support: tuple[int, int]) -> None:
        super().__init__(laws.log_pgf, laws.mean, laws.variance, exact=laws.exact)
        self._future, self._support = future, support
        self.beyond_support = future.process.innovation.beyond_support

    def logpmf(self, k: Array) -> Array:
        future, process, origin = self._future, self._future.process, self._future.origin
        memory, steps, active = process.memory, len(future.rates), process.lags[process.alpha > 0]
        lowest, highest = self._support
        # The largest count is reached when every unit survives, and geometric successors have no limit.
        most = np.append(origin.histories.max(axis=0), np.zeros(steps))
        for t in range(memory, memory + steps):
            survivors = min(most[t - active].sum(), 1e18)
            most[t] = highest + (np.inf if survivors and process.thinning.sign > 0 else survivors)
        possible = (lowest <= k) & (k <= most[memory + origin.skipped :])
        # Where the history holds every lag that matters the sum is direct, and finds the gaps in the support too.
        rows = np.arange(origin.skipped, steps)
        direct = possible & (rows < active.min(initial=steps)) & (len(origin.weights) == 1)
        result = super().logpmf(np.where(possible & ~direct, k, -1))
        if direct.any():
            lagged = np.where(process.alpha > 0, most[memory + rows[direct, None] - process.lags], 0)
            laws = process.one_step(lagged.astype(np.int64), future.rates[rows[direct]])
            result[direct] = laws.logpmf(k[direct])
        return result
