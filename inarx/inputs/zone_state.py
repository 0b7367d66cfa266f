"""A time zone as a plain JSON value, and back."""

import datetime
import os
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from inarx.inputs.entries import Entry

# pandas would also take a path, and read the file there.
_ZONE_NAME = re.compile(r"[\w+-]+(/[\w+-]+)*", re.ASCII)
# A name that had to be inferred must give the zone's clock at so many moments, from the sample to two years after it.
_MOMENTS, _AHEAD = 2000, datetime.timedelta(days=731)


def dump_zone(tz: Any, first: pd.Timestamp, last: pd.Timestamp) -> str | float | None:
    """A zone's name, or its fixed distance from UTC in seconds. It is to serve the dates from `first` to `last`."""
    if tz is None:
        return None
    for name in (getattr(tz, "key", None), getattr(tz, "zone", None)):
        if isinstance(name, str) and _find_zone(name) is not None:
            return name
    if (fixed := tz.utcoffset(None)) is not None:
        return fixed.total_seconds()
    for name in _likely_names(tz):
        if (named := _find_zone(name)) is not None and _same_clock(tz, named, first, last):
            return name
    raise ValueError(
        f"Cannot save the time zone {tz!r}: it has no name by which another machine would know it. Give the dates a "
        'named zone, as with tz_convert("Europe/Paris"), and fit again.'
    )


def load_zone(entry: Entry) -> Any:
    if entry.value is None:
        return None
    if not isinstance(entry.value, str):
        return datetime.timezone(datetime.timedelta(seconds=entry.real()))
    return _find_zone(entry.value) or entry.refuse("a time zone that this machine knows")


def _find_zone(name: str) -> Any:
    try:
        return pd.Timestamp("2000-01-01", tz="UTC").tz_convert(name).tz if _ZONE_NAME.fullmatch(name) else None
    except (LookupError, ValueError, TypeError, OSError):
        return None


def _likely_names(tz: Any) -> Iterator[str]:
    """The name of a dateutil zone's file, and then those of this machine's zone, for which tzlocal() stands."""
    file = str(getattr(tz, "_filename", ""))
    yield "dateutil/" + file.rpartition("zoneinfo/")[2]
    for path in (os.path.realpath(file), os.environ.get("TZ", "").lstrip(":"), os.path.realpath("/etc/localtime")):
        yield path.rpartition("zoneinfo/")[2]


def _same_clock(zone: Any, other: Any, first: pd.Timestamp, last: pd.Timestamp) -> bool:
    start, end = (datetime.datetime(day.year, day.month, day.day, tzinfo=datetime.UTC) for day in (first, last))
    step = (end + _AHEAD - start) / _MOMENTS
    moments = (start + count * step for count in range(_MOMENTS + 1))
    return all(moment.astimezone(zone).utcoffset() == moment.astimezone(other).utcoffset() for moment in moments)
