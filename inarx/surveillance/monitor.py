"""`monitor`, which gives outbreak alarms for one series or many, and the choice of those to plot."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx._warnings import InarxWarning, Note, warn
from inarx.base.alarms import (
    add_cusum,
    alarm_frame,
    cumulative_sums,
    discovery_thresholds,
    read_cusum,
    series_by_period,
    shares_of_alpha,
)
from inarx.base.parallel import run_all
from inarx.inputs.dates.bins import as_moments
from inarx.inputs.dates.calendar import OFF_GRID, Calendar, DateCalendar, IntegerCalendar
from inarx.inputs.dates.cycles import local_times
from inarx.inputs.dates.date_forms import time_name, time_parts, with_time_column
from inarx.inputs.options import check_keywords, listed, read_choice, read_flag, read_real, suggestion
from inarx.inputs.tables.reading import read_arrays
from inarx.inputs.tables.screening import plain
from inarx.inputs.tables.source import Rules
from inarx.inputs.tables.table_options import TableOptions, TableSettings, documents_table_options
from inarx.inputs.values import require_columns, to_pandas
from inarx.panel.job import read_job
from inarx.panel.layout import Panel
from inarx.panel.outcome import first_of, refuse_faults, say_cautions
from inarx.panel.schema import is_dask, title_of
from inarx.surveillance.baseline import Baseline, Rhythm, learn_baseline

_ALPHA = 0.01
_SERIES_A_CHUNK = 100
_MOST_PANELS = 4
_DEFAULT_COLUMNS = {"id": "unique_id", "time": "ds", "target": "y"}


class _Messages(dict[Any, str]):
    """pandas copies a frame's attrs deeply at every step, which for thousands of messages would slow each one."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


