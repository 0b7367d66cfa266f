"""Hidden regimes: an environment that is a Markov chain, known only through the counts."""

from functools import cached_property

import numpy as np

from inarx._limits import check_cells, check_size
from inarx._typing import Array
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Source
from inarx.models.zmginar import chain
from inarx.models.zmginar.environment import Environment, StatesAhead
from inarx.models.zmginar.forward import Evidence, ForwardPass, unpack
from inarx.models.zmginar.region import regime_layout
from inarx.models.zmginar.search import fit_hidden

MAX_REGIMES = 6


class HiddenRegimes(Environment):
    """The regimes count from 1, and the probabilities of the moves between them are parameters of the model."""

    shares_name = "smoothed probability"

    def __init__(self, source: Source, used: Array, hold_back: int, regimes: int) -> None:
        super().__init__(source, used, list(range(1, regimes + 1)))
        self._hold_back = hold_back

    @property
    def description(self) -> str:
        return f"hidden, {self.size} states"

    @cached_property
    def layout(self) -> ParameterLayout:
        return regime_layout(self.size)

    @cached_property
    def _evidence(self) -> Evidence:
        check_cells(len(self._y) * len(self.layout), "The forward algorithm", "Use fewer regimes or rows.")
        return Evidence(self._y, self._hold_back)

    def likelihood(self, params: Array) -> Likelihood:
        return self._evidence.likelihood(params)

    def check_size(self, job: str, method: str) -> None:
        job, most, cure = f"{job} with {self.size} hidden regimes", 12_000_000, "Use fewer rows or regimes."
        check_size(job, len(self._y) * self.size**3, "the rows times the cube of the regimes", most, cure)
        terms = self._evidence.terms.work * self.size**3
        check_size(job, terms, "the terms of its likelihood times the cube of the regimes", 20_000_000, cure)

    def check_estimable(self, method: str, space: Space) -> None:
        if method != "mle":
            raise ValueError(f'method="{method}" needs the state of each period, and these are hidden. Use "mle".')

    def fit_mle(self, search: Search) -> Estimate:
        estimate = fit_hidden(self._evidence, self.size, search)
        # As mu runs off, a regime can owe its mean to jumps so rare and large that the likelihood never pays for them.
        fitted, counts = self.moments(estimate.params)[0].mean(), self.transitions.counts
        if not search.space.fixed.any() and fitted > 2 * max(counts.max(), 1):
            raise ValueError(
                f"Hidden regimes do not suit these counts: the likelihood's best fit predicts {fitted:,.1f} on "
                f"average, where they average {counts.mean():,.1f}. That happens when a series drifts or stays far "
                "from zero, unlike the geometric law of ZMGINAR. Use INAR or INGARCH."
            )
        return estimate

    def transition_matrix(self, params: Array) -> Array:
        return unpack(params)[1]

    def check_chain(self, params: Array) -> None:
        chain.stationary_law(self.transition_matrix(params))

    def state_laws(self, params: Array) -> Array:
        return self._evidence.filter(params).predicted[self._used]

    def moments(self, params: Array) -> tuple[Array, Array]:
        return self.process(params).mixed_moments(self.transitions.previous, self.state_laws(params))

    def forward_pass(self, params: Array) -> ForwardPass:
        forward = self._evidence.filter(params)
        if not forward.totals.all():
            where = self._source.table.calendar.label(int(forward.totals.argmin()))
            raise ValueError(f"At these parameters the count at {where} is impossible in every regime.")
        return forward

    def state_shares(self, params: Array) -> Array:
        return self.forward_pass(params).smoothed

    def states_ahead(self, params: Array, last: int, horizon: Horizon) -> StatesAhead:
        forward = self._evidence.filter(params)
        return StatesAhead(np.empty(0, np.int64), forward.matrix, forward.filtered[last])

    def draw_states(self, params: Array, rng: np.random.Generator) -> Array:
        matrix = self.transition_matrix(params)
        return chain.draw_states(matrix, chain.stationary_law(matrix), len(self._y), 1, rng)[:, 0]
