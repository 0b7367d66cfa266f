"""The family and the response that follow from the four hooks of a `ConditionalModel`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from inarx._typing import Array
from inarx.base.conditional.family import ConditionalFamily, Filtered, are_valid
from inarx.base.conditional.response import SkeletonResponse
from inarx.base.conditional.rows import Row, Rows
from inarx.base.effects.delta import Estimates, Uncertain
from inarx.base.effects.regressors import Shifts, each_scenario
from inarx.base.effects.response import NoLongRunError
from inarx.base.futures import Simulation
from inarx.base.sample import Sample
from inarx.estimation.differences import two_derivatives_by_differences
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Blocks, ParameterLayout
from inarx.estimation.least_squares import least_squares
from inarx.estimation.space import Space

if TYPE_CHECKING:
    from inarx.base.conditional.model import ConditionalModel

# So many rows show whether the hooks read a column, even at a lag of a year of days.
_PROBED_ROWS = 400
# A simulation has about so many counts, and is run with a shift that moves the logarithm of the skeleton about so far.
_SIMULATED_COUNTS = 40_000
_SIMULATED_MOVE = 0.5


class HookFamily(ConditionalFamily[None]):
    """Runs a model's hooks period by period, and takes differences for the derivatives."""

    def __init__(self, sample: Sample, model: ConditionalModel) -> None:
        super().__init__(sample, None)
        self.model = model
        self.law = model.law
        self.title = type(model).__name__

    def on(self, sample: Sample) -> Self:
        return self.model.on(sample.source, sample.hold_back).family  # type: ignore[return-value]

    @cached_property
    def layout(self) -> ParameterLayout:  # type: ignore[override]
        layout = self.model.layout()
        shape = self.law.shape_parameters
        if "shape" not in layout.blocks:
            layout.append("shape", shape)
        elif layout.parameters[layout.places("shape")] != list(shape):
            raise ValueError('The block "shape" holds the parameters of the law. Give that block another name.')
        return layout

    @cached_property
    def space(self) -> Space:
        space = self.layout.space(*self.model.constraints(self.layout))
        # No coefficient may be zero at this point, since that would hide its regressor.
        guess = np.array([parameter.first_guess() or 1e-9 for parameter in self.layout.parameters])
        self._refuse_ignored_columns(space.nearest(guess))
        return space

    def _refuse_ignored_columns(self, params: Array) -> None:
        y = self.y[:_PROBED_ROWS]
        rows = self.rows[:_PROBED_ROWS]
        means = self.run(params, y, rows).means
        if len(y) < 2 or not np.isfinite(means).all():
            return

        def is_ignored(variants: Iterable[Rows]) -> bool:
            return all(np.array_equal(self.run(params, y, variant).means, means) for variant in variants)

        for role, design in self.sample.designs.items():
            for name, unit in zip(design.names, np.eye(len(design.names))):
                # A hook may compare a regressor with a threshold, so the changes go both ways, and far.
                if is_ignored(rows.shifted({role: change * unit}) for change in (1.0, 1e9, -1e9)):
                    raise ValueError(
                        f"{self.title} ignores the regressor {name!r}: its means stay the same when that changes. Give "
                        "its layout a block self.coefficients() and use row.x in a hook, or leave the regressor out."
                    )
        if rows.sizes is not None and is_ignored([replace(rows, sizes=2 * rows.sizes + 1)]):
            name = "trials" if rows.bounded else "exposure"
            raise ValueError(
                f"{self.title} ignores the {name}: its means stay the same when that changes. Multiply the mean by "
                f"row.{name}, or leave {name}= out."
            )

    def initial_state(self, params: Array) -> Any:
        return self.model.initial_state(self.layout.split(params))

    def settled_steps(self, params: Array) -> float:
        return self.model.settled_steps(self.layout.split(params))

    def burn_in(self, params: Array) -> int:
        return self.model.burn_in

    def filter(self, params: Array, derivatives: bool = False) -> Filtered:
        return self.model.filter(params, derivatives)

    def last_state(self, params: Array) -> Any:
        state = self.filter(params).state
        return self.run(params, self.y, self.rows).state if state is None else state

    def run(self, params: Array, y: Array, rows: Rows, state: Any = None, *, derivatives: bool = False) -> Filtered:
        filtered = self._run_hooks(params, y, rows.each, deepcopy(state))
        if not derivatives or not np.isfinite(filtered.means).any():
            return filtered
        jacobian, curvature = two_derivatives_by_differences(
            lambda at: self._run_hooks(at, y, rows.each, None).means, params, self.space
        )
        return filtered._replace(jacobian=jacobian, curvature=curvature)

    def _run_hooks(self, params: Array, y: Array, rows: list[Row], state: Any) -> Filtered:
        model = self.model
        p = self.layout.split(params)
        means = np.full(y.shape, np.nan)
        missing = np.isnan(y)
        has_gap = np.array(missing.any(axis=tuple(range(1, y.ndim)))).tolist()
        # Overflow in numpy gives inf, and in the math module an exception. Either leaves the later means invalid.
        with np.errstate(all="ignore"), suppress(OverflowError, ZeroDivisionError):
            state = model.initial_state(p) if state is None else state
            for t, row in enumerate(rows):
                means[t] = model.mean(p, state, row)
                state = model.update(p, state, np.where(missing[t], means[t], y[t])[()] if has_gap[t] else y[t], row)
        return Filtered(means, state=state)

    def mean_or_inf(self, p: Blocks, state: Any, row: Row) -> Any:
        try:
            return self.model.mean(p, state, row)
        except OverflowError:
            return np.full(self.y.shape[1:], np.inf)

    def paths(self, params: Array, state: Any, rows: Rows, simulation: Simulation) -> tuple[Array, Array]:
        model = self.model
        p = self.layout.split(params)
        shape = (simulation.repetitions, *self.y.shape[1:])
        counts = np.zeros((len(rows), *shape), np.int64)
        averages = np.zeros((len(rows), *shape[1:]))
        # Each path has its own state, unless the hooks can carry all the paths in one.
        states = [deepcopy(state) for _ in range(1 if model.vectorized else simulation.repetitions)]
        with np.errstate(all="ignore"):
            for step, row in enumerate(rows.each):
                each = [self.mean_or_inf(p, state, row) for state in states]
                means = np.broadcast_to(np.asarray(each[0] if model.vectorized else each, float), shape).copy()
                if not (valid := are_valid(means, row.trials)).all():
                    raise self.failed_path(means[~valid][0], row.t)
                trials = None if row.trials is None else np.full(shape, row.trials)
                counts[step] = self.law.sample(means, p.shape, simulation.rng, trials)
                averages[step] = means.mean(axis=0)
                seen = counts[step].astype(float)
                states = [model.update(p, one, y, row) for one, y in zip(states, [seen] if model.vectorized else seen)]
        return counts, averages

    def starts(self, space: Space) -> Iterator[Array]:
        for start in self.model.starts(self.layout):
            yield self.with_shape(np.array(start, float), space)

    def at_level(self, start: Array, held: Array) -> Array:
        """The start with all but the `held` parameters moved, so that its means come near the counts."""
        start = self.with_shape(start, self.space)
        region = self.space.holding(held | self.layout.mask("shape"), start)
        with np.errstate(all="ignore"):
            return least_squares(self.sample.counts, self.mean_curve, start, region, maxiter=3).params

    def mean_curve(self, params: Array) -> tuple[Array, Array]:
        """A search finds no value where a mean is invalid."""
        means, slopes = super().mean_curve(params)
        return np.where(are_valid(means, self.trials), means, np.nan), slopes

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        if method != "cls":
            return estimate
        if self.mean_curve(estimate.params)[1][:, self.layout.mask("shape") & ~estimate.space.fixed].any():
            raise ValueError(
                "The means of this model depend on the shape of its law, which least squares fits last. "
                'Use method="mle".'
            )
        equations = estimate.equations
        V = equations.V * len(equations.psi) / self.sample.nobs
        return replace(estimate, equations=equations._replace(psi=self.by_period(equations.psi), V=V))

    def response(self) -> HookResponse:
        return HookResponse(self)


