"""The mathematics of the endemic-epidemic model."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note
from inarx.base.conditional.family import ConditionalFamily, Filtered
from inarx.base.conditional.rows import Rows
from inarx.base.futures import Simulation
from inarx.base.sample import Sample
from inarx.estimation.estimable import Coordinates
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.search import Expansion, Optimum
from inarx.estimation.space import Linear, Space
from inarx.inputs.options import listed, show_lags
from inarx.inputs.tables.future import Horizon
from inarx.kernels.feedback import LARGEST_MEAN
from inarx.models.endemic_epidemic.clustering import two_way_product
from inarx.models.endemic_epidemic.future import RegionFuture
from inarx.models.endemic_epidemic.means import Means
from inarx.models.endemic_epidemic.response import RegionResponse
from inarx.models.endemic_epidemic.sample import RegionSample
from inarx.models.endemic_epidemic.structure import RegionOptions, Structure
from inarx.models.endemic_epidemic.transmission import Transmission
from inarx.predictive.laws import Prediction

# The shares of the cases that the own and the spread part are first given, and the decay.
_GUESSES = ((0.5, 0.15, 2.0), (0.1, 0.4, 0.5), (0.1, 0.02, 5.0))
# A parameter with less information than this, or a part with fewer cases in the whole sample, is all but zero.
_NO_INFORMATION = 1e-8
_NO_CASES = 1e-6
# A simulated sample starts once this share of its start is left, or after so many periods.
_FORGOTTEN = 1e-9
_LONGEST_BURN_IN = 5000
_SHRUNK = Note(
    "The shrunk levels maximise a penalised likelihood. The log-likelihood leaves the penalty out, and the "
    "information criteria count each level in full. Compare such models with backtest."
)
_GROWS = Note("The spectral radius of the average rates is 1 or more, so forecasts grow without end.")


class RegionFamily(ConditionalFamily[RegionOptions]):
    """The state is the latest rows of counts, with the oldest first."""

    pools_series = True

    def __init__(self, sample: Sample, options: RegionOptions) -> None:
        # A count has a term even if one before it is missing.
        used = ~np.isnan(sample.y)
        used[: sample.hold_back] = False
        super().__init__(sample.using(used), options)
        lags = sample.lags.tolist()
        self.title = "EndemicEpidemic" + ("" if lags == [1] else f"({show_lags(lags)})")
        self.law = options.law
        self.structure = Structure(sample, options)
        self.layout = self.structure.layout
        self.likelihood_kind = "penalised" if self.structure.shrunk else "full"

    @cached_property
    def space(self) -> Space:
        if len(self.sample.lags) < 3:
            return self.layout.space()
        return self.layout.space(Linear("sum of the lags' weights <= 1", -self.layout.join(lag_weights=1.0)[None], 1.0))

    # The recursion.

    def at(self, params: Array) -> Means:
        return Means(self.structure, params)

    @cached_property
    def regions(self) -> RegionSample:
        counts = self.y.reshape(len(self.y), len(self.sample.series))
        return RegionSample(counts, self.rows, self.structure, np.flatnonzero(self.sample.rows))

    def initial_state(self, params: Array) -> Array:
        first = self.regions.counts[0] if len(self.y) else np.zeros(len(self.sample.series))
        return np.tile(first, (self.sample.lags[-1], 1))

    def last_state(self, params: Array) -> Array:
        counts = self.regions.filled(self.transmission(params, self.rows))
        return counts[np.arange(len(counts) - self.sample.lags[-1], len(counts)).clip(0)]

    @np.errstate(all="ignore")
    def filter(self, params: Array, derivatives: bool = False) -> Filtered:
        if not derivatives:
            endemic, own, spread = self.regions.by_part(self.at(params)).values()
            return Filtered((endemic + own + spread).reshape(self.y.shape))
        means, jacobian, curvature = self.regions.filter(self.at(params))
        return Filtered(means.reshape(self.y.shape), jacobian.reshape(*self.y.shape, -1), curvature)

    @np.errstate(all="ignore")
    def paths(self, params: Array, state: Array, rows: Rows, simulation: Simulation) -> tuple[Array, Array]:
        averages = []

        def draw(row: int, means: Array) -> Array:
            if not means.max() < LARGEST_MEAN:
                raise self.failed_path(means.max(), rows.positions[row])
            averages.append(means.mean(axis=0))
            return self.law.sample(means, self.shape(params), simulation.rng, None)

        past = [np.tile(counts, (simulation.repetitions, 1)) for counts in state]
        counts = self.transmission(params, rows).simulate(past, draw)
        return counts if self.sample.rules.several else counts[..., 0], np.array(averages)

    @np.errstate(all="ignore")
    def cases_by_part(self, params: Array) -> dict[str, Array]:
        """The expected cases from each part, by period and series. They are NaN where a count has no term."""
        regions = self.regions
        parts = regions.by_part(self.at(params))
        used = np.c_[self.sample.used][regions.periods]
        return {name: np.where(used, cases[regions.periods], np.nan) for name, cases in parts.items()}

    def transmission(self, params: Array, rows: Rows | None = None) -> Transmission:
        """The rates in some rows, and by default in the periods that have a term."""
        return self.at(params).transmission(self.rows[self.regions.periods] if rows is None else rows)

    # Estimation.

    def likelihood(self, params: Array) -> Likelihood:
        if self.regions.is_complete and self.sample.nobs:
            return self.regions.complete_likelihood(self.at(params), self.law)
        return super().likelihood(params)

    @cached_property
    def shrunk_levels(self) -> dict[int, slice]:
        """The places of each set of shrunk levels, by the place of their standard deviation σ."""
        sd_places = np.flatnonzero(self.layout.mask("level_sd")).tolist()
        return {place: self.layout.places(f"{name}_levels") for place, name in zip(sd_places, self.structure.shrunk)}

    def precisions(self, params: Array) -> Array:
        """1/σ² in the places of the shrunk levels, and 0 elsewhere."""
        precisions = np.zeros(len(params))
        for sd_place, places in self.shrunk_levels.items():
            precisions[places] = params[sd_place] ** -2
        return precisions

    def penalised(self, params: Array) -> Likelihood:
        """The value, gradient and Hessian have the penalty Σb²/2σ² on the shrunk levels b. The terms do not."""
        likelihood = self.likelihood(params)
        precisions = self.precisions(params)
        likelihood.value -= precisions @ params**2 / 2
        likelihood.gradient -= precisions * params
        likelihood.hessian -= np.diag(precisions)
        return likelihood

    def coordinates(self, space: Space) -> Coordinates | None:
        return Coordinates(space, self.penalised, np.asarray, np.asarray) if self.structure.shrunk else None

    def starts(self, space: Space) -> Iterator[Array]:
        return islice(self._guesses(space), 1)

    def further_starts(self, peak: Optimum[Expansion], space: Space) -> Iterable[Array]:
        """None are needed if every rate has a part in the peak."""
        is_idle = (-peak.expansion.hessian.diagonal() < _NO_INFORMATION) & ~space.fixed
        return () if peak.converged and not is_idle.any() else islice(self._guesses(space), 1, None)

    def _guesses(self, space: Space) -> Iterator[Array]:
        """Rates that give about as many cases as there are."""
        structure = self.structure
        parts = structure.parts
        rows = self.rows
        counts = np.nan_to_num(self.regions.counts)
        sizes = ~self.regions.missing * np.c_[rows.units]
        # Half a case more keeps the rate of a series without any above zero.
        cases = counts.sum(axis=0) + 0.5
        exposures = sizes.sum(axis=0)
        level = cases.sum() / exposures.sum()
        if parts["endemic"].levels == "free":
            level = np.where(exposures > 0, cases / exposures.clip(1e-300), level)
        reach = 1.0 if structure.has_decay else structure.links.values.sum() / len(cases) or 1.0
        for number, (own, spread, decay) in enumerate(_GUESSES):
            endemic = 1 - own * ("own" in parts) - spread * ("spread" in parts)
            rates = {"endemic": endemic * level, "own": own, "spread": spread / reach}
            blocks: dict[str, Array | float] = {}
            for name, part in parts.items():
                blocks |= part.start(rates[name], rows)
            if number == 0 and parts["endemic"].has_intercept:
                # The course of all the cases together shows the seasons, which saves Newton's method some steps.
                seen = sizes.any(axis=1)
                course = (counts[seen].sum(axis=1) + 0.5) / sizes[seen].sum(axis=1)
                blocks |= parts["endemic"].pattern(np.log(endemic * course), rows[seen])
            start = self.layout.join(**blocks, decay=decay, lag_weights=0.7 / len(structure.lags), level_sd=0.5)
            yield self.with_shape(start, space)

    @property
    def cells(self) -> int:
        """The scores are added up by period as they are made, so no count has a row of its own."""
        size = len(self.layout)
        return 10 * self.sample.y.size + 3 * size * len(self.sample.y) + 50 * size**2

    def score_variance(self, estimate: Estimate, method: str) -> tuple[Array, int | None]:
        return two_way_product(self, estimate)

    # After the sample.

    @np.errstate(all="ignore")
    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        if not len(self.y):
            raise ValueError("Too few values: a forecast needs at least one observed count.")
        rows = self.future_rows(horizon)
        paths = partial(self.future_paths, params, horizon, simulation)
        rates = self.transmission(params, rows)
        future = RegionFuture(rates, self.last_state(params), horizon.steps, self.law, self.shape(params), paths)
        self.check_means(future.all_means, rows)
        prediction = future.predict_sums(None, np.ones(horizon.steps, bool))
        if not (replaced := int(self.regions.missing[-self.sample.lags[-1] :].sum())):
            return prediction
        note = (
            f"The forecast starts from {replaced} missing counts, which it takes to equal their means. Its "
            "distributions leave out that uncertainty."
        )
        return prediction._replace(notes=(note,))

    def burn_in(self, params: Array) -> int:
        """If cases multiply at the first period's rates, there is no stationary start, and the first row serves."""
        radius = self.transmission(params, self.periods[:1]).spectral_radii()[0]
        # Each generation of cases keeps this share of the start, and takes at most the longest lag.
        generations = np.log(_FORGOTTEN) / np.log(max(radius, _FORGOTTEN)) if radius < 1 else 0.0
        return int(min(np.ceil(generations) * self.sample.lags[-1], _LONGEST_BURN_IN))

    def acf(self, params: Array, largest_lag: int) -> Array:
        if self.transmission(params, self.rows.average(1)).average_reaches_one():
            raise ValueError("The spectral radius is 1 or more, so the model is not stationary, and has no acf.")
        return super().acf(params, largest_lag)

    # What a user should know.

    def response(self) -> RegionResponse:
        return RegionResponse(self)

    def notes(self, params: Array) -> list[Note]:
        notes = super().notes(params)
        if not self.sample.nobs:
            return notes
        rates = self.transmission(params)
        notes += self._vanished_parts(params, rates)
        if self.structure.shrunk:
            notes.append(_SHRUNK)
        if rates.average_reaches_one():
            notes.append(_GROWS)
        return notes

    def _vanished_parts(self, params: Array, rates: Transmission) -> Iterator[Note]:
        structure = self.structure
        cases = self.cases_by_part(params)
        series = np.array(structure.series, object)
        links = structure.links
        for name, part in structure.parts.items():
            vanished = np.nansum(cases[name], axis=0) < _NO_CASES
            if vanished.all():
                cure = {"own": " Pass own=None to leave it out.", "spread": " The model may do without neighbours."}
                text = f"The {name} part is all but zero, on the model's boundary, so its coefficients mean little."
                yield Note(text + cure.get(name, ""), BoundaryWarning)
            elif part.levels == "free" and vanished.any():
                yield Note(
                    f"The {name} part is all but zero in {listed(series[vanished])}, whose free levels and their "
                    "standard errors therefore mean little. Levels from shrunk(series) stay finite."
                )
            elif part.levels == "pairs":
                totals = np.nansum(self.regions.counts, axis=0)
                passed = rates.weights[links.sources, links.targets] * totals[links.sources]
                reach = np.broadcast_to(rates.spread.max(axis=0), len(series))[links.targets]
                if (idle := passed * reach < _NO_CASES).any():
                    pairs = series[links.sources[idle]] + "." + series[links.targets[idle]]
                    text = (
                        f"The spread is all but zero in the pairs {listed(pairs)}, on the model's boundary, so their "
                        "levels and standard errors mean little."
                    )
                    yield Note(text, BoundaryWarning)
