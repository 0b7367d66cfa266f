"""Immediate and long-run ratios."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from inarx._limits import CELLS_AT_ONCE
from inarx._typing import Array
from inarx.base.effects.delta import Estimates, Uncertain
from inarx.base.effects.regressors import Column, Regressor, Shifts, raising
from inarx.base.effects.response import Response


class LogRatios(NamedTuple):
    names: list[str]
    values: Array
    errors: Array


def groups_of(response: Response) -> dict[str, Array]:
    """The series that an effect adds up, by the suffix of its name: all, and each one with coefficients of its own."""
    names = response.sample.series
    alone = {f"[{name}]": row for name, row in zip(names, np.eye(len(names)))} if response.by_series else {}
    return {"": np.ones(len(names)), **alone}


def lack_errors(results: Any, regressors: Sequence[Regressor]) -> Array:
    """Marks the regressors whose coefficients were all held, or of which the data leave one without an error."""
    fit = results.record
    if results.method == "fixed" or not fit.no_error.any():
        return np.full(len(regressors), results.method == "fixed")
    own = [regressor.coefficients(results.model.param_names) for regressor in regressors]
    return np.array([mask.any() and (fit.fixed[mask].all() or (fit.no_error & ~fit.fixed)[mask].any()) for mask in own])


def log_ratios(results: Any, regressors: Sequence[Regressor], *, long_run: bool) -> LogRatios:
    """For each regressor and group of series, the logarithm of the ratio with its standard error."""
    response, groups = results._response, groups_of(results._response)
    totals = response.long_run_totals if long_run else response.immediate_totals
    scenarios = [regressor.columns if long_run else regressor.at_lag(0) for regressor in regressors]
    size = max(4 * CELLS_AT_ONCE // response.used.size, 4)
    with np.errstate(all="ignore"):
        pieces = [
            _against_sample(results, totals, scenarios[first : first + size], np.array(list(groups.values())))
            for first in range(0, len(scenarios), size)
        ]
    values, errors = np.concatenate([one.values for one in pieces]), np.concatenate([one.errors for one in pieces])
    errors[lack_errors(results, regressors)] = np.nan
    names = [regressor.name + suffix for regressor in regressors for suffix in groups]
    return LogRatios(names, values.ravel(), errors.ravel())


def _against_sample(
    results: Any, totals: Callable[[Estimates, Shifts], Uncertain], scenarios: Sequence[list[Column]], groups: Array
) -> Uncertain:
    by_series = totals(results._estimates, raising(results._response.matrices, [[], *scenarios]))
    # A response whose series share their coefficients may have added them up already.
    groups = groups[:, : by_series.values.shape[1]]
    sums, slopes = by_series.values @ groups.T, groups @ by_series.slopes
    # A ratio says nothing unless both totals are positive.
    sums = np.where(sums > 0, sums, np.nan)
    slopes = slopes / sums[..., None]
    return Uncertain(np.log(sums[1:] / sums[0]), slopes[1:] - slopes[0])
