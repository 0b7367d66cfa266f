"""The hypotheses that a term of a formula has no effect."""

import numpy as np

from inarx._typing import Array
from inarx.estimation.layout import ParameterLayout
from inarx.models.endemic_epidemic.means import Structure


def term_restrictions(structure: Structure, layout: ParameterLayout) -> dict[str, Array]:
    """For each term, the matrix R such that Rθ = 0 leaves it without effect. Free levels are then equal."""
    identity, names = np.eye(len(layout)), layout.names
    restrictions: dict[str, Array] = {}
    for name, part in structure.parts.items():
        places: dict[str, list[int]] = {}
        for place in np.flatnonzero(layout.mask(name, f"{name}_each")).tolist():
            places.setdefault(layout.terms.get(names[place], names[place]), []).append(place)
        restrictions |= {term: identity[own] for term, own in places.items()}
        if part.levels in ("free", "pairs"):
            block, term = ("pairs", "C(pair)") if part.levels == "pairs" else (f"{name}_levels", "C(series)")
            if len(differences := np.diff(identity[layout.places(block)], axis=0)):
                restrictions[f"{name}.{term}"] = differences
    return restrictions
