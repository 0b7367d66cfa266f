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
from inarx.panel.pooled.priors import Levels
from inarx.panel.pooled.screening import cap_spikes, since_launch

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
                if found := Cycle.learn(panel, scale, groups, count, what):
                    parts.append(found[0])
                    scale = scale * found[1]
            elif dates := Dates.learn(panel, scale, what, holidays, taken):
                parts.append(dates)
                scale = scale * _look_up(panel, dates.fit(panel, scale), dates.codes(panel.calendar, panel.positions))
                taken |= dates.codes(panel.calendar, np.arange(len(taken))) >= 0
        return replace(scales, levels=levels, parts=tuple(parts))

    def fit(self, panel: Panel, groups: Array) -> tuple[State, Array, Factors]:
        """Each series' own estimates, the counts of its active life with any spikes capped, and their factors."""
        panel, given = _open_periods(panel)
        panel, effects, state = self._screen(panel, given)
        seasonal = np.ones(len(given))
        for k, part in enumerate(self.parts):
            scale = given * effects * seasonal
            if isinstance(part, Cycle):
                state[f"factors{k}"], held_out, _ = part.fit(panel, scale, groups)
                seasonal = seasonal * held_out
            else:
                state[f"factors{k}"] = part.fit(panel, scale)
                given = given * _look_up(panel, state[f"factors{k}"], part.codes(panel.calendar, panel.positions))
        return state, panel.y, Factors(given, effects, seasonal)

    def factors(self, panel: Panel, state: State) -> tuple[Factors, dict[str, Array]]:
        """The factors of periods after the history, by kind and each under its name."""
        given = _exposure(panel)
        named = {} if panel.exposure is None else {"exposure": given}
        effects = seasonal = np.ones(len(given))
        if self.effects is not None:
            each = self.effects.factors(panel, state)
            named |= zip(self.effects.names, each.T)
            effects = each.prod(axis=1)
        for k, part in enumerate(self.parts):
            if isinstance(part, Cycle):
                factors = _look_up(panel, state[f"factors{k}"], part.season.slots(panel.calendar, panel.positions))
                named[part.season.label(panel.calendar)] = factors
                seasonal = seasonal * factors
            else:
                codes = part.codes(panel.calendar, panel.positions)
                factors = _look_up(panel, state[f"factors{k}"], codes)
                for code in np.unique(codes[codes >= 0]):
                    named[part.labels[code]] = np.where(codes == code, factors, 1.0)
                given = given * factors
        return Factors(given, effects, seasonal), named

    def _screen(self, panel: Panel, exposure: Array) -> tuple[Panel, Array, State]:
        """The panel with its spikes capped, and the regression effects. A count that these explain is no spike."""
        if self.effects is None:
            return replace(panel, y=cap_spikes(panel, exposure, self.lags)), np.ones(len(exposure)), {}
        state = self.effects.fit(panel, exposure)
        scale = exposure * self.effects.factors(panel, state).prod(axis=1)
        capped = replace(panel, y=cap_spikes(panel, scale, self.lags))
        if (capped.y < panel.y).any():
            state = self.effects.fit(capped, exposure)
        return capped, self.effects.factors(capped, state).prod(axis=1), state


def _exposure(panel: Panel) -> Array:
    """The exposure times the share of each count that has been reported."""
    exposure = np.ones(len(panel.y)) if panel.exposure is None else np.nan_to_num(panel.exposure, nan=1.0)
    return exposure * np.nan_to_num(panel.extras.get("completeness", 1.0), nan=1.0)


def _open_periods(panel: Panel) -> tuple[Panel, Array]:
    """The panel with the counts of each series' active life alone, and the exposure, which is 1 in a closed period."""
    exposure = _exposure(panel)
    panel = replace(panel, y=np.where(exposure > 0, panel.y, np.nan))
    return replace(panel, y=since_launch(panel)), np.where(exposure > 0, exposure, 1.0)


def _kinds_of_day(panel: Panel, holidays: Any) -> tuple[str, ...]:
    given = () if holidays is None else KINDS[:1]
    if not len(panel) or not panel.calendar.dated:
        return given
    step = usual_step(panel.calendar)
    return given + KINDS[1:] if step <= DAY and panel.calendar.length >= 260 * (DAY / step) / 3 else given


def _look_up(panel: Panel, table: Array, columns: Array) -> Array:
    return table[np.arange(len(panel)).repeat(panel.lengths), columns]
