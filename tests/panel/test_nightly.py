"""After any updates the state holds what one fit would have read, and what it cannot take in is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarx
from tests.panel.test_panel_state import DAYS, FIT, KNOWN, SALES, assert_same, days, mean_of

pytestmark = pytest.mark.filterwarnings("ignore:.*They include every Sunday")
LOG = {"freq": "D", "duplicates": "sum", "gaps": "zero"}
DAY = pd.Timedelta(days=1)


def make_log(seed=0, length=130, rate=30):
    """A row a sale, from 8:00 to 20:00 and never on Sunday. The last item is rare, and another is launched late."""
    rng = np.random.default_rng(seed)
    seconds = rng.choice(length * 43_200, length * rate, replace=False)
    stamps = DAYS[0] + pd.to_timedelta(seconds // 43_200 * 86_400 + seconds % 43_200 + 28_800, "s")
    items = rng.choice(["a", "b", "c", "new", "rare"], len(stamps), p=[0.4, 0.3, 0.19, 0.1, 0.01])
    log = pd.DataFrame({"unique_id": items, "ds": stamps, "y": rng.integers(1, 4, len(stamps))})
    log["price"] = rng.choice([1.0, 1.5], len(log))
    is_launched = (log["unique_id"] != "new") | (log["ds"] >= DAYS[FIT + 9])
    return log[is_launched & (log["ds"].dt.day_of_week < 6)].sort_values("ds", ignore_index=True)


def cut_into_nights(log, seed):
    """A history and then pieces of the rest, with late rows, overlaps, repeats, voided sales and the whole again."""
    rng = np.random.default_rng(seed)
    arrival = log["ds"] + DAY * rng.integers(1, 6, len(log)) * (rng.random(len(log)) < 0.05)
    cuts = DAYS[FIT] + DAY * np.cumsum([0, *rng.uniform(0.3, 7, 8)])
    # These are sent once, and the next export no longer has them.
    voided = log.sample(frac=0.01, random_state=seed).assign(ds=lambda rows: rows["ds"] + pd.Timedelta("1ms"), y=50)
    voided = voided[voided["ds"].between(cuts[1] + DAY, cuts[2] - DAY) & (voided["unique_id"] == "a")]
    pieces = [log[arrival < cuts[0]]]
    for night in range(1, len(cuts)):
        is_new = arrival.between(cuts[night - 1], cuts[night], "left")
        overlap = DAY * (999 if night == 3 else rng.choice([0, 0, 0.7, 3, 70]))
        pieces.append(log[is_new | ((arrival < cuts[night]) & (log["ds"] > cuts[night - 1] - overlap))])
        if night == 2:
            pieces[-1] = pd.concat([pieces[-1], voided])
        if night > 4 and rng.random() < 0.4:
            pieces.append(log[arrival.between(cuts[night - 2], cuts[night - 1], "left")])
        if night > 4 and rng.random() < 0.2:
            pieces.append(pieces[-1])
    return [piece.sample(frac=1, random_state=seed) for piece in pieces], log[arrival < cuts[-1]]


def held(results):
    """Each series' number of counts, their sum, and its recent counts and prices."""
    holder, found = results._holder, {}
    for shard in holder.gather(lambda shard: shard, holder.shards):
        for one, name in enumerate(shard.recent.ids):
            past = shard.recent.tables(one)[0]
            recent = np.column_stack([past.y, *past.columns.values()])[~np.isnan(past.y)]
            found[name] = [shard.ledger["nobs"][one], shard.ledger["totals"][one], shard.recent.ends[one], *recent.flat]
    return found


def assert_holds_the_same(one, other):
    first, second = held(one), held(other)
    assert first.keys() == second.keys()
    for name, values in first.items():
        assert_allclose(values, second[name], rtol=1e-12, err_msg=name)


@pytest.mark.filterwarnings("ignore::inarx.ForecastWarning")
@pytest.mark.parametrize(
    ("seed", "options"),
    [(0, {}), (1, {"freq": "W"}), (2, {"freq": "MS"}), (3, {"formula": "y ~ price", "carry": True}), (4, {"keep": 12})],
)
def test_a_log_in_random_nights_gives_the_state_of_one_fit(seed, options, tmp_path):
    (history, *nights), whole = cut_into_nights(make_log(seed), seed)
    first = results = inarx.fit_many(history, 2, **LOG | options)
    for night, rows in enumerate(nights):
        if night % 5 == 0:
            results.save(tmp_path / "state")
            results = inarx.load(tmp_path / "state")
        results = results.update(rows)
    assert_holds_the_same(results, inarx.fit_many(whole, 2, **LOG | options))
    exog = {"exog": {"price": 1}} if "formula" in options else {}
    # A young series is estimated anew with each update, so only the others' filters are bound to agree.
    assert_allclose(mean_of(results, **exog)[:3], mean_of(first.update(whole), **exog)[:3], rtol=0.01)


