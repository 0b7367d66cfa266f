"""The mathematics of ZMGINAR that holds in every environment."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.family import Family
from inarx.base.futures import Simulation, predict_by_simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.space import Space
from inarx.inputs.tables.future import Horizon
from inarx.models.zmginar import chain
from inarx.models.zmginar.future import StatesAhead, ZMGINARFuture, predict_exactly
from inarx.models.zmginar.process import Transitions, ZMGINARProcess
from inarx.models.zmginar.region import build_space
from inarx.predictive.laws import Laws, Prediction

# Rank correlations with time. The first shows a trend if the fit has run away too, and the second by itself.
_SOME_TREND = 0.5
_PLAIN_TREND = 0.85
_LEAST_COUNTS = 20


class ZMGINARFamily(Family[int]):
    """A subclass is a kind of environment: it says which state, and so which alpha, each period has.

    `states` has the labels of the states, and `shares_name` says what `state_shares` holds, in words for a plot.
    `options` is the number of hidden regimes, which is 1 if the environment is observed or absent.
    """

    title = "ZMGINAR(1)"
    states: pd.Index
    shares_name: ClassVar[str]

    @abstractmethod
    def transition_matrix(self, params: Array) -> Array:
        """The probability of each move between states. The row of a state whose moves are unknown is NaN."""

    @abstractmethod
    def state_laws(self, params: Array) -> Array:
        """The law of each term's state, a row each, given the counts before it."""

    @abstractmethod
    def state_shares(self, params: Array) -> Array:
        """The probability of each state, a column each, in each period, given the whole sample."""

    @abstractmethod
    def states_ahead(self, params: Array, horizon: Horizon) -> StatesAhead:
        """The states from the row after the last observed count to the end of the horizon."""

    @abstractmethod
    def draw_states(self, params: Array, rng: np.random.Generator) -> Array:
        """A state for each period of a new sample."""

    @cached_property
    def space(self) -> Space:
        return build_space(self.layout)

    @cached_property
    def transitions(self) -> Transitions:
        """Those of the terms, in time order. Hidden states count as the first."""
        sample = self.sample
        previous = sample.y[:-1][sample.used[1:]]
        codes = sample.x[:, 0][sample.used] if sample.x.size else np.zeros_like(previous)
        return Transitions(*np.array([codes, previous, sample.counts], np.int64))

    def process(self, params: Array) -> ZMGINARProcess:
        p = self.layout.split(params)
        return ZMGINARProcess(p.alpha, float(p.pi), float(p.mu))

    def whole_matrix(self, params: Array) -> Array:
        """The transition matrix, for a purpose that needs every row of it."""
        matrix = self.transition_matrix(params)
        if never_left := self.states[np.isnan(matrix[:, 0])].tolist():
            raise ValueError(
                f"The sample has no move out of the state {never_left[0]!r}, so the environment's chain is unknown. "
                "Give the states: as exog= in a forecast, or as environment= in acf."
            )
        return matrix

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        trend = _trend_notes(self.sample.y, self.process(estimate.params))
        return replace(estimate, notes=(*estimate.notes, *trend))

    def moments(self, params: Array) -> tuple[Array, Array]:
        return self.process(params).moments(self.transitions.previous, self.state_laws(params))

    def mean_curve(self, params: Array) -> tuple[Array, Array]:
        """The states' laws are taken as given."""
        process = self.process(params)
        weights = self.state_laws(params)
        alpha = weights.dot(process.alpha)
        distance = self.transitions.previous - process.mean
        jacobian = np.outer(1 - alpha, self.layout.join(pi=-process.mu, mu=1 - process.pi))
        jacobian[:, self.layout.places("alpha")] = weights * distance[:, None]
        return process.mean + alpha * distance, jacobian

    def one_step(self, params: Array) -> Laws:
        return self.process(params).one_step(self.transitions.previous, self.state_laws(params))

    def acf(self, params: Array, largest_lag: int) -> Array:
        """q′(PD)^k 1, for the chain's stationary law q, its matrix P and D = diag(α)."""
        matrix = self.whole_matrix(params)
        weights = chain.stationary_law(matrix)
        step = matrix * self.process(params).alpha
        correlations = np.ones(largest_lag + 1)
        for lag in range(1, largest_lag + 1):
            weights = weights @ step
            correlations[lag] = weights.sum()
        return correlations

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        future = self._future(params, horizon)
        mean, variance, total_variance = future.moments
        simulated = predict_by_simulation(self, params, horizon, simulation, mean, variance)
        simulated.totals.variance = total_variance
        return predict_exactly(future, simulated)

    def simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon).simulate(*simulation)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        return self.process(params).draw_stationary(self.draw_states(params, rng), rng)

    def _future(self, params: Array, horizon: Horizon) -> ZMGINARFuture:
        """What follows the last count that was observed."""
        y = self.sample.y
        end = self.sample.end
        if not end:
            raise ValueError("A forecast needs an observed count to start from, and the sample has none.")
        missing = len(y) - end
        ahead = self.states_ahead(params, horizon)
        return ZMGINARFuture(self.process(params), int(y[end - 1]), *ahead, missing + horizon.steps, missing)


def _trend_notes(y: Array, process: ZMGINARProcess) -> list[Note]:
    """For a series that rises or falls throughout: a warning if that has driven the estimates away from the counts."""
    times = np.flatnonzero(~np.isnan(y))
    counts = y[times].astype(np.int64)
    ran_away = process.alpha.max() >= 1 or not 0 <= process.mean <= counts.max() or process.mu > 10 * counts.max()
    if counts.min() == counts.max() or (len(counts) < _LEAST_COUNTS and not ran_away):
        return []
    ties = np.bincount(counts)
    ranks = (ties.cumsum() - ties / 2)[counts]
    correlation = np.corrcoef(times, ranks)[0, 1]
    if abs(correlation) < (_SOME_TREND if ran_away else _PLAIN_TREND):
        return []
    quarter = max(len(counts) // 4, 1)
    text = (
        f"ZMGINAR does not suit a trend, since it gives every period the same marginal law. The counts "
        f"{'rise' if correlation > 0 else 'fall'} from a mean of {counts[:quarter].mean():,.1f} in the first quarter "
        f"of the sample to {counts[-quarter:].mean():,.1f} in the last, and the fitted marginal mean is "
        f"{process.mean:,.1f}. Use INAR or INGARCH with trend() in the formula."
    )
    return [Note(text, EstimationWarning if ran_away else None)]
