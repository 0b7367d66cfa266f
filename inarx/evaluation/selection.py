"""Choosing a model for a count series."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from inarx._limits import check_rows
from inarx._warnings import EstimationWarning, Note, warn
from inarx.base.attempts import attempt
from inarx.base.parallel import run_all
from inarx.base.results import Results
from inarx.evaluation.candidates import Candidate, adapt, first_round, is_worth_fitting, neighbours, seasonal_screen
from inarx.evaluation.comparison import information_criteria, shared_periods
from inarx.evaluation.objections import forecast_objection, objection
from inarx.evaluation.seasons import unobserved_seasons
from inarx.evaluation.trends import is_trend_steady, is_trend_worth_trying
from inarx.inputs.dates.seasons import cycle_that_rows_lose, seasonal_period
from inarx.inputs.options import check_keywords, read_choice, read_real
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table_options import TABLE_OPTIONS, TableOptions, documents_table_options
from inarx.models.inar import INAR
from inarx.models.ingarch import INGARCH

# A class whose best member is this far behind the leader, in AIC or BIC, is not pursued.
_HOPELESS = 20.0
# The best of some fifty candidates gains about this much in AIC by chance, so a simpler one this close is preferred.
_THIN = 4.0
# A level that only wanders lets a trend gain up to about this much, and a false trend costs ever more in a forecast.
_DOUBTFUL_TREND = 8.0


@documents_table_options
def auto(
    endog: Any,
    exog: Any = None,
    *,
    data: Any = None,
    time: str | list[str] | None = None,
    exposure: Any = None,
    trials: Any = None,
    period: float | None = None,
    criterion: str | None = None,
    n_jobs: int | None = None,
    **table_options: Unpack[TableOptions],
) -> Results:
    """Search the count models, and return the best fit with the whole table as its `candidates`.

    The search settles a seasonal shape, tries every class at a low order, and then changes the order, the
    distribution or the trend of each promising class for as long as that helps. All candidates are compared on the
    periods that all of them cover. A candidate wins only if a trial forecast from it is usable.

    Parameters
    ----------
    endog, exog : array_like
        The counts and any regressors, or a formula and its frame: ``auto("cases ~ 1", frame)``.
    data : DataFrame, optional
        The formula's frame, by keyword.
    time, exposure, **table_options
        As for `Model.from_formula`.
    trials : array_like or str, optional
        For bounded counts, the number of trials in each period, or the name of its column. The candidates are then
        binomial and beta-binomial models.
    period : float, optional
        The length of the seasonal cycle. By default it follows the dates and the local clock. 1 means no seasons.
        Seasons are tried only if the counts cover two cycles.
    criterion : {"aic", "bic"}, optional
        The criterion whose lowest value wins. By default it is the AIC, but a simpler candidate that comes close wins
        in its place.
    n_jobs : int, optional
        The number of processes, as in joblib.

    Returns
    -------
    Results
        Its `candidates` has a row for each model tried, best first, and a `message` with the reason that
        one failed or was passed over, or the warnings that it raised.
    """
    known = ["data", "time", "exposure", "trials", "period", "criterion", "n_jobs", *TABLE_OPTIONS]
    check_keywords("auto", table_options, known)
    prefers_simple = criterion is None
    criterion = "aic" if criterion is None else read_choice("criterion", criterion, ("aic", "bic"))
    source = _read(endog, exog, data, time, trials, {"exposure": exposure, **table_options})
    cycle = cycle_that_rows_lose(source.table.calendar) if period is None else None
    period = seasonal_period(source.table.calendar) if period is None else read_real("period", period, above=0)
    nobs = int(np.count_nonzero(~np.isnan(source.table.y)))
    columns = source.matrices["exog"].shape[1] + (min(period, 24) if period and period > 1 else 0)
    cure = "Search on the last rows, and fit the winner to them all."
    check_rows("The search of auto", len(source.table.y), 0, 90 + 30 * columns, cure)
    search = _Search(source, period, criterion, n_jobs)

    trend = is_trend_worth_trying(source, period)
    search.try_all(seasonal_screen(source, period, cycle, trend))
    search.rule_out_unusable_leaders()
    ranking = search.ranking()
    shapes = [search.candidates[name].season for name in ranking.index]
    # The screen's verdict is one model's, so a shape that came near the plain model is given its chance too.
    close = [shape for shape, value in zip(shapes, ranking) if shape and value < ranking.iloc[0] + 4]
    for shape in ("", *close[:1]):
        search.try_all(first_round(source, shape, trend=False))
        if trend:
            search.try_all(first_round(source, shape, trend=True))
    while (
        search.try_all(
            near
            for leader in search.leaders()
            for near in neighbours(leader, search.fits[leader.name], period, nobs, trend)
        )
        or search.rule_out_unusable_leaders()
    ):
        pass
    if prefers_simple:
        search.pass_over_thin_gains(0.0 if trend and is_trend_steady(source, period) else _DOUBTFUL_TREND)
    notes = [] if search.fits else search.reinstate_first_choice()

    table = search.table()
    if not search.fits:
        raise ValueError(f"No candidate could be fitted. {table.index[0]} failed because: {table['message'].iloc[0]}")
    best = search.fits[table.index[0]]
    if search.candidates[table.index[0]].season:
        notes += _note_unobserved_seasons(source, period)
    if notes:
        best = best.with_notes(notes)
    best.candidates = table
    warn(best.cautions)
    return best


def _read(endog: Any, exog: Any, data: Any, time: Any, trials: Any, options: dict[str, Any]) -> Source:
    """The data, as a model without dynamics reads them."""
    family: Any = INAR if trials is None else INGARCH
    bounded = {"order": (0, 0), "link": "logit", "distribution": "binomial", "trials": trials}
    options = {**options, "hold_back": 1, **({"order": 0} if trials is None else bounded)}
    if isinstance(endog, str):
        if exog is not None and data is not None and exog is not data:
            raise TypeError("A formula takes its regressors from data, so exog has no use. Add its columns to data.")
        return family.from_formula(endog, exog if data is None else data, time=time, **options).source
    if data is not None or time is not None:
        raise TypeError("data and time go with a formula, such as auto('cases ~ 1', data, time='month').")
    return family(endog, exog, **options).source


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
        self._y = source.table.y
        self._observed = int(np.count_nonzero(~np.isnan(source.table.y)))
        self.candidates: dict[str, Candidate] = {}
        self.fits: dict[str, Results] = {}
        self._messages: dict[str, str] = {}
        self._ruled_out: dict[str, Results] = {}
        self._usable: set[str] = set()
        self._passed_over: list[str] = []

    def try_all(self, candidates: Iterable[Candidate]) -> bool:
        """Fit those that are new, and say whether there were any."""
        new = {
            candidate.name: candidate
            for candidate in candidates
            if candidate.name not in self.candidates and is_worth_fitting(candidate, self._y, self._period)
        }
        sources = (self._adapted(candidate.family.rules, candidate.terms) for candidate in new.values())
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
        for name in self.ranking().index:
            if self._passes_trial(name):
                break
        return len(self._ruled_out) > before

    def _passes_trial(self, name: str) -> bool:
        """Put a candidate to the trial forecast once, and drop it if it fails."""
        if name not in self._usable:
            if reason := forecast_objection(self.candidates[name], self.fits[name], self._period):
                self._ruled_out[name], self._messages[name] = self.fits.pop(name), reason
                return False
            self._usable.add(name)
        return True

    def pass_over_thin_gains(self, trend_charge: float) -> None:
        """Set aside the candidates that lead a simpler one by too little. A trend must gain `trend_charge` more."""
        while len(ranking := self.ranking()):
            charged = ranking + [trend_charge * self.candidates[name].extrapolates for name in ranking.index]
            close = charged[charged <= charged.min() + _THIN]
            winner = min(close.index, key=lambda name: (self.fits[name].df_model, close[name]))
            if self._passes_trial(winner):
                self._passed_over = list(ranking.index[: ranking.index.get_loc(winner)])
                break
        for name in self._passed_over:
            reason = f"Its AIC of {ranking[name]:.1f} is too little below the winner's {ranking[winner]:.1f}."
            self._messages[name] = f"{reason} {self._messages[name]}".strip()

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
        table.loc[self._passed_over, "status"] = "passed over"
        table.loc[self._passed_over, ["aic", "bic"]] = np.nan
        table["message"] = list(self._messages.values())
        return table.sort_values([self._criterion, "status"], ascending=[True, False], kind="stable")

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
