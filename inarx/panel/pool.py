"""The model behind model="auto". It learns from its own errors at past origins, across the whole panel.

A `Pool` holds what the series share. A state holds what is known of each series: a dict of arrays with a row a series,
whose size does not grow with the history. `start` makes it, `advance` takes in new rows, and `forecast` reads it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.kernels import filters
from inarx.kernels.profiles import describe
from inarx.panel.joint import JointLaw
from inarx.panel.layout import Panel, rows_of
from inarx.panel.pooled.blend import Blend, Origins
from inarx.panel.pooled.cycles import Cycle, Season, seasons_of
from inarx.panel.pooled.priors import learn_prior
from inarx.panel.pooled.scales import Factors, Scales, State
from inarx.panel.pooled.screening import Demand
from inarx.panel.pooled.signals import Vantage, dispersion_index, mean_signals, merits_of, spread_signals
from inarx.panel.pooled.spread import Departures, Spread

# The filters follow each slot of a cycle that has no more slots than this.
_MOST_SLOTS = 340
_NO_MARKS = np.zeros(0, np.int64)


class Forecasts(NamedTuple):
    """`params` has a value a series. `factors` are what multiplies the level, by series and step."""

    law: JointLaw
    params: dict[str, Array]
    factors: dict[str, Array]


class FilterRun(NamedTuple):
    """By cell: the counts to learn from, the factors in the filters' units, the slots, and the plain levels after it.

    `records` and `cycles` are the filters after the marked cells.
    """

    y: Array
    factors: Factors
    slots: Array
    levels: Array
    records: Array
    cycles: Array

    def level_sums(self, panel: Panel, state: State, start: int) -> Array:
        """The sums of the series' plain levels after each position from `start` on. Noisy series count for less."""
        weights = (1 / dispersion_index(state["records"])).repeat(panel.lengths) * self.factors.seasonal
        places = panel.positions - start
        return np.column_stack([np.bincount(places, weights * level, 1) for level in self.levels.T])


