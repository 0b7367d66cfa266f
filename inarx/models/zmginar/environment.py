"""The environment of a ZMGINAR model: the part that says which state, and so which alpha, each period has."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from inarx._limits import check_size
from inarx._typing import Array
from inarx._warnings import Note
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.options import listed
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Source
from inarx.models.zmginar import chain
from inarx.models.zmginar.forward import ForwardPass
from inarx.models.zmginar.process import ZMGINARProcess
from inarx.models.zmginar.region import build_layout, regime_layout
from inarx.models.zmginar.search import fit_known
from inarx.models.zmginar.transitions import DistinctTransitions, Transitions

MAX_LABELS = 100


class StatesAhead(NamedTuple):
    """The states after the last observed count.

    The first steps have the `known` states. After them the environment moves by `matrix`, and `law` is that of its
    state just before the first such move.
    """

    known: Array
    matrix: Array
    law: Array


class Environment(ABC):
    """The states of one sample. `used` marks the periods that have a term in the fit, and `labels` name the states."""

    # What `state_shares` holds, in words for a plot.
    shares_name: ClassVar[str] = "observed state"

    def __init__(self, source: Source, used: Array, labels: list[Any], name: str = "regime") -> None:
        self._source, self._y, self._used = source, source.table.y, used
        self.labels, self.name, self.size = labels, name, len(labels)

    # What each kind of environment supplies.

    @property
    @abstractmethod
    def description(self) -> str:
        """The environment in a few words, for the summary."""

    @cached_property
    @abstractmethod
    def layout(self) -> ParameterLayout:
        """The model's parameters in this environment."""

    @abstractmethod
    def transition_matrix(self, params: Array) -> Array:
        """The probability of each move between states. The row of a state whose moves are unknown is NaN."""

    @abstractmethod
    def states_ahead(self, params: Array, last: int, horizon: Horizon) -> StatesAhead:
        """The states from the row after `last` to the end of the horizon."""

    @abstractmethod
    def draw_states(self, params: Array, rng: np.random.Generator) -> Array:
        """A state for each period of a new sample."""

    @abstractmethod
    def state_shares(self, params: Array) -> Array:
        """The probability of each state, a column each, in each period, given the whole sample."""

    # What holds where the state of each period is known. Hidden regimes replace it.

    def likelihood(self, params: Array) -> Likelihood:
        return self.distinct.likelihood(self.layout, params)

    def fit_mle(self, search: Search) -> Estimate:
        return fit_known(self.distinct, self.layout, search)

    def check_size(self, job: str, method: str) -> None:
        rows, parameters, cure = len(self._y), len(self.layout), "Use fewer rows."
        if method != "mle":
            size, cure = rows * parameters, 'Use fewer rows, or method="mle".'
            check_size(f'{job} by "{method}"', size, "the rows times the parameters", 60_000_000, cure)
            return
        check_size(job, rows, "the rows", 40_000_000, cure)
        cells = len(self.distinct.counts) * parameters
        check_size(job, cells, "the distinct transitions times the parameters", 100_000_000, cure)
        check_size(job, self.distinct.work, "the terms of its likelihood", 30_000_000, cure)

    def state_laws(self, params: Array) -> Array:
        """The law of each term's state, a row each, given the counts before it."""
        return np.eye(self.size)[self.transitions.states]

    def moments(self, params: Array) -> tuple[Array, Array]:
        """The mean and variance of each term's count, given the counts before it."""
        return self.process(params).moments(self.transitions.previous, self.transitions.states)

    def forward_pass(self, params: Array) -> ForwardPass:
        raise AttributeError("Only hidden regimes have probabilities and a most likely path. Pass k_regimes=2.")

    # Checks that some kinds of environment need.

    def check_estimable(self, method: str, space: Space) -> None:
        """Refuse a fit for which the sample does not tell enough of the states."""

    def check_chain(self, params: Array) -> None:
        """Refuse a user's parameters if the chain that they give cannot start a sample."""

    def notes(self) -> list[Note]:
        return []

    # What all kinds share.

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.labels, name=self.name, tupleize_cols=False)

    def process(self, params: Array) -> ZMGINARProcess:
        return ZMGINARProcess.of(self.layout.split(params))

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions.select(self._y, self._used)

    @cached_property
    def distinct(self) -> DistinctTransitions:
        return self.transitions.distinct()

    def whole_matrix(self, params: Array) -> Array:
        """The transition matrix, for a purpose that needs every row of it."""
        matrix = self.transition_matrix(params)
        if (unknown := np.isnan(matrix[:, 0])).any():
            raise ValueError(
                f"The sample has no move out of the state {self.labels[unknown.argmax()]!r}, so the environment's "
                "chain is unknown. Give the states: as exog= in a forecast, or as environment= in acf."
            )
        return matrix

    def _along(self, states: Array) -> StatesAhead:
        """A future in which every state is known, so that the chain plays no part."""
        identity = np.eye(self.size)
        return StatesAhead(states.astype(np.int64), identity, identity[0])

    def _first_state_throughout(self, last: int, horizon: Horizon) -> StatesAhead:
        return self._along(np.zeros(len(self._y) - 1 - last + horizon.steps))


