"""Logs, returns, running totals, several ids and other libraries' tables, against the same work done in pandas."""

import warnings

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import inarx
from inarx import INAR, InarxWarning, forecast_many
from tests.helpers import needs_string_views

DAYS = pd.date_range("2024-01-01", periods=60, name="ds")
DAILY_LOG = {"freq": "D", "duplicates": "sum", "gaps": "zero"}


@pytest.fixture
def log():
    """A till's log of 60 days in no order, with one return that outweighs its day."""
    rng = np.random.default_rng(1)
    stamps = DAYS[0] + pd.to_timedelta(rng.integers(0, 60 * 86400, 900), "s")
    names = {"shop": rng.choice(["north", "south"], 900), "item": rng.choice([7, 12], 900)}
    frame = pd.DataFrame({**names, "ds": stamps, "y": rng.integers(1, 4, 900), "price": rng.choice([2.0, 2.5], 900)})
    frame.loc[5, "y"] = -90
    return frame


@pytest.fixture
def long():
    rng = np.random.default_rng(2)
    frames = [pd.DataFrame({"unique_id": name, "ds": DAYS, "y": rng.poisson(6, 60)}) for name in ("a", "b", "c")]
    return pd.concat(frames, ignore_index=True).assign(price=rng.choice([2.0, 2.5], 180))


def daily(log):
    """The log as pandas tidies it. Each series starts with its first sale, and ends with the log."""
    wide = log.pivot_table("y", log.ds.dt.floor("D"), ["shop", "item"], "sum").reindex(DAYS[log.ds.max() >= DAYS])
    return wide.fillna(0).where(wide.ffill().notna()).clip(lower=0).unstack().dropna().rename("y").reset_index()


def model(frame, formula="y ~ 1", **options):
    return INAR.from_formula(formula, frame, time="ds", order=0, **options)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("freq", ["h", "D", "3D", "W", "W-WED", "MS", pd.offsets.MonthEnd(), "QS", "B"])
def test_a_log_is_added_up_as_resample_does(freq, zone):
    rng = np.random.default_rng(3)
    stamps = pd.Timestamp("2023-01-04 09:30", tz=zone) + pd.to_timedelta(rng.integers(0, 400 * 86400, 500), "s")
    sales = pd.Series(rng.integers(0, 5, 500), stamps, name="y")
    # Before version 3, pandas took several days to be so many hours.
    expected = (sales if freq == "h" else sales.tz_localize(None)).sort_index().resample(freq).sum()
    # The sales stop on a Thursday in early February, which leaves a week, a month or a quarter unfinished.
    expected = expected[:-1] if len(expected) < 60 else expected
    options = {"freq": freq, "duplicates": "sum", "gaps": "zero"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InarxWarning)
        fitted = INAR(sales, order=0, **options).fit().fittedvalues
        counts = INAR(sales, order=0, **options).endog
        panel = forecast_many(sales.to_frame(), 1, **options)
    assert counts.tolist() == expected.tolist()
    assert (fitted.index if freq == "h" else fitted.index.tz_localize(None)).tolist() == expected.index.tolist()
    assert panel.report.nobs.tolist() == [len(expected)]


def test_each_adjustment_is_counted_and_saved(log, tmp_path):
    results = model(log, "y ~ price", negative="zero", **DAILY_LOG).fit()
    by_day = log.groupby(log.ds.dt.floor("D"))
    assert results.model.endog.tolist() == by_day.y.sum().clip(lower=0).tolist()
    np.testing.assert_allclose(results.model.exog[:, -1], by_day.price.mean())
    said = ["Added up 900 rows into 60 periods.", f"Set 1 negative count ({by_day.y.sum().min()} in all) to zero."]
    said.append(f"Averaged 'price' in {(by_day.price.nunique() > 1).sum()} periods")
    results.save(tmp_path / "fit.json")
    for one in (results, inarx.load(tmp_path / "fit.json")):
        assert all(text in one.summary().as_text() for text in said)
    sales = log.set_index("ds").y
    assert said[0] in str(inarx.describe(sales, negative="zero", **DAILY_LOG))
    assert np.isnan(INAR(sales, negative="missing", **DAILY_LOG).endog).sum() == 1
    with pytest.raises(ValueError, match='negative="zero"'):
        model(log, **DAILY_LOG)
    with pytest.raises(ValueError, match='freq="D"'):
        model(log, duplicates="sum", gaps="zero")
    with pytest.raises(ValueError, match="no dates"):
        INAR.from_formula("y ~ 1", log, **DAILY_LOG)
    with pytest.raises(ValueError, match="'shop' has different categories"):
        model(log, "y ~ shop", negative="zero", **DAILY_LOG)