@dataclass(frozen=True)
class Pool:
    """`prior` has the shares of the series that follow each smoother.

    `pulse` has the panel's latest moves after each position from `pulse_start` on.
    """

    groups: tuple[str, ...]
    scales: Scales
    prior: Array
    pulse: Array
    pulse_start: int
    blend: Blend
    spread: Spread

    @classmethod
    def learn(cls, panel: Panel, groups: Array, periods: tuple[float, ...] | None, holidays: Any) -> Self:
        """Learn to forecast `panel.steps` ahead. `groups` has a label for each series, which may be empty."""
        history = panel.with_steps(0)
        names = tuple(sorted(set(groups) - {""}))
        codes = _group_codes(names, groups)

        def learn_scales(counts: Panel) -> Scales:
            return Scales.learn(counts, codes, len(names), seasons_of(panel.calendar, periods), holidays)

        def scale_of(counts: Panel) -> Array:
            return learn_scales(counts).fit(counts, codes)[2].scale

        demand = Demand.estimate(history, scale_of)
        scales = learn_scales(history if demand is None else demand.panel)
        origins = Origins.choose(history, panel.steps)
        state, filtered = _start(scales, history, codes, origins.cells)
        prior = learn_prior(merits_of(state["records"]))
        pulse = _pulse_of(filtered.level_sums(history, state, 0))
        if demand is not None:
            # Expected demand varies less than demand does, so the forecasts are judged on draws.
            filtered.y[history.censored] = demand.draws(history)
        ahead = origins.cells[:, None] + np.arange(1, origins.steps + 1)
        cells = np.minimum(ahead, history.last_cells[origins.series, None])
        actual = np.where(cells == ahead, filtered.y[cells], np.nan)
        factors = Factors(*(one[cells] for one in filtered.factors))
        vantage = Vantage(
            filtered.records, filtered.cycles, filtered.slots[cells], pulse[origins.positions], factors, prior
        )
        mean = vantage.mean
        departures = Departures.of(vantage.records, origins.steps, _patience(scales))
        usual = np.where(departures.held(mean, actual), np.nan, actual)
        indices = dispersion_index(vantage.records)
        blend, corrections = Blend.learn(mean_signals(vantage), mean, usual, indices, origins)
        mean = mean * np.exp(corrections)
        spread = Spread.learn(mean, spread_signals(vantage, mean), departures, actual, origins.weights)
        return cls(names, scales, prior, pulse, 0, blend, spread)

    def start(self, panel: Panel, groups: Array) -> State:
        """The state of each series after its history."""
        return _start(self.scales, panel.with_steps(0), _group_codes(self.groups, groups))[0]

    def start_with_earlier(self, history: Panel, groups: Array, earlier: Array) -> tuple[State, State]:
        """As `start`, and also the state as it was before the position `earlier`, which follows each series' first."""
        marks = history.origin_cells + earlier - 1
        state, filtered = _start(self.scales, history, _group_codes(self.groups, groups), marks)
        return state, state | {"records": filtered.records, "cycles": filtered.cycles, "end": earlier}

    def without_history(self, since: int) -> Self:
        """The pool without what grows with the history. It serves the series that run to the position `since`."""
        parts = [
            replace(part, held_out=part.held_out[:, :0]) if isinstance(part, Cycle) else part
            for part in self.scales.parts
        ]
        dropped = int(np.clip(since - self.pulse_start, 0, len(self.pulse) - 1))
        scales = replace(self.scales, parts=tuple(parts))
        return replace(self, scales=scales, pulse=self.pulse[dropped:].copy(), pulse_start=self.pulse_start + dropped)

    def advance(self, state: State, panel: Panel, ends: Array) -> tuple[State, list[pd.DataFrame]]:
        """The state after the panel's rows from state["end"] up to each series' position in `ends`.

        If there are any, a frame has these series' part of the panel's moves. `with_moves` takes the sum of all parts.
        """
        series = np.flatnonzero(ends > state["end"])
        if not len(series):
            return state, []
        later = rows_of(state, series)
        rows = panel.cut(series, later["end"], ends[series], 0)
        filtered = _run_filters(later, rows, self.scales.factors(rows, later)[0], self.scales)
        if self.scales.effects is not None:
            self.scales.effects.follow(rows, later)
        state = {name: values.copy() for name, values in state.items()}
        for name, values in later.items():
            state[name][series] = values
        start = rows.first.min()
        sums = filtered.level_sums(rows, later, start)
        return state, [pd.DataFrame(sums, start + np.arange(len(sums)))]

    def with_moves(self, sums: pd.DataFrame) -> Self:
        """The pool with the panel's moves in these periods, in place of all that it had from the first of them on."""
        sums = sums.reindex(range(sums.index.min(), sums.index.max() + 1), fill_value=0.0)
        start = int(sums.index[0])
        earlier = self.pulse[: max(start - self.pulse_start, 0)]
        earlier = earlier if self.pulse_start + len(earlier) == start else earlier[:0]
        pulse = np.concatenate([earlier, _pulse_of(sums.to_numpy())])
        return replace(self, pulse=pulse, pulse_start=start - len(earlier))

    def forecast(self, state: State, panel: Panel) -> Forecasts:
        """The forecast of the panel's future cells, which begin at state["end"]."""
        future = panel.since(panel.ends, panel.steps)
        shape = len(future), future.steps
        records = state["records"]
        followed = _followed(self.scales)
        (given, effects, seasonal), named = self.scales.factors(future, state)
        factors = Factors(
            given.reshape(shape) / state["unit"][:, None], effects.reshape(shape), seasonal.reshape(shape)
        )
        slots = _slots_of(future, followed).reshape(*shape, len(followed))
        at = state["end"] - 1 - self.pulse_start
        known = (at >= 0) & (at < len(self.pulse))
        pulse = self.pulse[np.where(known, at, 0)] * known[:, None]
        vantage = Vantage(records, state["cycles"], slots, pulse, factors, self.prior)
        rate = vantage.rate * np.exp(self.blend.correction(mean_signals(vantage)))
        mean = rate * factors.scale
        added = np.zeros((2, *shape))
        params = {}
        if self.scales.effects is not None:
            added += np.reshape(self.scales.effects.variances(future, state), added.shape)
            params = dict(zip(self.scales.effects.names, state["coefficients"].T))
        added[0] += (records["level_variance"] * vantage.gain)[:, None]
        departures = Departures.of(records, future.steps, _patience(self.scales))
        law = self.spread.law(mean, spread_signals(vantage, mean), departures, added, records)

        named = {name: values.reshape(shape) for name, values in named.items()}
        if followed:
            named[followed[-1].label(future.calendar)] *= vantage.change
        level = rate / vantage.change * law.departure_factors
        params |= {"level": level[:, 0], "smoothing": vantage.gain, "dispersion": law.extra[:, 0]}
        return Forecasts(law, params, {"level": level / state["unit"][:, None]} | named)


