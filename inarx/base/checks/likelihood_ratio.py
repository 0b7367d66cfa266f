"""The likelihood ratio test, whose null law depends on where the restricted model lies in the full one."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inarx._typing import Array, Seed
from inarx._warnings import warn
from inarx.base.bootstrap import Refit, on_counts, replicate
from inarx.estimation.chi_bar import chi_bar_sf
from inarx.estimation.least_squares import least_squares
from inarx.estimation.search import Search
from inarx.inputs.options import listed

if TYPE_CHECKING:
    from inarx.base.model import Model

_REPS = 199
# Log-likelihoods this close are equal, but for the optimiser's tolerance.
_SAME_HEIGHT = 1e-6
# Two models are one if the terms of their log-likelihoods are this close.
_SAME_TERMS = 1e-5


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and the number of restrictions."""

    statistic: float
    pvalue: float
    df: int


def likelihood_ratio(full: Any, restricted: Any, reps: int | None, rng: Seed, n_jobs: int | None) -> LikelihoodRatio:
    _check_comparable(full, restricted)
    df = full.df_model - restricted._free_space.dimension
    if df < 1:
        raise ValueError(
            f"The restricted fit must have fewer free parameters than this one, which has {full.df_model}. "
            "Call larger.compare_lr_test(smaller), or use inarx.compare for models that are not nested."
        )
    statistic = _statistic(full.llf - restricted.llf)
    normals = None
    if not full.model.family.likelihood_kind == restricted.model.family.likelihood_kind == "full":
        _check_in_likelihood(full, restricted)
    elif reps is None and not _is_moved(full):
        # After append or apply the likelihoods are not at their maxima, so no χ² law holds then either.
        point = _embed(full, restricted)
        if statistic < 0:
            raise ValueError(
                "The restricted fit has the higher likelihood, so this one is not at its maximum. "
                "Fit it again with start_params near the restricted estimates."
            )
        normals = _tested_boundaries(full, restricted, point)
    if statistic == 0:
        return LikelihoodRatio(0.0, 1.0, df)
    if normals is None:
        return LikelihoodRatio(statistic, _bootstrap(full, restricted, statistic, reps or _REPS, rng, n_jobs), df)
    return LikelihoodRatio(statistic, chi_bar_sf(statistic, df, normals), df)


def _statistic(gain: float) -> float:
    return 0.0 if abs(gain) < _SAME_HEIGHT else float(2 * gain)


def _check_comparable(full: Any, restricted: Any) -> None:
    if full.method != "mle" or restricted.method not in ("mle", "fixed"):
        raise ValueError('A likelihood ratio needs maximum likelihood. Fit both models with method="mle".')
    if (ties := full.record.ties) is not None:
        named = restricted.params.reindex(full.params.index, fill_value=0.0).to_numpy()
        if not np.allclose(ties[:, :-1] @ named, ties[:, -1]):
            raise ValueError("The restricted fit is not nested in this one, since it breaks this one's constraints.")
    first, second = full.model, restricted.model
    if first.sample.rules.counts != second.sample.rules.counts:
        raise ValueError("A density and a probability have no likelihood ratio. Use the scores in inarx.compare.")
    if not np.array_equal(first.sample.y, second.sample.y, equal_nan=True):
        raise ValueError("The two models were fitted to different data, so their likelihoods do not compare.")
    if not np.array_equal(full.fitted_model.sample.y, restricted.fitted_model.sample.y, equal_nan=True):
        raise ValueError("The two sets of estimates come from different samples. Pass refit=True to append or apply.")
    if not np.array_equal(first.sample.used, second.sample.used):
        cure = f"Build both with hold_back={max(first.hold_back, second.hold_back)}."
        if first.hold_back == second.hold_back:
            cure = "Their lags meet different missing values, so restrict the larger model with fit(fixed=...)."
        raise ValueError(f"The likelihoods cover different rows, {full.nobs} and {restricted.nobs} of them. {cure}")


def _check_in_likelihood(full: Any, restricted: Any) -> None:
    """Refuse a fixed value for a parameter that the likelihood leaves out, which the statistic would ignore."""
    if restricted.method == "fixed":
        return
    idle = ~full.model.score_obs(full.valid_params).any(axis=0) & ~full.record.fixed & ~full.record.no_error
    if held := [name for name in full.params.index[idle] if name in restricted.params.index[restricted.record.fixed]]:
        raise ValueError(f"The likelihood does not depend on {listed(held)}. Use t_test or wald_test.")


