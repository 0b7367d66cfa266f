"""The likelihood ratio test, whose null law depends on where the restricted model lies in the full one."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from inarx._typing import Array, Seed
from inarx._warnings import silenced, warn
from inarx.base.bootstrap import MAX_REPS, Refit, on_counts, replicate
from inarx.base.cov_types import pearson_dispersion
from inarx.estimation.chi_bar import chi_bar_sf
from inarx.estimation.covariance import sandwich
from inarx.estimation.least_squares import least_squares
from inarx.estimation.search import Search
from inarx.inputs.options import listed, read_whole

if TYPE_CHECKING:
    from inarx.base.model import Model
    from inarx.base.results import Results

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


def compare_lr_test(
    results: Results, restricted: Results, *, reps: int | None = None, rng: Seed = None, n_jobs: int | None = None
) -> LikelihoodRatio:
    """Test a restricted fit against this one by the likelihood ratio.

    The null law of 2(llf − restricted.llf) is χ² if the restricted model lies inside this one's valid region,
    and a mixture of χ² laws if it lies on the boundary, as ``alpha.L1 = 0`` or ``dispersion = 0`` does. Where
    the restriction leaves a parameter without effect, or the likelihood is composite, the law comes from 199
    bootstrap samples.

    A law that `fit` chose is made the same in both models. Where the counts vary more than the law allows, the
    p-value allows for that as the covariance does.

    Parameters
    ----------
    restricted : Results
        A maximum likelihood fit to the same rows, with `fixed` or of a smaller model; or results from `fix`.
    reps : int, optional
        Take the null law from this many bootstrap samples in any case. The models then need not be nested.
    rng : int or Generator, optional
        The bootstrap's seed, which is fixed by default. Like `n_jobs`, it matters only where there is a bootstrap.
    n_jobs : int, optional
        The number of workers, as in joblib.

    Returns
    -------
    statistic, pvalue, df
        A named tuple.
    """
    if not hasattr(restricted, "record"):
        raise TypeError(f"restricted must be the results of an inarx model's fit(), not {type(restricted).__name__}.")
    reps = None if reps is None else read_whole("reps", reps, 1, MAX_REPS)
    _check_comparable(results, restricted)
    full, restricted = _under_one_law(results, restricted)
    space = restricted.free_space(restricted.model)
    df = full.df_model - space.dimension
    if df < 1:
        raise ValueError(
            f"The restricted fit must have fewer free parameters than this one, which has {full.df_model}. "
            "Call larger.compare_lr_test(smaller), or use inarx.compare for models that are not nested."
        )
    statistic = _statistic(full.llf_obs.sum() - restricted.llf_obs.sum())
    normals = None
    if reps is None and (nested := _within_one_integral(full, restricted)) is not None:
        statistic = max(_statistic(full.llf - nested.llf), 0.0)
        is_held = nested.record.fixed & ~full.record.fixed
        normals = np.eye(int(np.count_nonzero(is_held & (nested.params == full.model.family.space.lower))))
        # Beside other restrictions, a variance of zero may leave a parameter without effect. χ² is the safer law.
        normals = normals if len(normals) == df else normals[:0]
    elif not full.model.family.likelihood_kind == restricted.model.family.likelihood_kind == "full":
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
    tested = ~full.params.index.isin(restricted.params.index[~space.fixed]) & ~full.record.fixed
    if restricted.record.ties is not None:
        tested |= full.params.index.isin(restricted.params.index[restricted.record.ties[:, :-1].any(axis=0)])
    scaled = as_if_law_held(full, statistic, df, tested)
    if normals is None:
        return LikelihoodRatio(statistic, _bootstrap(full, restricted, scaled, reps or _REPS, rng, n_jobs), df)
    return LikelihoodRatio(statistic, chi_bar_sf(scaled, df, normals), df)


def _within_one_integral(full: Results, restricted: Results) -> Results | None:
    """The restricted fit as one of the full model, if that has an integrated likelihood and contains it.

    Integrals over different coefficients do not compare. Other such pairs are tested by their one-step laws.
    """
    family = full.model.family
    if family.likelihood_kind != "integrated" or type(full.model) is not type(restricted.model) or _is_moved(full):
        return None
    point = restricted.params.reindex(full.params.index, fill_value=0.0)
    if not family.space.contains(point.to_numpy()):
        return None
    if not np.allclose(family.loglikeobs(point.to_numpy()), restricted.llf_obs, atol=_SAME_TERMS):
        return None
    if full.params.index.equals(restricted.params.index):
        return restricted
    if restricted.record.ties is not None:
        return None
    free = restricted.params.index[~restricted.free_space(restricted.model).fixed]
    with silenced():
        return full.model.fit(fixed=point.drop(free))


def is_of_law(model: Model) -> Array:
    """Marks the parameters that independent counts of the model's law would have too, beside their rate."""
    law = model.family.law
    return np.isin(model.param_names, [] if law is None else [one.name for one in law.shape_parameters])


