"""The ZMGINAR model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from inarx._limits import MAX_ROWS, check_cells
from inarx._typing import Array, Seed
from inarx._warnings import Note
from inarx.base.model import Model
from inarx.base.specification import Search, Simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.space import Space
from inarx.inputs.future import Horizon
from inarx.inputs.options import listed, read_flag, read_params, read_rng, read_whole
from inarx.inputs.source import Rules, Source
from inarx.inputs.table_options import TableOptions
from inarx.laws.zmgeom import broken_conditions
from inarx.models.zmginar import averaging, chain, least_squares
from inarx.models.zmginar.environment import as_exog, draw_labels, into_formula, read_chain, state_names
from inarx.models.zmginar.future import Future
from inarx.models.zmginar.hidden import Evidence, unpack
from inarx.models.zmginar.process import Process
from inarx.models.zmginar.region import build_space, hidden_space
from inarx.models.zmginar.results import ZMGINARResults
from inarx.models.zmginar.search import fit_hidden, starts
from inarx.models.zmginar.terms import Terms
from inarx.models.zmginar.trend import trend_notes
from inarx.predictive.laws import Laws, Prediction

MAX_LABELS, MAX_REGIMES = 100, 6


class ZMGINAR(Model):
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

    _rules = Rules(constant="never", exposure=False, labels=True)
    _methods = ("mle", "cls", "yule_walker")
    _results_class = ZMGINARResults
    _lags = np.array([1])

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
        self._observed, self._hidden = bool(self._x.shape[1]), (regimes or 1) > 1
        if self._observed and regimes is not None:
            raise ValueError(
                "An environment is either observed or hidden: give environment (or labels in the formula) or "
                "k_regimes, not both."
            )
        design: Any = self._source.designs["exog"]
        self._labels: list[Any] = design.levels if self._observed else list(range(1, (regimes or 1) + 1))
        if not 0 < len(self._labels) <= MAX_LABELS:
            raise ValueError(
                f"Column {design.variables[0]!r} has {len(self._labels):,} different labels, and the limit is 1 to "
                f"{MAX_LABELS}. Each label is a state with its own alpha: group the values first, as with pd.cut."
            )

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
        if model._observed and state_names(params):
            # A path need not visit every state, and needs no chain.
            needed = model.param_names
            params = {key: value for key, value in dict(params).items() if key in needed or "[" not in str(key)}
        params = model._check_valid("params", read_params("params", params, model.param_names))
        states = model._draw_states(params, rng)
        y = model._label(model._process(params).draw_stationary(states, rng), model._source.table.calendar.index)
        if not read_flag("return_environment", return_environment):
            return y
        return y.to_frame().assign(environment=model._state_index.take(states))

    @property
    def _title(self) -> str:
        return "ZMGINAR(1)"

    def _details(self) -> list[tuple[str, str]]:
        kind = f"{'hidden' if self._hidden else 'observed'}, {len(self._labels)} state{'s' * (len(self._labels) > 1)}"
        return [("Environment", kind if self._hidden or self._observed else "none")]

    @property
    def _state_index(self) -> pd.Index:
        return pd.Index(self._labels, name=self.exog_names[0] if self._observed else "regime", tupleize_cols=False)

    def _build_space(self) -> Space:
        if self._hidden:
            return hidden_space(len(self._labels))
        return build_space([f"alpha[{label}]" for label in self._labels] if self._observed else ["alpha"])

    def _check_valid(self, what: str, params: Array) -> Array:
        process = self._process(params)
        # The open conditions get none of the allowance for rounding, but for the edge of no zeros, where fits land.
        if (broken := broken_conditions(process.pi, process.mu)) not in ([], ["pi > -1/mu"]):
            raise ValueError(f"{what} lie outside the valid region of {self._title}, which needs {'; '.join(broken)}.")
        params = super()._check_valid(what, params)
        if self._hidden and what == "params":
            chain.stationary_law(unpack(params)[1])
        return params

    def _process(self, params: Array) -> Process:
        return Process.of(params, len(self._labels))

    # Estimation.

    @cached_property
    def _sample(self) -> least_squares.Sample:
        periods = np.flatnonzero(self._used)
        states = self._x[periods, 0] if self._observed else np.zeros(len(periods))
        return least_squares.Sample(*(v.astype(np.int64) for v in (states, self._y[periods - 1], self._y[periods])))

    @cached_property
    def _terms(self) -> Terms:
        return Terms.group(*self._sample)

    @cached_property
    def _evidence(self) -> Evidence:
        check_cells(len(self._y) * len(self.param_names), "The forward algorithm", "Use fewer regimes or rows.")
        return Evidence(self._y, self.hold_back)

    def _likelihood(self, params: Array) -> Likelihood:
        return (self._evidence if self._hidden else self._terms).likelihood(params)

    def _starts(self, space: Space) -> Iterator[Array]:
        return starts(self._terms, space, len(self._labels))

    def _estimate(self, method: str, search: Search) -> Estimate:
        if self._hidden and method != "mle":
            raise ValueError(f'method="{method}" needs the state of each period, and these are hidden. Use "mle".')
        if self._observed and self.nobs:
            unused = (np.bincount(self._sample.states, minlength=len(self._labels)) == 0) & ~search.space.fixed[:-2]
            if unused.any():
                raise ValueError(
                    f"The state {self._labels[unused.argmax()]!r} of {self.exog_names[0]!r} is never used in a "
                    "transition: no period with that label has both its count and the one before, so its alpha "
                    "cannot be estimated. Merge it with another state."
                )
        estimate = super()._estimate(method, search)
        return replace(estimate, notes=(*estimate.notes, *trend_notes(self._y, self._process(estimate.params))))

    def _fit_mle(self, search: Search) -> Estimate:
        if not self._hidden:
            return super()._fit_mle(search)
        estimate = fit_hidden(self._evidence, len(self._labels), search)
        # As mu runs off, a regime can owe its mean to jumps so rare and large that the likelihood never pays for them.
        fitted, counts = self._moments(estimate.params)[0].mean(), self._in_rows(self._y)
        if not search.space.fixed.any() and fitted > 2 * max(counts.max(), 1):
            raise ValueError(
                f"Hidden regimes do not suit these counts: the likelihood's best fit predicts {fitted:,.1f} on "
                f"average, where they average {counts.mean():,.1f}. That happens when a series drifts or stays far "
                "from zero, unlike the geometric law of ZMGINAR. Use INAR or INGARCH."
            )
        return estimate

    def _fit_cls(self, search: Search) -> Estimate:
        return least_squares.fit_cls(self._sample, search)

    def _fit_yule_walker(self, search: Search) -> Estimate:
        return least_squares.fit_yule_walker(self._sample, self._y[self.hold_back - 1 :], search)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        return least_squares.best_valid(self._sample, params, search)

    # The environment's chain.

    @cached_property
    def _counted_matrix(self) -> Array:
        """The shares of the observed moves. A state that this sample never leaves takes the first sample's, or NaN."""
        if not self._observed:
            return np.ones((1, 1))
        source, states = self._source, len(self._labels)
        moves = chain.count_moves(self._x[:, 0], states)
        if source.training is not source.table:
            first = chain.count_moves(source.designs["exog"].build(source.training)[:, 0], states)
            moves = np.where(moves.any(axis=1, keepdims=True), moves, first)
        with np.errstate(invalid="ignore"):
            return moves / moves.sum(axis=1, keepdims=True)

    def _matrix(self, params: Array) -> Array:
        """The transition matrix, for a purpose that needs all of it."""
        if self._hidden:
            return unpack(params)[1]
        if (unknown := np.isnan(self._counted_matrix[:, 0])).any():
            raise ValueError(
                f"The sample has no move out of the state {self._labels[unknown.argmax()]!r}, so the environment's "
                "chain is unknown. Give the states: as exog= in a forecast, or as environment= in acf."
            )
        return self._counted_matrix

    def _notes(self, params: Array) -> list[Note]:
        if self._hidden or not (unknown := np.isnan(self._counted_matrix[:, 0])).any():
            return []
        states = listed(label for label, never in zip(self._labels, unknown) if never)
        return [Note(f"The sample has no move out of {states}, so a forecast needs the future environment as exog.")]

    def _state_weights(self, params: Array) -> Array:
        """The law of each term's state, given the counts before it."""
        if self._hidden:
            return self._evidence.filter(params).predicted[self._used]
        return np.eye(len(self._labels))[self._sample.states]

    def _draw_states(self, params: Array, rng: np.random.Generator) -> Array:
        if self._hidden:
            matrix = self._matrix(params)
            return chain.draw_states(matrix, chain.stationary_law(matrix), len(self._y), 1, rng)[:, 0]
        # A period without a label has no term in the fit, so any state will do for it.
        return np.nan_to_num(self._x[:, 0] if self._observed else np.zeros(len(self._y))).astype(np.int64)

    # The laws at given parameters.

    def _moments(self, params: Array) -> tuple[Array, Array]:
        if self._hidden:
            return self._process(params).mixed_moments(self._sample.previous, self._state_weights(params))
        return self._process(params).moments(self._sample.previous, self._sample.states)

    def _one_step(self, params: Array) -> Laws:
        return self._process(params).one_step(self._sample.previous, self._state_weights(params))

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        simulated = partial(self._predict_by_simulation, params, horizon, simulation)
        return averaging.predict(self._future(params, horizon), simulated)

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon).simulate(*simulation)

    def _future(self, params: Array, horizon: Horizon) -> Future:
        """What follows the last count that was observed."""
        seen, rows, states = ~np.isnan(self._y), len(self._y), len(self._labels)
        if not seen.any():
            raise ValueError("A forecast needs an observed count to start from, and the sample has none.")
        last = rows - 1 - int(seen[::-1].argmax())
        length, law, matrix = rows - 1 - last + horizon.steps, np.eye(states)[0], np.eye(states)
        known = np.zeros(0 if self._hidden else length)
        if self._hidden:
            law, matrix = self._evidence.filter(params).filtered[last], self._matrix(params)
        elif self._observed and "exog" in horizon.matrices:
            self._source.require_regressors(np.arange(rows) > last, forecasting=True)
            known = np.append(self._x[last + 1 :, 0], horizon.x[:, 0])
        elif states > 1:
            # The chain takes over from the last label, which may come before the end of the sample.
            labelled = max(last, int(np.flatnonzero(~np.isnan(self._x[:, 0])).max(initial=0)))
            needed = np.arange(min(last + 1, labelled), labelled + 1)
            self._source.require_regressors(np.isin(np.arange(rows), needed), forecasting=True)
            known, matrix = self._x[last + 1 : labelled + 1, 0], self._matrix(params)
            law = np.eye(states)[int(self._x[labelled, 0])]
        process, count = self._process(params), int(self._y[last])
        return Future(process, count, known.astype(np.int64), matrix, law, length, rows - 1 - last)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        return self._process(params).draw_stationary(self._draw_states(params, rng), rng)

    def _acf(self, params: Array, largest_lag: int) -> Array:
        """q′(PD)^k 1, for the chain's stationary law q, its matrix P and D = diag(α)."""
        matrix = self._matrix(params)
        weights, step = chain.stationary_law(matrix), matrix * self._process(params).alpha
        correlations = np.ones(largest_lag + 1)
        for lag in range(1, largest_lag + 1):
            weights = weights @ step
            correlations[lag] = weights.sum()
        return correlations
