"""From the user's counts, regressors, formulas and neighbours to the model's data."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from inarx._typing import Array
from inarx.inputs.by_label import column_of, positions_of, split_by_series
from inarx.inputs.formulas.designs import Design
from inarx.inputs.formulas.formula import caller_namespace, through_patsy
from inarx.inputs.options import listed
from inarx.inputs.tables.reading import read_with_formulas, split_columns, split_series
from inarx.inputs.tables.sample_reader import Widened, as_long_frame, as_shared, widen, with_long_columns
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import has_headings, is_row_numbers, read_numbers, to_pandas
from inarx.models.endemic_epidemic.transmission import Links

# The role of the regressors that differ both between the series and over time. Each has a column a series.
BY_SERIES = "by_series"


# The role of each part's shared regressors in the model's data.
ROLES = {"endemic": "exog", "own": "own", "spread": "spread"}
_LEVELS = {"C(series)": "free", "series": "free", "shrunk(series)": "shrunk", "C(pair)": "pairs", "pair": "pairs"}


class SeriesRegressor(NamedTuple):
    """A term whose values differ between the series: a regressor as it is, or its logarithm."""

    term: str
    regressor: str
    logged: bool


class PartFormula(NamedTuple):
    """`shared` is a formula for the terms that all series share. `levels` is "free", "shrunk", "pairs" or None."""

    shared: str
    regressors: list[SeriesRegressor]
    levels: str | None


@lru_cache
def _describe(text: str) -> patsy.ModelDesc:
    return through_patsy(text, lambda: patsy.ModelDesc.from_formula(text))


def split_formulas(texts: Mapping[str, Any], by_series: Collection[str] = ()) -> dict[str, PartFormula]:
    """Those of the parts that are switched on. `by_series` names the regressors that are given for each series."""
    return {
        part: split for part, text in texts.items() if text is not None and (split := _split(part, text, by_series))
    }


def _split(part: str, text: Any, by_series: Collection[str]) -> PartFormula | None:
    if not isinstance(text, str):
        raise TypeError(f'{part} must be a formula such as "1" or "fourier(52, 1)", or None, not {text!r}.')
    description = _describe(text)
    if description.lhs_termlist:
        raise ValueError(f"{part} is {text!r}, but it must be only the right side of a formula.")
    if not description.rhs_termlist:
        return None
    shared = ["1" if patsy.INTERCEPT in description.rhs_termlist else "0"]
    regressors = []
    levels = []
    for term in description.rhs_termlist:
        code = term.name()
        logged = re.fullmatch(r"(?:np\.)?log\((\w+)\)", code)
        regressor = logged[1] if logged else code
        names = set(re.findall(r"[^\W\d]\w*", re.sub(r"\"[^\"]*\"|'[^']*'", "", code)))
        if code in _LEVELS:
            levels.append(_LEVELS[code])
        elif regressor in by_series:
            regressors.append(SeriesRegressor(code, regressor, bool(logged)))
        elif differing := sorted(names & {*by_series, "series", "pair"}):
            raise ValueError(
                f"The term {code!r} of {part} reads {differing[0]!r}, which differs between the series. Such a term "
                "must be C(series), shrunk(series), C(pair), a regressor's name, or np.log of one. Work out any "
                "other beforehand, and pass it in exog."
            )
        elif term.factors:
            shared.append(code)
    if len(levels) > 1:
        raise ValueError(f"{part} is {text!r}, but it may have only one of C(series), shrunk(series) and C(pair).")
    if levels == ["pairs"] and part != "spread":
        raise ValueError(f"C(pair) belongs in spread, not in {part}.")
    if levels and levels != ["shrunk"]:
        # Free levels take the intercept's place, so the shared terms are coded as they would be beside one.
        shared[0] = "1"
    return PartFormula(" + ".join(shared), regressors, levels[0] if levels else None)


def parts_in_use(
    texts: Mapping[str, Any], has_neighbours: bool, has_decay: bool, lags: Sequence[int]
) -> dict[str, str]:
    """The formulas of the parts that are switched on."""
    parts = split_formulas(texts)
    if "endemic" not in parts:
        raise ValueError('The model needs an endemic part, or no case could follow a period without any. Use "1".')
    has_pairs = "spread" in parts and parts["spread"].levels == "pairs"
    if has_neighbours and "spread" not in parts:
        raise ValueError("The spread part is switched off, so neighbours would not be used. Leave them out.")
    if has_decay and not has_neighbours:
        raise ValueError('decay="power" needs the distances between the series. Pass them as neighbours=.')
    if has_decay and has_pairs:
        raise ValueError("With C(pair) each link has its own coefficient, so there is no decay to fit. Keep one.")
    if "spread" in parts and not has_neighbours and not has_pairs:
        if texts["spread"].strip() != "1":
            raise ValueError(
                f"spread is {texts['spread']!r}, but cases have no links to spread along. Pass neighbours=."
            )
        del parts["spread"]
    if not lags:
        raise ValueError("order must have a lag. For a model without any, pass own=None and no neighbours.")
    if len(parts) == 1 and len(lags) > 1:
        raise ValueError("With no own part and no spread, the model has no use for several lags.")
    return {name: texts[name] for name in parts}


def read_data(
    rules: Rules,
    counts: Any,
    exog: Any,
    exposure: Any,
    formulas: Mapping[str, Any],
    settings: TableSettings,
    long: tuple[Any, Any, Any],
) -> tuple[Source, dict[str, Array]]:
    """The source, and the regressors that have one lasting value for each series.

    `long` names the columns of the ids, the dates and the counts, if the counts come as a long table.
    """
    timeline = None
    if long[0] is not None:
        settings = with_long_columns(settings, *long, exposure)
        counts, columns, timeline = _read_long(counts, formulas, settings)
        exposure = columns.pop(exposure) if isinstance(exposure, str) else exposure
        exog = {name: _simplest(table) for name, table in columns.items()} | _by_name(to_pandas(exog))
    elif long[1:] != (None, "y"):
        raise TypeError("time= and target= name the columns of a long table, so they need its id= too.")
    counts = split_series(to_pandas(counts), rules)
    series = tuple(counts)
    exposure = _name_sizes(exposure, series, len(counts[series[0]]))
    shared, varying, lasting = _sort_regressors(to_pandas(exog), series)
    parts = split_formulas(formulas, [*varying, *lasting])
    columns = {column_of(name, one): values for name, each in varying.items() for one, values in zip(series, each)}
    source = read_with_formulas(
        rules,
        counts,
        {ROLES[part]: formula.shared for part, formula in parts.items()},
        shared | columns,
        caller_namespace(),
        exposure=exposure,
        settings=settings,
        further={BY_SERIES: Design(tuple(columns), rules.constant, constant=False)} if columns else {},
        timeline=timeline,
    )
    used = {term.regressor for formula in parts.values() for term in formula.regressors}
    unused = [name for name in [*varying, *lasting] if name not in used]
    if unused or (shared and shared.keys().isdisjoint([*source.table.columns, source.recipe.exposure])):
        raise ValueError(
            f"exog has {listed(unused or shared)}, which no formula uses. Name a regressor in endemic=, own= or "
            "spread=, or leave it out."
        )
    return source, lasting


def _read_long(data: Any, formulas: Mapping[str, Any], settings: TableSettings) -> Widened:
    """The counts of a long table, its exposure, and the columns that the formulas name."""
    frame = as_long_frame(data, settings)
    if frame is None:
        found = [str(name) for name in getattr(to_pandas(data), "columns", ())]
        raise ValueError(f"The table has no column {settings.long_columns[0]!r} (see id=). It has {listed(found)}.")
    text = " ".join(map(str, formulas.values()))
    names = [name for name in frame.columns if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", text)]
    names = [name for name in names if name not in settings.long_columns[:3]]
    return widen(frame, dict.fromkeys([*names, *settings.long_columns[3:]]), settings)


def _simplest(table: pd.DataFrame) -> Any:
    """A regressor as one column if the series share it, or else as one value a series if it never changes."""
    if (shared := as_shared(table)) is not None:
        return shared
    return table.bfill().iloc[0] if (table.nunique() == 1).all() else table


def _by_name(exog: Any) -> dict[Any, Any]:
    if has_headings(exog):
        return dict(exog.items())
    return dict(exog) if isinstance(exog, Mapping) else split_columns(exog, "exog", "x")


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
    shared: dict[str, Any] = {}
    varying = {}
    lasting = {}
    for name, values in _by_name(exog).items():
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


def read_neighbours(neighbours: Any, series: Sequence[str], *, distances: bool) -> Links:
    """A zero is no link, and neither is an infinite distance. The diagonal is the own part's, and is passed over."""
    is_saved = isinstance(neighbours, tuple) and len(neighbours) == 4 and str(neighbours[0]) == "links"
    sources, targets, values = _saved(neighbours, len(series)) if is_saved else _entries(neighbours, series)
    apart = sources != targets
    is_bad = apart & (np.isnan(values) | (values < 0) | (np.isinf(values) & (not distances)))
    if is_bad.any():
        first = is_bad.argmax()
        noun = "distance" if distances else "weight"
        fault = "must not be negative" if values[first] < 0 else "must be a finite number"
        raise ValueError(
            f"In neighbours, the {noun} from {series[sources[first]]!r} to {series[targets[first]]!r} is "
            f"{values[first]:g}, but it {fault}. Use 0 where there is no link."
        )
    kept = np.flatnonzero(apart & (values > 0) & np.isfinite(values))
    kept = kept[np.lexsort((targets[kept], sources[kept]))]
    return Links(sources[kept].astype(np.int64), targets[kept].astype(np.int64), values[kept], len(series))


