"""The generating function of an INAR process's future counts, for one series or for many at once."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from inarx._typing import Array
from inarx.dynamics.conditioning import Origin
from inarx.laws.mixtures import log_mixture
from inarx.laws.thinning import log_power
from inarx.models.inar.innovation import ParametricInnovation
from inarx.models.inar.process import ThinningProcess
from inarx.predictive.inversion import StackablePgf


@dataclass(frozen=True)
class FuturePgf(StackablePgf):
    """log E(1 + u)^Y, where Y is the count at a step of the forecast or, if `is_total`, the sum of them all.

    `alpha`, `rates` and `histories` have the series along their first axis, and are otherwise as in the process, the
    future and its origin. The series share all the rest of `process` and `origin`. The rows run series by series.
    """

    process: ThinningProcess
    origin: Origin
    alpha: Array
    rates: Array
    histories: Array
    is_total: bool

    @classmethod
    def of(cls, process: ThinningProcess, origin: Origin, rates: Array, *, is_total: bool) -> Self:
        return cls(process, origin, process.alpha_in(slice(None))[None], rates[None], origin.histories[None], is_total)

    @property
    def kind(self) -> Hashable | None:
        process, innovation = self.process, self.process.innovation
        if not isinstance(innovation, ParametricInnovation) or len(self.origin.weights) > 1:
            return None
        laws = process.thinning.name, id(innovation.law), innovation.shape.tobytes()
        return *laws, process.lags.tobytes(), self.alpha.shape, self.rates.shape, self.origin.skipped, self.is_total

    def stack(self, members: Sequence[Self]) -> Self:
        return replace(
            self,
            alpha=np.concatenate([member.alpha for member in members]),
            rates=np.concatenate([member.rates for member in members]),
            histories=np.concatenate([member.histories for member in members]),
        )

    def __call__(self, u: Array, rows: Array) -> Array:
        steps, skipped = self.rates.shape[1], self.origin.skipped
        if self.is_total:
            return self._going_back(u, rows, np.full(len(rows), steps - 1))
        series, step = np.divmod(rows, steps - skipped)
        by_step, result = np.argsort(step, kind="stable"), np.empty_like(u)
        result[by_step] = self._going_back(u[by_step], series[by_step], step[by_step] + skipped)
        return result

    def _going_back(self, u: Array, series: Array, last: Array) -> Array:
        """The values for these series, where `last`, which never falls, is the last step that adds to Y.

        z is the generating function of all that one unit adds to Y, through itself and its descendants:
        z_k = s_k Π_j g_j(z_{k+j}), going back from the last step. Every row takes the same number of steps
        back at a time, and drops out when it has passed through its history. All values are held less 1.
        """
        process, memory, weights = self.process, self.process.memory, self.origin.weights
        steps_counted = self.rates.shape[1] - self.origin.skipped if self.is_total else 1
        arrivals = np.zeros_like(u)
        survivors = np.zeros((*u.shape, len(weights)), u.dtype)
        later: dict[int, Array] = {}
        # Going back, the rows before `future` have reached their history, and those before `first` have passed it.
        edges = np.searchsorted(last, np.arange(-memory, last[-1] + memory + 1)).tolist()
        for back, (first, future) in enumerate(zip(edges, edges[memory:])):
            z = u[first:].copy() if back < steps_counted else np.zeros_like(u[first:])
            is_blank = back >= steps_counted
            for j, lag in enumerate(process.lags.tolist()):
                if back >= lag:
                    # Only descendants in the future count: those in the history are in it already.
                    count = min(len(z), len(later[back - lag]))
                    own, tail = slice(len(last) - count, None), z[len(z) - count :]
                    step = last[own] - back + lag if self.alpha.shape[1] > 1 else 0
                    offspring = process.thinning.pgf_minus_one(
                        self.alpha[series[own], step, j][:, None], later[back - lag][len(later[back - lag]) - count :]
                    )
                    tail += offspring if is_blank else offspring + tail * offspring
                    is_blank = False
            if future < len(last):
                rates = self.rates[series[future:], last[future:] - back][:, None]
                arrivals[future:] += process.innovation.log_pgf(z[future - first :], rates)
            if first < future:
                units = self.histories[series[first:future], :, memory + last[first:future] - back][:, None]
                survivors[first:future] += log_power(units, z[: future - first, :, None])
            # A view would keep the rows that have dropped out, for as many steps as the longest lag.
            later[back] = z[future - first :].copy() if memory > 1 else z[future - first :]
            later.pop(back - memory, None)
            if not self.is_total and back % 16 == 15 and all(map(self._is_negligible, later.values())):
                break
        return arrivals + (survivors[..., 0] if len(weights) == 1 else log_mixture(survivors, weights))

    def _is_negligible(self, values: Array) -> bool:
        """Whether units this far back no longer move the generating function. It has diverged where NaN."""
        return not (np.abs(values) > 1e-19 / (1 + self.rates.max() + self.histories.max(initial=0))).any()
