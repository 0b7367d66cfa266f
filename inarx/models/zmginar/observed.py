"""ZMGINAR when the state of each period is known: the data give it as a label, or there is only one."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.sample import Sample
from inarx.estimation.estimate import Groups
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.space import Space
from inarx.inputs.options import listed
from inarx.inputs.tables.future import Horizon
from inarx.kernels.zmginar import transitions
from inarx.models.zmginar.family import ZMGINARFamily
from inarx.models.zmginar.future import StatesAhead
from inarx.models.zmginar.process import Transitions
from inarx.models.zmginar.region import MARGIN, build_layout, inside

MAX_LABELS = 100


class KnownStates(ZMGINARFamily):
    """The environment's chain is estimated by counting the moves between the labels."""

    shares_name = "observed state"

    def __init__(self, sample: Sample, options: int) -> None:
        super().__init__(sample, options)
        design: Any = sample.designs["exog"]
        self.is_labelled = bool(design.names)
        if not self.is_labelled:
            self.states = pd.RangeIndex(1, 2, name="regime")
            self.layout = build_layout(["alpha"])
        elif 0 < len(design.levels) <= MAX_LABELS:
            self.states = pd.Index(design.levels, name=design.names[0], tupleize_cols=False)
            self.layout = build_layout([f"alpha[{label}]" for label in design.levels])
        else:
            raise ValueError(
                f"Column {design.variables[0]!r} has {len(design.levels):,} different labels, and the limit is 1 to "
                f"{MAX_LABELS}. Each label is a state with its own alpha: group the values first, as with pd.cut."
            )
        # Each period's place in `states`, or NaN if it has no label.
        self._codes = sample.x[:, 0] if self.is_labelled else np.zeros(len(sample.y))

    def details(self) -> list[tuple[str, str]]:
        size = len(self.states)
        return [("Environment", f"observed, {size} state{'s' * (size > 1)}" if self.is_labelled else "none")]

    @cached_property
    def _distinct(self) -> tuple[Transitions, Groups]:
        return self.transitions.distinct()

    def likelihood(self, params: Array) -> Likelihood:
        """With P a transition's probability, its score is P′/P, and its Hessian is P″/P less the score's square."""
        distinct, groups = self._distinct
        scales, jets = transitions(*distinct, *self.process(params))
        ratios = jets / jets[:, :1]
        scores = np.zeros((len(jets), len(params)))
        scores[np.arange(len(jets)), distinct.states] = ratios[:, 1]
        scores[:, -2:] = ratios[:, 2:4]
        hessian = distinct.curvature(ratios, groups.sizes, len(self.states)) - (scores.T * groups.sizes) @ scores
        return Likelihood(scales + np.log(jets[:, 0]), scores, hessian, groups)

    def starts(self, space: Space) -> Iterator[Array]:
        """The least squares slopes with the marginal law's estimates, and then both ends of alpha's range.

        There may be a peak on each side of the band that the region leaves out.
        """
        (states, previous, counts), (_, sizes) = self._distinct
        size = len(self.states)
        mean = sizes @ counts / sizes.sum()
        positive = counts > 0
        mu = max(sizes @ (counts - positive) / max(sizes @ positive, 1), MARGIN)
        pi = 1 - mean / mu
        lagged = previous - mean
        squares = np.bincount(states, sizes * lagged**2, size)
        slopes = np.bincount(states, sizes * lagged * (counts - mean), size) / np.maximum(squares, 1e-9)
        yield inside(self.layout, space, slopes, pi, mu)
        yield inside(self.layout, space, np.zeros(size), pi, mu)
        if mean:
            # At α = μ/(1+μ) the whole of a count can come from the one before.
            yield inside(self.layout, space, np.ones(size), 1 - mean / max(mu, 0.1), max(mu, 0.1))

    def check_estimable(self, method: str, space: Space) -> None:
        terms = np.bincount(self.transitions.states, minlength=len(self.states))
        if unused := self.states[(terms == 0) & ~self.layout.split(space.fixed).alpha].tolist():
            raise ValueError(
                f"The state {unused[0]!r} of {self.states.name!r} is never used in a transition: no period with that "
                "label has both its count and the one before, so its alpha cannot be estimated. Merge it with "
                "another state."
            )

    @cached_property
    def _shares_of_moves(self) -> Array:
        """A state that this sample never leaves takes its row from the sample on which the model was first built."""
        if len(self.states) == 1:
            return np.ones((1, 1))
        source = self.sample.source
        moves = _count_moves(self._codes, len(self.states))
        if source.training is not source.table:
            first = _count_moves(source.designs["exog"].build(source.training)[:, 0], len(self.states))
            moves = np.where(moves.any(axis=1, keepdims=True), moves, first)
        with np.errstate(invalid="ignore"):
            return moves / moves.sum(axis=1, keepdims=True)

    def transition_matrix(self, params: Array) -> Array:
        return self._shares_of_moves

    def notes(self, params: Array) -> list[Note]:
        if not (never_left := self.states[np.isnan(self._shares_of_moves[:, 0])].tolist()):
            return []
        text = (
            f"The sample has no move out of {listed(never_left)}, so a forecast needs the future environment as exog."
        )
        return [Note(text)]

    def state_laws(self, params: Array) -> Array:
        return np.eye(len(self.states)).take(self.transitions.states, axis=0)

    def state_shares(self, params: Array) -> Array:
        if not self.is_labelled:
            raise ValueError("This model has no regimes to plot. Give it an environment or k_regimes.")
        return (self._codes[:, None] == np.arange(len(self.states))).astype(float)

    def states_ahead(self, params: Array, horizon: Horizon) -> StatesAhead:
        end = self.sample.end
        rows = np.arange(len(self._codes))
        identity = np.eye(len(self.states))
        if len(self.states) == 1:
            return np.zeros(len(rows) - end + horizon.steps, np.int64), identity, identity[0]
        if "exog" in horizon.matrices:
            self.sample.require_rows_from(end)
            return np.append(self._codes[end:], horizon.x[:, 0]).astype(np.int64), identity, identity[0]
        # The chain takes over from the last label, which may come before the end of the sample.
        last = rows[~np.isnan(self._codes)].max(initial=end - 1)
        self.sample.source.require_regressors((rows >= min(end, last)) & (rows <= last), forecasting=True)
        known = self._codes[end : last + 1].astype(np.int64)
        return known, self.whole_matrix(params), identity[int(self._codes[last])]

    def draw_states(self, params: Array, rng: np.random.Generator) -> Array:
        # A period without a label has no term in the fit, so any state will do for it.
        return np.nan_to_num(self._codes).astype(np.int64)


def _count_moves(codes: Array, states: int) -> Array:
    """How often each state is followed by each. NaN is a period without a label."""
    moves = codes[:-1] * states + codes[1:]
    return np.bincount(moves[~np.isnan(moves)].astype(np.int64), minlength=states**2).reshape(states, states)