class HookResponse(SkeletonResponse):
    """Where the mean is not linear in past counts, a simulation shows what their noise adds in the long run."""

    family: HookFamily
    meaning = "What a coefficient does to the count depends on the recursion that it enters."

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        family = self.family
        p = family.layout.split(params)
        fitted = family.rows[np.flatnonzero(self.sample.rows)]
        scenarios = [iter(fitted.shifted(shift).each) for shift in each_scenario(shifts)]
        state = family.initial_state(params)
        means = []
        with np.errstate(all="ignore"):
            for row, y, has_term in zip(family.rows.each, family.y, self.sample.rows):
                if has_term:
                    means.append([family.mean_or_inf(p, state, next(rows)) for rows in scenarios])
                if np.isnan(y).any():
                    y = np.where(np.isnan(y), family.model.mean(p, state, row), y)[()]
                state = family.model.update(p, state, y, row)
        return np.array(means, float).swapaxes(0, 1).reshape(len(scenarios), *self.used.shape)

    def long_run_totals(self, estimates: Estimates, shifts: Shifts) -> Uncertain:
        values, slopes = super().long_run_totals(estimates, shifts)
        if self._is_linear(estimates.params):
            return Uncertain(values, slopes)
        simulated = self._simulated_total(estimates.params, {})
        for place, shift in enumerate(each_scenario(shifts)[1:], 1):
            # The noise scales the logarithm of the skeleton's ratio by a factor.
            factor = self._noise_factor(estimates.params, shift, values[0].sum(), values[place].sum(), simulated)
            log_slopes = factor * slopes[place] / values[place][:, None] + (1 - factor) * slopes[0] / values[0][:, None]
            values[place] = values[0] * (values[place] / values[0]) ** factor
            slopes[place] = values[place][:, None] * log_slopes
        return Uncertain(values, slopes)

    def _is_linear(self, params: Array) -> bool:
        """Whether the means halfway between two samples lie halfway between the means of the two."""
        rows = self.family.rows
        first = np.nan_to_num(self.family.y)
        second = 2 * first[::-1] + 1 if rows.trials is None else rows.trials - first
        ends = [self.family.run(params, y, rows).means for y in (first, second, (first + second) / 2)]
        return np.allclose((ends[0] + ends[1]) / 2, ends[2], rtol=1e-9, atol=0)

    def _noise_factor(
        self, params: Array, shift: Mapping[str, Array], base: float, raised: float, simulated: float
    ) -> float:
        """The log ratio by simulation, over the skeleton's. A small shift is enlarged, to stand out from the noise."""
        move = np.log(raised / base)
        if not abs(move) > 1e-12:
            return 1.0
        scale = max(_SIMULATED_MOVE / abs(move), 1.0)
        while scale >= 1:
            enlarged = {role: scale * values for role, values in shift.items()}
            rows = self.family.rows.after_burn_in(self.burn_in).shifted(enlarged)
            skeleton = self.total(self.in_fit(self.family.skeleton(params, rows).means)).sum()
            with suppress(NoLongRunError):
                if abs(np.log(skeleton / base)) < 2 * max(_SIMULATED_MOVE, abs(move)):
                    return np.log(self._simulated_total(params, enlarged) / simulated) / np.log(skeleton / base)
            scale = max(scale / 2, 1.0) if scale > 1 else 0.0
        return np.nan

    def _simulated_total(self, params: Array, shift: Mapping[str, Array]) -> float:
        family = self.family
        rows = family.rows.after_burn_in(self.burn_in).shifted(shift)
        cells = _SIMULATED_COUNTS * (10 if family.model.vectorized else 1)
        simulation = Simulation(-(-cells // (len(rows) * self.used.shape[1])), np.random.default_rng(0))
        try:
            means = family.paths(params, family.initial_state(params), rows, simulation)[1]
        except ValueError as error:
            raise NoLongRunError(f"The long run cannot be simulated. {error}") from None
        return self.total(self.in_fit(means)).sum()
