import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inarx
from inarx import INAR
from inarx.base.storage import VERSION
from tests.helpers import assert_same_results

SAVED = Path(__file__).parent / "saved"
FORMULA = "van_drivers_killed ~ center(np.log(kms)) + C(law) + fourier(12, 1)"
FUTURE = {"kms": 18000, "law": 1}


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v*/*.expected.json")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_files_of_every_format_version_open(path):
    """Beside each saved file is what it gave when it was written. Neither is ever rewritten."""
    expected = json.loads(path.read_text())
    results = inarx.load(str(path).replace(".expected", ""))
    assert results.params.to_dict() == expected["params"]
    assert_allclose(results.bse, np.array(expected["bse"], float), rtol=1e-12)
    assert_allclose(results.llf, expected["llf"], rtol=1e-9)
    forecast = results.forecast(3, **expected["future"])
    assert_allclose(forecast, expected["forecast"], rtol=1e-8)
    assert [str(label) for label in forecast.index] == expected["index"]


def test_every_model_has_a_saved_file():
    saved = {json.loads(path.read_text()).get("model") for path in SAVED.glob(f"v{VERSION}/*.json")}
    exported = (getattr(inarx, name) for name in inarx.__all__)
    classes = {model.__name__ for model in exported if isinstance(model, type) and issubclass(model, inarx.Model)}
    assert classes - {"Model"} <= saved


def test_appended_results_keep_their_transforms(roads, tmp_path):
    results = INAR.from_formula(FORMULA, roads[:180]).fit().append(roads[180:])
    results.save(tmp_path / "fit.json")
    assert_same_results(inarx.load(tmp_path / "fit.json"), results, exog=FUTURE)


def test_a_formula_model_pickles_into_another_process(roads):
    results = INAR.from_formula(FORMULA, roads).fit()
    code = f"import pickle, sys; print(pickle.load(sys.stdin.buffer).forecast(2, {FUTURE}).iloc[1])"
    run = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(results), capture_output=True, check=True)
    assert float(run.stdout) == results.forecast(2, FUTURE).iloc[1]


def test_code_in_a_formula_needs_trust(roads, tmp_path):
    def thousands(values):
        return values / 1000

    results = INAR.from_formula("van_drivers_killed ~ thousands(kms)", roads).fit()
    results.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="trust=True"):
        inarx.load(tmp_path / "fit.json")
    assert_same_results(inarx.load(tmp_path / "fit.json", trust=True), results, exog=FUTURE)


@pytest.mark.parametrize("term", ["open(MARK, 'w')", "np.save(MARK, kms)", "kms.to_csv(MARK)", "Q('open')(MARK, 'w')"])
def test_an_edited_formula_is_not_run(roads, tmp_path, term):
    path = tmp_path / "fit.json"
    INAR.from_formula("van_drivers_killed ~ kms", roads).fit().save(path)
    path.write_text(
        path.read_text().replace("~ kms", "~ " + term.replace("MARK", repr((tmp_path / "mark").as_posix())))
    )
    with pytest.raises(ValueError, match="trust=True"):
        inarx.load(path)
    assert os.listdir(tmp_path) == ["fit.json"]


def test_a_failed_save_leaves_the_old_file(polio, tmp_path, monkeypatch):
    path = tmp_path / "fit.json"
    path.write_text("old")

    def fail(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        INAR(polio).fit().save(path)
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["fit.json"]


def test_foreign_damaged_and_newer_files(polio, tmp_path):
    path = tmp_path / "fit.json"
    INAR(polio).fit().save(path)
    text = path.read_text()
    for content, message in (
        (text[:200], "damaged"),
        ("[1]", "not a file that inarx saved"),
        (text.replace('"params"', '"parms"'), "incomplete"),
        (text.replace(f'"format_version": {VERSION}', '"format_version": 99'), "Upgrade"),
    ):
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            inarx.load(path)
