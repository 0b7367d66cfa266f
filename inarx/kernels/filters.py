"""The recursive filters that sum up a series' past in a record of fixed size.

The series lie end to end, as in `profiles`. A count y has the mean s·m, where s is its scale and m the rate.

- A smoother is a row (a, g, φ, k, δ, b). Its level is the discounted gamma filter of Harvey and Fernandes (1989), with
  the panel's prior (A₀, B₀), a steady decline δ, and a damped trend that takes the share b of each relative error. Its
  rate follows the last counts with the gain g, and falls back to the level at the pace φ:

      A ← δ(1 + trend)((1 − a)A + y),  B ← (1 − a)B + s,  level = (A + k·A₀)/(B + k·B₀)
      m ← (1 − φ)·level + φ((1 − g)m + g·y)/(1 − g + g·s)

- A plain level is a discounted sum of the counts beside the same sum of their scales.
- A raw level is the same without the seasonal factors.
- A log level is a discounted mean of log((y + 1)/s), which a burst moves little. Its lead over its own discounted
  mean measures a steady growth (Brown's double smoothing).
- A departure is a run of counts that the law before it rules out: of zeros, or a jump to far higher or lower counts.
  The filters pass over it. A jump that lasts becomes their new level.
"""

import itertools
from typing import Annotated, Any, TypeAlias

import numba
import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel
from inarx.kernels.profiles import log_ratio
from inarx.kernels.signatures import Cube, Hypercube, IntMatrix, IntVector, Matrix, Vector

# Every smoothing weight, with and without runs that fade, with a weak and a firm pull toward the panel's level, steady
# or in decline. Those with a trend come last.
_GRID = itertools.product((0, 0.04, 0.1, 0.2, 0.35, 0.6), ((0, 0), (0.2, 0.9), (0.5, 0.6)), (0.01, 0.4), (0.98, 1))
_TRENDING = itertools.product((0.3, 0.6, 0.8, 0.97), (0.15, 0.5))
SMOOTHERS = np.array(
    [(gain, *run, pull, decline, 0) for gain, run, pull, decline in _GRID]
    + [(gain, 0, 0, 0.01, 1, gain * share) for gain, share in _TRENDING]
)
GAIN, _RUN_GAIN, _PERSISTENCE, _PULL, _DECLINE, _TREND_GAIN = (column.copy() for column in SMOOTHERS.T)
_FIRST_TRENDING = int(np.argmax(_TREND_GAIN > 0))
# The gains of the plain levels, whose half-lives run from 0 to 230 periods, and the places of three that have a use.
GAINS = np.array([1.0, 0.5, 0.15, 0.04, 0.012, 0.003])
FAST, MEDIUM, SLOW = 1, 2, 3
RAW_GAINS = np.array([1.0, 0.3, 0.06])
TREND_GAINS = np.array([0.3, 0.06])
ROOT_GAINS = np.array([0.2, 0.03])
LOG_GAINS = np.array([1.0, 0.5, 0.2, 0.06])
SLOT_GAINS = np.array([0.7, 0.25])
# What the one-step errors of the fast, medium and slow levels lose of their weight from one period to the next.
_ERROR_GAINS = 1 - np.array([0.8, 0.97, 0.997])
_MERIT_MEMORY = 0.98
# A trend keeps this share of itself each period, and so does a decline where there are no counts.
_DAMPING = 0.8
# Errors are weighed by 1/(mean + this share of the series' mean), so that tiny means don't rule the dispersion.
_CUSHION = 0.3
# The errors of so many last periods are kept, to tell how the series move together. None counts for more than 5.
KEPT_ERRORS, _LARGEST_ERROR = 96, 5.0

