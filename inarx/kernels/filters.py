"""The recursive filters that sum up a series' past in a record of fixed size.

The series lie end to end, as in `smoothing`. A count y has the mean s·m, where s is its scale and m the rate.

- A smoother is a row (a, g, φ, k, δ). Its level is the discounted gamma filter of Harvey and Fernandes (1989), with the
  panel's prior (A₀, B₀). Its rate follows the last counts with the gain g, and falls back to the level at the pace φ:

      A ← δ((1 − a)A + y),  B ← (1 − a)B + s,  level = (A + k·A₀)/(B + k·B₀)
      m ← (1 − φ)·level + φ((1 − g)m + g·y)/(1 − g + g·s)

- A plain level is a discounted sum of the counts beside the same sum of their scales.
- A raw level is the same without the seasonal factors, and with the zeros that the others pass over.
"""

import itertools
from typing import Annotated, TypeAlias

import numba
import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel
from inarx.kernels.signatures import Hypercube, IntMatrix, IntVector, Vector

# Every smoothing weight, with and without runs that fade, with a weak and a firm pull toward the panel's level, steady
# or in decline.
_GRID = itertools.product((0, 0.04, 0.1, 0.2, 0.35, 0.6), ((0, 0), (0.2, 0.9), (0.5, 0.6)), (0.01, 0.4), (0.98, 1))
SMOOTHERS = np.array([(a, *run, pull, decline) for a, run, pull, decline in _GRID])
_GAIN, _RUN_GAIN, _PERSISTENCE, _PULL, _DECLINE = (column.copy() for column in SMOOTHERS.T)
# The gains of the plain levels, whose half-lives run from 0 to 230 periods, and the places of three that have a use.
GAINS = np.array([1.0, 0.5, 0.15, 0.04, 0.012, 0.003])
FAST, MEDIUM, SLOW = 1, 2, 3
RAW_GAINS = np.array([1.0, 0.3, 0.06])
TREND_GAINS = np.array([0.3, 0.06])
ROOT_GAINS = np.array([0.2, 0.03])
SLOT_GAINS = np.array([0.7, 0.2])
# What the one-step errors of the fast, medium and slow levels keep of their weight from one period to the next.
ERROR_MEMORIES = np.array([0.8, 0.97, 0.997])
_MERIT_MEMORY = 0.98
# Where there are no counts, a decline loses this factor of its pace each period.
DAMPING = 0.9
# A run of zeros is ruled out once minus its log-probability reaches this: about one in a million.
RULED_OUT = 14.0
# Errors are weighed by 1/(mean + this share of the series' mean), so that tiny means don't rule the dispersion.
_CUSHION = 0.3

_SMOOTHER, _ERRORS = (len(SMOOTHERS),), (3, len(ERROR_MEMORIES))
_FIELDS = {
    # The gamma prior of the rate, and the dispersion index that holds until the series shows its own.
    **dict.fromkeys(["shape", "rate", "first_index"], ()),
    # The number of counts taken in, their sum, the sum of their scales, and the periods since the last.
    **dict.fromkeys(["seen", "total", "size", "gap"], ()),
    # The current run of zeros: its length, minus its log-probability, and the law that held when it began.
    **dict.fromkeys(["run", "surprise", "run_rate", "run_index", "run_zeros"], ()),
    # The discounted number of zeros and of periods, and the number of zeros that were ruled out.
    **dict.fromkeys(["zeros", "periods", "passed_over"], ()),
    **dict.fromkeys(["smoother_counts", "smoother_sizes", "smoother_levels", "smoother_rates", "merits"], _SMOOTHER),
    **dict.fromkeys(["counts", "sizes"], GAINS.shape),
    **dict.fromkeys(["raw_counts", "raw_sizes"], RAW_GAINS.shape),
    **dict.fromkeys(["roots", "root_sizes"], ROOT_GAINS.shape),
    "trends": TREND_GAINS.shape,
    **dict.fromkeys(["squares", "square_terms", "deviations", "deviation_terms"], _ERRORS),
}
RECORD = np.dtype([(name, float, shape) for name, shape in _FIELDS.items()])
Records: TypeAlias = Annotated[np.ndarray, numba.from_dtype(RECORD)[::1]]
# A slot of a cycle has, for each gain, discounted sums of these four.
SLOT_COUNTS, SLOT_SIZES, SLOT_EXPECTED, SLOT_ERRORS = range(4)


