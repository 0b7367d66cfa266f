"""`monitor`, which gives outbreak alarms for one series or many."""

from functools import partial
from inspect import signature
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from inarx._errors import TooFewValuesError
from inarx._limits import check_size
from inarx._typing import Array
from inarx._warnings import InarxWarning, Note, warn
from inarx.base.alarms import add_cusum, alarm_frame, read_cusum, series_by_period
from inarx.base.parallel import run_all
from inarx.inputs.options import check_keywords, read_choice, read_flag, read_real
from inarx.inputs.tables.table_options import TableOptions, documents_table_options
from inarx.panel.layout import Panel, ranges
from inarx.panel.remarks import say_doubts
from inarx.predictive.alarms import discovery_thresholds, normal_scores
from inarx.surveillance.baseline import Baseline, learn_baseline
from inarx.surveillance.reading import read_counts, read_start
from inarx.surveillance.rhythm import Rhythm

_ALPHA = 0.01
_SERIES_A_CHUNK = 100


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
    exposure: Any = None,
    id: Any = "unique_id",
    time: Any = "ds",
    target: Any = "y",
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
    exposure : str or array_like, optional
        The population or the like, to which the counts are in proportion. In a table, the name of its column.
    id, time, target, end
        The columns of a table and its last period, as in `forecast_many`.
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
    """
    check_keywords("monitor", table_options, list(signature(monitor).parameters)[1:-1])
    alpha, sum_limit = read_real("alpha", alpha, 0, 1), read_cusum(cusum)
    if fdr is not None and alpha != _ALPHA:
        raise ValueError("Pass alpha, the chance of a false alarm in each series, or fdr, but not both.")
    fdr = None if fdr is None else read_real("fdr", fdr, 0, 1)
    errors = read_choice("errors", errors, ("warn", "raise"))
    panel, several, remarks = read_counts(
        counts, {"id": id, "time": time, "target": target}, exposure, end, table_options
    )
    calendar, cure = panel.calendar, "Leave out the oldest: a baseline looks back only a few cycles."
    check_size("The history to monitor", calendar.length, "its periods", 4_000_000, cure)
    rhythm = Rhythm.of(calendar, period)
    position = calendar.length - 1 if start is None else read_start(start, calendar)
    if not 0 <= position < calendar.length:
        raise ValueError(
            f"start is {start!r}, but the data run from {calendar.label(0)} to {calendar.label(calendar.length - 1)}."
        )
    if position < rhythm.fewest:
        raise TooFewValuesError(_say_too_short(rhythm, position, calendar.label(position)))

    # Every series has a row for every period, so that one which has stopped reporting shows as missing.
    periods, each = calendar.length - position, np.arange(len(panel))
    check_size("The monitoring", periods, "the periods from start on", 130_000, "Use a later start.")
    faults = _find_faults(panel)
    chunks = np.split(each, each[_SERIES_A_CHUNK::_SERIES_A_CHUNK])
    work = partial(_learn_chunk, position=position, rhythm=rhythm, memory=read_flag("memory", memory))
    tasks = ((panel.select(chunk), faults[chunk]) for chunk in chunks)
    baseline = Baseline(*map(np.concatenate, zip(*run_all(work, tasks, len(chunks), "monitor", n_jobs))))
    observed = _observed(panel, position)
    troubles = _find_troubles(panel, faults, rhythm, position, observed, baseline)
    _report(panel, troubles, several, errors)

    pvalue, levels = baseline.pvalue(observed), np.full(len(observed), alpha)
    if fdr is not None:
        qvalue, levels = discovery_thresholds(pvalue, np.tile(np.arange(periods), len(panel)), fdr)
    index = calendar.index[position:]
    frame = alarm_frame(
        series_by_period(panel.ids, index) if several else index,
        observed,
        baseline.mean,
        baseline.limit(levels),
        pvalue,
    )
    if fdr is not None:
        frame["qvalue"] = qvalue
    if sum_limit is not None:
        scores = normal_scores(baseline.at_least(observed), baseline.at_least(observed + 1))
        add_cusum(frame, scores, baseline.correlation, each * periods, sum_limit)
    frame.attrs["messages"] = _messages(panel, troubles, " ".join(remarks))
    frame.attrs["failed"] = int(np.count_nonzero(troubles != ""))
    return frame


def _say_too_short(rhythm: Rhythm, counts: int, when: str) -> str:
    return (
        f"The history is too short: a baseline needs {rhythm.fewest} earlier counts, but there are {counts} before "
        f"{when}. Add earlier counts, or start later."
    )


def _find_faults(panel: Panel) -> Array:
    """Why each series cannot be monitored at all, or ""."""
    faults = panel.faults.copy()
    if panel.exposure is not None:
        cells = np.flatnonzero(np.isnan(panel.exposure) & ~np.isnan(panel.y))
        series, firsts = np.unique(panel.starts.searchsorted(cells, "right") - 1, return_index=True)
        for one, at in zip(series, panel.positions[cells[firsts]]):
            cure = "Fill it in, or set that count to NaN."
            faults[one] = faults[one] or f"The exposure is missing at {panel.calendar.label(at)}. {cure}"
    return faults


def _learn_chunk(task: tuple[Panel, Array], position: int, rhythm: Rhythm, memory: bool) -> Baseline:
    """The baselines of some series from a position to the calendar's end, one series after another."""
    panel, faults = task
    periods = panel.calendar.length - position
    baseline = Baseline.unknown(len(panel) * periods)
    for one in np.flatnonzero((faults == "") & (panel.ends > position)).tolist():
        cells, first = slice(*panel.starts[one : one + 2]), int(panel.first[one])
        exposure = None if panel.exposure is None else panel.exposure[cells]
        own = learn_baseline(panel.y[cells], exposure, first, max(position - first, 0), rhythm, memory)
        baseline.put(one * periods + max(first - position, 0), own)
    return baseline


