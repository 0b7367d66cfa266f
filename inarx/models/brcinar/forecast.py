"""The forecast of several series, with what they have in common."""

import pandas as pd

from inarx._warnings import ForecastWarning, Note, warn
from inarx.base.forecast import Forecast
from inarx.inputs.options import read_whole
from inarx.models.brcinar.joint import JointFuture, PeriodLaws


class JointForecast(Forecast):
    """A `Forecast` with (series, period) rows, which also knows how the series move together."""

    _laws: PeriodLaws

    def cov(self, step: object = 1) -> pd.DataFrame:
        """The exact covariance matrix of the series in one period.

        Off the diagonal it is Σ_{k<step} ψ_{i,k} ψ_{j,k} φ_ij, where ψ_i are series i's impulse weights.

        Parameters
        ----------
        step : int, str or date
            The number of steps ahead, from 1, or the period's label.
        """
        assert self._calendar is not None
        steps = self._laws.joint.steps
        if isinstance(step, bool) or not pd.api.types.is_number(step):
            number = self._calendar.position(step, "step") + 1
        else:
            number = read_whole("step", step)
        if not 1 <= number <= steps:
            raise ValueError(f"step must be from 1 to {steps}, or the label of one of those periods, not {step!r}.")
        names = self.index.unique(0)
        return pd.DataFrame(self._joint().covariances[0][number - 1], index=names, columns=names, copy=True)

    def aggregate(self) -> Forecast:
        """The forecast of the sum across the series, dependence included: a row a period.

        Its means and variances are exact, and its probabilities simulated. Its `total()` is the sum over both
        the series and the periods.
        """
        assert self._calendar is not None
        periods, total, _ = self._joint().predict_sum()
        name = " + ".join(self.index.unique(0))
        return Forecast(periods, self._calendar.index, total, name=name, notes=(*self.notes,), calendar=self._calendar)

    def _joint(self) -> JointFuture:
        warn(Note(text, ForecastWarning) for text in self._laws.joint.departures)
        return self._laws.joint
