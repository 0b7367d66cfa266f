"""Forecasts from a rolling origin."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from operator import call
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._errors import TooFewValuesError
from inarx._limits import MAX_STEPS
from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, warn
from inarx.base.attempts import attempt
from inarx.base.forecasting import Forecaster
from inarx.base.model import Model
from inarx.base.parallel import run_all
from inarx.base.results import Results
from inarx.evaluation.backtest_results import Backtest
from inarx.evaluation.comparison import name_all
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.formulas.formula import caller_namespace
from inarx.inputs.options import check_keywords, read_choice, read_real, read_whole
from inarx.inputs.tables.future import replay
from inarx.inputs.values import to_pandas
from inarx.panel.baselines import BASELINES, Baseline, season_length
from inarx.panel.forecast import forecast_panel
from inarx.panel.job import Handling, read_job
from inarx.panel.layout import Panel
from inarx.panel.outcome import warn_of
from inarx.predictive.laws import Laws
from inarx.predictive.rows import StackedLaws
from inarx.predictive.scores import HUB_QUANTILES, are_counts, score

_SERIES_AT_ONCE = 500


class _Plan(NamedTuple):
    steps: int
    windows: int
    stride: int
    window: int | None
    refit: int
    alpha: float
    origins: Any

    def ends(self, calendar: Calendar) -> Array:
        """The number of periods that each forecast sees."""
        last = calendar.length - self.steps
        if self.origins is None:
            span = self.steps + (self.windows - 1) * self.stride
            if calendar.length - span < (self.window or 1):
                raise TooFewValuesError(
                    f"Too few values: the forecasts take the last {span} of the {calendar.length} periods"
                    f"{f', and the window needs {self.window} before those' if self.window else ''}. "
                    "Use fewer windows or steps."
                )
            return last - self.stride * np.arange(self.windows)[::-1]
        origins = self.origins if pd.api.types.is_list_like(self.origins) else [self.origins]
        ends = np.unique([calendar.position(origin, "An origin") + 1 for origin in origins])
        if not len(ends) or ends[0] < (self.window or 1) or ends[-1] > last:
            raise ValueError(
                f"origins must be periods from {calendar.label((self.window or 1) - 1)} to {calendar.label(last - 1)}. "
                f"Each is the last that a forecast sees, and needs {self.steps} more after it."
            )
        return ends


class _Origin(NamedTuple):
    """The last period that a forecast sees, the panel up to it, and the actual values after it, series by series."""

    label: Any
    known: Panel
    actual: Array

    def labels(self) -> dict[str, Any]:
        panel = self.known
        end = panel.calendar.length
        steps = np.tile(np.arange(panel.steps), len(panel))
        series = {} if panel.ids[0] is None else {"series": panel.ids.to_flat_index().repeat(panel.steps)}
        periods = panel.calendar.labels(end, end + panel.steps)[steps]
        return {"origin": self.label, **series, "period": periods, "step": steps + 1}

    def score(self, laws: Laws, alpha: float) -> dict[str, Any]:
        """The columns of `Backtest.forecasts`."""
        actual = np.where(np.isnan(laws.mean), np.nan, self.actual)
        quantiles = laws.quantile(np.r_[alpha / 2, 1 - alpha / 2, HUB_QUANTILES])
        lower, upper = quantiles[:, :2].T
        below = np.nan_to_num(quantiles[:, :2] - [laws.discrete, 0])
        errors = actual[:, None] - quantiles[:, 2:]
        is_known = ~np.isnan(actual)
        # The blank future of one series parts it from the next.
        changes = np.abs(np.diff(self.known.y, prepend=np.nan))
        sums = self.known.sums(np.nan_to_num(changes))
        scale = np.where(sums > 0, sums, np.nan) / self.known.sums(~np.isnan(changes))
        return dict(
            self.labels(),
            actual=actual,
            mean=laws.mean,
            lower=lower,
            upper=upper,
            covered=np.where(is_known, (lower <= actual) & (actual <= upper), np.nan),
            nominal=np.where(is_known, np.diff(laws.cdf(below))[:, 0], np.nan),
            **score(laws, actual),
            # The weighted interval score is twice the mean pinball loss of the intervals' limits and the median.
            wis=2 * (errors * (HUB_QUANTILES - (errors < 0))).mean(axis=1),
            scale=scale.repeat(self.known.steps),
        )


class _Outcome(NamedTuple):
    """One model at one origin: its columns, or None if it failed, and its warnings or the reason."""

    name: Any
    origin: Any
    columns: dict[str, Any] | None
    message: str


class History(NamedTuple):
    """The counts, with the origins at which to forecast them, and the length of their season or 0."""

    whole: Panel
    ends: Array
    plan: _Plan
    season: int

    def origins(self) -> Iterator[_Origin]:
        """Each has the series that have begun by then, and have not ended."""
        whole = self.whole
        # A spoilt series has no dates to go by, and is reported at every origin.
        is_spoilt = whole.faults != ""
        for end in self.ends:
            placed = replace(
                whole, first=np.where(is_spoilt, end - 1, whole.first), calendar=whole.calendar.window(0, end)
            )
            series = np.flatnonzero(is_spoilt | ((placed.first < end) & (placed.ends > end)))
            if not len(series):
                raise ValueError(f"No series runs through {whole.calendar.label(end - 1)}. Use fewer windows.")
            first = np.maximum(placed.first[series], end - (self.plan.window or end))
            known = placed.cut(series, first, np.full(len(series), end), self.plan.steps)
            actual = placed.counts_at(end + np.arange(self.plan.steps))[series]
            yield _Origin(whole.calendar.labels(end - 1, end)[0], known, actual.ravel())

    def baseline(self, name: str, origin: _Origin) -> Laws:
        if not are_counts(self.whole.y):
            raise ValueError(f"The baseline {name!r} is for counts, and the series has other values.")
        rows = np.arange(len(origin.actual)).reshape(-1, self.plan.steps)
        parts = []
        for series in origin.known.chunks(_SERIES_AT_ONCE):
            baseline = Baseline(name, origin.known.select(series), (self.season,))
            if len(baseline.series):
                parts.append((rows[series[baseline.series]].ravel(), baseline.periods()))
        return StackedLaws(parts, rows.size)

    def baseline_scores(self) -> pd.DataFrame:
        """The labels of each forecast, and the RPS of each baseline that suits the counts."""
        names = [name for name in BASELINES if self.season or name != "seasonal_naive"]
        frames = [
            origin.labels() | {name: score(self.baseline(name, origin), origin.actual)["rps"] for name in names}
            for origin in self.origins()
        ]
        return pd.concat(map(pd.DataFrame, frames)).drop(columns="period")


def backtest(
    subject: Any = None,
    /,
    steps: int = 1,
    windows: int = 10,
    *,
    model: str | type[Model] | Model | Results | Collection[Any] | None = None,
    origins: Any = None,
    stride: int = 1,
    window: int | None = None,
    refit: int = 1,
    alpha: float = 0.1,
    n_jobs: int | None = None,
    **options: Any,
) -> Backtest:
    """Forecast from a series of past origins, and score the forecasts against what followed.

    Each fit sees only the rows up to its origin, and learns formula transforms such as ``center(x)`` from
    those. The regressors and exposure of the forecast periods are taken as known.

    Parameters
    ----------
    subject : Model, Results, a list or dict of them, DataFrame or Series
        Models built on the whole series. Results lend their model, method and fixed parameters. Beside
        them may stand "naive", "seasonal_naive" and "empirical". A DataFrame or Series is a panel,
        as for `forecast_many`.
    steps : int
        The horizon.
    windows : int
        The number of origins. The last is `steps` periods before the end of the data.
    model : optional
        For a panel: the `model` of `forecast_many`, or a list or dict of them, each alone or as
        (model, options). Those options may include a `formula` of the model's own.
    origins : list of dates, optional
        In place of `windows` and `stride`: the last period that each forecast sees.
    stride : int
        The periods between origins.
    window : int, optional
        Fit to this many rows before the origin, a sliding window. By default all earlier rows are used.
    refit : int
        Estimate anew at every so many origins, and in between only add the new rows. 0 estimates once.
    alpha : float
        The intervals are meant to miss this share of the values. Their upper limit aims at the service level
        1 − alpha/2.
    n_jobs : int, optional
        The number of processes, as in joblib.
    **options
        `method`, `fixed` or `maxiter` for `fit`, and `parameter_draws` for `get_forecast`.
        For a panel, the options of `forecast_many`.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> import inarx
    >>> cases = inarx.datasets.load("polio")["cases"]
    >>> test = inarx.backtest({"INAR": inarx.INAR(cases), "naive": "naive"}, 3, origins=["1981-12", "1982-12"])
    >>> test.accuracy().columns.tolist()
    ['mase', 'wape', 'bias', 'wis', 'service', 'fill_rate']
    """
    plan = _Plan(
        read_whole("steps", steps, 1, MAX_STEPS),
        read_whole("windows", windows, 1),
        read_whole("stride", stride, 1),
        None if window is None else read_whole("window", window, 1),
        read_whole("refit", int(refit) if isinstance(refit, bool) else refit),
        read_real("alpha", alpha, 0, 1),
        origins,
    )
    if isinstance(subject := to_pandas(subject), pd.Series):
        subject = subject.to_frame("y" if subject.name is None else subject.name)
    if isinstance(subject, pd.DataFrame):
        return _roll_panel(subject, "auto" if model is None else model, plan, caller_namespace(), n_jobs, **options)
    if subject is not None and model is not None:
        raise TypeError("Pass the models once. model= goes with a panel: backtest(frame, model=...).")
    check_keywords(
        "backtest", options, ("method", "fixed", "maxiter", "parameter_draws", *plan._fields, "model", "n_jobs")
    )
    return _roll_models(model if subject is None else subject, plan, options, n_jobs)


def _roll_models(items: Any, plan: _Plan, options: dict[str, Any], n_jobs: int | None) -> Backtest:
    named = name_all(items, (Model, Results, str), "models or results")
    baselines = {}
    models = {}
    for name, item in named.items():
        if isinstance(item, str):
            baselines[name] = read_choice("A baseline", item, BASELINES)
        else:
            models[name] = item.model_to_refit if isinstance(item, Results) else item
    if not models:
        raise ValueError('A baseline needs the counts: backtest(counts, model="naive").')
    source = next(iter(models.values())).source
    # One series has no id. The exposure only marks the closures.
    ids = source.recipe.series if source.recipe.rules.several else [None]
    whole = Panel.of_table(ids, source.table, np.tile(~source.table.closed, len(ids)).astype(float))
    history = History(whole, plan.ends(whole.calendar), plan, season_length(whole.calendar, None))
    _check_same_ending(models, plan)
    outcomes = []
    for name, kind in baselines.items():
        for origin in history.origins():
            outcomes.append(_Outcome(name, origin.label, origin.score(history.baseline(kind, origin), plan.alpha), ""))
    size = plan.refit or len(history.ends)
    blocks = np.split(history.ends, range(size, len(history.ends), size))
    tasks = [
        partial(_roll, name, model, history._replace(ends=ends), **_fit_options(named[name]) | options)
        for name, model in models.items()
        for ends in blocks
    ]
    rolled = run_all(call, tasks, len(tasks), "backtest", n_jobs)
    return _collect([*chain(*rolled), *outcomes], history)


def _fit_options(item: Model | Results) -> dict[str, Any]:
    if not isinstance(item, Results):
        return {}
    if item.method == "fixed":
        return {"method": "mle", "fixed": item.params.to_dict()}
    return {"method": item.method, "fixed": item.params[item.record.fixed].to_dict() or None}


def _check_same_ending(models: dict[Any, Model], plan: _Plan) -> None:
    """Each model must have enough rows for the plan, and the same from the first origin on."""
    tables = {name: model.source.table for name, model in models.items()}
    endings = {name: table.window(plan.ends(table.calendar)[0], len(table.y)) for name, table in tables.items()}
    first, other = next(iter(endings.items()))
    for name, own in endings.items():
        if not (own.calendar.index.equals(other.calendar.index) and np.array_equal(own.y, other.y, equal_nan=True)):
            raise ValueError(
                f"{first!r} and {name!r} do not end on the same values and dates. Build them on one series."
            )


def _roll(
    name: Any, model: Model, history: History, /, parameter_draws: int | None = None, **options: Any
) -> list[_Outcome]:
    """One fit, at the first of the origins, and its forecasts from each."""
    plan = history.plan
    forecaster = Forecaster(parameter_draws=parameter_draws)
    table = model.source.table
    # The model's series may begin earlier or later than the history does.
    ends = (history.ends + len(table.y) - history.whole.calendar.length).tolist()
    first = ends[0]
    start = 0 if plan.window is None else first - plan.window
    fit, message = attempt(lambda: model.on(model.source.relearn(table.window(start, first))).fit(**options))

    def forecast_from(fit: Results, end: int, origin: _Origin) -> dict[str, Any]:
        known = fit.model.source.followed_by(table.window(first, end + plan.steps))
        past, horizon = replay(known, end - start, None)
        results = fit if end == first else fit.on(past)
        return origin.score(forecaster.predict(results, horizon).periods, plan.alpha)

    outcomes = []
    for end, origin in zip(ends, history.origins()):
        columns, later = (None, "") if fit is None else attempt(partial(forecast_from, fit, end, origin))
        outcomes.append(_Outcome(name, origin.label, columns, f"{message} {later}".strip()))
    return outcomes


def _roll_panel(
    data: pd.DataFrame,
    models: Any,
    plan: _Plan,
    caller: Mapping[str, Any],
    n_jobs: int | None,
    /,
    exog: Any = None,
    errors: Any = "warn",
    chunk_size: Any = None,
    **options: Any,
) -> Backtest:
    if plan.refit != 1:
        raise ValueError("A panel is fitted anew at every origin, so refit must be 1. Use stride for fewer fits.")
    if not isinstance(models, Mapping):
        several = models if isinstance(models, list) else [models]
        kinds = [model[0] if isinstance(model, tuple) else model for model in several]
        models = {getattr(kind, "__name__", str(kind)): model for kind, model in zip(kinds, several)}
        if len(models) < len(several):
            raise ValueError("Two of the models have the same name. Pass a dict that names each.")
    if not models:
        raise ValueError("There are no models to work on.")
    if options.get("reported") is not None:
        raise TypeError("A backtest takes no reported=. Call forecast_many with each origin as its end=.")
    exog = to_pandas(exog)
    handling = Handling.read(errors, n_jobs, chunk_size)
    outcomes = []
    for name, model in models.items():
        job = read_job(data, exog, caller, model=model, **options)
        whole, timeline = job.read_panel(data, exog, 0)
        history = History(whole, plan.ends(whole.calendar), plan, season_length(whole.calendar, job.periods))
        for origin in history.origins():
            forecast = forecast_panel(origin.known, timeline, job, handling)
            outcomes.append(
                _Outcome(name, origin.label, origin.score(forecast.laws, plan.alpha), " ".join(forecast.complaints))
            )
    warn_of([one.message for one in outcomes if one.message][:1])
    return _collect(outcomes, history._replace(whole=replace(whole, columns={})))


def _collect(outcomes: list[_Outcome], history: History) -> Backtest:
    report = [
        (name, origin, "failed" if columns is None else "warned" if message else "ok", message)
        for name, origin, columns, message in outcomes
    ]
    table = pd.DataFrame(report, columns=["model", "origin", "status", "message"])
    failed = table[table["status"] == "failed"]
    for name, messages in failed.groupby("model", sort=False)["message"]:
        if len(messages) == len(history.ends):
            raise ValueError(f"{name!r} failed at every origin. At the last: {messages.iloc[-1]}")
    if len(failed):
        text = (
            f"{len(failed)} of {len(table)} forecasts failed, and their origins are left out of every model's scores. "
            f"`report` lists them. The first: {failed['message'].iloc[0]}"
        )
        warn([Note(text, ForecastWarning)])
    frames = [
        pd.DataFrame({"model": [name] * len(columns["step"]), **columns}) for name, _, columns, _ in outcomes if columns
    ]
    return Backtest(pd.concat(frames, ignore_index=True), table, history)
