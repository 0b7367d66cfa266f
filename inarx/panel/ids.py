"""The names of a panel's series, which stand in one column or in several. Several make a MultiIndex."""

from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.by_label import find_labels
from inarx.inputs.tables.timeline import number_labels


def number_series(frame: pd.DataFrame, columns: list[Any]) -> tuple[Array, pd.Index]:
    """The sorted ids, and each row's place among them: −1 if its id, or a part of that, is blank."""
    parts = [number_labels(frame[name], sort=True) for name in columns]
    if len(parts) == 1:
        return parts[0]
    rows = np.flatnonzero(np.all([codes >= 0 for codes, _ in parts], axis=0))
    combined = np.zeros(len(rows), np.int64)
    for codes, values in parts:
        combined, distinct = pd.factorize(combined * len(values) + codes[rows], sort=True)
    series, examples = np.full(len(frame), -1), np.zeros(len(distinct), np.int64)
    series[rows], examples[combined] = combined, rows
    return series, pd.MultiIndex(
        [values for _, values in parts], [codes[examples] for codes, _ in parts], names=columns
    )


def find_series(ids: pd.Index, frame: pd.DataFrame, columns: list[Any]) -> Array:
    """The place among `ids` of each row's series, or −1."""
    if len(columns) == 1:
        return _find_values(ids, frame[columns[0]])
    found = [_find_values(level, frame[name]) for level, name in zip(ids.levels, columns)]
    return pd.MultiIndex.from_arrays(ids.codes).get_indexer(pd.MultiIndex.from_arrays(found))


def _find_values(known: pd.Index, values: Any) -> Array:
    codes, found = pd.factorize(values)
    return np.append(find_labels(known.astype(object), pd.Index(np.asarray(found, object))), -1)[codes]


def index_of_rows(ids: pd.Index, series: Array, periods: pd.Index, places: Array, time: Any) -> pd.MultiIndex:
    """The labels of rows that are given by their places among the ids and the periods. Each id column is a level."""
    if isinstance(ids, pd.MultiIndex):
        levels, codes = list(ids.levels), [own[series] for own in ids.codes]
    else:
        levels, codes = [ids], [series]
    return pd.MultiIndex([*levels, periods], [*codes, places], names=[*ids.names, time]).remove_unused_levels()
