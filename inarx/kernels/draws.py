"""One draw of a count inside a kernel, for any law that a `Recipe` describes."""

import numpy as np

from inarx.kernels.compile import inline_kernel


@inline_kernel
def draw_count(recipe: tuple[float, float, float, float], mean: float, rng: np.random.Generator) -> int:
    """`recipe` has the fields of `inarx.laws.count_law.Recipe`."""
    a, b, children, inflation = recipe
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
