"""Counts that do not show a series' usual demand: zeros before its launch, spikes, and the periods that sold out."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy import special, stats

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.kernels.filters import FEWEST_COUNTS, RULED_OUT, moments_beyond
from inarx.kernels.profiles import baselines, ceilings
from inarx.panel.layout import Panel, ranges

# At most one count of a series, and this share of its positive counts besides, can be spikes.
_SHARE = 0.02
# The log of the Bayes factor from which a series' first zeros are taken to precede its launch.
_LAUNCH = 10.0
# A spike is worth a look for so many periods.
_RECENT = 100
# The seasons and effects are estimated so many times, with so many steps for the level and dispersion after each.
_ROUNDS, _STEPS = 4, 6
# The local level is the mean over so many periods.
_WIDTH = 56
# The Poisson law counts for so many periods in the estimate of the dispersion.
_PRIOR_PERIODS = 8
# A series' demand is unknown if more than this share of its last so many counts are bounds.
_MOST_SOLD_OUT, _LAST_PERIODS = 0.9, 28


def since_launch(panel: Panel) -> Panel:
    """The panel without any zeros at the start that the later share of zeros rules out."""
    is_positive = panel.y > 0
    cells = np.append(np.flatnonzero(is_positive), len(panel.y))
    launches = np.minimum(cells[np.searchsorted(cells, panel.first_cells)], panel.starts[1:])
    zeros = np.append(0, np.cumsum(panel.y == 0))
    before = zeros[launches] - zeros[panel.first_cells]
    after = zeros[panel.starts[1:]] - zeros[launches]
    positives = panel.sums(is_positive)
    # The chance of a zero has a uniform prior, and so has the date of the launch.
    evidence = special.betaln(positives + 1, after + 1) - special.betaln(positives + 1, before + after + 1)
    lengths = (launches - panel.first_cells) * (evidence - np.log1p(before) > _LAUNCH)
    y = panel.y.copy()
    y[ranges(panel.first_cells, lengths)] = np.nan
    return replace(panel, y=y)


def cap_spikes(panel: Panel, scale: Array, lags: list[int]) -> Panel:
    """The panel with each spike lowered to the series' highest ordinary count.

    A high count is no spike if another at one of these distances is high too.
    """
    highest, mean, positives = ceilings(panel.y, scale, panel.starts, _SHARE)
    limits = np.where(positives >= FEWEST_COUNTS, highest + 4 * (highest - mean), np.inf)
    ordinary = scale * highest.repeat(panel.lengths)
    # The margin is for the noise of a small count.
    cells = np.flatnonzero(panel.y > scale * limits.repeat(panel.lengths) + 3 * np.sqrt(ordinary) + 5)
    series = panel.series[cells]
    alone = np.ones(len(cells), bool)
    for lag in (*lags, *(-lag for lag in lags)):
        other = np.clip(cells + lag, panel.starts[series], panel.starts[series + 1] - 1)
        rises = panel.y[other] - ordinary[other] > (panel.y[cells] - ordinary[cells]) / 5
        alone &= ~(rises & (other == cells + lag))
    y = panel.y.copy()
    y[cells[alone]] = np.ceil(ordinary[cells[alone]])
    return replace(panel, y=y)


def is_stopped(records: Array) -> Array:
    """Whether each series is in a run of zeros that its own law rules out."""
    return records["surprise"] >= RULED_OUT


def suspect_data(state: dict[str, Array], calendar: Calendar) -> tuple[Array, Array]:
    """For each series, what to say of the counts that were passed over, and whether a person should look at it."""
    records = state["records"]
    label = cache(lambda position: calendar.label(int(position)))
    messages = np.full(len(records), "", object)
    for one in np.flatnonzero(records["spikes"] + records["passed_over"] + records["jump"]):
        own = records[one]
        told = []
        if own["spikes"]:
            told.append(
                f"The count at {label(own['last_spike'])} is a spike or a dip far beyond the series' other counts. "
                f"Such counts were passed over, {own['spikes']:.0f} in all."
            )
        if own["jump"]:
            told.append(
                f"The count at {label(state['end'][one] - own['gap'] - 1)} is {own['jump_ratio']:.3g} times what was "
                "expected. It may be a spike, a dip or a new level, and the forecast allows for each."
            )
        elif is_stopped(own):
            told.append(
                f"It ends in a run of zeros of length {own['run']:.0f}, which its earlier counts rule out. It may be "
                "out of stock or have ended, and the forecast allows for both."
            )
        elif own["passed_over"]:
            told.append(
                f"A run of zeros up to {label(own['last_ruled_out'])} is ruled out by its earlier counts, as if it "
                "was out of stock. Such runs were passed over."
            )
        messages[one] = " ".join(told)
    has_spiked = (records["spikes"] > 0) & (state["end"] - records["last_spike"] <= _RECENT)
    return messages, is_stopped(records) | (records["jump"] > 0) | has_spiked


class Demand(NamedTuple):
    """`panel` has the expected demand as its counts. By cell, `means` and `indices` give its law before the bound.

    Where a period sold out, its count is only a lower bound on demand. The EM algorithm replaces each such count by
    its expectation beyond the bound, under a negative binomial law about the series' local level, and estimates the
    level and dispersion again.
    """

    panel: Panel
    means: Array
    indices: Array

    @classmethod
    def estimate(cls, sales: Panel, scale_of: Callable[[Panel], Array]) -> Self | None:
        """`scale_of` estimates, from the counts of a panel, what multiplies the level in each cell.

        There is no estimate for a panel that was read without marks of the periods that sold out.
        """
        if sales.censored is None:
            return None
        cells = np.flatnonzero(sales.censored)
        counts = sales.nobs
        y = sales.y.copy()
        hidden = np.zeros(len(y))
        for _ in range(_ROUNDS if len(cells) else 1):
            scale = scale_of(replace(sales, y=y.copy()))
            for _ in range(_STEPS):
                means = baselines(y, scale, sales.starts, _WIDTH)[0] + 1e-9
                # The index is the variance over the mean. The variance beyond a bound counts toward it.
                index = sales.sums(np.nan_to_num((y - means) ** 2) + hidden) / sales.sums(means)
                index = 1 + np.maximum(index - 1, 1e-6) * (counts + 1) / (counts + 1 + _PRIOR_PERIODS)
                indices = index.repeat(sales.lengths)
                y[cells], hidden[cells] = moments_beyond(sales.y[cells], means[cells], indices[cells])
        return cls(replace(sales, y=y), means, indices)

    def draws(self, sales: Panel) -> Array:
        """A demand for each cell that sold out, drawn from its law beyond the bound."""
        bounds, means, indices = (values[sales.censored] for values in (sales.y, self.means, self.indices))
        law = stats.nbinom(means / (indices - 1), 1 / indices)
        tails = law.sf(bounds - 1) * np.random.default_rng(0).uniform(size=len(bounds))
        return np.where(tails > 1e-12, np.maximum(law.isf(np.maximum(tails, 1e-12)), bounds), bounds)


def is_always_sold_out(panel: Panel) -> Array:
    """Marks the series whose last counts are nearly all bounds."""
    if panel.censored is None:
        return np.zeros(len(panel), bool)
    last = (panel.ages < _LAST_PERIODS) & panel.is_counted
    return panel.sums(last & panel.censored) > _MOST_SOLD_OUT * panel.sums(last)