@inline_kernel
def _index(own: Array) -> float:
    """The dispersion index about the medium level."""
    return max((own["squares"][1, 2] + own["first_index"]) / (own["square_terms"][1, 2] + 1), 1.0)


@inline_kernel
def _level(own: Array, which: int) -> float:
    return (own["counts"][which] + 0.05 * own["shape"]) / (own["sizes"][which] + 0.05 * own["rate"])


@kernel
def _is_ruled_out(own: Array, y: float, s: float, index: float) -> bool:
    """Follow the run of zeros, and say whether the law that held before it rules it out."""
    if y > 0:
        own["run"] = own["surprise"] = 0.0
        return False
    if own["run"] == 0:
        own["run_rate"] = min(_level(own, MEDIUM), _level(own, SLOW)) if own["seen"] >= 8 else 0.0
        own["run_index"], own["run_zeros"] = index + 1e-6, own["zeros"] / max(own["periods"], 1.0)
    # A zero is as likely as the negative binomial law says, or as it has been in this series if that is more.
    surprise = s * own["run_rate"] * np.log(own["run_index"]) / (own["run_index"] - 1)
    own["surprise"] += min(surprise, -np.log(own["run_zeros"] + 1e-9))
    own["run"] += 1
    return bool(own["surprise"] >= RULED_OUT)


@kernel
def _update_smoothers(own: Array, y: float, s: float, index: float) -> None:
    counts, sizes, merits = own["smoother_counts"], own["smoother_sizes"], own["merits"]
    levels, rates = own["smoother_levels"], own["smoother_rates"]
    if own["seen"] > 0:
        for j in range(len(merits)):
            merits[j] = _MERIT_MEMORY * merits[j] - s * rates[j]
        if y > 0:
            for j in range(len(merits)):
                merits[j] += y * np.log(s * rates[j] + 1e-6)
    # Overdispersed counts say less, so the prior says more beside them.
    shape, rate = index * own["shape"], index * own["rate"]
    for j in range(len(merits)):
        counts[j], sizes[j] = _DECLINE[j] * ((1 - _GAIN[j]) * counts[j] + y), (1 - _GAIN[j]) * sizes[j] + s
        levels[j] = (counts[j] + _PULL[j] * shape) / (sizes[j] + _PULL[j] * rate)
        run = ((1 - _RUN_GAIN[j]) * rates[j] + _RUN_GAIN[j] * y) / (1 - _RUN_GAIN[j] + _RUN_GAIN[j] * s)
        rates[j] = levels[j] + _PERSISTENCE[j] * (run - levels[j])


@kernel
def _pass_time(own: Array) -> None:
    if own["seen"] == 0:
        return
    levels, rates, damping = own["smoother_levels"], own["smoother_rates"], DAMPING ** own["gap"]
    for j in range(len(levels)):
        levels[j] *= 1 - (1 - _DECLINE[j]) * damping
        rates[j] = levels[j] + _PERSISTENCE[j] * (rates[j] - levels[j])
    own["gap"] += 1


@kernel
def _update_levels(own: Array, y: float, s: float, hidden_variance: float) -> None:
    # The first two counts only start the filters.
    if own["seen"] >= 2:
        cushion = _CUSHION * (own["total"] / own["seen"] + 1e-3)
        for j in range(3):
            mean = s * _level(own, FAST + j)
            square, term = ((y - mean) ** 2 + hidden_variance) / (mean + cushion), mean / (mean + cushion)
            deviation, deviation_term = np.sqrt(square), np.sqrt(term)
            for k, memory in enumerate(ERROR_MEMORIES):
                own["squares"][j, k] = memory * own["squares"][j, k] + square
                own["square_terms"][j, k] = memory * own["square_terms"][j, k] + term
                own["deviations"][j, k] = memory * own["deviations"][j, k] + deviation
                own["deviation_terms"][j, k] = memory * own["deviation_terms"][j, k] + deviation_term
    before = _level(own, FAST)
    for j, gain in enumerate(GAINS):
        own["counts"][j], own["sizes"][j] = (1 - gain) * own["counts"][j] + y, (1 - gain) * own["sizes"][j] + s
    for j, gain in enumerate(ROOT_GAINS):
        own["roots"][j] = (1 - gain) * own["roots"][j] + np.sqrt(y * s)
        own["root_sizes"][j] = (1 - gain) * own["root_sizes"][j] + s
    if own["seen"] > 0:
        move = np.log((_level(own, FAST) + 1) / (before + 1))
        for j, gain in enumerate(TREND_GAINS):
            own["trends"][j] += gain * (move - own["trends"][j])
    own["zeros"], own["periods"] = 0.99 * own["zeros"] + (y == 0), 0.99 * own["periods"] + 1
    own["seen"], own["total"], own["size"], own["gap"] = own["seen"] + 1, own["total"] + y, own["size"] + s, 0.0


