"""The admissible region: the parameters at which the innovation has no negative probability.

With a = α(1+μ), the far tail needs a ≤ μ, and P(ε = 1) ≥ 0 needs (1+πμ)·α(μ−a) ≤ 1+a. For μ > 3 and a large π,
the second condition cuts a band out of the middle of α's range, so the region is not convex.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from inarx._typing import Array
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.space import Curved, Linear, Parameter, Space

# How far inside μ > 0, π < 1 and 1 + πμ > 0 the region is closed.
MARGIN = 1e-8
# From one state's (α, π, μ), which may be complex, to the slack of a condition.
Condition: TypeAlias = Callable[[Any, Any, Any], Any]
_TINY = 1e-100


def build_layout(alphas: Sequence[str], moves: Sequence[str] = ()) -> ParameterLayout:
    """The named alphas, pi and mu, and the probabilities of the moves between regimes if those are hidden."""
    return ParameterLayout(
        alpha=[Parameter(name, 0.0, 1.0) for name in alphas],
        pi=Parameter("pi", upper=1 - MARGIN),
        mu=Parameter("mu", MARGIN),
        moves=[Parameter(name, 0.0, 1.0) for name in moves],
    )


def build_space(layout: ParameterLayout, most_load: float = 1.0) -> Space:
    """The region, or with a `most_load` below 1 the part of it that is clear of the edge where P(ε = 1) = 0."""
    names = layout.names
    places = layout.split(np.arange(len(layout)))

    def curved(label: str, condition: Condition, alpha: int) -> Curved:
        """A condition on one state's (α, π, μ), as one on all the parameters."""
        own = [int(alpha), int(places.pi), int(places.mu)]
        return Curved(label, partial(_slack, condition, own), partial(_jacobian, condition, own))

    constraints: list[Linear | Curved] = [curved("pi > -1/mu", _zeros, 0)]
    for place in places.alpha:
        name = names[place]
        one = f"(1 + {name}*(1 + mu))*(1 + {name}*(1 + pi*mu)) >= {name}*(1 + mu)*(1 + pi*mu)"
        constraints.append(curved(f"{name} <= mu/(1 + mu)", _tail, place))
        constraints.append(curved(one, partial(_ones, most_load), place))
    for row in places.moves.reshape(len(places.alpha), -1):
        # For a row with a single free entry, its own bound says as much.
        if len(row) > 1:
            total = np.eye(len(layout))[row].sum(axis=0, keepdims=True)
            constraints.append(Linear(f"{' + '.join(names[place] for place in row)} <= 1", -total, 1.0))
    return layout.space(*constraints)


def _load(alpha: Any, pi: Any, mu: Any) -> Any:
    """The left side of the second condition over its right side, which may not exceed 1."""
    a = alpha * (1 + mu)
    return (1 + pi * mu) * alpha * (mu - a) / (1 + a)


def range_of_mu(alpha: Array, mean: float) -> tuple[float, float]:
    """The least and the greatest μ that these alphas admit, when π is such that the marginal mean is `mean`.

    Then 1 + πμ = μ − (mean − 1), which makes the second condition a quadratic in μ.
    """
    lowest = max(mean - 1 + 2 * MARGIN * max(mean, 1.0), float(np.max(alpha / (1 - alpha))), MARGIN)
    alpha = alpha[alpha > 0]
    square = alpha * (1 - alpha)
    linear = square * (mean - 1) + alpha**2 + alpha
    constant = alpha**2 * (mean - 1) - 1 - alpha
    roots = (linear + np.sqrt(linear**2 - 4 * square * constant)) / (2 * square)
    return lowest, float(roots.min(initial=mean / MARGIN))


def inside(layout: ParameterLayout, space: Space, alpha: Array, pi: float, mu: float, moves: Any = 0.0) -> Array:
    """A point near the given one that has the fixed values and, if they allow it, is off the region's edges."""
    held = layout.split(space.fixed)
    values = layout.split(space.lower)
    alpha = np.where(held.alpha, values.alpha, alpha)
    pi = values.pi if held.pi else pi
    mu = values.mu if held.mu else mu
    if not held.mu:
        largest_held = alpha[held.alpha].max(initial=0.0)
        mu = max(mu, 1.02 * largest_held / max(1 - largest_held, MARGIN))
        if held.pi and pi < 0:
            mu = min(mu, -0.99 / pi)
    alpha = np.where(held.alpha, alpha, alpha.clip(0.0, 0.98 * mu / (1 + mu)))
    if not held.pi:
        # The load is in proportion to 1 + πμ, which is cut until no state's load exceeds 0.9.
        cut = max(_load(alpha, pi, mu).max() / 0.9, 1.0)
        pi = max(((1 + pi * mu) / cut - 1) / mu, (2 * MARGIN - 1) / mu)
    return layout.join(alpha=alpha, pi=pi, mu=mu, moves=moves)


def _zeros(alpha: Any, pi: Any, mu: Any) -> Any:
    return 1 + pi * mu - MARGIN


def _tail(alpha: Any, pi: Any, mu: Any) -> Any:
    return mu / (1 + mu) - alpha


def _ones(most_load: float, alpha: Any, pi: Any, mu: Any) -> Any:
    return most_load - _load(alpha, pi, mu)


def _own(places: list[int], params: Array) -> tuple[float, float, float]:
    """One state's (α, π, μ). With μ ≤ 0 or α < 0 a bound is broken already, and the formulas have poles."""
    alpha, pi, mu = map(params.item, places)
    return max(alpha, 0.0), pi, max(mu, 0.0)


def _slack(condition: Condition, places: list[int], params: Array) -> Array:
    return np.array([condition(*_own(places, params))])


def _jacobian(condition: Condition, places: list[int], params: Array) -> Array:
    """By complex steps: f′(x) = Im f(x + ih)/h."""
    alpha, pi, mu = _own(places, params)
    step = 1j * _TINY
    moved = condition(alpha + step, pi, mu), condition(alpha, pi + step, mu), condition(alpha, pi, mu + step)
    row = np.zeros((1, len(params)))
    row.put(places, [value.imag / _TINY for value in moved])
    return row
