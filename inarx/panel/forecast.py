"""The forecast of a panel, and that of sums across its series."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from inarx._limits import check_cells
from inarx._typing import Array, Seed
from inarx._warnings import ForecastWarning, Note, warn
from inarx.base.forecast import Forecast, fan_bands
from inarx.inputs.by_label import find_labels, has_labels, match_by_label
from inarx.inputs.dates.calendar import Calendar, show
from inarx.inputs.options import listed, read_rng, read_whole
from inarx.inputs.tables.actual import read_actual, read_reached
from inarx.inputs.tables.reader import Reader
from inarx.inputs.tables.timeline import Timeline
from inarx.inputs.values import blanks, to_pandas
from inarx.panel.job import Handling, Job, LazyPool
from inarx.panel.joint import JointLaw
from inarx.panel.layout import Panel, join_rows
from inarx.panel.outcome import Outcome, complaints, count_statuses, refuse_faults, summarise, with_unseen
from inarx.panel.pool import Pool
from inarx.panel.schema import Schema, as_long, find_series, number_series, title_of
from inarx.panel.shard import Shard
from inarx.predictive.rows import StackedLaws, with_closures

# With the errors of fewer periods, the sums come with a warning.
_ENOUGH_ERRORS = 6


class PanelForecast(Forecast):
    """A `Forecast` with a row for each series and period.

    `scores`, `pit` and `marginal_calibration` take the actual values as a long or wide frame, like the data. The last
    two describe all the rows together. ``forecast[id]`` is the forecast of one series.

    Attributes
    ----------
    report : DataFrame
        A row a series: its `model`, `params`, number of counts `nobs`, `status` and `message`. The status is "ok";
        "warned", for a fit with something to beware of; "pooled", if the other series supply the forecast; or
        "failed", if it is NaN. An id that only `exog` has is "unseen", and has no rows in the forecast.
    stopped : Index
        The series that end at least a week before the panel does. Sums with other series leave them out.
    complaints : list of str
        Those of the `notes` that call for a warning: on series that failed, and on likely slips in the data.
    """

    def __init__(
        self, panel: Panel, outcomes: list[Outcome], schema: Schema, timeline: Timeline, errors: str, is_pooled: bool
    ) -> None:
        self._panel = panel
        self._schema = schema
        self._timeline = timeline
        self._is_pooled = is_pooled
        self._series = panel.ids
        self._series_of_rows = np.arange(len(panel)).repeat(panel.steps)
        offsets = np.cumsum([0, *(len(outcome.report["status"]) for outcome in outcomes)])
        self._parts = [
            part._replace(series=part.series + offset)
            for offset, outcome in zip(offsets, outcomes)
            for part in outcome.parts
        ]
        summary = summarise(join_rows([outcome.report for outcome in outcomes]), panel)
        self.report = with_unseen(summary.filter(["model", "params", "nobs", "status", "message"]), panel.only_in_exog)
        self.complaints = complaints(summary, errors)
        self._has_failed = (summary["status"] == "failed").to_numpy()
        self.stopped = panel.ids[panel.has_stopped & ~self._has_failed]
        index, calendar = _label_rows(panel.ids, panel.ends, panel.steps, panel.calendar, schema.time)
        rows = np.arange(len(index)).reshape(len(panel), -1)
        super().__init__(
            StackedLaws([(rows[part.series].ravel(), part.periods) for part in self._parts], len(index)),
            index,
            self._totals_over(np.arange(len(panel)), np.full(len(panel), panel.steps)),
            name=schema.target,
            notes=(*timeline.remarks, *self.complaints),
            calendar=calendar,
        )

    def _totals_over(self, series: Array, steps: Array, first: int = 0) -> StackedLaws:
        wanted = pd.Index(series)
        laws = []
        for part in self._parts:
            rows = wanted.get_indexer(part.series)
            if len(chosen := np.flatnonzero(rows >= 0)):
                laws.append((rows[chosen], part.total_over(chosen, first, steps[rows[chosen]])))
        return StackedLaws(laws, len(series))

    def components(self) -> pd.DataFrame:
        """Each mean as a level times factors. It needs model="auto".

        Returns
        -------
        DataFrame
            The rows are the forecast's, and the product of each is its mean. `level` has the trend, and the chance that
            a run of zeros or a jump goes on. There is a factor for each season, for each special day within the
            forecast, for each regressor against its mean in the series' history, and for the exposure.
        """
        self._require_pooled("components", "has no such parts")
        columns: dict[str, Array] = {}
        for part in self._parts:
            assert part.pooled is not None
            for name, factors in part.pooled.factors.items():
                columns.setdefault(name, np.ones(self._panel.future.shape))[part.series] = factors
        frame = pd.DataFrame({name: factors.ravel() for name, factors in columns.items()}, self.index)
        frame.loc[np.isnan(self.laws.mean)] = np.nan
        return frame

    def plot_components(self, id: Any, *, ax: Any = None) -> Any:
        """One series' mean and level, above the factors between them. See `components`.

        Parameters
        ----------
        id : label
        ax : two matplotlib axes, optional

        Returns
        -------
        Figure
        """
        from inarx.plotting.components import plot_factors

        rows = self.components()[self._series_of_rows == self._find_forecast(id)]
        return plot_factors(rows.set_axis(rows.index.get_level_values(-1)), title_of(id), ax)

    def _find_forecast(self, id: Any) -> int:
        """The place of a series that has a forecast."""
        place = self._find_series(id)
        if self._has_failed[place]:
            raise ValueError(f"Series {id!r} has no forecast. {self.report['message'].iloc[place]}")
        return place

    def aggregate(self, by: Any = None) -> Forecast:
        """The forecast of the sum of all the series, or of each group's sum, with the dependence between the series.

        It needs model="auto". The series of a sum must end on the same date, but for those that have `stopped`. A
        group with a series that failed has NaN for its forecast.

        Parameters
        ----------
        by : Series, dict, str or list of str, optional
            Each id's group, or the names of some of the id columns. An id that is absent is an error.

        Returns
        -------
        Forecast
            It has a row a period, or with `by` a row for each group and period.
        """
        ids = self._panel.ids
        failed = self._has_failed
        groups, names = _read_grouping(by, ids)
        count = groups.max() + 1
        is_known = np.bincount(groups, failed) == 0
        lacking = f"{failed.sum():,} series failed, such as {listed(ids[failed][:1])}; see `report`."
        if not is_known.any():
            raise ValueError(
                f"A sum needs the forecasts of all its series, but {lacking} Mend their rows, or drop them."
            )
        self._require_pooled("aggregate")
        has_stopped = ids.isin(self.stopped)
        is_left_out = has_stopped & (np.bincount(groups, ~has_stopped) > 0)[groups]
        kept = ~failed & ~is_left_out
        ends = _ends_of_groups(groups[kept], count, self._panel.ends[kept], ids[kept], self._panel.calendar)
        notes = [] if is_known.all() else [f"{(~is_known).sum():,} of {count:,} groups have no forecast: {lacking}"]
        if len(left_out := ids[is_left_out]):
            notes.append(
                f"The sums leave out {len(left_out):,} series that have stopped, such as {listed(left_out[:1])}."
            )
        notes += self._cautions() if count < len(ids) else []
        warn(Note(text, ForecastWarning) for text in notes)
        index, calendar = _label_rows(names, ends, self._panel.steps, self._panel.calendar, self._schema.time)
        return AggregateForecast(
            self._joint.select(kept[~failed]) if len(left_out) else self._joint,
            groups[kept],
            is_known,
            self._is_by_series,
            partial(self._add_actual, np.where(is_left_out, count, groups), count),
            index,
            name=self._name,
            notes=(*self.notes, *notes),
            calendar=calendar,
        )

    def simulate(self, repetitions: int = 1, rng: Seed = None) -> pd.DataFrame:
        """Joint paths of all the series: rows as the forecast's, and a column a path.

        They come from the joint law that also gives each period's law, `total` and `aggregate`.
        It needs model="auto". A series that failed has NaN.

        Parameters
        ----------
        repetitions : int
        rng : int or Generator, optional

        Returns
        -------
        DataFrame
        """
        repetitions = read_whole("repetitions", repetitions, 1)
        generator = read_rng(rng)
        check_cells(len(self.index) * repetitions, "The simulation", "Use fewer repetitions.")
        self._require_pooled("simulate")
        if self._has_failed.all():
            raise ValueError("No series has a forecast to simulate. See `report`.")
        warn(Note(text, ForecastWarning) for text in self._cautions() if len(self._panel) > 1)
        paths = self._joint.paths(self._panel.ends[~self._has_failed], repetitions, generator)
        frame = pd.DataFrame(paths.reshape(-1, repetitions), self.index[~np.isnan(self.laws.mean)], copy=False)
        return frame.reindex(self.index) if self._has_failed.any() else frame

    def _require_pooled(self, method: str, lack: str = "does not know how the series move together") -> None:
        if not self._is_pooled:
            raise ValueError(
                f"A model class or a baseline is fitted to each series by itself, so {method}() {lack}. "
                'Use model="auto", or fit the class to one series or to their sum.'
            )

    @cached_property
    def _joint(self) -> JointLaw:
        """The joint law of the series that have a forecast."""
        return JointLaw.concatenate([part.pooled.law for part in self._parts if part.pooled is not None])

    def _cautions(self) -> list[str]:
        if self._joint.known_periods >= _ENOUGH_ERRORS:
            return []
        return [
            f"The history gives only {self._joint.known_periods} past forecasts from which to learn how the series "
            "move together, so the intervals of their sums may be much too narrow."
        ]

    def _add_actual(self, groups: Array, count: int, actual: Any) -> Array:
        """The groups' sums of the series' actual values. A series whose group is `count` is in none."""
        sums = np.zeros((count + 1, self._panel.steps))
        np.add.at(sums, groups, self._match(actual).reshape(-1, self._panel.steps))
        return sums[:count].ravel()

    def _is_by_series(self, actual: Any) -> bool:
        actual = to_pandas(actual)
        if not isinstance(actual, pd.Series | pd.DataFrame):
            return False
        headings = pd.Index(getattr(actual, "columns", []))
        is_long = {*self._schema.id_columns} <= {*actual.index.names, *headings}
        return is_long or bool((find_labels(headings.unique(), self._panel.ids) >= 0).all())

    def plot(
        self, id: Any, *, history: int | None = None, levels: tuple[float, ...] = (0.5, 0.8, 0.95), ax: Any = None
    ) -> Any:
        """A fan chart of one series' forecast after its last `history` values.

        The results of `fit_many` keep only the recent rows, so their forecasts show no more than those.

        Parameters
        ----------
        id
            The series.
        history : int, optional
            The number of past values to draw.
        levels : tuple of float
            The coverage of each band.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from inarx.plotting.forecasts import plot_fans

        place = self._find_forecast(id)
        forecast = self[id]
        shown = max(100, 4 * self._panel.steps) if history is None else read_whole("history", history, 1)
        past = self._panel.tables(place)[0]
        counts = pd.Series(np.where(past.closed, 0.0, past.y), past.calendar.index, name=self._schema.target)
        bands = fan_bands(forecast, levels)
        return plot_fans(
            counts.iloc[-shown:].rename_axis(self._schema.time), forecast.predicted_mean, bands, title_of(id), ax
        )

    @property
    def _calibration_index(self) -> pd.Index:
        return pd.RangeIndex(len(self.index))

    def _match(self, actual: Any) -> Array:
        actual = pd.DataFrame(actual) if isinstance(actual, Mapping) else to_pandas(actual)
        has_our_levels = isinstance(actual, pd.Series | pd.DataFrame) and actual.index.nlevels == self.index.nlevels
        if has_our_levels and set(actual.index.names) != set(self.index.names):
            actual = actual.rename_axis(self.index.names)
        if not (has_our_levels or isinstance(actual, pd.DataFrame)):
            # Values without labels come as one for each row, or as a column for each series.
            rows = pd.MultiIndex.from_product(map(range, self._panel.future.shape))
            actual = pd.Series(read_actual(actual, rows, None, self._name, counts=False), self.index)
        return np.where(np.isnan(self.laws.mean), np.nan, self._by_label(as_long(actual, self._schema)))

    def _by_label(self, frame: pd.DataFrame) -> Array:
        panel = self._panel
        schema = self._schema
        series = find_series(panel.ids, frame, schema.id_columns)
        times = frame[schema.time]
        positions = self._timeline.locate(times, "The time column of actual")
        steps = positions - panel.ends[series]
        if not ((series >= 0) & (steps >= 0) & (steps < panel.steps)).any():
            *id, period = self.index[0]
            raise ValueError(
                f"actual has none of the forecast's series and periods, such as {title_of((*id, show(period)))}. Its "
                "values are matched by id and date."
            )
        reader = Reader(self._timeline.calendar, schema.settings, panel.ends, panel.steps * np.arange(len(panel) + 1))
        before = np.nan if panel.last_totals is None else panel.last_totals
        # The limit on counts is for fitting. One value beyond it must not cost all the series their scores.
        values = read_reached(reader, frame[schema.target], positions, series, times, "actual", before, 2.0**53).counts
        refuse_faults(panel.ids, np.where(self._has_failed, "", reader.faults))
        return values

    def __repr__(self) -> str:
        return f"<Forecast of {len(self._panel):,} series for {self._panel.steps} steps: {count_statuses(self.report)}>"


