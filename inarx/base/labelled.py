"""Vectors and matrices that are labelled by the names of a model's parameters."""

import threading
from functools import lru_cache

import numpy as np
import pandas as pd

from inarx._typing import Array


class Labels:
    """Building a Series from nothing takes a fifth of a small fit's time, so each is a copy of one kept here."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._index, self._values, self._lock = pd.Index(names), np.zeros(len(names)), threading.Lock()
        self._series = pd.Series(self._values, self._index, copy=False)
        assert np.may_share_memory(self._series.to_numpy(), self._values)

    def series(self, values: Array) -> pd.Series:
        with self._lock:
            self._values[:] = values
            return self._series.copy()

    def frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, index=self._index.view(), columns=self._index.view(), copy=True)


@lru_cache(maxsize=256)
def labels_for(names: tuple[str, ...]) -> Labels:
    return Labels(names)
