"""The states given all the counts, and the likelihood, by Laplace's method."""

from collections.abc import Mapping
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
        rows = slice(None) if self.seen.all() else self.seen
        trials = None if self.trials is None else self.trials[rows]
        mean = np.exp(predictor[rows]) if trials is None else trials * special.expit(predictor[rows])
        law = LAWS[("poisson", "negbin", "binomial", "betabinomial")[2 * (trials is not None) + int(dispersion > 0)]]
        return float(law.derivatives(self.y[rows], mean, np.array([dispersion]), trials).value.sum())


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
            errors, precisions, log_determinant = self._filter(form, form.loading, np.empty((0, 0)))
            products = np.multiply(errors[:, size:].T, precisions, order="C") @ errors[:, size:]
            # The last row and column are kept, as those of an identity, since LAPACK takes no empty matrix.
            slopes = products[:, -1].copy()
            products[-1] = products[:, -1] = 0.0
            products[-1, -1] = 1.0
            factor, solution, failed = lapack.dposv(products, slopes)
            pull = np.zeros((2, size))
            longest, squares = state_space.step_to_mode(
                *form.sparse,
                form.noise,
                form.loading,
                errors,
                precisions,
                solution[:-1],
                self.weights,
                self.columns,
                counts.offset,
                self.predictor,
                pull,
            )
            if failed or not longest > tolerance:
                break
        if self.structure.autoregressive:
            squares += pull[0] @ _proper_start(form) @ pull[0]
        height = counts.log_probability(self.predictor, dispersion) - squares / 2
        log_determinant += 2 * np.log(factor.diagonal()).sum()
        value = height + ((len(factor) - 1) * np.log(2 * np.pi) - log_determinant) / 2
        if failed or not np.isfinite(value):
            self.predictor = counts.rough_predictor.copy()
            value = -np.inf
        covariance = lapack.dpotrs(factor, np.eye(len(factor)))[0][:-1, :-1]
        return Mode(value, solution[:-1], covariance, self.predictor, height)

    def _filter(self, form: StateSpace, other: Array, readings: Array) -> tuple[Array, Array, float]:
        size = len(form.noise)
        moments = np.zeros((size, size + self.columns.shape[1]))
        if self.structure.autoregressive:
            moments[:, :size] = _proper_start(form)
        errors = np.empty((len(self.x), moments.shape[1]))
        precisions = np.empty(len(self.x))
        system = *form.sparse, form.noise, form.loading, moments, np.empty_like(moments)
        arrays = self.weights, self.columns, errors, precisions, other, readings
        return errors, precisions, state_space.filter_columns(*system, *arrays)

    def smoothed(self, values: Mapping[str, float], name: str | None = None) -> Normal:
        """A component in every period, or without a name the sum of them all, which is the predictor less its offset
        and regression."""
        mode = self.mode(values)
        whole = self.structure.form(values)
        form = self.structure.form(values, fixed_seasons=False)
        size = len(form.noise)
        other = form.loading if name is None else form.components.get(name, np.zeros(size))
        readings = np.empty((len(self.x), size + self.columns.shape[1]))
        errors, precisions, _ = self._filter(form, other, readings)
        places, entries = form.sparse
        width = readings.shape[1]
        scratch = np.zeros((size, width)), np.zeros((size, width)), np.zeros((3, width))
        variance = np.empty(len(self.x))
        state_space.smooth_columns(
            places[:, ::-1], entries, other, form.loading, errors, precisions, readings, *scratch, variance
        )
        # A coefficient acts directly if it is a first state, and takes away what the moving states made of its column.
        slopes = -readings[:, size:-1]
        reading = whole.loading if name is None else whole.components[name]
        direct = whole.carried(reading, len(self.x))[:, self.estimated]
        slopes[:, : direct.shape[1]] += direct
        variance += ((slopes @ mode.covariance) * slopes).sum(axis=1)
        return Normal(readings[:, -1] + slopes @ mode.coefficients, np.maximum(variance, 0.0))


def _proper_start(form: StateSpace) -> Array:
    return form.start * ~form.flat
