"""Choosing a model for a count series. A candidate's trial is a fit, and forecasts of the sample's later half."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import warn
from inarx.base.attempts import attempt
from inarx.base.forecasting import Forecaster
from inarx.base.futures import Simulation
from inarx.base.model import Model
from inarx.base.parallel import run_all
from inarx.base.results import Results
from inarx.base.sample import Sample
from inarx.evaluation.candidates import Candidate, Seasons, first_round, local_level, neighbours
from inarx.evaluation.comparison import criteria
from inarx.inputs.options import check_keywords, read_choice, read_real
from inarx.inputs.tables.future import Horizon, horizon_of
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table_options import TableOptions, documents_table_options
from inarx.models.inar import INAR
from inarx.models.ingarch import INGARCH
from inarx.models.unobserved_components import UnobservedComponents
from inarx.predictive.negbin_mixture import NegativeBinomialMixtures

# The price of a parameter. It is above the AIC's 2, since the best of many candidates gains something by chance.
_PENALTY = 3.0
# A model whose AIC is behind by this much, and this much more for each count, is not built on. Its lags would only
# mimic a level that drifts.
_HOPELESS = 20.0
_HOPELESS_A_COUNT = 0.1
_ORIGINS = 20
_STEPS = 12
_PATHS = 200
# The winner must be able to forecast so many steps.
_USABLE_STEPS = 30


class Trial(NamedTuple):
    """`terms` has the one-step log-probability of each row, or NaN. `rps` is the mean score of the forecasts."""

    candidate: Candidate
    model: Model
    params: Array
    df_model: int
    terms: Array
    rps: float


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
    """Search the count models, and return the fit that forecasts best, with the whole table as its `candidates`.

    The search settles a seasonal shape, and then tries levels that drift, levels that come back and counts that feed
    back. Each candidate is judged by its likelihood, and by its forecasts of the later half of the series from up to
    12 steps before.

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
        Choose by one-step fit alone: the lowest value of this criterion wins.
    n_jobs : int, optional
        The number of processes, as in joblib.

    Returns
    -------
    Results
        Its `candidates` has a row for each model tried, best first, and a `message` with the reason that one failed.

    Examples
    --------
    >>> import inarx
    >>> best = inarx.auto(inarx.datasets.load("road_deaths")["van_drivers_killed"])
    >>> type(best.model).__name__
    'UnobservedComponents'
    """
    check_keywords("auto", table_options, list(signature(auto).parameters)[2:-1])
    criterion = "score" if criterion is None else read_choice("criterion", criterion, ("aic", "bic"))
    source = _read(endog, exog, data, time, trials, {"exposure": exposure, **table_options})
    source.refuse_empty_series()
    seasons = Seasons(source.table, None if period is None else read_real("period", period, above=0))
    search = _Search(source, criterion, n_jobs)

    search.try_all(local_level(source, shape) for shape in ["", *seasons.shapes()])
    search.try_all(local_level(source, shape) for shape in seasons.with_longer_cycle(search.best_shape()))
    search.try_all(first_round(source, seasons, search.best_shape()))
    while search.try_all(search.next_steps()):
        pass
    winner, best = search.winner()
    if winner.season and (notes := seasons.notes()):
        best = best.with_notes(notes)
    best.candidates = search.table()
    warn(best.cautions)
    return best


def _read(endog: Any, exog: Any, data: Any, time: Any, trials: Any, options: dict[str, Any]) -> Source:
    """The data, as a model without dynamics reads them."""
    reader: type[Model] = INAR if trials is None else INGARCH
    bounded = {"order": (0, 0), "link": "logit", "distribution": "binomial", "trials": trials}
    options = {**options, "hold_back": 1, **({"order": 0} if trials is None else bounded)}
    if isinstance(endog, str):
        if exog is not None and data is not None and exog is not data:
            raise TypeError("A formula takes its regressors from data, so exog has no use. Add its columns to data.")
        return reader.from_formula(endog, exog if data is None else data, time=time, **options).source
    if data is not None or time is not None:
        raise TypeError("data and time go with a formula, such as auto('cases ~ 1', data, time='month').")
    return reader(endog, exog, **options).source


class _Search:
    """By name, the message of each candidate tried so far, and the trials and figures of those that worked."""

    def __init__(self, source: Source, criterion: str, n_jobs: int | None) -> None:
        self._source = source
        self._criterion = criterion
        self._n_jobs = n_jobs
        self._trials: dict[str, Trial] = {}
        self._expanded: set[str] = set()
        self._messages: dict[str, str] = {}
        self._figures: dict[str, dict[str, float]] = {}

    def try_all(self, candidates: Iterable[Candidate]) -> bool:
        """Try those that are new, and say whether there were any."""
        new = {candidate.name: candidate for candidate in candidates if candidate.name not in self._messages}
        jobs = [partial(run_trial, candidate, self._source) for candidate in new.values()]
        for name, (trial, message) in zip(new, run_all(attempt, jobs, len(jobs), "auto", self._n_jobs)):
            self._messages[name] = message
            if trial is not None:
                self._trials[name] = trial
        shared = np.all([~np.isnan(trial.terms) for trial in self._trials.values()], axis=0)
        self._figures = {name: self._measure(trial, shared) for name, trial in self._trials.items()}
        return bool(new)

    def _measure(self, trial: Trial, shared: Array) -> dict[str, float]:
        """A row of the table. The criteria are scaled from the `shared` rows to all the counts, as a fit's are."""
        y = self._source.table.y
        counts = int(np.sum(~np.isnan(y)))
        nobs = int(shared.sum())
        llf = trial.terms[shared].sum()
        size = trial.df_model
        # A log-likelihood falls by n·log(c) when the errors grow c times, which puts the forecasts on its scale.
        # One count's worth of error is added, since on zeros alone a forecast could gain without end.
        misfit = -llf * counts / nobs + counts * np.log(trial.rps + 1 / counts)
        # As in the corrected AIC, parameters cost more as they near the number of counts. Zeros say too little.
        spare = max(int(np.sum(y > 0)) - size - 1, 0.5)
        score = misfit + size * (_PENALTY + (size + 1) / spare)
        # A trend was fitted to the counts that it forecasts, and what it gains from that grows with each step.
        score += trial.candidate.trend * longest_step(len(y))
        return criteria(llf, size, nobs, counts) | {"rps": trial.rps, "score": score}

    def _ranking(self, criterion: str) -> list[str]:
        return sorted(self._figures, key=lambda name: self._figures[name][criterion])

    def best_shape(self) -> str:
        """The seasonal terms of the leader."""
        return next((self._trials[name].candidate.season for name in self._ranking(self._criterion)), "")

    def next_steps(self) -> Iterable[Candidate]:
        """The leader under a plainer law, and the neighbours of the best model without unobserved components.

        Orders and laws show most clearly in the one-step fit, so the AIC picks the latter.
        """
        for name in self._ranking(self._criterion)[:1]:
            yield self._trials[name].candidate.with_plain_law()
        ranking = self._ranking("aic")
        others = [name for name in ranking if not isinstance(self._trials[name].model, UnobservedComponents)]
        # One lag of INAR often trails a recursion that two of them would beat.
        inars = [name for name in others if isinstance(self._trials[name].model, INAR)]
        for name in others[:1] + inars[:1]:
            trial = self._trials[name]
            behind = self._figures[name]["aic"] - self._figures[ranking[0]]["aic"]
            if name not in self._expanded and behind < _HOPELESS + _HOPELESS_A_COUNT * trial.model.nobs:
                self._expanded.add(name)
                yield from neighbours(trial.candidate, trial.model, trial.params)

    def winner(self) -> tuple[Candidate, Results]:
        """The best candidate whose fit converges and can forecast. Those before it have failed."""
        for name in self._ranking(self._criterion):
            trial = self._trials[name]
            results, self._messages[name] = attempt(partial(finish, trial))
            if results is not None:
                return trial.candidate, results
            del self._figures[name]
        name, reason = next(iter(self._messages.items()))
        raise ValueError(f"No candidate could be fitted. {name} failed because: {reason}")

    def table(self) -> pd.DataFrame:
        """All the candidates, best first."""
        table = pd.DataFrame.from_dict(self._figures, orient="index").astype({"nobs": "Int64", "df_model": "Int64"})
        table = table.reindex(pd.Index(self._messages, name="model"))
        table["status"] = ["fitted" if name in self._figures else "failed" for name in table.index]
        table["message"] = pd.Series(self._messages)
        return table.sort_values(self._criterion, kind="stable")


