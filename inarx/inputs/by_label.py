"""Values that are given one for each row or series, such as the populations of districts, and are matched by label."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.options import listed, suggestion
from inarx.inputs.values import as_vector, has_headings, to_pandas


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
    return pd.MultiIndex.from_frame(labels.to_frame(allow_duplicates=True).astype(str))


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
        values = match_by_label(values, labels, name, complete=complete).to_numpy(object, na_value=np.nan)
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


def positions_of(series: Sequence[str], labels: Any, what: str) -> Array:
    """Where each series is among the labels, which may have other names too."""
    places: dict[str, int] = {}
    for place, name in enumerate(map(str, labels)):
        if places.setdefault(name, place) != place:
            raise ValueError(f"The name {name!r} comes twice in {what}.")
    if absent := [name for name in series if name not in places]:
        raise ValueError(
            f"The names in {what} do not match the series: they lack {listed(absent)}."
            f"{suggestion(absent[0], places)} They are {listed(places)}."
        )
    return np.array([places[name] for name in series])


def split_by_series(values: Any, series: Sequence[str], what: str) -> list[Any] | None:
    """A number or a column for each series, or None if the values are the same for all.

    They differ if they come as a frame or an array with a column a series, or as a dict or a Series by name.
    """
    values = to_pandas(values)
    is_named = has_headings(values) and values.shape[1] > 1
    if is_named or isinstance(values, Mapping) or (isinstance(values, pd.Series) and _is_by_name(values, series)):
        parts = [part for _, part in values.items()]
        return [parts[place] for place in positions_of(series, values.keys(), what)]
    if not isinstance(values, np.ndarray | pd.DataFrame) or values.ndim != 2 or values.shape[1] == 1:
        return None
    if values.shape[1] != len(series):
        raise ValueError(f"There are {len(series)} series, but {values.shape[1]} columns in {what}.")
    return [column for _, column in values.items()] if isinstance(values, pd.DataFrame) else list(values.T)


def _is_by_name(values: pd.Series, series: Sequence[str]) -> bool:
    """Labels that are numbers are taken for periods, unless they are the series' names and no others."""
    if values.index.dtype.kind == "M" or isinstance(values.index, pd.PeriodIndex):
        return False
    labels = {str(label) for label in values.index}
    if values.index.dtype.kind in "iuf":
        return labels == set(series)
    return not labels.isdisjoint(series) or not any(character.isdigit() for character in "".join(labels))


def read_sizes(
    exposure: Any, series: Sequence[str], calendar: Calendar, read: Callable[[Any, Any], Array], earlier: Array | None
) -> Array:
    """An exposure in one column, or in one a series. If there is an `earlier` one, it has the form of that.

    `read` makes a column on the calendar from the values of one, and from the same column of `earlier`.
    """
    parts = None if len(series) == 1 else split_by_series(exposure, series, "the exposure")
    if parts is None and (earlier is None or earlier.ndim == 1):
        return read(as_vector(exposure, "The exposure"), earlier)
    if earlier is not None and earlier.ndim == 1:
        raise ValueError("The model has one exposure for all the series, so later periods must have one for all too.")
    columns = []
    for place, part in enumerate(parts or [exposure] * len(series)):
        try:
            columns.append(read(as_vector(part, "The exposure"), exposure_of(earlier, place)))
        except ValueError as error:
            error.args = (f"Series {series[place]!r}: {error}",)
            raise
    sizes = np.column_stack(columns)
    if (partly_closed := (sizes == 0) & (sizes != 0).any(axis=1, keepdims=True)).any():
        row, place = np.argwhere(partly_closed)[0]
        raise ValueError(
            f"The exposure of {series[place]!r} is 0 at {calendar.label(row)}, but a closure must hold for all the "
            "series. Give that series a positive exposure, and set its count to NaN if it was not observed."
        )
    return sizes


def column_of(regressor: str, series: str) -> str:
    """The name of the column that holds one series' values of a regressor."""
    return f"{regressor}[{series}]"


def exposure_of(exposure: Array | None, place: int) -> Array | None:
    """One series' exposure, whether or not each has its own."""
    return exposure if exposure is None or exposure.ndim == 1 else np.ascontiguousarray(exposure[:, place])


def as_columns(name: str, values: Any, columns: Sequence[str]) -> dict[str, Any]:
    """The values under their name, or under the name of each series' column if the model has it so in `columns`."""
    series = [column[len(name) + 1 : -1] for column in columns if column.startswith(f"{name}[")]
    if name in columns or len(series) < 2:
        return {name: values}
    parts = split_by_series(values, series, f"the regressor {name!r}") or [values] * len(series)
    return {column_of(name, one): part for one, part in zip(series, parts)}
