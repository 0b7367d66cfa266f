"""The INAR recursion at given parameters: its transition law, its moments and its sampler."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.estimation.space import Linear
from inarx.kernels.inar import rule_out, simulate_paths
from inarx.laws.innovations import Innovation, Transitions
from inarx.laws.thinning import Thinning, log_power
from inarx.predictive.inversion import PgfLaws

_LONGEST_BURN_IN = 2_000_000


def sum_of_alphas(order: int, size: int) -> list[Linear]:
    """The condition on the first `order` of `size` parameters. A single alpha has it in its bound."""
    return [Linear("the sum of the alphas <= 1", -1.0 * (np.arange(size) < order)[None], 1.0)] if order > 1 else []


@dataclass(frozen=True)
class Process:
    """y_t = Σ alpha[j] ∘ y_{t − lags[j]} + ε_t. Methods take the means of ε_t as `rates`.

    With regressors on the thinning, the one lag is 1 and `alpha` is a column, with a row for each rate.
    """

    lags: Array
    alpha: Array
    thinning: Thinning
    innovation: Innovation
    extra: Array

    @property
    def memory(self) -> int:
        return int(self.lags[-1]) if len(self.lags) else 0

    @property
    def varies(self) -> bool:
        return self.alpha.ndim == 2

    @property
    def _alpha_rows(self) -> Array:
        return self.alpha if self.alpha.ndim == 2 else self.alpha[None]

    def rows(self, chosen: Array | slice) -> "Process":
        return replace(self, alpha=self.alpha[chosen]) if self.varies else self

    @property
    def average(self) -> "Process":
        """The process with α held at its mean."""
        return replace(self, alpha=np.nanmean(self.alpha, axis=0)) if self.varies else self

    @property
    def polynomial(self) -> Array:
        """1 − Σ α_j L^j, from the constant term up."""
        coefficients = np.zeros(self.memory + 1)
        coefficients[0], coefficients[self.lags] = 1.0, -self.alpha
        return coefficients

    @property
    def is_stationary(self) -> bool:
        return bool(self.alpha.sum() < 1 - 1e-10)

    def require_stationary(self, purpose: str) -> None:
        if not self.is_stationary:
            raise ValueError(f"The alphas add up to 1, so the model is not stationary and has no {purpose}.")

    def transition(self, counts: Array, lagged: Array, rates: Array) -> tuple[Array, Array, Array]:
        """Each row's log P(count | lagged), and P′/P and P″/P in (α, rate, extra)."""
        if len(self.lags) > 2:
            cells = (len(self.lags) + 2) ** 2 * counts.max()
            check_cells(
                cells,
                "The likelihood of so many lags of such large counts",
                'Use fewer lags, or method="cls".',
            )
        rows = Transitions(counts, lagged, self._alpha_rows, self.thinning)
        logp, gradient, second = self.innovation.convolve(rows, rates, self.extra)
        rule_out(logp, gradient)
        return logp, gradient, second

    def moments(self, lagged: Array, rates: Array) -> tuple[Array, Array]:
        """The conditional mean and variance."""
        variance = self._weigh(lagged, self.thinning.variance(self.alpha)) + self.innovation.variance(rates, self.extra)
        return self.survivors(lagged) + rates, variance

    def survivors(self, lagged: Array) -> Array:
        """The mean of what the lags leave."""
        return self._weigh(lagged, self.alpha)

    def _weigh(self, lagged: Array, per_unit: Array) -> Array:
        return lagged[:, 0] * per_unit[:, 0] if self.varies else lagged @ per_unit

    def arrivals(self, rate: float) -> PgfLaws:
        """The law of one innovation."""
        return self.average.one_step(np.zeros((1, len(self.lags)), np.int64), np.array([rate]))

    def one_step(self, lagged: Array, rates: Array) -> PgfLaws:
        """The law of the next count after each row of lags."""
        laws = PgfLaws(
            partial(self._log_pgf, lagged, rates),
            *self.moments(lagged, rates),
            direct_logpmf=partial(self._logpmf, lagged, rates),
        )
        laws.beyond_support = self.innovation.beyond_support
        return laws

    def _log_pgf(self, lagged: Array, rates: Array, u: Array, rows: Array) -> Array:
        total = self.innovation.log_pgf(u, rates[rows, None], self.extra)
        for alpha, units in zip([self.alpha[rows]] if self.varies else self.alpha, lagged[rows].T):
            total = total + log_power(units[:, None], self.thinning.pgf_minus_one(alpha, u))
        return total

    def _logpmf(self, lagged: Array, rates: Array, counts: Array, rows: Array) -> Array:
        return self.rows(rows).transition(counts, lagged[rows], rates[rows])[0]

    def simulate(self, history: Array, rates: Array, rng: np.random.Generator) -> Array:
        """Paths, steps by repetitions, that continue the columns of `history` (oldest count first)."""
        innovations = self.innovation.sample(np.repeat(rates[:, None], history.shape[1], axis=1), self.extra, rng)
        paths = np.concatenate([history, innovations]).astype(np.int64)
        simulate_paths(paths, self.lags, self._alpha_rows, self.thinning.sign, innovations.astype(np.int64), rng)
        return paths[len(history) :]

    def draw_stationary(self, rates: Array, rng: np.random.Generator) -> Array:
        """A series that has been running at its first rate and average α for so long that its start is forgotten."""
        process = average = self.average
        average.require_stationary("stationary sample")
        persistence = float(average.alpha.sum())
        if (unknown := np.isnan(rates)).any():
            rates = np.where(unknown, np.nanmean(rates), rates)
        # A unit's line of descent outlives k generations with a probability of at most persistence^k.
        burn_in = min(self.memory * (1 + int(-20 / np.log(max(persistence, 1e-9)))), _LONGEST_BURN_IN)
        history = np.full((self.memory, 1), round(rates[0] / (1 - persistence)))
        if self.varies:
            alpha = np.concatenate([np.full((burn_in, 1), persistence), self.alpha])
            process = replace(self, alpha=np.where(np.isnan(alpha), persistence, alpha))
        return process.simulate(history, np.concatenate([np.full(burn_in, rates[0]), rates]), rng)[burn_in:, 0]