def longest_step(counts: int) -> int:
    """How far a trial forecasts, in a series of so many counts."""
    return min(_STEPS, counts // 5 + 1)


def run_trial(candidate: Candidate, source: Source) -> Trial:
    """The trial of a candidate on the user's data. A ValueError says why there can be none."""
    model, search, estimate = candidate.build(source).search("mle", candidate.fixed)
    params = estimate.params
    y = model.sample.y
    observed = np.flatnonzero(~np.isnan(y))
    if 2 * model.nobs < len(observed):
        raise ValueError("Its lags leave out more than half of the counts.")
    later = observed[len(observed) // 2 :]
    starts = later[:: -1 - (len(later) - 1) // _ORIGINS]
    places, steps = np.nonzero(np.isin(starts[:, None] + np.arange(longest_step(len(observed))), later))
    origins = starts[places]
    terms = np.full(len(y), np.nan)
    with np.errstate(all="ignore"):
        terms[model.sample.rows] = model.family.loglikeobs(params)
        mean, variance = moments_ahead(model, params, origins, steps)
        # Negative binomial laws with these moments, as mixtures of one part.
        parts = np.array([np.ones(len(mean)), mean, variance / mean.clip(1e-9) - 1])
        laws = NegativeBinomialMixtures(*parts[..., None])
        rps = laws.distances(y[origins + steps])[1].mean()
    if not np.isfinite(rps + terms[model.sample.rows].sum()):
        raise ValueError("Its forecasts of the sample's own counts run away.")
    return Trial(candidate, model, params, search.space.dimension, terms, rps)


def moments_ahead(model: Model, params: Array, origins: Array, steps: Array) -> tuple[Array, Array]:
    """The mean and variance of each row `origins + steps`, given the rows before its origin."""
    if isinstance(model, UnobservedComponents):
        laws = model.family.steps_ahead(params, origins, steps)
        return laws.mean, laws.variance
    sample = model.sample
    mean, variance = np.empty((2, len(origins)))
    # A row without a count may lack its regressors, and a forecast has to run through it.
    matrices = {role: _filled(matrix) for role, matrix in sample.matrices.items()}
    exposure = None if sample.exposure is None else _filled(sample.exposure)
    source = replace(sample.source, matrices=matrices)
    simulation = Simulation(_PATHS, np.random.default_rng(0))
    for origin in np.unique(origins).tolist():
        own = origins == origin
        rows = slice(origin, origin + int(steps[own].max()) + 1)
        horizon = Horizon(
            sample.calendar.window(origin, rows.stop),
            {role: matrix[rows] for role, matrix in matrices.items()},
            None if exposure is None else exposure[rows],
        )
        past = model.family.on(Sample.of(source.head(origin), sample.hold_back, sample.lags.tolist()))
        periods = past.predict(params, horizon, simulation).periods
        mean[own] = periods.mean[steps[own]]
        variance[own] = periods.variance[steps[own]]
    return mean, variance


def _filled(values: Array) -> Array:
    return pd.DataFrame(values).ffill().bfill().to_numpy().reshape(values.shape)


def finish(trial: Trial) -> Results:
    """The whole fit. It raises the error of a forecast in which the regressors and exposure keep their last values."""
    results = trial.model.fit(start_params=trial.params, fixed=trial.candidate.fixed)
    source = results.model.source
    table = source.table

    def held(column: Array) -> Array:
        return column[np.full(_USABLE_STEPS, np.flatnonzero(pd.notna(column))[-1])]

    exposure = results.model.sample.exposure
    future = replace(
        table,
        calendar=table.calendar.window(len(table.y), len(table.y) + _USABLE_STEPS),
        y=np.full(_USABLE_STEPS, np.nan),
        columns={name: held(column) for name, column in table.columns.items()},
        exposure=None if exposure is None else held(exposure),
    )
    # Some terms of the user's, such as a lag of the counts, cannot be held. That says nothing against this candidate.
    if (horizon := attempt(lambda: horizon_of(source, future))[0]) is not None:
        Forecaster(_PATHS).predict(results, horizon).periods.quantile(np.array([0.975]))
    return results
