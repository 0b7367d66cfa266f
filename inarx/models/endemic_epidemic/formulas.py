"""The formula of one part of the mean, divided into the terms that all series share and those that differ."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import patsy

from inarx.inputs.formulas.formula import through_patsy

# The role of each part's shared regressors in the model's data.
ROLES = {"endemic": "exog", "own": "own", "spread": "spread"}
_LEVELS = {"C(series)": "free", "series": "free", "shrunk(series)": "shrunk", "C(pair)": "pairs", "pair": "pairs"}


class SeriesRegressor(NamedTuple):
    """A term whose values differ between the series: a regressor as it is, or its logarithm."""

    term: str
    regressor: str
    logged: bool


class PartFormula(NamedTuple):
    """`shared` is a formula for the terms that all series share. `levels` is "free", "shrunk", "pairs" or None."""

    shared: str
    regressors: tuple[SeriesRegressor, ...]
    levels: str | None


def split_formula(part: str, text: Any, by_series: Collection[str]) -> PartFormula | None:
    """None if the part is switched off. `by_series` names the regressors that are given for each series."""
    if text is None:
        return None
    if not isinstance(text, str):
        raise TypeError(f'{part} must be a formula such as "1" or "fourier(52, 1)", or None, not {text!r}.')
    description = through_patsy(text, lambda: patsy.ModelDesc.from_formula(text))
    if description.lhs_termlist:
        raise ValueError(f"{part} is {text!r}, but it must be only the right side of a formula.")
    if not description.rhs_termlist:
        return None
    shared, regressors, levels = ["1" if patsy.INTERCEPT in description.rhs_termlist else "0"], [], []
    for term in description.rhs_termlist:
        code = term.name()
        logged = re.fullmatch(r"(?:np\.)?log\((\w+)\)", code)
        regressor = logged[1] if logged else code
        names = set(re.findall(r"[^\W\d]\w*", re.sub(r"\"[^\"]*\"|'[^']*'", "", code)))
        if code in _LEVELS:
            levels.append(_LEVELS[code])
        elif regressor in by_series:
            regressors.append(SeriesRegressor(code, regressor, bool(logged)))
        elif differing := sorted(names & {*by_series, "series", "pair"}):
            raise ValueError(
                f"The term {code!r} of {part} reads {differing[0]!r}, which differs between the series. Such a term "
                "must be C(series), shrunk(series), C(pair), a regressor's name, or np.log of one. Work out any "
                "other beforehand, and pass it in exog."
            )
        elif term.factors:
            shared.append(code)
    if len(levels) > 1:
        raise ValueError(f"{part} is {text!r}, but it may have only one of C(series), shrunk(series) and C(pair).")
    if levels == ["pairs"] and part != "spread":
        raise ValueError(f"C(pair) belongs in spread, not in {part}.")
    if levels and levels != ["shrunk"]:
        # Free levels take the intercept's place, so the shared terms are coded as they would be beside one.
        shared[0] = "1"
    return PartFormula(" + ".join(shared), tuple(regressors), levels[0] if levels else None)
