"""The hooks of the models that do not yet hold a `Family` of their own. This file goes with the last of them."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.effects.response import Response
from inarx.base.family import Family
from inarx.base.futures import Simulation as Simulation
from inarx.base.futures import predict_by_simulation
from inarx.base.model import Model
from inarx.base.sample import Sample
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood, maximum_likelihood
from inarx.estimation.mle import mle
from inarx.estimation.search import Search as Search
from inarx.estimation.space import Space
from inarx.inputs.tables.future import Horizon
from inarx.laws.count_law import CountLaw
from inarx.predictive.laws import Laws, Prediction

NO_LAGS = np.empty(0, np.int64)


class _Hooks(Family[Any]):
    def __init__(self, sample: Sample, model: Any) -> None:
        self.sample, self.model = sample, model

    def on(self, sample: Sample) -> Any:
        return self.model.on(sample.source).family

    title: Any = property(lambda self: self.model._title)
    layout: Any = property(lambda self: self.model._layout)
    space: Any = property(lambda self: self.model._space)
    law: Any = property(lambda self: self.model._family_law())
    follows_law: Any = property(lambda self: self.model._shape_given_mean(self.space.lower) is not None)
    counts_feed_back: Any = property(lambda self: self.model._counts_feed_back())
    pools_series: Any = property(lambda self: self.model._pools_series)
    likelihood_kind: Any = property(
        lambda self: (
            "full" if self.model._ratio_has_chi2_law else "composite" if self.model._can_be_profiled else "penalised"
        )
    )
    check_params: Any = property(lambda self: self.model._check_given)
    starts: Any = property(lambda self: self.model._starts)
    likelihood: Any = property(lambda self: self.model._likelihood)
    loglikeobs: Any = property(lambda self: self.model._loglikeobs)
    moments: Any = property(lambda self: self.model._moments)
    one_step: Any = property(lambda self: self.model._one_step)
    acf: Any = property(lambda self: self.model._acf)
    described: Any = property(lambda self: self.model._described)
    response: Any = property(lambda self: self.model._mean_response)
    details: Any = property(lambda self: self.model._details)
    notes: Any = property(lambda self: self.model._notes)
    predict: Any = property(lambda self: self.model._predict)
    simulate: Any = property(lambda self: self.model._paths)
    draw: Any = property(lambda self: self.model._draw)

    def check_sample(self) -> None:
        self.sample.source.require_regressors(self.model._rows_with_regressors())


def _fit_by_hook(method: str, family: Any, search: Search) -> Estimate:
    return getattr(family.model, f"_fit_{method}")(search) if search.space.ties is None else mle(family, search)


class HookedModel(Model):
    _lags: Array = NO_LAGS
    _methods: ClassVar[tuple[str, ...]] = ("mle", "cls")
    _pools_series: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.estimators = {name: partial(_fit_by_hook, name) for name in cls._methods}

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        _options: Any,
        _other_exog: Any = None,
        _trials: Any = None,
        **table_options: Any,
    ) -> None:
        super().__init__(
            endog,
            exog,
            options=_options,
            other_exog=_other_exog,
            trials=_trials,
            lags=self._lags.tolist(),
            **table_options,
        )

    def build_family(self, sample: Sample) -> Family:
        self._source, self._y, self._x, self._exposure = sample.source, sample.y, sample.x, sample.exposure
        self.family = _Hooks(sample, self)
        sample = self.family.sample = sample.using(self._find_used())
        self._used, self._rows = sample.used, sample.rows
        return self.family

    # What a family supplies.

    @property
    @abstractmethod
    def _title(self) -> str:
        """The model's short name, such as INAR(1)."""

    @abstractmethod
    def _build_space(self) -> Space:
        """The parameters' names and valid region."""

    @abstractmethod
    def _likelihood(self, params: Array) -> Likelihood:
        """The log-likelihood's terms, one for each of `_rows`, with their derivatives."""

    @abstractmethod
    def _starts(self, space: Space) -> Iterable[Array]:
        """Where to start the search for the maximum likelihood."""

    @abstractmethod
    def _moments(self, params: Array) -> tuple[Array, Array]:
        """The conditional mean and variance in `_rows`."""

    @abstractmethod
    def _one_step(self, params: Array) -> Laws:
        """The law of each used count, given the past."""

    @abstractmethod
    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        """Simulated futures, steps by repetitions; with several series, those come first."""

    @abstractmethod
    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        """A new sample from the stationary model, shaped as `_y` and with the model's regressors."""

    @abstractmethod
    def _acf(self, params: Array, largest_lag: int) -> Array:
        """The theoretical autocorrelations from lag 0, with a column a series if there are several."""

    # What a family may change.

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        """The laws of the future counts and of their total. They should tabulate only when asked."""
        return predict_by_simulation(self.family, params, horizon, simulation)

    def _counts_feed_back(self) -> bool:
        """Whether a count moves the later ones. If none does, a total over closures stays exact."""
        return True

    @property
    def _ratio_has_chi2_law(self) -> bool:
        """False if the likelihood is composite or penalised. A likelihood ratio test is then bootstrapped."""
        return True

    @property
    def _can_be_profiled(self) -> bool:
        """Whether the likelihood ratio for a single parameter has its chi-square law."""
        return self._ratio_has_chi2_law

    def _loglikeobs(self, params: Array) -> Array:
        likelihood = self._likelihood(params)
        return likelihood.by_term(likelihood.terms)

    def _details(self) -> list[tuple[str, str]]:
        """Rows for the head of the summary."""
        return []

    def _notes(self, params: Array) -> list[Note]:
        """What a user should know about these parameters."""
        return []

    def _mean_response(self) -> Response:
        """How the mean responds to the regressors, and to a count."""
        return Response(self.family)

    def _family_law(self) -> CountLaw | None:
        """The law that the counts would follow without dynamics or regressors, if it is one of the `laws`."""
        return None

    def _shape_given_mean(self, params: Array) -> Array | None:
        """The shape of `_family_law`, if each count has that law given its conditional mean."""
        return None

    def _described(self, params: Array) -> Array:
        """The series whose autocorrelations `_acf` gives."""
        return self._y

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        """The point of `search.space` that stands in for estimates outside it.

        It best meets the method's criterion for the mean, and has the variance parameters fitted within what that
        leaves. Every family whose estimates can leave the valid region must supply it.
        """
        return search.space.nearest(params)

    def _admits_sample(self, params: Array) -> bool:
        """Whether the sample has a probability above zero."""
        return bool(np.isfinite(self._loglikeobs(params)).all())

    def _nears_open_edge(self, params: Array) -> bool:
        """Whether the parameters come near an edge that the space does not have, such as a rate of exp(−∞)."""
        return False

    def _check_size(self, method: str) -> None:
        """Refuse a fit that is too large, with `check_size`. It runs before any other work, and should do none."""

    def _check_given(self, params: Array) -> None:
        """Refuse a user's parameters for a reason that the space cannot state."""

    def _find_used(self) -> Array:
        """The counts that have a term in the criterion: observed, after `hold_back`, with all their lags."""
        return self.sample.used

    def _rows_with_regressors(self) -> Array:
        """The rows in which a regressor or the exposure may not be missing."""
        return self._rows

    @cached_property
    def _space(self) -> Space:
        return self._build_space()

    @cached_property
    def _end(self) -> int:
        """The row after the last observed count. A forecast has to run through the rows from there on."""
        seen = ~np.isnan(self._y)
        seen = seen if seen.ndim == 1 else np.asarray(seen.any(axis=1))
        return len(seen) - int(seen[::-1].argmax()) if seen.any() else 0

    def _require_rows_from(self, first: int) -> None:
        """Refuse a missing regressor or exposure in the last rows of the sample, through which a forecast runs."""
        if first < len(self._y):
            self._source.require_regressors(np.arange(len(self._y)) >= first, forecasting=True)

    def _in_rows(self, values: Array) -> Array:
        """The entries in `_rows`, without a copy where those are the end of the sample."""
        return values[self.hold_back :] if self.nobs == len(values) - self.hold_back else values[self._rows]

    def _estimate(self, method: str, search: Search) -> Estimate:
        self._check_size(method)
        return super().estimate(method, search)

    def estimate(self, method: str, search: Search) -> Estimate:
        return self._estimate(method, search)

    def valid_point(self, method: str, params: Array, search: Search) -> Array:
        return self._valid_point(method, params, search)

    def _label(self, values: Array, index: Any) -> Any:
        return self.sample.label(values, index)

    def _valid_point(self, method: str, params: Array, search: Search) -> Array:
        """The parameters for likelihoods and forecasts, given estimates that this sample gave by this method."""
        space = search.space
        if method in ("mle", "fixed"):
            return params
        with np.errstate(all="ignore"):
            if space.contains(params):
                best = space.nearest(params)
                if not space.active(best)[1] and not self._nears_open_edge(best):
                    return best
            else:
                best = space.nearest(self._best_valid(method, params, search._replace(start=None)))
            if self._admits_sample(best):
                return best
            # Some edges rule out the sample, as alpha = 1 rules out any fall. The likelihood's start lies inside
            # and has the sample's level, so a small step toward it makes the sample possible and keeps the level.
            inside, share = space.nearest(next(iter(self._starts(space)))), 1 / self.nobs
            while share < 1:
                if self._admits_sample(point := space.nearest(best + share * (inside - best))):
                    return point
                share *= 4
            return inside

    def _fit_mle(self, search: Search) -> Estimate:
        starts = self._starts(search.space) if search.start is None else [search.start]
        return maximum_likelihood(
            self._likelihood, starts, search.space, maxiter=search.maxiter, tolerance=search.tolerance
        )

    def _refuse_regressors(self, method: str) -> None:
        """For estimators that need a stationary series."""
        if self._exposure is not None or any(
            design.variables or design.names for design in self._source.designs.values()
        ):
            raise ValueError(f'method="{method}" takes no regressors and no exposure. Use "mle" or "cls".')
