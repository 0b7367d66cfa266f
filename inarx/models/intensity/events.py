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
from inarx.base.checks.plots import shown
from inarx.base.forecast import Forecast, fan_bands
from inarx.base.futures import Simulation
from inarx.base.in_sample import InSample
from inarx.base.reporting.tables import pairs_table
from inarx.base.results import REPETITIONS
from inarx.base.sample import Sample
from inarx.base.uncertainty import Outlook, Uncertainty
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.mle import mle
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
from inarx.models.intensity.process import IntensityFamily, IntensityOptions
from inarx.models.intensity.results import IntensityModel, IntensityResults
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


class EventFamily(IntensityFamily):
    """The sample's values are the times of the events, in a window from 0 to `length`."""

    title = "Poisson process"
    moments = one_step = simulate = draw = acf = _needs_counts

    def __init__(self, sample: Sample, options: IntensityOptions, clock: Clock, length: float) -> None:
        self.window = 0.0, length
        super().__init__(sample, options, clock, length)

    def check_sample(self) -> None:
        times, length = self.sample.y, self.window[1]
        if not (np.diff(times, prepend=0.0, append=length) >= -_ROUNDING * length).all():
            raise ValueError("The times of the events must be in order, and between start and end.")
        if length >= _LONGEST_COUNTABLE and times[-1] <= _ROUNDING * length:
            raise ValueError(
                f"The window is {length:.3g} units long, and all the events lie in its first {times[-1]:.3g}, which "
                "rounding cannot tell from its start. Check start and end."
            )

    def details(self) -> list[tuple[str, str]]:
        limits = [show(time).removesuffix(".0")[:19] for time in self.clock.times(np.array(self.window))]
        details = [*super().details(), *zip(("Start", "End"), limits)]
        if self.clock.dated:
            details.append(("Unit", str(self.clock.unit).removeprefix("0 days ").removesuffix(" 00:00:00")))
        return details

    @cached_property
    def _at_events(self) -> Array:
        return self.intensity.basis.values(self.sample.y)

    @cached_property
    def _integrate(self) -> Integrator:
        return self.intensity.over(np.append(0.0, self.sample.y[:-1]), np.append(self.sample.y[:-1], self.window[1]))

    def expected(self, params: Array) -> Array:
        return self._integrate(params).values[None]

    def gaps(self, params: Array) -> Array:
        return self.held(params, np.append(0.0, self.sample.y), 1.0)[0][0]

    def _unit(self, params: Array) -> float:
        return self.window[1] / self.sample.nobs

    def likelihood(self, params: Array) -> Likelihood:
        integrals, columns = self._integrate(params), self._at_events
        hessian = np.zeros((len(params), len(params))) - integrals.curvature(np.ones(self.sample.nobs))
        logs, slopes = params @ columns, columns
        if not self.is_log:
            logs, slopes = np.log(np.maximum(logs, 0.0)), columns / logs
            hessian -= slopes @ slopes.T
        return Likelihood(logs - integrals.values, (slopes - integrals.slopes).T, hessian)

    def starts(self, space: Space) -> Iterator[Array]:
        held = np.where(space.fixed, space.lower, np.nan)
        start = self.intensity.start(self.sample.nobs / self.window[1], self._at_events, held)
        if not self.is_log and self.intensity.basis.has_constant and not space.fixed[0]:
            # With other coefficients held, the level must still lift every event off zero.
            start[0] += max(0.1 * self.sample.nobs / self.window[1] - (start @ self._at_events).min(), 0.0)
        yield start

    def check_estimable(self, method: str, space: Space) -> None:
        basis, free = self.intensity.basis, ~space.fixed
        if basis.is_custom:
            check_rank(basis.values(basis.grid(*self.window))[free].T, tuple(np.array(basis.names, object)[free]))

    def histogram(self, params: Array) -> tuple[Array, Array, Array]:
        cycles = self.window[1] / (self.intensity.basis.period or np.inf)
        bins = int(np.clip(max(2 * np.sqrt(self.sample.nobs), min(8 * cycles, self.sample.nobs / 3)), 1, 10_000))
        counts, edges = np.histogram(self.sample.y, bins, self.window)
        return edges, counts, np.ones(bins)


