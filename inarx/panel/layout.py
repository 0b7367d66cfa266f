"""Many series, end to end in flat arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.cycles import DAY, usual_step
from inarx.inputs.tables.table import Table
from inarx.inputs.values import Column, join, read_labels, take


def starts_of(lengths: Array) -> Array:
    check_cells(lengths.sum(dtype=float), "The panel", "Look for a mistyped date, or pass a Dask DataFrame.")
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def check_horizon(series: int, steps: int) -> None:
    """Refuse a forecast with more rows than fit in memory, at 13 numbers each with their laws and quantiles."""
    cure = "Use fewer steps, or pass a Dask DataFrame with fewer series in each partition."
    check_cells(13 * series * steps, "The forecast", cure)


def ranges(firsts: Array, lengths: Array) -> Array:
    """The runs first, first + 1, … of the given lengths, one after another."""
    starts = starts_of(lengths)
    return np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lengths)


def join_columns(columns: list[Column]) -> Column:
    """Raw columns end to end. Where it is empty, a column of labels has been read as numbers."""
    if not any(isinstance(column, pd.Categorical) for column in columns):
        return np.concatenate(columns)
    return reduce(join, [one if isinstance(one, pd.Categorical) else read_labels(one) for one in columns])


@dataclass(frozen=True)
class Panel:
    """Series i fills the cells from starts[i] to starts[i + 1], and begins at the calendar's position first[i].

    The last `steps` cells of each are the future, where `y` is NaN. `faults` says why a series cannot be
    forecast, and is "" for a sound one. `remarks` say what reading changed in each series, and `cautions` what may
    be a mistake in it. `last_totals` has the running total at the end of each series as it was read.

    `extras` has further numbers by cell: "censored" is 1 where the count is a lower bound, and running totals keep
    their "totals" and a 1 in each cell that was "filled". A column such as price has a 1 in "carried price" where
    `carry` gave its value. Counts with late reports have their "completeness", or their nowcasts' "deviations".
    """

    ids: pd.Index
    calendar: Calendar
    first: Array
    starts: Array
    steps: int
    y: Array
    columns: dict[str, Column]
    exposure: Array | None
    faults: Array
    remarks: Array
    cautions: Array
    last_totals: Array | None = None
    extras: dict[str, Array] = field(default_factory=dict)
    # The ids that have future regressors and no rows.
    only_in_exog: pd.Index | None = None

    @classmethod
    def of(
        cls,
        ids: pd.Index,
        calendar: Calendar,
        first: Array,
        starts: Array,
        steps: int,
        y: Array,
        exposure: Array | None = None,
    ) -> Self:
        """A panel without regressors, of whose series there is nothing to say yet."""
        return cls(ids, calendar, first, starts, steps, y, {}, exposure, *np.full((3, len(ids)), "", object))

    @classmethod
    def of_table(cls, ids: Sequence[Any], table: Table, exposure: Array | None) -> Self:
        """The series of one model."""
        starts = len(table.y) * np.arange(len(ids) + 1)
        return cls.of(pd.Index(ids), table.calendar, 0 * starts[1:], starts, 0, table.y.T.ravel(), exposure)

    @classmethod
    def concatenate(cls, panels: Sequence[Self]) -> Self:
        """The series of several panels that have the same calendar, columns and steps."""
        panels = [panel for panel in panels if len(panel)] or panels[:1]
        head = panels[0]

        def gather(name: str) -> Any:
            parts = [getattr(panel, name) for panel in panels]
            return None if any(part is None for part in parts) else np.concatenate(parts)

        def extra(name: str) -> Array:
            return np.concatenate([panel.extras.get(name, np.full(len(panel.y), np.nan)) for panel in panels])

        return replace(
            head,
            ids=head.ids.append([panel.ids for panel in panels[1:]]),
            starts=starts_of(gather("lengths")),
            columns={name: join_columns([panel.columns[name] for panel in panels]) for name in head.columns},
            extras={name: extra(name) for name in dict.fromkeys(name for panel in panels for name in panel.extras)},
            **{
                name: gather(name)
                for name in ("first", "y", "exposure", "faults", "remarks", "cautions", "last_totals")
            },
        )

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    @property
    def ends(self) -> Array:
        """The position of each series' first future period."""
        return self.first + self.lengths - self.steps

    @property
    def has_stopped(self) -> Array:
        """Marks the series that end at least a week and two periods before a calendar of dates does."""
        behind = self.calendar.length - self.ends
        if not self.calendar.dated or not (behind > 1).any():
            return np.zeros(len(self), bool)
        return behind >= max(2, 7 * DAY / usual_step(self.calendar))

    @property
    def positions(self) -> Array:
        """The position of each cell."""
        return ranges(self.first, self.lengths)

    @property
    def series(self) -> Array:
        """The series of each cell."""
        return np.arange(len(self)).repeat(self.lengths)

    @property
    def ages(self) -> Array:
        """The number of periods from each cell to its series' last past one."""
        return (self.ends - 1).repeat(self.lengths) - self.positions

    @property
    def first_cells(self) -> Array:
        return self.starts[:-1]

    @property
    def last_cells(self) -> Array:
        """Each series' last cell of the past."""
        return self.starts[1:] - self.steps - 1

    @property
    def origin_cells(self) -> Array:
        """The cell that each series would have at the position 0, from which a position leads to its cell."""
        return self.first_cells - self.first

    @property
    def is_counted(self) -> Array:
        """Marks the cells that have a count."""
        return ~np.isnan(self.y)

    @property
    def nobs(self) -> Array:
        """The number of each series' counts."""
        return self.sums(self.is_counted).astype(np.int64)

    @property
    def completeness(self) -> Array:
        """The share of each count that has been reported."""
        return np.nan_to_num(self.extras.get("completeness", np.ones(len(self.y))), nan=1.0)

    @property
    def completeness_variance(self) -> Array:
        """The relative variance of that share."""
        return np.nan_to_num(self.extras.get("completeness_variance", np.zeros(len(self.y))))

    @property
    def future(self) -> Array:
        """The cells to forecast, a row a series."""
        return self.starts[1:, None] + np.arange(-self.steps, 0)

    @property
    def closed_ahead(self) -> Array:
        """Marks the known closures among the cells to forecast, a row a series."""
        return np.zeros(self.future.shape, bool) if self.exposure is None else self.exposure[self.future] == 0

    @property
    def censored(self) -> Array | None:
        """Marks the cells whose counts are only lower bounds, if the panel was read with such marks."""
        return (self.extras["censored"] == 1) & self.is_counted if "censored" in self.extras else None

    def with_steps(self, steps: int) -> Self:
        """The same history with fewer future cells, or with more, which are empty."""
        return self if steps == self.steps else self.since(self.first, steps)

    def since(self, first: Array, steps: int) -> Self:
        """Each series from a position on, or whole if it begins later."""
        return self.cut(np.arange(len(self)), np.maximum(first, self.first), self.ends, steps)

    def counts_at(self, positions: Array) -> Array:
        """Each series' counts at its row of positions, with NaN outside its history."""
        is_inside = (self.first[:, None] <= positions) & (positions < self.ends[:, None])
        return np.where(is_inside, self.y.take(self.origin_cells[:, None] + positions, mode="clip"), np.nan)

    def lacking_exposure(self, is_needed: Array, cure: str) -> Array:
        """The faults, with one for each sound series whose exposure is missing in one of the marked cells."""
        faults = self.faults.copy()
        if self.exposure is not None:
            is_lacking = is_needed & np.isnan(self.exposure)
            for one, at in zip(self.series[is_lacking], self.positions[is_lacking]):
                faults[one] = faults[one] or f"The exposure is missing at {self.calendar.label(at)}. {cure}"
        return faults

    def sums(self, values: Array) -> Array:
        """The sum over each series' cells."""
        return np.add.reduceat(values, self.first_cells, dtype=float) if len(self) else np.zeros(0)

    def chunks(self, size: int) -> list[Array]:
        """The series, so many at a time."""
        return np.split(np.arange(len(self)), range(size, len(self), size))

    def select(self, series: Array) -> Self:
        if np.array_equal(series, np.arange(len(self))):
            return self
        return self.cut(series, self.first[series], self.ends[series], self.steps)

    def cut(self, series: Array, first: Array, ends: Array, steps: int) -> Self:
        """Some series, each from a position at or after its own first. The counts from `ends` on are hidden."""
        lengths = ends - first + steps
        cells = ranges(self.origin_cells[series] + first, lengths)
        cells[cells >= np.repeat(self.starts[series + 1], lengths)] = -1
        panel = replace(
            self,
            ids=self.ids[series],
            first=first,
            starts=starts_of(lengths),
            steps=steps,
            y=take(self.y, cells),
            columns={name: take(column, cells) for name, column in self.columns.items()},
            exposure=None if self.exposure is None else take(self.exposure, cells),
            faults=self.faults[series],
            remarks=self.remarks[series],
            cautions=self.cautions[series],
            last_totals=None if self.last_totals is None else self.last_totals[series],
            extras={name: take(values, cells) for name, values in self.extras.items()},
        )
        panel.y[panel.future] = np.nan
        return panel

    def cells_of(self, series: int) -> slice:
        return slice(*self.starts[series : series + 2])

    def tables(self, series: int) -> tuple[Table, Table]:
        """One series' past and its future."""
        start, stop = self.starts[series : series + 2].tolist()
        return self._table(series, start, stop - self.steps), self._table(series, stop - self.steps, stop)

    def _table(self, series: int, start: int, stop: int) -> Table:
        origin = int(self.starts[series] - self.first[series])
        calendar = self.calendar.window(start - origin, stop - origin)
        cells = slice(start, stop)
        columns = {name: column[cells].copy() for name, column in self.columns.items()}
        exposure = None if self.exposure is None else self.exposure[cells].copy()
        return Table(calendar, self.y[cells].copy(), columns, exposure)


def join_frames(frames: list[Any]) -> Any:
    """Frames or Series end to end. An empty one has no say in the types."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])


def rows_of(arrays: Mapping[str, Array], series: Array) -> dict[str, Array]:
    return {name: values[series] for name, values in arrays.items()}


def join_rows(parts: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
