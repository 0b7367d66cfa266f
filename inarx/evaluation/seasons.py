"""Which seasons of a cycle a sample has counts in. A shop that never opens on Sundays has six of seven."""

import numpy as np

from inarx._typing import Array
from inarx.inputs.dates.cycles import Cycle

# A sample needs so many cycles before anything is said about its seasons.
FEWEST_CYCLES = 2


def _season_of(rows: Array, period: float) -> Array:
    # A cycle of 52.18 weeks ends in a fraction of a season, which goes with the one before it.
    return np.minimum(rows % period, int(period) - 1).astype(np.int64)


def has_a_level_a_season(period: float | None) -> bool:
    """Whether a cycle is whole and short enough for each season to have a parameter."""
    return period is not None and period <= 24 and float(period).is_integer()


def count_by_season(marked: Array, period: float | None) -> Array:
    """The number of marked rows in each season. It is empty if there is no cycle, or the sample is too short."""
    if period is None or period < 2 or len(marked) < FEWEST_CYCLES * period:
        return np.empty(0, np.int64)
    return np.bincount(_season_of(np.flatnonzero(marked), period), minlength=int(period))


def unobserved_seasons(y: Array, period: float | None, steps: int | None = None) -> Array:
    """For each of the next periods, by default one cycle of them, whether the sample has no count in its season."""
    seen = count_by_season(~np.isnan(y), period)
    if period is None or not len(seen):
        return np.zeros(0, bool)
    return seen[_season_of(len(y) + np.arange(steps or len(seen)), period)] == 0


def observed_season_terms(y: Array, period: int, cycle: Cycle | None = None) -> str:
    """Formula terms with a level for each season that has counts, where season() would need them all.

    The season with the median level is the baseline, so the seasons that have no count take that level.
    """
    season_of = np.arange(len(y)) % period if cycle is None else cycle.season_of(0, len(y))
    seasons = np.unique(season_of[~np.isnan(y)])
    levels = [np.nanmean(y[season_of == season]) for season in seasons]
    others = seasons[seasons != seasons[np.argsort(levels)[(len(seasons) - 1) // 2]]]
    if cycle is None:
        return " + ".join(f"I(trend() % {period} == {season})" for season in others)
    return " + ".join(f"I(season({cycle.name!r}) == {cycle.seasons[season]!r})" for season in others)
