"""The mathematics of BRCINAR."""

from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np

from inarx._errors import TooFewValuesError
from inarx._limits import check_cells
from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.effects.response import ThinningResponse
from inarx.base.family import Family
from inarx.base.futures import Simulation
from inarx.base.sample import Sample
from inarx.dynamics.autoregression import rates_holding_level, sum_of_alphas
from inarx.dynamics.outlook import end_of_last_complete_run, find_origin
from inarx.estimation.covariance import MeanEquation, corrected_parts
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.layout import ParameterLayout, lag_parameters
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor
from inarx.estimation.space import Curved, Parameter, Space
from inarx.inputs.by_label import exposure_of
from inarx.inputs.options import listed, show_lags
from inarx.inputs.tables.future import Horizon
from inarx.models.brcinar.copula import JointInnovations, pairs_of
from inarx.models.brcinar.future import JointFuture, SeriesFuture
from inarx.models.brcinar.likelihood import SeriesLikelihood
from inarx.models.brcinar.one_step import RandomCoefficientLaws
from inarx.models.brcinar.process import RandomCoefficientProcess
from inarx.models.brcinar.series import Series
from inarx.predictive.laws import Laws, Prediction

_COMPOSITE = Note("The log-likelihood is composite: the sum of the series' own, in which phi plays no part.")


