"""Forecasts from a rolling origin."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._errors import TooFewValuesError
from inarx._limits import MAX_STEPS
from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, warn
from inarx.base.attempts import attempt
from inarx.base.forecast import Forecast
from inarx.base.forecasting import Forecaster
from inarx.base.model import Model
from inarx.base.parallel import run_all
from inarx.base.results import Results
from inarx.evaluation.backtest_results import Backtest
from inarx.evaluation.naming import name_all
from inarx.inputs.formulas.formula import caller_namespace
from inarx.inputs.options import check_keywords, read_real, read_whole
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.future import replay
from inarx.panel.origins import rolling_forecasts
from inarx.panel.running import warn_of
from inarx.predictive.scores import score


class _Plan(NamedTuple):
    steps: int
    windows: int
    stride: int
    window: int | None
    refit: int
    alpha: float


class _Outcome(NamedTuple):
    """One model at one origin: its rows, or None if it failed, and its warnings or the reason."""

    origin: Any
    rows: pd.DataFrame | None
    message: str


def backtest(
    subject: Any = None,
    /,
    steps: int = 1,
    windows: int = 10,
    *,
    model: Any = None,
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
    subject : Model, Results, a list or dict of them, or DataFrame
        Models built on the whole series. Results lend their model, method and fixed parameters. A DataFrame
        is a panel, as for `forecast_many`.
    steps : int
        The horizon.
    windows : int
        The number of origins. The last is `steps` periods before the end of the data.
    model : optional
        For a panel: the `model` of `forecast_many`, or a dict of them, each alone or as (model, options).
        Those options may include a `formula` of the model's own.
    stride : int
        The periods between origins.
    window : int, optional
        Fit to this many rows before the origin, a sliding window. By default all earlier rows are used.
    refit : int
        Estimate anew at every so many origins, and in between only add the new rows. 0 estimates once.
    alpha : float
        The intervals are meant to miss this share of the values.
    n_jobs : int, optional
        The number of processes, as in joblib.
    **options
        `method`, `fixed` or `maxiter` for `fit`, and `parameter_draws` for `get_forecast`.
        For a panel, the options of `forecast_many`.

    Returns
    -------
    Backtest
    """
    plan = _Plan(
        read_whole("steps", steps, 1, MAX_STEPS),
        read_whole("windows", windows, 1),
        read_whole("stride", stride, 1),
        None if window is None else read_whole("window", window, 1),
        read_whole("refit", int(refit) if isinstance(refit, bool) else refit),
        read_real("alpha", alpha, 0, 1),
    )
    if isinstance(subject := to_pandas(subject), pd.DataFrame):
        outcomes = _roll_panel(
            subject, "auto" if model is None else model, plan, {"n_jobs": n_jobs, **options}, caller_namespace()
        )
    elif subject is not None and model is not None:
        raise TypeError("Pass the models once. model= goes with a panel: backtest(frame, model=...).")
    else:
        check_keywords(
            "backtest", options, ("method", "fixed", "maxiter", "parameter_draws", *plan._fields, "model", "n_jobs")
        )
        named = name_all(model if subject is None else subject, (Model, Results), "models or results")
        outcomes = _roll_models(named, plan, options, n_jobs)
    return _collect(outcomes, plan)


def _roll_models(
    named: dict[Any, Any], plan: _Plan, options: dict[str, Any], n_jobs: int | None
) -> dict[Any, list[_Outcome]]:
    models = {name: item.model_to_refit if isinstance(item, Results) else item for name, item in named.items()}
    span = plan.steps + (plan.windows - 1) * plan.stride
    _check_same_ending(models, span, plan.window)
    jobs = []
    for name, item in named.items():
        ends = len(models[name].endog) - span + plan.stride * np.arange(plan.windows)
        own = _fit_options(item) | options
        size = plan.refit or plan.windows
        jobs += [(name, (models[name], own, ends[first : first + size], plan)) for first in range(0, len(ends), size)]
    outcomes: dict[Any, list[_Outcome]] = {name: [] for name in named}
    for (name, _), block in zip(jobs, run_all(_roll_block, (job for _, job in jobs), len(jobs), "backtest", n_jobs)):
        outcomes[name] += block
    return outcomes


def _fit_options(item: Model | Results) -> dict[str, Any]:
    if not isinstance(item, Results):
        return {}
    if item.method == "fixed":
        return {"method": "mle", "fixed": item.params.to_dict()}
    return {"method": item.method, "fixed": item.params[item.record.fixed].to_dict() or None}


