"""What the families of counts in bins and of event times share: an intensity for each batch size, over a window."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, ForecastWarning, Note, warn
from inarx.base.family import Family
from inarx.base.futures import Simulation
from inarx.base.sample import Sample
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Coefficients, ParameterLayout
from inarx.estimation.mle import moved_to
from inarx.estimation.predictor import rate_unit, vanishing_notes
from inarx.estimation.space import Parameter, Space
from inarx.inputs.dates.times import Clock, read_times
from inarx.inputs.options import read_choice
from inarx.inputs.tables.future import Horizon
from inarx.models.intensity.basis import Basis, read_forms
from inarx.models.intensity.links import LINKS, non_negative, watched_spans
from inarx.predictive import compound
from inarx.predictive.laws import Prediction

# A size with fewer expected batches than this in the whole sample has none.
_NO_BATCHES = 1e-8
# The level that stands for minus infinity under the log link.
_LOG_OF_NOTHING = -100.0


@dataclass(frozen=True)
class IntensityOptions:
    """The form of the intensity as the user gave it."""

    forms: tuple[Any, ...]
    period: Any
    harmonics: int | None
    link: str
    sizes: tuple[int, ...] = (1,)

    @classmethod
    def read(cls, intensity: Any, period: Any, harmonics: Any, link: str) -> "IntensityOptions":
        return cls(read_forms(intensity), period, harmonics, read_choice("link", link, LINKS))


class IntensityFamily(Family[IntensityOptions]):
    """The parameters are the coefficients θ of each size's intensity in turn, and then β.

    Times are elapsed times on `clock`, and the sample runs over `window`. The intensity's basis suits the first
    `span` units of time.
    """

    counts_feed_back = False
    names_sizes = False
    window: tuple[float, float]

    def __init__(
        self, sample: Sample, options: IntensityOptions, clock: Clock, span: float, *, unit_bins: bool = False
    ) -> None:
        super().__init__(sample, options)
        self.clock = clock
        self.sizes = np.array(options.sizes, np.int64)
        self.is_log = options.link == "log"
        period = None if options.period is None else clock.span("period", options.period)
        rows = sample.source.training.calendar.length
        self.basis = Basis(options.forms, period, options.harmonics, span, rows, unit_bins=unit_bins)
        self.intensity = LINKS[options.link](self.basis)
        unit = 1.0 if self.is_log else rate_unit(sample.exposure)
        suffixes = [f"[{size}]" for size in self.sizes] if self.names_sizes else [""]
        self.layout = ParameterLayout(
            theta=[Parameter(name + suffix, unit=unit) for suffix in suffixes for name in self.basis.names],
            beta=Coefficients(sample.designs["exog"]),
        )
        # The places of each size's θ. The first of them holds its level, where the intensity has a constant.
        width = len(self.basis.names)
        self.blocks = [slice(k * width, (k + 1) * width) for k in range(len(self.sizes))]
        # The same options as plain values, with the period in units of time.
        self.plain_options = {
            "intensity": options.forms,
            "period": period,
            "harmonics": options.harmonics,
            "link": options.link,
        }

    @abstractmethod
    def expected(self, params: Array) -> Array:
        """The expected batches of each size (a row) in each term of the fit."""

    @abstractmethod
    def _unit(self, params: Array) -> float:
        """A factor that brings an intensity of the data's size to about 1."""

    @abstractmethod
    def histogram(self, params: Array) -> tuple[Array, Array, Array]:
        """For plots: the edges of some bins, their counts, and what multiplies the intensity in each."""

    def pieces(self, params: Array, start: float, end: float, exog: Any, exposure: Any) -> tuple[Array, Array]:
        """An interval, cut where the intensity's multiplier changes, and the multiplier in each piece."""
        if exog is not None or exposure is not None:
            raise ValueError("The model has no regressors and no exposure, so it takes none here.")
        return np.array([start, end]), np.ones(1)

    def details(self) -> list[tuple[str, str]]:
        forms = " + ".join(form if isinstance(form, str) else "function" for form in self.options.forms)
        period = self.basis.period
        return [("Intensity", forms), *([("Period", f"{period:g}")] if period else []), ("Link", self.options.link)]

    # The parameters.

    def thetas(self, params: Array) -> Array:
        """A view of θ, with a row for each size."""
        return params[self.layout.places("theta")].reshape(len(self.sizes), -1)

    def _beta(self, params: Array) -> Array:
        return params[self.layout.places("beta")]

    def _subject(self, k: int) -> str:
        return f"intensity of size {self.sizes[k]}" if self.names_sizes else "intensity"

    @cached_property
    def space(self) -> Space:
        if self.is_log:
            return self.layout.space()
        constraints = [
            non_negative(f"the {self._subject(k)} >= 0", self.basis, self.basis.grid(*span), block, self._unit)
            for k, block in enumerate(self.blocks)
            for span in watched_spans(self.basis, *self.window)
        ]
        space = self.layout.space(*constraints)
        # If lambda0 is the intensity at the start, and of an ordinary size, a bound puts it exactly on 0.
        starts_at_level = self.basis.is_straight and self.window[0] == 0 and not self.sample.x.shape[1]
        if starts_at_level and self._unit(space.lower) * rate_unit(self.sample.exposure) < 1e3:
            self.thetas(space.lower)[:, 0] = 0.0
        return space

    def without_absent(self, params: Array, space: Space) -> tuple[Array, Array]:
        """The parameters with each intensity that has died away put exactly at nothing, and a mask of those moved."""
        params = params.copy()
        dead = np.zeros(len(params), bool)
        can_vanish = self.basis.has_constant or not self.is_log
        for block, expected in zip(self.blocks, np.abs(self.expected(params)).sum(axis=1)):
            # Coefficients that are held at zero, apart from the level, are already where this would put them.
            can_move = not space.fixed[block.start] and not params[block][space.fixed[block]].any()
            if expected < _NO_BATCHES and can_move and can_vanish:
                dead[block] = True
                params[block] = 0.0
                params[block.start] = _LOG_OF_NOTHING if self.is_log else 0.0
        return params, dead

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        """An intensity that has died away is held at nothing."""
        params, dead = self.without_absent(estimate.params, estimate.space)
        if method != "mle" or not dead.any():
            return estimate
        moved = moved_to(estimate, self, params)
        # With no events and no intensity, the data are certain: nothing is more likely.
        return replace(moved, space=estimate.space.holding(dead, params), converged=moved.converged or moved.llf == 0)

    def notes(self, params: Array) -> list[Note]:
        if not self.sample.nobs:
            return []
        with np.errstate(all="ignore"):
            expected = self.expected(params)
        # Between two events that are tied or close, a tiny expected count is no sign of a boundary.
        may_vanish = self.sample.rules.counts and (self.is_log or self.sample.x.shape[1])
        notes = []
        for k, row in enumerate(np.abs(expected)):
            if row.sum() < _NO_BATCHES:
                cause = f"The data do not support batches of size {self.sizes[k]}" if self.names_sizes else "No events"
                text = f"{cause}: the {self._subject(k)} is zero throughout, which is a boundary of the model."
                notes.append(Note(text, BoundaryWarning))
            elif may_vanish:
                notes += vanishing_notes(self._subject(k), row)
        return notes

    # Time.

    def _elapsed(self, times: pd.Index, what: str) -> Array:
        """Times on the data's own scale, as time since the start."""
        return self.clock.elapsed(times, what)

    def labels(self, elapsed: Array) -> pd.Index:
        """Times on the data's own scale, for plots."""
        return self.clock.times(elapsed).rename("time")

    def locate(self, t: Any, what: str) -> tuple[Array, pd.Index, bool]:
        """The user's times as elapsed time and as labels, and whether they were on the data's own scale."""
        times = read_times(t, what)
        clock = self.clock
        if not len(times):
            raise ValueError(f"{what} is empty. Give one time or more.")
        own_scale = times.dtype.kind != "f"
        if not own_scale and not clock.dated:
            # As in `predict`, numbers are labels only if those are years or the like, too large to be mistaken.
            span = self.window[1] * clock.unit
            own_scale = clock.origin > 3 * span and times.min() >= clock.origin - span
        elapsed = self._elapsed(times, what) if own_scale else times.to_numpy()
        if elapsed.min() < min(self.window[0], 0.0):
            raise ValueError(f"{what} has {times[elapsed.argmin()]}, which is before the sample starts.")
        return elapsed, times.rename("time"), own_scale

    # Outside the sample.

    def held(self, params: Array, edges: Array, factors: Array | float) -> tuple[Array, Array]:
        """The expected batches between the edges with no intensity below zero, and a mask of where one was held."""
        with np.errstate(over="ignore", invalid="ignore"):
            integrals, negative = zip(*(self.intensity.held(theta, edges) for theta in self.thetas(params)))
            batches = np.array(integrals) * factors
        if not np.isfinite(batches).all():
            raise ValueError("The intensity grows beyond any number. Ask for less time, or check the regressors.")
        return batches, np.array(negative)

    def warn_if_held(self, negative: Array, where: Callable[[int], str]) -> tuple[str, ...]:
        """`negative` is sizes by places, and `where` words a place."""
        falls = [
            f"the {self._subject(k)} falls below zero {where(int(row.argmax()))}"
            for k, row in enumerate(negative)
            if row.any()
        ]
        if not falls:
            return ()
        text = f'T{", and ".join(falls)[1:]}. It is held at zero wherever it is negative. link="log" keeps it positive.'
        warn([Note(text, ForecastWarning)])
        return (text,)

    @abstractmethod
    def future(self, params: Array, horizon: Horizon) -> tuple[Array, tuple[str, ...]]:
        """The expected batches of each size in each step, and any notes."""

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        """Disjoint bins are independent, so the total is made of the sum of their batches."""
        batches, notes = self.future(params, horizon)
        total = batches.sum(axis=1, keepdims=True)
        return Prediction(compound.compound_laws(batches, self.sizes), compound.compound_laws(total, self.sizes), notes)

    def simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return compound.draw(self.future(params, horizon)[0], self.sizes, simulation.rng, simulation.repetitions)
