"""The manual's examples and the notebooks run."""

import json
import re
import shlex
import warnings
from pathlib import Path

import pandas as pd
import pytest

import inarx
from inarx.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A block of Python, or a figure in the prose with the expression that should give it.
CODE_OR_FIGURE = re.compile(r"```python\n(.*?)```|(\d[\d,]*\.?\d*)%?<!-- (.*?) -->", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_give_the_figures_and_links_resolve(page, pyplot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+\.\w+)", text):
        assert (page.parent / target).exists(), target
    if page.name == "adapters.md":
        pytest.importorskip("sktime")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=inarx.InarxWarning)
        for block, figure, expression in CODE_OR_FIGURE.findall(text):
            exec(compile(block, page.name, "exec"), namespace)
            if figure:
                decimals = len(figure.partition(".")[2])
                assert f"{eval(expression, namespace):.{decimals}f}" == figure.replace(",", ""), expression


def test_the_command_in_the_readme_runs_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_file, command = re.findall(r"(?m)^\.venv/bin/(.*)", (ROOT / "README.md").read_text(encoding="utf-8"))
    exec(shlex.split(make_file)[2], {})
    assert main(shlex.split(command)[1:]) == 0
    assert list(pd.read_csv("forecast.csv")) == ["route", "week", "mean", "q0.05", "q0.5", "q0.95"]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_are_stored_with_plots_and_run(path, pyplot, tmp_path, monkeypatch):
    """The cells run in this process, where the kernels are compiled already."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    cells = [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert all(cell["execution_count"] for cell in cells)
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    namespace = {"__name__": "notebook", "display": repr}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=inarx.InarxWarning)
        for cell in cells:
            exec(re.sub(r"(?m)^%.*$", "", "".join(cell["source"])), namespace)


def test_every_page_is_in_the_menu_of_the_site():
    menu = (ROOT / "mkdocs.yml").read_text(encoding="utf-8").partition("\nnav:")[2]
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in menu] == []
