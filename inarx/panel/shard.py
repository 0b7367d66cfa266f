"""All that a fit keeps of some series, in place of their history."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.cycles import DAY, usual_step
from inarx.inputs.tables.timeline import Timeline
from inarx.panel.job import Handling, Job, start_ledger
from inarx.panel.layout import Panel, join_frames, join_rows, ranges, rows_of
from inarx.panel.outcome import summarise
from inarx.panel.pool import Pool
from inarx.panel.pooled.scales import State
from inarx.panel.raw_rows import log_of
from inarx.panel.reading import History, trimmed
from inarx.panel.regressors import levels_of

# A position later than any.
NEVER = np.iinfo(np.int32).max
# Rows that come again can be checked if they start within so many periods before the kept ones.
CHECKED = 400
# A shard learns how complete each series' newest counts are from the way that updates have revised them. A series has a
# row of numbers for each age of a count. They are the discounted sums of x, y, x², xy and y², where x is a count of
# that age and y the same count after the next update, and then the periods by which that update went on.
REVISIONS_SHAPE = (14, 6)
_MEMORY = 0.97
# Revisions count once they are as steady as so many equal ones. A correction now and then is no habit.
_FEWEST = 5.0


@dataclass(frozen=True)
class Common:
    """What all the series of a fit have in common.

    The last `keep` periods of a series can be corrected. The fit itself saw the first `fitted_length` periods of the
    calendar. `options` are its keywords, in a form that serves only to compare them.
    """

    job: Job
    pool: Pool
    timeline: Timeline
    steps: int
    keep: int
    fitted_length: int
    errors: str
    options: dict[str, str]
    updates: int = 0
    # With reported=, all the reports so far. New ones change what is known of the delays, so an update fits anew.
    reports: pd.DataFrame | None = None

    @classmethod
    def learn(
        cls,
        job: Job,
        steps: int,
        keep: int | None,
        errors: str,
        options: dict[str, str],
        panel: Panel,
        timeline: Timeline,
    ) -> Self:
        """By default four weeks are kept. Periods that have no dates are taken for days."""
        calendar = timeline.calendar
        keep = keep or (int(np.clip(28 * DAY / usual_step(calendar), 8, 1000)) if calendar.dated else 28)
        return cls(job, job.learn(trimmed(panel), steps), timeline, steps, keep, calendar.length, errors, options)

    def without_history(self, first_end: int) -> Self:
        """What is still needed once the series are started. None of them ends before the position `first_end`."""
        timeline = self.timeline
        kept = {name: getattr(timeline, name) for name in ("is_binned", "remarks", "slack", "begun", "pace")}
        timeline = Timeline(replace(timeline.calendar, known=None), timeline.labels[:0], timeline.positions[:0], **kept)
        since = min(first_end - 1, timeline.calendar.length - self.keep)
        return replace(self, pool=self.pool.without_history(since), timeline=timeline)

    def with_moves(self, moves: list[pd.DataFrame]) -> Self:
        """The pool follows the panel through the periods that came after the fit."""
        since = self.timeline.calendar.length - self.keep
        parts = [part.loc[max(self.fitted_length, since) :] for part in moves]
        if not any(map(len, parts)):
            return self
        return replace(
            self, pool=self.pool.with_moves(join_frames(parts).groupby(level=0).sum()).without_history(since)
        )

    @property
    def kept_rows(self) -> int:
        if (reach := self.job.reach) is not None:
            return self.keep + reach
        return NEVER if self.job.separate is None or self.job.window is None else self.job.window

    @property
    def kept_steps(self) -> int:
        """The number of future cells in which a shard keeps the regressors that it was given."""
        return self.steps if self.job.schema.known_ahead else 0


@dataclass(frozen=True)
class Shard:
    """Each field has a row for each series.

    `recent` has the last rows as they were read. `current` is the pool's state after them, and `settled` its state
    `keep` periods earlier, from which a correction is worked through. `levels` are as `levels_of` gives them.
    `log` has the raw rows of the periods that can be corrected, where an update needs those. The `ledger` has:

    - "nobs" and "totals": the number and the sum of all the counts;
    - "checksums": that of the counts before each of the last CHECKED positions up to `recent`'s first, as a ring;
    - "revisions": what `learn_revisions` has found;
    - "is_started": whether any rows were taken in, and "is_whole": whether `recent` still has them all;
    - "owed": for a series whose rows were refused, the position from which they must come again;
    - "model", "status", "message" and "troubled", for the report, and with a model class the "estimates";
    - "is_fresh": whether the last update changed the series.
    """

    recent: Panel
    current: State
    settled: State
    levels: dict[str, Array]
    ledger: dict[str, Array]
    log: pd.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.recent)

    @classmethod
    def start(cls, panel: Panel, common: Common, ledger: dict[str, Array] | None = None) -> Self:
        """From histories that are not `trimmed` yet. Without a `ledger` of their earlier rows they are whole."""
        job = common.job
        count = len(panel)
        owed = np.maximum(panel.first, panel.ends - common.keep)
        panel = trimmed(panel)
        past = panel.with_steps(0)
        designed, groups = job.with_design(past)
        is_sound = designed.faults == ""
        used = job.recent(replace(designed, y=np.where(is_sound.repeat(designed.lengths), designed.y, np.nan)))
        ledger = ledger or {
            "checksums": np.zeros((count, CHECKED), np.uint16),
            "revisions": np.zeros((count, *REVISIONS_SHAPE)),
            "is_whole": np.ones(count, bool),
        }
        used = with_completeness(used, ledger["revisions"])
        earlier = np.maximum(used.ends - common.keep, used.first + 1)
        current, settled = common.pool.start_with_earlier(used, groups, earlier)
        ledger = (
            ledger | start_ledger(job.recent(past)) | {"is_started": is_sound, "owed": np.where(is_sound, NEVER, owed)}
        )
        shard = cls(replace(panel, faults=designed.faults), current, settled, levels_of(past), ledger)
        return shard.reported(designed, groups, common)

    def reported(self, designed: Panel, groups: Array, common: Common) -> Self:
        """The shard that has just taken in rows, with its report, and without the rows that it needs no longer."""
        panel = self.recent
        report = common.job.conclude(panel.with_steps(0), designed, groups, common.pool, self).report
        del report["params"]
        first = np.maximum(panel.first, panel.ends - common.kept_rows)
        return replace(self, recent=panel.since(first, common.kept_steps)).noting(
            **report,
            checksums=self._checksums_to(first),
            is_whole=self.ledger["is_whole"] & (first == panel.first),
            is_fresh=np.ones(len(panel), bool),
        )

    def _checksums_to(self, first: Array) -> Array:
        """The ring as it is once the recent rows before these positions are gone."""
        panel = self.recent
        ring = self.ledger["checksums"].copy()
        start = np.maximum(panel.first, first - CHECKED) + 1
        series = np.arange(len(panel)).repeat(first + 1 - start)
        positions = ranges(start, first + 1 - start)
        ring[series, positions % CHECKED] = self.checksums(series, positions)
        return ring

    def checksums(self, series: Array, positions: Array) -> Array:
        """That of each of these series' counts before a position. It means nothing beyond the reach of the ring."""
        first = self.recent.first[series]
        older = self.ledger["checksums"][series, np.minimum(positions, first) % CHECKED]
        return older + checksums_before(self.recent, series, np.maximum(positions, first))

    def open_from(self, common: Common) -> Array:
        """The first position at which each series can take a row."""
        first = self.recent.first if common.job.reach is None else self.settled["end"]
        return np.where(self.ledger["is_whole"] | ~self.ledger["is_started"], -NEVER, first)

    def logging(self, log: pd.DataFrame | None, ids: pd.Index, common: Common) -> Self:
        """The shard with those rows of a log, whose series are places among `ids`, that an update may need."""
        if log is None:
            return self
        series = self.recent.ids.get_indexer(ids).astype(np.int32)[log["series"]]
        is_open = log["position"] >= np.append(self.open_from(common), NEVER)[series]
        return replace(self, log=log.assign(series=series)[is_open].reset_index(drop=True))

    def without(self, ids: pd.Index, common: Common) -> Self:
        return self.select(np.flatnonzero(~self.recent.ids.isin(ids))).logging(self.log, self.recent.ids, common)

    def noting(self, **entries: Array) -> Self:
        return replace(self, ledger=self.ledger | entries)

    @classmethod
    def concatenate(cls, shards: list[Self]) -> Self:
        shards = [shard for shard in shards if len(shard)] or shards[:1]
        if len(shards) == 1:
            return shards[0]
        # A column that is empty in all of a shard's rows is not known there to hold labels.
        names = [name for shard in shards for name in shard.levels]
        return cls(
            Panel.concatenate([shard.recent for shard in shards]),
            join_rows([shard.current for shard in shards]),
            join_rows([shard.settled for shard in shards]),
            join_rows(
                [dict.fromkeys(names, np.fromiter([()] * len(shard), object)) | shard.levels for shard in shards]
            ),
            join_rows([shard.ledger for shard in shards]),
        )

    def select(self, series: Array) -> Self:
        if np.array_equal(series, np.arange(len(self))):
            return self
        parts = (rows_of(arrays, series) for arrays in (self.current, self.settled, self.levels, self.ledger))
        return type(self)(self.recent.select(series), *parts)

    def summary(self) -> pd.DataFrame:
        """The columns of the report, and those from which a warning is worded."""
        names = ("model", "nobs", "status", "message", "troubled", "estimates")
        summary = summarise({name: self.ledger[name] for name in names}, self.recent)
        return summary.assign(end=self.recent.ends, caution=summary["caution"].where(self.ledger["is_fresh"], ""))

    def params(self, common: Common) -> pd.DataFrame:
        """See `PanelResults.params`."""
        ids = self.recent.ids
        has_failed = self.ledger["status"] == "failed"
        if common.job.separate is not None:
            pairs = zip(self.ledger["estimates"], has_failed)
            return pd.DataFrame([{} if one is None or failed else one.params or {} for one, failed in pairs], ids)
        # One more period, with an exposure of 1 and each regressor at its mean.
        effects = common.pool.scales.effects
        blank = np.full(len(self), np.nan)
        names = () if effects is None else effects.names
        step = Panel.of(ids, common.timeline.calendar, self.current["end"], np.arange(len(self) + 1), 1, blank)
        step = replace(step, columns=dict.fromkeys(names, blank))
        values: dict[str, Any] = common.pool.forecast(self.current, step).params
        values |= {f"{name}.se": self.current["standard_errors"][:, k] for k, name in enumerate(names)}
        return pd.DataFrame({name: np.where(has_failed, np.nan, column) for name, column in values.items()}, ids)


