"""The array side of a model: its data, the hooks that a family fills in, and estimation without pandas."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from inarx._errors import TooFewValuesError
from inarx._limits import check_paths
from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.effects.response import Response
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood, maximum_likelihood
from inarx.estimation.search import Search as Search
from inarx.estimation.space import Space
from inarx.estimation.ties import tied_maximum
from inarx.inputs.options import read_whole
from inarx.inputs.tables.closures import VANISHING, open_exposure
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Rules, Source
from inarx.laws.count_law import CountLaw
from inarx.predictive.closed import ClosedLaws
from inarx.predictive.laws import Laws, Prediction, TabulatedLaws, tabulate_draws

NO_LAGS = np.empty(0, np.int64)


class Simulation(NamedTuple):
    """How to simulate, where a forecast must."""

    repetitions: int
    rng: np.random.Generator


class Specification(ABC):
    """A family of models on one sample.

    A family passes its options to `__init__` as plain values, from which the model can be built again on
    other data, and fills in the abstract methods. Each name in `_methods` needs a `_fit_<name>(search)`.
    Hooks receive valid parameters, except for `_moments`, which also serves least squares.

    With several series, `_y` and `_used` have a column a series, and laws list the series one after another.
    """

    _rules: Rules = Rules()
    _methods: ClassVar[tuple[str, ...]] = ("mle", "cls")
    _likelihood_name: ClassVar[str] = "Log Likelihood"
    # Whether several series share their parameters, so that a check is of them all and not of each.
    _pools_series: ClassVar[bool] = False
    # The lags whose counts a term of the criterion needs.
    _lags: Array = NO_LAGS

    def __init__(self, source: Source, hold_back: int | None, options: dict[str, Any]) -> None:
        self._source, self._options = source, options
        self._y, self._x, self._exposure = source.table.y, source.matrices["exog"], open_exposure(source.table.exposure)
        least = int(self._lags[-1]) if len(self._lags) else 0
        self._hold_back = least if hold_back is None else read_whole("hold_back", hold_back, least)
        self._hold_back = max(self._hold_back, source.longest_lag)
        self._used = self._find_used()
        self._rows: Array = self._used if self._used.ndim == 1 else np.asarray(self._used.any(axis=1))
        self._nobs = int(np.count_nonzero(self._rows))
        self._source = source = source.for_rows(self._rows)
        self._x = source.matrices["exog"]
        source.require_regressors(self._rows_with_regressors())

    @property
    def hold_back(self) -> int:
        """The number of leading rows that the fit's criterion leaves out. It is settled when the model is built."""
        return self._hold_back

    @property
    def nobs(self) -> int:
        return self._nobs

    def _on(self, source: Source, hold_back: int | None = None) -> Self:
        """The same model on other data."""
        build: Any = type(self)
        return build(source, hold_back=self.hold_back if hold_back is None else hold_back, **self._options)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), hold_back=self.hold_back, **self._options), (self._source,)

    # What a family supplies.

    @property
    @abstractmethod
    def _title(self) -> str:
        """The model's short name, such as INAR(1)."""

    @abstractmethod
    def _build_space(self) -> Space:
        """The parameters' names and valid region."""

    @abstractmethod
    def _likelihood(self, params: Array) -> Likelihood:
        """The log-likelihood's terms, one for each of `_rows`, with their derivatives."""

    @abstractmethod
    def _starts(self, space: Space) -> Iterable[Array]:
        """Where to start the search for the maximum likelihood."""

    @abstractmethod
    def _moments(self, params: Array) -> tuple[Array, Array]:
        """The conditional mean and variance in `_rows`."""

    @abstractmethod
    def _one_step(self, params: Array) -> Laws:
        """The law of each used count, given the past."""

    @abstractmethod
    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        """Simulated futures, steps by repetitions; with several series, those come first."""

    @abstractmethod
    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        """A new sample from the stationary model, shaped as `_y` and with the model's regressors."""

    @abstractmethod
    def _acf(self, params: Array, largest_lag: int) -> Array:
        """The theoretical autocorrelations from lag 0, with a column a series if there are several."""

    # What a family may change.

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        """The laws of the future counts and of their total. They should tabulate only when asked."""
        return self._predict_by_simulation(params, horizon, simulation)

    def _counts_feed_back(self) -> bool:
        """Whether a count moves the later ones. If none does, a total over closures stays exact."""
        return True

    @property
    def _ratio_has_chi2_law(self) -> bool:
        """False if the likelihood is composite or penalised. A likelihood ratio test is then bootstrapped."""
        return True

    @property
    def _can_be_profiled(self) -> bool:
        """Whether the likelihood ratio for a single parameter has its chi-square law."""
        return self._ratio_has_chi2_law

    def _loglikeobs(self, params: Array) -> Array:
        likelihood = self._likelihood(params)
        return likelihood.by_term(likelihood.terms)

    def _details(self) -> list[tuple[str, str]]:
        """Rows for the head of the summary."""
        return []

    def _notes(self, params: Array) -> list[Note]:
        """What a user should know about these parameters."""
        return []

    def _regressor_filter(self, params: Array) -> tuple[Array, Array]:
        """The polynomials b and a such that a regressor x moves the conditional mean by b(L)/a(L)·x."""
        return np.ones(1), np.ones(1)

    def _mean_response(self) -> Response:
        """How the mean responds to the regressors, and to a count."""
        return Response(self)

    def _family_law(self) -> CountLaw | None:
        """The law that the counts would follow without dynamics or regressors, if it is one of the `laws`."""
        return None

    def _shape_given_mean(self, params: Array) -> Array | None:
        """The shape of `_family_law`, if each count has that law given its conditional mean."""
        return None

    def _described(self, params: Array) -> Array:
        """The series whose autocorrelations `_acf` gives."""
        return self._y

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        """The point of `search.space` that stands in for estimates outside it.

        It best meets the method's criterion for the mean, and has the variance parameters fitted within what that
        leaves. Every family whose estimates can leave the valid region must supply it.
        """
        return search.space.nearest(params)

    def _admits_sample(self, params: Array) -> bool:
        """Whether the sample has a probability above zero."""
        return bool(np.isfinite(self._loglikeobs(params)).all())

    def _nears_open_edge(self, params: Array) -> bool:
        """Whether the parameters come near an edge that the space does not have, such as a rate of exp(−∞)."""
        return False

    def _check_size(self, method: str) -> None:  # noqa: B027
        """Refuse a fit that is too large, with `check_size`. It runs before any other work, and should do none."""

    def _check_given(self, params: Array) -> None:  # noqa: B027
        """Refuse a user's parameters for a reason that the space cannot state."""

    def _find_used(self) -> Array:
        """The counts that have a term in the criterion: observed, after `hold_back`, with all their lags."""
        seen = self._y == self._y
        used = seen.copy()
        if np.count_nonzero(seen) < seen.size:
            for lag in self._lags:
                used[lag:] &= seen[:-lag]
        used[: self.hold_back] = False
        return used

    def _rows_with_regressors(self) -> Array:
        """The rows in which a regressor or the exposure may not be missing."""
        return self._rows

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The endog and options of a model to simulate from, given the names of the user's parameters."""
        implied = cls._options_from_names(names) if names else {}
        return np.zeros(nobs), implied | options

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        """The options, such as the order, that the names of a user's parameters imply."""
        return {}

    # What the base makes of it.

    @cached_property
    def _space(self) -> Space:
        return self._build_space()

    @cached_property
    def _end(self) -> int:
        """The row after the last observed count. A forecast has to run through the rows from there on."""
        seen = ~np.isnan(self._y)
        seen = seen if seen.ndim == 1 else np.asarray(seen.any(axis=1))
        return len(seen) - int(seen[::-1].argmax()) if seen.any() else 0

    def _require_rows_from(self, first: int) -> None:
        """Refuse a missing regressor or exposure in the last rows of the sample, through which a forecast runs."""
        if first < len(self._y):
            self._source.require_regressors(np.arange(len(self._y)) >= first, forecasting=True)

    def _in_rows(self, values: Array) -> Array:
        """The entries in `_rows`, without a copy where those are the end of the sample."""
        return values[self.hold_back :] if self.nobs == len(values) - self.hold_back else values[self._rows]

    def _estimate(self, method: str, search: Search) -> Estimate:
        free = search.space.dimension
        if (terms := int(np.count_nonzero(self._used))) <= free:
            self._source.refuse_empty_series()
            raise TooFewValuesError(
                f"Too few values: {self._title} has {free} parameters to estimate, but the data give only {terms} "
                f"terms, after {self.hold_back} leading rows and any missing counts. Use more data or a smaller model."
            )
        for role, matrix in self._source.matrices.items():
            if matrix.shape[1]:
                self._refuse_collinear(role, matrix)
        if search.space.ties is not None:
            return self._fit_tied(method, search)
        return getattr(self, f"_fit_{method}")(search)

    def _fit_tied(self, method: str, search: Search) -> Estimate:
        """Maximum likelihood under equalities between parameters, from the fit without them among other starts."""
        untied = search.within(replace(search.space, ties=None))
        if method == "mle":
            loose = self._fit_mle(untied)
            with np.errstate(all="ignore"):
                own = self._likelihood(loose.params).equations().V
            # A family that adds a penalty, or fits in steps, has equations other than those of its likelihood.
            if np.allclose(own, loose.equations.V, rtol=1e-4, atol=1e-8, equal_nan=True):
                others = self._starts(untied.space) if search.start is None else [search.start]
                return tied_maximum(self._likelihood, [loose.params, *others], search)
        raise ValueError(
            f'Constraints that tie parameters together need plain maximum likelihood, which method="{method}" of '
            f"{self._title} is not. Hold single parameters with fit(fixed=...), or test the tie with wald_test."
        )

    def _refuse_collinear(self, role: str, matrix: Array) -> None:
        try:
            self._source.designs[role].check_rank(self._in_rows(matrix))
        except ValueError as error:
            if len(self._lags) and self._source.table.closed.any():
                error.args = (
                    f"{error} The cause may be the closures: this model has no term for a count whose lag falls in "
                    "one. INGARCH has. So has this model if you drop the rows of a closure that comes every week.",
                )
            raise

    def _valid_point(self, method: str, params: Array, search: Search) -> Array:
        """The parameters for likelihoods and forecasts, given estimates that this sample gave by this method."""
        space = search.space
        if method in ("mle", "fixed"):
            return params
        with np.errstate(all="ignore"):
            if space.contains(params):
                best = space.nearest(params)
                if not space.active(best)[1] and not self._nears_open_edge(best):
                    return best
            else:
                best = space.nearest(self._best_valid(method, params, search._replace(start=None)))
            if self._admits_sample(best):
                return best
            # Some edges rule out the sample, as alpha = 1 rules out any fall. The likelihood's start lies inside
            # and has the sample's level, so a small step toward it makes the sample possible and keeps the level.
            inside, share = space.nearest(next(iter(self._starts(space)))), 1 / self.nobs
            while share < 1:
                if self._admits_sample(point := space.nearest(best + share * (inside - best))):
                    return point
                share *= 4
            return inside

    def _fit_mle(self, search: Search) -> Estimate:
        starts = self._starts(search.space) if search.start is None else [search.start]
        return maximum_likelihood(
            self._likelihood, starts, search.space, maxiter=search.maxiter, tolerance=search.tolerance
        )

    def _refuse_regressors(self, method: str) -> None:
        """For estimators that need a stationary series."""
        if self._exposure is not None or any(
            design.variables or design.names for design in self._source.designs.values()
        ):
            raise ValueError(f'method="{method}" takes no regressors and no exposure. Use "mle" or "cls".')

    def _simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        check_paths(len(self._source.recipe.series) * horizon.steps * simulation.repetitions, "The simulation")
        paths = self._paths(params, horizon, simulation)
        return paths if horizon.closed is None else np.where(horizon.closed[:, None], 0, paths)

    def _predict_with_closures(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        """The family's prediction, with a certain 0 in each closed period and totals over the open ones."""
        if horizon.closed is None or horizon.exposure is None:
            return self._predict(params, horizon, simulation)
        closed, series = horizon.closed, len(self._source.recipe.series)
        if not self._counts_feed_back():
            horizon = replace(horizon, exposure=(np.where(closed, VANISHING, 1.0) * horizon.exposure.T).T)
        # The totals get a generator of their own, since laws simulate only when first asked.
        own = Simulation(simulation.repetitions, simulation.rng.spawn(1)[0])
        periods, totals, notes = self._predict(params, replace(horizon, closed=None), simulation)
        periods = ClosedLaws(periods, np.tile(closed, series))
        if self._counts_feed_back():
            totals = self._predict_by_simulation(params, horizon, own, periods.mean).totals
        return Prediction(periods, ClosedLaws(totals, np.full(series, closed.all())), notes)

    def _predict_by_simulation(
        self,
        params: Array,
        horizon: Horizon,
        simulation: Simulation,
        mean: Array | None = None,
        variance: Array | None = None,
    ) -> Prediction:
        """The laws of simulated paths, with the periods' exact moments where those are known."""
        paths = cache(
            lambda: self._simulate(params, horizon, simulation).reshape(-1, horizon.steps, simulation.repetitions)
        )
        total_mean = None if mean is None else mean.reshape(-1, horizon.steps).sum(axis=1)
        return Prediction(
            TabulatedLaws(
                lambda: tabulate_draws(paths().reshape(-1, simulation.repetitions)),
                mean=mean,
                variance=variance,
                exact=False,
            ),
            TabulatedLaws(lambda: tabulate_draws(paths().sum(axis=1)), mean=total_mean, exact=False),
        )
