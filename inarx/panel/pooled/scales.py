"""What multiplies a series' level: its exposure, regression effects, seasonal profiles and special days."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from inarx._typing import Array
from inarx.inputs.dates.cycles import DAY, usual_step
from inarx.panel.layout import Panel
from inarx.panel.pooled.cycles import Cycle, Season
from inarx.panel.pooled.dates import KINDS, Dates
from inarx.panel.pooled.effects import Effects
from inarx.panel.pooled.levels import Levels
from inarx.panel.pooled.spikes import cap_spikes, ceilings_of

# Regression effects are measured within the slots of a cycle no longer than this, if it comes round three times.
_MOST_STRATA = 24

State = dict[str, Array]


class Factors(NamedTuple):
    """For each cell, the exposure times the special days' factors; the regression effects; and the seasonal factors."""

    given: Array
    effects: Array
    seasonal: Array

    @property
    def known(self) -> Array:
        return self.given * self.effects

    @property
    def scale(self) -> Array:
        return self.given * self.effects * self.seasonal


@dataclass(frozen=True)
class Scales:
    """What the series share. `parts` are the cycles and the kinds of special day, in the order of their estimation."""

    seasons: tuple[Season, ...]
    effects: Effects | None
    levels: Levels
    parts: tuple[Cycle | Dates, ...]

    @property
    def cycles(self) -> list[Cycle]:
        return [part for part in self.parts if isinstance(part, Cycle)]

    @property
    def lags(self) -> list[int]:
        """The distances at which a high count is confirmed by another."""
        years = [364, 365, 366] if any(round(season.period) == 365 for season in self.seasons) else []
        return [1, *(round(season.period) for season in self.seasons), *years]

    @classmethod
    def learn(cls, panel: Panel, groups: Array, count: int, seasons: tuple[Season, ...], holidays: Any) -> Self:
        """`groups` has each series' place among `count` groups, or −1."""
        panel, scale = _open_periods(panel)
        scales = cls(seasons, None, Levels.learn(panel, scale, groups, count), ())
        if panel.columns:
            short = [one.count for one in seasons if one.period == one.count <= _MOST_STRATA]
            strata = short[0] if short and 3 * short[0] <= panel.calendar.length else 1
            scales = replace(scales, effects=Effects.learn(panel, scale, strata))
        panel, effects, _ = scales._screen(panel, scale)
        scale = scale * effects
        levels, parts = Levels.learn(panel, scale, groups, count), list[Cycle | Dates]()
        taken = np.zeros(int(panel.ends.max(initial=1)), bool)
        # Special days are measured against the weekly pattern, and the yearly one is measured without them.
        clocked = [season for season in seasons if season.name]
        counted = [season for season in seasons if not season.name]
        in_order: list[Season | str] = [*clocked, *_kinds_of_day(panel, holidays), *counted]
        for what in in_order:
            if isinstance(what, Season):
                if cycle := Cycle.learn(panel, scale, levels, groups, what):
                    parts.append(cycle)
                    scale = scale * cycle.fit(panel, scale, levels, groups)[1]
            elif dates := Dates.learn(panel, scale, what, holidays, taken):
                parts.append(dates)
                scale = scale * _look_up(panel, dates.fit(panel, scale), dates.codes(panel.calendar, panel.positions))
                taken |= dates.codes(panel.calendar, np.arange(len(taken))) >= 0
        return replace(scales, levels=levels, parts=tuple(parts))

    def fit(self, panel: Panel, groups: Array) -> tuple[State, Array, Factors]:
        """Each series' own estimates, its counts with any spikes capped, and the factors of its history."""
        panel, given = _open_periods(panel)
        panel, effects, state = self._screen(panel, given)
        seasonal = np.ones(len(given))
        for k, part in enumerate(self.parts):
            scale = given * effects * seasonal
            if isinstance(part, Cycle):
                state[f"factors{k}"], held_out = part.fit(panel, scale, self.levels, groups)
                seasonal = seasonal * held_out
            else:
                state[f"factors{k}"] = part.fit(panel, scale)
                given = given * _look_up(panel, state[f"factors{k}"], part.codes(panel.calendar, panel.positions))
        return state, panel.y, Factors(given, effects, seasonal)

    def factors(self, panel: Panel, state: State) -> Factors:
        """The factors of periods after the history."""
        given = np.ones(len(panel.y)) if panel.exposure is None else np.nan_to_num(panel.exposure, nan=1.0)
        effects = np.ones(len(given)) if self.effects is None else self.effects.factors(panel, state)
        seasonal, positions = np.ones(len(given)), panel.positions
        for k, part in enumerate(self.parts):
            if isinstance(part, Cycle):
                seasonal *= _look_up(panel, state[f"factors{k}"], part.season.slots(panel.calendar, positions))
            else:
                given *= _look_up(panel, state[f"factors{k}"], part.codes(panel.calendar, positions))
        return Factors(given, effects, seasonal)

    def _screen(self, panel: Panel, exposure: Array) -> tuple[Panel, Array, State]:
        """The panel with its spikes capped, and the regression effects. A count that these explain is no spike."""
        state = {} if self.effects is None else self.effects.fit(panel, exposure)
        effects = np.ones(len(exposure)) if self.effects is None else self.effects.factors(panel, state)
        ceilings = ceilings_of(panel, exposure * effects)
        capped = replace(panel, y=cap_spikes(panel, exposure * effects, ceilings, self.lags))
        if self.effects is not None and (capped.y < panel.y).any():
            state = self.effects.fit(capped, exposure)
            effects = self.effects.factors(capped, state)
        return capped, effects, state | {"ceilings": ceilings}


def _open_periods(panel: Panel) -> tuple[Panel, Array]:
    """The panel without the counts of closed periods, and the exposure, which is 1 wherever no count depends on it."""
    if panel.exposure is None:
        return panel, np.ones(len(panel.y))
    is_open = panel.exposure > 0
    return replace(panel, y=np.where(is_open, panel.y, np.nan)), np.where(is_open, panel.exposure, 1.0)


def _kinds_of_day(panel: Panel, holidays: Any) -> tuple[str, ...]:
    given = () if holidays is None else KINDS[:1]
    if not len(panel) or not panel.calendar.dated:
        return given
    step = usual_step(panel.calendar)
    return given + KINDS[1:] if step <= DAY and panel.calendar.length >= 260 * (DAY / step) / 3 else given


def _look_up(panel: Panel, table: Array, columns: Array) -> Array:
    return table[np.arange(len(panel)).repeat(panel.lengths), columns]
