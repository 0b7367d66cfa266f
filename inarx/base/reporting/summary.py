"""The summary of a fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.iolib.summary2 import summary_params
from statsmodels.iolib.table import SimpleTable

from inarx._typing import Array
from inarx.base.effects.ratios import effect_tables, ratio_coefficients
from inarx.base.fit import METHOD_NAMES, likelihood_name
from inarx.base.inference import show_ties
from inarx.base.reporting.tables import (
    FrameSummary,
    TextSummary,
    TextTable,
    estimate_cells,
    estimate_headers,
    pairs_table,
)
from inarx.estimation.moments import ljung_box
from inarx.inputs.options import read_flag

if TYPE_CHECKING:
    from inarx.base.results import Results

# More series than this, if they share their parameters, have one table of residual checks between them.
_MOST_TABLES = 3


def summary(
    results: Results,
    alpha: float = 0.05,
    *,
    title: str | None = None,
    yname: str | None = None,
    xname: Sequence[str] | None = None,
    eform: bool = False,
) -> TextSummary:
    """Tables of the fit, the estimates, the residual checks and the regressors' long-run ratios, with notes.

    Parameters
    ----------
    alpha : float
        The intervals are at the level 1 − alpha.
    title, yname, xname : optional
        Other names for the summary, the series and the parameters.
    eform : bool
        Whether to show the regressors' coefficients as exp(coef).

    Returns
    -------
    Summary
        It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
    """
    effects, effect_notes = effect_tables(results, alpha)
    tables = [
        _head(results, title, yname),
        *_estimates(results, alpha, read_flag("eform", eform)),
        *results.extra_tables(alpha),
        *_residual_checks(results),
        *effects,
    ]
    if xname is not None:
        names = results.model.param_names
        if isinstance(xname, str) or len(xname) != len(names):
            raise ValueError(f"xname must have a name for each of the {len(names)} parameters: {', '.join(names)}.")
        new = dict(zip(names, map(str, xname)))
        for row in chain.from_iterable(tables[1:]):
            row[0].data = new.get(row[0].data, row[0].data)
    return TextSummary(tables, [*results.notes, *_remarks(results), *effect_notes])


def summary2(
    results: Results,
    yname: str | None = None,
    xname: Sequence[str] | None = None,
    title: str | None = None,
    alpha: float = 0.05,
    float_format: str = "%.4f",
) -> FrameSummary:
    """statsmodels' second form of summary.

    Parameters
    ----------
    yname, xname, title, alpha
        As in `summary`.
    float_format : str

    Returns
    -------
    Summary
        Its ``tables`` are DataFrames: the heading, and the estimates.
    """
    plain = results.summary(alpha, title=title, yname=yname, xname=xname)
    estimates = summary_params(results, xname=None if xname is None else list(xname), alpha=alpha, use_t=results.use_t)
    return FrameSummary(plain, estimates, float_format)


def _remarks(results: Results) -> Iterator[str]:
    model = results.model
    fit = results.record
    yield from model.source.design_remarks
    if fit.law_chosen:
        laws = "binomial and beta-binomial" if model.sample.rules.bounded else "Poisson and negative binomial"
        yield f"The law was chosen by AIC between the {laws}. To name one, pass {model.law_option}=."
    if fit.fixed.any():
        yield f"Held fixed: {', '.join(results.params.index[fit.fixed])}."
    if fit.ties is not None:
        yield f"Constraints: {show_ties(fit.ties, model.param_names)}."
    closed = model.source.table.closed
    if closed.any():
        yield f"Closed periods, with an exposure of 0: {closed.sum()}. They have no term in the fit."
    if missing := int(np.isnan(model.sample.y[~closed]).sum()):
        yield f"Missing values: {missing}. The terms that need them are left out."


def _head(results: Results, title: str | None, yname: str | None) -> SimpleTable:
    model = results.model
    calendar = model.sample.calendar
    left = [
        ("Dep. Variable", model.heading if yname is None else str(yname)),
        ("Model", model.family.title),
        *model.family.details(),
        ("Method", METHOD_NAMES[results.method]),
        ("Covariance Type", results.cov_type),
        ("Sample", f"{calendar.label(0)} to {calendar.label(calendar.length - 1)}"),
    ]
    right = [
        ("No. Observations", str(results.nobs)),
        (likelihood_name(model.family), f"{results.llf:.3f}"),
        *((name.upper(), f"{getattr(results, name):.3f}") for name in ("aic", "bic", "hqic")),
        *([] if results.method == "fixed" else [("Converged", "yes" if results.converged else "NO")]),
    ]
    return pairs_table(left, right, title or f"{type(model).__name__} Results")


def _estimates(results: Results, alpha: float, eform: bool) -> list[SimpleTable]:
    names = np.array(results.model.param_names)
    columns = np.column_stack([results.params, results.bse, results.tvalues, results.pvalues, results.intervals(alpha)])
    groups: list[tuple[str, str, Any]] = [("coef", *group) for group in results.parameter_groups().items()]
    if eform:
        is_ratio = ratio_coefficients(results)
        # The value and its limits.
        cells = np.outer(is_ratio, [True, False, False, False, True, True])
        with np.errstate(over="ignore", invalid="ignore"):
            columns[cells] = np.exp(columns[cells])
            columns[is_ratio, 1] *= columns[is_ratio, 0]
        groups = [("exp(coef)", "", is_ratio), ("coef", "", ~is_ratio)]
    rows = np.array(estimate_cells(columns))
    widths = [max(map(len, names)), *(max(8 + eform, *map(len, column)) for column in rows.T)]
    return [
        TextTable(
            rows[part].tolist(),
            estimate_headers(first, results.use_t, alpha),
            names[part].tolist(),
            title or None,
            widths=widths,
        )
        for first, title, part in groups
        if len(names[part])
    ]


def _residual_checks(results: Results) -> list[SimpleTable]:
    """For each series, or for all that share their parameters: the dependence left, the dispersion, and the zeros."""
    if results.nobs < 5:
        return []
    sample = results.model.sample
    arrays = results.in_sample
    fitted = results.fitted_lags()
    most = max(10, fitted + 5)
    each = list(zip(sample.series, arrays.pearson_in_time(), arrays.of_series))

    def table(left: list[tuple[str, str]], chosen: Array | slice, title: str | None) -> SimpleTable:
        right = [("Pearson dispersion", f"{np.mean(arrays.pearson[chosen] ** 2):.3f}")]
        if sample.rules.counts:
            zeros = np.mean(arrays.observed[chosen] == 0)
            right.append(("Zeros, observed / fitted", f"{zeros:.3f} / {arrays.zero_probabilities[chosen].mean():.3f}"))
        return pairs_table(left, right, title)

    if results.model.family.pools_series and len(each) > _MOST_TABLES:
        lags = min(most, results.nobs // 2)
        # A series without a case has only the pattern of its means, so it is not tested.
        pvalues = [ljung_box(resid, lags, fitted)[1][-1] for _, resid, own in each if arrays.observed[own].any()]
        rejected = f"{np.count_nonzero(np.less(pvalues, 0.05))} of {len(pvalues)}"
        return [table([(f"Q({lags}) rejects at 5%", rejected)], slice(None), "Residuals of all the series")]
    tables = []
    for name, resid, own in each:
        lags = min(most, len(resid) // 2)
        statistic, pvalue = (values[-1] for values in ljung_box(resid, lags, fitted))
        left = [(f"Ljung-Box Q({lags})", f"{statistic:.2f}"), ("Prob(Q)", f"{pvalue:.3f}")]
        tables.append(table(left, own, f"Residuals of {name}" if sample.rules.several else None))
    return tables
