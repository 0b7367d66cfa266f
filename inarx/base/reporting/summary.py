"""The summary of a fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.iolib.summary2 import summary_params
from statsmodels.iolib.table import SimpleTable

from inarx._typing import Array
from inarx.base.constraints import show_ties
from inarx.base.effects.ratios import effect_tables, ratio_tables
from inarx.base.fit import METHOD_NAMES, likelihood_name
from inarx.base.reporting.tables import FrameSummary, TextSummary, TextTable, number, pairs_table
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
        *(ratio_tables(results, alpha) if read_flag("eform", eform) else _estimates(results, alpha)),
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
    return FrameSummary(plain, estimates, plain.notes, float_format)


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
    calendar = model.source.table.calendar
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


def _estimates(results: Results, alpha: float) -> list[SimpleTable]:
    names = results.model.param_names
    columns = results.record.params, results.record.bse, results.tvalues, results.pvalues, results.intervals(alpha)
    rows = [
        [number(value), number(error), number(score, 3), f"{p:.3f}", number(low, 3), number(high, 3)]
        for value, error, score, p, (low, high) in zip(*columns)
    ]
    letter = "t" if results.use_t else "z"
    headers = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    widths = [max(map(len, names)), *(max(8, *map(len, column)) for column in zip(*rows))]
    return [
        TextTable([rows[i] for i in places], headers, [names[i] for i in places], heading or None, widths=widths)
        for heading, places in results.parameter_groups().items()
    ]


def _residual_checks(results: Results) -> list[SimpleTable]:
    """For each series, or for all that share their parameters: the dependence left, the dispersion, and the zeros."""
    if results.nobs < 5:
        return []
    sample = results.model.sample
    y, used = (values.reshape(len(values), -1).T for values in (sample.y, sample.used))
    pearson = np.full(y.shape, np.nan)
    pearson[:, sample.rows] = results.in_sample.pearson.reshape(results.nobs, -1).T
    finite = np.where(np.isfinite(pearson), pearson, np.nan)
    fitted = results.fitted_lags()
    most = max(10, fitted + 5)

    def table(left: list[tuple[str, str]], chosen: Array, title: str | None) -> SimpleTable:
        right = [("Pearson dispersion", f"{np.mean(pearson[chosen] ** 2):.3f}")]
        if sample.rules.counts:
            zeros = results.in_sample.zero_probabilities[chosen[used]].mean()
            right.append(("Zeros, observed / fitted", f"{np.mean(y[chosen] == 0):.3f} / {zeros:.3f}"))
        return pairs_table(left, right, title)

    if results.model.family.pools_series and len(y) > _MOST_TABLES:
        lags = min(most, results.nobs // 2)
        # A series without a case has only the pattern of its means, so it is not tested.
        tested = finite[(used & (y > 0)).any(axis=1), sample.hold_back :]
        rejected = sum(ljung_box(resid, lags, fitted)[1][-1] < 0.05 for resid in tested)
        return [
            table([(f"Q({lags}) rejects at 5%", f"{rejected} of {len(tested)}")], used, "Residuals of all the series")
        ]
    tables = []
    for place, name in enumerate(sample.series):
        resid = finite[place, used[place].argmax() :]
        lags = min(most, len(resid) // 2)
        statistic, pvalue = (values[-1] for values in ljung_box(resid, lags, fitted))
        left = [(f"Ljung-Box Q({lags})", f"{statistic:.2f}"), ("Prob(Q)", f"{pvalue:.3f}")]
        own = used & (np.arange(len(y)) == place)[:, None]
        tables.append(table(left, own, f"Residuals of {name}" if sample.rules.several else None))
    return tables