@pytest.fixture(scope="module")
def log():
    return make_log()


@pytest.fixture(scope="module")
def fit():
    return inarx.fit_many(days(0, FIT), 3, **LOG)


def test_a_corrected_day_of_one_series_may_come_with_the_night(log):
    start = inarx.fit_many(days(0, FIT - 1, log), 2, **LOG)
    day = days(FIT - 3, FIT - 2, log).query("unique_id == 'a'")
    corrected = day.drop(day.index[2]).assign(y=lambda rows: rows["y"].mask(rows.index == day.index[4], 0))
    results = start.update(pd.concat([corrected, days(FIT - 1, FIT, log)]))
    whole = pd.concat([days(0, FIT, log).drop(day.index), corrected])
    assert_holds_the_same(results, inarx.fit_many(whole, 2, **LOG))


@pytest.mark.parametrize("options", [{"gaps": "zero"}, {"gaps": "missing"}, LOG, LOG | {"model": inarx.INAR}])
@pytest.mark.parametrize("ids", [["s0"], ["s0", "s1", "s2"]])
def test_a_row_that_the_whole_history_no_longer_has_is_taken_back(options, ids):
    sales = days(0, 60).query("unique_id in @ids")
    start, later = inarx.fit_many(days(0, 55, sales), 2, **options), sales.drop(index=[40, 57])
    assert_holds_the_same(start.update(days(55, 60, sales)).update(later), inarx.fit_many(later, 2, **options))


def test_rows_that_an_update_merely_lacks_stay(fit):
    changed = days(FIT - 5, FIT)[::2].assign(y=lambda rows: rows["y"] + 1)
    expected = inarx.fit_many(pd.concat([days(0, FIT).drop(changed.index), changed]), 3, **LOG)
    assert_holds_the_same(fit.update(changed).update(changed), expected)
    ragged = pd.concat(
        [days(FIT - 9, FIT).query("unique_id > 's1'"), days(FIT - 2, FIT - 1).query("unique_id == 's0'")]
    )
    for rows in (ragged, days(0, FIT).query("unique_id != 's0'"), days(FIT - 26, FIT), days(FIT - 3, FIT)[::2]):
        assert_holds_the_same(fit.update(rows), fit)


def test_a_late_sale_is_added_to_a_days_total(fit):
    rows = pd.concat([days(FIT, FIT + 1), days(FIT - 1, FIT)[:1].assign(ds=DAYS[FIT] - DAY / 24, y=1)])
    assert_holds_the_same(fit.update(rows), inarx.fit_many(pd.concat([days(0, FIT), rows]), 3, **LOG))


def test_a_late_row_that_is_only_dated_is_refused_and_its_whole_day_is_taken(fit):
    late = days(FIT - 1, FIT)[:1].assign(y=1)
    for rows in (late, pd.concat([late, days(FIT, FIT + 1)])):
        with pytest.raises(ValueError, match="late sales or a correction"):
            fit.update(rows)
    results = fit.update(pd.concat([late, days(FIT - 1, FIT)]))
    assert held(results)["s0"][1] == held(fit)["s0"][1] + 1


@pytest.mark.parametrize(("freq", "last"), [("W", "2024-04-24"), ("MS", "2024-05-03"), ("D", "2024-04-24 11:00")])
def test_a_period_that_is_only_begun_is_left_out_at_every_door(log, freq, last):
    begun, options = log[log["ds"] < last], LOG | {"freq": freq}
    start = pd.Period(last, freq[0]).start_time
    whole = log[log["ds"] < start]
    forecast = inarx.forecast_many(begun, 2, **options)
    assert_array_equal(forecast.predicted_mean, inarx.forecast_many(whole, 2, **options).predicted_mean)
    assert "only begun" in forecast.notes[0]
    first, second = (inarx.backtest(rows, 1, windows=1, **options).forecasts for rows in (begun, whole))
    assert_array_equal(first["mean"], second["mean"])
    assert inarx.INAR(begun.set_index("ds")["y"], **options).endog.sum() == whole["y"].sum()
    if freq == "D":
        assert inarx.monitor(begun, **options)["observed"].equals(inarx.monitor(whole, **options)["observed"])
    ended = inarx.forecast_many(begun, 2, end=forecast.index[0][1], **options)
    assert (ended.report["nobs"] == forecast.report["nobs"] + 1).all()


def test_a_week_ends_on_its_last_open_day_and_end_may_be_any_day(log):
    results = inarx.fit_many(log[log["ds"] < "2024-03-31"], 2, **LOG | {"freq": "W"})
    assert results.report["last"].iloc[0] == pd.Timestamp("2024-03-31")
    results = results.update(log[log["ds"].between("2024-04-01", "2024-04-03")], end="2024-04-02")
    assert results.report["last"].iloc[0] == pd.Timestamp("2024-03-31")
    assert (
        held(results.update(log[:0], end="2024-04-07"))["a"][1] == days(0, 93, log).query("unique_id == 'a'")["y"].sum()
    )


