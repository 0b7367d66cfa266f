"""A name is never read as HTML, LaTeX or matplotlib's mathematics."""

import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import inarx
from tests.helpers import estimation_warnings_allowed, fit_quietly

NAME = r"_<b>&amp;\emph{x}^~%#|a_$_b_$"
IN_LATEX = (
    r"\_\textless{}b\textgreater{}\&amp;\textbackslash{}emph\{x\}\textasciicircum{}\textasciitilde{}\%\#\textbar{}"
    r"a\_\$\_b\_\$"
)
COUNTS = inarx.datasets.load("polio")["cases"].iloc[:80].rename(NAME).rename_axis(NAME)
PAIR = pd.DataFrame({NAME: COUNTS, "other": COUNTS.to_numpy()[::-1]})


def single():
    return fit_quietly(inarx.INAR(COUNTS, {NAME + "1": np.arange(80) % 3}))


def several():
    return fit_quietly(inarx.BRCINAR(PAIR), "cls")


def regimes():
    return fit_quietly(inarx.ZMGINAR(COUNTS, {"regime": np.where(np.arange(80) // 10 % 2, NAME, "calm")}))


def backtest():
    with estimation_warnings_allowed():
        return inarx.backtest({NAME: inarx.INAR(COUNTS), "other": inarx.INAR(COUNTS, order=2)}, steps=2, windows=4)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


SUMMARIES = {
    "single": lambda: single().summary(title=f"{NAME}\n{NAME}"),
    "several": lambda: several().summary(),
    "regimes": lambda: regimes().summary(),
    "describe": lambda: inarx.describe(COUNTS),
    "backtest": lambda: backtest().summary(),
    "t_test": lambda: single().t_test(np.eye(single().df_model)).summary(xname=single().model.param_names, title=NAME),
}


@pytest.mark.parametrize("kind", SUMMARIES)
def test_summaries_keep_names_as_text(kind):
    summary = SUMMARIES[kind]()
    text, page, latex = summary.as_text(), Page(summary._repr_html_()), summary._repr_latex_()
    assert page.tags <= {"div", "table", "caption", "tr", "th", "td", "p"}
    assert page.text.count(NAME) == latex.count(IN_LATEX) == text.count(NAME) > 0
    assert r"\emph" not in latex
    assert all(line.endswith("}") for line in latex.splitlines() if line.startswith("%"))


PLOTS = {
    "forecast": lambda: several().plot_forecast(2),
    "fit": lambda: single().plot_fit(),
    "rootogram": lambda: several().plot_rootogram(),
    "marginal": lambda: single().plot_marginal_calibration(),
    "correlations": lambda: several().plot_correlations(2),
    "regimes": lambda: regimes().plot_regimes(),
    "correlogram": lambda: inarx.plot_correlogram(COUNTS),
    "lags": lambda: inarx.plot_lags(COUNTS, 1),
    "backtest": lambda: backtest().plot(),
}


@pytest.mark.parametrize("kind", PLOTS)
def test_plots_keep_names_as_text(kind, pyplot):
    figure = PLOTS[kind]()
    named = [text for text in figure.findobj(Text) if NAME in text.get_text()]
    assert named
    assert not any(text.get_parse_math() for text in named)
    if kind in ("regimes", "backtest"):
        legend = figure.legends[0] if figure.legends else figure.axes[1].get_legend()
        assert any(text in named for text in legend.get_texts())
        figure.savefig(io.BytesIO(), dpi=30)
