"""One draw of a count inside a kernel, for any law that a `Recipe` describes."""

import numpy as np

from inarx.kernels.compile import inline_kernel
from inarx.kernels.sampling import binomial


@inline_kernel
def draw_count(recipe: tuple[float, ...], mean: float, rng: np.random.Generator) -> int:
    """`recipe` has the fields of `inarx.laws.count_law.Recipe`."""
    a, b, children, inflation = recipe[:4]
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


@inline_kernel
def draw_successes(recipe: tuple[float, ...], chance: float, trials: float, rng: np.random.Generator) -> int:
    """`draw_count` for a bounded law."""
    correlation = recipe[4]
    if correlation > 0 and 0 < chance < 1:
        precision = 1.0 / correlation - 1.0
        chance = rng.beta(precision * chance, precision * (1.0 - chance))
    return binomial(rng, int(trials), chance)
