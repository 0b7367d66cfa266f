"""The INGARCH recursion on a sample, and the ways in which parameters map to the kernel's θ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.kernels import ingarch


@dataclass(frozen=True)
class Layout:
    """θ = (ω, α, β, γ, s_0, d) as matrix @ params + offset, but for the entry that ω = s_0·(1 − Σα − Σβ) gives.

    With `derived="start"` the first parameter is ω. With "omega" it is s_0, which suits a search far better:
    the likelihood is then smooth up to Σα + Σβ = 1, and has no narrow ridge.
    """

    matrix: Array
    offset: Array
    is_lag: Array
    derived: Literal["start", "omega"] | None

    def sets(self, entries: slice) -> Array:
        """A mask of the parameters that are these entries of θ."""
        return self.matrix[entries].max(axis=0, initial=0) > 0

    def theta(self, params: Array) -> Array:
        theta = self.matrix @ params + self.offset
        if self.derived == "start":
            theta[-2] = params[0] / (1 - self.is_lag @ params)
        elif self.derived == "omega":
            theta[0], theta[-2] = params[0] * (1 - self.is_lag @ params), params[0]
        return theta

    def jacobian(self, params: Array) -> Array:
        if self.derived is None:
            return self.matrix
        jacobian, gap = self.matrix.copy(), 1 - self.is_lag @ params
        if self.derived == "start":
            jacobian[-2] = self.is_lag * (params[0] / gap**2)
            jacobian[-2, 0] = 1 / gap
        else:
            jacobian[0] = self.is_lag * -params[0]
            jacobian[0, 0], jacobian[-2, 0] = gap, 1.0
        return jacobian

    def chain(self, params: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """A gradient and Hessian in θ, carried over to the parameters."""
        jacobian = self.jacobian(params)
        result = jacobian.T @ hessian @ jacobian
        if self.derived is not None:
            gap = 1 - self.is_lag @ params
            cross = self.is_lag * (gradient[-2] / gap**2 if self.derived == "start" else -gradient[0])
            result[0] += cross
            result[:, 0] += cross
            if self.derived == "start":
                result += cross[:, None] * (self.is_lag * (2 * params[0] / gap))
        return gradient @ jacobian, result


class Expansion(NamedTuple):
    """A criterion and its derivatives at θ, with the kernel's terms and the states' derivatives behind them."""

    value: float
    gradient: Array
    hessian: Array
    theta: Array
    terms: Array
    slopes: Array
    in_theta: tuple[Array, Array]


@dataclass(frozen=True)
class Recursion:
    """The rows up to the last observed count.

    `exposure` and the kernel's `pads` are empty if they are all ones. The input before the sample is s_0 + `shift`.
    """

    y: Array
    used: Array
    x: Array
    exposure: Array
    pads: Array
    count_lags: Array
    mean_lags: Array
    log: bool
    shift: float

    @cached_property
    def inputs(self) -> Array:
        rates = self.y / self.exposure if len(self.exposure) else self.y
        if not self.log:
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

    def run(self, theta: Array) -> tuple[Array, Array, Array]:
        """The states, the inputs and the states' derivatives in every row."""
        return ingarch.run_filter(
            self.inputs, self.pads, self.x, self.count_lags, self.mean_lags, theta, self.shift, self.log
        )

    def means(self, states: Array) -> Array:
        """The means of the used counts."""
        with np.errstate(over="ignore"):
            rates = np.exp(states[self.rows]) if self.log else states[self.rows]
        return rates * self.exposure[self.rows] if len(self.exposure) else rates

    def curve(self, layout: Layout, params: Array) -> tuple[Array, Array]:
        """The means of the used counts, and their Jacobian."""
        states, _, slopes = self.run(layout.theta(params))
        means, jacobian = self.means(states), slopes[:, self.rows].T @ layout.jacobian(params)[:-1]
        if self.log:
            return means, jacobian * means[:, None]
        return means, jacobian * self.exposure[self.rows, None] if len(self.exposure) else jacobian

    def expand(self, kind: int, layout: Layout, params: Array) -> Expansion:
        """The log-likelihood without its factorials, or minus half the scaled sum of squares."""
        theta = layout.theta(params)
        states, _, slopes = self.run(theta)
        d = self._scale if kind == ingarch.SQUARES else theta[-1]
        stiffness = 100 / (self.mean_count or 1.0)
        terms = ingarch.criterion_terms(self.y, self.used, states, self.exposure, kind, d, self.log, stiffness)
        value, gradient, hessian = ingarch.add_up(
            terms, states, slopes, self.inputs, self.pads, self.count_lags, self.mean_lags, theta, self.log
        )
        if len(self.y) > 100_000:
            # A running sum's rounding would hide the search's last gains. numpy adds in pairs, and has far less.
            value = float(terms[0].sum())
        return Expansion(value, *layout.chain(params, gradient, hessian), theta, terms, slopes, (gradient, hessian))

    def likelihood(self, expansion: Expansion, layout: Layout, params: Array) -> Likelihood:
        """The likelihood in these parameters, from an expansion at the same θ in any layout."""
        jacobian, terms = layout.jacobian(params), expansion.terms[:3, self.rows]
        scores = (jacobian[:-1].T @ expansion.slopes[:, self.rows]) * terms[1]
        if jacobian[-1, -1]:
            scores[-1] = terms[2]
        hessian = layout.chain(params, *expansion.in_theta)[1]
        return Likelihood(terms[0] - self._log_factorials, scores.T, hessian)

    @cached_property
    def _log_factorials(self) -> Array:
        largest = self.counts.max(initial=0)
        if largest > len(self.counts):
            return special.gammaln(self.counts + 1)
        return special.gammaln(np.arange(1, largest + 2))[self.counts.astype(np.intp)]

    @cached_property
    def _scale(self) -> float:
        return float(self.counts.var()) or 1.0
