"""Wald tests of whole terms, such as all the columns of a season."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from inarx.inputs.options import listed


def wald_test_terms(
    results: Any, skip_single: bool, extra: Iterable[tuple[str, Any]], combined: Iterable[str]
) -> WaldTestResults:
    terms = _places(results.model)
    tested = {term: places for term, places in terms.items() if len(places) > 1 or not skip_single}
    for word in [combined] if isinstance(combined, str) else combined:
        tested[word] = [place for term, places in terms.items() if word in term for place in places]
        if not tested[word]:
            raise ValueError(f"combine_terms has {word!r}, which is in no term. The terms are {listed(terms)}.")
    identity, no_error = np.eye(len(results.params)), results._fit.no_error
    rows = {term: _row(results, identity[places], no_error[places].any()) for term, places in tested.items()}
    rows |= {name: _row(results, hypothesis) for name, hypothesis in extra}
    if not terms and not rows:
        raise ValueError("The model has no regressors, and so no terms. Name its parameters in wald_test.")
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"])
    return WaldTestResults(None, "chi2", None, table=table)


def _row(results: Any, hypothesis: Any, untestable: bool = False) -> tuple[float, float, int]:
    if untestable and results.method != "fixed":
        return np.nan, np.nan, len(hypothesis)
    test = results.wald_test(hypothesis)
    return float(test.statistic), float(test.pvalue), int(test.df_denom)


def _places(model: Any) -> dict[str, list[int]]:
    """Each term's coefficients. A column has one for each series or component, named as in ``x[2]``."""
    design = model._source.designs["exog"]
    in_terms = {column for columns in design.terms.values() for column in columns}
    terms = {column: [column] for column in design.names if column not in in_terms} | design.terms
    places = {}
    for term, columns in terms.items():
        pattern = re.compile(f"({'|'.join(map(re.escape, columns))})(\\[[^\\]]*\\])?")
        if found := [place for place, name in enumerate(model.param_names) if pattern.fullmatch(name)]:
            places[term] = found
    return places
