"""A first look at a series: its autocorrelations, the plots that identify its process, and a description."""

import inspect
import textwrap
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special
from statsmodels.regression.linear_model import OLS
from statsmodels.tools.sm_exceptions import ModelWarning
from statsmodels.tsa.stattools import adfuller, kpss

from inarx._errors import TooFewValuesError
from inarx._limits import MAX_LAG
from inarx._typing import Array
from inarx.base.reporting.tables import TextSummary, number, pairs_table
from inarx.base.results import Results
from inarx.estimation.moments import autocovariances, count_pairs, ljung_box, partial_autocorrelations
from inarx.inputs.dates.cycles import seasonal_period
from inarx.inputs.options import check_keywords, read_lag_index, read_real
from inarx.inputs.tables.reader import never_falls, say_never_falls
from inarx.inputs.tables.reading import read_arrays
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import TABLE_OPTIONS, TableOptions, TableSettings, documents_table_options
from inarx.predictive.scores import are_counts

_ANY_SERIES = Rules(counts=False, constant="never", exposure=False)
_MOST_PANELS = 12
# The unit root tests need a stretch with no missing value, of at least and at most so many.
_SHORTEST = 12
_LONGEST = 10_000
_LONGEST_REGRESSION = 1_000_000
_LEVEL = 0.05
# The figures that may not apply, with their labels. A test also has its null hypothesis.
_SHAPE = {
    "dispersion_index": "Dispersion index",
    "zeros": "Share of zeros",
    "poisson_zeros": "Poisson's share of zeros",
    **{f"acf{lag}": f"Autocorrelation, lag {lag}" for lag in (1, 2, 3)},
}
_TESTS = {
    "ljung_box": ("Ljung-Box Q", "white noise"),
    "trend": ("Trend, per period", "no trend"),
    "season": ("Seasonal Wald", "no cycle"),
    "adf": ("ADF", "a unit root"),
    "kpss": ("KPSS", "stationarity"),
}


def _read_series(series: Any, options: TableOptions, owner: str) -> Source:
    """One series of any numbers, under the same contract as a model's."""
    check_keywords(owner, options, TABLE_OPTIONS)
    return read_arrays(_ANY_SERIES, series, {"exog": None}, None, TableSettings.read(options), False)


@documents_table_options
def correlogram(
    series: Any, lags: Any = None, *, alpha: float = 0.05, **table_options: Unpack[TableOptions]
) -> pd.DataFrame:
    """The sample autocorrelations and partial autocorrelations, with their bands and Ljung and Box's test.

    With missing values, each lag uses the pairs that are observed, and its bands widen to match.

    Parameters
    ----------
    series : array_like
        Any numbers. NaN marks a missing value.
    lags : int or list of int, optional
        The last lag, or the lags themselves. By default, up to 10·log10(n).
    alpha : float
        The bands cover 1 − alpha.
    **table_options
        `gaps`, `freq` and the other options that say how a table is read, as for a `Model`.

    Returns
    -------
    DataFrame
        By lag from 1. ``acf`` lies within ±``acf_band`` if the process is MA(lag − 1), by Bartlett's variance
        (1 + 2Σ_{j<k} r_j²)/n. ``pacf`` lies within ±``pacf_band`` if it is AR(lag − 1). ``ljung_box`` and
        ``pvalue`` test that all the autocorrelations up to the lag are zero.

    Examples
    --------
    >>> import inarx
    >>> lake = inarx.datasets.load("lake_huron")["level"]
    >>> inarx.correlogram(lake, 3)["acf"].round(2).tolist()
    [0.83, 0.61, 0.46]
    """
    return _sample_correlations(_read_series(series, table_options, "correlogram").table.y, lags, alpha)


