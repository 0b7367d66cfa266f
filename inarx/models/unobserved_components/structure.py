"""The components that a model has, and their state space form."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from inarx._typing import Array
from inarx.kernels.state_space import System

LEVELS = ("local level", "local linear trend", "smooth trend", "deterministic constant")
# A filter needs a proper law to start from. These variances, on the link's scale, stand in for the flat priors.
_VAGUE_LEVEL = 9.0
_VAGUE_SLOPE = 0.04
_VAGUE_SEASON = 1.0


class Block(NamedTuple):
    """Some states that move on their own. `start` is the covariance of the first, which only stands in if `is_flat`."""

    name: str
    transition: Array
    noise: Array
    start: Array
    is_flat: bool = True


class StateSpace:
    """state ← transition·state + noise, and the predictor is an offset plus loading′state.

    Attributes
    ----------
    transition, start : ndarray
        The transition matrix, and the covariance of the first state.
    noise : ndarray
        The variances of the states' independent noises.
    flat, proper_start : ndarray
        Marks the states whose first value has a flat prior, and `start` without those.
    loading : ndarray
    components : dict
        The vector that reads each component, such as "level", from the state.
    """

    def __init__(self, blocks: list[Block]) -> None:
        size = sum(len(block.noise) for block in blocks)
        self.transition = np.zeros((size, size))
        self.start = np.zeros((size, size))
        self.noise = np.zeros(size)
        self.flat = np.zeros(size, bool)
        self.loading = np.zeros(size)
        self.components: dict[str, Array] = {}
        first = 0
        for block in blocks:
            own = slice(first, first + len(block.noise))
            self.transition[own, own] = block.transition
            self.start[own, own] = block.start
            self.noise[own] = block.noise
            self.flat[own] = block.is_flat
            reading = self.components[block.name] = np.zeros(size)
            # A season of harmonics is the sum of the first state of each pair.
            reading[own][:: 2 if block.name.startswith("freq_seasonal") else size] = 1.0
            self.loading += reading
            if block.name == "level" and len(block.noise) == 2:
                self.components["trend"] = np.roll(reading, 1)
            first = own.stop
        self.proper_start = self.start * ~self.flat

    @cached_property
    def system(self) -> System:
        """As the kernels take it."""
        drift = self.transition - np.eye(len(self.noise))
        return np.argwhere(drift).copy(), drift[drift != 0], self.noise, self.loading

    def carried(self, reading: Array, periods: int) -> Array:
        """reading′·transition^t for t = 0, 1, …: how the reading, t periods on, depends on today's state."""
        readings = reading[None]
        power = self.transition
        while len(readings) < periods:
            readings = np.vstack([readings, readings @ power])
            power = power @ power
        return readings[:periods]


@dataclass(frozen=True)
class Structure:
    """The components, under the options' names. `freq_seasonal` has a (period, harmonics, is stochastic) for each."""

    level: str = "local level"
    seasonal: int | None = None
    stochastic_seasonal: bool = True
    freq_seasonal: tuple[tuple[float, int, bool], ...] = ()
    autoregressive: int = 0
    damped_trend: bool = False

    @property
    def has_level(self) -> bool:
        return self.level != "deterministic constant"

    @property
    def has_slope(self) -> bool:
        return self.level.endswith("trend")

    @property
    def flat_states(self) -> int:
        """The number of states whose first value has a flat prior."""
        harmonic = sum(min(2 * harmonics, np.ceil(period) - 1) for period, harmonics, _ in self.freq_seasonal)
        return self.has_level + self.has_slope + (self.seasonal or 1) - 1 + int(harmonic)

    @cached_property
    def names(self) -> list[str]:
        """The parameters of the components."""
        present = {
            "sigma2.level": self.level.startswith("local"),
            "sigma2.trend": self.has_slope,
            "damping_trend": self.damped_trend,
            "sigma2.seasonal": self.seasonal and self.stochastic_seasonal,
            **{f"sigma2.{_name_of(*season[:2])}": season[2] for season in self.freq_seasonal},
            **{f"ar.L{lag + 1}": True for lag in range(self.autoregressive)},
            "sigma2.ar": self.autoregressive,
        }
        return [name for name, is_present in present.items() if is_present]

    def form(self, values: Mapping[str, float], *, fixed_seasons: bool = True) -> StateSpace:
        """The state space form at these parameters. A smoother leaves out the fixed seasons, which are regressors."""
        blocks = []
        level = values.get("sigma2.level", 0.0)
        if self.has_slope:
            transition = np.array([[1.0, 1.0], [0.0, values.get("damping_trend", 1.0)]])
            noise = np.array([level, values["sigma2.trend"]])
            blocks.append(Block("level", transition, noise, np.diag([_VAGUE_LEVEL, _VAGUE_SLOPE])))
        elif self.has_level:
            blocks.append(Block("level", np.array([[1.0]]), np.array([level]), np.array([[_VAGUE_LEVEL]])))
        if self.seasonal and (self.stochastic_seasonal or fixed_seasons):
            blocks.append(_dummies(self.seasonal, values.get("sigma2.seasonal", 0.0)))
        for period, harmonics, is_stochastic in self.freq_seasonal:
            if is_stochastic or fixed_seasons:
                blocks.append(_harmonics(period, harmonics, values.get(f"sigma2.{_name_of(period, harmonics)}", 0.0)))
        if self.autoregressive:
            coefficients = [values[f"ar.L{lag + 1}"] for lag in range(self.autoregressive)]
            transition, shock = _companion(np.array(coefficients))
            stationary = values["sigma2.ar"] * solve_discrete_lyapunov(transition, np.diag(shock))
            blocks.append(Block("autoregressive", transition, values["sigma2.ar"] * shock, stationary, is_flat=False))
        return StateSpace(blocks)


def _name_of(period: float, harmonics: int) -> str:
    return f"freq_seasonal_{period:g}({harmonics})"


def _companion(coefficients: Array) -> tuple[Array, Array]:
    """The transition of a series and its lags, and the vector that marks the series."""
    transition = np.eye(len(coefficients), k=-1)
    transition[0] = coefficients
    return transition, np.eye(len(coefficients))[0]


def _dummies(period: int, variance: float) -> Block:
    """The effects of any `period` successive periods add up to a noise."""
    transition, shock = _companion(np.full(period - 1, -1.0))
    return Block("seasonal", transition, variance * shock, _VAGUE_SEASON * (np.eye(period - 1) - 1 / period))


def _harmonics(period: float, harmonics: int, variance: float) -> Block:
    """Pairs of states that rotate. At half the period the second of the pair is never seen, and is left out."""
    angles = 2 * np.pi * np.arange(1, harmonics + 1) / period
    transition = np.kron(np.diag(np.cos(angles)), np.eye(2)) + np.kron(np.diag(np.sin(angles)), [[0, 1], [-1, 0]])
    size = 2 * harmonics - (2 * harmonics == period)
    start = _VAGUE_SEASON / harmonics * np.eye(size)
    return Block(_name_of(period, harmonics), transition[:size, :size], np.full(size, variance), start)
