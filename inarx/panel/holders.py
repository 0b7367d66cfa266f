"""Where a fit's series are held: in this process, or partition by partition on Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from inarx._warnings import ForecastWarning, Note, warn
from inarx.inputs.options import listed
from inarx.inputs.tables.timeline import count_labels
from inarx.panel.forecast import PanelForecast
from inarx.panel.later import extended, shortened, with_future
from inarx.panel.log import Repeats, log_of
from inarx.panel.partitions import is_dask, refuse_levels
from inarx.panel.reading import History, trimmed
from inarx.panel.reports import read_reports, with_reports
from inarx.panel.running import Workers, forecast_panel, warn_of
from inarx.panel.sample import Sample
from inarx.panel.schema import Schema, read_long
from inarx.panel.shard import NEVER, Common, Shard
from inarx.panel.updating import Arrival, update_shard, with_all_moves


class Holder(ABC):
    """The items of `shards`, and those that `each` and the routes give, are delayed if the work is on Dask."""

    shards: list[Any]

    @abstractmethod
    def each(self, function: Callable[..., Any], *columns: list[Any], shared: tuple[Any, ...] = ()) -> list[Any]:
        """The function of each shard's items in the columns, followed by the shared arguments."""

    @abstractmethod
    def gather(self, function: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        """The function of each item and the shared arguments, in this process."""

    @abstractmethod
    def route_rows(self, rows: Any, schema: Schema) -> tuple[list[Any], tuple[str, ...]]:
        """Each shard's rows as a long frame, and any remarks on the table."""

    @abstractmethod
    def route_exog(self, exog: Any, schema: Schema) -> list[Any]: ...

    @abstractmethod
    def holding(self, shards: list[Any]) -> "Holder": ...

    @abstractmethod
    def forecast(self, common: Common, steps: int, exog: Any, quantiles: Any, workers: Workers) -> Any: ...

    def within_a_shard(self, workers: Workers) -> Workers:
        return workers

    def update(self, common: Common, rows: Any, exog: Any, end: Any, workers: Workers) -> "tuple[Common, Holder]":
        schema, earlier = common.job.schema, common.timeline
        frames, remarks = self.route_rows(rows, schema)
        futures = self.route_exog(exog, schema)
        tallies = self.gather(_tally, frames, schema.time)
        tally = pd.concat([one for one in tallies if len(one)] or tallies[:1]).groupby(level=0, sort=False).sum()
        timeline = extended(earlier, tally, schema, end, common.keep)
        common = replace(common, timeline=timeline, updates=common.updates + 1)
        arrivals = self.each(Arrival.of, self.shards, frames, shared=(common,))
        sent, repeats = zip(*self.gather(_outline, arrivals))
        is_later = timeline.calendar.length > earlier.calendar.length or timeline.begun != earlier.begun
        doubts = _judge_ids(pd.concat(sent), sum(self.gather(len, self.shards)), is_later and end is None)
        # Whether the update takes every series to the calendar's last period, or only to its own last row.
        runs_to_end = schema.gaps == "zero" or schema.end is not None or end is not None
        shared = Repeats.of_all(repeats), common, runs_to_end, self.within_a_shard(workers)
        done = self.each(update_shard, self.shards, arrivals, futures, shared=shared)
        moves = [part for parts in self.gather(attrgetter("moves"), done) for part in parts]
        warn(Note(text, ForecastWarning) for text in doubts)
        common = replace(common, timeline=replace(timeline, remarks=(*remarks, *timeline.remarks, *doubts)))
        return with_all_moves(common, moves), self.holding(self.each(attrgetter("shard"), done))

    def drop(self, ids: pd.Index, common: Common) -> "Holder":
        return self.holding(self.each(_without, self.shards, shared=(ids, common)))


class InMemory(Holder):
    def __init__(self, shard: Shard) -> None:
        self.shard = shard
        self.shards = [shard]

    def update(self, common: Common, rows: Any, exog: Any, end: Any, workers: Workers) -> tuple[Common, Holder]:
        if common.reports is None:
            return super().update(common, rows, exog, end, workers)
        job, steps = common.job, 0 if exog is None else common.steps
        reports = with_reports(common.reports, _in_memory(rows), job.schema)
        history, reports = read_reports(reports, exog, steps, replace(job.schema, end=end), fill=not job.is_pooled)
        panel, _, timeline = history
        pool = job.learn([Sample.of(trimmed(panel))], common.steps)
        common = replace(common, pool=pool, timeline=timeline, fitted_length=timeline.calendar.length, reports=reports)
        return without_history(common, int(panel.ends.min())), InMemory(start_shard(history, common, workers))

    def each(self, function: Callable[..., Any], *columns: list[Any], shared: tuple[Any, ...] = ()) -> list[Any]:
        return [function(*items, *shared) for items in zip(*columns)]

    def gather(self, function: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        return self.each(function, items, shared=shared)

    def route_rows(self, rows: Any, schema: Schema) -> tuple[list[Any], tuple[str, ...]]:
        frame, remarks = read_long(_in_memory(rows), schema)
        return [frame], remarks

    def route_exog(self, exog: Any, schema: Schema) -> list[Any]:
        return [_in_memory(exog)]

    def holding(self, shards: list[Any]) -> Holder:
        return InMemory(*shards)

    def forecast(self, common: Common, steps: int, exog: Any, quantiles: Any, workers: Workers) -> PanelForecast:
        refuse_levels(quantiles)
        forecast, trouble = forecast_shard(self.shard, common, steps, exog, workers)
        # What the fit has warned of already is in the notes.
        if (
            forecast.report["message"].to_numpy()[: len(self.shard)] != self.shard.summary()["message"].to_numpy()
        ).any():
            warn_of(trouble)
        return forecast


def _in_memory(table: Any) -> Any:
    if is_dask(table):
        raise TypeError("These results are not on Dask, so they take no Dask frame. Call its compute() first.")
    return table


def _tally(frame: pd.DataFrame, time: Any) -> pd.Series:
    return count_labels(frame[time])


def _outline(arrival: Arrival) -> tuple[pd.Series, Repeats | None]:
    """Whether each series that has rows is new, and what the rows repeat."""
    is_new = pd.Series(np.arange(len(arrival.sent)) >= arrival.known, arrival.rows.ids)
    return is_new[arrival.sent < NEVER], None if arrival.overlap is None else arrival.overlap.repeats


def _judge_ids(is_new: pd.Series, known: int, is_later: bool) -> list[str]:
    """What to say of rows that have none of the known ids, as when an export has begun to write those another way."""
    is_many = len(is_new) >= known / 2
    if is_new.empty or not is_new.all() or not (is_many or is_later):
        return []
    text = f"All {len(is_new):,} series in the rows are new, such as {is_new.index.tolist()[0]!r}."
    if is_many and is_later:
        raise ValueError(f"{text} Check that the ids are written as before. If they are, pass the last date as end=.")
    return [f"{text} If their ids are only written another way, drop them."]


def _without(shard: Shard, ids: pd.Index, common: Common) -> Shard:
    kept = shard.select(np.flatnonzero(~shard.recent.ids.isin(ids)))
    return kept.logging(shard.log, shard.recent.ids, common)


def start_shard(history: History, common: Common, workers: Workers) -> Shard:
    panel, rows, timeline = history
    chunks = workers.chunks(panel, common.job)
    start = partial(Shard.start, common=common)
    shard = Shard.concatenate(workers.run(start, map(panel.select, chunks), len(chunks), "fit_many", common.job))
    if rows is None or common.job.schema.has_every_row:
        return shard
    open_from = np.append(np.where(shard.ledger["is_started"], shard.open_from(common), NEVER), NEVER)
    log = log_of(rows.where(rows.positions >= open_from[rows.series]), common.job.schema, timeline, 0)
    return replace(shard, log=log)


def without_history(common: Common, first_end: int) -> Common:
    """What the series have in common once they are started. None of them ends before the position `first_end`."""
    since = min(first_end - 1, common.timeline.calendar.length - common.keep)
    return replace(common, pool=common.pool.without_history(since), timeline=shortened(common.timeline))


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
