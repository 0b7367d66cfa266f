"""The fit of a panel, which can be saved and brought up to date."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, reduce
from operator import attrgetter
from pathlib import Path
from typing import Any

import pandas as pd

from inarx._limits import MAX_STEPS
from inarx.inputs.by_label import find_labels
from inarx.inputs.options import listed, read_choice, read_whole
from inarx.inputs.tables.frames import to_pandas
from inarx.panel.forecast import PanelForecast
from inarx.panel.holders import Holder
from inarx.panel.ids import find_series
from inarx.panel.keywords import fingerprint
from inarx.panel.remarks import count_statuses, say_doubts, with_unseen
from inarx.panel.running import Workers, say_troubles, warn_of
from inarx.panel.shard import Common, Shard

_RUN_OPTIONS = ("exog", "n_jobs", "chunk_size", "errors", "end", "quantiles")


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

    def __init__(
        self,
        common: Common,
        holder: Holder,
        workers: Workers | None = None,
        errors: str | None = None,
        versions: dict[Path, bytes] | None = None,
    ) -> None:
        # `errors` is given for results that have just read rows. `versions` tells what each file held when these
        # results, or any that they are related to, were loaded from it or last saved to it.
        self._common, self._holder, self._workers = common, holder, workers or Workers()
        self._versions = {} if versions is None else versions
        self.steps = common.steps
        self.option_names = list(common.options)
        if errors is not None:
            warn_of(" ".join(self._complaints(errors)))

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return pd.concat(self._holder.gather(Shard.summary, self._holder.shards))

    @cached_property
    def report(self) -> pd.DataFrame:
        """A row a series: its `model`, number of counts `nobs`, `last` period, `status` and `message`.

        The statuses are those of `PanelForecast.report`.
        """
        summary, ends = self._summary, self._summary["end"].to_numpy()
        last = self._common.timeline.calendar.labels(int(ends.min()) - 1, int(ends.max()))[ends - ends.min()]
        report = summary.assign(last=last)[["model", "nobs", "last", "status", "message"]]
        return reduce(with_unseen, self._holder.gather(attrgetter("recent.only_in_exog"), self._holder.shards), report)

    @cached_property
    def params(self) -> pd.DataFrame:
        """A row a series, with NaN for one that has no estimates.

        With "auto", each regressor has its coefficient on the log of the mean, and its standard error in a column such
        as "price.se". `level`, `smoothing` and `dispersion` are for the next period. A model class has its parameters.
        """
        return pd.concat(self._holder.gather(Shard.params, self._holder.shards, self._common))

    @cached_property
    def notes(self) -> list[str]:
        return [*self._common.timeline.remarks, *self._complaints("warn")]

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
        return self._holder.forecast(self._common, steps, to_pandas(exog), quantiles, self._workers.using(n_jobs))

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
        common, holder = self._holder.update(
            self._common, to_pandas(rows), to_pandas(exog), end, self._workers.using(n_jobs)
        )
        return PanelResults(common, holder, self._workers, errors, self._versions)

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
        holder = self._holder.drop(known[places], common)
        return PanelResults(common, holder, self._workers, None, self._versions)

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
        own: Mapping[str, str] = self._common.options
        compared = {name: value for name, value in keywords.items() if name not in _RUN_OPTIONS}
        return [name for name, value in compared.items() if fingerprint(value) != own.get(name, fingerprint(None))]

    def _complaints(self, errors: str) -> list[str]:
        summary = self._summary
        told = [say_troubles(summary, summary["troubled"].to_numpy(), errors)]
        told.append(say_doubts(summary.index, summary["doubt"].to_numpy()))
        return [text for text in told if text]

    def __repr__(self) -> str:
        statuses = count_statuses(self.report)
        calendar = self._common.timeline.calendar
        return f"<Fit of {len(self.report):,} series up to {calendar.label(calendar.length - 1)}: {statuses}>"