def _embed(full: Any, restricted: Any) -> Array:
    """The full model's parameters at which it is the restricted fit.

    Names are tried first, with 0 for what the smaller model lacks. Where they differ, as `lambda` does from
    `const`, the point is the one that gives each term of the likelihood the same value.
    """
    model, space = full.model, full._free_space
    target, named = restricted.model.family.loglikeobs(restricted.valid_params), restricted.params

    def terms(params: Array) -> tuple[Array, Array]:
        try:
            likelihood = model.family.likelihood(params)
        except ValueError:
            return np.full(len(target), np.nan), np.zeros((len(target), len(params)))
        return likelihood.by_term(likelihood.terms), likelihood.by_term(likelihood.scores)

    for others in (np.zeros(len(space.names)), full.valid_params):
        start = space.nearest(np.array([named.get(name, other) for name, other in zip(space.names, others)]))
        with np.errstate(all="ignore"):
            if np.allclose(terms(start)[0], target, rtol=1e-11, atol=1e-11):
                return start
            point = least_squares(target, terms, start, space, maxiter=100).params
            if np.allclose(terms(point)[0], target, rtol=_SAME_TERMS, atol=_SAME_TERMS):
                return point
    raise ValueError(
        f"The restricted {restricted.model.family.title} is not nested in this {model.family.title}: no parameters "
        "of this model give its likelihood. Pass reps= for a bootstrap test, which needs none, or use inarx.compare."
    )


def _tested_boundaries(full: Any, restricted: Any, point: Array) -> Array | None:
    """The unit normals of the boundaries on which the whole restricted model lies, in units of the information.

    None if the information is singular there, as when a restriction leaves another parameter without effect.
    """
    space, free = full._free_space, ~full._free_space.fixed
    scores = full.model.score_obs(point)[:, free]
    own = restricted.model.score_obs(restricted.valid_params)[:, ~restricted._free_space.fixed]
    norms = np.linalg.norm(scores, axis=0)
    usual = np.linalg.norm(full.model.score_obs(full.valid_params)[:, free], axis=0)
    if not (np.isfinite(scores).all() and np.isfinite(own).all() and (norms > 1e-3 * usual).all()):
        return None
    left, values, right = np.linalg.svd(scores / norms, full_matrices=False)
    if values[-1] < 1e-4 * values[0]:
        return None
    rows, slack = space.inequalities(point)
    normals = (rows[:, free] / norms) @ right.T / values
    errors = np.linalg.norm(normals, axis=1)
    near = (errors > 0) & (slack <= 1e-3 * errors)
    normals = normals[near] / errors[near, None]
    # A boundary that the restricted model's own parameters can leave is no part of the hypothesis.
    along = left.T @ own / np.linalg.norm(own, axis=0).clip(1e-300)
    return normals[np.abs(normals @ along).max(axis=1, initial=0.0) < 1e-3]


def _bootstrap(full: Any, restricted: Any, statistic: float, reps: int, rng: Seed, n_jobs: int | None) -> float:
    model, params = restricted.model, restricted.valid_params
    larger = Refit(full.fitted_model, "mle", _search_of(full))
    fitted = restricted.fitted_model
    smaller = Refit.near(params, fitted, "mle", _search_of(restricted))
    refitted = partial(_refitted_statistic, [(full.model, larger), (model, smaller)])
    replicates = replicate(refitted, model, params, reps, rng, n_jobs, fitted=fitted)
    warn(replicates.notes())
    return float((1 + np.count_nonzero(replicates.values >= statistic)) / (1 + len(replicates.values)))


def _search_of(results: Any) -> Search:
    space = results.record.restrict(results.fitted_model.family.space)
    return Search(space.holding(results._free_space.fixed, results.valid_params))


def _is_moved(results: Any) -> bool:
    """Whether the estimates come from other counts than those that the results hold."""
    return not np.array_equal(results.fitted_model.sample.y, results.model.sample.y, equal_nan=True)


def _refitted_statistic(refits: list[tuple[Model, Refit]], y: Array, fitted_y: Array) -> float:
    heights, is_same = [], np.array_equal(y, fitted_y, equal_nan=True)
    for model, refit in refits:
        estimate = refit.estimate(refit.on(fitted_y))
        known = estimate.llf if is_same else None
        heights.append(on_counts(model, y).family.loglikeobs(estimate.params).sum() if known is None else known)
    return _statistic(heights[0] - heights[1])