@kernel
def _beyond(bound: float, mean: float, index: float) -> tuple[float, float]:
    """The mean and variance of a negative binomial count, given that it is at least `bound`."""
    # The tail is summed relative to its first term, so that it cannot underflow.
    weight, mass, first, second, k = 1.0, 0.0, 0.0, 0.0, max(bound, np.floor(mean - 8 * np.sqrt(mean * index)))
    start = k
    while weight > 1e-12 * mass and k < start + 100_000:
        mass, first, second = mass + weight, first + weight * (k - start), second + weight * (k - start) ** 2
        weight *= (mean + (index - 1) * k) / (index * (k + 1))
        k += 1
    return start + first / mass, second / mass - (first / mass) ** 2


@kernel
def moments_beyond(bounds: Vector, means: Vector, indices: Vector) -> tuple[Array, Array]:
    """`_beyond` for each of several counts."""
    expected, variances = np.empty(len(bounds)), np.empty(len(bounds))
    for t in range(len(bounds)):
        expected[t], variances[t] = _beyond(bounds[t], means[t], indices[t])
    return expected, variances


@kernel
def advance(
    records: Records,
    cycles: Hypercube,
    y: Vector,
    censored_indices: Vector,
    scale: Vector,
    known: Vector,
    slots: IntMatrix,
    starts: IntVector,
    marks: IntVector,
    marked_records: Records,
    marked_cycles: Hypercube,
) -> tuple[Array, Array]:
    """Take the counts into each series' record and its sums by slot, `cycles`, in place.

    `known` is the scale without its seasonal factors, and `slots` has each cell's place in `cycles` for each cycle.
    Where `censored_indices` is not 0, the count is a lower bound on one with that dispersion index.
    After the cell marks[k], the series' filters are copied to the marked arrays' row
    k; `marks` is increasing and ends with −1.

    Returns the counts as they were taken in, with NaN for those passed over, and the plain levels after each cell.
    """
    taken, levels, mark = np.full(len(y), np.nan), np.zeros((len(y), SLOW + 1)), 0
    for i in range(len(records)):
        own = records[i]
        for t in range(starts[i], starts[i + 1]):
            count, s, index, hidden_variance = y[t], scale[t], _index(own), 0.0
            if np.isnan(count) or s == 0:
                _pass_time(own)
            else:
                if censored_indices[t] > 0 and own["seen"] > 0:
                    count, hidden_variance = _beyond(count, s * _level(own, SLOW), censored_indices[t])
                for j, gain in enumerate(RAW_GAINS):
                    own["raw_counts"][j] = (1 - gain) * own["raw_counts"][j] + count
                    own["raw_sizes"][j] = (1 - gain) * own["raw_sizes"][j] + known[t]
                if _is_ruled_out(own, count, s, index):
                    own["passed_over"] += 1
                else:
                    taken[t] = count
                    expected = s * _level(own, MEDIUM) if own["seen"] > 0 else count
                    for slot in slots[t]:
                        for j, gain in enumerate(SLOT_GAINS):
                            for k, value in enumerate((count, s, expected, abs(count - expected))):
                                cycles[i, slot, j, k] = (1 - gain) * cycles[i, slot, j, k] + value
                    _update_smoothers(own, count, s, index)
                    _update_levels(own, count, s, hidden_variance)
                    for j in range(SLOW + 1):
                        levels[t, j] = own["counts"][j] / own["sizes"][j]
            if t == marks[mark]:
                marked_records[mark] = own
                for slot in range(cycles.shape[1]):
                    for j in range(len(SLOT_GAINS)):
                        for k in range(4):
                            marked_cycles[mark, slot, j, k] = cycles[i, slot, j, k]
                mark += 1
    return taken, levels
