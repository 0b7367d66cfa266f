"""Seasonal profiles: the panel's or a group's, and each series' own, shrunk toward it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from inarx._typing import Array
from inarx.inputs.dates import cycles
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.seasons import seasonal_period
from inarx.kernels import smoothing
from inarx.kernels.profiles import baselines, sums_by_slot
from inarx.panel.layout import Panel
from inarx.panel.pooled.levels import Levels
from inarx.panel.pooled.weights import learn_prior, posterior

# The candidates are no profile, the panel's, and the series' own with these prior deviations from the panel's.
_DEVIATIONS = (0.04, 0.12, 0.4, 1.5)
# A profile needs some dates that come round again: so many cycles for the panel's, and for a series' own.
_POOLED_CYCLES, _OWN_CYCLES = 1.2, 1.5
_LEAST_FACTOR = 0.01
# A quasi-likelihood overstates its evidence, so it counts for this much.
_TRUST = 0.5


class Season(NamedTuple):
    """A cycle of `period` rows. One named "day" or "week" follows the local clock, and the others count rows."""

    period: float
    name: str = ""

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of slots."""
        return int(self.period)

    def slots(self, calendar: Calendar, positions: Array) -> Array:
        if not self.name or not len(positions):
            return (positions / self.period % 1 * self.count + 1e-6).astype(np.int64) % self.count
        first = int(positions.min())
        return cycles.Cycle(calendar, self.name).season_of(first, int(positions.max()) + 1)[positions - first]


def seasons_of(calendar: Calendar, periods: tuple[float, ...] | None) -> tuple[Season, ...]:
    """The seasons of the given lengths, or by default the calendar's own."""
    natural = _natural_seasons(calendar)
    if periods is None:
        return natural
    by_period = {season.period: season for season in natural}
    return tuple(by_period.get(period, Season(period)) for period in periods)


def _natural_seasons(calendar: Calendar) -> tuple[Season, ...]:
    """The year for months and weeks; the week and the year for days; the day and the week for shorter periods."""
    if not calendar.dated:
        return ()
    step = cycles.usual_step(calendar)
    if step > cycles.DAY or cycles.DAY % step:
        period = seasonal_period(calendar)
        return () if period is None else (Season(period),)
    names = ["week"] if step == cycles.DAY else ["day", "week"]
    seasons = [Season(len(cycles.Cycle(calendar, name).seasons), name) for name in names]
    if step == cycles.DAY:
        seasons.append(Season(seasons[0].period * 365.25 / 7))
    return tuple(season for season in seasons if season.period > 1)


