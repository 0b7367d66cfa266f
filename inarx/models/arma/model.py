"""The ARMA model."""

from typing import Any, Unpack

import numpy as np

from inarx._typing import Array
from inarx.base.model import Model
from inarx.base.sample import Sample
from inarx.estimation.layout import lags_in
from inarx.estimation.mle import mle
from inarx.estimation.search import Search
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import TableOptions
from inarx.models.arma.family import ArmaFamily, match_autocovariances, shock_squares
from inarx.models.arma.options import read_options, read_trend, seasonal_order_in
from inarx.models.arma.results import ARMAResults


class ARMA(Model[ARMAResults]):
    """Regression with Gaussian ARMA errors, on the series or on its differences.

    With the differencing Δ and white noise ε_t of variance ``sigma2``::

        w_t = Δ(y_t − x_t′β) − const
        w_t = Σ_j φ_j w_{t−j} + ε_t + Σ_j θ_j ε_{t−j}

    ``const`` is the mean, or the drift when differenced. It is not the intercept, which is const·(1 − Σφ_j).
    The likelihood is exact, with missing values too. The methods of `fit` are "mle", "cls" and, for a pure
    autoregression, "yule_walker". The results are `ARMAResults`.

    Parameters
    ----------
    endog : array_like
        Any finite numbers. NaN marks a missing value.
    exog, hold_back, **table_options
        As for every `Model`. Regressors are differenced along with the series.
    order : pair of int or of list of int
        (p, q): the number of AR and of MA lags, or the lags themselves. statsmodels' (p, d, q) gives `diff` too.
    seasonal_order : (P, D, Q, s), optional
        As in statsmodels: the AR and MA polynomials are multiplied by ones of the orders P and Q in the lag s, with
        coefficients such as ``ar.S.L12``, and the series is differenced D times at that lag.
    diff : int or list of int
        A number of first differences, or the lag of each difference, such as [1, 12].
    constant : bool, optional
        Whether to estimate the mean or drift, or take it as zero. By default it is estimated, except that, as in
        statsmodels, order=(p, d, q) with d > 0 has no drift, nor has D > 0. In a formula, the intercept decides.
    trend : {"n", "c", "t"}, optional
        statsmodels' way to say `constant`: none, a mean, or the drift of first differences.
    exposure : None
        Refused, since the model has no rate to scale.

    References
    ----------
    일반 선형확률과정 모형 (The general linear process model). Teaching notes on MA, AR and ARMA processes, in Korean.

    5장 확률과정 (Chapter 5: Stochastic processes). Teaching notes on stationarity, the ACF and the PACF, in Korean.

    Examples
    --------
    >>> import inarx
    >>> lake = inarx.datasets.load("lake_huron")["level"]
    >>> inarx.ARMA(lake, order=(2, 0)).fit().params.round(2).to_dict()
    {'const': 579.05, 'ar.L1': 1.04, 'ar.L2': -0.25, 'sigma2': 0.48}
    """

    rules = Rules(counts=False, constant="always", exposure=False)
    estimators = {"mle": mle, "cls": shock_squares, "yule_walker": match_autocovariances}
    family: ArmaFamily
    results_class = ARMAResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        order: Any = (1, 0),
        seasonal_order: Any = None,
        diff: Any = 0,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool | None = None,
        trend: str | None = None,
        **table_options: Unpack[TableOptions],
    ) -> None:
        self._choices, is_arima = read_options(order, seasonal_order, diff)
        order, seasonal, differencing = self._choices
        if trend is not None:
            if isinstance(endog, Source):
                raise ValueError('A formula says what the trend is: "y ~ 0" for none, "y ~ 1" or "y ~ trend()".')
            constant = read_trend(trend, constant, len(differencing.lags))
        elif constant is None:
            # As in statsmodels, ARIMA(p, d, q) has no drift unless it is asked for.
            constant = not is_arima
        options: dict[str, Any] = {"order": order, "diff": differencing.lags}
        if seasonal.period:
            # The seasonal differences are in `diff` by now.
            options["seasonal_order"] = tuple(seasonal._replace(differences=0))
        super().__init__(
            endog,
            exog,
            exposure=exposure,
            hold_back=hold_back,
            constant=constant,
            options=options,
            lags=[differencing.degree] if differencing.lags else [],
            **table_options,
        )

    def build_family(self, sample: Sample) -> ArmaFamily:
        return ArmaFamily(sample, self._choices)

    def valid_point(self, method: str, params: Array, search: Search) -> Array:
        with np.errstate(all="ignore"):
            if method == "cls" and self.family.leans_on_start(params):
                return search.space.nearest(self.family.best_predictor(search.space))
        return super().valid_point(method, params, search)

    def _check_valid(self, what: str, params: Array) -> Array:
        self.family.refuse_open_bounds(what, params)
        return super()._check_valid(what, params)

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        order = lags_in(names, "ar"), lags_in(names, "ma")
        return {"order": order, "seasonal_order": seasonal_order_in(names), "constant": "const" in names}
