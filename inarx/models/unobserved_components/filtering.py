"""The states given the past alone, and the laws of the counts that follow from them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.kernels.state_space import filter_counts
from inarx.models.unobserved_components.smoothing import Counts, Normal
from inarx.models.unobserved_components.structure import StateSpace, Structure

# The mean of a lognormal rate grows without bound as its spread does, through rates that nothing in the data speaks
# for. So a rate is held to a multiple of its median, or of the highest rate so far, whichever allows more.
_OVER_MEDIAN = 10.0
_OVER_PEAK = 2.0
_SILENT = np.log(1000)


class Filtered(NamedTuple):
    """What a pass over the counts leaves. The signal is the predictor less its offset.

    Attributes
    ----------
    predicted : Normal
        The signal in each period, given the counts before it.
    readings : Normal
        A row for each reading of the state, given the counts up to and with that period.
    peak : ndarray
        The highest filtered signal before each period, and as a last entry that of them all.
    state, covariance : ndarray
        The law of the state in the period after the last.
    """

    form: StateSpace
    predicted: Normal
    readings: Normal
    peak: Array
    state: Array
    covariance: Array

    def ahead(self, steps: int) -> Normal:
        """The signal in the periods after the last."""
        loadings = self.form.carried(self.form.loading, steps)
        added = loadings**2 @ self.form.noise
        variance = ((loadings @ self.covariance) * loadings).sum(axis=1) + added.cumsum() - added
        return Normal(loadings @ self.state, np.maximum(variance, 0.0))

    def simulate(self, steps: int, repetitions: int, rng: np.random.Generator) -> Array:
        """Paths of that signal, steps by repetitions."""
        states = np.empty((0, repetitions))
        if len(self.state):
            states = rng.multivariate_normal(
                self.state, self.covariance, repetitions, method="eigh", check_valid="ignore"
            ).T
        return simulate_signal(self.form, states, steps, rng)


def run_filter(
    structure: Structure, values: Mapping[str, float], counts: Counts, readings: Sequence[Array] = ()
) -> Filtered:
    """Carry a normal law of the state through the counts, matching its moments after each.

    `values` are as for `Smoother`, and the regression belongs in the counts' offset. The level starts from a vague law
    about the first count. Each of `readings` is a vector, by which the filtered state is multiplied.
    """
    form = structure.form(values)
    size = len(form.noise)
    moments = np.column_stack([form.start, np.zeros(size)])
    if structure.has_level and counts.seen.any():
        # A zero at a time when the regressors allow next to nothing, such as the night, says nothing of the level.
        is_silent = (counts.y == 0) & (counts.offset < counts.offset[counts.seen].max() - _SILENT)
        first = (counts.seen & ~is_silent).argmax()
        moments[0, -1] = counts.rough_predictor[first] - counts.offset[first]
        if counts.trials is None:
            # That count is the mean of the vague rate, and not its median.
            moments[0, -1] -= moments[0, 0] / 2
    loadings = np.array([form.loading, form.loading, *readings])
    means, variances = np.empty((2, len(loadings), len(counts.y)))

    def run(rows: slice, noise: Array) -> None:
        system = *form.sparse, noise, loadings, moments, np.empty_like(moments), np.empty((1, size + 1))
        data = counts.y[rows], counts.bounds[rows], counts.offset[rows], values.get("dispersion", 0.0)
        filter_counts(*system, *data, means[:, rows], variances[:, rows])

    # A slope is the growth of what is there, so it starts with the first case. Otherwise one spike after a run of zeros
    # would pass for steady growth.
    onset = np.append(counts.y > 0, True).argmax() if structure.has_slope else 0
    if onset:
        moments[1, 1] = 0.0
        run(slice(onset), form.noise * (1 - form.components["trend"]))
        moments[1, 1] = form.start[1, 1]
    run(slice(onset, None), form.noise)
    variances = np.maximum(variances, 0.0)
    peak = np.maximum.accumulate(np.append(-np.inf, np.where(counts.seen, means[1], -np.inf)))
    predicted = Normal(means[0], variances[0])
    return Filtered(form, predicted, Normal(means[2:], variances[2:]), peak, moments[:, -1], moments[:, :-1])


def ceiling(signal: Array, peak: Array) -> Array:
    """The highest signal that a forecast allows, given its median and the filter's `peak` at its origin."""
    return np.maximum(signal + np.log(_OVER_MEDIAN), peak + np.log(_OVER_PEAK))


def simulate_signal(form: StateSpace, states: Array, steps: int, rng: np.random.Generator) -> Array:
    """Paths of the signal, from states that have a column for each path."""
    moving = np.flatnonzero(form.noise)
    deviations = np.sqrt(form.noise[moving, None])
    signal = np.empty((steps, states.shape[1]))
    for step in range(steps):
        signal[step] = form.loading @ states
        states = form.transition @ states
        states[moving] += deviations * rng.standard_normal((len(moving), states.shape[1]))
    return signal
