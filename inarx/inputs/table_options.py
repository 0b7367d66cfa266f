"""The options that say how a table is read, which every model and function takes alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypedDict

import pandas as pd

from inarx.inputs.frequency import read_offset
from inarx.inputs.options import read_choice, read_whole

GAPS = ("error", "missing", "zero")


class TableOptions(TypedDict, total=False):
    """The options as users pass them. `Model` describes each."""

    gaps: str
    freq: Any


TABLE_OPTIONS = tuple(TableOptions.__annotations__)


@dataclass(frozen=True)
class TableSettings:
    """The options, checked and with their defaults."""

    gaps: str = "error"
    freq: Any = None

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> "TableSettings":
        """The settings among `options`, which may hold other keywords too."""
        return cls(
            gaps=read_choice("gaps", options.get("gaps", "error"), GAPS),
            freq=_read_freq(options.get("freq")),
        )


def _read_freq(freq: Any) -> Any:
    """Text, an offset or a whole number. Which of them suits the dates is checked once those are read."""
    if freq is None or isinstance(freq, str | pd.offsets.BaseOffset):
        return freq
    return read_whole("freq", freq, 1) if isinstance(freq, Real) else read_offset(freq)