# A run of zeros is ruled out once minus its log-probability reaches this: about one in a million.
RULED_OUT = 14.0
# A jump is so many times the largest ordinary error, on the scale of square roots, where Poisson's are about 1.
_JUMP, _LEAST_RECORD, _RECORD_MEMORY = 4.0, 2.5, 0.995
# A series with fewer counts has no law yet that could rule one out. A jump is the new level after so many periods.
FEWEST_COUNTS, _LONGEST_JUMP = 8, 3
# The log odds that a series' last cycles foretell it better than its profile does, before they have shown it.
_PRIOR_CHANGE = -5.0

_NUMBERS = [
    # The gamma prior of the rate, and the dispersion index that holds until the series shows its own.
    "shape",
    "rate",
    "first_index",
    # The number of counts taken in and of positive ones, their sum, that of their scales, and the periods since.
    "seen",
    "positives",
    "total",
    "size",
    "gap",
    # The current run of zeros: its length, minus its log-probability, and the law that held when it began.
    "run",
    "surprise",
    "run_rate",
    "run_index",
    "run_zeros",
    # The current jump's length and its ratio to the level before it, and the largest ordinary error.
    "jump",
    "jump_ratio",
    "record_error",
    # The numbers of zeros and of other counts that were passed over, and the position of the last of each.
    "passed_over",
    "last_ruled_out",
    "spikes",
    "last_spike",
    # The discounted number of zeros and of periods, and the log-likelihood ratio for a change of the profile.
    "zeros",
    "periods",
    "change_merit",
    # The counts of all the slots together, and what was expected of them.
    "cycle_counts",
    "cycle_expected",
    # The relative variance that incomplete counts have left in the level.
    "level_variance",
]
_FIELDS: list[tuple[list[str], Any]] = [
    (_NUMBERS, ()),
    (
        ["smoother_counts", "smoother_sizes", "smoother_levels", "smoother_rates", "smoother_trends", "merits"],
        GAIN.shape,
    ),
    (["counts", "sizes"], GAINS.shape),
    (["raw_counts", "raw_sizes"], RAW_GAINS.shape),
    (["roots", "root_sizes"], ROOT_GAINS.shape),
    (["logs", "lagging_logs", "log_sizes"], LOG_GAINS.shape),
    (["trends"], TREND_GAINS.shape),
    (["squares", "square_terms", "deviations", "deviation_terms"], (3, len(_ERROR_GAINS))),
    # Standardised errors, each at its position modulo their number. A period without one has 0.
    (["errors"], (KEPT_ERRORS,)),
]
RECORD = np.dtype([(name, float, shape) for names, shape in _FIELDS for name in names])
Records: TypeAlias = Annotated[np.ndarray, numba.from_dtype(RECORD)[::1]]
# One of those, as compiled code reads it.
Record: TypeAlias = Any
# A slot of a cycle has, for each gain, discounted sums of these. The last is its part in the `change_merit`.
SLOT_COUNTS, SLOT_SIZES, SLOT_EXPECTED, SLOT_ERRORS, SLOT_MERIT = SLOT_FIELDS = range(5)


@inline_kernel
def _discount(sums: Array, gains: Array, value: float) -> None:
    """Add a value to discounted sums, which have a gain each."""
    for j in range(len(gains)):
        sums[j] = (1 - gains[j]) * sums[j] + value


@inline_kernel
def _index(own: Record, level: int, memory: int) -> float:
    """The dispersion index about one of the plain levels."""
    place = level - FAST, memory
    return max((own["squares"][place] + own["first_index"]) / (own["square_terms"][place] + 1), 1.0)


@inline_kernel
def _level(own: Record, which: int) -> float:
    return (own["counts"][which] + 0.05 * own["shape"]) / (own["sizes"][which] + 0.05 * own["rate"])


@inline_kernel
def _change(own: Record, sums: Array) -> tuple[float, float]:
    """The factor by which a slot's last cycles differ from the profile, and that factor as far as it is believed."""
    counts = sums[SLOT_COUNTS]
    # What all the slots share is a move of the level.
    expected = sums[SLOT_EXPECTED] * (own["cycle_counts"] + 1) / (own["cycle_expected"] + 1)
    weight = (counts + expected) / (counts + expected + 2 * np.sqrt(_index(own, MEDIUM, 1)))
    factor = 1 + weight * (counts / (expected + 1e-100) - 1)
    # A large factor needs more evidence, or even a faint belief in it would rule the mean.
    odds_against = max(factor / 5, 1.0) * np.exp(-_PRIOR_CHANGE - own["change_merit"] - 2 * sums[SLOT_MERIT])
    return factor, 1 + (factor - 1) / (1 + odds_against)