@documents_table_options
def monitor(
    counts: Any,
    start: Any = None,
    alpha: float = _ALPHA,
    *,
    fdr: float | None = None,
    cusum: float | None = None,
    memory: bool = True,
    period: Any = None,
    holidays: Any = None,
    exclude: Any = None,
    exposure: Any = None,
    id: Any = "unique_id",
    time: Any = "ds",
    target: Any = "y",
    reported: str | None = None,
    end: Any = None,
    errors: str = "warn",
    n_jobs: int | None = None,
    **table_options: Unpack[TableOptions],
) -> pd.DataFrame:
    """Outbreak alarms: each count from `start` on against a baseline that is learnt from the counts before it.

    The baseline finds the trend, seasons and dispersion, leaves out past and running outbreaks, and allows for the
    uncertainty of its estimates.

    Parameters
    ----------
    counts : Series, array_like or DataFrame
        One series, or a wide or long table of them as `forecast_many` takes it.
    start : date, str or int, optional
        The first period to monitor: a label, a row number (−52 for the last 52), or a date between two periods,
        which means the later. By default only the last period is monitored.
    alpha : float
        The chance of a false alarm in a quiet period.
    fdr : float, optional
        In place of `alpha`: the expected share of false alarms among a period's alarms, over all the series.
        Adds the column `qvalue`.
    cusum : float, optional
        Also watch for slow rises, with this many periods between a series' false alarms on average. Adds the columns
        `cusum`, `cusum_limit` and `cusum_alarm`.
    memory : bool
        Whether a high count makes the next period's test keener, and an ordinary one stricter. That finds more
        outbreaks for as many false alarms. Without it, `pvalue` is simply the chance of so many cases or more.
    period : float or list of float, optional
        The lengths of the cycles in rows, or 1 for none. By default the dates tell.
    holidays : str or table, optional
        A country's code such as "DE", or dates and names. Each holiday, and the period after it, gets its own factor.
    exclude : tuple or list, optional
        Periods that are tested, but left out of the baseline: a pair (first, last), or a list of pairs and of labels.
    exposure : str or array_like, optional
        The population or the like, to which the counts are in proportion. In a table, the name of its column.
    id, time, target, end
        The columns of a table and its last period, as in `forecast_many`.
    reported : str, optional
        The column of the dates of report, as for `nowcast`. Each count so far is then tested against the share of its
        baseline that should have come in, which is the added column `completeness`.
    errors : {"warn", "raise"}
        Whether a series of a table that has bad values or too short a history gets NaN, or stops the run.
    n_jobs : int, optional
        The number of workers, as in joblib.
    **table_options
        `gaps`, `freq` and the other options that say how a table is read, as for a `Model`.

    Returns
    -------
    DataFrame
        `observed`, `expected`, `limit`, `pvalue` and `alarm`, which is whether the count exceeds the limit.
        Several series give the rows (series, period). ``attrs["failed"]`` is the number of series that were not
        monitored in full, and ``attrs["messages"]`` says by series why, and what reading changed.

    Examples
    --------
    >>> import inarx
    >>> cases = inarx.datasets.load("salmonella")["cases"]
    >>> alarms = inarx.monitor(cases[:"2011-11-07"], start="2011-01-01")
    >>> bool(alarms["alarm"].iloc[-1])
    True
    """
    check_keywords("monitor", table_options, list(signature(monitor).parameters)[1:-1])
    alpha = read_real("alpha", alpha, 0, 1)
    sum_limit = read_cusum(cusum)
    if fdr is not None and alpha != _ALPHA:
        raise ValueError("Pass alpha, the chance of a false alarm in each series, or fdr, but not both.")
    fdr = None if fdr is None else read_real("fdr", fdr, 0, 1)
    errors = read_choice("errors", errors, ("warn", "raise"))
    panel, several, remarks = _read_counts(
        counts, {"id": id, "time": time, "target": target, "reported": reported}, exposure, end, table_options
    )
    calendar = panel.calendar
    rhythm = Rhythm.of(calendar, period, holidays)
    excluded = _read_excluded(exclude, calendar)
    position = calendar.length - 1 if start is None else _read_start(start, calendar)
    if not 0 <= position < calendar.length:
        raise ValueError(
            f"start is {start!r}, but the data run from {calendar.label(0)} to {calendar.label(calendar.length - 1)}."
        )
    when = calendar.label(position)
    if position < rhythm.fewest:
        raise TooFewValuesError(_say_too_short(rhythm, position, when))

    # Every series has a row for every period, so that one which has stopped reporting shows as missing.
    periods = calendar.length - position
    panel = replace(panel, faults=panel.lacking_exposure(panel.is_counted, "Fill it in, or set that count to NaN."))
    chunks = panel.chunks(_SERIES_A_CHUNK)
    work = partial(_learn_chunk, position, rhythm, excluded, read_flag("memory", memory), sum_limit)
    columns = np.concatenate(run_all(work, map(panel.select, chunks), len(chunks), "monitor", n_jobs))
    observed, completeness, sums, mean, share = columns[:, :5].T
    baseline = Baseline(mean, columns[:, 5:], share)
    earlier = panel.sums(panel.is_counted & ~excluded[panel.positions] & (panel.positions < position))
    troubles = panel.faults.copy()
    is_counted = ~np.isnan(observed).reshape(-1, periods)
    for one in np.flatnonzero((is_counted & np.isnan(mean).reshape(-1, periods)).any(axis=1)):
        troubles[one] = troubles[one] or _say_too_short(rhythm, int(earlier[one]), when)
    troubles[~is_counted.any(axis=1) & (troubles == "")] = f"It has no count from {when} on."
    if not several or errors == "raise":
        refuse_faults(panel.ids, troubles)
    notes = say_cautions(panel.ids, panel.cautions)
    if failed := int(np.count_nonzero(troubles)):
        first = first_of(panel.ids, troubles)
        notes.insert(0, f"{failed:,} of {len(panel):,} series could not be monitored in full. The first is: {first}")
    if notes:
        warn([Note(" ".join([*notes, 'See attrs["messages"].']), InarxWarning)])

    pvalue = baseline.pvalue(observed)
    levels = np.full(len(observed), alpha)
    if fdr is not None:
        qvalue, levels = discovery_thresholds(pvalue, periods, fdr)
    index = calendar.index[position:]
    rows = series_by_period(panel.ids, index) if several else index
    frame = alarm_frame(rows, observed, mean, baseline.limit(levels), pvalue)
    if fdr is not None:
        frame["qvalue"] = qvalue
    if sum_limit is not None:
        add_cusum(frame, sums, sum_limit)
    if "completeness" in panel.extras:
        frame["completeness"] = completeness
    messages = (" ".join(filter(None, [*texts, *remarks])) for texts in zip(troubles, panel.cautions, panel.remarks))
    frame.attrs["messages"] = _Messages((name, text) for name, text in zip(panel.ids.tolist(), messages) if text)
    frame.attrs["failed"] = failed
    return frame


