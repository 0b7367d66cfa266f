"""Which series a plot draws when a model has many."""

import pytest

import inarx

MEASLES = inarx.datasets.load("measles")


@pytest.mark.parametrize("method", ["plot_fit", "plot_predict", "plot_forecast"])
def test_a_plot_draws_the_largest_series_or_those_named(method):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    plot = getattr(inarx.EndemicEpidemic(MEASLES).fit(), method)
    assert {ax.get_ylabel() for ax in plot().axes} == set(MEASLES.sum().nlargest(4).index)
    assert [ax.get_ylabel() for ax in plot(series="d03403").axes] == ["d03403"]
    with pytest.raises(ValueError, match="series"):
        plot(series="nowhere")
    pyplot.close("all")
