"""Reading the JSON of a saved file, with a check of each value's type, shape and range."""

import reprlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np

from inarx._typing import Array
from inarx.inputs.options import listed

Value = TypeVar("Value")

_DEEPEST = 40
_LARGEST = np.iinfo(np.int64).max


class UntrustedCodeError(ValueError):
    """A file is sound, but needs code that the caller has not allowed or has not defined."""


@dataclass(frozen=True)
class Entry:
    """A value of the file and the keys that lead to it. Each method returns it as one type, or raises ValueError."""

    value: Any
    path: tuple[str | int, ...] = ()

    def refuse(self, wanted: str) -> NoReturn:
        raise ValueError(f"{self._where} must be {wanted}, not {reprlib.repr(self.value)}")

    def __getitem__(self, key: str) -> "Entry":
        if key not in self._typed(dict, "an object"):
            raise ValueError(f"{self._where} has no {key!r}")
        return self.get(key)

    def get(self, key: str, default: Any = None) -> "Entry":
        """An entry that a file may lack, as those of older releases do."""
        return self._child(key, self._typed(dict, "an object").get(key, default))

    def optional(self, read: Callable[["Entry"], Value]) -> Value | None:
        return None if self.value is None else read(self)

    def members(self) -> dict[str, "Entry"]:
        return {key: self._child(key, value) for key, value in self._typed(dict, "an object").items()}

    def elements(self, length: int | None = None) -> list["Entry"]:
        values = self._typed(list, "a list")
        if length is not None and len(values) != length:
            self.refuse(f"a list of {length}")
        return [self._child(place, value) for place, value in enumerate(values)]

    def flag(self) -> bool:
        return self._typed(bool, "true or false")

    def text(self) -> str:
        return self._typed(str, "text")

    def texts(self) -> tuple[str, ...]:
        return tuple(element.text() for element in self.elements())

    def names(self) -> tuple[str, ...]:
        names = self.texts()
        if len(set(names)) < len(names):
            self.refuse("a list of different names")
        return names

    def choice(self, choices: Collection[str]) -> str:
        if self.text() not in choices:
            self.refuse(f"one of {listed(choices)}")
        return self.value

    def whole(self, least: int = 0, most: int = _LARGEST) -> int:
        if not least <= self._typed(int, "a whole number") <= most:
            self.refuse(f"from {least} to {most}")
        return self.value

    def real(self) -> float:
        return float(self.numbers(()))

    def numbers(self, shape: tuple[int | None, ...], *, missing: bool = True, infinite: bool = True) -> Array:
        """What `dump_numbers` wrote. In `shape`, None stands for any length."""
        cells = self._cells(shape)
        others = (cell for cell in cells.ravel() if type(cell) not in (int, float))
        if not all(cell in (None, "inf", "-inf") for cell in others):
            self.refuse("numbers")
        numbers = np.array(self.value, float)
        if not missing and np.isnan(numbers).any():
            self.refuse("without missing values")
        if not infinite and np.isinf(numbers).any():
            self.refuse("finite")
        return numbers

    def mask(self, length: int) -> Array:
        return np.array([element.flag() for element in self.elements(length)], bool)

    @property
    def _where(self) -> str:
        return ".".join(map(str, self.path)) or "the file"

    def _typed(self, kind: type, wanted: str) -> Any:
        # isinstance would take true and false for whole numbers.
        if type(self.value) is not kind:
            self.refuse(wanted)
        return self.value

    def _child(self, key: str | int, value: Any) -> "Entry":
        if len(self.path) == _DEEPEST:
            raise ValueError(f"{self._where} is nested too deeply")
        return Entry(value, (*self.path, key))

    def _cells(self, shape: tuple[int | None, ...]) -> Array:
        wanted = f"an array of shape {shape}".replace("None", "any") if shape else "a number"
        try:
            cells = np.array(self.value, object)
        except ValueError:
            self.refuse(wanted)
        if cells.ndim != len(shape) or any(size not in (None, found) for size, found in zip(shape, cells.shape)):
            self.refuse(wanted)
        return cells


def dump_numbers(values: Array) -> Any:
    """Nested lists in strict JSON: null for NaN, and strings for the infinities."""
    if np.isfinite(values).all() and (values == np.floor(values)).all() and (np.abs(values) < 2**53).all():
        return values.astype(np.int64).tolist()
    plain = values.astype(object)
    plain[np.isnan(values)], plain[values == np.inf], plain[values == -np.inf] = None, "inf", "-inf"
    return plain.tolist()
