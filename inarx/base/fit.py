"""The record of a fit: everything about it that the model and the parameters do not determine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, EstimationWarning, Note
from inarx.base import bootstrap
from inarx.base.cov_types import COV_TYPES, bread_and_meat, count_clusters, pearson_dispersion
from inarx.base.family import Family
from inarx.base.unsettled import find_runaways, widen_weak_lags
from inarx.estimation.covariance import Covariance, sandwich
from inarx.estimation.estimate import Estimate
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.options import listed
from inarx.inputs.tables.table import Table

if TYPE_CHECKING:
    from inarx.base.model import Model

METHOD_NAMES = {
    "mle": "maximum likelihood",
    "cls": "conditional least squares",
    "yule_walker": "Yule-Walker",
    "moments": "moments",
    "fixed": "given parameters",
}
OUTSIDE_THE_REGION = "The estimates are outside the valid region, so the forecast uses the valid point that fits best."
_FEW_CLUSTERS = 30
# This factor on a variance stands for infinity, and still leaves digits for the contrasts that the data do settle.
_BOUNDLESS = 1e6


@dataclass(frozen=True)
class Fit:
    """Estimates and their covariance. It passes unchanged to the results of `append` and `apply`.

    `fixed` marks the parameters that the user held, and `no_error` those without a standard error.
    `active` states the constraints that bind. `draws` has the bootstrap's estimates, a row for each refit that worked.

    `valid` is the point for likelihoods and forecasts, which differs from estimates outside the valid region. Where it
    is None, the results work it out from the sample that was fitted. That sample is the source's training table,
    unless `sample` has another. `hold_back` is that sample's, where `extend` has since held back more.

    `scale` is a quasi-likelihood's factor, which `cov` and W include. `ties` is as in `Space`. `df` is the degrees
    of freedom of t tests, where they are not the residual ones. `law_chosen` says that `fit` chose the law.

    `spread` and `shift` make the `normal_law`, where that differs from the estimates and `cov`. Where it does not,
    forecasts take `forecast_cov` if there is one.
    """

    params: Array
    method: str
    cov_type: str
    cov_kwds: dict[str, Any]
    cov: Array
    V: Array
    W: Array
    fixed: Array
    no_error: Array
    active: tuple[str, ...] = ()
    converged: bool = True
    iterations: int = 0
    notes: tuple[Note, ...] = ()
    draws: Array | None = None
    valid: Array | None = None
    sample: Table | None = None
    use_t: bool = False
    scale: float = 1.0
    ties: Array | None = None
    hold_back: int | None = None
    df: int | None = None
    law_chosen: bool = False
    spread: Array | None = None
    shift: Array | None = None
    forecast_cov: Array | None = None

    def normal_law(self, valid: Array) -> tuple[Array, Array]:
        """The centre and covariance of the parameters that the data allow, given the valid point.

        Unlike `cov`, it lets an estimate leave its boundary. A coefficient that has run off to infinity is centred
        where the likelihood starts to fall.
        """
        centre = valid if self.shift is None else valid + self.shift
        return centre, np.nan_to_num(self.cov if self.spread is None else self.spread)

    @property
    def cov_kind(self) -> str:
        """The covariance under our own name, which is "sandwich" where the user wrote "HC0"."""
        return COV_TYPES[self.cov_type].kind if self.cov_type in COV_TYPES else self.cov_type

    @property
    def bse(self) -> Array:
        """The standard errors, with NaN where there is none."""
        variances = self.cov.diagonal()
        return np.sqrt(np.where(self.no_error | (variances < 0), np.nan, variances))

    def restrict(self, space: Space) -> Space:
        """The model's space under the fixed values and ties of this fit."""
        return replace(space.holding(self.fixed, self.params), ties=self.ties)

    @classmethod
    def given(cls, params: Array) -> Fit:
        """Parameters that were not estimated, and so have no covariance."""
        size = len(params)
        unknown = np.full((size, size), np.nan)
        return cls(params, "fixed", "none", {}, unknown, unknown, unknown, np.zeros(size, bool), np.ones(size, bool))


def likelihood_name(family: Family) -> str:
    """What a summary calls the family's log-likelihood."""
    return "Composite Log Lik." if family.likelihood_kind == "composite" else "Log Likelihood"


