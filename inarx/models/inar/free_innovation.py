"""An innovation whose probabilities are all free, and the law of the survivors that goes with it."""

from typing import NamedTuple

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.laws.thinning import Thinning, log_power
from inarx.models.inar.convolution import Convolution, Transitions, survivors_alone
from inarx.models.inar.process import Innovation


class Remainders(NamedTuple):
    """P(survivors = count − k) for each row and each innovation k, over exp(`log_scale`) of the row.

    `slopes` and `curves` are the derivatives in α, on leading axes. A transition is `chances @ pmf`.
    """

    log_scale: Array
    chances: Array
    slopes: Array
    curves: Array

    def mix(self, pmf: Array) -> tuple[Array, Array, Array]:
        """Each row's log P, and P′/P and P″/P in α."""
        total = self.chances @ pmf
        over = np.divide(1, total, out=np.zeros(len(total)), where=total > 1e-300)
        with np.errstate(divide="ignore"):
            logp = self.log_scale + np.log(total)
        return logp, (self.slopes @ pmf * over).T, (self.curves @ pmf * over).T


class Survivors:
    """The distinct (lags, number of survivors) cases that some rows call for, given the innovation's support."""

    def __init__(self, counts: Array, lagged: Array, support: Array, thinning: Thinning) -> None:
        cells = len(counts) * len(support) * (lagged.shape[1] + 1) ** 2
        check_cells(2 * cells, "The nonparametric likelihood", "Use fewer lags, or a parametric innovation.")
        histories, history = np.unique(lagged, axis=0, return_inverse=True)
        # A negative number of survivors gets the code −1, which stands first and has no chance.
        remainders, width = counts[:, None] - support, counts.max(initial=0) + 1
        codes = np.where(remainders >= 0, history.reshape(-1, 1) * width + remainders, -1)
        cases, places = np.unique(np.append(codes, -1), return_inverse=True)
        self._places, self._thinning = places[:-1].reshape(codes.shape), thinning
        self._counts, self._lagged = np.maximum(cases, 0) % width, histories[np.maximum(cases, 0) // width]

    def at(self, alpha: Array) -> Remainders:
        logp, slopes, curves = survivors_alone(Transitions(self._counts, self._lagged, alpha[None], self._thinning))
        logp[0], p = -np.inf, len(alpha)
        logp = logp[self._places]
        log_scale = np.maximum(logp.max(axis=1), -1e300)
        chances = np.exp(logp - log_scale[:, None])
        slopes, curves = (values.T.take(self._places, axis=-1) for values in (slopes[:, :p], curves[:, :p, :p]))
        return Remainders(log_scale, chances, slopes * chances, curves * chances)


class FreeInnovation(Innovation):
    """Arrivals with the probabilities `pmf` of 0, 1, …. `convolve` gives the derivatives in α alone."""

    label = "nonparametric"
    beyond_support = (
        "A nonparametric innovation gives no probability beyond its fitted support. Judge it by the ranked "
        "probability score, or use a parametric innovation. A penalty fills the gaps inside the support."
    )

    def __init__(self, pmf: Array) -> None:
        self.pmf, self._possible = pmf, np.flatnonzero(pmf)
        self.support: tuple[int, int] = int(self._possible[0]), int(self._possible[-1])

    @property
    def mean(self) -> float:
        return float(self.pmf @ np.arange(len(self.pmf)))

    def variance(self, rates: Array) -> Array:
        return np.full(np.shape(rates), self.pmf @ (np.arange(len(self.pmf)) - self.mean) ** 2)

    def log_pgf(self, u: Array, rates: Array) -> Array:
        # A polynomial in s or in 1/s, whichever is smaller, so that no power overflows or underflows alone.
        lowest, highest = self.support
        pmf, s = self.pmf[lowest : highest + 1], 1 + u
        inside, sums = np.abs(s) <= 1, np.empty_like(s)
        sums[inside], sums[~inside] = np.polyval(pmf[::-1], s[inside]), np.polyval(pmf, 1 / s[~inside])
        return np.log(sums) + log_power(np.where(inside, lowest, highest), u)

    def sample(self, rates: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.choice(len(self.pmf), rates.shape, p=self.pmf / self.pmf.sum()))

    def convolve(self, rows: Transitions, rates: Array) -> Convolution:
        survivors = Survivors(rows.counts, rows.lagged, self._possible, rows.thinning)
        return survivors.at(rows.alpha[0]).mix(self.pmf[self._possible])
