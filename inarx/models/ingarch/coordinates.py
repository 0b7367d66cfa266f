"""The ways in which parameters map to the recursion's θ = (ω, α, β, γ, s_0, shape)."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from inarx._typing import Array
from inarx.estimation.layout import Parameter, ParameterLayout


@dataclass(frozen=True)
class Coordinates:
    """θ as matrix @ params + offset, but for the entry that ω = s_0·(1 − Σα − Σβ) gives.

    `blocks` is the layout of θ, in which s_0, the state before the sample, lies at `start`. With `derived="start"`
    the first parameter is ω. With "omega" it is s_0, which suits a search far better: the likelihood is then smooth
    up to Σα + Σβ = 1, and has no narrow ridge.
    """

    blocks: ParameterLayout
    start: int
    matrix: Array
    offset: Array
    is_lag: Array
    derived: Literal["start", "omega"] | None

    def starting_from(self, state: float) -> "Coordinates":
        """The coordinates in which s_0 is this given value."""
        offset = self.offset.copy()
        offset[self.start] = state
        return replace(self, offset=offset, derived=None)

    def _gap(self, params: Array) -> float:
        """1 − Σα − Σβ. On arrays this small, `dot` takes half the time of `@`."""
        return 1 - self.is_lag.dot(params)

    def theta(self, params: Array) -> Array:
        theta = self.matrix.dot(params) + self.offset
        if self.derived == "start":
            theta[self.start] = params[0] / self._gap(params)
        elif self.derived == "omega":
            theta[0], theta[self.start] = params[0] * self._gap(params), params[0]
        return theta

    def jacobian(self, params: Array) -> Array:
        if self.derived is None:
            return self.matrix
        jacobian, gap = self.matrix.copy(), self._gap(params)
        if self.derived == "start":
            jacobian[self.start] = self.is_lag * (params[0] / gap**2)
            jacobian[self.start, 0] = 1 / gap
        else:
            jacobian[0] = self.is_lag * -params[0]
            jacobian[0, 0], jacobian[self.start, 0] = gap, 1.0
        return jacobian

    def chain(self, params: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """A gradient and Hessian in θ, carried over to the parameters."""
        jacobian = self.jacobian(params)
        result = jacobian.T.dot(hessian).dot(jacobian)
        if self.derived is not None:
            weight = gradient[self.start] / self._gap(params) ** 2 if self.derived == "start" else -gradient[0]
            cross = self.is_lag * weight
            result[0] += cross
            result[:, 0] += cross
            if self.derived == "start":
                result += cross[:, None] * (self.is_lag * (2 * params[0] / self._gap(params)))
        return gradient.dot(jacobian), result


@lru_cache(maxsize=64)
def coordinates_of(p: int, q: int, regressors: int, shapes: int, *, integrated: bool) -> Coordinates:
    """The coordinates with the marginal start. An integrated model's parameters lack ω and the last β."""
    entry = Parameter("")
    blocks = ParameterLayout(
        omega=entry,
        alpha=[entry] * p,
        beta=[entry] * q,
        gamma=[entry] * regressors,
        start=entry,
        shape=[entry] * shapes,
    )
    start, last_beta = blocks.places("start").start, blocks.places("beta").stop - 1
    implied = (0, last_beta, start) if integrated else (start,)
    matrix = np.eye(len(blocks)).take([i for i in range(len(blocks)) if i not in implied], axis=1)
    offset, is_lag = np.zeros(len(blocks)), blocks.mask("alpha", "beta") @ matrix
    if integrated:
        matrix[last_beta], offset[last_beta] = -is_lag, 1.0
    return Coordinates(blocks, start, matrix, offset, is_lag, "start")
