"""Checking that a model's options go together, and building the structure of its mean from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from inarx._typing import Array
from inarx.inputs.tables.source import Source
from inarx.models.endemic_epidemic.formulas import split_formula
from inarx.models.endemic_epidemic.means import Structure
from inarx.models.endemic_epidemic.neighbours import Links, read_neighbours
from inarx.models.endemic_epidemic.parts import Part
from inarx.models.endemic_epidemic.reading import varying_regressors

# The cost of a fit grows with the square of the number of pairs.
_MOST_PAIRS = 1000


def parts_in_use(
    endemic: Any, own: Any, spread: Any, has_neighbours: bool, has_decay: bool, lags: Sequence[int]
) -> dict[str, str]:
    """The formulas of the parts that are switched on."""
    texts = {"endemic": endemic, "own": own, "spread": spread}
    parts = {name: part for name, text in texts.items() if (part := split_formula(name, text, ()))}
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
        if spread.strip() != "1":
            raise ValueError(f"spread is {spread!r}, but cases have no links to spread along. Pass neighbours=.")
        del parts["spread"]
    if not lags:
        raise ValueError("order must have a lag. For a model without any, pass own=None and no neighbours.")
    if len(parts) == 1 and len(lags) > 1:
        raise ValueError("With no own part and no spread, the model has no use for several lags.")
    return {name: texts[name] for name in parts}


def build_structure(
    source: Source,
    formulas: Mapping[str, str],
    lasting: Mapping[str, Array],
    neighbours: Any,
    has_decay: bool,
    lags: Array,
) -> Structure:
    series, parts = source.recipe.series, {}
    for name, text in formulas.items():
        formula = split_formula(name, text, [*lasting, *varying_regressors(source)])
        assert formula is not None
        if formula.levels == "shrunk" and len(series) < 3:
            raise ValueError(f"shrunk(series) needs three series or more, to tell how far they differ, in {name}.")
        if formula.levels == "free" and (constant := [t for t in formula.regressors if t.regressor in lasting]):
            raise ValueError(
                f"In {name}, {constant[0].term!r} has one value for each series, so it cannot be told from free "
                "levels. Use shrunk(series) beside it."
            )
        parts[name] = Part(name, formula, source, lasting)
    if "spread" not in parts:
        return Structure(parts, series, None, has_decay, lags)
    links = (
        Links.between_all(len(series))
        if neighbours is None
        else read_neighbours(neighbours, series, distances=has_decay)
    )
    if not len(links.values):
        raise ValueError("No series is linked to another, so no case can spread. Leave neighbours and spread out.")
    if has_decay and not np.any(links.power_law(1.0)[1]):
        raise ValueError(
            'decay="power" needs distances, but in each row of neighbours all the links are equally long. If these '
            "are weights, leave decay out."
        )
    if parts["spread"].levels == "pairs" and len(links.values) > _MOST_PAIRS:
        raise ValueError(f"C(pair) would have {len(links.values):,} coefficients, beyond the limit of {_MOST_PAIRS:,}.")
    return Structure(parts, series, links, has_decay, lags)
