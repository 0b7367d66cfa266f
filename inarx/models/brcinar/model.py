"""The BRCINAR(p) model."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from inarx._errors import TooFewValuesError
from inarx._limits import check_cells
from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.effects.response import ThinningResponse
from inarx.base.specification import HookedModel, Simulation
from inarx.dynamics.conditioning import end_of_last_complete_run, find_origin
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor, rate_unit
from inarx.estimation.search import Search
from inarx.estimation.space import Linear, Space
from inarx.inputs.options import listed, read_lags, show_lags
from inarx.inputs.tables.by_series import exposure_of
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Rules
from inarx.inputs.tables.table_options import TableOptions
from inarx.models.brcinar import least_squares, likelihood, limits
from inarx.models.brcinar.copula import Copula, JointInnovations
from inarx.models.brcinar.future import SeriesFuture
from inarx.models.brcinar.joint import JointFuture
from inarx.models.brcinar.layout import JointLayout, layout_without_regressors
from inarx.models.brcinar.least_squares import FirstStep
from inarx.models.brcinar.one_step import RandomCoefficientLaws
from inarx.models.brcinar.results import BRCINARResults
from inarx.models.brcinar.sample import SeriesSample, stack
from inarx.predictive.laws import Laws, Prediction

# The likelihood's cost follows the sum of its distinct counts. Below this, rival starts are cheap enough to try.
_CHEAP = 1e6


class BRCINAR(HookedModel):
    """Count series that move together: INAR(p) with random coefficients and correlated innovations.

    Each series i thins its own past, with coefficients that are drawn anew each period::

        y_{t,i} = Σ_j a_{t,ij} ∘ y_{t−j,i} + e_{t,i}

    a_{t,ij} has the mean ``alpha[i].Lj`` and the variance ``var_alpha[i].Lj``, which is at most α(1 − α).
    e_{t,i} has the variance ``sigma2[i]`` and the mean ``lambda[i]``, or exposure_t · exp(x_t′β_i) with
    regressors. Two series' innovations have the covariance ``phi``; with more series, ``phi[a.b]``.

    The methods of `fit` are "cls", "yule_walker" and "mle". The first two use these moments alone. The
    likelihood, forecasts and simulation take Beta coefficients, negative binomial innovations (Poisson where
    ``sigma2`` is no more than the mean) and a Gaussian copula.

    Parameters
    ----------
    endog : DataFrame or array_like
        Two or more series, a column each. A formula names them on its left: ``"ewr + lga ~ 1"``.
    exog, exposure, hold_back, constant, **table_options
        As for every `Model`. Each series has its own coefficients on the same regressors. It may have its own
        exposure too: pass a Series by name, or a frame like `endog`.
    order : int or list of int
        The number of lags, or the lags themselves.

    Notes
    -----
    `generate_sample` takes the series' names and the lags from the names of the parameters. With parameters
    in order, it makes two series, or those that its option ``series`` names.
    """

    rules = Rules(several=True)
    _methods = ("cls", "yule_walker", "mle")
    results_class = BRCINARResults

    @property
    def _ratio_has_chi2_law(self) -> bool:
        return False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        order: Any = 1,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        lags = read_lags("order", order)
        self._lags = np.array(lags, np.int64)
        super().__init__(
            endog,
            exog,
            exposure=exposure,
            hold_back=hold_back,
            constant=constant,
            _options={"order": lags},
            **table_options,
        )
        self._series = self._source.recipe.series
        pairs = len(self._series) * (len(self._series) - 1) // 2
        check_cells(pairs**2, "The covariance matrix of the estimates", "Use fewer series, or forecast_many.")
        self._predictors = self._predictors_of(self._x, self._exposure)
        self._has_constant_rates = self._predictors[0].is_constant
        if self._x.shape[1]:
            self._layout = JointLayout(self._series, lags, self._source.designs["exog"], (1.0,) * len(self._series))
        else:
            units = tuple(rate_unit(rate.exposure) for rate in self._predictors)
            self._layout = layout_without_regressors(self._series, lags, units)

    def _predictors_of(self, x: Array, exposure: Array | None) -> list[Predictor]:
        """The rate of each series, which may have an exposure of its own."""
        return [Predictor(x, exposure_of(exposure, place)) for place in range(len(self._series))]

    @property
    def _title(self) -> str:
        return f"BRCINAR({show_lags(self._lags)})"

    def _build_space(self) -> Space:
        return self._layout.region

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        found = [m for name in names if (m := re.fullmatch(r"(?:alpha|lambda|sigma2)\[(.+)\](?:\.L(\d+))?", name))]
        order = {"order": sorted({int(match[2]) for match in found if match[2]})} if found else {}
        options = order | options
        series = options.pop("series", None)
        if series is None:
            series = list(dict.fromkeys(match[1] for match in found)) or ["y1", "y2"]
        if isinstance(series, str) or not isinstance(series, Iterable):
            raise TypeError(f"series must be a list of names, not {series!r}.")
        series = list(series)
        return pd.DataFrame(np.zeros((nobs, len(series))), columns=series), options

    def _select(self, grouped: bool) -> list[SeriesSample]:
        columns = zip(self.sample.past.T, self._used.T, self._predictors)
        return [
            SeriesSample.select(y, used, self._rows, rate, self._layout.of_series, grouped=grouped)
            for y, used, rate in columns
        ]

    @cached_property
    def _samples(self) -> list[SeriesSample]:
        return self._select(grouped=False)

    @cached_property
    def _distinct_samples(self) -> list[SeriesSample]:
        return self._select(grouped=True) if self._has_constant_rates else self._samples

    def _rates(self, params: Array, rows: Array | slice = slice(None)) -> Array:
        """The innovations' means, series by periods."""
        each = zip(self._predictors, self._layout.by_series(params))
        return np.array([rate.rows(rows).values(coefficients) for rate, (_, coefficients) in each])

    def _innovations(self, params: Array, rates: Array) -> JointInnovations:
        return JointInnovations(rates, params[self._layout.sigma2], params[self._layout.phi])

    # Estimation.

    def _check_size(self, method: str) -> None:
        job = f"The fit of {self._title}"
        limits.check_sample(job, self._y, len(self._layout), self._has_constant_rates)
        if method == "mle":
            limits.check_likelihood(job, self._distinct_samples, len(self._lags))

    def _require_terms(self, space: Space) -> None:
        for name, sample, own in zip(self._series, self._samples, self._layout.own):
            free = int(np.count_nonzero(~space.fixed[own]))
            if len(sample.rows) < max(free, 1):
                raise TooFewValuesError(
                    f"Too few values: the series {name!r} has {free} parameters to estimate, but gives only "
                    f"{len(sample.rows)} terms. Use more data or a smaller model."
                )

    def _estimate(self, method: str, search: Search) -> Estimate:
        self._require_terms(search.space)
        estimate = super()._estimate(method, search)
        if (held := search.space.fixed[self._layout.phi]).any():
            params = self._valid_point(method, estimate.params, search).copy()
            params[self._layout.phi[~held]] = 0.0
            self._check_given(params, jointly=bool(held.all()))
        return estimate

    def _two_steps(self, search: Search, firsts: Iterable[FirstStep] | None = None) -> Estimate:
        """Both steps for each series, and φ. By default, step one is least squares."""
        layout = self._layout
        spaces = [layout.bounds_of(i, search.space) for i in range(len(self._series))]
        if firsts is None:
            starts = [None] * len(spaces) if search.start is None else search.start[layout.own]
            firsts = map(
                partial(least_squares.mean_by_least_squares, maxiter=search.maxiter), self._samples, spaces, starts
            )
        steps = [
            least_squares.add_variance_step(sample, space, first)
            for sample, space, first in zip(self._samples, spaces, firsts)
        ]
        estimates, resids = zip(*steps)
        lower, upper = search.space.lower.copy(), search.space.upper.copy()
        lower[layout.own], upper[layout.own] = (
            [one.space.lower for one in estimates],
            [one.space.upper for one in estimates],
        )
        return stack(
            layout,
            self._samples,
            estimates,
            resids,
            self.nobs,
            Space(search.space.names, lower, upper, units=search.space.units),
        )

    def _fit_cls(self, search: Search) -> Estimate:
        return self._two_steps(search)

    def _fit_yule_walker(self, search: Search) -> Estimate:
        self._refuse_regressors("yule_walker")
        y = self._y[self.hold_back - self._lags.max(initial=0) :]
        spaces = (self._layout.bounds_of(i, search.space) for i in range(len(self._series)))
        firsts = [
            least_squares.mean_by_yule_walker(own, self._layout.of_series, space) for own, space in zip(y.T, spaces)
        ]
        return self._two_steps(search, firsts)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        firsts = [
            least_squares.valid_mean(sample, self._layout.bounds_of(i, search.space), own, search.maxiter)
            for i, (sample, own) in enumerate(zip(self._samples, params[self._layout.own]))
        ]
        return self._two_steps(search, firsts).params

    def _admits_sample(self, params: Array) -> bool:
        """Every count is possible if any number of units may be lost and any number may arrive."""
        each = zip(self._layout.by_series(params), self._samples)
        return all(
            (process.alpha < 1).all() and (process.rho < 1).all() and (sample.rate.values(own) > 1e-100).all()
            for (process, own), sample in each
        ) or super()._admits_sample(params)

    def _nears_open_edge(self, params: Array) -> bool:
        coefficients = params[self._layout.own[:, self._layout.of_series.rate]]
        return any(sample.rate.notes(own) for sample, own in zip(self._samples, coefficients))

    def _starts(self, space: Space) -> Array:
        layout, rough = self._layout, self._two_steps(Search(space)).params
        rivals = sum(sample.rows.response.sum() for sample in self._distinct_samples) < _CHEAP
        own = [
            likelihood.starts(sample, layout.bounds_of(i, space), rough[layout.own[i]], rivals)
            for i, sample in enumerate(self._samples)
        ]
        starts = np.tile(rough, (len(own[0]), 1))
        starts[:, layout.own] = np.transpose(own, (1, 0, 2))
        return starts

    @property
    def _can_be_profiled(self) -> bool:
        """Each parameter belongs to one series, whose own likelihood is a true one."""
        return True

    def _fit_mle(self, search: Search) -> Estimate:
        layout, space = self._layout, search.space
        starts = self._starts(space) if search.start is None else search.start[None]
        estimates, resids = [], []
        for i, own in enumerate(layout.own):
            own_search = search.within(layout.bounds_of(i, space))
            fit, sample = likelihood.fit_mle(self._distinct_samples[i], own_search, starts[:, own]), self._samples[i]
            estimates.append(fit)
            resids.append(sample.rows.response - sample.mean(fit.params)[0])
            if self._has_constant_rates and not space.fixed[layout.sigma2[i]]:
                identity, name = np.eye(len(layout)), self._series[i]
                excess = identity[layout.sigma2[i]] - identity[own[layout.of_series.rate]]
                floor = Linear(f"sigma2[{name}] >= lambda[{name}]", excess)
                space = replace(space, constraints=(*space.constraints, floor))
        estimate = stack(layout, self._samples, estimates, resids, self.nobs, space)
        # Scaled so that V = W, φ's equation gets its right variance from cov_type="oim" too.
        psi, V = estimate.equations[:2]
        squares = (psi[:, layout.phi] ** 2).mean(axis=0)
        scale = np.divide(V[layout.phi, layout.phi], squares, out=np.ones(len(squares)), where=squares > 0)
        psi[:, layout.phi] *= scale
        V[layout.phi, layout.phi] *= scale
        return estimate

    # At given parameters.

    def _likelihood(self, params: Array) -> Likelihood:
        size = len(params)
        terms, scores, hessian = np.zeros(self.nobs), np.zeros((self.nobs, size)), np.zeros((size, size))
        for own, series in zip(self._layout.own, self._distinct_samples):
            part = likelihood.own_likelihood(series, params[own])
            terms[series.places] += part.by_term(part.terms)
            scores[np.ix_(np.arange(self.nobs)[series.places], own)] = part.by_term(part.scores)
            hessian[np.ix_(own, own)] = part.hessian
        return Likelihood(terms, scores, hessian)

    def _loglikeobs(self, params: Array) -> Array:
        total = np.zeros(self.nobs)
        for (process, coefficients), sample in zip(self._layout.by_series(params), self._distinct_samples):
            if len(sample.rows):
                logp = process.logpmf(sample.rows.counts, sample.rows.lagged, sample.rate.values(coefficients))
                total[sample.places] += logp if sample.rows.groups is None else logp[sample.rows.groups.of_term]
        return total

    def _moments(self, params: Array) -> tuple[Array, Array]:
        means, variances = np.full((2, self.nobs, len(self._series)), np.nan)
        for i, ((process, coefficients), sample) in enumerate(zip(self._layout.by_series(params), self._samples)):
            means[sample.places, i], variances[sample.places, i] = process.moments(
                sample.rows.design, sample.rate.values(coefficients)
            )
        return means, variances

    def _mean_response(self) -> ThinningResponse:
        return ThinningResponse(self.family, self._predictors, self._layout.by_series)

    def _one_step(self, params: Array) -> Laws:
        processes, coefficients = zip(*self._layout.by_series(params))
        rates = [sample.rate.values(own) for sample, own in zip(self._samples, coefficients)]
        series = np.repeat(np.arange(len(rates)), [len(own) for own in rates])
        lagged = np.concatenate([sample.rows.lagged for sample in self._samples])
        return RandomCoefficientLaws(list(processes), series, lagged, np.concatenate(rates)).quickest()

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self._future(params, horizon, simulation).predict()

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon, simulation).paths

    def _future(self, params: Array, horizon: Horizon, simulation: Simulation) -> JointFuture:
        ahead = zip(self._predictors_of(horizon.x, horizon.exposure), self._layout.by_series(params))
        rates = np.array([rate.future_values(coefficients) for rate, (_, coefficients) in ahead])
        futures = []
        for i, (process, coefficients) in enumerate(self._layout.by_series(params)):
            start = end_of_last_complete_run(self.sample.past[:, i], process.memory, self._series[i])
            self._require_rows_from(start)
            in_sample = self._predictors[i].rows(slice(start, None)).values(coefficients)
            origin = find_origin(process, self.sample.past[:, i], start, in_sample, simulation.rng)
            skipped = in_sample[len(in_sample) - origin.skipped :]
            futures.append(SeriesFuture(process, origin, np.concatenate([skipped, rates[i]])))
        first = len(self._y) - max(future.skipped for future in futures)
        rates = np.hstack([self._rates(params, slice(first, None)), rates])
        return JointFuture(futures, self._innovations(params, rates), simulation)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        self._require_stationary(params, "stationary sample", variance=False)
        processes, rates = [process for process, _ in self._layout.by_series(params)], self._rates(params)
        rates = np.where(np.isnan(rates), np.nanmean(rates, axis=1, keepdims=True), rates)
        burn_in = max(process.forgetting_time for process in processes)
        draws = self._innovations(params, np.pad(rates, ((0, 0), (burn_in, 0)), "edge")).sample(1, rng)
        paths = [
            process.simulate(process.typical_history(rate), own, rng)
            for process, rate, own in zip(processes, rates[:, 0], draws)
        ]
        return np.hstack(paths)[burn_in:]

    def _acf(self, params: Array, largest_lag: int) -> Array:
        self._require_stationary(params, "autocorrelations")
        return np.column_stack([process.acf(largest_lag) for process, _ in self._layout.by_series(params)])

    # What a user should know.

    def _not_stationary(self, params: Array, variance: bool = True) -> str | None:
        for name, (process, _) in zip(self._series, self._layout.by_series(params)):
            if not process.has_mean:
                return f"The alphas of {name!r} add up to 1, so the model is not stationary"
            if variance and not process.has_variance:
                return f"The spectral radius of {name!r} is 1 or more, so the model has no stationary variance"
        return None

    def _require_stationary(self, params: Array, purpose: str, variance: bool = True) -> None:
        if reason := self._not_stationary(params, variance):
            raise ValueError(f"{reason}, and no {purpose}.")

    def _beyond_reach(self, params: Array, rows: Array, jointly: bool = True) -> str | None:
        """In words, the first φ that the innovations of these rows cannot attain."""
        phi = self._layout.phi
        for periods, copula in self._innovations(params, self._rates(params, rows)).copulas():
            if copula.out_of_reach or (jointly and not copula.is_coherent):
                label = self._source.table.calendar.label(int(rows[periods[0]]))
                names = [self._space.names[place] for place in phi]
                return _describe_reach(copula, names, "" if self._has_constant_rates else f" at {label}")
        return None

    def _check_given(self, params: Array, jointly: bool = True) -> None:
        rows = np.zeros(1, int) if self._has_constant_rates else np.flatnonzero(self._rows)
        if params[self._layout.phi].any() and len(rows) and (problem := self._beyond_reach(params, rows, jointly)):
            raise ValueError(f"{problem} Use a value that they can attain.")

    def _notes(self, params: Array) -> list[Note]:
        notes, split = [], self._layout.by_series(params)
        rows = np.zeros(1, int) if self._has_constant_rates else self._extreme_rows(params)
        if len(rows) and (problem := self._beyond_reach(params, rows)):
            text = (
                f"{problem} It is reported as it is; joint forecasts and simulation use the nearest attainable value."
            )
            notes.append(Note(text, EstimationWarning))
        if self._x.shape[1]:
            for sample, (_, coefficients) in zip(self._samples, split):
                notes += [note for note in sample.rate.notes(coefficients) if note not in notes]
        highest = self._rates(params, rows).max(axis=1, initial=0.0)
        if narrow := [name for name, (one, _), rate in zip(self._series, split, highest) if one.sigma2 < rate - 1e-9]:
            where = "" if self._has_constant_rates else " in some periods"
            text = (
                f"sigma2 is below the mean of the innovation{where} for {listed(narrow)}. The likelihood, the "
                "moments and forecasts use the Poisson law there, whose variance is its mean."
            )
            notes.append(Note(text))
        if reason := self._not_stationary(params):
            notes.append(Note(f"{reason}."))
        return [*notes, _COMPOSITE]

    def _extreme_rows(self, params: Array) -> Array:
        """The rows in which a rate, or the ratio of two, is at its least or greatest: there φ is hardest to attain."""
        rows = np.flatnonzero(self._rows)
        if not len(rows):
            return rows
        logs = np.log(self._rates(params, rows).clip(1e-300))
        logs = np.vstack([logs, *(logs[i] - logs[j] for i, j in self._layout.pairs)])
        return rows[np.union1d(logs.argmin(axis=1), logs.argmax(axis=1))]


_COMPOSITE = Note("The log-likelihood is composite: the sum of the series' own, in which phi plays no part.")


def _describe_reach(copula: Copula, names: list[str], where: str) -> str:
    if not copula.out_of_reach:
        return f"The covariances {listed(names)} cannot be attained together{where}: they make no correlation matrix."
    pair = copula.out_of_reach[0]
    return (
        f"{names[pair]} is {copula.phi[pair]:.6g}, but innovations with these means and variances{where} attain only "
        f"the range from {copula.limit(pair, -1):.6g} to {copula.limit(pair, 1):.6g}."
    )
