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


def test_a_file_that_took_a_missing_value_for_false_opens_whole_with_a_warning(tmp_path):
    path = SAVED / "missing-as-false-0.1.0.json"
    saved = json.loads(path.read_text())
    with pytest.warns(inarx.InarxWarning, match="for False"):
        loaded = inarx.load(path)
    loaded.save(tmp_path / "again.json")
    table = saved["data"]["table"]
    flags = pd.DataFrame({"x": pd.Series(table["columns"]["x"], dtype=float) > 0}, dtype=float)
    same = inarx.INAR(table["y"], flags, innovation="poisson").fix(saved["fit"]["params"])
    for results in (loaded, inarx.load(tmp_path / "again.json")):
        assert_array_equal(results.model.endog, table["y"])
        assert_allclose([*results.params, results.llf], [*same.params, same.llf])
        assert any("for False" in note for note in results.notes)
        with pytest.raises(ValueError, match="missing"):
            results.forecast(1, exog={"x": [np.nan]})


def test_a_file_of_format_3_that_lists_its_false_rows_keeps_its_blanks(tmp_path):
    promotion = np.where(np.arange(60) % 7, np.nan, 0.2)
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(np.where(promotion > 0, 15, 5)), "x": promotion})
    results = inarx.INAR.from_formula("y ~ I(x.fillna(0) > 0)", data, order=0).fit()
    results.save(tmp_path / "old.json")
    state = json.loads((tmp_path / "old.json").read_text().replace("x.fillna(0)", "x"))
    state["data"]["designs"]["exog"]["false_rows"] = list(range(60))
    (tmp_path / "old.json").write_text(json.dumps(state))
    loaded = inarx.load(tmp_path / "old.json")
    assert_array_equal(loaded.model.exog, results.model.exog)
    assert_allclose(loaded.llf, results.llf)
    loaded.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["data"]["table"] == state["data"]["table"]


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
