"""A fit whose series stay on Dask's workers, a shard a partition.

Every shard is the outcome of a task, and none is sent from the client. So if a worker is lost, the scheduler works its
shards out again from the data or from the files that they were last saved in.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.panel.holders import Holder, forecast_shard, start_shard, without_history
from inarx.panel.ids import find_series, number_series
from inarx.panel.partitions import (
    as_long_lazily,
    as_rows,
    is_dask,
    learn_lazily,
    read_lazily,
    read_levels,
    result_columns,
    with_ids_as_columns,
)
from inarx.panel.reading import History
from inarx.panel.running import Workers
from inarx.panel.schema import Schema, read_long, with_index_as_columns
from inarx.panel.shard import Common, Shard


class OnDask(Holder):
    """`shards` are delayed, and `ids` has the ids of each. `types` are those of the data's id and time columns."""

    def __init__(self, shards: list[Any], ids: list[pd.Index], types: pd.DataFrame) -> None:
        self.shards, self.ids, self.types = shards, ids, types

    @classmethod
    def fit(
        cls, data: Any, exog: Any, job: Any, steps: int, make_common: Callable[..., Common], workers: Workers
    ) -> tuple[Common, Self]:
        from dask import compute, delayed, persist

        data = as_long_lazily(data, job.schema)
        histories, timeline = read_lazily(data, exog, 0 if exog is None else steps, job)
        common = delayed(make_common)(learn_lazily(histories, job, steps), timeline)
        shards = [delayed(_start)(history, common, Workers(1, workers.chunk_size)) for history in histories]
        common, *shards = persist(common, *shards)
        common, *outlines = compute(common, *map(delayed(_outline), shards))
        kept = [k for k, outline in enumerate(outlines) if outline is not None]
        common = without_history(common, min(outlines[k][1] for k in kept))
        types = result_columns(data._meta, job.schema, []).iloc[:, : len(job.schema.id_columns) + 1]
        return common, cls([shards[k] for k in kept], [outlines[k][0] for k in kept], types)

    def each(self, function: Callable[..., Any], *columns: list[Any], shared: tuple[Any, ...] = ()) -> list[Any]:
        from dask import delayed, persist

        arguments = list(map(share, shared))
        return list(persist(*(delayed(function)(*items, *arguments) for items in zip(*columns))))

    def gather(self, function: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        from dask import compute, delayed

        arguments = list(map(share, shared))
        return list(compute(*(delayed(function)(item, *arguments) for item in items)))

    def holding(self, shards: list[Any]) -> Holder:
        kept = [(shard, outline[0]) for shard, outline in zip(shards, self.gather(_outline, shards)) if outline]
        return OnDask([shard for shard, _ in kept], [ids for _, ids in kept], self.types)

    def within_a_shard(self, workers: Workers) -> Workers:
        return Workers(1, workers.chunk_size)

    def forecast(self, common: Common, steps: int, exog: Any, quantiles: Any, workers: Workers) -> Any:
        import dask.dataframe

        schema, levels, shared = common.job.schema, read_levels(quantiles), share(common)
        meta, work = result_columns(self.types, schema, levels), dask.delayed(_forecast)
        parts = [
            work(shard, shared, steps, future, meta, levels, Workers(1, workers.chunk_size))
            for shard, future in zip(self.shards, self.route_exog(exog, schema))
        ]
        return dask.dataframe.from_delayed(parts, meta=meta)

    def route_rows(self, rows: Any, schema: Schema) -> tuple[list[Any], tuple[str, ...]]:
        from dask import persist

        if is_dask(rows):
            return list(persist(*self._route(as_long_lazily(rows, schema).to_delayed(), schema))), ()
        frame, remarks = read_long(rows, schema)
        return list(persist(*self._route([share(frame)], schema))), remarks

    def _route(self, frames: list[Any], schema: Schema) -> list[Any]:
        """For each shard, the rows of its series among the delayed frames."""
        from dask import delayed

        owners = share(_Owners(self.ids, schema))
        splits = [delayed(_Owners.split)(owners, frame) for frame in frames]
        return [delayed(_join)([split[k] for split in splits]) for k in range(len(self.shards))]

    def route_exog(self, exog: Any, schema: Schema) -> list[Any]:
        if is_dask(exog):
            exog = with_ids_as_columns(exog, schema)
            if schema.has_ids(exog):
                return self._route(exog.to_delayed(), schema)
            return [exog.repartition(npartitions=1).to_delayed()[0]] * len(self.shards)
        if isinstance(exog, pd.DataFrame) and schema.has_ids(exog := with_index_as_columns(exog, schema)):
            return self._route([share(exog)], schema)
        return [share(exog)] * len(self.shards)


class _Owners:
    """Finds the shard of each row. A new series goes to the one that its id alone picks."""

    def __init__(self, ids: list[pd.Index], schema: Schema) -> None:
        self.ids, self.count, self.schema = ids[0].append(ids[1:]), len(ids), schema
        self.shards = np.arange(len(ids)).repeat([len(own) for own in ids])

    def split(self, frame: pd.DataFrame) -> list[pd.DataFrame]:
        frame, columns = with_index_as_columns(frame, self.schema), self.schema.id_columns
        series, ids = number_series(frame, columns)
        places = find_series(self.ids, ids.to_frame(index=False), columns)
        picked = pd.util.hash_array(np.array([str(one) for one in ids], object)) % np.uint64(self.count)
        shards: Array = np.append(np.where(places < 0, picked.astype(np.int64), self.shards[places]), 0)[series]
        order = np.argsort(shards, kind="stable")
        return [frame.iloc[rows] for rows in np.split(order, np.searchsorted(shards[order], np.arange(1, self.count)))]


def share(value: Any) -> Any:
    """A value that is put in the graph once, however many tasks use it."""
    from dask import delayed

    return delayed([value], traverse=False)[0]


def _start(history: History, common: Common, workers: Workers) -> Shard | None:
    return start_shard(history, common, workers) if len(history.panel) else None


def _outline(shard: Shard | None) -> tuple[pd.Index, int] | None:
    """The ids, and the position at which the first of the series ends."""
    return (shard.recent.ids, int(shard.recent.ends.min())) if shard else None


def _join(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])


def _forecast(
    shard: Shard, common: Common, steps: int, exog: Any, meta: pd.DataFrame, levels: list[float], workers: Workers
) -> pd.DataFrame:
    forecast = forecast_shard(shard, common, steps, exog, workers)[0]
    return as_rows(forecast, steps, common.timeline, common.job.schema, meta, levels)
