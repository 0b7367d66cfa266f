"""Forecast distributions, with labels."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.base.checks.calibration import Calibration
from inarx.base.distributions import Distributions, Total, read_points
from inarx.inputs.by_label import as_series, find_labels, has_labels, read_numbers_by_label
from inarx.inputs.dates.bins import calendar_of_bins, find_bins
from inarx.inputs.dates.calendar import OFF_GRID, Calendar
from inarx.inputs.options import listed, read_choice, read_real, read_whole
from inarx.inputs.tables.actual import SampleReading, read_actual
from inarx.inputs.tables.timeline import align
from inarx.inputs.values import index_of
from inarx.predictive.laws import Laws
from inarx.predictive.rows import stack
from inarx.predictive.scores import HUB_QUANTILES, score


class Forecast(Distributions):
    """Predictive distributions, a row a period. With several series the rows are (series, period).

    ``forecast[name]`` is then the forecast of one series.

    Attributes
    ----------
    index : Index
    notes : list of str
        Where the forecast departs from the fitted model.
    """

    # Without this, Python would iterate by asking for the series 0, 1, 2, …
    __iter__ = None

    def __init__(
        self,
        laws: Laws,
        index: pd.Index,
        totals: Laws | None = None,
        *,
        name: str | None = None,
        notes: Iterable[str] = (),
        calendar: Calendar | None = None,
        reading: SampleReading | None = None,
        between: "Callable[[int, int], Forecast] | None" = None,
    ) -> None:
        """`between` forecasts a run of the steps anew. A subclass may have a `_totals_over` of its own instead."""
        super().__init__(laws, index, name)
        self.notes = list(notes)
        self._totals = totals
        self._calendar = calendar
        self._reading = reading
        self._between = between

    def _labels(self, name: Any) -> dict[str, Any]:
        """The options of a forecast that is made from this one."""
        return {"name": name, "notes": self.notes, "calendar": self._calendar, "reading": self._reading}

    def between(self, first: int, stop: int) -> "Forecast":
        """The forecast of the steps from `first` up to `stop`, counted from 0, whose `total` is over those alone.

        Parameters
        ----------
        first, stop : int
            As in a slice: ``between(7, 14)`` is the second week of a daily forecast.

        Returns
        -------
        Forecast
        """
        steps = int(self._lengths[0])
        first = read_whole("first", first, 0, steps - 1)
        stop = read_whole("stop", stop, first + 1, steps)
        if self._between is not None:
            return self._between(first, stop)
        series = np.arange(len(self._lengths))
        totals = self._totals_over(series, np.full(len(series), stop), first)
        rows = (steps * series[:, None] + np.arange(first, stop)).ravel()
        whole = _Whole(rows, series, first, self._totals_over, self._match, self._is_by_series)
        return _PartForecast(whole, self.laws.take(rows), self.index[rows], totals, **self._labels(self._name))

    def resample(self, freq: Any) -> "Forecast":
        """The forecast of the total of each calendar week, month or other period, dependence included.

        The periods and their labels are those of pandas' `resample`. One that the forecast covers only in part is left
        out. Its `scores` take the actual totals, or the values that add up to them.

        Parameters
        ----------
        freq : str
            Such as "W" for weeks that end on Sunday, "W-SAT", "MS" or "QS".

        Returns
        -------
        Forecast

        Examples
        --------
        >>> import inarx
        >>> forecast = inarx.INAR(inarx.datasets.load("polio")["cases"]).fit().get_forecast(8)
        >>> forecast.resample("QS").index.strftime("%Y-%m").tolist()
        ['1984-01', '1984-04']
        """
        if self._calendar is None or not self._calendar.dated:
            raise ValueError("resample needs dates. For a run of steps, use between(first, stop).total().")
        bins = (
            freq
            if isinstance(freq, Calendar)
            else calendar_of_bins(self.index.unique(-1), freq, "The forecast's index")
        )
        starts = self._starts
        steps = self._lengths
        numbers = find_bins(bins, self._calendar.labels(starts.min() - 1, (starts + steps).max() + 1))
        if np.diff(numbers).max() > 1:
            raise ValueError("resample adds up periods, so freq must be no shorter than the forecast's own.")
        # A bin begins at each edge. For each series, the edges are counted in its own steps.
        changes = np.flatnonzero(np.diff(numbers))
        edges = changes - (starts - starts.min())[:, None]
        series, places = np.nonzero((edges[:, :-1] >= 0) & (edges[:, 1:] <= steps[:, None]))
        if not len(series):
            raise ValueError(f"The forecast's {steps.max()} steps cover no whole period of freq. Forecast more steps.")
        firsts = edges[series, places]
        stops = edges[series, places + 1]
        runs = pd.Series(series).groupby([firsts, stops]).indices
        parts = [(rows, self._totals_over(series[rows], stops[rows], first)) for (first, _), rows in runs.items()]
        bins = bins.window(numbers[1], numbers[-1] + 1)
        index = bins.index[numbers[changes[places] + 1] - numbers[1]].rename(self.index.names[-1])
        if self._series is not None:
            ids = map(self._series[series].get_level_values, range(self._series.nlevels))
            index = pd.MultiIndex.from_arrays([*ids, index])
        is_aligned = not np.ptp(starts)
        return _ResampledForecast(
            self,
            self._match,
            np.column_stack([firsts, stops]) + (steps.cumsum() - steps)[series, None],
            stack(parts, len(series)),
            index,
            self.between(firsts[0], stops[-1]).total().laws if is_aligned else None,
            name=self._name,
            notes=self.notes,
            calendar=bins,
            between=partial(_resample_between, self, bins, firsts, stops) if is_aligned else None,
        )

    def _derived(self, method: str, *arguments: Any) -> "Callable[[int, int], Forecast]":
        """The `between` of the forecast that this method gives."""
        return partial(_call_between, self, methodcaller(method, *arguments))

    @cached_property
    def _series(self) -> pd.Index | None:
        """The names of the series, or None if the rows are periods alone."""
        return self.index.droplevel(-1).unique() if isinstance(self.index, pd.MultiIndex) else None

    @cached_property
    def _series_of_rows(self) -> Array:
        assert self._series is not None
        return self._series.get_indexer(self.index.droplevel(-1))

    @property
    def _lengths(self) -> Array:
        """The number of each series' rows."""
        return np.array([len(self.index)]) if self._series is None else np.bincount(self._series_of_rows)

    @property
    def _starts(self) -> Array:
        """The position on the calendar of each series' first row."""
        assert self._calendar is not None
        return self._calendar.locate(self.index.get_level_values(-1)[self._lengths.cumsum() - self._lengths])

    def _paired(self, values: Any, name: str) -> Array:
        if self._series is not None and has_labels(values) and as_series(values).index.nlevels < self.index.nlevels:
            by_series = read_numbers_by_label(values, self._series, name)
            return by_series[self._series_of_rows]
        return super()._paired(values, name)

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean of each period."""
        return self._column(self.laws.mean)

    @property
    def variance(self) -> pd.Series:
        """The variance of each period."""
        return self._column(self.laws.variance)

    @property
    def predicted(self) -> pd.Series:
        """The same as `predicted_mean`, under the name that statsmodels' discrete models have for it."""
        return self.predicted_mean

    @property
    def var_pred_mean(self) -> pd.Series:
        """The same as `variance`, under the name that statsmodels' ARIMA has for it."""
        return self.variance

    @property
    def se_mean(self) -> pd.Series:
        """As for statsmodels' ARIMA, the standard deviation of each value. A GLM's is `Results.predict_bse`."""
        return self._column(np.sqrt(self.laws.variance))

    def to_frame(
        self, level: Any = None, name: str = "inarx", *, quantiles: Any = None, format: str = "statsforecast"
    ) -> pd.DataFrame:
        """A long table for other tools.

        Several id columns are joined by "/" into one.

        Parameters
        ----------
        level : number or list of numbers, optional
            The intervals, in percent. 80 gives the columns "inarx-lo-80" and "inarx-hi-80".
        name : str
            The name of the column of means.
        quantiles : list of float, optional
            Levels between 0 and 1. 0.9 gives the column "inarx-q0.9". For a hub they are by default the usual 23.
        format : {"statsforecast", "hub"}
            The first has `unique_id`, `ds`, the mean under `name`, the intervals and the quantiles. The second has a
            row for each quantile, with the forecast hubs' columns: `origin_date`, `target`, `horizon`, `location`,
            `target_date`, `output_type`, `output_type_id` and `value`. It leaves out a series that failed.

        Returns
        -------
        DataFrame
        """
        levels = [] if quantiles is None else np.unique(read_points(quantiles, "quantiles")).tolist()
        if read_choice("format", format, ("statsforecast", "hub")) == "hub":
            if level is not None:
                raise ValueError("The hubs' layout has no intervals. Pass quantiles= in place of level=.")
            return self._for_hubs(levels or HUB_QUANTILES.tolist())
        if not isinstance(name, str) or name in ("", "unique_id", "ds"):
            raise ValueError(f"name must be text that can name the column of means, not {name!r}.")
        percents = sorted(set([] if level is None else read_points(level, "level").tolist()))
        if odd := [percent for percent in percents if not 1 <= percent < 100]:
            raise ValueError(f"level is in percent, from 1 to below 100, such as [80, 95], and not {odd[0]:g}.")
        columns = {"unique_id": self._plain_ids(), "ds": self.index.get_level_values(-1), name: self.laws.mean}
        limits = {f"{name}-lo-{percent:g}": (100 - percent) / 200 for percent in reversed(percents)}
        limits |= {f"{name}-hi-{percent:g}": (100 + percent) / 200 for percent in percents}
        limits |= {f"{name}-q{q:g}": q for q in levels}
        if limits:
            columns |= zip(limits, self.quantile(list(limits.values())).to_numpy().T)
        return pd.DataFrame(columns)

    def _for_hubs(self, levels: list[float]) -> pd.DataFrame:
        assert self._calendar is not None
        periods = self.index.get_level_values(-1)
        starts = self._starts.repeat(self._lengths)
        tasks = {
            "origin_date": self._calendar.labels(starts.min() - 1, starts.max())[starts - starts.min()],
            "target": _joined(self._name or "y"),
            "horizon": self._calendar.locate(periods) - starts + 1,
            "location": self._plain_ids(),
            "target_date": periods,
            "output_type": "quantile",
        }
        rows = pd.DataFrame(tasks).merge(pd.DataFrame({"output_type_id": levels}), how="cross")
        rows["value"] = self.quantile(levels).to_numpy().ravel()
        rows = rows.dropna(subset="value", ignore_index=True)
        return rows.astype({"value": np.int64}) if self.laws.discrete else rows

    def _plain_ids(self) -> Any:
        """The id of each row in one column."""
        if self._series is None:
            return ["y" if self._name is None else _joined(self._name)] * len(self.index)
        if self._series.nlevels == 1:
            return self.index.get_level_values(0)
        joined = pd.Index([_joined(parts) for parts in self._series])
        if joined.has_duplicates:
            raise ValueError(
                f"Several ids are {joined[joined.duplicated()][0]!r} once their parts are joined by a slash. "
                "Use summary_frame(), which keeps the parts."
            )
        return joined[self._series_of_rows]

    def scores(self, actual: Any) -> pd.DataFrame:
        """How well each period's distribution foretold its actual value y. Lower is better.

        With the probabilities p, the cdf F, the mean μ and the variance σ², the columns are::

            log        −log p(y)
            rps        Σ_k (F(k) − [y ≤ k])²
            quadratic  Σ_k p(k)² − 2p(y)
            spherical  −p(y) / √Σ_k p(k)²
            dss        (y − μ)²/σ² + log σ²
            normsq     (y − μ)²/σ², whose mean should be near 1
            sqerror    (y − μ)²

        A normal forecast is rounded to counts if the actual values are counts, and otherwise scored by its
        density. In a simulated forecast, a count that no path reached gets its probability under the negative
        binomial law with the same mean and variance, up to that of the rarest count that was reached.

        Parameters
        ----------
        actual : Series, DataFrame or array_like
            Matched by date, or in order if it has no dates. Other dates are ignored, and a period without a
            value scores NaN. For several series: a column each, or (series, period) rows.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(score(self.laws, self._match(actual)), index=self.index)

    def pit(self, actual: Any, bins: int = 10) -> Any:
        """The PIT histogram of the actual values.

        Parameters
        ----------
        actual
            As in `scores`.
        bins : int

        Returns
        -------
        Series or DataFrame
            As from `Results.pit`.
        """
        return Calibration(self.laws, self._match(actual), self._calibration_index, self._name).pit(bins)

    def marginal_calibration(self, actual: Any) -> pd.DataFrame:
        """The shares of the actual values beside their mean probabilities.

        Parameters
        ----------
        actual
            As in `scores`.

        Returns
        -------
        DataFrame
            As from `Results.marginal_calibration`.
        """
        return Calibration(self.laws, self._match(actual), self._calibration_index, self._name).marginal()

    @property
    def _calibration_index(self) -> pd.Index:
        """If these labels of the rows have series, each gets its own table."""
        return self.index

    def _match(self, actual: Any) -> Array:
        """The actual value of each row, or NaN."""
        return read_actual(
            actual, self.index, self._calendar, self._name, counts=self.laws.discrete, reading=self._reading
        )

    def _is_by_series(self, actual: Any) -> bool:
        """Whether actual values say which of this forecast's series each belongs to."""
        return isinstance(actual, pd.Series) and actual.index.nlevels > 1

    def discretize(self) -> "Forecast":
        """The forecast of counts whose probabilities `pmf` gives. A forecast of counts is that already.

        Each normal value is rounded to the nearest count, and so is the normal total.

        Returns
        -------
        Forecast
        """
        if self.laws.discrete:
            return self
        totals = self._totals and self._totals.discretize()
        return Forecast(
            self.laws.discretize(), self.index, totals, between=self._derived("discretize"), **self._labels(self._name)
        )

    def total(self, steps: Any = None) -> Total:
        """The distribution of the sum over the periods.

        Parameters
        ----------
        steps : int, Series or dict, optional
            Add up only the first so many periods, such as a lead time. With several series it may have a number for
            each, by id. An id that is absent is an error.

        Returns
        -------
        Total
        """
        if self._totals is None:
            raise ValueError(
                "These rows have no total: they are one-step predictions, each given the values before it, or the "
                "resampled periods of series that end on different dates. Use get_forecast(steps).total()."
            )
        count = len(self._lengths)
        most = len(self.index) // count
        counts = np.full(count, most) if steps is None else self._read_steps(steps, count, most)
        laws = self._totals if (counts == most).all() else self._totals_over(np.arange(count), counts)
        return Total(laws, self._series, partial(self._add_up, counts))

    def _read_steps(self, steps: Any, count: int, most: int) -> Array:
        """The number of steps for each series."""
        if self._series is None or not pd.api.types.is_list_like(steps):
            counts = np.full(count, float(read_whole("steps", steps, 1)))
        else:
            counts = read_numbers_by_label(steps, self._series, "steps")
        for row in np.flatnonzero(~((counts >= 1) & (counts <= most) & (counts == np.floor(counts))))[:1]:
            whose = f" for {listed(self._series[[row]])}" if self._series is not None and np.ndim(steps) else ""
            cure = f" Forecast {counts[counts > most].max():g} steps." if counts[row] > most else ""
            raise ValueError(
                f"steps{whose} is {counts[row]:g}, but must be a whole number from 1 to the forecast's {most}.{cure}"
            )
        return counts.astype(np.int64)

    def _totals_over(self, series: Array, steps: Array, first: int = 0) -> Laws:
        """The laws of these series' totals, each over its steps from `first` up to its own number."""
        if self._between is None:
            raise ValueError(
                "These rows have no totals over some of their steps, as those of get_forecast(steps) have."
            )
        parts = []
        for stop in np.unique(steps).tolist():
            totals = self._between(first, stop).total().laws
            rows = np.flatnonzero(steps == stop)
            parts.append((rows, totals if self._series is None else totals.take(series[rows])))
        return stack(parts, len(series))

    def _add_up(self, steps: Array, actual: Any) -> Array:
        """The sum of each series' actual values over its own number of steps."""
        if self._series is None and isinstance(actual, list | tuple | np.ndarray) and np.shape(actual) == (steps[0],):
            actual = [*actual, *[np.nan] * (len(self.index) - steps[0])]
        return self._match(actual).reshape(len(steps), -1).cumsum(axis=1)[np.arange(len(steps)), steps - 1]

    def _find_series(self, key: Any) -> int:
        if self._series is None:
            raise TypeError("This forecast is of one series, so it has none to choose from. Use summary_frame().loc[].")
        if not pd.api.types.is_hashable(key) or isinstance(key, slice):
            raise TypeError(f"Choose one series by its id, such as {listed(self._series[:1])}, and not {key!r}.")
        if (place := int(find_labels(self._series, pd.Index([key]))[0])) < 0:
            raise KeyError(f"The forecast has no series {key!r}. Its ids are {listed(self._series[:6], 5)}.")
        return place

    def __contains__(self, key: Any) -> bool:
        return self._series is not None and bool(find_labels(self._series, pd.Index([key]))[0] >= 0)

    def __getitem__(self, key: Any) -> "Forecast":
        """The forecast of one series, with a row a period."""
        place = self._find_series(key)
        assert self._series is not None
        series = np.array([place])
        rows = np.flatnonzero(self._series_of_rows == place)
        return _PartForecast(
            _Whole(rows, series, 0, self._totals_over, self._match, self._is_by_series),
            self.laws.take(rows),
            self.index[rows].get_level_values(-1),
            self._totals and self._totals.take(series),
            **self._labels(self._series[place]),
        )

    def __repr__(self) -> str:
        return f"<Forecast of {len(self.index)} rows, {'exact' if self.exact else 'simulated'}>"


