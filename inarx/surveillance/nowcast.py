"""`nowcast`, which foretells what the newest counts will be once their late reports are in."""

from inspect import signature
from typing import Any, Unpack

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, warn
from inarx.inputs.options import check_keywords, read_choice, read_whole
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.table_options import TableOptions, documents_table_options
from inarx.panel.forecast import PanelForecast
from inarx.panel.job import Outcome, Part
from inarx.panel.many import read_job
from inarx.panel.remarks import add_remarks
from inarx.panel.reports import ReportReader
from inarx.panel.running import refuse_faults, say_troubles
from inarx.predictive.revised import Revisions
from inarx.predictive.rows import StackedLaws


@documents_table_options
def nowcast(
    data: Any,
    *,
    time: Any = "ds",
    reported: str = "reported",
    target: Any = "y",
    id: Any = "unique_id",
    now: Any = None,
    max_delay: int | None = None,
    errors: str = "warn",
    **table_options: Unpack[TableOptions],
) -> "Nowcast":
    """The law of the count that each of the last periods will have once its late reports are in.

    The delays are learnt from earlier periods. They may drift and depend on the weekday, and the series share them as
    far as they are alike. Where little or nothing has come in, the series' own past speaks.

    Parameters
    ----------
    data : DataFrame
        A row for each report or each case. A period without a row has no cases so far.
    time, reported : str
        The columns of the period to which the cases belong, and of the date on which they were reported.
    target : str or None
        The column of the cases that each report adds, which is negative for a retraction. None counts the rows.
    id : str or list of str, optional
        The columns that name the series.
    now : date, optional
        Later reports are not used. By default it is the date of the last report.
    max_delay : int, optional
        The number of periods after which a count is final. Reports with a longer delay are left out. By default it is
        the delay within which 99.5% of the reports came, and none is left out.
    errors : {"warn", "raise"}
        Whether one of several series that has a bad report, or too few complete periods, gets NaN or stops the run.
    **table_options
        How the table is read, as in `forecast_many`.

    Returns
    -------
    Nowcast
        A `PanelForecast` with the rows (id, period) for the last `max_delay` periods. Its `known` has their counts so
        far, and ``plot(id)`` draws both.

    Examples
    --------
    >>> import pandas as pd, inarx
    >>> rows = [(week, week + delay, cases) for week in range(20) for delay, cases in enumerate([60, 30, 10])]
    >>> reports = pd.DataFrame(rows, columns=["week", "reported", "cases"])
    >>> result = inarx.nowcast(reports, time="week", target="cases", now=19)
    >>> result.known.tolist(), result.predicted_mean.round().tolist()
    ([90.0, 60.0], [100.0, 100.0])
    """
    check_keywords("nowcast", table_options, list(signature(nowcast).parameters)[1:-1])
    errors = read_choice("errors", errors, ("warn", "raise"))
    max_delay = None if max_delay is None else read_whole("max_delay", max_delay, 1)
    data = to_pandas(data)
    columns = {"id": id, "time": time, "target": target, "reported": reported, "end": now}
    schema = read_job(data, None, {}, model="auto", **columns, **table_options).schema
    result = Nowcast(ReportReader(data, 0, schema, max_delay))
    doubt = add_remarks(result.report, result.panel)
    trouble = say_troubles(result.report, result.panel.faults != "", errors)
    result.notes += filter(None, (*result.remarks, doubt, trouble))
    warn([Note(f"{trouble} {doubt} See `report`.".strip(), ForecastWarning)] if trouble or doubt else [])
    return result


class Nowcast(PanelForecast):
    """The forecast of the final counts of the last periods.

    Attributes
    ----------
    known : Series
        The counts so far.
    report : DataFrame
        A row a series: its `status` and `message`.
    """

    def __init__(self, reader: ReportReader) -> None:
        panel, revisions = reader.complete(None)
        timeline = reader.timeline
        is_sound, steps = panel.faults == "", reader.max_delay
        if not is_sound.any():
            refuse_faults(panel)
        self.panel, self.remarks = panel, timeline.remarks
        sound = np.flatnonzero(is_sound)
        cells = panel.starts[sound + 1, None] + np.arange(-steps, 0)
        self._sound, self._revisions = sound, Revisions(*(one[cells] for one in revisions))
        laws = Revisions(*map(np.ravel, self._revisions)).laws()
        report = {"status": np.where(is_sound, "ok", "failed").astype(object), "message": panel.faults}
        totals = self._add(np.full(len(sound), steps)).laws()
        outcome = Outcome([Part(sound, laws, totals)], report, ~is_sound, np.empty(0))
        ends = panel.ends - steps
        history = panel.cut(np.arange(len(panel)), np.minimum(panel.first, ends - 1), ends, steps)
        super().__init__(history, [outcome], reader.schema, timeline, False)
        known = np.full((len(panel), steps), np.nan)
        known[sound] = self._revisions.known
        self.known = pd.Series(known.ravel(), self.index, name=reader.schema.target)

    def _add(self, steps: Array) -> Revisions:
        """Each sound series' total. Its periods share their days of report, so their excess is half correlated."""
        is_within = np.arange(self._revisions.known.shape[1]) < steps[:, None]
        known, added, retracted, excess = ((one * is_within).sum(axis=1) for one in self._revisions)
        together = np.sqrt(self._revisions.excess * is_within).sum(axis=1) ** 2
        return Revisions(known, added, retracted, (excess + together) / 2)

    def _totals_over(self, series: Array, steps: Array, first: int = 0) -> StackedLaws:
        every = np.ones(len(self.panel), int)
        every[series] = steps
        rows = np.flatnonzero(np.isin(series, self._sound))
        totals = Revisions(*(one[self._sound.searchsorted(series[rows])] for one in self._add(every[self._sound])))
        return StackedLaws([(rows, totals.laws())], len(series))

    def _require_pooled(self, method: str, lack: str = "") -> None:
        raise ValueError(f"A nowcast has no {method}(). For a sum of series, nowcast their reports without id=.")

    def plot(self, id: Any = None, *, history: int | None = None, **options: Any) -> Any:
        """The fan chart of `PanelForecast.plot`, with the counts so far. A single series needs no `id`."""
        from inarx.plotting.forecast import add_known

        id = self.report.index[0] if id is None and len(self.report) == 1 else id
        figure = super().plot(id, history=history or max(26, 3 * self._steps), **options)
        place = self._find_series(id) * self._steps
        add_known(options.get("ax") or figure.axes[0], self.known.iloc[place : place + self._steps])
        return figure
