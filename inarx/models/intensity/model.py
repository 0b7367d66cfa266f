"""The Poisson processes that are seen as counts in bins."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.base.model import ModelResults
from inarx.base.sample import Sample
from inarx.estimation.least_squares import best_valid, two_step_cls
from inarx.estimation.mle import mle
from inarx.estimation.search import Search
from inarx.inputs.options import read_flag, read_whole
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import TableOptions
from inarx.models.intensity.binned import BinnedFamily, about_the_centre
from inarx.models.intensity.compound import CompoundFamily, compound_cls, without_spikes
from inarx.models.intensity.events import PoissonEvents
from inarx.models.intensity.process import IntensityOptions
from inarx.models.intensity.results import IntensityModel, IntensityResults
from inarx.models.intensity.timeline import Timeline
from inarx.predictive import compound

_MOST_SIZES = 50
_LARGEST_SIZE = 10_000
_HIGHEST_ORDER = 100


class _Binned(IntensityModel[ModelResults]):
    """The bins and the period are read against the data's calendar, so the options are complete only with that."""

    rules = Rules(constant="never")
    family: BinnedFamily
    _family_class: type[BinnedFamily] = BinnedFamily
    _form: IntensityOptions
    _bins: tuple[Any, Any, Any]

    def build_family(self, sample: Sample) -> BinnedFamily:
        family = self._family_class(sample, self._form, Timeline(sample.source.training.calendar, *self._bins))
        self.options |= family.plain_options | family.timeline.options
        return family

    def valid_point(self, method: str, params: Array, search: Search) -> Array:
        family = self.family
        if method != "cls" or search.space.contains(params) or (centred := family.centred(search)) is None:
            return super().valid_point(method, params, search)
        return family.recentre(best_valid(centred[0], family.recentre(params, 1), centred[1]), -1)

    def on(self, source: Source, hold_back: int | None = None) -> Self:
        options = self.options | self.family.timeline.options_for(source.training.calendar)
        return type(self)(source, hold_back=self.hold_back if hold_back is None else hold_back, **options)


class TimeVaryingPoisson(_Binned[IntensityResults]):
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

    References
    ----------
    高友錫. On the probabilities of a Poisson process whose parameter varies with time, section 2. In Korean; the title
    is translated.

    Examples
    --------
    >>> import inarx
    >>> discoveries = inarx.datasets.load("discoveries").iloc[:, 0]
    >>> inarx.TimeVaryingPoisson(discoveries, intensity="constant").fit().params.round(2).to_dict()
    {'lambda0': 3.1}
    """

    estimators = {"mle": partial(about_the_centre, mle), "cls": partial(about_the_centre, two_step_cls)}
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
        self._form = IntensityOptions.read(intensity, period, harmonics, link)
        self._bins = edges, future_edges, unit
        super().__init__(endog, exog, exposure=exposure, hold_back=hold_back, constant=constant, **table_options)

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

        Returns
        -------
        Model
            Its `fit` gives `EventResults`.
        """
        return PoissonEvents(
            times, start=start, end=end, unit=unit, intensity=intensity, period=period, harmonics=harmonics, link=link
        )


