"""The forward algorithm over a hidden environment, and what it tells of the states."""

from functools import cached_property
from math import isqrt

import numpy as np

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.kernels.markov import backward, differentiate, forward, most_likely_states
from inarx.kernels.zmginar import JET
from inarx.models.zmginar.chain import complete, expand_stationary_law
from inarx.models.zmginar.process import ZMGINARProcess
from inarx.models.zmginar.region import regime_layout
from inarx.models.zmginar.transitions import SECOND, DistinctTransitions, Transitions, places_of_state


def unpack(params: Array) -> tuple[ZMGINARProcess, Array]:
    """The process and the transition matrix. With r regimes there are r² + 2 parameters."""
    states = isqrt(len(params) - 2)
    p = regime_layout(states).split(params)
    return ZMGINARProcess.of(p), complete(p.moves, states)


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

    def likelihood(self, params: Array) -> Likelihood:
        whole = ForwardPass(self.terms, self.kind, params)
        terms = (np.log(whole.totals) + whole.scales[self.kind])[self.used]
        scores, hessian = whole.derivatives()
        if self.held_back:
            hessian -= ForwardPass(self.terms, self.kind[: self.held_back], params).derivatives()[1]
        return Likelihood(terms, scores.take(self.used, axis=0), hessian)

    def height(self, params: Array) -> float:
        """The log-likelihood alone, without the cost of its derivatives."""
        whole = self.filter(params)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float((np.log(whole.totals) + whole.scales[self.kind])[self.used].sum())

    def filter(self, params: Array) -> "ForwardPass":
        return ForwardPass(self.terms, self.kind, params)


class ForwardPass:
    """The forward pass from the chain's stationary law. Laws of the state have a row a period."""

    def __init__(self, terms: DistinctTransitions, kind: Array, params: Array) -> None:
        process, self.matrix = unpack(params)
        self.kind = kind
        self.scales, self.jets = _densities(terms, process)
        self.density = self.jets[..., 0].copy()
        self.start, self._start_slopes, self._start_curves = expand_stationary_law(self.matrix)
        self.predicted, self.totals = forward(kind, self.density, self.matrix, self.start)

    @cached_property
    def _later(self) -> Array:
        return backward(self.kind, self.density, self.matrix, self.totals)

    @property
    def filtered(self) -> Array:
        joint, totals = self.predicted * self.density[self.kind], self.totals[:, None]
        return np.divide(joint, totals, out=self.predicted.copy(), where=totals > 0)

    @property
    def smoothed(self) -> Array:
        filtered = self.filtered
        joint = filtered * np.where(filtered > 0, self._later, 0.0)
        return joint / joint.sum(axis=1, keepdims=True)

    @property
    def most_likely(self) -> Array:
        with np.errstate(divide="ignore"):
            return most_likely_states(self.kind, np.log(self.density), np.log(self.matrix), np.log(self.start))

    def derivatives(self) -> tuple[Array, Array]:
        """Each period's score, and the Hessian of the log-likelihood.

        The likelihood L is a product of matrices. L″ has a term for each pair of factors, which the kernel
        sums, and one for each factor's own second derivative: the densities' and the starting law's.
        """
        states = len(self.matrix)
        layout = regime_layout(states)
        moves = layout.places("moves")
        start_slopes = np.zeros((states, len(layout)))
        start_slopes[:, moves] = self._start_slopes.T
        scores, pairs, weights = differentiate(
            self.kind, self.jets, self.matrix, start_slopes, self.predicted, self.totals, self._later
        )
        gradient = np.ones(len(scores)) @ scores
        hessian = pairs + pairs.T - np.outer(gradient, gradient)
        for state in range(states):
            places = places_of_state(layout, state)
            hessian[places[:, None], places] += (weights[:, state] @ self.jets[:, state, SECOND]).reshape(3, 3)
        # The first period has no count before it, so its density is 1.
        hessian[moves, moves] += self._start_curves @ self._later[0]
        return scores, hessian


def _densities(terms: DistinctTransitions, process: ZMGINARProcess) -> tuple[Array, Array]:
    """A log scale for each kind of period, and on that scale its jet in each state."""
    kinds, states = len(terms.counts) + 1, len(process.alpha)
    scales, jets = np.zeros((kinds, states)), np.zeros((kinds, states, JET))
    jets[-1, :, 0] = 1.0
    for state in range(states):
        scales[:-1, state], jets[:-1, state] = process.expand(terms.counts, terms.previous, state)
    shared = scales.max(axis=1)
    return shared, jets * np.exp(scales - shared[:, None])[..., None]
