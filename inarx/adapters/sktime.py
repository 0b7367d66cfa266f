"""A forecaster for sktime."""

from typing import Any, Self

import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from inarx._warnings import InarxWarning, Note, warn
from inarx.base.forecast import Forecast
from inarx.panel.many import forecast_many

_TABLES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class _GathersOptions(type):
    """sktime forbids `**options` in `__init__`, so they are made into one parameter before it is called."""

    def __call__(cls, model: Any = "auto", options: dict[str, Any] | None = None, **keywords: Any) -> Any:
        return super().__call__(model, (options or {}) | keywords if keywords else options)


class SktimeForecaster(BaseForecaster, metaclass=_GathersOptions):
    """`forecast_many` as a forecaster of sktime, with intervals, quantiles, regressors and pooled panels.

    The model learns for a horizon, so `fit` and `update` only keep the rows, and each prediction does the work.
    Values that are not whole numbers are rounded, with a warning.

    Parameters
    ----------
    model : str or a model class
        As in `forecast_many`.
    options : dict, optional
        Those of `forecast_many`, which may also be given as keywords. By default `formula` has each column of X that
        no other option names.

    Examples
    --------
    >>> from inarx import datasets
    >>> from inarx.adapters import SktimeForecaster
    >>> cases = datasets.load("polio")["cases"]
    >>> SktimeForecaster("seasonal_naive", period=12).fit(cases).predict(fh=[1, 12]).tolist()
    [0.0, 6.0]
    """

    _tags = {
        "authors": "inarx",
        "maintainers": "inarx",
        "y_inner_mtype": _TABLES,
        "X_inner_mtype": _TABLES,
        "requires-fh-in-fit": False,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:missing_values": True,
        "capability:non_contiguous_X": False,
        "capability:update": True,
    }

    def __init__(self, model: Any = "auto", options: dict[str, Any] | None = None) -> None:
        self.model = model
        self.options = options
        super().__init__()

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        self._counts = _as_counts(y)
        self._regressors = _with_rows(None, X)
        return self

    def _update(self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True) -> Self:
        self._counts = _with_rows(self._counts, _as_counts(y))
        self._regressors = _with_rows(self._regressors, X)
        return self

    def _forecast(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> tuple[Forecast, pd.Index]:
        """The forecast from the cutoff, and the labels of the rows that the horizon asks for."""
        wanted = fh.get_expected_pred_idx(self._counts, self.cutoff)
        counts = self._counts[self._counts.index.get_level_values(-1) <= self.cutoff[0]]
        ids = [f"unique_id{level}" for level in range(wanted.nlevels - 1)]
        data = counts.set_axis(["y"], axis=1).rename_axis([*ids, "ds"])
        own = self.options or {}
        options = {"id": ids, "end": self.cutoff[0], "gaps": "missing"} if ids else {}
        if self._regressors is not None:
            exog = _with_rows(self._regressors, X).rename(columns=str).rename_axis(data.index.names)
            data = data.join(exog)
            terms = [f"Q({name!r})" for name in exog if name not in map(own.get, ("exposure", "groups", "censored"))]
            options |= {"formula": f"y ~ {' + '.join(terms or '1')}", "exog": exog.reset_index()}
        steps = int(fh.to_relative(self.cutoff).to_pandas().max())
        return forecast_many(data.reset_index(), steps, self.model, **options | own), wanted

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        forecast, rows = self._forecast(fh, X)
        return _table(forecast.predicted_mean, rows, self._counts.columns)

    def _predict_var(self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False) -> pd.DataFrame:
        forecast, rows = self._forecast(fh, X)
        return _table(forecast.variance, rows, self._get_columns("predict_var"))

    def _predict_quantiles(self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]) -> pd.DataFrame:
        forecast, rows = self._forecast(fh, X)
        return _table(forecast.quantile(alpha), rows, self._get_columns("predict_quantiles", alpha=alpha))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The settings that sktime's `check_estimator` tries."""
        return [{}, {"model": "empirical", "options": {"window": 20}}]


def _table(values: pd.Series | pd.DataFrame, rows: pd.Index, columns: pd.Index) -> pd.DataFrame:
    """Some rows of a forecast's values, under sktime's labels."""
    if rows.nlevels == 1:
        values = values.droplevel(0)
    return pd.DataFrame(values.loc[rows].to_numpy(float), rows, columns)


def _as_counts(y: pd.DataFrame) -> pd.DataFrame:
    if (y % 1 > 0).any(axis=None):
        warn([Note("The values are not all whole numbers, and were rounded to counts.", InarxWarning)])
    return y.round()


def _with_rows(old: Any, new: Any) -> Any:
    """The rows of both tables. Where they overlap, the new ones hold."""
    if old is None or new is None:
        return old if new is None else new.copy()
    return new.combine_first(old)