def forecast_panel(
    panel: Panel, timeline: Timeline, job: Job, handling: Handling, pool: Pool | None = None, known: Shard | None = None
) -> PanelForecast:
    """With what is `known`, the panel needs only its last rows."""
    if handling.errors == "raise":
        refuse_faults(panel.ids, panel.faults)
    shared = pool or (job.learn(panel, panel.steps) if job.is_pooled else LazyPool(job, panel))
    outcomes = handling.run(
        "forecast_many",
        job,
        panel,
        lambda series: partial(job.run, panel.select(series), shared, known and known.select(series)),
    )
    return PanelForecast(panel, outcomes, job.schema, timeline, handling.errors, job.is_pooled)


def _read_grouping(by: Any, ids: pd.Index) -> tuple[Array, pd.Index | None]:
    """Each series' group as a number, and the groups' sorted names. The whole panel has no name."""
    if by is None:
        return np.zeros(len(ids), np.int64), None
    if has_labels(by):
        own = by.index.name if isinstance(by, pd.Series) else None
        # A Series by one of several id columns, such as each store's region, holds for all the ids that share it.
        labels = ids.get_level_values(own) if own is not None and own in ids.names else ids
        name = getattr(by, "name", None)
        columns = pd.DataFrame({"group" if name is None else name: match_by_label(by, labels, "by").to_numpy()})
        if (blank := blanks(pd.Index(columns.iloc[:, 0], tupleize_cols=False))).any():
            raise ValueError(f"by has a blank group for {listed(ids[blank][:6], 5)}. Give every series a group.")
        return number_series(columns.infer_objects(), list(columns))
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names or not all(pd.api.types.is_scalar(name) and name in ids.names for name in names):
        raise ValueError(
            f"by must be a Series or dict with each id's group, or name some of the id columns, {listed(ids.names)}. "
            "For another column of a long table, pass data.groupby(id)[column].first()."
        )
    return number_series(ids.to_frame(index=False), list(dict.fromkeys(names)))


