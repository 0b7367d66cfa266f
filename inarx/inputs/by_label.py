"""Values that are given one for each row or series, and are matched to them by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.options import listed


def has_labels(values: Any) -> bool:
    return isinstance(values, pd.Series | Mapping)


def as_series(values: Any) -> pd.Series:
    """A Series, or a mapping as one. Keys that are tuples make a MultiIndex."""
    return values if isinstance(values, pd.Series) else pd.Series(dict(values), dtype=object)


def find_labels(known: pd.Index, wanted: pd.Index) -> Array:
    """The place of each wanted label among the known ones, which are distinct, or −1.

    Levels with the same names may come in another order. The id 7 is also found as "7", as a CSV header has it.
    """
    if known.nlevels != wanted.nlevels:
        return np.full(len(wanted), -1)
    if known.nlevels > 1 and None not in wanted.names and set(known.names) == set(wanted.names):
        known = known.reorder_levels(wanted.names)
    if known.equals(wanted):
        return np.arange(len(wanted))
    places = known.get_indexer(wanted)
    if (places < 0).any() and (texts := _as_text(known)).is_unique:
        places = np.where(places < 0, texts.get_indexer(_as_text(wanted)), places)
    return places


def _as_text(labels: pd.Index) -> pd.Index:
    if labels.nlevels == 1:
        return labels.astype(str)
    return pd.MultiIndex.from_arrays([labels.get_level_values(level).astype(str) for level in range(labels.nlevels)])


def match_by_label(values: Any, labels: pd.Index, name: str, *, complete: bool = True) -> pd.Series:
    """The value for each of the labels. Other labels are ignored. An absent one is an error if `complete`, or NaN."""
    values = as_series(values)
    if values.index.has_duplicates:
        repeated = values.index[values.index.duplicated()].unique()
        raise ValueError(f"{name} has more than one value for {listed(repeated, 5)}. Keep one for each.")
    places = find_labels(values.index, labels)
    absent = places < 0
    if absent.all() or (complete and absent.any()):
        raise ValueError(
            f"{name} has no value for {listed(labels[absent][:6], 5)} ({absent.sum():,} of {len(labels):,}). Its "
            f"values are matched by label, and its own labels are {listed(values.index[:4], 3)}."
        )
    return values.reset_index(drop=True).reindex(places).set_axis(labels)


def read_numbers_by_label(values: Any, labels: pd.Index, name: str, *, complete: bool = True) -> Array:
    """A number for each label: from a Series or mapping by label, from a list in order, or one number for all."""
    if has_labels(values):
        values = match_by_label(values, labels, name, complete=complete)
        values = np.where(values.isna(), np.nan, values.to_numpy(object))
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}.") from None
    if numbers.ndim and numbers.shape != (len(labels),):
        raise ValueError(
            f"{name} needs one value for each of {len(labels):,} labels, such as {listed(labels[:1])}, but has the "
            f"shape {numbers.shape}. Pass a Series by label, or a list in their order."
        )
    return np.broadcast_to(numbers, len(labels)).copy()
