"""The summary of a fit."""

import copy
import html
import textwrap
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, repeat, zip_longest
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import Cell, SimpleTable
from statsmodels.iolib.tableformatting import fmt_params
from statsmodels.stats.contrast import ContrastResults

from inarx._typing import Array
from inarx.base import latex
from inarx.base.constraints import show_ties
from inarx.base.fit import METHOD_NAMES, likelihood_name
from inarx.estimation.moments import ljung_box

_WIDTH = 78
# More series than this, if they share their parameters, have one table of residual checks between them.
_MOST_TABLES = 3


def _escape(text: str, output_format: str) -> str:
    """Text that reads the same once it is typeset."""
    if output_format in ("html", "htm"):
        return html.escape(text, quote=False)
    return latex.escape(text) if output_format in ("latex", "ltx") else text


@lru_cache(maxsize=128)
def _wrapped(note: str) -> str:
    """Most notes are the same from fit to fit, and wrapping one takes as long as laying out a table."""
    return textwrap.fill(note, _WIDTH, subsequent_indent="    ")


class _TextCell(Cell):
    """A cell whose content is never markup. statsmodels escapes nothing in HTML, and only some signs in LaTeX."""

    def format(self, width: int, output_format: str = "txt", **fmt_dict: Any) -> str:
        escaped = copy.copy(self)
        if isinstance(self.data, str):
            escaped.data = _escape(self.data, output_format)
        return Cell.format(escaped, width, output_format, **{**fmt_dict, "replacements": {}})


class _Summary(Summary):
    """statsmodels' summary, with the notes escaped for HTML and LaTeX, and all the tables as one in LaTeX."""

    def __init__(self, tables: list[SimpleTable], notes: list[str]) -> None:
        super().__init__()
        self.notes = notes
        self.tables, self._notes = tables, [f"[{number}] {note}" for number, note in enumerate(notes, 1)]
        if notes:
            self.add_extra_txt(["Notes:", *map(_wrapped, self._notes)])

    def as_html(self) -> str:
        # These classes keep a notebook from typesetting what stands between two dollar signs.
        return "\n".join(
            [
                '<div class="tex2jax_ignore mathjax_ignore">',
                *(table.as_html() for table in self.tables),
                *(f"<p>{html.escape(note)}</p>" for note in self._notes),
                "</div>",
            ]
        )

    def as_latex(self) -> str:
        return latex.one_table(self.tables, self._notes)


class _EscapedTable(SimpleTable):
    """statsmodels' table, with its cells and title escaped for HTML and LaTeX."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, celltype=_TextCell, **kwargs)

    def as_html(self, **fmt_dict: Any) -> str:
        return SimpleTable.as_html(self._with_escaped_title("html"), **fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        return SimpleTable.as_latex_tabular(self._with_escaped_title("latex"), center, **fmt_dict)

    def _with_escaped_title(self, output_format: str) -> "_EscapedTable":
        table = copy.copy(self)
        table.title = self.title and _escape(str(self.title), output_format)
        return table


class TTestResults(ContrastResults):
    """statsmodels' results of a t test, whose table keeps the names and title that it is given as text."""

    def __init__(self, test: ContrastResults) -> None:
        self.__dict__.update(vars(test))

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> SimpleTable:
        table = super().summary(xname, alpha, title)
        (_, *headers), *rows = ([cell.data for cell in row] for row in table)
        stubs = [row.pop(0) for row in rows]
        return _EscapedTable(rows, headers, stubs, table.title, txt_fmt=fmt_params)


class TextTable(_EscapedTable):
    """A table of strings, which lays out its own text: statsmodels' way takes longer than most fits.

    `aligns` has "l" or "r" for each column, and `widths` their least widths. Spare room on the page goes to the
    columns that are aligned right.
    """

    def __init__(
        self,
        rows: list[list[str]],
        headers: list[str] | None = None,
        stubs: list[str] | None = None,
        title: str | None = None,
        aligns: str | None = None,
        widths: Sequence[int] = (),
    ) -> None:
        self._widths = widths
        self.aligns, self._has_header = aligns or "l" * (stubs is not None) + "r" * len(rows[0]), headers is not None
        super().__init__(rows, headers, stubs, title, ltx_fmt={"data_aligns": aligns or "r"})

    def as_text(self, **fmt_dict: Any) -> str:
        rows = [[str(cell.data) for cell in row] for row in self]
        if fmt_dict or any(len(row) != len(self.aligns) for row in rows):
            return super().as_text(**fmt_dict)
        widths = [max(least, *map(len, column)) for column, least in zip(zip(*rows), chain(self._widths, repeat(0)))]
        right = [place for place, align in enumerate(self.aligns) if align == "r"]
        each, left_over = divmod(max(_WIDTH - sum(widths) - len(widths) + 1, len(right)), len(right))
        for order, place in enumerate(right):
            widths[place] += each + (order < left_over)
        pads = [str.ljust if align == "l" else str.rjust for align in self.aligns]
        lines = [" ".join(pad(text, width) for pad, text, width in zip(pads, row, widths)) for row in rows]
        rule = "=" * len(lines[0])
        if self._has_header:
            lines.insert(1, "-" * len(rule))
        return "\n".join([*([self.title.center(len(rule))] if self.title else []), rule, *lines, rule])


def number(value: float, digits: int = 4) -> str:
    """A number with `digits` decimals, or in scientific form where those would hide it or crowd the table."""
    return f"{value:.{digits}f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3g}"


