"""Regression effects on the log of the mean: pooled, and then each series' own, shrunk toward those."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from inarx._typing import Array
from inarx.kernels.profiles import regression_terms
from inarx.panel.layout import Panel

_NEWTON_STEPS, _HALVINGS = 30, 25
# The prior precision of a pooled effect per standard deviation. It only keeps the estimate finite.
_RIDGE = 0.25
# No regressor moves a mean by more than this power of e.
_LARGEST_EFFECT = 30.0
# Each series' level moves with the one of these gains that foretells it best.
_GAINS = np.array([0.01, 0.03, 0.08, 0.2, 0.4, 0.7])
# The level that a forecast starts from was seen at the regressors' recent values, as this gain averages them.
_RECENT_GAIN = 0.1

Terms = tuple[Array, Array, Array, Array]


@dataclass(frozen=True)
class Effects:
    """`mean` and `spread` give the law of the coefficients across series, per `units` of each column.

    `covariance` is that of the estimate of `mean`. Counts are compared with their series' moving level, and within
    each slot of a cycle of `slots` periods, so that a promotion on Saturdays is not credited with Saturday's trade.
    """

    names: tuple[str, ...]
    units: Array
    slots: int
    mean: Array
    spread: Array
    covariance: Array

    @classmethod
    def learn(cls, panel: Panel, scale: Array, slots: int) -> Self:
        names = tuple(sorted(panel.columns))
        x = _centred(panel, names, _centres(panel, names))
        units = np.sqrt((x[panel.is_counted] ** 2).sum(axis=0) / max(panel.nobs.sum(), 1))
        units[units < 1e-12 * np.abs(x).max(axis=0, initial=1.0)] = 1.0
        mean = np.zeros((1, len(names)))
        # The weights and gains come from the fit, so it is made twice.
        for _ in range(2):
            each = _terms(panel, scale, x / units, slots, mean)
            pooled = partial(_pooled, each, each(mean)[3])
            mean = _maximise(pooled, mean, np.zeros(len(names)), np.full(len(names), _RIDGE))
        # A score has the variance H + τ²H², with the information H and the variance τ² across series.
        _, gradients, information, indices = each(mean)
        scores = gradients / indices[:, None]
        own = information / indices[:, None, None]
        precisions = np.einsum("ijj->ij", own)
        spread = (scores**2 - precisions).sum(axis=0) / ((precisions**2).sum(axis=0) + 1)
        spread = np.clip(spread, 1e-8, 1.0)
        # A series tells of the mean with the precision (H⁻¹ + τ²)⁻¹ = (1 + Hτ²)⁻¹H.
        precision = np.linalg.solve(np.eye(len(names)) + own * spread, own).sum(axis=0)
        return cls(names, units, slots, mean[0], spread, np.linalg.inv(precision + _RIDGE * np.eye(len(names))))

    @property
    def unknown(self) -> list[str]:
        """The terms that vary within no series, so that the counts say nothing of their effects."""
        return [name for name, variance in zip(self.names, self.covariance.diagonal()) if variance > 0.999 / _RIDGE]

    def fit(self, panel: Panel, scale: Array) -> dict[str, Array]:
        """Each series' `coefficients`, their `standard_errors`, and the `centres` of its regressors.

        A standard error is the deviation of the coefficient's posterior, given the law across series.
        """
        centres = _centres(panel, self.names)
        terms = _terms(panel, scale, _centred(panel, self.names, centres) / self.units, self.slots, self.mean)
        coefficients = _maximise(terms, np.tile(self.mean, (len(panel), 1)), self.mean, 1 / self.spread)
        _, _, information, indices = terms(coefficients)
        own = np.linalg.inv(information / indices[:, None, None] + np.diag(1 / self.spread))
        # The pooled mean is uncertain too, and passes that on as far as the series leans on it.
        leaning = own / self.spread
        variances = np.einsum("ijj->ij", own) + np.einsum("ijk,kl,ijl->ij", leaning, self.covariance, leaning)
        errors = np.sqrt(variances) / self.units
        state = {"coefficients": coefficients / self.units, "standard_errors": errors, "centres": centres}
        self.follow(panel, state)
        return state

    def follow(self, panel: Panel, state: dict[str, Array]) -> None:
        """Bring the state's recent averages of the centred regressors up to the end of these rows."""
        weights = _RECENT_GAIN * (1 - _RECENT_GAIN) ** panel.ages * panel.is_counted
        sums = [panel.sums(weights * column) for column in _centred(panel, self.names, state["centres"]).T]
        earlier = (1 - panel.sums(weights))[:, None] * state.get("recent_regressors", 0.0)
        state["recent_regressors"] = earlier + np.column_stack(sums)

    def variances(self, future: Panel, state: Mapping[str, Array]) -> tuple[Array, Array]:
        """What the coefficients' errors add to each cell's relative variance, and the part that all series share."""
        moves = _centred(future, self.names, state["centres"] + state["recent_regressors"])
        whole = ((moves * state["standard_errors"].repeat(future.lengths, axis=0)) ** 2).sum(axis=1).clip(max=4.0)
        shared = ((moves / self.units) @ self.covariance * moves / self.units).sum(axis=1)
        return whole, np.minimum(shared, whole)

    def factors(self, panel: Panel, state: Mapping[str, Array]) -> Array:
        """What the regressors multiply each cell's mean by, with a column for each."""
        x = _centred(panel, self.names, state["centres"])
        linear = x * state["coefficients"].repeat(panel.lengths, axis=0)
        return np.exp(np.clip(linear, -_LARGEST_EFFECT, _LARGEST_EFFECT))


