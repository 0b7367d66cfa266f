import ast
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import inarx

# A folder imports only from those before it, but the `save` and `load` methods of results call on storage.
LAYERS = [
    "kernels",
    "laws",
    "predictive",
    "estimation",
    "dynamics",
    "inputs",
    "plotting",
    "base",
    "models",
    "panel",
    "storage",
    "surveillance",
    "evaluation",
    "adapters",
    "datasets",
    "cli",
]


def test_imports_run_one_way():
    root = Path(inarx.__file__).parent
    for path in root.glob("*/**/*.py"):
        own = LAYERS.index(path.relative_to(root).parts[0])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.col_offset and node.module.startswith("inarx.storage"):
                continue
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for top, below, *_ in (f"{prefix}{alias.name}.".split(".") for alias in node.names):
                    assert (
                        top != "inarx" or LAYERS[own] == "cli" or below.startswith("_") or below in LAYERS[: own + 1]
                    ), f"{path} imports {below}"
                    assert top != "pandas" or LAYERS[own] not in ("kernels", "estimation"), f"{path} imports pandas"


def test_the_demonstration_runs_without_the_extras(tmp_path):
    code = "import runpy, sys; sys.modules.update(matplotlib=None, dask=None)"
    code += "; runpy.run_module('inarx', run_name='__main__')"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "INAR Results" in run.stdout
    assert "1985-12" in run.stdout


@pytest.mark.parametrize("name", inarx.datasets.catalogue().index)
def test_datasets_have_an_index_and_a_credit(name):
    frame = inarx.datasets.load(name)
    assert frame.attrs["credit"]
    assert frame.attrs["description"]
    assert frame.index.is_monotonic_increasing
    assert (
        isinstance(frame.index, pd.RangeIndex) == (name in ("coal_disasters", "route_cancellations"))
        or frame.index.name == "year"
    )


@pytest.mark.parametrize("folder", ["panel", "evaluation"])
def test_jobs_reach_a_model_only_through_its_named_arrays(folder):
    results = inarx.INAR([1, 2, 2, 4, 3, 1, 0, 1]).fix([0.5, 1.0])
    names = {*dir(results), *dir(results.model), *dir(results.get_forecast(1))}
    private = {name for name in names if name.startswith("_") and not name.startswith("__")}
    root = Path(inarx.__file__).parent
    for path in (root / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
                assert node.attr not in private, f"{path} reads {ast.unparse(node)}"
