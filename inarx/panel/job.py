"""A job: the options of a call, and what they have done to each chunk of a panel, wherever that runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import call
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from inarx._typing import Array
from inarx.base.model import Model
from inarx.base.parallel import run_all
from inarx.inputs.dates.date_forms import time_name
from inarx.inputs.dates.holiday_dates import pinned_holidays, read_holidays
from inarx.inputs.options import check_keywords, listed, read_choice, read_real, read_whole
from inarx.inputs.tables.source import Rules
from inarx.inputs.tables.table_options import TABLE_OPTIONS, TableSettings
from inarx.inputs.tables.timeline import Timeline
from inarx.inputs.values import require_columns, unused_name
from inarx.panel.baselines import BASELINES, Baseline
from inarx.panel.joint import JointLaw
from inarx.panel.late_reports import read_reports
from inarx.panel.layout import Panel, rows_of, starts_of
from inarx.panel.model_classes import FIT_OPTIONS, Separate, class_options
from inarx.panel.outcome import Outcome, Part, Report, enter, start_report, tell
from inarx.panel.pool import Pool
from inarx.panel.pooled.scales import State
from inarx.panel.pooled.screening import is_always_sold_out, suspect_data
from inarx.panel.reading import History, read_history, trimmed
from inarx.panel.regressors import Regressors, groups_of, read_formula, read_groups, with_matrices
from inarx.panel.schema import Schema, hash_ids, is_dask
from inarx.predictive.laws import Laws
from inarx.predictive.rows import with_closures

if TYPE_CHECKING:
    from inarx.panel.shard import Shard

# The options that all the models of a run share.
_RUN_OPTIONS = ("id", "time", "target", "exog", "end", "errors", "n_jobs", *TABLE_OPTIONS)
# A series with fewer counts says too little about itself.
_FEWEST = 8
_SOLD_OUT = "Nearly all its last periods sold out, so they show little of its demand, which may be far higher."
# The pool is learnt from so many series, or from those that first fill so many cells.
_SAMPLE_SERIES = 3_000
_SAMPLE_CELLS = 1_000_000
# A chunk has about so many cells, or so many series where each needs its own fit or design.
_CHUNK_CELLS = 200_000
_CHUNK_FITS = 100


class Handling(NamedTuple):
    """What becomes of a series that fails, the number of workers, and how many series each takes at a time."""

    errors: str
    n_jobs: int | None = None
    chunk_size: int | None = None

    @classmethod
    def read(cls, errors: Any, n_jobs: int | None, chunk_size: Any) -> Self:
        size = None if chunk_size is None else read_whole("chunk_size", chunk_size, 1)
        return cls(read_choice("errors", errors, ("warn", "raise")), n_jobs, size)

    def run(self, label: str, job: "Job", panel: Panel, task_for: Callable[[Array], Callable[[], Any]]) -> list[Any]:
        """The outcome of a task for each chunk of the panel's series."""
        size = max(_CHUNK_CELLS * len(panel) // max(len(panel.y), 1), 1)
        if job.reach != 0:
            size = min(size, _CHUNK_FITS)
        chunks = panel.chunks(self.chunk_size or size) if panel else []
        # Without a class or a formula, nearly all the work is in kernels, which threads can share.
        threads = job.separate is None and job.regressors is None
        return run_all(call, map(task_for, chunks), len(chunks), label, self.n_jobs, threads=threads)


@dataclass(frozen=True)
class Job:
    """Either `separate` fits a class to each series, or the pool forecasts them all, with any `regressors`."""

    schema: Schema
    window: int | None
    regressors: Regressors | None = None
    periods: tuple[float, ...] | None = None
    holidays: Any = None
    # The group of each id, as text, where a mapping and not a column gives them.
    groups: Mapping[Any, str] | None = None
    # A baseline takes the pool's place and its options, so that a backtest can run both on the same keywords.
    baseline: str | None = None
    separate: Separate | None = None

    @classmethod
    def of(
        cls, model: Any, formula: Any, schema: Schema, columns: list[str], caller: Mapping[str, Any], options: Any
    ) -> "Job":
        """`columns` are those that a formula may name, and `caller` has the variables that it may use."""
        is_class = isinstance(model, type) and issubclass(model, Model) and not model.rules.several
        if not is_class and not (isinstance(model, str) and model in ("auto", *BASELINES)):
            raise ValueError(
                f'model must be "auto", a baseline ({listed(BASELINES)}) or a class for one series, such as '
                f"inarx.INAR, not {model!r}."
            )
        options = dict(options)
        censored = options.pop("censored", None)
        if is_class and censored is not None:
            raise ValueError(f'censored= needs model="auto": {model.__name__} takes every count as exact.')
        if not isinstance(censored, str | None):
            raise TypeError(f"censored must be the name of a column that marks sold-out periods, not {censored!r}.")
        known = [*class_options(model), *FIT_OPTIONS] if is_class else ["period", "holidays", "groups", "censored"]
        known += ["window", "formula", "exposure", *_RUN_OPTIONS]
        check_keywords(f"forecast_many with {getattr(model, '__name__', model)}", options, known)
        if (window := options.pop("window", None)) is not None:
            window = read_whole("window", window, 1)
        rules = model.rules if is_class else Rules(constant="never")
        if schema.exposure is not None and not rules.exposure:
            raise ValueError('This model takes no exposure. "auto", INAR, INGARCH and the Poisson models do.')
        schema, regressors = read_formula(formula, schema, rules, columns, caller)
        if is_class:
            return cls(schema, window, separate=Separate.of(model, options, regressors))
        formula = regressors.recipe.formula
        column, groups = read_groups(options.get("groups"))
        return cls(
            replace(schema, groups=column, censored=censored),
            window,
            regressors if formula is not None and formula.parsed.right else None,
            None if options.get("period") is None else read_periods(options["period"]),
            None if options.get("holidays") is None else read_holidays(options["holidays"]),
            groups,
            None if model == "auto" else model,
        )

    @property
    def is_pooled(self) -> bool:
        return self.separate is None and self.baseline is None

    @property
    def formula_regressors(self) -> Regressors | None:
        """Those of the model, whether that is the pool or a class."""
        return self.separate.regressors if self.separate else self.regressors

    @property
    def reach(self) -> int | None:
        """How many earlier rows the taking in of a row needs, or None if it needs the whole history."""
        if self.separate is not None:
            return None
        return 0 if self.regressors is None else self.regressors.reach(self.schema.labels)

    def read_history(self, data: Any, exog: Any, steps: int) -> History:
        if self.schema.reported is None:
            return read_history(data, exog, steps, self.schema)
        return read_reports(data, exog, steps, self.schema, fill=not self.is_pooled)

    def read_panel(self, data: Any, exog: Any, steps: int) -> tuple[Panel, Timeline]:
        panel, _, timeline = self.read_history(data, exog, steps)
        return trimmed(panel), timeline

    def recent(self, panel: Panel) -> Panel:
        """The panel with only each series' last `window` periods."""
        return panel if self.window is None else panel.since(panel.ends - self.window, panel.steps)

    def with_design(self, panel: Panel, levels: Mapping[str, Array] | None = None) -> tuple[Panel, Array]:
        """The panel as the pool takes it, and each series' group, which is "" for none."""
        groups, faults = groups_of(panel, self.schema.groups, self.groups)
        return with_matrices(replace(panel, faults=faults), self.regressors, levels), groups

    def learn(self, panel: Panel, steps: int) -> Pool:
        """The pool for forecasts of so many steps."""
        if self.holidays is not None and not panel.calendar.dated:
            raise ValueError("holidays= needs dates, but the periods are numbers. Name the column of dates with time=.")
        panel, groups = self.with_design(sample_of(panel))
        sound = np.flatnonzero(panel.faults == "")
        panel = self.recent(panel).select(sound).with_steps(steps)
        holidays = self.holidays and pinned_holidays(self.holidays, panel.calendar)
        return Pool.learn(panel, groups[sound], self.periods, holidays)

    def run(self, panel: Panel, pool: "Pool | LazyPool", known: "Shard | None") -> Outcome:
        """The forecast from the whole history, or from the last rows and what is `known`."""
        return self.conclude(panel, *self.with_design(panel, known.levels if known else None), pool, known)

    def conclude(
        self, panel: Panel, designed: Panel, groups: Array, pool: "Pool | LazyPool", known: "Shard | None"
    ) -> Outcome:
        """`designed` and `groups` are the panel's `with_design`. Without future cells the outcome is only a report."""
        panel = self.recent(panel)
        designed = self.recent(designed)
        ledger = known.ledger if known else start_ledger(panel)
        report = {"model": np.full(len(panel), None), "params": np.array([{} for _ in panel.first])}
        report |= {name: ledger[name].copy() for name in ("nobs", "estimates")} | start_report(designed.faults)
        is_sound = ~report["troubled"]
        enter(report, is_sound & (ledger["totals"] == 0), status="pooled", message="All its counts are zero.")
        for one in np.flatnonzero(is_sound & (ledger["nobs"] < _FEWEST)).tolist():
            message = f"It is very short: {ledger['nobs'][one]} of its periods have counts."
            enter(report, one, status="pooled", message=message)
        if self.baseline is not None:
            return Baseline(self.baseline, designed, self.periods).outcome(report)
        parts = self.separate.run(panel, report) if self.separate else []
        series = np.flatnonzero(report["status"] == "pooled" if self.separate else is_sound)
        if not len(series):
            return Outcome(parts, report)
        pool = pool.learnt if isinstance(pool, LazyPool) else pool
        designed = designed.select(series)
        state = rows_of(known.current, series) if known else pool.start(designed, groups[series])
        enter(report, series, model="pooled smoothing", **self._judge(designed, state, pool, rows_of(report, series)))
        if panel.steps:
            law, params, _ = forecasts = pool.forecast(state, designed)
            periods = with_closures(law.periods(), designed.closed_ahead.ravel())
            parts.append(Part(series, periods, partial(_totals, law), forecasts))
            report["params"][series] = [dict(zip(params, row)) for row in np.column_stack([*params.values()]).tolist()]
        return Outcome(parts, report)

    def _judge(self, panel: Panel, state: State, pool: Pool, report: Report) -> Report:
        """The statuses and messages of series that the pool forecasts."""
        ignores = self.separate is not None and self.separate.regressors.recipe.formula is not None
        pooling = f"Its forecast is pooled with the other series{', without the formula' * ignores}."
        tell(report, report["status"] == "pooled", pooling)
        messages, is_suspect = suspect_data(state, panel.calendar)
        tell(report, messages != "", messages, is_suspect)
        tell(report, is_always_sold_out(panel), _SOLD_OUT)
        everyone = np.ones(len(panel), bool)
        for period in self.periods or ():
            if period not in [season.period for season in pool.scales.shown_seasons]:
                tell(report, everyone, f"The panel is too short to show a season of period={period:g}.")
        effects = pool.scales.effects
        for name in sorted(panel.columns.keys() - (effects.names if effects else ())):
            has_term = panel.sums(np.nan_to_num(panel.columns[name]) != 0) > 0
            tell(report, has_term, f"The term {name!r} is too rare in the panel to be used.")
        for name in effects.unknown if effects else ():
            cure = "If it tells which series are alike, pass it as groups=."
            tell(report, everyone, f"The term {name!r} does not vary within any series, so it has no effect. {cure}")
        return {"status": report["status"], "message": report["message"]}


class LazyPool:
    """A pool that is learnt when a series first needs it. With a model class, that may be never."""

    def __init__(self, job: Job, panel: Panel) -> None:
        self._job = job
        self._panel = panel

    @cached_property
    def learnt(self) -> Pool:
        return self._job.learn(self._panel, self._panel.steps)

    def __getstate__(self) -> dict[str, Pool]:
        # Worker processes get the pool itself, or else each task would learn it again.
        return {"learnt": self.learnt}


def start_ledger(panel: Panel) -> dict[str, Array]:
    """The number of each series' counts, their sum, and a place for its estimates."""
    return {"nobs": panel.nobs, "totals": panel.sums(np.nan_to_num(panel.y)), "estimates": np.full(len(panel), None)}


def read_periods(value: Any) -> tuple[float, ...]:
    periods = [read_real("period", one, above=0) for one in np.array(value, object).ravel()]
    if odd := [period for period in periods if period < 2 and period != 1]:
        raise ValueError(f"period must be at least 2 rows, or 1 for no season, not {listed(odd)}.")
    return tuple(sorted(set(periods) - {1}))


def read_job(
    data: Any,
    exog: Any,
    caller: Mapping[str, Any],
    *,
    model: Any,
    formula: Any = None,
    id: Any = "unique_id",
    time: Any = "ds",
    target: Any = "y",
    end: Any = None,
    exposure: Any = None,
    reported: str | None = None,
    **options: Any,
) -> Job:
    settings = TableSettings.read(options)
    if reported is not None:
        if is_dask(data) or settings.cumulative or settings.duplicates == "drop":
            raise ValueError(
                'With reported=, the rows are added up in memory: no Dask, cumulative or duplicates="drop".'
            )
        settings = replace(settings, duplicates="sum", gaps="zero" if settings.gaps == "error" else settings.gaps)
    options = {name: value for name, value in options.items() if name not in TABLE_OPTIONS}
    if isinstance(model, tuple) and len(model) == 2 and isinstance(model[1], Mapping):
        own = dict(model[1])
        model = model[0]
        formula = _take_once(own, "formula", formula)
        exposure = _take_once(own, "exposure", exposure)
        shared = {"id": id, "time": time, "target": target, "end": end}
        shared |= {name: getattr(settings, name) for name in TABLE_OPTIONS}
        for name in _RUN_OPTIONS:
            if name in own and (name not in shared or own.pop(name) != shared[name]):
                raise TypeError(f"{name} is about the whole run, and not one model. Pass it as a keyword, {name}=.")
        options = own | options
    if not isinstance(exposure, str | None):
        raise TypeError("In a panel, exposure must be the name of a column.")
    if isinstance(id, list | tuple):
        if not id or len(set(id)) < len(id):
            raise ValueError(f"id must name one column or several different ones, not {id!r}.")
        id = tuple(id) if len(id) > 1 else id[0]
    if isinstance(time, list):
        require_columns(getattr(data, "columns", time), time, "The data")
    time = time_name(time)
    if target is None:
        settings = settings.counting_rows()
        target = unused_name("y", getattr(data, "columns", ()))
    schema = Schema(id, time, target, settings, end, exposure, reported=reported)
    headings = [one if isinstance(one, Mapping) else getattr(one, "columns", ()) for one in (data, exog)]
    columns = [name for names in headings for name in names if isinstance(name, str)]
    job = Job.of(model, formula, schema, columns, caller, options)
    settings.check_carried([*job.schema.variables, exposure])
    if _is_log_without_counts(data, job.schema):
        return replace(job, schema=replace(job.schema, settings=settings.counting_rows()))
    return job


def _is_log_without_counts(data: Any, schema: Schema) -> bool:
    """Whether the rows are to be counted although `target` was left as it is, because no column could hold counts."""
    columns = getattr(data, "columns", ())
    if not schema.is_summed or schema.settings.counts_rows or schema.target in columns:
        return False
    if schema.time not in columns or not (schema.has_ids(data) or schema.reported):
        return False
    taken = (*schema.id_columns, schema.time, *schema.value_columns)
    if numeric := [name for name, dtype in data.dtypes.items() if dtype.kind in "iuf" and name not in taken]:
        raise ValueError(
            f"The data have no column {schema.target!r}. Name the column of counts with target=, such as "
            f"target={numeric[0]!r}, or pass target=None to count the rows."
        )
    return schema.target == "y"


def _take_once(own: dict[str, Any], name: str, keyword: Any) -> Any:
    """An option that may come among a model's own, from which it is removed, or as a keyword."""
    value = own.pop(name, keyword)
    if isinstance(keyword, str) and value != keyword:
        raise TypeError(f"{name} is given twice: {value!r} with the model, and {keyword!r} as a keyword. Keep one.")
    return value


def sample_of(*panels: Panel) -> Panel:
    """The series from which the pool is estimated: the sound ones whose ids have the lowest hashes.

    The lowest of the partitions' lowest are the lowest of all, so the pool is the same however the panel is split.
    """
    panel = Panel.concatenate(panels) if panels[1:] else panels[0]
    order = hash_ids(panel.ids).argsort(kind="stable")
    series = order[panel.faults[order] == ""][:_SAMPLE_SERIES]
    return panel.select(series[starts_of(panel.lengths[series])[:-1] < _SAMPLE_CELLS])


def _totals(law: JointLaw, series: Array, first: int, stops: Array) -> Laws:
    totals = law.select(series).total(first, stops)
    return with_closures(totals, totals.mean == 0)