def test_new_rows_and_actual_values_follow_the_options(log, tmp_path):
    options, is_past = {"negative": "zero", **DAILY_LOG}, log.ds < DAYS[50]
    whole = model(log, **options).endog
    model(log[is_past], **options).fit().save(tmp_path / "fit.json")
    results = inarx.load(tmp_path / "fit.json")
    assert results.append(log[~is_past]).model.endog.tolist() == whole.tolist()
    assert results.apply(log).model.endog.tolist() == whole.tolist()
    forecast = results.get_forecast(10)
    assert_frame_equal(forecast.scores(log), forecast.scores(whole[50:]))
    with pytest.raises(ValueError, match="no column 'ds'"):
        results.append(log[~is_past].rename(columns={"ds": "DS"}))


def test_a_list_of_cases_is_counted(log):
    cases, expected = log[["shop", "ds"]], log.groupby(log.ds.dt.floor("D")).size()
    for built in (model(cases, "~ 1", **DAILY_LOG), model(cases, **DAILY_LOG), INAR(cases.ds, **DAILY_LOG)):
        assert built.endog.tolist() == expected.tolist()
    results = model(cases[cases.ds < DAYS[50]], "~ 1", **DAILY_LOG).fit()
    assert results.append(cases[cases.ds >= DAYS[50]]).model.endog.tolist() == expected.tolist()
    assert_frame_equal(results.get_forecast(10).scores(cases), results.get_forecast(10).scores(expected))
    ones = forecast_many(cases.assign(y=1), 2, id="shop", **DAILY_LOG).predicted_mean.to_numpy()
    np.testing.assert_array_equal(forecast_many(cases, 2, id="shop", **DAILY_LOG).predicted_mean, ones)
    np.testing.assert_array_equal(forecast_many(log, 2, id="shop", target=None, **DAILY_LOG).predicted_mean, ones)
    # A column of numbers may be the counts under another name.
    with pytest.raises(ValueError, match="target=None"):
        forecast_many(log.rename(columns={"y": "sold"}), 2, id="shop", **DAILY_LOG)
    with pytest.raises(ValueError, match="left side empty"):
        model(log, "sold ~ 1", **DAILY_LOG)


def test_a_period_that_the_log_covers_in_part_is_named(log):
    options = {"freq": "W", "duplicates": "sum", "negative": "zero"}
    for notes in (model(log, **options).fit().notes, forecast_many(log, 1, id="shop", **options).notes):
        assert any("only begun the period" in note for note in notes)


def test_exposures_are_added_up_with_their_counts(log):
    log = log.assign(y=log.y.abs(), size=np.arange(900) + 1.0)
    results = model(log, exposure="size", innovation="poisson", **DAILY_LOG).fit()
    assert results.forecast(1, exposure=1e4).item() == pytest.approx(1e4 * log.y.sum() / log["size"].sum())
    with pytest.warns(InarxWarning, match="exposure was added up"):
        model(log.assign(size=8.0), exposure="size", **DAILY_LOG)
    with pytest.warns(InarxWarning, match="exposure was added up"):
        forecast_many(log.assign(size=8.0), 1, id="shop", exposure="size", exog={"size": 8}, carry=True, **DAILY_LOG)


