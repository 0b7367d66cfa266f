"""The transitions in a sample, and their likelihood when the state of each is known."""

from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimate import Groups, group_periods
from inarx.estimation.likelihood import Likelihood
from inarx.models.zmginar.process import ZMGINARProcess


class DistinctTransitions(NamedTuple):
    """The distinct (state, previous count, count) rows, sorted by state, and the periods' grouping into them."""

    states: Array
    previous: Array
    counts: Array
    groups: Groups

    @classmethod
    def group(cls, states: Array, previous: Array, counts: Array) -> "DistinctTransitions":
        base = max(previous.max(initial=0), counts.max(initial=0)) + 1
        keys = (states * base + previous) * base + counts
        first, groups = group_periods(keys, np.ones(len(keys), bool), np.empty(0, np.int64))
        order = np.argsort(keys[first])
        rows, rank = first[order], np.argsort(order)
        return cls(states[rows], previous[rows], counts[rows], Groups(rank[groups.of_term], groups.sizes[order]))

    def likelihood(self, params: Array) -> Likelihood:
        size = len(params)
        process = ZMGINARProcess.of(params, size - 2)
        terms, scores, hessian = np.empty(len(self.counts)), np.zeros((len(self.counts), size)), np.zeros((size, size))
        edges = self.states.searchsorted(np.arange(size - 1))
        for state, rows in enumerate(map(slice, edges, edges[1:])):
            scales, jets = process.expand(self.counts[rows], self.previous[rows], state)
            terms[rows] = scales + np.log(jets[:, 0])
            jets /= jets[:, :1]
            scores[rows, state], scores[rows, -2:] = jets[:, 1], jets[:, 2:4]
            add_block(hessian, state, size - 2, self.groups.sizes[rows] @ jets[:, 4:])
        return Likelihood(terms, scores, hessian - (scores.T * self.groups.sizes) @ scores, self.groups)


def add_block(hessian: Array, state: int, states: int, block: Array) -> None:
    """Add the nine second derivatives in one state's (α, π, μ)."""
    places = np.array([state, states, states + 1])
    hessian[places[:, None], places] += block.reshape(3, 3)
