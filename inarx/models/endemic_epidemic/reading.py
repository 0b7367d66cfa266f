"""From the user's counts, regressors and three formulas to the model's data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.formulas.designs import ColumnsDesign
from inarx.inputs.formulas.formula import caller_namespace
from inarx.inputs.options import listed
from inarx.inputs.tables.by_series import column_of, split_by_series
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.reading import read_with_formulas
from inarx.inputs.tables.regressors import split_columns
from inarx.inputs.tables.series import split_series
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table import is_row_numbers
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import read_numbers
from inarx.models.endemic_epidemic.formulas import ROLES, split_formula

# The role of the regressors that differ both between the series and over time. Each has a column a series.
BY_SERIES = "by_series"


def read_data(
    rules: Rules, counts: Any, exog: Any, exposure: Any, formulas: Mapping[str, Any], settings: TableSettings
) -> tuple[Source, dict[str, Array]]:
    """The source, and the regressors that have one lasting value for each series."""
    counts = split_series(to_pandas(counts), rules)
    series = tuple(counts)
    exposure = _name_sizes(exposure, series, len(counts[series[0]]))
    shared, varying, lasting = _sort_regressors(to_pandas(exog), series)
    parts = {part: split_formula(part, text, [*varying, *lasting]) for part, text in formulas.items()}
    columns = {column_of(name, one): values for name, each in varying.items() for one, values in zip(series, each)}
    source = read_with_formulas(
        rules,
        counts,
        {ROLES[part]: formula.shared for part, formula in parts.items() if formula},
        shared | columns,
        caller_namespace(),
        exposure=exposure,
        settings=settings,
        further={BY_SERIES: ColumnsDesign(tuple(columns), rules.constant, constant=False)} if columns else {},
    )
    used = {term.regressor for formula in parts.values() if formula for term in formula.regressors}
    unused = [name for name in [*varying, *lasting] if name not in used]
    if unused or (shared and shared.keys().isdisjoint([*source.table.columns, source.recipe.exposure])):
        raise ValueError(
            f"exog has {listed(unused or shared)}, which no formula uses. Name a regressor in endemic=, own= or "
            "spread=, or leave it out."
        )
    return source, lasting


def _name_sizes(exposure: Any, series: tuple[str, ...], periods: int) -> Any:
    """An exposure without labels is for the series, in their order, if it has as many values as there are series."""
    if len(series) == 1:
        is_labelled = isinstance(exposure, pd.Series | Mapping)
        return (split_by_series(exposure, series, "the exposure") or [exposure])[0] if is_labelled else exposure
    has_no_labels = isinstance(exposure, list | tuple | np.ndarray) or (
        isinstance(exposure, pd.Series) and is_row_numbers(exposure.index)
    )
    if not has_no_labels or np.shape(exposure) != (len(series),):
        return exposure
    if periods == len(series):
        raise ValueError(
            f"The exposure has {periods} values, which may be for the series or for the periods. Pass a dict by "
            "name, or a table with a column a series."
        )
    return dict(zip(series, np.asarray(exposure).tolist()))


def _sort_regressors(
    exog: Any, series: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, list[Any]], dict[str, Array]]:
    """Those that all series share, those with a column a series, and those with a number a series."""
    if isinstance(exog, pd.DataFrame):
        exog = dict(exog.items()) if not isinstance(exog.columns, pd.RangeIndex) else exog
    if not isinstance(exog, Mapping):
        exog = split_columns(exog, "exog", "x")
    shared: dict[str, Any] = {}
    varying, lasting = {}, {}
    for name, values in exog.items():
        what = f"the regressor {name!r}"
        parts = split_by_series(values, series, what)
        if parts is None:
            shared |= split_columns({name: values}, "exog", "x")
        elif all(map(pd.api.types.is_scalar, parts)):
            numbers = read_numbers(pd.Series(parts), f"The regressor {name!r}", lambda place: repr(series[place]))
            if np.isnan(numbers).any():
                raise ValueError(f"The regressor {name!r} is missing for {series[np.isnan(numbers).argmax()]!r}.")
            lasting[str(name)] = numbers
        else:
            varying[str(name)] = parts
    return shared, varying, lasting


def varying_regressors(source: Source) -> list[str]:
    """The names of the regressors that have a column a series, in the order of their columns."""
    if BY_SERIES not in source.designs:
        return []
    series = source.recipe.series
    ending = column_of("", series[0])
    return [column.removesuffix(ending) for column in source.designs[BY_SERIES].variables[:: len(series)]]
