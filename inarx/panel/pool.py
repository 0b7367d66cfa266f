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
from inarx.panel.layout import Panel
from inarx.panel.pooled import signals
from inarx.panel.pooled.blend import Blend
from inarx.panel.pooled.censoring import Demand
from inarx.panel.pooled.cycles import Cycle, Season, seasons_of
from inarx.panel.pooled.history import Filtered, Origins, pulse_of, run_filters
from inarx.panel.pooled.scales import Factors, Scales, State
from inarx.panel.pooled.signals import Outlook
from inarx.panel.pooled.spikes import cap_spikes
from inarx.panel.pooled.spread import Laws, Spread
from inarx.panel.pooled.weights import learn_prior

# The filters follow each slot of a cycle that has no more slots than this.
_MOST_SLOTS = 340


class Forecasts(NamedTuple):
    """By series and step: the laws of the periods, and of the totals up to each. `params` has a value a series."""

    periods: Laws
    totals: Laws
    params: dict[str, Array]


class PastForecasts(NamedTuple):
    """Forecasts from past origins, a row for each series and origin, with the counts that followed or NaN.

    An origin is the position of the last period that was seen.
    """

    series: Array
    origins: Array
    actual: Array
    periods: Laws
    totals: Laws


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
    def learn(
        cls,
        panel: Panel,
        periods: tuple[float, ...] | None = None,
        holidays: Any = None,
        groups: Array | None = None,
        censored: Array | None = None,
    ) -> Self:
        """Learn to forecast `panel.steps` ahead. `groups` has a label a series, and `censored` a mark a cell."""
        steps, (history, censored) = panel.steps, _history(panel, censored)
        names = () if groups is None else tuple(sorted({label for label in groups if label}))
        codes = _group_codes(names, groups, len(panel))

        def learn_scales(counts: Panel) -> Scales:
            return Scales.learn(counts, codes, len(names), seasons_of(panel.calendar, periods), holidays)

        def scale_of(counts: Panel) -> Array:
            return learn_scales(counts).fit(counts, codes)[2].scale

        demand = None if censored is None else Demand.estimate(history, censored, scale_of)
        scales = learn_scales(history if demand is None else demand.panel)
        origins = Origins.choose(history, steps)
        state, filtered = _start(scales, history, codes, censored, origins.cells)
        prior = learn_prior(signals.merits_of(state["records"]))
        pulse = pulse_of(filtered.level_sums(history, state, 0, int(history.ends.max(initial=1))))
        outlook, actual = origins.outlook(history, filtered, pulse)
        first = signals.first_forecast(outlook, prior, _patience(scales))
        mean = first.rate * first.alive * outlook.factors.scale
        indices = signals.dispersion_index(outlook.records)
        blend, corrections = Blend.learn(signals.mean_signals(outlook, first), mean, actual, indices, origins)
        mean = mean * np.exp(corrections)
        if demand is not None and censored is not None:
            # Expected demand varies less than demand does, so the law is learnt from draws.
            cells = np.flatnonzero(censored)
            filtered.y[cells] = demand.draws(history.y, cells)
            actual = origins.outlook(history, filtered, pulse)[1]
        spread = Spread.learn(mean, *signals.spread_signals(outlook, first, mean), actual, origins.weights)
        return cls(names, scales, prior, pulse, 0, blend, spread)

    def start(self, panel: Panel, groups: Array | None = None, censored: Array | None = None) -> State:
        """The state of each series after its history."""
        history, censored = _history(panel, censored)
        return _start(self.scales, history, _group_codes(self.groups, groups, len(panel)), censored)[0]

    def start_with_earlier(
        self, panel: Panel, groups: Array, censored: Array | None, earlier: Array
    ) -> tuple[State, State]:
        """As `start`, and also the state as it was before the position `earlier`, which follows each series' first."""
        history, censored = _history(panel, censored)
        marks = history.starts[:-1] + earlier - 1 - history.first
        state, filtered = _start(self.scales, history, _group_codes(self.groups, groups, len(panel)), censored, marks)
        positions = history.positions
        spikes = (filtered.y < history.y) & (positions < earlier.repeat(history.lengths))
        last_spike = np.maximum.reduceat(np.where(spikes, positions, np.iinfo(np.int32).min), history.starts[:-1])
        before = {"records": filtered.records, "cycles": filtered.cycles, "end": earlier, "last_spike": last_spike}
        return state, state | before | {"spikes": history.sums(spikes).astype(np.int64)}

    def without_history(self, since: int) -> Self:
        """The pool without what grows with the history. It serves the series that run to the position `since`."""
        parts = [
            replace(part, held_out=part.held_out[:, :0]) if isinstance(part, Cycle) else part
            for part in self.scales.parts
        ]
        dropped = int(np.clip(since - self.pulse_start, 0, len(self.pulse) - 1))
        scales = replace(self.scales, parts=tuple(parts))
        return replace(self, scales=scales, pulse=self.pulse[dropped:].copy(), pulse_start=self.pulse_start + dropped)

    def advance(self, state: State, rows: Panel, censored: Array | None = None) -> tuple[State, pd.DataFrame]:
        """The state after more rows, which begin at state["end"] and have no future cells.

        The frame is these series' part of the panel's moves. `with_moves` takes the sum of all parts.
        """
        state = {name: values.copy() for name, values in state.items()}
        factors = self.scales.factors(rows, state)
        y = cap_spikes(rows, factors.known, state["ceilings"], self.scales.lags)
        # A rise that goes on from one update to the next is no spike, so the ceiling follows it.
        rising = np.flatnonzero(state["last_spike"] == state["end"] - 1)
        highest = np.fmax.reduceat(rows.y / np.where(factors.known > 0, factors.known, np.nan), rows.starts[:-1])
        state["ceilings"][rising] = np.fmax(state["ceilings"][rising], highest[rising, None] * [1, 2])
        y = np.where(np.isin(np.arange(len(rows)), rising).repeat(rows.lengths), rows.y, y)
        filtered = run_filters(state, rows, y, censored, factors, _followed(self.scales))
        start, stop = int(rows.first.min()), int(rows.ends.max())
        return state, pd.DataFrame(filtered.level_sums(rows, state, start, stop), np.arange(start, stop))

    def with_moves(self, sums: pd.DataFrame) -> Self:
        """The pool with the panel's moves in these periods, in place of all that it had from the first of them on."""
        sums = sums.reindex(range(sums.index.min(), sums.index.max() + 1), fill_value=0.0)
        start = int(sums.index[0])
        earlier = self.pulse[: max(start - self.pulse_start, 0)]
        earlier = earlier if self.pulse_start + len(earlier) == start else earlier[:0]
        pulse = np.concatenate([earlier, pulse_of(sums.to_numpy())])
        return replace(self, pulse=pulse, pulse_start=start - len(earlier))

    def forecast(self, state: State, future: Panel) -> Forecasts:
        """`future` has the cells from state["end"] on, `future.steps` of them for each series."""
        shape = len(future), future.steps
        units = state["unit"].repeat(future.steps)
        given, effects, seasonal = self.scales.factors(future, state)
        factors = Factors(*(one.reshape(shape) for one in (given / units, effects, seasonal)))
        slots = Filtered.slots_of(future, _followed(self.scales)).reshape(*shape, -1 if _followed(self.scales) else 0)
        at = state["end"] - 1 - self.pulse_start
        known = (at >= 0) & (at < len(self.pulse))
        pulse = self.pulse[np.where(known, at, 0)] * known[:, None]
        sums = state["cycles"][np.arange(len(future))[:, None, None], slots]
        return self._forecast(Outlook(state["records"], sums, pulse, factors), state)

    def past_forecasts(self, panel: Panel, origins: Array, groups: Array | None = None) -> PastForecasts:
        """The forecasts of `panel.steps` periods after each of these positions, for the series that ran then.

        The filters have seen nothing after an origin. The pool and the regression effects have seen all the history,
        and the seasonal factors all of it but the cycle that they are for.
        """
        history, censored = _history(panel, None)
        chosen = Origins.at(history, origins, panel.steps)
        codes = _group_codes(self.groups, groups, len(panel))
        state, filtered = _start(self.scales, history, codes, censored, chosen.cells)
        pulse = np.zeros((int(history.ends.max()), self.pulse.shape[1]))
        pulse[self.pulse_start : self.pulse_start + len(self.pulse)] = self.pulse[: len(pulse) - self.pulse_start]
        outlook, actual = chosen.outlook(history, filtered, pulse)
        periods, totals, _ = self._forecast(outlook, {name: values[chosen.series] for name, values in state.items()})
        return PastForecasts(chosen.series, chosen.positions, actual, periods, totals)

    def _forecast(self, outlook: Outlook, state: State) -> Forecasts:
        first = signals.first_forecast(outlook, self.prior, _patience(self.scales))
        rate = first.rate * first.alive * np.exp(self.blend.correction(signals.mean_signals(outlook, first)))
        mean = rate * outlook.factors.scale
        periods, totals = self.spread.laws(mean, *signals.spread_signals(outlook, first, mean))
        slopes = {} if self.scales.effects is None else dict(zip(self.scales.effects.names, state["coefficients"].T))
        params = {"level": rate[:, 0], "smoothing": first.gain, "dispersion": periods.extra[:, 0]}
        return Forecasts(periods, totals, slopes | params)