def pairs_table(
    left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str | None = None
) -> SimpleTable:
    """Two columns of labelled values, as at the head of a statsmodels summary."""
    rows = [
        [f"{a}:" if a else "", b, f"  {c}:" if c else "", d]
        for (a, b), (c, d) in zip_longest(left, right, fillvalue=("", ""))
    ]
    return TextTable(rows, title=title, aligns="lrlr")


def summarize(results: Any, alpha: float, title: str | None, eform: bool = False) -> Summary:
    tables = [
        _head(results, title),
        *(results._ratio_tables(alpha) if eform else _estimates(results, alpha)),
        *results._extra_tables(),
        *_residual_checks(results),
        *results._effect_tables(alpha),
    ]
    notes = results.notes
    notes += results.model.source.design_remarks
    if results.record.law_chosen:
        laws = "binomial and beta-binomial" if results.model.sample.rules.bounded else "Poisson and negative binomial"
        notes.append(f"The law was chosen by AIC between the {laws}. To name one, pass {results.model.law_option}=.")
    if results.record.fixed.any():
        notes.append(f"Held fixed: {', '.join(results.params.index[results.record.fixed])}.")
    if results.record.ties is not None:
        notes.append(f"Constraints: {show_ties(results.record.ties, results.model.param_names)}.")
    closed = results.model.source.table.closed
    if closed.any():
        notes.append(f"Closed periods, with an exposure of 0: {closed.sum()}. The terms that need them are left out.")
    if missing := int(np.isnan(results.model.sample.y[~closed]).sum()):
        notes.append(f"Missing values: {missing}. The terms that need them are left out.")
    return _Summary(tables, notes + results._effect_notes())


def rename(summary: Summary, yname: str | None, xname: Sequence[str] | None, names: list[str]) -> Summary:
    """The summary with the user's names for the series and for the parameters."""
    if yname is not None:
        summary.tables[0][0][1].data = str(yname)
    if xname is not None:
        if isinstance(xname, str) or len(xname) != len(names):
            raise ValueError(f"xname must have a name for each of the {len(names)} parameters: {', '.join(names)}.")
        new = dict(zip(names, map(str, xname)))
        for row in chain.from_iterable(summary.tables[1:]):
            row[0].data = new.get(row[0].data, row[0].data)
    return summary


def _head(results: Any, title: str | None) -> SimpleTable:
    model = results.model
    calendar = model.source.table.calendar
    left = [
        ("Dep. Variable", model.heading),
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


def _estimates(results: Any, alpha: float) -> list[SimpleTable]:
    names, z = results.model.param_names, results._z
    rows = [
        [number(value), number(error), number(score, 3), f"{p:.3f}", number(low, 3), number(high, 3)]
        for value, error, score, p, (low, high) in zip(
            results.record.params, results._bse, z, results._pvalues, results._intervals(alpha)
        )
    ]
    letter = "t" if results.use_t else "z"
    headers = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    widths = [max(map(len, names)), *(max(8, *map(len, column)) for column in zip(*rows))]
    return [
        TextTable([rows[i] for i in places], headers, [names[i] for i in places], heading or None, widths=widths)
        for heading, places in results._parameter_groups().items()
    ]


def _residual_checks(results: Any) -> list[SimpleTable]:
    """For each series: what is left of the dependence, the dispersion, and the share of zeros."""
    model = results.model
    if results.nobs < 5:
        return []
    y, used = (values.reshape(len(values), -1).T for values in (model.sample.y, model.sample.used))
    pearson = np.full(y.shape, np.nan)
    pearson[:, model.sample.rows] = results._pearson.reshape(results.nobs, -1).T
    if model.sample.rules.counts:
        zeros = np.split(results._zero_probabilities, used.sum(axis=1).cumsum()[:-1])
    if model.family.pools_series and len(y) > _MOST_TABLES:
        return [_pooled_checks(results, y, used, pearson, np.concatenate(zeros))]
    tables = []
    for i, name in enumerate(model.source.recipe.series):
        resid = pearson[i, used[i].argmax() :]
        resid = np.where(np.isfinite(resid), resid, np.nan)
        fitted = results._fitted_lags()
        lags = min(max(10, fitted + 5), len(resid) // 2)
        statistic, pvalue = (values[-1] for values in ljung_box(resid, lags, fitted))
        left = [(f"Ljung-Box Q({lags})", f"{statistic:.2f}"), ("Prob(Q)", f"{pvalue:.3f}")]
        right = [("Pearson dispersion", f"{np.mean(pearson[i, used[i]] ** 2):.3f}")]
        if model.sample.rules.counts:
            right.append(("Zeros, observed / fitted", f"{np.mean(y[i, used[i]] == 0):.3f} / {zeros[i].mean():.3f}"))
        tables.append(pairs_table(left, right, f"Residuals of {name}" if model.sample.rules.several else None))
    return tables


def _pooled_checks(results: Any, y: Array, used: Array, pearson: Array, zeros: Array) -> SimpleTable:
    """The arrays have a row a series. One without a case has only the pattern of its means, so it is not tested."""
    fitted = results._fitted_lags()
    lags = min(max(10, fitted + 5), results.nobs // 2)
    tested = np.where(np.isfinite(pearson), pearson, np.nan)[(used & (y > 0)).any(axis=1), results.model.hold_back :]
    pvalues = np.array([ljung_box(resid, lags, fitted)[1][-1] for resid in tested])
    left = [(f"Q({lags}) rejects at 5%", f"{np.count_nonzero(pvalues < 0.05)} of {len(tested)}")]
    right = [
        ("Pearson dispersion", f"{np.mean(pearson[used] ** 2):.3f}"),
        ("Zeros, observed / fitted", f"{np.mean(y[used] == 0):.3f} / {zeros.mean():.3f}"),
    ]
    return pairs_table(left, right, "Residuals of all the series")
