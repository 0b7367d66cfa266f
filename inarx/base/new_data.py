"""Results on later rows, or on another series."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from inarx.base.compatibility import also_takes
from inarx.inputs.options import read_flag
from inarx.inputs.tables.reading import read_more, with_offset
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table import Table

if TYPE_CHECKING:
    from inarx.base.results import Results

Own = TypeVar("Own", bound="Results")


@also_takes(endog="new")
def append(
    results: Own,
    new: Any,
    refit: bool = False,
    *,
    exog: Any = None,
    exposure: Any = None,
    offset: Any = None,
    trials: Any = None,
) -> Own:
    """Results on the sample followed by new rows.

    Parameters
    ----------
    new : DataFrame or array_like
        The rows that follow the sample: a frame for a formula model, and otherwise the values.
    refit : bool
        Whether to fit again with the same options, and to choose the law again if `fit` chose it. Otherwise the
        estimates and their covariance stay. As in statsmodels, the regressors may come in this place.
    exog, exposure, offset, trials : array_like, optional
        Those of the new rows, where the model has them and `new` does not hold them.

    Returns
    -------
    Results

    See Also
    --------
    extend, apply

    Examples
    --------
    >>> import inarx
    >>> cases = inarx.datasets.load("polio")["cases"]
    >>> inarx.INAR(cases[:160]).fit().append(cases[160:]).nobs
    167
    """
    source = results.model.source
    refit, later = _read(source, new, refit, exog, with_offset(exposure, offset), trials, following=True)
    if refit:
        return _refit(results, source.relearn(source.table.followed_by(later)))
    return results.on(source.followed_by(later))


@also_takes(endog="new")
def extend(
    results: Own, new: Any, exog: Any = None, *, exposure: Any = None, offset: Any = None, trials: Any = None
) -> Own:
    """As `append` without a refit, but `nobs`, `llf`, the residuals and the checks cover the new rows alone.

    Parameters
    ----------
    new, exog, exposure, offset, trials
        As in `append`. The new rows are still predicted from the whole past, which is held back.

    Returns
    -------
    Results
    """
    model = results.model
    source = results.append(new, exog=exog, exposure=exposure, offset=offset, trials=trials).model.source
    fit = replace(results.record, hold_back=results.fitted_model.hold_back)
    return type(results)(model.on(source, max(len(model.sample.y), model.hold_back)), fit)


@also_takes(endog="other")
def apply(
    results: Own,
    other: Any,
    refit: bool = False,
    *,
    exog: Any = None,
    exposure: Any = None,
    offset: Any = None,
    trials: Any = None,
) -> Own:
    """Results on another series. Time terms keep their dates, so January's effect stays in January.

    Parameters
    ----------
    other : DataFrame or array_like
        The series that takes the sample's place.
    refit, exog, exposure, offset, trials
        As in `append`.

    Returns
    -------
    Results
    """
    source = results.model.source
    refit, table = _read(source, other, refit, exog, with_offset(exposure, offset), trials, following=False)
    return _refit(results, source.relearn(table)) if refit else results.on(source.with_table(table))


def _read(
    source: Source, rows: Any, second: Any, exog: Any, exposure: Any, trials: Any, *, following: bool
) -> tuple[bool, Table]:
    """Whether to refit, and the rows. The second argument is `refit`, unless it holds the regressors."""
    if exog is None and pd.api.types.is_list_like(second):
        exog = second
        second = False
    exposure = source.recipe.rules.exposure_or_trials(exposure, trials)
    return read_flag("refit", second), read_more(source, rows, exog, exposure, following=following)


def _refit(results: Results, source: Source) -> Any:
    fit = results.record
    if fit.cov_type == "cluster":
        raise ValueError(
            "A refit would need the groups of the new rows. Refit results with another covariance, and then call "
            'get_robustcov_results("cluster", groups=...).'
        )
    if fit.method == "fixed":
        return results.model.on(source, fit.hold_back).fit()
    fixed = results.params[fit.fixed] if fit.fixed.any() else None
    return results.model_to_refit.on(source, fit.hold_back).fit(
        fit.method, cov_type=fit.cov_type, cov_kwds=fit.cov_kwds, fixed=fixed, use_t=fit.use_t, _ties=fit.ties
    )
