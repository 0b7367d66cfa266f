"""Measures of fit under statsmodels' names: criteria, the null model and the deviance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.base.checks.likelihood_ratio import as_if_law_held, is_of_law
from inarx.base.compatibility import NotDefinedError
from inarx.estimation.likelihood import Inner, Likelihood, chain_rule
from inarx.estimation.search import Search
from inarx.estimation.space import Parameter, Space
from inarx.inputs.options import read_choice, read_flag
from inarx.laws.binomial import Binomial
from inarx.laws.compoisson import ConwayMaxwellPoisson
from inarx.laws.count_law import CountLaw
from inarx.laws.quadratic import Geometric, NegativeBinomial, Poisson

if TYPE_CHECKING:
    from inarx.base.results import Results

# At a given shape these are exponential families, so a count is likeliest when the mean equals it.
_HAVE_DEVIANCE = (Poisson, NegativeBinomial, Geometric, Binomial, ConwayMaxwellPoisson)


def info_criteria(results: Results, criteria: str, *, whole_sample: bool = True) -> float:
    """An information criterion: −2·llf plus a penalty for the parameters. The lower, the better.

    Parameters
    ----------
    criteria : {"aic", "aicc", "bic", "hqic"}
    whole_sample : bool
        Whether to scale it from the `nobs` terms to all the observed periods. Otherwise a lag is rewarded for each
        row that it leaves out of the likelihood.

    Returns
    -------
    float
    """
    name = read_choice("criteria", str(criteria).lower(), ("aic", "aicc", "bic", "hqic"))
    nobs = results.nobs
    size = results.df_model
    if nobs <= (name == "hqic"):
        return np.nan
    if name == "aicc":
        penalty = 2 * nobs / (nobs - size - 1) if nobs > size + 1 else np.inf
    else:
        penalty = 2 if name == "aic" else np.log(nobs) if name == "bic" else 2 * np.log(np.log(nobs))
    value = float(penalty * size - 2 * results.llf_obs.sum())
    # After `extend`, the new rows are the whole sample.
    if not read_flag("whole_sample", whole_sample) or results.record.hold_back is not None:
        return value
    return value * results.model.family.comparable_periods / nobs


def pearson_chi2(results: Results) -> float:
    """The sum of the squared Pearson residuals."""
    return float(np.nansum(results.in_sample.pearson**2))


def sse(results: Results) -> float:
    """The sum of the squared residuals."""
    return float(np.nansum(results.resid**2))


def mse(results: Results) -> float:
    """The mean of the squared residuals."""
    return float(np.nanmean(results.resid**2))


def mae(results: Results) -> float:
    """The mean of the absolute residuals."""
    return float(np.nanmean(np.abs(results.resid)))


def llnull(results: Results) -> float:
    """The log-likelihood of independent counts with one rate, on the same rows and with the same exposure.

    They follow the model's `distribution` or `innovation`, or the Poisson law if it has neither.
    """
    law = results.model.family.law or Poisson()
    held = results.params[results.record.fixed]
    return _fit_null(results, law, np.array([held.get(one.name, np.nan) for one in law.shape_parameters]))


def _fit_null(results: Results, law: CountLaw, held: Array) -> float:
    """The llf of independent counts with one rate. The entries of `held` that are not NaN hold the shape."""
    sample = results.model.sample
    if not sample.rules.counts or sample.rules.several:
        raise NotDefinedError(
            "The null model, as in llnull and prsquared, is defined for a single series of counts. Fit the smaller "
            "model that you have in mind, and use compare_lr_test or inarx.compare."
        )
    results.in_sample.require_terms()
    y = sample.counts
    trials = _trials(results)
    sizes = np.ones(len(y)) if sample.exposure is None else sample.in_rows(sample.exposure)
    rate = Parameter("rate", 0.0, np.inf if trials is None else 1.0, unit=1 / sizes.mean())
    space = Space.of([rate, *law.shape_parameters]).holding(np.append(False, ~np.isnan(held)), np.append(0, held))

    def likelihood(params: Array) -> Likelihood:
        terms, gradient, hessian = law.derivatives(y, params[0] * sizes, params[1:], trials)
        arguments = [Inner(slice(0, 1), sizes[:, None], None), *range(1, len(params))]
        return Likelihood(terms, *chain_rule(gradient, hessian, arguments, len(params)))

    level = max(y.sum(), 0.1) / sizes.sum()
    peak = Search(space).highest(likelihood, [np.array([level, *law.start_from_fit(y, level * sizes, trials)])])
    if peak is None or not peak.converged:
        raise NotDefinedError("The fit of the null model did not converge. Fit it yourself, with order 0.")
    return peak.expansion.value


def _trials(results: Results) -> Array | None:
    sample = results.model.sample
    return None if sample.trials is None else sample.in_rows(sample.trials)


def pseudo_rsquared(results: Results, kind: str = "cs") -> float:
    """A pseudo R², against the null model of `llnull`.

    Parameters
    ----------
    kind : {"cs", "mcf"}
        Cox and Snell's, or McFadden's.

    Returns
    -------
    float
    """
    if read_choice("kind", str(kind).lower(), ("cs", "cox-snell", "mcf", "mcfadden")).startswith("c"):
        return float(-np.expm1(-llr(results) / results.nobs))
    null = llnull(results)
    return float(1 - results.llf_obs.sum() / null) if null else np.nan


def llr(results: Results) -> float:
    """The likelihood ratio statistic against the null model, 2(llf − llnull)."""
    null = llnull(results)
    return float(2 * (results.llf_obs.sum() - null))


def llr_pvalue(results: Results) -> float:
    """The χ² p-value of `llr`. It errs on the large side where the null model is on a boundary."""
    statistic = llr(results)
    fit = results.record
    family = results.model.family
    tested = ~is_of_law(results.model)
    is_plain = fit.method == "mle" and not fit.fixed[tested].any() and fit.ties is None
    has_null = family.law is not None and family.likelihood_kind == "full" and statistic > -1e-6
    if not (is_plain and has_null and results.fitted_model is results.model):
        raise NotDefinedError(
            "llr has a χ² law only for an unrestricted maximum likelihood fit of a model that contains the null "
            "model. Use compare_lr_test, which works out the right law."
        )
    df = int(tested.sum()) - 1
    return float(special.chdtrc(df, as_if_law_held(results, max(statistic, 0.0), df, tested))) if df else np.nan


def _saturated(results: Results) -> tuple[CountLaw, Array, Array]:
    """The law, its shape, and each count's log-probability when the mean equals it."""
    family = results.model.family
    law = family.law
    if not family.follows_law or not isinstance(law, _HAVE_DEVIANCE):
        raise NotDefinedError(
            "A deviance needs counts that, given their conditional mean, are Poisson, negative binomial, binomial "
            "or Conway-Maxwell-Poisson, and this model's are not. Use quantile_residuals() or resid_pearson."
        )
    shape = results.valid_params[family.is_shape]
    y = results.in_sample.observed
    trials = _trials(results)
    # At either end of the support the count is certain.
    inside = (y > 0) if trials is None else (y > 0) & (y < trials)
    values = np.zeros(len(y))
    if inside.any():
        values[inside] = law.logpmf(y[inside], y[inside], shape, None if trials is None else trials[inside])
    return law, shape, values


def resid_deviance(results: Results) -> Any:
    """The signed square roots of the terms of `deviance`."""
    law, shape, saturated = _saturated(results)
    arrays = results.in_sample
    lost = saturated - law.logpmf(arrays.observed, arrays.one_step.mean, shape, _trials(results))
    values = np.sign(arrays.observed - arrays.one_step.mean) * np.sqrt(2 * lost.clip(0.0))
    return arrays.label(values)


def deviance(results: Results) -> float:
    """Twice the log-likelihood that is lost against means equal to the counts, with the law's shape held."""
    return float(np.nansum(resid_deviance(results) ** 2))


def null_deviance(results: Results) -> float:
    """The deviance of independent counts with one rate and the same shape."""
    law, shape, saturated = _saturated(results)
    return float(2 * (saturated.sum() - _fit_null(results, law, shape)))
