"""What a user should know about the parameters of an endemic-epidemic model."""

from collections.abc import Iterator, Mapping

import numpy as np

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note
from inarx.inputs.options import listed
from inarx.models.endemic_epidemic.means import Structure
from inarx.models.endemic_epidemic.sample import RegionSample
from inarx.models.endemic_epidemic.transmission import Transmission

# A part that accounts for fewer cases than this, in the whole sample, is all but zero.
_NO_CASES = 1e-6
_SHRUNK = Note(
    "The shrunk levels maximise a penalised likelihood. The log-likelihood leaves the penalty out, and the "
    "information criteria count each level in full. Compare such models with backtest."
)
_GROWS = Note("The spectral radius of the average rates is 1 or more, so forecasts grow without end.")


def fit_notes(
    structure: Structure, cases: Mapping[str, Array], rates: Transmission, sample: RegionSample
) -> list[Note]:
    """`cases` are those expected from each part, by period and series."""
    notes = list(_vanished(structure, cases, rates, sample))
    if structure.shrunk:
        notes.append(_SHRUNK)
    if rates.average_reaches_one():
        notes.append(_GROWS)
    return notes


def _vanished(
    structure: Structure, cases: Mapping[str, Array], rates: Transmission, sample: RegionSample
) -> Iterator[Note]:
    series, links = np.array(structure.series, object), structure.links
    for name, part in structure.parts.items():
        vanished = np.nansum(cases[name], axis=0) < _NO_CASES
        if vanished.all():
            cure = {"own": " Pass own=None to leave it out.", "spread": " The model may do without neighbours."}
            text = f"The {name} part is all but zero, on the model's boundary, so its coefficients mean little."
            yield Note(text + cure.get(name, ""), BoundaryWarning)
        elif part.levels == "free" and vanished.any():
            yield Note(
                f"The {name} part is all but zero in {listed(series[vanished])}, whose free levels and their "
                "standard errors therefore mean little. Levels from shrunk(series) stay finite."
            )
        elif part.levels == "pairs" and links is not None:
            reach = np.broadcast_to(rates.spread.max(axis=0), len(series))[links.targets]
            passed = rates.weights[links.sources, links.targets] * np.nansum(sample.counts, axis=0)[links.sources]
            if (idle := passed * reach < _NO_CASES).any():
                pairs = series[links.sources[idle]] + "." + series[links.targets[idle]]
                text = (
                    f"The spread is all but zero in the pairs {listed(pairs)}, on the model's boundary, so their "
                    "levels and standard errors mean little."
                )
                yield Note(text, BoundaryWarning)
