"""`forecast_many` as an estimator of sktime and of statsforecast."""

from typing import Any

from inarx.adapters.statsforecast import StatsForecastModel

__all__ = ["StatsForecastModel"]


def __getattr__(name: str) -> Any:
    # sktime is imported only when its adapter is asked for.
    if name != "SktimeForecaster":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from inarx.adapters.sktime import SktimeForecaster
    except ImportError as error:
        raise ImportError('SktimeForecaster needs sktime: pip install "inarx[sktime]".') from error
    return SktimeForecaster
