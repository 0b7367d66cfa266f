"""`nowcast`, which foretells what the newest counts will be once their late reports are in."""

from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any, Unpack

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.options import check_keywords, read_choice, read_whole
from inarx.inputs.tables.table_options import TableOptions, documents_table_options
from inarx.inputs.values import to_pandas
from inarx.panel.forecast import PanelForecast
from inarx.panel.job import read_job
from inarx.panel.late_reports import ReportReader
from inarx.panel.outcome import Outcome, Part, refuse_faults, start_report, warn_of
from inarx.predictive.laws import CountLaws
from inarx.predictive.revised import Revisions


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
    result = Nowcast(ReportReader(data, 0, schema, max_delay), errors)
    warn_of(result.complaints)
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

    def __init__(self, reader: ReportReader, errors: str) -> None:
        panel, revisions = reader.complete(None)
        sound = np.flatnonzero(panel.faults == "")
        if not len(sound):
            refuse_faults(panel.ids, panel.faults)
        steps = reader.max_delay
        revisions = Revisions(*(one[panel.starts[sound + 1, None] + np.arange(-steps, 0)] for one in revisions))
        part = Part(sound, Revisions(*map(np.ravel, revisions)).laws(), partial(_totals, revisions))
        ends = panel.ends - steps
        history = panel.cut(np.arange(len(panel)), np.minimum(panel.first, ends - 1), ends, steps)
        history = replace(history, calendar=panel.calendar.window(0, ends.max()))
        outcome = Outcome([part], start_report(panel.faults))
        super().__init__(history, [outcome], reader.schema, reader.timeline, errors, False)
        self.known = pd.Series(np.nan, self.index, name=reader.schema.target)
        self.known[self.predicted_mean.notna()] = revisions.known.ravel()

    def _require_pooled(self, method: str, lack: str = "") -> None:
        raise ValueError(f"A nowcast has no {method}(). For a sum of series, nowcast their reports without id=.")

    def plot(self, id: Any = None, *, history: int | None = None, **options: Any) -> Any:
        """The fan chart of `PanelForecast.plot`, with the counts so far.

        Parameters
        ----------
        id : label, optional
            A single series needs none.
        history, **options
            As in `PanelForecast.plot`.

        Returns
        -------
        Figure
        """
        from inarx.plotting.forecasts import add_known

        id = self.report.index[0] if id is None and len(self.report) == 1 else id
        figure = super().plot(id, history=history or max(26, 3 * self._panel.steps), **options)
        add_known(options.get("ax") or figure.axes[0], self.known[self._series_of_rows == self._find_series(id)])
        return figure


def _totals(revisions: Revisions, series: Array, first: int, stops: Array) -> CountLaws:
    """Totals over some steps. The periods share their days of report, so their excess is half correlated."""
    steps = np.arange(revisions.known.shape[1])
    parts = [one[series] * (steps >= first) * (steps < stops[:, None]) for one in revisions]
    known, added, retracted, excess = np.sum(parts, axis=2)
    return Revisions(known, added, retracted, (excess + np.sqrt(parts[-1]).sum(axis=1) ** 2) / 2).laws()