class EventResults(IntensityResults):
    """The results of `TimeVaryingPoisson.from_events`.

    A row is an event. `fittedvalues` are the rescaled gaps Λ(s_i) − Λ(s_{i−1}), which are unit exponentials under the
    model, and the residuals are 1 less those. A step of a forecast is one unit of time, from the window's end.
    """

    model: "PoissonEvents"

    append = apply = predict = _read_range = test_normality = test_heteroskedasticity = _needs_counts

    def conditional_means(self) -> Array:
        return self.model.family.gaps(self.valid_params)

    @cached_property
    def in_sample(self) -> InSample:
        arrays = super().in_sample
        arrays.pearson = 1 - arrays.fitted
        return arrays

    @cached_property
    def misfits(self) -> list[Note]:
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

        Returns
        -------
        TimeRescalingTest
            The ``statistic`` and its ``pvalue``.
        """
        statistic = _distance(self.in_sample.fitted)
        if not read_whole("repetitions", repetitions):
            return TimeRescalingTest(statistic, float(stats.kstwo.sf(statistic, self.nobs)))
        generator = read_rng(0 if rng is None else rng)
        replicas = self.model.replicas(self.valid_params, self.record.fixed | (self.method == "fixed"), generator)
        distances = np.array(
            [_distance(replica.gaps(params)) for _, (replica, params) in zip(range(repetitions), replicas)]
        )
        return TimeRescalingTest(statistic, float((1 + np.sum(distances >= statistic)) / (1 + repetitions)))

    def plot_time_rescaling(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """The rescaled gaps against the exponential law, with the test's band.

        Parameters
        ----------
        alpha : float
            The level of the test.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from inarx.plotting.intensity import plot_rescaled_gaps

        half_width = stats.kstwo.isf(read_real("alpha", alpha, 0, 1), self.nobs)
        return plot_rescaled_gaps(pd.Series(-np.expm1(-self.in_sample.fitted)), half_width, 1 - alpha, ax)

    def extra_tables(self, alpha: float) -> list[Any]:
        test = self.time_rescaling_test()
        return [pairs_table([("Time-rescaling KS", f"{test.statistic:.4f}")], [("Prob(KS)", f"{test.pvalue:.3f}")])]

    def _running_count(self) -> pd.Series:
        return pd.Series(np.arange(self.nobs + 1.0), index=np.append(0.0, self.model.sample.y))

    @cached_property
    def uncertainty(self) -> Uncertainty | None:
        """What forecasts know of the error of the estimates. Event times have no dispersion."""
        return Uncertainty.of(self, noise=1.0)

    def _edges(self, steps: Any, offset: Any, trials: Any) -> Array:
        """The edges of the units of time after the window."""
        if trials is not None:
            raise ValueError("A model of event times has no trials, so it takes none here.")
        if offset is not None:
            raise ValueError("A model of event times takes no offset. Pass its exponential as exposure=.")
        family = self.model.family
        end = self.model.family.window[1]
        if not isinstance(steps, Real):
            steps = np.ceil(family.locate(steps, "steps")[0].item() - end - 1e-9)
        edges = end + np.arange(read_whole("steps", steps, 1, MAX_STEPS) + 1)
        if edges[-1] >= _LONGEST_COUNTABLE:
            raise ValueError(
                f"A step of a forecast is one unit of time, which rounding loses after a window of {end:.3g} units. "
                "Give the times in a larger unit."
            )
        return edges

    def _batches(self, edges: Array, exog: Any, exposure: Any, params: Array) -> tuple[Array, tuple[str, ...]]:
        """The expected counts between the edges, and any notes."""
        family, end = self.model.family, self.model.family.window[1]
        batches, negative = family.held(params, edges, family.pieces(params, end, end, exog, exposure)[1])
        when = family.labels(edges[:-1])
        return batches, family.warn_if_held(negative, lambda step: f"at step {step + 1} ({show(when[step])})")

    def _outlook(self, edges: Array, exog: Any, exposure: Any) -> Outlook:
        family = self.model.family
        # A unit of time is worth so many of the sample's terms, which are events.
        sizes = np.full(len(edges) - 1, self.nobs / np.ptp(family.window))
        return Outlook(lambda at, _: family.ahead(*self._batches(edges, exog, exposure, at)), family.space, sizes)

    def forecast(
        self, steps: Any = 1, exog: Any = None, exposure: Any = None, *, offset: Any = None, trials: Any = None
    ) -> pd.Series:
        """The expected count in each of the next `steps` units of time, labelled by when it starts.

        Parameters
        ----------
        steps, exog, exposure, offset, trials
            As in `Results.forecast`.

        Returns
        -------
        Series
        """
        return self.get_forecast(steps, exog, exposure, offset=offset, trials=trials, parameter_draws=0).predicted_mean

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
        """The distribution of the count in each of the next `steps` units of time, and of their total.

        Nothing is simulated, so `repetitions`, `rng` and `n_jobs` have nothing to act on.

        Parameters
        ----------
        steps, exog, exposure, offset, trials, repetitions, rng, parameter_draws, n_jobs
            As in `Results.get_forecast`.

        Returns
        -------
        Forecast
        """
        if parameter_draws:
            _needs_counts(self)
        edges = self._edges(steps, offset, trials)
        return self._between(edges, exog, exposure, parameter_draws is None, 0, len(edges) - 1)

    def _between(self, edges: Array, exog: Any, exposure: Any, widened: bool, first: int, stop: int) -> Forecast:
        edges, simulation = edges[first : stop + 1], Simulation(1, np.random.default_rng(0))
        outlook = self._outlook(edges, exog, exposure)
        if widened and self.uncertainty is not None:
            periods, totals, notes = self.uncertainty.predict(outlook, simulation)
        else:
            periods, totals, notes = outlook.predict(self.valid_params, simulation)
        index = self.model.family.labels(edges[:-1]).rename("time")
        between = partial(self._between, edges, exog, exposure, widened)
        return Forecast(periods, index, totals, name=self.model.endog_names, notes=notes, between=between)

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
        parameter_draws: int | None = None,
    ) -> pd.DataFrame:
        """Counts in the next units of time: a row a step, and a column a repetition.

        Parameters
        ----------
        steps, repetitions, rng, exog, exposure, offset, trials, parameter_draws
            As in `Results.simulate`.

        Returns
        -------
        DataFrame
        """
        family, edges, rng = self.model.family, self._edges(steps, offset, trials), read_rng(rng)
        repetitions = read_whole("repetitions", repetitions, 1)
        check_cells(len(edges) * repetitions, "The simulation", "Use fewer steps or repetitions.")
        paths = compound.draw(
            self._batches(edges, exog, exposure, self.valid_params)[0], family.sizes, rng, repetitions
        )
        if parameter_draws is None and self.uncertainty is not None:
            paths = self.uncertainty.widened_paths(self._outlook(edges, exog, exposure), paths[None], rng)[0]
        return pd.DataFrame(paths, index=family.labels(edges[:-1]).rename("time"))

    def plot_forecast(
        self,
        steps: Any = 12,
        exog: Any = None,
        exposure: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        parameter_draws: int | None = None,
        history: int | None = None,
        levels: tuple[float, ...] = (0.5, 0.8, 0.95),
        series: Any = None,
        ax: Any = None,
    ) -> Any:
        """A fan chart after the counts in the last `history` units of time.

        Parameters
        ----------
        steps, exog, exposure, offset, trials, parameter_draws, history, levels, series, ax
            As in `Results.plot_forecast`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from inarx.plotting.forecast import plot_fans

        shown(self.model.sample, series)  # There is one series, so this only refuses another name.
        family = self.model.family
        forecast = self.get_forecast(
            steps, exog, exposure, offset=offset, trials=trials, parameter_draws=parameter_draws
        )
        history = max(100, 4 * len(forecast.index)) if history is None else read_whole("history", history, 1)
        edges = family.window[1] + np.arange(-min(history, max(int(family.window[1]), 1)), 1)
        index = family.labels(edges[:-1]).rename("time")
        past = pd.Series(np.histogram(family.sample.y, edges)[0], index=index, name=self.model.endog_names)
        bands = fan_bands(forecast, levels)
        return plot_fans(past, forecast.predicted_mean, bands, f"{family.title} forecast", ax)


def _distance(gaps: Array) -> float:
    uniforms, n = np.sort(-np.expm1(-gaps)), len(gaps)
    return float(np.abs(uniforms - (np.arange(n) + 0.5) / n).max() + 0.5 / n)


class PoissonEvents(IntensityModel[EventResults]):
    """The model that `TimeVaryingPoisson.from_events` builds. Its series is the events' times since `start`, in order.

    Event i has the term log λ(s_i) − ∫λ since the event before it, and the last one's integral runs on to `end`. Each
    term's score has a mean of zero given the past, as the sandwich covariance needs.
    """

    rules = Rules(counts=False, constant="never", exposure=False)
    estimators = {"mle": mle}
    results_class = EventResults
    family: EventFamily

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
        self._length = self._clock.elapsed(last, "end").item()
        if self._length <= 0:
            raise ValueError(f"end must be after start; got start={show(first[0])} and end={show(last[0])}.")
        options = {"start": first[0], "end": last[0], "unit": self._clock.unit if self._clock.dated else None}
        self._form = IntensityOptions.read(intensity, period, harmonics, link)
        super().__init__(times if events is None else self._place(events, options), options=options)

    def build_family(self, sample: Sample) -> EventFamily:
        family = EventFamily(sample, self._form, self._clock, self._length)
        self.options |= family.plain_options
        return family

    def _place(self, events: pd.Index, options: dict[str, Any]) -> pd.Series:
        if not len(events):
            raise ValueError("times is empty: too few values. A window without events is a count of zero.")
        elapsed = self._clock.elapsed(events, "times")
        if (outside := (elapsed < 0) | (elapsed > self._length)).any():
            raise ValueError(
                f"times has {show(events[outside.argmax()])}, which is outside the window from "
                f"{show(options['start'])} to {show(options['end'])} ({outside.sum():,} in all). Move start and end, "
                "or drop those events."
            )
        return pd.Series(np.sort(elapsed), index=pd.RangeIndex(1, len(events) + 1, name="event"), name="events")

    def __repr__(self) -> str:
        return f"<{self.family.title} model of {self.nobs} events>"

    def replicas(self, params: Array, fixed: Array, rng: np.random.Generator) -> Iterator[tuple[EventFamily, Array]]:
        """Simulated processes with enough events to fit, each with its estimates."""
        while True:
            times = self.family.intensity.draw_times(params, np.array(self.family.window), np.ones(1), rng)
            if len(times) > np.count_nonzero(~fixed):
                model = self.on(read_arrays(self.rules, times, {"exog": None}, None, TableSettings(), False))
                search = Search(model.family.space.holding(fixed, params), params)
                yield model.family, model.estimate("mle", search).params


def _read_limit(value: Any, name: str, events: pd.Index | None) -> pd.Index:
    """One end of the window. Without a time zone, it takes that of the events."""
    limit = None if value is None else read_times(value, name)
    if limit is None or len(limit) != 1:
        raise TypeError(f"{name} must be one number or timestamp, not {value!r}.")
    if isinstance(limit, pd.DatetimeIndex) and limit.tz is None and isinstance(events, pd.DatetimeIndex):
        return limit.tz_localize(events.tz)
    return limit
