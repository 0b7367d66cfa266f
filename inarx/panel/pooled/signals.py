"""What a series' filters say about each period ahead: a first forecast, and the signals that may improve it."""

from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.kernels import filters
from inarx.kernels.filters import MEDIUM, SLOW
from inarx.panel.pooled.priors import posterior
from inarx.panel.pooled.scales import Factors
from inarx.panel.pooled.screening import is_stopped

# A quasi-likelihood overstates its evidence, so it counts for this much.
_TRUST = 0.7
# The variance beyond Poisson's, per unit of the mean, grows as this power of the mean.
GROWTH = 0.6
# A drift that the whole panel has shown seldom goes on, so its signal is small and its weight the more penalised.
DRIFT = 0.25
_LARGEST_SURGE = 4.0
SHAPE_SIGNALS = 8


class Vantage:
    """Series as they stood at an origin, a row each, and a first forecast of the periods ahead, a column each.

    `cycles` has each series' sums by slot, and `slots` each period's place among those in each cycle. `pulse` has the
    panel's latest moves. The forecast averages the smoothers, of which `prior` has the panel's shares. That gives a
    `rate`, its variance among them, which is their `disagreement`, and their mean `gain`. The rate includes the
    `change` that the last cycles make to the profile.
    """

    def __init__(
        self, records: Array, cycles: Array, slots: Array, pulse: Array, factors: Factors, prior: Array
    ) -> None:
        self.records = records
        self.sums = cycles[np.arange(len(records))[:, None, None], slots]
        self.pulse = pulse
        self.factors = factors
        weights = posterior(merits_of(records), prior)
        rate, disagreement = filters.average_smoothers(records, weights, slots.shape[1])
        # The first zeros of a run were taken in before it was ruled out.
        rate = np.where(is_stopped(records)[:, None], records["run_rate"][:, None], rate)
        self.change = filters.changes(records, self.sums[:, :, -1, -1]) if slots.shape[2] else np.ones(rate.shape)
        self.rate = rate * self.change
        self.mean = self.rate * factors.scale
        self.disagreement = disagreement * self.change**2
        self.gain = (weights * filters.GAIN).sum(axis=1)


class SpreadSignals(NamedTuple):
    """By series and step: a first guess at log(variance/mean − 1), and the signals that may improve it.

    The first `SHAPE_SIGNALS` of those also bear on the law's shape. `surge` grows with the log of the mean over the
    series' usual level. The errors at that level say little of how a surge ends, so it adds to the relative variance.
    """

    guess: Array
    signals: Array
    surge: Array


def dispersion_index(records: Array, level: int = 1, memory: int = 2) -> Array:
    squares = records["squares"][..., level, memory]
    terms = records["square_terms"][..., level, memory]
    return np.maximum((squares + records["first_index"]) / (terms + 1), 1.0)


def merits_of(records: Array) -> Array:
    return _TRUST * records["merits"]


def mean_signals(vantage: Vantage) -> Array:
    """The signals by series and step. Most are the log of a filter's forecast over the first forecast."""
    records = vantage.records[:, None]
    factors = vantage.factors
    rate = vantage.rate / vantage.change
    index = dispersion_index(records)
    # So many events are added to both sides of a ratio, which keeps one of few counts near 1.
    events = index / 2

    def log_ratio(counts: Array, expected: Array) -> Array:
        return np.log((counts + events) / (expected + events))

    def by_gain(name: str) -> Array:
        return np.moveaxis(records[name], -1, 0)

    moves = [*log_ratio(by_gain("counts"), by_gain("sizes") * rate)]
    moves += [*log_ratio(by_gain("raw_counts"), by_gain("raw_sizes") * vantage.rate * factors.seasonal)]
    moves += [*log_ratio(by_gain("roots") ** 2 / (by_gain("root_sizes") + 1e-9), by_gain("root_sizes") * rate)]
    moves += [*by_gain("trends")]
    for cycle in vantage.sums.transpose(2, 3, 4, 0, 1):
        for sums in cycle:
            counts = sums[filters.SLOT_COUNTS]
            moves.append(log_ratio(counts, sums[filters.SLOT_SIZES] * vantage.rate))
            moves.append(log_ratio(counts, sums[filters.SLOT_EXPECTED] * vantage.change))
    moves += [np.log(factors.seasonal * vantage.change), *vantage.pulse.T[:, :, None]]
    # The less noisy a series is, the more its latest moves may be believed.
    usual = by_gain("counts")[SLOW] / (by_gain("sizes")[SLOW] + 1e-9)
    clarity = usual / (usual + 10 * index) - 0.5
    others = [DRIFT, clarity, np.log1p(records["run"]) * ~is_stopped(records), 1 / np.sqrt(1 + records["seen"])]
    # The log levels say how far one of them lies from the first forecast, and how each has grown.
    logs = by_gain("logs")
    mean = vantage.mean
    one_event = records["size"] / (records["total"] + records["size"] + 1e-100)
    distance = logs[1] + np.log((factors.scale + one_event + 1e-100) / (mean + 1))
    leads = logs - by_gain("lagging_logs")
    growth = np.array(np.broadcast_arrays(distance, *(logs[:-1] - logs[1:]), *leads[1:])) * _largeness(mean)
    signals = np.empty((2 * len(moves) + len(others) + len(growth), *rate.shape))
    # With no counts, the filters have nothing to add to the prior.
    experience = records["seen"] / (records["seen"] + 1)
    for j, signal in enumerate([*moves, *others]):
        np.multiply(signal, experience, out=signals[j])
    np.multiply(signals[: len(moves)], clarity, out=signals[len(moves) + len(others) : -len(growth)])
    signals[-len(growth) :] = growth * experience
    return signals