class _Whole(NamedTuple):
    """Where a part lies in a forecast, and the methods of that forecast which the part relies on."""

    rows: Array
    series: Array
    first: int
    totals_over: Callable[[Array, Array, int], Laws]
    match: Callable[[Any], Array]
    is_by_series: Callable[[Any], bool]


class _PartForecast(Forecast):
    """One series of a forecast, or the same run of steps of each."""

    def __init__(self, whole: _Whole, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._whole = whole

    def _totals_over(self, series: Array, steps: Array, first: int = 0) -> Laws:
        whole = self._whole
        return whole.totals_over(whole.series[series], whole.first + steps, whole.first + first)

    def _match(self, actual: Any) -> Array:
        values = self._whole.match(actual)[self._whole.rows] if self._is_by_series(actual) else super()._match(actual)
        return np.where(np.isnan(self.laws.mean), np.nan, values)

    def _is_by_series(self, actual: Any) -> bool:
        return self._whole.is_by_series(actual)


class _ResampledForecast(Forecast):
    """The totals of a forecast over `runs` of its rows. `match` reads the actual values of those rows."""

    def __init__(
        self, whole: Forecast, match: Callable[[Any], Array], runs: Array, *arguments: Any, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self._whole = whole
        self._match_whole = match
        self._runs = runs

    def _match(self, actual: Any) -> Array:
        """The values are totals if each is dated as one of these periods, or if they have no dates and are as many."""
        assert self._calendar is not None
        time = self.index.names[-1]
        labels = pd.Index(actual[time]) if time in getattr(actual, "columns", ()) else index_of(actual)
        positions = None if labels is None else align(self._calendar, labels.get_level_values(-1), "actual")
        if np.shape(actual) == self.index.shape if positions is None else (positions != OFF_GRID).all():
            return super()._match(actual)
        return np.add.reduceat(np.append(self._match_whole(actual), 0), self._runs.ravel())[::2]

    def __getitem__(self, key: Any) -> Forecast:
        return self._whole[key].resample(self._calendar)


def _resample_between(whole: Forecast, bins: Calendar, firsts: Array, stops: Array, first: int, stop: int) -> Forecast:
    return whole.between(firsts[first], stops[stop - 1]).resample(bins)


def _joined(name: Any) -> Any:
    """An id of several parts as one text."""
    return "/".join(map(str, name)) if isinstance(name, tuple) else name


def _call_between(forecast: Forecast, call: Callable[[Forecast], Forecast], first: int, stop: int) -> Forecast:
    return call(forecast.between(first, stop))


def fan_bands(forecast: Forecast, levels: Any) -> dict[float, pd.DataFrame]:
    """The intervals of a fan chart, by the share of the values that each is meant to cover."""
    shares = [read_real("Each of the levels", level, 0, 1) for level in read_points(levels, "levels").tolist()]
    return {share: forecast.conf_int(1 - share) for share in shares}
