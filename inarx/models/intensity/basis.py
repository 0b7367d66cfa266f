"""The functions of time of which an intensity, or its logarithm, is a weighted sum, and their integrals over bins."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.inputs.options import listed, read_choice, read_whole

FORMS = ("constant", "linear", "cosine", "fourier")
_MOST_HARMONICS = 200
_CURE = "Use a shorter span of time, or a smoother intensity."
# The order of the rule that `Panels.resolving` checks.
RESOLVED_ORDER = 8
_MOST_HALVINGS = 45


_gauss = cache(legendre.leggauss)
# Lobatto's rule of the next order.
_LEGENDRE = legendre.Legendre.basis(RESOLVED_ORDER)
_LOBATTO_NODES = np.r_[-1.0, _LEGENDRE.deriv().roots().real, 1.0]
_LOBATTO_WEIGHTS = 2 / (RESOLVED_ORDER * (RESOLVED_ORDER + 1) * _LEGENDRE(_LOBATTO_NODES) ** 2)


class Panels(NamedTuple):
    """Intervals into which the bins are cut. `owner` has each one's bin."""

    left: Array
    right: Array
    owner: Array
    bins: int

    @classmethod
    def cut(cls, left: Array, right: Array, widest: float) -> "Panels":
        parts = np.maximum(np.ceil((right - left) / widest - 1e-9), 1)
        check_cells(20 * (parts - 1).sum(), "The integral of the intensity", _CURE)
        parts = parts.astype(np.int64)
        owner = np.repeat(np.arange(len(left)), parts)
        place = np.arange(len(owner)) - (parts.cumsum() - parts)[owner]
        width = ((right - left) / parts)[owner]
        return cls(left[owner] + place * width, left[owner] + (place + 1) * width, owner, len(left))

    def rule(self, order: int) -> tuple[Array, Array]:
        """The nodes and weights, each `order` by panels."""
        return _place(self.left, self.right, *_gauss(order))

    def by_bin(self, values: Array) -> Array:
        """Add up each row over the panels of each bin."""
        return np.array([np.bincount(self.owner, row, self.bins) for row in values])

    def resolving(self, function: Callable[[Array], Array]) -> "Panels":
        """Halve the panels until each row of the function is smooth on each, so that jumps and kinks do no harm.

        Lobatto's rule is the check, since it also looks at the ends of a panel, where a jump can hide from Gauss's.
        """
        left, right, owner, _ = self
        done = []
        for halvings in range(_MOST_HALVINGS + 1):
            nodes, weights = _place(left, right, *_gauss(RESOLVED_ORDER))
            values = function(nodes)
            if not halvings:
                tolerance = 1e-12 * np.abs(values).max(axis=(1, 2), initial=0) * np.max(right - left, initial=0)
            ends, end_weights = _place(left, right, _LOBATTO_NODES, _LOBATTO_WEIGHTS)
            ends[[0, -1]] = np.nextafter([left, right], [right, left])
            error = np.abs((values * weights).sum(axis=1) - (function(ends) * end_weights).sum(axis=1))
            can_halve = (right - left > 1e-14 * np.abs(right)) & (halvings < _MOST_HALVINGS)
            rough = (tolerance < error.T).any(axis=1) & can_halve
            done.append((left[~rough], right[~rough], owner[~rough]))
            if not rough.any():
                break
            check_cells(200 * len(values) * rough.sum(), "The integral of the intensity", _CURE)
            middle = (left + right)[rough] / 2
            left = np.append(left[rough], middle)
            right = np.append(middle, right[rough])
            owner = np.tile(owner[rough], 2)
        left, right, owner = map(np.concatenate, zip(*done))
        return Panels(left, right, owner, self.bins)


def _place(left: Array, right: Array, nodes: Array, weights: Array) -> tuple[Array, Array]:
    """A rule on [−1, 1], moved to each panel."""
    half = (right - left) / 2
    return (left + half) + nodes[:, None] * half, weights[:, None] * half


