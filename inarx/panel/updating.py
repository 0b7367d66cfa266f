"""Taking later rows into a shard: new periods, new series and corrections."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import OFF_GRID
from inarx.panel.ids import find_series
from inarx.panel.job import rows_of, tally
from inarx.panel.later import LaterReader
from inarx.panel.layout import Panel
from inarx.panel.matrices import levels_of
from inarx.panel.pool import Pool
from inarx.panel.pooled.scales import State
from inarx.panel.reading import read_panel, trimmed
from inarx.panel.running import Workers
from inarx.panel.shard import NEVER, Common, Shard, digests


class Updated(NamedTuple):
    """A shard after an update, and its series' parts of the panel's moves, as `Pool.advance` gives them."""

    shard: Shard
    moves: list[pd.DataFrame]


class _Chunk(NamedTuple):
    """Some series with their later rows. The first of them are those of `old`, and the rest are new."""

    panel: Panel
    old: Shard
    is_changed: Array


def update_shard(
    shard: Shard, rows: pd.DataFrame, exog: Any, common: Common, runs_to_end: bool, workers: Workers
) -> Updated:
    """`rows` is a long frame, and the timeline of `common` runs to its last date."""
    schema, timeline, count = common.job.schema, common.timeline, len(shard)
    shard = replace(shard, recent=replace(shard.recent, calendar=timeline.calendar))
    series = find_series(shard.recent.ids, rows, schema.id_columns)
    positions = timeline.locate(rows[schema.time], schema.time_column)
    is_known = (series >= 0) & (positions != OFF_GRID)

    def earliest(among: Array) -> Array:
        first = np.full(count, NEVER)
        np.minimum.at(first, series[among], positions[among])
        return first

    # A series whose rows were refused waits for them. Its later rows alone would leave a hole that nobody asked for.
    is_waiting = earliest(is_known) > shard.ledger["owed"]
    open_from = _open_from(shard, common)
    is_old = is_known & (positions < np.append(open_from, 0)[series])
    first_new = earliest(is_known & (positions >= np.append(shard.recent.ends, 0)[series]))
    shard = shard.noting(
        is_fresh=np.zeros(count, bool), too_old=_unconfirmed(shard, rows[is_old], series[is_old], open_from, common)
    )
    going_on = np.flatnonzero(~is_waiting & shard.ledger["is_started"])
    old = shard.select(going_on)
    if schema.gaps == "error":
        first_new = np.where(first_new < NEVER, shard.recent.ends, NEVER)
    old = old.noting(owed=first_new[going_on])

    rows = rows[~is_old & ~np.append(is_waiting, False)[series]]
    reader = LaterReader(rows, common.kept_steps, schema, timeline, old.recent, runs_to_end=runs_to_end)
    panel = reader.read(exog, None if len(reader.ids) > len(old) else {})
    is_changed = reader.changed(panel)
    is_changed[: len(old)] |= old.recent.faults != ""
    chunks = workers.chunks(panel, common.job)
    pieces = (_Chunk(panel.select(some), old.select(some[some < len(old)]), is_changed[some]) for some in chunks)
    done = workers.run(partial(_take_in, common=common), pieces, len(chunks), "update", common.job)

    whole = Shard.concatenate([*(part.shard for part in done), shard.select(np.flatnonzero(is_waiting))])
    whole = whole.select(_order(whole.recent.ids, shard.recent.ids))
    return Updated(whole, [moves for part in done for moves in part.moves])


def with_all_moves(common: Common, moves: list[pd.DataFrame]) -> Common:
    """The pool follows the panel through the periods that came after the fit."""
    stop = common.timeline.calendar.length
    parts = [part.loc[max(common.fitted_length, stop - common.keep) :] for part in moves]
    if not any(map(len, parts)):
        return common
    pool = common.pool.with_moves(pd.concat([part for part in parts if len(part)]).groupby(level=0).sum())
    return replace(common, pool=pool.without_history(stop - common.keep))


def _order(ids: pd.Index, earlier: pd.Index) -> Array:
    """Sorted if the earlier ids were and the new ones compare with them, and otherwise with the new ones last."""
    if earlier.is_monotonic_increasing:
        with suppress(TypeError):
            return ids.argsort()
    places = earlier.get_indexer(ids)
    return np.argsort(np.where(places < 0, len(earlier), places), kind="stable")


def _open_from(shard: Shard, common: Common) -> Array:
    """The first position at which each series can take a row."""
    first = shard.recent.first if common.reach is None else shard.settled["end"]
    return np.where(shard.ledger["is_whole"] | ~shard.ledger["is_started"], -NEVER, first)


def _unconfirmed(shard: Shard, rows: pd.DataFrame, series: Array, open_from: Array, common: Common) -> Array:
    """For each series, the number of its rows that are too old to take, unless a checksum shows that they were seen.

    That is so if they are all its older rows, or all those that came with its last change.
    """
    numbers = np.bincount(series, minlength=len(shard))
    if not len(rows):
        return numbers
    schema = replace(common.job.schema, exposure=None, variables=(), groups=None, censored=None)
    given = read_panel(rows, None, 0, schema, common.timeline, {})[0]
    places = find_series(shard.recent.ids, given.ids.to_frame(index=False), schema.id_columns)
    older = (shard.ledger["digest"] - digests(shard.recent, open_from))[places]
    sums = digests(given)
    numbers[places[(sums == older) | (sums == older - shard.ledger["earlier_digest"][places])]] = 0
    return numbers


def _take_in(chunk: _Chunk, common: Common) -> Updated:
    panel, old, count = chunk.panel, chunk.old, len(chunk.old)
    parts = [Shard.start(panel.select(np.arange(count, len(panel))), common)] if len(panel) > count else []
    if not count:
        return Updated(parts[0], [])
    panel, is_changed = panel.select(np.arange(count)), chunk.is_changed[:count]
    # A series of which all the rows are at hand is fitted anew, and so learns its own season and effects as it grows.
    starts_anew = is_changed & (old.ledger["is_whole"] | (common.reach is None)) & (panel.faults == "")
    faults, moves = panel.faults.copy(), []
    if len(series := np.flatnonzero(starts_anew)):
        before, anew = old.select(series), Shard.start(panel.select(series), common)
        faults[series] = anew.recent.faults
        anew = anew.noting(
            digest=anew.ledger["digest"] + before.ledger["digest"] - digests(before.recent),
            earlier_digest=before.ledger["digest"],
            is_whole=anew.ledger["is_whole"] & before.ledger["is_whole"],
        )
        parts.append(anew.select(np.flatnonzero(anew.recent.faults == "")))
        moves += _moves_of(parts[-1], common)
    if len(series := np.flatnonzero(~starts_anew & (panel.faults == ""))):
        advanced, faults[series], own_moves = _advance(
            old.select(series), panel.select(series), is_changed[series], common
        )
        parts += advanced
        moves += own_moves
    if len(series := np.flatnonzero(faults != "")):
        parts.append(_refused(old.select(series), faults[series], common))
    return Updated(Shard.concatenate(parts), moves)


def _advance(
    old: Shard, panel: Panel, is_changed: Array, common: Common
) -> tuple[list[Shard], Array, list[pd.DataFrame]]:
    """The sound series, each one's fault, and the moves. The filters run again from their settled state."""
    past = panel.with_steps(0)
    levels = levels_of(past, old.levels)
    designed, groups = common.job.with_design(past, levels)
    faults = np.where(is_changed, designed.faults, "")
    settled = _run_to(np.maximum(designed.ends - common.keep, old.settled["end"]), old.settled, designed, common.pool)[
        0
    ]
    current, moves = _run_to(designed.ends, settled, designed, common.pool)
    parts = []
    if len(series := np.flatnonzero(~is_changed)):
        same = old.select(series)
        # Only the future regressors can be new.
        recent = replace(trimmed(panel.select(series)), remarks=same.recent.remarks, doubts=same.recent.doubts)
        parts.append(replace(same, recent=recent if common.kept_steps else same.recent))
    if len(series := np.flatnonzero(is_changed & (faults == ""))):
        (nobs, totals), (old_nobs, old_totals) = tally(past), tally(old.recent)
        moved = Shard(panel, current, settled, levels, old.ledger).noting(
            nobs=old.ledger["nobs"] + nobs - old_nobs,
            totals=old.ledger["totals"] + totals - old_totals,
            digest=old.ledger["digest"] + digests(past) - digests(old.recent),
            earlier_digest=old.ledger["digest"],
        )
        parts.append(moved.select(series).reported(designed.select(series), groups[series], common))
    return [part.noting(owed=np.full(len(part), NEVER)) for part in parts], faults, moves


