"""The transitions in a sample, and their likelihood when the state of each is known."""

from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.dynamics.lagged import LaggedSample
from inarx.estimation.estimate import Groups, group_periods
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.models.zmginar.process import ZMGINARProcess

# After its value, a jet has the three first derivatives in (α, π, μ), and then the nine second ones.
FIRST = slice(1, 4)
SECOND = slice(4, None)


class Transitions(NamedTuple):
    """The state, the previous count and the count of each term, in time order."""

    states: Array
    previous: Array
    counts: Array

    @classmethod
    def select(cls, y: Array, used: Array, states: Array | None = None) -> "Transitions":
        """The periods in the mask `used`. Without `states`, which has an entry a period, all are in the first state."""
        sample = LaggedSample.select(y, used, np.array([1]))
        codes = np.zeros(len(sample), np.int64) if states is None else states[sample.rows].astype(np.int64)
        return cls(codes, sample.lagged[:, 0], sample.counts)

    def mean_curve(self, alpha: Array, level: float) -> tuple[Array, Array, Array]:
        """The conditional means, with their slopes in the alphas and in the marginal mean `level`."""
        distance = self.previous - level
        by_alpha = np.zeros((len(distance), len(alpha)))
        by_alpha[np.arange(len(distance)), self.states] = distance
        return level + alpha[self.states] * distance, by_alpha, 1 - alpha[self.states]

    def distinct(self) -> "DistinctTransitions":
        # Each transition is written as one number with three digits in this base, which sorts by state first.
        base = max(self.previous.max(initial=0), self.counts.max(initial=0)) + 1
        keys = (self.states * base + self.previous) * base + self.counts
        # Centred, even the keys of a hundred states with the largest counts are exact as floats.
        centred = (keys - keys.max(initial=0) // 2).astype(float)
        first, groups = group_periods(centred, np.ones(len(keys), bool), np.empty(0, np.int64))
        order = np.argsort(keys[first])
        rows = first[order]
        rank = np.argsort(order)
        groups = Groups(rank[groups.of_term], groups.sizes[order])
        return DistinctTransitions(self.states[rows], self.previous[rows], self.counts[rows], groups)


class DistinctTransitions(NamedTuple):
    """Each distinct transition once, sorted by state, and the grouping of the periods into them."""

    states: Array
    previous: Array
    counts: Array
    groups: Groups

    def likelihood(self, layout: ParameterLayout, params: Array) -> Likelihood:
        process = ZMGINARProcess.of(layout.split(params))
        size = len(params)
        terms = np.empty(len(self.counts))
        scores = np.zeros((len(self.counts), size))
        hessian = np.zeros((size, size))
        edges = self.states.searchsorted(np.arange(len(process.alpha) + 1))
        for state, rows in enumerate(map(slice, edges, edges[1:])):
            scales, jets = process.expand(self.counts[rows], self.previous[rows], state)
            terms[rows] = scales + np.log(jets[:, 0])
            # With P a transition's probability, its score is P′/P and its Hessian is P″/P less the score's square.
            jets /= jets[:, :1]
            places = places_of_state(layout, state)
            scores[rows, places] = jets[:, FIRST]
            hessian[places[:, None], places] += (self.groups.sizes[rows] @ jets[:, SECOND]).reshape(3, 3)
        return Likelihood(terms, scores, hessian - (scores.T * self.groups.sizes) @ scores, self.groups)


def places_of_state(layout: ParameterLayout, state: int) -> Array:
    """Where one state's (α, π, μ) stand among the parameters."""
    return np.array([layout.places("alpha").start + state, layout.places("pi").start, layout.places("mu").start])
