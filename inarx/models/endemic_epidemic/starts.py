"""Where the search for the maximum likelihood starts."""

from collections.abc import Iterator

import numpy as np

from inarx._typing import Array
from inarx.estimation.layout import ParameterLayout
from inarx.models.endemic_epidemic.means import Structure
from inarx.models.endemic_epidemic.sample import RegionSample

# The shares of the cases that the own and the spread part are first given, and the decay.
_GUESSES = ((0.5, 0.15, 2.0), (0.1, 0.4, 0.5), (0.1, 0.02, 5.0))


def first_guesses(structure: Structure, layout: ParameterLayout, sample: RegionSample) -> Iterator[Array]:
    """Rates that give about as many cases as there are. The law's shape is left at zero."""
    parts, links, size = structure.parts, structure.links, len(structure.series)
    seen = ~sample.missing
    sizes = 1.0 if sample.rows.sizes is None else sample.rows.sizes.reshape(len(seen), -1)
    # Half a case more keeps the rate of a series without any above zero.
    cases, exposures = np.nansum(sample.counts, axis=0) + 0.5, (seen * sizes).sum(axis=0)
    pooled = np.full(size, cases.sum() / exposures.sum())
    each = np.divide(cases, exposures, out=pooled.copy(), where=exposures > 0)
    reach = 1.0 if links is None or structure.has_decay else links.values.sum() / size
    for number, (own, spread, decay) in enumerate(_GUESSES):
        endemic = 1 - own * ("own" in parts) - spread * ("spread" in parts)
        rates = {
            "endemic": endemic * (each if parts["endemic"].levels == "free" else pooled),
            "own": np.full(size, own),
            "spread": np.full(size, spread / reach),
        }
        blocks = {
            key: value for name, part in parts.items() for key, value in part.start(rates[name], sample.rows).items()
        }
        if number == 0 and parts["endemic"].has_intercept:
            # The course of all the cases together shows the seasons, which saves Newton's method some steps.
            periods = np.flatnonzero(seen.any(axis=1))
            course = (np.nansum(sample.counts, axis=1)[periods] + 0.5) / (seen * sizes).sum(axis=1)[periods]
            blocks |= parts["endemic"].pattern(np.log(endemic * course), sample.rows[periods])
        yield layout.join(**blocks, decay=decay, lag_weights=0.7 / len(structure.lags), level_sd=0.5)