@inline_kernel
def _is_ruled_out(own: Record, y: float, s: float) -> bool:
    """Follow the run of zeros, and say whether the law that held before it rules it out."""
    if y > 0:
        own["run"] = own["surprise"] = 0.0
        return False
    if own["run"] == 0:
        own["run_rate"] = min(_level(own, MEDIUM), _level(own, SLOW)) if own["seen"] >= FEWEST_COUNTS else 0.0
        own["run_index"] = _index(own, MEDIUM, 2) + 1e-6
        own["run_zeros"] = own["zeros"] / max(own["periods"], 1.0)
    # A zero is as likely as the negative binomial law says, or as it has been in this series if that is more.
    surprise = s * own["run_rate"] * np.log(own["run_index"]) / (own["run_index"] - 1)
    own["surprise"] += min(surprise, -np.log(own["run_zeros"] + 1e-9))
    own["run"] += 1
    return bool(own["surprise"] >= RULED_OUT)


@inline_kernel
def _multiply(values: Array, factor: float) -> None:
    for place in np.ndindex(values.shape):
        values[place] *= factor


@kernel
def _move_level(own: Record, slots: Array, ratio: float) -> None:
    """Make the filters what they would be if all the counts so far had been so many times as large."""
    own["total"] *= ratio
    _multiply(own["squares"], max(ratio, 1.0))
    _multiply(own["deviations"], np.sqrt(max(ratio, 1.0)))
    for values in (own["smoother_counts"], own["smoother_levels"], own["smoother_rates"]):
        _multiply(values, ratio)
    _multiply(own["counts"], ratio)
    _multiply(own["raw_counts"], ratio)
    _multiply(own["roots"], np.sqrt(ratio))
    for j in range(len(LOG_GAINS)):
        own["logs"][j] += np.log(ratio)
        own["lagging_logs"][j] += np.log(ratio)
    for k in (SLOT_COUNTS, SLOT_EXPECTED, SLOT_ERRORS):
        _multiply(slots[:, :, k], ratio)


@inline_kernel
def _is_jump(own: Record, slots: Array, y: float, s: float, position: int) -> bool:
    """Follow the jump, and say whether this count is part of one that may yet end."""
    mean = s * _level(own, FAST)
    error = 2 * (np.sqrt(y) - np.sqrt(mean)) if own["seen"] > 0 else 0.0
    limit = _JUMP * max(own["record_error"], _LEAST_RECORD)
    if own["jump"] > 0:
        if y > 0 and error * np.sign(own["jump_ratio"] - 1) > limit / 2:
            own["jump"] += 1
            own["jump_ratio"] += 0.7 * (y / mean - own["jump_ratio"])
            if own["jump"] < _LONGEST_JUMP:
                return True
            _move_level(own, slots, own["jump_ratio"])
            error = 0.0
        else:
            own["spikes"] += own["jump"]
            own["last_spike"] = position - 1
        # What has happened once is less surprising the next time.
        own["record_error"] = 2 * limit / _JUMP
        own["jump"] = 0.0
    elif y > 0 and abs(error) > limit and own["positives"] >= FEWEST_COUNTS:
        own["jump"] = 1.0
        own["jump_ratio"] = y / mean
        return True
    own["record_error"] = max(_RECORD_MEMORY * own["record_error"], abs(error))
    return False