def test_a_panel_from_a_log_with_two_ids(log):
    options, is_past = {"id": ["shop", "item"], "gaps": "zero"}, log.ds < DAYS[55]
    raw = options | DAILY_LOG | {"negative": "zero"}
    forecast, tidy = forecast_many(log[is_past], 5, **raw), forecast_many(daily(log[is_past]), 5, **options)
    assert_frame_equal(forecast.summary_frame(), tidy.summary_frame(), check_index_type=False)
    assert forecast.index.names == ["shop", "item", "ds"]
    assert forecast.total().quantile(0.5).index.equals(forecast.report.index)
    assert forecast.report.message.str.contains("negative count").sum() == 1
    assert (
        f"up {(is_past & log.shop.eq('north') & log['item'].eq(7)).sum()} rows" in forecast.report.message["north", 7]
    )
    actual = daily(log).set_index(["shop", "item", "ds"]).y
    for same in (log, actual, actual.reindex(forecast.index).to_numpy()):
        np.testing.assert_allclose(forecast.scores(same), tidy.scores(daily(log)))
    tests = inarx.backtest(log, 2, 2, **raw), inarx.backtest(daily(log), 2, 2, **options)
    assert_frame_equal(tests[0].forecasts, tests[1].forecasts, check_dtype=False)


def test_running_totals(long):
    totals = long.assign(y=long.groupby("unique_id").y.cumsum() + 500)
    counts, is_past = long.assign(y=long.y.where(long.ds > DAYS[0])), long.ds < DAYS[55]
    forecast, expected = forecast_many(totals[is_past], 5, cumulative=True), forecast_many(counts[is_past], 5)
    assert_frame_equal(forecast.scores(totals[~is_past]), expected.scores(counts))
    assert forecast.report.message.str.contains("Took 54 counts").all()

    results, plain = model(totals[:55], cumulative=True).fit(), model(counts[:55]).fit()
    np.testing.assert_array_equal(results.append(totals[55:60]).model.endog, counts.y[:60])
    for actual in (totals[55:60], totals[:60], totals.y[55:60].tolist()):
        assert_frame_equal(results.get_forecast(5).scores(actual), plain.get_forecast(5).scores(counts[:60]))
    for build in (lambda: model(totals[:60]), lambda: forecast_many(totals, 1)):
        with pytest.warns(InarxWarning, match="cumulative=True"):
            build()


def test_running_totals_with_gaps_corrections_and_longer_periods(long):
    totals = pd.Series([10, 12, 17, 16, 20], DAYS[[0, 1, 3, 4, 5]])
    for gaps, negative, expected in [("zero", "zero", [2, 0, 5, 0, 4]), ("missing", "missing", [2, *[np.nan] * 3, 4])]:
        counts = INAR(totals, order=0, cumulative=True, gaps=gaps, negative=negative).endog
        np.testing.assert_array_equal(counts, [np.nan, *expected])
    # The regions' totals add up on each date, and a week has the total of its last date.
    regions = long.assign(y=long.groupby("unique_id").y.cumsum(), unique_id="all")
    weekly = long.set_index("ds").y.resample("W").sum()[1:-1]
    options = {"freq": "W", "duplicates": "sum", "cumulative": True}
    assert model(regions, **options).endog[1:].tolist() == weekly.tolist()
    means = forecast_many(regions, 1, **options).predicted_mean, forecast_many(weekly.to_frame("all"), 1).predicted_mean
    np.testing.assert_allclose(*means)


def test_prices_are_carried_over_omitted_days(long):
    sparse = long.drop([3, 4, 55, 70])
    filled = long.assign(y=sparse.y, price=sparse.price).fillna({"y": 0}).ffill()
    options = {"formula": "y ~ price", "exog": {"price": 2.0}, "gaps": "zero"}
    forecast = forecast_many(sparse, 2, carry="price", **options)
    assert_series_equal(forecast.predicted_mean, forecast_many(filled, 2, **options).predicted_mean)
    assert "Carried 'price' forward into 3 periods." in forecast.report.message["a"]
    results = model(sparse.loc[:54], "y ~ price", gaps="zero", carry=True).fit()
    np.testing.assert_array_equal(results.append(sparse.loc[55:59]).model.exog, model(filled[:60], "y ~ price").exog)
    with pytest.raises(ValueError, match="carry=True"):
        model(sparse.loc[:54], "y ~ price", gaps="zero")
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        forecast_many(sparse, 2, carry=["prize"], **options)