def _ends_of_groups(groups: Array, count: int, ends: Array, ids: pd.Index, calendar: Calendar) -> Array:
    """The position of each group's first step, which its series must share."""
    latest = np.full(count, ends.min())
    np.maximum.at(latest, groups, ends)
    if len(early := np.flatnonzero(ends < latest[groups])):
        own, others = (calendar.label(int(end) - 1) for end in (ends[early[0]], latest[groups[early[0]]]))
        raise ValueError(
            f"{len(early):,} series end before others in their sum, so their forecasts are for other periods. "
            f'{listed(ids[early[:1]])} ends at {own}, and not {others}. Forecast with gaps="zero" if nothing happened '
            'since, or with gaps="missing" and end= if that is unknown. Or give such series groups of their own.'
        )
    return latest


class AggregateForecast(Forecast):
    """The forecast of a panel's sum, with a row a period, or of each group's sum, with (group, period) rows.

    `scores` and the like take the actual sums, or the actual values of the panel's series, which are then added up.
    """

    def __init__(
        self,
        law: JointLaw,
        groups: Array,
        is_known: Array,
        is_of_members: Callable[[Any], bool],
        add_members: Callable[[Any], Array],
        index: pd.Index,
        **labels: Any,
    ) -> None:
        """`groups` has a number for each series of the law. A group that is not known has NaN for a forecast.

        `is_of_members` tells actual values of the panel's series from those of the sums, and `add_members` adds them.
        """
        self._law = law
        self._groups = groups
        self._is_known = is_known
        self._is_of_members = is_of_members
        self._add_members = add_members
        each = np.arange(len(is_known))
        steps = law.mean.shape[1]
        by_step = [(each * steps + step, self._totals_over(each, step + 1, step)) for step in range(steps)]
        super().__init__(StackedLaws(by_step, len(index)), index, self._totals_over(each, steps), **labels)

    def _totals_over(self, series: Array, steps: Array | int, first: int = 0) -> StackedLaws:
        rows = np.flatnonzero(self._is_known[series])
        stops = np.full(len(self._is_known), np.max(steps))
        stops[series] = steps
        laws = self._law.total(first, stops[self._groups], self._groups).take(series[rows])
        return StackedLaws([(rows, with_closures(laws, laws.mean == 0))], len(series))

    def _match(self, actual: Any) -> Array:
        sums = self._add_members(actual) if self._is_of_members(actual) else super()._match(actual)
        return np.where(np.isnan(self.laws.mean), np.nan, sums)

    def _is_by_series(self, actual: Any) -> bool:
        return self._is_of_members(actual) or super()._is_by_series(actual)


def _label_rows(
    ids: pd.Index | None, ends: Array, steps: int, calendar: Calendar, time: Any
) -> tuple[pd.Index, Calendar]:
    """The rows (id, period) of so many steps from each series' end, and their calendar. Each id column is a level."""
    calendar = calendar.window(int(ends.min()), int(ends.max()) + steps)
    periods = calendar.index.rename(time)
    if ids is None:
        return periods, calendar
    series = ids if isinstance(ids, pd.MultiIndex) else pd.MultiIndex([ids], [np.arange(len(ids))])
    places = (ends[:, None] - ends.min() + np.arange(steps)).ravel()
    index = pd.MultiIndex([*series.levels, periods], [*series.repeat(steps).codes, places], names=[*ids.names, time])
    return index.remove_unused_levels(), calendar
