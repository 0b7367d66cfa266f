"""Seasonal profiles: the panel's or a group's, and each series' own, shrunk toward it."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.inputs.dates import cycles
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.cycles import seasonal_period
from inarx.kernels.profiles import CANDIDATES, average_profiles, baselines, describe, sums_by_slot
from inarx.panel.layout import Panel
from inarx.panel.pooled.priors import learn_prior

# A profile needs some dates that come round again: so many cycles for the panel's, and for a series' own.
_POOLED_CYCLES, _OWN_CYCLES = 1.2, 1.5
_LEAST_FACTOR = 0.01
# A shared profile may keep these shares of each cycle for the next.
_FADES = (1.0, 0.85, 0.6)


class Season(NamedTuple):
    """A cycle of `period` rows. One named "day", "week" or "month" follows the local clock. Others count rows."""

    period: float
    name: str = ""

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of slots."""
        return int(self.period)

    def label(self, calendar: Calendar) -> str:
        return self.name or ("year" if self in _natural_seasons(calendar) else f"season of {self.period:g}")

    def slots(self, calendar: Calendar, positions: Array) -> Array:
        if not self.name or not len(positions):
            return (positions / self.period % 1 * self.count + 1e-6).astype(np.int64) % self.count
        first = int(positions.min())
        stop = int(positions.max()) + 1
        if self.name != "month":
            return cycles.Cycle(calendar, self.name).season_of(first, stop)[positions - first]
        times = cycles.local_times(calendar, first, stop)
        return np.where(times.is_month_end, 30, times.day - 1)[positions - first]


def seasons_of(calendar: Calendar, periods: tuple[float, ...] | None) -> tuple[Season, ...]:
    """The seasons of the given lengths, or by default the calendar's own."""
    natural = _natural_seasons(calendar)
    if periods is None:
        return natural
    by_period = {season.period: season for season in natural if season.name != "month"}
    return tuple(by_period.get(period, Season(period)) for period in periods)


def _natural_seasons(calendar: Calendar) -> tuple[Season, ...]:
    """The year for months and weeks; the week, month and year for days; the day and the week for shorter periods."""
    if not calendar.dated:
        return ()
    step = cycles.usual_step(calendar)
    if step > cycles.DAY or cycles.DAY % step:
        period = seasonal_period(calendar)
        return () if period is None else (Season(period),)
    names = ["week"] if step == cycles.DAY else ["day", "week"]
    seasons = [Season(len(cycles.Cycle(calendar, name).seasons), name) for name in names]
    if step == cycles.DAY:
        week = seasons[0].period
        seasons += [Season(31, "month")] * (week == 7) + [Season(week * 365.25 / 7)]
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
    def learn(cls, panel: Panel, scale: Array, groups: Array, count: int, season: Season) -> tuple[Self, Array] | None:
        """The cycle and its factor in each cell, or None if the panel does not show it. There are `count` groups."""
        expected, indices, lives = baselines(panel.y, scale, panel.starts, round(season.period))
        weights = _importance(panel, expected / scale, (lives >= 0.95 * season.period) / indices)
        positions = panel.positions
        dates = positions[weights * expected > 0]
        if not len(dates) or np.ptp(dates) < _POOLED_CYCLES * season.period:
            return None
        length = int(dates.max()) + 1
        cells = (groups % (count + 1)).repeat(panel.lengths) * length + np.minimum(positions, length - 1)
        observed, usual = (
            np.bincount(cells, weights * values, (count + 1) * length).reshape(-1, length)
            for values in (np.nan_to_num(panel.y), expected)
        )
        slots = season.slots(panel.calendar, np.arange(length))
        profile, held_out = _shared_profile(observed.sum(axis=0), usual.sum(axis=0), slots, season)
        own = [_shared_profile(observed[row], usual[row] * held_out, slots, season) for row in range(count)]
        profiles = np.array([*(profile * one for one, _ in own), profile])
        cycle = cls(season, profiles, np.array([*(held_out * one for _, one in own), held_out]), np.ones(CANDIDATES))
        _, factors, merits = cycle.fit(panel, scale, groups)
        prior = learn_prior(merits)
        # Few panels have a pattern within the month. Shocks that the series share make each show a little by chance.
        evidence = special.logsumexp(merits - merits[:, :1], axis=1, b=prior).sum()
        if season.name == "month" and evidence < 3 + len(panel) * (profiles == 1).all():
            return None
        return replace(cycle, prior=prior), factors

    def fit(self, panel: Panel, scale: Array, groups: Array) -> tuple[Array, Array, Array]:
        """Each series' profile by slot, each cell's factor from the other cycles, and the candidates' merits."""
        season = self.season
        positions = panel.positions
        first = int(positions.min(initial=0))
        span = np.arange(first, int(positions.max(initial=0)) + 1)
        slots = season.slots(panel.calendar, span)
        by_date = self.profiles[:, slots]
        is_past = (span >= 0) & (span < self.held_out.shape[1])
        by_date[:, is_past] = self.held_out[:, span[is_past]]
        shared = by_date[groups.repeat(panel.lengths), positions - first]
        expected, indices, lives = baselines(panel.y, scale, panel.starts, round(season.period))
        indices = np.minimum(describe(panel.y, scale, panel.starts)[3], 1.1 * indices)
        importance = _importance(panel, expected / scale, lives >= _OWN_CYCLES * season.period)
        cells = panel.y, scale, expected * shared, importance, shared, slots[positions - first], panel.starts
        return average_profiles(*cells, indices, self.profiles[groups], _widths(season)[1], self.prior)


