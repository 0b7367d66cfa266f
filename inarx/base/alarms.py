"""The frame of alarms, and the monitoring of new counts with a fitted model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.options import read_real
from inarx.inputs.tables.future import Horizon, replay
from inarx.inputs.tables.source import Source
from inarx.predictive.alarms import cumulative_sums, cusum_limit, normal_scores
from inarx.predictive.laws import Laws

# After so many alarms in a row, a model takes the counts as its new level.
_LONGEST_RUN = 26


def read_cusum(cusum: Any) -> float | None:
    """The limit of the cumulative sum, if one is wanted."""
    if cusum is None:
        return None
    if isinstance(cusum, bool | np.bool_):
        raise TypeError(f"cusum is the wanted number of periods between false alarms, such as 260, not {cusum}.")
    return cusum_limit(read_real("cusum, the number of periods between false alarms,", cusum, 4, 1e6))


def alarm_frame(index: pd.Index, observed: Array, expected: Array, limit: Array, pvalue: Array) -> pd.DataFrame:
    columns = {"observed": observed, "expected": expected, "limit": limit, "pvalue": pvalue}
    return pd.DataFrame(columns | {"alarm": observed > limit}, index)


def series_by_period(ids: pd.Index, periods: pd.Index) -> pd.MultiIndex:
    """The rows (series, period), where a series may have several levels."""
    series, steps = np.divmod(np.arange(len(ids) * len(periods)), len(periods))
    if isinstance(ids, pd.MultiIndex):
        levels, codes, names = list(ids.levels), [own[series] for own in ids.codes], list(ids.names)
    else:
        levels, codes, names = [ids], [series], [ids.name or "series"]
    return pd.MultiIndex([*levels, periods], [*codes, steps], names=[*names, periods.name or "period"])


def add_cusum(frame: pd.DataFrame, sums: Array, limit: float) -> None:
    frame["cusum"] = sums
    frame["cusum_limit"] = limit
    frame["cusum_alarm"] = frame["cusum"] > limit


def monitor_with_model(
    source: Source, first: int, predict: Callable[[Source, Horizon], Laws], alpha: Any, cusum: Any
) -> pd.DataFrame:
    """Test each count from the row `first` on against the model's forecast from the quiet counts before it.

    During a run of alarms one series is forecast from where the run began, so that its law neither follows the
    outbreak nor claims to know the counts that were left out. Later forecasts see the expected counts in their place.
    """
    alpha, sum_limit = read_real("alpha", alpha, 0, 1), read_cusum(cusum)
    y = source.table.y.reshape(len(source.table.y), -1)
    expected, limit, pvalue, above = np.full((4, *y.shape), np.nan)
    quiet, runs, origin = y.copy(), np.zeros(y.shape[1], int), first
    # A term built from the counts allows only one step, and several series seldom are all quiet at once.
    may_hold_origin = y.shape[1] == 1 and not source.outcomes
    for t in range(first, len(y)):
        if np.isnan(y[t]).all():
            continue
        origin = origin if may_hold_origin and 0 < runs[0] < _LONGEST_RUN else t
        laws, steps = predict(*replay(source, origin, None, t + 1)), t + 1 - origin
        last, counts = slice(steps - 1, None, steps), np.repeat(np.nan_to_num(y[t]), steps)[:, None]
        expected[t], limit[t] = laws.mean[last], laws.quantile(np.array([1 - alpha]))[last, 0]
        above[t] = laws.sf(counts)[last, 0]
        pvalue[t] = laws.sf(counts - 1)[last, 0] if laws.discrete else above[t]
        runs = np.where(y[t] > limit[t], runs + 1, 0)
        if (left_out := (runs > 0) & (runs < _LONGEST_RUN)).any():
            quiet[t, left_out] = (np.round(expected[t]) if laws.discrete else expected[t])[left_out]
            source = _with_counts(source, quiet.reshape(source.table.y.shape))
    pvalue[np.isnan(y)] = np.nan
    index = source.table.calendar.index[first:]
    if source.recipe.rules.several:
        index = series_by_period(pd.Index(source.recipe.series), index)
    frame = alarm_frame(index, *(values[first:].T.ravel() for values in (y, expected, limit, pvalue)))
    if sum_limit is not None:
        sums = [cumulative_sums(scores, sum_limit) for scores in normal_scores(pvalue, above)[first:].T]
        add_cusum(frame, np.concatenate(sums), sum_limit)
    return frame


def _with_counts(source: Source, y: Array) -> Source:
    """The source with other counts, in the terms that are built from them too."""
    series = dict(zip(source.recipe.series, y.reshape(len(y), -1).T))
    if not (read := {name: series[name].copy() for name in source.outcomes if name in series}):
        return source.with_counts(y.copy())
    return source.with_table(replace(source.table, y=y.copy(), columns=source.table.columns | read))
