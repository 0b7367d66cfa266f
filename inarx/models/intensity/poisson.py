"""The Poisson process with an intensity that changes in time."""

from typing import Any, Unpack

from inarx.inputs.tables.table_options import TableOptions
from inarx.models.intensity.binned import Binned
from inarx.models.intensity.events import PoissonEvents
from inarx.models.intensity.results import IntensityResults


class TimeVaryingPoisson(Binned):
    """Counts of a Poisson process whose intensity is a function of time.

    The counts are independent, and each is Poisson with the intensity integrated over its bin::

        E y_t = exposure_t · exp(x_t′β) · ∫ λ(s) ds

    Time s counts from the start of the first bin. The methods of `fit` are "mle" and "cls". `from_events` takes the
    times of the events in place of counts. The results also have ``intensity``, ``cumulative_intensity``,
    ``count_distribution``, ``simulate_events`` and ``plot_intensity``.

    Parameters
    ----------
    endog, exog, exposure, hold_back, constant, **table_options
        As for every `Model`. The regressors get no constant, since the intensity has it.
    intensity : str, callable or tuple of them
        With ω = 2π/period::

            "constant"   lambda0
            "linear"     lambda0 + lambda1·s
            "cosine"     a0 + a1·cos ωs
            "fourier"    a0 + Σ_k (a_k·cos kωs + b_k·sin kωs)

        A function takes an array of times and returns a column for each basis function; a DataFrame or dict names
        the coefficients. A tuple is the sum of its forms, with one constant.
    period : float, optional
        The length of the cycle of a seasonal form.
    harmonics : int, optional
        The number of harmonics of "fourier", by default 1.
    link : {"identity", "log"}
        Whether the form is λ(s) itself, which is then kept non-negative over the sample, or log λ(s).
    edges : array_like, optional
        The start of each bin and the end of the last, as numbers or timestamps. By default, row j is [j, j + 1).
    future_edges : array_like, optional
        The ends of the bins after the sample, for forecasts and `append`. Later bins are as wide as the last.
    unit : str or Timedelta, optional
        The unit of time, such as "D", when the edges are timestamps.
    """

    results_class = IntensityResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        intensity: Any = "linear",
        period: Any = None,
        harmonics: int | None = None,
        link: str = "identity",
        edges: Any = None,
        future_edges: Any = None,
        unit: Any = None,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        super().__init__(
            endog, exog, exposure=exposure, hold_back=hold_back, constant=constant, _options={}, **table_options
        )
        self._read_process(intensity, period, harmonics, link, edges, future_edges, unit)

    @property
    def _title(self) -> str:
        return "Time-varying Poisson"

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        return {} if "lambda1" in names else {"intensity": "constant"}

    @staticmethod
    def from_events(
        times: Any,
        *,
        start: Any,
        end: Any,
        unit: Any = None,
        intensity: Any = "linear",
        period: Any = None,
        harmonics: int | None = None,
        link: str = "identity",
    ) -> PoissonEvents:
        """The model of the exact times s_i of the events in a window::

            llf = Σ_i log λ(s_i) − ∫ λ(s) ds

        Its results also have ``time_rescaling_test`` and ``plot_time_rescaling``.

        Parameters
        ----------
        times : array_like
            Numbers or timestamps, in any order. They may be tied.
        start, end : float or timestamp
            When the watching began and ended. Time counts from `start`.
        unit : str or Timedelta, optional
            For timestamps, the unit of time: "s", "min", "h", "D", "W", "Y" (365.25 days) or a multiple, like "5min".
        intensity, period, harmonics, link
            As for the class. With timestamps, `period` may be a duration such as "7D".
        """
        return PoissonEvents(
            times, start=start, end=end, unit=unit, intensity=intensity, period=period, harmonics=harmonics, link=link
        )
