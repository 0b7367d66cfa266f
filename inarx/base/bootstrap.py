"""The parametric bootstrap: samples like the user's, drawn from a fit and fitted again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from inarx._typing import Array, Seed
from inarx._warnings import EstimationWarning, Note
from inarx.base.futures import Simulation
from inarx.base.parallel import run_all
from inarx.estimation.estimate import Estimate
from inarx.estimation.search import Search
from inarx.estimation.space import TOLERANCE
from inarx.inputs.formulas.look_ahead import refuse_fixed_outcomes
from inarx.inputs.options import read_rng, read_whole
from inarx.inputs.tables.future import replay

if TYPE_CHECKING:
    from inarx.base.model import Model

Sampler: TypeAlias = Callable[[np.random.Generator], Array]

MAX_REPS = 1_000_000
# Samples share a seed in batches of a fixed size, so that the outcome does not depend on the number of workers.
_BATCH = 25
# With fewer terms than this a likelihood often has several peaks, and one start will not do.
_SHORT = 100
# A larger share of failed refits raises a warning as well as a note.
_TOLERATED = 0.01
# A draw may stop at this squared distance from its optimum, which is 0.003 standard errors.
_CLOSE_ENOUGH = 1e-5


def read_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The bootstrap's `cov_kwds` as plain values, which can be saved. A generator gives way to a seed."""
    rng = 0 if options.get("rng") is None else options["rng"]
    generator = read_rng(rng)
    seed = int(rng) if isinstance(rng, int | np.integer) else int(generator.integers(2**53))
    plain = {"reps": read_whole("reps", options.get("reps", 1000), 2, MAX_REPS), "rng": seed}
    if options.get("n_jobs") is not None:
        plain["n_jobs"] = read_whole("n_jobs", options["n_jobs"], -1024)
    return plain


def on_counts(model: Model, y: Array) -> Model:
    """The model with other counts in the same rows."""
    return model.on(model.source.with_counts(y))


class Refit(NamedTuple):
    """A fit to be repeated on other counts."""

    model: Model
    method: str
    search: Search

    @classmethod
    def near(cls, params: Array, model: Model, method: str, search: Search) -> Refit:
        """For samples drawn at `params`, which is then a good start, unless it is on a boundary."""
        space = search.space
        inside = space.contains(params, margin=TOLERANCE) or not space.active(params)[1]
        return cls(model, method, search._replace(start=params if inside and model.nobs >= _SHORT else None))

    def on(self, y: Array) -> Model:
        return on_counts(self.model, y)

    def estimate(self, model: Model) -> Estimate:
        """The estimate for a model that `on` gave, or a ValueError."""
        estimate = model.estimate(self.method, self.search)
        if not estimate.converged and self.search.start is not None:
            estimate = model.estimate(self.method, self.search._replace(start=None))
        if not (estimate.converged and np.isfinite(estimate.params).all()):
            raise ValueError("The optimiser did not converge.")
        return estimate

    def params(self, y: Array) -> Array:
        return self.estimate(self.on(y)).params

    def valid_point(self, y: Array) -> Array:
        """The estimates, or the point that stands in for them if they are outside the valid region."""
        model = self.on(y)
        return model.valid_point(self.method, self.estimate(model).params, self.search)


class Replicates(NamedTuple):
    """A statistic's value on each sample where it could be computed, and the reason for each failure."""

    values: Array
    failures: list[str]

    def notes(self) -> list[Note]:
        failed, reps = len(self.failures), len(self.values) + len(self.failures)
        if not failed:
            return []
        text = f"{failed} of the {reps} bootstrap refits failed, and are left out. The first: {self.failures[0]}"
        return [Note(text, EstimationWarning if failed > _TOLERATED * reps else None)]


def replicate(
    statistic: Callable[..., Any],
    model: Model,
    params: Array,
    reps: int,
    rng: Seed = None,
    n_jobs: int | None = None,
    *,
    fitted: Model | None = None,
) -> Replicates:
    """`statistic(y)` on samples drawn at `params`, with the model's regressors and its missing values.

    With `fitted`, the model on the sample that gave the estimates, it is `statistic(y, fitted_y)`.
    """
    refuse_fixed_outcomes(model.source)
    sizes = np.diff([*range(0, reps, _BATCH), reps])
    seeds = read_rng(0 if rng is None else rng).integers(2**63, size=len(sizes))
    work = partial(_run_batch, statistic, partial(_draw_samples, *_samplers(model, fitted, params)))
    batches = run_all(work, zip(seeds, sizes), len(sizes), "Bootstrap", n_jobs)
    outcomes = [outcome for batch in batches for outcome in batch]
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(failures) > reps - min(reps, 2):
        raise ValueError(f"{len(failures)} of the {reps} bootstrap refits failed. The first: {failures[0]}")
    return Replicates(np.array([outcome for outcome in outcomes if not isinstance(outcome, str)]), failures)


def draw_estimates(
    model: Model,
    valid: Array,
    method: str,
    search: Search,
    reps: int,
    rng: Seed = None,
    n_jobs: int | None = None,
    *,
    made_valid: bool = False,
) -> Replicates:
    """The estimates on samples drawn at a valid point, a row each. `made_valid` gives their own valid points."""
    refit = Refit.near(valid, model, method, search._replace(tolerance=_CLOSE_ENOUGH))
    return replicate(refit.valid_point if made_valid else refit.params, model, valid, reps, rng, n_jobs)


def _run_batch(
    statistic: Callable[..., Any], draw: Callable[[np.random.Generator], tuple[Array, ...]], batch: tuple[int, int]
) -> list[Any]:
    rng, outcomes = np.random.default_rng(batch[0]), []
    with np.errstate(all="ignore"):
        for _ in range(batch[1]):
            try:
                outcomes.append(statistic(*draw(rng)))
            except (ValueError, np.linalg.LinAlgError) as error:
                outcomes.append(str(error))
    return outcomes


def _samplers(model: Model, fitted: Model | None, params: Array) -> tuple[Sampler, Sampler | int | None]:
    """How to draw the model's sample and the fitted one. Where that is the start of the other, it is a length."""
    own = partial(_with_gaps, _sampler(model, params), np.isnan(model.sample.y))
    if fitted is None:
        return own, None
    if np.array_equal(fitted.sample.y, model.sample.y[: len(fitted.sample.y)], equal_nan=True):
        return own, len(fitted.sample.y)
    return own, partial(_with_gaps, _sampler(fitted, params), np.isnan(fitted.sample.y))


def _draw_samples(own: Sampler, fitted: Sampler | int | None, rng: np.random.Generator) -> tuple[Array, ...]:
    y = own(rng)
    if fitted is None:
        return (y,)
    return y, y[:fitted] if isinstance(fitted, int) else fitted(rng)


def _with_gaps(draw: Sampler, missing: Array, rng: np.random.Generator) -> Array:
    return np.where(missing, np.nan, draw(rng))


def _sampler(model: Model, params: Array) -> Sampler:
    """Draws from the stationary model or, where there is none, paths from the sample's own first rows."""
    try:
        model.family.draw(params, np.random.default_rng(0))
    except ValueError:
        known = max(int(model.sample.rows.argmax()), 1)
        past, horizon = replay(model.source, known, None)
        return partial(_continue, model.on(past), params, horizon)
    return partial(model.family.draw, params)


def _continue(start: Model, params: Array, horizon: Any, rng: np.random.Generator) -> Array:
    return np.concatenate([start.sample.y, start.family.simulate(params, horizon, Simulation(1, rng))[..., 0].T])
