"""Taking later rows into a shard: new periods, new series and corrections."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import OFF_GRID, check_span
from inarx.inputs.dates.gaps import Pace
from inarx.inputs.tables.timeline import Timeline, cover_to_end, say_begun
from inarx.panel.job import Handling, start_ledger
from inarx.panel.layout import Panel, rows_of
from inarx.panel.outcome import start_report
from inarx.panel.raw_rows import Overlap, Repeats, log_of, log_of_counts, with_held_rows
from inarx.panel.reading import LaterReader, PanelReader, Rows, name_periods, trimmed
from inarx.panel.regressors import levels_of
from inarx.panel.schema import Schema
from inarx.panel.shard import CHECKED, NEVER, Common, Shard, checksums_before, learn_revisions, with_completeness


class Arrival(NamedTuple):
    """The rows that a shard can take, and how they meet its log.

    So many of their first ids are `known`. `sent` has each series' first position in the update, or NEVER.
    """

    rows: Rows
    known: int
    sent: Array
    overlap: Overlap | None

    @property
    def is_new(self) -> pd.Series:
        """Whether each series that has rows is new."""
        return pd.Series(np.arange(len(self.sent)) >= self.known, self.rows.ids)[self.sent < NEVER]

    @classmethod
    def of(cls, shard: Shard, frame: pd.DataFrame, common: Common) -> "Arrival":
        """`frame` is long, and the timeline of `common` runs through it."""
        schema = common.job.schema
        timeline = common.timeline
        rows = Rows.of(frame, schema, timeline, shard.recent.ids)
        open_from = np.full(len(rows.ids) + 1, -NEVER)
        open_from[: len(shard)] = shard.open_from(common)
        is_old = (rows.positions < open_from[rows.series]) & (rows.positions != OFF_GRID)
        with_older = np.unique(rows.series[is_old])
        if len(with_older):
            _check_older(shard, rows.select(with_older), with_older, common)
        sent = _earliest(rows, len(rows.ids))
        rows = rows.where(~is_old)
        if schema.has_every_row:
            return cls(rows, len(shard), sent, None)
        log = log_of_counts(shard.recent, schema) if shard.log is None else shard.log
        given = log_of(rows, schema, timeline, common.updates)
        return cls(rows, len(shard), sent, Overlap(log, given, with_older, schema, timeline))


class Updated(NamedTuple):
    """A shard after an update, and its series' parts of the panel's moves, as `Pool.advance` gives them."""

    shard: Shard
    moves: list[pd.DataFrame]


def update_shard(
    shard: Shard,
    arrival: Arrival,
    exog: Any,
    repeats: Repeats | None,
    common: Common,
    runs_to_end: bool,
    handling: Handling,
) -> Updated:
    schema = common.job.schema
    timeline = common.timeline
    count = len(shard)
    shard = replace(shard, recent=replace(shard.recent, calendar=timeline.calendar))
    rows = arrival.rows
    ids = arrival.rows.ids
    log = None
    reopened = np.zeros((2, 0), np.int64)
    if arrival.overlap and repeats:
        log, left, reopened = arrival.overlap.merged(repeats, ids, shard.recent.ends)
        rows = with_held_rows(rows, left, schema, timeline)

    # A series whose rows were refused waits for them. Its later rows alone would leave a hole that nobody asked for.
    is_waiting = arrival.sent[:count] > shard.ledger["owed"]
    going_on = np.flatnonzero(~is_waiting & shard.ledger["is_started"])
    starting = np.flatnonzero(np.append(~is_waiting & ~shard.ledger["is_started"], np.ones(len(ids) - count, bool)))
    shard = shard.noting(is_fresh=np.zeros(count, bool))
    old = shard.select(going_on)
    rows = rows.select(np.concatenate([going_on, starting]))
    first_new = _earliest(rows, len(old), old.recent.ends)
    old = old.noting(owed=np.where(first_new < NEVER, old.recent.ends, NEVER) if schema.gaps == "error" else first_new)

    cells = pd.Index(going_on).get_indexer(reopened[0]), reopened[1]
    reader = LaterReader(rows, common.kept_steps, schema, timeline, old.recent, cells, runs_to_end=runs_to_end)
    panel = reader.read(exog, None if len(starting) else {})
    is_changed = reader.changed(panel)
    is_changed[: len(old)] |= old.recent.faults != ""

    def task_for(series: Array) -> Callable[[], Updated]:
        known = series[series < len(old)]
        return partial(_take_in, panel.select(series), old.select(known), is_changed[known], common)

    done = handling.run("update", common.job, panel, task_for)

    whole = Shard.concatenate([*(part.shard for part in done), shard.select(np.flatnonzero(is_waiting))])
    whole = whole.select(_order(whole.recent.ids, shard.recent.ids))
    unseen = panel.only_in_exog if exog is not None else shard.recent.only_in_exog
    unseen = None if unseen is None else unseen[~unseen.isin(ids)]
    whole = replace(whole, recent=replace(whole.recent, only_in_exog=unseen))
    if log is not None and arrival.overlap:
        is_refused = (whole.recent.faults != "")[whole.recent.ids.get_indexer(ids)]
        if is_refused.any():
            before = arrival.overlap.log
            log = pd.concat([log[~is_refused[log["series"]]], before[is_refused[before["series"]]]])
    return Updated(whole.logging(log, ids, common), [moves for part in done for moves in part.moves])


def _earliest(rows: Rows, count: int, since: Array | int = -NEVER) -> Array:
    """The first position, from `since` on, at which each of the first so many series has a row, or NEVER."""
    limits = np.full(len(rows.ids) + 1, NEVER)
    first = np.full(count, NEVER)
    limits[:count] = since
    is_among = (rows.positions >= limits[rows.series]) & (rows.positions != OFF_GRID)
    np.minimum.at(first, rows.series[is_among], rows.positions[is_among])
    return first


def _order(ids: pd.Index, earlier: pd.Index) -> Array:
    """Sorted if the earlier ids were and the new ones compare with them, and otherwise with the new ones last."""
    if earlier.is_monotonic_increasing:
        with suppress(TypeError):
            return ids.argsort()
    places = earlier.get_indexer(ids)
    return np.argsort(np.where(places < 0, len(earlier), places), kind="stable")


def _check_older(shard: Shard, rows: Rows, series: Array, common: Common) -> None:
    """Refuse the rows of these series, unless those that are too old to take have the counts that were taken."""
    schema = replace(common.job.schema, exposure=None, variables=(), groups=None, censored=None)
    given = PanelReader(rows, 0, schema, common.timeline, schema.runs_to_end).read(None, {})
    last = np.full(len(series) + 1, -NEVER)
    own = np.arange(len(series))
    np.maximum.at(last, rows.series, rows.positions)
    stop = np.minimum(last[:-1] + 1, shard.open_from(common)[series])
    sums = checksums_before(given, own, stop)
    seen = shard.checksums(series, stop)
    reach = shard.recent.first[series] - CHECKED
    is_same = (sums == seen) & (stop > reach)
    # An export may begin within its first period, and a first running total gives no count.
    goes_on = np.isin(own, rows.series[rows.positions == given.first[rows.series] + 1])
    is_cut = (given.first + 1 < stop) | goes_on if schema.is_summed or schema.settings.cumulative else False
    for start in (given.first, given.first + is_cut):
        has_sum = sums - checksums_before(given, own, start) == seen - shard.checksums(series, start)
        is_same |= has_sum & (start > reach)
    if len(other := np.flatnonzero(~is_same)):
        label = common.timeline.calendar.label
        kept = common.kept_rows if common.job.reach is None else common.keep
        raise ValueError(
            f"{len(other):,} series, such as {rows.ids.tolist()[other[0]]!r} at {label(given.first[other[0]])}, have "
            f"rows that are too old to take in, and not known to be the same as before. Only the last "
            f"{kept:,} periods can be corrected. Check their dates, leave them out, or fit anew, "
            "perhaps with a larger keep=."
        )


def _take_in(panel: Panel, old: Shard, is_changed: Array, common: Common) -> Updated:
    """Some series with their later rows. The first of them are those of `old`, and the rest are new."""
    count = len(old)
    parts = [Shard.start(panel.select(np.arange(count, len(panel))), common)] if len(panel) > count else []
    if not count:
        return Updated(parts[0], [])
    panel = panel.select(np.arange(count))
    old = old.noting(revisions=learn_revisions(old.ledger["revisions"], old.recent, panel))
    # A series of which all the rows are at hand is fitted anew, and so learns its own season and effects as it grows.
    starts_anew = is_changed & (old.ledger["is_whole"] | (common.job.reach is None)) & (panel.faults == "")
    faults = panel.faults.copy()
    moves = []
    if len(series := np.flatnonzero(starts_anew)):
        anew = Shard.start(panel.select(series), common, rows_of(old.ledger, series))
        faults[series] = anew.recent.faults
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
    settled, _ = common.pool.advance(old.settled, designed, designed.ends - common.keep)
    current, moves = common.pool.advance(settled, with_completeness(designed, old.ledger["revisions"]), designed.ends)
    parts = []
    if len(series := np.flatnonzero(~is_changed)):
        same = old.select(series)
        # Only the future regressors can be new.
        recent = replace(trimmed(panel.select(series)), remarks=same.recent.remarks, cautions=same.recent.cautions)
        parts.append(replace(same, recent=recent if common.kept_steps else same.recent))
    if len(series := np.flatnonzero(is_changed & (faults == ""))):
        now = start_ledger(past)
        before = start_ledger(old.recent)
        sums = {name: old.ledger[name] + now[name] - before[name] for name in ("nobs", "totals")}
        moved = Shard(panel, current, settled, levels, old.ledger | sums)
        parts.append(moved.select(series).reported(designed.select(series), groups[series], common))
    return [part.noting(owed=np.full(len(part), NEVER)) for part in parts], faults, moves


def _moves_of(shard: Shard, common: Common) -> list[pd.DataFrame]:
    """The part in the panel's moves of series that were fitted anew. Without the history kept, they are few."""
    if common.job.reach is not None or not len(shard):
        return []
    designed = common.job.with_design(shard.recent.with_steps(0))[0]
    return common.pool.advance(shard.settled, designed, designed.ends)[1]


