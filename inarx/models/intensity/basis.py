"""The functions of time of which an intensity, or its logarithm, is a weighted sum."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.inputs.options import listed, read_choice, read_whole
from inarx.models.intensity.quadrature import RESOLVED_ORDER, Panels

FORMS = ("constant", "linear", "cosine", "fourier")
_MOST_HARMONICS = 200


class Term(ABC):
    """Some functions of time. Results have a row for each, followed by the shape of the times."""

    names: tuple[str, ...]
    # A length of time over which the functions bend little.
    grain: float = np.inf

    @abstractmethod
    def values(self, t: Array) -> Array: ...

    @abstractmethod
    def integrals(self, left: Array, right: Array) -> Array: ...

    @abstractmethod
    def growth(self, distances: Array) -> Array:
        """The most that each function can change within these distances, in the complex plane."""


class Line(Term):
    """1, and s if there are two names."""

    def __init__(self, *names: str) -> None:
        self.names = names

    def values(self, t: Array) -> Array:
        return np.array([np.ones_like(t), t][: len(self.names)])

    def integrals(self, left: Array, right: Array) -> Array:
        return self.values((left + right) / 2) * (right - left)

    def growth(self, distances: Array) -> Array:
        return np.array([np.zeros_like(distances), distances][: len(self.names)])


class Waves(Term):
    """cos kωs, named a1, a2, …, and sin kωs, named b1, b2, …, with ω = 2π/period."""

    def __init__(self, period: float, names: list[str]) -> None:
        self.period, self.names = period, tuple(names)
        self._speeds = 2 * np.pi / period * np.array([int(name[1:]) for name in names])
        self.grain = np.pi / 2 / self._speeds[-1]

    def values(self, t: Array) -> Array:
        angle = (t - self.period * np.floor(t / self.period)) * (2 * np.pi / self.period)
        if self.names == ("a1",):
            return np.cos(angle)[None]
        turn = np.cos(angle) + 1j * np.sin(angle)
        values, wave, k = np.empty((len(self.names), *t.shape)), turn, 1
        for row, name in zip(values, self.names):
            if int(name[1:]) > k:
                wave, k = wave * turn, k + 1
            row[:] = wave.real if name[0] == "a" else wave.imag
        return values

    def integrals(self, left: Array, right: Array) -> Array:
        """∫ cos ωs ds over [S, S + t) is (2/ω) cos(ω(S + t/2)) sin(ωt/2), and likewise for the sine."""
        widths, speeds = right - left, self._speeds[:, None]
        widths = widths[:1] if (widths == widths[:1]).all() else widths
        return self.values((left + right) / 2) * (2 / speeds * np.sin(speeds * widths / 2))

    def growth(self, distances: Array) -> Array:
        return np.expm1(np.minimum(self._speeds[:, None] * distances, 300))


class Custom(Term):
    """The user's function. Columns that it does not name are lambda`first`, and so on up."""

    def __init__(self, function: Callable[[Array], Any], first: int, span: float, grain: float) -> None:
        self._function, self.grain = function, grain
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
        check_cells(t.size * len(self.names), "The intensity function", "Use fewer rows or columns.")
        with np.errstate(all="ignore"):
            columns = _as_columns(self._function(t.flatten()), t.ravel())
        if not (finite := np.isfinite(columns).all(axis=0)).all():
            raise ValueError(
                f"The intensity function is missing or infinite at time {t.ravel()[finite.argmin()]:g}. It must be "
                "finite over the whole sample and forecast."
            )
        return columns.reshape(len(self.names), *t.shape)

    def integrals(self, left: Array, right: Array) -> Array:
        panels = Panels.cut(left, right, self.grain).resolving(self.values)
        nodes, weights = panels.rule(RESOLVED_ORDER)
        return panels.by_bin((self.values(nodes) * weights).sum(axis=1))

    def growth(self, distances: Array) -> Array:
        """Nothing is known of it. `Basis.least_order` stands in."""
        return np.zeros((len(self.names), len(distances)))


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
    """A sum of terms. The constant comes first, where there is one."""

    def __init__(self, terms: list[Term]) -> None:
        self._terms = terms
        self.names = tuple(name for term in terms for name in term.names)
        self.grain = min(term.grain for term in terms)
        self.has_constant = isinstance(terms[0], Line)
        self.has_trend = self.has_constant and len(terms[0].names) == 2
        self.is_custom = isinstance(terms[-1], Custom)
        self.is_straight = self.has_constant and len(terms) == 1
        self.period = next((term.period for term in terms if isinstance(term, Waves)), None)
        self.least_order = 2 * RESOLVED_ORDER if self.is_custom else 1

    def values(self, t: Array) -> Array:
        check_cells(t.size * len(self.names), "The intensity", "Use fewer rows or harmonics.")
        return np.concatenate([term.values(t) for term in self._terms])

    def integrals(self, left: Array, right: Array) -> Array:
        check_cells(left.size * len(self.names), "The intensity", "Use fewer rows or harmonics.")
        return np.concatenate([term.integrals(left, right) for term in self._terms])

    def growth(self, distances: Array) -> Array:
        return np.concatenate([term.growth(distances) for term in self._terms])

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


def build_basis(
    forms: tuple[Any, ...], period: float | None, harmonics: Any, span: float, rows: int, *, unit_bins: bool
) -> Basis:
    """The basis for a sample of so many rows over a span of time."""
    names = [form for form in forms if isinstance(form, str)]
    terms: list[Term] = []
    if "linear" in names:
        terms.append(Line("lambda0", "lambda1"))
    elif names:
        terms.append(Line("lambda0" if "constant" in names else "a0"))
    first = sum(len(term.names) for term in terms)
    if harmonics is not None and "fourier" not in names and (harmonics != 1 or "cosine" not in names):
        raise ValueError('harmonics belongs to intensity="fourier". Use that, or leave harmonics out.')
    if "cosine" in names or "fourier" in names:
        terms.append(_waves("fourier" in names, period, harmonics, unit_bins))
    elif period is not None:
        raise ValueError(
            'period belongs to a seasonal intensity, such as "fourier" or ("linear", "fourier"). Use one, or leave '
            "period out."
        )
    for function in filter(callable, forms):
        terms.append(Custom(function, first, span, span / min(max(rows, 64), 20_000)))
        first += len(terms[-1].names)
    return Basis(terms)


def _waves(with_sines: bool, period: float | None, harmonics: Any, unit_bins: bool) -> Waves:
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
    return Waves(period, names)
