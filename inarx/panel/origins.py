"""A panel's forecasts from past origins, which all its series share."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.values import take
from inarx.panel.forecast import PanelForecast
from inarx.panel.many import read_handling, read_job
from inarx.panel.reading import read_panel
from inarx.panel.running import Workers, forecast_panel


class Origin(NamedTuple):
    """The last period that the forecast saw; the actual value and step of each of its rows; and what to warn of."""

    label: Any
    forecast: PanelForecast
    actual: Array
    steps: Array
    trouble: str


def rolling_forecasts(
    data: Any,
    steps: int,
    windows: int,
    stride: int,
    window: int | None,
    caller: Mapping[str, Any],
    *,
    exog: Any = None,
    errors: Any = "warn",
    n_jobs: int | None = None,
    chunk_size: Any = None,
    **options: Any,
) -> Iterator[Origin]:
    """An origin has the series that have begun by then, and have not ended."""
    data, exog = to_pandas(data), to_pandas(exog)
    job = read_job(data, exog, caller, **options)
    if job.schema.reported is not None:
        raise TypeError("A backtest takes no reported=. Call forecast_many with each origin as its end=.")
    errors, chunk_size = read_handling(errors, chunk_size)
    whole, timeline = read_panel(data, exog, 0, job.schema)
    length, span = whole.calendar.length, steps + (windows - 1) * stride
    if length - span < (window or 1):
        raise TooFewValuesError(
            f"Too few values: the forecasts take the last {span} of the {length} periods"
            f"{f', and the window needs {window} before those' if window else ''}. Use fewer windows or steps."
        )
    spoilt = whole.faults != ""
    for end in range(length - span, length - steps + 1, stride):
        # A spoilt series has no dates to go by, and is reported at every origin.
        placed = replace(whole, first=np.where(spoilt, end - 1, whole.first))
        series = np.flatnonzero(spoilt | ((placed.first < end) & (placed.ends > end)))
        if not len(series):
            raise ValueError(f"No series runs through {whole.calendar.label(end - 1)}. Use fewer windows.")
        first = np.maximum(placed.first[series], end - (window or end))
        known = placed.cut(series, first, np.full(len(series), end), steps)
        known = replace(known, calendar=whole.calendar.window(0, end))
        forecast, trouble = forecast_panel(known, timeline, job, Workers(n_jobs, chunk_size), errors=errors)
        cells = (placed.starts[series] + end - placed.first[series])[:, None] + np.arange(steps)
        cells[(cells >= placed.starts[series + 1, None]) | spoilt[series, None]] = -1
        actual = np.where(np.isnan(forecast.laws.mean), np.nan, take(whole.y, cells.ravel()))
        label = whole.calendar.labels(end - 1, end)[0]
        yield Origin(label, forecast, actual, np.tile(np.arange(1, steps + 1), len(series)), trouble)
