import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acovf, levinson_durbin

import inarx
from inarx import ARMA, INAR


def test_correlogram_equals_statsmodels(polio):
    y, table = polio["cases"], inarx.correlogram(polio, 15)
    covariances = acovf(y, nlag=15)
    acf = covariances[1:] / covariances[0]
    assert_allclose(table["acf"], acf)
    assert_allclose(table["pacf"], levinson_durbin(covariances, 15, isacov=True)[2][1:])
    assert_allclose(table[["ljung_box", "pvalue"]], acorr_ljungbox(y, 15))
    assert_allclose(table.loc[3, "acf_band"], 1.959964 * np.sqrt((1 + 2 * acf[0] ** 2 + 2 * acf[1] ** 2) / 168))
    assert inarx.correlogram(polio, [1, 12]).equals(table.loc[[1, 12]])


def test_missing_values_neither_shrink_nor_join():
    y = ARMA.generate_sample({"ar.L1": 0.7, "sigma2": 1}, 50_000, rng=0)
    holed = y.where(np.random.default_rng(0).random(len(y)) > 0.4)
    table = inarx.correlogram(holed, 3)
    assert_allclose(table[["acf", "pacf"]], [[0.7, 0.7], [0.49, 0], [0.343, 0]], atol=0.03)
    assert_allclose(table["pacf_band"], 1.96 / np.sqrt(0.36 * len(y)), rtol=0.02)


def test_the_correlogram_of_any_fit_is_drawn(case, pyplot):
    if not case.has_acf:
        with pytest.raises(ValueError, match="not stationary"):
            inarx.plot_correlogram(case.truth, 5)
        return
    figure = inarx.plot_correlogram(case.truth, 5)
    assert_allclose(figure.axes[0].lines[-1].get_ydata(), pd.DataFrame(case.truth.acf(5)).iloc[1:, 0])


def test_lag_plots_show_the_partial_correlations(pyplot):
    figure = inarx.plot_lags(ARMA.generate_sample({"ar.L1": 0.7, "sigma2": 1}, 5_000, rng=0), 2)
    shown = [float(ax.get_title("left").split("=")[1]) for ax in figure.axes]
    assert_allclose(shown, [0.7, 0.49, 0.7, 0], atol=0.04)


def test_describe_points_to_the_right_models(polio):
    found = inarx.describe(polio)
    assert_allclose(found.statistics[["mean", "dispersion_index", "zeros"]], [4 / 3, 2.6287, 64 / 168], atol=1e-4)
    assert all(text in str(found) for text in ("negbin", "ZMGINAR", "fourier(12", "ADF", "KPSS"))
    assert len(str(found).splitlines()) < 30
    assert "no overdispersion" in inarx.describe(INAR.generate_sample([0.5, 2], 500, rng=0)).suggestions[0]
    assert "diff=1" in str(inarx.describe(np.random.default_rng(0).normal(size=300).cumsum()))


@pytest.mark.parametrize("values", [[0] * 30, [0] * 30 + [1], [1, 2, 3], np.arange(40), [0, 1] * 20, [1, None, 2] * 9])
def test_describe_takes_awkward_series(values):
    assert inarx.describe(values).suggestions


def test_bad_series_are_refused(polio):
    for message, work in {
        "constant": lambda: inarx.correlogram([2] * 9),
        "lag 200": lambda: inarx.correlogram(polio, 200),
        "gaps=": lambda: inarx.describe(polio.drop(polio.index[5])),
        "Too few": lambda: inarx.describe([1, 2]),
    }.items():
        with pytest.raises(ValueError, match=message):
            work()
