"""The coordinates in which to search under linear equalities that tie parameters together."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from inarx._typing import Array
from inarx.estimation.estimable import Coordinates
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.space import Curved, Linear, Space


class _Plane(NamedTuple):
    """The parameters that meet the ties, as origin + basis @ z. The coordinates z are the parameters in `kept`."""

    origin: Array
    basis: Array
    kept: Array

    @classmethod
    def of(cls, space: Space) -> "_Plane":
        assert space.ties is not None
        matrix, values, free = space.ties[:, :-1], space.ties[:, -1], np.flatnonzero(~space.fixed)
        if np.linalg.matrix_rank(matrix[:, free]) < len(matrix):
            raise ValueError("The constraints already settle a parameter that is also held fixed.")
        solved = free[qr(matrix[:, free], pivoting=True)[2][: len(matrix)]]
        kept, origin = np.setdiff1d(free, solved), np.where(space.fixed, space.lower, 0.0)
        origin[solved] = np.linalg.solve(matrix[:, solved], values - matrix @ origin)
        basis = np.eye(len(origin))[:, kept]
        basis[solved] = -np.linalg.solve(matrix[:, solved], matrix[:, kept])
        return cls(origin, basis, kept)

    def point(self, z: Array) -> Array:
        return self.origin + self.basis @ z

    def section(self, space: Space) -> Space:
        """The valid region in the coordinates z."""
        solved = ~space.fixed
        solved[self.kept] = False
        rows = np.vstack([self.basis[solved], -self.basis[solved]])
        offsets = np.concatenate([(self.origin - space.lower)[solved], (space.upper - self.origin)[solved]])
        conditions = [self._condition(one) for one in space.constraints]
        if (bounded := np.isfinite(offsets)).any():
            conditions.append(Linear("the bounds of the tied parameters", rows[bounded], offsets[bounded]))
        return replace(space.part(self.kept), constraints=tuple(conditions))

    def _condition(self, one: Linear | Curved) -> Linear | Curved:
        if isinstance(one, Linear):
            return Linear(one.label, one.matrix @ self.basis, one.slack(self.origin))
        return Curved(one.label, lambda z: one.slack(self.point(z)), lambda z: one.jacobian(self.point(z)) @ self.basis)


def along_ties(
    likelihood: Callable[[Array], Likelihood], starts: Iterable[Array], space: Space
) -> tuple[Coordinates, list[Array]]:
    """The coordinates of the points that meet `space.ties`, and starts among those points."""
    plane = _Plane.of(space)
    section = plane.section(space)

    def along(z: Array) -> Likelihood:
        if not space.contains(params := plane.point(z)):
            return Likelihood.impossible(1, len(z))
        full = likelihood(space.snap(params))
        hessian = plane.basis.T @ full.hessian @ plane.basis
        return Likelihood(full.terms, full.scores @ plane.basis, hessian, full.groups)

    # Each start gives two: its own values of the kept parameters, and its nearest point on the plane.
    guesses = [
        plane.point(section.nearest(z))
        for start in starts
        for z in (start[plane.kept], np.linalg.lstsq(plane.basis, start - plane.origin, rcond=None)[0])
    ]
    guesses = [params for params in guesses if space.contains(params)]
    if not guesses:
        raise ValueError("No point of the model's valid region was found that meets the constraints.")
    return Coordinates(section, along, lambda params: params[plane.kept], plane.point), guesses
