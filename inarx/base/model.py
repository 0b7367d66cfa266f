"""The class from which every model derives."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, Generic, Self, TypeAlias, Unpack, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from typing_extensions import TypeVar

from inarx._errors import TooFewValuesError
from inarx._limits import MAX_ROWS, SMALLER_MODEL, check_cells
from inarx._registry import register
from inarx._typing import Array, Seed
from inarx._warnings import warn
from inarx.base.compatibility import FIT_ADVICE, MODEL_ADVICE, NotOffered, check_family, read_method, refuse_unknown
from inarx.base.cov_types import read_covariance
from inarx.base.family import Family
from inarx.base.fit import Fit, likelihood_name, record_fit
from inarx.base.inference import read_constraints, restrictions_by_name
from inarx.base.results import Results
from inarx.base.sample import Sample
from inarx.estimation.estimate import Estimate
from inarx.estimation.least_squares import best_valid, two_step_cls
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.mle import TIES_NEED_LIKELIHOOD, mle
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.formulas.formula import caller_namespace
from inarx.inputs.options import read_flag, read_params, read_rng, read_whole
from inarx.inputs.tables.reading import read_arrays, read_formula
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import MODEL_OPTIONS, TableOptions, TableSettings, documents_table_options
from inarx.laws.count_law import CountLaw

_FIT_OPTIONS = ("method", "cov_type", "cov_kwds", "start_params", "fixed", "maxiter", "use_t", "scale", "disp")
# Every subclass of Model, by name. A saved file can name these classes and no others.
MODELS: dict[str, Any] = {}
# Parameters that were printed and typed back in may miss a boundary by this much.
_PRINTING_ERROR = 1e-7

# A method of `fit`, as a function of a family.
Estimator: TypeAlias = Callable[[Any, Search], Estimate]
# The class of what a model's `fit` returns, so that an editor knows its own methods.
ModelResults = TypeVar("ModelResults", bound=Results, default=Results, covariant=True)


@documents_table_options
class Model(LikelihoodModel, ABC, Generic[ModelResults]):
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
        Accepted from a GLM's script where it agrees with the model's link. `Poisson()` names that law.
    hold_back : int, optional
        The number of leading rows to leave out of the fit's criterion. By default, as few as the model needs.
    constant : bool
        Whether to add a constant to the regressors. One that is the model's own, such as INGARCH's ``omega``,
        stays in any case: hold it with ``fit(fixed=...)``.

    Attributes
    ----------
    param_names : list of str
    nobs : int
        The number of terms in the fit's criterion.
    family : Family
        The mathematics, on arrays.
    sample : Sample
        The data, as arrays.
    options : dict
        The plain keyword arguments from which the model is built again on other data, or from a saved file.

    Notes
    -----
    A subclass reads its own keywords, passes them on as `options` with the `lags` that a term needs, and writes
    `build_family`.
    """

    # What a class of models states about itself. The first of the estimators is the default method of `fit`.
    rules: Rules = Rules()
    estimators: ClassVar[Mapping[str, Estimator]] = {"mle": mle, "cls": two_step_cls}
    results_class: type[ModelResults] = cast(Any, Results)
    # Further sets of regressors, by role. The role "r" comes as `r_exog`, or as `r_formula` beside a formula.
    roles: ClassVar[tuple[str, ...]] = ()
    # The option that names the law, if it may be None. The family is then the Poisson or binomial one until `fit`.
    law_option: ClassVar[str | None] = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        trials: Any = None,
        options: Mapping[str, Any] | None = None,
        lags: Sequence[int] = (),
        other_exog: Mapping[str, Any] | None = None,
        **table_options: Unpack[TableOptions],
    ) -> None:
        if table_options.keys() - MODEL_OPTIONS:
            refuse_unknown(type(self).__name__, table_options, self.option_names(), MODEL_ADVICE)
        # statsmodels' own __init__ is passed over: it would read the data again, and more leniently.
        if not isinstance(endog, Source):
            others = {role: values for role, values in (other_exog or {}).items() if values is not None}
            settings = TableSettings.read(table_options)
            rules, exposure = self.rules_and_sizes(exposure, trials)
            endog = read_arrays(
                rules, endog, {"exog": exog, **others}, exposure, settings, constant, table_options.get("offset")
            )
        elif table_options.get("offset") is not None:
            raise ValueError(f"{type(self).__name__} takes no offset here. Pass its exponential as exposure=.")
        self.options = dict(options or {})
        self.family = self.build_family(Sample.of(endog, hold_back, lags).without_idle_columns())
        self.family.check_sample()
        if (glm_family := table_options.get("family")) is not None:
            check_family(glm_family, self.family.law, self.options.get("link", "log"))
            if self.law_option is not None:
                self.options[self.law_option] = self.options[self.law_option] or "poisson"

    @abstractmethod
    def build_family(self, sample: Sample) -> Family:
        """The model's mathematics on this sample.

        Parameters
        ----------
        sample : Sample

        Returns
        -------
        Family
        """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        register(MODELS, cls)

    @classmethod
    def rules_and_sizes(cls, exposure: Any, trials: Any) -> tuple[Rules, Any]:
        """The rules by which to read the data, and what goes in the place of the exposure.

        Parameters
        ----------
        exposure, trials : array_like, str or None
            As the user gave them.

        Returns
        -------
        rules : Rules
        sizes : array_like, str or None
        """
        rules = cls.rules if trials is None else cls.rules._replace(bounded=True)
        if rules.bounded and not rules.trials:
            raise ValueError(f"{cls.__name__} takes no trials. INGARCH, GLARMA and UnobservedComponents do.")
        return rules, rules.exposure_or_trials(exposure, trials)

    @classmethod
    def option_names(cls) -> list[str]:
        """The names of the keyword arguments that the class takes beside the counts.

        Returns
        -------
        list of str
        """
        names: list[str] = []
        for base in cls.__mro__:
            if base is Model:
                names += ["exog", "exposure", "hold_back", "constant"]
                break
            if "__init__" in vars(base):
                # The first two are `self` and the counts.
                parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())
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

        Returns
        -------
        Model
            An instance of this class, ready to `fit`.
        """
        extra = [f"{role}_formula" for role in cls.roles]
        if options:
            known = [name for name in cls.option_names() if not name.endswith("exog")]
            refuse_unknown(f"{cls.__name__}.from_formula", options, [*known, "time", *extra], MODEL_ADVICE)
        formulas = {"exog": formula}
        for role, keyword in zip(cls.roles, extra):
            if (text := options.pop(keyword, None)) is not None:
                formulas[role] = text
        caller = caller_namespace(eval_env)
        rules, exposure = cls.rules_and_sizes(exposure, options.pop("trials", None))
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
        use_t: bool | None = None,
        use_correction: bool | None = None,
        scale: str | float | None = None,
        disp: bool | int = False,
        full_output: bool | int = True,
        **unknown: Any,
    ) -> ModelResults:
        """Estimate the parameters.

        Parameters
        ----------
        method : str, optional
            One of the methods that the class lists. The first is the default.
        cov_type : {"corrected", "sandwich", "oim", "hac", "bootstrap", "opg", "cluster"}
            V⁻¹WV⁻ᵀ/n with W corrected for leverage, the default; the same with the plain W; the inverse of the observed
            information; the sandwich with a Bartlett-weighted W; the covariance of the estimates on samples drawn
            from the fit, with percentile intervals; W⁻¹/n; or the sandwich with W from sums within groups.
            statsmodels' "HC0", "nonrobust" and "HAC" name the second to fourth, and "HC1" is "HC0" times n/(n − k).
        cov_kwds : dict, optional
            For "hac": ``maxlags``, ``kernel`` and ``use_correction``. For "cluster": ``groups``, ``use_correction`` and
            ``df_correction``. For "bootstrap": ``reps`` (1000), ``rng`` (a fixed seed) and ``n_jobs``.
        start_params : dict, Series or array_like, optional
            Where the search starts. An estimate in closed form, such as that of "yule_walker", does not depend on it.
        fixed : dict, optional
            Parameters to hold at given values, for a restricted fit.
        maxiter : int
            The most Newton steps to take. An estimate in closed form takes none.
        use_t : bool, optional
            Whether tests and intervals use Student's t in place of the normal law. By default they do with the
            "corrected" covariance alone.
        use_correction : bool, optional
            The same as in `cov_kwds`: whether to apply statsmodels' small-sample factor.
        scale : "X2" or float, optional
            As in a quasi-Poisson GLM, multiply the "oim" covariance by the Pearson dispersion or by a number.
        disp : bool
            Whether to print how the search ended.
        full_output : bool
            Accepted as in statsmodels. `Results.mle_retvals` is there either way.
        **unknown
            Any other keyword is an error. For one of statsmodels', the message says what to write.

        Returns
        -------
        Results
            Where no law was named, theirs is the Poisson or the negative binomial law, whichever has the lower AIC.

        Examples
        --------
        >>> import inarx
        >>> roads = inarx.datasets.load("road_deaths")
        >>> results = inarx.INAR.from_formula("van_drivers_killed ~ law", roads).fit()
        >>> list(results.params.index)
        ['alpha.L1', 'Intercept', 'law', 'dispersion']
        """
        # `fit_constrained` and refits pass on the equalities among several parameters.
        ties = unknown.pop("_ties", None)
        refuse_unknown("fit", unknown, _FIT_OPTIONS, FIT_ADVICE)
        is_default = method is None
        method = read_method(method, tuple(self.estimators))
        if cov_type is None:
            cov_type = "corrected" if scale is None else "nonrobust"
        cov_type, cov_kwds = read_covariance(
            self, method, cov_type, cov_kwds, use_correction=use_correction, scale=scale
        )
        use_t = cov_type == "corrected" if use_t is None else read_flag("use_t", use_t)
        model = self.for_params(fixed)
        # A scale stands for the dispersion, as in a quasi-Poisson GLM.
        choose = model.law_is_open and "scale" not in cov_kwds
        model, search, estimate = model.search(method, fixed, start_params, maxiter, ties, choose_law=choose)
        if is_default:
            method, estimate = model.reconsider(method, search, estimate)
        record = record_fit(model, estimate, method, search, cov_type, cov_kwds, use_t=use_t, law_chosen=choose)
        results = model.results_class(model, record, estimate.llf)
        if disp:
            ending = "Converged" if results.converged else "Did not converge"
            print(f"{ending} in {estimate.iterations} iterations. {likelihood_name(self.family)}: {results.llf:.6f}")
        warn(results.cautions)
        return results

    def search(
        self,
        method: str,
        fixed: Any = None,
        start_params: Any = None,
        maxiter: int = 200,
        ties: Array | None = None,
        *,
        choose_law: bool = True,
    ) -> tuple[Self, Search, Estimate]:
        """`fit` without the covariance: the model under the law that suits the data, its search, and the estimate.

        Parameters
        ----------
        method : str
            One of the class's `estimators`.
        start_params, fixed, maxiter
            As in `fit`.
        ties : ndarray or None
            Linear equalities among the parameters, a row each.
        choose_law : bool
            Whether to try the wider law too, where none was named.

        Returns
        -------
        model : Model
        search : Search
        estimate : Estimate
        """
        start = None
        if start_params is not None:
            names = self.for_params(start_params).family.space.names
            start = dict(zip(names, read_params("start_params", start_params, names)))
        maxiter = read_whole("maxiter", maxiter, 1)
        search = self.search_from(method, fixed, start, maxiter, ties)
        if not (choose_law and self.law_is_open):
            return self, search, self.estimate(method, search)
        wider = self.with_dispersion()
        check_cells(wider.family.cells, f"The fit of {wider.family.title}", SMALLER_MODEL)
        fits = [(self, search, self.estimate(method, search))]
        # The wider law has no say where it cannot be fitted, as with one term too few.
        with suppress(ValueError):
            if ties is not None:
                ties = np.insert(ties, wider.param_names.index("dispersion"), 0.0, axis=1)
            search = wider.search_from(method, fixed, start, maxiter, ties)
            fits.append((wider, search, wider.estimate(method, search)))

        def aic(fit: tuple[Self, Search, Estimate]) -> float:
            model, search, estimate = fit
            llf = estimate.llf if method == "mle" else None
            if llf is None:
                llf = model.loglike(model.valid_point(method, estimate.params, search))
            return 2 * (search.space.dimension - llf)

        return min(fits, key=aic)

    def search_from(
        self, method: str, fixed: Any, start: dict[str, float] | None, maxiter: int, ties: Array | None
    ) -> Search:
        """The region and the start of one search.

        Parameters
        ----------
        method : str
            One of the class's `estimators`.
        start : dict or None
            Starting values by name.
        fixed, maxiter
            As in `fit`.
        ties : ndarray or None
            Linear equalities among the parameters, a row each.

        Returns
        -------
        Search
        """
        space = self.family.space if fixed is None else self.restrict(fixed)
        if ties is not None:
            space = replace(space, ties=ties)
        if start is None:
            return Search(space, None, maxiter)
        # A start that leaves the dispersion out is one of the Poisson law, where that is zero.
        point = np.array([start.get(name, 0.0) for name in space.names])
        if method == "mle":
            point = self._check_valid("start_params", np.where(space.fixed, space.lower, point))
        return Search(space, point, maxiter)

    @property
    def law_is_open(self) -> bool:
        """Whether no law was named, so that `fit` chooses one."""
        return self.law_option is not None and self.options[self.law_option] is None

    def with_law(self, law: str | CountLaw | None) -> Self:
        """The same model under another law, or with None under the one that `fit` will choose.

        Parameters
        ----------
        law : str, CountLaw or None

        Returns
        -------
        Model
        """
        assert self.law_option is not None
        options: dict[str, Any] = self.options | {self.law_option: law}
        return type(self)(self.source, hold_back=self.hold_back, **options)

    def with_plain_law(self) -> Self:
        """The same model under the Poisson law, or the binomial if it has trials.

        Returns
        -------
        Model
        """
        return self.with_law("binomial" if self.sample.rules.bounded else "poisson")

    def with_dispersion(self) -> Self:
        """The same model under the negative binomial law, or the beta-binomial if it has trials.

        Returns
        -------
        Model
        """
        return self.with_law("betabinomial" if self.sample.rules.bounded else "negbin")

    def for_params(self, params: Any) -> Self:
        """This model or, if its law is open and the parameters have a dispersion, the one that takes it.

        Parameters
        ----------
        params : dict, Series, array_like or None

        Returns
        -------
        Model
        """
        if params is None or not self.law_is_open or "dispersion" in self.family.space.names:
            return self
        if isinstance(params, Mapping | pd.Series):
            return self.with_dispersion() if "dispersion" in params else self
        return self.with_dispersion() if np.size(params) == len(self.family.space.names) + 1 else self

    def fit_constrained(self, constraints: Any, start_params: Any = None, **options: Any) -> ModelResults:
        """Estimate the parameters under linear equalities.

        Parameters
        ----------
        constraints : str, dict or (R, q)
            Such as ``"law = 0, cos12.1 = sin12.1"``, values by name, or the equations R·params = q. Those that tie
            several parameters together need maximum likelihood.
        start_params, **options
            As in `fit`.

        Returns
        -------
        Results
        """
        if options.pop("fixed", None) is not None:
            raise TypeError('fit_constrained takes no fixed. Add those values to the constraints, as in "law = 0".')
        if isinstance(constraints, Mapping | pd.Series):
            return self.fit(start_params=start_params, fixed=constraints, **options)
        try:
            fixed, ties = read_constraints(constraints, self.family.space.names)
        except ValueError:
            if not self.law_is_open:
                raise
            return self.with_dispersion().fit_constrained(constraints, start_params, **options)
        return self.fit(start_params=start_params, fixed=fixed or None, _ties=ties, **options)

    fit_regularized = NotOffered("To choose among models, use inarx.auto or inarx.compare.")
    smooth = NotOffered("Write fix(params), for results at given parameters.")
    fix_params = NotOffered('Write fit(fixed={"name": value}).')

    def fix(self, params: Any) -> ModelResults:
        """Results at the given parameters. Nothing is fitted, so `bse` is NaN.

        Parameters
        ----------
        params : dict, Series or array_like
            By name, or in the order of `param_names`.

        Returns
        -------
        Results
        """
        model = self.for_params(params)
        params = model.read_valid(params)
        model.family.check_params(params)
        return model.results_class(model, Fit.given(params))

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
        model = cls(endog, **options).for_params(params)
        model.source.require_regressors(np.ones(len(model.sample.y), bool))
        params = model.read_valid(params)
        model.family.check_params(params)
        table = model.source.table
        counts = model.family.draw(params, read_rng(rng))
        counts[table.closed] = 0
        return model.sample.label(counts, table.calendar.index)

    def predict(self, params: Any, start: Any = None, end: Any = None, **options: Any) -> Any:
        """`Results.predict` at the given parameters.

        Parameters
        ----------
        params : dict, Series or array_like
            By name, or in the order of `param_names`.
        start, end, **options
            As in `Results.predict`.

        Returns
        -------
        Series, or a DataFrame for several series
        """
        return self.fix(params).predict(start, end, **options)

    def restrict(self, fixed: Any) -> Space:
        """The valid region, with the parameters that `fixed` names held at its values.

        Parameters
        ----------
        fixed : dict or Series

        Returns
        -------
        Space
        """
        if not isinstance(fixed, Mapping | pd.Series):
            raise TypeError(
                f"fixed must be a dict of parameters by name, such as {{{self.family.space.names[0]!r}: 0}}."
            )
        values = read_params("fixed", dict(fixed), self.family.space.names, partial=True)
        held = ~np.isnan(values)
        space = self.family.space.holding(held, values)
        self._check_valid("The fixed values", space.nearest(np.where(held, values, 0.0)))
        return space

    def estimate(self, method: str, search: Search) -> Estimate:
        """The estimates as arrays, without a covariance. The bootstrap and panels call this in place of `fit`.

        Parameters
        ----------
        method : str
            One of the class's `estimators`.
        search : Search
            The valid region, the start and the limit on steps.

        Returns
        -------
        Estimate
        """
        sample = self.sample
        title = self.family.title
        free = search.space.dimension
        if (terms := int(np.count_nonzero(sample.used))) <= free:
            self.source.refuse_empty_series()
            raise TooFewValuesError(
                f"Too few values: {title} has {free} parameters to estimate, but the data give only {terms} terms, "
                f"after {sample.hold_back} leading rows and any missing counts. Use more data or a smaller model."
            )
        check_cells(self.family.cells, f"The fit of {title}", SMALLER_MODEL)
        for role, matrix in sample.matrices.items():
            if matrix.shape[1]:
                self._refuse_collinear(role, matrix)
        self.family.check_estimable(method, search.space)
        if search.space.ties is not None and method != "mle":
            raise ValueError(TIES_NEED_LIKELIHOOD.format(method=method, title=title))
        with np.errstate(all="ignore"):
            return self.estimators[method](self.family, search)

    def reconsider(self, method: str, search: Search, estimate: Estimate) -> tuple[str, Estimate]:
        """Where the user named no method, a model may give up the default one's estimate for another's.

        Parameters
        ----------
        method : str
            One of the class's `estimators`.
        search : Search
            The valid region, the start and the limit on steps.
        estimate : Estimate
            What that method gave.

        Returns
        -------
        method : str
        estimate : Estimate
        """
        return method, estimate

    def _refuse_collinear(self, role: str, matrix: Array) -> None:
        self.sample.designs[role].check_rank(self.sample.in_rows(matrix))

    def valid_point(self, method: str, params: Array, search: Search) -> Array:
        """The parameters for likelihoods and forecasts, given estimates that this sample gave by this method.

        Parameters
        ----------
        method : str
            One of the class's `estimators`.
        params : ndarray
            The estimates, which may lie outside the valid region.
        search : Search
            The valid region, the start and the limit on steps.

        Returns
        -------
        ndarray
        """
        return params if method in ("mle", "fixed") else best_valid(self.family, params, search)

    def on(self, source: Source, hold_back: int | None = None) -> Self:
        """The same model on other data.

        Parameters
        ----------
        source : Source
            The checked table.
        hold_back : int, optional
            By default, this model's.

        Returns
        -------
        Model
        """
        return type(self)(source, hold_back=self.hold_back if hold_back is None else hold_back, **self.options)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), hold_back=self.hold_back, **self.options), (self.source,)

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The endog and options of a model to simulate from, given the names of the user's parameters."""
        implied = cls._options_from_names(names) if names else {}
        return np.zeros(nobs), implied | options

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        """The options, such as the order, that the names of a user's parameters imply."""
        return {}

    @property
    def sample(self) -> Sample:
        return self.family.sample

    @property
    def source(self) -> Source:
        """The checked table, with the recipe by which more data of its kind are read."""
        return self.sample.source

    @property
    def hold_back(self) -> int:
        """The number of leading rows that the fit's criterion leaves out. It is settled when the model is built."""
        return self.sample.hold_back

    @property
    def nobs(self) -> int:
        return self.sample.nobs

    # As statsmodels' tools see a model.

    def loglike(self, params: Any) -> float:
        """The log-likelihood, with every constant. It is −inf outside the valid region.

        Parameters
        ----------
        params : dict, Series or array_like
            By name, or in the order of `param_names`.

        Returns
        -------
        float
        """
        family = self.for_params(params).family
        params = read_params("params", params, family.space.names)
        if not self.nobs:
            return 0.0
        if not family.space.contains(params, margin=-_PRINTING_ERROR):
            return -np.inf
        with np.errstate(all="ignore"):
            return family.loglike(family.space.nearest(params))

    def loglikeobs(self, params: Any) -> Array:
        """The `nobs` terms of the log-likelihood.

        Parameters
        ----------
        params : dict, Series or array_like
            By name, or in the order of `param_names`.

        Returns
        -------
        ndarray
        """
        family = self.for_params(params).family
        params = read_params("params", params, family.space.names)
        if not self.nobs or not family.space.contains(params, margin=-_PRINTING_ERROR):
            return np.full(self.nobs, -np.inf)
        with np.errstate(all="ignore"):
            return family.loglikeobs(family.space.nearest(params))

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood.

        Parameters
        ----------
        params : dict, Series or array_like
            By name, or in the order of `param_names`.

        Returns
        -------
        ndarray
        """
        return self._expand(params).gradient

    def score_obs(self, params: Any) -> Array:
        """The gradient of each term of the log-likelihood, a row each.

        Parameters
        ----------
        params : dict, Series or array_like
            By name, or in the order of `param_names`.

        Returns
        -------
        ndarray
            A row for each term, and a column for each parameter.
        """
        likelihood = self._expand(params)
        return likelihood.by_term(likelihood.scores)

    def hessian(self, params: Any) -> Array:
        """The second derivatives of the log-likelihood.

        Parameters
        ----------
        params : dict, Series or array_like
            By name, or in the order of `param_names`.

        Returns
        -------
        ndarray
        """
        return self._expand(params).hessian

    def information(self, params: Any) -> Array:
        """The observed information, which is minus the Hessian.

        Parameters
        ----------
        params : dict, Series or array_like
            By name, or in the order of `param_names`.

        Returns
        -------
        ndarray
        """
        return -self.hessian(params)

    @property
    def param_names(self) -> list[str]:
        return list(self.family.space.names)

    @property
    def endog(self) -> Array:
        return _read_only(self.sample.y)

    @property
    def exog(self) -> Array | None:
        return _read_only(self.sample.x) if self.sample.x.shape[1] else None

    @property
    def endog_names(self) -> str:
        return ", ".join(self.source.recipe.series)

    @property
    def heading(self) -> str:
        """The series' names for a heading, or their number if they are many."""
        count = len(self.source.recipe.series)
        return f"{count} series" if self.family.pools_series and count > 3 else self.endog_names

    @property
    def exog_names(self) -> list[str]:
        return list(self.source.designs["exog"].names)

    @property
    def formula(self) -> str | None:
        formula = self.source.recipe.formula
        return None if formula is None else formula.text

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tests and tables look for."""
        names = self.param_names
        return SimpleNamespace(param_names=names, cov_names=names, xnames=names, ynames=self.endog_names)

    def __repr__(self) -> str:
        return f"<{self.family.title} model of {self.heading}, {len(self.sample.y)} periods>"

    def term_restrictions(self) -> dict[str, Array]:
        """For each term, the matrix R such that Rθ = 0 leaves it without effect.

        Returns
        -------
        dict of ndarray
        """
        return restrictions_by_name(self)

    def coefficient_prefix(self, role: str) -> str:
        """What the names of a role's coefficients begin with.

        Parameters
        ----------
        role : str
            "exog", or one of the class's `roles`.

        Returns
        -------
        str
        """
        return "" if role == "exog" else f"{role}."

    def _expand(self, params: Any) -> Likelihood:
        model = self.for_params(params)
        with np.errstate(all="ignore"):
            return model.family.likelihood(model.read_valid(params))

    def read_valid(self, params: Any) -> Array:
        """A user's parameters as a point of the valid region, or a ValueError.

        Parameters
        ----------
        params : dict, Series or array_like
            By name, or in the order of `param_names`.

        Returns
        -------
        ndarray
        """
        return self._check_valid("params", read_params("params", params, self.family.space.names))

    def _check_valid(self, what: str, params: Array) -> Array:
        if not self.family.space.contains(params, margin=-_PRINTING_ERROR):
            broken = "; ".join(self.family.space.broken(params, _PRINTING_ERROR))
            raise ValueError(f"{what} lie outside the valid region of {self.family.title}, which needs {broken}.")
        return self.family.space.nearest(params)


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view
