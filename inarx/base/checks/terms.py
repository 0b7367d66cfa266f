"""Wald tests of whole terms, such as all the columns of a season, and of the differences within a term."""

import re
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from inarx._typing import Array
from inarx.inputs.options import listed


def wald_test_terms(
    results: Any, skip_single: bool, extra: Iterable[tuple[str, Any]], combined: Iterable[str]
) -> WaldTestResults:
    terms = results.model.term_restrictions()
    tested = {term: matrix for term, matrix in terms.items() if len(matrix) > 1 or not skip_single}
    for word in [combined] if isinstance(combined, str) else combined:
        if not (matrices := [matrix for term, matrix in terms.items() if word in term]):
            raise ValueError(f"combine_terms has {word!r}, which is in no term. The terms are {listed(terms)}.")
        tested[word] = np.vstack(matrices)
    rows = {
        term: _row(results, matrix, bool(matrix[:, results.record.no_error].any())) for term, matrix in tested.items()
    }
    rows |= {name: _row(results, hypothesis) for name, hypothesis in extra}
    if not terms and not rows:
        raise ValueError("The model has no regressors, and so no terms. Name its parameters in wald_test.")
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"])
    if results.use_t:
        return WaldTestResults(None, "F", None, table=table.assign(df_denom=results.df_resid))
    return WaldTestResults(None, "chi2", None, table=table)


def _row(results: Any, hypothesis: Any, untestable: bool = False) -> tuple[float, float, int]:
    if untestable and results.method != "fixed":
        return np.nan, np.nan, len(hypothesis)
    test = results.wald_test(hypothesis)
    return float(test.statistic), float(test.pvalue), int(test.df_num if results.use_t else test.df_denom)


def t_test_pairwise(
    results: Any, term: str, method: str, alpha: float, labels: Iterable[str] | None
) -> MultiCompResult:
    codings = {
        results.model.coefficient_prefix(role) + name: coding
        for role, design in results.model.source.designs.items()
        for name, coding in design.codings.items()
    }
    if term not in codings:
        raise ValueError(f"{term!r} is not a categorical term of the formula. Those are: {listed(codings)}.")
    coding, coefficients = codings[term].to_numpy(), results.model.term_restrictions()[term]
    if len(coefficients) != coding.shape[1]:
        raise ValueError(f"{term!r} has coefficients for several series or components. Name those to test in t_test.")
    levels = list(codings[term].index if labels is None else labels)
    if len(levels) != len(coding):
        raise ValueError(f"factor_labels has {len(levels)} labels, but {term!r} has {len(coding)} levels.")
    pairs = list(combinations(range(len(levels)), 2))
    contrasts = np.array([coding[second] - coding[first] for first, second in pairs]) @ coefficients
    names = [f"{levels[second]}-{levels[first]}" for first, second in pairs]
    frame = results.t_test(contrasts).summary_frame(xname=names, alpha=alpha)
    # A difference between pinned coefficients has no p-value, and does not count among the tests.
    pvalues = frame["P>|t|" if results.use_t else "P>|z|"].dropna()
    corrected = multipletests(pvalues, alpha, method)[1] if len(pvalues) else []
    frame[f"pvalue-{method}"] = pd.Series(corrected, pvalues.index, dtype=float)
    frame[f"reject-{method}"] = frame[f"pvalue-{method}"] <= alpha
    return MultiCompResult(
        result_frame=frame, contrasts=contrasts, term=term, contrast_labels=names, term_encoding_matrix=coding
    )


def restrictions_by_name(model: Any) -> dict[str, Array]:
    """The restrictions of each term, found by the names of its columns among those of the parameters."""
    identity, restrictions = np.eye(len(model.param_names)), {}
    for role, design in model.source.designs.items():
        if model.sample.rules.labels:
            # Each label has one of the leading parameters, and labels have no effect if those are equal.
            states = identity[: len(design.levels) if design.variables else 0]
            return {design.variables[0]: np.diff(states, axis=0)} if len(states) > 1 else {}
        prefix = model.coefficient_prefix(role)
        in_terms = {column for columns in design.terms.values() for column in columns}
        terms = {column: [column] for column in design.names if column not in in_terms} | design.terms
        for term, columns in terms.items():
            # A column has a coefficient for each series or component, named as in x[2].
            pattern = re.compile(f"({'|'.join(re.escape(prefix + column) for column in columns)})(\\[[^\\]]*\\])?")
            if found := [place for place, name in enumerate(model.param_names) if pattern.fullmatch(name)]:
                restrictions[prefix + term] = identity[found]
    return restrictions
