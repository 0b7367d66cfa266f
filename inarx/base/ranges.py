"""The periods that a prediction covers: some in the sample, one step ahead, and the rest as a forecast."""

from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar, IntegerCalendar
from inarx.inputs.tables.future import Horizon, horizon_of, read_given, read_scenario, replay
from inarx.inputs.tables.source import Source
from inarx.inputs.values import is_row_numbers, to_pandas
from inarx.predictive.laws import Laws, Prediction
from inarx.predictive.rows import stack

if TYPE_CHECKING:
    from inarx.base.model import Model


class Range(NamedTuple):
    """The rows `first` to `last`, of which those from `known` on are forecast.

    `source` is the sample with the user's regressors in place of its own. If there is anything to forecast, `past` is
    its first `known` rows, and `horizon` the periods after those.
    """

    first: int
    last: int
    known: int
    source: Source
    past: Source | None = None
    horizon: Horizon | None = None

    @property
    def calendar(self) -> Calendar:
        return self.source.table.calendar.window(self.first, self.last + 1)


def read_range(model: "Model", start: Any, end: Any, dynamic: Any, exog: Any, exposure: Any, trials: Any) -> Range:
    """The arguments of `Results.predict`."""
    source = model.source
    calendar = model.sample.calendar
    length = len(model.sample.y)
    exposure = source.recipe.rules.exposure_or_trials(exposure, trials)
    if isinstance(start, dict) or (not isinstance(start, tuple) and np.ndim(start) > 0):
        # A GLM takes the new rows as its first argument.
        if exog is not None or end is not None:
            raise TypeError(
                "start is one row number or date. Pass regressors as exog=, or alone as the first argument."
            )
        exog = to_pandas(start)
        first, last = _rows_covered(source, exog)
    else:
        first = 0 if start is None else position_of(calendar, start, "start")
        last = max(length - 1, first) if end is None else position_of(calendar, end, "end")
    if not 0 <= first <= last:
        raise ValueError(f"start must be in the sample or after it, and no later than end; got {start!r} and {end!r}.")
    known = length
    if dynamic is not False and dynamic is not None:
        delay = 0 if dynamic is True else dynamic
        known = first + int(delay) if isinstance(delay, Integral) else position_of(calendar, dynamic, "dynamic")
        known = min(max(known, model.hold_back, 1), length)
    source, later = read_scenario(source, min(first, known), last + 1, exog, exposure)
    if known == length and later is not None:
        return Range(first, last, known, source, source, horizon_of(source, later))
    if last < known:
        return Range(first, last, known, source)
    # A term built from the counts limits the horizon, so that must then stop at `end`.
    stop = min(last + 1, length) if source.outcomes else length
    return Range(first, last, known, source, *replay(source, known, later, stop))


def position_of(calendar: Calendar, when: Any, what: str) -> int:
    if isinstance(when, Integral):
        # A whole number is a row number, unless the labels are years or the like, too large to be one.
        is_label = isinstance(calendar, IntegerCalendar) and calendar.length <= calendar.first <= int(when)
        if not is_label:
            return int(when) + (calendar.length if int(when) < 0 else 0)
    return calendar.position(when, what)


def _rows_covered(source: Source, rows: Any) -> tuple[int, int]:
    """The first and the last period of some new rows, which must be a run of periods or else the whole sample."""
    calendar = source.table.calendar
    count = len(pd.DataFrame(rows)) if not isinstance(rows, dict) else max(map(np.size, rows.values()), default=0)
    labels = read_given(source, count, rows, None).dates if isinstance(rows, pd.DataFrame | dict) else None
    if labels is None and isinstance(rows, pd.DataFrame | pd.Series) and not is_row_numbers(rows.index):
        labels = rows.index
    if labels is not None and count:
        labels = calendar.read(pd.Index(labels), "The dates of the new rows")
        if calendar.can_locate(labels):
            positions = calendar.locate(labels)
            if positions[0] < 0 or (np.diff(positions) != 1).any():
                raise ValueError(
                    "The new rows must be a run of periods in time order, from the sample's first on. To change the "
                    "regressors of other periods, write predict(start, end, exog=...)."
                )
            return int(positions[0]), int(positions[-1])
    if count != calendar.length:
        raise ValueError(
            f"A prediction depends on the past, so it must know which periods these {count} rows are for. Give them "
            f"dates, or write forecast({count}, exog=...) for the periods that follow the sample."
        )
    return 0, count - 1


def join_laws(span: Range, used: Array, one_step: Laws | None, ahead: Prediction | None) -> tuple[Laws, Array]:
    """The laws of the range, series by series, and their places among all its rows (series, period).

    `used` marks the sample's values that `one_step` has. Any other before `span.known` has no law, and is left out.
    """
    used = used.reshape(len(used), -1).T
    # Each batch of laws has an entry for each of its cells, series by series.
    batches: list[tuple[Any, ...]] = []
    if one_step is not None:
        batches.append((one_step, *np.nonzero(used), min(span.last, span.known - 1)))
    if ahead is not None and span.horizon is not None:
        series, steps = np.nonzero(np.ones((len(used), span.horizon.steps)))
        batches.append((ahead.periods, series, span.known + steps, span.last))
    parts = []
    for laws, series, rows, last in batches:
        if len(chosen := np.flatnonzero((rows >= span.first) & (rows <= last))):
            cells = (series * span.calendar.length + rows - span.first)[chosen]
            parts.append((cells, laws if len(chosen) == len(rows) else laws.take(chosen)))
    if not parts:
        raise ValueError("No period from start to end has a term in the fit, so none has a one-step distribution.")
    places = np.sort(np.concatenate([cells for cells, _ in parts]))
    return stack([(places.searchsorted(cells), laws) for cells, laws in parts], len(places)), places
