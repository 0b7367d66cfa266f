"""The law of a ZMGINAR process's future, along a known path of the environment or averaged over its chain."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import fft, stats

from inarx._limits import CELLS_AT_ONCE
from inarx._typing import Array
from inarx.laws.mixtures import log_mixture
from inarx.laws.thinning import log_power
from inarx.models.zmginar.chain import draw_states
from inarx.models.zmginar.process import THINNING, ZMGINARProcess
from inarx.predictive.inversion import PgfLaws
from inarx.predictive.laws import Laws, Prediction, Table, TabulatedLaws

# The fields `known`, `matrix` and `law` of a future.
StatesAhead: TypeAlias = tuple[Array, Array, Array]
_LOG_TAIL = np.log(1e-17)
# Up to this many counts are thinned by one matrix, which keeps the far tail's digits. More go in blocks.
_MOST_AT_ONCE = 1024
_BLOCK = 64
# The exact recursions hold at most so many probabilities. Beyond that, simulation stands in.
_MOST_CELLS = 5e7
# The tail of a count is geometric with the mean mu. A transform on more counts than this takes gigabytes.
_WIDEST_LAW = 2_000_000
_LONG_TAIL = 50_000
# A sum over the environment's paths evaluates at most so many values of generating functions. One such value is as
# much work as so many multiplications in a product of matrices.
_MOST_VALUES = 1.3e8
_PRODUCTS_A_VALUE = 3_000


@dataclass(frozen=True)
class ZMGINARFuture:
    """The `length` counts after the count `last`, of which the first `skipped` are missing ones in the sample.

    The first steps have the `known` states. After them the environment moves by `matrix`, and `law` is that of its
    state just before the first such move.
    """

    process: ZMGINARProcess
    last: int
    known: Array
    matrix: Array
    law: Array
    length: int
    skipped: int

    @property
    def unknown(self) -> int:
        return self.length - len(self.known)

    def moves(self) -> Iterator[Array]:
        """Each step's transition matrix. The states before the first step have the law `law`."""
        identity = np.eye(len(self.law))
        for state in self.known:
            yield np.broadcast_to(identity[state], identity.shape)
        for _ in range(self.unknown):
            yield self.matrix

    def simulate(self, repetitions: int, rng: np.random.Generator) -> Array:
        states = np.repeat(self.known[:, None], repetitions, axis=1)
        if self.unknown:
            states = np.concatenate([states, draw_states(self.matrix, self.law, self.unknown, repetitions, rng)])
        return self.process.simulate(self.last, states, rng)[self.skipped :]

    @cached_property
    def moments(self) -> tuple[Array, Array, Array]:
        """The means, the variances and the total's variance.

        With d a count and S the total so far, both less the marginal mean, a step maps the expectations
        of 1, d, d², S and S·d within each state to the same a step later.
        """
        alpha = self.process.alpha
        level = self.process.mean
        noise = self.process.moments(level, np.eye(len(alpha)))[1]
        slope = THINNING.variance(alpha)
        start = self.last - level
        within = np.outer([1.0, start, start**2, 0.0, 0.0], self.law)
        means = np.empty(self.length)
        squares = np.empty(self.length)
        total_square = 0.0
        for step, matrix in enumerate(self.moves()):
            chance, d, square, total, product = within @ matrix
            square = alpha**2 * square + noise * chance + slope * d
            d = alpha * d
            product = alpha * product
            if step >= self.skipped:
                total_square += (2 * product + square).sum()
                total = total + d
                product = product + square
            within = np.array([chance, d, square, total, product])
            means[step] = d.sum()
            squares[step] = square.sum()
        means = means[self.skipped :]
        squares = squares[self.skipped :]
        return level + means, squares - means**2, np.array([total_square - means.sum() ** 2])

    def periods_on_path(self) -> Laws:
        """The law of each count when every state is known, so that the steps' thinnings compose to one."""
        alpha = self.process.alpha[self.known]
        spread = np.empty(len(alpha))
        for step, value in enumerate(alpha):
            spread[step] = value * (1 + spread[step - 1]) if step else value
        log_pgf = partial(self._log_period_pgf, alpha.cumprod()[self.skipped :], spread[self.skipped :])
        return PgfLaws(log_pgf, *self.moments[:2])

    def _log_period_pgf(self, shrink: Array, spread: Array, u: Array, rows: Array) -> Array:
        return self.process.log_pgf_after(np.array(self.last), shrink[rows, None], spread[rows, None], u)

    def total_over_paths(self) -> Laws:
        """The law of the total, as a mixture over every path of the environment."""
        return PgfLaws(self._log_total_pgf, self.moments[0].sum(keepdims=True), self.moments[2])

    def _log_total_pgf(self, u: Array, rows: Array) -> Array:
        pieces = 1 + u.size * len(self.law) ** self.unknown // CELLS_AT_ONCE
        return np.concatenate([self._mix_paths(piece) for piece in np.array_split(u[0], min(pieces, u.size))])[None]

    def _mix_paths(self, u: Array) -> Array:
        """Go back from the last step, with a column for each path from there to the end.

        z is the generating function, less 1, of all that one unit adds to the total with its descendants.
        """
        process = self.process
        states = len(self.law)
        u = u[:, None]
        z = np.zeros_like(u)
        arrivals = np.zeros_like(u)
        # The chance of each path, given each state before it.
        chances = np.ones((states, 1))
        for step in range(self.length - 1, -1, -1):
            z = u + z + u * z if step >= self.skipped else z
            if step >= len(self.known):
                chances = (self.matrix[:, :, None] * chances).reshape(states, -1)
                alpha = process.alpha[:, None]
            else:
                alpha = process.alpha[self.known[step], None, None]
            arrivals = (arrivals[:, None] + process.log_innovation_pgf(alpha, z[:, None])).reshape(len(u), -1)
            z = THINNING.pgf_minus_one(alpha, z[:, None]).reshape(len(u), -1)
        terms = arrivals + log_power(np.array(self.last), z)
        return log_mixture(terms, self.law @ chances) if self.unknown else terms[:, 0]


