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
from inarx.inputs.dates.cycles import Cycle
from inarx.inputs.formulas.designs import ColumnsDesign, Design, LabelsDesign
from inarx.inputs.formulas.formula import Formula
from inarx.inputs.formulas.formula_design import FormulaDesign
from inarx.inputs.tables.source import Rules, Source
from inarx.models.gamma_cox import GammaCox
from inarx.models.glarma import GLARMA
from inarx.models.inar import INAR
from inarx.models.ingarch import INGARCH
from inarx.models.intensity import CompoundPoisson, TimeVaryingPoisson
from inarx.models.mixed_poisson import MixedPoisson
from inarx.models.zmginar import ZMGINAR

_LARGEST_BATCH = 12
# The likelihoods of batches and of thinning are sums whose length grows with the count.
# Beyond this count, batches of a few events cannot be told apart.
_TOO_LARGE_FOR_BATCHES = 1_000
# Beyond the first of these, survivors are all but normal, and INGARCH describes the same series at a cost that does not
# grow. The plainest INAR(1) is still tried up to the second.
_LARGE_FOR_THINNING, _TOO_LARGE_FOR_THINNING = 10_000, 500_000
TREND = "trend()"


class Candidate(NamedTuple):
    """A class with its options, and time terms to add to the user's regressors."""

    family: type[Model]
    options: dict[str, Any]
    season: str = ""
    trend: bool = False

    @property
    def terms(self) -> str:
        return " + ".join(term for term in (TREND if self.trend else "", self.season) if term)

    @property
    def name(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.family.__name__}({options})" + (f" + {self.terms}" if self.terms else "")

    @property
    def extrapolates(self) -> bool:
        """Whether the search has given it a trend, as a term or as a rate that changes with time."""
        return self.trend or self.family is TimeVaryingPoisson

    @property
    def law(self) -> str | None:
        """The name of the law, in a class that has a choice of them."""
        return self.options.get("innovation", self.options.get("distribution"))


def seasonal_screen(source: Source, period: float | None, cycle: Cycle | None, trend: bool) -> list[Candidate]:
    """One flexible model with each seasonal shape, to settle which the others should try.

    The shapes follow the `cycle` if there is one, and otherwise count rows.
    """
    y = source.table.y
    seen = count_by_season(~np.isnan(y), period)
    if cycle is not None and len(seen):
        seen = np.bincount(cycle.season_of(0, len(y))[~np.isnan(y)], minlength=cycle.season_count)
    if period is None or not len(seen) or seen.sum() < FEWEST_CYCLES * np.count_nonzero(seen):
        return []
    length = f"{period:g}" if cycle is None else repr(cycle.name)
    most = _most_levels(y, period)
    shapes = [f"fourier({length}, {k})" for k in (1, 2, 3, 5, 8) if 2 * k + 1 < period and 2 * k + 1 <= most]
    if has_a_level_a_season(period) and period <= most:
        shapes.append(f"season({length})" if seen.all() else observed_season_terms(y, int(period), cycle))
    link, law = ("logit", "betabinomial") if source.recipe.rules.bounded else ("log", "negbin")
    options = {"order": (1, 0), "link": link, "distribution": law}
    return [Candidate(INGARCH, options, shape, trend) for shape in ("", *shapes)]


def _most_levels(y: Array, period: float) -> float:
    """The most coefficients that a seasonal shape may have, with its constant.

    Among many zeros, a rich shape can pick out the seasons in which a few counts chanced to fall. So it needs two
    positive counts for each coefficient, unless the same seasons have them cycle after cycle.
    """
    positive = count_by_season(y > 0, period)
    is_sparse = np.count_nonzero(y == 0) > positive.sum() / 2
    return max(positive.sum() / 2, 3) if is_sparse and positive.sum() < 2 * np.count_nonzero(positive) else np.inf


def is_worth_fitting(candidate: Candidate, y: Array, period: float | None) -> bool:
    """False for a candidate that would take long on these counts, and has nothing that a quicker one lacks."""
    family, options = candidate.family, candidate.options
    if family is CompoundPoisson:
        return bool(np.nanmax(y) <= _TOO_LARGE_FOR_BATCHES)
    if family is INAR and options["order"] != 0 and (largest := np.nanmax(y)) > _LARGE_FOR_THINNING:
        is_plain = options["order"] == 1 and "thinning" not in options and candidate.law in ("poisson", "negbin")
        return is_plain and bool(largest <= _TOO_LARGE_FOR_THINNING)
    if candidate.season and options.get("link") == "identity":
        # A season of zeros presses an additive mean against its floor, which the log link does not have.
        has_zeros_alone = (count_by_season(y > 0, period) == 0) & (count_by_season(y == 0, period) > 0)
        return not (has_a_level_a_season(period) and has_zeros_alone.any())
    return True


def first_round(source: Source, season: str, trend: bool) -> Iterator[Candidate]:
    """Each class at its lowest orders, with each kind of distribution."""
    if source.recipe.rules.bounded:
        models = _bounded_models()
    elif trend:
        models = _models_for_a_trend()
    else:
        models = _unbounded_models(source, plain=not season and not source.matrices["exog"].shape[1])
    return (Candidate(family, options, season, trend) for family, options in models)


def _bounded_models() -> Iterator[tuple[type[Model], dict[str, Any]]]:
    for law in ("binomial", "betabinomial"):
        for order, link in (((0, 0), "logit"), ((1, 0), "identity"), ((1, 1), "logit")):
            yield INGARCH, {"order": order, "link": link, "distribution": law}
        yield GLARMA, {"order": (1, 0), "distribution": law}


