"""Sums across a panel's series, joint paths, and one series of a panel."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarx
from inarx.panel.joint import JointLaw

STEPS, STORES, ITEMS = 4, 3, 20
NAMES = {"id": ["store", "item"]}


def draw(panel_shock, store_shock, periods=100):
    """Poisson counts with a mean of 20, times lognormal shocks that the whole panel or a store shares."""
    rng = np.random.default_rng(1)
    shocks = rng.normal(0, panel_shock, periods) + rng.normal(0, store_shock, (STORES, 1, periods))
    counts = rng.poisson(20 * np.exp(shocks - (panel_shock**2 + store_shock**2) / 2), (STORES, ITEMS, periods))
    index = pd.MultiIndex.from_product([list("ABC"), range(ITEMS), range(periods)], names=["store", "item", "ds"])
    return pd.DataFrame({"y": counts.ravel()}, index).reset_index()


@pytest.fixture(scope="module")
def table():
    return draw(0.15, 0.2)


@pytest.fixture(scope="module")
def past(table):
    return table[table["ds"] < 96]


@pytest.fixture(scope="module")
def forecast(past):
    return inarx.forecast_many(past, STEPS, **NAMES)


def test_sums_have_the_true_spread(forecast):
    in_store, across = np.expm1(0.15**2 + 0.2**2) * 400**2, np.expm1(0.15**2) * 400**2
    stores, whole = forecast.aggregate("store"), forecast.aggregate()
    assert stores.index.names == ["store", "ds"]
    assert whole.index.tolist() == [96, 97, 98, 99]
    assert_allclose(stores.predicted_mean, forecast.predicted_mean.groupby(["store", "ds"]).sum())
    # Independent series would give a quarter of these.
    assert_allclose(stores.variance.mean() ** 0.5, np.sqrt(400 + in_store), rtol=0.2)
    assert_allclose(whole.variance.mean() ** 0.5, np.sqrt(3 * (400 + in_store) + 6 * across), rtol=0.2)


def test_unrelated_series_add_up_nearly_independently():
    forecast = inarx.forecast_many(draw(0, 0), STEPS, **NAMES)
    assert_allclose(forecast.aggregate().variance ** 0.5, forecast.variance.groupby("ds").sum() ** 0.5, rtol=0.2)


def test_sums_over_any_run_of_steps_are_those_of_the_paths():
    rng = np.random.default_rng(0)
    shape = (5, 6)
    errors = rng.standard_normal((5, 96)) + rng.standard_normal(96)
    holding = np.outer([0, 0.6, 0, 0.3, 0], np.linspace(1, 0.5, 6))
    laws = rng.uniform(5, 30, shape), rng.uniform(1, 4, shape), np.zeros((*shape, 3))
    law = JointLaw(*laws, np.full(shape, 0.5), np.full(shape, 0.2), holding, np.array([1, 0, 1, 3, 1.0]), errors)
    paths = law.paths(np.zeros(5, int), 10_000, rng)[:, 2:5].sum(axis=1)
    groups = np.array([0, 0, 1, 1, 1])
    sums = np.array([paths[:2].sum(axis=0), paths[2:].sum(axis=0)])
    for draws, total in ((paths, law.total(2, 5)), (sums, law.total(2, 5, groups))):
        assert_allclose(draws.mean(axis=1), total.mean, rtol=0.03)
        assert_allclose(draws.std(axis=1), total.variance**0.5, rtol=0.05)
        limits = total.quantile(np.array([0.1, 0.5, 0.9]))
        assert_allclose((draws[:, None] <= limits[..., None]).mean(axis=2), total.cdf(limits), atol=0.03)


def test_a_later_run_of_steps_is_a_forecast(forecast, table):
    for whole in (forecast, forecast.aggregate("store"), forecast.aggregate(), forecast["B", 7]):
        run = whole.between(1, 3)
        assert_allclose(np.sum(run.total().mean()), run.predicted_mean.sum())
        assert_allclose(run.total(1).cdf(400), whole.between(1, 2).total().cdf(400))
        assert_allclose(run.scores(table), whole.scores(table).loc[run.index])


def test_each_of_many_small_groups_has_its_own_shock():
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.poisson(20 * np.repeat(rng.gamma(25, 1 / 25, (120, 30)), 6, axis=1)))
    forecast = inarx.forecast_many(counts, 2)
    stores = pd.Series(np.arange(180) // 6)
    assert forecast.aggregate(stores).variance.mean() == pytest.approx(120 + 120**2 / 25, rel=0.15)
    paths = forecast.simulate(400, rng=0).xs(120, level=1).groupby(stores).sum()
    assert paths.var(axis=1).mean() == pytest.approx(120 + 120**2 / 25, rel=0.2)


def test_a_group_of_one_keeps_its_law(forecast):
    alone = forecast.aggregate(["store", "item"])
    assert_allclose(alone.cdf([10, 20, 30]), forecast.cdf([10, 20, 30]), atol=1e-9)
    assert_allclose(alone.total(3).cdf(60), forecast.total(3).cdf(60), atol=1e-9)


def test_groups_are_matched_by_label(forecast):
    ids = forecast.report.index
    expected = forecast.aggregate("store").summary_frame().to_numpy()
    by_id = pd.Series(ids.get_level_values(0), ids).sample(frac=1, random_state=0)
    regions = pd.Series({"C": "z", "A": "x", "B": "y"}).rename_axis("store")
    for by in (by_id, by_id.swaplevel(), by_id.to_dict(), regions):
        assert_allclose(forecast.aggregate(by).summary_frame(), expected)
    for by, message in [(by_id.iloc[1:], "no value for"), (by_id.where(by_id != "B"), "blank"), ("y", "id columns")]:
        with pytest.raises(ValueError, match=message):
            forecast.aggregate(by)


def test_sums_are_scored_on_the_sums_or_on_the_series(forecast, table):
    for by, keys in ((None, "ds"), ("store", ["store", "ds"])):
        summed, sums = forecast.aggregate(by), table.groupby(keys)["y"].sum()
        assert_allclose(summed.scores(table)["log"], -np.log(summed.pmf(sums, paired=True)))
        assert_allclose(summed.scores(sums), summed.scores(table))
    assert_allclose(summed["B"].total(2).scores(table), summed.total(2).scores(table).loc[["B"]])


def test_paths_agree_with_the_periods_the_totals_and_the_sums(forecast):
    paths = forecast.simulate(3000, rng=0)
    assert paths.index.equals(forecast.index)
    limits = forecast.quantile(0.8)
    assert_allclose(paths.le(limits, axis=0).mean(axis=1), forecast.cdf(limits, paired=True), atol=0.035)
    early = paths.loc[:, :, :97]
    for draws, total in ((paths, forecast.total()), (early, forecast.total(2))):
        assert_allclose(draws.groupby(["store", "item"]).sum().std(axis=1), total.var() ** 0.5, rtol=0.08)
    stores = forecast.aggregate("store")
    assert_allclose(paths.groupby(["store", "ds"]).sum().std(axis=1), stores.variance**0.5, rtol=0.08)
    assert_allclose(paths.groupby("store").sum().quantile(0.95, axis=1), stores.total().quantile(0.95), rtol=0.03)
    assert_allclose(paths.sum().std(), forecast.aggregate().total().var() ** 0.5, rtol=0.08)


def test_row_order_chunks_and_pickling_change_nothing(forecast, past):
    other = inarx.forecast_many(past.sample(frac=1, random_state=0), STEPS, chunk_size=7, **NAMES)
    other = pickle.loads(pickle.dumps(other))
    assert_allclose(other.aggregate("store").variance, forecast.aggregate("store").variance, rtol=1e-9)
    assert_array_equal(other.simulate(3, rng=5), forecast.simulate(3, rng=5))


def test_a_saved_and_updated_fit_adds_up_without_the_history(forecast, table, past, tmp_path, pyplot):
    inarx.fit_many(past, STEPS, **NAMES).save(tmp_path / "fit")
    results = inarx.load(tmp_path / "fit")
    assert_allclose(results.get_forecast().aggregate("store").variance, forecast.aggregate("store").variance)
    night = table[table["ds"] == 96]
    later = results.update(pd.concat([night, night[:1].assign(item=99)])).get_forecast(2 * STEPS)
    assert later.aggregate().index.tolist() == list(range(97, 105))
    assert_allclose(later.aggregate().variance.iloc[:STEPS], forecast.aggregate().variance, rtol=0.3)
    assert later.simulate(2, rng=0).shape == (61 * 8, 2)
    assert later.plot(("A", 1)).axes[0].lines[0].get_ydata()[-1] == night["y"].iloc[1]


def test_a_failed_series_spoils_its_own_group_alone(past):
    spoilt = past.assign(y=past["y"].mask(past.index == 3, -1))
    with pytest.warns(inarx.ForecastWarning):
        forecast = inarx.forecast_many(spoilt, STEPS, **NAMES)
    with pytest.raises(ValueError, match=r"1 series failed, such as \('A', 0\)"):
        forecast.aggregate()
    with pytest.warns(inarx.ForecastWarning, match="1 of 3 groups"):
        assert forecast.aggregate("store").total(2).quantile(0.9).isna().tolist() == [True, False, False]
    assert forecast.simulate(2, rng=0)[0].isna().tolist() == [True] * STEPS + [False] * (59 * STEPS)
    assert forecast["A", 0].summary_frame().isna().all(axis=None)


def test_the_series_of_a_sum_must_end_together(past):
    ragged = past[(past["store"] != "B") | (past["ds"] < 94)]
    forecast = inarx.forecast_many(ragged, STEPS, **NAMES)
    with pytest.raises(ValueError, match=r"\('B', 0\) ends at 93, and not 95"):
        forecast.aggregate()
    assert forecast.aggregate("store")["B"].index.tolist() == [94, 95, 96, 97]
    # Paths share their shocks by date, and not by step.
    sums = forecast.simulate(1000, rng=0).groupby(["store", "ds"]).sum().T
    assert sums["A", 96].corr(sums["B", 96]) > sums["A", 96].corr(sums["B", 94]) + 0.1
    cured = inarx.forecast_many(ragged, STEPS, gaps="missing", end=95, **NAMES)
    assert cured.aggregate().index.tolist() == [96, 97, 98, 99]


@pytest.mark.filterwarnings("ignore::inarx.InarxWarning")
def test_a_model_class_has_no_joint_law(past):
    forecast = inarx.forecast_many(past[past["item"] == 0], 2, inarx.INAR, **NAMES)
    for method in (forecast.aggregate, forecast.simulate):
        with pytest.raises(ValueError, match="fitted to each series by itself"):
            method()
    assert forecast["B", 0].total(1).cdf(20) == pytest.approx(forecast.cdf(20)["B", 0].iloc[0])


@pytest.mark.parametrize("periods", [1, 2, 5])
def test_a_short_history_is_warned_of(periods):
    forecast = inarx.forecast_many(draw(0.2, 0, periods), 2, **NAMES)
    with pytest.warns(inarx.ForecastWarning, match="may be much too narrow"):
        assert np.isfinite(forecast.aggregate().summary_frame()).all(axis=None)


def test_closed_periods_are_zero_in_sums_and_paths(table):
    data = table[table["item"] < 3].assign(open=lambda rows: 1.0 * (rows["ds"] != 97))
    past = data[data["ds"] < 96]
    forecast = inarx.forecast_many(past, STEPS, exposure="open", exog=data.drop(columns="y"), **NAMES)
    assert forecast.aggregate().pmf(0)[97] == 1
    assert not forecast.simulate(50, rng=0).xs(97, level="ds").any(axis=None)


def test_one_series_of_a_panel(forecast, table, pyplot):
    one, own = forecast["B", 7], table.query("store == 'B' and item == 7").set_index("ds")["y"]
    assert_array_equal(one.summary_frame(), forecast.summary_frame().loc["B", 7])
    assert one.total(2).quantile(0.9) == forecast.total(2).quantile(0.9)["B", 7]
    assert_allclose(one.scores(own), forecast.scores(table).loc["B", 7])
    assert_allclose(one.scores(table), one.scores(own))
    assert set(one.to_frame()["unique_id"]) == {"B/7"} <= set(forecast.to_frame()["unique_id"])
    observed, mean = forecast.plot(("B", 7), history=10).axes[0].lines
    assert_array_equal(observed.get_ydata(), own.loc[86:95])
    assert_array_equal(mean.get_ydata(), one.predicted_mean)
    assert ("B", 7) in forecast
    for key in ("B", ("B", 99)):
        assert key not in forecast
        with pytest.raises(KeyError, match="no series"):
            forecast[key]