class CompoundResults(IntensityResults):
    """The results of `CompoundPoisson`."""

    model: "CompoundPoisson"

    def cumulants(self, order: int = 4) -> pd.DataFrame:
        """κ_r = Σ_k k^r H_k for r = 1..order, a column each, in the periods of the fit.

        Parameters
        ----------
        order : int
            The highest r.

        Returns
        -------
        DataFrame
        """
        return self._by_order(self._cumulants(order))

    def moments(self, order: int = 4, *, central: bool = False) -> pd.DataFrame:
        """E y^r, or E(y − Ey)^r if `central`, for r = 1..order, a column each, in the periods of the fit.

        Parameters
        ----------
        order : int
            The highest r.
        central : bool
            Whether to take them about the mean.

        Returns
        -------
        DataFrame
        """
        with np.errstate(over="ignore", invalid="ignore"):
            return self._by_order(compound.moments(self._cumulants(order), central=read_flag("central", central))[1:])

    def _cumulants(self, order: int) -> Array:
        family = self.model.family
        order = read_whole("order", order, 1, _HIGHEST_ORDER)
        with np.errstate(over="ignore", invalid="ignore"):
            return compound.cumulants(family.valid_batches(self.valid_params), family.sizes, order)

    def _by_order(self, values: Array) -> pd.DataFrame:
        if not np.isfinite(values).all():
            raise ValueError("Values of that order are too large for floating-point numbers. Ask for a lower one.")
        return pd.DataFrame(
            values.T, index=self.in_sample.index, columns=pd.RangeIndex(1, len(values) + 1, name="order")
        )

    def batch_distribution(self, t: Any = None) -> pd.DataFrame:
        """The probability that a batch has each size, a column a size.

        It is h_k(t)/Σ_j h_j(t) at the times `t`, and by default H_k/Σ_j H_j in each period of the fit. Where no
        batch can arrive, it is NaN.

        Parameters
        ----------
        t : array_like, optional
            Times, as in `intensity`.

        Returns
        -------
        DataFrame
        """
        if t is None:
            rates = self.model.family.valid_batches(self.valid_params)
            index = self.in_sample.index
        else:
            elapsed, index = self._times(t)
            rates = self._rates(elapsed, index)[0]
        with np.errstate(invalid="ignore"):
            shares = rates / rates.sum(axis=0)
        return pd.DataFrame(shares.T, index=index, columns=pd.Index(self.model.family.sizes, name="size", copy=True))


class CompoundPoisson(_Binned[CompoundResults]):
    """Counts of events that arrive in batches, with an intensity for each batch size.

    Batches of size k arrive as a Poisson process with the intensity h_k(s), so that::

        y_t = Σ_k k·N_kt,    N_kt ~ Poisson(H_kt),    H_kt = exposure_t · exp(x_t′β) · ∫ h_k(s) ds

    The methods of `fit` are "mle", by Panjer's recursion, and "cls", least squares on as many cumulants as there are
    sizes. The results have what those of `TimeVaryingPoisson` have, and ``cumulants``, ``moments`` and
    ``batch_distribution``.

    Parameters
    ----------
    endog, exog, exposure, hold_back, constant, **table_options
        As for every `Model`. The regressors get no constant, since the intensities have it.
    sizes : list of int
        The sizes that a batch can have.
    intensity, period, harmonics, link, edges, future_edges, unit
        As for `TimeVaryingPoisson`. Each size has its own coefficients, such as ``lambda0[2]`` and ``lambda1[2]``.

    References
    ----------
    高友錫. On the probabilities of a Poisson process whose parameter varies with time, section 4. In Korean; the title
    is translated.

    Examples
    --------
    >>> import inarx
    >>> polio = inarx.datasets.load("polio")["cases"]
    >>> list(inarx.CompoundPoisson(polio, sizes=(1, 4), intensity="constant").fit().params.index)
    ['lambda0[1]', 'lambda0[4]']
    """

    estimators = {
        "mle": partial(about_the_centre, partial(without_spikes, mle)),
        "cls": partial(about_the_centre, compound_cls),
    }
    results_class = CompoundResults
    _family_class = CompoundFamily

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        sizes: Any = (1, 2),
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
        self._form = replace(IntensityOptions.read(intensity, period, harmonics, link), sizes=_read_sizes(sizes))
        self._bins = edges, future_edges, unit
        options = {"sizes": self._form.sizes}
        super().__init__(
            endog, exog, exposure=exposure, hold_back=hold_back, constant=constant, options=options, **table_options
        )

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        sizes = [int(match[1]) for name in names if (match := re.fullmatch(r"(?:lambda|a)0\[(\d+)\]", name))]
        if not sizes:
            return {}
        return {"sizes": sizes, "intensity": "linear" if f"lambda1[{sizes[0]}]" in names else "constant"}


def _read_sizes(sizes: Any) -> tuple[int, ...]:
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise TypeError(f"sizes must be a list of batch sizes, such as (1, 2, 3), not {sizes!r}.")
    read = sorted(read_whole("Each of the sizes", size, 1, _LARGEST_SIZE) for size in sizes)
    if len(set(read)) < len(read):
        raise ValueError(f"sizes repeats a size: {read}.")
    read_whole("The number of sizes", len(read), 1, _MOST_SIZES)
    return tuple(read)
