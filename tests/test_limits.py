"""Jobs that are too large are refused before the work starts."""

import pytest

import inarx
from inarx._limits import check_size


@pytest.fixture
def small_inar(monkeypatch):
    """INAR with a limit of 100 rows."""

    def check(model, method):
        check_size(f"The fit of {model._title}", len(model._y), "the rows", 100, "Use fewer.")

    monkeypatch.setattr(inarx.INAR, "_check_size", check)


def test_a_limit_is_named_and_can_be_lifted_and_spares_saved_files(small_inar, polio, monkeypatch, tmp_path):
    model = inarx.INAR(polio["cases"])
    with pytest.raises(ValueError, match=r"rows come to 168, beyond the limit of 100\. Use fewer.*INARX_LIMITS=off"):
        model.fit()
    with monkeypatch.context() as lifted:
        lifted.setenv("INARX_LIMITS", "off")
        results = model.fit()
    results.save(tmp_path / "fit.json")
    assert inarx.load(tmp_path / "fit.json").append([1, 2]).forecast(1).iloc[0] > 0
