"""Files of older releases whose numbers have been corrected since, and what a file must keep across upgrades."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarx
from inarx.inputs.dates import holiday_dates
from tests.helpers import estimation_warnings_allowed

SAVED = Path(__file__).parents[1] / "saved"
AS_FALSE = "missing-as-false-0.1.0.json"


def load_edited(name, edit, folder):
    state = json.loads((SAVED / name).read_text())
    edit(state)
    (folder / "old.json").write_text(json.dumps(state))
    return inarx.load(folder / "old.json")


def test_a_file_with_the_old_recursion_is_fitted_anew_once(tmp_path):
    loaded = inarx.load(SAVED / "v1" / "ingarch-log-exposure.json")
    data = inarx.datasets.load("polio").iloc[:70].astype(float).assign(size=np.linspace(0.4, 1.2, 72)[:70])
    data.iloc[[10, 11], 0] = np.nan
    options = {"exposure": "size", "link": "log", "init": "mean", "distribution": "negbin"}
    with estimation_warnings_allowed():
        expected = inarx.INGARCH.from_formula("cases ~ 1", data, **options).fit(cov_type="sandwich")
    loaded.save(tmp_path / "again.json")
    for results in (loaded, inarx.load(tmp_path / "again.json")):
        assert_allclose([results.params, results.bse], [expected.params, expected.bse])
        assert_allclose(results.forecast(3, exposure=1.2), expected.forecast(3, exposure=1.2))
        assert sum("fitted anew" in note for note in results.notes) == 1


def test_a_file_of_format_2_that_kept_the_old_recursion_is_fitted_anew(tmp_path):
    def keep_old(state):
        state["options"]["_old_recursion"] = True

    assert "fitted anew" in " ".join(load_edited("v2/ingarch-log-exposure.json", keep_old, tmp_path).notes)


def test_a_file_that_took_a_missing_value_for_false_is_fitted_anew_with_every_count(tmp_path):
    table = json.loads((SAVED / AS_FALSE).read_text())["data"]["table"]
    table["columns"]["x"][9] = 1.0
    loaded = load_edited(AS_FALSE, lambda state: state["data"].update(table=table), tmp_path)
    loaded.save(tmp_path / "again.json")
    data = pd.DataFrame({"y": table["y"], **table["columns"]})
    model = inarx.INAR.from_formula("y ~ I(x > 0)", data, carry=True, innovation="poisson")
    expected = model.fit(cov_type="sandwich")
    for results in (loaded, inarx.load(tmp_path / "again.json")):
        assert_array_equal(results.model.endog, table["y"])
        assert_allclose([*results.params, *results.bse], [*expected.params, *expected.bse])
        assert sum("for False" in note and "fitted anew" in note for note in results.notes) == 1
        with pytest.raises(ValueError, match="missing"):
            results.forecast(1, exog={"x": [np.nan]})


@pytest.mark.parametrize(
    ("term", "outcome", "lost"),
    [
        ("I(x > 0)", "fitted anew", 0),
        ('I(g == "a")', "fitted anew", 0),
        ("I(x > 0) + z.fillna(0)", "fitted anew", 0),
        ("I(x > 0) + x.isna()", "parameters are kept", 0),
        ("I(x.shift(1) > 0)", "fitted anew", 1),
    ],
)
def test_a_file_of_format_3_with_false_rows_opens(term, outcome, lost, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.poisson(5, 60), "x": rng.normal(size=60), "g": rng.choice(["a", "b"], 60)})
    data["z"] = np.where(data.index % 5, np.nan, 1.0)
    data.loc[[20, 30], "x"] = np.nan
    # The model is saved with a formula that today's code takes, and then given the old one.
    accepted = {"I(x > 0)": "I(x.fillna(0) > 0)", "I(x.shift(1) > 0)": "I(x.shift(1).fillna(0) > 0)"}
    old = term.partition(" + ")[0]
    new = accepted.get(old, old)
    inarx.INAR.from_formula(f"y ~ {term.replace(old, new)}", data, order=0).fit().save(tmp_path / "old.json")
    state = json.loads((tmp_path / "old.json").read_text().replace(new, old))
    state["data"]["designs"]["exog"]["false_rows"] = list(range(60))
    columns = state["data"]["table"]["columns"]
    if "g" in columns:
        columns["g"]["codes"][7] = -1
    (tmp_path / "old.json").write_text(json.dumps(state))
    loaded = inarx.load(tmp_path / "old.json", trust=True)
    assert_array_equal(loaded.model.endog[lost:], data["y"][lost:])
    assert outcome in " ".join(loaded.notes)
    if "z" in columns:
        assert_array_equal(loaded.model.exog[:, -1], data["z"].fillna(0))


def test_a_file_that_lost_its_business_days_opens_with_a_warning(tmp_path):
    def start_on_a_saturday(state):
        calendar = state["data"]["table"]["calendar"]
        calendar |= {"kind": "date", "first": "2021-02-06T00:00:00", "unit": "us", "tz": None}
        calendar["offset"] = {"class": "CustomBusinessDay", "n": 1, "arguments": {}}

    with pytest.warns(inarx.InarxWarning, match="business days"):
        assert load_edited("v1/ingarch.json", start_on_a_saturday, tmp_path).nobs


@pytest.mark.parametrize("options", [{"holidays": "DE"}, {"formula": 'y ~ holiday("DE")'}], ids=["option", "formula"])
def test_a_panel_keeps_its_holidays(options, tmp_path, monkeypatch):
    days = pd.date_range("2023-01-01", "2025-06-01")
    is_closed = days.isin(pd.to_datetime(["2023-05-29", "2024-05-20"]))
    counts = np.random.default_rng(0).poisson(np.where(is_closed, 1, 50), (3, len(days)))
    results = inarx.fit_many(pd.DataFrame(counts.T, days), 14, **options)
    results.save(tmp_path / "state")
    expected = results.get_forecast().predicted_mean
    monkeypatch.setattr(holiday_dates, "public_holidays", lambda code, year: ((f"{year}-01-01", "Another name"),))
    assert_array_equal(inarx.load(tmp_path / "state").get_forecast().predicted_mean, expected)
    assert expected.min() < 25