def _refused(old: Shard, faults: Array, common: Common) -> Shard:
    """The series as they were, but without a forecast until their rows come again."""
    label = common.timeline.calendar.label
    owed = old.ledger["owed"]
    cures = {one: f" from {label(one)} on" if one < NEVER else "" for one in set(owed.tolist())}
    messages = np.array([f"{fault} Send its rows{cures[one]} again." for fault, one in zip(faults, owed)], object)
    blank = np.full(len(old), "", object)
    recent = replace(old.recent, faults=messages, remarks=blank, cautions=blank)
    return replace(old, recent=recent).noting(model=np.full(len(old), None), **start_report(messages))


def extended(timeline: Timeline, tally: pd.Series, schema: Schema, end: Any, keep: int) -> Timeline:
    """The timeline that runs on through rows with this `count_labels`, or to `end`. Its remarks say what it lacks."""
    calendar = timeline.calendar
    what = schema.time_column
    positions = timeline.locate(tally.index, what)
    dates = calendar.read(tally.index, what) if timeline.is_binned and len(tally) else tally.index[:0]
    cover = cover_to_end(calendar, dates, positions, schema.settings, end, timeline)
    stop = max(cover.stop, calendar.length)
    check_span(stop)
    # The number of rows in each period that has had none so far.
    start = calendar.length + (timeline.begun is not None)
    is_later = positions >= start
    rows = np.bincount(positions[is_later] - start, tally.to_numpy()[is_later], max(stop - start, 0))
    bounds = start + np.concatenate([[-1], np.flatnonzero(rows), [len(rows)]])
    pauses = [(int(before) + 1, int(after)) for before, after in pairwise(bounds) if after > before + 1]
    remarks = []
    if pauses:
        named = ", ".join(name_periods(calendar, *pause) for pause in pauses[:5]) + (" and more" if pauses[5:] else "")
        lack = f"The results end at {calendar.label(start - 1)}, and no series has a row for {named}."
        if schema.gaps == "error":
            raise ValueError(f'{lack} Add those rows. Only a fit with gaps="zero" or gaps="missing" goes on without.')
        pace = timeline.pace or Pace(rows.max(), 0)
        longest = max(after - before for before, after in pauses)
        is_long = longest >= max(keep, 2 * pace.pause) and longest * pace.rows >= 10
        if end is None and (is_long or pace.first_stray(rows) < len(rows)):
            raise ValueError(f"{lack} Look for a mistyped date. If the pause is real, pass the last date as end=.")
        remarks.append(f"No series has a row for {named}, which gaps={schema.gaps!r} filled.")
    begun = cover.begun if cover.stop == stop else None
    if begun is None and stop == calendar.length:
        begun = timeline.begun
    remarks += [] if begun is None else [say_begun(calendar.label(stop))]
    longer = replace(calendar, length=stop, known=None)
    return replace(timeline, calendar=longer, remarks=tuple(remarks), begun=begun)
