"""Telling whether two calls were given the same options."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def fingerprint(value: Any) -> str:
    """A short text that equal values share, in this run and in later ones."""
    return hashlib.sha256(_text(value).encode()).hexdigest()[:16]


def _text(value: Any) -> str:
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, pd.DataFrame):
        return value.to_csv()
    if isinstance(value, Mapping | pd.Series):
        return repr(sorted((_text(key), _text(item)) for key, item in value.items()))
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        # A list of one column or period means what its element means.
        return _text(value[0]) if len(value) == 1 else repr([_text(item) for item in value])
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
