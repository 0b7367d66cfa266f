"""Count laws that are indexed by their mean: the innovations of INAR models.

`extra` holds a law's other parameters, in the order of its `names`.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels import inar
from inarx.kernels.negbin import rising_sums
from inarx.laws.mixtures import log_mixture
from inarx.laws.thinning import Thinning

_NO_SUMS = np.zeros((3, 1))


class Transitions(NamedTuple):
    """Counts, the lagged counts that they follow, and the thinning of those (one row, or one a count)."""

    counts: Array
    lagged: Array
    alpha: Array
    thinning: Thinning


class Innovation(ABC):
    """A count law with mean `rate`."""

    label: str
    names: tuple[str, ...] = ()
    upper: tuple[float, ...] = ()
    # What `Laws.beyond_support` should say, for a law that leaves some counts out.
    beyond_support: str | None = None

    @abstractmethod
    def variance(self, rate: Array, extra: Array) -> Array:
        """Written so that it takes complex arguments, since least squares differentiates it that way."""

    @abstractmethod
    def log_pgf(self, u: Array, rate: Array, extra: Array) -> Array:
        """log E(1 + u)^X."""

    @abstractmethod
    def sample(self, rate: Array, extra: Array, rng: np.random.Generator) -> Array:
        """One draw for each rate."""

    @abstractmethod
    def convolve(self, rows: Transitions, rate: Array, extra: Array) -> tuple[Array, Array, Array]:
        """Each row's log P(survivors + X = count), and P′/P and P″/P in (α, rate, extra)."""

    def start(self, rate: float, variance: float) -> list[float]:
        """Values of `extra`, well inside their range, that give roughly this variance."""
        return []


def _run_kernel(rows: Transitions, kind: int, rate: Array, dispersion: float) -> tuple[Array, Array, Array]:
    sums = rising_sums(dispersion, int(rows.counts.max())) if kind == inar.NEGBIN else _NO_SUMS
    return inar.transition(rows.counts, rows.lagged, rows.alpha, rows.thinning.sign, kind, rate, dispersion, sums)


def survivors_alone(rows: Transitions) -> tuple[Array, Array, Array]:
    """`convolve` with no innovation. The derivatives in the rate are zero."""
    return _run_kernel(rows, inar.NO_INNOVATION, np.ones(1), 0.0)


def _excess(rate: float, variance: float) -> float:
    """The c of variance = rate + c·rate², kept moderate."""
    return min(max((variance - rate) / rate**2, 0.1 / (1 + rate)), 20.0)


