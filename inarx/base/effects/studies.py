"""The counts as they would have been without a policy or an event, beside those that were observed."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from inarx._typing import Array, Seed
from inarx.base.checks.plots import shown
from inarx.base.futures import predict_laws, read_simulation, simulate_paths
from inarx.base.ranges import position_of
from inarx.inputs.by_label import as_columns, read_sizes
from inarx.inputs.options import listed, read_flag, read_real, read_whole
from inarx.inputs.tables.future import GivenReader, Horizon, horizon_of, replay
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table import Table, bridge_gaps
from inarx.inputs.values import Column

if TYPE_CHECKING:
    from inarx.base.model import Model
    from inarx.base.results import Results


def counterfactual(
    results: Results, changes: Any, start: Any = None, end: Any = None, *, repetitions: int = 4000, rng: Seed = None
) -> Counterfactual:
    """The counts as they would have been under other regressors, and the cases that a policy averted.

    It is the forecast from just before `start`, at the estimates from the whole sample. It uses no later count.

    Parameters
    ----------
    changes : dict
        The values without the policy, such as ``{"law": 0}``. A key is a column of the data, which changes every
        term that reads it; the exposure; or a term such as ``step("1983-02")``, or the name of its coefficient. A
        value is a scalar, a Series by date, or a value for each period of the sample or from `start` on.
    start, end : int, str or date, optional
        Row numbers or labels, both included. By default, from the first changed value to the end of the sample.
    repetitions : int
        The number of simulated paths behind the intervals.
    rng : int or Generator, optional
        Their seed. By default it is fixed, so that a result repeats.

    Returns
    -------
    Counterfactual
    """
    source = results.model.source
    calendar = source.table.calendar
    label = calendar.label
    length = calendar.length
    changes = Changes(source, changes, results.response.lasting)
    last = length - 1 if end is None else position_of(calendar, end, "end")
    first = changes.first_change() if start is None else position_of(calendar, start, "start")
    if not (earliest := max(results.model.hold_back, 1)) <= first < length:
        got = f"the changes begin at {label(first)}. Pass start=" if start is None else f"got {start!r}"
        raise ValueError(
            f"start must lie in the sample, from {label(earliest)} to {label(length - 1)}, since a counterfactual "
            f"is a forecast from the periods before it; {got}."
        )
    if not first <= last < length:
        raise ValueError(f"end must lie in the sample, from {label(first)} to {label(length - 1)}; got {end!r}.")
    before = results.response.model_before(results.model, first, changes.lasting)
    return Counterfactual(results, before, changes.horizon(first, last + 1), source, repetitions, rng)


def excess(
    results: Results,
    new: Any,
    *,
    exog: Any = None,
    exposure: Any = None,
    offset: Any = None,
    trials: Any = None,
    repetitions: int = 4000,
    rng: Seed = None,
) -> Excess:
    """The rows after the sample against their forecast, as in a study of excess deaths or of a campaign.

    Fit the model to the rows before the event, with any control series as regressors. The forecast uses the new rows'
    regressors and exposure, and none of their counts.

    Parameters
    ----------
    new, exog, exposure, offset, trials
        The rows that follow the sample, as in `append`.
    repetitions, rng
        As in `counterfactual`.

    Returns
    -------
    Excess

    Examples
    --------
    >>> import inarx
    >>> roads = inarx.datasets.load("road_deaths")
    >>> before = inarx.INAR.from_formula("drivers_killed ~ season(12)", roads[:"1983-01"]).fit()
    >>> bool(before.excess(roads["1983-02":]).total()["upper"] < 0)
    True
    """
    source = results.append(new, exog=exog, exposure=exposure, offset=offset, trials=trials).model.source
    return Excess(
        results, results.model, replay(source, len(results.model.sample.y), None)[1], source, repetitions, rng
    )


class Counterfactual:
    """The counts from `start` on as they would have been under other regressors, beside those that were observed.

    ``difference`` is expected less observed, so it is positive where a policy averted cases. ``lower`` and ``upper``
    are its limits, which cover the noise of the counts and the uncertainty of the estimates.

    Attributes
    ----------
    index : Index
        The periods.
    notes : list of str
        The things to beware of.
    """

    # The sign of the expected counts in `difference`, and that difference in words.
    _sign = 1
    _difference = "expected less observed"

    def __init__(
        self, results: Results, before: Model, horizon: Horizon, source: Source, repetitions: int, rng: Seed
    ) -> None:
        """`before` is the model on the rows before the start, and `source` has the later counts too."""
        self.index = horizon.calendar.index
        self._family = family = before.family
        self._start = len(before.sample.y)
        simulation = read_simulation(repetitions, 0 if rng is None else rng)
        prediction = predict_laws(family, results.valid_params, horizon, simulation)
        self._expected = prediction.periods.mean.reshape(-1, horizon.steps)
        notes = []
        if results.uncertainty is None:
            paths = simulate_paths(family, results.valid_params, horizon, simulation)
            notes.append("The parameters have no covariance, so the intervals cover only the counts' noise.")
        else:
            paths = results.uncertainty.simulate(family, horizon, simulation)
        self._paths = paths.reshape(*self._expected.shape, -1)
        table = source.table.window(0, self._start + horizon.steps)
        self._history = np.atleast_2d(np.where(table.closed.T, 0.0, table.y.T))
        self._calendar = table.calendar
        if missing := np.isnan(self._history[:, self._start :]).sum():
            notes.append(f"Missing counts from the start on: {missing}. The totals leave their periods out.")
        self.notes = [*prediction.notes, *notes]

    def summary_frame(self, alpha: float = 0.05, *, cumulative: bool = False) -> pd.DataFrame:
        """A row for each period, or for each series and period.

        Parameters
        ----------
        alpha : float
            The share that the intervals should miss.
        cumulative : bool
            Whether a row has the totals up to its period.

        Returns
        -------
        DataFrame
            The entries of `total`, and ``expected_lower`` and ``expected_upper``, the limits of the expected count.
        """
        sample = self._family.sample
        frames = {name: self._frame(name, alpha, read_flag("cumulative", cumulative)) for name in sample.series}
        if not sample.rules.several:
            return frames[sample.series[0]]
        return pd.concat(frames, names=["series", self.index.name or "period"])

    def total(self, alpha: float = 0.05, *, series: Any = None) -> pd.Series:
        """The sums over all the periods that have a count.

        Parameters
        ----------
        alpha : float
            The share that the interval should miss.
        series : str or list of str, optional
            The series to add up. By default, all.

        Returns
        -------
        Series
            ``observed``, ``expected``, ``difference``, ``lower`` and ``upper``.
        """
        return self._frame(series, alpha, True).iloc[-1, :5].rename("total")

    def plot(
        self,
        alpha: float = 0.05,
        *,
        cumulative: bool = False,
        history: int | None = None,
        series: Any = None,
        ax: Any = None,
    ) -> Any:
        """The observed counts, and from the start on those expected without the policy, with their band.

        Parameters
        ----------
        alpha, series
            As in `total`.
        cumulative : bool
            Whether to add a panel with the running total of the difference.
        history : int, optional
            The number of periods to show before the start.
        ax : Axes, list of Axes or Figure, optional

        Returns
        -------
        Figure
        """
        from inarx.plotting.forecasts import plot_counterfactual

        chosen = self._places(series)
        name = self._family.sample.series[chosen[0]] if len(chosen) == 1 else f"total of {len(chosen)} series"
        observed = pd.Series(self._history[chosen].sum(axis=0), self._calendar.index, name=name)
        if history is not None:
            observed = observed.iloc[max(self._start - read_whole("history", history), 0) :]
        running = self._frame(series, alpha, True) if read_flag("cumulative", cumulative) else None
        title = f"{self._family.title} {type(self).__name__.lower()}"
        return plot_counterfactual(
            observed, self._frame(series, alpha, False), running, 1 - alpha, title, self._difference, ax
        )

    def __repr__(self) -> str:
        observed, expected, difference, lower, upper = (f"{value:,.1f}" for value in self.total())
        first, last = map(self._calendar.label, (self._start, self._calendar.length - 1))
        return (
            f"<{type(self).__name__} from {first} to {last}: {expected} expected, {observed} observed, a difference of "
            f"{difference} (95%: {lower} to {upper})>"
        )

    def _places(self, series: Any) -> list[int]:
        names = self._family.sample.series
        return [names.index(name) for name in (names if series is None else shown(self._family.sample, series))]

    def _frame(self, series: Any, alpha: float, cumulative: bool) -> pd.DataFrame:
        """That of `summary_frame`, for the sum of these series."""
        chosen = self._places(series)
        counts = self._history[chosen, self._start :]
        counted = ~(np.isnan(counts) & cumulative)
        sums = (
            counts.sum(axis=0, where=counted),
            self._expected[chosen].sum(axis=0, where=counted),
            sum(self._paths[place] * own[:, None] for place, own in zip(chosen, counted)),
        )
        observed, expected, paths = (np.cumsum(one, axis=0) if cumulative else one for one in sums)
        tail = read_real("alpha", alpha, 0, 1) / 2
        limits = np.quantile(paths, [tail, 1 - tail], axis=1, method="inverted_cdf").astype(float)
        lower, upper = np.sort(self._sign * (limits - observed), axis=0)
        columns = {
            "observed": observed,
            "expected": expected,
            "difference": self._sign * (expected - observed),
            "lower": lower,
            "upper": upper,
            "expected_lower": limits[0],
            "expected_upper": limits[1],
        }
        return pd.DataFrame(columns, self.index)


class Excess(Counterfactual):
    """The counts after a sample beside their forecast.

    It is a `Counterfactual` whose ``difference`` is observed less expected, and so positive for an excess.
    """

    _sign = -1
    _difference = "observed less expected"


class Changes:
    """New values for `columns` of the data, for the exposure or trials, and for `terms` that the formula makes.

    `lasting` has those of the regressors with one value for each series, which a model holds apart from its data.
    """

    def __init__(self, source: Source, changes: Any, lasting: Collection[str]) -> None:
        self.source = source
        self.columns: dict[str, Any] = {}
        self.terms: dict[str, Any] = {}
        self.lasting: dict[str, Any] = {}
        self.sizes = None
        self._size_keyword = "trials" if source.recipe.rules.bounded else "exposure"
        # A term may be named as in the formula, with either kind of quotes.
        terms = {_plain(term): names for design in source.designs.values() for term, names in design.terms.items()}
        made = [name for design in source.designs.values() for names in design.terms.values() for name in names]
        size_names = [] if source.table.exposure is None else [source.recipe.exposure or self._size_keyword]
        known = list(dict.fromkeys([*source.regressors, *lasting, *made, *size_names]))
        if not known:
            raise ValueError("The model has no regressors, so there is nothing for a counterfactual to change.")
        if not isinstance(changes, Mapping | pd.DataFrame):
            raise TypeError(f"changes must be a dict of new values by column, such as {{{known[0]!r}: 0}}.")
        if not list(changes):
            raise ValueError(
                f"changes is empty. Give a column its values without the policy, as in {{{known[0]!r}: 0}}."
            )
        for name, values in changes.items():
            if name in size_names:
                self.sizes = values
            if (given := as_columns(str(name), values, source.regressors)).keys() <= {*source.regressors}:
                self.columns |= given
            elif name in lasting:
                self.lasting[name] = values
            elif columns := [name] if name in made else terms.get(_plain(str(name))):
                self.terms |= dict.fromkeys(columns, values)
            elif name not in size_names:
                raise ValueError(f"The model has no column {name!r} to change. It has {listed(known)}.")

    def first_change(self) -> int:
        """The first row in which a new value differs from the sample's."""
        if self.lasting:
            return 0
        sample = self.source.table
        length = len(sample.y)
        changed = self._table(0, length)
        pairs = [(changed.columns[name], sample.columns[name]) for name in self.columns]
        pairs += [] if self.sizes is None else [(changed.exposure, sample.exposure)]
        pairs += zip(self._with_terms(self.source.matrices, 0).values(), self.source.matrices.values())
        differs = np.column_stack([(np.asarray(new) != np.asarray(old)) & pd.notna(old) for new, old in pairs])
        if not differs.any():
            raise ValueError("The changes leave every value as it is, so they show no start. Pass start=.")
        return int(differs.any(axis=1).argmax())

    def horizon(self, start: int, stop: int) -> Horizon:
        """The rows from `start` to `stop` − 1 with the new values, as the future of the rows before them."""
        source = self.source
        table = self._table(start, stop)
        if source.recipe.settings.missing == "drop":
            table = bridge_gaps(table, source.table.window(start, stop))
        horizon = horizon_of(source.head(start), table, "Fill it in: the counterfactual runs through that row.")
        return replace(horizon, matrices=self._with_terms(horizon.matrices, start))

    def _table(self, start: int, stop: int) -> Table:
        table = self.source.table.window(start, stop)
        read = partial(self._new_values, start)
        columns = {name: read(values, table.columns[name], name) for name, values in self.columns.items()}
        sizes = table.exposure
        if self.sizes is not None:
            sizes = read_sizes(self.sizes, self.source.recipe.series, table.calendar, read, sizes)
        return Table(table.calendar, np.full(table.y.shape, np.nan), table.columns | columns, sizes)

    def _with_terms(self, matrices: dict[str, Array], start: int) -> dict[str, Array]:
        """Matrices of the rows from `start` on, with the new values in the columns that the formula makes."""
        changed = {role: matrix.copy() for role, matrix in matrices.items()}
        for role, matrix in changed.items():
            for name, column in zip(self.source.designs[role].names, matrix.T):
                if name in self.terms:
                    column[:] = self._new_values(start, self.terms[name], column, name)
        return changed

    def _new_values(self, start: int, values: Any, own: Any, name: str | None = None) -> Column:
        """The column from row `start` on, in place of `own`. A period that dated values lack keeps its own."""
        length = len(self.source.table.y)
        count = len(own)
        calendar = self.source.table.calendar.window(start, start + count)
        what = f"The new {name or self._size_keyword}"
        reader = GivenReader(self.source, calendar)
        rows = np.arange(count)
        if not pd.api.types.is_scalar(values):
            values = values if isinstance(values, pd.Series) else np.asarray(values)
            if (dated := reader.dated_rows(values, what)) is not None:
                rows = dated
                if rows.max() < 0:
                    raise ValueError(f"{what} has no row from {calendar.label(0)} to {calendar.label(count - 1)}.")
            elif len(values) in (length, length - start, count):
                rows += start if len(values) == length else 0
            else:
                raise ValueError(
                    f"{what} has {len(values)} rows and no dates. Give one value, one for each of the {length} periods "
                    "of the sample, or start= and one for each period from then on."
                )
        new = reader.overlay(name, values, rows, own)
        if (blank := pd.isna(new) & (rows >= 0)).any():
            raise ValueError(f"{what} is missing at {calendar.label(int(blank.argmax()))}.")
        return new


def _plain(term: str) -> str:
    return term.replace('"', "'").replace(" ", "")