def _read_counts(
    counts: Any, columns: Mapping[str, Any], exposure: Any, end: Any, options: Mapping[str, Any]
) -> tuple[Panel, bool, tuple[str, ...]]:
    """The panel, whether the counts came as a table of several series, and the remarks that hold for all of them."""
    counts = to_pandas(counts)
    if is_dask(counts):
        raise TypeError("monitor takes no Dask frame. Call its compute(), or monitor each partition by itself.")
    if isinstance(counts, Mapping) or (isinstance(counts, np.ndarray) and counts.ndim == 2):
        counts = pd.DataFrame(counts)
    settings = TableSettings.read(options)
    has_reports = columns["reported"] is not None
    if isinstance(counts, pd.DataFrame):
        if not has_reports and (one := _only_series(counts, columns, exposure, settings)):
            return _read_one(*one, end, settings)
    elif not has_reports and not isinstance(getattr(counts, "index", None), pd.MultiIndex):
        if named := [name for name, default in _DEFAULT_COLUMNS.items() if columns[name] != default]:
            raise TypeError(f"{named[0]}= names a column of a table, but the counts are a single series.")
        return _read_one(counts, exposure, end, settings)
    job = read_job(counts, None, {}, model="auto", exposure=exposure, end=end, **columns, **options)
    panel, timeline = job.read_panel(counts, None, 0)
    return panel, not has_reports or panel.ids.tolist() != [job.schema.target], timeline.remarks


def _only_series(
    frame: pd.DataFrame, columns: Mapping[str, Any], exposure: Any, settings: TableSettings
) -> tuple[pd.Series, Any] | None:
    """The counts and exposure of a frame that has no ids and one column of counts, or else None."""
    headings = {plain(heading) for heading in frame.columns.tolist()}
    if columns["id"] != _DEFAULT_COLUMNS["id"] or plain(columns["id"]) in headings or frame.index.nlevels > 1:
        return None
    time = time_name(columns["time"])
    target = columns["target"]
    frame = with_time_column(frame, time)
    has_counts = time in frame.columns and target in frame.columns
    if time in frame.columns:
        frame = frame.drop(columns=time_parts(frame.columns, time)).set_index(time)
    elif time not in (_DEFAULT_COLUMNS["time"], frame.index.name):
        require_columns(frame.columns, [time], "The data")
    if isinstance(exposure, str):
        require_columns(frame.columns, [exposure], "The data")
        frame, exposure = frame.drop(columns=exposure), frame[exposure]
    if target is None or (settings.duplicates == "sum" and not frame.shape[1]):
        settings.counting_rows()  # refuses the options with which rows cannot be counted
        return pd.Series(frame.index, name=time), exposure
    if has_counts or target != _DEFAULT_COLUMNS["target"]:
        require_columns(frame.columns, [target], "The data")
        return frame[target], exposure
    return (frame.iloc[:, 0], exposure) if frame.shape[1] == 1 else None


def _read_one(counts: Any, exposure: Any, end: Any, settings: TableSettings) -> tuple[Panel, bool, tuple[str, ...]]:
    if isinstance(exposure, str):
        raise TypeError("The counts are a single series, so exposure must be its values, not the name of a column.")
    source = read_arrays(Rules(), counts, {"exog": None}, exposure, settings, True, end=end)
    table = source.table
    return Panel.of_table(source.recipe.series, table, table.exposure), False, table.remarks


def _read_start(start: Any, calendar: Calendar) -> int:
    """The position of a label, of a row number, or of the first period that begins on or after a date."""
    if isinstance(start, int | np.integer) and not isinstance(start, bool):
        # A whole number is a row number, unless it is a year or the like, too large to be one.
        is_label = isinstance(calendar, IntegerCalendar) and calendar.length <= calendar.first <= start
        if not is_label and not (calendar.dated and start >= max(calendar.length, 1000)):
            return int(start) + (calendar.length if start < 0 else 0)
    dates = calendar.read([start], "start")
    if isinstance(calendar, DateCalendar) and calendar.can_locate(dates) and calendar.locate(dates)[0] == OFF_GRID:
        return int((as_moments(calendar, calendar.index) < as_moments(calendar, dates)).sum())
    return calendar.position(start, "start")


def _read_excluded(exclude: Any, calendar: Calendar) -> Array:
    """Marks the periods of a pair (first, last), or of a list of such pairs and of single labels."""
    marks = np.zeros(calendar.length, bool)
    if exclude is None:
        return marks
    is_one = np.ndim(np.array(exclude, object)) == 0 or (isinstance(exclude, tuple) and np.ndim(exclude[0]) == 0)
    times = local_times(calendar, 0, calendar.length) if calendar.dated else calendar.index
    for span in [exclude] if is_one else exclude:
        ends = list(span) if isinstance(span, tuple | list) else [span, span]
        if len(ends) != 2:
            raise ValueError(f"exclude takes periods, and pairs (first, last), but it has {span!r}.")
        inside = (times >= _bounds(ends[0], calendar)[0]) & (times <= _bounds(ends[1], calendar)[1])
        if not inside.any():
            raise ValueError(f"exclude has {span!r}, which holds none of the periods from {calendar.label(0)} on.")
        marks |= inside
    return marks


