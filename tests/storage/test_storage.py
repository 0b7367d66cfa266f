import datetime
import json
import os
import pickle
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inarx
from inarx import INAR
from inarx.inputs.formulas.formula import Formula
from inarx.storage.schema import RESULTS, VERSIONS
from inarx.storage.trust import unsafe_part
from tests.helpers import assert_same_results, estimation_warnings_allowed, fit_quietly

SAVED = Path(__file__).parents[1] / "saved"
VERSION = VERSIONS[RESULTS]
# Its recursion has been corrected since: see test_migrations.
REFITTED = SAVED / "v1" / "ingarch-log-exposure.expected.json"
FORMULA = "van_drivers_killed ~ center(np.log(kms)) + C(law) + fourier(12, 1)"
FUTURE = {"kms": 18000, "law": 1}


@pytest.mark.parametrize(
    "path", sorted({*SAVED.glob("v*/*.expected.json")} - {REFITTED}), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_files_of_every_format_version_open(path, tmp_path):
    """Beside each saved file is what it gave when it was written. Neither is ever rewritten."""
    expected = json.loads(path.read_text())
    results = inarx.load(str(path).replace(".expected", ""))
    assert results.params.to_dict() == expected["params"]
    assert_allclose(results.bse, np.array(expected["bse"], float), rtol=1e-12)
    assert_allclose(results.llf, expected["llf"], rtol=1e-9)
    forecast = results.forecast(3, **expected["future"])
    assert_allclose(forecast, expected["forecast"], rtol=1e-8)
    assert [str(label) for label in forecast.index] == expected["index"]
    results.save(tmp_path / "again.json")
    assert inarx.load(tmp_path / "again.json").forecast(3, **expected["future"]).equals(forecast)


def test_every_format_version_has_saved_files():
    for version in range(1, VERSION + 1):
        paths = [path for path in SAVED.glob(f"v{version}/*.json") if ".expected" not in path.name]
        assert {json.loads(path.read_text())["format_version"] for path in paths} == {version}
        assert all(path.with_suffix(".expected.json").exists() for path in paths)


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


@pytest.mark.parametrize(
    "term",
    [
        *("C(kms, dict)", "C(kms, contrast=exit)", "C(kms, [print])", "I(__builtins__)", "C(kms, np)", "C(kms, Q)"),
        *("C(kms, np.log)", "C(kms, Q('dict'))", "C(kms, Q('di' + 'ct'))", "C(kms, Q(name='dict'))", "C(kms, abs)"),
        *("step(kms)", "I(kms[0])", "I(np.e.real)", "I(*kms)", "I(lambda: 0)", "I(f'{kms}')"),
        *(
            "I(kms + 9**9**9)",
            "I(kms + I(9) ** abs(9**9))",
            "I(1 << 10**12)",
            "I([0] * 10**12)",
            "I('%999999999d' % 1)",
        ),
        *("I([0] * 999 * 999 * 999)", "bs(kms, df=10**9)", "cr(kms, 10**9)"),
    ],
)
def test_a_formula_reaches_nothing_outside_the_list(term):
    assert unsafe_part(Formula(f"y ~ {term}", {}), ["kms"]) is not None


def test_a_column_cannot_pass_for_numpy():
    assert unsafe_part(Formula("y ~ np.where(kms)", {}), ["kms", "np"]) is not None


@pytest.mark.parametrize(
    "right",
    [
        "C(law, Sum) + C(dict, Treatment(reference=1), levels=[0, 1])",
        "I((kms / 1e4) ** 2) + I(np.sin(2 * np.pi * trend() / 12)) + I(2**-3 * law)",
        "bs(kms, knots=knots, degree=2, lower_bound=0, upper_bound=top * 10**4)",
        "cr(kms, df=3, constraints='center') + step('1983-02') + Q('a b') + scale(Q('a b') ** 2)",
        "log(kms) + numpy.sqrt(kms) + np.where(abs(kms) > top * 5000, 1, 0) + I(month >= '1980-01')",
    ],
)
def test_listed_formulas_need_no_trust(roads, tmp_path, right):
    data = roads.rename_axis("month").assign(**{"dict": np.arange(192) % 2, "a b": np.arange(192) % 5})
    names = {"knots": [15000], "top": 3, "log": np.log, "numpy": np}
    results = fit_quietly(INAR.from_formula(f"I(van_drivers_killed + 1) ~ {right}", data, eval_env=names))
    results.save(tmp_path / "fit.json")
    assert inarx.load(tmp_path / "fit.json").fittedvalues.equals(results.fittedvalues)


@pytest.mark.parametrize(
    "kind",
    [Decimal, Fraction, datetime.timedelta, lambda law: b"%d" % law, lambda day: datetime.datetime(2020, 1, day + 1)],
)
def test_labels_of_other_types_open(roads, tmp_path, kind):
    data = roads.assign(law=[kind(int(law)) for law in roads["law"]])
    results = INAR.from_formula("van_drivers_killed ~ C(law)", data).fit()
    results.save(tmp_path / "fit.json")
    assert inarx.load(tmp_path / "fit.json").fittedvalues.equals(results.fittedvalues)


def test_the_winner_of_auto_keeps_its_candidates(roads, tmp_path):
    with estimation_warnings_allowed():
        results = inarx.auto(roads["van_drivers_killed"].iloc[:40])
    results.save(tmp_path / "fit.json")
    again = inarx.load(tmp_path / "fit.json")
    assert again.candidates.equals(results.candidates)
    assert_same_results(again, results)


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
