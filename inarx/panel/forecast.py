"""The forecast of a panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.base.checks.calibration import marginal_table, pit_table
from inarx.base.forecast import Forecast
from inarx.inputs.actual import read_actual
from inarx.inputs.adjustments import adjust
from inarx.inputs.calendar import OFF_GRID, show
from inarx.inputs.cells import Cells
from inarx.inputs.frames import to_pandas
from inarx.inputs.values import check_counts, read_numbers
from inarx.panel.ids import find_series, index_of_rows
from inarx.panel.job import Outcome
from inarx.panel.layout import Panel
from inarx.panel.reading import find_positions, rank_times
from inarx.panel.schema import Schema, as_long
from inarx.panel.separate import FittedLaws
from inarx.panel.timeline import Timeline
from inarx.predictive.closed import with_closures
from inarx.predictive.laws import CountLaws, Laws
from inarx.predictive.stacked import StackedLaws


class PanelForecast(Forecast):
    """A `Forecast` with a row for each series and period.

    `scores`, `pit` and `marginal_calibration` take the actual values as a long or wide frame, like the data. The last
    two describe all the rows together.

    Attributes
    ----------
    report : DataFrame
        A row a series: its `model`, `params`, number of counts `nobs`, `status` and `message`. The status is "ok";
        "warned", for a fit with something to beware of; "pooled", if the other series supply the forecast; or
        "failed", if it is NaN.
    """

    def __init__(self, panel: Panel, outcomes: list[Outcome], schema: Schema, timeline: Timeline) -> None:
        steps, offsets = panel.steps, np.cumsum([0, *(len(outcome.troubled) for outcome in outcomes)])
        parts = [(part.series + offset, part) for offset, outcome in zip(offsets, outcomes) for part in outcome.parts]
        periods = [((series[:, None] * steps + np.arange(steps)).ravel(), part.periods) for series, part in parts]
        positions, first = (panel.ends[:, None] + np.arange(steps)).ravel(), int(panel.ends.min())
        labels = panel.calendar.labels(first, int(positions.max()) + 1)
        index = index_of_rows(panel.ids, np.arange(len(panel)).repeat(steps), labels, positions - first, schema.time)
        super().__init__(
            StackedLaws(periods, len(index)),
            index,
            StackedLaws([(series, part.totals) for series, part in parts], len(panel)),
            name=schema.target,
        )
        columns = {name: np.concatenate([one.report[name] for one in outcomes]) for name in outcomes[0].report}
        self.report = pd.DataFrame(columns, panel.ids)
        self._parts, self._series = parts, panel.ids
        self._last_totals = panel.last_totals
        self._ids, self._ends, self._steps, self._schema, self._timeline = (
            panel.ids,
            panel.ends,
            steps,
            schema,
            timeline,
        )

    def _totals_over(self, steps: Array) -> Laws:
        laws: list[tuple[Array, CountLaws]] = []
        for series, part in self._parts:
            if part.pooled is not None:
                totals = part.pooled.totals.at(steps[series])
                laws.append((series, with_closures(totals, totals.mean == 0)))
            else:
                assert isinstance(part.totals, FittedLaws)
                laws += [
                    (series[[own]], part.totals.total_over(own, int(steps[one]))) for own, one in enumerate(series)
                ]
        return StackedLaws(laws, len(steps))

    def pit(self, actual: Any, bins: int = 10) -> pd.Series:
        """The PIT histogram of all the series together. See `Results.pit`."""
        return pit_table(self._laws, self._match(actual), pd.RangeIndex(len(self.index)), self._name, bins)

    def marginal_calibration(self, actual: Any) -> pd.DataFrame:
        """The shares of the actual values in all the series, beside their mean probabilities."""
        return marginal_table(self._laws, self._match(actual), pd.RangeIndex(len(self.index)), self._name)

    def _match(self, actual: Any) -> Array:
        actual = pd.DataFrame(actual) if isinstance(actual, Mapping) else to_pandas(actual)
        has_our_levels = isinstance(actual, pd.Series | pd.DataFrame) and actual.index.nlevels == self.index.nlevels
        if has_our_levels and set(actual.index.names) != set(self.index.names):
            actual = actual.rename_axis(self.index.names)
        if not (has_our_levels or isinstance(actual, pd.DataFrame)):
            actual = self._in_order(actual)
        return np.where(np.isnan(self._laws.mean), np.nan, self._by_label(as_long(actual, self._schema)))

    def _in_order(self, actual: Any) -> pd.Series:
        """Values without labels, as a value for each row or as a column for each series."""
        series, periods = np.divmod(np.arange(len(self.index)), self._steps)
        rows = pd.MultiIndex.from_arrays([series, periods])
        return pd.Series(read_actual(actual, rows, None, self._name, counts=False), self.index)

    def _by_label(self, frame: pd.DataFrame) -> Array:
        schema, size = self._schema, len(self.index)
        series = find_series(self._ids, frame, schema.id_columns)
        positions = find_positions(self._timeline, frame[schema.time], "The time column of actual")
        steps = np.where(positions == OFF_GRID, -1, positions) - self._ends[series]
        rows = np.flatnonzero((series >= 0) & (steps >= 0) & (steps < self._steps))
        cells = series[rows] * self._steps + steps[rows]
        if not len(rows):
            raise ValueError(
                f"actual has none of the forecast's series and periods, such as {self._label(0)}. Its values are "
                "matched by id and date."
            )
        if not schema.is_summed and (repeats := np.bincount(cells) > 1).any():
            raise ValueError(f"actual repeats {self._label(int(repeats.argmax()))}. Keep one row for each.")
        kept = ~np.isnan(self._laws.mean[cells])
        rows, placed = rows[kept], Cells(cells[kept], size)
        numbers = read_numbers(frame[schema.target].iloc[rows], "actual", lambda row: self._label(placed.of_row[row]))
        if schema.settings.cumulative and self._timeline.is_binned:
            numbers[~placed.latest(rank_times(frame[schema.time].iloc[rows], "The time column of actual"))] = 0.0
        # The actual values omit their zeros as the data did, up to the last date that they have.
        absent = (placed.row_counts == 0) & ((self._ends[:, None] + np.arange(self._steps)).ravel() <= positions.max())
        before = np.nan if self._last_totals is None else self._last_totals
        values = adjust(placed.total(numbers), absent, np.arange(0, size, self._steps), schema.settings, before).counts
        check_counts(values, "actual", self._label)
        return values

    def _label(self, row: int) -> str:
        *series, period = self.index[row]
        return ", ".join([*map(str, series), show(period)])

    def __repr__(self) -> str:
        statuses = ", ".join(f"{count:,} {status}" for status, count in self.report["status"].value_counts().items())
        return f"<Forecast of {len(self._ids):,} series for {self._steps} steps: {statuses}>"
