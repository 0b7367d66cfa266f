"""The class from which every model derives."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import pandas as pd

from inarx._limits import MAX_ROWS
from inarx._registry import register
from inarx._typing import Array, Seed
from inarx._warnings import warn
from inarx.base.constraints import read_constraints
from inarx.base.cov_types import read_covariance
from inarx.base.fit import Fit, record_fit
from inarx.base.habits import NotOffered, check_family, check_fit_keywords, check_model_keywords, read_method
from inarx.base.model_view import ModelView
from inarx.base.results import Results
from inarx.base.specification import Search, Specification
from inarx.estimation.space import Space
from inarx.inputs.formulas.formula import caller_namespace
from inarx.inputs.options import read_flag, read_params, read_rng, read_whole
from inarx.inputs.tables.reading import read_arrays, read_formula
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import MODEL_OPTIONS, TableOptions, TableSettings

_FIT_OPTIONS = ("method", "cov_type", "cov_kwds", "start_params", "fixed", "maxiter", "use_t", "scale", "disp")
# Every subclass of Model, by name. A saved file can name these classes and no others.
MODELS: dict[str, Any] = {}


class Model(ModelView):
    """The base of all models.

    Parameters
    ----------
    endog : array_like
        The series. A pandas index gives the dates, and NaN marks a missing value.
    exog : array_like, optional
        Regressors, a column each.
    exposure : array_like, optional
        Positive sizes, such as the population at risk, that scale the rate. 0 marks a known closure.
    offset : array_like, optional
        The logarithm of an exposure. With both, the rate is scaled by their product.
    missing : {"none", "drop", "raise"}
        By default a missing count is allowed, and a missing regressor is an error. "drop" makes the count of such a
        row missing, and leaves the period in its place. "raise" refuses a missing count too.
    family : statsmodels Family, optional
        Accepted from a GLM's script where it agrees with the model's law and link. It changes nothing.
    hold_back : int, optional
        The number of leading rows to leave out of the fit's criterion. By default, as few as the model needs.
    gaps : {"error", "missing", "zero"}
        What absent dates mean.
    freq : str, offset or int, optional
        The spacing of the dates, where they don't show it. With duplicates="sum", the periods within which to add up.
    duplicates : {"error", "sum"}
        What several rows in one period mean. With "sum", a series of timestamps alone is a log whose rows are counted.
    negative : {"error", "zero", "missing"}
        What becomes of a period's count if it is negative, as after returns or corrections.
    cumulative : bool
        Whether the series holds running totals. The counts are then their differences, and the first is missing.
    carry : bool or list of str
        The regressors whose last known value holds where they have none. True means all, and the exposure.
    constant : bool
        Whether to add a constant to the regressors. One that is the model's own, such as INGARCH's ``omega``,
        stays in any case: hold it with ``fit(fixed=...)``.

    Attributes
    ----------
    param_names : list of str
    nobs : int
        The number of terms in the fit's criterion.
    """

    _results_class: ClassVar[type[Results]] = Results
    # Further sets of regressors, by role. The role "r" comes as `r_exog`, or as `r_formula` beside a formula.
    _roles: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        _options: dict[str, Any],
        _other_exog: Mapping[str, Any] | None = None,
        _trials: Any = None,
        **table_options: Unpack[TableOptions],
    ) -> None:
        if table_options.keys() - MODEL_OPTIONS:
            check_model_keywords(type(self).__name__, table_options, self._option_names())
        # statsmodels' own __init__ is passed over: it would read the data again, and more leniently.
        if not isinstance(endog, Source):
            others = {role: values for role, values in (_other_exog or {}).items() if values is not None}
            settings = TableSettings.read(table_options)
            rules, exposure = self._rules_and_sizes(exposure, _trials)
            endog = read_arrays(
                rules, endog, {"exog": exog, **others}, exposure, settings, constant, table_options.get("offset")
            )
        elif table_options.get("offset") is not None:
            raise ValueError(f"{type(self).__name__} takes no offset here. Pass its exponential as exposure=.")
        Specification.__init__(self, endog, hold_back, _options)
        if (family := table_options.get("family")) is not None:
            check_family(family, self._family_law(), _options.get("link", "log"))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        register(MODELS, cls)

    @classmethod
    def _rules_and_sizes(cls, exposure: Any, trials: Any) -> tuple[Rules, Any]:
        """The rules by which to read the data, and what goes in the place of the exposure."""
        rules = cls._rules if trials is None else cls._rules._replace(bounded=True)
        if rules.bounded and not rules.trials:
            raise ValueError(f"{cls.__name__} takes no trials. INGARCH and GLARMA do.")
        return rules, rules.exposure_or_trials(exposure, trials)

    @classmethod
    def _option_names(cls) -> list[str]:
        """The names of the keyword arguments that the class takes beside the counts."""
        names: list[str] = []
        for family in cls.__mro__:
            if "__init__" in vars(family):
                # The first two are `self` and the counts.
                parameters = list(inspect.signature(vars(family)["__init__"]).parameters.values())
                names += [one.name for one in parameters[2:] if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
                # A subclass that passes its other keywords on takes those of its parent too.
                if parameters[-1].kind is not inspect.Parameter.VAR_KEYWORD or parameters[-1].name == "table_options":
                    break
        return [name for name in dict.fromkeys([*names, *MODEL_OPTIONS]) if not name.startswith("_")]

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
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            A patsy formula. It may use ``trend()``, ``fourier(period, harmonics)``, ``season(period)``,
            ``step(when)``, ``ramp(when)``, ``pulse(when, decay=0)`` and ``holiday("US")``, which extend into the
            future by themselves, and ``lag(x, lags)``. A period is a number of rows, "day", "week" or "year".
        data : DataFrame
        time : str or list of str, optional
            The column of dates, when they are not the index, or several, such as ``["year", "week"]``.
        exposure : str or array_like, optional
            The exposure, or the name of its column. An `offset` may be a name too.
        constant
            As for the class.
        eval_env : int or dict
            Where to find names that are not columns: so many frames above the caller, or in a dict.
        **options
            The options of the class, `gaps` and the others that say how a table is read among them.
        """
        extra = [f"{role}_formula" for role in cls._roles]
        if options:
            known = [name for name in cls._option_names() if not name.endswith("exog")]
            check_model_keywords(f"{cls.__name__}.from_formula", options, [*known, "time", *extra])
        formulas = {"exog": formula}
        for role, keyword in zip(cls._roles, extra):
            if (text := options.pop(keyword, None)) is not None:
                formulas[role] = text
        caller = caller_namespace(eval_env)
        rules, exposure = cls._rules_and_sizes(exposure, options.pop("trials", None))
        source = read_formula(
            rules,
            formulas,
            data,
            caller,
            time=time,
            exposure=exposure,
            settings=TableSettings.read(options),
            constant=constant,
            offset=options.get("offset"),
        )
        return cls(
            source, **{name: value for name, value in options.items() if name not in MODEL_OPTIONS or name == "family"}
        )

    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        fixed: Mapping[str, float] | None = None,
        maxiter: int = 200,
        use_t: bool | None = False,
        use_correction: bool | None = None,
        scale: str | float | None = None,
        disp: bool | int = False,
        full_output: bool | int = True,
        _ties: Array | None = None,
        **unknown: Any,
    ) -> Results:
        """Estimate the parameters.

        Parameters
        ----------
        method : str, optional
            One of the methods that the class lists. The first is the default.
        cov_type : {"sandwich", "oim", "hac", "bootstrap", "opg", "cluster"}
            V⁻¹WV⁻ᵀ/n, the default; the inverse of the observed information; the sandwich with a Bartlett-weighted W;
            the covariance of the estimates on samples drawn from the fit, with percentile intervals; W⁻¹/n; or the
            sandwich with W from sums within groups. statsmodels' "HC0", "nonrobust" and "HAC" name the first three,
            and "HC1" is "HC0" times n/(n − k).
        cov_kwds : dict, optional
            For "hac": ``maxlags``, ``kernel`` and ``use_correction``. For "cluster": ``groups``, ``use_correction`` and
            ``df_correction``. For "bootstrap": ``reps`` (1000), ``rng`` (a fixed seed) and ``n_jobs``.
        start_params : dict, Series or array_like, optional
            Where the search starts. An estimate in closed form, such as that of "yule_walker", does not depend on it.
        fixed : dict, optional
            Parameters to hold at given values, for a restricted fit.
        maxiter : int
            The most Newton steps to take. An estimate in closed form takes none.
        use_t : bool
            Whether tests and intervals use Student's t in place of the normal law. See `Results.use_t`.
        use_correction : bool, optional
            The same as in `cov_kwds`: whether to apply statsmodels' small-sample factor.
        scale : "X2" or float, optional
            As in a quasi-Poisson GLM, multiply the "oim" covariance by the Pearson dispersion or by a number.
        disp : bool
            Whether to print how the search ended.
        full_output : bool
            Accepted as in statsmodels. `Results.mle_retvals` is there either way.
        """
        check_fit_keywords(unknown, _FIT_OPTIONS)
        method = read_method(method, self._methods)
        self._check_size(method)
        cov_type = ("sandwich" if scale is None else "nonrobust") if cov_type is None else cov_type
        beside = {"use_correction": use_correction, "scale": scale}
        cov_type, cov_kwds = read_covariance(self, method, cov_type, cov_kwds, **beside)
        use_t = use_t is not None and read_flag("use_t", use_t)
        space = self._space if fixed is None else self._restrict(fixed)
        space = space if _ties is None else replace(space, ties=_ties)
        start = None if start_params is None else read_params("start_params", start_params, space.names)
        if start is not None and method == "mle":
            start = self._check_valid("start_params", np.where(space.fixed, space.lower, start))
        search = Search(space, start, read_whole("maxiter", maxiter, 1))
        estimate = self._estimate(method, search)
        results = self._results_class(
            self, record_fit(self, estimate, method, search, cov_type, cov_kwds), estimate.llf
        )
        if use_t:
            results.use_t = True
        if disp:
            ending = "Converged" if results.converged else "Did not converge"
            print(f"{ending} in {estimate.iterations} iterations. {self._likelihood_name}: {results.llf:.6f}")
        warn(results._notes)
        return results

    def fit_constrained(self, constraints: Any, start_params: Any = None, **options: Any) -> Results:
        """Estimate the parameters under linear equalities. The other arguments are those of `fit`.

        Parameters
        ----------
        constraints : str, dict or (R, q)
            Such as ``"law = 0, cos12.1 = sin12.1"``, values by name, or the equations R·params = q. Those that tie
            several parameters together need maximum likelihood.
        """
        if options.pop("fixed", None) is not None:
            raise TypeError('fit_constrained takes no fixed. Add those values to the constraints, as in "law = 0".')
        if isinstance(constraints, Mapping | pd.Series):
            return self.fit(start_params=start_params, fixed=constraints, **options)
        fixed, ties = read_constraints(constraints, self._space.names)
        return self.fit(start_params=start_params, fixed=fixed or None, _ties=ties, **options)

    fit_regularized = NotOffered("To choose among models, use inarx.auto or inarx.compare.")
    smooth = NotOffered("Write fix(params), for results at given parameters.")
    fix_params = NotOffered('Write fit(fixed={"name": value}).')

    def fix(self, params: Any) -> Results:
        """Results at the given parameters, by name or in order. Nothing is fitted, so `bse` is NaN."""
        params = self._check_valid("params", read_params("params", params, self._space.names))
        self._check_given(params)
        return self._results_class(self, Fit.given(params))

    @classmethod
    def generate_sample(cls, params: Any, nobs: int, *, rng: Seed = None, **options: Any) -> Any:
        """Simulate a series from the stationary model.

        Parameters
        ----------
        params : dict, Series or array_like
        nobs : int
        rng : int or Generator, optional
        **options
            The options of the class, `exog` and `exposure` among them.

        Returns
        -------
        Series, or a DataFrame for several series
        """
        names = [str(name) for name in params.keys()] if isinstance(params, Mapping | pd.Series) else []  # noqa: SIM118
        endog, options = cls._blank_sample(names, read_whole("nobs", nobs, 1, MAX_ROWS), options)
        model = cls(endog, **options)
        model._source.require_regressors(np.ones(len(model._y), bool))
        params = model._check_valid("params", read_params("params", params, model._space.names))
        model._check_given(params)
        table, counts = model._source.table, model._draw(params, read_rng(rng))
        counts[table.closed] = 0
        return model._label(counts, table.calendar.index)

    def predict(self, params: Any, start: Any = None, end: Any = None, **options: Any) -> Any:
        """`Results.predict` at the given parameters."""
        return self.fix(params).predict(start, end, **options)

    def _restrict(self, fixed: Any) -> Space:
        if not isinstance(fixed, Mapping | pd.Series):
            raise TypeError(f"fixed must be a dict of parameters by name, such as {{{self._space.names[0]!r}: 0}}.")
        values = read_params("fixed", dict(fixed), self._space.names, partial=True)
        held = ~np.isnan(values)
        space = self._space.holding(held, values)
        self._check_valid("The fixed values", space.nearest(np.where(held, values, 0.0)))
        return space
