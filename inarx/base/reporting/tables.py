"""statsmodels' tables, in which a user's names stay text in every format."""

import copy
import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import Cell, SimpleTable
from statsmodels.stats.contrast import ContrastResults

from inarx._typing import Array
from inarx.base.reporting import latex

_WIDTH = 78
# A spreadsheet runs a cell that begins with one of these as a formula, unless it is a plain number.
# A quotation mark in front keeps it as text.
_FORMULA = re.compile(r"^(?=[=+@]|-(?!(inf|[\d.]+(e[+-]?\d+)?)\Z))")


def _as_csv(rows: Sequence[Sequence[Any]]) -> str:
    cells = ([_FORMULA.sub("'", str(cell).strip()) for cell in row] for row in rows)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().rstrip("\n")


def _escape(text: str, output_format: str) -> str:
    """Text that reads the same once it is typeset."""
    if output_format in ("html", "htm"):
        return html.escape(text, quote=False)
    return latex.escape(text) if output_format in ("latex", "ltx") else text


class _TextCell(Cell):
    """A cell whose content is never markup. statsmodels escapes nothing in HTML, and only some signs in LaTeX."""

    def format(self, width: int, output_format: str = "txt", **fmt_dict: Any) -> str:
        escaped = copy.copy(self)
        if isinstance(self.data, str):
            escaped.data = _escape(self.data, output_format)
        return Cell.format(escaped, width, output_format, **{**fmt_dict, "replacements": {}})


class TextTable(SimpleTable):
    """statsmodels' table of strings, as wide as a summary.

    `aligns` has "l" or "r" for each column, and `widths` their least widths.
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
        self.aligns = aligns or "l" * (stubs is not None) + "r" * len(rows[0])
        self.widths = widths
        style = {"data_aligns": aligns or "r", "header_align": "r", "table_dec_below": "="}
        super().__init__(
            rows, headers, stubs, title, txt_fmt=style, ltx_fmt={"data_aligns": aligns or "r"}, celltype=_TextCell
        )

    def as_text(self, **fmt_dict: Any) -> str:
        lengths = ([len(str(cell.data)) for cell in row] for row in self)
        widths = [max(column) for column in zip_longest(self.widths, *lengths, fillvalue=0)]
        # Spare room on the page goes to the columns that are aligned right.
        right = [place for place, align in enumerate(self.aligns) if align == "r"]
        for step in range(max(_WIDTH + 1 - sum(widths) - len(widths), len(right))):
            widths[right[step % len(right)]] += 1
        return super().as_text(**{"colwidths": widths, **fmt_dict})

    def as_csv(self, **fmt_dict: Any) -> str:
        return _as_csv([*([[self.title]] if self.title else []), *([cell.data for cell in row] for row in self)])

    def as_html(self, **fmt_dict: Any) -> str:
        return SimpleTable.as_html(self._with_escaped_title("html"), **fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        return SimpleTable.as_latex_tabular(self._with_escaped_title("latex"), center, **fmt_dict)

    def _with_escaped_title(self, output_format: str) -> "TextTable":
        table = copy.copy(self)
        table.title = self.title and _escape(str(self.title), output_format)
        return table


class TextSummary(Summary):
    """statsmodels' summary with numbered notes, and with all the tables as one in LaTeX."""

    def __init__(self, tables: list[SimpleTable], notes: list[str]) -> None:
        super().__init__()
        self.tables = tables
        self.notes = notes
        self._numbered = [f"[{number}] {note}" for number, note in enumerate(notes, 1)]
        if notes:
            wrapped = (textwrap.fill(note, _WIDTH, subsequent_indent="    ") for note in self._numbered)
            self.add_extra_txt(["Notes:", *wrapped])

    def as_csv(self) -> str:
        return "\n".join([*(table.as_csv() for table in self.tables), _as_csv([[note] for note in self._numbered])])

    def as_html(self) -> str:
        # These classes keep a notebook from typesetting what stands between two dollar signs.
        return "\n".join(
            [
                '<div class="tex2jax_ignore mathjax_ignore">',
                *(table.as_html() for table in self.tables),
                *(f"<p>{html.escape(note)}</p>" for note in self._numbered),
                "</div>",
            ]
        )

    def as_latex(self) -> str:
        return latex.one_table(self.tables, self._numbered)


