"""One draw of a count inside a kernel, from the binomial law or any that a `Recipe` describes."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from inarx.kernels.compile import kernel

# The fields of `inarx.laws.count_law.Recipe` that describe a count without a bound.
Mixing: TypeAlias = tuple[float, float, float, float]
# Up to this mean, numba draws a binomial count by inversion. Beyond it, the method of some releases can loop forever.
_INVERSION = 30.0


def ingredients(recipe: Sequence[float], bounded: bool) -> tuple[Mixing, float | None]:
    """A recipe as `draw` takes it. The correlation is None without a bound, so that no binomial draw is compiled."""
    a, b, children, inflation, correlation = map(float, recipe)
    return (a, b, children, inflation), correlation if bounded else None


@kernel
def draw(mixing: Mixing, correlation: float | None, rate: float, size: float, rng: np.random.Generator) -> int:
    """A count with the mean size·rate. If there is a correlation, `size` is the number of trials."""
    if correlation is not None:
        return _draw_successes(correlation, rate, size, rng)
    (a, b, children, inflation), mean = mixing, size * rate
    if inflation > 0:
        if rng.random() < inflation:
            return 0
        mean /= 1.0 - inflation
    scale = a + b * mean
    if scale > 0 and mean > 0:
        mean = rng.gamma(mean / scale, scale)
    total = generation = rng.poisson(mean * (1.0 - children))
    while children > 0 and generation > 0:
        generation = rng.poisson(children * generation)
        total += generation
    return total


@kernel
def _draw_successes(correlation: float, chance: float, trials: float, rng: np.random.Generator) -> int:
    if correlation > 0 and 0 < chance < 1:
        precision = 1.0 / correlation - 1.0
        chance = rng.beta(precision * chance, precision * (1.0 - chance))
    return binomial(rng, int(trials), chance)


@kernel
def binomial(rng: np.random.Generator, units: int, chance: float) -> int:
    """The number of `units` uniform variables below `chance`. Drawing their median, a Beta variable, halves the job."""
    count = 0
    while units * min(chance, 1 - chance) > _INVERSION:
        rank = (units + 1) // 2
        median = rng.beta(float(rank), float(units + 1 - rank))
        if median <= chance:
            count, units, chance = count + rank, units - rank, (chance - median) / (1 - median)
        else:
            units, chance = rank - 1, chance / median
    return count + rng.binomial(units, chance)
