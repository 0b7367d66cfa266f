"""The results of a ZMGINAR model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from inarx._limits import MAX_COUNT, check_cells
from inarx._typing import Array
from inarx.base.results import Results
from inarx.base.summary import TextTable, number, pairs_table
from inarx.inputs.options import listed, read_lag_index
from inarx.inputs.values import read_labels
from inarx.laws.zmgeom import zmgeom
from inarx.models.zmginar.chain import stationary_law
from inarx.models.zmginar.environment import Environment
from inarx.models.zmginar.forward import ForwardPass
from inarx.models.zmginar.process import ZMGINARProcess

# A sample belies the marginal law if that expects this many zeros, and the sample has under one for each so many.
_MANY_ZEROS = 20


class ZMGINARResults(Results):
    """A fitted `ZMGINAR` model: all that `Results` has, with the environment and the model's own laws.

    Where a method takes a `state`, leaving it out averages over the chain's stationary law.
    """

    # The environment.

    @property
    def _environment(self) -> Environment:
        return self.model._environment

    @property
    def transition_matrix(self) -> pd.DataFrame:
        """The probability of a move from each row's state to each column's.

        For an observed environment these are the shares of the sample's moves, with NaN for a state that has none.
        """
        matrix, states = self._environment.transition_matrix(self.valid_params), self._environment.index
        return pd.DataFrame(matrix, states.rename("from"), states.rename("to"), copy=True)

    @property
    def stationary_probabilities(self) -> pd.Series:
        """The share of the periods that the chain spends in each state, in the long run."""
        return pd.Series(self._weights(None), self._environment.index, name="probability")

    @property
    def expected_durations(self) -> pd.Series:
        """The mean length of a stay in each state, 1/(1 − P(i to i)) periods."""
        with np.errstate(divide="ignore"):
            durations = 1 / (1 - self.transition_matrix.to_numpy().diagonal())
        return pd.Series(durations, self._environment.index, name="duration")

    @cached_property
    def _filter(self) -> ForwardPass:
        return self._environment.forward_pass(self.valid_params)

    @property
    def _periods(self) -> pd.Index:
        return self.model._source.table.calendar.index[self.model.hold_back :]

    def _by_regime(self, laws: Array) -> pd.DataFrame:
        return pd.DataFrame(laws[self.model.hold_back :], self._periods, self._environment.index)

    @property
    def filtered_probabilities(self) -> pd.DataFrame:
        """The probability of each hidden regime in each period after `hold_back`, given the counts up to then."""
        return self._by_regime(self._filter.filtered)

    @property
    def smoothed_probabilities(self) -> pd.DataFrame:
        """The probability of each hidden regime in each period after `hold_back`, given all the counts."""
        return self._by_regime(self._filter.smoothed)

    @property
    def most_likely_path(self) -> pd.Series:
        """The sequence of hidden regimes that is most probable as a whole, by Viterbi's algorithm."""
        return pd.Series(self._filter.most_likely[self.model.hold_back :] + 1, self._periods, name="regime")

    def plot_regimes(self, *, ax: Any = None) -> Any:
        """The counts, over each state's smoothed probability or observed periods. Returns the matplotlib figure."""
        from inarx.plotting.regimes import plot_regimes

        model, environment = self.model, self._environment
        shares = self._by_regime(environment.state_shares(self.valid_params))
        counts = model._label(model._y, model._source.table.calendar.index)
        alpha = pd.Series(self._process.alpha, environment.index)
        return plot_regimes(counts, shares, alpha, environment.shares_name, ax)

    # The model's laws.

    @property
    def _process(self) -> ZMGINARProcess:
        return self._environment.process(self.valid_params)

    def _codes(self, states: Any) -> Array:
        labels, known = read_labels(states), self._environment.labels
        for label in labels.categories:
            if label not in known:
                raise ValueError(f"{label!r} is a state that the model has never seen. It knows {listed(known)}.")
        if labels.isna().any():
            raise ValueError(f"The state at position {labels.isna().argmax()} is missing. Fill it in.")
        return np.array([known.index(label) for label in labels.categories], np.int64)[labels.codes]

    def _weights(self, state: Any) -> Array:
        if state is None:
            return stationary_law(self._environment.whole_matrix(self.valid_params))
        return np.eye(self._environment.size)[self._codes(pd.Series([state], dtype=object))[0]]

    @property
    def marginal(self) -> Any:
        """The distribution of every count, ``zmgeom(pi, mu)``."""
        return zmgeom(self._process.pi, self._process.mu)

    def acf(self, lags: Any = 10, *, environment: Any = None) -> Any:
        """The model's autocorrelations at the lags 0..`lags`, or at a list of lags.

        Parameters
        ----------
        lags : int or list of int
        environment : label or array_like, optional
            One state for all periods, or a path of states in time order that ends at t. Then
            Corr(y_t, y_{t−k}) = α_t α_{t−1} ⋯ α_{t−k+1}. By default that is averaged over the chain.
        """
        if environment is None:
            return super().acf(lags)
        index = read_lag_index(lags)
        largest = max(index, default=0)
        path = [environment] * largest if pd.api.types.is_scalar(environment) else environment
        if len(path) < largest:
            raise ValueError(f"The environment has {len(path)} states: too few for the lag {largest}.")
        alpha = self._process.alpha[self._codes(pd.Series(path))]
        return self.model._label(np.append(1.0, alpha[::-1].cumprod())[index], index)

    def innovation_pmf(self, k: Any, state: Any = None) -> Any:
        """P(ε = k) in a state: a number, or a Series for a list of counts."""
        return self.transition_pmf(k, 0, state)

    def transition_pmf(self, k: Any, previous: Any, state: Any = None) -> Any:
        """P(y_t = k | y_{t−1} = previous) when period t is in the state.

        Two numbers give a number, one list a Series, and two lists a DataFrame with a row for each previous count.
        """
        counts, before = _read_counts("k", k), _read_counts("previous", previous)
        check_cells(20 * len(counts) * len(before), "The table of transitions", "Ask for fewer counts.")
        weights = np.tile(self._weights(state), (len(counts) * len(before), 1))
        logs = self._process.log_transition(np.tile(counts, len(before)), np.repeat(before, len(counts)), weights)
        table = pd.DataFrame(
            np.exp(logs).reshape(len(before), len(counts)),
            pd.Index(before, name="previous"),
            pd.Index(counts, name="k"),
        )
        return table.iloc[slice(None) if np.ndim(previous) else 0, slice(None) if np.ndim(k) else 0]

    def joint_pgf(self, s: Any, t: Any, state: Any = None) -> Any:
        """E[s^y_{t−1} · t^y_t] when the later period is in the state, for real or complex |s|, |t| ≤ 1.

        It is Φ(s·g)·Φ(t)/Φ(g), with Φ the marginal generating function and g = 1/(1 + α(1 − t)).
        """
        s, t = (np.asarray(point)[..., None] for point in (s, t))
        if not all(point.dtype.kind in "iufc" and (np.abs(point) <= 1 + 1e-12).all() for point in (s, t)):
            raise ValueError("s and t must be numbers of modulus at most 1.")
        alpha, pi, mu = self._process
        u, v = 1 - t, 1 - s / (1 + alpha * (1 - t))
        innovation = (1 + alpha * (1 + mu) * u) * (1 + pi * mu * u) / ((1 + mu * u) * (1 + alpha * (1 + pi * mu) * u))
        return (innovation * (1 + pi * mu * v) / (1 + mu * v)) @ self._weights(state)

    # The summary.

    def _long_run_zeros(self) -> float:
        _, pi, mu = self._process
        return (1 + pi * mu) / (1 + mu)

    def _lacks_zeros(self) -> bool:
        """Whether the sample has next to none of the marginal law's zeros. They cluster, so the margin is wide."""
        expected = self._long_run_zeros() * len(self._observed)
        return bool(expected > _MANY_ZEROS and np.count_nonzero(self.model._y == 0) < expected / _MANY_ZEROS)

    def _complete_misfit(self, findings: list[str]) -> list[str]:
        """One-step laws expect no small count after a large one, so they miss a sample that is never near zero."""
        if self._lacks_zeros():
            observed, fitted = np.mean(self._observed == 0), self._long_run_zeros()
            return [*findings, f"in the long run, the share of zeros is {fitted:.3f} against {observed:.3f} observed"]
        least = np.nanmin(self.model._y)
        # A persistent sample can stay high by chance, so this explains a misfit but does not show one.
        if findings and (share := self.marginal.cdf(least - 1)) > 0.1:
            text = f"no count near zero is observed, but the fitted law has {share:.0%} below the least, {least:.0f}"
            return [*findings, text]
        return findings

    def _verdict_on_zeros(self) -> str:
        """What the sign of pi says, unless the sample belies it: a misfit of the level can make pi positive too."""
        pi = self._process.pi
        if pi <= 0:
            return "deflated (pi < 0)" if pi < 0 else "geometric (pi = 0)"
        if not (self.model._y == 0).any():
            return "none in the sample"
        return "few in the sample" if self._lacks_zeros() else "inflated (pi > 0)"

    def _extra_tables(self) -> list[Any]:
        _, pi, mu = self._process
        zeros = pairs_table(
            [("Zeros", self._verdict_on_zeros()), ("Marginal mean", number(mu * (1 - pi), 3))],
            [("Marginal P(0)", f"{self._long_run_zeros():.3f}"), ("Geometric P(0), same mu", f"{1 / (1 + mu):.3f}")],
        )
        return [zeros, self._chain_table()] if self._environment.size > 1 else [zeros]

    def _chain_table(self) -> SimpleTable:
        """The transition matrix with the expected durations; only its diagonal, if it is too wide for the page."""
        matrix, names = self.transition_matrix.to_numpy(), [str(label) for label in self._environment.labels]
        moves, headers = matrix, [f"to {name}" for name in names]
        if len(names) > 5:
            moves, headers = matrix.diagonal()[:, None], ["P(stay)"]
        rows = [[*(f"{p:.3f}" for p in row), number(stay, 2)] for row, stay in zip(moves, self.expected_durations)]
        return TextTable(rows, [*headers, "duration"], [f"from {name}" for name in names], "Transition probabilities")


def _read_counts(name: str, values: Any) -> Array:
    counts = np.atleast_1d(values)
    if counts.ndim > 1 or counts.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a count or a list of counts, not {values!r}.")
    if not ((counts >= 0) & (counts <= MAX_COUNT) & (counts == np.floor(counts))).all():
        raise ValueError(f"{name} must be whole numbers from 0 to the limit of {MAX_COUNT:,}.")
    return counts.astype(np.int64)
