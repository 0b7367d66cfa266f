"""The fit of a panel, which can be saved and brought up to date."""

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._limits import MAX_STEPS
from inarx._warnings import ForecastWarning, Note, warn
from inarx.inputs.by_label import find_labels
from inarx.inputs.options import listed, read_choice, read_whole
from inarx.inputs.tables.timeline import count_labels
from inarx.inputs.values import to_pandas
from inarx.panel.forecast import PanelForecast, forecast_panel
from inarx.panel.job import Handling
from inarx.panel.late_reports import read_reports, with_reports
from inarx.panel.outcome import complaints, count_statuses, warn_of, with_unseen
from inarx.panel.raw_rows import Repeats
from inarx.panel.reading import History, add_tallies, with_future
from inarx.panel.schema import Schema, find_series, is_dask, read_long
from inarx.panel.shard import Common, Shard, start_shard
from inarx.panel.updating import Arrival, extended, update_shard

_RUN_OPTIONS = ("exog", "n_jobs", "chunk_size", "errors", "end", "quantiles")


@dataclass
class Holder:
    """Holds a fit's series as one shard in this process.

    `OnDask` holds several on a cluster. There `shards`, and what `each` and `route` give, are delayed.
    """

    shards: list[Any]
    handling: Handling

    @classmethod
    def fit(cls, history: History, learn: Callable[..., Common], handling: Handling) -> tuple[Common, Self]:
        """`learn` is `Common.learn`, with all but its panel and timeline."""
        panel, rows, timeline = history
        common = learn(panel, timeline)
        schema = common.job.schema
        if schema.reported:
            is_read = rows.frame.columns.isin([*schema.id_columns, schema.time, schema.target, *schema.value_columns])
            common = replace(common, reports=rows.frame.loc[:, is_read].reset_index(drop=True))
        return common.without_history(int(panel.ends.min())), cls([start_shard(history, common, handling)], handling)

    def each(self, function: Callable[..., Any], *columns: list[Any]) -> list[Any]:
        """The function of each shard's items in the columns."""
        return list(map(function, *columns))

    def gather(self, function: Callable[..., Any], *columns: list[Any]) -> list[Any]:
        """The same, in this process."""
        return self.each(function, *columns)

    def route(self, table: Any, schema: Schema) -> list[Any]:
        """Each shard's part of a table."""
        if is_dask(table):
            raise TypeError("These results are not on Dask, so they take no Dask frame. Call its compute() first.")
        return [table]

    def holding(self, shards: list[Any]) -> Self:
        return replace(self, shards=shards)

    def using(self, n_jobs: int | None) -> Handling:
        """The handling of the series within a shard."""
        return self.handling if n_jobs is None else self.handling._replace(n_jobs=n_jobs)

    def forecast(self, common: Common, steps: int, exog: Any, quantiles: Any, handling: Handling) -> Any:
        refuse_levels(quantiles)
        shard = self.shards[0]
        forecast = forecast_shard(shard, exog, common, steps, handling)
        # What the fit has warned of already is in the notes.
        if forecast.report["message"].tolist()[: len(shard)] != shard.summary()["message"].tolist():
            warn_of(forecast.complaints)
        return forecast