def _observed(panel: Panel, position: int) -> Array:
    periods, first = panel.calendar.length - position, np.maximum(panel.first, position)
    lengths = np.maximum(panel.ends - first, 0)
    observed = np.full(len(panel) * periods, np.nan)
    rows = ranges(np.arange(len(panel)) * periods + first - position, lengths)
    observed[rows] = panel.y[ranges(panel.starts[:-1] + first - panel.first, lengths)]
    return observed


def _find_troubles(
    panel: Panel, faults: Array, rhythm: Rhythm, position: int, observed: Array, baseline: Baseline
) -> Array:
    """Why each series has counts that were not tested, or ""."""
    troubles, untested = faults.copy(), (np.isnan(baseline.mean) & ~np.isnan(observed)).reshape(len(panel), -1)
    earlier = panel.sums(~np.isnan(panel.y) & (panel.positions < position))
    for one in np.flatnonzero(untested.any(axis=1) & (faults == "")):
        troubles[one] = _say_too_short(rhythm, int(earlier[one]), panel.calendar.label(position))
    for one in np.flatnonzero(np.isnan(observed).reshape(len(panel), -1).all(axis=1) & (troubles == "")):
        troubles[one] = f"It has no count from {panel.calendar.label(position)} on."
    return troubles


def _report(panel: Panel, troubles: Array, several: bool, errors: str) -> None:
    """Raise an error for the first series in trouble, or warn once of all."""
    names, notes = panel.ids.tolist(), []
    if len(troubled := np.flatnonzero(troubles != "")):
        first = f"Series {names[troubled[0]]!r}: {troubles[troubled[0]]}"
        if not several or errors == "raise":
            raise ValueError(first)
        notes.append(
            f"{len(troubled):,} of {len(panel):,} series could not be monitored in full. The first is: {first}"
        )
    if panel.doubts is not None and (doubts := say_doubts(panel.ids, panel.doubts)):
        notes.append(doubts)
    warn([Note(" ".join([*notes, 'See attrs["messages"].']), InarxWarning)] if notes else [])


def _messages(panel: Panel, troubles: Array, common: str) -> _Messages:
    kinds = [texts for texts in (troubles, panel.doubts, panel.remarks) if texts is not None]
    joined = (" ".join(filter(None, [*texts, common])) for texts in zip(*kinds))
    return _Messages((name, text) for name, text in zip(panel.ids.tolist(), joined) if text)
