"""A Poisson process that is seen as the times of its events."""

from collections.abc import Iterator
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy import stats

from inarx._limits import MAX_STEPS, check_cells
from inarx._typing import Array, Seed
from inarx._warnings import Note
from inarx.base.forecast import Forecast, fan_bands
from inarx.base.results import REPETITIONS
from inarx.base.summary import pairs_table
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.dates.calendar import show
from inarx.inputs.dates.times import Clock, read_times
from inarx.inputs.formulas.designs import check_rank
from inarx.inputs.options import read_real, read_rng, read_whole
from inarx.inputs.tables.reading import read_arrays
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import TableSettings
from inarx.models.intensity.links import Integrator
from inarx.models.intensity.process import IntensityModel
from inarx.models.intensity.results import IntensityResults
from inarx.predictive import compound

# From this many units of time on, adding one unit to a floating-point number no longer changes it.
_LONGEST_COUNTABLE = 2.0**53
# Simulated and saved times may be off by this share of the window.
_ROUNDING = 1e-9


def _needs_counts(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
    raise ValueError(
        "That needs counts in periods, and this model is of event times. Count the events in bins, as np.histogram "
        "does, and pass those to TimeVaryingPoisson."
    )


class TimeRescalingTest(NamedTuple):
    """Kolmogorov and Smirnov's distance of the rescaled gaps from the unit exponential law, and its p-value."""

    statistic: float
    pvalue: float


class EventResults(IntensityResults):
    """The results of `TimeVaryingPoisson.from_events`.

    A row is an event. `fittedvalues` are the rescaled gaps Λ(s_i) − Λ(s_{i−1}), which are unit exponentials under the
    model, and the residuals are 1 less those. A step of a forecast is one unit of time, from the window's end.
    """

    append = apply = predict = _read_range = test_normality = test_heteroskedasticity = _needs_counts

    @cached_property
    def _fitted(self) -> Array:
        return self.model._gaps(self.valid_params)

    @cached_property
    def _pearson(self) -> Array:
        return 1 - self._fitted

    @cached_property
    def _misfits(self) -> list[Note]:
        """Event times have no counts to compare with the fit. `time_rescaling_test` is their check."""
        return []

    @property
    def resid(self) -> pd.Series:
        """The one event of each gap, less the number that was expected."""
        return self.resid_pearson

    def time_rescaling_test(self, *, repetitions: int = 0, rng: Seed = None) -> TimeRescalingTest:
        """Test the fit: are the gaps Λ(s_i) − Λ(s_{i−1}) unit exponentials?

        Parameters
        ----------
        repetitions : int
            With 0, the p-value takes the parameters as known, and is too large if they were estimated. Otherwise it
            comes from so many simulated processes, each fitted again.
        rng : int or Generator, optional
            Their seed. By default it is fixed, so that a test repeats.
        """
        statistic = _distance(self._fitted)
        if not read_whole("repetitions", repetitions):
            return TimeRescalingTest(statistic, float(stats.kstwo.sf(statistic, self.nobs)))
        generator = read_rng(0 if rng is None else rng)
        replicas = self.model._replicas(self.valid_params, self.record.fixed | (self.method == "fixed"), generator)
        distances = np.array(
            [_distance(model._gaps(params)) for _, (model, params) in zip(range(repetitions), replicas)]
        )
        return TimeRescalingTest(statistic, float((1 + np.sum(distances >= statistic)) / (1 + repetitions)))

    def plot_time_rescaling(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """The rescaled gaps against the exponential law, with the test's band. Returns the matplotlib figure."""
        from inarx.plotting.intensity import plot_rescaled_gaps

        half_width = stats.kstwo.isf(read_real("alpha", alpha, 0, 1), self.nobs)
        return plot_rescaled_gaps(pd.Series(-np.expm1(-self._fitted)), half_width, 1 - alpha, ax)

    def _extra_tables(self) -> list[Any]:
        test = self.time_rescaling_test()
        return [pairs_table([("Time-rescaling KS", f"{test.statistic:.4f}")], [("Prob(KS)", f"{test.pvalue:.3f}")])]

    def _running_count(self) -> pd.Series:
        return pd.Series(np.arange(self.nobs + 1.0), index=np.append(0.0, self.model._y))

    def _after(
        self, steps: Any, exog: Any, exposure: Any, offset: Any, trials: Any
    ) -> tuple[Array, pd.Index, tuple[str, ...]]:
        """The expected counts in the units of time after the window, when each starts, and any notes."""
        if trials is not None:
            raise ValueError("A model of event times has no trials, so it takes none here.")
        if offset is not None:
            raise ValueError("A model of event times takes no offset. Pass its exponential as exposure=.")
        model, end = self.model, self.model._window[1]
        if not isinstance(steps, Real):
            steps = np.ceil(model._read_times(steps, "steps")[0].item() - end - 1e-9)
        edges = end + np.arange(read_whole("steps", steps, 1, MAX_STEPS) + 1)
        if edges[-1] >= _LONGEST_COUNTABLE:
            raise ValueError(
                f"A step of a forecast is one unit of time, which rounding loses after a window of {end:.3g} units. "
                "Give the times in a larger unit."
            )
        factors, index = model._pieces(self.valid_params, end, end, exog, exposure)[1], model._labels(edges[:-1])
        batches, negative = model._held(self.valid_params, edges, factors)
        notes = model._warn_if_held(negative, lambda step: f"at step {step + 1} ({show(index[step])})")
        return batches, index.rename("time"), notes

    def forecast(
        self, steps: Any = 1, exog: Any = None, exposure: Any = None, *, offset: Any = None, trials: Any = None
    ) -> pd.Series:
        """The expected count in each of the next `steps` units of time, labelled by when it starts."""
        return self.get_forecast(steps, exog, exposure, offset=offset, trials=trials).predicted_mean

    def get_forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        exposure: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        repetitions: int = REPETITIONS,
        rng: Seed = None,
        parameter_draws: int | None = None,
        n_jobs: int | None = None,
    ) -> Forecast:
        """The exact distribution of the count in each of the next `steps` units of time, and of their total.

        Nothing is simulated, so `repetitions`, `rng` and `n_jobs` have nothing to act on.
        """
        if parameter_draws is not None:
            _needs_counts(self)
        batches, index, notes = self._after(steps, exog, exposure, offset, trials)
        shorter = partial(self._forecast_of_batches, batches, index, notes)
        return shorter(len(index))._with_shorter(shorter)

    def _forecast_of_batches(self, batches: Array, index: pd.Index, notes: tuple[str, ...], steps: int) -> Forecast:
        periods, totals, _ = self.model._ahead(batches[:, :steps], notes)
        return Forecast(periods, index[:steps], totals, name=self.model.endog_names, notes=notes)

    def simulate(
        self,
        steps: Any,
        repetitions: int = 1,
        rng: Seed = None,
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Counts in the next units of time: a row a step, and a column a repetition."""
        batches, index, _ = self._after(steps, exog, exposure, offset, trials)
        repetitions = read_whole("repetitions", repetitions, 1)
        check_cells(len(index) * repetitions, "The simulation", "Use fewer steps or repetitions.")
        return pd.DataFrame(compound.draw(batches, self.model._sizes, read_rng(rng), repetitions), index=index)

    def plot_forecast(
        self,
        steps: Any = 12,
        exog: Any = None,
        exposure: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        history: int | None = None,
        levels: tuple[float, ...] = (0.5, 0.8, 0.95),
        series: Any = None,
        ax: Any = None,
    ) -> Any:
        """A fan chart after the counts in the last `history` units of time. Returns the matplotlib figure."""
        from inarx.plotting.forecast import plot_fans

        self._shown(series)  # There is one series, so this only refuses another name.
        model, forecast = self.model, self.get_forecast(steps, exog, exposure, offset=offset, trials=trials)
        history = max(100, 4 * len(forecast.index)) if history is None else read_whole("history", history, 1)
        edges = model._window[1] + np.arange(-min(history, max(int(model._window[1]), 1)), 1)
        index = model._labels(edges[:-1]).rename("time")
        past = pd.Series(np.histogram(model._y, edges)[0], index=index, name=model.endog_names)
        bands = fan_bands(forecast, levels)
        return plot_fans(past, forecast.predicted_mean, bands, f"{model._title} forecast", ax)


def _distance(gaps: Array) -> float:
    uniforms, n = np.sort(-np.expm1(-gaps)), len(gaps)
    return float(np.abs(uniforms - (np.arange(n) + 0.5) / n).max() + 0.5 / n)


class PoissonEvents(IntensityModel):
    """The model that `TimeVaryingPoisson.from_events` builds. Its series is the events' times since `start`, in order.

    Event i has the term log λ(s_i) − ∫λ since the event before it, and the last one's integral runs on to `end`. Each
    term's score has a mean of zero given the past, as the sandwich covariance needs.
    """

    rules = Rules(counts=False, constant="never", exposure=False)
    _methods = ("mle",)
    results_class = EventResults
    _moments = _one_step = _paths = _draw = _acf = _needs_counts

    def __init__(
        self,
        times: Any,
        *,
        start: Any,
        end: Any,
        unit: Any,
        intensity: Any,
        period: Any,
        harmonics: int | None,
        link: str,
        hold_back: int = 0,
    ) -> None:
        events = None if isinstance(times, Source) else read_times(times, "times")
        first, last = _read_limit(start, "start", events), _read_limit(end, "end", events)
        self._clock = Clock.starting(first[0], unit, "start")
        self._window = 0.0, self._clock.elapsed(last, "end").item()
        if self._window[1] <= 0:
            raise ValueError(f"end must be after start; got start={show(first[0])} and end={show(last[0])}.")
        options = {"start": first[0], "end": last[0], "unit": self._clock.unit if self._clock.dated else None}
        super().__init__(times if events is None else self._place(events, options), _options=options)
        # Saved times do not pass through `_place`.
        if not (np.diff(self._y, prepend=0.0, append=self._window[1]) >= -_ROUNDING * self._window[1]).all():
            raise ValueError("The times of the events must be in order, and between start and end.")
        if self._window[1] >= _LONGEST_COUNTABLE and self._y[-1] <= _ROUNDING * self._window[1]:
            raise ValueError(
                f"The window is {self._window[1]:.3g} units long, and all the events lie in its first "
                f"{self._y[-1]:.3g}, which rounding cannot tell from its start. Check start and end."
            )
        self.options |= self._read_intensity(intensity, period, harmonics, link, self._window[1])

    def _place(self, events: pd.Index, options: dict[str, Any]) -> pd.Series:
        if not len(events):
            raise ValueError("times is empty: too few values. A window without events is a count of zero.")
        elapsed = self._clock.elapsed(events, "times")
        if (outside := (elapsed < 0) | (elapsed > self._window[1])).any():
            raise ValueError(
                f"times has {show(events[outside.argmax()])}, which is outside the window from "
                f"{show(options['start'])} to {show(options['end'])} ({outside.sum():,} in all). Move start and end, "
                "or drop those events."
            )
        return pd.Series(np.sort(elapsed), index=pd.RangeIndex(1, len(events) + 1, name="event"), name="events")

    @property
    def _title(self) -> str:
        return "Poisson process"

    def _details(self) -> list[tuple[str, str]]:
        unit = [("Unit", str(self._clock.unit).removeprefix("0 days ").removesuffix(" 00:00:00"))] * self._clock.dated
        limits = (show(self.options[name]).removesuffix(".0")[:19] for name in ("start", "end"))
        return [*super()._details(), *zip(("Start", "End"), limits), *unit]

    def __repr__(self) -> str:
        return f"<{self._title} model of {self.nobs} events>"

    @cached_property
    def _at_events(self) -> Array:
        return self._intensity.basis.values(self._y)

    @cached_property
    def _integrate(self) -> Integrator:
        return self._intensity.over(np.append(0.0, self._y[:-1]), np.append(self._y[:-1], self._window[1]))

    def _expected(self, params: Array) -> Array:
        return self._integrate(params).values[None]

    def _gaps(self, params: Array) -> Array:
        return self._held(params, np.append(0.0, self._y), 1.0)[0][0]

    def _unit(self, params: Array) -> float:
        return self._window[1] / self.nobs

    def _likelihood(self, params: Array) -> Likelihood:
        integrals, columns = self._integrate(params), self._at_events
        hessian = np.zeros((len(params), len(params))) - integrals.curvature(np.ones(self.nobs))
        logs, slopes = params @ columns, columns
        if not self._is_log:
            logs, slopes = np.log(np.maximum(logs, 0.0)), columns / logs
            hessian -= slopes @ slopes.T
        return Likelihood(logs - integrals.values, (slopes - integrals.slopes).T, hessian)

    def _starts(self, space: Space) -> Iterator[Array]:
        held = np.where(space.fixed, space.lower, np.nan)
        start = self._intensity.start(self.nobs / self._window[1], self._at_events, held)
        if not self._is_log and self._intensity.basis.has_constant and not space.fixed[0]:
            # With other coefficients held, the level must still lift every event off zero.
            start[0] += max(0.1 * self.nobs / self._window[1] - (start @ self._at_events).min(), 0.0)
        yield start

    def _fit_mle(self, search: Search) -> Estimate:
        basis, free = self._intensity.basis, ~search.space.fixed
        if basis.is_custom:
            check_rank(basis.values(basis.grid(*self._window))[free].T, tuple(np.array(basis.names, object)[free]))
        return super()._fit_mle(search)

    def _replicas(
        self, params: Array, fixed: Array, rng: np.random.Generator
    ) -> Iterator[tuple["PoissonEvents", Array]]:
        """Simulated processes with enough events to fit, each with its estimates."""
        while True:
            times = self._intensity.draw_times(params, np.array(self._window), np.ones(1), rng)
            if len(times) > np.count_nonzero(~fixed):
                model = self.on(read_arrays(self.rules, times, {"exog": None}, None, TableSettings(), False))
                yield model, model._estimate("mle", Search(model._space.holding(fixed, params), params)).params

    def _observed(self, params: Array) -> tuple[Array, Array, Array]:
        cycles = self._window[1] / (self._intensity.basis.period or np.inf)
        bins = int(np.clip(max(2 * np.sqrt(self.nobs), min(8 * cycles, self.nobs / 3)), 1, 10_000))
        counts, edges = np.histogram(self._y, bins, self._window)
        return edges, counts, np.ones(bins)


def _read_limit(value: Any, name: str, events: pd.Index | None) -> pd.Index:
    """One end of the window. Without a time zone, it takes that of the events."""
    limit = None if value is None else read_times(value, name)
    if limit is None or len(limit) != 1:
        raise TypeError(f"{name} must be one number or timestamp, not {value!r}.")
    if isinstance(limit, pd.DatetimeIndex) and limit.tz is None and isinstance(events, pd.DatetimeIndex):
        return limit.tz_localize(events.tz)
    return limit
