"""The ZMGINAR model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, Unpack

import numpy as np

from inarx._limits import MAX_ROWS
from inarx._typing import Array, Seed
from inarx._warnings import Note
from inarx.base.futures import predict_by_simulation
from inarx.base.specification import HookedModel, Simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.options import read_flag, read_params, read_rng, read_whole
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import TableOptions
from inarx.laws.zmgeom import broken_conditions
from inarx.models.zmginar import averaging, chain
from inarx.models.zmginar.environment import Environment, ObservedEnvironment, OneState
from inarx.models.zmginar.future import ZMGINARFuture
from inarx.models.zmginar.hidden import MAX_REGIMES, HiddenRegimes
from inarx.models.zmginar.labels import as_exog, draw_labels, into_formula, read_chain, state_names
from inarx.models.zmginar.least_squares import MomentEstimators
from inarx.models.zmginar.process import ZMGINARProcess
from inarx.models.zmginar.region import build_space
from inarx.models.zmginar.results import ZMGINARResults
from inarx.models.zmginar.search import starts
from inarx.models.zmginar.transitions import ONE_LAG
from inarx.models.zmginar.trend import trend_notes
from inarx.predictive.laws import Laws, Prediction


class ZMGINAR(HookedModel):
    """The zero-modified geometric INAR(1) in a random environment.

    For series with too many or too few zeros, whose persistence may change with a regime Z::

        y_t = α(Z_t) ∗ y_{t−1} + ε_t

    α ∗ y is the sum of y geometric counts of mean α, and ε_t has the law that keeps y_t distributed as
    ``zmgeom(pi, mu)`` in every regime. That law exists if μ > 0, −1/μ < π < 1 and, for each α::

        0 ≤ α ≤ μ/(1 + μ)    and    (1 + α(1+μ))(1 + α(1+πμ)) ≥ α(1+μ)(1+πμ)

    The parameters are ``alpha``, or ``alpha[state]`` for each state, then ``pi`` and ``mu``. A hidden
    environment adds ``p[i.j]``, the probability of a move from regime i to regime j, for all j but the last.
    The methods of `fit` are "mle", and also "cls" and "yule_walker" unless the environment is hidden.

    Parameters
    ----------
    endog, hold_back, **table_options
        As for every `Model`.
    exog, environment : array_like, optional
        Two names for an observed environment: a label of any type for each period, which sets the α that
        leads into that period. In a formula it is the right side, as in ``"cases ~ season"``.
    k_regimes : int, optional
        The number of hidden regimes, up to 6. They count from 1, in rising order of α. With 1 there is
        no environment.
    exposure, constant
        The model takes no exposure, and has no regression constant.
    """

    rules = Rules(constant="never", exposure=False, labels=True)
    _methods = ("mle", "cls", "yule_walker")
    results_class = ZMGINARResults
    _lags = ONE_LAG

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        environment: Any = None,
        k_regimes: int | None = None,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        if environment is not None and (exog is not None or isinstance(endog, Source)):
            raise ValueError("Give the environment once: as environment= or as exog, which mean the same.")
        labels = exog if environment is None else environment
        regimes = None if k_regimes is None else read_whole("k_regimes", k_regimes, 1, MAX_REGIMES)
        super().__init__(
            endog,
            None if labels is None else as_exog(labels),
            exposure=exposure,
            hold_back=hold_back,
            constant=constant,
            _options={"k_regimes": regimes},
            **table_options,
        )
        self._environment = self._build_environment(regimes)

    def _build_environment(self, regimes: int | None) -> Environment:
        if not self.exog_names:
            if regimes is None or regimes == 1:
                return OneState(self._source, self._used)
            return HiddenRegimes(self._source, self._used, self.hold_back, regimes)
        if regimes is not None:
            raise ValueError(
                "An environment is either observed or hidden: give environment (or labels in the formula) or "
                "k_regimes, not both."
            )
        return ObservedEnvironment(self._source, self._used)

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Build the model from ``"y ~ 1"``, or from ``"y ~ regime"`` for a column of labels.

        The options are those of `Model.from_formula`. `environment` may be a column's name.
        """
        if (environment := options.pop("environment", None)) is not None:
            formula, data = into_formula(formula, data, environment)
        return super().from_formula(formula, data, **options)

    @classmethod
    def generate_sample(
        cls,
        params: Any,
        nobs: int,
        *,
        rng: Seed = None,
        transition_matrix: Any = None,
        return_environment: bool = False,
        **options: Any,
    ) -> Any:
        """Simulate a stationary series, along a given path of the environment or from its chain.

        Parameters
        ----------
        params : dict, Series or array_like
            If they include ``p[i.j]``, those give the chain.
        nobs : int
        rng : int or Generator, optional
        transition_matrix : DataFrame or array_like, optional
            The chain of the states in ``alpha[state]``. Row i has the probabilities of the moves from i.
        return_environment : bool
            Whether to return the states too.
        **options
            The options of the class. `environment` gives the path.

        Returns
        -------
        Series, or a DataFrame with the columns "y" and "environment"
        """
        nobs, rng, names = read_whole("nobs", nobs, 1, MAX_ROWS), read_rng(rng), state_names(params)
        has_path = options.get("environment") is not None or options.get("exog") is not None
        has_chain = bool(names) and any(str(name).startswith("p[") for name in dict(params))
        if transition_matrix is not None:
            if has_path or has_chain or options.get("k_regimes"):
                raise ValueError("transition_matrix gives the environment, so it goes with no path and no p[i.j].")
            matrix, labels = read_chain(transition_matrix, names)
            order = [*(f"alpha[{label}]" for label in labels), "pi", "mu"]
            params = dict(zip(order, read_params("params", params, order)))
            options["environment"] = draw_labels(matrix, labels, nobs, rng)
        elif has_chain and not has_path:
            options.setdefault("k_regimes", len(names))
        elif names and not has_path and not options.get("k_regimes"):
            raise ValueError("These parameters need an environment: a path as environment=, or a transition_matrix.")
        model = cls(np.zeros(nobs), **options)
        model._source.require_regressors(np.ones(nobs, bool))
        if model.exog_names and state_names(params):
            # A path need not visit every state, and needs no chain.
            needed = model.param_names
            params = {key: value for key, value in dict(params).items() if key in needed or "[" not in str(key)}
        params = model._check_valid("params", read_params("params", params, model.param_names))
        states = model._environment.draw_states(params, rng)
        y = model._label(model._process(params).draw_stationary(states, rng), model._source.table.calendar.index)
        if not read_flag("return_environment", return_environment):
            return y
        return y.to_frame().assign(environment=model._environment.index.take(states))

    @property
    def _title(self) -> str:
        return "ZMGINAR(1)"

    def _details(self) -> list[tuple[str, str]]:
        return [("Environment", self._environment.description)]

    @cached_property
    def _layout(self) -> ParameterLayout:
        return self._environment.layout

    def _build_space(self) -> Space:
        return build_space(self._layout)

    def _check_valid(self, what: str, params: Array) -> Array:
        process = self._process(params)
        # The open conditions get none of the allowance for rounding, but for the edge of no zeros, where fits land.
        if (broken := broken_conditions(process.pi, process.mu)) not in ([], ["pi > -1/mu"]):
            raise ValueError(f"{what} lie outside the valid region of {self._title}, which needs {'; '.join(broken)}.")
        params = super()._check_valid(what, params)
        if what == "params":
            self._environment.check_chain(params)
        return params

    def _process(self, params: Array) -> ZMGINARProcess:
        return self._environment.process(params)

    # Estimation.

    def _check_size(self, method: str) -> None:
        self._environment.check_size(f"The fit of {self._title}", method)

    def _likelihood(self, params: Array) -> Likelihood:
        return self._environment.likelihood(params)

    def _starts(self, space: Space) -> Iterator[Array]:
        return starts(self._environment.distinct, self._layout, space)

    def _estimate(self, method: str, search: Search) -> Estimate:
        self._environment.check_estimable(method, search.space)
        estimate = super()._estimate(method, search)
        return replace(estimate, notes=(*estimate.notes, *trend_notes(self._y, self._process(estimate.params))))

    def _fit_mle(self, search: Search) -> Estimate:
        return self._environment.fit_mle(search)

    def _by_moments(self, search: Search) -> MomentEstimators:
        return MomentEstimators(self._environment.transitions, self._layout, search)

    def _fit_cls(self, search: Search) -> Estimate:
        return self._by_moments(search).fit_cls()

    def _fit_yule_walker(self, search: Search) -> Estimate:
        return self._by_moments(search).fit_yule_walker(self._y[self.hold_back - 1 :])

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        return self._by_moments(search).best_valid(params)

    # The laws at given parameters.

    def _notes(self, params: Array) -> list[Note]:
        return self._environment.notes()

    def _moments(self, params: Array) -> tuple[Array, Array]:
        return self._environment.moments(params)

    def _one_step(self, params: Array) -> Laws:
        previous = self._environment.transitions.previous
        return self._process(params).one_step(previous, self._environment.state_laws(params))

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        simulated = partial(predict_by_simulation, self.family, params, horizon, simulation)
        return averaging.predict(self._future(params, horizon), simulated)

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon).simulate(*simulation)

    def _future(self, params: Array, horizon: Horizon) -> ZMGINARFuture:
        """What follows the last count that was observed."""
        if not self._end:
            raise ValueError("A forecast needs an observed count to start from, and the sample has none.")
        last, missing = self._end - 1, len(self._y) - self._end
        ahead = self._environment.states_ahead(params, last, horizon)
        return ZMGINARFuture(
            self._process(params), int(self._y[last]), *ahead, length=missing + horizon.steps, skipped=missing
        )

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        return self._process(params).draw_stationary(self._environment.draw_states(params, rng), rng)

    def _acf(self, params: Array, largest_lag: int) -> Array:
        """q′(PD)^k 1, for the chain's stationary law q, its matrix P and D = diag(α)."""
        matrix = self._environment.whole_matrix(params)
        weights, step = chain.stationary_law(matrix), matrix * self._process(params).alpha
        correlations = np.ones(largest_lag + 1)
        for lag in range(1, largest_lag + 1):
            weights = weights @ step
            correlations[lag] = weights.sum()
        return correlations