class PanelResults:
    """What `fit_many` has learnt of a panel. It forecasts and takes in new rows without the history.

    Attributes
    ----------
    steps : int
        The horizon that the fit has learnt for.
    notes : list of str
        What was said of the whole panel by the fit, or by the update that gave these results.
    option_names : list of str
        The keywords that the fit was given or has defaults for.
    """

    def __init__(self, common: Common, holder: Holder, versions: dict[Path, bytes], errors: str | None = None) -> None:
        # `versions` tells what each file held when these results, or any that they are related to, were loaded from it
        # or last saved to it. `errors` is given for results that have just read rows.
        self._common = common
        self._holder = holder
        self._versions = versions
        self.steps = common.steps
        self.option_names = list(common.options)
        if errors is not None:
            warn_of(complaints(self._summary, errors))

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return pd.concat(self._holder.gather(Shard.summary, self._holder.shards))

    @cached_property
    def report(self) -> pd.DataFrame:
        """A row a series: its `model`, number of counts `nobs`, `last` period, `status` and `message`.

        The statuses are those of `PanelForecast.report`.
        """
        ends = self._summary["end"]
        last = self._common.timeline.calendar.labels(ends.min() - 1, ends.max())[ends - ends.min()]
        report = self._summary.assign(last=last)[["model", "nobs", "last", "status", "message"]]
        return reduce(with_unseen, self._holder.gather(attrgetter("recent.only_in_exog"), self._holder.shards), report)

    @cached_property
    def params(self) -> pd.DataFrame:
        """A row a series, with NaN for one that has no estimates.

        With "auto", each regressor has its coefficient on the log of the mean, and its standard error in a column such
        as "price.se". `level`, `smoothing` and `dispersion` are for the next period. A model class has its parameters.
        """
        return pd.concat(self._holder.gather(partial(Shard.params, common=self._common), self._holder.shards))

    @cached_property
    def notes(self) -> list[str]:
        return [*self._common.timeline.remarks, *complaints(self._summary, "warn")]

    def get_forecast(
        self, steps: int | None = None, *, exog: Any = None, quantiles: Any = None, n_jobs: int | None = None
    ) -> PanelForecast | Any:
        """The forecast of the periods after each series' last.

        Parameters
        ----------
        steps : int, optional
            By default, those of the fit.
        exog : DataFrame or dict, optional
            The future regressors and exposure, as for `forecast_many`. By default, those last given to the fit or an
            update, if they reach far enough.
        quantiles : list of float, optional
            On Dask: the levels to give.
        n_jobs : int, optional

        Returns
        -------
        PanelForecast, or on Dask a lazy frame of means and quantiles
        """
        steps = self.steps if steps is None else read_whole("steps", steps, 1, MAX_STEPS)
        return self._holder.forecast(self._common, steps, to_pandas(exog), quantiles, self._holder.using(n_jobs))

    def update(
        self, rows: Any, *, exog: Any = None, end: Any = None, errors: str | None = None, n_jobs: int | None = None
    ) -> "PanelResults":
        """New results that hold what one fit to all the rows so far would have read. These results stay as they are.

        Parameters
        ----------
        rows : DataFrame
            In any shape that the fit takes, and read with its options. Rows replace those that came with the same
            series and time stamp, and others are added, so a log may come in any pieces.
        exog : DataFrame or dict, optional
            Regressors that the rows lack, and future ones to keep for `get_forecast`.
        end : date, optional
            The last period of every series, if the rows stop before it.
        errors : {"warn", "raise"}, optional
            By default, as in the fit. With "warn", a series with bad rows keeps its state, and has no forecast until
            those rows come again.
        n_jobs : int, optional

        Returns
        -------
        PanelResults

        Raises
        ------
        ValueError
            If the rows cannot be taken in: they skip a period that `gaps` does not cover, have a stray date or only new
            ids, change a count that is older than `keep` periods, or could be either late sales or a correction.
        """
        errors = self._common.errors if errors is None else read_choice("errors", errors, ("warn", "raise"))
        holder = self._holder
        handling = holder.using(n_jobs)
        common = self._common
        job = common.job
        schema = job.schema
        exog = to_pandas(exog)
        rows, remarks = read_long(to_pandas(rows), schema)
        frames = holder.route(rows, schema)
        if common.reports is not None:
            reports = with_reports(common.reports, rows, schema)
            steps = 0 if exog is None else common.steps
            history = read_reports(reports, exog, steps, replace(schema, end=end), fill=not job.is_pooled)
            learn = partial(Common.learn, job, common.steps, common.keep, common.errors, common.options)
            common, anew = Holder.fit(history, learn, handling)
            return PanelResults(common, holder.holding(anew.shards), self._versions, errors)
        earlier = common.timeline
        tally = add_tallies(holder.gather(lambda frame: count_labels(frame[schema.time]), frames))
        timeline = extended(earlier, tally, schema, end, common.keep)
        common = replace(common, timeline=timeline, updates=common.updates + 1)
        arrivals = holder.each(partial(Arrival.of, common=common), holder.shards, frames)
        is_later = timeline.calendar.length > earlier.calendar.length or timeline.begun != earlier.begun
        is_new = pd.concat(holder.gather(attrgetter("is_new"), arrivals))
        cautions = _judge_ids(is_new, sum(holder.gather(len, holder.shards)), is_later and end is None)
        repeats = None
        if not schema.has_every_row:
            repeats = Repeats.of_all(holder.gather(attrgetter("overlap.repeats"), arrivals))
        runs_to_end = schema.runs_to_end or end is not None
        take_in = partial(update_shard, repeats=repeats, common=common, runs_to_end=runs_to_end, handling=handling)
        done = holder.each(take_in, holder.shards, arrivals, holder.route(exog, schema))
        moves = [part for parts in holder.gather(attrgetter("moves"), done) for part in parts]
        warn(Note(text, ForecastWarning) for text in cautions)
        common = replace(common, timeline=replace(timeline, remarks=(*remarks, *timeline.remarks, *cautions)))
        holder = holder.holding(holder.each(attrgetter("shard"), done))
        return PanelResults(common.with_moves(moves), holder, self._versions, errors)

    def drop(self, ids: Any) -> "PanelResults":
        """New results without some series. One that has rows in a later update joins again, as a new series.

        Parameters
        ----------
        ids : label or list of labels
            With several id columns, a label is a tuple.

        Returns
        -------
        PanelResults
        """
        known = self._summary.index
        ids = pd.Index(list(ids) if pd.api.types.is_list_like(ids) and not isinstance(ids, tuple) else [ids])
        places = find_labels(known, ids)
        if (places < 0).any():
            raise ValueError(f"The results have no series {listed(ids[places < 0][:6], 5)}.")
        if len(set(places)) == len(known):
            raise ValueError("That would drop every series.")
        common = self._common
        if (reports := common.reports) is not None:
            is_kept = find_series(known[places].unique(), reports, common.job.schema.id_columns) < 0
            common = replace(common, reports=reports[is_kept].reset_index(drop=True))
        shards = self._holder.each(partial(Shard.without, ids=known[places], common=common), self._holder.shards)
        return PanelResults(common, self._holder.holding(shards), self._versions)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results as plain data, which `inarx.load` reads. On Dask, `path` is a folder.

        Whatever happens on the way, `path` holds either what it held before or the whole of these results.

        Parameters
        ----------
        path : str or path

        Raises
        ------
        ValueError
            If these results were loaded from `path`, and another job has saved there since.
        """
        from inarx.storage.panels import save_panel

        save_panel(self._common, self._holder, path, self._versions)

    def differing_options(self, **keywords: Any) -> list[str]:
        """The names of those keywords of `fit_many` that had another value in this fit.

        Those that belong to one run, such as `exog`, `end` and `n_jobs`, are not compared.

        Parameters
        ----------
        **keywords
            As in `fit_many`.

        Returns
        -------
        list of str
        """
        own = self._common.options
        compared = [name for name in keywords if name not in _RUN_OPTIONS]
        return [name for name in compared if fingerprint(keywords[name]) != own.get(name, fingerprint(None))]

    def __repr__(self) -> str:
        statuses = count_statuses(self.report)
        calendar = self._common.timeline.calendar
        return f"<Fit of {len(self.report):,} series up to {calendar.label(calendar.length - 1)}: {statuses}>"


def fingerprint(value: Any) -> str:
    """A short text that equal values share, in this run and in later ones."""
    return hashlib.sha256(_text(value).encode()).hexdigest()[:16]


def _text(value: Any) -> str:
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, pd.DataFrame):
        return value.to_csv()
    if isinstance(value, Mapping | pd.Series):
        return repr(sorted((_text(key), _text(item)) for key, item in value.items()))
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        # A list of one column or period means what its element means.
        return _text(value[0]) if len(value) == 1 else repr([_text(item) for item in value])
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def _judge_ids(is_new: pd.Series, known: int, is_later: bool) -> list[str]:
    """What to say of rows that have none of the known ids, as when an export has begun to write those another way."""
    is_many = len(is_new) >= known / 2
    if is_new.empty or not is_new.all() or not (is_many or is_later):
        return []
    text = f"All {len(is_new):,} series in the rows are new, such as {is_new.index.tolist()[0]!r}."
    if is_many and is_later:
        raise ValueError(f"{text} Check that the ids are written as before. If they are, pass the last date as end=.")
    return [f"{text} If their ids are only written another way, drop them."]


def forecast_shard(shard: Shard, exog: Any, common: Common, steps: int, handling: Handling) -> PanelForecast:
    job = common.job
    timeline = common.timeline
    panel = with_future(shard.recent, exog, steps, job.schema, timeline)
    lags = dict(job.schema.lagged)
    for name in job.schema.known_ahead:
        column: Any = panel.exposure if name == job.schema.exposure else panel.columns[name]
        needed = panel.future[:, : max(steps - lags.get(name, 0), 0)]
        if exog is None and needed.size and np.all(pd.isna(column[needed[:, -1]])):
            raise ValueError(f"The forecast needs future values of {listed([name])}. Pass them as exog=.")
    return forecast_panel(panel, timeline, job, handling, common.pool, shard)


def refuse_levels(quantiles: Any) -> None:
    if quantiles is not None:
        raise ValueError("quantiles= is for a Dask frame. Here the result has them all: use its quantile(q).")
