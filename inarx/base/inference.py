"""Intervals and Wald tests for the parameters."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from inarx._typing import Array
from inarx._warnings import warn
from inarx.base.checks.profile import profile_intervals
from inarx.base.cov_types import read_covariance
from inarx.base.fit import record_fit
from inarx.base.reporting.tables import TTestResults
from inarx.estimation.search import Search
from inarx.inputs.formulas.formula import through_patsy
from inarx.inputs.options import listed, read_choice, read_flag, read_real

if TYPE_CHECKING:
    from inarx.base.results import Results

Own = TypeVar("Own", bound="Results")
_VARIANCES = r"(dispersion|sigma2|nu|var_alpha)\b"


def critical_value(results: Results, alpha: float) -> float:
    """The half-width of an interval at the level 1 − alpha, in standard errors.

    Parameters
    ----------
    alpha : float

    Returns
    -------
    float
    """
    tail = read_real("alpha", alpha, 0, 1) / 2
    return -float(special.stdtrit(results.df_resid_inference, tail) if results.use_t else special.ndtri(tail))


def intervals(results: Results, alpha: float) -> Array:
    """`conf_int` as an array.

    Parameters
    ----------
    alpha : float
        One less the level of the intervals.

    Returns
    -------
    ndarray
    """
    fit = results.record
    critical = critical_value(results, alpha)
    if fit.draws is not None:
        return np.where(fit.fixed, np.nan, np.quantile(fit.draws, [alpha / 2, 1 - alpha / 2], axis=0)).T
    plain = fit.params[:, None] + np.outer(fit.bse, [-critical, critical])
    if fit.cov_kind != "corrected":
        return plain
    lower, upper = fit.restrict(results.fitted_model.family.space).ranges
    inside = fit.params.clip(lower, upper)
    centre, spread = fit.normal_law(inside)
    side = np.sign(centre - inside)
    errors = np.sqrt(np.fmax(np.where(side == 0, fit.cov.diagonal(), 0.0), spread.diagonal()).clip(0))
    # An estimate that the data say nothing of may lie anywhere in its range.
    errors[fit.no_error & (errors == 0)] = np.inf
    low = np.where(side > 0, lower, np.maximum(centre - critical * errors, lower))
    reach = critical * errors
    with np.errstate(all="ignore"):
        # The error of a variance grows with its value, so its upper limit is taken on a log scale. That scale's
        # origin lies at least three errors below the estimate, which may itself be zero.
        distance = np.maximum(centre - lower, 3 * errors)
        skewed = distance * np.expm1(reach / distance)
    is_variance = results.params.index.str.match(_VARIANCES) & np.isfinite(skewed)
    high = np.where(side < 0, upper, np.minimum(centre + np.where(is_variance, skewed, reach), upper))
    is_limited = (np.isfinite(lower) | np.isfinite(upper) | (side != 0)) & ~fit.fixed
    return np.where(is_limited[:, None], np.column_stack([low, high]), plain)


def conf_int(results: Results, alpha: float = 0.05, *, method: str = "wald", cols: Any = None) -> pd.DataFrame:
    """Confidence intervals for the parameters.

    Parameters
    ----------
    alpha : float
        The level is 1 − alpha.
    method : {"wald", "profile"}
        "wald" takes them from the covariance, or from a bootstrap's percentiles. Under the default covariance they
        stay in the valid range, and an estimate on a boundary has one too. "profile" gives the values that a
        likelihood ratio test accepts, which follow the likelihood's skew.
    cols : list, optional
        The parameters, by name or by position.

    Returns
    -------
    DataFrame
        The limits, in columns 0 and 1. A fixed parameter has NaN.
    """
    index = results.params.index
    chosen = index if cols is None else [index[one] if isinstance(one, Integral) else one for one in np.ravel(cols)]
    names = [read_choice("cols", name, index) for name in chosen]
    limits = intervals(results, alpha)
    if read_choice("method", method, ("wald", "profile")) == "profile":
        limits = profile_intervals(results, alpha, index.isin(names), limits)
    return pd.DataFrame(limits, index).loc[names]


def get_robustcov_results(results: Own, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any) -> Own:
    """The same estimates with another covariance.

    Parameters
    ----------
    cov_type, use_t, **cov_kwds
        As in `Model.fit`.

    Returns
    -------
    Results
    """
    fit = results.record
    model = results.fitted_model
    _require_estimates(results)
    cov_type, cov_kwds = read_covariance(model, fit.method, cov_type, cov_kwds)
    # A fit does not keep its estimating equations. A search from its own estimates gives them again at once.
    search = Search(fit.restrict(model.family.space), fit.params)
    estimate = model.estimate(fit.method, search)
    allowed = 1e-3 * np.nan_to_num(fit.bse) + 1e-6 * (1 + np.abs(fit.params))
    if not (np.abs(estimate.params - fit.params) <= allowed)[~fit.no_error].all():
        raise ValueError(
            f'The estimates are not at a clear optimum, so fit the model again with cov_type="{cov_type}".'
        )
    estimate = replace(estimate, params=fit.params, converged=fit.converged, iterations=fit.iterations)
    other = record_fit(model, estimate, fit.method, search, cov_type, cov_kwds)
    if use_t is None:
        # Student's t comes and goes with the default covariance.
        use_t = cov_type == "corrected" or (fit.use_t and fit.cov_type != "corrected")
    kept = {name: getattr(fit, name) for name in ("valid", "sample", "hold_back", "law_chosen")}
    warn(note for note in other.notes if note not in fit.notes)
    return type(results)(results.model, replace(other, use_t=read_flag("use_t", use_t), **kept))


def _require_estimates(results: Results) -> None:
    if results.method == "fixed":
        raise ValueError("These parameters were given, not estimated, so they have no covariance. Use fit().")


def _plain(results: Results) -> LikelihoodModelResults:
    """The same estimates as arrays, which is how statsmodels' tests index them."""
    _require_estimates(results)
    plain = LikelihoodModelResults(results.model, results.record.params, results.record.cov)
    plain.df_resid = results.df_resid_inference
    plain.use_t = results.use_t
    return plain


