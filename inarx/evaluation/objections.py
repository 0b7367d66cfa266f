"""Why `auto` may not choose a fit, whatever its likelihood. Each function gives the reason, or "" if there is none."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from inarx._limits import MAX_CELLS
from inarx._typing import Array
from inarx.base.attempts import attempt
from inarx.base.forecasting import Forecaster
from inarx.base.results import Results
from inarx.evaluation.candidates import Candidate
from inarx.evaluation.seasons import FEWEST_CYCLES, count_by_season, has_a_level_a_season, unobserved_seasons
from inarx.inputs.tables.closures import open_exposure
from inarx.inputs.tables.future import Horizon, horizon_of
from inarx.inputs.tables.source import Source
from inarx.models.ingarch import INGARCH
from inarx.predictive.inversion import PgfLaws
from inarx.predictive.laws import Laws

# The trial forecast covers one cycle, within these numbers of steps.
_FEWEST_STEPS, _MOST_STEPS = 12, 60
_REPETITIONS = 2_000
# A count is plausible if a Poisson law with the forecast's mean gives it this probability.
_PLAUSIBLE = 0.01
# These laws are there to be narrower than Poisson's, so it is no measure of what they should allow.
_NARROW_LAWS = ("compoisson", "binomial", "betabinomial")


def objection(candidate: Candidate, fit: Results, period: float | None) -> str:
    """What can be seen from the fit itself."""
    observed = ~np.isnan(fit.model.endog)
    if fit.nobs < observed.sum() / 2:
        return "Its lags leave out more than half of the counts."
    # If Sundays are missing, a lag of 1 loses every Monday. The comparison of all the candidates would lose them too.
    used = fit.model.sample.used
    if ((count_by_season(observed, period) > FEWEST_CYCLES) & (count_by_season(used, period) == 0)).any():
        return "Its lags leave out every count of one season, because the counts that they need are missing."
    if candidate.family is INGARCH and candidate.options.get("link") in ("log", "logit"):
        alpha, beta = (sum(v for k, v in fit.params.items() if k.startswith(f"{kind}.L")) for kind in ("alpha", "beta"))
        if beta < -0.95 or (beta > 0.95 and alpha < 0):
            return "Its mean keeps adding up old counts without following them, so it drifts away on new data."
    if candidate.trend and candidate.options.get("link") == "identity":
        is_bounded = fit.model.source.recipe.rules.bounded
        if is_bounded or fit.params["trend"] < 0:
            return "Its trend is a straight line, which sooner or later takes the mean out of the range of the counts."
    return ""


def forecast_objection(candidate: Candidate, fit: Results, period: float | None) -> str:
    """What shows only in a trial forecast, for which the regressors and the exposure keep their last values."""
    source = fit.model.source
    unobserved = unobserved_seasons(source.table.y, period)
    steps = min(max(math.ceil(period or 1), _FEWEST_STEPS), _MOST_STEPS)
    if unobserved.any():
        steps = max(steps, len(unobserved) + 1)
    horizon, _ = attempt(lambda: _trial_horizon(source, steps))
    if horizon is None:
        # The user's own terms cannot be held like that, which says nothing against any one candidate.
        return ""
    reason, error = attempt(lambda: _judge(candidate, fit, horizon, period))
    return f"It cannot forecast. {error}" if reason is None else reason


def _trial_horizon(source: Source, steps: int) -> Horizon:
    sample, exposure = source.table, open_exposure(source.table.exposure)

    def held(column: Array) -> Array:
        return column[np.full(steps, np.flatnonzero(pd.notna(column))[-1])]

    future = replace(
        sample,
        calendar=sample.calendar.window(len(sample.y), len(sample.y) + steps),
        y=np.full(steps, np.nan),
        columns={name: held(column) for name, column in sample.columns.items()},
        exposure=None if exposure is None else held(exposure),
    )
    return horizon_of(source, future)


def _judge(candidate: Candidate, fit: Results, horizon: Horizon, period: float | None) -> str:
    unobserved = unobserved_seasons(fit.model.endog, period, horizon.steps)
    y = fit.model.endog[~np.isnan(fit.model.endog)]
    laws = Forecaster(_REPETITIONS, parameter_draws=0).predict(fit, horizon).periods
    mean, largest = laws.mean, max(y.max(), 1.0)
    # The moments come first, since the table of a law that has run away may not fit in memory. The bound on the later
    # steps leaves room for a series that really grows by a tenth in each period.
    bounds = 10 * largest * 1.1 ** np.minimum(np.arange(horizon.steps), _MOST_STEPS)
    if not (mean <= bounds).all() and not (mean <= y[-1] * _growth(y) ** np.arange(2, horizon.steps + 2)).all():
        return f"Its forecast runs away, to {mean.max():.3g} in {horizon.steps} steps from counts up to {y.max():.0f}."
    if unobserved.any():
        guessed, known = mean[unobserved], mean[~unobserved]
        # A long cycle has only smooth shapes, which rightly dip in an off season that nobody records.
        floor = 0.8 * known.min() if has_a_level_a_season(period) else 0
        if len(wild := guessed[(guessed < floor) | (guessed > 1.2 * known.max())]):
            return f"It forecasts {wild[0]:.3g} for a season that was never observed, beyond all those that were."
    has_regressors = bool(fit.model.source.table.columns) or horizon.exposure is not None
    if not has_regressors and mean.max() < 0.1 / len(y):
        return "Its forecast gives next to no probability to any count but 0."
    if candidate.law not in _NARROW_LAWS and (reason := _ruled_out_count(laws, y)):
        return reason
    # Intervals need the whole laws, which raises an error if they cannot be made. Those with a generating function
    # can be made if their table fits.
    if not (isinstance(laws, PgfLaws) and laws.cells() <= MAX_CELLS):
        laws.quantile(np.array([0.975]))
    return ""


def _growth(y: Array) -> float:
    """A generous bound on the factor by which the counts grow in a period, from the later half of the sample."""
    half = len(y) // 2
    return float(((y[-1] + 1) / (y[-1 - half] + 1)) ** (1.5 / max(half, 1)))


def _ruled_out_count(laws: Laws, y: Array) -> str:
    """A count that is small or next to the last one, and plausible, must not be all but impossible in the next period.

    That the sample lacks a count shows only that its probability is not far above 1/n.
    """
    counts = np.unique(np.maximum([0, 1, 2, y[-1] - 1, y[-1] + 1], 0))
    if (poisson := stats.poisson.pmf(counts, laws.mean[0])).max() <= _PLAUSIBLE:
        return ""
    probabilities = laws.pmf(counts[None, :])[0]
    ruled_out = (poisson > _PLAUSIBLE) & (probabilities < np.minimum(poisson / 5, 0.25 / len(y)))
    if not ruled_out.any():
        return ""
    first = ruled_out.argmax()
    return f"Its forecast gives a count of {counts[first]:.0f} next to no probability ({probabilities[first]:.2g})."
