"""The simple forecasts that a model has to beat."""

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.cycles import seasonal_period
from inarx.panel.layout import Panel
from inarx.panel.outcome import Outcome, Part, Report, enter, start_report
from inarx.predictive.laws import CountLaws, DrawnLaws, Laws
from inarx.predictive.negbin_mixture import NegativeBinomialMixtures
from inarx.predictive.rows import StackedLaws, with_closures

BASELINES = ("naive", "seasonal_naive", "empirical")
# The spread of a naive forecast comes from its errors at so many past origins.
_ORIGINS = 200


def season_length(calendar: Calendar, periods: tuple[float, ...] | None) -> int:
    """The number of periods in the shortest season that was given or that the dates tell, or 0."""
    return round((seasonal_period(calendar) or 0) if periods is None else min(periods, default=0))


class Baseline:
    """One baseline's forecasts of a panel's `series`, which are those that are sound and have a count."""

    def __init__(self, name: str, panel: Panel, periods: tuple[float, ...] | None) -> None:
        self._name = name
        self._lag = lag = season_length(panel.calendar, periods) if name == "seasonal_naive" else 1
        if not lag:
            raise ValueError("seasonal_naive needs a season, and the dates tell none. Pass its length as period=.")
        self.series = np.flatnonzero((panel.faults == "") & (panel.nobs > 0))
        self._is_open = ~panel.closed_ahead[self.series]
        # The histories end in the last column, and a whole season of blanks comes before the longest.
        width = ((panel.lengths.max() - panel.steps) // lag + 2) * lag
        self._past = panel.counts_at(panel.ends[:, None] + np.arange(-width, 0))[self.series]
        known = np.where(np.isnan(self._past), 0, np.arange(width))
        latest = np.maximum.accumulate(known.reshape(-1, width // lag, lag), axis=1).reshape(known.shape)
        self._repeated = np.take_along_axis(self._past, latest, axis=1)
        # A season that has had no count yet takes the series' last.
        last = latest[:, -lag:]
        self._last_season = np.take_along_axis(self._past, np.where(last, last, known.max(axis=1)[:, None]), axis=1)

    def outcome(self, report: Report) -> Outcome:
        """Nothing is pooled, so the other series fail, for the reason that the report has."""
        report |= start_report(report["message"])
        enter(report, self.series, model=self._name, status="ok", message="", troubled=False)
        return Outcome([Part(self.series, self.periods(), self.total)] if len(self.series) else [], report)

    def periods(self) -> StackedLaws:
        """The law of each count, series by series."""
        count, steps = self._is_open.shape
        rows = np.arange(count)
        if self._name != "empirical":
            laws = [self._naive(rows, step, step + 1) for step in range(steps)]
        else:
            history = DrawnLaws(lambda: self._past, exact=True)
            laws = [with_closures(history, ~is_open) for is_open in self._is_open.T]
        return StackedLaws([(rows * steps + step, one) for step, one in enumerate(laws)], count * steps)

    def total(self, rows: Array, first: int, stops: Array) -> Laws:
        """The laws of some series' totals over the steps from `first` up to each one's stop."""
        if self._name == "empirical":
            lengths = self._is_open[rows, first:].cumsum(axis=1)[np.arange(len(rows)), stops - first - 1]
            return DrawnLaws(lambda: _past_sums(self._past[rows], lengths), exact=True)
        alike = pd.Series(stops).groupby(stops).indices
        return StackedLaws([(own, self._naive(rows[own], first, stop)) for stop, own in alike.items()], len(rows))

    def _naive(self, rows: Array, first: int, stop: int) -> CountLaws:
        """Negative binomial laws with the ratio of squared error to mean that the same forecast has had."""
        steps = np.arange(first, stop)
        sources = steps % self._lag - self._lag
        is_open = self._is_open[rows, first:stop]
        mean = (self._last_season[rows[:, None], sources] * is_open).sum(axis=1)
        origins = np.arange(self._lag, self._past.shape[1] - stop + 1)[-_ORIGINS:, None]
        forecasts = self._repeated[rows[:, None, None], origins + sources]
        errors = self._past[rows[:, None, None], origins + steps] - forecasts
        is_used = ~np.isnan(errors) & is_open[:, None]
        squares = (errors.sum(axis=2, where=is_used) ** 2).sum(axis=1)
        # The prior is the ratio of 2 that the difference of two Poisson counts has.
        ratio = (squares + 2) / (forecasts.sum(axis=(1, 2), where=is_used) + 1)
        laws = NegativeBinomialMixtures(np.ones((len(rows), 1)), mean[:, None], ratio[:, None] - 1)
        return with_closures(laws, mean == 0)


def _past_sums(past: Array, lengths: Array) -> Array:
    """Each history's sums of so many counts in a row. They wrap around, so that all counts weigh the same."""
    sums = np.full(past.shape, np.nan)
    for row, length in enumerate(lengths):
        counts = past[row, ~np.isnan(past[row])]
        running = np.resize(counts, len(counts) + length).cumsum()
        sums[row, : len(counts)] = running[length:] - running[: len(counts)]
    return sums