def future_of(panel: Panel) -> Panel:
    """The panel's future cells alone."""
    return panel.cut(np.arange(len(panel)), panel.ends, panel.ends, panel.steps)


def _history(panel: Panel, censored: Array | None) -> tuple[Panel, Array | None]:
    censored = panel.censored if censored is None else censored
    past = None if censored is None else np.delete(censored, panel.future.ravel())
    return panel.cut(np.arange(len(panel)), panel.first, panel.ends, 0), past


def _group_codes(names: tuple[str, ...], groups: Array | None, count: int) -> Array:
    return np.full(count, -1) if groups is None else pd.Index(names, dtype=object).get_indexer(groups)


def _followed(scales: Scales) -> list[Season]:
    return [cycle.season for cycle in scales.cycles if cycle.season.count <= _MOST_SLOTS]


def _patience(scales: Scales) -> float:
    """Two weeks where the calendar has weeks, and otherwise four periods."""
    return next((2.0 * season.period for season in scales.seasons if season.name == "week"), 4.0)


def _start(
    scales: Scales, history: Panel, groups: Array, censored: Array | None, marks: Array | None = None
) -> tuple[State, Filtered]:
    if censored is None:
        state, y, factors = scales.fit(history, groups)
    else:
        demand = Demand.estimate(history, censored, lambda counts: scales.fit(counts, groups)[2].scale)
        state, y, factors = scales.fit(demand.panel, groups)
        state["demand_index"] = demand.indices[history.starts[:-1]]
    seen = ~np.isnan(y)
    counts, totals = history.sums(seen), history.sums(np.nan_to_num(y))
    # The filters work in units of each series' mean scale.
    state["unit"] = np.where(counts > 0, history.sums(seen * factors.scale) / np.maximum(counts, 1), 1.0)
    records = state["records"] = np.zeros(len(history), filters.RECORD)
    records["shape"], records["rate"] = scales.levels.shapes[groups], scales.levels.rates[groups] / state["unit"]
    prior_mean = records["shape"] / records["rate"]
    records["first_index"] = 1 + scales.levels.excess * np.where(counts > 0, totals / np.maximum(counts, 1), prior_mean)
    records["smoother_levels"] = records["smoother_rates"] = prior_mean[:, None]
    seasons = _followed(scales)
    state["cycles"] = np.zeros((len(history), sum(one.count for one in seasons), len(filters.SLOT_GAINS), 4))
    state["spikes"] = np.zeros(len(history), np.int64)
    for name in ("last_spike", "last_ruled_out"):
        state[name] = np.full(len(history), np.iinfo(np.int32).min, np.int64)
    # The filters take a bound as such, and work out the demand from what they have seen so far.
    y = y if censored is None else np.where(censored, np.minimum(y, history.y), y)
    return state, run_filters(state, history, y, censored, factors, seasons, marks)