def _bounds(when: Any, calendar: Calendar) -> tuple[Any, Any]:
    """Where a label begins and ends: on dated rows, 2020 is the whole year, and a day has all its hours."""
    label = calendar.read([when], "exclude")[0]
    if not calendar.dated:
        return (calendar.index[calendar.position(when, "exclude")],) * 2 if hasattr(label, "year") else (label, label)
    if isinstance(label, pd.Timestamp):
        label = label.tz_localize(None).to_period("D" if label == label.normalize() else "s")
    elif not isinstance(label, pd.Period):
        if not 1000 <= label <= 9999:
            raise ValueError(f"exclude takes dates, as the periods have, but it has {when!r}.")
        label = pd.Period(str(label), "Y")
    return label.start_time, label.end_time


def _say_too_short(rhythm: Rhythm, counts: int, when: str) -> str:
    return (
        f"The history is too short: a baseline needs {rhythm.fewest} earlier counts, but there are {counts} before "
        f"{when}. Add earlier counts, or start later."
    )


def _learn_chunk(
    position: int, rhythm: Rhythm, excluded: Array, memory: bool, sum_limit: float | None, panel: Panel
) -> Array:
    """A row for each series and period from `position` on: the count, its completeness, the sum, and the baseline."""
    table = np.full((len(panel), panel.calendar.length - position, 8), np.nan)
    exposure = np.ones(len(panel.y)) if panel.exposure is None else panel.exposure
    shares = panel.completeness.clip(1e-6)
    completeness = np.array([shares, panel.completeness_variance])
    for one in np.flatnonzero(panel.ends > position).tolist():
        cells = panel.cells_of(one)
        first = int(panel.first[one])
        y = panel.y[cells]
        start = max(position - first, 0)
        rows = table[one, first + start - position : first + len(y) - position]
        rows[:, 0] = y[start:]
        rows[:, 1] = shares[cells][start:]
        learnt = np.where(excluded[first : first + len(y)], np.nan, y)
        if panel.faults[one] or np.count_nonzero(~np.isnan(learnt)) < rhythm.fewest:
            continue
        baseline = learn_baseline(learnt, exposure[cells], completeness[:, cells], first, rhythm)
        # The sum runs from the first count that has a baseline, so that it does not depend on `start`.
        scored = slice(max(start - 1, 0) if sum_limit is None else 0, None)
        scores = baseline.take(scored).scores(y[scored])
        if sum_limit is not None:
            rows[:, 2] = cumulative_sums(scores, sum_limit)[start:]
        rows[:, 3] = baseline.mean[start:]
        rows[:, 4] = shares_of_alpha(scores)[-len(rows) :] if memory else 1.0
        rows[:, 5:] = baseline.extras[start:]
    return table.reshape(-1, 8)


def plot_monitor(alarms: pd.DataFrame, series: Any = None, *, ax: Any = None) -> Any:
    """The counts, their expected values and limits, and the alarms.

    Parameters
    ----------
    alarms : DataFrame
        What `monitor` or `Results.monitor` gave.
    series : name or list of names, optional
        Which of several series to draw, a panel each. By default, the four with the smallest p-values.
    ax : Axes, list of Axes or Figure, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import inarx
    >>> cases = inarx.datasets.load("salmonella")["cases"]
    >>> alarms = inarx.monitor(cases[:"2011-11-07"], start="2011-01-01")
    >>> figure = inarx.plot_monitor(alarms)
    """
    from inarx.plotting.forecasts import plot_alarms

    if not isinstance(alarms, pd.DataFrame):
        raise TypeError(f"alarms must be the frame that monitor gave, not {type(alarms).__name__}.")
    require_columns(alarms.columns, ["observed", "expected", "limit", "pvalue", "alarm"], "The frame of alarms")
    if alarms.index.nlevels == 1:
        if series is not None:
            raise ValueError("The frame holds one series, so there is none to choose with series=.")
        return plot_alarms({"": alarms}, ax)
    ids = alarms.index.droplevel(-1)
    if series is None:
        series = ids[alarms["pvalue"].to_numpy().argsort(kind="stable")].unique()[:_MOST_PANELS].tolist()
    frames = {}
    for name in series if isinstance(series, list | pd.Index) else [series]:
        if not (rows := ids.isin([name])).any():
            known = ids.unique().tolist()
            raise ValueError(f"There is no series {name!r}.{suggestion(name, known)} The series are {listed(known)}.")
        frames[title_of(name)] = alarms[rows].set_axis(alarms.index.get_level_values(-1)[rows])
    return plot_alarms(frames, ax)
