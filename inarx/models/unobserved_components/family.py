"""The mathematics of counts whose linear predictor has unobserved components."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import special

from inarx._limits import MAX_COUNT, check_cells
from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.effects.regressors import Shifts
from inarx.base.effects.response import MultiplicativeResponse, Response
from inarx.base.family import Family
from inarx.base.futures import Simulation, predict_by_simulation
from inarx.base.sample import Sample
from inarx.dynamics.autoregression import is_stable
from inarx.estimation.differences import jacobian_by_differences
from inarx.estimation.laplace import Integrator, Mode, restricted
from inarx.estimation.layout import Coefficients, ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.space import Parameter, Space
from inarx.inputs.formulas.designs import check_rank, dependent_columns
from inarx.inputs.options import listed
from inarx.inputs.tables.future import Horizon
from inarx.laws.count_law import CountLaw
from inarx.models.unobserved_components.states import (
    Counts,
    FilterPass,
    Normal,
    Smoother,
    ceiling,
    run_filter,
    simulate_signal,
)
from inarx.models.unobserved_components.structure import Structure
from inarx.predictive.laws import Prediction
from inarx.predictive.lognormal import NormalPredictorLaws

# Among zeros Laplace's method sees no cost in wild components, so each variance has a limit. That of the level lets a
# rate move by a factor of 4 in one period out of three. At a larger dispersion, zeros would say nothing about the rate.
_LIMITS = {"sigma2.level": 2.0, "sigma2.trend": 0.25, "sigma2.ar": 2.0, "dispersion": 30.0}
_SEASONAL_LIMIT = 1.0
# Over g periods a random walk gains g times its variance. For these parameters the power of g is another.
_POWERS = {"sigma2.trend": 3, "sigma2.ar": 0}
# The limits of statsmodels' exponential smoothing. Above them the damping cannot be told from none.
_DAMPING = Parameter("damping_trend", 0.8, 0.98, unit=0.1, start=0.9)
_FEWER_STATES = "Use fewer rows, or freq_seasonal with a few harmonics in place of a long seasonal."


@dataclass(frozen=True)
class Options:
    structure: Structure
    law: CountLaw


class ComponentsFamily(Family[Options]):
    """One-step laws and forecasts come from the filter, at given coefficients. The estimates come from the smoother."""

    title = "UnobservedComponents"
    law: CountLaw
    counts_feed_back = False
    likelihood_kind = "integrated"
    saturation = 3e-3

    def __init__(self, sample: Sample, options: Options) -> None:
        self.structure = options.structure
        self.law = options.law
        seen = ~np.isnan(sample.y) & (np.arange(len(sample.y)) >= sample.source.longest_lag)
        # As many counts as there are states with a flat prior go into learning those, and have no law of their own.
        used = sample.used & (seen.cumsum() > self.structure.flat_states)
        hold_back = max(sample.hold_back, sample.source.longest_lag + self.structure.flat_states)
        super().__init__(replace(sample, used=used, hold_back=hold_back), options)
        offset = np.zeros(len(seen)) if sample.exposure is None or sample.rules.bounded else np.log(sample.exposure)
        self.counts = Counts(np.where(seen, sample.y, np.nan), offset, sample.trials)
        self.x = sample.x if self.structure.has_level else np.column_stack([np.ones(len(seen)), sample.x])
        self.regressors = self.x.shape[1]
        self.nobs = self.sample.nobs

    def check_sample(self) -> None:
        self.sample.source.require_regressors(self.counts.seen)
        states = self.structure.flat_states + self.structure.autoregressive
        check_cells(3 * (len(self.counts.y) + states) * (2 * states + self.regressors), "The smoother", _FEWER_STATES)

    def details(self) -> list[tuple[str, str]]:
        return [("Level", "damped " * self.structure.damped_trend + self.structure.level), *super().details()]

    # The parameters.

    @cached_property
    def _noise(self) -> float:
        """Roughly the variance of a count on the link's scale, about a level that follows the counts closely."""
        rough = (self.counts.rough_predictor - self.counts.offset)[self.counts.seen]
        if len(rough) < 2:
            return 1.0
        noise = np.mean(np.diff(rough) ** 2) / 2
        # Strong regressors, such as opening hours, would pass for noise, and make the search's steps far too long.
        # What they leave of the counts above zero sets a cap, which is loose since it leaves out the zeros' noise.
        is_positive = self.counts.y[self.counts.seen] > 0
        if self.sample.x.shape[1] and is_positive.sum() > 2 * self.regressors:
            moves = np.diff(rough[is_positive])
            x = np.diff(self.x[self.counts.y > 0], axis=0)
            noise = min(noise, 10 * np.mean((moves - x @ np.linalg.lstsq(x, moves, rcond=None)[0]) ** 2))
        return float(max(noise, 1 / (np.nanmean(self.counts.y) + 0.1)))

    def _parameter(self, name: str) -> Parameter:
        """A variance's unit is the size at which its noise, summed over the sample, starts to show."""
        periods = max(len(self.counts.y), 10)
        if name == "damping_trend":
            return _DAMPING
        if name.startswith("ar."):
            lag = int(name.removeprefix("ar.L"))
            reach = 0.999 * special.comb(self.structure.autoregressive, lag)
            return Parameter(name, -reach, reach, unit=0.1, start=0.5 * (lag == 1))
        if name == "dispersion":
            unit = min(self._noise, 1.0) / periods**0.5
            # A correlation of trials adds about four times itself to the variance of the logit.
            return (
                Parameter(name, 0.0, 0.99, unit / 4) if self.law.bounded else Parameter(name, 0.0, _LIMITS[name], unit)
            )
        share = 300 / periods**4 if name == "sigma2.trend" else 10 / periods**2
        return Parameter(name, 0.0, _LIMITS.get(name, _SEASONAL_LIMIT), self._noise * share)

    @cached_property
    def layout(self) -> ParameterLayout:  # type: ignore[override]
        return ParameterLayout(
            intercept=[] if self.structure.has_level else [Parameter("Intercept")],
            beta=Coefficients(self.sample.designs["exog"]),
            components=[self._parameter(name) for name in self.structure.names],
            shape=[self._parameter(shape.name) for shape in self.law.shape_parameters],
        )

    def values(self, params: Array) -> dict[str, float]:
        """The parameters after the regression coefficients, by name."""
        return dict(zip(self.space.names[self.regressors :], params[self.regressors :].tolist()))

    def is_stationary(self, params: Array) -> bool:
        """Whether the autoregression is, if there is one."""
        coefficients = [-value for name, value in self.values(params).items() if name.startswith("ar.")]
        return not coefficients or is_stable(np.array([1.0, *coefficients]))

    def check_params(self, params: Array) -> None:
        if not self.is_stationary(params):
            raise ValueError("The autoregression is not stationary. Let the level take what does not die away.")

    # Estimation.

    @cached_property
    def limits(self) -> Array:
        """A component is seen to move only from one case to the next, so its limit is for such a stretch."""
        y = self.counts.y[self.counts.seen]
        failures = self.counts.bounds[self.counts.seen] - y
        cases = np.flatnonzero(min(y, failures, key=np.sum))
        # The zeros at the two ends make one stretch. The geometric mean leaves an outbreak among zeros its freedom.
        gap = np.exp(np.log(np.diff(cases, append=cases[0] + len(y))).mean()) if len(cases) else len(y) + 1
        powers = [_POWERS.get(name, name.startswith("sigma2.")) for name in self.space.names]
        return self.space.upper / gap ** np.array(powers, float)

    def starts(self, space: Space) -> Iterator[Array]:
        """The noise is shared in three ways: from a stiff level with much left over, to one that follows the counts."""
        excess = max(1 - np.nanmean(1 / (self.counts.y + 0.5)) / self._noise, 0.05)
        for pace, left_over in ((0.002, excess), (0.03, 0.8 * excess), (0.5, 0.3 * excess)):
            shares = {"sigma2.level": pace, "sigma2.trend": pace**2 / 30, "sigma2.ar": 0.2, "dispersion": left_over}
            guesses = [
                min(self._noise, 1.0) * shares.get(one.name, 1e-4) if one.start is None else one.start
                for one in self.layout.parameters[self.regressors :]
            ]
            yield np.append(np.zeros(self.regressors), guesses)

    def integrator(self, origin: Array, directions: Array) -> Integrator:
        smoother = Smoother(self.structure, self.given_regression(origin), self.x @ directions)
        own = slice(len(smoother.estimated), None)
        size = directions.shape[1]

        def integrate(params: Array, tolerance: float, start: Array | None) -> Mode:
            if not self.is_stationary(params):
                return Mode(-np.inf, np.zeros(size), np.eye(size), smoother.predictor, -np.inf)
            mode = smoother.mode(self.values(params), tolerance, start)
            return mode._replace(coefficients=mode.coefficients[own], covariance=mode.covariance[own, own])

        return integrate

    def check_estimable(self, method: str, space: Space) -> None:
        design = Smoother(self.structure, self.counts, self.x).columns[self.counts.seen, :-1]
        if involved := dependent_columns(design) if self.regressors else []:
            first = design.shape[1] - self.regressors
            check_rank(design[:, first:], space.names[: self.regressors])
            names = [space.names[column - first] for column in involved if column >= first]
            raise ValueError(
                f"The model's level, slope or seasons absorb {listed(names)}, as a level absorbs a constant, a slope "
                "trend() and a season fourier(). Drop the regressor or that component."
            )

    def loglike(self, params: Array) -> float:
        """The integrated likelihood, lowered by as much as these coefficients lower the joint density."""
        integrate = restricted(self, np.eye(self.regressors), params[: self.regressors])
        return integrate(params, 1e-10, None).value

    def loglikeobs(self, params: Array) -> Array:
        return self.one_step(params).logpmf(self.sample.counts)

    def likelihood(self, params: Array) -> Likelihood:
        """The terms and scores are those of the one-step laws, and the sums and the Hessian those of `loglike`."""
        scale = 200 * np.array([max(abs(value), one.unit) for value, one in zip(params, self.layout.parameters)])

        def gradient(at: Array) -> Array:
            return jacobian_by_differences(lambda point: np.array(self.loglike(point)), at, self.space, scale / 10)

        scores = jacobian_by_differences(self.loglikeobs, params, self.space, scale / 10)
        hessian = jacobian_by_differences(gradient, params, self.space, scale)
        sums = self.loglike(params), gradient(params)
        return Likelihood(self.loglikeobs(params), scores, (hessian + hessian.T) / 2, sums=sums)

    # In the sample.

    def given_regression(self, params: Array) -> Counts:
        """The counts, with the regression in their offset."""
        return replace(self.counts, offset=self.counts.offset + self.x @ params[: self.regressors])

    def filter(self, params: Array, readings: tuple[Array, ...] = ()) -> FilterPass:
        self.check_params(params)
        return run_filter(self.structure, self.values(params), self.given_regression(params), readings)

    def component(self, params: Array, name: str, *, smoothed: bool) -> Normal:
        """A component given all the counts, or those up to and with each period."""
        values = self.values(params)
        if not smoothed:
            mean, variance = self.filter(params, (self.structure.form(values).components[name],)).readings
            return Normal(mean[0], variance[0])
        at_coefficients = Smoother(self.structure, self.given_regression(params), self.x[:, :0]).smoothed(values, name)
        if not self.regressors:
            return at_coefficients
        with_coefficients = Smoother(self.structure, self.counts, self.x).smoothed(values, name)
        return Normal(at_coefficients.mean, with_coefficients.variance)

    def _laws(
        self, params: Array, signal: Normal, peak: Array, offset: Array, trials: Array | None
    ) -> NormalPredictorLaws:
        dispersion = np.full(len(offset), self.values(params).get("dispersion", 0.0))
        highest = offset + ceiling(signal.mean, peak)
        return NormalPredictorLaws(offset + signal.mean, signal.variance, dispersion, highest, trials)

    def one_step(self, params: Array) -> NormalPredictorLaws:
        filtered = self.filter(params)
        counts = self.given_regression(params)
        rows = self.sample.used
        signal = Normal(filtered.predicted.mean[rows], filtered.predicted.variance[rows])
        trials = None if counts.trials is None else counts.trials[rows]
        return self._laws(params, signal, filtered.peak[:-1][rows], counts.offset[rows], trials)

    def steps_ahead(self, params: Array, origins: Array, steps: Array) -> NormalPredictorLaws:
        """The law of each row `origins + steps` given the rows before its origin, all from one pass of the filter."""
        form = self.structure.form(self.values(params))
        loadings = form.carried(form.loading, steps.max() + 2)
        filtered = self.filter(params, tuple(loadings[1:]))
        mean, variance = (values[steps, origins - 1] for values in filtered.readings)
        signal = Normal(mean, variance + np.cumsum(loadings**2 @ form.noise)[steps])
        counts = self.given_regression(params)
        trials = None if counts.trials is None else counts.trials[origins + steps]
        return self._laws(params, signal, filtered.peak[origins], counts.offset[origins + steps], trials)

    def moments(self, params: Array) -> tuple[Array, Array]:
        laws = self.one_step(params)
        return laws.mean, laws.variance

    def acf(self, params: Array, largest_lag: int) -> Array:
        """With γ the autocovariances of the predictor, those of a lognormal rate are its squared mean times e^γ − 1."""
        if self.structure.flat_states:
            raise ValueError("A model with a level or a season is not stationary, so it has no autocorrelations.")
        if self.sample.rules.bounded:
            raise ValueError("The autocorrelations of bounded counts have no formula here. Use generate_sample.")
        values = self.values(params)
        form = self.structure.form(values)
        gamma = form.carried(form.loading, largest_lag + 1) @ form.start @ form.loading
        means = np.exp(self.sample.in_rows(self.given_regression(params).offset) + gamma[0] / 2)
        products = np.array([np.mean(means * np.roll(means, lag)) for lag in range(largest_lag + 1)])
        covariances = products * np.expm1(gamma)
        covariances[0] += means.mean() + values.get("dispersion", 0.0) * products[0] * np.exp(gamma[0])
        return covariances / covariances[0]

    def notes(self, params: Array) -> list[Note]:
        at_limit = (self.space.lower == 0) & np.isclose(params, self.limits, 1e-3, 0)
        limited = list(compress(self.space.names, at_limit))
        text = (
            f"The estimate of {listed(limited)} is at its upper limit, as with lone spikes among zeros. The components "
            "then say little. Mark a known spike with pulse(), or use a model with fewer components."
        )
        return [Note(text, EstimationWarning)] if limited else []

    def response(self) -> Response:
        return _OddsResponse(self) if self.sample.rules.bounded else MultiplicativeResponse(self)

    # After the sample.

    def _future(self, params: Array, horizon: Horizon) -> tuple[FilterPass, Normal, Array, Array | None]:
        """The filter, and the signal, offset and trials of the future periods."""
        filtered = self.filter(params)
        signal = filtered.ahead(horizon.steps)
        blocks = self.layout.split(params)
        offset = blocks.intercept.sum() + horizon.x @ blocks.beta
        if self.sample.rules.bounded:
            return filtered, signal, offset, horizon.exposure
        offset = offset if horizon.exposure is None else offset + np.log(horizon.exposure)
        if (beyond := offset + signal.mean > np.log(1000 * MAX_COUNT)).any():
            raise ValueError(
                f"The forecast grows beyond the limit of {1000 * MAX_COUNT:,} at step {beyond.argmax() + 1}. "
                "Forecast fewer steps, or let the growth die away with damped_trend=True."
            )
        return filtered, signal, offset, None

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        filtered, signal, offset, trials = self._future(params, horizon)
        periods = self._laws(params, signal, filtered.peak[-1:], offset, trials)
        if horizon.steps == 1:
            return Prediction(periods, periods)
        return Prediction(periods, predict_by_simulation(self, params, horizon, simulation, periods.mean).totals)

    def simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        filtered, signal, offset, trials = self._future(params, horizon)
        paths = filtered.simulate(horizon.steps, *simulation)
        if trials is None:
            paths = np.minimum(paths, ceiling(signal.mean, filtered.peak[-1])[:, None])
        return self._draw_counts(params, offset[:, None] + paths, trials, simulation.rng)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        """The states with flat priors start where the sample's do, or at zero if it has no counts above zero."""
        form = self.structure.form(self.values(params))
        counts = self.given_regression(params)
        first = np.zeros(len(form.noise))
        if self.structure.autoregressive:
            first = rng.multivariate_normal(first, form.proper_start, method="eigh")
        if (counts.y > 0).any():
            smoother = Smoother(self.structure, counts, self.x[:, :0])
            first[smoother.estimated] = smoother.mode(self.values(params)).coefficients
        predictor = np.nan_to_num(counts.offset)[:, None] + simulate_signal(form, first[:, None], len(counts.y), rng)
        trials = None if counts.trials is None else np.nan_to_num(counts.trials)
        return self._draw_counts(params, np.minimum(predictor, np.log(MAX_COUNT / 2)), trials, rng)[:, 0]

    def _draw_counts(self, params: Array, predictor: Array, trials: Array | None, rng: np.random.Generator) -> Array:
        shape = self.layout.split(params).shape
        if trials is None:
            return self.law.sample(np.exp(predictor), shape, rng)
        trials = np.broadcast_to(trials[:, None], predictor.shape)
        return self.law.sample(trials * special.expit(predictor), shape, rng, trials)


class _OddsResponse(MultiplicativeResponse):
    """Under the logit link. The components stay where they are when a regressor moves."""

    meaning = "exp(coef) is an odds ratio: raising a regressor by 1 multiplies the odds of a success by it at once."
    immediate_totals = Response.immediate_totals
    long_run_totals = Response.long_run_totals

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        trials = self.sample.in_rows(self.sample.trials)[:, None]
        chance = self._fitted(params) / np.maximum(trials, 1)
        raised = chance * self._factors(params, shifts)
        return trials * raised / (raised + 1 - chance)
