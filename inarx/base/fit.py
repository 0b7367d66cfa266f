"""The record of a fit: everything about it that the model and the parameters do not determine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, EstimationWarning, Note
from inarx.base import bootstrap
from inarx.base.cov_types import COV_TYPES, bread_and_meat, count_clusters, find_scale
from inarx.base.family import Family
from inarx.estimation.covariance import sandwich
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


@dataclass(frozen=True)
class Fit:
    """Estimates and their covariance. It passes unchanged to the results of `append` and `apply`.

    `fixed` marks the parameters that the user held, and `no_error` those without a standard error.
    `active` states the constraints that bind. `draws` has the bootstrap's estimates, a row for each refit that worked.

    `valid` is the point for likelihoods and forecasts, which differs from estimates outside the valid region. Where it
    is None, the results work it out from the sample that was fitted. That sample is the source's training table,
    unless `sample` has another. `hold_back` is that sample's, where `extend` has since held back more.

    `scale` is a quasi-likelihood's factor, which `cov` and W include. `ties` is as in `Space`.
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

    @property
    def cov_kind(self) -> str:
        """The covariance under our own name, which is "sandwich" where the user wrote "HC0"."""
        return COV_TYPES[self.cov_type].kind if self.cov_type in COV_TYPES else self.cov_type

    def restrict(self, space: Space) -> Space:
        """The model's space under the fixed values and ties of this fit."""
        return replace(space.holding(self.fixed, self.params), ties=self.ties)

    @classmethod
    def given(cls, params: Array) -> Fit:
        """Parameters that were not estimated, and so have no covariance."""
        unknown, size = np.full((len(params), len(params)), np.nan), len(params)
        return cls(params, "fixed", "none", {}, unknown, unknown, unknown, np.zeros(size, bool), np.ones(size, bool))


def likelihood_name(family: Family) -> str:
    """What a summary calls the family's log-likelihood."""
    return "Composite Log Lik." if family.likelihood_kind == "composite" else "Log Likelihood"


def _is_constant(model: Model) -> bool:
    """Whether a series never changes. Series that share their parameters count only if none of them changes."""
    # The first few values of a single series nearly always settle it.
    if model.sample.y.ndim == 1 and any(
        first < second or first > second for first, second in pairwise(model.sample.y[:8].tolist())
    ):
        return False
    is_constant = np.fmin.reduce(model.sample.y) == np.fmax.reduce(model.sample.y)
    return bool(is_constant.all() if model.family.pools_series else is_constant.any())


def record_fit(
    model: Model,
    estimate: Estimate,
    method: str,
    search: Search,
    cov_type: str,
    cov_kwds: dict[str, Any],
) -> Fit:
    """Add the covariance to an estimate, and a note for each thing to beware of."""
    params, equations, names = estimate.params, estimate.equations, search.space.names
    normals, active = estimate.space.active(params)
    with np.errstate(all="ignore"):
        scale = find_scale(model, params, search.space.dimension, cov_kwds)
        V, W = bread_and_meat(model, equations, search.space.dimension, cov_type, cov_kwds)
        W = W if scale == 1 else scale * W
        W = W if equations.prior is None or cov_type == "oim" else W + equations.prior
        cov, pinned, unidentified = sandwich(V, W, model.nobs, normals)

    notes = []
    if cov_kwds.get("kernel") == "uniform" and (negative := cov.diagonal() < 0).any():
        text = (
            f'The uniform kernel gives {listed(compress(names, negative))} a negative variance. Use kernel="bartlett".'
        )
        notes.append(Note(text, EstimationWarning))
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
    if _is_constant(model):
        notes.append(Note("The series is constant, which puts the fit on the boundary of the model.", BoundaryWarning))
    if any(unidentified.tolist()):
        text = f"The data do not identify {listed(compress(names, unidentified))}, so no standard error is given."
        notes.append(Note(text, EstimationWarning))
    valid = model.valid_point(method, params, search)
    if not search.space.contains(params):
        text = (
            f"The estimates are outside the valid region, which needs {'; '.join(search.space.broken(params))}. They "
            "are reported as they are; the likelihood and forecasts use the valid point that fits best."
        )
        notes.append(Note(text, EstimationWarning))
    elif valid is not params and not np.array_equal(valid, search.space.nearest(params)):
        text = "On that boundary the sample is impossible, so the likelihood and forecasts use a point just inside it."
        notes.append(Note(text))
    if model.source.designs["exog"].cannot_drop_constant and not search.space.fixed.any():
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
    elif cov_type == "cluster":
        if (groups := count_clusters(cov_kwds)) < _FEW_CLUSTERS:
            text = (
                f"There are only {groups} clusters. With under {_FEW_CLUSTERS}, standard errors tend to be too small."
            )
            notes.append(Note(text, EstimationWarning if groups <= search.space.dimension else None))
    elif "scale" in cov_kwds:
        notes.append(
            Note(f"The covariance is multiplied by the scale {scale:.4g}. Forecasts and the likelihood are not.")
        )
    elif equations.serial:
        notes.append(Note("These estimating equations are serially correlated, so W is a HAC estimate."))
    return Fit(
        params=params,
        method=method,
        cov_type=cov_type,
        cov_kwds=cov_kwds,
        cov=cov,
        V=V,
        W=W,
        fixed=search.space.fixed,
        no_error=pinned | unidentified,
        active=tuple(active),
        converged=bool(estimate.converged),
        iterations=estimate.iterations,
        notes=(*notes, *estimate.notes),
        draws=draws,
        scale=scale,
        ties=search.space.ties,
        valid=None if method == "mle" else valid,
        sample=None if model.source.table is model.source.training else model.source.table,
    )
