"""The ZMGINAR model, and the ways in which a user gives its environment."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import pandas as pd

from inarx._limits import MAX_ROWS
from inarx._typing import Array, Seed
from inarx.base.model import Estimator, Model
from inarx.base.sample import Sample
from inarx.estimation.mle import mle
from inarx.estimation.search import Search
from inarx.inputs.options import listed, read_flag, read_params, read_rng, read_whole
from inarx.inputs.tables.reading import split_columns
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import TableOptions
from inarx.inputs.values import from_codes
from inarx.laws.zmgeom import broken_conditions
from inarx.models.zmginar.chain import draw_stationary
from inarx.models.zmginar.family import ZMGINARFamily
from inarx.models.zmginar.hidden import MAX_REGIMES, family_of
from inarx.models.zmginar.least_squares import fit_cls, fit_yule_walker, valid_point
from inarx.models.zmginar.results import ZMGINARResults


class ZMGINAR(Model[ZMGINARResults]):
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

    References
    ----------
    Yu Kang Hyok and Kim Chol Gwang (2018). Random Environment Integer-Valued Autoregressive Process of Order 1 with
    Zero-Modified Geometric Distribution.

    Examples
    --------
    >>> import inarx
    >>> polio = inarx.datasets.load("polio")
    >>> inarx.ZMGINAR(polio["cases"]).fit().params.round(2).to_dict()
    {'alpha': 0.19, 'pi': -0.26, 'mu': 1.09}
    """

    rules = Rules(constant="never", exposure=False, labels=True)
    estimators: ClassVar[Mapping[str, Estimator]] = {"mle": mle, "cls": fit_cls, "yule_walker": fit_yule_walker}
    results_class = ZMGINARResults
    family: ZMGINARFamily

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
            None if labels is None else _as_exog(labels),
            exposure=exposure,
            hold_back=hold_back,
            constant=constant,
            options={"k_regimes": regimes},
            lags=[1],
            **table_options,
        )

    def build_family(self, sample: Sample) -> ZMGINARFamily:
        regimes = self.options["k_regimes"]
        if regimes is not None and sample.designs["exog"].names:
            raise ValueError(
                "An environment is either observed or hidden: give environment (or labels in the formula) or "
                "k_regimes, not both."
            )
        return family_of(sample, regimes or 1)

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Build the model from ``"y ~ 1"``, or from ``"y ~ regime"`` for a column of labels.

        Parameters
        ----------
        formula : str
        data : DataFrame
        **options
            Those of `Model.from_formula`. `environment` may be a column's name.

        Returns
        -------
        ZMGINAR
        """
        if (environment := options.pop("environment", None)) is not None:
            formula, data = _into_formula(formula, data, environment)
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
        nobs = read_whole("nobs", nobs, 1, MAX_ROWS)
        rng = read_rng(rng)
        names = _state_names(params)
        has_path = options.get("environment") is not None or options.get("exog") is not None
        has_chain = bool(names) and any(str(name).startswith("p[") for name in dict(params))
        if transition_matrix is not None:
            if has_path or has_chain or options.get("k_regimes"):
                raise ValueError("transition_matrix gives the environment, so it goes with no path and no p[i.j].")
            matrix, labels = _read_chain(transition_matrix, names)
            order = [*(f"alpha[{label}]" for label in labels), "pi", "mu"]
            params = dict(zip(order, read_params("params", params, order)))
            options["environment"] = from_codes(draw_stationary(matrix, nobs, rng), labels)
        elif has_chain and not has_path:
            options.setdefault("k_regimes", len(names))
        elif names and not has_path and not options.get("k_regimes"):
            raise ValueError("These parameters need an environment: a path as environment=, or a transition_matrix.")
        model = cls(np.zeros(nobs), **options)
        model.source.require_regressors(np.ones(nobs, bool))
        if model.exog_names and _state_names(params):
            # A path need not visit every state, and needs no chain.
            needed = model.param_names
            params = {key: value for key, value in dict(params).items() if key in needed or "[" not in str(key)}
        params = model.fix(params).valid_params
        states = model.family.draw_states(params, rng)
        y = model.sample.label(model.family.process(params).draw_stationary(states, rng), model.sample.calendar.index)
        if not read_flag("return_environment", return_environment):
            return y
        return y.to_frame().assign(environment=model.family.states.take(states))

    def valid_point(self, method: str, params: Array, search: Search) -> Array:
        with np.errstate(all="ignore"):
            return params if method in ("mle", "fixed") else valid_point(self.family, params, search)

    def _check_valid(self, what: str, params: Array) -> Array:
        _, pi, mu = self.family.process(params)
        # The open conditions get none of the allowance for rounding, but for the edge of no zeros, where fits land.
        if (broken := broken_conditions(pi, mu)) not in ([], ["pi > -1/mu"]):
            raise ValueError(f"{what} lie outside the valid region of ZMGINAR(1), which needs {'; '.join(broken)}.")
        return super()._check_valid(what, params)


def _as_exog(labels: Any) -> dict[str, Any]:
    """The labels by their own name if they have one, and otherwise as "environment"."""
    if isinstance(labels, list) and any(isinstance(label, tuple) for label in labels[:1]):
        labels = pd.Series(labels, dtype=object).to_numpy()
    columns = split_columns(labels, "The environment", "environment")
    if list(columns) != ["environment1"]:
        return columns
    if pd.api.types.is_scalar(labels):
        raise TypeError(
            f"The environment must have a label for each count, but is the single value {labels!r}. To name a "
            "column, use from_formula; for a number of hidden states, use k_regimes."
        )
    return {"environment": columns["environment1"]}


def _into_formula(formula: str, data: Any, environment: Any) -> tuple[str, Any]:
    """The formula and data with the environment, a column's name or labels, as the right side."""
    left, _, right = str(formula).partition("~")
    if right.strip() != "1":
        raise ValueError(f"Give the environment once: on the right side of {formula!r}, or as environment=.")
    if isinstance(environment, str):
        return f"{left}~ Q({environment!r})", data
    data = pd.DataFrame(data)
    (name, labels), *others = _as_exog(environment).items()
    if others or len(labels) != len(data):
        raise ValueError(
            f"The environment must be one column of {len(data)} labels, aligned with the data row for row."
        )
    if isinstance(labels, pd.Series) and labels.index.equals(pd.RangeIndex(len(data))):
        labels = labels if set(data.index) == set(labels.index) else labels.array
    return f"{left}~ Q({name!r})", data.assign(**{name: labels})


