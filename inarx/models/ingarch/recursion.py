"""The INGARCH recursion on a sample, and the criteria of a fit with their derivatives through it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from inarx._typing import Array
from inarx.base.conditional import Filtered
from inarx.base.conditional.rows import carried_forward
from inarx.estimation.likelihood import Likelihood
from inarx.kernels import count_laws, ingarch
from inarx.laws.count_law import CountLaw
from inarx.laws.derivatives import Derivatives
from inarx.models.ingarch.coordinates import Coordinates
from inarx.models.ingarch.link import Link

# From the means of the used counts and the law's shape to the terms of a criterion, with their derivatives in those.
Criterion: TypeAlias = Callable[[Array, Array], Derivatives]
# A search holds three expansions at a time. On a longer sample they drop their rows, which are worked out again for the
# one that wins.
_MOST_ROWS_KEPT = 1_000_000


class Expansion(NamedTuple):
    """A criterion and its derivatives at θ. `rows` has the terms, the means and the states' derivatives behind them."""

    value: float
    gradient: Array
    hessian: Array
    theta: Array
    rows: tuple[Derivatives, Array, Array] | None
    in_theta: tuple[Array, Array]


@dataclass(frozen=True)
class Recursion:
    """The rows up to the last observed count.

    `exposure` and the kernel's `pads` are empty if they are all ones. The input before the sample is s_0 + `shift`.
    Bounded counts have their trials as the exposure, and those of the used counts as `trials`.
    """

    y: Array
    used: Array
    x: Array
    exposure: Array
    pads: Array
    count_lags: Array
    mean_lags: Array
    link: Link
    shift: float
    law: CountLaw
    trials: Array | None

    @cached_property
    def inputs(self) -> Array:
        if self.link is Link.LOGIT:
            return self.link.input(self.y, self.exposure)
        rates = self.y / self.exposure if len(self.exposure) else self.y
        if self.link is Link.IDENTITY:
            return rates
        return np.log(rates + self.pads) if len(self.pads) else np.log1p(rates)

    @cached_property
    def rows(self) -> Array | slice:
        return slice(None) if self.used.all() else self.used

    @cached_property
    def counts(self) -> Array:
        return self.y[self.rows]

    @cached_property
    def mean_count(self) -> float:
        return float(self.counts.sum()) / max(len(self.counts), 1)

    @cached_property
    def _size(self) -> int:
        """The number of entries of θ before the shape."""
        return 2 + len(self.count_lags) + len(self.mean_lags) + self.x.shape[1]

    def run(self, theta: Array) -> tuple[Array, Array, Array]:
        """The states, the inputs and the states' derivatives in every row."""
        return ingarch.run_filter(
            self.inputs,
            self.pads,
            self.x,
            self.count_lags,
            self.mean_lags,
            theta[: self._size],
            self.shift,
            self.link.code,
        )

    def state_jacobian(self, coordinates: Coordinates, params: Array, slopes: Array) -> Array:
        """The derivatives of some states in the parameters, a row each, given those in θ."""
        return slopes.T @ coordinates.jacobian(params)[: self._size]

    def means(self, states: Array) -> Array:
        """The means of the used counts."""
        return ingarch.means_of(states, self.used, self.exposure, self.link.code)

    def curve(self, coordinates: Coordinates, params: Array) -> tuple[Array, Array]:
        """The means of the used counts, and their Jacobian."""
        states, _, slopes = self.run(coordinates.theta(params))
        means = self.means(states)
        return means, self._to_means(self.state_jacobian(coordinates, params, slopes[:, self.rows]), means)

    def _to_means(self, derivatives: Array, means: Array) -> Array:
        """Multiply each used row by the derivative of its mean in its state."""
        if self.link is Link.LOGIT:
            return derivatives * (means * (1 - means / self.exposure[self.rows]))[:, None]
        if self.link is Link.LOG:
            return derivatives * means[:, None]
        return derivatives * self.exposure[self.rows, None] if len(self.exposure) else derivatives

    def filtered(self, coordinates: Coordinates, params: Array, derivatives: bool) -> Filtered:
        """The recursion as a conditional model's filter, with a mean in every row."""
        theta = coordinates.theta(params)
        states, inputs, slopes = self.run(theta)
        whole = self._with_every_row()
        means, start = whole.means(states), theta[coordinates.start]
        memory = max([*self.count_lags.tolist(), *self.mean_lags.tolist()], default=0)
        state = _recent(inputs, start + self.shift, memory), _recent(states, start, memory)
        if not derivatives:
            return Filtered(means, state=state)

        def curvature(weights: Array) -> Array:
            first = np.zeros((len(means), 1 + len(theta) - self._size))
            first[:, 0] = weights
            second = np.zeros((*first.shape, first.shape[1]))
            return coordinates.chain(params, *whole._add_up(means, first, second, states, slopes, theta))[1]

        return Filtered(
            means, whole._to_means(self.state_jacobian(coordinates, params, slopes), means), curvature, state
        )

    def _with_every_row(self) -> "Recursion":
        """The recursion that gives a mean to each row, at the last known exposure or trials where those are missing."""
        if self.used.all():
            return self
        exposure = np.array(carried_forward(self.exposure)) if len(self.exposure) else self.exposure
        return replace(self, used=np.ones_like(self.used), exposure=exposure)

    # The criteria.

    def log_probabilities(self, means: Array, shape: Array) -> Derivatives:
        """The terms of the log-likelihood.

        A zero count's term goes on below a mean of zero as a parabola, so that a search can converge there and show
        which row is at fault.
        """
        if self.trials is not None and (means > self.trials).any():
            means = np.full(len(means), np.nan)
        if self.link.is_curved or not self.x.shape[1] or not means.min(initial=0.0) < 0:
            return self.law.derivatives(self.counts, means, shape, self.trials)
        deficit, stiffness = np.minimum(means, 0.0), 100 / (self.mean_count or 1.0)
        value, gradient, hessian = self.law.derivatives(self.counts, means - deficit, shape, self.trials)
        value += deficit * (gradient[:, 0] - 0.5 * stiffness * deficit)
        gradient[:, 0] -= stiffness * deficit
        hessian[deficit < 0, 0, 0] = -stiffness
        return Derivatives(value, gradient, hessian)

    def squares(self, means: Array, shape: Array) -> Derivatives:
        """Minus half the squared residuals, over the counts' variance to put them on the scale of a log-likelihood."""
        n, size = len(means), 1 + len(shape)
        terms = Derivatives(np.empty(n), np.zeros((n, size)), np.zeros((n, size, size)))
        count_laws.squares(self.counts, means, self._variance, *terms)
        return terms

    def expand(self, criterion: Criterion, coordinates: Coordinates, params: Array) -> Expansion:
        """The sum of a criterion's terms. It forms no scores, which makes it much faster than the likelihood."""
        theta = coordinates.theta(params)
        states, slopes = self.run(theta)[::2]
        means = self.means(states)
        terms = criterion(means, theta[self._size :])
        in_theta = self._add_up(means, terms.gradient, terms.hessian, states, slopes, theta)
        value = float(terms.value.sum())
        value = -np.inf if math.isnan(value) else value
        if criterion == self.log_probabilities:
            value -= self._rounding_scale
        rows = (terms, means, slopes) if len(states) <= _MOST_ROWS_KEPT else None
        return Expansion(value, *coordinates.chain(params, *in_theta), theta, rows, in_theta)

    def _rows_at(self, theta: Array) -> tuple[Derivatives, Array, Array]:
        states, slopes = self.run(theta)[::2]
        means = self.means(states)
        return self.log_probabilities(means, theta[self._size :]), means, slopes

    def likelihood(self, expansion: Expansion, coordinates: Coordinates, params: Array) -> Likelihood:
        """The likelihood in these parameters, from an expansion at the same θ in any coordinates."""
        (terms, gradient, _), means, slopes = expansion.rows or self._rows_at(expansion.theta)
        scores = coordinates.jacobian(params)[: self._size].T @ slopes[:, self.rows]
        scores *= self._to_means(gradient[:, :1], means)[:, 0]
        if shapes := gradient.shape[1] - 1:
            scores[-shapes:] = gradient[:, 1:].T
        return Likelihood(terms, scores.T, coordinates.chain(params, *expansion.in_theta)[1])

    def _add_up(
        self, means: Array, first: Array, second: Array, states: Array, slopes: Array, theta: Array
    ) -> tuple[Array, Array]:
        terms = means, np.ascontiguousarray(first), np.ascontiguousarray(second), self.used, self.exposure
        run = states, slopes, self.inputs, self.pads
        return ingarch.add_up(*terms, *run, self.count_lags, self.mean_lags, theta, self.link.code)

    @cached_property
    def _rounding_scale(self) -> float:
        """The size of the parts that cancel in a log-likelihood of large counts.

        Newton's method judges the rounding of a criterion by its value, so a search takes this constant off it.
        """
        return len(self.counts) * self.mean_count * math.log1p(self.mean_count)

    @cached_property
    def _variance(self) -> float:
        return float(self.counts.var()) or 1.0


def _recent(values: Array, before: float, memory: int) -> tuple[float, ...]:
    """The last `memory` values in time order, with `before` for those before the sample."""
    known = values[max(len(values) - memory, 0) :].tolist()
    return (*[before] * (memory - len(known)), *known)