def test_dates_as_headings(long):
    expected = forecast_many(long, 2)
    table = long.pivot(index="unique_id", columns="ds", values="y")
    text = table.set_axis(DAYS.strftime("%Y-%m-%d"), axis=1).rename_axis("Region")
    shapes = [(table, {}), (text, {}), (text.reset_index(), {}), (text.reset_index().assign(Lat=1.5), {"id": "Region"})]
    for data, options in shapes:
        np.testing.assert_array_equal(forecast_many(data, 2, **options).predicted_mean, expected.predicted_mean)
    with pytest.raises(ValueError, match=r"Pass id=.*'Country'"):
        forecast_many(text.reset_index().assign(Country="x"), 2)
    forecast = forecast_many(text.iloc[:, :-1], 1)
    assert_frame_equal(forecast.scores(text.iloc[:, -1:]), forecast.scores(long))
    # On rows that are dates, the headings name series even if they look like dates.
    cohorts = table.T.set_axis(["2020-01", "2020-02", "2020-03"], axis=1)
    assert forecast_many(cohorts, 1).report.index.tolist() == cohorts.columns.tolist()


def test_a_fragmented_wide_table_draws_no_warning(tmp_path):
    pd.DataFrame(np.random.default_rng(4).poisson(3, (60, 150)), DAYS).to_csv(tmp_path / "wide.csv")
    for dates in (True, False):
        assert len(forecast_many(pd.read_csv(tmp_path / "wide.csv", index_col=0, parse_dates=dates), 1).report) == 150


def test_slips_are_warned_of(long):
    one = long[:60].assign(ds=DAYS.strftime("%d/%m/%Y"))
    years = pd.DataFrame({"Year": np.arange(2020, 1960, -1), "y": one.y})
    for table in (one[::-1].reset_index(drop=True), one.sample(frac=1, random_state=0, ignore_index=True), years):
        with pytest.warns(InarxWarning, match="Pass time='(ds|Year)'"):
            INAR.from_formula("y ~ 1", table)
    INAR.from_formula("y ~ 1", one.assign(revised=DAYS[::-1], month=np.arange(60) % 12))
    with pytest.warns(InarxWarning, match="only by spaces or case"):
        report = forecast_many(long.replace({"unique_id": {"b": "A "}}), 1).report
    assert report.status.to_dict() == {"A ": "warned", "a": "warned", "c": "ok"}


def test_terms_read_the_counts_and_not_the_raw_numbers(log, long):
    summed = model(log, "y ~ y.shift(1)", hold_back=1, negative="zero", **DAILY_LOG)
    differenced = model(long[:60].assign(y=long.y.cumsum()), "y ~ y.shift(1)", hold_back=2, cumulative=True)
    for built in (summed, differenced):
        np.testing.assert_array_equal(built.exog[1:, -1], built.endog[:-1])


def test_values_by_day_do_not_pass_for_their_week(long):
    sales, weekly = long[:56].set_index("ds").y, {"freq": "W", "duplicates": "sum", "order": 0}
    hours = pd.Series(np.arange(1.0, 71), pd.date_range(DAYS[0], periods=70))
    with pytest.raises(ValueError, match="several rows in the period 2024-01-07"):
        INAR(sales, exposure=hours, **weekly)
    results = INAR(sales, exposure=hours.resample("W").sum(), **weekly).fit()
    with pytest.raises(ValueError, match="several rows in the period 2024-03-03"):
        results.forecast(1, exposure=hours)


