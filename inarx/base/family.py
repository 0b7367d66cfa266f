"""The mathematics that a model holds. A family has no search, reads no table and formats nothing."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np

from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.effects.response import Response
from inarx.base.futures import Simulation, predict_by_simulation
from inarx.base.sample import Sample
from inarx.estimation.covariance import MeanEquation, corrected_product, has_leverage, plain_product
from inarx.estimation.differences import two_derivatives_by_differences
from inarx.estimation.estimable import Coordinates, LikelihoodKind, Squares
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.search import Expansion, Optimum
from inarx.estimation.space import Space
from inarx.inputs.tables.future import Horizon
from inarx.laws.count_law import CountLaw
from inarx.predictive.laws import Laws, Prediction

Options = TypeVar("Options")


class Family(ABC, Generic[Options]):
    """The models of one kind on one sample, a model for each value of the parameters.

    A subclass sets `title` and `layout`, and writes the abstract methods. The others have defaults that follow from
    those. Every method receives valid parameters, except that least squares may pass any to `moments` and the curves.

    Parameters
    ----------
    sample : Sample
    options
        The choices, such as the order, as a frozen dataclass.

    Attributes
    ----------
    title : str
        The short name, such as "INAR(1)".
    layout : ParameterLayout
        The parameters in named blocks. Those of the law are the block ``shape``.
    law : CountLaw or None
        The law that the counts would follow without dynamics or regressors.
    follows_law : bool
        Whether each count has that law given its conditional mean.
    counts_feed_back : bool
        Whether a count moves the later ones.
    lags_may_cancel : bool
        Whether one lag's coefficient can leave another's without effect. The default covariance then refits to check.
    pools_series : bool
        Whether several series share their parameters, so that a check is of them all and not of each.
    likelihood_kind : {"full", "composite", "penalised", "integrated"}
        Only the ratio of full likelihoods has a χ² law. A composite or integrated one can still be profiled.
    saturation : float
        The share of its usual size below which a mean is taken to have run off to zero.
    """

    title: str
    layout: ParameterLayout
    law: CountLaw | None = None
    follows_law = False
    counts_feed_back = True
    lags_may_cancel = True
    pools_series = False
    likelihood_kind: LikelihoodKind = "full"
    saturation = 1e-8

    def __init__(self, sample: Sample, options: Options) -> None:
        self.sample = sample
        self.options = options

    def on(self, sample: Sample) -> Self:
        """The same family on another sample.

        Parameters
        ----------
        sample : Sample

        Returns
        -------
        Family
        """
        return type(self)(sample, self.options)

    # The parameters.

    @cached_property
    def space(self) -> Space:
        """The valid region. By default it is the layout's bounds."""
        return self.layout.space()

    @property
    def is_shape(self) -> Array:
        """Marks the parameters of the law."""
        return self.layout.mask(*{"shape"} & set(self.layout.blocks))

    def check_params(self, params: Array) -> None:
        """Refuse a user's parameters for a reason that the space cannot state.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.
        """

    def check_estimable(self, method: str, space: Space) -> None:
        """Refuse a fit whose free parameters this sample cannot tell apart.

        Parameters
        ----------
        method : str
            The name of the estimator, such as "mle".
        space : Space
            The valid region, with any parameters that are held.
        """

    def check_sample(self) -> None:
        """Refuse a sample on which the family cannot run. By default, a row with a term needs its regressors."""
        self.sample.source.require_regressors(self.sample.rows)

    # Estimation.

    @abstractmethod
    def starts(self, space: Space) -> Iterable[Array]:
        """Where the search starts. The first point lies well inside `space`, and has the sample's level.

        Parameters
        ----------
        space : Space
            The valid region, with any parameters that are held.

        Returns
        -------
        iterable of ndarray
        """

    def further_starts(self, peak: Optimum[Expansion], space: Space) -> Iterable[Array]:
        """Further starts, given the highest peak so far, whose derivatives are in the search's coordinates.

        Parameters
        ----------
        peak : Optimum
        space : Space
            The valid region, with any parameters that are held.

        Returns
        -------
        iterable of ndarray
        """
        return ()

    def coordinates(self, space: Space) -> Coordinates | None:
        """Other coordinates for the search, where they make the likelihood easier to climb.

        Parameters
        ----------
        space : Space
            The valid region, with any parameters that are held.

        Returns
        -------
        Coordinates or None
        """
        return None

    @abstractmethod
    def likelihood(self, params: Array) -> Likelihood:
        """The log-likelihood's terms, one for each of the sample's `rows`, with their derivatives.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.

        Returns
        -------
        Likelihood
        """

    def loglikeobs(self, params: Array) -> Array:
        """Those terms alone.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.

        Returns
        -------
        ndarray
        """
        likelihood = self.likelihood(params)
        return likelihood.by_term(likelihood.terms)

    @property
    def comparable_periods(self) -> int:
        """The number of periods to which an information criterion is scaled: all that have a value."""
        y = self.sample.y
        return int(np.count_nonzero(~np.isnan(y).reshape(len(y), -1).all(axis=1)))

    def loglike(self, params: Array) -> float:
        """The log-likelihood. Only an integrated one is not the sum of `loglikeobs`, by which models are compared.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.

        Returns
        -------
        float
        """
        return float(self.loglikeobs(params).sum())

    def squares(self, space: Space, *, valid: bool) -> Squares:
        """The problem of least squares. With `valid` its region must be `space`, and otherwise it may be wider.

        Parameters
        ----------
        space : Space
            The valid region, with any parameters that are held.
        valid : bool
            Whether the solution must be a valid point.

        Returns
        -------
        Squares
        """
        if self.law is not None and np.count_nonzero(self.is_shape & ~space.fixed) > 1:
            raise ValueError(
                f"Least squares sees only the mean and the variance, which cannot tell the shape parameters of the "
                f'{self.law.label} law apart. Use method="mle", or hold all but one of them with fixed=.'
            )
        return Squares(
            self.sample.counts, self.mean_curve, self.variance_curve, self.is_shape, space, self.starts(space)
        )

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        """Choose among estimates that fit alike: put labels in order, and hold the parameters that have no effect.

        Parameters
        ----------
        estimate : Estimate
            What the search found.
        method : str
            The name of the estimator, such as "mle".

        Returns
        -------
        Estimate
        """
        return estimate

    @property
    def cells(self) -> int:
        """About how many numbers a fit holds: some for each count and parameter, and matrices of the parameters."""
        size = len(self.space.names)
        return self.sample.y.size * (8 + 3 * size) + 50 * size**2

    @property
    def memory(self) -> Array:
        """Marks the parameters that carry one period's surprise into the next."""
        return self.layout.is_lag

    def score_variance(self, estimate: Estimate, method: str) -> tuple[Array, int | None]:
        """W of the default covariance, and the degrees of freedom of its t law if those are not the residual ones.

        Parameters
        ----------
        estimate : Estimate
        method : str
            The name of the estimator, such as "mle".

        Returns
        -------
        W : ndarray
        df : int or None
        """
        sample = self.sample
        equations = estimate.equations
        is_single = sample.y.ndim == 1
        columns = np.column_stack([sample.in_rows(values) for values in (sample.y, *sample.matrices.values())])
        if equations.W is None and (not np.isfinite(columns).all() or has_leverage(columns)):
            # Event times have no conditional mean, and estimates far outside the valid region may have no variance.
            with suppress(ValueError):
                used = sample.in_rows(sample.used)
                mean, gradient = self.fitted_curve(estimate.params, method)
                variance = self.moments(self.space.nearest(estimate.params))[1][used]
                free = ~estimate.space.fixed
                persistence = _persistence(sample.counts) if is_single and (self.memory & free).any() else None
                equation = MeanEquation(sample.counts - mean, variance, gradient, np.nonzero(used)[0], persistence)
                return corrected_product(equations, sample.rows, equation, free, weighted=method == "mle"), None
        return plain_product(equations, sample.rows), None

    # In the sample.

    @abstractmethod
    def moments(self, params: Array) -> tuple[Array, Array]:
        """The conditional mean and variance in the sample's `rows`, with a column a series if there are several.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.

        Returns
        -------
        mean, variance : ndarray
        """

    def mean_curve(self, params: Array) -> tuple[Array, Array]:
        """The conditional mean of each of the sample's `counts`, and its Jacobian. The default takes differences.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.

        Returns
        -------
        mean, jacobian : ndarray
        """
        return self._curve_by_differences(params, 0)

    def fitted_curve(self, params: Array, method: str) -> tuple[Array, Array]:
        """The curve that an estimator fitted to the counts. That is `mean_curve`, unless it fits an approximation.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.
        method : str
            The name of the estimator, such as "cls".

        Returns
        -------
        mean, jacobian : ndarray
        """
        return self.mean_curve(params)

    def variance_curve(self, params: Array) -> tuple[Array, Array]:
        """The same for the conditional variance.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.

        Returns
        -------
        variance, jacobian : ndarray
        """
        return self._curve_by_differences(params, 1)

    def _curve_by_differences(self, params: Array, moment: int) -> tuple[Array, Array]:
        used = self.sample.in_rows(self.sample.used)

        def values(at: Array) -> Array:
            return self.moments(at)[moment][used]

        return values(params), two_derivatives_by_differences(values, params, self.space)[0]

    @abstractmethod
    def one_step(self, params: Array) -> Laws:
        """The law of each used count given the past, one series after another.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.

        Returns
        -------
        Laws
            Such as `PgfLaws`.
        """

    @abstractmethod
    def acf(self, params: Array, largest_lag: int) -> Array:
        """The autocorrelations from lag 0, with a column a series if there are several.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.
        largest_lag : int

        Returns
        -------
        ndarray
        """

    def described(self, params: Array) -> Array:
        """The series whose autocorrelations `acf` gives.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.

        Returns
        -------
        ndarray
        """
        return self.sample.y

    def response(self) -> Response:
        """How the mean responds to the regressors, and to a count.

        Returns
        -------
        Response
        """
        return Response(self)

    def details(self) -> list[tuple[str, str]]:
        """The labelled choices at the head of the summary.

        Returns
        -------
        list of (str, str)
        """
        return [] if self.law is None else [("Distribution", self.law.label)]

    def notes(self, params: Array) -> list[Note]:
        """What a user should know about these parameters.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.

        Returns
        -------
        list of Note
        """
        return []

    # After the sample.

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        """The laws of the future counts and of their total, which tabulate only when asked. The default simulates.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.
        horizon : Horizon
            The future periods, with their regressors.
        simulation : Simulation
            The number of paths and their random numbers.

        Returns
        -------
        Prediction
        """
        return predict_by_simulation(self, params, horizon, simulation)

    @abstractmethod
    def simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        """Simulated futures, steps by repetitions. With several series, those come first.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.
        horizon : Horizon
            The future periods, with their regressors.
        simulation : Simulation
            The number of paths and their random numbers.

        Returns
        -------
        ndarray
        """

    @abstractmethod
    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        """A new sample from the stationary model, shaped as the counts and with their regressors.

        Parameters
        ----------
        params : ndarray
            In the order of the layout.
        rng : Generator

        Returns
        -------
        ndarray
        """


def _persistence(counts: Array) -> float:
    """The correlation at lag 1, kept between 0 and 0.8."""
    centred = counts - counts.mean()
    return min(max(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-300), 0.0), 0.8)
