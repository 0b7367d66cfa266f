"""Drost, van den Akker and Werker's estimator: the alphas together with a free innovation pmf.

The parameters are the alphas and pmf[1], …, pmf[K]; pmf[0] is what is left. At given alphas the criterion is
concave in the pmf, so the search runs over the alphas alone and solves for the pmf at each.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note
from inarx.dynamics.autoregression import sum_of_alphas
from inarx.dynamics.lagged import LaggedSample
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.newton import Optimum
from inarx.estimation.search import Search, highest
from inarx.estimation.space import Linear, Parameter, Space
from inarx.inputs.dates.calendar import Calendar
from inarx.kernels.inar import rule_out
from inarx.models.inar.form import InarForm
from inarx.models.inar.free_innovation import FreeInnovation, Remainders, Survivors
from inarx.models.inar.process import ThinningProcess
from inarx.models.inar.sample import InarData
from inarx.models.inar.survival import Survival

_LARGEST_COUNT = 300
_FOLDS = 5
_PENALTIES = (0.0, *np.logspace(-2, 4, 13).tolist())
# Peaks of the scan are climbed if they are this near the highest, in log-likelihood.
_WITHIN_REACH = 2.0


class PmfSpace(Space):
    """Zero probabilities are the rule for this estimator, so they are pinned like any bound but not reported."""

    def active(self, params: Array) -> tuple[Array, list[str]]:
        normals, labels = super().active(params)
        return normals, [label for label in labels if "pmf[" not in label]


def _whole_pmf(tail: Array) -> Array:
    """pmf[0] in front of the others. What rounding leaves of it is not a probability."""
    rest = 1 - tail.sum()
    return np.concatenate([[rest if rest > 1e-14 else 0.0], tail])


class _Profile(NamedTuple):
    """The criterion at the best pmf for some alphas, with its derivatives in those."""

    value: float
    gradient: Array
    hessian: Array
    pmf: Array


class NonparametricForm(InarForm):
    """The innovation has a probability for each count up to `largest`.

    `penalty` gives the roughness penalty when it is first needed, since it may have to be chosen by validation.
    """

    def __init__(self, data: InarData, largest: int, penalty: Callable[[], float]) -> None:
        if data.has_regressors:
            raise ValueError('innovation="nonparametric" takes no regressors and no exposure. Use "negbin" with those.')
        if largest > _LARGEST_COUNT:
            raise ValueError(
                f"A nonparametric innovation has a parameter for each count up to the largest, {largest:,}, "
                f'which is beyond the limit of {_LARGEST_COUNT}. Use a parametric one, such as "negbin".'
            )
        probabilities = [Parameter(f"pmf[{k}]", 0.0, 1.0) for k in range(1, largest + 1)]
        super().__init__(data, FreeInnovation.label, ParameterLayout(survival=data.survival.block(), pmf=probabilities))
        self.lags, self.largest, self._penalty = data.survival.lags, largest, penalty

    def space(self) -> Space:
        layout = self.layout
        rest = Linear("pmf[0], which is 1 less the others, >= 0", -1.0 * layout.mask("pmf")[None], 1.0)
        return PmfSpace.of(layout.parameters, rest, *sum_of_alphas(np.arange(len(self.lags)), len(layout)))

    def _split(self, params: Array) -> tuple[Array, Array]:
        """The alphas, and the pmf from the count 0 on."""
        blocks = self.layout.split(params)
        return blocks.survival, _whole_pmf(blocks.pmf)

    def unpack(self, params: Array, survival: Survival) -> tuple[ThinningProcess, Array]:
        alpha, pmf = self._split(params)
        innovation = FreeInnovation(pmf)
        return survival.process(alpha, innovation), np.array([innovation.mean])

    def innovation_pmf(self, params: Array) -> Array:
        return self._split(params)[1]

    def notes(self, params: Array) -> list[Note]:
        rest = self.innovation_pmf(params)[0]
        return [Note(f"pmf[0] = {rest:.4f} is 1 less the others. One that is zero has no standard error.")]

    def notes_on_later_counts(self, params: Array, calendar: Calendar) -> list[Note]:
        with np.errstate(all="ignore"):
            likelihood = self.likelihood(params)
        impossible = np.flatnonzero(self.data.used)[likelihood.by_term(likelihood.terms) == -np.inf]
        if not len(impossible):
            return []
        text = (
            f"The count at {calendar.label(impossible[0])} lies beyond the fitted support of the "
            "nonparametric innovation, so the log-likelihood is -inf. Pass refit=True to take it in."
        )
        return [Note(text, ForecastWarning)]

    @property
    def _sample(self) -> LaggedSample:
        return self.data.distinct.rows

    @cached_property
    def _survivors(self) -> Survivors:
        sample = self._sample
        return Survivors(sample.counts, sample.lagged, np.arange(self.largest + 1), self.data.survival.thinning)

    def likelihood(self, params: Array) -> Likelihood:
        p, weights = len(self.lags), self._sample.weights
        alpha, pmf = self._split(params)
        table = self._survivors.at(alpha)
        terms, slopes, curves = table.mix(pmf)
        over = 1 / (table.chances @ pmf)
        scores = np.hstack([slopes, (table.chances[:, 1:] - table.chances[:, :1]) * over[:, None]])
        hessian = -(scores.T * weights) @ scores
        cross = (weights * over) @ (table.slopes[..., 1:] - table.slopes[..., :1])
        hessian[:p, :p] += curves.T @ weights
        hessian[:p, p:] += cross
        hessian[p:, :p] += cross.T
        rule_out(terms, slopes)
        return Likelihood(terms, scores, hessian, self._sample.groups)

    def fit_mle(self, search: Search) -> Estimate:
        p, space, penalty = len(self.lags), search.space, self._penalty()
        problem = self._problem(self._sample.weights, penalty, space)
        starts = problem.peaks(self._rays(space)) if search.start is None else [self._split(search.start)[0]]
        best = highest((problem.climb(start, search) for start in starts), bonus=0.0, margin=0.0)
        if best is None:
            raise ValueError("The data are impossible at the values given. Check `fixed` and `start_params`.")
        alpha, peak, converged, iterations = best
        params = space.clip(self.layout.join(survival=alpha, pmf=peak.pmf[1:]))
        with np.errstate(all="ignore"):
            likelihood = self.likelihood(params)
        equations = likelihood.equations()
        if penalty:
            differences = np.diff(np.eye(self.largest + 1), axis=0)
            jacobian = np.hstack([np.zeros((self.largest, p)), differences[:, 1:] - differences[:, :1]])
            equations = equations._replace(
                psi=equations.psi - 2 * penalty * np.diff(peak.pmf) @ jacobian,
                V=equations.V + 2 * penalty * jacobian.T @ jacobian,
            )
        return Estimate(params, equations, space, converged, iterations, likelihood.value)

    def moment_estimators(self, method: str) -> NoReturn:
        raise ValueError(f'Moments do not determine a nonparametric innovation. Use method="mle", not "{method}".')

    def validate(self) -> float:
        """The penalty with the best quadratic score on five blocks of consecutive terms, each held out in turn.

        The log score would not serve: one held-out outlier makes it infinite at all but the largest penalties.
        """
        sample, space, losses = self._sample, self.space(), np.zeros(len(_PENALTIES))
        assert sample.groups is not None
        if len(sample.groups.of_term) < 2 * _FOLDS:
            raise TooFewValuesError(
                f"Too few values: validation needs {2 * _FOLDS} terms. Give the penalty as a number."
            )
        for block in np.array_split(sample.groups.of_term, _FOLDS):
            rows, sizes = np.unique(block, return_counts=True)
            weights = sample.weights - np.bincount(block, minlength=len(sample.counts))
            for i, penalty in enumerate(_PENALTIES):
                problem = self._problem(weights, penalty, space)
                if i == 0 or i % 4 == 1:
                    alpha = problem.peaks(self._rays(space))[0]
                alpha, peak, _, _ = problem.climb(alpha, Search(space, maxiter=10))
                innovation = FreeInnovation(peak.pmf)
                process = self.data.survival.process(alpha, innovation)
                laws = process.one_step(sample.lagged[rows], np.full(len(rows), innovation.mean))
                squares = laws.table.row_sums(laws.table.values**2)
                losses[i] += sizes @ (squares - 2 * laws.pmf(sample.counts[rows, None])[:, 0])
        return _PENALTIES[losses.argmin()]

    def _problem(self, weights: Array, penalty: float, space: Space) -> "_PmfProblem":
        p = len(self.lags)
        held = np.where(space.fixed, space.lower, 0.0)[p:]
        vertices = (1 - held.sum()) * np.eye(self.largest + 1)[:, np.append(True, ~space.fixed[p:])]
        vertices[1:] += held[:, None]
        alphas = Space(space.names[:p], space.lower[:p], space.upper[:p], tuple(sum_of_alphas(np.arange(p), p)))
        roughness = np.sqrt(2 * penalty * weights.sum()) * np.diff(vertices, axis=0)[: None if penalty else 0]
        return _PmfProblem(self._survivors, weights, vertices, roughness, alphas)

    def _rays(self, space: Space) -> Iterator[Array]:
        """Rows of alphas from none to nearly all surviving. The larger the counts, the closer the peaks can lie."""
        p, sample = len(self.lags), self._sample
        if space.fixed[:p].all() or not sample.lagged.any():
            yield np.zeros((1, p))
            return
        totals = np.linspace(0, 0.96, int(np.clip(2.5 * np.average(sample.counts, weights=sample.weights), 9, 49)))
        yield np.outer(totals, np.full(p, 1 / p))
        if p > 1:
            yield from (np.outer(totals, shares) for shares in np.eye(p))


@dataclass
class _PmfProblem:
    """Σ weights·log P − |roughness @ shares|²/2, where pmf = vertices @ shares and the shares add up to 1.

    The vertices are the unit vectors unless some probabilities are held fixed. Each solution starts from the last.
    """

    survivors: Survivors
    weights: Array
    vertices: Array
    roughness: Array
    space: Space
    shares: Array | None = None

    def peaks(self, rays: Iterator[Array]) -> list[Array]:
        """The highest points along the rays, best first."""
        found = []
        for ray in rays:
            points = [self.space.nearest(alpha) for alpha in ray] if len(ray.T) > 1 else self.space.clip(ray)
            with np.errstate(all="ignore"):
                heights = np.array([self._solve(self.survivors.at(alpha), 0.3)[0] for alpha in points])
            padded = np.concatenate([[-np.inf], heights, [-np.inf]])
            found += [(heights[i], points[i]) for i in np.flatnonzero(heights >= np.maximum(padded[2:], padded[:-2]))]
        found.sort(key=lambda peak: -peak[0])
        return [alpha for height, alpha in found[:5] if height >= found[0][0] - _WITHIN_REACH]

    def climb(self, alpha: Array, search: Search) -> Optimum[_Profile]:
        if len(alpha):
            return search.within(self.space).climb(self._profile, alpha)
        with np.errstate(all="ignore"):
            return Optimum(alpha, self._profile(alpha), True, 0)

    def _profile(self, alpha: Array) -> _Profile:
        table, weights = self.survivors.at(alpha), self.weights
        value, shares = self._solve(table, 1e-7)
        pmf, support = self.vertices @ shares, np.flatnonzero(shares)
        terms, slopes, curves = table.mix(pmf)
        rule_out(terms, slopes)
        if (terms[weights > 0] == -np.inf).any():
            value = -np.inf
        hessian = curves.T @ weights - (slopes.T * weights) @ slopes
        if len(support) > 1 and len(alpha):
            # The pmf follows the alphas within its support, which flattens the peak.
            moves = self.vertices[:, support[1:]] - self.vertices[:, support[:1]]
            bends = self.roughness[:, support[1:]] - self.roughness[:, support[:1]]
            over = np.where(weights > 0, 1 / (table.chances @ pmf), 0.0)
            scores = table.chances @ moves * over[:, None]
            cross = (weights * over) @ table.slopes @ moves - (slopes.T * weights) @ scores
            _, response, singular = lapack.dposv((scores.T * weights) @ scores + bends.T @ bends, cross.T)
            hessian += 0.0 if singular else cross @ response
        return _Profile(value, weights @ slopes, hessian, pmf)

    def _solve(self, table: Remainders, tolerance: float) -> tuple[float, Array]:
        """The best shares and their value, by Newton's method. It ends with a step that promised under `tolerance`."""
        kept = self.weights > 0
        chances, weights, roughness = table.chances[kept] @ self.vertices, self.weights[kept], self.roughness

        def criterion(shares: Array) -> float:
            bends = roughness @ shares
            return float(weights @ np.log(chances @ shares) - bends @ bends / 2)

        shares = self.shares
        if shares is None or not (chances @ shares).min() > 1e-4 / weights.sum():
            # Newton's method only doubles a probability that is far too small, so start with none such.
            shares = weights @ (chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)) / weights.sum()
        value = criterion(shares)
        for _ in range(100 if np.isfinite(value) else 0):
            ratios = chances / (chances @ shares)[:, None]
            step = _newton_shares(ratios, weights, roughness) - shares
            gain, length = weights @ ratios @ step - (roughness @ shares) @ (roughness @ step), 1.0
            while not (trial := criterion(shares + length * step)) >= value + 0.1 * length * gain - 1e-9 * len(weights):
                length /= 2
            shares, value = shares + length * step, trial
            if gain < tolerance:
                break
        self.shares = shares if np.isfinite(value) else None
        return value + float(weights @ table.log_scale[kept]), shares


def _newton_shares(ratios: Array, weights: Array, roughness: Array) -> Array:
    """The shares h that are best when log(ratios @ h) is replaced by its parabola, −(ratios @ h − 2)²/2.

    As Σh = 1, that minimises some |Ch|². The x ≥ 0 that minimises |Cx|² + (Σx − 1)² is a multiple of it.
    """
    matrix = np.vstack([(ratios - 2) * np.sqrt(weights)[:, None], roughness, np.zeros(ratios.shape[1])])
    target = np.zeros(len(matrix))
    matrix[-1] = target[-1] = np.sqrt(weights.sum())
    solution = nnls(matrix, target, maxiter=100 * ratios.shape[1])[0]
    return solution / solution.sum()
