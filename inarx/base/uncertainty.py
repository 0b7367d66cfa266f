"""Forecasts that allow for the uncertainty in the parameters."""

import warnings

import numpy as np

from inarx._typing import Array
from inarx._warnings import ForecastWarning, InarxWarning, Note, warn
from inarx.base.bootstrap import draw_estimates
from inarx.base.fit import Fit
from inarx.base.specification import Search, Simulation, Specification
from inarx.distributions.averages import average
from inarx.distributions.laws import Prediction
from inarx.inputs.future import Horizon

# Where a forecast is simulated, the draws share its paths, but each has at least this many.
_LEAST_PATHS = 50


def average_over_draws(
    model: Specification, fit: Fit, count: int, horizon: Horizon, simulation: Simulation, n_jobs: int | None
) -> Prediction:
    """The average of the predictive laws at `count` bootstrap estimates, each given the observed sample."""
    if fit.method == "fixed":
        raise ValueError("These parameters were given, not estimated, so they have no parameter_draws. Use fit().")
    space = model._space.holding(fit.fixed, fit.params)
    notes: list[Note] = []
    if fit.draws is None:
        replicates = draw_estimates(model, fit.params, fit.method, Search(space), count, simulation.rng, n_jobs)
        draws, notes = replicates.values, replicates.notes()
    else:
        draws = simulation.rng.choice(fit.draws, count, replace=False) if count < len(fit.draws) else fit.draws
    if fit.method != "mle":
        draws = np.array([space.nearest(params) for params in draws])
    predictions, failures = _predict_at(model, draws, horizon, simulation)
    if not predictions:
        raise ValueError(f"None of the parameter draws gives a forecast. The first: {failures[0]}")
    if failures:
        text = f"{len(failures)} of the parameter draws give no forecast, and are left out. The first: {failures[0]}"
        notes.append(Note(text, ForecastWarning))
    warn(notes)
    periods, totals, _ = zip(*predictions)
    summary = f"The forecast is an average over {len(predictions)} bootstrap draws of the parameters."
    return Prediction(average(periods), average(totals), (summary, *(note.text for note in notes)))


def _predict_at(
    model: Specification, draws: Array, horizon: Horizon, simulation: Simulation
) -> tuple[list[Prediction], list[str]]:
    paths = max(-(-simulation.repetitions // len(draws)), _LEAST_PATHS)
    predictions, failures = [], []
    with warnings.catch_warnings():
        # A draw's warnings would only repeat those of the forecast at the estimates, with other numbers.
        warnings.simplefilter("ignore", InarxWarning)
        # Laws simulate only when first asked, so each needs a generator of its own.
        for params, seed in zip(draws, simulation.rng.integers(2**63, size=len(draws))):
            try:
                predictions.append(model._predict(params, horizon, Simulation(paths, np.random.default_rng(seed))))
            except ValueError as error:
                failures.append(str(error))
    return predictions, failures