class Custom:
    """The user's function. Columns that it does not name are lambda`first`, and so on up."""

    def __init__(self, function: Callable[[Array], Any], first: int, span: float) -> None:
        self._function = function
        probe = span * np.linspace(0.03, 0.97, 37)
        given = function(probe.copy())
        columns = _as_columns(given, probe)
        named = isinstance(given, pd.DataFrame | Mapping) and all(isinstance(key, str) for key in given)
        self.names = tuple(given) if named else tuple(f"lambda{first + i}" for i in range(len(columns)))
        if not np.allclose(self.values(probe[5:16]), self.values(probe)[:, 5:16], rtol=1e-9, atol=1e-12):
            raise ValueError(
                "The intensity function gives other values at the same times when it is given more of them. Each row "
                "must depend on its own time alone: fix any knots, centres and scales beforehand."
            )

    def values(self, t: Array) -> Array:
        with np.errstate(all="ignore"):
            columns = _as_columns(self._function(t.copy()), t)
        if not (finite := np.isfinite(columns).all(axis=0)).all():
            raise ValueError(
                f"The intensity function is missing or infinite at time {t[finite.argmin()]:g}. It must be "
                "finite over the whole sample and forecast."
            )
        return columns


def _as_columns(given: Any, t: Array) -> Array:
    """What the user's function returned, with a row for each of its columns."""
    given = list(given.values()) if isinstance(given, Mapping) else given
    try:
        if isinstance(given, list | tuple) and any(np.shape(column) == t.shape for column in given):
            columns = np.array([np.broadcast_to(column, t.shape) for column in given], float)
        else:
            columns = np.atleast_2d(np.asarray(given, float).T)
    except (TypeError, ValueError):
        columns = np.empty(0)
    if columns.shape[1:] != t.shape or not len(columns):
        raise ValueError(
            "The intensity function must return numbers with a row for each time and a column for each basis "
            "function, as in lambda t: np.column_stack([np.ones_like(t), t, t**2])."
        )
    return columns


class Basis:
    """The constant and s, then waves of some period, then the user's functions: those of them that the forms name.

    It suits a sample of so many `rows` over a `span` of time. Results have a row for each function.

    Attributes
    ----------
    speeds : ndarray
        The kω of each wave, and 0 for the other functions.
    grain : float
        A length of time over which the functions bend little.
    """

    def __init__(
        self, forms: tuple[Any, ...], period: float | None, harmonics: Any, span: float, rows: int, *, unit_bins: bool
    ) -> None:
        named = [form for form in forms if isinstance(form, str)]
        self.period = period
        self.has_constant = bool(named)
        self.has_trend = "linear" in named
        line = ["lambda0" if self.has_trend or "constant" in named else "a0"] * self.has_constant
        line += ["lambda1"] * self.has_trend
        waves = _name_waves(named, period, harmonics, unit_bins)
        self.names = (*line, *waves)
        self._functions = []
        for function in filter(callable, forms):
            self._functions.append(Custom(function, len(self.names) - len(waves), span))
            self.names += self._functions[-1].names
        self.is_custom = bool(self._functions)
        self.is_straight = len(line) == len(self.names)

        self._waves = slice(len(line), len(line) + len(waves))
        self._phases = np.pi / 2 * np.array([name[0] == "b" for name in waves])
        self.speeds = np.zeros(len(self.names))
        self.grain = span / min(max(rows, 64), 20_000) if self.is_custom else np.inf
        if period is not None:
            self.speeds[self._waves] = [2 * np.pi / period * int(name[1:]) for name in waves]
            self.grain = min(self.grain, np.pi / 2 / self.speeds.max())

    def values(self, t: Array) -> Array:
        check_cells(t.size * len(self.names), "The intensity", "Use fewer rows, harmonics or columns.")
        times = t.ravel()
        rows = [np.ones(t.size), times][: self._waves.start]
        if self.period is not None:
            rows += list(np.cos(np.outer(self.speeds[self._waves], times % self.period) - self._phases[:, None]))
        rows += [function.values(times) for function in self._functions]
        return np.vstack(rows).reshape(len(self.names), *t.shape)

    def integrals(self, left: Array, right: Array) -> Array:
        """∫ cos ωs ds over [S, S + t) is (2/ω) cos(ω(S + t/2)) sin(ωt/2), and likewise for the sine and the line."""
        if self.is_custom:
            panels = self.panels(left, right)
            nodes, weights = panels.rule(RESOLVED_ORDER)
            return panels.by_bin((self.values(nodes) * weights).sum(axis=1))
        widths = right - left
        widths = widths[:1] if (widths == widths[:1]).all() else widths
        return self.values((left + right) / 2) * (widths * np.sinc(np.outer(self.speeds / (2 * np.pi), widths)))

    def growth(self, distances: Array) -> Array:
        """The most that the line and the waves can change within these distances, in the complex plane."""
        growth = np.expm1(np.minimum(np.outer(self.speeds, distances), 300))
        if self.has_trend:
            growth[1] = distances
        return growth

    def panels(self, left: Array, right: Array) -> Panels:
        """The bins, cut into pieces on which every function is smooth."""
        panels = Panels.cut(left, right, self.grain)
        return panels.resolving(self.values) if self.is_custom else panels

    def grid(self, start: float, end: float) -> Array:
        """Times so close that no function turns twice between neighbours."""
        steps = max(np.ceil(8 * (end - start) / self.grain - 1e-9), 1)
        check_cells(steps * (len(self.names) + 4), "The intensity", "Use a shorter span of time, or a longer period.")
        times = start + (end - start) / steps * np.arange(steps + 1)
        times[-1] = end
        if self.is_custom:  # a jump at either end belongs to the time outside
            times[[0, -1]] = np.nextafter([start, end], [end, start])
        return times


