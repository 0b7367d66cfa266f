"""Suspect data: counts far above anything else that their series has shown, and the report of those and of zeros."""

from functools import cache

import numpy as np

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.kernels import filters, smoothing
from inarx.panel.layout import Panel

# At most one count of a series, and this share of its positive counts besides, can be spikes.
_SHARE = 0.02
# A series with fewer positive counts has no law yet that could rule one out.
_FEWEST = 8


def ceilings_of(panel: Panel, scale: Array) -> Array:
    """For each series, the highest ordinary count per unit of scale, and the rate from which a count is a spike."""
    highest, mean, positive = smoothing.ceilings(panel.y, scale, panel.starts, _SHARE)
    return np.column_stack([highest, np.where(positive >= _FEWEST, highest + 4 * (highest - mean), np.inf)])


def cap_spikes(panel: Panel, scale: Array, ceilings: Array, lags: list[int]) -> Array:
    """The counts, with each spike lowered to the highest ordinary count.

    A high count is no spike if the next or the last period, or the same period of a neighbouring cycle, is high too.
    """
    highest, limit = (scale * column.repeat(panel.lengths) for column in ceilings.T)
    # The margin is for the noise of a small count.
    cells = np.flatnonzero(panel.y > limit + 3 * np.sqrt(highest) + 5)
    series = np.searchsorted(panel.starts, cells, "right") - 1
    alone = np.ones(len(cells), bool)
    for lag in (*lags, *(-lag for lag in lags)):
        other = np.clip(cells + lag, panel.starts[series], panel.starts[series + 1] - 1)
        rises = panel.y[other] - highest[other] > (panel.y[cells] - highest[cells]) / 5
        alone &= ~(rises & (other == cells + lag))
    y = panel.y.copy()
    y[cells[alone]] = np.ceil(highest[cells[alone]])
    return y


def suspect_data(state: dict[str, Array], calendar: Calendar) -> dict[int, str]:
    """A message for each series that has had spikes, or runs of zeros that its own law rules out."""
    records, label, messages = state["records"], cache(calendar.label), {}
    for one in np.flatnonzero((state["spikes"] > 0) | (records["passed_over"] > 0)).tolist():
        told = []
        if spikes := state["spikes"][one]:
            which = "The count" if spikes == 1 else f"Each of {spikes} counts, the last"
            told.append(
                f"{which} at {label(state['last_spike'][one])}{',' if spikes > 1 else ''} is a spike far above the "
                "series' other counts, and was taken as the highest of those."
            )
        if records["surprise"][one] >= filters.RULED_OUT:
            told.append(
                f"It ends in a run of zeros of length {records['run'][one]:.0f}, which its earlier counts rule out. It "
                "may be out of stock or have ended, and the forecast allows for both."
            )
        elif records["passed_over"][one]:
            told.append(
                f"A run of zeros up to {label(state['last_ruled_out'][one])} is ruled out by its earlier counts, as "
                "if it was out of stock. Such runs were passed over."
            )
        messages[one] = " ".join(told)
    return messages
