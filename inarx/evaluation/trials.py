"""A candidate's trial: a quick fit, and forecasts of the later half of the sample from several steps before."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.base.attempts import attempt
from inarx.base.forecasting import Forecaster
from inarx.base.futures import Simulation
from inarx.base.model import Model
from inarx.base.results import Results
from inarx.base.sample import Sample
from inarx.estimation.search import Search
from inarx.evaluation.candidates import Candidate
from inarx.inputs.tables.future import Horizon, horizon_of
from inarx.inputs.tables.source import Source
from inarx.models.unobserved_components import UnobservedComponents
from inarx.predictive.negbin import NegativeBinomialLaws

_ORIGINS = 20
_STEPS = 12
_PATHS = 200
# A ranking needs each log-likelihood only to about this much. The winner's search then goes on to its end.
_TOLERANCE = 0.01
_MOST_ITERATIONS = 30
# The winner must be able to forecast so many steps.
_USABLE_STEPS = 30


class Trial(NamedTuple):
    """`terms` has the one-step log-probability of each row, or NaN. `rps` is the mean score of the forecasts."""

    model: Model
    params: Array
    df_model: int
    terms: Array
    rps: float


def longest_step(counts: int) -> int:
    """How far a trial forecasts, in a series of so many counts."""
    return min(_STEPS, counts // 5 + 1)


def run_trial(candidate: Candidate, source: Source) -> Trial:
    """The trial of a candidate, on data that have its terms. A ValueError says why there can be none."""
    model = candidate.model_class(source, **candidate.options)
    space = model.family.space if candidate.fixed is None else model.restrict(candidate.fixed)
    params = model.estimate("mle", Search(space, None, _MOST_ITERATIONS, _TOLERANCE)).params
    y = model.sample.y
    observed = np.flatnonzero(~np.isnan(y))
    if 2 * model.nobs < len(observed):
        raise ValueError("Its lags leave out more than half of the counts.")
    later = observed[len(observed) // 2 :]
    starts = later[:: -1 - (len(later) - 1) // _ORIGINS]
    places, steps = np.nonzero(np.isin(starts[:, None] + np.arange(longest_step(len(observed))), later))
    origins = starts[places]
    terms = np.full(len(y), np.nan)
    with np.errstate(all="ignore"):
        terms[model.sample.rows] = model.family.loglikeobs(params)
        rps = ranked_scores(*moments_ahead(model, params, origins, steps), y[origins + steps]).mean()
    if not np.isfinite(rps + terms[model.sample.rows].sum()):
        raise ValueError("Its forecasts of the sample's own counts run away.")
    return Trial(model, params, space.dimension, terms, rps)


def moments_ahead(model: Model, params: Array, origins: Array, steps: Array) -> tuple[Array, Array]:
    """The mean and variance of each row `origins + steps`, given the rows before its origin."""
    if isinstance(model, UnobservedComponents):
        laws = model.family.steps_ahead(params, origins, steps)
        return laws.mean, laws.variance
    sample = model.sample
    mean, variance = np.empty((2, len(origins)))
    # A row without a count may lack its regressors, and a forecast has to run through it.
    matrices = {role: _filled(matrix) for role, matrix in sample.matrices.items()}
    exposure = None if sample.exposure is None else _filled(sample.exposure)
    source = replace(sample.source, matrices=matrices)
    simulation = Simulation(_PATHS, np.random.default_rng(0))
    for origin in np.unique(origins).tolist():
        own = origins == origin
        rows = slice(origin, origin + int(steps[own].max()) + 1)
        horizon = Horizon(
            sample.calendar.window(origin, rows.stop),
            {role: matrix[rows] for role, matrix in matrices.items()},
            None if exposure is None else exposure[rows],
        )
        past = model.family.on(Sample.of(source.head(origin), sample.hold_back, sample.lags.tolist()))
        periods = past.predict(params, horizon, simulation).periods
        mean[own] = periods.mean[steps[own]]
        variance[own] = periods.variance[steps[own]]
    return mean, variance


def _filled(values: Array) -> Array:
    return pd.DataFrame(values).ffill().bfill().to_numpy().reshape(values.shape)


def ranked_scores(mean: Array, variance: Array, y: Array) -> Array:
    """E|X − y| − E|X − X′|/2 for negative binomial laws with these moments, at a cost that is the same for any count.

    With φ the characteristic function, E|X − X′| is the integral of (1 − |φ(2t)|²)/(π sin²t) from 0 to π/2.
    """
    mean = np.maximum(mean, 1e-9)
    index = np.maximum(variance / mean, 1 + 1e-6)
    below = NegativeBinomialLaws(mean, mean * index).cdf(y[:, None])[:, 0]
    # The share of the mean that comes from counts up to y is a probability under the size-biased law.
    biased = mean + index - 1
    share = NegativeBinomialLaws(biased, biased * index).cdf(y[:, None] - 1)[:, 0]
    # The integrand falls off where t is near 1/sd, so the nodes are laid out in log t.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    t = np.pi / 2 * np.exp(11 * (nodes - 1))
    sines = np.sin(t)[:, None] ** 2
    heights = -np.expm1(-mean / (index - 1) * np.log1p(4 * index * (index - 1) * sines)) / sines
    return y * (2 * below - 1) + mean * (1 - 2 * share) - 11 * weights * t @ heights / (2 * np.pi)


def finish(candidate: Candidate, trial: Trial) -> Results:
    """The whole fit. It raises the error of a forecast in which the regressors and exposure keep their last values."""
    results = trial.model.fit(start_params=trial.params, fixed=candidate.fixed)
    source = results.model.source
    table = source.table

    def held(column: Array) -> Array:
        return column[np.full(_USABLE_STEPS, np.flatnonzero(pd.notna(column))[-1])]

    exposure = results.model.sample.exposure
    future = replace(
        table,
        calendar=table.calendar.window(len(table.y), len(table.y) + _USABLE_STEPS),
        y=np.full(_USABLE_STEPS, np.nan),
        columns={name: held(column) for name, column in table.columns.items()},
        exposure=None if exposure is None else held(exposure),
    )
    # Some terms of the user's, such as a lag of the counts, cannot be held. That says nothing against this candidate.
    if (horizon := attempt(lambda: horizon_of(source, future))[0]) is not None:
        Forecaster(_PATHS).predict(results, horizon).periods.quantile(np.array([0.975]))
    return results
