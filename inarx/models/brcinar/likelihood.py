"""One series' exact likelihood, as the shared search takes it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimable import Coordinates, LikelihoodKind
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Inner, Likelihood, chain_rule
from inarx.estimation.mle import mle
from inarx.estimation.search import Expansion, Optimum, Search
from inarx.estimation.space import Space
from inarx.models.brcinar.series import Series
from inarx.models.brcinar.transition import FLOOR, TransitionParts, derivatives

# The kernel gives a matrix for each row, so long series go through it in pieces of this many numbers.
_CELLS_AT_ONCE = 1 << 20
# The likelihood has a kink wherever a period's rate crosses sigma2. The search rounds it off ever less.
_ROUNDINGS = (1e-2, 1e-4, 1e-6, 1e-8)
# The likelihood's cost follows the sum of its distinct counts. Below this, more starts are cheap enough to try.
_CHEAP = 5e5
# Far enough from zero for the shape of the coefficient to have some effect.
_SMALL_ALPHA = 1e-3


@dataclass(frozen=True)
class SeriesLikelihood:
    """The likelihood in a series' own parameters.

    It depends on the variances through the ratios ρ = var_alpha/(α(1 − α)) and σ²/λ. In those the valid region is a
    box, on which the likelihood is smooth, so the search takes them as coordinates where it can.
    """

    series: Series
    rounding: float = 0.0
    title: str = "BRCINAR"
    likelihood_kind: LikelihoodKind = "full"

    def maximize(self, search: Search) -> Estimate:
        iterations = 0
        for rounding in (0.0,) if self._as_ratios(search.space)[-1] else _ROUNDINGS:
            estimate = mle(replace(self, rounding=rounding), search)
            search = search._replace(start=estimate.params)
            iterations += estimate.iterations
        return replace(estimate, iterations=iterations)

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        return estimate

    def likelihood(self, params: Array) -> Likelihood:
        return replace(self, rounding=0.0).expand(np.zeros(self.series.in_variance.sum(), bool), params)

    def _as_ratios(self, space: Space) -> Array:
        """Marks the variances that the search takes as ratios: all but those held, and σ² beside a changing rate."""
        is_free = self.series.predictor.is_constant and not space.fixed[-1]
        return np.append(space.lower[self.series.var_alpha] == 0, is_free)

    def coordinates(self, space: Space) -> Coordinates:
        series = self.series
        as_ratios = self._as_ratios(space)
        region = series.region(space)
        region.upper[series.var_alpha] = np.minimum(region.upper[series.var_alpha], 1.0)
        region.lower[-1] += as_ratios[-1]

        def units(point: Array) -> Array:
            alpha = point[series.alpha]
            units = np.ones(len(point))
            units[series.in_variance] = np.where(as_ratios, np.append(alpha * (1 - alpha), point[len(alpha)]), 1.0)
            return units

        criterion = partial(self.expand, as_ratios)
        return Coordinates(region, criterion, lambda own: own / units(own).clip(FLOOR), lambda at: at * units(at))

    def expand(self, as_ratios: Array, point: Array) -> Likelihood:
        """The likelihood at a point that has the marked variances as ratios."""
        step = max(_CELLS_AT_ONCE // len(point) ** 2, 1)
        sample = self.series.distinct
        pieces = [self._piece(as_ratios, point, slice(first, first + step)) for first in range(0, len(sample), step)]
        terms, scores, hessians = zip(*pieces)
        return Likelihood(np.concatenate(terms), np.concatenate(scores), np.sum(hessians, axis=0), sample.groups)

    def _piece(self, as_ratios: Array, point: Array, rows: slice) -> tuple[Array, Array, Array]:
        """The terms and scores of some rows, and the Hessian of their sum."""
        series = self.series
        sample = series.distinct
        rate = series.predictor.rows(sample.periods[rows])
        alpha = point[series.alpha]
        rates = rate.values(point[series.coefficients])
        # A ratio is a variance w over a unit, which is a function of the mean m: α(1 − α) or λ.
        units = np.column_stack([np.tile(alpha * (1 - alpha), (len(rates), 1)), rates]).clip(FLOOR)
        growth = ~as_ratios * np.append(1 - 2 * alpha, 1.0) / units
        bend = ~as_ratios * np.append(np.full(len(alpha), -2.0), 0.0) / units
        ratios = point[series.in_variance] / np.where(as_ratios, 1.0, units)
        # A ratio whose unit is zero has no effect. Were its slopes not exactly zero, they would set the search's scale.
        units[:, as_ratios] = np.where(units[0] > FLOOR, 1.0, np.inf)[as_ratios]
        excess, slope, curve = _positive_part(ratios[:, -1] - 1, self.rounding)
        parts = TransitionParts(alpha, ratios[0, :-1].clip(0, 1), rates, excess)
        logp, slopes, curves = derivatives(sample.counts[rows], sample.lagged[rows], parts)

        # These are P′/P and P″/P. They go from the excess to its ratio, and then from the ratios to the variances.
        views = slopes[:, None], curves, curves.transpose(0, 2, 1)
        at_kink = slopes[:, -1] * curve
        for matrix in views:
            matrix[..., -1] *= slope[:, None]
        curves[:, -1, -1] += at_kink
        m, w = np.arange(slopes.shape[1]).reshape(2, -1)
        by_ratio = slopes[:, w]
        for matrix in views:
            by_mean, by_variance = np.split(matrix, 2, axis=-1)
            by_mean -= by_variance * (ratios * growth)[:, None]
            by_variance /= units[:, None]
        curves[:, m, m] += by_ratio * ratios * (2 * growth**2 - bend)
        curves[:, m, w] = curves[:, w, m] = curves[:, m, w] - by_ratio * growth / units

        weights = sample.weights[rows]
        places = range(len(point))
        inner = rate.inner(series.coefficients, point[series.coefficients], rates)
        arguments: list[Inner | int] = [*places[series.alpha], inner, *places[series.var_alpha.start :]]
        scores, second = chain_rule(slopes, curves * weights[:, None, None], arguments, len(point))
        return logp, scores, second - (scores.T * weights) @ scores

    def starts(self, space: Space) -> Iterator[Array]:
        """The least squares point, moved inside the region, and others where those are cheap to try."""
        series = self.series
        rough = series.least_squares(Search(space)).params
        lags = len(rough[series.alpha])
        alpha = np.maximum(rough[series.alpha], 0.02 / max(lags, 1))
        alpha *= 0.95 / max(alpha.sum(), 0.95)
        small_rho = 0.1 / (1 + series.terms.response.mean())
        yield self._start_at(space, alpha, (rough[series.var_alpha] / (alpha * (1 - alpha))).clip(small_rho, 0.8))
        if lags and series.distinct.response.sum() < _CHEAP:
            for total, rho in (0.1, 0.6), (0.9, small_rho):
                yield self._start_at(space, np.full(lags, total / lags), rho)

    def _start_at(self, space: Space, alpha: Array, rho: Array | float) -> Array:
        """A start with these alphas and shapes, whose mean and variance come near the sample's."""
        series = self.series
        counts = series.terms.response
        lagged = series.terms.design
        alpha = alpha.clip(space.lower[series.alpha], space.upper[series.alpha])
        level = max(counts.mean(), 1e-3)
        largest_v = alpha * (1 - alpha)
        arrivals = counts - lagged @ alpha
        rate = max(arrivals.mean(), 0.02 * level)
        from_thinning = (lagged * (1 + rho * (lagged - 1))).mean(axis=0) @ largest_v
        sigma2 = max(arrivals.var() - from_thinning, 0.2 * arrivals.var(), 1.2 * rate)
        return space.clip(np.r_[alpha, series.rate.start(counts, rate / level), rho * largest_v, sigma2])

    def further_starts(self, peak: Optimum[Expansion], space: Space) -> Iterator[Array]:
        """Starts just off the alphas that are zero.

        There the shape ρ has no effect on the likelihood, so the search leaves it wherever it was. But ρ sets the
        slope in α, which may be positive at either end of its range.
        """
        series = self.series
        is_idle = (peak.params[series.alpha] == 0) & ~space.fixed[series.alpha] & ~space.fixed[series.var_alpha]
        for rho in (0.0, 1.0) if is_idle.any() else ():
            start = peak.params.copy()
            start[series.alpha][is_idle] = _SMALL_ALPHA
            start[series.var_alpha][is_idle] = rho * _SMALL_ALPHA
            yield start


def _positive_part(z: Array, rounding: float) -> tuple[Array, Array, Array]:
    """max(z, 0) and two derivatives, with a parabola in place of the kink. At the kink itself the slope is 1."""
    if not rounding:
        return np.maximum(z, 0.0), 1.0 * (z > -1e-12), np.zeros(len(z))
    slope = ((z + rounding) / (2 * rounding)).clip(0, 1)
    return np.where(z > rounding, z, rounding * slope**2), slope, (np.abs(z) < rounding) / (2 * rounding)