def _saved(option: tuple[Any, ...], size: int) -> tuple[Array, Array, Array]:
    sources, targets, values = (np.asarray(part, float) for part in option[1:])
    if not len(sources) == len(targets) == len(values) or not np.isin([sources, targets], np.arange(size)).all():
        raise ValueError("The links of neighbours do not match the series.")
    return sources.astype(np.int64), targets.astype(np.int64), values


def _entries(neighbours: Any, series: Sequence[str]) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the entries that are not zero."""
    shape = np.shape(neighbours)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"neighbours must be square, with a row and a column for each series, but its shape is {shape}. "
            "The names of the rows belong in its index, and it may have no other columns."
        )
    rows = columns = np.arange(len(series))
    if has_headings(neighbours):
        rows = positions_of(series, neighbours.index, "the rows of neighbours")
        columns = positions_of(series, neighbours.columns, "the columns of neighbours")
    if shape[0] != len(series):
        raise ValueError(
            f"neighbours has {shape[0]} rows and columns, which does not match the {len(series)} series. "
            "To fit some of the regions alone, pass neighbours.loc[names, names]."
        )
    if isinstance(neighbours, pd.DataFrame) and all(
        getattr(dtype, "fill_value", 1) == 0 for dtype in neighbours.dtypes
    ):
        neighbours = neighbours.sparse.to_coo()
    try:
        matrix = sparse.coo_array(neighbours if sparse.issparse(neighbours) else np.asarray(neighbours, float))
    except (TypeError, ValueError):
        raise ValueError("neighbours must hold numbers only. Use 0 where there is no link.") from None
    matrix = matrix.tocsr().tocoo()
    return np.argsort(rows)[matrix.row], np.argsort(columns)[matrix.col], matrix.data.astype(float)
