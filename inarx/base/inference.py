"""The part of the results that is about the parameters: estimates, standard errors and tests."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from inarx._typing import Array
from inarx._warnings import warn
from inarx.base.checks.terms import t_test_pairwise, wald_test_terms
from inarx.base.cov_types import count_clusters, read_covariance
from inarx.base.fit import Fit, record_fit
from inarx.base.labelled import labels_for
from inarx.base.profile import profile_intervals
from inarx.base.summary import TTestResults
from inarx.estimation.search import Search
from inarx.inputs.formulas.formula import through_patsy
from inarx.inputs.options import listed, read_choice, read_flag, read_real


class Sandwich(NamedTuple):
    """V = −mean(∂ψ/∂θ′) and W = mean(ψψ′), for the estimating equations Σψ_t(θ) = 0."""

    V: pd.DataFrame
    W: pd.DataFrame


class Inference(LikelihoodModelResults):
    """Wald inference from a `Fit`, on the normal approximation or with Student's t."""

    def __init__(self, model: Any, fit: Fit, llf: float | None = None) -> None:
        self.model, self.record = model, fit
        if llf is not None:
            self.llf = llf

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.record, vars(self).get("llf"))

    # These describe the fit, and setting one would change only its label. So they are read-only.

    @property
    def method(self) -> str:
        return self.record.method

    @property
    def cov_type(self) -> str:
        return self.record.cov_type

    @property
    def converged(self) -> bool:
        return self.record.converged

    @property
    def nobs(self) -> int:
        return self.model.nobs

    @property
    def scale(self) -> float:
        """The factor on the covariance, which is 1 unless the fit was given a `scale`."""
        return self.record.scale

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The options of the covariance. Any groups are numbered, with −1 for a period that has no term."""
        options = dict(self.record.cov_kwds)
        if "groups" in options:
            options["groups"] = pd.Series(options["groups"], self.fitted_model.source.table.calendar.index)
        return options

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the search ended. As in statsmodels, ``fopt`` is minus the log-likelihood per term."""
        fit, model = self.record, self.fitted_model
        llf = self.llf if model is self.model else model.loglike(self.valid_params)
        return {
            "converged": fit.converged,
            "iterations": fit.iterations,
            "warnflag": int(not fit.converged),
            "fopt": -llf / model.nobs if model.nobs else np.nan,
        }

    @property
    def df_resid_inference(self) -> int:
        """The degrees of freedom of t and F tests: `df_resid`, or with clusters one less than their number."""
        if self.record.df is not None:
            return self.record.df
        if self.cov_type == "cluster" and self.record.cov_kwds.get("df_correction", True):
            return count_clusters(self.record.cov_kwds) - 1
        # The covariance belongs to the fitted sample, however few new rows `extend` has.
        return self.df_resid if self.record.hold_back is None else self.fitted_model.nobs - self.df_model

    @property
    def use_t(self) -> bool:
        """Whether inference uses Student's t on `df_resid` degrees of freedom, in place of the normal law.

        Setting it changes `pvalues`, `conf_int`, the summary and `t_test`, and makes F tests of the Wald tests. A
        bootstrap keeps its percentile intervals.
        """
        return self.record.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self.record = replace(self.record, use_t=bool(value))

    def _critical_value(self, alpha: float) -> float:
        """The half-width of an interval at the level 1 − alpha, in standard errors."""
        tail = read_real("alpha", alpha, 0, 1) / 2
        return -float(special.stdtrit(self.df_resid_inference, tail) if self.use_t else special.ndtri(tail))

    @property
    def _pvalues(self) -> Array:
        lower = -np.abs(self._z)
        return 2 * (special.stdtr(self.df_resid_inference, lower) if self.use_t else special.ndtr(lower))

    @cached_property
    def fitted_model(self) -> Any:
        """The model on the sample that gave the estimates, which `append` and `apply` leave behind."""
        source = self.model.source
        table = source.training if self.record.sample is None else self.record.sample
        return self.model if table is source.table else self.model.on(source.with_table(table), self.record.hold_back)

    @cached_property
    def valid_params(self) -> Array:
        """The parameters or, if they are outside the valid region, the point that stands in for them."""
        fit = self.record
        if fit.valid is not None:
            return fit.valid
        if self.method in ("mle", "fixed"):
            return fit.params
        model = self.fitted_model
        return model.valid_point(self.method, fit.params, Search(fit.restrict(model.family.space)))

    @property
    def _is_outside(self) -> bool:
        """Whether the estimates lie outside the valid region of the sample that was fitted."""
        params = self.record.params
        return not (np.array_equal(self.valid_params, params) or self.fitted_model.family.space.contains(params))

    def _by_name(self, values: Array) -> Any:
        labels = labels_for(self.model.family.space.names)
        return labels.series(values) if values.ndim == 1 else labels.frame(values)

    @cached_property
    def _loglikeobs(self) -> Array:
        return self.model.loglikeobs(self.valid_params)

    @cached_property
    def _bse(self) -> Array:
        pairs = zip(self.record.cov.diagonal().tolist(), self.record.no_error.tolist())
        return np.array([math.nan if no_error or variance < 0 else math.sqrt(variance) for variance, no_error in pairs])

    @cached_property
    def _z(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.record.params / self._bse

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._by_name(self.record.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. NaN for a parameter that is fixed, pinned to a boundary or not identified."""
        return self._by_name(self._bse)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self._by_name(self._z)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, from the normal law or, with `use_t`, from Student's t."""
        return self._by_name(self._pvalues)

    def _intervals(self, alpha: float) -> Array:
        tail = read_real("alpha", alpha, 0, 1) / 2
        if self.record.draws is not None:
            return np.where(self.record.fixed, np.nan, np.quantile(self.record.draws, [tail, 1 - tail], axis=0)).T
        fit = self.record
        critical = self._critical_value(alpha)
        plain = fit.params[:, None] + np.outer(self._bse, [-critical, critical])
        if fit.cov_kind != "corrected":
            return plain
        lower, upper = fit.restrict(self.fitted_model.family.space).ranges
        centre, spread = fit.normal_law(fit.params.clip(lower, upper))
        side = np.sign(centre - fit.params.clip(lower, upper))
        errors = np.fmax(self._bse, np.sqrt(spread.diagonal().clip(0)))
        # An estimate that the data say nothing of may lie anywhere in its range.
        errors[fit.no_error & (errors == 0)] = np.inf
        low = np.where(side > 0, lower, np.maximum(centre - critical * errors, lower))
        high = np.where(side < 0, upper, np.minimum(centre + critical * errors, upper))
        is_limited = (np.isfinite(lower) | np.isfinite(upper) | (side != 0)) & ~fit.fixed
        return np.where(is_limited[:, None], np.column_stack([low, high]), plain)

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald", cols: Any = None) -> pd.DataFrame:
        """Confidence intervals at the level 1 − alpha, in columns 0 and 1.

        "wald" takes them from the covariance, and a bootstrap gives its percentiles. "profile" gives the values that a
        likelihood ratio test accepts. Those stay in the valid region and follow the likelihood's skew, but they trust
        the model's distribution, whatever `cov_type` is. A fixed parameter has NaN. `cols` chooses parameters, by
        name or by position.
        """
        is_wald = read_choice("method", method, ("wald", "profile")) == "wald"
        index = self.params.index
        chosen = index if cols is None else [index[one] if isinstance(one, Integral) else one for one in np.ravel(cols)]
        names = [read_choice("cols", name, index) for name in chosen]
        intervals = self._intervals(alpha) if is_wald else self._profile_intervals(alpha, index.isin(names))
        frame = pd.DataFrame(intervals, index)
        return frame if cols is None else frame.loc[names]

    def _profile_intervals(self, alpha: float, chosen: Array) -> Array:
        model, params = self.fitted_model, self.record.params
        if self.method != "mle" or model.family.likelihood_kind == "penalised":
            raise ValueError('Profile intervals need a fit by method="mle" that has no penalty. Use method="wald".')
        space, critical = self.record.restrict(model.family.space), self._critical_value(alpha)
        # A parameter that is estimated beside the likelihood, as BRCINAR's phi is, keeps its Wald interval.
        beside = ~model.hessian(params).any(axis=0) & np.isfinite(self._bse)
        intervals = profile_intervals(model, space.holding(beside, params), params, self._bse, critical, chosen)
        return np.where(beside[:, None], self._intervals(alpha), intervals)

    @property
    def draws(self) -> pd.DataFrame | None:
        """The bootstrap's estimates, a row for each refit that worked. None for any other covariance."""
        draws = self.record.draws
        return None if draws is None else pd.DataFrame(draws, columns=self.params.index, copy=True)

    @property
    def failed_refits(self) -> int:
        """The number of the bootstrap's refits that failed, and are left out of `draws`."""
        return 0 if self.record.draws is None else self.record.cov_kwds["reps"] - len(self.record.draws)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the estimates. It takes the arguments of statsmodels' method."""
        return self._plain.cov_params(*args, **kwargs) if args or kwargs else self._by_name(self.record.cov)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params()

    @property
    def sandwich(self) -> Sandwich:
        """V and W, such that `cov_params()` is V⁻¹WV⁻ᵀ/nobs at an interior optimum."""
        return Sandwich(self._by_name(self.record.V), self._by_name(self.record.W))

    def get_robustcov_results(self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any) -> Self:
        """New results with the same estimates and another covariance. The keywords are `fit`'s `cov_kwds`."""
        fit, model = self.record, self.fitted_model
        if fit.method == "fixed":
            raise ValueError("These parameters were given, not estimated, so they have no covariance. Use fit().")
        cov_type, cov_kwds = read_covariance(model, fit.method, cov_type, cov_kwds)
        # A fit does not keep its estimating equations. A search from its own estimates gives them again at once.
        search = Search(fit.restrict(model.family.space), fit.params)
        estimate = model.estimate(fit.method, search)
        allowed = 1e-3 * np.nan_to_num(self._bse) + 1e-6 * (1 + np.abs(fit.params))
        if not (np.abs(estimate.params - fit.params) <= allowed)[~fit.no_error].all():
            raise ValueError(
                f'The estimates are not at a clear optimum, so fit the model again with cov_type="{cov_type}".'
            )
        estimate = replace(estimate, params=fit.params, converged=fit.converged, iterations=fit.iterations)
        other = record_fit(model, estimate, fit.method, search, cov_type, cov_kwds)
        if use_t is None:
            # Student's t comes and goes with the default covariance.
            use_t = cov_type == "corrected" or (fit.use_t and fit.cov_type != "corrected")
        kept = {name: getattr(fit, name) for name in ("valid", "sample", "hold_back", "law_chosen")}
        other = replace(other, use_t=read_flag("use_t", use_t), **kept)
        warn(note for note in other.notes if note not in fit.notes)
        return type(self)(self.model, other, vars(self).get("llf"))

    @cached_property
    def llf(self) -> float:
        """The log-likelihood, with every constant."""
        return self.model.loglike(self.valid_params)

    @property
    def df_model(self) -> int:
        """The number of parameters that were not held fixed, less one for each constraint that ties several."""
        return int(np.count_nonzero(~self.record.fixed)) - (0 if self.record.ties is None else len(self.record.ties))

    @property
    def df_resid(self) -> int:
        return self.nobs - self.df_model

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self.df_model

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(-2 * self.llf + np.log(self.nobs) * self.df_model) if self.nobs else np.nan

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's information criterion."""
        return float(-2 * self.llf + 2 * np.log(np.log(self.nobs)) * self.df_model) if self.nobs > 1 else np.nan

    @property
    def _plain(self) -> LikelihoodModelResults:
        """The same estimates as arrays, which is how statsmodels' tests index them."""
        if self.method == "fixed":
            raise ValueError("These parameters were given, not estimated, so they have no covariance. Use fit().")
        plain = LikelihoodModelResults(self.model, self.record.params, self.record.cov)
        plain.df_resid, plain.use_t = self.df_resid_inference, self.use_t
        return plain

    def _test(self, name: str, hypothesis: Any, *args: Any, **kwargs: Any) -> Any:
        test = getattr(self._plain, name)
        try:
            return through_patsy(str(hypothesis), lambda: test(hypothesis, *args, **kwargs))
        except ValueError as error:
            raise ValueError(f"{error}. The parameters are {listed(self.model.param_names)}.") from None

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one by one, such as ``"law = 0"``. One on a pinned parameter gives NaN."""
        test = self._test("t_test", r_matrix, cov_p, use_t)
        untestable = np.ravel(test.sd) == 0
        if untestable.any():
            for name in ("sd", "tvalue", "statistic", "pvalue"):
                values = getattr(test, name)
                setattr(test, name, np.where(untestable.reshape(np.shape(values)), np.nan, values))
        return TTestResults(test)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, use_f: bool | None = None, **kwargs: Any
    ) -> Any:
        """Test linear hypotheses jointly, such as ``"cos12.1 = 0, sin12.1 = 0"``."""
        return self._test("wald_test", r_matrix, cov_p, invcov, use_f, **{"scalar": True, **kwargs})

    def wald_test_terms(
        self,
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
        return wald_test_terms(
            self, read_flag("skip_single", skip_single), extra_constraints or (), combine_terms or ()
        )

    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05, factor_labels: Iterable[str] | None = None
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
        return t_test_pairwise(self, term_name, method, read_real("alpha", alpha, 0, 1), factor_labels)

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        raise NotImplementedError("Results keep their parameters. Use model.fix(params) for results at others.")

    def remove_data(self) -> None:
        raise NotImplementedError("These results need their data to forecast. Keep `params` if that is all you need.")
