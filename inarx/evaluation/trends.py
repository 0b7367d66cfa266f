"""The regression by which `describe` and `auto` look for a trend and a cycle."""

import numpy as np
from scipy import special
from statsmodels.regression.linear_model import OLS

from inarx._typing import Array
from inarx.inputs.tables.source import Source

_FEWEST_VALUES, _MOST_VALUES = 12, 1_000_000


def trend_and_season(values: Array, period: float | None) -> dict[str, float]:
    """The slope, and Wald's test of the cycle's first two harmonics, from one regression."""
    t = np.flatnonzero(~np.isnan(values))[-_MOST_VALUES:]
    if len(t) < _FEWEST_VALUES:
        return {}
    harmonics = [k for k in (1, 2) if period and 2 * k < period and len(t) >= max(3 * period, 30)]
    waves = [wave(2 * np.pi * k * t / (period or 1)) for k in harmonics for wave in (np.cos, np.sin)]
    design = np.column_stack([np.ones(len(t)), (t - t.mean()) / len(t), *waves])
    if np.linalg.matrix_rank(design) < design.shape[1]:
        design, waves = design[:, :2], []
    fit = OLS(values[t], design).fit(cov_type="HAC", cov_kwds={"maxlags": min(int(len(t) ** 0.5), 100)})
    slopes, covariance = fit.params, fit.cov_params()
    found = {"trend": slopes[1] / len(t), "trend_pvalue": 2 * special.ndtr(-abs(slopes[1]) / (fit.bse[1] or 1e-300))}
    if waves:
        statistic = slopes[2:] @ np.linalg.pinv(covariance[2:, 2:]) @ slopes[2:]
        found |= {"season": statistic, "season_pvalue": special.chdtrc(len(waves), statistic)}
    return found


def _rate(source: Source) -> Array:
    y, exposure = source.table.y, source.table.exposure
    return y if exposure is None else y / np.where(exposure > 0, exposure, np.nan)


def is_trend_steady(source: Source, period: float | None) -> bool:
    """Whether each half of the sample shows the trend by itself, as a level that wanders or shifts seldom does."""
    halves = [trend_and_season(half, period) for half in np.array_split(_rate(source), 2)]
    if not all(half and half["trend_pvalue"] < 0.01 for half in halves):
        return False
    return bool(halves[0]["trend"] * halves[1]["trend"] > 0)


def is_trend_worth_trying(source: Source, period: float | None) -> bool:
    """Whether the rate has a trend by the test of `describe`, and the user's regressors hold no trend already."""
    rate, x = _rate(source), source.matrices["exog"]
    t = np.flatnonzero(np.isfinite(rate) & np.isfinite(x).all(axis=1))
    if len(t) < _FEWEST_VALUES or not np.ptp(rate[t]):
        return False
    design = np.column_stack([np.ones(len(t)), x[t]])
    unexplained = t - design @ np.linalg.lstsq(design, t, rcond=None)[0]
    return bool(unexplained.var() > 1e-3 * t.var() and trend_and_season(rate, period)["trend_pvalue"] < 0.05)