@kernel
def _update_smoothers(own: Record, y: float, s: float, weight: float) -> None:
    """`y` and `s` have been multiplied by the `weight` of the count."""
    index = _index(own, MEDIUM, 2)
    rates = own["smoother_rates"]
    average = 0.0
    # Four terms at a time need not wait for each other.
    for j in range(0, len(GAIN), 4):
        average += (rates[j] + rates[j + 1]) + (rates[j + 2] + rates[j + 3])
    average /= len(GAIN)
    # The lag of the medium level behind a series that turns is no noise.
    noise = min(_index(own, MEDIUM, 1), _index(own, FAST, 1))
    # As under Student's law, a wild count says little about which smoother is best.
    noise += 0.3 * (y - s * average) ** 2 / (y + s * average + 1e-9)
    trust = min(own["seen"], 1.0) / noise
    # Overdispersed counts say less, so the prior says more beside them.
    shape = index * own["shape"]
    rate = index * own["rate"]
    counts = own["smoother_counts"]
    for j in range(len(GAIN)):
        counts[j] = _DECLINE[j] * ((1 - GAIN[j]) * counts[j] + y)
    for j in range(_FIRST_TRENDING, len(GAIN)):
        error = min(own["seen"], 1.0) * weight * (y - s * rates[j]) / ((y + s * rates[j]) / 2 + 1)
        trend = max(min(_DAMPING * (own["smoother_trends"][j] + _TREND_GAIN[j] * error), 0.7), -0.7)
        own["smoother_trends"][j] = trend
        counts[j] *= (2 + trend) / (2 - trend)
    for j in range(len(GAIN)):
        last = rates[j]
        own["merits"][j] = _MERIT_MEMORY * own["merits"][j] + trust * (y * log_ratio(last, average) - s * last)
        sizes = (1 - GAIN[j]) * own["smoother_sizes"][j] + s
        level = (counts[j] + _PULL[j] * shape) / (sizes + _PULL[j] * rate)
        run = ((1 - _RUN_GAIN[j]) * last + _RUN_GAIN[j] * y) / (1 - _RUN_GAIN[j] + _RUN_GAIN[j] * s)
        own["smoother_sizes"][j] = sizes
        own["smoother_levels"][j] = level
        rates[j] = level + _PERSISTENCE[j] * (run - level)


@kernel
def _pass_time(own: Record) -> None:
    """Take the smoothers through a period without a count."""
    if own["seen"] == 0:
        return
    damping = _DAMPING ** own["gap"]
    for j in range(len(GAIN)):
        trend = _DAMPING * own["smoother_trends"][j]
        level = own["smoother_levels"][j] * (1 - (1 - _DECLINE[j]) * damping) * (2 + trend) / (2 - trend)
        own["smoother_rates"][j] = level + _PERSISTENCE[j] * (own["smoother_rates"][j] - level)
        own["smoother_levels"][j] = level
        own["smoother_trends"][j] = trend
    own["gap"] += 1


@inline_kernel
def _update_errors(own: Record, y: float, s: float, hidden_variance: float) -> None:
    cushion = _CUSHION * (own["total"] / own["seen"] + 1e-3)
    for j in range(3):
        mean = s * _level(own, FAST + j)
        square = ((y - mean) ** 2 + hidden_variance) / (mean + cushion)
        term = mean / (mean + cushion)
        _discount(own["squares"][j], _ERROR_GAINS, square)
        _discount(own["square_terms"][j], _ERROR_GAINS, term)
        _discount(own["deviations"][j], _ERROR_GAINS, np.sqrt(square))
        _discount(own["deviation_terms"][j], _ERROR_GAINS, np.sqrt(term))


@inline_kernel
def _update_logs(own: Record, y: float, s: float, weight: float) -> None:
    # One event is added to the count, and to the scale as much as gives one event at the series' mean rate.
    value = np.log((y + 1) / (s + (own["size"] + s) / (own["total"] + y + own["size"] + s)))
    _discount(own["log_sizes"], LOG_GAINS, weight)
    for j in range(len(LOG_GAINS)):
        gain = weight / own["log_sizes"][j]
        own["logs"][j] += gain * (value - own["logs"][j])
        own["lagging_logs"][j] += gain * (own["logs"][j] - own["lagging_logs"][j])