def _check_same_ending(models: dict[Any, Model], span: int, window: int | None) -> None:
    first = next(iter(models))
    for name, model in models.items():
        if len(model.endog) - span < (window or 1):
            raise TooFewValuesError(
                f"Too few values: the forecasts take the last {span} of the {len(model.endog)} rows"
                f"{f', and the window needs {window} before those' if window else ''}. Use fewer windows or steps."
            )
        tables = (one.source.table for one in (model, models[first]))
        own, other = (table.window(len(table.y) - span, len(table.y)) for table in tables)
        if not (own.calendar.index.equals(other.calendar.index) and np.array_equal(own.y, other.y, equal_nan=True)):
            raise ValueError(
                f"{first!r} and {name!r} do not end on the same values and dates. Build them on one series."
            )


def _roll_block(job: tuple[Model, dict[str, Any], Array, _Plan]) -> list[_Outcome]:
    """One fit, at the first of the origins, and its forecasts from each. An origin is a number of rows."""
    model, options, ends, plan = job
    forecaster = Forecaster(parameter_draws=options.get("parameter_draws"))
    options = {name: value for name, value in options.items() if name != "parameter_draws"}
    table, first = model.source.table, int(ends[0])
    start = 0 if plan.window is None else first - plan.window
    fit, message = attempt(lambda: model.on(model.source.relearn(table.window(start, first))).fit(**options))

    def forecast_from(fit: Results, end: int) -> pd.DataFrame:
        known = fit.model.source.followed_by(table.window(first, end + plan.steps))
        past, horizon = replay(known, end - start, None)
        results = fit if end == first else fit.on(past)
        actual = table.y[end : end + plan.steps].T
        steps = np.broadcast_to(np.arange(1, plan.steps + 1), actual.shape)
        return _score(forecaster.forecast(results, horizon), actual.ravel(), steps.ravel(), plan.alpha)

    outcomes = []
    for end in map(int, ends):
        rows, later = (None, "") if fit is None else attempt(partial(forecast_from, fit, end))
        outcomes.append(_Outcome(table.calendar.labels(end - 1, end)[0], rows, f"{message} {later}".strip()))
    return outcomes


def _roll_panel(
    data: pd.DataFrame, models: Any, plan: _Plan, options: dict[str, Any], caller: Mapping[str, Any]
) -> dict[Any, list[_Outcome]]:
    if plan.refit != 1:
        raise ValueError("A panel is fitted anew at every origin, so refit must be 1. Use stride for fewer fits.")

    def roll(model: Any) -> Iterator[_Outcome]:
        for origin in rolling_forecasts(data, *plan[:4], caller, model=model, **options):
            troubles.append(origin.trouble)
            rows = _score(origin.forecast, origin.actual, origin.steps, plan.alpha)
            yield _Outcome(origin.label, rows, origin.trouble)

    troubles: list[str] = []
    named = models if isinstance(models, Mapping) else {_panel_name(models): models}
    outcomes = {name: list(roll(model)) for name, model in named.items()}
    warn_of(next(filter(None, troubles), ""))
    return outcomes


def _panel_name(model: Any) -> str:
    return getattr(model[0] if isinstance(model, tuple) else model, "__name__", "auto")


def _score(forecast: Forecast, actual: Array, steps: Array, alpha: float) -> pd.DataFrame:
    laws, index = forecast.laws, forecast.index
    limits = forecast.conf_int(alpha).to_numpy()
    lower, upper = limits.T
    below = np.nan_to_num(limits - [laws.discrete, 0])
    labels = {"series": index.droplevel(-1).to_flat_index()} if index.nlevels > 1 else {}
    columns = {"period": index.get_level_values(-1), "step": steps, "actual": actual, "mean": laws.mean}
    known = ~np.isnan(actual + laws.mean)
    interval = {
        "lower": lower,
        "upper": upper,
        "covered": np.where(known, (lower <= actual) & (actual <= upper), np.nan),
        "nominal": np.where(known, np.diff(laws.cdf(below))[:, 0], np.nan),
    }
    return pd.DataFrame(labels | columns | interval | score(laws, actual))


def _collect(outcomes: dict[Any, list[_Outcome]], plan: _Plan) -> Backtest:
    frames, report = [], []
    for name, rolled in outcomes.items():
        if all(outcome.rows is None for outcome in rolled):
            raise ValueError(f"{name!r} failed at every origin. At the last: {rolled[-1].message}")
        for origin, rows, message in rolled:
            report.append((name, origin, "failed" if rows is None else "warned" if message else "ok", message))
            if rows is not None:
                rows.insert(0, "origin", origin)
                rows.insert(0, "model", [name] * len(rows))
                frames.append(rows)
    table = pd.DataFrame(report, columns=["model", "origin", "status", "message"])
    if len(failed := table[table["status"] == "failed"]):
        text = (
            f"{len(failed)} of {len(table)} forecasts failed, and their origins are left out of every model's scores. "
            f"`report` lists them. The first: {failed['message'].iloc[0]}"
        )
        warn([Note(text, ForecastWarning)])
    return Backtest(pd.concat(frames, ignore_index=True), table, plan.steps, plan.stride, plan.alpha)
