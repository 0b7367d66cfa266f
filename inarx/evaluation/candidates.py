"""The models among which `auto` chooses."""

import keyword
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.base.model import Model
from inarx.base.results import Results
from inarx.evaluation.seasons import FEWEST_CYCLES, count_by_season, has_a_level_a_season, observed_season_terms
from inarx.inputs.cycles import Cycle
from inarx.inputs.designs import ColumnsDesign, Design, LabelsDesign
from inarx.inputs.formula import Formula
from inarx.inputs.formula_design import FormulaDesign
from inarx.inputs.source import Rules, Source
from inarx.models.gamma_cox import GammaCox
from inarx.models.inar import INAR
from inarx.models.ingarch import INGARCH
from inarx.models.intensity import CompoundPoisson, TimeVaryingPoisson
from inarx.models.mixed_poisson import MixedPoisson
from inarx.models.zmginar import ZMGINAR

_LARGEST_BATCH = 12


class Candidate(NamedTuple):
    """A class with its options, and time terms to add to the user's regressors."""

    family: type[Model]
    options: dict[str, Any]
    terms: str = ""

    @property
    def name(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.family.__name__}({options})" + (f" + {self.terms}" if self.terms else "")


def seasonal_screen(y: Array, period: float | None, cycle: Cycle | None = None) -> list[Candidate]:
    """One flexible model with each seasonal shape, to settle which the others should try.

    The shapes follow the `cycle` if there is one, and otherwise count rows.
    """
    seen = count_by_season(~np.isnan(y), period)
    if cycle is not None and len(seen):
        seen = np.bincount(cycle.season_of(0, len(y))[~np.isnan(y)], minlength=cycle.season_count)
    if period is None or not len(seen) or seen.sum() < FEWEST_CYCLES * np.count_nonzero(seen):
        return []
    length = f"{period:g}" if cycle is None else repr(cycle.name)
    shapes = [f"fourier({length}, {k})" for k in (1, 2, 3, 5, 8) if 2 * k + 1 < period]
    if has_a_level_a_season(period):
        shapes.append(f"season({length})" if seen.all() else observed_season_terms(y, int(period), cycle))
    options = {"order": (1, 0), "link": "log", "distribution": "negbin"}
    return [Candidate(INGARCH, options, terms) for terms in ("", *shapes)]


def first_round(source: Source, terms: str) -> Iterator[Candidate]:
    """Each class at its lowest orders, with each kind of distribution."""
    for order in (0, 1):
        for innovation in ("poisson", "negbin", "zip"):
            yield Candidate(INAR, {"order": order, "innovation": innovation}, terms)
    yield Candidate(INAR, {"order": 1, "innovation": "negbin", "thinning": "negbin"}, terms)
    plain = not terms and not source.matrices["exog"].shape[1]
    for link, distribution in (
        ("identity", "poisson"),
        ("identity", "negbin"),
        ("identity", "negbin1"),
        ("log", "negbin"),
    ):
        yield Candidate(INGARCH, {"order": (1, 1), "link": link, "distribution": distribution}, terms)
    yield Candidate(GammaCox, {}, terms)
    if _has_clear_trend(source.table.y):
        yield Candidate(TimeVaryingPoisson, {"intensity": "linear", "link": "log"}, terms)
    yield Candidate(CompoundPoisson, {"sizes": (1, 2), "intensity": "constant"}, terms)
    if plain and np.nanvar(source.table.y) > 1.5 * np.nanmean(source.table.y):
        sizes = tuple(range(1, int(min(np.nanmax(source.table.y), _LARGEST_BATCH)) + 1))
        yield Candidate(CompoundPoisson, {"sizes": sizes, "intensity": "constant"})
    if plain:
        yield Candidate(INGARCH, {"integrated": True, "distribution": "negbin1"})
        yield Candidate(MixedPoisson, {"k_components": 2, "weights": "constant"})
    if plain and source.table.exposure is None:
        yield Candidate(ZMGINAR, {})


def _has_clear_trend(y: Array) -> bool:
    """A chance trend costs ever more as it is extrapolated, which AIC does not count, so it must pass at 0.1%."""
    t = np.flatnonzero(~np.isnan(y))
    return len(t) > 2 and bool(np.ptp(y[t]) > 0 and len(t) * np.corrcoef(t, y[t])[0, 1] ** 2 > 10.83)


def neighbours(candidate: Candidate, fit: Results, period: float | None, nobs: int) -> Iterator[Candidate]:
    """The models one change away from a good one."""
    family, options, terms = candidate
    season = int(period) if period and float(period).is_integer() and 3 < period <= nobs / 6 else None
    changes: list[dict[str, Any]] = []
    if family is INAR:
        order = options["order"]
        changes += [{"innovation": name} for name in ("poisson", "negbin", "geometric", "zip", "zinb", "genpoisson")]
        changes += [{"order": order + 1}] if isinstance(order, int) and order < min(6, nobs // 15) else []
        changes += [{"order": (1, season)}] if season else []
        changes += [{"thinning": "negbin"}] if order else []
    elif family is INGARCH and "order" in options:
        p, q = options["order"]
        changes += [{"distribution": name} for name in ("poisson", "negbin", "negbin1")]
        changes += [{"order": (p, 0)}, {"order": (p, 1)}]
        changes += [{"order": (p + 1, q)}] if isinstance(p, int) and p < min(4, nobs // 15) else []
        changes += [{"order": ((1, season), q)}] if season else []
    elif family is MixedPoisson and options["k_components"] < 4:
        changes.append({"k_components": options["k_components"] + 1})
    elif family is CompoundPoisson:
        sizes = options["sizes"]
        for least in (0, 2):
            # Batches of 1 stay, however rare: without them, some counts would be impossible.
            kept = tuple(size for size in sizes if size == 1 or fit.tvalues[f"lambda0[{size}]"] > least)
            changes += [{"sizes": kept}] if len(kept) > 1 else []
        changes += [{"sizes": (*sizes, sizes[-1] + 1)}] if len(sizes) < 5 else []
    elif family is ZMGINAR and nobs >= 300:
        # A regime shows only in the persistence, which a shorter series cannot tell apart.
        changes.append({"k_regimes": 2})
    for change in changes:
        yield Candidate(family, options | change, terms)


def adapt(source: Source, rules: Rules, terms: str) -> Source:
    """The user's data as a class with these rules would have read them, with time terms added."""
    given, formula = source.designs["exog"], source.recipe.formula
    design: Design
    if rules.labels:
        design = LabelsDesign(())
    elif isinstance(given, FormulaDesign):
        formula = replace(given.formula, text=f"{given.formula.text} + {terms}") if terms else given.formula
        design = FormulaDesign(formula, given.variables, given.clock, rules.constant, given.constant)
    elif terms:
        names = [
            name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})" for name in given.variables
        ]
        design = FormulaDesign(
            Formula("~ " + " + ".join([*names, terms]), {}), given.variables, None, rules.constant, True
        )
    else:
        design = ColumnsDesign(given.variables, rules.constant, True)
    return Source.learn(replace(source.recipe, rules=rules, formula=formula), source.table, {"exog": design})
