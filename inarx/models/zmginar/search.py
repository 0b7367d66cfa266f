"""The search for the maximum likelihood, from starts on both sides of the band that the region leaves out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import maximum_likelihood
from inarx.estimation.search import Search
from inarx.estimation.space import Linear, Space
from inarx.models.zmginar.forward import Evidence, unpack
from inarx.models.zmginar.region import MARGIN, build_space, load, regime_layout
from inarx.models.zmginar.transitions import DistinctTransitions

# With fewer terms than this in a state, the likelihood often has a second peak.
_FEW_TERMS = 100
# How a regime is split in two: the chances that its low and its high half stay as they are.
_PERSISTENCES = ((0.9, 0.9), (0.4, 0.4), (0.99, 0.99), (0.05, 0.05), (0.85, 0.3), (0.3, 0.85))
# On a series this long, a peak that the likeliest few starts all reach is taken as the highest.
_LONG, _AGREEMENT = 1_000, 3
# With this many regimes the starts are too many to follow to their ends. They go through rounds of so many steps,
# after each of which so many are kept.
_MANY_REGIMES, _ROUNDS = 4, ((6, 12), (14, 2))


def starts(terms: DistinctTransitions, layout: ParameterLayout, space: Space) -> Iterator[Array]:
    """The least squares slopes with the marginal law's estimates, and rivals where there may be other peaks."""
    held = layout.split(space.fixed)
    states = len(held.alpha)
    sizes, positive = terms.groups.sizes, terms.counts > 0
    mean = sizes @ terms.counts / sizes.sum()
    mu = max(sizes @ (terms.counts - positive) / max(sizes @ positive, 1), MARGIN)
    pi = 1 - mean / mu
    lagged = terms.previous - mean
    squares = np.bincount(terms.states, sizes * lagged**2, states)
    slopes = np.bincount(terms.states, sizes * lagged * (terms.counts - mean), states) / np.maximum(squares, 1e-9)
    yield _inside(layout, space, slopes, pi, mu)
    plenty = np.bincount(terms.states, sizes, states).min() >= _FEW_TERMS
    if plenty and _is_mild(slopes, pi, mu) and not held.alpha.any():
        return
    yield _inside(layout, space, np.zeros(states), pi, mu)
    if mean:
        # At α = μ/(1+μ) the whole of a count can come from the one before.
        yield _inside(layout, space, np.ones(states), 1 - mean / max(mu, 0.1), max(mu, 0.1))
    if held.pi:
        yield _inside(layout, space, slopes, pi, min(mu, 3.0))


def _is_mild(alpha: Array, pi: float, mu: float) -> bool:
    """Whether a point is well clear of the region's curved edges, and so would any other alpha be."""
    return bool(
        load((np.sqrt(1 + mu) - 1) / (1 + mu), pi, mu) < 0.7 and 1 + pi * mu > 0.2 and alpha.max() < mu / (1 + mu)
    )


def _inside(layout: ParameterLayout, space: Space, alpha: Array, pi: float, mu: float, moves: Any = 0.0) -> Array:
    """A point near the given one that has the fixed values and, if they allow it, is off the region's edges."""
    held, values = layout.split(space.fixed), layout.split(space.lower)
    alpha = np.where(held.alpha, values.alpha, alpha)
    pi, mu = values.pi if held.pi else pi, values.mu if held.mu else mu
    if not held.mu:
        largest_held = alpha[held.alpha].max(initial=0.0)
        mu = max(mu, 1.02 * largest_held / max(1 - largest_held, MARGIN))
        if held.pi and pi < 0:
            mu = min(mu, -0.99 / pi)
    alpha = np.where(held.alpha, alpha, alpha.clip(0.0, 0.98 * mu / (1 + mu)))
    if not held.pi:
        # The load is in proportion to 1 + πμ, which is cut until no state's load exceeds 0.9.
        cut = max(load(alpha, pi, mu).max() / 0.9, 1.0)
        pi = max(((1 + pi * mu) / cut - 1) / mu, (2 * MARGIN - 1) / mu)
    return layout.join(alpha=alpha, pi=pi, mu=mu, moves=moves)


def fit_known(terms: DistinctTransitions, layout: ParameterLayout, search: Search) -> Estimate:
    """The maximum when the state of each period is known."""
    points = starts(terms, layout, search.space) if search.start is None else [search.start]
    return maximum_likelihood(
        partial(terms.likelihood, layout), points, search.space, maxiter=search.maxiter, tolerance=search.tolerance
    )


