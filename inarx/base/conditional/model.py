"""The base of models in which a state determines the mean of each count."""

import inspect
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, ClassVar, Self, Unpack

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.conditional.least_squares import require_one_free_shape, variance_curve
from inarx.base.conditional.response import ConditionalResponse
from inarx.base.conditional.rows import Row, Rows, carried_forward
from inarx.base.conditional.stepping import (
    Filtered,
    are_valid,
    invalid_mean,
    refuse_ignored_columns,
    run_hooks,
    settled_means,
    simulate_hooks,
)
from inarx.base.effects.response import Response
from inarx.base.specification import HookedModel, Search, Simulation
from inarx.estimation.chain import Inner, chain_rule
from inarx.estimation.differences import two_derivatives_by_differences
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.layout import Blocks, Coefficients, ParameterLayout
from inarx.estimation.least_squares import least_squares, variance_step
from inarx.estimation.likelihood import Likelihood, maximum_likelihood
from inarx.estimation.space import Curved, Linear, Space
from inarx.inputs.dates.calendar import IntegerCalendar
from inarx.inputs.law import match_law_to_trials, read_law
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Rules, Source, require_values
from inarx.inputs.tables.table import Table
from inarx.inputs.tables.table_options import MODEL_OPTIONS, TableOptions
from inarx.inputs.tables.trials import refuse_counts_above
from inarx.laws.count_law import CountLaw
from inarx.predictive.given_mean import law_of_sum, laws_at
from inarx.predictive.laws import CountLaws, Prediction
from inarx.predictive.simulated import predict_from_paths

# The keywords that describe the data, which a model that is rebuilt on other data does not take again.
_DATA_KEYWORDS = {"exog", "exposure", "trials", "hold_back", "constant", *MODEL_OPTIONS}
# The autocorrelations come from so many simulated paths, each with so many steps beyond the largest lag.
_ACF_PATHS, _ACF_STEPS = 50, 4000


