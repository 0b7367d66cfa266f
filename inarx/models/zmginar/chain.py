"""The Markov chain of the environment, and the forward algorithm where that is hidden."""

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.kernels.markov import backward, differentiate, forward, most_likely_states, walk
from inarx.kernels.zmginar import JET, transitions
from inarx.models.zmginar.process import Transitions, ZMGINARProcess


def _fundamental(matrix: Array) -> Array:
    """F = (I − P + 11′)⁻¹, whose columns add up to the stationary law. It is NaN if there are several such laws."""
    identity = np.eye(len(matrix))
    _, _, inverse, singular = lapack.dgesv(identity - matrix + 1.0, identity)
    return inverse if not singular and np.abs(inverse).max() < 1e13 else np.full_like(matrix, np.nan)


def stationary_law(matrix: Array) -> Array:
    law = np.maximum(_fundamental(matrix).sum(axis=0), 0.0)
    if np.isnan(law).any():
        raise ValueError(
            "The environment's chain falls into groups of states that never reach one another, so it has no single "
            "stationary law. Give some move between them a positive probability."
        )
    return law / law.sum()


def draw_states(matrix: Array, law: Array, steps: int, repetitions: int, rng: np.random.Generator) -> Array:
    """The states, steps by repetitions, that follow one drawn from `law`."""
    start = rng.choice(len(law), repetitions, p=law / law.sum())
    return walk(matrix[:, :-1].cumsum(axis=1), start, rng.random((steps, repetitions)))


def draw_stationary(matrix: Array, steps: int, rng: np.random.Generator) -> Array:
    """One path of the stationary chain."""
    return draw_states(matrix, stationary_law(matrix), steps, 1, rng)[:, 0]


class Evidence:
    """What each period says about its state: its count given the one before, or nothing if either is missing.

    The periods that are held back have no term in the likelihood, but still inform the filter.
    """

    def __init__(self, y: Array, hold_back: int, states: int) -> None:
        pairs = np.array([np.append(np.nan, y[:-1]), y])
        is_blank = np.isnan(pairs).any(axis=0)
        # Periods are of one kind if they have the same two counts. The last kind is that of a blank, as the first is.
        (_, previous, counts), groups = Transitions(is_blank, *np.where(is_blank, 0, pairs).astype(np.int64)).distinct()
        self.kind = groups.of_term
        self.rows = Transitions(np.arange(states).repeat(len(counts)), *np.tile([previous, counts], states))
        self.hold_back = hold_back
        self.used = hold_back + np.flatnonzero(~is_blank[hold_back:])

    def densities(self, process: ZMGINARProcess) -> tuple[Array, Array]:
        """A log scale for each kind of period, and on that scale each state's jet of each kind."""
        scales, jets = transitions(*self.rows, *process)
        scales = scales.reshape(len(process.alpha), -1)
        shared = scales.max(axis=0)
        jets = jets.reshape(*scales.shape, JET) * np.exp(scales - shared)[..., None]
        jets[:, -1] = np.eye(1, JET)
        return shared, jets


class ForwardPass:
    """The forward pass from the chain's stationary law q. Laws of the state have a row a period."""

    def __init__(self, evidence: Evidence, process: ZMGINARProcess, matrix: Array) -> None:
        self._evidence = evidence
        self._kind = evidence.kind
        self._alpha = process.alpha
        self.matrix = matrix
        self._scales, self._jets = evidence.densities(process)
        self._density = self._jets[..., 0].T.copy()
        self._fundamental = _fundamental(matrix)
        self._start = np.maximum(self._fundamental.sum(axis=0), 0.0)
        self.predicted, self.totals = forward(self._kind, self._density, matrix, self._start)

    @property
    def terms(self) -> Array:
        with np.errstate(divide="ignore"):
            return (np.log(self.totals) + self._scales[self._kind])[self._evidence.used]

    @property
    def filtered(self) -> Array:
        joint = self.predicted * self._density[self._kind]
        totals = self.totals[:, None]
        return np.divide(joint, totals, out=self.predicted.copy(), where=totals > 0)

    @property
    def smoothed(self) -> Array:
        filtered = self.filtered
        later = backward(self._kind, self._density, self.matrix, self.totals)
        joint = filtered * np.where(filtered > 0, later, 0.0)
        return joint / joint.sum(axis=1, keepdims=True)

    @property
    def most_likely(self) -> Array:
        with np.errstate(divide="ignore"):
            return most_likely_states(self._kind, np.log(self._density), np.log(self.matrix), np.log(self._start))

    def likelihood(self) -> Likelihood:
        scores, hessian, _ = self._derivatives(len(self._kind))
        if self._evidence.hold_back > 1:
            hessian -= self._derivatives(self._evidence.hold_back)[1]
        return Likelihood(self.terms, scores.take(self._evidence.used, axis=0), hessian)

    def slopes_of_alpha(self) -> Array:
        """The gradient of each term's expected alpha, as far as that comes from the law of its state."""
        scores, _, joint = self._derivatives(len(self._kind))
        earlier_scores = scores.cumsum(axis=0) - scores
        return (joint - (self.predicted @ self._alpha)[:, None] * earlier_scores)[self._evidence.used]

    def _derivatives(self, periods: int) -> tuple[Array, Array, Array]:
        """The score of each of so many first periods, the Hessian of their log-likelihood, and the kernel's last.

        The likelihood L is a product of matrices. L″ has a term for each pair of factors, which the kernel
        sums, and one for each factor's own second derivative: the densities', and that of q, from dq = q·dP·F.
        """
        states = len(self.matrix)
        rows, columns = np.divmod(np.arange(states * (states - 1)), states - 1)
        shifts = self._fundamental[columns] - self._fundamental[-1]
        slopes = self._start[rows, None] * shifts
        start_slopes = np.hstack([np.zeros((states, states + 2)), slopes.T])
        kind = self._kind[:periods]
        later = backward(kind, self._density, self.matrix, self.totals)
        scores, pairs, weights, joint = differentiate(
            kind, self._jets, self.matrix, start_slopes, self.predicted, self.totals, later, self._alpha
        )
        # The first period has no count before it, so its density is 1.
        pairs[states + 2 :, states + 2 :] += slopes[:, rows] * (shifts @ later[0])
        gradient = np.ones(len(scores)) @ scores
        hessian = pairs + pairs.T - np.outer(gradient, gradient)
        of_densities = self._evidence.rows.curvature(self._jets.reshape(-1, JET), weights.ravel(), states)
        hessian[: states + 2, : states + 2] += of_densities
        return scores, hessian, joint
