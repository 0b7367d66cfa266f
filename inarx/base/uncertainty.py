"""Forecasts that allow for the uncertainty in the parameters."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from inarx._typing import Array, Seed
from inarx._warnings import ForecastWarning, InarxWarning, Note, warn
from inarx.base.bootstrap import draw_estimates
from inarx.base.futures import Simulation, predict_laws
from inarx.estimation.search import Search
from inarx.inputs.tables.future import Horizon
from inarx.predictive.averages import average
from inarx.predictive.laws import Prediction

if TYPE_CHECKING:
    from inarx.base.model import Model
    from inarx.base.results import Results

# Where a forecast is simulated, the draws share its paths, but each has at least this many.
_LEAST_PATHS = 50


def average_over_draws(
    results: Results, count: int, horizon: Horizon, simulation: Simulation, n_jobs: int | None
) -> Prediction:
    """The average of the predictive laws at `count` bootstrap estimates, each given the observed sample."""
    if results.method == "fixed":
        raise ValueError("These parameters were given, not estimated, so they have no parameter_draws. Use fit().")
    draws, notes = _valid_draws(results, count, simulation.rng, n_jobs)
    predictions, failures = _predict_at(results.model, draws, horizon, simulation)
    if not predictions:
        raise ValueError(f"None of the parameter draws gives a forecast. The first: {failures[0]}")
    if failures:
        text = f"{len(failures)} of the parameter draws give no forecast, and are left out. The first: {failures[0]}"
        notes.append(Note(text, ForecastWarning))
    warn(notes)
    periods, totals, _ = zip(*predictions)
    summary = f"The forecast is an average over {len(predictions)} bootstrap draws of the parameters."
    return Prediction(average(periods), average(totals), (summary, *(note.text for note in notes)))


def _valid_draws(
    results: Results, count: int, rng: np.random.Generator, n_jobs: int | None
) -> tuple[Array, list[Note]]:
    """Valid points from a bootstrap of the sample that was fitted, and notes on the refits that failed."""
    model, fit = results.fitted_model, results.record
    space = fit.restrict(model.family.space)
    seed: Seed = rng
    if fit.draws is not None:
        if fit.method == "mle" or all(map(space.contains, fit.draws)):
            draws = rng.choice(fit.draws, count, replace=False) if count < len(fit.draws) else fit.draws
            return draws if fit.method == "mle" else np.array([space.nearest(params) for params in draws]), []
        # A draw's valid point depends on its own sample, so the fit's seed makes the same samples again.
        count, seed = min(count, fit.cov_kwds["reps"]), fit.cov_kwds["rng"]
    replicates = draw_estimates(
        model, results.valid_params, fit.method, Search(space), count, seed, n_jobs, made_valid=True
    )
    return replicates.values, replicates.notes()


def _predict_at(
    model: Model, draws: Array, horizon: Horizon, simulation: Simulation
) -> tuple[list[Prediction], list[str]]:
    paths = max(-(-simulation.repetitions // len(draws)), _LEAST_PATHS)
    predictions, failures = [], []
    with warnings.catch_warnings():
        # A draw's warnings would only repeat those of the forecast at the estimates, with other numbers.
        warnings.simplefilter("ignore", InarxWarning)
        # Laws simulate only when first asked, so each needs a generator of its own.
        for params, seed in zip(draws, simulation.rng.integers(2**63, size=len(draws))):
            try:
                own = Simulation(paths, np.random.default_rng(seed))
                predictions.append(predict_laws(model.family, params, horizon, own))
            except ValueError as error:
                failures.append(str(error))
    return predictions, failures
