"""The record of a fit: everything about it that the model and the parameters do not determine."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, EstimationWarning, Note
from inarx.base import bootstrap
from inarx.base.specification import Search, Specification
from inarx.estimation.covariance import long_run_product, outer_product, sandwich
from inarx.estimation.estimate import Estimate
from inarx.inputs.options import check_keywords, listed, read_choice, read_whole
from inarx.inputs.table import Table

METHOD_NAMES = {
    "mle": "maximum likelihood",
    "cls": "conditional least squares",
    "yule_walker": "Yule-Walker",
    "moments": "moments",
    "fixed": "given parameters",
}
OUTSIDE_THE_REGION = "The estimates are outside the valid region, so the forecast uses the valid point that fits best."
COVARIANCE_OPTIONS: dict[str, tuple[str, ...]] = {
    "sandwich": (),
    "oim": (),
    "hac": ("maxlags",),
    "bootstrap": ("reps", "rng", "n_jobs"),
}


@dataclass(frozen=True)
class Fit:
    """Estimates and their covariance. It passes unchanged to the results of `append` and `apply`.

    `fixed` marks the parameters that the user held, and `no_error` those without a standard error.
    `active` states the constraints that bind. `draws` has the bootstrap's estimates, a row for each refit that worked.

    `valid` is the point for likelihoods and forecasts, which differs from estimates outside the valid region. Where it
    is None, the results work it out from the sample that was fitted. That sample is the source's training table,
    unless `sample` has another.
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

    @classmethod
    def given(cls, params: Array) -> "Fit":
        """Parameters that were not estimated, and so have no covariance."""
        unknown, size = np.full((len(params), len(params)), np.nan), len(params)
        return cls(params, "fixed", "none", {}, unknown, unknown, unknown, np.zeros(size, bool), np.ones(size, bool))


def read_covariance(method: str, cov_type: Any, cov_kwds: Any) -> tuple[str, dict[str, Any]]:
    cov_type = read_choice("cov_type", cov_type, COVARIANCE_OPTIONS)
    cov_kwds = dict(cov_kwds or {})
    check_keywords(f'cov_type="{cov_type}"', cov_kwds, COVARIANCE_OPTIONS[cov_type])
    if cov_type == "oim" and method != "mle":
        raise ValueError(
            f'cov_type="oim" needs a likelihood, so it does not go with method="{method}". Use "sandwich".'
        )
    if "maxlags" in cov_kwds:
        cov_kwds["maxlags"] = read_whole("maxlags", cov_kwds["maxlags"])
    return cov_type, bootstrap.read_options(cov_kwds) if cov_type == "bootstrap" else cov_kwds


def record_fit(
    model: Specification,
    estimate: Estimate,
    method: str,
    search: Search,
    cov_type: str,
    cov_kwds: dict[str, Any],
) -> Fit:
    """Add the covariance to an estimate, and a note for each thing to beware of."""
    params, equations, names = estimate.params, estimate.equations, np.array(search.space.names, object)
    if cov_kwds.get("maxlags", 0) >= len(model._rows):
        raise ValueError(
            f"maxlags is {cov_kwds['maxlags']}, but the sample has only {len(model._rows)} periods. Standard errors "
            "shrink toward zero as maxlags nears that, so use far fewer, or leave it out."
        )
    normals, active = estimate.space.active(params)
    with np.errstate(all="ignore"):
        if cov_type == "hac" or equations.serial:
            maxlags = cov_kwds.get("maxlags") if cov_type == "hac" else equations.lags
            W = long_run_product(equations, model._rows, maxlags)
        else:
            W = equations.V if cov_type == "oim" else outer_product(equations)
        cov, pinned, unidentified = sandwich(equations.V, W, model.nobs, normals)

    notes = []
    if not estimate.converged:
        text = (
            f"The optimiser did not converge in {estimate.iterations} iterations, so the estimates may not be the "
            "best. Try start_params, a larger maxiter or a smaller model."
        )
        notes.append(Note(text, ConvergenceWarning))
    if active:
        text = (
            f"The estimate lies on the boundary of the valid region ({'; '.join(active)}). The covariance holds "
            "that fixed, and the normal approximation is poor there."
        )
        notes.append(Note(text, BoundaryWarning))
    if np.any(np.fmin.reduce(model._y) == np.fmax.reduce(model._y)):
        notes.append(Note("The series is constant, which puts the fit on the boundary of the model.", BoundaryWarning))
    if unidentified.any():
        text = f"The data do not identify {listed(names[unidentified])}, so no standard error is given."
        notes.append(Note(text, EstimationWarning))
    valid = model._valid_point(method, params, search)
    if not search.space.contains(params):
        text = (
            f"The estimates are outside the valid region, which needs {'; '.join(search.space.broken(params))}. They "
            "are reported as they are; the likelihood and forecasts use the valid point that fits best."
        )
        notes.append(Note(text, EstimationWarning))
    elif valid is not params and not np.array_equal(valid, search.space.nearest(params)):
        text = "On that boundary the sample is impossible, so the likelihood and forecasts use a point just inside it."
        notes.append(Note(text))
    if model._source.designs["exog"].cannot_drop_constant and not search.space.fixed.any():
        text = (
            'constant=False, like "- 1" in a formula, only keeps a constant out of the regressors. Any constant of '
            "the model's own is still estimated. To hold it at a value, use fit(fixed=...)."
        )
        notes.append(Note(text))
    draws = None
    if cov_type == "bootstrap":
        replicates = bootstrap.draw_estimates(model, valid, method, search, **cov_kwds)
        draws, has_error = replicates.values, ~(pinned | unidentified)
        cov = np.cov(draws, rowvar=False) * np.outer(has_error, has_error)
        text = f"Standard errors and percentile intervals come from {len(draws)} bootstrap refits"
        notes += [Note(text + ("." if replicates.failures else ", of which none failed.")), *replicates.notes()]
    elif equations.serial:
        notes.append(Note("These estimating equations are serially correlated, so W is a HAC estimate."))
    return Fit(
        params=params,
        method=method,
        cov_type=cov_type,
        cov_kwds=cov_kwds,
        cov=cov,
        V=equations.V,
        W=W,
        fixed=search.space.fixed,
        no_error=pinned | unidentified,
        active=tuple(active),
        converged=bool(estimate.converged),
        iterations=estimate.iterations,
        notes=(*notes, *estimate.notes),
        draws=draws,
        valid=None if method == "mle" else valid,
        sample=None if model._source.table is model._source.training else model._source.table,
    )