class TTestResults(ContrastResults):
    """statsmodels' results of a t test, whose table keeps the names and title that it is given as text."""

    def __init__(self, test: ContrastResults) -> None:
        self.__dict__.update(vars(test))

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> SimpleTable:
        table = super().summary(xname, alpha, title)
        (_, *headers), *rows = ([cell.data for cell in row] for row in table)
        stubs = [row.pop(0) for row in rows]
        return TextTable(rows, headers, stubs, table.title)


def number(value: float, digits: int = 4) -> str:
    """A number with `digits` decimals, or in scientific form where those would hide it or crowd the table."""
    return f"{value:.{digits}f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3g}"


def estimate_cells(columns: Array) -> list[list[str]]:
    """As text, rows of a value, its error, its score, the p-value and the two limits."""
    return [
        [number(value), number(error), number(score, 3), f"{p:.3f}", number(lower, 3), number(upper, 3)]
        for value, error, score, p, lower, upper in columns
    ]


def estimate_headers(first: str, use_t: bool, alpha: float) -> list[str]:
    """The headers of those columns."""
    letter = "t" if use_t else "z"
    return [first, "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def pairs_table(
    left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str | None = None
) -> SimpleTable:
    """Two columns of labelled values, as at the head of a statsmodels summary."""
    rows = [
        [f"{a}:" if a else "", b, f"  {c}:" if c else "", d]
        for (a, b), (c, d) in zip_longest(left, right, fillvalue=("", ""))
    ]
    return TextTable(rows, title=title, aligns="lrlr")


class FrameSummary(summary2.Summary):
    """statsmodels' summary whose tables are DataFrames. HTML and LaTeX come from `plain`, which escapes its text."""

    def __init__(self, plain: TextSummary, estimates: pd.DataFrame, float_format: str) -> None:
        super().__init__()
        self._plain = plain
        head = plain.tables[0]
        self.add_df(pd.DataFrame([[str(cell.data).strip() for cell in row] for row in head]), False, False, align="l")
        self.add_df(estimates, float_format=float_format)
        self.add_title(head.title)
        for note in plain.notes:
            self.add_text(note)

    def as_html(self) -> str:
        return self._plain.as_html()

    def as_latex(self, label: str = "") -> str:
        return "\n".join([r"\begin{table}", rf"\caption{{}}\label{{{label}}}", self._plain.as_latex(), r"\end{table}"])


class _SideBySide(summary2.Summary):
    def as_html(self) -> str:
        def escape(value: Any) -> str:
            return html.escape(str(value), quote=False)

        escaped = copy.copy(self)
        escaped.tables = [table.map(escape).rename(index=escape, columns=escape) for table in self.tables]
        escaped.extra_txt = list(map(escape, self.extra_txt))
        return summary2.Summary.as_html(escaped)


def summary_col(results: Sequence[LikelihoodModelResults], *args: Any, **options: Any) -> summary2.Summary:
    """statsmodels' table of fits side by side, with an empty cell where it would print a standard error as (nan).

    Parameters
    ----------
    results : list of Results
        It may hold statsmodels' own results too.
    *args, **options
        Those of ``statsmodels.iolib.summary2.summary_col``.

    Returns
    -------
    Summary

    Examples
    --------
    >>> import inarx
    >>> roads = inarx.datasets.load("road_deaths")
    >>> fits = [inarx.INAR.from_formula(f"van_drivers_killed ~ {terms}", roads).fit() for terms in ("1", "law")]
    >>> table = inarx.summary_col(fits, model_names=["plain", "law"])
    >>> list(table.tables[0].columns)
    ['plain', 'law']
    """
    table = _SideBySide()
    plain = summary2.summary_col(list(results) if isinstance(results, tuple) else results, *args, **options)
    table.__dict__.update(vars(plain))
    absent = table.tables[0].apply(lambda column: column.astype(str).str.fullmatch(r"\(\s*nan\s*\)"))
    if absent.any(axis=None):
        table.tables[0] = table.tables[0].mask(absent.to_numpy(), "")
        table.add_text("An estimate without one is fixed, on a boundary or not identified.")
        table.extra_txt.insert(1, table.extra_txt.pop())
    return table