def checksums_before(panel: Panel, series: Array, positions: Array) -> Array:
    """A checksum of these series' counts before a position each. That of two stretches is the sum of theirs."""
    terms = pd.util.hash_array(panel.positions + 2**40).view(np.int64) * np.nan_to_num(panel.y).astype(np.int64)
    sums = np.append(0, np.cumsum(terms))
    return (sums[panel.origin_cells[series] + positions] - sums[panel.starts[series]]).astype(np.uint16)


def learn_revisions(sums: Array, before: Panel, after: Panel) -> Array:
    """The sums after an update. A series learns only when it gains a period, so a rerun teaches nothing twice."""
    positions = before.ends[:, None] - 1 - np.arange(REVISIONS_SHAPE[0])
    x = before.counts_at(positions)
    y = after.counts_at(positions)
    strides = (after.ends - before.ends)[:, None, None]
    learnt = _MEMORY * sums
    learnt[..., :5] += np.where(np.isnan(x + y)[..., None], 0.0, np.stack([x, y, x * x, x * y, y * y], axis=-1))
    learnt[..., 5:] = strides
    return np.where((strides > 0) & (after.faults == "")[:, None, None], learnt, sums)


def with_completeness(panel: Panel, sums: Array) -> Panel:
    """The panel with the share of each count that is in, by the chain ladder, and that share's relative variance."""
    x, y, xx, xy, yy, strides = np.moveaxis(sums, -1, 0)
    steadiness = (y - x) ** 2 / np.maximum(xx - 2 * xy + yy, 1.0)
    belief = 1 - (_FEWEST / np.maximum(steadiness, _FEWEST)) ** 3
    if not belief.any():
        return panel
    growth = (y + 0.01) / (x + 0.01)
    # The variance that thinning alone would give is in the count's own law already.
    variances = belief * np.maximum(yy - 2 * growth * xy + growth**2 * xx - np.abs(growth - 1) * y, 0) / (yy + 1)
    shares = np.pad(1 / (1 + belief * (growth - 1)), ((0, 0), (0, 1)), constant_values=1.0)
    variances = np.pad(variances, ((0, 0), (0, 1)))
    series = np.arange(len(panel))
    for age in reversed(range(REVISIONS_SHAPE[0])):
        older = np.minimum(age + np.maximum(strides[:, age].astype(np.int64), 1), REVISIONS_SHAPE[0])
        shares[:, age] *= shares[series, older]
        variances[:, age] += variances[series, older]
    cells = panel.series, np.clip(panel.ages, -1, REVISIONS_SHAPE[0])
    return replace(
        panel, extras={"completeness": shares[cells], "completeness_variance": variances[cells]} | panel.extras
    )


def start_shard(history: History, common: Common, handling: Handling) -> Shard:
    panel, rows, timeline = history
    schema = common.job.schema
    shard = Shard.concatenate(
        handling.run("fit_many", common.job, panel, lambda series: partial(Shard.start, panel.select(series), common))
    )
    if schema.reported or schema.has_every_row:
        return shard
    open_from = np.append(np.where(shard.ledger["is_started"], shard.open_from(common), NEVER), NEVER)
    return replace(shard, log=log_of(rows.where(rows.positions >= open_from[rows.series]), schema, timeline, 0))
