"""The ZMGINAR recursion at given parameters: its innovation, its transition law and its sampler."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.signal import lfilter

from inarx._typing import Array
from inarx.estimation.estimate import Groups
from inarx.kernels.zmginar import add_survivors, transitions
from inarx.laws.mixtures import log_mixture
from inarx.laws.quadratic import NegativeBinomial1
from inarx.laws.thinning import THINNINGS, log_power
from inarx.laws.zmgeom import zmgeom
from inarx.predictive.convolved import Arrivals, Component, ConvolvedLaws, Pmf, Quantity
from inarx.predictive.inversion import PgfLaws
from inarx.predictive.laws import CountLaws

THINNING = THINNINGS["negbin"]
# A law has a tail of about 40·mu counts. Beyond this mu, it answers sooner from its two parts than from a table.
LONG_TAILED = 150.0
# A weight w and a mean m: with the weight w, the variable's size is 1 plus a geometric count of that mean.
Tail = tuple[float, float]


class Transitions(NamedTuple):
    """The state, the previous count and the count of each row, as integers."""

    states: Array
    previous: Array
    counts: Array

    def distinct(self) -> tuple["Transitions", Groups]:
        """Each distinct row once, in rising order, and the grouping of the rows into those."""
        shape = [values.max(initial=0) + 1 for values in self]
        of_term, keys = pd.factorize(np.ravel_multi_index(self, shape), sort=True)
        return Transitions(*np.array(np.unravel_index(keys, shape))), Groups(of_term, 1.0 * np.bincount(of_term))

    def curvature(self, jets: Array, weights: Array, states: int) -> Array:
        """The weighted sum of the second derivatives in the rows' jets, as a matrix in the alphas, π and μ."""
        total = np.zeros((states + 2, states + 2))
        edges = self.states.searchsorted(np.arange(states + 1))
        for state, rows in enumerate(map(slice, edges, edges[1:])):
            places = np.array([state, -2, -1])
            total[places[:, None], places] += (weights[rows] @ jets[rows, 4:]).reshape(3, 3)
        return total


def conditional_variance(alpha: Any, square: Any, mean: Any, mu: Any, previous: Any) -> Any:
    """Var(y_t | y_{t−1}), which is linear in α and its `square`, for the marginal `mean` μ(1−π)."""
    return mean * (1 - alpha - 2 * square + (2 * mu - mean) * (1 - square)) + (alpha + square) * previous


