"""A time zone as a name that means the same on another machine, and back."""

import datetime
import os
import re
from typing import Any

import pandas as pd

from inarx.storage.schema import require

# pandas would also take a path, and read the file there.
_ZONE_NAME = re.compile(r"[\w+-]+(/[\w+-]+)*", re.ASCII)


def dump_zone(tz: Any, first: pd.Timestamp, last: pd.Timestamp) -> str | float | None:
    """A zone's name, or its fixed distance from UTC in seconds. It is to serve the dates from `first` to `last`."""
    if tz is None:
        return None
    if _find_zone(name := str(getattr(tz, "key", None) or getattr(tz, "zone", ""))):
        return name
    if (fixed := tz.utcoffset(None)) is not None:
        return fixed.total_seconds()
    # A dateutil zone knows only its file, and tzlocal() stands for this machine's zone.
    file = getattr(tz, "_filename", "")
    paths = [os.path.realpath(file), os.environ.get("TZ", "").lstrip(":"), os.path.realpath("/etc/localtime")]
    names = ["dateutil/" + file.rpartition("zoneinfo/")[2], *(path.rpartition("zoneinfo/")[2] for path in paths)]
    # A name that is inferred so must give the zone's clock from the sample to two years after it.
    moments = pd.date_range(first.date(), str(last.year + 3), periods=2000, tz="UTC", unit="s").to_pydatetime()
    for name in names:
        zone = _find_zone(name)
        if zone and all(one.astimezone(tz).utcoffset() == one.astimezone(zone).utcoffset() for one in moments):
            return name
    raise ValueError(
        f"Cannot save the time zone {tz!r}: it has no name by which another machine would know it. Give the dates a "
        'named zone, as with tz_convert("Europe/Paris"), and fit again.'
    )


def load_zone(saved: str | float | None) -> Any:
    if not isinstance(saved, str):
        return None if saved is None else datetime.timezone(datetime.timedelta(seconds=saved))
    require(zone := _find_zone(saved), f"this machine does not know the time zone {saved!r}")
    return zone


def _find_zone(name: str) -> Any:
    try:
        return pd.Timestamp(0, tz="UTC").tz_convert(name).tz if _ZONE_NAME.fullmatch(name) else None
    except (LookupError, ValueError, TypeError, OSError):
        return None
