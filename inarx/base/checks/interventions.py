"""A scan for a spike, a fading pulse or a step at an unknown date, after Fokianos and Fried (2010)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.signal import convolve, lfilter, unit_impulse

from inarx._typing import Array, Seed
from inarx._warnings import warn
from inarx.base.bootstrap import MAX_REPS, Refit, on_counts, replicate
from inarx.base.checks.sensitivity import Residuals, free_directions, residuals, small_steps
from inarx.estimation.search import Search
from inarx.inputs.by_label import exposure_of
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.options import read_choice, read_real, read_whole

if TYPE_CHECKING:
    from inarx.base.model import Model
    from inarx.base.results import Results

KINDS = ("spike", "pulse", "step")


def detect_interventions(
    results: Results,
    kinds: Any = KINDS,
    *,
    decay: float = 0.8,
    reps: int = 199,
    rng: Seed = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Scan for an effect that starts at an unknown date.

    For every date τ, a score statistic tests adding size·δ^(t − τ) to the conditional mean from τ on. δ is 0
    for a spike, `decay` for a fading pulse and 1 for a step. The scan is then repeated on samples drawn from
    the fit, so the p-values allow for the search over dates, kinds and series.

    Parameters
    ----------
    kinds : str or list of {"spike", "pulse", "step"}
    decay : float
        The share of a pulse that is left after one period.
    reps : int
        The number of bootstrap samples.
    rng : int or Generator, optional
        Their seed, which is fixed by default.
    n_jobs : int, optional
        The number of workers, as in joblib.

    Returns
    -------
    DataFrame
        A row for each kind (and series), the strongest first: ``when`` it starts, its ``size`` per unit of
        exposure, the ``statistic``, the ``pvalue``, and the ``term`` that adds it to a formula.
    """
    every = dict(zip(KINDS, (0.0, read_real("decay", decay, 0, 1), 1.0)))
    kinds = list(kinds) if pd.api.types.is_list_like(kinds) else [kinds]
    decays = {kind: every[read_choice("Each kind", kind, every)] for kind in kinds or [None]}
    reps = read_whole("reps", reps, 1, MAX_REPS)
    results.in_sample.require_terms(3)
    model = results.model
    fitted = results.fitted_model
    params = results.valid_params
    space = results.free_space(fitted)
    refit = Refit.near(params, fitted, results.method, Search(space))
    steps = small_steps(model.family, params)

    def scan(model: Model, params: Array) -> Array:
        """The largest statistic, its row and the effect's size, for each series and within it each decay."""
        b, a = model.family.response().regressor_filter(params)
        each = enumerate(residuals(model.family, params, free_directions(params, space, steps)))
        return np.array(
            [
                _strongest(series, b, np.convolve(a, [1.0, -decay]), exposure_of(model.sample.exposure, place))
                for place, series in each
                for decay in decays.values()
            ]
        )

    def scan_again(y: Array, fitted_y: Array) -> Array:
        return scan(on_counts(model, y), params if space.fixed.all() else refit.valid_point(fitted_y))[:, 0]

    statistics, rows, sizes = scan(model, params).T
    replicates = replicate(scan_again, model, params, reps, rng, n_jobs, fitted=fitted)
    warn(replicates.notes())

    calendar = model.sample.calendar
    names = model.sample.series
    rows = rows.astype(int)
    columns = {
        "when": calendar.index[rows],
        "size": sizes,
        "statistic": statistics,
        "pvalue": _joint_pvalues(statistics, replicates.values),
        "term": [_term(calendar, row, decay) for row, decay in zip(rows, [*decays.values()] * len(names))],
    }
    index = pd.MultiIndex.from_product([names, decays], names=["series", "kind"])
    frame = pd.DataFrame(columns, index if model.sample.rules.several else index.droplevel("series"))
    frame.attrs["failed_refits"] = len(replicates.failures)
    return frame.sort_values(["pvalue", "statistic"], ascending=[True, False])


def _strongest(series: Residuals, b: Array, a: Array, exposure: Array | None) -> tuple[float, int, float]:
    """nR² for adding b(L)/a(L) of a spike at τ to the mean, at the best τ. Filtering backward gives every τ at once."""
    pearson, weights, span = series
    weights = weights if exposure is None else np.nan_to_num(weights * exposure)
    left = span.remove(pearson)

    def ahead(values: Array) -> Array:
        return lfilter(b, a, values[::-1], axis=0)[::-1]

    response = lfilter(b, a, unit_impulse(len(weights)))
    score = ahead(weights * left)
    whole = convolve(weights[::-1] ** 2, response**2)[: len(weights)][::-1]
    information = whole - np.sum(ahead(weights[:, None] * span.basis) ** 2, axis=1)
    # A date is passed over if it has no term, or if the model already has that effect.
    sizes = np.divide(score, information, out=np.zeros(len(score)), where=(weights > 0) & (information > 1e-6 * whole))
    row = int(np.argmax(sizes * score))
    scale = left @ left / max(np.count_nonzero(weights), 1)
    return sizes[row] * score[row] / scale if scale > 1e-20 else 0.0, row, sizes[row]


def _joint_pvalues(statistics: Array, replicates: Array) -> Array:
    """The share of samples whose best find, of any kind, is as strong as each of these.

    Skewed counts give far larger statistics for spikes than for steps, so each kind is put on its own scale first.
    """
    logs = np.log1p(np.vstack([statistics, replicates]))
    strengths = (logs - logs.mean(axis=0)) / logs.std(axis=0).clip(1e-8)
    return np.mean(strengths.max(axis=1)[:, None] >= strengths[0], axis=0)


def _term(calendar: Calendar, row: int, decay: float) -> str:
    when = repr(calendar.label(row)) if calendar.dated else calendar.label(row)
    return f"step({when})" if decay == 1 else f"pulse({when}, decay={decay:g})" if decay else f"pulse({when})"
