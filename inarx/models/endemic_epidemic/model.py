"""The endemic-epidemic model of counts in several regions."""

from collections.abc import Iterable
from typing import Any, Self, Unpack, cast

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.base.model import Model
from inarx.base.sample import Sample
from inarx.estimation.layout import lags_in
from inarx.inputs.options import check_keywords, read_choice, read_lags, read_law
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import TableOptions, TableSettings
from inarx.laws.count_law import CountLaw
from inarx.models.endemic_epidemic.estimators import region_mle
from inarx.models.endemic_epidemic.family import RegionFamily
from inarx.models.endemic_epidemic.reading import BY_SERIES, ROLES, parts_in_use, read_data, split_formulas
from inarx.models.endemic_epidemic.results import EndemicEpidemicResults
from inarx.models.endemic_epidemic.structure import RegionOptions


class EndemicEpidemic(Model[EndemicEpidemicResults]):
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

    References
    ----------
    Meyer, S., Held, L. and Höhle, M. hhh4: endemic-epidemic modeling of areal count time series. Vignette of the R
    package surveillance, section 1, which credits the model to Held et al. (2005), its likelihood inference to Paul
    and Held (2011), and the power law to Meyer and Held (2014).

    Examples
    --------
    >>> import inarx
    >>> measles = inarx.datasets.load("measles")
    >>> districts = inarx.datasets.load("measles_districts")
    >>> borders = districts.drop(columns="population_share")
    >>> results = inarx.EndemicEpidemic(measles, borders == 1, districts["population_share"]).fit()
    >>> results.shares().round(2).to_dict()
    {'endemic': 0.1, 'own': 0.74, 'spread': 0.16}
    """

    family: RegionFamily
    rules = Rules(several=True, or_one=True, constant="always")
    roles = ("own", "spread", BY_SERIES)
    estimators = {"mle": region_mle}
    results_class = EndemicEpidemicResults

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
        **table_options: Unpack[TableOptions],
    ) -> None:
        # A model that is built again on a checked table gets back the regressors that are constant over time.
        kept = cast(dict[str, Any], table_options).pop("_lasting", ())
        lasting = {name: np.asarray(values, float) for name, values in kept}
        check_keywords(type(self).__name__, table_options, self.option_names())
        lags = read_lags("order", order)
        has_decay = decay is not None and bool(read_choice("decay", decay, ["power"]))
        options: dict[str, Any] = {"endemic": endemic, "own": own, "spread": spread}
        formulas = parts_in_use(options, neighbours is not None, has_decay, lags)
        if exposure is None and not isinstance(counts, Source) and table_options.get("offset") is not None:
            offset = table_options.pop("offset")
            exposure = np.exp(pd.Series(offset) if isinstance(offset, dict) else offset)
        if not isinstance(counts, Source):
            settings = TableSettings.read(table_options)
            counts, lasting = read_data(self.rules, counts, exog, exposure, formulas, settings, (id, time, target))
        law = read_law("distribution", distribution)
        self._choices = RegionOptions(formulas, lasting, neighbours, has_decay, law)
        options |= {"decay": decay, "order": lags, "distribution": distribution, "_lasting": tuple(lasting.items())}
        super().__init__(counts, hold_back=hold_back, options=options, lags=lags, **table_options)
        links = self.family.structure.links
        self.options["neighbours"] = ("links", *links[:3]) if len(links.values) else None

    def build_family(self, sample: Sample) -> RegionFamily:
        return RegionFamily(sample, self._choices)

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
        its column of counts.

        Parameters
        ----------
        formula, data, time, exposure, constant, eval_env
            As in `Model.from_formula`.
        **options
            The options of the class.

        Returns
        -------
        EndemicEpidemic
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
        parts = split_formulas({part: options.get(part, "1") for part in ROLES})
        shared = parts.pop("endemic").shared if "endemic" in parts else "1"
        options |= {f"{part}_formula": f" ~ {formula.shared}" for part, formula in parts.items()}
        return super().from_formula(
            f"{left} ~ {shared}", data, time=time, exposure=exposure, eval_env=eval_env, **options
        )

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        options = dict(options)
        if later_lags := lags_in(names, "weight"):
            options.setdefault("order", [1, *later_lags])
        series = options.pop("series", None)
        neighbours = options.get("neighbours")
        if series is None and isinstance(neighbours, pd.DataFrame):
            series = neighbours.columns
        if series is None:
            return np.zeros(nobs if neighbours is None else (nobs, np.shape(neighbours)[0])), options
        if isinstance(series, str) or not isinstance(series, Iterable):
            raise TypeError(f"series must be a list of names, not {series!r}.")
        return pd.DataFrame(0.0, index=range(nobs), columns=list(series)), options

    def term_restrictions(self) -> dict[str, Array]:
        # Free levels have no effect where they are equal.
        layout = self.family.layout
        identity = np.eye(len(layout))
        terms = np.array([layout.terms.get(name, name) for name in layout.names], object)
        restrictions: dict[str, Array] = {}
        for name, part in self.family.structure.parts.items():
            restrictions |= {term: identity[terms == term] for term in terms[layout.mask(name, f"{name}_each")]}
            block, term = ("pairs", "C(pair)") if part.levels == "pairs" else (f"{name}_levels", "C(series)")
            if part.levels != "shrunk" and len(differences := np.diff(identity[layout.places(block)], axis=0)):
                restrictions[f"{name}.{term}"] = differences
        return restrictions

    def coefficient_prefix(self, role: str) -> str:
        return "endemic." if role == "exog" else f"{role}."

    def _refuse_collinear(self, role: str, matrix: Array) -> None:
        # The columns of a regressor that is given for each series may well be alike.
        if role != BY_SERIES:
            super()._refuse_collinear(role, matrix)
