"""Fitted models side by side, on the periods that all of them cover, and names for the models of such a table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx.base.model import Model
from inarx.base.results import Results
from inarx.inputs.dates.calendar import show
from inarx.predictive.scores import score


def compare(results: Results | Iterable[Results] | Mapping[Any, Results], *more: Results) -> pd.DataFrame:
    """Likelihoods, information criteria and mean one-step scores of several fits to one series.

    Every figure is taken over the periods that all the models cover, so it can differ from a model's own
    `llf` or `aic`. A density is not comparable with a probability, so beside count models an ARMA has NaN
    for `llf`, `aic` and `bic`, and is judged by the scores of its discretised predictions.

    Parameters
    ----------
    results : list or dict of Results
        A dict's keys name the rows.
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
    """
    named = name_all([results, *more] if more else results, (Results,), "fitted results")
    shared = _shared_periods(named)
    any_counts = any(fit.model.rules.counts for fit in named.values())
    # The criteria are scaled to the whole sample, as those of a fit are.
    periods = min(fit.model.family.comparable_periods for fit in named.values())
    rows = []
    for fit in named.values():
        sample = fit.model.sample
        is_shared = sample.calendar.index.isin(shared)
        llf = fit.llf_obs[is_shared[sample.rows]].sum() if sample.rules.counts == any_counts else np.nan
        scores = pd.DataFrame(score(fit.in_sample.one_step, fit.in_sample.observed))
        chosen = np.broadcast_to(is_shared, sample.used.T.shape)[sample.used.T]
        rows.append(criteria(llf, fit.df_model, len(shared), periods) | scores[chosen].mean(skipna=False).to_dict())
    return pd.DataFrame(rows, pd.Index(list(named), name="model", tupleize_cols=False))


def criteria(llf: float, size: int, nobs: int, periods: int) -> dict[str, float]:
    """The figures of a fit with so many parameters to `nobs` periods. AIC and BIC are scaled to so many `periods`."""
    aic, bic = (np.array([2, np.log(nobs)]) * size - 2 * llf) * periods / nobs
    return {"nobs": nobs, "df_model": size, "llf": llf, "aic": aic, "bic": bic}


def _shared_periods(named: Mapping[Any, Results]) -> pd.Index:
    """Those in which every model has a term for every series."""
    frames = {}
    for name, fit in named.items():
        sample = fit.model.sample
        frames[name] = pd.DataFrame(fit.model.endog, sample.calendar.index)[
            sample.used.reshape(len(sample.y), -1).all(axis=1)
        ]
    first = next(iter(frames))
    values = frames[first]
    for frame in frames.values():
        values = values[values.index.isin(frame.index)]
    if values.empty:
        raise ValueError("The models have no period in common. Fit them to the same series, on the same index.")
    for name, frame in frames.items():
        own = frame[frame.index.isin(values.index)].to_numpy()
        if own.shape != values.shape:
            raise ValueError(f"{first!r} and {name!r} model different numbers of series, so they cannot be compared.")
        if (differs := (values != own).any(axis=1)).any():
            raise ValueError(
                f"{first!r} and {name!r} were fitted to data that differ at {show(differs.idxmax())}. "
                "Only models of the same series can be compared."
            )
    return values.index


def _name_of(item: Model | Results | str) -> str:
    if isinstance(item, str):
        return item
    model = item.model if isinstance(item, Results) else item
    details = ", ".join(value for _, value in model.family.details())
    right = (model.formula or "").partition("~")[2].strip()
    return f"{model.family.title} {details}".strip() + (f" ~ {right}" if right not in ("", "1") else "")


def name_all(items: Any, kinds: tuple[type, ...], what: str) -> dict[Any, Any]:
    """A dict as it is, and one item or a list of them under names made from the models."""
    items = [items] if isinstance(items, Model | Results) else items
    if not isinstance(items, Iterable) or isinstance(items, str):
        raise TypeError(f"Expected a list or dict of {what}, not {type(items).__name__}.")
    values = list(items.values() if isinstance(items, Mapping) else items)
    if not values:
        raise ValueError(f"There are no {what} to work on.")
    for value in values:
        if not isinstance(value, kinds):
            hint = " Call fit() on it first." if isinstance(value, Model) else ""
            raise TypeError(f"Expected {what}, but one is a {type(value).__name__}.{hint}")
    if isinstance(items, Mapping):
        return dict(items)
    names = list(map(_name_of, values))
    numbered = [
        f"{name} ({names[: i + 1].count(name)})" if names.count(name) > 1 else name for i, name in enumerate(names)
    ]
    return dict(zip(numbered, values))
