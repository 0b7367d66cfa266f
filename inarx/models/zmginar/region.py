"""The admissible region: the parameters at which the innovation has no negative probability.

With a = α(1+μ), the far tail needs a ≤ μ, and P(ε = 1) ≥ 0 needs (1+πμ)·α(μ−a) ≤ 1+a. For μ > 3 and a large π,
the second condition cuts a band out of the middle of α's range, so the region is not convex.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from inarx._typing import Array
from inarx.estimation.space import Curved, Linear, Parameter, Space

# How far inside μ > 0, π < 1 and 1 + πμ > 0 the region is closed.
MARGIN = 1e-8


def build_space(alphas: Sequence[str], *, hidden: bool = False) -> Space:
    """The space of the named alphas, pi and mu, followed by the chain's probabilities if it is hidden."""
    states = len(alphas)
    parameters = [Parameter(name, 0.0, 1.0) for name in alphas]
    parameters += [Parameter("pi", upper=1 - MARGIN), Parameter("mu", MARGIN)]
    constraints: list[Linear | Curved] = [_curved("pi > -1/mu", _zeros, _zeros_slopes, 0, states)]
    for state, name in enumerate(alphas):
        one = f"(1 + {name}*(1 + mu))*(1 + {name}*(1 + pi*mu)) >= {name}*(1 + mu)*(1 + pi*mu)"
        constraints.append(_curved(f"{name} <= mu/(1 + mu)", _tail, _tail_slopes, state, states))
        constraints.append(_curved(one, _ones, _ones_slopes, state, states))
    for row in range(1, states + 1) if hidden else ():
        names = [f"p[{row}.{column}]" for column in range(1, states)]
        if len(names) > 1:
            in_row = np.zeros((1, states**2 + 2))
            in_row[0, len(parameters) : len(parameters) + len(names)] = 1.0
            constraints.append(Linear(f"{' + '.join(names)} <= 1", -in_row, 1.0))
        parameters += [Parameter(name, 0.0, 1.0) for name in names]
    return Space.of(parameters, *constraints)


def hidden_space(states: int) -> Space:
    return build_space([f"alpha[{state}]" for state in range(1, states + 1)], hidden=True)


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


def _zeros(alpha: float, pi: float, mu: float) -> float:
    return 1 + pi * mu - MARGIN


def _zeros_slopes(alpha: float, pi: float, mu: float) -> tuple[float, float, float]:
    return 0.0, mu, pi


def _tail(alpha: float, pi: float, mu: float) -> float:
    return mu / (1 + mu) - alpha


def _tail_slopes(alpha: float, pi: float, mu: float) -> tuple[float, float, float]:
    return -1.0, 0.0, 1 / (1 + mu) ** 2


def _ones(alpha: float, pi: float, mu: float) -> float:
    return 1 - load(alpha, pi, mu)


def _ones_slopes(alpha: float, pi: float, mu: float) -> tuple[float, float, float]:
    one_a = 1 + alpha * (1 + mu)
    ratio, one_b = (1 + mu) / one_a - 1, 1 + pi * mu
    by_alpha = one_b * (alpha * ((1 + mu) / one_a) ** 2 - ratio)
    return by_alpha, -alpha * ratio * mu, -alpha * (ratio * pi + one_b / one_a**2)


def _curved(label: str, slack: Any, slopes: Any, state: int, states: int) -> Curved:
    """A condition on one state's (α, π, μ), as one on all the parameters."""
    return Curved(label, partial(_slack, slack, state, states), partial(_jacobian, slopes, state, states))


def _slack(slack: Any, state: int, states: int, params: Array) -> Array:
    # With μ ≤ 0 or α < 0 a bound is broken already, and the formulas have poles.
    return np.array([slack(max(params[state], 0.0), params[states], max(params[states + 1], 0.0))])


def _jacobian(slopes: Any, state: int, states: int, params: Array) -> Array:
    row = np.zeros((1, len(params)))
    point = max(params[state], 0.0), params[states], max(params[states + 1], 0.0)
    row[0, state], row[0, states], row[0, states + 1] = slopes(*point)
    return row
