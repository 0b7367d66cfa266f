"""Where to start the search. A mixture's likelihood has several peaks, so there are several starts, none random."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
from scipy import special

from inarx._typing import Array
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.models.mixed_poisson.sample import Logit, MixtureSample

_CELLS = 200
_GUESSES = 60
_EM_STEPS = 25
# Below this many counts, peaks are many and searches are cheap.
SHORT = 1000
# From this many periods on, pooling pays. Linear weights hardly move within one of so many spans of the sample.
_LONG = 10_000
_SPANS = 64


def starts(sample: MixtureSample, space: Space) -> list[Array]:
    """On a long sample the many climbs run on equal counts at nearby times, pooled, and leave only their best."""
    periods = len(sample.counts)
    if periods < _LONG or isinstance(sample.form, Logit) or np.ptp(sample.exposure):
        return list(_guesses(sample, space))
    spans = _SPANS if len(sample.form.design) > 1 else 1
    pooled = sample.pooled(pd.factorize(sample.counts * spans + np.arange(periods) * spans // periods)[0])
    guesses = list(_guesses(pooled, space))
    best = Search(space).highest(pooled.likelihood, guesses)
    return [best.params] if best else guesses


def _guesses(sample: MixtureSample, space: Space) -> Iterator[Array]:
    """Peaks of the mixture with constant weights, and even splits, which suit weights that move far."""
    count = sample.components
    short = sample.sizes.sum() < SHORT
    if count == 1:
        yield np.array([sample.level])
        return
    roots = np.sqrt(sample.counts / sample.exposure)
    cells = sample.pooled(((roots - roots.min()) * (_CELLS / max(np.ptp(roots), 1e-100))).astype(np.int64))
    even = _quantiles(cells, (np.arange(count) + 0.5) / count)
    guesses = [*islice(_peaks(cells), 4 if short else 2), (even, np.full(count, 1 / count))]
    if short:
        guesses += [
            (_quantiles(cells, np.linspace(*ends, count)), guesses[-1][1]) for ends in ((0.02, 0.6), (0.4, 0.98))
        ]
    held_rates = np.where(space.fixed, space.lower, np.nan)[:count]
    for rates, weights in guesses:
        rates = np.where(np.isnan(held_rates), _apart(rates, sample), held_rates)
        logs = sample.log_ratios(np.maximum(rates, 1e-9 * sample.level)[:, None]) + np.log(weights)[:, None]
        yield np.append(rates, sample.form.start(special.softmax(logs, axis=0), sample.sizes))


def _apart(rates: Array, sample: MixtureSample) -> Array:
    """Rising rates that are neither zero nor equal, since the search could not part them."""
    unit = 1 / sample.exposure.mean()
    rates = np.maximum(rates, 0.02 * min(sample.level, unit))
    for i in range(1, len(rates)):
        rates[i] = max(rates[i], rates[i - 1] + 0.5 * np.sqrt(max(rates[i - 1], sample.level) * unit))
    return rates


def _quantiles(cells: MixtureSample, levels: Array) -> Array:
    """Those of the observed rates, which rise from cell to cell."""
    return np.interp(
        levels, (cells.sizes.cumsum() - cells.sizes / 2) / cells.sizes.sum(), cells.counts / cells.exposure
    )


def _choices_of_rates(cells: MixtureSample) -> Array:
    """A row for each choice, from a grid that follows both where the counts are and how far they reach."""
    quantiles = _quantiles(cells, np.linspace(0, 1, cells.components + 3))
    spread = np.linspace(quantiles[0] ** 0.5, quantiles[-1] ** 0.5, len(quantiles))[1:-1] ** 2
    grid = np.sort(np.append(quantiles, spread))
    # Each takes the first points in another order: that of an irrational rotation.
    orders = np.argsort(np.outer(np.sqrt(np.arange(_GUESSES) + 1.5), np.arange(len(grid))) % 1)
    return grid[orders[:, : cells.components]]


def _peaks(cells: MixtureSample) -> Iterator[tuple[Array, Array]]:
    """The rates and weights that EM reaches from all the choices at once: the unlike ones, from the best down."""
    exposure = cells.exposure.mean()
    least = 1e-3 * min(cells.level, 1 / exposure)
    rates = np.maximum(_choices_of_rates(cells), least)
    weights = np.full(rates.shape, 1 / cells.components)
    for _ in range(_EM_STEPS):
        logs = cells.log_ratios(rates[..., None]) + np.log(weights)[..., None]
        shares = special.softmax(logs, axis=1) * cells.sizes + 1e-100
        rates = np.maximum(shares @ cells.counts / (shares @ cells.exposure), least)
        weights = shares.sum(axis=2) / cells.sizes.sum()
    found: list[Array] = []
    for place in np.argsort(-special.logsumexp(logs, axis=1) @ cells.sizes, kind="stable"):
        order = np.argsort(rates[place])
        # The square root of a Poisson count has a standard deviation of ½.
        roots = np.sqrt(rates[place, order] * exposure)
        if all(np.abs(roots - other).max() > 0.2 for other in found):
            found.append(roots)
            yield rates[place, order], weights[place, order]