def predict_exactly(future: ZMGINARFuture, simulated: Prediction) -> Prediction:
    """The exact laws, and the `simulated` ones in the place of any that are too large."""
    counts = _count_bound(future)
    periods = total = None
    # A long horizon of narrow laws is tabulated piece by piece, but a long tail is not.
    if counts <= _LONG_TAIL or (
        counts <= _WIDEST_LAW and max(counts * future.length, 5 * _total_bound(future)) <= _MOST_CELLS
    ):
        periods = _exact_periods(future, counts)
        total = periods if future.length - future.skipped == 1 else _exact_total(future, counts)
    inexact = " and of ".join(name for name, laws in (("each period", periods), ("the total", total)) if laws is None)
    note = (
        f"With mu = {future.process.mu:,.4g} and so many steps, the exact laws are too large to tabulate, so the law "
        f"of {inexact} is simulated."
    )
    return Prediction(periods or simulated.periods, total or simulated.totals, (note,) if inexact else ())


def _exact_periods(future: ZMGINARFuture, counts: int) -> Laws | None:
    if future.length == 1:
        return future.process.one_step(np.array([future.last]), (future.law @ next(future.moves()))[None])
    if not future.unknown:
        return future.periods_on_path()
    return _PeriodLaws(future, counts) if 1.5 * counts * len(future.law) * future.length < _MOST_CELLS else None


def _exact_total(future: ZMGINARFuture, counts: int) -> Laws | None:
    """A sum over the environment's paths suits a short horizon, and a recursion suits small counts."""
    mean, _, variance = future.moments
    if not future.unknown:
        by_paths = (20 * np.sqrt(abs(variance[0])) + counts) * future.length
        return future.total_over_paths() if by_paths <= _MOST_VALUES else None
    totals = _total_bound(future)
    cells = counts * totals * len(future.law)
    by_paths = totals * float(len(future.law)) ** min(future.unknown, 60)
    by_recursion = cells * (counts + 200) * future.length / _PRODUCTS_A_VALUE if cells < _MOST_CELLS else np.inf
    if min(by_paths, by_recursion) > _MOST_VALUES:
        return None
    if by_paths <= by_recursion:
        return future.total_over_paths()
    tabulate = partial(_tabulate_total, future, counts, totals)
    return TabulatedLaws(tabulate, mean=mean.sum(keepdims=True), variance=variance)