def test_one_model_asks_for_the_rows_that_it_left_out(log):
    sales = log.set_index("ds")["y"]
    results = inarx.INAR(sales[:"2024-04-02"], **LOG | {"freq": "W"}).fix([0.2, 300])
    with pytest.raises(ValueError, match="only begun"):
        results.append(sales["2024-04-03":"2024-04-13"])
    assert results.append(sales["2024-04-01":"2024-04-16"]).model.endog.sum() == sales[:"2024-04-14"].sum()


@pytest.mark.parametrize("shift", [4, 31, 365, -61])
def test_a_stray_date_is_refused(fit, shift):
    night = days(FIT, FIT + 1)
    stray = night[:1].assign(ds=DAYS[FIT] + shift * DAY, y=77)
    for rows in (stray, pd.concat([night, stray])):
        with pytest.raises(ValueError, match=r"mistyped date|Check their dates"):
            fit.update(rows)


def test_a_stray_date_in_a_fit_fails_its_own_series_only():
    stray = days(0, 1)[:1].assign(ds=DAYS[FIT + 20])
    with pytest.warns(inarx.ForecastWarning, match="1 of 6 series have no forecast.*far from the other dates"):
        forecast = inarx.forecast_many(pd.concat([days(0, FIT), stray]), 1, gaps="zero")
    assert forecast.predicted_mean["s1"].index[0] == DAYS[FIT]


def test_a_night_whose_ids_are_all_new_is_refused_unless_its_end_is_given(fit):
    night = days(FIT, FIT + 1).assign(unique_id=lambda rows: rows["unique_id"] + ".0")
    with pytest.raises(ValueError, match="All 6 series in the rows are new"):
        fit.update(night)
    with pytest.warns(inarx.ForecastWarning, match="All 6 series in the rows are new"):
        assert len(fit.update(night, end=DAYS[FIT]).report) == 12


def test_drop_retires_series_and_leaves_the_others(fit, tmp_path):
    fit.drop(["s0", "s3"]).drop("s1").save(tmp_path / "state")
    rows = days(FIT - 2, FIT + 1).query("unique_id in ['s2', 's4', 's5']")
    results, expected = inarx.load(tmp_path / "state").update(rows), held(fit.update(rows))
    assert held(results) == {name: expected[name] for name in ("s2", "s4", "s5")}
    with pytest.raises(ValueError, match="no series 's0'"):
        results.drop("s0")


@pytest.mark.filterwarnings("ignore::inarx.ForecastWarning")
@pytest.mark.parametrize("options", [{}, {"gaps": "zero"}, {"gaps": "zero", "carry": True}])
def test_a_delisted_item_is_warned_of_and_leaves_the_total(options):
    others, prices = "unique_id != 's0'", KNOWN.query("unique_id != 's0'")
    start = inarx.fit_many(days(0, FIT), 3, formula="y ~ price", **options)
    forecast = start.update(days(FIT, FIT + 40).query(others), exog=prices).get_forecast()
    assert forecast.report["status"].tolist() == ["warned", *["ok"] * 5]
    total = forecast.aggregate()
    assert total.index[0] == DAYS[FIT + 40]
    assert total.predicted_mean.sum() == pytest.approx(forecast.predicted_mean.unstack(0)[DAYS[FIT + 40] :].sum().sum())


def test_an_item_that_only_exog_has_is_in_the_report(tmp_path):
    sales, options = days(0, FIT).query("unique_id != 's2'"), {"formula": "y ~ price", "exog": KNOWN}
    inarx.fit_many(sales, 2, **options).save(tmp_path / "state")
    results = inarx.load(tmp_path / "state")
    for one in (results, results.get_forecast(), inarx.forecast_many(sales, 2, **options)):
        assert one.report["status"]["s2"] == "unseen"
    assert results.update(days(FIT, FIT + 1)).report["status"]["s2"] == "pooled"


def test_a_save_that_would_lose_another_jobs_rows_is_refused(fit, tmp_path):
    fit.save(path := tmp_path / "state")
    first, second = inarx.load(path), inarx.load(path)
    night = days(FIT, FIT + 1)
    for _ in range(2):
        first.update(night[:3]).save(path)
    with pytest.raises(ValueError, match="Another job has saved"):
        second.update(night[3:]).save(path)
    assert_same(inarx.load(path).update(night[3:]), fit.update(night))


def test_the_state_of_a_log_does_not_grow(tmp_path):
    results, sizes = inarx.fit_many(days(0, 60), 2, **LOG), []
    for start, stop in ((60, 100), (100, 150)):
        results = results.update(days(start, stop, SALES))
        results.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] == pytest.approx(sizes[0], rel=0.01)