def record_fit(
    model: Model,
    estimate: Estimate,
    method: str,
    search: Search,
    cov_type: str,
    cov_kwds: dict[str, Any],
    **fields: Any,
) -> Fit:
    """Add the covariance to an estimate, and a note for each thing to beware of. `fields` are further ones of Fit."""
    params = estimate.params
    space = search.space
    kind = COV_TYPES[cov_type].kind
    normals, active = estimate.space.active(params)
    valid = model.valid_point(method, params, search)
    df = None
    with np.errstate(all="ignore"):
        if kind == "corrected":
            V = estimate.equations.V
            W, df = model.family.score_variance(estimate, method)
        else:
            V, W = bread_and_meat(model, estimate.equations, space.dimension, cov_type, cov_kwds)
        if (scale := cov_kwds.get("scale", 1.0)) == "X2":
            scale = pearson_dispersion(model, params, space.dimension)
        W = scale * W
        if estimate.equations.prior is not None and kind != "oim":
            W = W + estimate.equations.prior
        covariance = sandwich(V, W, model.nobs, normals)
        fit = Fit(
            params=params,
            method=method,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            cov=covariance.matrix,
            V=V,
            W=W,
            fixed=space.fixed,
            no_error=covariance.pinned | covariance.unidentified,
            active=tuple(active),
            converged=bool(estimate.converged),
            iterations=estimate.iterations,
            scale=scale,
            ties=space.ties,
            df=df,
            forecast_cov=estimate.forecast_cov if kind == "corrected" else None,
            valid=None if method == "mle" else valid,
            sample=None if model.source.table is model.source.training else model.source.table,
        )
        fit = _beyond_the_peak(model, estimate, fit, valid, space, normals, covariance)
    notes = list(_notes_on_estimates(model, fit, valid, space, fit.no_error & ~covariance.pinned))
    if kind == "bootstrap":
        replicates = bootstrap.draw_estimates(model, valid, method, search, **cov_kwds)
        cov = np.cov(replicates.values, rowvar=False) * np.outer(~fit.no_error, ~fit.no_error)
        fit = replace(fit, cov=cov, draws=replicates.values)
        text = f"Standard errors and percentile intervals come from {len(replicates.values)} bootstrap refits"
        notes += [Note(text + ("." if replicates.failures else ", of which none failed.")), *replicates.notes()]
    else:
        notes += _notes_on_covariance(fit, space, estimate.equations.serial)
    return replace(fit, notes=(*notes, *estimate.notes), **fields)


def _beyond_the_peak(
    model: Model, estimate: Estimate, fit: Fit, valid: Array, space: Space, normals: Array, at_peak: Covariance
) -> Fit:
    """Allow for what the derivatives at the estimates miss: the far side of a boundary, and a level likelihood."""
    nobs = model.nobs
    identity = np.eye(len(valid))
    runaways = find_runaways(model.family, valid, space, at_peak)
    stops = identity[[one.place for one in runaways]]
    cov = fit.cov
    no_error = fit.no_error
    if runaways:
        cov, _, pinned, unidentified = sandwich(fit.V, fit.W, nobs, np.concatenate([normals, stops]))
        no_error = pinned | unidentified
    spread = cov
    if (fit.no_error & ~space.fixed).any() or fit.active:
        V = fit.V
        if fit.method == "mle":
            # On a boundary the Hessian need not be definite. The scores' own variance takes its place, at its size.
            ratios = (fit.W.diagonal() / V.diagonal())[~no_error]
            V = fit.W / (np.median(ratios) if len(ratios) else 1.0)
        ties = identity[:0] if space.ties is None else space.ties[:, :-1]
        released = sandwich(V, fit.W, nobs, np.concatenate([identity[space.fixed], ties, stops]))
        # Across some edges, such as an MA root on the unit circle, the scores have next to no variance.
        is_level = (released.matrix.diagonal() > _BOUNDLESS**0.5 * cov.diagonal())[~no_error].any()
        spread = cov if is_level or released.unidentified.any() else released.matrix
    if fit.cov_kind == "corrected" and fit.method == "mle":
        # Where the likelihood is level the scores vanish too, and their ratio is no measure of precision.
        is_flat = np.abs(at_peak.curvature.diagonal()) > _BOUNDLESS * np.fmax(cov.diagonal(), 1.0)
        no_error = no_error | (is_flat & np.isinf(space.lower) & np.isinf(space.upper))
    if fit.cov_kind == "corrected" and model.family.lags_may_cancel:
        cov = widen_weak_lags(model, fit.method, estimate, space, cov, at_peak.curvature)
        if not runaways and cov is not fit.cov:
            fit = replace(fit, cov=cov, W=fit.W + np.nan_to_num(nobs * fit.V @ (cov - fit.cov) @ fit.V.T))
    if not runaways:
        return replace(fit, no_error=no_error, spread=None if spread is fit.cov else spread)
    deviations = np.array([one.deviation for one in runaways])
    fit = replace(fit, spread=spread + deviations.T @ deviations, shift=np.sum([one.shift for one in runaways], axis=0))
    if fit.cov_kind == "sandwich":
        return fit
    no_error = no_error | deviations.any(axis=0)
    return replace(fit, cov=cov + _BOUNDLESS * deviations.T @ deviations, no_error=no_error)


