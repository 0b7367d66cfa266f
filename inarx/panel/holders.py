"""Where a fit's series are held: in this process, or partition by partition on Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inarx.inputs.options import listed
from inarx.inputs.tables.timeline import count_labels
from inarx.panel.forecast import PanelForecast
from inarx.panel.later import extended, shortened, with_future
from inarx.panel.layout import Panel
from inarx.panel.partitions import is_dask, refuse_levels
from inarx.panel.running import Workers, forecast_panel, warn_of
from inarx.panel.schema import read_long
from inarx.panel.shard import Common, Shard
from inarx.panel.updating import update_shard, with_all_moves


class Holder(ABC):
    @abstractmethod
    def tabulate(self, table: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
        """The rows that `table(shard, *arguments)` gives for all the series."""

    @abstractmethod
    def forecast(self, common: Common, steps: int, exog: Any, quantiles: Any, workers: Workers) -> Any: ...

    @abstractmethod
    def update(self, common: Common, rows: Any, exog: Any, end: Any, workers: Workers) -> "tuple[Common, Holder]": ...


class InMemory(Holder):
    def __init__(self, shard: Shard) -> None:
        self.shard = shard

    def tabulate(self, table: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
        return table(self.shard, *arguments)

    def forecast(self, common: Common, steps: int, exog: Any, quantiles: Any, workers: Workers) -> PanelForecast:
        refuse_levels(quantiles)
        forecast, trouble = forecast_shard(self.shard, common, steps, exog, workers)
        # What the fit has warned of already is in the notes.
        if (forecast.report["message"].to_numpy() != self.shard.summary()["message"].to_numpy()).any():
            warn_of(trouble)
        return forecast

    def update(self, common: Common, rows: Any, exog: Any, end: Any, workers: Workers) -> tuple[Common, Holder]:
        if is_dask(rows) or is_dask(exog):
            raise TypeError("These results are not on Dask, so they take no Dask frame. Call its compute() first.")
        rows, remarks = read_long(rows, common.job.schema)
        common = running_to(common, [count_labels(rows[common.job.schema.time])], end)
        common = replace(common, timeline=replace(common.timeline, remarks=remarks + common.timeline.remarks))
        shard, moves = update_shard(self.shard, rows, exog, common, runs_to_end(common, end), workers)
        return with_all_moves(common, moves), InMemory(shard)


def start_shard(panel: Panel, common: Common, workers: Workers) -> Shard:
    chunks = workers.chunks(panel, common.job)
    start = partial(Shard.start, common=common)
    return Shard.concatenate(workers.run(start, map(panel.select, chunks), len(chunks), "fit_many", common.job))


def without_history(common: Common, first_end: int) -> Common:
    """What the series have in common once they are started. None of them ends before the position `first_end`."""
    timeline = replace(shortened(common.timeline), remarks=common.timeline.remarks)
    since = min(first_end - 1, timeline.calendar.length - common.keep)
    return replace(common, pool=common.pool.without_history(since), timeline=timeline)


def running_to(common: Common, tallies: list[pd.Series], end: Any) -> Common:
    """With a timeline that runs to the end of an update, given the `count_labels` of each of its chunks."""
    first, *others = [tally.index for tally in tallies if len(tally)] or [tallies[0].index]
    labels = first.append(others).unique()
    return replace(common, timeline=extended(common.timeline, labels, common.job.schema, end, common.keep))


def runs_to_end(common: Common, end: Any) -> bool:
    """Whether an update takes every series to the calendar's last period, or only to its own last row."""
    schema = common.job.schema
    return schema.gaps == "zero" or schema.end is not None or end is not None


def forecast_shard(shard: Shard, common: Common, steps: int, exog: Any, workers: Workers) -> tuple[PanelForecast, str]:
    job, timeline = common.job, common.timeline
    panel = with_future(replace(shard.recent, calendar=timeline.calendar), exog, steps, job.schema, timeline)
    lags = dict(job.schema.lagged)
    for name in job.schema.known_ahead:
        column: Any = panel.exposure if name == job.schema.exposure else panel.columns[name]
        needed = panel.future[:, : max(steps - lags.get(name, 0), 0)]
        if exog is None and needed.size and np.all(pd.isna(column[needed[:, -1]])):
            raise ValueError(f"The forecast needs future values of {listed([name])}. Pass them as exog=.")
    return forecast_panel(panel, timeline, job, workers, errors=common.errors, pool=common.pool, known=shard.known)