class OneState(Environment):
    """No environment: every period has the same alpha."""

    def __init__(self, source: Source, used: Array) -> None:
        super().__init__(source, used, [1])

    @property
    def description(self) -> str:
        return "none"

    @cached_property
    def layout(self) -> ParameterLayout:
        return regime_layout(1)

    def transition_matrix(self, params: Array) -> Array:
        return np.ones((1, 1))

    def states_ahead(self, params: Array, last: int, horizon: Horizon) -> StatesAhead:
        return self._first_state_throughout(last, horizon)

    def draw_states(self, params: Array, rng: np.random.Generator) -> Array:
        return np.zeros(len(self._y), np.int64)

    def state_shares(self, params: Array) -> Array:
        raise ValueError("This model has no regimes to plot. Give it an environment or k_regimes.")


class ObservedEnvironment(Environment):
    """The data give each period's state as a label. The chain is estimated by counting the moves between labels."""

    def __init__(self, source: Source, used: Array) -> None:
        design: Any = source.designs["exog"]
        if not 0 < len(design.levels) <= MAX_LABELS:
            raise ValueError(
                f"Column {design.variables[0]!r} has {len(design.levels):,} different labels, and the limit is 1 to "
                f"{MAX_LABELS}. Each label is a state with its own alpha: group the values first, as with pd.cut."
            )
        super().__init__(source, used, design.levels, design.names[0])
        # Each period's place in `labels`, or NaN if it has no label.
        self._codes = source.matrices["exog"][:, 0]

    @property
    def description(self) -> str:
        return "observed, 1 state" if self.size == 1 else f"observed, {self.size} states"

    @cached_property
    def layout(self) -> ParameterLayout:
        return build_layout([f"alpha[{label}]" for label in self.labels])

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions.select(self._y, self._used, self._codes)

    def check_estimable(self, method: str, space: Space) -> None:
        terms = np.bincount(self.transitions.states, minlength=self.size)
        if terms.any() and (unused := (terms == 0) & ~self.layout.split(space.fixed).alpha).any():
            raise ValueError(
                f"The state {self.labels[unused.argmax()]!r} of {self.name!r} is never used in a transition: no "
                "period with that label has both its count and the one before, so its alpha cannot be estimated. "
                "Merge it with another state."
            )

    @cached_property
    def _shares_of_moves(self) -> Array:
        """A state that this sample never leaves takes its row from the sample on which the model was first built."""
        source, moves = self._source, chain.count_moves(self._codes, self.size)
        if source.training is not source.table:
            first = chain.count_moves(source.designs["exog"].build(source.training)[:, 0], self.size)
            moves = np.where(moves.any(axis=1, keepdims=True), moves, first)
        with np.errstate(invalid="ignore"):
            return moves / moves.sum(axis=1, keepdims=True)

    def transition_matrix(self, params: Array) -> Array:
        return self._shares_of_moves

    def notes(self) -> list[Note]:
        never_left = [label for label, row in zip(self.labels, self._shares_of_moves) if np.isnan(row[0])]
        if not never_left:
            return []
        text = (
            f"The sample has no move out of {listed(never_left)}, so a forecast needs the future environment as exog."
        )
        return [Note(text)]

    def states_ahead(self, params: Array, last: int, horizon: Horizon) -> StatesAhead:
        rows = np.arange(len(self._y))
        if "exog" in horizon.matrices:
            self._source.require_regressors(rows > last, forecasting=True)
            return self._along(np.append(self._codes[last + 1 :], horizon.x[:, 0]))
        if self.size == 1:
            return self._first_state_throughout(last, horizon)
        # The chain takes over from the last label, which may come before the end of the sample.
        labelled = max(last, int(np.flatnonzero(~np.isnan(self._codes)).max(initial=0)))
        self._source.require_regressors((rows >= min(last + 1, labelled)) & (rows <= labelled), forecasting=True)
        known = self._codes[last + 1 : labelled + 1].astype(np.int64)
        return StatesAhead(known, self.whole_matrix(params), np.eye(self.size)[int(self._codes[labelled])])

    def draw_states(self, params: Array, rng: np.random.Generator) -> Array:
        # A period without a label has no term in the fit, so any state will do for it.
        return np.nan_to_num(self._codes).astype(np.int64)

    def state_shares(self, params: Array) -> Array:
        return (self._codes[:, None] == np.arange(self.size)).astype(float)
