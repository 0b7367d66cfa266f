"""The recursion through a sample: the means, and the likelihood."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.base.conditional.family import are_valid
from inarx.base.conditional.rows import Rows
from inarx.estimation.likelihood import Likelihood
from inarx.laws.count_law import CountLaw
from inarx.models.endemic_epidemic.means import Means, Structure
from inarx.models.endemic_epidemic.slopes import Slopes

# The likelihood takes so many counts at a time, which keeps its tables in the processor's cache.
_CELLS_A_PIECE = 1 << 14


class Piece(NamedTuple):
    """A run of periods, with all that the likelihood needs of it and that no parameter moves."""

    rows: Rows
    counts: Array
    lagged: list[Array]
    around: Array | None


class RegionSample:
    """The counts up to the last one that was observed, periods by series.

    A missing count is replaced by its conditional mean. In the first rows, which have none, it is replaced by the
    series' next observed count, or by zero if there is none.
    """

    def __init__(self, counts: Array, rows: Rows, lags: Array) -> None:
        self.counts, self.rows, self._lags = counts.copy(), rows, lags
        self.is_complete = not np.isnan(counts).any()
        for row, series in np.argwhere(np.isnan(counts[: lags[-1]])):
            later = counts[row:, series]
            self.counts[row, series] = np.nan_to_num(later[np.isnan(later).argmin()])
        self.missing = np.isnan(self.counts)

    def lagged(self, counts: Array, periods: Array) -> list[Array]:
        return [counts[(periods - lag).clip(0)] for lag in self._lags]

    def filled(self, means: Means) -> Array:
        if not self.missing.any():
            return self.counts
        counts, rates = self.counts.copy(), means.transmission(self.rows)
        for row in np.flatnonzero(self.missing.any(axis=1)).tolist():
            expected = rates.endemic[row] + rates.passed_on(row, rates.weighted_past(counts, row))
            counts[row] = np.where(self.missing[row], expected, counts[row])
        return counts

    def by_part(self, means: Means) -> dict[str, Array]:
        return means.by_part(self.rows, self.lagged(self.filled(means), np.arange(len(self.counts))))

    def expected(self, means: Means) -> Array:
        endemic, own, spread = self.by_part(means).values()
        return endemic + own + spread

    def last_counts(self, means: Means) -> Array:
        """The rows that the later means depend on, with the oldest first."""
        return self.filled(means)[np.arange(len(self.counts) - self._lags[-1], len(self.counts)).clip(0)]

    def pieces(self, structure: Structure, periods: Array) -> list[Piece]:
        """These periods of a complete sample, in runs that are small enough for the cache."""
        runs = np.array_split(periods, min(-(-self.counts.size // _CELLS_A_PIECE), len(periods)))
        lagged = [self.lagged(self.counts, run) for run in runs]
        return [
            Piece(self.rows[run], self.counts[run].ravel(), past, structure.cases_around(past))
            for run, past in zip(runs, lagged)
        ]

    def filter(self, means: Means) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The means with their full derivatives, which include those that come through the replaced counts."""
        periods, rates = np.arange(len(self.counts)), means.transmission(self.rows)
        expected, slopes = means.expand(self.rows, self.lagged(self.filled(means), periods))
        check_cells(expected.size * slopes.size, "The table of derivatives", "Use fewer series or fewer levels.")
        jacobian = slopes.jacobian(*expected.shape)
        after_gaps = periods[np.any([gaps.any(axis=1) for gaps in self.lagged(self.missing, periods)], axis=0)]
        for row in after_gaps:
            earlier = zip(row - self._lags, rates.lag_weights)
            filled = np.sum([weight * self.missing[t] * jacobian[t] for t, weight in earlier], axis=0)
            jacobian[row] += rates.passed_on(row, filled)
        curvature = partial(self._curvature, means, slopes, jacobian, after_gaps)
        return expected, jacobian.transpose(0, 2, 1), curvature

    def _curvature(self, means: Means, slopes: Slopes, jacobian: Array, after_gaps: Array, weights: Array) -> Array:
        """A replaced count gets the weight of the later means that it moves, by a pass backward through the sample."""
        weights, rates = weights.reshape(self.counts.shape).copy(), means.transmission(self.rows)
        for row in after_gaps[::-1]:
            worth = rates.pulled_back(row, weights[row])
            for earlier, lag_weight in zip(row - self._lags, rates.lag_weights):
                weights[earlier] += lag_weight * self.missing[earlier] * worth
        total = slopes.curvature(weights)
        if len(after_gaps):
            # The means are linear in the lagged counts, so a count's derivative can stand in the count's place.
            rows, gaps = self.rows[after_gaps], self.lagged(self.missing, after_gaps)
            for place in range(slopes.size):
                moved = [gap * slope for gap, slope in zip(gaps, self.lagged(jacobian[:, place], after_gaps))]
                if np.any(moved):
                    mixed = means.expand(rows, moved, endemic=False)[1].by_period(weights[after_gaps]).sum(axis=0)
                    total[place] += mixed
                    total[:, place] += mixed
        return total


def complete_likelihood(pieces: list[Piece], means: Means, law: CountLaw, shape_places: slice) -> Likelihood:
    """A sample without gaps is spared the table of each mean's derivative in each parameter."""
    terms, scores, hessians = [], [], []
    for piece in pieces:
        expected, slopes = means.expand(piece.rows, piece.lagged, around=piece.around)
        if not are_valid(expected, None).all():
            return Likelihood.impossible(sum(len(piece.rows) for piece in pieces), slopes.size)
        value, first, second = law.derivatives(piece.counts, expected.ravel(), means.p.shape)
        first, second = (array.reshape(*expected.shape, *array.shape[1:]) for array in (first, second))
        in_mean = np.ascontiguousarray(first[..., 0])
        score, hessian = slopes.by_period(in_mean), slopes.outer(second[..., 0, 0]) + slopes.curvature(in_mean)
        for number, place in enumerate(range(slopes.size)[shape_places], 1):
            score[:, place] = first[..., number].sum(axis=1)
            hessian[place] = hessian[:, place] = slopes.by_period(second[..., 0, number]).sum(axis=0)
        hessian[shape_places, shape_places] = second[..., 1:, 1:].sum(axis=(0, 1))
        terms.append(value.reshape(expected.shape).sum(axis=1))
        scores.append(score)
        hessians.append(hessian)
    return Likelihood(np.concatenate(terms), np.concatenate(scores), np.sum(hessians, axis=0))
