"""A file that was edited either is refused when it is loaded, or works."""

import copy
import json
import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import inarx

FILES = sorted(path for path in (Path(__file__).parents[1] / "saved").glob("v*/*.json") if ".expected" not in path.name)
REMOVED = object()
ODD_VALUES = [
    REMOVED,
    None,
    True,
    0,
    -1,
    2,
    0.5,
    10**6,
    10**30,
    1e300,
    "",
    "x",
    "inf",
    [],
    [0],
    [[1]],
    {},
    {"type": "x"},
]


def places(value, path=()):
    """The path to every field, and to the ends of every list."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else sorted({0, len(value) - 1}) if value else ():
            yield (*path, key)
            yield from places(value[key], (*path, key))


def edited(state, path, value):
    state = parent = copy.deepcopy(state)
    for key in path[:-1]:
        parent = parent[key]
    if value is REMOVED:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    return state


def use(results, future, folder):
    """What a user would do next."""
    assert len(str(results.summary())) > 100
    assert results.conf_int().shape == (len(results.params), 2)
    assert results.sandwich.V.shape == results.sandwich.W.shape == results.cov_params().shape
    assert results.failed_refits >= 0
    forecast = results.get_forecast(2, **future, repetitions=50).summary_frame()
    assert np.isfinite(forecast["mean"]).all()
    assert forecast.index.is_unique
    assert len(results.simulate(2, rng=0, **future)) == len(forecast)
    assert len(results.resid_pearson) == results.nobs
    assert pickle.loads(pickle.dumps(results)).params.equals(results.params)
    results.save(folder / "again.json")


@cache
def original(file):
    return json.loads(file.read_text()), json.loads(file.with_suffix(".expected.json").read_text())["future"]


def load_state(state, folder):
    (folder / "fit.json").write_text(json.dumps(state))
    return inarx.load(folder / "fit.json")


def is_refused_or_works(state, future, folder):
    try:
        results = load_state(state, folder)
    except ValueError:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", inarx.InarxWarning)
        use(results, future, folder)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("edited")


@settings(max_examples=400)
@given(data=st.data())
def test_an_edit_to_any_field_is_refused_or_works(folder, data):
    state, future = original(data.draw(st.sampled_from(FILES)))
    path, value = data.draw(st.sampled_from(list(places(state)))), data.draw(st.sampled_from(ODD_VALUES))
    try:
        is_refused_or_works(edited(state, path, value), future, folder)
    except ValueError as error:
        # Any number, or none, is a regressor's value that a fit could have saved. The forecast may have to refuse it.
        assert path[:3] == ("data", "table", "columns"), error
        assert "forecast" in str(error)


@pytest.fixture(scope="module")
def state(folder):
    roads = inarx.datasets.load("road_deaths")
    inarx.INAR.from_formula("van_drivers_killed ~ C(law)", roads, exposure="kms", innovation="poisson").fit().save(
        folder / "roads.json"
    )
    return json.loads((folder / "roads.json").read_text())


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        *((("format_version",), version, "damaged.*format_version") for version in (0, -1, True, 1.0, "1", None)),
        (("param_names", 0), "Intercept", "param_names.*alpha.L1"),
        (("hold_back",), 500, "no terms"),
        (("options", "exposure"), 2, "options.exposure"),
        (("fit", "params", 0), 1.5, "valid region"),
        (("fit", "params", 0), "0.3", "numbers.*fit.params"),
        (("fit", "params", 1), 50, "cannot be estimates"),
        (("fit", "cov"), [[1.0]], r"fit.cov must have the shape \(3, 3\)"),
        (("fit", "forecast_cov"), [[1.0]], "fit.forecast_cov must have the shape"),
        (("fit", "scale"), "inf", "fit.scale must be finite"),
        (("fit", "cov_type"), "bootstrap", "cov_kwds"),
        (("fit", "use_t"), 1, "bool.*fit.use_t"),
        (("data", "table", "y", 3), -1, "cannot be negative"),
        (("data", "table", "exposure", 3), -1, "must be positive"),
        (("data", "table", "columns", "law", "codes", 3), 0.5, "int.*codes"),
        (("data", "table", "calendar", "length"), 10**12, "calendar.length"),
        (("data", "table", "calendar", "first"), 2**62, "calendar is out of range"),
        (("data", "table", "calendar", "offset", "class"), "Week", "damaged"),
        (("data", "table", "calendar", "name"), json.loads("[" * 100 + "]" * 100), "damaged"),
    ],
)
def test_the_error_names_the_fault(state, folder, path, value, message):
    with pytest.raises(ValueError, match=message):
        load_state(edited(state, path, value), folder)


@pytest.mark.parametrize(
    ("name", "path", "value", "message"),
    [
        *(("poisson-events", ("data", "table", "y", 0), time, "in order") for time in (-5, 30, 10**6, None)),
        ("poisson-events", ("options", "end"), 4.6e18, "Check start and end"),
        ("poisson-events", ("options", "start"), -1e300, "Check start and end"),
        ("ingarch", ("fit", "params", 3), 1e300, "too large"),
        ("zmginar", ("fit", "params", 0), 1e300, "damaged"),
    ],
)
def test_faults_of_single_models_are_refused(folder, name, path, value, message):
    state, _ = original(FILES[0].with_stem(name))
    with pytest.raises(ValueError, match=message):
        load_state(edited(state, path, value), folder)


def test_nesting_too_deep_to_parse_is_refused(tmp_path):
    (tmp_path / "fit.json").write_text("[" * 200_000 + "]" * 200_000)
    with pytest.raises(ValueError, match="damaged"):
        inarx.load(tmp_path / "fit.json")
