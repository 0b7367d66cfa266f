"""Tests of the residuals' correlation, variance and zeros.

Under the model each sums a martingale difference. Taking out its projection on the scores (Neyman's C(α)) leaves a sum
whose law does not depend on how the parameters were estimated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.stats.stattools import jarque_bera

from inarx._limits import MAX_LAG, check_cells
from inarx._typing import Array
from inarx.base.checks.sensitivity import Residuals, Span, free_directions, residuals, small_steps
from inarx.estimation.moments import ljung_box
from inarx.inputs.options import read_choice, read_flag, read_lag_index
from inarx.predictive.laws import rough_widths
from inarx.predictive.scores import are_counts, log_probabilities

if TYPE_CHECKING:
    from inarx.base.results import Results

_PORTMANTEAU = ("ljungbox", "boxpierce")
# Up to this many numbers, a variance is summed over the one-step laws. Beyond it, the sample's own values stand in.
_MOST_CELLS = 2e7
# A table's absolute error spoils the logarithm of a smaller probability.
_LEAST_PROBABILITY = 1e-11
# If the scores leave less than this share of a sum's variance, a parameter fits it and there is nothing to test.
_FITTED = 1e-7
# With fewer zeros than this expected, their number is nearer to a Poisson law than to a normal one.
_RARE = 3.0


@dataclass(frozen=True)
class Check:
    """The outcome of a test. It unpacks as (statistic, pvalue). With several series, each number is a Series.

    Attributes
    ----------
    name : str
    statistic, pvalue : float
    df : int or None
        The degrees of freedom of a chi-squared statistic, and None for a standard normal one.
    observed, expected : float or None
        The quantity under test, in the sample and under the model.
    """

    name: str
    statistic: Any
    pvalue: Any
    df: Any = None
    observed: Any = None
    expected: Any = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.statistic, self.pvalue))

    def __getitem__(self, place: int) -> Any:
        return (self.statistic, self.pvalue)[place]

    def __repr__(self) -> str:
        shown = {key: value for key, value in vars(self).items() if key != "name" and value is not None}
        if np.ndim(self.pvalue):
            return f"<{self.name}\n{pd.DataFrame(shown).to_string(float_format='%.4g')}>"
        figures = ", ".join(f"{key} {value:.4g}" for key, value in shown.items())
        return f"<{self.name}: {figures}>"


def test_serial_correlation(
    results: Results,
    first: Any = None,
    /,
    lags: Any = None,
    *,
    method: str | None = "breusch-godfrey",
    df_adjust: bool = False,
) -> Any:
    """Test whether the Pearson residuals are correlated with their own past.

    This is Breusch and Godfrey's test, from regressing the residuals on their lags and on the gradient of
    the conditional mean over σ_t. Unlike Ljung and Box's, its law is χ² on the number of lags whatever the
    model's dynamics and regressors.

    Parameters
    ----------
    first
        The lags or, as in statsmodels, the method.
    lags : int or list of int, optional
        The number of lags, or the lags themselves. By default 10, or a fifth of the terms if that is fewer.
    method : {"breusch-godfrey", "ljungbox", "boxpierce"}
        The last two, and None for "ljungbox", give statsmodels' array, indexed by series, by statistic or
        p-value, and by lag.
    df_adjust : bool
        Whether those two give up a degree of freedom for each parameter of the dynamics.

    Returns
    -------
    Check
        With ``statistic``, ``pvalue`` and ``df``.
    """
    if isinstance(first, str):
        method = first
    elif first is not None:
        if lags is not None:
            raise TypeError("The lags are given twice. The first argument is the lags or the method.")
        lags = first
    method = read_choice("method", method or "ljungbox", ("breusch-godfrey", *_PORTMANTEAU))
    fitted = results.fitted_lags() if read_flag("df_adjust", df_adjust) else 0
    arrays = results.in_sample
    if method in _PORTMANTEAU:
        arrays.require_terms(3)
        series = arrays.pearson_in_time()
        length = min(map(len, series))
        lags = _read_lags(lags, length, length - 1)
        return np.array([ljung_box(resid, max(lags), fitted, method == "boxpierce") for resid in series])[..., lags - 1]
    directions = _directions(results)
    terms = arrays.require_terms(len(directions) + 3)
    lags = np.unique(_read_lags(lags, terms, terms - len(directions) - 1))
    each = residuals(arrays.family, arrays.params, directions)
    return _check(results, "Serial correlation", [_breusch_godfrey(series, lags) for series in each])


def _read_lags(lags: Any, terms: int, most: int) -> Array:
    lags = read_lag_index(min(10, max(terms // 5, 1)) if lags is None else lags, 1, MAX_LAG).to_numpy()
    if not len(lags) or max(lags) > most:
        raise ValueError(f"lags must be one or more lags from 1 to {most}, since the fit has {terms} terms.")
    return lags


def test_heteroskedasticity(
    results: Results, method: str | None = "breakvar", alternative: str = "two-sided", use_f: bool = True
) -> Array:
    """Test whether the Pearson residuals vary as much in the last third of the sample as in the first.

    The statistic is the ratio of their sums of squares. The F law takes a squared residual to have the variance 2,
    as a normal one has. For counts the degrees of freedom are scaled by 2 over that variance in the sample (Box 1953).

    Parameters
    ----------
    method : {"breakvar"}
    alternative : {"two-sided", "increasing", "decreasing"}
    use_f : bool
        Whether the p-value is from the F law, or from χ².

    Returns
    -------
    ndarray
        The statistic and the p-value, a row a series.
    """
    read_choice("method", method or "breakvar", ("breakvar",))
    alternative = read_choice("alternative", alternative, ("two-sided", "increasing", "decreasing"))
    results.in_sample.require_terms(6)
    rows = []
    for resid in results.in_sample.pearson_in_time():
        squares = resid[~np.isnan(resid)] ** 2
        third = round(len(squares) / 3)
        with np.errstate(all="ignore"):
            ratio = squares[-third:].sum() / squares[:third].sum()
            ratio = 1 / ratio if alternative == "decreasing" else ratio
            df = third * 2 * squares.mean() ** 2 / squares.var() if results.model.sample.rules.counts else third
            law = stats.f(df, df) if read_flag("use_f", use_f) else stats.chi2(df, scale=1 / df)
            upper = law.sf(ratio)
            rows.append([ratio, 2 * min(upper, law.cdf(ratio)) if alternative == "two-sided" else upper])
    return np.array(rows)


def test_normality(results: Results, method: str | None = "jarquebera") -> Array:
    """Jarque and Bera's test. Counts are never normal, so for those it tests the `quantile_residuals`.

    Parameters
    ----------
    method : {"jarquebera"}

    Returns
    -------
    ndarray
        The statistic, the p-value, the skewness and the kurtosis, a row a series.
    """
    read_choice("method", method or "jarquebera", ("jarquebera",))
    if results.model.sample.rules.counts:
        each = list(results.quantile_residuals().to_numpy().reshape(results.nobs, -1).T)
    else:
        results.in_sample.require_terms(3)
        each = results.in_sample.pearson_in_time()
    return np.array([jarque_bera(resid[~np.isnan(resid)]) for resid in each])


def test_dispersion(results: Results, alternative: str = "two-sided") -> Check:
    """Test whether the counts vary about their conditional means as much as the model says.

    The statistic is Σ(e_t² − 1), for the Pearson residuals e_t, less its projection on the likelihood's scores
    and over its standard deviation. It is standard normal under the model, and positive for overdispersion.

    Parameters
    ----------
    alternative : {"two-sided", "larger", "smaller"}
        "larger" looks for overdispersion alone, and "smaller" for underdispersion.

    Returns
    -------
    Check
        With ``statistic``, ``pvalue``, and the mean of e_t² as ``observed``.
    """
    score = _ScoreTest(results, alternative)
    laws = results.in_sample.one_step

    def moment(values: Array, rows: Array) -> Array:
        squares = (values - laws.mean[rows]) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(squares == laws.variance[rows], 0.0, squares / laws.variance[rows] - 1)

    each = [
        score.test(moment, rows)
        | {"observed": 1 + moment(results.in_sample.observed[rows], rows).mean(), "expected": 1.0}
        for rows in results.in_sample.of_series
    ]
    return _check(results, "Dispersion", each)


def test_excess_zeros(results: Results, alternative: str = "two-sided") -> Check:
    """Test whether there are as many zeros as the one-step laws expect.

    The statistic is Σ([y_t = 0] − P_t(0)), less its projection on the likelihood's scores and over its standard
    deviation. It is standard normal under the model, and positive for too many zeros. Where fewer than three
    are expected, the p-value is the mid-p of a Poisson law.

    Parameters
    ----------
    alternative : {"two-sided", "larger", "smaller"}
        "larger" looks for too many zeros alone, and "smaller" for too few.

    Returns
    -------
    Check
        With ``statistic``, ``pvalue``, and the numbers of zeros ``observed`` and ``expected``.
    """
    score = _ScoreTest(results, alternative)
    arrays = results.in_sample
    if not are_counts(arrays.observed):
        raise ValueError(f"A test of zeros needs counts, and {results.model.endog_names} has other values.")
    zero = arrays.zero_probabilities
    each = []
    for own in arrays.of_series:
        observed = int(np.sum(arrays.observed[own] == 0))
        expected = zero[own].sum()
        if expected < _RARE and zero[own].max() < 0.5:
            test = _poisson_test(observed, expected, alternative)
        else:
            test = score.test(lambda values, rows: (values == 0) - zero[rows], own)
        each.append(test | {"observed": observed, "expected": expected})
    return _check(results, "Zeros", each)


def _directions(results: Results) -> Array:
    params = results.valid_params
    return free_directions(params, results.free_space(results.model), small_steps(results.model.family, params))


def _check(results: Results, name: str, each: Sequence[dict[str, float]]) -> Check:
    if not results.model.sample.rules.several:
        return Check(name, **{key: np.asarray(value).item() for key, value in each[0].items()})
    return Check(name, **dict(pd.DataFrame(each, list(results.model.sample.series))))


def _breusch_godfrey(residuals: Residuals, lags: Array) -> dict[str, float]:
    """Breusch and Godfrey's test: the share R² of the residuals that their lags explain, beyond the mean's gradient.

    The statistic is −n·log(1 − R²) with Bartlett's correction, which is nearer its χ² law than nR² is.
    """
    pearson, weights, span = residuals
    check_cells(7 * len(pearson) * len(lags), "The lagged residuals", "Use fewer lags.")
    lagged = np.zeros((len(pearson), len(lags)))
    for column, lag in zip(lagged.T, lags):
        column[lag:] = pearson[:-lag]
    left = span.remove(pearson)
    added = Span.of(span.remove(lagged * (weights > 0)[:, None])).basis
    size = np.count_nonzero(weights) - span.basis.shape[1]
    df = added.shape[1]
    if not df or left @ left < 1e-20 * size:
        return {"statistic": 0.0, "pvalue": 1.0, "df": df}
    explained = min(np.sum((left @ added) ** 2) / (left @ left), 1 - 1e-16)
    statistic = -max(size - df / 2 - 1, 0.0) * np.log1p(-explained)
    return {"statistic": statistic, "pvalue": special.chdtrc(df, statistic), "df": df}


class _Outcomes(NamedTuple):
    """Values of the one-step laws, with their rows, their weights and their scores, a column a direction."""

    rows: Array
    values: Array
    weights: Array
    scores: Array


class _ScoreTest:
    """The values that were seen, and all that might have been, each weighted by its probability."""

    def __init__(self, results: Results, alternative: str) -> None:
        self._alternative = read_choice("alternative", alternative, ("two-sided", "larger", "smaller"))
        arrays = results.in_sample
        arrays.require_terms(2)
        y = arrays.observed
        laws: Any = arrays.one_step
        directions = _directions(results)
        space = results.free_space(results.model)
        seen = possible = _Outcomes(np.arange(len(y)), y, np.ones(len(y)), np.empty((len(y), len(directions))))
        # Long tails can make a table far larger than the variances suggest.
        most = _MOST_CELLS / (len(directions) + 3)
        if laws.discrete and rough_widths(laws.variance).sum() <= most and laws.cells() <= 5 * most:
            table = laws.table
            kept = np.flatnonzero(table.values > _LEAST_PROBABILITY)
            possible = _Outcomes(
                table.rows[kept], table.counts[kept], table.values[kept], np.empty((len(kept), len(directions)))
            )
        # A test needs only the span of the scores, so plain differences stand in for them, with no divisor.
        for column, step in enumerate(directions):
            up = arrays.family.one_step(space.nearest(arrays.params + step))
            down = arrays.family.one_step(space.nearest(arrays.params - step))
            if possible is not seen:
                possible.scores[:, column] = (_look_up(up, possible) - _look_up(down, possible)) / possible.weights
            with np.errstate(invalid="ignore"):
                change = log_probabilities(up, y) - log_probabilities(down, y)
            # A value that the model rules out has no score.
            seen.scores[:, column] = np.where(np.isfinite(change), change, 0.0)
        self._outcomes = seen, possible

    def test(self, moment: Callable[[Array, Array], Array], rows: Array) -> dict[str, float]:
        """Σ(m − b′s)/√Σ Var(m − b′s) over a run of rows, where b regresses the moment m on the scores s.

        `moment(values, rows)` has the mean zero under the model.
        """
        seen, possible = (
            _Outcomes(*(part[slice(*each.rows.searchsorted([rows[0], rows[-1] + 1]))] for part in each))
            for each in self._outcomes
        )
        root = np.sqrt(possible.weights)
        target = root * moment(possible.values, possible.rows)
        span = Span.of(root[:, None] * possible.scores)
        total = moment(seen.values, seen.rows).sum()
        variance = np.sum(span.remove(target) ** 2)
        z = np.inf
        if np.isfinite(total):
            if variance <= _FITTED * (target @ target):
                return {"statistic": 0.0, "pvalue": 1.0}
            z = (total - seen.scores.sum(axis=0) @ span.weights @ (target @ span.basis)) / np.sqrt(variance)
        pvalues = {"two-sided": 2 * special.ndtr(-abs(z)), "larger": special.ndtr(-z), "smaller": special.ndtr(z)}
        return {"statistic": z, "pvalue": pvalues[self._alternative]}


def _look_up(laws: Any, at: _Outcomes) -> Array:
    table = laws.table
    place = at.values - table.lowest[at.rows]
    inside = (place >= 0) & (place < table.widths[at.rows])
    return table.values[table.starts[at.rows] + place * inside] * inside


def _poisson_test(count: int, mean: float, alternative: str) -> dict[str, float]:
    """The mid-p-value is the probability of a count further out, and half that of this one."""
    law = stats.poisson(mean)
    mirror = 2 * mean - count
    above = law.sf(count)
    below = law.cdf(count - 1)
    both = above + law.cdf(np.ceil(mirror) - 1) if count >= mean else below + law.sf(mirror)
    pvalue = {"two-sided": both, "larger": above, "smaller": below}[alternative] + law.pmf(count) / 2
    with np.errstate(divide="ignore"):
        return {"statistic": 0.0 if count == mean else (count - mean) / np.sqrt(mean), "pvalue": pvalue}
