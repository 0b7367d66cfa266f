"""The admissible region: the parameters at which the innovation has no negative probability.

With a = α(1+μ), the far tail needs a ≤ μ, and P(ε = 1) ≥ 0 needs (1+πμ)·α(μ−a) ≤ 1+a. For μ > 3 and a large π,
the second condition cuts a band out of the middle of α's range, so the region is not convex.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

from inarx._typing import Array
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.space import Curved, Linear, Parameter, Space

# How far inside μ > 0, π < 1 and 1 + πμ > 0 the region is closed.
MARGIN = 1e-8
# From one state's (α, π, μ) to the slack of a condition, followed by its three slopes.
Condition: TypeAlias = Callable[[float, float, float], tuple[float, float, float, float]]


def build_layout(alphas: Sequence[str], moves: Sequence[str] = ()) -> ParameterLayout:
    """The named alphas, pi and mu, and the probabilities of the moves between regimes if those are hidden."""
    return ParameterLayout(
        alpha=[Parameter(name, 0.0, 1.0) for name in alphas],
        pi=Parameter("pi", upper=1 - MARGIN),
        mu=Parameter("mu", MARGIN),
        moves=[Parameter(name, 0.0, 1.0) for name in moves],
    )


@cache
def regime_layout(regimes: int) -> ParameterLayout:
    """The layout for so many hidden regimes. The moves are the transition matrix, by rows, less its last column."""
    if regimes == 1:
        return build_layout(["alpha"])
    numbers = range(1, regimes + 1)
    return build_layout([f"alpha[{i}]" for i in numbers], [f"p[{i}.{j}]" for i in numbers for j in numbers[:-1]])


def build_space(layout: ParameterLayout) -> Space:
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
        constraints.append(curved(one, _ones, place))
    for row in places.moves.reshape(len(places.alpha), -1):
        # For a row with a single free entry, its own bound says as much.
        if len(row) > 1:
            total = np.eye(len(layout))[row].sum(axis=0, keepdims=True)
            constraints.append(Linear(f"{' + '.join(names[place] for place in row)} <= 1", -total, 1.0))
    return layout.space(*constraints)


def load(alpha: Any, pi: float, mu: float) -> Any:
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
        cut = max(load(alpha, pi, mu).max() / 0.9, 1.0)
        pi = max(((1 + pi * mu) / cut - 1) / mu, (2 * MARGIN - 1) / mu)
    return layout.join(alpha=alpha, pi=pi, mu=mu, moves=moves)


def _zeros(alpha: float, pi: float, mu: float) -> tuple[float, float, float, float]:
    return 1 + pi * mu - MARGIN, 0.0, mu, pi


def _tail(alpha: float, pi: float, mu: float) -> tuple[float, float, float, float]:
    return mu / (1 + mu) - alpha, -1.0, 0.0, 1 / (1 + mu) / (1 + mu)


def _ones(alpha: float, pi: float, mu: float) -> tuple[float, float, float, float]:
    one_a = 1 + alpha * (1 + mu)
    one_b = 1 + pi * mu
    ratio = (1 + mu) / one_a - 1
    by_alpha = one_b * (alpha * (1 + ratio) * (1 + ratio) - ratio)
    return 1 - load(alpha, pi, mu), by_alpha, -alpha * ratio * mu, -alpha * (ratio * pi + one_b / one_a / one_a)


def _evaluate(condition: Condition, places: list[int], params: Array) -> tuple[float, ...]:
    """With μ ≤ 0 or α < 0 a bound is broken already, and the formulas have poles."""
    alpha, pi, mu = map(params.item, places)
    return condition(max(alpha, 0.0), pi, max(mu, 0.0))


def _slack(condition: Condition, places: list[int], params: Array) -> Array:
    return np.array(_evaluate(condition, places, params)[:1])


def _jacobian(condition: Condition, places: list[int], params: Array) -> Array:
    row = np.zeros((1, len(params)))
    row.put(places, _evaluate(condition, places, params)[1:])
    return row
