"""The compiled GLARMA recursion on a sample, for any law, with exact first and second derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.base.conditional import Filtered
from inarx.base.conditional.stepping import invalid_mean
from inarx.estimation.layout import Blocks
from inarx.kernels import glarma, glarma_paths
from inarx.kernels.draws import ingredients
from inarx.laws.count_law import CountLaw, Recipe

# A run has settled when the kernel's variances are the law's to this share, which usually takes four passes.
_AGREEMENT, _MOST_PASSES = 1e-12, 60
_NO_DRAWS = Recipe()


class _Run(NamedTuple):
    means: Array
    states: Array
    residuals: Array


@dataclass(frozen=True)
class Recursion:
    """The rows up to the last observed count. `sizes` has the exposure, or the trials if the counts are `bounded`."""

    y: Array
    x: Array
    sizes: Array
    bounded: bool
    law: CountLaw
    power: float
    ar_lags: Array
    ma_lags: Array

    def filtered(self, p: Blocks, derivatives: bool) -> Filtered:
        with np.errstate(all="ignore"):
            run = self._run(p)
            memory = max([0, *self.ar_lags, *self.ma_lags])
            state = tuple((*[0.0] * memory, *past[-memory:])[-memory:] if memory else () for past in run[1:])
            if not derivatives or np.isnan(run.means).any():
                return Filtered(run.means, state=state)
            return self._with_derivatives(p, run)._replace(state=state)

    def draw(self, p: Blocks, recipe: Recipe, rng: np.random.Generator) -> Array:
        """New counts in these rows. They are NaN from the row at which the recursion explodes."""
        counts, curves = np.full(len(self.y), np.nan), self._exact_curves(p)
        assert curves is not None
        self._pass(p, counts, curves, recipe, rng)
        return counts

    def simulate(
        self, p: Blocks, state: Any, recipe: Recipe, repetitions: int, rng: Any, label: Callable[[int], str]
    ) -> tuple[Array, Array]:
        """Paths through these rows from a state, steps by repetitions, and each step's average conditional mean."""
        counts, means = np.empty((len(self.y), repetitions), np.int64), np.zeros(len(self.y))
        curves = self._exact_curves(p)
        assert curves is not None
        rows = self.x @ p.beta, self.sizes, self.bounded, curves, self.power
        states, residuals = (np.concatenate([past, np.empty(len(self.y))]) for past in state)
        mixing, correlation = ingredients(recipe, self.bounded)
        step = glarma_paths.simulate_paths(
            counts, means, *rows, *self._dynamics(p), states, residuals, mixing, correlation, rng
        )
        if step >= 0:
            raise invalid_mean(np.inf, f"{label(step)}, on a simulated path")
        return counts, means / repetitions

    def invertibility_margin(self, p: Blocks) -> float:
        """log(n/G), where G is the mean square of what unit errors in every row add up to in the predictor.

        G is near 1 for a short memory, and about n/2 for one that never fades. It is NaN if the recursion explodes.
        """
        with np.errstate(all="ignore"):
            run = self._run(p)
            if np.isnan(run.means).any():
                return np.nan
            variance, gradient = self.law.variance_gradient(run.means, p.shape, self._trials_of(run.means))
            in_mean = (
                -(variance**-self.power) * ~np.isnan(self.y) - self.power * run.residuals * gradient[:, 0] / variance
            )
            slopes = (in_mean * self._mean_derivatives(run.means)[0])[:, None].copy()
            errors = glarma.forward(self._unit_errors, run.states, run.residuals, slopes, *self._dynamics(p))[0][:, 0]
            return float(np.log(len(errors) / np.mean(errors**2)))

    @cached_property
    def _unit_errors(self) -> Array:
        """A fixed column of signs that has every frequency in it."""
        return np.random.default_rng(0).choice([-1.0, 1.0], (len(self.y), 1))

    def _mean_derivatives(self, means: Array) -> tuple[Array, Array]:
        """The first and second derivatives of the means in W."""
        probabilities = means / self.sizes if self.bounded else 0.0
        rise = means * (1 - probabilities)
        return rise, rise * (1 - 2 * probabilities)

    def _trials_of(self, means: Array) -> Array | None:
        return self.sizes[: len(means)] if self.bounded else None

    def _dynamics(self, p: Blocks) -> tuple[Array, Array, Array, Array]:
        return self.ar_lags, np.array(p.ar), self.ma_lags, np.array(p.ma)

    def _pass(self, p: Blocks, y: Array, curves: Array, recipe: Recipe = _NO_DRAWS, rng: Any = None) -> _Run:
        sample, draws = (y, self.x @ p.beta, self.sizes, self.bounded), (*ingredients(recipe, self.bounded), rng)
        run = _Run(*(np.full(len(y), np.nan) for _ in _Run._fields))
        glarma.run_filter(*sample, curves, self.power, *self._dynamics(p), *draws, *run)
        return run

    def _touching_curves(self, p: Blocks, means: Array, least_share: float) -> Array:
        """For the first rows, the kernel's (a, b, floor) with which a·m + b·m² touches the variance at these means."""
        variance, gradient = self.law.variance_gradient(means, p.shape, self._trials_of(means))
        ratio = variance / means
        slope = (gradient[:, 0] - ratio) / means
        return np.column_stack([ratio - slope * means, slope, least_share * ratio])

    def _exact_curves(self, p: Blocks) -> Array | None:
        """The curves of a law whose variance is known to be quadratic in its mean, as that of every recipe is."""
        if (quadratic := self.law.quadratic_variance(p.shape)) is not None:
            return np.tile([*quadratic, 0.0], (len(self.y), 1))
        return None if self.law.recipe(p.shape) is None else self._touching_curves(p, self.sizes / 2, 0.0)

    def _run(self, p: Blocks) -> _Run:
        """The kernel takes a variance a·m + b·m² in each row, which is exact for most laws.

        For any other, that curve touches the law's variance at the last pass's mean, and the passes go on until
        the two agree. This is Newton's method on the whole series, and each pass settles at least one more row.
        """
        if (curves := self._exact_curves(p)) is not None:
            return self._pass(p, self.y, curves)
        # An infinite variance makes every residual zero, so the first pass gives the regression's own means.
        curves = np.tile([0.0, 0.0, np.inf], (len(self.y), 1))
        for _ in range(_MOST_PASSES):
            run = self._pass(p, self.y, curves)
            means = run.means[~np.isnan(run.means)]
            (a, b, floor), touching = curves[: len(means)].T, self._touching_curves(p, means, 1e-3)
            taken, right = np.maximum(a + b * means, floor), touching[:, 0] + touching[:, 1] * means
            # Near certainty, a + b·m is a small difference of large terms, so the error is judged by those.
            unsettled = ~(np.abs(taken - right) <= _AGREEMENT * (right + np.abs(touching[:, 0])))
            if not unsettled.any():
                return run
            curves[: len(means)] = touching
        # The recursion magnifies the smallest error without end, which counts as an explosion.
        run.means[unsettled.argmax() :] = np.nan
        return run

    def _with_derivatives(self, p: Blocks, run: _Run) -> Filtered:
        dynamics, (means, states, residuals) = self._dynamics(p), run
        rise, bend = self._mean_derivatives(means)
        slopes, curves = self._residual_derivatives(p, run, rise, bend)
        of_predictor, of_sum, of_residual = glarma.forward(self.x, states, residuals, slopes, *dynamics)
        if not (finite := np.isfinite(of_predictor).all(axis=1)).all():
            return Filtered(np.where(finite, means, np.nan))
        shape = slice(of_predictor.shape[1] - len(p.shape), None)

        def curvature(weights: Array) -> Array:
            # Each step's own second derivatives, weighted by the whole effect of that step on the sum.
            on_state, on_residual = glarma.backward(weights * rise, slopes, *dynamics)
            total = (of_predictor.T * (weights * bend + on_residual * curves[:, 0, 0])) @ of_predictor
            total[shape, shape] += np.tensordot(on_residual, curves[:, 1:, 1:], 1)
            cross = np.zeros_like(total)
            cross[shape] = (curves[:, 0, 1:].T * on_residual) @ of_predictor
            lagged = [(lag, of_sum) for lag in self.ar_lags] + [(lag, of_residual) for lag in self.ma_lags]
            for place, (lag, past) in enumerate(lagged, len(p.beta)):
                cross[place] = on_state[lag:] @ past[:-lag]
            return total + cross + cross.T

        return Filtered(means, of_predictor * rise[:, None], curvature)

    def _residual_derivatives(self, p: Blocks, run: _Run, rise: Array, bend: Array) -> tuple[Array, Array]:
        """The first and second derivatives of e = (y − m)·exp(g) in (W, shape), where g = −power·log V."""
        variance, gradient, hessian = self.law.variance_derivatives(run.means, p.shape, self._trials_of(run.means))
        to_predictor = np.ones(gradient.shape)
        to_predictor[:, 0] = rise
        first = gradient * to_predictor / variance[:, None]
        second = hessian * to_predictor[:, None] * (to_predictor / variance[:, None])[:, :, None]
        second[:, 0, 0] += gradient[:, 0] * bend / variance
        # From the derivatives of V, each over V, to those of exp(g), each over exp(g).
        second = self.power * ((1 + self.power) * first[:, None] * first[:, :, None] - second)
        first = -self.power * first
        scale = np.where(np.isnan(self.y), 0.0, variance**-self.power)
        slopes, curves = run.residuals[:, None] * first, run.residuals[:, None, None] * second
        slopes[:, 0] -= scale * rise
        cross = (scale * rise)[:, None] * first
        curves[:, 0] -= cross
        curves[:, :, 0] -= cross
        curves[:, 0, 0] -= scale * bend
        return np.ascontiguousarray(slopes), curves
