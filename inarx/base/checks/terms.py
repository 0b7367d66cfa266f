"""Wald tests of whole terms, such as all the columns of a season, and of the differences within a term."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from inarx._typing import Array
from inarx.inputs.formulas.designs import LabelsDesign
from inarx.inputs.options import listed, read_flag, read_real

if TYPE_CHECKING:
    from inarx.base.model import Model
    from inarx.base.results import Results


def wald_test_terms(
    results: Results,
    skip_single: bool = False,
    extra_constraints: Iterable[tuple[str, Any]] | None = None,
    combine_terms: Iterable[str] | None = None,
    scalar: bool = True,
) -> Any:
    """Test, for each term of the regressors, that all its coefficients are zero.

    Parameters
    ----------
    skip_single : bool
        Leave out the terms that have one coefficient.
    extra_constraints : list of (name, hypothesis), optional
        Further rows, each with a hypothesis as `wald_test` takes it.
    combine_terms : list of str, optional
        Further rows, each of which tests together all the terms whose names contain the string.
    scalar : bool
        Accepted as in statsmodels. The table holds plain numbers either way.

    Returns
    -------
    WaldTestResults
        Its ``table`` has NaN for a term with a coefficient that has no standard error.
    """
    skip_single = read_flag("skip_single", skip_single)
    terms = results.model.term_restrictions()
    tested = {term: matrix for term, matrix in terms.items() if len(matrix) > 1 or not skip_single}
    for word in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        if not (matrices := [matrix for term, matrix in terms.items() if word in term]):
            raise ValueError(f"combine_terms has {word!r}, which is in no term. The terms are {listed(terms)}.")
        tested[word] = np.vstack(matrices)
    rows = {
        term: _row(results, matrix, bool(matrix[:, results.record.no_error].any())) for term, matrix in tested.items()
    }
    rows |= {name: _row(results, hypothesis) for name, hypothesis in extra_constraints or ()}
    if not terms and not rows:
        raise ValueError("The model has no regressors, and so no terms. Name its parameters in wald_test.")
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"])
    if results.use_t:
        return WaldTestResults(None, "F", None, table=table.assign(df_denom=results.df_resid_inference))
    return WaldTestResults(None, "chi2", None, table=table)


def _row(results: Results, hypothesis: Any, untestable: bool = False) -> tuple[float, float, int]:
    if untestable and results.method != "fixed":
        return np.nan, np.nan, len(hypothesis)
    test = results.wald_test(hypothesis)
    return float(test.statistic), float(test.pvalue), int(test.df_num if results.use_t else test.df_denom)


def t_test_pairwise(
    results: Results,
    term_name: str,
    method: str = "hs",
    alpha: float = 0.05,
    factor_labels: Iterable[str] | None = None,
) -> Any:
    """Test the difference between each two levels of a categorical term, such as ``"C(region)"``.

    Parameters
    ----------
    term_name : str
        The term, as `wald_test_terms` names it.
    method : str
        The correction for multiple tests, as in statsmodels' ``multipletests``. The default is Holm and Šidák's.
    alpha : float
        The level at which the corrected p-values reject. The intervals are at 1 − alpha, each by itself.
    factor_labels : list of str, optional
        Other names for the levels.

    Returns
    -------
    MultiCompResult
        Its ``result_frame`` has a row for each pair.
    """
    alpha = read_real("alpha", alpha, 0, 1)
    codings = {
        results.model.coefficient_prefix(role) + name: coding
        for role, design in results.model.source.designs.items()
        for name, coding in design.codings.items()
    }
    if term_name not in codings:
        raise ValueError(f"{term_name!r} is not a categorical term of the formula. Those are: {listed(codings)}.")
    coding, coefficients = codings[term_name].to_numpy(), results.model.term_restrictions()[term_name]
    if len(coefficients) != coding.shape[1]:
        raise ValueError(
            f"{term_name!r} has coefficients for several series or components. Name those to test in t_test."
        )
    levels = list(codings[term_name].index if factor_labels is None else factor_labels)
    if len(levels) != len(coding):
        raise ValueError(f"factor_labels has {len(levels)} labels, but {term_name!r} has {len(coding)} levels.")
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
        result_frame=frame, contrasts=contrasts, term=term_name, contrast_labels=names, term_encoding_matrix=coding
    )


def restrictions_by_name(model: Model) -> dict[str, Array]:
    """The restrictions of each term, found by the names of its columns among those of the parameters."""
    identity, restrictions = np.eye(len(model.param_names)), {}
    for role, design in model.source.designs.items():
        if isinstance(design, LabelsDesign):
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
