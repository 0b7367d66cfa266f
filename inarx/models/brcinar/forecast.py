"""The forecast of several series, with what they have in common."""

from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, warn
from inarx.base.forecast import Forecast
from inarx.inputs.options import read_whole
from inarx.models.brcinar.joint import JointFuture, PeriodLaws
from inarx.predictive.averages import average
from inarx.predictive.closed import ClosedLaws
from inarx.predictive.laws import Laws, Prediction, TabulatedLaws, tabulate_draws


class JointForecast(Forecast):
    """A `Forecast` with (series, period) rows, which also knows how the series move together."""

    def cov(self, step: object = 1) -> pd.DataFrame:
        """The exact covariance matrix of the series in one period.

        Off the diagonal it is Σ_{k<step} ψ_{i,k} ψ_{j,k} φ_ij, where ψ_i are series i's impulse weights.

        Parameters
        ----------
        step : int, str or date
            The number of steps ahead, from 1, or the period's label.
        """
        assert self._calendar is not None
        steps = self._calendar.length
        if isinstance(step, bool) or not pd.api.types.is_number(step):
            number = self._calendar.position(step, "step") + 1
        else:
            number = read_whole("step", step)
        if not 1 <= number <= steps:
            raise ValueError(f"step must be from 1 to {steps}, or the label of one of those periods, not {step!r}.")
        names = self.index.unique(0)
        joints = self._joints()
        means = [[future.mean[number - 1] for future in joint.futures] for joint in joints]
        within = np.mean([joint.covariances[0][number - 1] for joint in joints], axis=0)
        matrix = 0.0 if self._closed[number - 1] else within + np.cov(np.transpose(means), ddof=0)
        return pd.DataFrame(matrix, index=names, columns=names)

    def aggregate(self) -> Forecast:
        """The forecast of the sum across the series, dependence included: a row a period.

        Its means and variances are exact, and its probabilities simulated. Its `total()` is the sum over both
        the series and the periods.
        """
        assert self._calendar is not None
        parts = list(zip(*(_predict_sum(joint, self._closed) for joint in self._joints())))[:2]
        periods, total = (laws[0] if len(laws) == 1 else average(laws) for laws in parts)
        name = " + ".join(self.index.unique(0))
        summed = Forecast(
            periods,
            self._calendar.index,
            total,
            name=name,
            notes=(*self.notes,),
            calendar=self._calendar,
            reading=self._reading,
        )
        return self._derived(summed, "aggregate")

    @property
    def _closed(self) -> Array:
        """Marks the periods in which all the series are closed."""
        assert self._calendar is not None
        laws, steps = _at_each_draw(self._laws)[0], self._calendar.length
        return laws.closed[:steps] if isinstance(laws, ClosedLaws) else np.zeros(steps, bool)

    def _joints(self) -> list[JointFuture]:
        warn(Note(text, ForecastWarning) for text in departures(self._laws))
        return _joints(self._laws)


def _predict_sum(joint: JointFuture, closed: Array) -> Prediction:
    prediction = joint.predict_sum()
    if not closed.any():
        return prediction
    periods = ClosedLaws(prediction.periods, closed)
    total = TabulatedLaws(
        lambda: tabulate_draws(joint.paths[:, ~closed].sum(axis=(0, 1))[None]),
        mean=periods.mean.sum(keepdims=True),
        exact=False,
    )
    return Prediction(periods, total)


def _at_each_draw(laws: Any) -> list[Any]:
    return [laws] if isinstance(laws, PeriodLaws | ClosedLaws) else laws.parts


def _joints(laws: Any) -> list[JointFuture]:
    """The future at the estimates, or at each draw of the parameters."""
    parts: list[Any] = [part.if_open if isinstance(part, ClosedLaws) else part for part in _at_each_draw(laws)]
    return [part.joint for part in parts]


def departures(laws: Laws) -> tuple[str, ...]:
    """Where the joint law is not the one that the parameters ask for, in the first future that has such a place."""
    return next((joint.departures for joint in _joints(laws) if joint.departures), ())
