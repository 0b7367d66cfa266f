"""Seasonal profiles: the panel's, and each series' own, shrunk toward it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from inarx._typing import Array
from inarx.inputs.calendar import Calendar
from inarx.inputs.seasons import seasonal_period
from inarx.kernels.profiles import baselines, in_other_cycles
from inarx.panel.layout import Panel
from inarx.panel.levels import Levels
from inarx.panel.weights import learn_prior, posterior

# The candidates are no profile, the panel's, and the series' own with these prior deviations from the panel's.
_DEVIATIONS = (0.04, 0.12, 0.4, 1.5)
# A profile needs some dates that come round again: so many cycles for the panel's, and for a series' own.
_POOLED_CYCLES, _OWN_CYCLES = 1.2, 1.5
_LEAST_FACTOR = 0.01
# A quasi-likelihood overstates its evidence, so it counts for this much.
_TRUST = 0.5


def natural_periods(calendar: Calendar) -> tuple[float, ...]:
    """The year for months and weeks; the week and the year for days; the day and the week for shorter periods."""
    period = seasonal_period(calendar)
    if period is None:
        return ()
    if period in (5, 7):
        return period, period * 365.25 / 7
    labels = calendar.labels(0, 2)
    dates = labels.to_timestamp() if hasattr(labels, "to_timestamp") else labels
    return (period, 7 * period) if (dates[1] - dates[0]).days < 1 else (period,)


@dataclass(frozen=True)
class Cycle:
    """`factors` has the panel's profile at each position of the calendar, as the other cycles give it."""

    period: float
    factors: Array
    prior: Array

    @classmethod
    def learn(cls, panel: Panel, scale: Array, levels: Levels, period: float) -> Self | None:
        """None if the panel is too short to show the cycle."""
        whole = panel.sums(~np.isnan(panel.y)) >= period
        positions, counts = panel.positions, np.nan_to_num(panel.y)
        dates = positions[whole.repeat(panel.lengths) & ~np.isnan(panel.y)]
        if not len(dates) or np.ptp(dates) < _POOLED_CYCLES * period:
            return None
        expected = baselines(panel.y, scale, panel.starts, round(period))
        weights = (whole / _dispersion(panel, counts, expected)).repeat(panel.lengths)
        length = panel.calendar.length + panel.steps
        observed, usual = (np.bincount(positions, weights * values, length) for values in (counts, expected))
        cycle = cls(period, _pooled_profile(observed, usual, period), np.empty(0))
        return replace(cycle, prior=learn_prior(cycle._candidates(panel, scale, levels)[1]))

    def apply(self, panel: Panel, scale: Array, levels: Levels) -> Array:
        """The scale times each series' profile."""
        candidates, merits = self._candidates(panel, scale, levels)
        weights = posterior(merits, self.prior).T
        return np.sum([one * weight.repeat(panel.lengths) for one, weight in zip(candidates, weights)], axis=0)

    def _candidates(self, panel: Panel, scale: Array, levels: Levels) -> tuple[list[Array], Array]:
        positions, counts = panel.positions, np.nan_to_num(panel.y)
        factors = self.factors[positions]
        expected = factors * baselines(panel.y, scale, panel.starts, round(self.period))
        indices = np.minimum(levels.first_indices(panel, scale), 1.1 * _dispersion(panel, counts, expected))
        long = (panel.sums(~np.isnan(panel.y)) >= _OWN_CYCLES * self.period).repeat(panel.lengths)
        slots, width = _slots(positions, self.period), _widths(self.period)[1]
        observed, usual = (
            long * in_other_cycles(values, slots, panel.starts, int(self.period), width)
            for values in (counts, expected)
        )
        pooled, noise = scale * factors, indices.repeat(panel.lengths)
        # The posterior mean of a gamma factor with mean 1 and this deviation.
        own = [pooled * (observed + noise / tau**2) / (usual + noise / tau**2) for tau in _DEVIATIONS]
        candidates = [scale, pooled, *own]
        return candidates, _TRUST * np.column_stack([levels.plain_merit(panel, one, indices) for one in candidates])


def _slots(positions: Array, period: float) -> Array:
    return (positions / period % 1 * int(period) + 1e-6).astype(np.int64) % int(period)


def _widths(period: float) -> tuple[int, int, int]:
    """How many neighbouring slots on each side may share their counts. In a short cycle, none do."""
    return (0, 0, 0) if period < 30 else (0, max(round(period / 100), 1), max(round(period / 30), 3))


def _dispersion(panel: Panel, counts: Array, expected: Array) -> Array:
    return np.maximum(panel.sums((counts - expected) ** 2) / np.maximum(panel.sums(expected), 1e-9), 1.0)


def _pooled_profile(observed: Array, expected: Array, period: float) -> Array:
    """The profile, from the panel's totals by date, with the smoothing and shrinkage that best foretell each date.

    A storm that hits all series on one date is thus not taken for a season.
    """
    slots, whole = _slots(np.arange(len(observed)), period), np.array([0, len(observed)])
    best, factors = 0.0, np.ones(len(observed))
    for width in sorted(set(_widths(period))):
        above, below = (in_other_cycles(one, slots, whole, int(period), width) + 1e-9 for one in (observed, expected))
        swing = above / below - 1
        fit, size = ((observed - expected) * swing).sum(), (expected * swing**2).sum() + 1e-12
        share = np.clip(fit / size, 0, 1)
        if (gain := 2 * share * fit - share**2 * size) > best:
            best, factors = gain, np.maximum(1 + share * swing, _LEAST_FACTOR)
    return factors