def _models_for_a_trend() -> Iterator[tuple[type[Model], dict[str, Any]]]:
    """A short list, since the best of each other class gets the trend as one of its `neighbours`."""
    for law in ("poisson", "negbin"):
        for order in (0, 1):
            yield INAR, {"order": order, "innovation": law}
    for link in ("identity", "log"):
        yield INGARCH, {"order": (1, 1), "link": link, "distribution": "negbin"}
    yield GLARMA, {"order": (1, 0), "distribution": "negbin"}


def _unbounded_models(source: Source, plain: bool) -> Iterator[tuple[type[Model], dict[str, Any]]]:
    """`plain` says that there are no regressors, neither the user's nor seasonal ones."""
    y = source.table.y
    variance, mean = np.nanvar(y), np.nanmean(y)
    for order in (0, 1):
        for law in ("poisson", "negbin", "compoisson" if 0 < variance < 0.8 * mean else "zip"):
            yield INAR, {"order": order, "innovation": law}
    yield INAR, {"order": 1, "innovation": "negbin", "thinning": "negbin"}
    for link, law in (("identity", "poisson"), ("identity", "negbin"), ("identity", "negbin1"), ("log", "negbin")):
        yield INGARCH, {"order": (1, 1), "link": link, "distribution": law}
    if 0 < variance < 0.8 * mean:
        yield INGARCH, {"order": (1, 0), "link": "log", "distribution": "compoisson"}
    yield GLARMA, {"order": (1, 0), "distribution": "negbin"}
    yield GammaCox, {}
    if _has_clear_trend(y):
        yield TimeVaryingPoisson, {"intensity": "linear", "link": "log"}
    yield CompoundPoisson, {"sizes": (1, 2), "intensity": "constant"}
    if plain and variance > 1.5 * mean:
        sizes = tuple(range(1, int(min(np.nanmax(y), _LARGEST_BATCH)) + 1))
        yield CompoundPoisson, {"sizes": sizes, "intensity": "constant"}
    if plain:
        yield INGARCH, {"integrated": True, "distribution": "negbin1"}
        yield MixedPoisson, {"k_components": 2, "weights": "constant"}
    if plain and source.table.exposure is None:
        yield ZMGINAR, {}


def _has_clear_trend(y: Array) -> bool:
    """A chance trend costs ever more as it is extrapolated, which AIC does not count, so it must pass at 0.1%."""
    t = np.flatnonzero(~np.isnan(y))
    return len(t) > 2 and bool(np.ptp(y[t]) > 0 and len(t) * np.corrcoef(t, y[t])[0, 1] ** 2 > 10.83)


def _other_laws(candidate: Candidate, fit: Results) -> list[str]:
    """The laws worth trying. Those for a small variance or for many zeros wait for a sign of either in the fit."""
    if candidate.law in ("binomial", "betabinomial"):
        return ["binomial", "betabinomial"]
    y, mean = fit.model.endog[fit.model.sample.rows], np.asarray(fit.fittedvalues)
    dispersion = np.mean(np.square(fit.resid_pearson))
    laws = ["poisson", "negbin"]
    if np.ptp(y) and dispersion < 1 - 1.5 * np.sqrt(2 / len(y)):
        laws.append("compoisson")
    if candidate.family is INAR:
        return [*laws, "geometric", "zip", "zinb", "genpoisson"]
    laws.append("negbin1")
    zeros = np.exp(-mean).sum()
    if np.count_nonzero(y == 0) > zeros + np.sqrt(zeros):
        laws += ["zip", "zinb"]
    return laws


def neighbours(candidate: Candidate, fit: Results, period: float | None, nobs: int, trend: bool) -> Iterator[Candidate]:
    """The models one change away from a good one. `trend` says whether one may be added."""
    family, options = candidate.family, candidate.options
    season = int(period) if period and float(period).is_integer() and 3 < period <= nobs / 6 else None
    changes: list[dict[str, Any]] = []
    if family is INAR:
        order = options["order"]
        changes += [{"innovation": name} for name in _other_laws(candidate, fit)]
        changes += [{"order": order + 1}] if isinstance(order, int) and order < min(6, nobs // 15) else []
        changes += [{"order": (1, season)}] if season else []
        changes += [{"thinning": "negbin"}] if order else []
    elif family is INGARCH and "order" in options:
        p, q = options["order"]
        changes += [{"distribution": name} for name in _other_laws(candidate, fit)]
        changes += [{"order": (p, 0)}, {"order": (p, 1)}] if p else []
        changes += [{"order": (p + 1, q)}] if isinstance(p, int) and p < min(4, nobs // 15) else []
        changes += [{"order": ((1, season), q)}] if season else []
    elif family is GLARMA:
        changes += [{"distribution": name} for name in _other_laws(candidate, fit)]
        changes += [{"order": order} for order in ((0, 1), (2, 0))]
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
        yield candidate._replace(options=options | change)
    if trend and family in (INAR, INGARCH, GLARMA, GammaCox) and "integrated" not in options:
        yield candidate._replace(trend=not candidate.trend)


def adapt(source: Source, rules: Rules, terms: str) -> Source:
    """The user's data as a class with these rules would have read them, with time terms added."""
    rules = rules._replace(bounded=source.recipe.rules.bounded)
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