def _moves_of(shard: Shard, common: Common) -> list[pd.DataFrame]:
    """The part in the panel's moves of series that were fitted anew. Without the history kept, they are few."""
    if common.reach is not None or not len(shard):
        return []
    designed = common.job.with_design(shard.recent.with_steps(0))[0]
    return _run_to(designed.ends, shard.settled, designed, common.pool)[1]


def _run_to(ends: Array, state: State, designed: Panel, pool: Pool) -> tuple[State, list[pd.DataFrame]]:
    """The state after the rows up to each series' position in `ends`, and the moves on the way."""
    series = np.flatnonzero(ends > state["end"])
    if not len(series):
        return state, []
    rows = designed.cut(series, state["end"][series], ends[series], 0)
    if len(series) == len(designed):
        later, moves = pool.advance(state, rows, rows.censored)
        return later, [moves]
    later, moves = pool.advance(rows_of(state, series), rows, rows.censored)
    state = {name: values.copy() for name, values in state.items()}
    for name, values in later.items():
        state[name][series] = values
    return state, [moves]


def _refused(old: Shard, faults: Array, common: Common) -> Shard:
    """The series as they were, but without a forecast until their rows come again."""
    label, owed = common.timeline.calendar.label, old.ledger["owed"]
    cures = {one: f" from {label(one)} on" if one < NEVER else "" for one in set(owed.tolist())}
    messages = np.array([f"{fault} Send its rows{cures[one]} again." for fault, one in zip(faults, owed)], object)
    blank = np.full(len(old), "", object)
    return replace(old, recent=replace(old.recent, faults=messages, remarks=blank, doubts=blank)).noting(
        model=np.full(len(old), None, object),
        status=np.full(len(old), "failed", object),
        message=messages,
        troubled=np.ones(len(old), bool),
    )
