"""The part of the results that measures the fit: residuals, criteria, the null model and the deviance."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.base.diagnostic_plots import DiagnosticPlots
from inarx.base.habits import NotDefinedError, NotOffered
from inarx.estimation.chain import Inner, chain_rule
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood, maximum_likelihood
from inarx.estimation.space import Parameter, Space
from inarx.inputs.options import read_choice
from inarx.laws.binomial import Binomial
from inarx.laws.compoisson import ConwayMaxwellPoisson
from inarx.laws.count_law import CountLaw
from inarx.laws.geometric import Geometric
from inarx.laws.negbin import NegativeBinomial
from inarx.laws.poisson import Poisson

# At a given shape these are exponential families, so a count is likeliest when the mean equals it.
_HAVE_DEVIANCE = (Poisson, NegativeBinomial, Geometric, Binomial, ConwayMaxwellPoisson)
_NO_LEVERAGE = "Dependent counts have no hat matrix. detect_interventions() finds the periods that stand out."
_NO_R_SQUARED = "For counts use prsquared, or compare models by their scores with inarx.compare."


class Goodness(DiagnosticPlots):
    """Measures of fit under statsmodels' names. One that a model lacks raises an error that says why."""

    get_influence = NotOffered(_NO_LEVERAGE)
    get_hat_matrix_diag = NotOffered(_NO_LEVERAGE)
    outlier_test = NotOffered(_NO_LEVERAGE)
    rsquared = NotOffered(_NO_R_SQUARED)
    rsquared_adj = NotOffered(_NO_R_SQUARED)
    resid_anscombe = NotOffered("quantile_residuals() are normal under the model, for any law.")
    resid_working = NotOffered("Write resid / fittedvalues, which is that under a log link.")
    get_distribution = NotOffered("get_prediction() has the pmf, cdf and quantiles of each period.")
    get_diagnostic = NotOffered("Call test_dispersion(), test_excess_zeros() or plot_diagnostics() on the results.")
    score_test = NotOffered("Fit the larger model, and use its wald_test or compare_lr_test.")
    mle_settings = NotOffered("The search is always Newton's method, and mle_retvals says how it ended.")
    family = NotOffered("The summary names the law, and get_prediction() has its probabilities.")
    standardized_forecasts_error = NotOffered("Write resid_pearson.")

    @property
    def aicc(self) -> float:
        """Akaike's criterion with Hurvich and Tsai's correction for small samples."""
        spare = self.nobs - self.df_model - 1
        return -2 * self.llf + 2 * self.df_model * self.nobs / spare if spare > 0 else np.inf

    @property
    def bic_llf(self) -> float:
        """The same as `bic`, under the name that statsmodels' GLM has for it."""
        return self.bic

    def info_criteria(self, criteria: str) -> float:
        """One of "aic", "aicc", "bic" and "hqic"."""
        name = criteria.lower() if isinstance(criteria, str) else criteria
        return getattr(self, read_choice("criteria", name, ("aic", "aicc", "bic", "hqic")))

    @property
    def fittedvalues(self) -> Any:
        """The conditional means, one step ahead."""
        return self.model.sample.label(self._fitted, self._fitted_index)

    @property
    def resid(self) -> Any:
        """The values less their conditional means."""
        return self.model.sample.label(
            self.model.sample.in_rows(self.model.sample.y) - self._fitted, self._fitted_index
        )

    @property
    def resid_pearson(self) -> Any:
        """The residuals over their conditional standard deviations."""
        return self.model.sample.label(self._pearson, self._fitted_index)

    @property
    def mu(self) -> Any:
        """The conditional means, which are the same as `fittedvalues`."""
        return self.fittedvalues

    @property
    def resid_response(self) -> Any:
        """The values less their conditional means, which are the same as `resid`."""
        return self.resid

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return float(np.nansum(self._pearson**2))

    @property
    def llf_obs(self) -> Array:
        """The `nobs` terms of the log-likelihood."""
        return self._loglikeobs.copy()

    @property
    def sse(self) -> float:
        """The sum of the squared residuals."""
        return float(np.nansum(self.resid**2))

    @property
    def mse(self) -> float:
        """The mean of the squared residuals."""
        return float(np.nanmean(self.resid**2))

    @property
    def mae(self) -> float:
        """The mean of the absolute residuals."""
        return float(np.nanmean(np.abs(self.resid)))

    # Against the null model.

    @cached_property
    def _null(self) -> Estimate:
        law = self.model.family.law or Poisson()
        held = self.params[self.record.fixed]
        return self._fit_null(law, np.array([held.get(one.name, np.nan) for one in law.shape_parameters]))

    def _fit_null(self, law: CountLaw, held: Array) -> Estimate:
        """Independent counts with one rate or probability. The entries of `held` that are not NaN hold the shape."""
        if not self.model.sample.rules.counts or self.model.sample.rules.several:
            raise NotDefinedError(
                "The null model, as in llnull and prsquared, is defined for a single series of counts. Fit the smaller "
                "model that you have in mind, and use compare_lr_test or inarx.compare."
            )
        self._require_terms()
        y, trials = self._observed, self._term_trials
        sizes = (
            np.ones(len(y))
            if self.model.sample.exposure is None
            else self.model.sample.in_rows(self.model.sample.exposure)
        )
        rate = Parameter("rate", 0.0, np.inf if trials is None else 1.0, unit=1 / sizes.mean())
        space = Space.of([rate, *law.shape_parameters]).holding(np.append(False, ~np.isnan(held)), np.append(0, held))

        def likelihood(params: Array) -> Likelihood:
            terms, gradient, hessian = law.derivatives(y, params[0] * sizes, params[1:], trials)
            arguments = [Inner(slice(0, 1), sizes[:, None], None), *range(1, len(params))]
            return Likelihood(terms, *chain_rule(gradient, hessian, arguments, len(params)))

        level = max(y.sum(), 0.1) / sizes.sum()
        estimate = maximum_likelihood(
            likelihood, [np.array([level, *law.start_from_fit(y, level * sizes, trials)])], space
        )
        if not estimate.converged:
            raise NotDefinedError("The fit of the null model did not converge. Fit it yourself, with order 0.")
        return estimate

    @property
    def _term_trials(self) -> Array | None:
        return self.model.sample.in_rows(self.model.sample.exposure) if self.model.source.recipe.rules.bounded else None

    @property
    def llnull(self) -> float:
        """The log-likelihood of independent counts with one rate, on the same rows and with the same exposure.

        They follow the model's `distribution` or `innovation`, or the Poisson law if it has neither.
        """
        assert self._null.llf is not None
        return self._null.llf

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², 1 − llf/llnull."""
        return 1 - self.llf / self.llnull if self.llnull else np.nan

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Cox and Snell's pseudo R² for "cs", or McFadden's for "mcf"."""
        name = read_choice(
            "kind", kind.lower() if isinstance(kind, str) else kind, ("cs", "cox-snell", "mcf", "mcfadden")
        )
        return self.prsquared if name.startswith("mcf") else float(-np.expm1(-self.llr / self.nobs))

    @property
    def llr(self) -> float:
        """The likelihood ratio statistic against the null model, 2(llf − llnull)."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The χ² p-value of `llr`. It errs on the large side where the null model is on a boundary."""
        df, shapes = self.df_model - self._null.space.dimension, self._null.space.names[1:]
        held = set(self.params.index[self.record.fixed]).difference(shapes)
        is_plain = self.method == "mle" and not held and self.record.ties is None and self.fitted_model is self.model
        if self.model.family.law is None or not is_plain or self.llr < -1e-6:
            raise NotDefinedError(
                "llr has a χ² law only for an unrestricted maximum likelihood fit of a model that contains the null "
                "model. Use compare_lr_test, which works out the right law."
            )
        return float(special.chdtrc(df, max(self.llr, 0.0))) if df > 0 else np.nan

    # Against the saturated model.

    def _law_with_deviance(self) -> tuple[CountLaw, Array]:
        family, law = self.model.family, self.model.family.law
        if not family.follows_law or not isinstance(law, _HAVE_DEVIANCE):
            raise NotDefinedError(
                "A deviance needs counts that, given their conditional mean, are Poisson, negative binomial, binomial "
                "or Conway-Maxwell-Poisson, and this model's are not. Use quantile_residuals() or resid_pearson."
            )
        return law, self.valid_params[family.layout.places("shape")] if law.shape_parameters else np.empty(0)

    @cached_property
    def _saturated(self) -> Array:
        """Each count's log-probability when the mean equals it. At either end of the support it is certain."""
        (law, shape), y, trials = self._law_with_deviance(), self._observed, self._term_trials
        inside, values = (y > 0) if trials is None else (y > 0) & (y < trials), np.zeros(len(y))
        if inside.any():
            values[inside] = law.logpmf(y[inside], y[inside], shape, None if trials is None else trials[inside])
        return values

    @cached_property
    def _deviance_residuals(self) -> Array:
        (law, shape), y, means = self._law_with_deviance(), self._observed, self._one_step.mean
        lost = self._saturated - law.logpmf(y, means, shape, self._term_trials)
        return np.sign(y - means) * np.sqrt(2 * lost.clip(0.0))

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood that is lost against means equal to the counts, with the law's shape held."""
        return float(np.sum(self._deviance_residuals**2))

    @property
    def null_deviance(self) -> float:
        """The deviance of independent counts with one rate and the same shape."""
        law, shape = self._law_with_deviance()
        return float(2 * (self._saturated.sum() - self._fit_null(law, shape).llf))

    @property
    def resid_deviance(self) -> Any:
        """The signed square roots of the terms of `deviance`."""
        return self.model.sample.label(
            self.model.sample.in_rows(self._on_calendar(self._deviance_residuals)), self._fitted_index
        )
