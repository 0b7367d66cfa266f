"""The forecast of sums across a panel's series."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.base.forecast import Forecast
from inarx.inputs.by_label import has_labels, match_by_label
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.options import listed
from inarx.inputs.values import blanks
from inarx.panel.ids import index_of_rows, number_series
from inarx.panel.joint import JointLaw
from inarx.predictive.laws import CountLaws
from inarx.predictive.rows import StackedLaws, with_closures


def read_grouping(by: Any, ids: pd.Index) -> tuple[Array, pd.Index | None]:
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


def ends_of_groups(groups: Array, count: int, ends: Array, ids: pd.Index, calendar: Calendar) -> Array:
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

    _sums_any_run = True

    def __init__(
        self,
        law: JointLaw,
        groups: Array,
        *,
        names: pd.Index | None,
        is_known: Array,
        ends: Array,
        calendar: Calendar,
        time: Any,
        name: str,
        notes: tuple[str, ...],
        is_of_members: Callable[[Any], bool],
        add_members: Callable[[Any], Array],
    ) -> None:
        """`groups` has a number for each series of the law. A group that is not known has NaN for a forecast.

        `is_of_members` tells actual values of the panel's series from those of the sums, and `add_members` adds them.
        """
        count = len(is_known)
        steps = law.mean.shape[1]
        first = int(ends.min())
        calendar = calendar.window(first, int(ends.max()) + steps)
        index = calendar.index.rename(time)
        if names is not None:
            places = (ends[:, None] - first + np.arange(steps)).ravel()
            index = index_of_rows(names, np.arange(count).repeat(steps), index, places, time)
        self._law = law
        self._groups = groups
        self._is_known = is_known
        self._is_of_members, self._add_members = is_of_members, add_members
        known = np.flatnonzero(is_known)
        by_step = [(known * steps + step, self._sums(known, step, step + 1)) for step in range(steps)]
        laws = StackedLaws(by_step, len(index))
        whole = self._totals_over(np.arange(count), np.full(count, steps))
        super().__init__(laws, index, whole, name=name, notes=notes, calendar=calendar)

    def _sums(self, chosen: Array, first: int, stop: Array | int) -> CountLaws:
        """The laws of some groups' totals over a run of steps, whose end may be each group's own."""
        places = np.zeros(len(self._is_known), np.int64)
        places[chosen] = np.arange(len(chosen))
        laws = self._law.total(first, np.broadcast_to(stop, len(chosen))[places[self._groups]], self._groups).take(
            chosen
        )
        return with_closures(laws, laws.mean == 0)

    def _totals_over(self, series: Array, steps: Array, first: int = 0) -> StackedLaws:
        rows = np.flatnonzero(self._is_known[series])
        return StackedLaws([(rows, self._sums(series[rows], first, steps[rows]))] if len(rows) else [], len(series))

    def _match(self, actual: Any) -> Array:
        sums = self._add_members(actual) if self._is_of_members(actual) else super()._match(actual)
        return np.where(np.isnan(self._laws.mean), np.nan, sums)

    def _is_by_series(self, actual: Any) -> bool:
        return self._is_of_members(actual) or super()._is_by_series(actual)