def test_messages_name_the_cause(long):
    numbered = long.assign(unique_id=long.index // 60).rename(columns={"unique_id": "STORE", "y": "SOLD"})
    for call, cause in [
        (lambda: forecast_many(numbered, 1, id="store", target="sold"), "Did you mean 'STORE'"),
        (lambda: forecast_many(long.assign(y=np.nan), 1), "'y' is empty in every row"),
        (lambda: model(long[:60].assign(y=np.nan)).fit(), "'y' is empty in every row"),
        (lambda: model(long.assign(ds=None)), "'ds' is empty in every row"),
        (lambda: model(pd.DataFrame({"ds;y": ["2024-01-01;3"]})), "sep=';'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.warns(InarxWarning, match="pass time='Year'"):
        forecast_many(pd.DataFrame({"Year": np.arange(2020, 1960, -1), "a": long.y[:60]}), 1)


def as_views(frame):
    table = pyarrow.Table.from_pandas(frame, preserve_index=False)
    is_text = [pyarrow.types.is_string(one.type) or pyarrow.types.is_large_string(one.type) for one in table.schema]
    columns = [
        pyarrow.array(one.to_pylist(), "string_view") if text else one for one, text in zip(table.columns, is_text)
    ]
    return pyarrow.table(columns, table.column_names)


CONVERSIONS = {
    "polars": polars.from_pandas,
    "lazy": lambda frame: polars.from_pandas(frame).lazy(),
    "arrow": lambda frame: pyarrow.Table.from_pandas(frame, preserve_index=False),
    "views": as_views,
    "views in pandas": lambda frame: as_views(frame).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize(
    "library", [pytest.param(name, marks=[needs_string_views] if "views" in name else []) for name in CONVERSIONS]
)
def test_other_libraries_tables(long, library):
    convert = CONVERSIONS[library]
    long = long.assign(ds=long.ds.dt.tz_localize("Europe/Paris"), kind=np.where(long.price > 2, "dear", "cheap"))
    long["y"] = long.y.astype("Int64").mask(long.index == 9)
    past, future = (long[rows] for rows in (long.ds < long.ds[55], long.ds >= long.ds[55]))
    own, other = (forecast_many(f(past), 5, formula="y ~ kind", exog=f(future)) for f in (pd.DataFrame, convert))
    np.testing.assert_allclose(other.scores(convert(future)), own.scores(future))
    np.testing.assert_allclose(*(inarx.backtest(f(long), 1, 2).forecasts["rps"] for f in (pd.DataFrame, convert)))
    own, other = (model(f(past[:55]), "y ~ kind").fit() for f in (pd.DataFrame, convert))
    new = future[:5]
    np.testing.assert_allclose(
        other.get_forecast(5, convert(new)).scores(convert(new)), own.get_forecast(5, new).scores(new)
    )
    assert other.append(convert(new)).llf == pytest.approx(own.append(new).llf)


@needs_string_views
def test_dates_out_of_order_are_seen_in_string_views(long):
    one = long[:60].assign(ds=DAYS.strftime("%d/%m/%Y"))
    with pytest.warns(InarxWarning, match="Pass time='ds'"):
        INAR.from_formula("y ~ 1", CONVERSIONS["views in pandas"](one[::-1]))


def test_other_libraries_columns():
    counts = [3, 1, None, 4, 2]
    for column in (polars.Series("sold", counts), pyarrow.array(counts), polars.DataFrame({"sold": counts})):
        np.testing.assert_array_equal(INAR(column, order=0).endog, np.array(counts, float))


@pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")
def test_dask_reads_raw_tables_alike(log, long):
    dask = pytest.importorskip("dask.dataframe")
    headed = long.assign(ds=long.ds.astype(str), y=long.y.cumsum()).pivot(index="unique_id", columns="ds", values="y")
    by_item = {"id": ["shop", "item"], **DAILY_LOG}
    regression = {"formula": "y ~ price", "exog": {"price": 2}, "carry": True, "negative": "missing"}
    for frame, options in [
        (log, by_item | regression),
        (log.drop(columns=["y", "price"]), by_item | {"freq": "W"}),
        (headed.reset_index().rename_axis(columns=None), {"id": "unique_id", "cumulative": True}),
        (long.replace({"unique_id": {"b": "A"}}), {"id": "unique_id"}),
    ]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InarxWarning)
            expected = forecast_many(frame, 1, **options)
        parts = dask.from_pandas(frame, npartitions=3).shuffle(on=options["id"], shuffle_method="tasks")
        lazy = forecast_many(parts, 1, **options).compute(scheduler="sync").set_index(options["id"]).sort_index()
        assert lazy["mean"].tolist() == expected.predicted_mean.tolist()
        assert lazy["message"].tolist() == expected.report.message.tolist()