def _importance(panel: Panel, levels: Array, weights: Array) -> Array:
    """Each count's weight, given its series'. Noise grows with the level, so a boom must not outweigh other cycles."""
    usual = panel.sums(levels) / (panel.sums(levels > 0) + 1e-100) + 1e-100
    return (levels > 0) * weights.repeat(panel.lengths) / np.maximum(levels / usual.repeat(panel.lengths), 1.0)


def _widths(season: Season) -> tuple[int, int, int]:
    """How many neighbouring slots on each side may share their counts. A series' own profile has the middle width."""
    if season.period < 30 or season.name == "month":
        return 0, 0, 0
    # The week's own profile has the sharp edges of opening hours.
    own = round(season.period / 500) if season.name == "week" else max(round(season.period / 100), 1)
    return 0, own, max(round(season.period / 30), 3)


def _shared_profile(observed: Array, expected: Array, slots: Array, season: Season) -> tuple[Array, Array]:
    """The profile by slot and held out by date, with the smoothing, fading and shrinkage that best foretell each date.

    A storm that hits all series on one date is thus not taken for a season.
    """
    best = 0.0
    found = np.ones(season.count), np.ones(len(observed))
    start = int(np.argmax(expected > 0))
    observed, expected, slots = (one[start:] for one in (observed, expected, slots))
    for width, fade in itertools.product(sorted(set(_widths(season))), _FADES):
        above, below = (sums_by_slot(one, slots, season.count, width, fade) for one in (observed, expected))
        # One event is added to both sides, so that a slot of which nothing is known has no swing.
        by_slot, swing = ((above[k] + 1) / (below[k] + 1) - 1 for k in (0, 1))
        fit = (observed - expected) @ swing
        size = expected @ swing**2 + 1
        # The share is shrunk by its own error, which comes from how far the dates disagree.
        variance = np.sum(((observed - expected * (1 + fit / size * swing)) * swing) ** 2)
        share = np.clip(fit / size, 0, 1) * max(1 - 3 * variance / (fit**2 + 1e-100), 0)
        if (gain := 2 * share * fit - share**2 * size) > best:
            best = gain
            found = 1 + share * by_slot, 1 + share * np.pad(swing, (start, 0))
    return np.maximum(found[0], _LEAST_FACTOR), np.maximum(found[1], _LEAST_FACTOR)
