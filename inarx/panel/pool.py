"""The model behind model="auto": an average of smoothers, with all that a short series lacks taken from the panel."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from inarx._typing import Array
from inarx.inputs.closures import VANISHING
from inarx.kernels import smoothing
from inarx.panel.cycles import Cycle
from inarx.panel.effects import Effects
from inarx.panel.layout import Panel
from inarx.panel.levels import SMOOTHERS, Levels
from inarx.panel.weights import learn_prior, posterior

# What a period's evidence keeps of its weight from one period to the next: on the smoothers, and on the dispersion.
_MEMORY, _DISPERSION_MEMORY = 0.98, 0.97
# A quasi-likelihood overstates its evidence, so it counts for this much.
_TRUST = 0.7
# The dispersion of series of like size counts for so many of a series' own periods.
_POOLED_PERIODS = 20.0
# Regression effects are measured within the slots of a cycle no longer than this, if it comes round three times.
_MOST_STRATA = 24


class Moments(NamedTuple):
    """A row a series: the means and variances by step, then of the total; and the parameters by name."""

    mean: Array
    variance: Array
    params: dict[str, Array]


class _Scaled(NamedTuple):
    """Scales with a mean of 1 in each series, the smoothers' priors in those units, and the smoothers' merits."""

    scale: Array
    priors: Array
    merits: Array


@dataclass(frozen=True)
class Pool:
    """What the series share. `sizes` are log mean counts, and `dispersions` the log dispersion indices at those."""

    effects: Effects | None
    levels: Levels
    cycles: tuple[Cycle, ...]
    prior: Array
    sizes: Array
    dispersions: Array

    @classmethod
    def learn(cls, panel: Panel, periods: tuple[float, ...]) -> Self:
        scale, effects = _exposure(panel), None
        if panel.columns:
            short = [p for p in periods if p == int(p) <= _MOST_STRATA and 3 * p <= panel.calendar.length]
            effects = Effects.learn(panel, scale, int(short[0]) if short else 1)
            scale = effects.apply(panel, scale)[0]
        levels, cycles = Levels.learn(panel, scale), []
        for period in periods:
            if cycle := Cycle.learn(panel, scale, levels, period):
                cycles.append(cycle)
                scale = cycle.apply(panel, scale, levels)
        scaled = _compare_smoothers(panel, scale, levels)
        pool = cls(effects, levels, tuple(cycles), learn_prior(scaled.merits), np.zeros(1), np.zeros(1))
        squares, terms = pool._mix(panel, scaled)[-1]
        if not terms.any():
            return pool
        # The mean log index in each doubling of the mean count, drawn a little toward the mean of all.
        own, weights = np.log(np.maximum((squares + 1e-9) / (terms + 1e-9), 0.5)), np.minimum(terms / 3, 1.0)
        sizes, classes = np.unique(np.floor(_sizes(panel, levels)), return_inverse=True)
        sums = np.bincount(classes, weights * own) + 0.5 * np.average(own, weights=weights)
        return replace(pool, sizes=sizes + 0.5, dispersions=sums / (np.bincount(classes, weights) + 0.5))

    def forecast(self, panel: Panel) -> Moments:
        scale, slopes = _exposure(panel), {}
        if self.effects is not None:
            scale, coefficients = self.effects.apply(panel, scale)
            slopes = dict(zip(self.effects.names, coefficients.T))
        for cycle in self.cycles:
            scale = cycle.apply(panel, scale, self.levels)
        scaled = _compare_smoothers(panel, scale, self.levels)
        weights, mean, within, between, (squares, terms) = self._mix(panel, scaled)
        usual = np.exp(np.interp(_sizes(panel, self.levels), self.sizes, self.dispersions))
        index = np.maximum((squares + _POOLED_PERIODS * usual) / (terms + _POOLED_PERIODS), 1.0)
        params = {
            "level": mean[:, 0] / scaled.scale[panel.future[:, 0]],
            "smoothing": (weights * SMOOTHERS[:, 0]).sum(axis=1),
            "dispersion": index - 1,
        }
        return Moments(np.column_stack([mean, mean.sum(axis=1)]), index[:, None] * within + between, slopes | params)

    def _mix(self, panel: Panel, scaled: _Scaled) -> tuple[Array, Array, Array, Array, Array]:
        weights = posterior(scaled.merits, self.prior)
        means, within, between = smoothing.mixture(
            panel.y, scaled.scale, panel.starts, panel.steps, SMOOTHERS, scaled.priors, weights
        )
        errors = smoothing.pearson(panel.y, means, panel.starts, _DISPERSION_MEMORY)
        return weights, means[panel.future], within, between, errors


def _exposure(panel: Panel) -> Array:
    """The exposure may be missing only where the count is, and no mean depends on it there. A closure's vanishes."""
    if panel.exposure is None:
        return np.ones(len(panel.y))
    return np.where(panel.exposure == 0, VANISHING, np.nan_to_num(panel.exposure, nan=1.0))


def _sizes(panel: Panel, levels: Levels) -> Array:
    """The base-2 logarithm of each series' mean count."""
    seen = panel.sums(~np.isnan(panel.y))
    means = np.where(seen > 0, panel.sums(np.nan_to_num(panel.y)) / np.maximum(seen, 1), levels.shape / levels.rate)
    return np.log2(means + 0.01)


def _compare_smoothers(panel: Panel, scale: Array, levels: Levels) -> _Scaled:
    seen, _, sizes, _ = smoothing.describe(panel.y, scale, panel.starts)
    units = np.where(seen > 0, sizes / np.maximum(seen, 1), scale[panel.starts[1:] - 1])
    scale = scale / units.repeat(panel.lengths)
    indices = levels.plain_indices(panel, scale, units)
    priors = levels.priors(indices, units)
    merits = smoothing.merits(panel.y, scale, panel.starts, SMOOTHERS, priors, _MEMORY)
    return _Scaled(scale, priors, _TRUST * merits / indices[:, None])
