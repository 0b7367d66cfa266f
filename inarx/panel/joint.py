"""The joint law of a panel's future, from which its periods, totals, sums and paths all follow.

A count is Poisson. Its rate is gamma, from the body of its period's law or, independently of the other periods, from
the wide part. That rate is the product of a shock that lasts, which is gamma too, and a beta variable that passes. A
series that is in a departure has its rates multiplied by the departure's ratio until that ends.

The lasting shocks of steps g < h have the correlation √((g + 1)/(h + 1)), as a random walk has. Between series, what
passes is correlated as their last errors were, and what lasts as the running means of those errors were. So any group
of series has the shock that its members have shown, whoever names the group.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from inarx._typing import Array
from inarx.predictive.negbin_mixture import NegativeBinomialMixtures, components

_NUMBERS_AT_ONCE = 1_000_000
# Paths are put in order by their ranks, within at least so many strata of at least so many paths.
_FEWEST_STRATA, _SMALLEST_STRATUM = 16, 40
# The running means of the errors are over so many periods.
_WINDOW = 5


@dataclass(frozen=True)
class JointLaw:
    """Each field has a row a series, and all but the last two a column a step.

    Attributes
    ----------
    mean, extra, shape : array
        Each period's law without a departure, as `components` takes it.
    lasting : array
        The lasting shock's share of the rate's variance.
    common : array
        The share of that which all the series have in common, whatever their errors were.
    holding : array
        The chance that the series' departure holds up to the step.
    ratio : array
        What the departure multiplies the rate by.
    errors : array
        The standardised errors of the last periods, or 0.
    """

    mean: Array
    extra: Array
    shape: Array
    lasting: Array
    common: Array
    holding: Array
    ratio: Array
    errors: Array

    @classmethod
    def concatenate(cls, laws: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(law, field.name) for law in laws]) for field in fields(cls)))

    def select(self, series: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[series] for field in fields(self)))

    @property
    def departure_factors(self) -> Array:
        """What the departures multiply the means by."""
        return 1 + (self.ratio[:, None] - 1) * self.holding

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """The weights, means and extras of the body and the wide part, along a last axis."""
        return components(self.mean, self.extra, self.shape)

    def periods(self) -> NegativeBinomialMixtures:
        """The law of each count, series by series."""
        weights, means, extras = components(self.mean.ravel(), self.extra.ravel(), self.shape.reshape(-1, 3))
        usual = NegativeBinomialMixtures(weights, means, extras)
        if not self.holding.any():
            return usual
        ratio = self.ratio.repeat(self.mean.shape[1])[:, None]
        return usual.mixed_with(NegativeBinomialMixtures(weights, ratio * means, ratio * extras), self.holding.ravel())

    def total(self, first: Array | int, stop: Array | int, groups: Array | None = None) -> NegativeBinomialMixtures:
        """The law of each series' total over its steps from `first` up to `stop`, counted from 0.

        With `groups`, which has a number for each series, it is the law of each group's sum of those totals. It has a
        part in which no count is from a wide part, and one in which some are. Each has its mean and variance, and is
        split again by whether the group's weightiest departure holds throughout.
        """
        series = np.arange(len(self.mean))
        steps = np.arange(np.min(first, initial=self.mean.shape[1]), np.max(stop, initial=0))
        within = (np.reshape(first, (-1, 1)) <= steps) & (steps < np.reshape(stop, (-1, 1)))
        within = np.broadcast_to(within, (len(series), len(steps)))
        holding = self.holding[:, steps]
        if not holding.any():
            return self._total(steps, within, holding, groups)
        throughout = self.holding[series, np.asarray(stop) - 1]
        stakes = throughout * (1 - throughout) * ((self.ratio - 1) * (self.mean[:, steps] * within).sum(axis=1)) ** 2
        codes = series if groups is None else groups
        order = np.lexsort((-stakes, codes))
        leaders = order[np.unique(codes[order], return_index=True)[1]]
        chance = np.zeros((len(series), 1))
        chance[leaders, 0] = throughout[leaders]
        if_held = holding.copy()
        if_held[leaders] = 1.0
        otherwise = self._total(steps, within, np.maximum(holding - chance, 0) / (1 - chance + 1e-100), groups)
        return otherwise.mixed_with(self._total(steps, within, if_held, groups), np.bincount(codes, chance[:, 0]))

    def _total(self, steps: Array, within: Array, holding: Array, groups: Array | None) -> NegativeBinomialMixtures:
        """The two parts of the totals over the marked ones of these steps, with these chances of the departures."""
        weights, means, extras = (one[:, steps] for one in self._parts)
        means = means * within[..., None]
        excess = means * extras
        shocks = np.sqrt(self.lasting[:, steps, None] * excess)
        mean = (weights * means).sum(axis=2)
        whole = mean, (weights * (excess + (means - mean[..., None]) ** 2)).sum(axis=2), (weights * shocks).sum(axis=2)
        plain_mean, plain_excess = self._moments(steps, means[..., 0], excess[..., 0], shocks[..., 0], holding, groups)
        whole_mean, whole_excess = self._moments(steps, *whole, holding, groups)
        plain = np.exp(_add(groups, (np.log(weights[..., 0]) * within).sum(axis=1)))
        rest = np.maximum(1 - plain, 1e-100)
        rest_mean = np.maximum(whole_mean - plain * plain_mean, 0.0) / rest
        rest_excess = (whole_excess - plain * plain_excess) / rest - plain * (rest_mean - plain_mean) ** 2
        both = np.column_stack([plain_mean, rest_mean])
        extras = np.column_stack([plain_excess, rest_excess]) / (both + 1e-9)
        return NegativeBinomialMixtures(np.column_stack([plain, rest]), both, extras)

    def _moments(
        self, steps: Array, mean: Array, excess: Array, shocks: Array, holding: Array, groups: Array | None
    ) -> tuple[Array, Array]:
        """The totals' means and their variances beyond those, from the same of each cell and its shock's deviation."""
        change = self.ratio[:, None] - 1
        by_departure = (mean * holding * (2 * mean.cumsum(axis=1) - mean)).sum(axis=1)
        by_departure = change[:, 0] ** 2 * (by_departure - (mean * holding).sum(axis=1) ** 2)
        mean = mean * (1 + change * holding)
        shocks = shocks * (1 + change * holding)
        passing = np.maximum(excess * (1 + change * (change + 2) * holding) - shocks**2, 0.0)
        total = _add(groups, mean.sum(axis=1))
        common = shocks * np.sqrt(self.common[:, steps])
        own = shocks * np.sqrt(1 - self.common[:, steps])
        variance = _add(groups, by_departure) + _lasting_variance(steps, _add(groups, common).T)
        if groups is None:
            return total, variance + _lasting_variance(steps, own.T) + passing.sum(axis=1)
        errors, running_means = self._directions
        for column in np.sqrt(mean + passing).T:
            variance += (_add(groups, errors, column) ** 2).sum(axis=1)
        lasting = _lasting_variance(steps, (_add(groups, running_means, column) for column in own.T))
        return total, variance + lasting.sum(axis=1) - total

    @property
    def known_periods(self) -> int:
        """The number of periods whose errors tell how the series move together."""
        return int(self.errors.any(axis=0).sum())

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """Unit vectors whose products are the correlations between the series: of what passes, and of what lasts.

        A series without an error in some period gets the panel's mean there, and noise for the rest of its variance.
        """
        errors = self.errors.astype(float)
        if self.known_periods > _WINDOW:
            errors = errors[:, errors.any(axis=0)]
        is_known = errors != 0
        errors /= np.sqrt(((errors**2).sum(axis=1) + 1) / (is_known.sum(axis=1) + 1))[:, None]
        shared = errors.sum(axis=0) / (is_known.sum(axis=0) + 1)
        noise = np.random.default_rng(0).standard_normal(errors.shape) * np.sqrt(max(1 - np.mean(shared**2), 0.05))
        errors = np.where(is_known, errors, shared + noise)
        running_means = uniform_filter1d(errors, _WINDOW, axis=1, mode="wrap")
        errors -= errors.mean(axis=1, keepdims=True)
        return _unit(errors), _unit(running_means)

    def paths(self, ends: Array, repetitions: int, rng: np.random.Generator) -> Array:
        """Counts by series, step and repetition. `ends` has the position of each series' first step.

        Each period's counts are drawn from its own law, in the order of their lasting shocks, and are dealt to the
        paths by rank (Iman and Conover 1982). A path's normal score picks a stratum of like shocks. Within it, the
        series' error on a past date that the path has drawn for the period picks the count.
        """
        series, steps = self.mean.shape
        strata = max(int(np.sqrt(repetitions) / 3), _FEWEST_STRATA)
        drawn = strata * max(-(-repetitions // strata), _SMALLEST_STRATUM)
        errors, running_means = self._directions
        result = np.empty((series, steps, repetitions), np.int64)
        walks = rng.standard_normal((1 + errors.shape[1], drawn))
        fates = rng.random((series, repetitions))
        dates: dict[int, Array] = {}
        size = max(_NUMBERS_AT_ONCE // drawn, 1)
        for step in range(steps):
            walks += rng.standard_normal(walks.shape)
            for position in np.unique(ends + step).tolist():
                dates.setdefault(position, rng.integers(errors.shape[1], size=drawn))
            for rows in map(slice, range(0, series, size), range(size, series + size, size)):
                common = self.common[rows, step, None]
                scores = np.sqrt(common) * walks[0] + np.sqrt(1 - common) * (running_means[rows] @ walks[1:])
                order = scores.argsort(axis=1)
                past = np.take_along_axis(errors[rows], np.array([dates[end + step] for end in ends[rows]]), axis=1)
                past = np.take_along_axis(past + 1e-6 * rng.random(past.shape), order, axis=1)
                within = past.reshape(len(past), strata, -1).argsort(axis=2)
                order = np.take_along_axis(order.reshape(within.shape), within, axis=2).reshape(-1, drawn)
                weights, means, extras = (one[rows, step] for one in self._parts)
                rates = _rates(weights, means, extras, self.lasting[rows, step], drawn, rng)
                usual = _deal(rng.poisson(rates), order, strata)[:, :repetitions]
                if self.holding[rows, step].any():
                    departed = _deal(rng.poisson(rates * self.ratio[rows, None]), order, strata)[:, :repetitions]
                    usual = np.where(fates[rows] < self.holding[rows, step, None], departed, usual)
                result[rows, step] = usual
        return result


def _unit(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _add(groups: Array | None, values: Array, weights: Array | None = None) -> Array:
    """The weighted sums of the rows in each group."""
    if groups is None:
        return values
    weights = np.ones(len(groups)) if weights is None else weights
    return np.asarray(
        sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (groups.max() + 1, len(groups))) @ values
    )


def _lasting_variance(steps: Array, deviations: Iterable[Array]) -> Array:
    """The variance of the sum of lasting shocks that have these deviations, a step at a time."""
    variance = earlier = np.zeros(())
    for age, deviation in zip(np.sqrt(steps + 2), deviations):
        variance = variance + deviation * (deviation + 2 * earlier / age)
        earlier = earlier + age * deviation
    return variance


def _rates(weights: Array, means: Array, extras: Array, lasting: Array, count: int, rng: np.random.Generator) -> Array:
    """So many rates from each law, in the order of their lasting shocks.

    A gamma variable of shape b, times one that is beta with (a, b − a), is gamma of shape a.
    """
    is_wide = rng.random((len(means), count)) < weights[:, 1:]
    sizes = np.maximum(means / extras, 1e-12)
    shock_sizes = sizes / np.clip(lasting, 1e-6, 1 - 1e-6)[:, None]
    shocks = np.sort(rng.standard_gamma(shock_sizes[..., None], (*sizes.shape, count)), axis=2) * extras[..., None]
    size, rest = (np.where(is_wide, one[:, 1:], one[:, :1]) for one in (sizes, shock_sizes - sizes))
    return np.where(is_wide, shocks[:, 1], shocks[:, 0]) * rng.beta(size, rest)


def _deal(counts: Array, order: Array, strata: int) -> Array:
    """The counts of each stratum in rising order, given to the paths that `order` lists."""
    dealt = np.empty_like(counts)
    np.put_along_axis(
        dealt, order, np.sort(counts.reshape(len(counts), strata, -1), axis=2).reshape(order.shape), axis=1
    )
    return dealt
