"""The recursion through a sample: the means, and the likelihood."""

from collections.abc import Callable, Iterator

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.base.conditional.family import are_valid
from inarx.base.conditional.rows import Rows
from inarx.estimation.likelihood import Likelihood
from inarx.laws.count_law import CountLaw
from inarx.models.endemic_epidemic.means import Means, Slopes
from inarx.models.endemic_epidemic.structure import Structure
from inarx.models.endemic_epidemic.transmission import Transmission, times, weighted_sum

# The likelihood takes so many counts at a time, which keeps its tables in the processor's cache.
_CELLS_A_PIECE = 1 << 14


class RegionSample:
    """The counts up to the last one that was observed, periods by series.

    A missing count is replaced by its conditional mean. In the first rows, which have none, it is replaced by the
    series' next observed count, or by zero if there is none. `periods` are the rows that have a term.
    """

    def __init__(self, counts: Array, rows: Rows, structure: Structure, periods: Array) -> None:
        self.counts = counts.copy()
        self.rows = rows
        self.periods = periods
        self._structure = structure
        self._lags = structure.lags
        self.is_complete = not np.isnan(counts).any()
        for row, series in np.argwhere(np.isnan(counts[: self._lags[-1]])):
            later = counts[row:, series]
            self.counts[row, series] = np.nan_to_num(later[np.isnan(later).argmin()])
        self.missing = np.isnan(self.counts)

    def lagged(self, counts: Array, periods: Array) -> list[Array]:
        return [counts[(periods - lag).clip(0)] for lag in self._lags]

    def filled(self, rates: Transmission) -> Array:
        counts = self.counts.copy()
        for row in np.flatnonzero(self.missing.any(axis=1)).tolist():
            expected = rates.endemic[row] + rates.passed_on(row, rates.weighted_past(counts, row))
            counts[row] = np.where(self.missing[row], expected, counts[row])
        return counts

    def by_part(self, means: Means) -> dict[str, Array]:
        """The expected cases from each part."""
        rates = means.transmission(self.rows)
        past = weighted_sum(rates.lag_weights, self.lagged(self.filled(rates), self.rows.positions))
        spread = 0 * past if rates.weights is None else rates.spread * times(past, rates.weights)
        return {"endemic": rates.endemic, "own": rates.own * past, "spread": spread}

    def _pieces(self, means: Means) -> Iterator[tuple[Array, Array, Slopes]]:
        """A complete sample's counts, means and derivatives, in runs of its `periods`."""
        for run in np.array_split(self.periods, min(1 + self.counts.size // _CELLS_A_PIECE, len(self.periods))):
            yield self.counts[run], *means.expand(self.rows[run], self.lagged(self.counts, run))

    def slopes_along(self, means: Means, directions: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For runs of the `periods`, the counts, their means, and the slopes by period, direction and series."""
        if self.is_complete:
            for counts, expected, slopes in self._pieces(means):
                yield counts, expected, slopes.along(directions)
        else:
            expected, jacobian, _ = self.filter(means)
            periods = self.periods
            yield self.counts[periods], expected[periods], (jacobian[periods] @ directions).swapaxes(1, 2)

    def complete_likelihood(self, means: Means, law: CountLaw) -> Likelihood:
        """A sample without gaps is spared the table of each mean's derivative in each parameter."""
        shape = self._structure.layout.places("shape")
        terms = []
        scores = []
        hessian = np.zeros((shape.stop, shape.stop))
        for counts, expected, slopes in self._pieces(means):
            if not are_valid(expected, None).all():
                return Likelihood.impossible(len(self.periods), slopes.size)
            derivatives = law.derivatives(counts.ravel(), expected.ravel(), means.p.shape)
            value, first, second = (array.reshape(counts.shape + array.shape[1:]) for array in derivatives)
            in_mean = first[..., 0].copy()
            terms.append(value.sum(axis=1))
            scores.append(slopes.by_period(in_mean))
            hessian += slopes.outer(second[..., 0, 0]) + slopes.curvature(in_mean)
            for number, place in enumerate(range(shape.start, shape.stop), 1):
                scores[-1][:, place] = first[..., number].sum(axis=1)
                hessian[place] += slopes.by_period(second[..., 0, number]).sum(axis=0)
            hessian[shape, shape] += second[..., 1:, 1:].sum(axis=(0, 1))
        hessian[:, shape] = hessian[shape].T
        return Likelihood(np.concatenate(terms), np.concatenate(scores), hessian)

    def filter(self, means: Means) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The means with their full derivatives, which include those that come through the replaced counts."""
        periods = self.rows.positions
        rates = means.transmission(self.rows)
        expected, slopes = means.expand(self.rows, self.lagged(self.filled(rates), periods))
        check_cells(expected.size * slopes.size, "The table of derivatives", "Use fewer series or fewer levels.")
        jacobian = slopes.along(np.eye(slopes.size))
        after_gaps = periods[np.any([gaps.any(axis=1) for gaps in self.lagged(self.missing, periods)], axis=0)]
        for row in after_gaps:
            filled = weighted_sum(rates.lag_weights, [self.missing[t] * jacobian[t] for t in row - self._lags])
            jacobian[row] += rates.passed_on(row, filled)

        def curvature(weights: Array) -> Array:
            """A replaced count gets the weight of the later means that it moves, by a pass backward through time."""
            weights = weights.reshape(expected.shape).copy()
            for row in after_gaps[::-1]:
                earlier = row - self._lags
                weights[earlier] += self.missing[earlier] * rates.worth_by_lag(row, weights[row])
            total = slopes.curvature(weights)
            # The means are linear in the lagged counts, so a count's derivative can stand in the count's place.
            rows = self.rows[after_gaps]
            gaps = self.lagged(self.missing, after_gaps)
            for place in range(slopes.size):
                moved = np.multiply(gaps, self.lagged(jacobian[:, place], after_gaps))
                if moved.any():
                    mixed = means.expand(rows, moved, endemic=False)[1].by_period(weights[after_gaps]).sum(axis=0)
                    total[place] += mixed
                    total[:, place] += mixed
            return total

        return expected, jacobian.transpose(0, 2, 1), curvature
