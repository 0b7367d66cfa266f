"""The exposure or trials of a sample, put on the calendar of its counts."""

from typing import Any

import pandas as pd

from inarx._warnings import Note
from inarx.inputs.tables.by_series import read_sizes_by_series
from inarx.inputs.tables.regressors import (
    align_with_counts,
    as_vector,
    read_column,
)
from inarx.inputs.tables.source import Recipe, Rules
from inarx.inputs.tables.table import Placement
from inarx.inputs.tables.trials import read_trials
from inarx.inputs.values import read_exposure


def read_sample_exposure(
    recipe: Recipe, exposure: Any, index: pd.Index | None, length: int, placement: Placement, notes: list[Note]
) -> Any:
    """A column, or one for each series. `index` and `length` are those of the counts, and warnings join `notes`."""
    if exposure is None:
        return None

    def read(own: Any, place: int = 0) -> Any:
        return _read_sizes(recipe.rules, own, index, length, placement, notes)

    by_series = read_sizes_by_series(exposure, recipe.series, read, placement.calendar.label)
    return read(exposure) if by_series is None else by_series


def _read_sizes(
    rules: Rules, exposure: Any, index: pd.Index | None, length: int, placement: Placement, notes: list[Note]
) -> Any:
    if not rules.exposure:
        raise ValueError("This model takes no exposure. INAR, INGARCH and the Poisson models do.")
    what, read_sizes = f"The {rules.size_noun}", read_trials if rules.bounded else read_exposure
    exposure = as_vector(exposure, what)
    if pd.api.types.is_scalar(exposure):
        return read_column(None, exposure, placement, bounded=rules.bounded)
    own = align_with_counts(exposure, what, index, length, placement)
    sizes, warnings = own.spread_sizes(read_sizes(own.arrange(exposure), own.label))
    notes += warnings
    return sizes
