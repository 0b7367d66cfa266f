"""Dates in the forms that publishers use, their closures and their gaps."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import inarx
from inarx import INAR, InarxWarning, forecast_many
from inarx.inputs.dates.times import read_duration


def counts(size):
    return np.random.default_rng(size).poisson(9, size)


def table(times):
    columns = times if isinstance(times, dict) else {"at": times}
    frame = pd.DataFrame({name: pd.Index(values) for name, values in columns.items()})
    return frame.assign(y=counts(len(frame)))


def fit(frame, formula="y ~ 1", **options):
    time = [name for name in frame.columns if name not in ("y", "x")]
    return INAR.from_formula(formula, frame, time=time, order=0, **options).fit()


def starts(index):
    return (index.start_time if isinstance(index, pd.PeriodIndex) else index).tolist()


def cdc_weeks(sundays):
    """By the definition: week 1 is the first with four days in its year."""
    wednesdays = sundays + pd.Timedelta(days=3)
    before = [len(pd.date_range(f"{day.year}-01-01", day, freq="W-WED")) for day in wednesdays]
    return {"year": wednesdays.year, "week": before}


def written(form):
    return lambda dates: dates.strftime(form)


def numbers(form):
    return lambda dates: dates.strftime(form).astype(int)


DAY_FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%d-%b-%y", "%a, %B %d, %Y"]
# The spacing, the way of writing the dates, and the options that reading them needs.
FORMS = [
    *(("D", written(form), {}) for form in DAY_FORMS),
    ("D", numbers("%Y%m%d"), {}),
    ("D", lambda dates: {"day": dates.day, "month": dates.strftime("%b"), "year": dates.year}, {}),
    ("D", lambda dates: (dates - pd.Timestamp("1899-12-30")).days, {"freq": "D"}),
    ("MS", lambda dates: (dates - pd.Timestamp("1899-12-30")).days, {}),
    ("W-MON", numbers("%G%V"), {}),
    *(("W-MON", written(form), {}) for form in ("%G-W%V", "%G-%V", "week %V, %G")),
    ("W-MON", lambda dates: {"year": numbers("%G")(dates), "week": numbers("%V")(dates)}, {}),
    ("W-SUN", cdc_weeks, {"freq": "W-SUN"}),
    *(("MS", written(form), {}) for form in ("%Y-%m", "%b %Y", "%b-%y", "%m/%Y")),
    ("MS", numbers("%Y%m"), {}),
    ("MS", lambda dates: {"Year": dates.year, "Month": dates.month}, {}),
    ("QS", lambda dates: {"year": dates.year, "quarter": dates.quarter}, {}),
    ("YS", lambda dates: [f"{year}/{(year + 1) % 100:02}" for year in dates.year], {}),
    *(("h", written(form), {}) for form in ("%Y-%m-%d %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %I%p")),
    ("h", lambda dates: {"date": dates.strftime("%Y-%m-%d"), "hour": dates.hour}, {}),
]


@pytest.mark.parametrize(("spacing", "write", "options"), FORMS)
@settings(max_examples=3, derandomize=True, deadline=None)
@given(first=st.dates(datetime.date(1971, 1, 1), datetime.date(2030, 1, 1)), size=st.integers(60, 90))
def test_random_calendars_are_read_back(spacing, write, options, first, size):
    size *= 6 if spacing == "h" else 1
    dates = pd.date_range(first, periods=size + 3, freq=spacing)
    frame = table(write(dates))
    sample = frame[:size].sample(frac=1, random_state=0)
    results = fit(sample, **options)
    assert results.model.endog.tolist() == frame["y"][:size].tolist()
    assert starts(results.forecast(3).index) == dates[size:].tolist()
    assert starts(results.append(frame[size:-1]).forecast(1).index) == [dates[-1]]
    time = list(frame.columns[:-1])
    many = forecast_many(sample.assign(unique_id="a"), 3, time=time, **options)
    assert starts(many.index.get_level_values(-1)) == dates[size:].tolist()


def hours(first="2023-02-13", days=56, spacing="h", zone="Europe/Berlin"):
    local = pd.date_range(first, pd.Timestamp(first) + pd.Timedelta(days=days), freq=spacing, inclusive="left")
    return local.tz_localize(zone)


DAYS = pd.date_range("2023-01-02", periods=84)
SHOP = hours(days=63, zone=None)
SHOP = SHOP[(SHOP.hour >= 7) & (SHOP.hour < 17) & (SHOP.day_of_week < 6)]
SPECIAL = {
    "no Sundays": DAYS[DAYS.day_of_week < 6],
    "three days a week": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "opening hours": SHOP,
    "short Saturdays in a zone": SHOP[(SHOP.day_of_week < 5) | (SHOP.hour < 12)].tz_localize("Europe/Berlin"),
    "six-hour bins": hours(spacing="6h"),
    "months from the 31st": pd.date_range("2023-01-31", periods=40, freq=pd.DateOffset(months=1)),
}


@pytest.mark.parametrize("name", SPECIAL)
def test_calendars_continue_and_survive_saving(name, tmp_path):
    dates = SPECIAL[name]
    frame = pd.DataFrame({"y": counts(len(dates)), "x": np.arange(len(dates)) % 4}, dates)
    INAR.from_formula("y ~ x", frame[:-12], order=0).fit().save(tmp_path / "fit")
    results = inarx.load(tmp_path / "fit")
    forecast = results.get_forecast(12, exog=frame[::-1])
    assert forecast.index.tolist() == dates[-12:].tolist()
    pd.testing.assert_frame_equal(forecast.scores(frame["y"]), forecast.scores(frame["y"].to_numpy()[-12:]))
    assert results.append(frame[-12:]).model.endog.tolist() == frame["y"].tolist()
    assert forecast_many(frame[["y"]][:-12], 12).index.get_level_values(-1).tolist() == dates[-12:].tolist()


def test_closures_are_said_and_can_be_filled():
    frame = table(SPECIAL["no Sundays"])
    assert "every Sunday" in " ".join(fit(frame).notes)
    with pytest.warns(InarxWarning, match="11 of the 83 periods.*every Sunday"):
        assert fit(frame, gaps="zero").nobs == 83
    with pytest.raises(ValueError, match=r'no row for 2023-01-25.*freq="open"'):
        fit(frame.drop(index=20))
    assert fit(frame.drop(index=20), gaps="zero", freq="open").nobs == 72


def test_weeks_keep_their_reading_in_exog_scores_and_files(tmp_path):
    frame = table(numbers("%G%V")(pd.date_range("2019-01-07", periods=110, freq="7D"))).assign(x=np.arange(110) % 3)
    fit(frame[:106], "y ~ x").save(tmp_path / "fit")
    results, later = inarx.load(tmp_path / "fit"), frame[106:]
    assert later["at"].between(202101, 202112).all()
    forecast = results.get_forecast(4, exog=later[::-1])
    np.testing.assert_allclose(forecast.predicted_mean, results.forecast(4, exog=later["x"].to_numpy()))
    pd.testing.assert_frame_equal(forecast.scores(later[::-1]), forecast.scores(later["y"].to_numpy()))


def test_columns_of_a_date_match_exog_and_scores():
    frame = table(cdc_weeks(pd.date_range("2025-06-01", periods=44, freq="7D"))).assign(x=np.arange(44) % 3)
    results = fit(frame[:40], "y ~ x")
    forecast = results.get_forecast(4, exog=frame[::-1])
    assert "CDC" in results.notes[0] and forecast.index[0] == pd.Timestamp("2026-03-08")
    np.testing.assert_allclose(forecast.predicted_mean, results.forecast(4, exog=frame["x"].to_numpy()[40:]))
    pd.testing.assert_frame_equal(forecast.scores(frame[::-1]), forecast.scores(frame["y"].to_numpy()[40:]))


def test_two_readings_are_named_and_can_be_chosen():
    frame = table(np.arange(202501, 202513))
    with pytest.warns(InarxWarning, match='read as months.*freq="W"'):
        assert str(fit(frame).forecast(1).index[0]) == "2026-01"
    assert str(fit(frame, freq="M").forecast(1).index[0]) == "2026-01"
    assert fit(frame, freq="W").forecast(1).index[0] == pd.Timestamp("2025-03-24")
    with pytest.warns(InarxWarning, match="serial"):
        assert fit(table(44928 + np.arange(30))).forecast(1).index[0] == 44958
    assert fit(table(np.arange(200001, 200031))).forecast(1).index[0] == 200031


def test_daily_rows_in_utc_follow_the_local_clock():
    days = pd.date_range("2021-09-01", periods=120, tz="America/New_York")
    frame = table(days.tz_convert(None))
    assert fit(frame[:100], gaps="zero").append(frame[100:-1]).forecast(1).index[0] == days[-1]


def test_ordinary_sparse_sales_are_counted_without_a_warning():
    rng = np.random.default_rng(0)
    for share in np.repeat([0.05, 0.2, 0.5, 0.8, 0.95], 8):
        days = pd.date_range("2023-01-01", periods=300)[rng.random(300) < share]
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            model = INAR(pd.Series(counts(len(days)) + 1, days), order=0, gaps="zero")
        assert f"{len(model.endog) - len(days)} of the {len(model.endog)} periods" in model.fix([2.0]).notes[0]


@pytest.mark.parametrize(
    ("dates", "said"),
    [
        (DAYS.delete(slice(30, 55)), "one run, from 2023-02-01 to 2023-02-25"),
        (DAYS.insert(5, pd.Timestamp("2023-01-06 13:00")), "2023-01-06 13:00:00, which is out of step"),
        (DAYS.insert(5, pd.Timestamp("2024-01-06")), "2024-01-06, far from"),
        (np.flatnonzero(np.arange(100) % 10 < 7), "3 in every 10"),
    ],
)
def test_a_fill_that_looks_like_a_fault_warns(dates, said):
    with pytest.warns(InarxWarning, match=said):
        INAR.from_formula("y ~ 1", table(dates), time="at", gaps="zero")


@pytest.mark.parametrize("odd", ["2023-01-06 13:00", "2203-01-06"])
def test_filling_is_not_offered_for_a_slip(odd):
    with pytest.raises(ValueError, match=odd) as error:
        fit(table(DAYS.insert(5, pd.Timestamp(odd))))
    assert "gaps=" not in str(error.value)


@pytest.mark.parametrize("odd", ["2203-01-06", "2024-01-06", "1923-01-06"])
def test_a_far_off_date_fails_only_its_own_series(odd):
    frame = pd.concat([table(DAYS.astype(str)).assign(unique_id=name) for name in "abc"], ignore_index=True)
    frame.loc[4, "at"] = odd
    with pytest.warns(InarxWarning, match=odd):
        forecast = forecast_many(frame.drop(index=100), 1, time="at", gaps="zero")
    assert forecast.report["status"].tolist() == ["failed", "ok", "ok"]
    assert "1 of the 84 periods" in forecast.report["message"]["b"]
    assert forecast.index[-1] == ("c", pd.Timestamp("2023-03-27"))


ZONED = pd.date_range("2023-03-20", periods=240, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (numbers("%Y%m")(pd.date_range("2021-01-01", "2023-05-01", freq="MS")), 202306),
        (numbers("%Y%m%d")(DAYS), 20230327),
        (
            numbers("%G%V")(
                pd.date_range("2020-01-06", "2020-12-28", freq="7D").insert(0, "2019-12-23").insert(1, "2019-12-30")
            ),
            202101,
        ),
        (ZONED.astype(str), pd.Timestamp("2023-03-30 01:00")),
        (ZONED[:48].astype(str), pd.Timestamp("2023-03-22")),
        ({"year": DAYS.year, "month": DAYS.month, "day": DAYS.day}, pd.Timestamp("2023-03-27")),
    ],
)
def test_the_dates_of_a_lazy_result(times, following):
    dask_frames = pytest.importorskip("dask.dataframe")
    frame = table(times)
    lazy = dask_frames.from_pandas(frame.assign(unique_id="a"), npartitions=1)
    result = forecast_many(lazy, 1, time=list(frame.columns[:-1])).compute(scheduler="synchronous")
    assert result.iloc[0, 1] == following


@pytest.mark.parametrize("spacing", ["Q", "Q-MAR", "Y", "M", "W"])
def test_the_spacing_of_periods_may_be_repeated_as_freq(spacing):
    index = pd.period_range("2000-01-01", periods=30, freq=spacing)
    forecast = forecast_many(pd.DataFrame({"a": counts(30)}, index), 1, freq=index.freqstr)
    assert forecast.index[0] == ("a", index[-1] + 1)


def test_a_day_is_a_unit_of_time():
    assert read_duration("unit", pd.offsets.Day(2)) == pd.Timedelta(hours=48)


def test_a_mistyped_year_among_years_is_refused():
    with pytest.raises(ValueError, match="2202, far from"):
        fit(table([*range(1990, 2020), 2202]), gaps="zero")


@pytest.mark.parametrize("gaps", ["error", "zero"])
def test_a_log_s_timestamps_are_not_taken_for_a_calendar_of_seconds(gaps):
    seconds = np.random.default_rng(0).choice(60 * 86_400, 2000, replace=False)
    log = pd.DataFrame({"unique_id": seconds % 7, "ds": pd.to_datetime(seconds, unit="s"), "y": 1})
    with pytest.raises(ValueError, match='duplicates="sum"'):
        inarx.forecast_many(log, 3, gaps=gaps)