def _sample_correlations(values: Array, lags: Any, alpha: float = 0.05) -> pd.DataFrame:
    z = -special.ndtri(read_real("alpha", alpha, 0, 1) / 2)
    if np.count_nonzero(seen := ~np.isnan(values)) < 3:
        raise TooFewValuesError(f"Too few values: autocorrelations need 3, but the series has {seen.sum()}.")
    values = values[seen.argmax() : len(values) - seen[::-1].argmax()]
    if np.nanmin(values) == np.nanmax(values):
        raise ValueError("The series is constant, so it has no autocorrelations.")
    n = len(values)
    index = read_lag_index(min(int(10 * np.log10(n)), n // 2) if lags is None else lags, 1, MAX_LAG)
    if (last := max(index, default=1)) >= n:
        raise TooFewValuesError(f"Too few values for the lag {last}: the series has {n}. Ask for lags up to {n - 1}.")
    every = np.arange(1, last + 1)
    covariances = autocovariances(values, np.arange(last + 1))
    acf = covariances / covariances[0]
    pairs = count_pairs(~np.isnan(values), every)
    band = z * np.sqrt((n - every) / (n * np.where(pairs > 0, pairs, np.nan)))
    statistic, pvalue = ljung_box(values, last)
    columns = {
        "acf": acf[1:],
        "acf_band": band * np.sqrt(2 * np.nancumsum(acf[:-1] ** 2) - 1),
        "pacf": partial_autocorrelations(acf)[1:],
        "pacf_band": band,
        "ljung_box": statistic,
        "pvalue": pvalue,
    }
    return pd.DataFrame({name: column[index - 1] for name, column in columns.items()}, index)


def plot_correlogram(
    series: Any,
    lags: Any = None,
    *,
    alpha: float = 0.05,
    ax: Any = None,
    fig: Any = None,
    **table_options: Unpack[TableOptions],
) -> Any:
    """Draw a `correlogram`.

    Parameters
    ----------
    series : array_like or Results
        For a fitted model, its theoretical values are laid over its series' own. For ARMA that series is
        differenced, and less its regression. Other models' values leave out what regressors add.
    lags, alpha, **table_options
        As for `correlogram`. A fitted model's gaps were settled when it was built.
    ax, fig : optional
        Two axes for each series, or a figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import inarx
    >>> lake = inarx.datasets.load("lake_huron")["level"]
    >>> figure = inarx.plot_correlogram(lake, 15)
    """
    from inarx.plotting.diagnostics import plot_correlograms

    if not isinstance(series, Results):
        source = _read_series(series, table_options, "plot_correlogram")
        tables = {source.recipe.series[0]: _sample_correlations(source.table.y, lags, alpha)}
        return plot_correlograms(tables, None, ax, fig)
    check_keywords("plot_correlogram", table_options, TABLE_OPTIONS)
    model = series.model
    tables = {}
    for i, values in enumerate(model.family.described(series.valid_params).reshape(len(model.endog), -1).T):
        table = _sample_correlations(values, lags, alpha)
        acf = pd.DataFrame(series.acf(table.index.max())).to_numpy()[:, i]
        theory = {"model_acf": acf[table.index], "model_pacf": partial_autocorrelations(acf)[table.index]}
        tables[model.source.recipe.series[i]] = table.assign(**theory)
    return plot_correlograms(tables, model.family.title, ax, fig)


def plot_lags(
    series: Any, lags: Any = 4, *, ax: Any = None, fig: Any = None, **table_options: Unpack[TableOptions]
) -> Any:
    """Scatter each value against earlier ones.

    The upper row has y_t against y_{t−k}. In the lower row the lags between them are regressed out of both, so
    that the slope is the partial autocorrelation. A larger dot stands for several equal pairs.

    Parameters
    ----------
    series, lags, **table_options
        As for `correlogram`, with at most 12 lags.
    ax, fig : optional
        Two rows of axes with a column a lag, or a figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import inarx
    >>> lake = inarx.datasets.load("lake_huron")["level"]
    >>> figure = inarx.plot_lags(lake, 2)
    """
    from inarx.plotting.diagnostics import plot_lag_pairs

    source = _read_series(series, table_options, "plot_lags")
    index = read_lag_index(lags, 1, MAX_LAG)
    if not 1 <= len(index) <= _MOST_PANELS:
        raise ValueError(f"plot_lags draws from 1 to {_MOST_PANELS} lags. List those that you want, as in [1, 2, 12].")
    pairs = {lag: _lag_pairs(source.table.y, lag) for lag in index}
    return plot_lag_pairs(pairs, source.recipe.series[0], ax, fig)


def _lag_pairs(values: Array, lag: int) -> tuple[Array, Array]:
    """The observed pairs (y_{t−lag}, y_t), and what is left of them after a regression on the values between."""
    windows = sliding_window_view(values, lag + 1) if lag < len(values) else np.empty((0, lag + 1))
    plain = windows[:, [0, -1]]
    whole = windows[~np.isnan(windows).any(axis=1)]
    if len(whole) <= lag + 1:
        raise TooFewValuesError(
            f"Too few values for the lag {lag}: only {len(whole)} stretches that long are complete."
        )
    between = np.column_stack([np.ones(len(whole)), whole[:, 1:-1]])
    ends = whole[:, [0, -1]]
    return plain[~np.isnan(plain).any(axis=1)], ends - between @ np.linalg.lstsq(between, ends, rcond=None)[0]


class Description(TextSummary):
    """What `describe` found. It prints as a summary does.

    Attributes
    ----------
    statistics : Series
        The figures by name, with NaN for one that does not apply.
    suggestions : list of str
        The models to try, each with its reason.
    """

    def __init__(self, name: str, span: str, statistics: pd.Series, suggestions: list[str], notes: list[str]) -> None:
        super().__init__(_tables(name, span, statistics), [*suggestions, *notes])
        self.statistics = statistics
        self.suggestions = suggestions

    def __repr__(self) -> str:
        return self.as_text()


@documents_table_options
def describe(series: Any, **table_options: Unpack[TableOptions]) -> Description:
    """The level, dispersion, zeros, dependence, trend and stationarity of a series, and the models they point to.

    The trend is a least squares slope, with a HAC standard error. ADF tests for a unit root and KPSS for
    stationarity, both about a constant; KPSS's p-value is tabulated from 0.01 to 0.1.

    Parameters
    ----------
    series : array_like
        Counts or any other numbers. NaN marks a missing value.
    **table_options
        `gaps`, `freq` and the other options that say how a table is read, as for a `Model`.

    Returns
    -------
    Description

    Examples
    --------
    >>> import inarx
    >>> print(inarx.describe(inarx.datasets.load("polio")["cases"]).statistics["dispersion_index"].round(1))
    2.6
    """
    source = _read_series(series, table_options, "describe")
    values = source.table.y
    calendar = source.table.calendar
    if len(seen := values[~np.isnan(values)]) < 3:
        raise TooFewValuesError(f"Too few values: a description needs 3, but the series has {len(seen)}.")
    period = seasonal_period(calendar)
    stretch = _longest_stretch(values)
    figures: dict[str, float] = {"nobs": len(seen), "missing": len(values) - len(seen)}
    figures |= {"mean": seen.mean(), "variance": seen.var(ddof=1), "min": seen.min(), "max": seen.max()}
    figures |= dict.fromkeys([*_SHAPE, *(name + end for name in _TESTS for end in ("", "_pvalue"))], np.nan)
    if counts := are_counts(seen):
        figures |= {"zeros": np.mean(seen == 0), "poisson_zeros": np.exp(-seen.mean())}
        figures["dispersion_index"] = seen.var(ddof=1) / (seen.mean() or np.nan)
    if np.ptp(seen):
        figures |= _dependence(values) | _trend_and_season(values, period)
    if stretch.stop - stretch.start >= _SHORTEST and np.ptp(values[stretch]):
        figures["adf"], figures["adf_pvalue"] = _run(adfuller, values[stretch])
        figures["kpss"], figures["kpss_pvalue"] = _run(kpss, values[stretch])
    statistics = pd.Series(figures, dtype=float, name=source.recipe.series[0])
    notes = list(source.table.remarks)
    if counts and not source.recipe.settings.cumulative and never_falls(values, np.zeros(1, int))[0]:
        notes.append(say_never_falls("The series"))
    if stretch.stop - stretch.start < len(values) and not np.isnan(statistics["adf"]):
        notes.append(f"ADF and KPSS cover {calendar.label(stretch.start)} to {calendar.label(stretch.stop - 1)}.")
    suggestions = [*(_for_counts if counts else _for_reals)(statistics), *_for_time(statistics, period, counts)]
    if not np.ptp(seen):
        suggestions = ["The series is constant, so there is nothing to model."]
    span = f"{calendar.label(0)} to {calendar.label(len(values) - 1)}"
    return Description(str(statistics.name), span, statistics, suggestions, notes)


def _longest_stretch(values: Array) -> slice:
    longest = max(np.ma.clump_unmasked(np.ma.masked_invalid(values)), key=lambda run: run.stop - run.start)
    return slice(max(longest.start, longest.stop - _LONGEST), longest.stop)


def _dependence(values: Array) -> dict[str, float]:
    table = _sample_correlations(values, min(10, np.count_nonzero(~np.isnan(values)) // 2))
    first = {f"acf{lag}": value for lag, value in table["acf"].iloc[:3].items()}
    return first | {"ljung_box": table["ljung_box"].iloc[-1], "ljung_box_pvalue": table["pvalue"].iloc[-1]}


def _trend_and_season(values: Array, period: float | None) -> dict[str, float]:
    """The slope, and Wald's test of the cycle's first two harmonics, from one regression."""
    t = np.flatnonzero(~np.isnan(values))[-_LONGEST_REGRESSION:]
    if len(t) < _SHORTEST:
        return {}
    harmonics = [k for k in (1, 2) if period and 2 * k < period and len(t) >= max(3 * period, 30)]
    waves = [wave(2 * np.pi * k * t / (period or 1)) for k in harmonics for wave in (np.cos, np.sin)]
    design = np.column_stack([np.ones(len(t)), (t - t.mean()) / len(t), *waves])
    if np.linalg.matrix_rank(design) < design.shape[1]:
        design = design[:, :2]
    fit = OLS(values[t], design).fit(cov_type="HAC", cov_kwds={"maxlags": min(int(len(t) ** 0.5), 100)})
    slopes = fit.params
    found = {"trend": slopes[1] / len(t), "trend_pvalue": 2 * special.ndtr(-abs(slopes[1]) / (fit.bse[1] or 1e-300))}
    if len(slopes) > 2:
        statistic = slopes[2:] @ np.linalg.pinv(fit.cov_params()[2:, 2:]) @ slopes[2:]
        found |= {"season": statistic, "season_pvalue": special.chdtrc(len(waves), statistic)}
    return found


def _run(test: Callable[..., Any], values: Array) -> tuple[float, float]:
    """A statistic and its p-value, which are NaN if the series is too regular to have them."""
    as_tuple = {"result_object": False} if "result_object" in inspect.signature(test).parameters else {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # They warn of a p-value beyond their tables, and of collinear lags in a sparse series.
        warnings.simplefilter("ignore", ModelWarning)
        try:
            return test(values, **as_tuple)[:2]
        except (ValueError, OverflowError, np.linalg.LinAlgError):
            return np.nan, np.nan


def _for_counts(found: pd.Series) -> Iterator[str]:
    index = found["dispersion_index"]
    mean = found["mean"]
    n = found["nobs"]
    dependent = found["ljung_box_pvalue"] < _LEVEL and found["acf1"] > 0
    # Under a Poisson INAR(1), the index has this standard error (Schweer and Weiss 2014).
    error = np.sqrt(2 / n * (1 + found["acf1"] ** 2) / max(1 - found["acf1"] ** 2, 1e-3))
    over = index > 1 + 2 * error
    if dependent and over:
        yield (
            'Dependent and overdispersed: try INAR(innovation="negbin"), INGARCH(distribution="negbin"), '
            'GLARMA(distribution="negbin") or GammaCox.'
        )
    elif dependent:
        yield "Dependent, with no overdispersion: try INAR, INGARCH or GLARMA."
    elif over:
        yield (
            'Overdispersed, with no clear positive dependence: try INAR(order=0, innovation="negbin"), MixedPoisson '
            "or CompoundPoisson."
        )
    else:
        yield "No clear positive dependence or overdispersion: try INAR(order=0) or TimeVaryingPoisson."
    if index < 1 - 2 * error:
        yield (
            "The counts vary less than Poisson ones, so the usual laws' intervals will be too wide. Try "
            'INAR(innovation="compoisson") or INGARCH(distribution="compoisson"). If they count successes among '
            'a known number of trials, try INGARCH(distribution="binomial", trials=...).'
        )
    if found["acf1"] < -2 / np.sqrt(n):
        yield 'The first autocorrelation is negative, which only INGARCH(link="log"), GLARMA and ARMA can fit.'
    expected = found["poisson_zeros"]
    if found["zeros"] > expected + 2 * np.sqrt(expected * (1 - expected) / n) + 1 / n:
        yield 'More zeros than a Poisson law has: try ZMGINAR, INAR(innovation="zip") or INGARCH(distribution="zip").'
    if mean > 50:
        yield "The counts are large, so ARMA may serve as well."


def _for_reals(found: pd.Series) -> Iterator[str]:
    if found["ljung_box_pvalue"] < _LEVEL:
        yield "Not counts, and dependent: try ARMA, with the order that plot_correlogram suggests."
    else:
        yield "Not counts, with no clear dependence: try ARMA(order=(0, 0))."


def _for_time(found: pd.Series, period: float | None, counts: bool) -> Iterator[str]:
    if found["adf_pvalue"] > _LEVEL > found["kpss_pvalue"]:
        cure = "UnobservedComponents or INGARCH(integrated=True)" if counts else "ARMA(diff=1)"
        yield f"ADF and KPSS both point to a level that wanders or trends: try {cure}."
    if found["trend_pvalue"] < _LEVEL:
        yield f"There is a trend: add trend() to the formula{', or try TimeVaryingPoisson' * counts}."
    if found["season_pvalue"] < _LEVEL / 5:
        yield f"There is a cycle of {period:g} periods: add fourier({period:g}, {2 if (period or 0) > 4 else 1})."


def _tables(name: str, span: str, found: pd.Series) -> list[Any]:
    found = found.dropna()
    left = [("Sample", span), ("No. Observations", f"{found['nobs']:.0f}"), ("Missing", f"{found['missing']:.0f}")]
    left += [("Range", f"{found['min']:g} to {found['max']:g}")]
    left += [(key.title(), number(found[key], 3)) for key in ("mean", "variance")]
    right = [(label, number(found[key], 3)) for key, label in _SHAPE.items() if key in found]
    table = pairs_table(left, right, textwrap.shorten(f"A first look at {name}", 70))
    statistics = []
    pvalues = []
    for key, (label, null) in _TESTS.items():
        if key in found:
            pvalue = found.get(f"{key}_pvalue", np.nan)
            ends = {0.01: "< 0.01", 0.1: "> 0.10"} if key == "kpss" else {}
            statistics.append((label, number(found[key], 3)))
            pvalues.append((f"p-value of {null}", ends.get(pvalue, f"{pvalue:.3f}")))
    return [table, pairs_table(statistics, pvalues)] if statistics else [table]
