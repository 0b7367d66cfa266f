"""The law of an INGARCH process's future."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy import special
from scipy.signal import lfilter

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.base.conditional.stepping import are_valid
from inarx.base.specification import Simulation
from inarx.dynamics.outlook import FEW_STEPS, without_tail
from inarx.inputs.dates.calendar import Calendar
from inarx.models.ingarch.process import Process, bad_mean
from inarx.predictive.given_mean import law_of_sum, laws_at
from inarx.predictive.inversion import PgfLaws
from inarx.predictive.laws import CountLaws, Prediction
from inarx.predictive.simulated import predict_from_paths

# An explosive log-link forecast has run away once its mean is this many times the sample's largest count.
_RUNAWAY = 10


@dataclass(frozen=True)
class Future:
    """The steps after the last observed count. `known` is the part of each state that the sample settles.

    The first `skipped` steps are missing counts at the end of the sample, and the rest are those of `calendar`.
    `highest_rate` is the sample's, by which an explosive forecast is judged. The `exposure` of `bounded` counts
    is their trials. `simulate_by_hooks` serves the laws that the compiled sampler cannot draw.
    """

    process: Process
    known: Array
    exposure: Array
    skipped: int
    calendar: Calendar
    highest_rate: float
    bounded: bool
    simulate_by_hooks: Callable[[Simulation], tuple[Array, Array]]

    def predict(self, simulation: Simulation) -> Prediction:
        process = self.process
        if self._settled == len(self.known):
            means, trials = self._means[self.skipped :], self._trials(slice(self.skipped, None))
            return Prediction(self._settled_laws(), law_of_sum(process.law, means, process.shape, trials))
        if process.link.is_curved:
            return self._by_simulation(simulation)
        if self.bounded or (quadratic := process.law.quadratic_variance(process.shape)) is None:
            return self._by_simulation(simulation, self._means[self.skipped :])
        mean, variance, total_variance = self._moments(*quadratic)
        if not process.is_additive:
            return self._by_simulation(simulation, mean, variance, total_variance)
        # The lowest means are those after a run of zeros. If one is negative, the formula is no generating function.
        if lfilter([1.0], process.moving_average, self.known).min() < 0:
            note = "Very low counts would let the regressors drive the mean negative, so this forecast is simulated."
            return self._by_simulation(simulation, mean, variance, total_variance)._replace(notes=(note,))
        return Prediction(
            self._exact(False, mean, variance), self._exact(True, mean.sum(keepdims=True), total_variance)
        )

    def _exact(self, total: bool, mean: Array, variance: Array) -> PgfLaws:
        effort = partial(self._effort, total) if len(self.known) > FEW_STEPS else None
        return PgfLaws(partial(self._log_pgf, total), mean, variance, effort=effort)

    def _effort(self, total: bool) -> Array:
        """The nanoseconds that `_log_pgf` takes for one point of each law."""
        process, steps = self.process, len(self.known)
        a_step = 50.0 + 3 * (len(process.alpha) + len(process.beta))
        if total:
            return np.array([a_step * steps])
        reach = len(without_tail(np.abs(process.impulse(steps)))) + process.memory
        return np.arange(self.skipped + 1, steps + 1).clip(max=reach) * (a_step if np.ptp(self.exposure) else 4.0)

    def simulate(self, simulation: Simulation) -> tuple[Array, Array]:
        """Counts, steps by repetitions, and each step's average conditional mean."""
        if self.bounded or self.process.recipe is None:
            counts, means = self.simulate_by_hooks(simulation)
            return counts[0], means[0]
        check_cells(len(self.known) * simulation.repetitions, "The simulation", "Use fewer steps or repetitions.")
        counts, means = self.process.simulate(self.known, self.exposure, *simulation, self._label)
        return counts[self.skipped :], means[self.skipped :]

    def _trials(self, steps: slice) -> Array | None:
        return self.exposure[steps] if self.bounded else None

    def _settled_laws(self) -> CountLaws:
        steps = slice(self.skipped, self._settled)
        return laws_at(self.process.law, self._means[steps], self.process.shape, self._trials(steps))

    def _label(self, step: int) -> str:
        return self.calendar.label(step - self.skipped)

    @cached_property
    def _settled(self) -> int:
        """The number of steps whose means no future count affects."""
        return int(self.process.count_lags[self.process.alpha != 0].min(initial=len(self.known)))

    @cached_property
    def _means(self) -> Array:
        """The exact means: all of them under the identity link, and otherwise the settled ones."""
        steps = self._settled if self.process.link.is_curved else len(self.known)
        with np.errstate(over="ignore", invalid="ignore"):
            states = lfilter([1.0], self.process.autoregression, self.known[:steps])
            means = self.exposure[:steps] * self.process.link.rate(states)
        if not (valid := are_valid(means, self._trials(slice(steps)))).all():
            raise bad_mean(means[valid.argmin()], self._label(int(valid.argmin())), self.bounded)
        return means

    def _moments(self, a: float, b: float) -> tuple[Array, Array, Array]:
        """The means, the variances and the total's variance, from the ARMA form of count/exposure.

        Given the past, a count's variance is a·mean + b·mean².
        """
        process, exposure, steps = self.process, self.exposure, len(self.known)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = process.impulse(steps) ** 2
            squares = squares[: np.flatnonzero(squares > 1e-40)[-1] + 1]
            shocks = (a * self._means + b * self._means**2) / exposure**2
            if b:
                # E m² takes in the variance of m, which the earlier shocks make.
                shocks = lfilter([1.0], np.append(1.0, -b * squares[1:]), shocks)
                shocks[np.isnan(shocks)] = np.inf
            variance = np.convolve(squares, shocks)[:steps] * exposure**2
            counted = exposure * (np.arange(steps) >= self.skipped)
            on_total = lfilter(process.moving_average, process.autoregression, counted[::-1])[::-1]
            return self._means[self.skipped :], variance[self.skipped :], np.array([on_total**2 @ shocks])

    def _by_simulation(
        self,
        simulation: Simulation,
        mean: Array | None = None,
        variance: Array | None = None,
        total_variance: Array | None = None,
    ) -> Prediction:
        """Simulated laws, except for the settled steps, whose laws are known."""
        paths = cache(lambda: self.simulate(simulation))
        settled = self._means[self.skipped : self._settled]
        if mean is None:
            mean = np.concatenate([settled, paths()[1][len(settled) :]])
            self._refuse_runaway(mean)
        first_steps = (lambda _: self._settled_laws()) if len(settled) else None
        return predict_from_paths(lambda: paths()[0][None], first_steps, mean[None], variance, total_variance)

    def _refuse_runaway(self, means: Array) -> None:
        """An explosive log link makes log m grow geometrically, so a few paths soon make the mean any number at all."""
        if self.bounded or self.process.is_stationary:
            return
        beyond = means > _RUNAWAY * self.highest_rate * self.exposure[self.skipped :]
        if beyond.any():
            step = int(beyond.argmax())
            raise ValueError(
                f"The model is explosive (the alphas and betas add up to {self.process.persistence:.4f}), and its "
                f"forecast runs away: at step {step + 1} ({self.calendar.label(step)}) the mean is over {_RUNAWAY} "
                'times the highest level in the sample. Forecast fewer steps, or fit with init="marginal", which '
                "keeps that sum below 1."
            )

    def _log_pgf(self, total: bool, u: Array, rows: Array) -> Array:
        """log E(1 + u)^Y, for Y the count at each of the given steps, or the total.

        A count's log generating function is its mean times ψ, so that of Y is Σ known_k·B_k, where going back,
        B_k = e_k·ψ(s_k·exp(Σ α_j B_{k+j}/e_k)) + Σ β_j B_{k+j}. Every row takes the same number of steps back
        at a time, and drops out when it has reached the sample.
        """
        process = self.process
        last = np.array([len(self.known) - 1]) if total else rows + self.skipped
        result, negligible = np.zeros_like(u), 1e-19 / (np.abs(self.known).max() + 2 / self.exposure.min())
        later: dict[int, Array] = {}
        # At the same points and exposure all the rows have the same B, so one row stands for them.
        distinct = 1 if len(rows) > 1 and not np.ptp(self.exposure) and (u == u[0]).all() else len(rows)
        for back in range(last[-1] + 1):
            first = int(np.searchsorted(last, back))
            steps, here = last[first:, None] - back, u[first:][:distinct]
            exposure = self.exposure[steps[:distinct]]
            through_count, through_mean = (
                sum((w * later[back - lag][-len(here) :] for lag, w in zip(lags, weights) if lag <= back), 0 * here)
                for lags, weights in ((process.count_lags, process.alpha), (process.mean_lags, process.beta))
            )
            z = special.expm1(through_count / exposure)
            if back < len(self.known) - self.skipped if total else back == 0:
                z += here + here * z
            later[back] = process.law.log_pgf(z, exposure, process.shape, None) + through_mean
            result[first:] += self.known[steps] * later[back]
            later.pop(back - process.memory, None)
            if not total and back % 16 == 15 and not any((np.abs(b) > negligible).any() for b in later.values()):
                break
        return result
