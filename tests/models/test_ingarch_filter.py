"""INGARCH's compiled filter, in the rows that have no term."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inarx
from tests.helpers import differences


@pytest.mark.parametrize(("link", "size"), [("identity", "exposure"), ("log", "exposure"), ("logit", "trials")])
def test_every_row_has_the_mean_that_the_hooks_give(link, size):
    y, sizes = inarx.datasets.load("polio")["cases"].to_numpy(float)[:40], 20.0 + np.arange(40) % 3
    y[[10, 20]], sizes[20] = [np.nan, 0], 0
    law = "binomial" if size == "trials" else "poisson"
    model = inarx.INGARCH(y, link=link, distribution=law, hold_back=2, **{size: sizes})
    params = np.array([0.05, 0.3, 0.2])
    filtered = model.filter(params, True)
    assert (filtered.means > 0).all()
    assert_allclose(filtered.means, model._run_hooks(params).means)
    assert_allclose(
        filtered.jacobian,
        differences(lambda p: model.filter(p, False).means, params, np.full(3, 1e-6)),
        rtol=1e-5,
        atol=1e-7,
    )