def _state_names(params: Any) -> list[str]:
    """The labels in the names alpha[label], if the parameters have names."""
    names = params.keys() if isinstance(params, Mapping | pd.Series) else ()
    return [match[1] for name in names if (match := re.fullmatch(r"alpha\[(.*)\]", str(name)))]


def _read_chain(given: Any, names: list[str]) -> tuple[Array, list[Any]]:
    """A transition matrix and its states: a frame's labels, or else the parameters', or else 1, 2, …"""
    labelled = isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex)
    if labelled and set(given.index) != set(given.columns):
        raise ValueError("The rows and the columns of transition_matrix must have the same labels.")
    try:
        matrix = np.array(given.loc[:, given.index] if labelled else given, float, ndmin=2)
    except (TypeError, ValueError):
        raise TypeError("transition_matrix must be a square table of probabilities.") from None
    labels: list[Any] = list(given.index) if labelled else [*(names or range(1, len(matrix) + 1))]
    if matrix.shape != (len(labels), len(labels)) or (names and set(names) != set(map(str, labels))):
        raise ValueError(f"transition_matrix must have a row and a column for each of {listed(names or labels)}.")
    bad = ~((matrix >= 0).all(axis=1) & (np.abs(matrix.sum(axis=1) - 1) < 1e-6))
    if bad.any():
        raise ValueError(
            f"Each row of transition_matrix must be probabilities that add up to 1, but that of "
            f"{labels[bad.argmax()]!r} is {matrix[bad.argmax()].tolist()}."
        )
    return matrix / matrix.sum(axis=1, keepdims=True), labels