class _PeriodLaws(TabulatedLaws):
    """The law of each count, from a recursion on the counts below `size`."""

    def __init__(self, future: ZMGINARFuture, size: int) -> None:
        mean, variance, _ = future.moments
        super().__init__(partial(_tabulate_periods, future, size), mean=mean, variance=variance)
        self._future = future
        self._size = size

    def logpmf(self, k: Array) -> Array:
        """An outlier gets a longer recursion. Beyond that one, the tail is geometric."""
        result = super().logpmf(k)
        far = np.flatnonzero(k >= self._size // 2)
        if len(far):
            size = int(min(k.max() + self._size, 6 * self._size))
            laws = _tabulate_periods(self._future, size).values.reshape(-1, size)
            within = np.minimum(k[far], size - self._size).astype(np.int64)
            with np.errstate(divide="ignore"):
                result[far] = np.log(laws[far, within]) - (k[far] - within) * np.log1p(1 / self._future.process.mu)
        return result


def _tabulate_periods(future: ZMGINARFuture, size: int) -> Table:
    process = future.process
    thinners = [_Thinner(alpha, size) for alpha in process.alpha]
    joint = future.law
    rows = []
    for step, matrix in enumerate(future.moves()):
        joint = matrix.T @ joint
        if step:
            thinned = np.array([thin(pmf) for thin, pmf in zip(thinners, joint)])
        else:
            thinned = joint[:, None] * _thinned(process.alpha[:, None], future.last, size)
        joint = np.array([process.add_innovation(pmf, state) for state, pmf in enumerate(thinned)])
        rows.append(joint.sum(axis=0))
    return Table.from_rows(rows[future.skipped :])


def _tabulate_total(future: ZMGINARFuture, counts: int, totals: int) -> Table:
    """The recursion on (state, total so far, count)."""
    process = future.process
    previous = np.append(np.arange(counts), future.last)[:, None]
    transitions = [
        process.add_innovation(_thinned(alpha, previous, counts), j) for j, alpha in enumerate(process.alpha)
    ]
    joint = future.law[:, None, None]
    for step, matrix in enumerate(future.moves()):
        joint = np.tensordot(matrix.T, joint, 1)
        joint = np.array([one @ (table[:-1] if step else table[-1:]) for one, table in zip(joint, transitions)])
        if step >= future.skipped:
            before = joint
            joint = np.zeros((len(joint), min(joint.shape[1] + counts, totals), counts))
            for count in range(min(counts, totals)):
                joint[:, count : count + before.shape[1], count] = before[:, : totals - count, count]
    return Table.from_rows([joint.sum(axis=(0, 2))])


def _thinned(alpha: Array | float, units: Array | int, size: int) -> Array:
    """P(α ∗ units = k) for the counts k below `size`, along the last axis."""
    k = np.arange(size)
    return np.where(units == 0, k == 0, stats.nbinom.pmf(k, np.maximum(units, 1), 1 / (1 + alpha)))


class _Thinner:
    """Maps the law of a count below `size` to that of α ∗ count, with no table of size².

    That is the series Σ p(x)·g(s)^x, for g one unit's generating function. Neighbouring blocks of n terms
    are joined as low + g^n·high, until one is left.
    """

    def __init__(self, alpha: float, size: int) -> None:
        self._size = size
        self._block = size if size <= _MOST_AT_ONCE else _BLOCK
        self._matrix = _thinned(alpha, np.arange(self._block)[:, None], self._width(alpha, self._block))
        self._powers = []
        units = self._block
        while units < size:
            points = fft.next_fast_len(2 * self._width(alpha, units), real=True)
            self._powers.append((fft.rfft(_thinned(alpha, units, self._width(alpha, units)), points), points, units))
            units *= 2
        self._alpha = alpha

    def _width(self, alpha: float, units: int) -> int:
        """Where α ∗ units has no mass left, or the size."""
        return min(int(units * alpha + 13 * np.sqrt(units * alpha * (1 + alpha))) + 64, self._size)

    def __call__(self, pmf: Array) -> Array:
        blocks = np.pad(pmf, (0, -len(pmf) % self._block)).reshape(-1, self._block) @ self._matrix
        for power, points, units in self._powers:
            joined = np.zeros(((len(blocks) + 1) // 2, points))
            joined[: len(blocks) // 2] = fft.irfft(fft.rfft(blocks[1::2], points) * power, points)
            joined[:, : blocks.shape[1]] += blocks[::2]
            blocks = joined[:, : self._width(self._alpha, 2 * units)]
        return np.pad(np.maximum(blocks[0], 0.0), (0, self._size - blocks.shape[1]))


def _chernoff(u: Array, log_pgf: Array) -> int:
    """A count that is reached with a probability below 1e-17, from bounds on log E(1 + u)^X."""
    return int(np.nanmin((log_pgf - _LOG_TAIL) / np.log1p(u))) + 2


def _count_bound(future: ZMGINARFuture) -> int:
    """A bound for every step and path: the last count's survivors, and no more than a stationary count besides."""
    process = future.process
    u = np.geomspace(1e-9, 0.97, 120) / process.mu
    survivor = THINNING.pgf_minus_one(process.alpha.max(), u)
    return _chernoff(u, process.log_marginal_pgf(u) + future.last * np.log1p(survivor))


def _total_bound(future: ZMGINARFuture) -> int:
    """A bound for every path: each step is given the most survivors and the most arrivals of any state."""
    process = future.process
    u = np.geomspace(1e-9, 1, 200) / max(process.mu, 1e-3)
    z = np.zeros_like(u)
    arrivals = np.zeros_like(u)
    with np.errstate(all="ignore"):
        for step in range(future.length):
            z = u + z + u * z if step < future.length - future.skipped else z
            arrivals += process.log_innovation_pgf(process.alpha[:, None], z).max(axis=0)
            z = THINNING.pgf_minus_one(process.alpha.max(), z)
        return _chernoff(u, arrivals + future.last * np.log1p(z))