class ZMGINARProcess(NamedTuple):
    """y_t = alpha[state] ∗ y_{t−1} + ε_t, where ε_t keeps y_t ~ ZMG(pi, mu).

    Generating functions take u = s − 1, and are NaN beyond their poles.
    """

    alpha: Array
    pi: float
    mu: float

    @property
    def mean(self) -> float:
        return self.mu * (1 - self.pi)

    def moments(self, previous: Any, weights: Array) -> tuple[Array, Array]:
        """The conditional mean and variance, when each row's state has the law in that row of `weights`."""
        alpha = weights.dot(self.alpha)
        square = weights.dot(self.alpha**2)
        distance = previous - self.mean
        within = conditional_variance(alpha, square, self.mean, self.mu, previous)
        return self.mean + alpha * distance, within + (square - alpha**2) * distance**2

    def log_transition(self, counts: Array, previous: Array, weights: Array) -> Array:
        """log P(count | previous), likewise."""
        states, rows = np.nonzero(weights.T)
        scales, jets = transitions(states, previous[rows], counts[rows], *self)
        logs = np.full(weights.shape, -np.inf)
        with np.errstate(divide="ignore"):
            logs[rows, states] = scales + np.log(jets[:, 0])
            return log_mixture(logs, weights)

    def innovation_parts(self) -> tuple[Array, Array, Array]:
        """c, and the chances that ε is 1 + G(c) and 2 + G(c) + G(μ), for geometric counts G of those means.

        Otherwise ε is 0. The two chances are zero on the region's two edges.
        """
        a = self.alpha * (1 + self.mu)
        c = self.alpha * (1 + self.pi * self.mu)
        factor = self.mean / (1 + self.mu) ** 2
        tail_slack = np.maximum(self.mu - a, 0.0)
        return c, factor * np.maximum(1 + a - c * tail_slack, 0.0) / (1 + c), factor * tail_slack

    def add_innovation(self, pmf: Array, state: int) -> Array:
        """The law of a count plus ε, on the same counts as `pmf`, which has them along its last axis."""
        c, once, twice = (values[state] for values in self.innovation_parts())
        zero = (1 + self.alpha[state] * (1 + self.mu)) * (1 + self.pi * self.mu) / ((1 + self.mu) * (1 + c))
        first = lfilter([0.0, 1.0], [1 + c, -c], pmf)
        return zero * pmf + once * first + twice * lfilter([0.0, 1.0], [1 + self.mu, -self.mu], first)

    def log_marginal_pgf(self, u: Array) -> Array:
        return _log_ratio(self.pi * self.mu, self.mu, u)

    def log_innovation_pgf(self, alpha: Any, u: Array) -> Array:
        return self.log_marginal_pgf(u) + _log_ratio(alpha * (1 + self.mu), alpha * (1 + self.pi * self.mu), u)

    def log_pgf_after(self, last: Any, shrink: Array, spread: Array, u: Array) -> Array:
        """That of the count some steps after `last`, when their thinnings compose to u ↦ shrink·u/(1 − spread·u).

        Over one step, both are α. With Φ the marginal generating function, the innovations' telescope to Φ(u) over Φ
        of that map.
        """
        survivors = log_power(last, shrink * u / (1 - spread * u))
        ratio = _log_ratio(spread + self.mu * shrink, spread + self.pi * self.mu * shrink, u)
        return self.log_marginal_pgf(u) + ratio + survivors

    def one_step(self, previous: Array, weights: Array) -> CountLaws:
        """The law of the count after each of `previous`, when its state has the law in that row of `weights`."""
        laws = PgfLaws(
            partial(self._log_pgf, previous, weights),
            *self.moments(previous, weights),
            direct_logpmf=partial(self._logpmf, previous, weights),
        )
        if self.mu <= LONG_TAILED:
            return laws
        arrivals = [GeometricArrivals.of(alpha, self.pi, self.mu) for alpha in self.alpha.tolist()]
        return ConvolvedLaws(laws, partial(self._components, arrivals, previous, weights))

    def _components(
        self, arrivals: list["GeometricArrivals"], previous: Array, weights: Array, row: int
    ) -> list[Component]:
        """α ∗ x is a negative binomial count, whose variance is 1 + α times its mean."""
        return [
            Component(weight, Pmf(*NegativeBinomial1().window(alpha * previous[row], alpha)), own)
            for weight, alpha, own in zip(weights[row].tolist(), self.alpha.tolist(), arrivals)
            if weight > 0
        ]

    def _log_pgf(self, previous: Array, weights: Array, u: Array, rows: Array) -> Array:
        # Only the states that a row can be in are evaluated: one, if the environment is observed.
        states = np.argsort(-weights[rows], axis=1)[:, : np.count_nonzero(weights[rows], axis=1).max()]
        alpha = self.alpha[states][:, None]
        terms = self.log_pgf_after(previous[rows, None, None], alpha, alpha, u[..., None])
        return terms[..., 0] if states.shape[1] == 1 else log_mixture(terms, weights[rows[:, None], states][:, None])

    def _logpmf(self, previous: Array, weights: Array, counts: Array, rows: Array) -> Array:
        return self.log_transition(counts, previous[rows], weights[rows])

    def simulate(self, start: Any, states: Array, rng: np.random.Generator) -> Array:
        """Paths, shaped steps by repetitions as `states` is, that follow the count `start`."""
        c, once, twice = (values[states] for values in self.innovation_parts())
        part = rng.random(states.shape)
        paths = np.empty((len(states) + 1, states.shape[1]), np.int64)
        paths[0] = start
        paths[1:] = (part < once + twice) * rng.geometric(1 / (1 + c))
        paths[1:] += (part < twice) * rng.geometric(1 / (1 + self.mu), states.shape)
        add_survivors(paths, self.alpha[states], rng)
        return paths[1:]

    def draw_stationary(self, states: Array, rng: np.random.Generator) -> Array:
        """A series along a path of states. It needs no burn-in, since the marginal law is known."""
        return self.simulate(zmgeom.rvs(self.pi, self.mu, random_state=rng), states[:, None], rng)[:, 0]