@inline_kernel
def _update_levels(own: Record, y: float, s: float, raw_size: float) -> None:
    before = _level(own, FAST)
    _discount(own["counts"], GAINS, y)
    _discount(own["sizes"], GAINS, s)
    _discount(own["raw_counts"], RAW_GAINS, y)
    _discount(own["raw_sizes"], RAW_GAINS, raw_size)
    _discount(own["roots"], ROOT_GAINS, np.sqrt(y * s))
    _discount(own["root_sizes"], ROOT_GAINS, s)
    if own["seen"] > 0:
        move = log_ratio(_level(own, FAST) + 1, before + 1)
        for j in range(len(TREND_GAINS)):
            own["trends"][j] += TREND_GAINS[j] * (move - own["trends"][j])
    own["zeros"] = 0.99 * own["zeros"] + (y == 0)
    own["periods"] = 0.99 * own["periods"] + 1
    own["seen"] += 1
    own["positives"] += y > 0
    own["total"] += y
    own["size"] += s
    own["gap"] = 0.0


@kernel
def _beyond(bound: float, mean: float, index: float) -> tuple[float, float]:
    """The mean and variance of a negative binomial count, given that it is at least `bound`."""
    start = max(bound, np.floor(mean - 8 * np.sqrt(mean * index)))
    mass = first = second = 0.0
    # The tail is summed relative to its first term, so that it cannot underflow.
    weight = 1.0
    for beyond in range(100_000):
        mass += weight
        first += weight * beyond
        second += weight * beyond**2
        weight *= (mean + (index - 1) * (start + beyond)) / (index * (start + beyond + 1))
        if weight <= 1e-12 * mass:
            break
    return start + first / mass, second / mass - (first / mass) ** 2


@kernel
def moments_beyond(bounds: Vector, means: Vector, indices: Vector) -> tuple[Array, Array]:
    """`_beyond` for each of several counts."""
    expected = np.empty(len(bounds))
    variances = np.empty(len(bounds))
    for t in range(len(bounds)):
        expected[t], variances[t] = _beyond(bounds[t], means[t], indices[t])
    return expected, variances


@kernel
def _take_in(
    own: Record,
    sums: Array,
    slots: Array,
    position: int,
    y: float,
    scale: float,
    known: float,
    censored_index: float,
    uncertainty: float,
) -> float:
    """Take in one count. Returns it as later forecasts should be judged on it."""
    factor = believed = 1.0
    if len(slots):
        factor, believed = _change(own, sums[slots[-1], -1])
    s = scale * believed
    hidden_variance = merit = 0.0
    if censored_index > 0 and own["seen"] > 0:
        y, hidden_variance = _beyond(y, s * _level(own, SLOW), censored_index)
    if uncertainty == 0 and _is_jump(own, sums, y, s, position):
        # A spike is judged as the highest count that would not have been one.
        return min(y, (np.sqrt(s * _level(own, FAST)) + _JUMP * max(own["record_error"], _LEAST_RECORD) / 2) ** 2)
    if uncertainty == 0 and _is_ruled_out(own, y, s):
        own["passed_over"] += 1
        own["last_ruled_out"] = position
        return 0.0

    mean = s * _level(own, MEDIUM)
    variance = _index(own, MEDIUM, 1) * mean
    # A count of uncertain completeness is worth less, as if it had been seen for only a part of its period.
    weight = variance / (variance + uncertainty * mean**2)
    own["level_variance"] = (1 - weight) * (own["level_variance"] + uncertainty * weight)
    if own["seen"] >= 2:
        error = weight * (y - mean) / np.sqrt(variance)
        own["errors"][position % KEPT_ERRORS] = max(min(error, _LARGEST_ERROR), -_LARGEST_ERROR)
        _update_errors(own, mean + np.sqrt(weight) * (y - mean), s, hidden_variance)
        usual = scale * _level(own, FAST)
        merit = weight * (y * log_ratio(factor, 1.0) - usual * (factor - 1)) / _index(own, MEDIUM, 1)
        # It takes many counts to show a change, and few to refute it.
        merit = max(min(merit, 1.0), -5.0)
        own["change_merit"] = _MERIT_MEMORY * own["change_merit"] + merit
    expected = mean / believed if own["seen"] > 0 else y
    kept = 1 - SLOT_GAINS[-1] / max(len(sums), 1)
    own["cycle_counts"] = kept * own["cycle_counts"] + weight * y
    own["cycle_expected"] = kept * own["cycle_expected"] + weight * expected
    for slot in slots:
        for k, value in enumerate((y, scale, expected, abs(y - expected * believed), merit)):
            _discount(sums[slot, :, k], SLOT_GAINS, weight * value)
    _update_smoothers(own, weight * y, weight * s, weight)
    _update_logs(own, y, s, weight)
    _update_levels(own, weight * y, weight * s, weight * known)
    return y