@dataclass(frozen=True)
class Cycle:
    """The shared profiles, with a row for each group and a last one for the whole panel.

    `profiles` has a factor for each slot. `held_out` has one for each position of the history, as the other cycles
    alone give it. `prior` has the shares of the series that follow each candidate.
    """

    season: Season
    profiles: Array
    held_out: Array
    prior: Array

    @classmethod
    def learn(cls, panel: Panel, scale: Array, levels: Levels, groups: Array, season: Season) -> Self | None:
        """None if the panel is too short to show the cycle."""
        whole = panel.sums(~np.isnan(panel.y)) >= season.period
        positions, counts = panel.positions, np.nan_to_num(panel.y)
        dates = positions[whole.repeat(panel.lengths) & ~np.isnan(panel.y)]
        if not len(dates) or np.ptp(dates) < _POOLED_CYCLES * season.period:
            return None
        expected = baselines(panel.y, scale, panel.starts, round(season.period))
        weights = (whole / _dispersion(panel, counts, expected)).repeat(panel.lengths)
        length, rows = int(dates.max()) + 1, len(levels.shapes)
        cells = (groups % rows).repeat(panel.lengths) * length + np.minimum(positions, length - 1)
        observed, usual = (
            np.bincount(cells, weights * values, rows * length).reshape(rows, length) for values in (counts, expected)
        )
        slots = season.slots(panel.calendar, np.arange(length))
        profile, held_out = _shared_profile(observed.sum(axis=0), usual.sum(axis=0), slots, season)
        own = [_shared_profile(observed[row], usual[row] * held_out, slots, season) for row in range(rows - 1)]
        profiles = np.array([*(profile * one for one, _ in own), profile])
        cycle = cls(season, profiles, np.array([*(held_out * one for _, one in own), held_out]), np.empty(0))
        return replace(cycle, prior=learn_prior(cycle._candidates(panel, scale, levels, groups)[2]))

    def fit(self, panel: Panel, scale: Array, levels: Levels, groups: Array) -> tuple[Array, Array]:
        """Each series' profile by slot, and each cell's factor as the other cycles alone give it."""
        profiles, factors, merits = self._candidates(panel, scale, levels, groups)
        weights = posterior(merits, self.prior).T
        return (
            np.sum([one * weight[:, None] for one, weight in zip(profiles, weights)], axis=0),
            np.sum([one * weight.repeat(panel.lengths) for one, weight in zip(factors, weights)], axis=0),
        )

    def _candidates(
        self, panel: Panel, scale: Array, levels: Levels, groups: Array
    ) -> tuple[list[Array], list[Array], Array]:
        season, positions, counts = self.season, panel.positions, np.nan_to_num(panel.y)
        slots, rows = season.slots(panel.calendar, positions), groups.repeat(panel.lengths)
        shared = self.profiles[rows, slots]
        past = (positions >= 0) & (positions < self.held_out.shape[1])
        shared[past] = self.held_out[rows[past], positions[past]]
        expected = shared * baselines(panel.y, scale, panel.starts, round(season.period))
        seen, _, _, indices = smoothing.describe(panel.y, scale, panel.starts)
        indices = np.minimum(indices, 1.1 * _dispersion(panel, counts, expected))
        long = (seen >= _OWN_CYCLES * season.period).repeat(panel.lengths)
        (observed, observed_elsewhere), (usual, usual_elsewhere) = (
            sums_by_slot(long * values, slots, panel.starts, season.count, _widths(season)[1])
            for values in (counts, expected)
        )
        profiles, factors = [np.ones_like(usual), self.profiles[groups]], [np.ones(len(scale)), shared]
        for deviation in _DEVIATIONS:
            # The posterior mean of a gamma factor with mean 1 and this deviation.
            events = indices / deviation**2
            profiles.append(profiles[1] * (observed + events[:, None]) / (usual + events[:, None]))
            events = events.repeat(panel.lengths)
            factors.append(shared * (observed_elsewhere + events) / (usual_elsewhere + events))
        prior = levels.shapes[groups] * indices, levels.rates[groups] * indices
        merits = [smoothing.quasi_likelihoods(panel.y, scale * one, panel.starts, *prior) for one in factors]
        return profiles, factors, _TRUST * np.column_stack(merits) / indices[:, None]


def _widths(season: Season) -> tuple[int, int, int]:
    """How many neighbouring slots on each side may share their counts. In a short cycle or one of hours, none do."""
    if season.period < 30 or (season.name == "week" and season.period <= 168):
        return 0, 0, 0
    return 0, max(round(season.period / (500 if season.name == "week" else 100)), 1), max(round(season.period / 30), 3)


def _dispersion(panel: Panel, counts: Array, expected: Array) -> Array:
    return np.maximum(panel.sums((counts - expected) ** 2) / np.maximum(panel.sums(expected), 1e-9), 1.0)


def _shared_profile(observed: Array, expected: Array, slots: Array, season: Season) -> tuple[Array, Array]:
    """The profile by slot and held out by date, with the smoothing and shrinkage that best foretell each date's total.

    A storm that hits all series on one date is thus not taken for a season.
    """
    whole = np.array([0, len(observed)])
    best, profile, held_out = 0.0, np.ones(season.count), np.ones(len(observed))
    for width in sorted(set(_widths(season))):
        above, below = (sums_by_slot(one, slots, whole, season.count, width) for one in (observed, expected))
        by_slot, swing = ((above[k] + 1e-9) / (below[k] + 1e-9) - 1 for k in (0, 1))
        fit, size = ((observed - expected) * swing).sum(), (expected * swing**2).sum() + 1e-12
        share = np.clip(fit / size, 0, 1)
        if (gain := 2 * share * fit - share**2 * size) > best:
            best = gain
            profile, held_out = (np.maximum(1 + share * one, _LEAST_FACTOR) for one in (by_slot[0], swing))
    return profile, held_out