class BRCINARFamily(Family[None]):
    """Each series has its own process and rate. Only the covariances `phi` of the innovations join them.

    The parameters are those of each series' mean, then `phi`, and then those of each series' variance. The attributes
    `phi` and `sigma2` have places among them.
    """

    likelihood_kind = "composite"
    lags_may_cancel = False

    def __init__(self, sample: Sample, options: None = None) -> None:
        super().__init__(sample, options)
        names = sample.series
        check_cells(len(names) ** 4 / 4, "The covariance of the estimates", "Use fewer series, or forecast_many.")
        self.title = f"BRCINAR({show_lags(sample.lags)})"
        self.pairs = pairs_of(len(names))
        self.pair_names = [f"{names[i]}.{names[j]}" for i, j in self.pairs]
        predictors = self._predictors_of(sample.x, sample.exposure)
        self.has_constant_rates = predictors[0].is_constant

        self.layout = layout = ParameterLayout()
        for name, rate in zip(names, predictors):
            layout.append(f"alpha[{name}]", lag_parameters(f"alpha[{name}]", sample.lags, 0.0, 1.0))
            layout.append(f"rate[{name}]", rate.block(sample.designs["exog"], f"lambda[{name}]", suffix=f"[{name}]"))
        layout.append("phi", [Parameter("phi" if len(names) == 2 else f"phi[{pair}]") for pair in self.pair_names])
        for name in names:
            variances = lag_parameters(f"var_alpha[{name}]", sample.lags, 0.0)
            layout.append(f"variance[{name}]", [*variances, Parameter(f"sigma2[{name}]", 0.0)])
        masks = [layout.mask(f"alpha[{name}]", f"rate[{name}]", f"variance[{name}]") for name in names]
        own = np.nonzero(masks)[1].reshape(len(names), -1)
        self.series = [Series(sample, i, rate, own[i]) for i, rate in enumerate(predictors)]
        self.phi = np.flatnonzero(layout.mask("phi"))
        self.sigma2 = own[:, -1]

        alphas = own[:, self.series[0].alpha]
        places = alphas.ravel(), own[:, self.series[0].var_alpha].ravel()
        beta_law = Curved("var_alpha <= alpha * (1 - alpha)", partial(_slack, *places), partial(_slack_slopes, *places))
        sums = (one for name, row in zip(names, alphas) for one in sum_of_alphas(row, len(layout), name))
        self.space = layout.space(beta_law, *sums) if alphas.size else layout.space()

    def _predictors_of(self, x: Array, exposure: Array | None) -> list[Predictor]:
        """The rate of each series, which may have an exposure of its own."""
        return [Predictor(x, exposure_of(exposure, place)) for place in range(len(self.sample.series))]

    def unpack(self, params: Array) -> list[tuple[RandomCoefficientProcess, Array]]:
        """Each series' dynamics, and the coefficients of its rate."""
        return [series.unpack(params) for series in self.series]

    def processes(self, params: Array) -> list[RandomCoefficientProcess]:
        return [process for process, _ in self.unpack(params)]

    def rates(self, params: Array, rows: Array | slice = slice(None)) -> Array:
        """The innovations' means, series by periods."""
        return np.array([series.predictor.rows(rows).values(series.unpack(params)[1]) for series in self.series])

    def innovations(self, params: Array, rates: Array) -> JointInnovations:
        return JointInnovations(rates, params[self.sigma2], params[self.phi])

    # Estimation.

    def check_estimable(self, method: str, space: Space) -> None:
        for series in self.series:
            free = space.part(series.places).dimension
            if len(series.terms) < max(free, 1):
                raise TooFewValuesError(
                    f"Too few values: the series {series.name!r} has {free} parameters to estimate, but gives only "
                    f"{len(series.terms)} terms. Use more data or a smaller model."
                )

    def starts(self, space: Space) -> Iterator[Array]:
        """Each series is climbed on its own, from further starts. This one puts their first side by side."""
        start = space.clip(np.zeros(len(self.layout)))
        for series in self.series:
            start[series.places] = next(SeriesLikelihood(series).starts(space.part(series.places)))
        yield start

    def likelihood(self, params: Array) -> Likelihood:
        terms = np.zeros(self.sample.nobs)
        scores = np.zeros((len(terms), len(params)))
        hessian = np.zeros((len(params), len(params)))
        for series in self.series:
            part = SeriesLikelihood(series).likelihood(params[series.places])
            terms += series.spread(part.by_term(part.terms))
            scores[:, series.places] = series.spread(part.by_term(part.scores))
            hessian[np.ix_(series.places, series.places)] = part.hessian
        return Likelihood(terms, scores, hessian)

    def loglikeobs(self, params: Array) -> Array:
        total = np.zeros(self.sample.nobs)
        for series in self.series:
            process, coefficients = series.unpack(params)
            if len(rows := series.distinct):
                logp = process.logpmf(rows.counts, rows.lagged, series.predictor.rows(rows.rows).values(coefficients))
                total += series.spread(logp if rows.groups is None else logp[rows.groups.of_term])
        return total

    def score_variance(self, estimate: Estimate, method: str) -> tuple[Array, None]:
        """A count has leverage only in its own series, so each series' equations are corrected on their own."""
        psi, V, *_ = estimate.equations
        psi = psi.copy(order="F")
        W = np.zeros_like(V)
        variances = self.moments(self.space.nearest(estimate.params))[1]
        for series, variance in zip(self.series, variances.T):
            own = series.places
            block = np.ix_(own, own)
            fitted, gradient = series.mean(estimate.params[own])
            resid = series.terms.response - fitted
            mean = MeanEquation(resid, variance[series.has_term], gradient, np.arange(len(fitted)))
            equations = Equations(psi.T[own].compress(series.has_term, 1).T, V[block] / series.has_term.mean())
            equations, W[block] = corrected_parts(equations, mean, ~estimate.space.fixed[own], weighted=method == "mle")
            psi[:, own] = series.spread(equations.psi)
        return (W + psi.T @ psi) / len(psi), None

    # In the sample.

    def moments(self, params: Array) -> tuple[Array, Array]:
        moments = []
        for series in self.series:
            process, coefficients = series.unpack(params)
            own = process.moments(series.terms.design, series.rate.values(coefficients))
            moments.append([series.spread(values, np.nan) for values in own])
        mean, variance = np.transpose(moments, (1, 2, 0))
        return mean, variance

    def mean_curve(self, params: Array) -> tuple[Array, Array]:
        # The series that each of the sample's counts belongs to.
        owners = np.nonzero(self.sample.used)[1]
        means = np.empty(len(owners))
        jacobian = np.zeros((len(owners), len(params)))
        for i, series in enumerate(self.series):
            means[owners == i], jacobian[np.ix_(owners == i, series.places)] = series.mean(params[series.places])
        return means, jacobian

    def response(self) -> ThinningResponse:
        return ThinningResponse(self, [series.predictor for series in self.series], self.unpack)

    def one_step(self, params: Array) -> Laws:
        used = self.sample.used.T
        lagged = np.concatenate([series.terms.lagged for series in self.series])
        return RandomCoefficientLaws(
            self.processes(params), used.nonzero()[0], lagged, self.rates(params)[used]
        ).quickest()

    def acf(self, params: Array, largest_lag: int) -> Array:
        self.require_stationary(params, "autocorrelations")
        return np.column_stack([process.acf(largest_lag) for process in self.processes(params)])

    # After the sample.

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self.future(params, horizon, simulation).predict()

    def simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self.future(params, horizon, simulation).paths

    def future(self, params: Array, horizon: Horizon, simulation: Simulation) -> JointFuture:
        predictors = self._predictors_of(horizon.x, horizon.exposure)
        futures = []
        for i, (process, coefficients) in enumerate(self.unpack(params)):
            past = self.sample.past[:, i]
            start = end_of_last_complete_run(past, process.memory, self.sample.series[i])
            self.sample.require_rows_from(start)
            in_sample = self.series[i].predictor.rows(slice(start, None)).values(coefficients)
            origin = find_origin(process, past, start, in_sample, simulation.rng)
            rates = np.append(in_sample[len(in_sample) - origin.skipped :], predictors[i].future_values(coefficients))
            if horizon.closed is not None:
                closed = np.pad(horizon.closed, (origin.skipped, 0))
                history = origin.weights @ origin.histories
                rates = rates_holding_level(process.lags, process.alpha, history, rates, closed)
            futures.append(SeriesFuture(process, origin, rates))
        # The innovations start at the earliest of the series' origins.
        first = len(self.sample.y) - max(future.skipped for future in futures)
        ahead = [future.rates[future.skipped :] for future in futures]
        rates = np.hstack([self.rates(params, slice(first, None)), ahead])
        return JointFuture(futures, self.innovations(params, rates), simulation)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        self.require_stationary(params, "stationary sample", variance=False)
        processes = self.processes(params)
        burn_in = max(process.forgetting_time for process in processes)
        rates = self.rates(params)
        rates = np.where(np.isnan(rates), np.nanmean(rates, axis=1, keepdims=True), rates)
        rates = np.pad(rates, ((0, 0), (burn_in, 0)), "edge")
        closed = np.pad(self.sample.source.table.closed, (burn_in, 0))
        histories = [process.typical_history(rate) for process, rate in zip(processes, rates[:, 0])]
        for process, history, own in zip(processes, histories, rates):
            own[:] = rates_holding_level(process.lags, process.alpha, history[:, 0], own, closed)
        draws = self.innovations(params, rates).sample(1, rng)
        paths = [process.simulate(history, own, rng) for process, history, own in zip(processes, histories, draws)]
        return np.hstack(paths)[burn_in:]

    # What a user should know.

    def _not_stationary(self, params: Array, variance: bool = True) -> str | None:
        for name, process in zip(self.sample.series, self.processes(params)):
            if not process.has_mean:
                return f"The alphas of {name!r} add up to 1, so the model is not stationary"
            if variance and not process.has_variance:
                return f"The spectral radius of {name!r} is 1 or more, so the model has no stationary variance"
        return None

    def require_stationary(self, params: Array, purpose: str, variance: bool = True) -> None:
        if reason := self._not_stationary(params, variance):
            raise ValueError(f"{reason}, and no {purpose}.")

    def _extreme_rows(self, params: Array) -> Array:
        """The rows in which a rate, or the ratio of two, is at its least or greatest: there φ is hardest to attain."""
        rows = np.flatnonzero(self.sample.rows)
        if self.has_constant_rates or not len(rows):
            return rows[:1]
        logs = np.log(self.rates(params, rows).clip(1e-300))
        logs = np.vstack([logs, *(logs[i] - logs[j] for i, j in self.pairs)])
        return rows[np.union1d(logs.argmin(axis=1), logs.argmax(axis=1))]

    def _beyond_reach(self, params: Array, rows: Array, jointly: bool = True) -> str | None:
        """In words, the first φ that the innovations of these rows cannot attain."""
        names = [self.space.names[place] for place in self.phi]
        for periods, copula in self.innovations(params, self.rates(params, rows)).copulas() if len(rows) else ():
            where = "" if self.has_constant_rates else f" at {self.sample.calendar.label(int(rows[periods[0]]))}"
            for pair in copula.out_of_reach:
                return (
                    f"{names[pair]} is {copula.phi[pair]:.6g}, but innovations with these means and variances{where} "
                    f"attain only the range from {copula.limit(pair, -1):.6g} to {copula.limit(pair, 1):.6g}."
                )
            if jointly and not copula.is_coherent:
                return (
                    f"The covariances {listed(names)} cannot be attained together{where}: they make no correlation "
                    "matrix."
                )
        return None

    def check_params(self, params: Array, jointly: bool = True) -> None:
        rows = np.zeros(1, int) if self.has_constant_rates else np.flatnonzero(self.sample.rows)
        if params[self.phi].any() and (problem := self._beyond_reach(params, rows, jointly)):
            raise ValueError(f"{problem} Use a value that they can attain.")

    def notes(self, params: Array) -> list[Note]:
        notes = []
        rows = self._extreme_rows(params)
        if problem := self._beyond_reach(params, rows):
            text = (
                f"{problem} It is reported as it is; joint forecasts and simulation use the nearest attainable value."
            )
            notes.append(Note(text, EstimationWarning))
        for series in self.series:
            notes += [note for note in series.rate.notes(series.unpack(params)[1]) if note not in notes]
        is_narrow = params[self.sigma2] < self.rates(params, rows).max(axis=1, initial=0.0) - 1e-9
        if narrow := list(compress(self.sample.series, is_narrow)):
            where = "" if self.has_constant_rates else " in some periods"
            text = (
                f"sigma2 is below the mean of the innovation{where} for {listed(narrow)}. The likelihood, the "
                "moments and forecasts use the Poisson law there, whose variance is its mean."
            )
            notes.append(Note(text))
        if reason := self._not_stationary(params):
            notes.append(Note(f"{reason}."))
        return [*notes, _COMPOSITE]


def _slack(alphas: Array, variances: Array, params: Array) -> Array:
    """α(1 − α) − var_alpha, for the parameters in these places."""
    alpha = params[alphas]
    return alpha * (1 - alpha) - params[variances]


def _slack_slopes(alphas: Array, variances: Array, params: Array) -> Array:
    identity = np.eye(len(params))
    return (1 - 2 * params[alphas])[:, None] * identity[alphas] - identity[variances]
