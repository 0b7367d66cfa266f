"""The mathematics of GLARMA."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.conditional.recursion import Direct, FeedbackFamily, History, Link, Run
from inarx.base.conditional.response import FeedbackResponse
from inarx.base.conditional.rows import Rows
from inarx.base.sample import Sample
from inarx.dynamics.autoregression import faint_memories
from inarx.estimation.differences import jacobian_by_differences
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Coefficients, ParameterLayout, lag_parameters
from inarx.estimation.mle import mle
from inarx.estimation.predictor import Predictor
from inarx.estimation.search import Search
from inarx.estimation.space import Curved, Space
from inarx.inputs.options import show_lags
from inarx.laws.count_law import CountLaw

# The power of the variance by which each kind of residual is divided.
POWERS = {"pearson": 0.5, "score": 1.0}
# A search that has not ended after so many steps has most likely met a recursion that magnifies its errors.
_PATIENCE = 60


@dataclass(frozen=True)
class GLARMAOptions:
    ar_lags: tuple[int, ...]
    ma_lags: tuple[int, ...]
    law: CountLaw
    residuals: str


class GLARMAFamily(FeedbackFamily[GLARMAOptions]):
    """The level s = x′β + Z follows s = (1 − φ(L))·x′β + (φ + θ)(L)·e + φ(L)·s.

    A state has Z in the place of s, which is the same as taking x′β to be zero before the rows that follow it.
    """

    def __init__(self, sample: Sample, options: GLARMAOptions) -> None:
        super().__init__(sample, options)
        self.title = f"GLARMA({show_lags(options.ar_lags)}, {show_lags(options.ma_lags)})"
        self.law = options.law
        self.link = Link.logit if sample.rules.bounded else Link.log
        self.power = POWERS[options.residuals]
        self.layout = ParameterLayout(
            beta=Coefficients(sample.designs["exog"]),
            ar=lag_parameters("ar", options.ar_lags),
            ma=lag_parameters("ma", options.ma_lags),
            shape=self.law.shape_parameters,
        )
        self.lags = np.array(sorted({*options.ar_lags, *options.ma_lags}), np.int64)
        self.b_slopes = self.lag_slopes("ar", options.ar_lags)
        self.a_slopes = self.b_slopes + self.lag_slopes("ma", options.ma_lags)

    # The recursion.

    def _lagged_sum(self, coefficients: Array, values: Array) -> Array:
        """Σ_j coefficient_j·values_{t−lag_j}, with t along the last axis."""
        total = np.zeros(values.shape)
        for lag, coefficient in zip(self.lags, coefficients):
            if coefficient:
                total[..., lag:] += coefficient * values[..., :-lag]
        return total

    def _by_lag(self, weights: Array, values: Array) -> Array:
        """The derivatives of weights @ `_lagged_sum` in its coefficients, a row for each lag."""
        sums = [values[:, :-lag] @ weights[lag:] for lag in self.lags]
        return np.array(sums).reshape(len(self.lags), len(values))

    def drive(self, params: Array, x: Array) -> Array:
        regression = x @ params[self.layout.places("beta")]
        return regression - self._lagged_sum(self.b_slopes @ params, regression)

    def initial_state(self, params: Array) -> History:
        return History(*np.zeros((2, self.lags.max(initial=0))))

    def new_run(self, params: Array, y: Array, rows: Rows, start: History) -> Run:
        run = super().new_run(params, y, rows, start)
        run.history.levels[run.recursion.memory :] -= rows.x @ params[self.layout.places("beta")]
        return run

    def direct(self, run: Run) -> Direct:
        recursion = run.recursion
        memory = recursion.memory
        x = run.rows.x.T
        size = len(run.params)
        beta = self.layout.places("beta")
        shape = self.layout.places("shape")
        first, second = self._residual_derivatives(run)
        slopes = np.zeros((size, len(run.history.levels)))
        slopes[beta, memory:] = x - self._lagged_sum(recursion.b, x)
        slopes[shape, memory:] = self._lagged_sum(recursion.a, first[1:])

        def curvature(effects: History) -> Array:
            on_level, on_residual = (values[memory:] for values in effects)
            half = np.zeros((size, size))
            half[:, beta] = -self.b_slopes.T @ self._by_lag(on_level, x)
            half[:, shape] = self.a_slopes.T @ self._by_lag(on_level, first[1:])
            half[:, shape] += slopes[:, memory:] @ (second[0, 1:] * on_residual).T
            half[shape, shape] += second[1:, 1:] @ on_residual / 2
            return half

        before = np.zeros(memory)
        return Direct(slopes, np.append(before, first[0]), np.append(before, second[0, 0]), curvature)

    def _residual_derivatives(self, run: Run) -> tuple[Array, Array]:
        """The two derivatives of e = (y − m)·V^−power in (level, *shape), with the rows along the last axis."""
        power = self.power
        rise, bend = self.link.derivatives(run.means, run.rows.units)
        variance, gradient, hessian = self.law.variance_derivatives(run.means, run.recursion.shape, run.rows.trials)
        # The derivatives of V, each over V.
        first = np.divide(gradient.T, variance, order="C")
        second = np.divide(hessian.T, variance, order="C")
        second[0] *= rise
        second[:, 0] *= rise
        second[0, 0] += first[0] * bend
        first[0] *= rise
        # Those of V^−power, each over V^−power.
        second = power * ((1 + power) * first * first[:, None] - second)
        first *= -power
        scale = np.where(np.isnan(run.y), 0.0, variance**-power)
        residuals = np.where(scale > 0, run.y - run.means, 0.0) * scale
        cross = scale * rise * first
        first *= residuals
        first[0] -= scale * rise
        second *= residuals
        second[0] -= cross
        second[:, 0] -= cross
        second[0, 0] -= scale * bend
        return first, second

    def invertibility_margin(self, params: Array) -> float:
        """log(n/G), where G is the mean square of what unit errors in every row add up to in the level.

        G is near 1 for a short memory, and about n/2 for one that never fades. It is NaN if the recursion explodes.
        """
        run = self.in_sample(params)
        if run.has_failed:
            return np.nan
        drive = self._unit_errors - self._lagged_sum(run.recursion.b, self._unit_errors)
        errors = run.recursion.carry(drive, self._residual_derivatives(run)[0][0])
        return float(np.log(len(errors) / np.mean(errors**2)))

    @cached_property
    def _unit_errors(self) -> Array:
        """Fixed signs that have every frequency in them."""
        return np.random.default_rng(0).choice([-1.0, 1.0], len(self.y))

    def check_means(self, means: Array, rows: Rows) -> None:
        if (exploded := np.isnan(means)).any():
            when = self.sample.calendar.label(int(rows.positions[exploded.argmax()]))
            raise ValueError(
                f"The recursion explodes at {when}: the mean overflows or rules out the count. Check the counts up to "
                "there, or fit anew."
            )

    # Estimation.

    @cached_property
    def _regression(self) -> Predictor:
        sizes = None if self.rows.sizes is None else self.in_terms(self.rows.sizes)
        return Predictor(self.in_terms(self.rows.x), sizes, "logit" if self.rows.bounded else "log", "mean")

    def starts(self, space: Space) -> Iterator[Array]:
        """Each start has Z = 0, so none can explode. Where both parts have a lag, θ = −φ gives that for any φ."""
        options = self.options
        beta = self._regression.start(self.sample.counts) if self.rows.x.shape[1] else np.empty(0)
        shared = np.intersect1d(options.ar_lags, options.ma_lags)[:1]
        for phi in (0.5, 0.9, -0.5, *faint_memories(self.sample.counts)) if len(shared) else (0.0,):
            ar = phi * np.isin(options.ar_lags, shared)
            ma = -phi * np.isin(options.ma_lags, shared)
            yield self.with_shape(self.layout.join(beta=beta, ar=ar, ma=ma), space)

    # What a user should know.

    def details(self) -> list[tuple[str, str]]:
        return [*super().details(), ("Residuals", self.options.residuals)]

    def response(self) -> FeedbackResponse:
        subject = "odds" if self.sample.rules.bounded else "mean"
        meaning = f"exp(coef) is the ratio by which a regressor moves the {subject} at once, as in a GLM."
        return FeedbackResponse(self, "beta", meaning)

    def notes(self, params: Array) -> list[Note]:
        notes = super().notes(params) + self._regression.notes(params[self.layout.places("beta")])
        if not self.recursion(params).is_stationary:
            text = (
                "The autoregression is explosive or has a unit root, so Z is not stationary and forecasts do not "
                "settle. Consider a trend, or a smaller order."
            )
            notes.append(Note(text, EstimationWarning))
        return notes


def invertible_mle(family: GLARMAFamily, search: Search) -> Estimate:
    """Maximum likelihood among the recursions that forget their errors.

    Where one magnifies them instead, the likelihood has ever narrower ridges that fit the noise of the sample, and a
    search never ends. An ARMA model keeps out of that region through the roots of a polynomial. Here the recursion is
    not linear, so the condition has to be read from the sample. Only if no start leads to a peak inside the region may
    the fit end on its boundary.
    """
    search = search.within(family.without_idle(search.space))
    space = search.space
    brief = search._replace(maxiter=min(search.maxiter, _PATIENCE))
    starts = family.starts(replace(space, ties=None)) if search.start is None else [search.start]
    climbs = (mle(family, brief._replace(start=start)) for start in starts)

    def slack(params: Array) -> Array:
        # A recursion that explodes has no likelihood, which makes the step fail by itself.
        return np.nan_to_num([family.invertibility_margin(params)], nan=1.0, neginf=1.0)

    def jacobian(params: Array) -> Array:
        return jacobian_by_differences(slack, params, family.space, np.maximum(np.abs(params), 1e-3) / 6)

    if peaks := [climb for climb in climbs if climb.converged and slack(climb.params) >= 0]:
        estimate = max(peaks, key=lambda peak: peak.llf or 0.0)
    else:
        condition = Curved("a recursion that does not magnify its errors", slack, jacobian)
        estimate = mle(family, search.within(replace(space, constraints=(*space.constraints, condition))))
    _refuse_overshoot(family.means(estimate.params), family.sample.counts)
    return estimate


def _refuse_overshoot(means: Array, counts: Array) -> None:
    """An outbreak's first residual enters the log mean, and a long-tailed law forgives the huge mean after it."""
    if means.mean() > 2 * counts.mean() and means.max() > 3 * max(counts.max(), 1):
        raise ValueError(
            f"The recursion overshoots after sudden rises: its means reach {means.max():,.0f}, where the counts "
            f'reach {counts.max():,.0f}. GLARMA does not suit this series. Use INGARCH(distribution="negbin").'
        )
