"""Exact probabilities from a generating function, by the fast Fourier transform."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import fft, special

from inarx._limits import CELLS_AT_ONCE, check_cells
from inarx._typing import Array
from inarx.predictive.laws import CountLaws, Table

# log_pgf(u, rows) is log E(1 + u)^X for the given rows, a rising vector, at points u of shape
# (len(rows), m). It takes u = s − 1, since s itself would lose digits near 1, where a large mean
# magnifies them. For a real u beyond the radius of convergence it must give inf or NaN.
LogPgf: TypeAlias = Callable[[Array, Array], Array]

_LOG_TAIL = np.log(1e-17)
_UPPER_TILTS = 2.0 ** np.arange(-26, 3)
_LOWER_TILTS = -(2.0 ** np.arange(-12, 2))
_TILTS = np.concatenate([_UPPER_TILTS, _LOWER_TILTS])
# The transform's error is absolute, so a smaller probability than this has fewer than ten good digits.
_RELIABLE = 1e-6
# So many terms of its Fourier series give one probability of a bell-shaped law, however wide it is.
_FEWEST_TERMS = 128


class PgfLaws(CountLaws):
    """Laws given by their log generating function and their moments.

    Parameters
    ----------
    log_pgf : callable
        ``log_pgf(u, rows)`` is log E(1 + u)^X, with a row of points u for each of the laws in `rows`. For a real u
        beyond the radius of convergence it must give inf or NaN.
    mean, variance : ndarray
        A value for each law.
    direct_logpmf : callable, optional
        ``direct_logpmf(k, rows)`` sums the probability of a count above zero directly. A mixture with well-separated
        modes needs it, since no contour gives the valley between them to full precision.
    exact : bool
        False if the generating function comes from a simulation.
    """

    def __init__(
        self,
        log_pgf: LogPgf,
        mean: Array,
        variance: Array,
        *,
        direct_logpmf: Callable[[Array, Array], Array] | None = None,
        exact: bool = True,
    ) -> None:
        self.log_pgf = log_pgf
        self.mean = mean
        self.variance = variance
        self.exact = exact
        # A subclass may have its own table or tails, which a piece would not share.
        self.divisible = type(self) is PgfLaws
        self._direct_logpmf = direct_logpmf

    def _tabulate(self) -> Table:
        check_cells(len(self.mean) * 16, "The table of probabilities", "Ask for fewer periods.")
        return invert(self.log_pgf, len(self.mean))

    def cells(self) -> float:
        """The number of probabilities that the table would hold.

        Returns
        -------
        float
        """
        return float(_chernoff_windows(self.log_pgf, len(self.mean))[1].sum())

    def take(self, rows: Array) -> CountLaws:
        """The laws of some rows.

        Parameters
        ----------
        rows : ndarray
            Their numbers, rising.

        Returns
        -------
        CountLaws
        """
        if not self.divisible:
            return super().take(rows)
        direct = self._direct_logpmf and partial(_in_rows, self._direct_logpmf, rows)
        log_pgf = partial(_in_rows, self.log_pgf, rows)
        return PgfLaws(log_pgf, self.mean[rows], self.variance[rows], direct_logpmf=direct, exact=self.exact)

    def logpmf(self, k: Array) -> Array:
        """log P(Y = k), which keeps its digits far in the tail.

        Parameters
        ----------
        k : ndarray
            A count for each law.

        Returns
        -------
        ndarray
        """
        result = np.full(len(k), -np.inf)
        zeros = np.flatnonzero(k == 0)
        if len(zeros):
            result[zeros] = _cumulant(self.log_pgf, np.full((len(zeros), 1), -np.inf), zeros)[:, 0]
        rows = np.flatnonzero((k > 0) & (k == np.floor(k)))
        if len(rows) and self._direct_logpmf is not None:
            result[rows] = self._direct_logpmf(k[rows].astype(np.int64), rows)
        elif len(rows):
            result[rows] = super().logpmf(k)[rows]
            far = rows[result[rows] < np.log(_RELIABLE)]
            for piece in _batches(far, len(_TILTS)):
                result[piece] = tilted_logpmf(self.log_pgf, k[piece], piece)
        return result


def _in_rows(function: LogPgf, taken: Array, values: Array, rows: Array) -> Array:
    return function(values, taken[rows])


def invert(log_pgf: LogPgf, count: int) -> Table:
    """Tabulate `count` laws, each on a window that leaves out less than 1e-17 on either side."""
    lowest, widths = _chernoff_windows(log_pgf, count)
    check_cells(widths.sum(), "The table of probabilities", "Ask for fewer periods, or check the regressors.")
    table = Table.empty(lowest.astype(np.int64), widths.astype(np.int64))
    sizes = 2 ** np.ceil(np.log2(np.maximum(widths, 32))).astype(np.int64)
    for size in np.unique(sizes):
        points = _on_circle(np.arange(size // 2 + 1) * (-2 * np.pi / size))
        for rows in _batches(np.flatnonzero(sizes == size), size):
            with np.errstate(all="ignore"):
                pgf = np.exp(log_pgf(np.tile(points, (len(rows), 1)), rows))
            # The transform gives the probabilities of the counts modulo `size`.
            wrapped = np.maximum(fft.irfft(pgf, size), 0.0)
            row, place = np.nonzero(np.arange(size) < widths[rows, None])
            table.values[table.starts[rows][row] + place] = wrapped[row, (table.lowest[rows][row] + place) % size]
    return table


def _on_circle(angles: Array) -> Array:
    """exp(i·angle) − 1, to full precision near the angle 0."""
    return -2 * np.sin(angles / 2) ** 2 + 1j * np.sin(angles)


def _batches(rows: Array, cells_a_row: int) -> list[Array]:
    size = max(1, CELLS_AT_ONCE // cells_a_row)
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _cumulant(log_pgf: LogPgf, tilts: Array, rows: Array) -> Array:
    """K(t) = log E e^{tX}, and inf where that diverges."""
    with np.errstate(all="ignore"):
        values = np.real(log_pgf(np.expm1(tilts), rows))
    return np.where(np.isnan(values), np.inf, values)


def _chernoff_windows(log_pgf: LogPgf, count: int) -> tuple[Array, Array]:
    """P(X ≥ k) ≤ exp(K(t) − tk) for every t > 0, and so is P(X ≤ k) for every t < 0."""
    lowest = np.empty(count)
    highest = np.empty(count)
    for rows in _batches(np.arange(count), len(_TILTS)):
        cumulants = _cumulant(log_pgf, np.tile(_TILTS, (len(rows), 1)), rows)
        # A K of −inf has underflowed, and bounds nothing.
        bounds = (np.where(np.isfinite(cumulants), cumulants, np.inf) - _LOG_TAIL) / _TILTS
        highest[rows] = np.ceil(bounds[:, : len(_UPPER_TILTS)].min(axis=1))
        lowest[rows] = np.maximum(np.floor(bounds[:, len(_UPPER_TILTS) :].max(axis=1)), 0)
    return lowest, highest - lowest + 1


def tilted_logpmf(log_pgf: LogPgf, k: Array, rows: Array) -> Array:
    """log P(k) = K(t) − tk + log P_t(k), where the law P_t, tilted by e^{tX}, has k in its bulk."""

    def exponents(tilts: Array) -> Array:
        cumulants = _cumulant(log_pgf, tilts, rows)
        return np.where(np.isfinite(cumulants), cumulants, np.inf) - tilts * k[:, None]

    each = np.arange(len(k))
    saddle = np.zeros(len(k))
    radius = 32.0
    for _ in range(11):
        tilts = saddle[:, None] + radius * np.linspace(-1, 1, 17)
        saddle = tilts[each, exponents(tilts).argmin(axis=1)]
        radius = radius / 8
    # The saddle point can lie next to a pole, where P_t has an enormous tail. Stopping short of it, at
    # a cost of e^-4 in P_t(k), keeps the window to a few times k.
    tilts = saddle[:, None] * np.append(1 - 0.5 ** np.arange(30), 1.0)
    values = exponents(tilts)
    chosen = (values <= values[:, -1:] + 4).argmax(axis=1)
    tilt = tilts[each, chosen]
    exponent = values[each, chosen]
    tilted = partial(_tilt, log_pgf, rows, tilt, exponent + tilt * k)
    with np.errstate(all="ignore"):
        # An error in P_t(k) is an error in log P(k), and is judged beside that.
        return exponent + np.log(_probabilities_at(tilted, k, 1e-11 * (10 + np.abs(exponent))))


def _probabilities_at(log_pgf: LogPgf, k: Array, tolerance: Array) -> Array:
    """One probability of each law: P(k) = (1 + 2·Σ_j Re φ(θ_j)·exp(−ikθ_j))/N, over θ_j = 2πj/N below π.

    N is an odd number of counts that covers the law. The first terms alone, faded out smoothly, give a local average
    of the probabilities, whose error falls faster than any power of the number of terms if they are smooth about k.
    Terms are added until a fade of half the length agrees, so the cost does not grow with the count.
    """
    lowest, widths = _chernoff_windows(log_pgf, len(k))
    periods = 2 * np.floor(widths / 2) + 1
    result = np.zeros(len(k))
    pending = np.flatnonzero((lowest <= k) & (k < lowest + widths))
    terms = _FEWEST_TERMS
    while len(pending):
        check_cells(terms, "The probability of a count so far in the tail", "Check the actual values.")
        settled = []
        for rows in _batches(pending, terms):
            whole, faded, half, last_size = _fourier_sums(log_pgf, k[rows], rows, periods[rows], terms)
            is_whole = periods[rows] <= 2 * terms + 1
            is_settled = np.abs(faded - half) <= tolerance[rows] * faded
            if len(tried := np.flatnonzero(is_settled & ~is_whole)):
                # A law that favours every dth count is not smooth, and its φ peaks again at 2π/d.
                points = np.tile(_on_circle(2 * np.pi / np.arange(2, _FEWEST_TERMS)), (len(tried), 1))
                peaks = np.exp(log_pgf(points, rows[tried]).real)
                is_unseen = np.arange(2, _FEWEST_TERMS) * terms < periods[rows[tried], None]
                is_settled[tried] = (peaks * is_unseen).max(axis=1) <= last_size[tried] + 1e-16
            result[rows] = np.maximum(np.where(is_whole, whole, faded), 0.0) / periods[rows]
            settled.append(is_whole | is_settled)
        pending = pending[~np.concatenate(settled)]
        terms = 4 * terms
    return result


def _fourier_sums(log_pgf: LogPgf, k: Array, rows: Array, periods: Array, terms: int) -> tuple[Array, ...]:
    """N·P(k) from so many terms: as they are, faded, and faded by half their number. Then |φ| in the last term."""
    sums = np.ones((3, len(rows)))
    for first in range(1, terms + 1, CELLS_AT_ONCE):
        places = np.arange(first, min(first + CELLS_AT_ONCE, terms + 1))
        angles = 2 * np.pi * places / periods[:, None]
        log = log_pgf(_on_circle(angles), rows)
        # Whole turns are taken out of kθ in whole numbers, where that costs no digit.
        sizes = np.exp(log.real)
        turns = k[:, None] * places % periods[:, None] / periods[:, None]
        values = np.where((angles < np.pi) & (sizes > 0), sizes * np.cos(log.imag - 2 * np.pi * turns), 0.0)
        weights = 2.0, special.erfc(12 * places / terms - 6), special.erfc(24 * places / terms - 6)
        sums += [(values * weight).sum(axis=1) for weight in weights]
    return *sums, sizes[:, -1]


def _tilt(log_pgf: LogPgf, rows: Array, tilts: Array, cumulants: Array, u: Array, chosen: Array) -> Array:
    tilt = tilts[chosen, None]
    return log_pgf(u * np.exp(tilt) + np.expm1(tilt), rows[chosen]) - cumulants[chosen, None]