def _centres(panel: Panel, names: tuple[str, ...]) -> Array:
    """The means of the columns over each series' counts."""
    centres = np.zeros((len(panel), len(names)))
    for j, name in enumerate(names):
        if name in panel.columns:
            centres[:, j] = panel.sums(np.where(panel.is_counted, panel.columns[name], 0.0)) / np.maximum(panel.nobs, 1)
    return centres


def _centred(panel: Panel, names: tuple[str, ...], centres: Array) -> Array:
    """The columns less their centres. A value that no count needs may be absent, and is 0."""
    x = np.zeros((len(panel.y), len(names)))
    for j, name in enumerate(names):
        values = panel.columns.get(name, 0.0)
        x[:, j] = np.where(np.isfinite(values), values - centres[:, j].repeat(panel.lengths), 0.0)
    return x


def _terms(panel: Panel, scale: Array, x: Array, slots: int, start: Array) -> Callable[[Array], Terms]:
    """The regression's terms as a function of the coefficients, with the gains that are best at `start`."""
    strata = panel.positions % slots

    def terms(coefficients: Array, gains: Array) -> Terms:
        own = np.broadcast_to(coefficients, (len(panel), x.shape[1])).copy()
        return regression_terms(panel.y, scale, x, strata, panel.starts, own, gains)

    errors = [terms(start, np.full(len(panel), gain))[3] / (1 - gain) for gain in _GAINS]
    return partial(terms, gains=_GAINS[np.argmin(errors, axis=0)])


def _pooled(each: Callable[[Array], Terms], indices: Array, coefficients: Array) -> Terms:
    """The terms of all the series as one row. Each counts by the inverse of its dispersion index."""
    value, gradient, information = (np.tensordot(1 / indices, part, 1) for part in each(coefficients)[:3])
    return value[None], gradient[None], information[None], np.ones(1)


def _maximise(terms: Callable[[Array], Terms], start: Array, centre: Array, precision: Array) -> Array:
    """Newton's method on a quasi-likelihood with a normal prior, for each row of `start` by itself."""
    point = start.copy()
    value, gradient, information, indices = terms(start)

    def penalised(value: Array, point: Array) -> Array:
        return value / indices - (precision * (point - centre) ** 2).sum(axis=1) / 2

    for _ in range(_NEWTON_STEPS):
        slope = gradient / indices[:, None] - precision * (point - centre)
        step = np.linalg.solve(information / indices[:, None, None] + np.diag(precision), slope[..., None])[..., 0]
        step[(step * slope).sum(axis=1) < 1e-6] = 0.0
        if not step.any():
            break
        best = penalised(value, point)
        for _ in range(_HALVINGS):
            value, gradient, information, _ = terms(point + step)
            if not (worse := ~(penalised(value, point + step) >= best)).any():
                break
            step[worse] /= 2
        point += step
    return point