def _notes_on_estimates(model: Model, fit: Fit, valid: Array, space: Space, unsettled: Array) -> Iterator[Note]:
    if not fit.converged:
        text = (
            f"The optimiser did not converge in {fit.iterations} iterations, so the estimates may not be the "
            "best. Try start_params, a larger maxiter or a smaller model."
        )
        yield Note(text, ConvergenceWarning)
    if fit.active:
        text = (
            f"The estimate lies on the boundary of the valid region ({'; '.join(fit.active)}). The covariance holds "
            "that fixed, and the normal approximation is poor there."
        )
        yield Note(text, BoundaryWarning)
    is_constant = np.fmin.reduce(model.sample.y) == np.fmax.reduce(model.sample.y)
    if is_constant.all() if model.family.pools_series else is_constant.any():
        yield Note("The series is constant, which puts the fit on the boundary of the model.", BoundaryWarning)
    infinite = unsettled & (False if fit.shift is None else fit.shift != 0)
    if infinite.any():
        text = (
            f"The data bound {listed(compress(space.names, infinite))} on one side at most, so no standard error is "
            "given. Read the interval, or test with compare_lr_test."
        )
        yield Note(text, BoundaryWarning)
    if (unidentified := unsettled & ~infinite).any():
        text = f"The data do not identify {listed(compress(space.names, unidentified))}, so no standard error is given."
        yield Note(text, EstimationWarning)
    if not space.contains(fit.params):
        text = (
            f"The estimates are outside the valid region, which needs {'; '.join(space.broken(fit.params))}. They "
            "are reported as they are; the likelihood and forecasts use the valid point that fits best."
        )
        yield Note(text, EstimationWarning)
    elif valid is not fit.params and not np.array_equal(valid, space.nearest(fit.params)):
        yield Note(
            "On that boundary the sample is impossible, so the likelihood and forecasts use a point just inside it."
        )
    if model.source.designs["exog"].cannot_drop_constant and not space.fixed.any():
        yield Note(
            'constant=False, like "- 1" in a formula, only keeps a constant out of the regressors. Any constant of '
            "the model's own is still estimated. To hold it at a value, use fit(fixed=...)."
        )


def _notes_on_covariance(fit: Fit, space: Space, is_serial: bool) -> Iterator[Note]:
    if fit.cov_kwds.get("kernel") == "uniform" and (negative := fit.cov.diagonal() < 0).any():
        names = listed(compress(space.names, negative))
        yield Note(f'The uniform kernel gives {names} a negative variance. Use kernel="bartlett".', EstimationWarning)
    if fit.cov_type == "cluster":
        if (groups := count_clusters(fit.cov_kwds)) < _FEW_CLUSTERS:
            text = (
                f"There are only {groups} clusters. With under {_FEW_CLUSTERS}, standard errors tend to be too small."
            )
            yield Note(text, EstimationWarning if groups <= space.dimension else None)
    elif "scale" in fit.cov_kwds:
        yield Note(f"The scale {fit.scale:.4g} multiplies the covariance and widens forecasts, but not the likelihood.")
    elif is_serial:
        yield Note("These estimating equations are serially correlated, so W is a HAC estimate.")