class Poisson(Innovation):
    label = "Poisson"

    def variance(self, rate: Array, extra: Array) -> Array:
        return rate

    def log_pgf(self, u: Array, rate: Array, extra: Array) -> Array:
        return rate * u

    def sample(self, rate: Array, extra: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(rate)

    def convolve(self, rows: Transitions, rate: Array, extra: Array) -> tuple[Array, Array, Array]:
        return _run_kernel(rows, inar.POISSON, rate, 0.0)


class NegativeBinomial(Innovation):
    """Variance rate + dispersion·rate². It is the Poisson law at a dispersion of zero."""

    label = "negative binomial"
    names: tuple[str, ...] = ("dispersion",)
    upper: tuple[float, ...] = (np.inf,)

    def variance(self, rate: Array, extra: Array) -> Array:
        return rate + extra[0] * rate**2

    def log_pgf(self, u: Array, rate: Array, extra: Array) -> Array:
        return -special.log1p(-extra[0] * rate * u) / extra[0] if extra[0] > 0 else rate * u

    def sample(self, rate: Array, extra: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(rng.gamma(1 / extra[0], extra[0] * rate) if extra[0] > 0 else rate)

    def convolve(self, rows: Transitions, rate: Array, extra: Array) -> tuple[Array, Array, Array]:
        return _run_kernel(rows, inar.NEGBIN, rate, float(extra[0]))

    def start(self, rate: float, variance: float) -> list[float]:
        return [_excess(rate, variance)]


class Geometric(Innovation):
    """The negative binomial law with a dispersion of one."""

    label = "geometric"
    _parent, _dispersion = NegativeBinomial(), np.ones(1)

    def variance(self, rate: Array, extra: Array) -> Array:
        return self._parent.variance(rate, self._dispersion)

    def log_pgf(self, u: Array, rate: Array, extra: Array) -> Array:
        return self._parent.log_pgf(u, rate, self._dispersion)

    def sample(self, rate: Array, extra: Array, rng: np.random.Generator) -> Array:
        return self._parent.sample(rate, self._dispersion, rng)

    def convolve(self, rows: Transitions, rate: Array, extra: Array) -> tuple[Array, Array, Array]:
        logp, gradient, second = self._parent.convolve(rows, rate, self._dispersion)
        return logp, gradient[:, :-1], second[:, :-1, :-1]


class GeneralizedPoisson(Innovation):
    """Variance rate/(1 − η)², for η = `dispersion`.

    It counts Poisson(rate·(1 − η)) founders with all their descendants, when each has Poisson(η) children.
    """

    label = "generalised Poisson"
    names = ("dispersion",)
    upper = (1 - 1e-6,)

    def variance(self, rate: Array, extra: Array) -> Array:
        return rate / (1 - extra[0]) ** 2

    def log_pgf(self, u: Array, rate: Array, extra: Array) -> Array:
        # One founder's family has the pgf 1 + v = (1 + u)·e^(ηv), which Lambert's W solves.
        eta, s = extra[0], 1 + u
        if eta == 0:
            return rate * u
        argument = -eta * np.exp(-eta) * s
        v = -special.lambertw(argument) / eta - 1
        v = v if np.iscomplexobj(u) else np.where(argument > -1 / np.e, v.real, np.nan)
        # A Newton step restores the digits that a small v has lost.
        growth = special.expm1(eta * v)
        v -= (v - u - s * growth) / (1 - eta * s * (1 + growth))
        return np.where(rate > 0, rate * (1 - eta) * v, 0.0)

    def sample(self, rate: Array, extra: Array, rng: np.random.Generator) -> Array:
        total = rng.poisson(rate.ravel() * (1 - extra[0]))
        families, generation = np.arange(len(total)), total
        while len(families):
            generation = rng.poisson(extra[0] * generation)
            total[families] += generation
            families, generation = families[generation > 0], generation[generation > 0]
        return total.reshape(rate.shape)

    def convolve(self, rows: Transitions, rate: Array, extra: Array) -> tuple[Array, Array, Array]:
        return _run_kernel(rows, inar.GENPOISSON, rate, float(extra[0]))

    def start(self, rate: float, variance: float) -> list[float]:
        return [1 - (1 + _excess(rate, variance) * rate) ** -0.5]


class ZeroInflated(Innovation):
    """Zero with probability `inflation` = w, and otherwise the parent law with mean rate/(1 − w)."""

    def __init__(self, parent: Innovation) -> None:
        self.parent = parent
        self.label = f"zero-inflated {parent.label}"
        self.names = (*parent.names, "inflation")
        self.upper = (*parent.upper, 1 - 1e-8)

    def variance(self, rate: Array, extra: Array) -> Array:
        kept = 1 - extra[-1]
        return kept * self.parent.variance(rate / kept, extra[:-1]) + extra[-1] / kept * rate**2

    def log_pgf(self, u: Array, rate: Array, extra: Array) -> Array:
        parent = self.parent.log_pgf(u, rate / (1 - extra[-1]), extra[:-1])
        return log_mixture(np.stack([np.zeros_like(parent), parent], -1), np.array([extra[-1], 1 - extra[-1]]))

    def sample(self, rate: Array, extra: Array, rng: np.random.Generator) -> Array:
        return self.parent.sample(rate / (1 - extra[-1]), extra[:-1], rng) * (rng.random(rate.shape) >= extra[-1])

    def convolve(self, rows: Transitions, rate: Array, extra: Array) -> tuple[Array, Array, Array]:
        # P = w·A + (1 − w)·B, for A with no innovation and B with the parent's. Derivatives are taken
        # in the parent's mean m first, and then carried over to rate = m(1 − w).
        p, inflation, kept = rows.lagged.shape[1], extra[-1], 1 - extra[-1]
        mean = rate / kept
        parts = survivors_alone(rows), self.parent.convolve(rows, mean, extra[:-1])
        size = p + 1 + len(extra)
        gradient, second = np.zeros((len(rows.counts), size)), np.zeros((len(rows.counts), size, size))
        with np.errstate(divide="ignore", invalid="ignore"):
            logp = np.logaddexp(np.log(inflation) + parts[0][0], np.log(kept) + parts[1][0])
            for (log_part, slope, curve), weight, sign in zip(parts, (inflation, kept), (1, -1)):
                # At w = 0 the ratio A/P is unbounded; capped, it still points the search the right way.
                ratio = np.exp(np.minimum(log_part - logp, 100.0))[:, None]
                own = slope.shape[1]
                gradient[:, :own] += weight * ratio * slope
                gradient[:, -1] += sign * ratio[:, 0]
                second[:, :own, :own] += (weight * ratio)[:, None] * curve
                second[:, -1, :own] += sign * ratio * slope
        second[:, :, -1] = second[:, -1, :]
        jacobian = np.tile(np.eye(size), (len(mean), 1, 1))
        jacobian[:, p, p], jacobian[:, p, -1] = 1 / kept, mean / kept
        second = jacobian.transpose(0, 2, 1) @ second @ jacobian
        second[:, p, -1] += gradient[:, p] / kept**2
        second[:, -1, p] = second[:, p, -1]
        second[:, -1, -1] += 2 * gradient[:, p] * mean / kept**2
        return logp, (gradient[:, None] @ jacobian)[:, 0], second

    def start(self, rate: float, variance: float) -> list[float]:
        excess = _excess(rate, variance) / len(self.names)
        return [*self.parent.start(rate, rate + excess * rate**2), min(excess / (1 + excess), 0.9)]


INNOVATIONS: dict[str, Innovation] = {
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
    "geometric": Geometric(),
    "zip": ZeroInflated(Poisson()),
    "zinb": ZeroInflated(NegativeBinomial()),
    "genpoisson": GeneralizedPoisson(),
}
