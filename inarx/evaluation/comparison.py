"""Fitted models side by side, on the periods that all of them cover."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.base.results import Results
from inarx.evaluation.naming import name_all
from inarx.inputs.dates.calendar import show
from inarx.predictive.scores import score


def compare(results: Any, *more: Results) -> pd.DataFrame:
    """Likelihoods, information criteria and mean one-step scores of several fits to one series.

    Every figure is taken over the periods that all the models cover, so it can differ from a model's own
    `llf` or `aic`. A density is not comparable with a probability, so beside count models an ARMA has NaN
    for `llf`, `aic` and `bic`, and is judged by the scores of its discretised predictions.

    Parameters
    ----------
    results : list or dict of Results
        A dict's keys name the rows.
    *more : Results
        Further fits, if `results` is a single one.
    *more : Results
        Further fits, if the first is given alone and not in a list.

    Returns
    -------
    DataFrame
        A row a model, in the given order: `nobs`, `df_model`, `llf`, `aic`, `bic` and the scores of
        `Forecast.scores`. Lower is better, except for `llf`.

    Examples
    --------
    >>> import inarx
    >>> cases = inarx.datasets.load("polio")["cases"]
    >>> fits = {law: inarx.INAR(cases, innovation=law).fit() for law in ("poisson", "negbin")}
    >>> inarx.compare(fits)["aic"].idxmin()
    'negbin'

    Examples
    --------
    >>> import inarx
    >>> cases = inarx.datasets.load("polio")["cases"]
    >>> fits = {law: inarx.INAR(cases, innovation=law).fit() for law in ("poisson", "negbin")}
    >>> inarx.compare(fits)["aic"].idxmin()
    'negbin'
    """
    named = name_all([results, *more] if more else results, (Results,), "fitted results")
    shared = _shared_periods(named)
    table = _information_criteria(named, shared)
    scores = {}
    for name, fit in named.items():
        used = fit.model.sample.used
        values = score(fit.in_sample.one_step, fit.model.endog.T[used.T])
        chosen = np.broadcast_to(shared[name], used.T.shape)[used.T]
        scores[name] = {kind: column[chosen].mean() for kind, column in values.items()}
    return pd.concat([table, pd.DataFrame(scores.values(), index=table.index)], axis=1)


def _shared_periods(named: Mapping[Any, Results]) -> dict[Any, Array]:
    """For each fit, a mask of its rows: those in which every model has a term for every series."""
    covered = {}
    for name, fit in named.items():
        sample = fit.model.sample
        complete = np.asarray(sample.used.reshape(len(sample.y), -1).all(axis=1))
        covered[name] = sample.calendar.index, complete
    first, *others = named
    dates, in_all = covered[first][0], covered[first][1].copy()
    alike = {name: index.equals(dates) for name, (index, _) in covered.items()}
    for name in others:
        index, complete = covered[name]
        in_all &= complete if alike[name] else dates.isin(index[complete])
    common = dates[in_all]
    if not len(common):
        raise ValueError("The models have no period in common. Fit them to the same series, on the same index.")
    masks = {name: in_all if alike[name] else index.isin(common) for name, (index, _) in covered.items()}
    values = named[first].model.endog[masks[first]]
    for name in others:
        own = named[name].model.endog[masks[name]]
        if own.shape != values.shape:
            raise ValueError(f"{first!r} and {name!r} model different numbers of series, so they cannot be compared.")
        if (differs := (own != values).reshape(len(own), -1).any(axis=1)).any():
            raise ValueError(
                f"{first!r} and {name!r} were fitted to data that differ at {show(common[differs.argmax()])}. "
                "Only models of the same series can be compared."
            )
    return masks


def _information_criteria(named: Mapping[Any, Results], shared: Mapping[Any, Array]) -> pd.DataFrame:
    any_counts = any(fit.model.rules.counts for fit in named.values())
    # The criteria are scaled to the whole sample, as those of a fit are.
    periods = min(fit.model.family.comparable_periods for fit in named.values())
    rows = []
    for name, fit in named.items():
        chosen = shared[name][fit.model.sample.rows]
        llf = fit.in_sample.loglikeobs[chosen].sum() if fit.model.rules.counts == any_counts else np.nan
        nobs, size = int(chosen.sum()), fit.df_model
        aic, bic = (np.array([2, np.log(nobs)]) * size - 2 * llf) * periods / nobs
        rows.append((nobs, size, llf, aic, bic))
    index = pd.Index(list(named), name="model", tupleize_cols=False)
    return pd.DataFrame(rows, index=index, columns=["nobs", "df_model", "llf", "aic", "bic"])