def excess_variance(results: Results, tested: Array) -> float:
    """By how much the likelihood understates the variance of the `tested` estimates, if the law is too narrow.

    This is Rao and Scott's factor. It is 1 unless a `scale` was given or Pearson's statistic rejects the law.
    """
    fit = results.record
    model = results.fitted_model
    if "scale" in fit.cov_kwds:
        return fit.scale
    if not model.sample.rules.counts or (tested & is_of_law(model)).any():
        return 1.0
    with np.errstate(all="ignore"):
        df = len(model.sample.counts) - results.df_model
        dispersion = pearson_dispersion(model, results.valid_params, results.df_model)
        # Under a law with a long tail, the statistic varies more than χ² does.
        squares = results.in_sample.pearson**2
        tails = max(np.nanvar(squares) / np.nanmean(squares) ** 2 / 2, 1.0)
        if not special.chdtrc(df / tails, df / tails * dispersion) < 0.05:
            return 1.0
        normals = results.free_space(model).active(fit.params)[0]
        ratios = fit.bse**2 / sandwich(fit.V, fit.V, model.nobs, normals).matrix.diagonal()
    known = ratios[tested & np.isfinite(ratios)]
    return max(float(known.mean()) if len(known) else dispersion, 1.0)


def as_if_law_held(results: Results, statistic: float, df: int, tested: Array) -> float:
    """The χ² statistic that is as significant as this likelihood ratio is, given any `excess_variance`."""
    factor = excess_variance(results, tested)
    if abs(factor - 1) < 1e-9 or statistic < 0:
        return statistic
    # The factor is an estimate, so the scaled statistic has an F law.
    pvalue = special.fdtrc(df, results.df_resid_inference, statistic / df / factor)
    return min(float(special.chdtri(df, pvalue)), statistic / factor)


def _under_one_law(full: Results, restricted: Results) -> tuple[Results, Results]:
    """The two fits, made again where the law that `fit` chose would otherwise be a part of the hypothesis."""
    if type(full.model) is not type(restricted.model) or _is_moved(full):
        return full, restricted
    if full.record.law_chosen and "dispersion" in restricted.params and "dispersion" not in full.params:
        return _refitted(full, full.model.with_dispersion()), restricted
    if not restricted.record.law_chosen or full.model.law_option is None:
        return full, restricted
    plain = restricted.model.with_plain_law()
    shape = full.model.family.law.shape_parameters if full.model.family.law else None
    # Where the law is all that differs, a named one is tested against the Poisson law.
    is_test_of_law = shape is None or full.df_model - len(shape) == restricted.df_model - (
        not restricted.model.law_is_open
    )
    model = plain if is_test_of_law else plain.with_law(full.model.options[full.model.law_option])
    return full, restricted if model.family.law is restricted.model.family.law else _refitted(restricted, model)


def _refitted(results: Results, model: Model) -> Results:
    fit = results.record
    ties = fit.ties
    if ties is not None:
        columns = pd.DataFrame(ties, columns=[*results.model.param_names, ""])
        ties = columns.reindex(columns=[*model.param_names, ""], fill_value=0.0).to_numpy()
    with silenced():
        named = model.with_plain_law() if model.law_is_open else model
        return named.fit(fixed=results.params[fit.fixed], _ties=ties)


def _statistic(gain: float) -> float:
    return 0.0 if abs(gain) < _SAME_HEIGHT else float(2 * gain)


