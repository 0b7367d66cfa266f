"""The models among which `auto` chooses, and their seasonal shapes as terms of a formula."""

import keyword
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.model import Model
from inarx.inputs.dates.cycles import Cycle, clock_cycle, cycle_that_rows_lose, seasonal_period
from inarx.inputs.formulas.designs import Design, LabelsDesign
from inarx.inputs.formulas.formula import Formula
from inarx.inputs.formulas.formula_design import FormulaDesign
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table import Table
from inarx.models.glarma import GLARMA
from inarx.models.inar import INAR
from inarx.models.ingarch import INGARCH
from inarx.models.intensity import CompoundPoisson
from inarx.models.mixed_poisson import MixedPoisson
from inarx.models.unobserved_components import UnobservedComponents
from inarx.models.zmginar import ZMGINAR

_HARMONICS = (1, 2, 3, 5, 8)
# In a cycle of up to so many periods, which is a day in quarters of an hour, each season can have a level of its own.
_MOST_LEVELS = 96
# Thinning, batches and the rarer laws cost more as the counts grow, and matter less. They are tried up to this count.
_SMALL = 100
# Beyond this count only UnobservedComponents is tried, since the other classes forecast by tables of probabilities.
_LARGE = 1_000
_LARGEST_BATCH = 12
# Fewer counts above zero than this leave gaps by chance, which a rarer law would take as impossible counts.
_FEWEST_FOR_A_LAW = 10
# A short series says little of the damping, and searching for it would take most of the time.
_DAMPING = 0.9
_PLAIN_LAWS = {"negbin": "poisson", "betabinomial": "binomial", "zinb": "zip"}


