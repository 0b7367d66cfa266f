"""Linear hypotheses on the parameters: their covariance, Wald tests, tests of whole terms, and constraints on a fit."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import qr
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from inarx._typing import Array
from inarx._warnings import warn
from inarx.base.cov_types import read_covariance
from inarx.base.fit import record_fit
from inarx.base.reporting.tables import TTestResults
from inarx.estimation.search import Search
from inarx.inputs.formulas.designs import LabelsDesign
from inarx.inputs.formulas.formula import through_patsy
from inarx.inputs.options import listed, read_flag, read_real

if TYPE_CHECKING:
    from inarx.base.model import Model
    from inarx.base.results import Results

Own = TypeVar("Own", bound="Results")
# With each constraint scaled to length 1, anything smaller than this is rounding.
_ROUNDING = 1e-10


def get_robustcov_results(results: Own, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any) -> Own:
    """The same estimates with another covariance.

    Parameters
    ----------
    cov_type, use_t, **cov_kwds
        As in `Model.fit`.

    Returns
    -------
    Results
    """
    fit = results.record
    model = results.fitted_model
    _require_estimates(results)
    cov_type, cov_kwds = read_covariance(model, fit.method, cov_type, cov_kwds)
    # A fit does not keep its estimating equations. A search from its own estimates gives them again at once.
    search = Search(fit.restrict(model.family.space), fit.params)
    estimate = model.estimate(fit.method, search)
    allowed = 1e-3 * np.nan_to_num(fit.bse) + 1e-6 * (1 + np.abs(fit.params))
    if not (np.abs(estimate.params - fit.params) <= allowed)[~fit.no_error].all():
        raise ValueError(
            f'The estimates are not at a clear optimum, so fit the model again with cov_type="{cov_type}".'
        )
    estimate = replace(estimate, params=fit.params, converged=fit.converged, iterations=fit.iterations)
    if use_t is None:
        # Student's t comes and goes with the default covariance.
        use_t = cov_type == "corrected" or (fit.use_t and fit.cov_type != "corrected")
    kept = {name: getattr(fit, name) for name in ("valid", "sample", "hold_back", "law_chosen")}
    other = record_fit(model, estimate, fit.method, search, cov_type, cov_kwds, use_t=read_flag("use_t", use_t), **kept)
    warn(note for note in other.notes if note not in fit.notes)
    return type(results)(results.model, other)


def _require_estimates(results: Results) -> None:
    if results.method == "fixed":
        raise ValueError("These parameters were given, not estimated, so they have no covariance. Use fit().")


def _plain(results: Results) -> LikelihoodModelResults:
    """The same estimates as arrays, which is how statsmodels' tests index them."""
    _require_estimates(results)
    plain = LikelihoodModelResults(results.model, results.record.params, results.record.cov)
    plain.df_resid = results.df_resid_inference
    plain.use_t = results.use_t
    return plain


def _parsed(hypothesis: Any, names: Sequence[str], use: Callable[[], Any]) -> Any:
    """What `use` makes of a hypothesis that it hands to patsy. Its error lists the parameters."""
    try:
        return through_patsy(str(hypothesis), use)
    except ValueError as error:
        raise ValueError(f"{error}. The parameters are {listed(names)}.") from None


def cov_params(results: Results, *args: Any, **kwargs: Any) -> Any:
    """The covariance of the estimates.

    Parameters
    ----------
    *args, **kwargs
        Those of statsmodels' method, such as ``r_matrix``.

    Returns
    -------
    DataFrame, or an array if there are arguments
    """
    return _plain(results).cov_params(*args, **kwargs) if args or kwargs else results.by_name(results.record.cov)


def t_test(results: Results, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> TTestResults:
    """Test linear hypotheses one by one.

    Parameters
    ----------
    r_matrix, cov_p, use_t
        As in statsmodels. The hypotheses may be text, such as ``"law = 0"``.

    Returns
    -------
    ContrastResults
        A hypothesis on a fixed or pinned parameter has NaN.
    """
    plain = _plain(results)
    test = _parsed(r_matrix, results.model.param_names, lambda: plain.t_test(r_matrix, cov_p, use_t))
    untestable = np.ravel(test.sd) == 0
    if untestable.any():
        for name in ("sd", "tvalue", "statistic", "pvalue"):
            values = getattr(test, name)
            setattr(test, name, np.where(untestable.reshape(np.shape(values)), np.nan, values))
    return TTestResults(test)


def wald_test(
    results: Results, r_matrix: Any, cov_p: Any = None, invcov: Any = None, use_f: bool | None = None, **kwargs: Any
) -> Any:
    """Test linear hypotheses jointly.

    Parameters
    ----------
    r_matrix, cov_p, invcov, use_f, **kwargs
        As in statsmodels. The hypotheses may be text, such as ``"cos12.1 = 0, sin12.1 = 0"``.

    Returns
    -------
    ContrastResults
        An F test if the results `use_t`, and otherwise a χ² test.
    """
    test = partial(_plain(results).wald_test, r_matrix, cov_p, invcov, use_f, **{"scalar": True, **kwargs})
    return _parsed(r_matrix, results.model.param_names, test)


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
        table["df_denom"] = results.df_resid_inference
    return WaldTestResults(None, "F" if results.use_t else "chi2", None, table=table)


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
    coding = codings[term_name].to_numpy()
    coefficients = results.model.term_restrictions()[term_name]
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
    identity = np.eye(len(model.param_names))
    restrictions = {}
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


def read_constraints(constraints: Any, names: Sequence[str]) -> tuple[dict[str, float], Array | None]:
    """The values of the parameters that R·params = q settles, and the rows [R | q] that tie the others, if any."""
    parsed = _parsed(constraints, names, lambda: patsy.DesignInfo(list(names)).linear_constraint(constraints))
    rows = np.column_stack([parsed.coefs, parsed.constants]).astype(float)
    lengths = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    if not (np.isfinite(rows).all() and lengths.all()):
        raise ValueError("Each constraint must have finite numbers, and involve a parameter.")
    rows /= lengths

    # Solve for as many parameters as there are independent constraints.
    _, triangle, order = qr(rows[:, :-1], mode="economic", pivoting=True)
    solved = order[: np.count_nonzero(np.abs(triangle.diagonal()) > _ROUNDING)]
    reduced = np.linalg.lstsq(rows[:, solved], rows, rcond=None)[0]
    if not np.allclose(rows[:, solved] @ reduced, rows, rtol=_ROUNDING, atol=_ROUNDING):
        raise ValueError(f"The constraints contradict each other: {constraints!r}.")
    reduced[:, :-1][np.abs(reduced[:, :-1]) < _ROUNDING] = 0.0
    alone = np.count_nonzero(reduced[:, :-1], axis=1) == 1
    fixed = {names[place]: float(value) + 0.0 for place, value in zip(solved[alone], reduced[alone, -1])}
    return fixed, None if alone.all() else reduced[~alone]


def show_ties(ties: Array, names: Sequence[str]) -> str:
    """The equalities in words, such as "a - b = 0"."""
    equations = []
    for *weights, value in ties:
        terms = [
            f"{'-' if weight < 0 else '+'} {'' if np.isclose(abs(weight), 1) else f'{abs(weight):g} '}{name}"
            for weight, name in zip(weights, names)
            if weight
        ]
        equations.append(f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}")
    return "; ".join(equations)