def _group_codes(names: tuple[str, ...], groups: Array) -> Array:
    return pd.Index(names, dtype=object).get_indexer(groups)


def _followed(scales: Scales) -> list[Season]:
    return [season for season in scales.shown_seasons if season.count <= _MOST_SLOTS and season.name != "month"]


def _patience(scales: Scales) -> float:
    """Two weeks where the calendar has weeks, and otherwise four periods."""
    return next((2.0 * season.period for season in scales.seasons if season.name == "week"), 4.0)


def _start(scales: Scales, history: Panel, groups: Array, marks: Array = _NO_MARKS) -> tuple[State, FilterRun]:
    demand = Demand.estimate(history, lambda counts: scales.fit(counts, groups)[2].scale)
    state, y, factors = scales.fit(history if demand is None else demand.panel, groups)
    if demand is not None:
        state["demand_index"] = demand.indices[history.first_cells]
    counts, totals, sizes, _, errors = describe(y, factors.scale, history.starts)
    # The filters work in units of each series' mean scale.
    state["unit"] = np.where(counts > 0, sizes / np.maximum(counts, 1), 1.0)
    records = state["records"] = np.zeros(len(history), filters.RECORD)
    records["shape"] = scales.levels.shapes[groups]
    records["rate"] = scales.levels.rates[groups] / state["unit"]
    prior_mean = records["shape"] / records["rate"]
    records["first_index"] = 1 + scales.levels.excess * np.where(counts > 0, totals / np.maximum(counts, 1), prior_mean)
    records["smoother_levels"] = records["smoother_rates"] = prior_mean[:, None]
    # The whole history tells what is ordinary, so that a spike among the first counts is seen too.
    records["record_error"] = 2.5 * errors
    records["positives"] = np.where(history.sums(y > 0) >= filters.FEWEST_COUNTS, filters.FEWEST_COUNTS, 0)
    slots = sum(one.count for one in _followed(scales))
    state["cycles"] = np.zeros((len(history), slots, len(filters.SLOT_GAINS), len(filters.SLOT_FIELDS)))
    # The filters take each count as it came, and judge spikes and bounds from what they have seen so far.
    active = replace(history, y=np.where(np.isnan(y), np.nan, history.y))
    return state, _run_filters(state, active, factors, scales, marks)


def _slots_of(panel: Panel, seasons: list[Season]) -> Array:
    """Each cell's place in a series' sums by slot, with a column for each season."""
    slots = np.empty((len(panel.y), len(seasons)), np.int64)
    first = 0
    for k, season in enumerate(seasons):
        slots[:, k] = first + season.slots(panel.calendar, panel.positions)
        first += season.count
    return slots


def _pulse_of(level_sums: Array) -> Array:
    """The panel's latest moves: the log of each of its levels over the next slower one."""
    return -np.diff(np.log(level_sums + 5), axis=1)


def _run_filters(state: State, panel: Panel, factors: Factors, scales: Scales, marks: Array = _NO_MARKS) -> FilterRun:
    """Take the panel's counts into the state in place."""
    censored = panel.censored
    indices = np.zeros(len(panel.y)) if censored is None else censored * state["demand_index"].repeat(panel.lengths)
    uncertainties = panel.completeness_variance
    factors = factors._replace(given=factors.given / state["unit"].repeat(panel.lengths))
    slots = _slots_of(panel, _followed(scales))
    marked = np.zeros(len(marks), filters.RECORD), np.zeros((len(marks), *state["cycles"].shape[1:]))
    cells = panel.y, factors.scale, factors.known, indices, uncertainties, slots, panel.starts, panel.first
    taken, levels = filters.advance(state["records"], state["cycles"], *cells, np.append(marks, -1), *marked)
    state["end"] = panel.ends
    return FilterRun(np.round(taken), factors, slots, levels, *marked)