def _log_ratio(above: Any, below: Any, u: Array) -> Array:
    """log (1 − above·u)/(1 − below·u)."""
    return np.where((below * u).real < 1, special.log1p(-above * u) - special.log1p(-below * u), np.nan)


class GeometricArrivals(Arrivals):
    """A whole number that is zero with the probability `zero`, and otherwise in a `positive` or a `negative` tail.

    A weight may be below zero, as long as the tails add up to a law.
    """

    def __init__(self, zero: float, positive: Sequence[Tail], negative: Sequence[Tail] = ()) -> None:
        self.zero = zero
        self.positive = positive
        self.negative = negative

    @classmethod
    def of(cls, alpha: float, pi: float, mu: float) -> "GeometricArrivals":
        """The innovation, whose generating function is (1 − au)(1 − bu)/((1 − μu)(1 − cu)).

        Its partial fractions stay bounded, because μ − c is the sum of μ − a and a − c, and neither is negative.
        """
        a = alpha * (1 + mu)
        b = pi * mu
        c = alpha * (1 + b)
        mean = mu * (1 - pi)
        slack = max(mu - a, 0.0)
        share = slack / (slack + alpha * mean) if slack else 0.0
        tails = (share * mean / (1 + mu), mu), ((1 - share) * (c - b) / (1 + c), c)
        return cls((1 + a) * (1 + b) / ((1 + mu) * (1 + c)), tails)

    def minus(self, other: "GeometricArrivals", reach: int) -> "GeometricArrivals":
        """A geometric count has no memory, so what the larger of two has left over is of its own kind."""
        pairs = [(w * v / (1 + m + n), m, n) for w, m in self.positive for v, n in other.positive]
        zero = self.zero * other.zero + sum(weight for weight, _, _ in pairs)
        return GeometricArrivals(zero, _left_over(self, other), _left_over(other, self))

    def over(self, quantity: Quantity, first: int, length: int) -> Array:
        k = first + np.arange(length, dtype=float)
        # The numbers below zero, and the rest. P(Z ≤ k) and P(Z > k) are asked only of a law with no negative tail.
        left, right = np.split(k, [min(max(-first, 0), length)])
        if quantity == "pmf":
            return np.append(_pmf(self.negative, -left), np.where(right, _pmf(self.positive, right.clip(1)), self.zero))
        if quantity == "distance":
            mean = sum(w * (1 + m) for w, m in self.positive) - sum(w * (1 + m) for w, m in self.negative)
            sides = mean - left + 2 * _excess(self.negative, -left), right - mean + 2 * _excess(self.positive, right)
            return np.concatenate(sides)
        if quantity == "sf":
            return np.append(np.ones(len(left)), _beyond(self.positive, right))
        below = self.zero - sum(w * np.expm1(right * _log_decay(m)) for w, m in self.positive)
        return np.append(np.zeros(len(left)), below)


def _left_over(one: GeometricArrivals, other: GeometricArrivals) -> list[Tail]:
    return [(w * (other.zero + sum(v * m / (1 + m + n) for v, n in other.positive)), m) for w, m in one.positive]


def _log_decay(mean: float) -> float:
    """log m/(1 + m), by which each probability of a geometric count is below the one before."""
    return -np.log1p(1 / max(mean, 1e-100))


def _beyond(tails: Sequence[Tail], sizes: Array) -> Array:
    """The weight that the tails have beyond each size."""
    return sum((w * np.exp(sizes * _log_decay(m)) for w, m in tails), np.zeros(len(sizes)))


def _pmf(tails: Sequence[Tail], sizes: Array) -> Array:
    return _beyond([(w / (1 + m), m) for w, m in tails], sizes - 1)


def _excess(tails: Sequence[Tail], sizes: Array) -> Array:
    """E max(size of Z − size, 0), over the tails."""
    return _beyond([(w * (1 + m), m) for w, m in tails], sizes)