def _check_comparable(full: Results, restricted: Results) -> None:
    if full.method != "mle" or restricted.method not in ("mle", "fixed"):
        raise ValueError('A likelihood ratio needs maximum likelihood. Fit both models with method="mle".')
    if (ties := full.record.ties) is not None:
        named = restricted.params.reindex(full.params.index, fill_value=0.0).to_numpy()
        if not np.allclose(ties[:, :-1] @ named, ties[:, -1]):
            raise ValueError("The restricted fit is not nested in this one, since it breaks this one's constraints.")
    first = full.model.sample
    second = restricted.model.sample
    if first.rules.counts != second.rules.counts:
        raise ValueError("A density and a probability have no likelihood ratio. Use the scores in inarx.compare.")
    if not _have_same_counts(full.model, restricted.model):
        raise ValueError("The two models were fitted to different data, so their likelihoods do not compare.")
    if not _have_same_counts(full.fitted_model, restricted.fitted_model):
        raise ValueError("The two sets of estimates come from different samples. Pass refit=True to append or apply.")
    if not np.array_equal(first.used, second.used):
        cure = f"Build both with hold_back={max(first.hold_back, second.hold_back)}."
        if first.hold_back == second.hold_back:
            cure = "Their lags meet different missing values, so restrict the larger model with fit(fixed=...)."
        raise ValueError(f"The likelihoods cover different rows, {full.nobs} and {restricted.nobs} of them. {cure}")


def _check_in_likelihood(full: Results, restricted: Results) -> None:
    """Refuse a fixed value for a parameter that the likelihood leaves out, which the statistic would ignore."""
    if restricted.method == "fixed":
        return
    idle = ~full.model.score_obs(full.valid_params).any(axis=0) & ~full.record.fixed & ~full.record.no_error
    if held := [name for name in full.params.index[idle] if name in restricted.params.index[restricted.record.fixed]]:
        raise ValueError(f"The likelihood does not depend on {listed(held)}. Use t_test or wald_test.")


def _embed(full: Results, restricted: Results) -> Array:
    """The full model's parameters at which it is the restricted fit.

    Names are tried first, with 0 for what the smaller model lacks. Where they differ, as `lambda` does from
    `const`, the point is the one that gives each term of the likelihood the same value.
    """
    model = full.model
    space = full.free_space(model)
    target = restricted.llf_obs
    named = restricted.params

    def terms(params: Array) -> tuple[Array, Array]:
        try:
            likelihood = model.family.likelihood(params)
        except ValueError:
            return np.full(len(target), np.nan), np.zeros((len(target), len(params)))
        return likelihood.by_term(likelihood.terms), likelihood.by_term(likelihood.scores)

    for others in (np.zeros(len(space.names)), full.valid_params):
        start = space.nearest(np.array([named.get(name, other) for name, other in zip(space.names, others)]))
        with np.errstate(all="ignore"):
            point = least_squares(target, terms, start, space, maxiter=100).params
            if np.allclose(terms(point)[0], target, rtol=_SAME_TERMS, atol=_SAME_TERMS):
                return point
    raise ValueError(
        f"The restricted {restricted.model.family.title} is not nested in this {model.family.title}: no parameters "
        "of this model give its likelihood. Pass reps= for a bootstrap test, which needs none, or use inarx.compare."
    )


def _tested_boundaries(full: Results, restricted: Results, point: Array) -> Array | None:
    """The unit normals of the boundaries on which the whole restricted model lies, in units of the information.

    None if the information is singular there, as when a restriction leaves another parameter without effect.
    """
    space = full.free_space(full.model)
    free = ~space.fixed
    scores = full.model.score_obs(point)[:, free]
    own = restricted.model.score_obs(restricted.valid_params)[:, ~restricted.free_space(restricted.model).fixed]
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


def _bootstrap(full: Results, restricted: Results, statistic: float, reps: int, rng: Seed, n_jobs: int | None) -> float:
    model = restricted.model
    params = restricted.valid_params
    larger = Refit(full.fitted_model, "mle", Search(full.free_space(full.fitted_model)))
    fitted = restricted.fitted_model
    smaller = Refit.near(params, fitted, "mle", Search(restricted.free_space(fitted)))
    refitted = partial(_refitted_statistic, [(full.model, larger), (model, smaller)])
    replicates = replicate(refitted, model, params, reps, rng, n_jobs, fitted=fitted)
    warn(replicates.notes())
    return float((1 + np.count_nonzero(replicates.values >= statistic)) / (1 + len(replicates.values)))


def _is_moved(results: Results) -> bool:
    """Whether the estimates come from other counts than those that the results hold."""
    return not _have_same_counts(results.fitted_model, results.model)


def _have_same_counts(first: Model, second: Model) -> bool:
    return np.array_equal(first.sample.y, second.sample.y, equal_nan=True)


def _refitted_statistic(refits: list[tuple[Model, Refit]], y: Array, fitted_y: Array) -> float:
    larger, smaller = (on_counts(model, y).family.loglikeobs(refit.params(fitted_y)).sum() for model, refit in refits)
    return _statistic(larger - smaller)