@kernel
def advance(
    records: Records,
    cycles: Hypercube,
    y: Vector,
    scale: Vector,
    known: Vector,
    censored_indices: Vector,
    uncertainties: Vector,
    slots: IntMatrix,
    starts: IntVector,
    first: IntVector,
    marks: IntVector,
    marked_records: Records,
    marked_cycles: Hypercube,
) -> tuple[Array, Array]:
    """Take the counts into each series' record and its sums by slot, `cycles`, in place.

    `known` is the scale without its seasonal factors, and `uncertainties` are the relative variances of the scale.
    Where `censored_indices` is not 0, the count is a lower bound on one with that dispersion index. `slots` has each
    cell's place in `cycles` for each cycle, and `first` each series' first position. After the cell marks[k], the
    series' filters are copied to row k of the marked arrays; `marks` is increasing and ends with −1.

    Returns the counts by which to judge forecasts, and the plain levels after each count.
    """
    taken = np.full(len(y), np.nan)
    levels = np.zeros((len(y), SLOW + 1))
    mark = 0
    for i in range(len(records)):
        own = records[i]
        sums = cycles[i]
        for t in range(starts[i], starts[i + 1]):
            position = first[i] + t - starts[i]
            own["errors"][position % KEPT_ERRORS] = 0.0
            if np.isnan(y[t]) or scale[t] == 0:
                _pass_time(own)
            else:
                taken[t] = _take_in(
                    own, sums, slots[t], position, y[t], scale[t], known[t], censored_indices[t], uncertainties[t]
                )
                for j in range(SLOW + 1):
                    levels[t, j] = own["counts"][j] / (own["sizes"][j] + 1e-100)
            if t == marks[mark]:
                marked_records[mark] = own
                copy = marked_cycles[mark]
                for place, value in np.ndenumerate(sums):
                    copy[place] = value
                mark += 1
    return taken, levels


@kernel
def average_smoothers(records: Records, weights: Matrix, steps: int) -> tuple[Array, Array]:
    """The mean and the variance of the smoothers' rates under these weights, by series and step."""
    means = np.zeros((len(records), steps))
    squares = np.zeros((len(records), steps))
    copy = records[:1].copy()
    for i in range(len(records)):
        copy[0] = records[i]
        own = copy[0]
        for step in range(steps):
            for j in range(len(GAIN)):
                means[i, step] += weights[i, j] * own["smoother_rates"][j]
                squares[i, step] += weights[i, j] * own["smoother_rates"][j] ** 2
            _pass_time(own)
    return means, np.maximum(squares - means**2, 0.0)


@kernel
def changes(records: Records, sums: Cube) -> Array:
    """The believed change of the profile, by series and step, from the sums of each step's slot."""
    factors = np.empty(sums.shape[:2])
    for i in range(len(sums)):
        for step in range(sums.shape[1]):
            factors[i, step] = _change(records[i], sums[i, step])[1]
    return factors
