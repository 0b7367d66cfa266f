"""The counts as they would have been without a policy."""

import warnings
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from inarx._limits import check_paths, check_size
from inarx._typing import Array
from inarx._warnings import ForecastWarning, InarxWarning, Note, warn
from inarx.base.futures import Simulation, predict_laws, simulate_paths
from inarx.inputs.options import listed, read_flag, read_real, read_whole
from inarx.inputs.tables.future import Horizon

# So many parameter vectors share the paths. Since they are spread evenly, they do the work of many more random ones.
_DRAWS = 128
# Draws outside the valid region are replaced, from up to this many times as many.
_RESERVE = 16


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

    def __init__(self, results: Any, before: Any, horizon: Horizon, simulation: Simulation) -> None:
        """`before` is the model on the rows before the start, since the policy has touched the later counts."""
        model, source, start = results.model, results.model.source, len(before.endog)
        self._names, self._several = list(source.recipe.series), model.sample.rules.several
        self._title, self._start, self.index = model.family.title, start, horizon.calendar.index
        shape = len(self._names), horizon.steps
        check_paths(shape[0] * shape[1] * simulation.repetitions, "The counterfactual")
        # The model runs through the earlier rows once for each draw of the parameters.
        cure = "Apply the results to the later rows alone, with apply()."
        check_size("The counterfactual", before.endog.size, "the counts before its start", 5_000_000, cure)

        prediction = predict_laws(before.family, results.valid_params, horizon, simulation)
        self._expected = prediction.periods.mean.reshape(shape)
        self._paths, notes = _paths_over_draws(results, before, horizon, simulation)

        counts = np.where(source.table.closed.T, 0.0, model.sample.y.T).reshape(shape[0], -1)[
            :, : start + horizon.steps
        ]
        self._history, self._calendar = counts, source.table.calendar.window(0, start + horizon.steps)
        self._observed = counts[:, start:]
        if missing := int(np.isnan(self._observed).sum()):
            notes.append(Note(f"Missing counts from the start on: {missing}. The totals leave their periods out."))
        warn(notes)
        self.notes = [*prediction.notes, *(note.text for note in notes)]

    def summary_frame(self, alpha: float = 0.05, *, cumulative: bool = False) -> pd.DataFrame:
        """A row for each period, or for each series and period.

        The columns are those of `total`, and then ``expected_lower`` and ``expected_upper``, the limits of the count
        without the policy. With `cumulative`, a row has the totals up to its period.
        """
        cumulative = read_flag("cumulative", cumulative)
        frames = [self._frame([place], alpha, cumulative) for place in range(len(self._names))]
        if not self._several:
            return frames[0]
        return pd.concat(frames, keys=self._names, names=["series", self.index.name or "period"])

    def total(self, alpha: float = 0.05, *, series: Any = None) -> pd.Series:
        """``observed``, ``expected``, ``difference``, ``lower`` and ``upper`` over all the periods that have a count.

        With several series, it is over all of them, or over those that `series` names.
        """
        chosen = self._places(series)
        observed, expected, paths = (values.sum(axis=0, keepdims=True) for values in self._added(chosen, True))
        columns = _columns(observed, expected, paths, alpha)
        return pd.Series({name: float(columns[name][0]) for name in list(columns)[:5]}, name="total")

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

        `cumulative` adds a second panel, with the running total of the difference. `history` is the number of periods
        to show before the start. Several series are added up as in `total`. Returns the matplotlib figure.
        """
        from inarx.plotting.counterfactual import plot_counterfactual

        chosen = self._places(series)
        name = self._names[chosen[0]] if len(chosen) == 1 else f"total of {len(chosen)} series"
        observed = pd.Series(self._history[chosen].sum(axis=0), self._calendar.index, name=name)
        if history is not None:
            observed = observed.iloc[max(self._start - read_whole("history", history), 0) :]
        running = self._frame(chosen, alpha, True) if read_flag("cumulative", cumulative) else None
        title = f"{self._title} counterfactual"
        return plot_counterfactual(observed, self._frame(chosen, alpha, False), running, 1 - alpha, title, ax)

    def __repr__(self) -> str:
        observed, expected, difference, lower, upper = (f"{value:,.1f}" for value in self.total())
        first, last = map(self._calendar.label, (self._start, self._calendar.length - 1))
        return (
            f"<Counterfactual from {first} to {last}: {expected} expected, {observed} observed, a difference of "
            f"{difference} (95%: {lower} to {upper})>"
        )

    def _places(self, series: Any) -> list[int]:
        if series is None:
            return list(range(len(self._names)))
        wanted = list(dict.fromkeys(map(str, series if pd.api.types.is_list_like(series) else [series])))
        if not wanted or not set(wanted) <= set(self._names):
            raise ValueError(f"series is {series!r}, but the series are {listed(self._names)}.")
        return [self._names.index(name) for name in wanted]

    def _added(self, chosen: list[int], only_observed: bool) -> tuple[Array, Array, Array]:
        """The observed counts, the expected ones and the paths, each added up over the chosen series."""
        observed = self._observed[chosen]
        counted = ~np.isnan(observed) if only_observed else np.ones(observed.shape, bool)
        paths = sum(self._paths[place] * own[:, None] for place, own in zip(chosen, counted))
        return observed.sum(axis=0, where=counted), self._expected[chosen].sum(axis=0, where=counted), np.asarray(paths)

    def _frame(self, chosen: list[int], alpha: float, cumulative: bool) -> pd.DataFrame:
        observed, expected, paths = (
            one.cumsum(axis=0) if cumulative else one for one in self._added(chosen, cumulative)
        )
        return pd.DataFrame(_columns(observed, expected, paths, alpha), self.index)


def _columns(observed: Array, expected: Array, paths: Array, alpha: float) -> dict[str, Array]:
    tail = read_real("alpha", alpha, 0, 1) / 2
    lower, upper = np.quantile(paths, [tail, 1 - tail], axis=1, method="inverted_cdf").astype(float)
    return {
        "observed": observed,
        "expected": expected,
        "difference": expected - observed,
        "lower": lower - observed,
        "upper": upper - observed,
        "expected_lower": lower,
        "expected_upper": upper,
    }


def _paths_over_draws(results: Any, before: Any, horizon: Horizon, simulation: Simulation) -> tuple[Array, list[Note]]:
    """Paths by series, step and repetition, each at a draw of the parameters."""
    draws, notes = _draw_parameters(results, min(_DRAWS, simulation.repetitions), simulation.rng)
    each, series = (
        Simulation(-(-simulation.repetitions // len(draws)), simulation.rng),
        len(before.source.recipe.series),
    )
    paths, failures = [], []
    with warnings.catch_warnings():
        # A draw's warnings would only repeat those of the forecast at the estimates, with other numbers.
        warnings.simplefilter("ignore", InarxWarning)
        for params in draws:
            try:
                paths.append(simulate_paths(before.family, params, horizon, each).reshape(series, horizon.steps, -1))
            except ValueError as error:
                failures.append(str(error))
    if 2 * len(failures) > len(draws):
        raise ValueError(f"Most draws of the parameters give no counterfactual. The first: {failures[0]}")
    if failures:
        text = (
            f"{len(failures)} of the {len(draws)} draws of the parameters give no paths, and are left out, so the "
            f"intervals may be too narrow. The first: {failures[0]}"
        )
        notes.append(Note(text, ForecastWarning))
    return np.concatenate(paths, axis=2), notes


def _draw_parameters(results: Any, count: int, rng: np.random.Generator) -> tuple[Array, list[Note]]:
    """Draws from the normal or Student's law of the estimates, with their covariance, inside the valid region."""
    params, directions, space = results._estimates
    if not directions.size:
        return params[None], [Note("The parameters have no covariance, so the intervals cover only the counts' noise.")]
    seed = int(rng.integers(2**32))
    points = qmc.Sobol(directions.shape[1] + 1, seed=seed).random(_DRAWS * _RESERVE).clip(1e-9, 1 - 1e-9)
    steps = special.ndtri(points[:, :-1]) @ directions.T
    if (degrees := results._degrees) is not None:
        steps *= np.sqrt(degrees / special.chdtri(degrees, points[:, -1:]))
    valid = (space.nearest(point) for point in params + steps if space.contains(point))
    # An explosive draw of a stable fit would make an interval of any width.
    is_stable = results._response.is_stable
    draws = list(islice(filter(is_stable, valid) if is_stable(params) else valid, count))
    if 4 * len(draws) < count:
        raise ValueError(
            "The estimates are so uncertain that hardly any draw of them lies in the valid region, so the "
            "counterfactual has no interval. Use a smaller model."
        )
    notes = []
    if held := [name for name, lacks in zip(space.names, results.record.no_error & ~results.record.fixed) if lacks]:
        notes.append(Note(f"There is no standard error for {listed(held)}, so the intervals take that as known."))
    return np.array(draws), notes
