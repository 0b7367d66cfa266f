"""The manual's examples and the notebooks run."""

import json
import re
import warnings
from pathlib import Path

import pytest

import inarx

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, pyplot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+\.\w+)", text):
        assert (page.parent / target).exists(), target
    if page.name == "adapters.md":
        pytest.importorskip("sktime")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=inarx.InarxWarning)
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(block, page.name, "exec"), namespace)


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
