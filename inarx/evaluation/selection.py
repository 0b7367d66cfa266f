"""Choosing a model for a count series."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from inarx._warnings import warn
from inarx.base.attempts import attempt
from inarx.base.parallel import run_all
from inarx.base.results import Results
from inarx.evaluation.candidates import Candidate, adapt, first_round, neighbours, objection, seasonal_screen
from inarx.evaluation.comparison import information_criteria, shared_periods
from inarx.inputs.options import read_choice, read_real
from inarx.inputs.seasons import seasonal_period
from inarx.inputs.source import Source
from inarx.models.inar import INAR

# A class whose best member is this far behind the leader, in AIC or BIC, is not pursued.
_HOPELESS = 20.0


def auto(
    endog: Any,
    exog: Any = None,
    *,
    data: Any = None,
    time: str | None = None,
    exposure: Any = None,
    gaps: str = "error",
    period: float | None = None,
    criterion: str = "aic",
    n_jobs: int | None = None,
) -> Results:
    """Search the count models, and return the best fit with the whole table as its `candidates`.

    The search settles a seasonal shape, tries every class at a low order, and then changes the order or the
    distribution of each promising class for as long as that helps. All candidates are compared on the periods
    that all of them cover.

    Parameters
    ----------
    endog, exog : array_like
        The counts and any regressors, or a formula and its frame: ``auto("cases ~ 1", frame)``.
    data : DataFrame, optional
        The formula's frame, by keyword.
    time, exposure, gaps
        As for `Model.from_formula`.
    period : float, optional
        The length of the seasonal cycle. By default it follows from the dates. 1 means no seasons.
    criterion : {"aic", "bic"}
    n_jobs : int, optional
        The number of processes, as in joblib.

    Returns
    -------
    Results
        Its `candidates` has a row for each model tried, best first, and a `message` with the reason that
        one failed or the warnings that it raised.
    """
    criterion = read_choice("criterion", criterion, ("aic", "bic"))
    if isinstance(endog, str):
        frame = exog if data is None else data
        source = INAR.from_formula(endog, frame, time=time, exposure=exposure, gaps=gaps, order=0, hold_back=1)._source
    elif data is not None or time is not None:
        raise TypeError("data and time go with a formula, such as auto('cases ~ 1', data, time='month').")
    else:
        source = INAR(endog, exog, exposure=exposure, gaps=gaps, order=0, hold_back=1)._source
    period = seasonal_period(source.table.calendar) if period is None else read_real("period", period, above=0)
    nobs = int(np.count_nonzero(~np.isnan(source.table.y)))
    search = _Search(source, criterion, n_jobs)

    search.try_all(seasonal_screen(period, nobs))
    ranking = search.ranking()
    shapes = [search.candidates[name].terms for name in ranking.index]
    # The screen's verdict is one model's, so a shape that came near the plain model is given its chance too.
    close = [shape for shape, value in zip(shapes, ranking) if value < ranking.iloc[0] + 4]
    for terms in dict.fromkeys(["", *[shape for shape in close if shape][:1]]):
        search.try_all(first_round(source, terms))
    while search.try_all(
        near for leader in search.leaders() for near in neighbours(leader, search.fits[leader.name], period, nobs)
    ):
        pass

    table = search.table()
    if not search.fits:
        raise ValueError(f"No candidate could be fitted. {table.index[0]} failed because: {table['message'].iloc[0]}")
    best = search.fits[table.index[0]]
    best.candidates = table
    warn(best._notes)
    return best


def _fit(job: tuple[Candidate, Source | str]) -> tuple[Results | None, str]:
    candidate, source = job
    if isinstance(source, str):
        return None, source
    return attempt(lambda: candidate.family(source, **candidate.options).fit())


class _Search:
    """The candidates tried so far, by name."""

    def __init__(self, source: Source, criterion: str, n_jobs: int | None) -> None:
        self._criterion, self._n_jobs = criterion, n_jobs
        self._adapted = cache(lambda rules, terms: attempt(partial(adapt, source, rules, terms)))
        self._observed = int(np.count_nonzero(~np.isnan(source.table.y)))
        self.candidates: dict[str, Candidate] = {}
        self.fits: dict[str, Results] = {}
        self._messages: dict[str, str] = {}

    def try_all(self, candidates: Iterable[Candidate]) -> bool:
        """Fit those that are new, and say whether there were any."""
        new = {candidate.name: candidate for candidate in candidates if candidate.name not in self.candidates}
        sources = (self._adapted(candidate.family._rules, candidate.terms) for candidate in new.values())
        jobs = [(candidate, source or reason) for candidate, (source, reason) in zip(new.values(), sources)]
        for name, (fit, message) in zip(new, run_all(_fit, jobs, len(jobs), "auto", self._n_jobs)):
            if fit is not None and (reason := objection(new[name], fit, self._observed)):
                fit, message = None, reason
            if fit is not None:
                self.fits[name] = fit
            self._messages[name] = message
        self.candidates |= new
        return bool(new)

    def table(self) -> pd.DataFrame:
        columns = ["nobs", "df_model", "llf", "aic", "bic"]
        table = (
            information_criteria(self.fits, shared_periods(self.fits)) if self.fits else pd.DataFrame(columns=columns)
        )
        table = table.reindex(pd.Index(list(self.candidates), name="model")).astype(
            {"nobs": "Int64", "df_model": "Int64"}
        )
        table["status"] = ["fitted" if name in self.fits else "failed" for name in self.candidates]
        table["message"] = list(self._messages.values())
        return table.sort_values(self._criterion, kind="stable")

    def ranking(self) -> pd.Series:
        """The criterion of each fitted candidate, best first."""
        if not self.fits:
            return pd.Series(dtype=float)
        return (
            information_criteria(self.fits, shared_periods(self.fits))[self._criterion]
            .dropna()
            .sort_values(kind="stable")
        )

    def leaders(self) -> list[Candidate]:
        """The best candidate of each class that is still in the running."""
        ranking = self.ranking()
        leaders: dict[type, Candidate] = {}
        for name, value in ranking.items():
            if value <= ranking.iloc[0] + _HOPELESS + 0.02 * self._observed:
                leaders.setdefault(self.candidates[name].family, self.candidates[name])
        return list(leaders.values())
