"""An offset, which is the logarithm of an exposure. A table keeps only the product of the two."""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from inarx.inputs.tables.regressors import as_vector, require_columns
from inarx.inputs.values import read_numbers

if TYPE_CHECKING:
    from inarx.inputs.tables.source import Recipe

# exp() of more than this, or of less than its negative, is beyond any size that data can have.
_LARGEST = 100.0


class Offset(NamedTuple):
    """How a model was given its offset: by the name of a `column` or not, and beside an exposure or not."""

    column: str | None
    beside_exposure: bool

    @classmethod
    def of(cls, offset: Any, exposure: Any) -> "Offset | None":
        return None if offset is None else cls(offset if isinstance(offset, str) else None, exposure is not None)


class _Pair(NamedTuple):
    exposure: Any
    offset: Any


def with_offset(exposure: Any, offset: Any) -> Any:
    """The two as one argument, which travels in the exposure's place until `fold_offset` takes it apart."""
    return exposure if offset is None else _Pair(exposure, offset)


def fold_offset(recipe: "Recipe", sizes: Any, names: Collection[str], column: Callable[[str], Any]) -> Any:
    """exposure·exp(offset), or the exposure as it came if there is no offset.

    `sizes` is what `with_offset` gave. A part that is left out, or named, is sought among the columns at hand.
    """
    exposure, offset = sizes if isinstance(sizes, _Pair) else (sizes, None)
    needs_both = recipe.offset is not None and recipe.offset.beside_exposure
    if offset is None and recipe.offset and recipe.offset.column in names and (needs_both or exposure is None):
        offset = recipe.offset.column
    if offset is None and not needs_both:
        return exposure
    if exposure is None and recipe.exposure in names:
        exposure = recipe.exposure
    if needs_both and (offset is None) != (exposure is None):
        lacking = "offset" if offset is None else "exposure"
        raise ValueError(f"The model has both an offset and an exposure, so it needs both here. Pass {lacking}= too.")
    if offset is None:
        return None
    if recipe.rules.bounded or not recipe.rules.exposure:
        raise ValueError(
            "An offset is the logarithm of an exposure, which this model does not take. Make it a regressor, and hold "
            "its coefficient at 1 with fit(fixed=...)."
        )
    require_columns(names, [part for part in (offset, exposure) if isinstance(part, str)], "The data")
    offset, exposure = (column(part) if isinstance(part, str) else part for part in (offset, exposure))
    factor = _exponential(as_vector(offset, "The offset"))
    return factor if exposure is None else _product(factor, as_vector(exposure, "The exposure"))


def _numbers(values: Any, what: str) -> Any:
    """Floats, in the same kind of container."""
    if isinstance(values, pd.Series):
        return pd.Series(read_numbers(values, what, lambda row: str(values.index[row])), values.index)
    numbers = read_numbers(np.atleast_1d(values), what, "row {}".format)
    return numbers if np.ndim(values) else numbers.item()


def _exponential(offset: Any) -> Any:
    offset = _numbers(offset, "The offset")
    if np.any(large := np.abs(offset) > _LARGEST):
        raise ValueError(
            f"The offset is {np.extract(large, offset)[0]:g} in one row, but an offset is a logarithm. Pass the sizes "
            "themselves as exposure=."
        )
    return np.exp(offset)


def _product(factor: Any, exposure: Any) -> Any:
    if np.ndim(factor) and np.ndim(exposure):
        both_labelled = isinstance(factor, pd.Series) and isinstance(exposure, pd.Series)
        if len(factor) != len(exposure) or (both_labelled and not factor.index.equals(exposure.index)):
            raise ValueError("The offset and the exposure must have the same rows. Put them in one DataFrame.")
    return factor * _numbers(exposure, "The exposure")
