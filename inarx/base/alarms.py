"""Alarms from predictive laws: their frame, their false discovery rate and cumulative sum, and a fit's monitoring."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from inarx._typing import Array
from inarx.inputs.options import read_real
from inarx.inputs.tables.future import Horizon, replay
from inarx.inputs.tables.source import Source
from inarx.predictive.laws import Laws

# After so many alarms in a row, a model takes the counts as its new level.
_LONGEST_RUN = 26
# The cumulative sum takes this off each score, which suits it to a rise of one standard deviation.
ALLOWANCE = 0.5
# A period's share of alpha grows as exp(slope · score of the period before), for scores from 0 up to the cap.
_SLOPE = 1.1
_CAP = 2.3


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
        levels = list(ids.levels)
        codes = [own[series] for own in ids.codes]
        names = list(ids.names)
    else:
        levels = [ids]
        codes = [series]
        names = [ids.name or "series"]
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
    alpha = read_real("alpha", alpha, 0, 1)
    sum_limit = read_cusum(cusum)
    y = source.table.y.reshape(len(source.table.y), -1)
    expected, limit, pvalue, above = np.full((4, *y.shape), np.nan)
    quiet = y.copy()
    runs = np.zeros(y.shape[1], int)
    origin = first
    # A term built from the counts allows only one step, and several series seldom are all quiet at once.
    may_hold_origin = y.shape[1] == 1 and not source.outcomes
    for t in range(first, len(y)):
        if np.isnan(y[t]).all():
            continue
        origin = origin if may_hold_origin and 0 < runs[0] < _LONGEST_RUN else t
        steps = t + 1 - origin
        laws = predict(*replay(source, origin, None, t + 1)).take(np.arange(steps - 1, steps * len(runs), steps))
        counts = np.nan_to_num(y[t])[:, None]
        expected[t] = laws.mean
        limit[t] = laws.quantile(np.array([1 - alpha]))[:, 0]
        above[t] = laws.sf(counts)[:, 0]
        pvalue[t] = laws.sf(counts - laws.discrete)[:, 0]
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


def discovery_thresholds(pvalues: Array, periods: int, rate: float) -> tuple[Array, Array]:
    """Benjamini and Hochberg's rule within each period: each row's q-value, and the p-value up to which it alarms.

    The rows come series by series. Those whose p-value is NaN are not tests, and do not count.
    """
    qvalues = pvalues.reshape(-1, periods).clip(0, 1)
    for column in qvalues.T:
        tests = ~np.isnan(column)
        column[tests] = stats.false_discovery_control(column[tests])
    thresholds = rate * (qvalues <= rate).sum(axis=0).clip(1) / np.isfinite(qvalues).sum(axis=0).clip(1)
    return qvalues.ravel(), np.tile(thresholds, len(qvalues))


def normal_scores(at_least: Array, above: Array) -> Array:
    """The mean of each count's randomised quantile residual, from P(Y ≥ y) and P(Y > y).

    It has mean 0 and varies less than a standard normal, so a limit made for normal scores errs on the safe side.
    """
    low, high = (-special.ndtri(np.clip(tail, 1e-12, 1 - 1e-12)) for tail in (at_least, above))
    mass = special.ndtr(-low) - special.ndtr(-high)
    is_wide = (high - low > 1e-3) & (mass > 1e-9)
    return np.where(is_wide, (_density(low) - _density(high)) / np.where(is_wide, mass, 1.0), (low + high) / 2)


def shares_of_alpha(scores: Array) -> Array:
    """Weights that move the false alarms allowed to the periods after a high count, where an outbreak is likelier.

    They average 1 over quiet periods, so the rate of false alarms stays. A period after a missing score has 1.
    """
    before = np.append(np.nan, scores[:-1])
    between = np.exp(_SLOPE**2 / 2) * (special.ndtr(_CAP - _SLOPE) - special.ndtr(-_SLOPE))
    average = 0.5 + between + np.exp(_SLOPE * _CAP) * special.ndtr(-_CAP)
    return np.nan_to_num(np.exp(_SLOPE * np.clip(before, 0, _CAP)) / average, nan=1.0)


def _density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _run_length(limit: float) -> float:
    """The mean time to a false alarm on normal scores, from Page's integral equation by Gauss's quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    sums = limit * (nodes + 1) / 2
    weights = limit * weights / 2
    origins = np.append(0.0, sums)
    moves = np.column_stack(
        [special.ndtr(ALLOWANCE - origins), weights * _density(sums - origins[:, None] + ALLOWANCE)]
    )
    return float(np.linalg.solve(np.eye(len(origins)) - moves, np.ones(len(origins)))[0])


@lru_cache(maxsize=32)
def cusum_limit(periods_between_alarms: float) -> float:
    """The limit at which false alarms are so many periods apart on average, from 4 up to a million."""
    return float(optimize.brentq(lambda limit: np.log(_run_length(limit) / periods_between_alarms), 1e-3, 13))


def cumulative_sums(scores: Array, limit: float) -> Array:
    """Page's sum of one series' scores, which starts again from 0 after it passes the limit, and skips missing ones."""
    sums = np.full(len(scores), np.nan)
    total = 0.0
    for t in np.flatnonzero(~np.isnan(scores)).tolist():
        sums[t] = total = max((0.0 if total > limit else total) + scores[t] - ALLOWANCE, 0.0)
    return sums
