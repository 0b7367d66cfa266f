"""Tables and columns of other libraries, such as polars and Arrow, converted to pandas."""

from typing import Any

import numpy as np
import pandas as pd

# These never need narwhals, which takes a while to import.
_FAMILIAR = ("builtins", "numpy", "pandas", "dask", "dask_expr", "inarx")


def to_pandas(values: Any) -> Any:
    """A DataFrame or Series, if the values are another library's table or column. Anything else stays as it is."""
    if isinstance(values, np.ndarray):
        return values
    if isinstance(values, pd.DataFrame):
        return _without_views(values)
    if isinstance(values, pd.Series):
        return _as_text(values) if _is_view(values.dtype) else values
    library = type(values).__module__.partition(".")[0]
    if library in _FAMILIAR:
        return values

    import narwhals

    if library == "pyarrow":
        values = _as_arrow_table_or_column(values)
    found = narwhals.from_native(values, allow_series=True, pass_through=True)
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    if isinstance(found, narwhals.DataFrame):
        return pd.DataFrame({name: _read_column(found[name]) for name in found.columns}, copy=False)
    return _read_column(found) if isinstance(found, narwhals.Series) else values


def _as_arrow_table_or_column(values: Any) -> Any:
    """narwhals knows Arrow's tables and chunked arrays, but not the pieces that they are made of."""
    import pyarrow

    if isinstance(values, pyarrow.RecordBatch):
        return pyarrow.Table.from_batches([values])
    return pyarrow.chunked_array([values]) if isinstance(values, pyarrow.Array) else values


def _read_column(column: Any) -> pd.Series:
    """The column goes through numpy, because polars' own conversion needs pyarrow."""
    import narwhals

    dtype, name = column.dtype, column.name or None
    if dtype == narwhals.Datetime and dtype.time_zone is not None:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants, name=name).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    arrow_type = getattr(column.to_native(), "type", None)
    if getattr(arrow_type, "ordered", False) or hasattr(arrow_type, "extension_name"):
        # narwhals knows neither the order of Arrow's categories nor pandas' periods.
        return column.to_native().to_pandas().rename(name)
    if dtype == narwhals.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True), name=name)
    if dtype.is_integer() and (column.null_count() or dtype in (narwhals.Int128, narwhals.UInt128)):
        # As floats, long ids would lose digits.
        return pd.Series(column.to_list(), dtype="Int64" if abs(column.max() or 0) < 2**63 else object, name=name)
    if dtype.is_temporal() or dtype.is_integer() or dtype.is_float() or dtype == narwhals.String:
        return pd.Series(column.to_numpy(), name=name)
    return pd.Series(column.to_list(), name=name)


def _is_view(dtype: Any) -> bool:
    """Whether a column holds Arrow's `string_view`, which pandas can store but not select from or compare."""
    return isinstance(dtype, pd.ArrowDtype) and "string_view" in str(dtype.pyarrow_dtype)


def _as_text(column: pd.Series) -> pd.Series:
    return pd.Series(np.array(column.array.__arrow_array__().to_pylist(), object), column.index, name=column.name)


def _without_views(frame: pd.DataFrame) -> pd.DataFrame:
    places = [place for place, dtype in enumerate(frame.dtypes.tolist()) if _is_view(dtype)]
    if places:
        frame = frame.copy(deep=False)
    for place in places:
        frame.isetitem(place, _as_text(frame.iloc[:, place]))
    return frame
