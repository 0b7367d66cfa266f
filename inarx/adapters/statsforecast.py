"""A model for statsforecast, whose protocol needs no import of it."""

from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.panel.many import forecast_many


class StatsForecastModel:
    """`forecast_many` as one of the `models` of statsforecast's `StatsForecast`.

    statsforecast hands over one series at a time, without its dates. So nothing is pooled, and a season needs `period`.

    Parameters
    ----------
    model : str or a model class
        As in `forecast_many`.
    alias : str
        The name of the column of means.
    **options
        Those of `forecast_many`. The regressors are called x1, x2 and so on, and by default `formula` has them all.

    Examples
    --------
    >>> from inarx.adapters import StatsForecastModel
    >>> StatsForecastModel("seasonal_naive", period=2).forecast([1, 5, 2, 6], h=2)
    {'mean': array([2., 6.])}
    """

    uses_exog = True

    def __init__(self, model: Any = "auto", alias: str = "inarx", **options: Any) -> None:
        self.model = model
        self.alias = alias
        self.options = options

    def __repr__(self) -> str:
        return self.alias

    def new(self) -> Self:
        """A copy, for one series."""
        return copy(self)

    def fit(self, y: Array, X: Array | None = None) -> Self:
        """Keep the series. The model learns for a horizon, so the work waits for `predict`. See `forecast`."""
        self._history = y, X
        return self

    def predict(self, h: int, X: Array | None = None, level: list[float] | None = None) -> dict[str, Array]:
        """The `forecast` of the series that `fit` kept. `X` has the future regressors."""
        y, past = self._history
        return self.forecast(y, h, past, X, level)

    def forecast(
        self,
        y: Array,
        h: int,
        X: Array | None = None,
        X_future: Array | None = None,
        level: list[float] | None = None,
        fitted: bool = False,
    ) -> dict[str, Array]:
        """Fit to one series, and forecast it.

        Parameters
        ----------
        y : array
        h : int
            The number of steps.
        X, X_future : array, optional
            The past and the future regressors, a column each.
        level : list of numbers, optional
            The intervals, in percent.
        fitted : bool
            It must be False.

        Returns
        -------
        dict
            The "mean", and limits such as "lo-80" and "hi-80".
        """
        if fitted:
            raise NotImplementedError("StatsForecastModel has no fitted values. Pass fitted=False.")
        data = pd.DataFrame({"ds": np.arange(len(y)), "y": y})
        options = {}
        if X is not None:
            exog = pd.DataFrame(X if X_future is None else np.vstack([X, X_future]))
            exog.columns = [f"x{column + 1}" for column in exog]
            data = data.join(exog)
            options = {"formula": f"y ~ {' + '.join(exog)}", "exog": exog.reset_index(names="ds")}
        forecast = forecast_many(data, h, self.model, **options | self.options)
        table = forecast.to_frame(level, "mean").iloc[:, 2:]
        return {name.removeprefix("mean-"): column.to_numpy() for name, column in table.items()}
