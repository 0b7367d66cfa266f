"""The likelihood, least squares and forecasts that follow from a recursion for the conditional mean."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.conditional.rows import Rows, carried_forward
from inarx.base.family import Family, Options
from inarx.base.futures import Simulation
from inarx.estimation.likelihood import Inner, Likelihood, chain_rule
from inarx.estimation.space import Space
from inarx.inputs.options import match_law_to_trials
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import require_values
from inarx.inputs.values import refuse_counts_above
from inarx.kernels.feedback import LARGEST_MEAN
from inarx.laws.count_law import CountLaw
from inarx.predictive.given_mean import law_of_sum, laws_at
from inarx.predictive.laws import CountLaws, Prediction, predict_from_paths

# The autocorrelations come from so many simulated paths, each with so many steps beyond the largest lag.
_ACF_PATHS = 50
_ACF_STEPS = 4000


class Filtered(NamedTuple):
    """The conditional means in every row up to the last observed count, shaped as the counts are.

    Attributes
    ----------
    means : ndarray
    jacobian : ndarray, optional
        Their derivatives, with all the parameters, the shape included, along a further last axis.
    curvature : callable, optional
        From weights shaped as the means to the weighted sum of the means' second derivatives.
    state : optional
        The state after the last of those rows. Without it, a forecast runs the hooks through the sample.
    """

    means: Array
    jacobian: Array | None = None
    curvature: Callable[[Array], Array] | None = None
    state: Any = None


def are_valid(means: Array, trials: Any) -> Array:
    """Which means a count can have."""
    return (means >= 0) & (means < LARGEST_MEAN if trials is None else means <= trials)


class ConditionalFamily(Family[Options]):
    """Given the past, each count follows `law` with a mean that a state determines, and the series are independent.

    A missing count has no term, and its conditional mean takes its place in the recursion.
    """

    law: CountLaw
    follows_law = True

    @abstractmethod
    def initial_state(self, params: Array) -> Any:
        """The state before the first row."""

    def run(self, params: Array, y: Array, rows: Rows, state: Any = None, *, derivatives: bool = False) -> Filtered:
        """The means of these counts. Derivatives are asked for only from the initial state, which is the default.

        A family with a `filter`, forecasts and a response of its own has no need of it.
        """
        raise NotImplementedError

    @abstractmethod
    def paths(self, params: Array, state: Any, rows: Rows, simulation: Simulation) -> tuple[Array, Array]:
        """Counts by step, repetition and (with several) series, and each step's average conditional mean."""

    def filter(self, params: Array, derivatives: bool = False) -> Filtered:
        """The means in the sample."""
        return self.run(params, self.y, self.rows, derivatives=derivatives)

    def last_state(self, params: Array) -> Any:
        return self.filter(params).state

    def settled_steps(self, params: Array) -> float:
        """The number of steps ahead whose means the past alone settles."""
        return 1

    def burn_in(self, params: Array) -> int:
        """The number of periods that run before a generated sample, so that its start is forgotten."""
        return 0

    # The sample.

    @cached_property
    def periods(self) -> Rows:
        """Every row of the sample, with the last known exposure or trials where those are missing."""
        sample = self.sample
        sizes = None if sample.exposure is None else carried_forward(sample.exposure)
        return Rows(np.arange(len(sample.y)), sample.matrices, sizes, sample.rules.bounded)

    @cached_property
    def rows(self) -> Rows:
        """The rows up to the last observed count."""
        return self.periods[: self.sample.end]

    @cached_property
    def y(self) -> Array:
        """The counts in `rows`."""
        return self.sample.y[: self.sample.end]

    @cached_property
    def trials(self) -> Array | None:
        """The trials of the counts that have a term."""
        return None if self.rows.trials is None else self.in_terms(self.rows.trials)

    def in_terms(self, values: Array) -> Array:
        """Of values in `rows`, those that have a term, period by period."""
        used = self.sample.used[: self.sample.end]
        if len(self.sample.counts) < used.size:
            return values[: len(used)][used]
        return values[: len(used)].reshape(used.size, *values.shape[used.ndim :])

    def in_all_rows(self, values: Array) -> Array:
        """The reverse of `in_terms`, with zeros where there is no term."""
        if len(values) == self.y.size:
            return values.reshape(*self.y.shape, *values.shape[1:])
        spread = np.zeros((*self.y.shape, *values.shape[1:]))
        spread[self.sample.used[: len(spread)]] = values
        return spread

    def by_period(self, values: Array) -> Array:
        """Add up the series' terms in each period, since a sandwich must do so before it squares them."""
        if self.y.ndim == 1:
            return values
        sizes = self.sample.used.sum(axis=1)[self.sample.rows]
        return np.add.reduceat(values, sizes.cumsum() - sizes)

    def shape(self, params: Array) -> Array:
        return params[self.layout.places("shape")]

    def check_sample(self) -> None:
        """A count needs its exposure or trials. The regressors are needed where the count is missing, too."""
        sample = self.sample
        source = sample.source
        match_law_to_trials(self.law, sample.rules.bounded)
        if sample.exposure is not None:
            counted: Array = ~np.isnan(sample.y)
            if counted.ndim > sample.exposure.ndim:
                counted = np.asarray(counted.any(axis=1))
            cure = "Fill it in: that count needs it."
            require_values(source.table, source.designs, {}, counted, cure, sample.rules.size_noun)
        if sample.trials is not None:
            refuse_counts_above(sample.y, sample.trials, sample.calendar.label)
        if any(not np.isfinite(matrix).all() for matrix in sample.matrices.values()):
            rows = np.arange(len(sample.y)) < sample.end
            cure = "Fill it in: the recursion runs through that row, whether or not it has a count."
            cure += source.recipe.dropping_cure
            require_values(replace(source.table, exposure=None), source.designs, sample.matrices, rows, cure)

    def check_params(self, params: Array) -> None:
        self.check_means(np.where(self.sample.used[: len(self.y)], self.filter(params).means, 0.0), self.rows)

    def check_means(self, means: Array, rows: Rows) -> None:
        """Refuse the first mean that no count can have."""
        if (invalid := ~are_valid(means, rows.trials)).any():
            position = rows.positions[np.nonzero(invalid)[0][0]]
            raise self.invalid_mean(means[invalid][0], self.sample.calendar.label(int(position)))

    def invalid_mean(self, mean: float, where: str) -> ValueError:
        if not mean < LARGEST_MEAN:
            cure = "The model may be explosive: forecast fewer steps, or check the regressors."
            return ValueError(f"The mean overflows at {where}. {cure}")
        fault = "negative" if mean < 0 else "above the trials"
        return ValueError(f"The mean is {fault} at {where}. Check the parameters and the regressors.")

    def failed_path(self, mean: float, position: int) -> ValueError:
        return self.invalid_mean(mean, f"{self.sample.calendar.label(int(position))}, on a simulated path")

    def notes(self, params: Array) -> list[Note]:
        exposure = self.sample.exposure
        if exposure is None or not (unknown := int(np.isnan(exposure[: self.sample.end]).sum())):
            return []
        noun = self.sample.rules.size_noun
        text = (
            f"The count and the {noun} are both missing in {unknown} of the rows. The recursion takes the last "
            f"known {noun} there, or the first at the start of the sample."
        )
        return [Note(text)]

    # Estimation.

    def means(self, params: Array) -> Array:
        """The conditional means of the counts that have a term."""
        return self.in_terms(self.filter(params).means)

    def loglikeobs(self, params: Array) -> Array:
        means = self.means(params)
        if not are_valid(means, self.trials).all():
            return np.full(self.sample.nobs, -np.inf)
        return self.by_period(self.law.logpmf(self.sample.counts, means, self.shape(params), self.trials))

    def likelihood(self, params: Array) -> Likelihood:
        filtered = self.filter(params, True)
        means = self.in_terms(filtered.means)
        if filtered.jacobian is None or not are_valid(means, self.trials).all():
            return Likelihood.impossible(self.sample.nobs, len(params))
        terms, first, second = self.law.derivatives(self.sample.counts, means, self.shape(params), self.trials)
        bend = filtered.curvature
        curvature = bend and (lambda weights: bend(self.in_all_rows(weights)))
        mean = Inner(slice(None), self.in_terms(filtered.jacobian), curvature)
        shape = range(len(params))[self.layout.places("shape")]
        scores, hessian = chain_rule(first, second, [mean, *shape], len(params))
        return Likelihood(self.by_period(terms), self.by_period(scores), hessian)

    def with_shape(self, start: Array, space: Space) -> Array:
        """The nearest valid start, with a shape that suits the counts."""
        counts = self.sample.counts
        shape = self.layout.places("shape")
        if not space.fixed[shape].all():
            start = start.copy()
            start[shape] = self.law.start_from_fit(counts, np.full(len(counts), counts.mean()), self.trials)
        return space.nearest(start)

    def mean_curve(self, params: Array) -> tuple[Array, Array]:
        filtered = self.filter(params, True)
        means = self.in_terms(filtered.means)
        if filtered.jacobian is None:
            return means, np.full((len(means), len(params)), np.nan)
        return means, self.in_terms(filtered.jacobian)

    def variance_curve(self, params: Array) -> tuple[Array, Array]:
        means, slopes = self.mean_curve(params)
        variances, gradient, _ = self.law.variance_derivatives(means, self.shape(params), self.trials)
        jacobian = slopes * gradient[:, :1]
        jacobian[:, self.layout.places("shape")] += gradient[:, 1:]
        return variances, jacobian

    def moments(self, params: Array) -> tuple[Array, Array]:
        means = self.means(params)
        variances = self.law.variance(means, self.shape(params), self.trials)
        if self.y.ndim == 1:
            return means, variances
        moments = np.full((2, self.sample.nobs, self.y.shape[1]), np.nan)
        moments[:, self.sample.in_rows(self.sample.used)] = means, variances
        return moments[0], moments[1]

    def one_step(self, params: Array) -> CountLaws:
        means = self.means(params)
        if self.y.ndim > 1:
            means = means[np.argsort(np.nonzero(self.sample.used)[1], kind="stable")]
        return laws_at(self.law, means, self.shape(params), self.trials)

    # After the sample.

    def future_rows(self, horizon: Horizon) -> Rows:
        """The rows after the last count: the missing ones at the end of the sample, and then the horizon's."""
        end = self.sample.end
        self.sample.require_rows_from(end)
        rows = self.periods[end:].followed_by(horizon.matrices, horizon.exposure)
        return replace(rows, positions=rows.positions + end)

    def skeleton(self, params: Array, rows: Rows, state: Any = None, *, derivatives: bool = False) -> Filtered:
        """The recursion fed with its own means."""
        unseen = np.full((len(rows), *self.y.shape[1:]), np.nan)
        return self.run(params, unseen, rows, state, derivatives=derivatives)

    def future_paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> tuple[Array, Array]:
        """Counts by series, step and repetition, and the average conditional means by series and step."""
        rows = self.future_rows(horizon)
        series = len(self.sample.series)
        check_cells(series * len(rows) * simulation.repetitions, "The simulation", "Use fewer steps or repetitions.")
        counts, means = self.paths(params, self.last_state(params), rows, simulation)
        steps = horizon.steps
        return counts[-steps:].reshape(steps, -1, series).transpose(2, 0, 1), means[-steps:].reshape(steps, series).T

    def simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        counts = self.future_paths(params, horizon, simulation)[0]
        return counts if self.sample.rules.several else counts[0]

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self.predict_by_paths(params, horizon, simulation)

    def predict_by_paths(
        self,
        params: Array,
        horizon: Horizon,
        simulation: Simulation,
        mean: Array | None = None,
        variance: Array | None = None,
        total_variance: Array | None = None,
    ) -> Prediction:
        """The steps whose means no future count affects are exact. The others are simulated, but for given moments."""
        paths = cache(lambda: self.future_paths(params, horizon, simulation))
        skipped = len(self.sample.y) - self.sample.end
        settled = int(np.clip(self.settled_steps(params) - skipped, 0, horizon.steps))
        rows = self.future_rows(horizon)[: skipped + settled if settled else 0]
        means = self.skeleton(params, rows, self.last_state(params)).means
        self.check_means(means, rows)
        means = means[skipped:].reshape(settled, len(self.sample.series)).T.copy()
        shape = self.shape(params)
        trials = rows[skipped:].trials
        if settled == horizon.steps and 1 in means.shape:
            laws = laws_at(self.law, means.ravel(), shape, trials)
            return Prediction(laws, laws if settled == 1 else law_of_sum(self.law, means[0], shape, trials))
        return predict_from_paths(
            lambda: paths()[0],
            (lambda series: laws_at(self.law, means[series], shape, trials)) if settled else None,
            np.column_stack([means, paths()[1][:, settled:]]) if mean is None else mean[None],
            variance,
            total_variance,
        )

    def _paths_from_start(self, params: Array, rows: Rows, simulation: Simulation) -> Array:
        """Counts by row and repetition, after a burn-in on the first row's regressors."""
        burn_in = self.burn_in(params)
        rows = rows[np.arange(-burn_in, len(rows)).clip(0)]
        return self.paths(params, self.initial_state(params), rows, simulation)[0][burn_in:]

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        counts = np.zeros(self.sample.y.shape, np.int64)
        counts[: self.sample.end] = self._paths_from_start(params, self.rows, Simulation(1, rng))[:, 0]
        return counts

    def acf(self, params: Array, largest_lag: int) -> Array:
        """From seeded paths, with the regressors and the sizes held at their averages."""
        rows = self.rows.average(_ACF_STEPS + largest_lag)
        counts = self._paths_from_start(params, rows, Simulation(_ACF_PATHS, np.random.default_rng(0)))
        centred = counts - counts.mean(axis=(0, 1))
        covariances = np.array(
            [(centred[lag:] * centred[: len(rows) - lag]).mean(axis=(0, 1)) for lag in range(largest_lag + 1)]
        )
        covariances[0] = np.where(covariances[0] > 0, covariances[0], 1.0)
        return covariances / covariances[0]
