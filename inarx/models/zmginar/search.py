"""The search for the maximum likelihood, from starts on both sides of the band that the region leaves out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.specification import Search
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import maximum_likelihood
from inarx.estimation.space import Linear, Space
from inarx.models.zmginar.forward import Evidence, unpack
from inarx.models.zmginar.region import MARGIN, build_space, hidden_space, load
from inarx.models.zmginar.terms import DistinctTransitions

# With fewer terms than this in a state, the likelihood often has a second peak.
_FEW_TERMS = 100
# How a regime is split in two: the chances that its low and its high half stay as they are.
_PERSISTENCES = ((0.9, 0.9), (0.4, 0.4), (0.99, 0.99), (0.05, 0.05), (0.85, 0.3), (0.3, 0.85))
# On a series this long, a peak that the likeliest few starts all reach is taken as the highest.
_LONG, _AGREEMENT = 1_000, 3


def starts(terms: DistinctTransitions, space: Space, states: int) -> Iterator[Array]:
    """The least squares slopes with the marginal law's estimates, and rivals where there may be other peaks."""
    sizes, positive = terms.groups.sizes, terms.counts > 0
    mean = sizes @ terms.counts / sizes.sum()
    mu = max(sizes @ (terms.counts - positive) / max(sizes @ positive, 1), MARGIN)
    pi = 1 - mean / mu
    lagged = terms.previous - mean
    squares = np.bincount(terms.states, sizes * lagged**2, states)
    slopes = np.bincount(terms.states, sizes * lagged * (terms.counts - mean), states) / np.maximum(squares, 1e-9)
    yield _inside(space, slopes, pi, mu)
    plenty = np.bincount(terms.states, sizes, states).min() >= _FEW_TERMS
    if plenty and _is_mild(slopes, pi, mu) and not space.fixed[:states].any():
        return
    yield _inside(space, np.zeros(states), pi, mu)
    if mean:
        # At α = μ/(1+μ) the whole of a count can come from the one before.
        yield _inside(space, np.ones(states), 1 - mean / max(mu, 0.1), max(mu, 0.1))
    if space.fixed[states]:
        yield _inside(space, slopes, pi, min(mu, 3.0))


def _is_mild(alpha: Array, pi: float, mu: float) -> bool:
    """Whether a point is well clear of the region's curved edges, and so would any other alpha be."""
    return bool(
        load((np.sqrt(1 + mu) - 1) / (1 + mu), pi, mu) < 0.7 and 1 + pi * mu > 0.2 and alpha.max() < mu / (1 + mu)
    )


def _inside(space: Space, alpha: Array, pi: float, mu: float) -> Array:
    """A point near the given one that has the fixed values and, if they allow it, is off the region's edges."""
    states, held = len(alpha), space.fixed
    values = np.where(held[: states + 2], space.lower[: states + 2], np.append(alpha, [pi, mu]))
    alpha, (pi, mu) = values[:states], values[states:]
    if not held[states + 1]:
        least = alpha[held[:states]].max(initial=0.0)
        mu = max(mu, 1.02 * least / max(1 - least, MARGIN))
        mu = min(mu, -0.99 / pi) if held[states] and pi < 0 else mu
    alpha = np.where(held[:states], alpha, alpha.clip(0.0, 0.98 * mu / (1 + mu)))
    if not held[states]:
        pi = max(((1 + pi * mu) / max(load(alpha, pi, mu).max() / 0.9, 1.0) - 1) / mu, (2 * MARGIN - 1) / mu)
    return np.append(alpha, [pi, mu])


