"""The options that say how a table is read, which every model and function takes alike."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from inarx.inputs.dates.frequency import read_offset
from inarx.inputs.options import listed, read_choice, read_flag, read_whole, suggestion

GAPS = ("error", "missing", "zero")
DUPLICATES = ("error", "sum")
NEGATIVE = ("error", "zero", "missing")
MISSING = ("none", "drop", "raise")


class _SharedOptions(TypedDict, total=False):
    """The options as users pass them. `Model` describes each."""

    gaps: str
    freq: Any
    duplicates: str
    negative: str
    cumulative: bool
    carry: bool | str | Sequence[str]


class TableOptions(_SharedOptions, total=False):
    """With the options of statsmodels' models too, which only a model's constructor and `from_formula` take."""

    missing: str
    offset: Any
    family: Any


TABLE_OPTIONS = tuple(_SharedOptions.__annotations__)
MODEL_OPTIONS = tuple(TableOptions.__annotations__)


@dataclass(frozen=True)
class TableSettings:
    """The options, checked and with their defaults. `counts_rows` says that the table has no column of counts."""

    gaps: str = "error"
    freq: Any = None
    duplicates: str = "error"
    negative: str = "error"
    cumulative: bool = False
    carry: bool | tuple[str, ...] = False
    counts_rows: bool = False
    missing: str = "none"

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> "TableSettings":
        """The settings among `options`, which may hold other keywords too."""
        if options.keys().isdisjoint(MODEL_OPTIONS):
            return _DEFAULTS
        return cls(
            gaps=read_choice("gaps", options.get("gaps", "error"), GAPS),
            freq=_read_freq(options.get("freq")),
            duplicates=read_choice("duplicates", options.get("duplicates", "error"), DUPLICATES),
            negative=read_choice("negative", options.get("negative", "error"), NEGATIVE),
            cumulative=read_flag("cumulative", options.get("cumulative", False)),
            carry=_read_carry(options.get("carry", False)),
            missing=read_choice("missing", options.get("missing", "none"), MISSING),
        )

    @property
    def is_binned(self) -> bool:
        """Whether rows are added up within the periods of `freq`."""
        return self.duplicates == "sum" and self.freq is not None

    def counting_rows(self) -> "TableSettings":
        """The settings for a log in which each row is one case."""
        if self.duplicates != "sum" or self.cumulative:
            raise ValueError(
                'Without a column of counts the rows are counted. That needs duplicates="sum", and not cumulative=True.'
            )
        return replace(self, counts_rows=True)

    def carries(self, name: str | None) -> bool:
        return self.carry if isinstance(self.carry, bool) else name in self.carry

    def check_carried(self, columns: Collection[str | None]) -> None:
        """Refuse a name in `carry` that is not among the regressors and the exposure."""
        names = [name for name in columns if name is not None]
        for name in () if isinstance(self.carry, bool) else self.carry:
            if name not in names:
                raise ValueError(
                    f"carry names {name!r}, which is not a regressor of the model.{suggestion(name, names)} "
                    f"Its regressors are {listed(names)}."
                )


def _read_carry(carry: Any) -> bool | tuple[str, ...]:
    if isinstance(carry, bool | np.bool_):
        return bool(carry)
    names = list(carry) if pd.api.types.is_list_like(carry) and not isinstance(carry, Mapping) else [carry]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"carry must be True, False or the names of regressors, not {carry!r}.")
    return tuple(dict.fromkeys(names))


def _read_freq(freq: Any) -> Any:
    """Text, an offset or a whole number. Which of them suits the dates is checked once those are read."""
    if freq is None or isinstance(freq, str | pd.offsets.BaseOffset):
        return freq
    return read_whole("freq", freq, 1) if isinstance(freq, Real) else read_offset(freq)


_DEFAULTS = TableSettings()
