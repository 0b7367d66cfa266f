"""The future of each series and of all together: exact moments, and exact laws as far as they can be had."""

from functools import cached_property

import numpy as np
from scipy import special
from scipy.signal import lfilter

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.base.futures import Simulation
from inarx.dynamics.outlook import Origin, Outlook, without_tail
from inarx.models.brcinar.copula import JointInnovations, pairs_of
from inarx.models.brcinar.process import RandomCoefficientProcess, arrivals, thinned
from inarx.predictive.convolved import Pmf, as_table, mix
from inarx.predictive.laws import (
    CountLaws,
    DrawnLaws,
    Joint,
    Prediction,
    Table,
    predict_from_paths,
    tabulate_draws,
)

# Carrying a law one step forward costs the square of its width, or from some width on, its width times that one.
# Beyond this many products in all, the later steps are simulated.
_WIDE = 6_000
_MOST_PRODUCTS = 2e10
# A table leaves out what is below 1e-20, so a smaller probability than this is summed afresh.
_RELIABLE = 1e-10


class SeriesFuture:
    """The counts after an origin, with a rate for each step. The forecast is all but the first `skipped` steps.

    The first `exact_steps` of the forecast have an exact law.
    """

    def __init__(self, process: RandomCoefficientProcess, origin: Origin, rates: Array) -> None:
        self.process = process
        self.origin = origin
        self.rates = rates
        self.skipped = origin.skipped
        self.outlook = outlook = Outlook(process, origin, rates)
        self.mean = outlook.mean
        # A shock's variance s is the expected conditional variance: its value at the expected lags, plus
        # Σ v_j Var y_{t−j}. And Var y = ψ² ∗ s + the variance of the histories' means, so s solves a linear recursion.
        known = process.moments(outlook.expected_lags, rates)[1]
        known += outlook.variance_from_history[outlook.lag_places] @ process.var_alpha
        feedback = np.convolve(process.by_lag(process.var_alpha), without_tail(outlook.impulse**2))
        shock_variances = lfilter([1.0], np.append(1.0, -feedback[1:]), known)
        variances = outlook.variances(shock_variances)
        self.variance = variances[self.skipped :]
        self.total_variance = outlook.total_variance(shock_variances)
        self._widths = process.width(variances, rates)

        # A step is exact while all its lags lie in the history, and with one lag the law is carried on from there.
        self._exact_until = int(process.lags.min(initial=len(rates)))
        if len(process.lags) == 1:
            widths = self._widths[: len(rates) - self._exact_until]
            self._exact_until += int(np.count_nonzero((widths * np.minimum(widths, _WIDE)).cumsum() <= _MOST_PRODUCTS))
        self.exact_steps = max(self._exact_until - self.skipped, 0) * origin.exact

    def simulate(self, innovations: Array, rng: np.random.Generator) -> Array:
        """Paths, steps by repetitions, from the last rows of the innovations."""
        histories = self.origin.draw(innovations.shape[1], rng)
        paths = self.process.simulate(histories, innovations[-len(self.rates) :], rng)
        return paths[self.skipped :]

    @cached_property
    def laws(self) -> list[Pmf]:
        """The exact laws, from the origin on."""
        process = self.process
        histories, weights, *_ = self.origin
        check_cells(self._widths[: self._exact_until].sum(), "The table of probabilities", "Ask for fewer periods.")
        if len(process.lags) != 1:
            return [
                mix([process.law_after(row, rate) for row in histories[:, places]], weights)
                for places, rate in zip(self.outlook.lag_places[: self._exact_until], self.rates)
            ]
        laws = [Pmf.of_counts(counts, weights) for counts in histories.T]
        for rate in self.rates[: self._exact_until]:
            surviving = thinned(laws[-process.memory], process.alpha[0], process.rho[0])
            laws.append(arrivals(rate, process.sigma2).plus(surviving))
        return laws[process.memory :]

    def logpmf(self, step: int, count: int) -> float:
        """For an exact step, the sum over its possible lags, which reaches beyond the law's window."""
        t = self.skipped + step
        memory = self.process.memory
        if len(self.process.lags) == 1 and t >= memory:
            before = self.laws[t - memory]
            lagged = before.counts[:, None]
            weights = before.values
        else:
            lagged = self.origin.histories[:, self.outlook.lag_places[t]]
            weights = self.origin.weights
        counts = np.full(len(weights), count)
        rates = np.full(len(weights), self.rates[t])
        return float(special.logsumexp(self.process.logpmf(counts, lagged, rates), b=weights))