def _largeness(mean: Array) -> Array:
    """How far logs are believed. That of a small count tells more of what was added to it than of the rate."""
    return mean / (mean + 3)


def spread_signals(vantage: Vantage, mean: Array) -> SpreadSignals:
    records = vantage.records[:, None]
    scale = vantage.factors.scale
    steps = np.arange(1, mean.shape[1] + 1)
    index = dispersion_index(records, memory=1)
    mean = mean + 1e-3
    rate = vantage.rate + 1e-9
    # The level is uncertain because the history is short, because it moves on, and because the smoothers disagree.
    unknown = 1 / (records["size"] + records["rate"]) + vantage.gain[:, None] ** 2 * (steps - 1)
    between = mean * vantage.disagreement / rate**2
    # The average of the smoothers errs about as little as the best of the plain levels.
    least = np.min([dispersion_index(records, level, 1) for level in range(3)], axis=0)
    extra = least * (1 + scale * unknown) + between - 1
    levels = (records["counts"] + 0.1) / (records["sizes"] + 0.1)
    # The errors were seen at the level of the last thirty periods or so, and grow faster than Poisson's with the mean.
    seen_at = levels[..., SLOW]
    guess = np.log(extra + 0.05) + GROWTH * np.log((mean + index) / (seen_at + index))

    def absolute_index(level: int, memory: int) -> Array:
        deviations = records["deviations"][..., level, memory] + np.sqrt(records["first_index"])
        return 2 * np.log(deviations / (records["deviation_terms"][..., level, memory] + 1))

    log_index = np.log(index)
    log_mean = np.log(mean)
    log_step = np.log(steps)
    moved = np.log((mean + 0.1) / (rate * scale + 0.1))
    signals = [
        log_mean,
        log_step,
        guess - log_mean,
        absolute_index(1, 2) - np.log(dispersion_index(records)),
        records["zeros"] / (records["periods"] + 1),
        is_stopped(records),
        np.log((mean + 0.1) / (levels[..., MEDIUM] + 0.1)),
        np.log1p(records["run"]),
        # Those from here on bear on the variance alone.
        guess - log_index,
        np.log1p(between / index),
        log_mean**2,
        log_step**2,
        log_step * log_mean,
        log_step * (guess - log_mean),
        1 / np.sqrt(1 + records["seen"]),
        np.log(vantage.factors.seasonal * vantage.change),
        np.abs(np.log(vantage.factors.effects)),
        moved,
        np.abs(moved),
        np.abs(records["trends"][..., 0]),
        np.abs(vantage.pulse[:, :1]),
        np.log(dispersion_index(records)) - log_index,
        log_step * (absolute_index(2, 1) - absolute_index(0, 1)),
        log_step * (absolute_index(0, 0) - log_index),
        *(absolute_index(*which) - log_index for which in ((0, 0), (0, 1), (1, 1), (2, 1))),
    ]
    for sums in vantage.sums[:, :, :, -1].transpose(2, 3, 0, 1):
        errors = sums[filters.SLOT_ERRORS]
        size = sums[filters.SLOT_EXPECTED] + sums[filters.SLOT_COUNTS]
        signals.append(np.log((errors + np.sqrt(index * mean)) / (size / 2 + mean)) - (log_index - log_mean) / 2)
    height = np.maximum(np.log((mean + 3) / (seen_at * scale + 3)), 0)
    surge = np.minimum(height**2 * np.sqrt(steps) / 2, _LARGEST_SURGE) * _largeness(mean)
    return SpreadSignals(guess, np.array(np.broadcast_arrays(*signals)), surge)
