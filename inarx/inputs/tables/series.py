"""The series in what a user passes as `endog`, and their names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx.inputs.options import listed
from inarx.inputs.tables.regressors import (
    require_columns,
    split_columns,
)
from inarx.inputs.tables.source import Rules
from inarx.inputs.values import as_number, blanks, index_of

# The name of the counts in a log that has no column of them.
COUNT = "count"


def check_series_count(names: tuple[str, ...], rules: Rules, what: str) -> None:
    if rules.several and len(names) < 2:
        raise ValueError(f"{what} must have two or more series, but has {listed(names)}. INAR fits one series.")
    if not rules.several and len(names) != 1:
        raise ValueError(
            f"{what} must have one series, but has {listed(names)}. BRCINAR fits several together, and "
            "forecast_many fits each by itself."
        )


def split_series(endog: Any, rules: Rules, names: tuple[str, ...] | None = None) -> dict[str, Any]:
    """The values of each series, by its name. New data for a model must have its `names`."""
    if rules.several and isinstance(endog, list | tuple) and all(isinstance(one, pd.Series) for one in endog):
        if len({one.name for one in endog}) < len(endog) and any(one.name is not None for one in endog):
            raise ValueError(f"endog has duplicate names: {listed(one.name for one in endog)}.")
        endog = {f"y{number}" if one.name is None else one.name: one for number, one in enumerate(endog, 1)}
    if isinstance(endog, Mapping) and not rules.several:
        raise TypeError("endog must be a list, array, Series or one-column DataFrame, not a dict.")
    series = split_columns([endog] if names and pd.api.types.is_scalar(endog) else endog, "endog", "y", names)
    if names is not None and (len(series) > 1 or rules.several):
        require_columns(series, names, "The new data")
        series = {name: series[name] for name in names}
    check_series_count(tuple(series), rules.for_series(len(series)), "endog")
    if any(pd.api.types.is_scalar(values) for values in series.values()):
        raise TypeError("endog must be a series of values, not a single one. For a formula, use from_formula.")
    first, *others = series.values()
    for name, values in zip(list(series)[1:], others):
        if len(values) != len(first) or (isinstance(values, pd.Series) and not values.index.equals(index_of(first))):
            raise ValueError(f"The series {name!r} is not on the same dates as the first. Join them in one DataFrame.")
    return {"y": first} if list(series) == ["y1"] and getattr(first, "name", None) != "y1" else series


def as_cases(endog: Any) -> pd.Series | None:
    """A count of 1 at each time, if the values are timestamps or the text of dates."""
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if isinstance(endog, Mapping) or not pd.api.types.is_list_like(endog) or np.ndim(endog) != 1:
        return None
    times = pd.Index(endog)
    if times.dtype.kind in "biuf" or (known := times[~blanks(times)]).empty or as_number(known[0]) is not None:
        return None
    return pd.Series(np.where(blanks(times), np.nan, 1.0), times, name=COUNT)