class ConditionalModel(HookedModel):
    """Given the past, a count follows `law` with a mean that a state determines.

    A subclass writes `layout`, `initial_state`, `mean` and `update`. The likelihood, least squares, checks,
    forecasts and samples are derived from those. A hook receives the parameters as `p`, with an attribute for each
    block of the layout and the law's own in ``p.shape``. A missing count is replaced by its conditional mean, and
    has no term in the likelihood. With several series, a mean and a count are vectors, and given the past the
    series are independent.

    Parameters
    ----------
    endog, exog, exposure, hold_back, constant, **table_options
        As for every `Model`. No constant is added to the regressors, since the model has its own.
    distribution : str or CountLaw, optional
        The law of a count. The default is the class's `law`.
    trials : array_like or str, optional
        The number of trials in each period, or the name of its column, for a law of bounded counts.

    Attributes
    ----------
    law : CountLaw
        On a class, it is the default law or its name.
    vectorized : bool
        Whether `mean` and `update` can take all simulated paths at once, as a leading axis of the count and of
        whatever they make of it. That is much faster.
    burn_in : int
        The number of periods that run before a generated sample, so that its start is forgotten.
    """

    rules = Rules(constant="never", trials=True)
    law: Any = "poisson"
    vectorized: ClassVar[bool] = False
    burn_in: ClassVar[int] = 500
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **keywords: Any) -> Self:
        # A subclass's own options are noted here, so that it cannot lose them when it is rebuilt or saved.
        model = super().__new__(cls)
        model._arguments = args, keywords
        return model

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        distribution: str | CountLaw | None = None,
        trials: Any = None,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        _options: dict[str, Any] | None = None,
        _other_exog: Mapping[str, Any] | None = None,
        **table_options: Unpack[TableOptions],
    ) -> None:
        chosen = self.law if distribution is None else distribution
        if distribution is None and self.law_option is not None:
            is_bounded = endog.recipe.rules.bounded if isinstance(endog, Source) else trials is not None
            chosen = "binomial" if is_bounded else "poisson"
        self.law = read_law("distribution", chosen, allow_bounded=self.rules.trials)
        super().__init__(
            endog,
            exog,
            exposure=exposure,
            hold_back=hold_back,
            constant=constant,
            _options=self._options_as_called() if _options is None else _options,
            _other_exog=_other_exog,
            _trials=trials,
            **table_options,
        )
        del self._arguments
        match_law_to_trials(self.law, self._trials is not None)
        self._check_sample()

    # What a subclass supplies.

    @abstractmethod
    def layout(self) -> ParameterLayout:
        """The parameters, in named blocks. The law's follow them as the block ``shape``."""

    @abstractmethod
    def initial_state(self, p: Blocks) -> Any:
        """The state before the first row. It may be a number, an array, a tuple or any other object."""

    @abstractmethod
    def mean(self, p: Blocks, state: Any, row: Row) -> Any:
        """The mean of this row's count, with its exposure or trials taken in."""

    @abstractmethod
    def update(self, p: Blocks, state: Any, y: Any, row: Row) -> Any:
        """The state for the next row, once this row's count is known."""

    # What a subclass may use or change.

    def coefficients(self, role: str = "exog", prefix: str = "") -> Coefficients:
        """A block for the layout, with a coefficient for each regressor."""
        return Coefficients(self._source.designs[role], prefix)

    def constraints(self, layout: ParameterLayout) -> Sequence[Linear | Curved]:
        """The conditions on the parameters, beyond their bounds."""
        return ()

    def starts(self, layout: ParameterLayout) -> Iterable[Array]:
        """Where the search starts. The law's shape is filled in afterwards."""
        guess = np.array([parameter.first_guess() for parameter in layout.parameters])
        yield guess
        lower, upper = np.array([(parameter.lower, parameter.upper) for parameter in layout.parameters]).T
        if (ranged := np.isfinite(upper - lower) & ~layout.mask("shape")).any():
            for share in (0.1, 0.45):
                guess = guess.copy()
                guess[ranged] = lower[ranged] + share * (upper - lower)[ranged]
                yield guess

    def settled_steps(self, p: Blocks) -> float:
        """The number of steps ahead whose means the past alone settles. Their forecasts are exact."""
        return 1

    def filter(self, params: Array, derivatives: bool) -> Filtered:
        """The means in the sample, with their derivatives if those are asked for.

        This runs the hooks and takes differences. A compiled filter in its place makes a fit fast.
        """
        filtered = self._run_hooks(params)
        if not derivatives:
            return filtered
        jacobian, curvature = two_derivatives_by_differences(lambda at: self._run_hooks(at).means, params, self._space)
        return filtered._replace(jacobian=jacobian, curvature=curvature)

    # The sample.

    def _options_as_called(self) -> dict[str, Any]:
        args, keywords = self._arguments
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        given = {**dict(zip(names[2:], args[2:])), **keywords}
        return {
            name: value
            for name, value in given.items()
            if name not in {"endog", *_DATA_KEYWORDS} and not name.endswith("_exog")
        }

    @property
    def _trials(self) -> Array | None:
        return self._exposure if self._source.recipe.rules.bounded else None

    def _rows_with_regressors(self) -> Array:
        return np.zeros(len(self._y), bool)

    def _check_sample(self) -> None:
        """A count needs its exposure or trials. The regressors are needed where the count is missing, too."""
        source = self._source
        if self._exposure is not None:
            counted: Array = ~np.isnan(self._y)
            noun = source.recipe.rules.size_noun
            counted = counted if counted.ndim == self._exposure.ndim else np.asarray(counted.any(axis=1))
            require_values(source.table, source.designs, {}, counted, "Fill it in: that count needs it.", noun)
        if self._trials is not None:
            refuse_counts_above(self._y, self._trials, source.table.calendar.label)
        if any(matrix.shape[1] and not np.isfinite(matrix).all() for matrix in source.matrices.values()):
            rows = np.arange(len(self._y)) < self._end
            cure = "Fill it in: the recursion runs through that row, whether or not it has a count."
            cure += ' Or pass missing="drop".'
            require_values(replace(source.table, exposure=None), source.designs, source.matrices, rows, cure)

    @cached_property
    def _periods(self) -> Rows:
        """Every row of the sample, with the last known exposure or trials where those are missing."""
        sizes = None if self._exposure is None else carried_forward(self._exposure)
        return Rows(np.arange(len(self._y)), self._source.matrices, sizes, self._trials is not None)

    @cached_property
    def _hook_rows(self) -> list[Row]:
        return list(self._periods[: self._end])

    def _run_hooks(self, params: Array) -> Filtered:
        return run_hooks(self, self._blocks(params), self._y[: self._end], self._hook_rows)

    def _in_terms(self, values: Array) -> Array:
        """Of values in the rows up to the last count, those that have a term, period by period."""
        used = self._used[: self._end]
        return values[: self._end].reshape(-1, *values.shape[used.ndim :]) if used.all() else values[: self._end][used]

    @cached_property
    def _counts(self) -> Array:
        return self._in_terms(self._y)

    @cached_property
    def _term_trials(self) -> Array | None:
        return None if self._trials is None else self._in_terms(self._trials)

    def _by_period(self, values: Array) -> Array:
        """Add up the series' terms in each period, since a sandwich must do so before it squares them."""
        if self._y.ndim == 1:
            return values
        sizes = self._used.sum(axis=1)[self._rows]
        return np.add.reduceat(values, sizes.cumsum() - sizes)

    # The parameters.

    @cached_property
    def _layout(self) -> ParameterLayout:
        layout, shape = self.layout(), self.law.shape_parameters
        if "shape" not in layout.blocks:
            layout.append("shape", shape)
        elif layout.parameters[layout.places("shape")] != list(shape):
            raise ValueError('The block "shape" holds the parameters of the law. Give that block another name.')
        return layout

    def _build_space(self) -> Space:
        space = self._layout.space(*self.constraints(self._layout))
        if type(self).filter is ConditionalModel.filter:
            # No coefficient may be zero at this point, since that would hide its regressor.
            guess = np.array([parameter.first_guess() or 1e-9 for parameter in self._layout.parameters])
            names = {role: design.names for role, design in self._source.designs.items()}
            p = self._layout.split(space.nearest(guess))
            refuse_ignored_columns(self, p, self._y[: self._end], self._periods[: self._end], names)
        return space

    def _blocks(self, params: Array) -> Blocks:
        """The parameters as the hooks receive them."""
        return self._layout.split(params)

    def _shape(self, params: Array) -> Array:
        return params[self._layout.places("shape")]

    def _family_law(self) -> CountLaw:
        return self.law

    def _shape_given_mean(self, params: Array) -> Array:
        return self._shape(params)

    @property
    def _title(self) -> str:
        return type(self).__name__

    def _details(self) -> list[tuple[str, str]]:
        return [("Distribution", self.law.label)]

    def _notes(self, params: Array) -> list[Note]:
        if self._exposure is None or not (unknown := int(np.isnan(self._exposure[: self._end]).sum())):
            return []
        noun = self._source.recipe.rules.size_noun
        text = (
            f"The count and the {noun} are both missing in {unknown} of the rows. The recursion takes the last "
            f"known {noun} there, or the first at the start of the sample."
        )
        return [Note(text)]

    def _check_given(self, params: Array) -> None:
        means, trials = self.filter(params, False).means, self._periods[: self._end].trials
        invalid = ~are_valid(means, trials) & self._used[: self._end]
        if invalid.any():
            raise invalid_mean(means[invalid][0], self._source.table.calendar.label(int(np.nonzero(invalid)[0][0])))

    # Estimation.

    @property
    def _law_bytes(self) -> int:
        """The memory that the derivatives of the law's shape take for each count."""
        return 60 * len(self.law.shape_parameters) ** 2

    def _means(self, params: Array) -> Array:
        """The conditional means of the counts that have a term."""
        return self._in_terms(self.filter(params, False).means)

    def _mean_argument(self, filtered: Filtered) -> Inner:
        """The means as an argument of the chain rule."""
        assert filtered.jacobian is not None

        def curvature(weights: Array) -> Array:
            assert filtered.curvature is not None
            spread = np.zeros(filtered.means.shape)
            spread[self._used[: self._end]] = weights
            return filtered.curvature(spread)

        return Inner(slice(None), self._in_terms(filtered.jacobian), filtered.curvature and curvature)

    def _loglikeobs(self, params: Array) -> Array:
        means = self._means(params)
        if not are_valid(means, self._term_trials).all():
            return np.full(self.nobs, -np.inf)
        return self._by_period(self.law.logpmf(self._counts, means, self._shape(params), self._term_trials))

    def _likelihood(self, params: Array) -> Likelihood:
        filtered, size = self.filter(params, True), len(params)
        means = self._in_terms(filtered.means)
        if not are_valid(means, self._term_trials).all():
            return Likelihood(
                np.full(self.nobs, -np.inf), np.full((self.nobs, size), np.nan), np.full((size, size), np.nan)
            )
        terms, gradient, hessian = self.law.derivatives(self._counts, means, self._shape(params), self._term_trials)
        arguments = [self._mean_argument(filtered), *range(size)[self._layout.places("shape")]]
        scores, total = chain_rule(gradient, hessian, arguments, size)
        return Likelihood(self._by_period(terms), self._by_period(scores), total)

    def _starts(self, space: Space) -> Iterable[Array]:
        counts, trials, shape = self._counts, self._term_trials, self._layout.places("shape")
        for start in self.starts(self._layout):
            start = space.nearest(start)
            if shape.stop > shape.start:
                # The means may depend on the shape, so a first guess at it comes from the counts alone.
                start[shape] = self.law.start_from_fit(counts, np.full(len(counts), counts.mean()), trials)
                with np.errstate(all="ignore"):
                    means = self._means(space.nearest(start))
                    if are_valid(means, trials).all() and np.mean((counts - means) ** 2) < counts.var():
                        start[shape] = self.law.start_from_fit(counts, means, trials)
            yield space.nearest(start)

    def _fit_mle(self, search: Search) -> Estimate:
        starts = self._starts(search.space) if search.start is None else [search.start]
        return maximum_likelihood(
            self._likelihood, starts, search.space, maxiter=search.maxiter, tolerance=search.tolerance, agreement=2
        )

    def _mean_curve(self, params: Array) -> tuple[Array, Array]:
        """The means that have a term and their Jacobian. A search finds no value where a mean is invalid."""
        filtered = self.filter(params, True)
        means = self._in_terms(filtered.means)
        return np.where(are_valid(means, self._term_trials), means, np.nan), self._mean_argument(filtered).jacobian

    def _fit_cls(self, search: Search) -> Estimate:
        """Least squares within the valid region: first for the mean, and then for the shape."""
        space, is_shape = search.space, self._layout.mask("shape")
        require_one_free_shape(self.law, space, is_shape)
        start = next(iter(self._starts(space))) if search.start is None else space.nearest(search.start)
        held = space.holding(is_shape, start)
        estimate = least_squares(self._counts, self._mean_curve, start, held, maxiter=search.maxiter)
        means, slopes = self._mean_curve(estimate.params)
        if np.isnan(means).any():
            raise ValueError("Some means are invalid at the starting values. Check `fixed` and `start_params`.")
        if slopes[:, is_shape & ~space.fixed].any():
            raise ValueError(
                "The means of this model depend on the shape of its law, which least squares fits last. "
                'Use method="mle".'
            )
        if is_shape.any():
            variance = variance_curve(self.law, means, slopes, self._term_trials, is_shape)
            estimate = variance_step(
                estimate, self._counts, lambda _: (means, slopes), variance, is_shape, space, maxiter=search.maxiter
            )
        return replace(estimate, equations=self._equations_by_period(estimate), space=space)

    def _equations_by_period(self, estimate: Estimate) -> Equations:
        psi, V = estimate.equations.psi, estimate.equations.V
        return estimate.equations._replace(psi=self._by_period(psi), V=V * len(psi) / self.nobs)

    # In the sample.

    def _moments(self, params: Array) -> tuple[Array, Array]:
        means = self._means(params)
        variances = self.law.variance(means, self._shape(params), self._term_trials)
        if self._y.ndim == 1:
            return means, variances
        moments = np.full((2, self.nobs, self._y.shape[1]), np.nan)
        moments[:, self._used[self._rows]] = means, variances
        return moments[0], moments[1]

    def _mean_response(self) -> Response:
        return ConditionalResponse(self)

    def _without_counts(self, rows: Rows) -> Self:
        """The model on these rows with the counts missing, so that its filter is fed its own means."""
        y = np.full((len(rows), *self._y.shape[1:]), np.nan)
        # A filter runs up to the last observed count.
        y[-1] = 1.0
        table = Table(IntegerCalendar(length=len(y)), y, {}, rows.sizes)
        model = self.on(replace(self._source, table=table, matrices=dict(rows.matrices)))
        model._used = np.ones(y.shape, bool)
        return model

    def _one_step(self, params: Array) -> CountLaws:
        means = self._means(params)
        if self._y.ndim > 1:
            means = means[np.argsort(np.nonzero(self._used)[1], kind="stable")]
        return laws_at(self.law, means, self._shape(params), self._term_trials)

    # After the sample.

    def _future_rows(self, horizon: Horizon) -> Rows:
        """The rows after the last count: the missing ones at the end of the sample, and then the horizon's."""
        self._require_rows_from(self._end)
        return self._periods.followed_by(horizon.matrices, horizon.exposure)[self._end :]

    def _last_state(self, params: Array) -> Any:
        state = self.filter(params, False).state
        return self._run_hooks(params).state if state is None else state

    def _simulate_future(self, params: Array, horizon: Horizon, simulation: Simulation) -> tuple[Array, Array]:
        """Counts by series, step and repetition, and the average conditional means by series and step."""
        rows, series = self._future_rows(horizon), len(self._source.recipe.series)
        check_cells(series * len(rows) * simulation.repetitions, "The simulation", "Use fewer steps or repetitions.")
        p, label, steps = self._blocks(params), self._source.table.calendar.label, horizon.steps
        counts, means = simulate_hooks(self, p, self._last_state(params), rows, *simulation, label)
        return counts[-steps:].reshape(steps, -1, series).transpose(2, 0, 1), means[-steps:].reshape(steps, series).T

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        counts = self._simulate_future(params, horizon, simulation)[0]
        return counts if self.rules.several else counts[0]

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        """The steps whose means no future count affects are exact. The later ones are simulated."""
        paths = cache(lambda: self._simulate_future(params, horizon, simulation))
        p, skipped = self._blocks(params), len(self._y) - self._end
        if (settled := int(min(self.settled_steps(p) - skipped, horizon.steps))) < 1:
            return predict_from_paths(lambda: paths()[0], None, paths()[1])
        rows, label = self._future_rows(horizon)[: skipped + settled], self._source.table.calendar.label
        means = settled_means(self, p, self._last_state(params), rows, label)[skipped:].T.copy()
        trials = rows[skipped:].trials
        if horizon.steps == 1:
            laws = laws_at(self.law, means.ravel(), p.shape, trials)
            return Prediction(laws, laws)
        if settled == horizon.steps and len(means) == 1:
            arguments = self.law, means[0], p.shape, trials
            return Prediction(laws_at(*arguments), law_of_sum(*arguments))
        return predict_from_paths(
            lambda: paths()[0],
            lambda series: laws_at(self.law, means[series], p.shape, trials),
            np.column_stack([means, paths()[1][:, settled:]]),
        )

    def _run_from_start(
        self, params: Array, rows: Rows, repetitions: int, rng: np.random.Generator, burn_in: int
    ) -> Array:
        """Counts by row and repetition, after a burn-in on the first row's regressors."""
        p, label = self._blocks(params), self._source.table.calendar.label
        run = rows[np.arange(-burn_in, len(rows)).clip(0)]
        return simulate_hooks(self, p, self.initial_state(p), run, repetitions, rng, label)[0][burn_in:]

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        return self._draw_by_hooks(params, rng, self.burn_in)

    def _draw_by_hooks(self, params: Array, rng: np.random.Generator, burn_in: int) -> Array:
        sample = np.zeros(self._y.shape, np.int64)
        sample[: self._end] = self._run_from_start(params, self._periods[: self._end], 1, rng, burn_in)[:, 0]
        return sample

    def _acf(self, params: Array, largest_lag: int) -> Array:
        """From seeded paths, with the regressors and the sizes held at their averages."""
        rows = self._periods[: self._end].average(_ACF_STEPS + largest_lag)
        counts = self._run_from_start(params, rows, _ACF_PATHS, np.random.default_rng(0), self.burn_in)
        centred = counts - counts.mean(axis=(0, 1))
        covariances = np.array(
            [(centred[lag:] * centred[: len(rows) - lag]).mean(axis=(0, 1)) for lag in range(largest_lag + 1)]
        )
        covariances[0] = np.where(covariances[0] > 0, covariances[0], 1.0)
        return covariances / covariances[0]
