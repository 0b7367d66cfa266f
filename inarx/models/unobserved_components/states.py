"""The states given all the counts, by Laplace's method, which also gives the likelihood; and given the past alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.estimation.laplace import Mode
from inarx.inputs.formulas.designs import dependent_columns
from inarx.kernels import state_space
from inarx.laws.catalogue import LAWS
from inarx.models.unobserved_components.structure import StateSpace, Structure

_MOST_STEPS = 100
# The mean of a lognormal rate grows without bound as its spread does, through rates that nothing in the data speaks
# for. So a rate is held to a multiple of its median, or of the highest rate so far, whichever allows more.
_OVER_MEDIAN = 10.0
_OVER_PEAK = 2.0
_SILENT = np.log(1000)


@dataclass(frozen=True)
class Counts:
    """Counts, with NaN where one is missing, the offset of their predictor, and their trials if they are bounded."""

    y: Array
    offset: Array
    trials: Array | None = None

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.y)

    @cached_property
    def bounds(self) -> Array:
        """The trials as the kernels take them."""
        return np.full(len(self.y), np.inf) if self.trials is None else self.trials.astype(float)

    @cached_property
    def rough_predictor(self) -> Array:
        """The link of each count, moved by a half so that it is finite."""
        return np.log(self.y + 0.5) - (0.0 if self.trials is None else np.log(self.trials - self.y + 0.5))

    def log_probability(self, predictor: Array, dispersion: float) -> float:
        """Of all the counts that are there, given their predictors."""
        seen = self.seen
        trials = self.bounds[seen]
        if self.trials is None:
            law = LAWS["negbin"]
            mean = np.exp(predictor[seen])
        else:
            law = LAWS["betabinomial"]
            mean = trials * special.expit(predictor[seen])
        return float(law.derivatives(self.y[seen], mean, np.array([dispersion]), trials).value.sum())


class Normal(NamedTuple):
    """The mean and variance in each period."""

    mean: Array
    variance: Array


class Smoother:
    """Newton's method for the mode of the states, in which each step is a Kalman smoother of the working counts.

    The first states with flat priors are coefficients beside those of `x` (de Jong's augmented filter), so time and
    memory are linear in the periods. By default each call starts from the last one's mode. Its `values` are the
    parameters by name: the structure's `names`, and ``dispersion`` if the law has one.
    """

    def __init__(self, structure: Structure, counts: Counts, x: Array) -> None:
        self.structure = structure
        self.counts = counts
        self.x = np.where(counts.seen[:, None], x, 0.0)
        self.predictor = counts.rough_predictor.copy()
        self.weights = np.zeros(len(x))
        # A first state that the counts cannot tell from the others, as when a shop is shut every Sunday, is held at 0.
        form = structure.form(dict.fromkeys(structure.names, 0.0) | {"damping_trend": 1.0})
        design = form.carried(form.loading, len(x))
        self.estimated = np.flatnonzero(form.flat)
        while len(self.estimated) > 1 and (involved := dependent_columns(design[counts.seen][:, self.estimated])):
            self.estimated = np.delete(self.estimated, involved[-1])
        self.columns = np.column_stack([design[:, self.estimated], self.x, np.zeros(len(x))])

    def mode(self, values: Mapping[str, float], tolerance: float = 1e-7, start: Array | None = None) -> Mode:
        """The log-likelihood, and the mode and covariance of the `estimated` first states and the coefficients.

        `start` and the result's `latent` are predictors, which hold only in the rows with a count.
        """
        counts = self.counts
        form = self.structure.form(values, fixed_seasons=False)
        dispersion = values.get("dispersion", 0.0)
        if self.structure.damped_trend:
            self.columns[:, 1] = form.carried(form.loading, len(self.x))[:, 1]
        self.predictor = (self.predictor if start is None else start).copy()
        size = len(form.noise)
        data = counts.y, counts.bounds, counts.offset, counts.rough_predictor
        for _ in range(_MOST_STEPS):
            state_space.linearize(*data, self.predictor, dispersion, self.weights, self.columns)
            errors, precisions = self._filter(form, form.loading, np.empty((0, 0)))
            products = np.multiply(errors[:, size:].T, precisions, order="C") @ errors[:, size:]
            # The last row and column are kept, as those of an identity, since LAPACK takes no empty matrix.
            slopes = products[:, -1].copy()
            products[-1] = products[:, -1] = 0.0
            products[-1, -1] = 1.0
            factor, solution, failed = lapack.dposv(products, slopes)
            arrays = self.weights, self.columns, counts.offset, self.predictor
            longest, squares, pull = state_space.step_to_mode(form.system, errors, precisions, solution[:-1], *arrays)
            if failed or not longest > tolerance:
                break
        squares += float(pull @ form.proper_start @ pull)
        height = counts.log_probability(self.predictor, dispersion) - squares / 2
        growths = self.weights[counts.seen] / precisions[counts.seen]
        log_determinant = np.log(growths).sum() + 2 * np.log(factor.diagonal()).sum()
        value = height + ((len(factor) - 1) * np.log(2 * np.pi) - log_determinant) / 2
        if failed or not np.isfinite(value):
            self.predictor = counts.rough_predictor.copy()
            value = -np.inf
        covariance = lapack.dpotrs(factor, np.eye(len(factor)))[0][:-1, :-1]
        return Mode(value, solution[:-1], covariance, self.predictor, height)

    def _filter(self, form: StateSpace, other: Array, readings: Array) -> tuple[Array, Array]:
        moments = np.hstack([form.proper_start, np.zeros((len(form.noise), self.columns.shape[1]))])
        errors = np.empty((len(self.x), moments.shape[1]))
        precisions = np.empty(len(self.x))
        state_space.filter_columns(
            form.system, moments, self.weights, self.columns, errors, precisions, other, readings
        )
        return errors, precisions

    def smoothed(self, values: Mapping[str, float], name: str) -> Normal:
        """A component in every period."""
        mode = self.mode(values)
        whole = self.structure.form(values)
        form = self.structure.form(values, fixed_seasons=False)
        size = len(form.noise)
        other = form.components.get(name, np.zeros(size))
        readings = np.empty((len(self.x), size + self.columns.shape[1]))
        errors, precisions = self._filter(form, other, readings)
        places, entries, noise, loading = form.system
        backward = places[:, ::-1].copy(), entries, 0 * noise, loading
        variance = state_space.smooth_columns(backward, other, errors, precisions, readings)
        # A coefficient acts directly if it is a first state, and takes away what the moving states made of its column.
        slopes = -readings[:, size:-1]
        direct = whole.carried(whole.components[name], len(self.x))[:, self.estimated]
        slopes[:, : direct.shape[1]] += direct
        variance += ((slopes @ mode.covariance) * slopes).sum(axis=1)
        return Normal(readings[:, -1] + slopes @ mode.coefficients, np.maximum(variance, 0.0))


class FilterPass(NamedTuple):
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
) -> FilterPass:
    """Carry a normal law of the state through the counts, matching its moments after each.

    `values` are as for `Smoother`, and the regression belongs in the counts' offset. The level starts from a vague law
    about the first count. Each of `readings` is a vector, by which the filtered state is multiplied.
    """
    form = structure.form(values)
    moments = np.column_stack([form.start, np.zeros(len(form.start))])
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
    dispersion = values.get("dispersion", 0.0)

    def run(rows: slice, noise: Array) -> None:
        system = *form.system[:2], noise, form.loading
        data = counts.y[rows], counts.bounds[rows], counts.offset[rows]
        state_space.filter_counts(system, loadings, moments, *data, dispersion, means[:, rows], variances[:, rows])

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
    return FilterPass(form, predicted, Normal(means[2:], variances[2:]), peak, moments[:, -1], moments[:, :-1])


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