def fit_hidden(evidence: Evidence, states: int, search: Search) -> Estimate:
    """Regimes are numbered in rising order of alpha: afterwards, or by a constraint if fixed values name them."""
    space = search.space
    named = np.delete(space.fixed, [states, states + 1]).any()
    if named and (np.diff(space.lower[:states][space.fixed[:states]]) >= 0).all():
        rises = np.diff(np.eye(states, len(space.names)), axis=0)
        space = replace(space, constraints=(*space.constraints, Linear("the alphas rise with the regime", rises)))
    agreement = _AGREEMENT if states == 2 and len(evidence.used) >= _LONG else None
    points = (
        [search.start] if search.start is not None else _hidden_starts(evidence, states, search._replace(space=space))
    )
    estimate = maximum_likelihood(evidence.likelihood, points, space, maxiter=search.maxiter, agreement=agreement)
    process, matrix = unpack(estimate.params)
    if not named and (np.diff(process.alpha) < 0).any():
        params = _pack(process.alpha, estimate.params[states : states + 2], matrix)
        estimate = replace(estimate, params=params, equations=evidence.likelihood(params).equations())
    return _hold_idle_chain(estimate, states)


def _pack(alpha: Array, shared: Array, matrix: Array) -> Array:
    order = np.argsort(alpha, kind="stable")
    return np.concatenate([alpha[order], shared, matrix[order][:, order[:-1]].ravel()])


def _hidden_starts(evidence: Evidence, states: int, search: Search) -> list[Array]:
    """The best fit with one regime fewer, with each regime split in two in several ways, likeliest first.

    Last comes that fit with a regime merely doubled, so that another regime never lowers the likelihood.
    """
    process, matrix = unpack(_fit_fewer(evidence, states - 1, search))
    top = process.mu / (1 + process.mu)

    def start(split: int, low: float, high: float, stay: tuple[float, float], blur: float) -> Array:
        alpha, larger = _split(process.alpha, matrix, split, low, high, stay, blur)
        point = _pack(alpha, np.array([process.pi, process.mu]), larger)
        if low != high or search.space.fixed.any():
            point[: states + 2] = _inside(search.space, point[:states], process.pi, process.mu)
        return point

    points = [
        start(split, low, high, stay, 0.01)
        for split, centre in enumerate(process.alpha)
        for low, high in ((0.3 * centre, (centre + 2 * top) / 3), (0.02 * centre, top))
        for stay in _PERSISTENCES
    ]
    points.sort(key=lambda point: -evidence.height(search.space.restore(point)))
    return [*points, start(0, process.alpha[0], process.alpha[0], (0.5, 0.5), 0.0)]


def _split(
    alpha: Array, matrix: Array, split: int, low: float, high: float, stay: tuple[float, float], blur: float
) -> tuple[Array, Array]:
    """The alphas and the chain with one regime cut in two. `blur` moves the chain off its bounds."""
    states = len(alpha) + 1
    copies, halves = np.append(np.arange(states - 1), split), [split, states - 1]
    alpha, larger = alpha[copies], matrix[copies][:, copies]
    shares = np.full((states, 2), 0.5)
    shares[halves] = [[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]
    alpha[halves], larger[:, halves] = (low, high), larger[:, halves] * shares
    return alpha, (1 - blur) * larger + blur / states


def _fit_fewer(evidence: Evidence, states: int, search: Search) -> Array:
    """The estimates with this many regimes, and with pi and mu held as they are in the search for one more."""
    space = hidden_space(states) if states > 1 else build_space(["alpha"])
    shared, values = slice(states + 1, states + 3), np.full(len(space.names), np.nan)
    values[states : states + 2] = np.where(search.space.fixed[shared], search.space.lower[shared], np.nan)
    space = space.holding(~np.isnan(values), values)
    if states > 1:
        return fit_hidden(evidence, states, search._replace(space=space)).params
    return maximum_likelihood(evidence.terms.likelihood, starts(evidence.terms, space, 1), space).params


def _hold_idle_chain(estimate: Estimate, states: int) -> Estimate:
    """Where two regimes share their alpha, the moves between them are arbitrary and their slopes are rounding."""
    if np.diff(np.sort(estimate.params[:states])).min() > 1e-6:
        return estimate
    text = (
        "Two regimes have the same alpha, so the data do not identify the transition probabilities, and those have "
        "no standard errors. Use fewer regimes."
    )
    space = estimate.space.holding(np.arange(len(estimate.params)) >= states + 2, estimate.params)
    return replace(estimate, space=space, notes=(Note(text, EstimationWarning),))