def _test(results: Results, name: str, hypothesis: Any, *args: Any, **kwargs: Any) -> Any:
    test = getattr(_plain(results), name)
    try:
        return through_patsy(str(hypothesis), lambda: test(hypothesis, *args, **kwargs))
    except ValueError as error:
        raise ValueError(f"{error}. The parameters are {listed(results.model.param_names)}.") from None


def cov_params(results: Results, *args: Any, **kwargs: Any) -> Any:
    """The covariance of the estimates.

    Parameters
    ----------
    *args, **kwargs
        Those of statsmodels' method, such as ``r_matrix``.

    Returns
    -------
    DataFrame, or an array if there are arguments
    """
    return _plain(results).cov_params(*args, **kwargs) if args or kwargs else results.by_name(results.record.cov)


def t_test(results: Results, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> TTestResults:
    """Test linear hypotheses one by one.

    Parameters
    ----------
    r_matrix, cov_p, use_t
        As in statsmodels. The hypotheses may be text, such as ``"law = 0"``.

    Returns
    -------
    ContrastResults
        A hypothesis on a fixed or pinned parameter has NaN.
    """
    test = _test(results, "t_test", r_matrix, cov_p, use_t)
    untestable = np.ravel(test.sd) == 0
    if untestable.any():
        for name in ("sd", "tvalue", "statistic", "pvalue"):
            values = getattr(test, name)
            setattr(test, name, np.where(untestable.reshape(np.shape(values)), np.nan, values))
    return TTestResults(test)


def wald_test(
    results: Results, r_matrix: Any, cov_p: Any = None, invcov: Any = None, use_f: bool | None = None, **kwargs: Any
) -> Any:
    """Test linear hypotheses jointly.

    Parameters
    ----------
    r_matrix, cov_p, invcov, use_f, **kwargs
        As in statsmodels. The hypotheses may be text, such as ``"cos12.1 = 0, sin12.1 = 0"``.

    Returns
    -------
    ContrastResults
        An F test if the results `use_t`, and otherwise a χ² test.
    """
    return _test(results, "wald_test", r_matrix, cov_p, invcov, use_f, **{"scalar": True, **kwargs})