def read_forms(intensity: Any) -> tuple[Any, ...]:
    """The `intensity` option as a tuple of names and functions."""
    forms = tuple(intensity) if isinstance(intensity, list | tuple) else (intensity,)
    if not forms:
        raise ValueError(f"intensity is empty. Give one or more of {listed(FORMS)}, or a function of time.")
    names = [read_choice("intensity", form, FORMS) for form in forms if not callable(form)]
    if len(set(names)) < len(names):
        raise ValueError(f"intensity repeats a form: {listed(names)}.")
    if "cosine" in names and "fourier" in names:
        raise ValueError('intensity has both "cosine" and "fourier", which includes the cosine. Keep one.')
    return forms


def _name_waves(forms: list[str], period: float | None, harmonics: Any, unit_bins: bool) -> list[str]:
    """cos kωs is named a1, a2, …, and sin kωs is named b1, b2, …, with ω = 2π/period."""
    with_sines = "fourier" in forms
    if harmonics is not None and not with_sines and (harmonics != 1 or "cosine" not in forms):
        raise ValueError('harmonics belongs to intensity="fourier". Use that, or leave harmonics out.')
    if not with_sines and "cosine" not in forms:
        if period is not None:
            raise ValueError(
                'period belongs to a seasonal intensity, such as "fourier" or ("linear", "fourier"). Use one, or leave '
                "period out."
            )
        return []
    if period is None:
        raise ValueError("A seasonal intensity needs the length of its cycle. Pass period=, such as 12 for months.")
    harmonics = 1 if harmonics is None else read_whole("harmonics", harmonics, 1, _MOST_HARMONICS)
    names = [f"{wave}{k}" for k in range(1, harmonics + 1) for wave in "ab"[: 1 + with_sines]]
    if unit_bins and 2 * harmonics == period:
        names.remove(f"a{harmonics}")  # this cosine's integral is zero in every bin
    if unit_bins and (2 * harmonics > period or not names):
        raise ValueError(
            f"Counts in whole periods cannot show a wave that repeats every {period / harmonics:g} of them. Use a "
            "longer period or fewer harmonics."
        )
    return names
