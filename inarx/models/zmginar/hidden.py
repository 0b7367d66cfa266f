"""ZMGINAR with hidden regimes: an environment that is a Markov chain, known only through the counts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from inarx._limits import check_cells
from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.sample import Sample
from inarx.estimation.estimable import Coordinates
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.mle import mle, moved_to
from inarx.estimation.search import Optimum, Search, maximize
from inarx.estimation.space import Linear, Space
from inarx.inputs.tables.future import Horizon
from inarx.models.zmginar.chain import Evidence, ForwardPass, draw_stationary, stationary_law
from inarx.models.zmginar.family import ZMGINARFamily
from inarx.models.zmginar.future import StatesAhead
from inarx.models.zmginar.observed import KnownStates
from inarx.models.zmginar.process import ZMGINARProcess
from inarx.models.zmginar.region import build_layout, inside

MAX_REGIMES = 6
# How a regime is split in two: the chances that its low and its high half stay as they are.
_PERSISTENCES = ((0.9, 0.9), (0.4, 0.4), (0.99, 0.99), (0.05, 0.05), (0.85, 0.3), (0.3, 0.85))
# With two regimes and a series this long, a peak that the three likeliest starts all reach is taken as the highest.
_LONG = 1_000
_SAME_ALPHA = Note(
    "Two regimes have the same alpha, so the data do not identify the transition probabilities, and those have "
    "no standard errors. Use fewer regimes.",
    EstimationWarning,
)


def family_of(sample: Sample, regimes: int) -> ZMGINARFamily:
    """The family with so many hidden regimes. With one, the states are those that the sample labels, if any."""
    return (KnownStates if regimes == 1 else HiddenRegimes)(sample, regimes)


class HiddenRegimes(ZMGINARFamily):
    """The regimes count from 1 in rising order of alpha, and the probabilities of their moves are parameters."""

    shares_name = "smoothed probability"

    def __init__(self, sample: Sample, options: int) -> None:
        super().__init__(sample, options)
        self.states = pd.Index(np.arange(1, options + 1), name="regime")
        # The moves are the transition matrix, by rows, less its last column.
        moves = [f"p[{i}.{j}]" for i in self.states for j in self.states[:-1]]
        self.layout = build_layout([f"alpha[{i}]" for i in self.states], moves)

    def details(self) -> list[tuple[str, str]]:
        return [("Environment", f"hidden, {len(self.states)} states")]

    def transition_matrix(self, params: Array) -> Array:
        free = self.layout.split(params).moves.reshape(len(self.states), -1)
        return np.column_stack([free, np.maximum(1 - free.sum(axis=1), 0.0)])

    def check_params(self, params: Array) -> None:
        stationary_law(self.transition_matrix(params))

    @cached_property
    def _evidence(self) -> Evidence:
        check_cells(len(self.sample.y) * len(self.layout), "The forward algorithm", "Use fewer regimes or rows.")
        return Evidence(self.sample.y, self.sample.hold_back, len(self.states))

    def forward_pass(self, params: Array) -> ForwardPass:
        return ForwardPass(self._evidence, self.process(params), self.transition_matrix(params))

    def likelihood(self, params: Array) -> Likelihood:
        return self.forward_pass(params).likelihood()

    def loglikeobs(self, params: Array) -> Array:
        return self.forward_pass(params).terms

    # The search.

    def check_estimable(self, method: str, space: Space) -> None:
        if method != "mle":
            raise ValueError(f'method="{method}" needs the state of each period, and these are hidden. Use "mle".')

    def starts(self, space: Space) -> Iterator[Array]:
        """The best fit with one regime fewer, with each regime split in two in several ways, likeliest first.

        Last comes that fit with a regime merely doubled, so that another regime never lowers the likelihood.
        """
        space = self._ordered(space)
        (alpha, pi, mu), matrix = self._fit_fewer(space)
        top = mu / (1 + mu)
        points = []
        for split, centre in enumerate(alpha):
            for halves in ((0.3 * centre, (centre + 2 * top) / 3), (0.02 * centre, top)):
                for stay in _PERSISTENCES:
                    alphas, moves = _split(alpha, matrix, split, halves, stay, blur=0.01)
                    points.append(inside(self.layout, space, alphas, pi, mu, moves))
        points.sort(key=lambda point: -self.loglikeobs(space.restore(point)).sum())
        is_long = len(self.states) == 2 and self.sample.nobs >= _LONG
        yield from self._most_promising(points, space) if is_long else points
        alphas, moves = _split(alpha, matrix, 0, (alpha[0], alpha[0]), (0.5, 0.5), blur=0.0)
        yield self.layout.join(alpha=alphas, pi=pi, mu=mu, moves=moves)

    def _fit_fewer(self, space: Space) -> tuple[ZMGINARProcess, Array]:
        """The process and the chain with one regime fewer, and with pi and mu held as they are in `space`."""
        fewer = family_of(self.sample, len(self.states) - 1)
        held = self.layout.split(space.fixed)
        values = self.layout.split(space.lower)
        chosen = fewer.layout.join(pi=held.pi, mu=held.mu).astype(bool)
        space = fewer.space.holding(chosen, fewer.layout.join(pi=values.pi, mu=values.mu))
        params = mle(fewer, Search(space)).params
        return fewer.process(params), fewer.transition_matrix(params)

    def _most_promising(self, points: list[Array], space: Space) -> list[Array]:
        """The peak that the first three points all reach, or else the ends of their climbs and the others."""
        climbs: list[Optimum[Likelihood]] = []
        for point in points[:3]:
            climbs.append(maximize(self.likelihood, point, space, peaks=climbs[:1]))
        ends = [climb.params for climb in climbs]
        return ends[:1] if np.ptp([climb.expansion.value for climb in climbs]) < 1e-6 else ends + points[3:]

    def _are_named(self, space: Space) -> bool:
        """Whether fixed values tell the regimes apart, so that those cannot be renumbered after the search."""
        return bool(space.fixed[self.layout.mask("alpha", "moves")].any())

    def _ordered(self, space: Space) -> Space:
        """The space with the alphas in rising order, if the regimes are named and their fixed alphas allow that."""
        is_held = space.fixed & self.layout.mask("alpha")
        if not self._are_named(space) or (np.diff(space.lower[is_held]) < 0).any():
            return space
        rises = np.diff(np.eye(len(self.layout))[self.layout.places("alpha")], axis=0)
        return replace(space, constraints=(*space.constraints, Linear("the alphas rise with the regime", rises)))

    def coordinates(self, space: Space) -> Coordinates:
        return Coordinates(self._ordered(space), self.likelihood, np.asarray, np.asarray)

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        space = self._ordered(estimate.space)
        alpha, pi, mu = self.process(estimate.params)
        if not self._are_named(space) and space.ties is None and (np.diff(alpha) < 0).any():
            alphas, moves = _in_rising_order(alpha, self.transition_matrix(estimate.params))
            estimate = moved_to(estimate, self, self.layout.join(alpha=alphas, pi=pi, mu=mu, moves=moves))
        # As mu runs off, a regime can owe its mean to jumps so rare and large that the likelihood never pays for them.
        fitted = self.moments(estimate.params)[0].mean()
        counts = self.sample.counts
        if not space.fixed.any() and fitted > 2 * max(counts.max(), 1):
            raise ValueError(
                f"Hidden regimes do not suit these counts: the likelihood's best fit predicts {fitted:,.1f} on "
                f"average, where they average {counts.mean():,.1f}. That happens when a series drifts or stays far "
                "from zero, unlike the geometric law of ZMGINAR. Use INAR or INGARCH."
            )
        # Where two regimes share their alpha, the moves between them are arbitrary and their slopes are rounding.
        if np.diff(np.sort(alpha)).min() <= 1e-6:
            space = space.holding(self.layout.mask("moves"), estimate.params)
            estimate = replace(estimate, notes=(_SAME_ALPHA,))
        return super().settle(replace(estimate, space=space), method)

    # What the counts tell of the regimes.

    def state_laws(self, params: Array) -> Array:
        return self.forward_pass(params).predicted[self.sample.used]

    def mean_curve(self, params: Array) -> tuple[Array, Array]:
        mean, jacobian = super().mean_curve(params)
        distance = self.transitions.previous - self.process(params).mean
        return mean, jacobian + distance[:, None] * self.forward_pass(params).slopes_of_alpha()

    def checked_pass(self, params: Array) -> ForwardPass:
        """The forward pass, for a purpose that needs every count to be possible."""
        forward = self.forward_pass(params)
        if not forward.totals.all():
            where = self.sample.calendar.label(int(forward.totals.argmin()))
            raise ValueError(f"At these parameters the count at {where} is impossible in every regime.")
        return forward

    def state_shares(self, params: Array) -> Array:
        return self.checked_pass(params).smoothed

    def states_ahead(self, params: Array, horizon: Horizon) -> StatesAhead:
        forward = self.forward_pass(params)
        return np.empty(0, np.int64), forward.matrix, forward.filtered[self.sample.end - 1]

    def draw_states(self, params: Array, rng: np.random.Generator) -> Array:
        return draw_stationary(self.transition_matrix(params), len(self.sample.y), rng)


def _in_rising_order(alpha: Array, matrix: Array) -> tuple[Array, Array]:
    """The alphas and the free entries of the transition matrix, with the regimes numbered by their alphas."""
    order = np.argsort(alpha, kind="stable")
    return alpha[order], matrix[order][:, order[:-1]].ravel()


def _split(
    alpha: Array, matrix: Array, split: int, alphas: tuple[float, float], stay: tuple[float, float], blur: float
) -> tuple[Array, Array]:
    """The same with one regime cut into halves that have these `alphas`. `blur` moves the chain off its bounds."""
    copies = np.append(np.arange(len(alpha)), split)
    halves = [split, len(alpha)]
    alpha = alpha[copies]
    alpha[halves] = alphas
    shares = np.full((len(copies), 2), 0.5)
    shares[halves] = [[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]
    larger = matrix[copies][:, copies]
    larger[:, halves] *= shares
    return _in_rising_order(alpha, (1 - blur) * larger + blur / len(copies))