@dataclass(frozen=True)
class Seasons:
    """The cycles of a series. `given` is the user's period, without which they follow the dates."""

    table: Table
    given: float | None

    @cached_property
    def period(self) -> float:
        """The number of rows in the shortest cycle, or 1 if there is none."""
        return self.given or seasonal_period(self.table.calendar) or 1

    @cached_property
    def _clock(self) -> Cycle | None:
        return None if self.given else cycle_that_rows_lose(self.table.calendar)

    @property
    def _length(self) -> str:
        return f"{self.period:g}" if self._clock is None else repr(self._clock.name)

    def _season_of(self, start: int, stop: int) -> Array:
        if self._clock is not None:
            return self._clock.season_of(start, stop)
        # A cycle of 52.18 weeks ends in a fraction of a season, which goes with the one before it.
        return np.minimum(np.arange(start, stop) % self.period, int(self.period) - 1).astype(np.int64)

    def covers(self, cycles: float) -> bool:
        """Whether the series is as long as so many cycles."""
        return self.period >= 2 and len(self.table.y) >= cycles * self.period

    def shapes(self) -> list[str]:
        """The shapes of the shortest cycle, from smooth to a level for each season."""
        if not self.covers(2):
            return []
        length = self._length
        smooth = [f"fourier({length}, {k})" for k in _HARMONICS if 2 * k + 2 < self.period]
        if self.period > _MOST_LEVELS or self.period % 1:
            return smooth
        y = self.table.y
        seasons = self._season_of(0, len(y))
        observed = np.unique(seasons[~np.isnan(y)])
        by_season = [y[(seasons == season) & ~np.isnan(y)] for season in observed]
        active = np.array([np.mean(counts > 0) for counts in by_season])
        if len(observed) < self.period:
            # A curve could pass anywhere through a season without counts. It joins the one with the median level.
            others = np.delete(observed, np.argsort([counts.mean() for counts in by_season])[(len(observed) - 1) // 2])
        elif active.min() == 0 and np.count_nonzero(active > 0.5) > np.count_nonzero(active) / 2:
            # Busy seasons take turns with closed ones. No curve can rest at zero, and the closed ones need one level.
            others = observed[active > 0]
        else:
            return [*smooth, f"season({length})"]
        if self._clock is None:
            return [" + ".join(f"I(trend() % {length} == {season})" for season in others)]
        return [" + ".join(f"I(season({length}) == {self._clock.seasons[season]!r})" for season in others)]

    def with_longer_cycle(self, best: str) -> list[str]:
        """Shapes of the week with the year added, or of the day with the week, given the best of the `shapes`."""
        clock = None if self.given else clock_cycle(self.table.calendar)
        # In fewer than three years, a level that drifts can pass for a season.
        if clock is None or not self.covers(3 * 52 if clock.name == "week" else 2 * 7):
            return []
        if clock.name == "week":
            return [_joined(best, f"fourier('year', {k})") for k in (1, 3)]
        # Quiet weekends can hide the shape of the day, so the richest one is tried again.
        days = [shape for shape in (best, *self.shapes()[-1:]) if shape]
        weeks = ("{} + season('week', by='day')", "({}) * season('week', by='weekend')")
        shapes = [week.format(day) for day in days for week in weeks]
        if self.period <= 24 and self.covers(4 * 7) and f"season({self._length})" in days:
            shapes.append("season('week')")
        return shapes

    def notes(self) -> list[Note]:
        """What to say of a seasonal model, if some seasons have no count."""
        rows = len(self.table.y)
        known = self._season_of(0, rows)[~np.isnan(self.table.y) | self.table.closed]
        absent = ~np.isin(self._season_of(rows, rows + int(self.period)), known)
        if not absent.any():
            return []
        text = (
            f"The sample has no count in {absent.sum()} of the cycle's {len(absent)} seasons, which come next at "
            f"{self.table.calendar.label(rows + int(absent.argmax()))}. Forecasts for those are guesses from the other "
            'seasons. If nothing can happen then, give them counts of 0, as gaps="zero" does.'
        )
        return [Note(text)]


class Candidate(NamedTuple):
    """A class with its options, and time terms to add to the user's regressors."""

    model_class: type[Model]
    options: dict[str, Any]
    season: str = ""
    trend: bool = False

    @property
    def terms(self) -> str:
        return _joined("trend()" * self.trend, self.season)

    @property
    def name(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return _joined(f"{self.model_class.__name__}({options})", self.terms)

    @property
    def fixed(self) -> dict[str, float] | None:
        """The parameters that are not estimated."""
        return {"damping_trend": _DAMPING} if "damped_trend" in self.options else None

    def changed(self, **options: Any) -> "Candidate":
        return self._replace(options=self.options | options)

    def with_plain_law(self) -> "Candidate":
        """The same without its dispersion, if it has one."""
        option = self.model_class.law_option
        law = _PLAIN_LAWS.get(self.options.get(option or "", ""))
        return self.changed(**{option: law}) if option and law else self

    def build(self, source: Source) -> Model:
        """The model on the user's data, read as its class would have read them, with the time terms added."""
        rules = self.model_class.rules._replace(bounded=source.recipe.rules.bounded)
        given = source.designs["exog"]
        formula = source.recipe.formula
        design: Design
        if rules.labels:
            design = LabelsDesign(())
        elif isinstance(given, FormulaDesign):
            formula = replace(given.formula, text=_joined(given.formula.text, self.terms))
            design = FormulaDesign(formula, given.variables, given.clock, rules.constant, given.constant)
        elif self.terms:
            text = _joined(*map(_quoted, given.variables), self.terms)
            design = FormulaDesign(Formula(f"~ {text}", {}), given.variables, None, rules.constant, True)
        else:
            design = Design(given.variables, rules.constant, True)
        recipe = replace(source.recipe, rules=rules, formula=formula)
        return self.model_class(Source.learn(recipe, source.table, {"exog": design}), **self.options)


def _joined(*terms: str) -> str:
    return " + ".join(filter(None, terms))


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def local_level(source: Source, season: str) -> Candidate:
    """The model that tries the seasonal shapes."""
    law = "betabinomial" if source.recipe.rules.bounded else "negbin"
    return Candidate(UnobservedComponents, {"distribution": law}, season)


def first_round(source: Source, seasons: Seasons, season: str) -> Iterator[Candidate]:
    """With the chosen shape: each way in which the level may move, and the models in which counts feed back."""
    level = local_level(source, season)
    law = level.options
    yield level.changed(level="deterministic constant", autoregressive=1)
    if not _has_trend(source):
        yield level.changed(level="local linear trend", damped_trend=True)
        yield level._replace(trend=True)
    if seasons.period <= 12 and season == f"season({seasons.period:g})" and seasons.covers(3):
        yield local_level(source, "").changed(freq_seasonal=[{"period": seasons.period}])
    is_large = (source.table.y > _LARGE).any()
    if is_large or source.recipe.rules.bounded:
        independent = level.changed(level="deterministic constant")
    else:
        independent = Candidate(INAR, {"order": 0, "innovation": "negbin"}, season)
    yield independent
    yield independent._replace(season="")
    if is_large:
        return
    # With its one parameter, this can be fitted to the shortest series.
    yield independent._replace(season="").with_plain_law()
    if _is_small(source):
        yield independent.changed(order=1)
    if season or source.matrices["exog"].shape[1]:
        yield Candidate(GLARMA, {"order": (1, 0), **law}, season)
    else:
        yield Candidate(INGARCH, {"order": (1, 1), "link": "identity", **law})


def neighbours(candidate: Candidate, model: Model, params: Array) -> Iterator[Candidate]:
    """The models one change away from one without unobserved components, given its estimates."""
    options = candidate.options
    nobs = model.nobs
    can_tell_laws = _is_small(model.source) and np.count_nonzero(model.sample.counts) >= _FEWEST_FOR_A_LAW
    yield candidate.with_plain_law()
    if isinstance(model, INAR) and options["order"]:
        yield candidate.changed(order=min(options["order"] + 1, 6))
        yield candidate.changed(thinning="negbin")
    elif isinstance(model, INGARCH):
        yield candidate.changed(order=(1, 0))
    elif isinstance(model, GLARMA):
        yield candidate.changed(order=(2, 0))
    elif isinstance(model, MixedPoisson):
        yield candidate.changed(k_components=min(options["k_components"] + 1, 4))
    elif isinstance(model, CompoundPoisson):
        # Batches of 1 stay, however rare: without them, some counts would be impossible.
        yield candidate.changed(
            sizes=tuple(k for k, rate in zip(options["sizes"], params) if k == 1 or rate * nobs > 5)
        )
    elif isinstance(model, ZMGINAR) and nobs >= 300:
        # A regime shows only in the persistence, which a shorter series cannot tell apart.
        yield candidate.changed(k_regimes=2)
    if model.law_option and can_tell_laws and _misses_frequencies(model, params):
        for law in ("zinb", "compoisson"):
            yield candidate.changed(**{model.law_option: law})
        if not model.sample.has_regressors:
            counts = model.sample.counts
            if counts[counts > 0].mean() <= _LARGEST_BATCH:
                sizes = tuple(range(1, int(np.clip(counts.max(), 2, _LARGEST_BATCH)) + 1))
                yield Candidate(CompoundPoisson, {"sizes": sizes, "intensity": "constant"})
            yield Candidate(MixedPoisson, {"k_components": 2, "weights": "constant"})
            yield Candidate(ZMGINAR, {})


def _is_small(source: Source) -> bool:
    return not source.recipe.rules.bounded and not (source.table.y > _SMALL).any()


def _has_trend(source: Source) -> bool:
    """Whether the user's regressors hold a straight line already."""
    x = source.matrices["exog"]
    t = np.flatnonzero(np.isfinite(x).all(axis=1))
    design = np.column_stack([np.ones(len(t)), x[t]])
    return bool(np.var(t - design @ np.linalg.lstsq(design, t, rcond=None)[0]) < 1e-3 * t.var())


def _misses_frequencies(model: Model, params: Array) -> bool:
    """Whether the numbers of zeros, ones and so on are two standard deviations from those that the fit expects.

    This is Pearson's statistic, with 1 added to each divisor so that rare counts need no pooling.
    """
    observed = np.bincount(model.sample.counts.astype(np.int64))
    expected = model.family.one_step(params).pmf(np.arange(len(observed))[None]).sum(axis=0)
    df = np.sum(expected / (expected + 1))
    return bool(np.sum((observed - expected) ** 2 / (expected + 1)) > df + 2 * np.sqrt(2 * df))
