"""The forward algorithm over a hidden environment, and what it tells of the states."""

import numpy as np

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.kernels.markov import backward, differentiate, forward, most_likely_states
from inarx.kernels.zmginar import JET
from inarx.models.zmginar.chain import expand_stationary_law
from inarx.models.zmginar.process import ZMGINARProcess
from inarx.models.zmginar.region import regime_layout
from inarx.models.zmginar.transitions import SECOND, DistinctTransitions, Transitions, places_of_state


class Evidence:
    """What each period says about its state: its count given the one before, or nothing if either is missing.

    The periods that are held back have no term in the likelihood, but still inform the filter.
    """

    def __init__(self, y: Array, hold_back: int) -> None:
        complete = np.append(False, ~np.isnan(y[1:] + y[:-1]))
        periods = np.flatnonzero(complete)
        self.terms = Transitions.select(y, complete).distinct()
        # The kind after the last distinct term is that of a period which says nothing.
        self.kind = np.full(len(y), len(self.terms.counts))
        self.kind[periods] = self.terms.groups.of_term
        self.used = periods[periods >= hold_back]
        self.held_back = hold_back if len(self.used) < len(periods) else 0


class ForwardPass:
    """The forward pass from the chain's stationary law. Laws of the state have a row a period."""

    def __init__(self, evidence: Evidence, process: ZMGINARProcess, matrix: Array) -> None:
        self.evidence = evidence
        self.kind = evidence.kind
        self.matrix = matrix
        self.scales, self.jets = _densities(evidence.terms, process)
        self.density = self.jets[..., 0].copy()
        self.start, self._start_slopes, self._start_curves = expand_stationary_law(matrix)
        self.predicted, self.totals = forward(self.kind, self.density, matrix, self.start)

    @property
    def terms(self) -> Array:
        with np.errstate(divide="ignore"):
            return (np.log(self.totals) + self.scales[self.kind])[self.evidence.used]

    def likelihood(self) -> Likelihood:
        scores, hessian = self._derivatives(len(self.kind))
        if self.evidence.held_back:
            hessian -= self._derivatives(self.evidence.held_back)[1]
        return Likelihood(self.terms, scores.take(self.evidence.used, axis=0), hessian)

    @property
    def filtered(self) -> Array:
        joint = self.predicted * self.density[self.kind]
        totals = self.totals[:, None]
        return np.divide(joint, totals, out=self.predicted.copy(), where=totals > 0)

    @property
    def smoothed(self) -> Array:
        filtered = self.filtered
        later = backward(self.kind, self.density, self.matrix, self.totals)
        joint = filtered * np.where(filtered > 0, later, 0.0)
        return joint / joint.sum(axis=1, keepdims=True)

    @property
    def most_likely(self) -> Array:
        with np.errstate(divide="ignore"):
            return most_likely_states(self.kind, np.log(self.density), np.log(self.matrix), np.log(self.start))

    def _derivatives(self, periods: int) -> tuple[Array, Array]:
        """The score of each of so many first periods, and the Hessian of their log-likelihood.

        The likelihood L is a product of matrices. L″ has a term for each pair of factors, which the kernel
        sums, and one for each factor's own second derivative: the densities' and the starting law's.
        """
        states = len(self.matrix)
        layout = regime_layout(states)
        moves = layout.places("moves")
        start_slopes = np.zeros((states, len(layout)))
        start_slopes[:, moves] = self._start_slopes.T
        kind = self.kind[:periods]
        later = backward(kind, self.density, self.matrix, self.totals)
        scores, pairs, weights = differentiate(
            kind, self.jets, self.matrix, start_slopes, self.predicted, self.totals, later
        )
        gradient = np.ones(len(scores)) @ scores
        hessian = pairs + pairs.T - np.outer(gradient, gradient)
        for state in range(states):
            places = places_of_state(layout, state)
            hessian[places[:, None], places] += (weights[:, state] @ self.jets[:, state, SECOND]).reshape(3, 3)
        # The first period has no count before it, so its density is 1.
        hessian[moves, moves] += self._start_curves @ later[0]
        return scores, hessian


def _densities(terms: DistinctTransitions, process: ZMGINARProcess) -> tuple[Array, Array]:
    """A log scale for each kind of period, and on that scale its jet in each state."""
    kinds = len(terms.counts) + 1
    states = len(process.alpha)
    scales = np.zeros((kinds, states))
    jets = np.zeros((kinds, states, JET))
    jets[-1, :, 0] = 1.0
    for state in range(states):
        scales[:-1, state], jets[:-1, state] = process.expand(terms.counts, terms.previous, state)
    shared = scales.max(axis=1)
    return shared, jets * np.exp(scales - shared[:, None])[..., None]
