"""Choosing a model for a count series."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from inarx._warnings import EstimationWarning, Note, warn
from inarx.base.arrays import FitArrays, ModelArrays, rules_of
from inarx.base.attempts import attempt
from inarx.base.parallel import run_all
from inarx.base.results import Results
from inarx.evaluation.candidates import Candidate, adapt, first_round, neighbours, seasonal_screen
from inarx.evaluation.comparison import information_criteria, shared_periods
from inarx.evaluation.objections import forecast_objection, objection
from inarx.evaluation.seasons import unobserved_seasons
from inarx.inputs.options import check_keywords, read_choice, read_real
from inarx.inputs.seasons import cycle_that_rows_lose, seasonal_period
from inarx.inputs.source import Source
from inarx.inputs.table_options import TABLE_OPTIONS, TableOptions
from inarx.models.inar import INAR

# A class whose best member is this far behind the leader, in AIC or BIC, is not pursued.
_HOPELESS = 20.0


def auto(
    endog: Any,
    exog: Any = None,
    *,
    data: Any = None,
    time: str | list[str] | None = None,
    exposure: Any = None,
    period: float | None = None,
    criterion: str = "aic",
    n_jobs: int | None = None,
    **table_options: Unpack[TableOptions],
) -> Results:
    """Search the count models, and return the best fit with the whole table as its `candidates`.

    The search settles a seasonal shape, tries every class at a low order, and then changes the order or the
    distribution of each promising class for as long as that helps. All candidates are compared on the periods
    that all of them cover. A candidate wins only if a trial forecast from it is usable.

    Parameters
    ----------
    endog, exog : array_like
        The counts and any regressors, or a formula and its frame: ``auto("cases ~ 1", frame)``.
    data : DataFrame, optional
        The formula's frame, by keyword.
    time, exposure, **table_options
        As for `Model.from_formula`.
    period : float, optional
        The length of the seasonal cycle. By default it follows the dates and the local clock. 1 means no seasons.
        Seasons are tried only if the counts cover two cycles.
    criterion : {"aic", "bic"}
    n_jobs : int, optional
        The number of processes, as in joblib.

    Returns
    -------
    Results
        Its `candidates` has a row for each model tried, best first, and a `message` with the reason that
        one failed or the warnings that it raised.
    """
    check_keywords("auto", table_options, ["data", "time", "exposure", "period", "criterion", "n_jobs", *TABLE_OPTIONS])
    criterion = read_choice("criterion", criterion, ("aic", "bic"))
    if isinstance(endog, str):
        if exog is not None and data is not None and exog is not data:
            raise TypeError("A formula takes its regressors from data, so exog has no use. Add its columns to data.")
        frame = exog if data is None else data
        plain = INAR.from_formula(endog, frame, time=time, exposure=exposure, order=0, hold_back=1, **table_options)
    elif data is not None or time is not None:
        raise TypeError("data and time go with a formula, such as auto('cases ~ 1', data, time='month').")
    else:
        plain = INAR(endog, exog, exposure=exposure, order=0, hold_back=1, **table_options)
    source = ModelArrays(plain).source
    cycle = cycle_that_rows_lose(source.table.calendar) if period is None else None
    period = seasonal_period(source.table.calendar) if period is None else read_real("period", period, above=0)
    nobs = int(np.count_nonzero(~np.isnan(source.table.y)))
    search = _Search(source, period, criterion, n_jobs)

    search.try_all(seasonal_screen(source.table.y, period, cycle))
    search.rule_out_unusable_leaders()
    ranking = search.ranking()
    shapes = [search.candidates[name].terms for name in ranking.index]
    # The screen's verdict is one model's, so a shape that came near the plain model is given its chance too.
    close = [shape for shape, value in zip(shapes, ranking) if value < ranking.iloc[0] + 4]
    for terms in dict.fromkeys(["", *[shape for shape in close if shape][:1]]):
        search.try_all(first_round(source, terms))
    while (
        search.try_all(
            near for leader in search.leaders() for near in neighbours(leader, search.fits[leader.name], period, nobs)
        )
        or search.rule_out_unusable_leaders()
    ):
        pass
    notes = [] if search.fits else search.reinstate_first_choice()

    table = search.table()
    if not search.fits:
        raise ValueError(f"No candidate could be fitted. {table.index[0]} failed because: {table['message'].iloc[0]}")
    best = search.fits[table.index[0]]
    if search.candidates[table.index[0]].terms:
        notes += _note_unobserved_seasons(source, period)
    if notes:
        best = FitArrays(best).with_notes(notes)
    best.candidates = table
    warn(FitArrays(best).notes)
    return best


def _note_unobserved_seasons(source: Source, period: float | None) -> list[Note]:
    future = unobserved_seasons(np.where(source.table.closed, 0.0, source.table.y), period)
    if not future.any():
        return []
    first = source.table.calendar.label(len(source.table.y) + int(future.argmax()))
    return [
        Note(
            f"The sample has no count in {future.sum()} of the cycle's {len(future)} seasons, which come next at "
            f"{first}. Forecasts for those are guesses from the other seasons. If nothing can happen "
            'then, give them counts of 0, as gaps="zero" does.'
        )
    ]


def _fit(job: tuple[Candidate, Source | str]) -> tuple[Results | None, str]:
    candidate, source = job
    if isinstance(source, str):
        return None, source
    return attempt(lambda: candidate.family(source, **candidate.options).fit())


class _Search:
    """The candidates tried so far, by name."""

    def __init__(self, source: Source, period: float | None, criterion: str, n_jobs: int | None) -> None:
        self._period, self._criterion, self._n_jobs = period, criterion, n_jobs
        self._adapted = cache(lambda rules, terms: attempt(partial(adapt, source, rules, terms)))
        self._observed = int(np.count_nonzero(~np.isnan(source.table.y)))
        self.candidates: dict[str, Candidate] = {}
        self.fits: dict[str, Results] = {}
        self._messages: dict[str, str] = {}
        self._ruled_out: dict[str, Results] = {}
        self._usable: set[str] = set()

    def try_all(self, candidates: Iterable[Candidate]) -> bool:
        """Fit those that are new, and say whether there were any."""
        new = {candidate.name: candidate for candidate in candidates if candidate.name not in self.candidates}
        sources = (self._adapted(rules_of(candidate.family), candidate.terms) for candidate in new.values())
        jobs = [(candidate, source or reason) for candidate, (source, reason) in zip(new.values(), sources)]
        for name, (fit, message) in zip(new, run_all(_fit, jobs, len(jobs), "auto", self._n_jobs)):
            if fit is not None and (reason := objection(new[name], fit, self._period)):
                fit, message = None, reason
            if fit is not None:
                self.fits[name] = fit
            self._messages[name] = message
        self.candidates |= new
        return bool(new)

    def rule_out_unusable_leaders(self) -> bool:
        """Drop the best candidate until one passes a trial forecast, and say whether any was dropped.

        A trial costs about as much as a fit, so those that never lead are spared it.
        """
        before = len(self._ruled_out)
        while len(ranking := self.ranking()) and (name := ranking.index[0]) not in self._usable:
            if reason := forecast_objection(self.fits[name], self._period):
                self._ruled_out[name], self._messages[name] = self.fits.pop(name), reason
            else:
                self._usable.add(name)
        return len(self._ruled_out) > before

    def reinstate_first_choice(self) -> list[Note]:
        """For data on which no candidate is usable: take back the best of them, with a warning that says why."""
        if not self._ruled_out:
            return []
        criteria = information_criteria(self._ruled_out, shared_periods(self._ruled_out))[self._criterion]
        name = criteria.sort_values(kind="stable").index[0]
        self.fits[name] = self._ruled_out.pop(name)
        text = (
            f"No candidate gives a usable forecast of these data, so this one has a fault too. {self._messages[name]}"
        )
        return [Note(text, EstimationWarning)]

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
