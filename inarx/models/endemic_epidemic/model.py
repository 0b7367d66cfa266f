"""The endemic-epidemic model of counts in several regions."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from inarx._limits import check_rows, check_size
from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.conditional import ConditionalModel, Filtered, Row
from inarx.base.conditional.rows import Rows
from inarx.base.conditional.stepping import LARGEST_MEAN, are_valid, invalid_mean
from inarx.base.specification import Search, Simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Blocks, ParameterLayout, lags_in
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.space import Linear
from inarx.inputs.formulas.formula import caller_namespace
from inarx.inputs.options import check_keywords, read_choice, read_lags, show_lags
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.reading import read_formula
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import MODEL_OPTIONS, TableOptions, TableSettings
from inarx.laws.count_law import CountLaw
from inarx.models.endemic_epidemic.estimators import fit_free, fit_shrunk
from inarx.models.endemic_epidemic.formulas import ROLES, split_formula
from inarx.models.endemic_epidemic.future import RegionFuture
from inarx.models.endemic_epidemic.means import Means, Structure
from inarx.models.endemic_epidemic.notes import fit_notes
from inarx.models.endemic_epidemic.reading import BY_SERIES, read_data
from inarx.models.endemic_epidemic.response import RegionResponse
from inarx.models.endemic_epidemic.results import EndemicEpidemicResults
from inarx.models.endemic_epidemic.sample import Piece, RegionSample, complete_likelihood
from inarx.models.endemic_epidemic.setup import build_structure, parts_in_use
from inarx.models.endemic_epidemic.starts import first_guesses
from inarx.models.endemic_epidemic.terms import term_restrictions
from inarx.models.endemic_epidemic.transmission import Transmission
from inarx.predictive.laws import Prediction

# A simulated sample starts once this share of its start is left, or after so many periods.
_FORGOTTEN, _LONGEST_BURN_IN = 1e-9, 5000


class EndemicEpidemic(ConditionalModel):
    """Counts in regions that infect themselves and each other, as in R's ``surveillance::hhh4``.

    Given the past, the counts of one period are independent, and that of series i has the mean::

        exposure_it·exp(endemic_it) + exp(own_it)·y_{i,t−1} + exp(spread_it)·Σ_{j≠i} w_ji·y_{j,t−1}

    The likelihood is conditional on the first rows, and `nobs` counts periods. A missing count is replaced by its
    conditional mean. The only method of `fit` is "mle".

    Parameters
    ----------
    counts : DataFrame, Series or array_like
        A column a series.
    neighbours : DataFrame, array or sparse matrix, optional
        Row j, column i is the weight w_ji of j's cases in i's mean. A frame is matched by name, and any other
        matrix is in the order of the series. The diagonal is not used. Without neighbours there is no spread.
    exposure : Series, DataFrame or array_like, optional
        A Series by name, which holds for all periods; a frame like `counts`; or one column for all the series.
    endemic, own, spread : str or None
        The right side of a formula for the log of each rate. None or "0" switches the own or the spread part off.
        ``C(series)`` gives each series a free level, and ``shrunk(series)`` a level that is shrunk toward their
        mean. In `spread`, ``C(pair)`` gives each link its own.
    decay : {None, "power"}
        With "power", `neighbours` holds distances, and w_ji is in proportion to distance^−``decay``. Each row of
        weights adds up to 1. A distance of 0 or infinity is no link.
    distribution : str or CountLaw
        Any law of unbounded counts. Its shape is the same in all the series.
    id, time, target : str, optional
        The columns of the series' names, the dates and the counts, if `counts` is a long table. The formulas and
        `exposure` may then name its other columns.
    exog : DataFrame or dict, optional
        The regressors that the formulas name. In a dict, one may be a Series by name or a frame like `counts`.
    order : int or list of int
        The number of lags, or the lags themselves. y_{t−1} becomes their weighted mean, with the fitted weights
        ``weight.L2`` and so on. The first lag has the rest.
    hold_back, **table_options
        As for every `Model`.

    Notes
    -----
    `generate_sample` takes the names of the series from `neighbours`, or from its option ``series``.
    """

    rules = Rules(several=True, or_one=True, constant="always")
    roles = ("own", "spread", BY_SERIES)
    _methods = ("mle",)
    results_class = EndemicEpidemicResults
    _pools_series = True
    vectorized = True

    def __init__(
        self,
        counts: Any,
        neighbours: Any = None,
        exposure: Any = None,
        endemic: str = "1",
        own: str | None = "1",
        spread: str | None = "1",
        decay: str | None = None,
        distribution: str | CountLaw = "negbin",
        *,
        id: str | None = None,
        time: str | list[str] | None = None,
        target: str | None = "y",
        exog: Any = None,
        order: Any = 1,
        hold_back: int | None = None,
        _lasting: Iterable[tuple[str, Any]] = (),
        **table_options: Unpack[TableOptions],
    ) -> None:
        check_keywords(type(self).__name__, table_options, self.option_names())
        lags = read_lags("order", order)
        has_decay = decay is not None and bool(read_choice("decay", decay, ["power"]))
        formulas = parts_in_use(endemic, own, spread, neighbours is not None, has_decay, lags)
        lasting = {name: np.asarray(values, float) for name, values in _lasting}
        if exposure is None and not isinstance(counts, Source) and table_options.get("offset") is not None:
            offset = table_options.pop("offset")
            exposure = np.exp(pd.Series(offset) if isinstance(offset, dict) else offset)
        if not isinstance(counts, Source):
            settings = TableSettings.read(table_options)
            counts, lasting = read_data(self.rules, counts, exog, exposure, formulas, settings, (id, time, target))
        self.rules, self._lags = counts.recipe.rules, np.array(lags or [1], np.int64)
        options: dict[str, Any] = {"endemic": endemic, "own": own, "spread": spread, "decay": decay, "order": lags}
        options |= {"distribution": distribution, "_lasting": tuple(lasting.items())}
        super().__init__(counts, distribution=distribution, hold_back=hold_back, _options=options, **table_options)
        self._structure: Structure = build_structure(self._source, formulas, lasting, neighbours, has_decay, self._lags)
        links = self._structure.links
        self.options["neighbours"] = None if links is None else ("links", *links)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: str | list[str] | None = None,
        exposure: Any = None,
        constant: bool = True,
        eval_env: Any = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a frame. The formula names the series on its left and the endemic part on its right.

        ``own=`` and ``spread=`` may read the frame's columns too. With ``id=`` the frame is long, and the left side is
        its column of counts. The other arguments are those of `Model.from_formula`.
        """
        check_keywords(f"{cls.__name__}.from_formula", options, [n for n in cls.option_names() if n != "exog"])
        if not isinstance(formula, str) or "~" not in formula:
            raise ValueError(f'The formula must name the series on its left, as in "a + b ~ 1", but is {formula!r}.')
        left, right = (side.strip() for side in formula.split("~", 1))
        if options.setdefault("endemic", right) != right and right != "1":
            raise ValueError(f"The endemic part is given twice, as {right!r} and {options['endemic']!r}. Keep one.")
        if not constant:
            options["endemic"] += " - 1"
        if options.get("id") is not None:
            return cls(data, exposure=exposure, time=time, target=left or None, **options)
        formulas = {}
        for part, role in ROLES.items():
            if split := split_formula(part, options.get(part, "1"), ()):
                formulas[role] = f"{left if part == 'endemic' else ''} ~ {split.shared}"
        formulas.setdefault("exog", f"{left} ~ 1")
        settings, caller = TableSettings.read(options), caller_namespace(eval_env)
        source = read_formula(
            cls.rules,
            formulas,
            data,
            caller,
            time=time,
            exposure=exposure,
            settings=settings,
            constant=True,
            offset=options.get("offset"),
        )
        return cls(
            source, **{name: value for name, value in options.items() if name not in MODEL_OPTIONS or name == "family"}
        )

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        options = dict(options)
        if later_lags := lags_in(names, "weight"):
            options.setdefault("order", [1, *later_lags])
        series, neighbours = options.pop("series", None), options.get("neighbours")
        if series is None and isinstance(neighbours, pd.DataFrame):
            series = neighbours.columns
        if series is None:
            return np.zeros(nobs if neighbours is None else (nobs, np.shape(neighbours)[0])), options
        if isinstance(series, str) or not isinstance(series, Iterable):
            raise TypeError(f"series must be a list of names, not {series!r}.")
        return pd.DataFrame(0.0, index=range(nobs), columns=list(series)), options

    # The hooks of a conditional model. The state is the latest rows of counts, with the oldest first.

    def layout(self) -> ParameterLayout:
        return self._structure.layout()

    def constraints(self, layout: ParameterLayout) -> Sequence[Linear]:
        if len(self._lags) < 3:
            return ()
        return [Linear("sum of the lags' weights <= 1", -layout.mask("lag_weights")[None].astype(float), 1.0)]

    def starts(self, layout: ParameterLayout) -> Iterable[Array]:
        return first_guesses(self._structure, layout, self._sample)

    def _blocks(self, params: Array) -> Blocks:
        p = super()._blocks(params)
        p.means = self._at(params)
        return p

    def initial_state(self, p: Blocks) -> tuple[Array, ...]:
        first = self._sample.counts[0] if self._end else np.zeros(len(self._structure.series))
        return (first,) * int(self._lags[-1])

    def mean(self, p: Blocks, state: tuple[Array, ...], row: Row) -> Array:
        matrices = {role: values[None] for role, values in row.regressors.items()}
        rates = p.means.transmission(Rows(np.array([row.t]), matrices, np.array([row.exposure]), False))
        means = rates.endemic[0] + rates.passed_on(0, rates.weighted_past(state, len(state)))
        return means if self.rules.several else means[..., 0]

    def update(self, p: Blocks, state: tuple[Array, ...], y: Any, row: Row) -> tuple[Array, ...]:
        return *state[1:], y if self.rules.several else np.asarray(y)[..., None]

    def filter(self, params: Array, derivatives: bool) -> Filtered:
        shape = (self._end, *self._y.shape[1:])
        with np.errstate(all="ignore"):
            if not derivatives:
                return Filtered(self._sample.expected(self._at(params)).reshape(shape))
            means, jacobian, curvature, _ = self._sample.filter(self._at(params))
        assert jacobian is not None
        return Filtered(means.reshape(shape), jacobian.reshape(*shape, -1), curvature)

    def _last_state(self, params: Array) -> tuple[Array, ...]:
        return tuple(self._sample.last_counts(self._at(params)))

    # The sample.

    def _at(self, params: Array) -> Means:
        return Means(self._structure, self._layout, params)

    @cached_property
    def _sample(self) -> RegionSample:
        counts = self._y[: self._end].reshape(self._end, len(self._structure.series))
        return RegionSample(counts, self._periods[: self._end], self._lags)

    def _find_used(self) -> Array:
        """A count has a term even if one before it is missing."""
        used = ~np.isnan(self._y)
        used[: self.hold_back] = False
        return used

    def term_restrictions(self) -> dict[str, Array]:
        return term_restrictions(self._structure, self._layout)

    def coefficient_prefix(self, role: str) -> str:
        return "endemic." if role == "exog" else f"{role}."

    def _refuse_collinear(self, role: str, matrix: Array) -> None:
        # The columns of a regressor that is given for each series may well be alike.
        if role != BY_SERIES:
            super()._refuse_collinear(role, matrix)

    def _cases_by_part(self, params: Array) -> dict[str, Array]:
        """The expected cases from each part, by period and series. They are NaN where a count has no term."""
        rows = self._rows[: self._end]
        used = self._used[: self._end][rows].reshape(self.nobs, len(self._structure.series))
        with np.errstate(all="ignore"):
            parts = self._sample.by_part(self._at(params))
        return {name: np.where(used, cases[rows], np.nan) for name, cases in parts.items()}

    def _mean_response(self) -> RegionResponse:
        return RegionResponse(self)

    def _transmission(self, params: Array) -> Transmission:
        """The rates in the periods that have a term."""
        return self._at(params).transmission(self._periods[np.flatnonzero(self._rows)])

    # Estimation.

    @cached_property
    def _pieces(self) -> list[Piece]:
        return self._sample.pieces(self._structure, np.flatnonzero(self._rows))

    def _likelihood(self, params: Array) -> Likelihood:
        if not (self._sample.is_complete and self.nobs):
            return super()._likelihood(params)
        return complete_likelihood(self._pieces, self._at(params), self.law, self._layout.places("shape"))

    def _check_size(self, method: str) -> None:
        job, size = f"The fit of {self._title}", len(self._layout)
        periods, series = len(self._y), len(self._structure.series)
        check_size(job, size, "the parameters", 1_500, "Use fewer series, or fewer parts with a level for each.")
        if np.isnan(self._y).any():
            # A missing count passes its derivatives on, so every count has one in every parameter.
            cell_bytes, cell_microseconds = 150 + 32 * size, 5.0 + 2 * size
        else:
            # The series' own levels cost no more than one parameter.
            shared = size % series if size >= series > 20 else size
            cell_bytes, cell_microseconds = 100 + 16 * len(self._lags), 5 + 0.3 * shared + 2.5 * len(self._lags)
        links = 0 if self._structure.links is None else len(self._structure.links.sources)
        row_microseconds = series * cell_microseconds + links * (0.03 if self.options["decay"] else 0.003)
        cure = "Use fewer periods, series or parameters."
        check_rows(job, periods, series * cell_bytes + 24 * size, row_microseconds, cure)

    def _fit_mle(self, search: Search) -> Estimate:
        starts, layout = self._starts(search.space), self._layout
        if not self._structure.shrunk:
            return fit_free(self._likelihood, starts, search)
        sd_places = np.flatnonzero(layout.mask("level_sd")).tolist()
        levels = {place: layout.places(f"{name}_levels") for place, name in zip(sd_places, self._structure.shrunk)}
        return fit_shrunk(self._likelihood, starts, search, levels)

    @property
    def _ratio_has_chi2_law(self) -> bool:
        return not self._structure.shrunk

    # After the sample.

    def _future(self, params: Array, horizon: Horizon, simulation: Simulation) -> RegionFuture:
        if not self._end:
            raise ValueError("Too few values: a forecast needs at least one observed count.")
        means, rows = self._at(params), self._future_rows(horizon)
        simulate = partial(self._simulate_by_series, params, horizon, simulation)
        with np.errstate(all="ignore"):
            rates, past = means.transmission(rows), self._sample.last_counts(means)
            future = RegionFuture(rates, past, horizon.steps, self.law, means.p.shape, simulate)
        if not (valid := are_valid(future.all_means, None)).all():
            row = int(rows.positions[valid.all(axis=1).argmin()])
            raise invalid_mean(future.all_means[~valid][0], self._source.table.calendar.label(row))
        return future

    def _simulate_by_series(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._simulate_future(params, horizon, simulation)[0]

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        prediction = self._future(params, horizon, simulation).predict_sums(None, np.ones(horizon.steps, bool))
        if not (replaced := int(self._sample.missing[-self._lags[-1] :].sum())):
            return prediction
        note = (
            f"The forecast starts from {replaced} missing counts, which it takes to equal their means. Its "
            "distributions leave out that uncertainty."
        )
        return prediction._replace(notes=(note,))

    def _run_from_start(
        self, params: Array, rows: Rows, repetitions: int, rng: np.random.Generator, burn_in: int
    ) -> Array:
        """As the hooks would, but with the rates of all the periods worked out at once."""
        p, label = self._blocks(params), self._source.table.calendar.label

        def draw(row: int, means: Array) -> Array:
            if not means.max() < LARGEST_MEAN:
                raise invalid_mean(means.max(), f"{label(int(rows.positions[row]))}, on a simulated path")
            return self.law.sample(means, p.shape, rng, None)

        past = [np.tile(counts, (repetitions, 1)) for counts in self.initial_state(p)]
        with np.errstate(all="ignore"):
            counts = p.means.transmission(rows).simulate(past, np.arange(-burn_in, len(rows)).clip(0), draw)[burn_in:]
        return counts if self.rules.several else counts[..., 0]

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        """If cases multiply at the first period's rates, there is no stationary start, and the first row serves."""
        radius = self._at(params).transmission(self._periods[:1]).spectral_radii()[0]
        # Each generation of cases keeps this share of the start, and takes at most the longest lag.
        generations = np.log(_FORGOTTEN) / np.log(max(radius, _FORGOTTEN)) if radius < 1 else 0.0
        return self._draw_by_hooks(params, rng, int(min(np.ceil(generations) * self._lags[-1], _LONGEST_BURN_IN)))

    def _acf(self, params: Array, largest_lag: int) -> Array:
        if self._at(params).transmission(self._periods[: self._end].average(1)).average_reaches_one():
            raise ValueError("The spectral radius is 1 or more, so the model is not stationary, and has no acf.")
        return super()._acf(params, largest_lag)

    # What a user should know.

    @property
    def _title(self) -> str:
        return "EndemicEpidemic" + ("" if self._lags.tolist() == [1] else f"({show_lags(self._lags)})")

    def _notes(self, params: Array) -> list[Note]:
        notes = super()._notes(params)
        if not self.nobs:
            return notes
        return notes + fit_notes(self._structure, self._cases_by_part(params), self._transmission(params), self._sample)
