"""Every calendar comes back from a file with its dates, or `save` refuses it."""

import datetime
import pickle
import time
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from dateutil import relativedelta, tz
from pandas import offsets
from pandas.tseries.holiday import USFederalHolidayCalendar

import inarx

ROWS = 20
SIX_DAYS = np.busdaycalendar(weekmask="1111110", holidays=["2021-02-10", "2021-03-01", "2023-01-02"])
OFFSETS = [
    *(offsets.CDay(calendar=SIX_DAYS), offsets.CDay(2, weekmask="Sun Mon Tue", holidays=["2021-05-04"])),
    *(offsets.CDay(calendar=USFederalHolidayCalendar()), offsets.CDay(weekmask=[1, 0, 1, 0, 1, 0, 0])),
    *(offsets.CBMonthBegin(calendar=SIX_DAYS), offsets.CBMonthEnd(weekmask="Tue Sat")),
    *(offsets.BusinessHour(), offsets.BusinessHour(2, start=["08:00", "14:00"], end=["12:00", "18:00"])),
    offsets.CustomBusinessHour(start="10:00", end="13:00", calendar=SIX_DAYS),
    *(offsets.BDay(3), offsets.BDay(normalize=True), offsets.Week(2, weekday=3), offsets.Week()),
    *(offsets.WeekOfMonth(week=2, weekday=1), offsets.LastWeekOfMonth(weekday=4), offsets.Easter()),
    *(offsets.SemiMonthEnd(day_of_month=10), offsets.BQuarterEnd(startingMonth=2), offsets.YearBegin(month=7)),
    offsets.FY5253(weekday=5, startingMonth=1, variation="last"),
    offsets.FY5253Quarter(weekday=5, startingMonth=1, qtr_with_extra_week=4),
    *(pd.DateOffset(months=2, day=15), pd.DateOffset(months=1, day=1, weekday=relativedelta.MO(2)), pd.DateOffset(3)),
    *(offsets.Day(10), offsets.Minute(90), offsets.Milli(250)),
]
ZONES = [
    *("UTC", "Europe/Berlin", "Etc/GMT+5", "dateutil/America/New_York", ZoneInfo("Australia/Lord_Howe")),
    *(datetime.timezone(datetime.timedelta(hours=5, minutes=45)), tz.tzoffset("own", -12600), tz.tzutc()),
]


def results_on(index):
    return inarx.INAR(pd.Series(np.arange(len(index)) % 4, index)).fix([0.3, 1.5])


def assert_survives(index, folder, steps=ROWS):
    results = results_on(index)
    results.save(folder / "fit.json")
    again = inarx.load(folder / "fit.json")
    for own, loaded in ((results.predict(), again.predict()), (results.forecast(steps), again.forecast(steps))):
        assert list(map(str, loaded.index)) == list(map(str, own.index))
        assert loaded.index.name == own.index.name
    return again


@pytest.mark.parametrize("offset", OFFSETS, ids=lambda offset: type(offset).__name__)
def test_every_offset_survives(offset, tmp_path):
    dates = pd.date_range("2021-02-01 10:00", periods=2 * ROWS, freq=offset, normalize=offset.normalize)
    again = assert_survives(dates[:ROWS], tmp_path)
    assert list(again.forecast(ROWS).index) == list(dates[ROWS:])
    for results in (again, results_on(dates[:ROWS])):
        assert list(pickle.loads(pickle.dumps(results)).forecast(ROWS).index) == list(dates[ROWS:])


@pytest.mark.parametrize("offset", [offsets.Easter(2), *OFFSETS], ids=lambda offset: type(offset).__name__)
def test_dates_with_a_time_of_day_are_located_on_every_offset(offset):
    dates = pd.date_range("2021-02-01 10:00", periods=3 * ROWS, freq=offset, normalize=offset.normalize)
    x = pd.Series(np.arange(3.0 * ROWS), dates, name="x")
    y = pd.Series(np.arange(ROWS) % 4, dates[ROWS : 2 * ROWS])
    assert list(inarx.INAR(y, x).exog[:, 1]) == list(x[y.index])


@pytest.mark.parametrize("zone", ZONES, ids=str)
@pytest.mark.parametrize("offset", [offsets.Hour(12), offsets.Week(weekday=0)], ids=["hours", "weeks"])
def test_every_zone_survives(zone, offset, tmp_path):
    assert_survives(pd.date_range("2021-03-01", periods=ROWS, freq=offset, tz=zone), tmp_path, steps=100)


@pytest.mark.parametrize(
    "index",
    [
        *(pd.period_range("2020-01-01", periods=ROWS, freq=freq) for freq in ("Q-FEB", "2M", "W-WED", "D", "15min")),
        pd.period_range("1200-01-01", periods=ROWS, freq="D", name=("a", 1)),
        pd.date_range("1500-01-01", periods=ROWS, unit="s"),
        pd.RangeIndex(-50, 50, 5, name=7),
        # 02:30 came twice on the last of these days, and this is the second time.
        pd.date_range("2021-10-12 02:30", periods=ROWS).tz_localize("Europe/Berlin", ambiguous=np.zeros(ROWS, bool)),
    ],
    ids=lambda index: str(index.dtype),
)
def test_other_indexes_survive(index, tmp_path):
    assert_survives(index, tmp_path)


@pytest.fixture
def local_zone(monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("This system cannot change its time zone.")

    def move_to(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()

    yield move_to
    monkeypatch.undo()
    time.tzset()


def test_the_local_zone_is_saved_by_name(local_zone, tmp_path):
    local_zone("America/New_York")
    if not time.daylight:
        pytest.skip("This system has no database of time zones.")
    assert_survives(pd.date_range("2021-02-20", periods=ROWS, tz=tz.tzlocal()), tmp_path)
    local_zone("Asia/Tokyo")
    assert str(inarx.load(tmp_path / "fit.json").forecast(5).index[-1]) == "2021-03-16 00:00:00-04:00"


def test_a_local_zone_without_a_name_is_refused(local_zone, tmp_path):
    local_zone("AAA3BBB,M4.1.0,M9.1.0")
    with pytest.raises(ValueError, match="tz_convert"):
        results_on(pd.date_range("2021-02-20", periods=ROWS, tz=tz.tzlocal())).save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_an_offset_of_the_users_own_is_refused(tmp_path):
    class Shift(offsets.BusinessDay):
        pass

    with pytest.raises(ValueError, match="Shift"):
        results_on(pd.date_range("2021-02-01", periods=ROWS, freq=Shift())).save(tmp_path / "fit.json")


def test_a_window_of_events_keeps_its_zone(tmp_path):
    start, end = pd.to_datetime(["2021-03-01", "2021-03-25"]).tz_localize("Europe/Berlin")
    times = start + pd.to_timedelta(np.random.default_rng(0).uniform(0, 24, 50), unit="D")
    results = inarx.TimeVaryingPoisson.from_events(times, start=start, end=end, unit="1D").fit()
    results.save(tmp_path / "fit.json")
    own, loaded = results.forecast(10), inarx.load(tmp_path / "fit.json").forecast(10)
    assert list(map(str, loaded.index)) == list(map(str, own.index))
