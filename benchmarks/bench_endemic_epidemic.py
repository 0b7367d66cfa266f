"""EndemicEpidemic: time as a multiple of statsmodels' Poisson GLM with nine columns on the same terms."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import sparse

from benchmarks.harness import Row, ratio, seconds
from inarx import EndemicEpidemic

ENDEMIC = "trend() + fourier(52, 3)"


def fit(counts, neighbours, exposure, **options):
    return lambda: EndemicEpidemic(counts, neighbours, exposure, ENDEMIC, **options).fit().bse


def glm(counts, shares):
    """A constant, a trend, three harmonics and the log of the last count."""
    y = counts.to_numpy(float)
    t = np.repeat(np.arange(1, len(y)), y.shape[1])
    waves = [wave(2 * np.pi * k * t / 52) for k in (1, 2, 3) for wave in (np.sin, np.cos)]
    design = np.column_stack([np.ones(len(t)), t, *waves, np.log1p(y[:-1].ravel())])
    exposure = np.tile(shares, len(y) - 1)
    return lambda: sm.GLM(y[1:].ravel(), design, family=sm.families.Poisson(), exposure=exposure).fit().bse


def on_a_grid(rows, columns):
    """The fit of eight simulated years in districts that border those above, below and beside them."""
    across, down = (sparse.diags([0.25, 0.25], [-1, 1], shape=(size, size)) for size in (columns, rows))
    neighbours = sparse.kronsum(across, down)
    truth = [-3.0, 0.001, 1.5, 1.5, 0.3, 0.3, 0.1, 0.1, -0.65, -1.8, 1.3]
    counts = EndemicEpidemic.generate_sample(truth, 416, rng=0, neighbours=neighbours, endemic=ENDEMIC)
    return fit(counts, neighbours, None)


def run(setup):
    if setup.data is None:
        yield Row("influenza in 140 districts (needs --data)", None, 0.5)
    else:
        counts = pd.read_csv(setup.data / "panels" / "flu.csv", index_col=0, parse_dates=True)
        distances = pd.read_csv(setup.data / "flu_districts.csv", index_col=0)
        shares, adjacent = distances.pop("population_share"), distances == 1
        adjacent, peer = adjacent.div(adjacent.sum(axis=1), axis=0), glm(counts, shares)
        yield Row("influenza, adjacent districts", ratio(fit(counts, adjacent, shares), peer, budget=3), 0.5)
        yield Row("influenza, power law", ratio(fit(counts, distances, shares, decay="power"), peer, budget=3), 1.5)
    large, small = seconds(on_a_grid(35, 40), on_a_grid(10, 14), budget=4)
    yield Row("1,400 districts as a multiple of 140", large / small, 12)
