"""Finding the local clock of timestamps that have lost their time zone."""

import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

from inarx._warnings import InarxWarning
from inarx.inputs.dates.date_forms import UTC_STAMPS, Reading

# Many zones share their changes of the clocks. These are tried first, so that the name is a familiar one.
_FAMILIAR = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Anchorage"),
    *("America/Halifax", "America/St_Johns", "America/Mexico_City", "America/Santiago", "America/Sao_Paulo"),
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Europe/Moscow", "Asia/Jerusalem", "Africa/Cairo"),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
_HOUR = np.timedelta64(1, "h")


def _zone_names() -> Iterator[str]:
    yield from _FAMILIAR
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)


def read_offsets(local: pd.DatetimeIndex, instants: pd.DatetimeIndex, what: str) -> Reading:
    """Timestamps with several offsets from UTC, given as their local times and as their instants in UTC."""
    if len(np.unique(local - local.normalize())) == 1:
        # One time of day across a change of the clocks: the local date is what is evenly spaced.
        return Reading(local)
    one_of_each = np.unique(local - instants.tz_localize(None), return_index=True)[1]
    for name in _zone_names():
        if all(
            (instants[rows].tz_convert(name).tz_localize(None) == local[rows]).all()
            for rows in (one_of_each, slice(None))
        ):
            return Reading(instants.tz_convert(name)).noting(
                f"{what} has the offsets of the time zone {name}, whose clock the forecasts follow. For another, "
                "convert it with pd.to_datetime(..., utc=True) and tz_convert."
            )
    return Reading(instants).noting(
        f"{what} has offsets that fit no one time zone, so its hours are those of UTC. For a local clock, convert it "
        "with pd.to_datetime(..., utc=True) and tz_convert.",
        InarxWarning,
    )


def restore_local_clock(reading: Reading, what: str) -> Reading:
    """Days, or bins of several hours, that were stored in UTC and so slip by an hour when the clocks change."""
    dates = reading.labels
    if not isinstance(dates, pd.DatetimeIndex) or dates.freq is not None or str(dates.tz) not in ("None", "UTC"):
        return reading
    naive = dates.tz_localize(None)
    gaps = np.diff(np.unique(naive.to_numpy()))
    if len(gaps) < 6:
        return reading
    step = min(np.sort(gaps)[len(gaps) // 2], 24 * _HOUR)
    slips = gaps % step
    slipped = np.isin(slips, [_HOUR, step - _HOUR])
    if step < 3 * _HOUR or not 0 < slipped.mean() <= 0.25 or slips[~slipped].astype(np.int64).any():
        return reading
    instants, fitting = naive.tz_localize("UTC"), {}
    for name in _FAMILIAR:
        local = instants.tz_convert(name).tz_localize(None)
        if len(past_midnight := np.unique((local - local.normalize()).to_numpy() % step)) == 1:
            fitting[name] = past_midnight[0]
    if not fitting:
        return reading
    zone = min(fitting, key=fitting.__getitem__)
    return Reading(instants.tz_convert(zone), UTC_STAMPS, reading.notes).noting(
        f"{what} slips by an hour when the clocks change in {zone}, so it was read as UTC and put on that zone's "
        "clock. For another zone, convert it with tz_convert."
    )
