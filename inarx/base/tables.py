"""statsmodels' other tables: the second form of summary, and fits side by side."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary


class FrameSummary(summary2.Summary):
    """statsmodels' summary whose tables are DataFrames. HTML and LaTeX come from `plain`, which escapes its text."""

    def __init__(self, plain: Summary, estimates: pd.DataFrame, notes: Sequence[str], float_format: str) -> None:
        super().__init__()
        self._plain, head = plain, plain.tables[0]
        self.add_df(pd.DataFrame([[str(cell.data).strip() for cell in row] for row in head]), False, False, align="l")
        self.add_df(estimates, float_format=float_format)
        self.add_title(head.title)
        for note in notes:
            self.add_text(note)

    def as_html(self) -> str:
        return self._plain.as_html()

    def as_latex(self, label: str = "") -> str:
        return "\n".join([r"\begin{table}", rf"\caption{{}}\label{{{label}}}", self._plain.as_latex(), r"\end{table}"])


def summary_col(results: Any, *args: Any, **options: Any) -> summary2.Summary:
    """statsmodels' table of fits side by side, with an empty cell where it would print a standard error as (nan).

    A parameter has none if it is held fixed, lies on a boundary or is not identified. The arguments are those of
    ``statsmodels.iolib.summary2.summary_col``, and the list may hold statsmodels' own results too.
    """
    table = summary2.summary_col(list(results) if isinstance(results, tuple) else results, *args, **options)
    absent = table.tables[0].apply(lambda column: column.astype(str).str.fullmatch(r"\(\s*nan\s*\)"))
    if absent.any(axis=None):
        table.tables[0] = table.tables[0].mask(absent.to_numpy(), "")
        table.add_text("An estimate without one is fixed, on a boundary or not identified.")
        table.extra_txt.insert(1, table.extra_txt.pop())
    return table