def fit_hidden(evidence: Evidence, states: int, search: Search) -> Estimate:
    """Regimes are numbered in rising order of alpha: afterwards, or by a constraint if fixed values name them."""
    space, layout = search.space, regime_layout(states)
    held = layout.split(space.fixed)
    named = held.alpha.any() or held.moves.any()
    if named and (np.diff(layout.split(space.lower).alpha[held.alpha]) >= 0).all():
        rises = np.diff(np.eye(len(layout))[layout.places("alpha")], axis=0)
        space = replace(space, constraints=(*space.constraints, Linear("the alphas rise with the regime", rises)))
    agreement = _AGREEMENT if states == 2 and len(evidence.used) >= _LONG else None
    points = _hidden_starts(evidence, states, search.within(space)) if search.start is None else [search.start]
    estimate = maximum_likelihood(
        evidence.likelihood, points, space, maxiter=search.maxiter, tolerance=search.tolerance, agreement=agreement
    )
    process, matrix = unpack(estimate.params)
    if not named and (np.diff(process.alpha) < 0).any():
        alpha, moves = _in_rising_order(process.alpha, matrix)
        params = layout.join(alpha=alpha, pi=process.pi, mu=process.mu, moves=moves)
        estimate = replace(estimate, params=params, equations=evidence.likelihood(params).equations())
    return _hold_idle_chain(estimate, layout)


def _in_rising_order(alpha: Array, matrix: Array) -> tuple[Array, Array]:
    """The alphas and the free entries of the transition matrix, with the regimes numbered by their alphas."""
    order = np.argsort(alpha, kind="stable")
    return alpha[order], matrix[order][:, order[:-1]].ravel()


def _hidden_starts(evidence: Evidence, states: int, search: Search) -> list[Array]:
    """The best fit with one regime fewer, with each regime split in two in several ways, likeliest first.

    Last comes that fit with a regime merely doubled, so that another regime never lowers the likelihood.
    """
    process, matrix = unpack(_fit_fewer(evidence, states - 1, search))
    layout, top = regime_layout(states), process.mu / (1 + process.mu)

    def start(split: int, low: float, high: float, stay: tuple[float, float], blur: float) -> Array:
        alpha, moves = _in_rising_order(*_split(process.alpha, matrix, split, low, high, stay, blur))
        if low == high and not search.space.fixed.any():
            return layout.join(alpha=alpha, pi=process.pi, mu=process.mu, moves=moves)
        return _inside(layout, search.space, alpha, process.pi, process.mu, moves)

    points = [
        start(split, low, high, stay, 0.01)
        for split, centre in enumerate(process.alpha)
        for low, high in ((0.3 * centre, (centre + 2 * top) / 3), (0.02 * centre, top))
        for stay in _PERSISTENCES
    ]
    # A regime that never stays splits in the same way at every persistence.
    points = list({point.round(10).tobytes(): point for point in points}.values())
    points.sort(key=lambda point: -evidence.height(search.space.restore(point)))
    if states >= _MANY_REGIMES:
        points = _most_promising(evidence, points, search)
    return [*points, start(0, process.alpha[0], process.alpha[0], (0.5, 0.5), 0.0)]


def _most_promising(evidence: Evidence, points: list[Array], search: Search) -> list[Array]:
    """Where the best of the climbs from these points stand after their first steps."""
    for steps, kept in _ROUNDS:
        climbs = search._replace(maxiter=min(steps, search.maxiter)).climbs(evidence.likelihood, points)
        # Climbs that have reached the same height count as one.
        by_height = {round(climb.expansion.value, 6): climb.params for climb in climbs}
        points = [by_height[height] for height in sorted(filter(np.isfinite, by_height), reverse=True)[:kept]]
    return points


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
    layout, larger = regime_layout(states), regime_layout(states + 1)
    held, values = larger.split(search.space.fixed), larger.split(search.space.lower)
    chosen = layout.join(pi=held.pi, mu=held.mu).astype(bool)
    search = search.within(build_space(layout).holding(chosen, layout.join(pi=values.pi, mu=values.mu)))
    if states > 1:
        return fit_hidden(evidence, states, search).params
    return fit_known(evidence.terms, layout, Search(search.space, tolerance=search.tolerance)).params


def _hold_idle_chain(estimate: Estimate, layout: ParameterLayout) -> Estimate:
    """Where two regimes share their alpha, the moves between them are arbitrary and their slopes are rounding."""
    if np.diff(np.sort(layout.split(estimate.params).alpha)).min() > 1e-6:
        return estimate
    text = (
        "Two regimes have the same alpha, so the data do not identify the transition probabilities, and those have "
        "no standard errors. Use fewer regimes."
    )
    space = estimate.space.holding(layout.mask("moves"), estimate.params)
    return replace(estimate, space=space, notes=(Note(text, EstimationWarning),))