class JointFuture(Joint):
    """The series' futures, tied by their innovations. Those start at the earliest of the series' origins."""

    def __init__(self, futures: list[SeriesFuture], innovations: JointInnovations, simulation: Simulation) -> None:
        self.futures = futures
        self._innovations = innovations
        self._simulation = simulation
        self.mean = np.array([future.mean for future in futures])
        self.steps = self.mean.shape[1]

    @cached_property
    def paths(self) -> Array:
        """Series by steps by repetitions."""
        repetitions, rng = self._simulation
        check_cells(self._innovations.rates.size * repetitions, "The simulation", "Use fewer steps or repetitions.")
        draws = self._innovations.sample(repetitions, rng)
        return np.array([future.simulate(own, rng) for future, own in zip(self.futures, draws)])

    @cached_property
    def _attained(self) -> tuple[Array, bool]:
        return self._innovations.covariances()

    @cached_property
    def departures(self) -> tuple[str, ...]:
        """Where the joint law is not the one that the parameters ask for."""
        attained, everywhere = self._attained
        if everywhere:
            return ()
        low = attained[0].min()
        high = attained[0].max()
        value = "" if len(attained) > 1 else f", {low:.6g}" if low == high else f", from {low:.6g} to {high:.6g}"
        return (
            "The innovations cannot attain phi, so covariances, sums across the series and simulations use the "
            f"nearest attainable value{value}.",
        )

    @cached_property
    def covariances(self) -> tuple[Array, Array]:
        """The covariance matrix at each step, and that of the totals.

        Two series share only their innovations' covariance φ_s, which reaches step t as ψ_{i,t−s} ψ_{j,t−s} φ_s.
        """
        futures = self.futures
        matrices = np.zeros((self.steps, len(futures), len(futures)))
        totals = np.zeros((len(futures), len(futures)))
        for i, future in enumerate(futures):
            matrices[:, i, i] = future.variance
            totals[i, i] = future.total_variance
        for (i, j), phi in zip(pairs_of(len(futures)), self._attained[0]):
            first = futures[i].outlook
            second = futures[j].outlook
            shared = min(len(futures[i].rates), len(futures[j].rates))
            weights = without_tail(first.impulse[:shared] * second.impulse[:shared])
            matrices[:, i, j] = matrices[:, j, i] = np.convolve(weights, phi[-shared:])[shared - self.steps : shared]
            in_both_totals = first.weights_in_total[-shared:] * second.weights_in_total[-shared:]
            totals[i, j] = totals[j, i] = in_both_totals @ phi[-shared:]
        return matrices, totals

    def predict(self) -> Prediction:
        periods = PeriodLaws(self)
        variances = np.array([future.total_variance for future in self.futures])
        totals = DrawnLaws(lambda: self.paths.sum(axis=1), self.mean.sum(axis=1), variances, exact=False)
        notes = []
        if not periods.exact and len(self.futures[0].process.lags) == 1:
            notes.append(
                "Exact laws of so many steps of such large counts are too large to tabulate, so they are simulated."
            )
        if any(future.skipped or len(future.origin.weights) > 1 for future in self.futures):
            notes.append("Counts are missing at the end of the sample. Each series runs on from its own counts alone.")
        return Prediction(periods, periods if self.steps == 1 else totals, tuple(notes))

    def covariance(self, step: int) -> Array:
        return self.covariances[0][step]

    def predict_sums(self, members: Array, counted: Array) -> Prediction:
        """The laws are simulated. Their moments are exact, but for the variance of a total over closures."""
        mean = members @ self.mean
        matrices, totals = self.covariances

        def paths() -> Array:
            return np.tensordot(members.astype(np.int64), self.paths, 1)

        periods = predict_from_paths(paths, None, mean, np.einsum("gi,tij,gj->gt", members, matrices, members)).periods
        variance = np.einsum("gi,ij,gj->g", members, totals, members) if counted.all() else None
        total = DrawnLaws(lambda: paths()[:, counted].sum(axis=1), mean @ counted, variance, exact=False)
        return Prediction(periods, total)


class PeriodLaws(CountLaws):
    """The law of each series at each step, series by series."""

    def __init__(self, joint: JointFuture) -> None:
        self.joint = joint
        self.joints = [joint]
        self.mean = joint.mean.ravel()
        self.variance = np.concatenate([future.variance for future in joint.futures])
        self.exact = all(future.exact_steps == joint.steps for future in joint.futures)

    def _tabulate(self) -> Table:
        """Each series' exact laws, followed by simulated ones for its other steps."""
        tables = []
        for i, future in enumerate(self.joint.futures):
            if future.exact_steps:
                tables.append(as_table(future.laws[future.skipped :]))
            if future.exact_steps < self.joint.steps:
                tables.append(tabulate_draws(self.joint.paths[i, future.exact_steps :]))
        return Table.concatenate(tables)

    def logpmf(self, k: Array) -> Array:
        result = super().logpmf(k)
        for row in np.flatnonzero((result < np.log(_RELIABLE)) & (k >= 0) & (k == np.floor(k))):
            series, step = divmod(int(row), self.joint.steps)
            if step < self.joint.futures[series].exact_steps:
                result[row] = self.joint.futures[series].logpmf(step, int(k[row]))
        return result
