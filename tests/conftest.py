import os

# The suite runs a process a core, and BLAS threads on top of that only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

import inarx
from tests.cases import all_cases

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

QUICK = (
    "laws/",
    "predictive/",
    "estimation/",
    "models/test_inar.py",
    "models/test_ingarch.py",
    "base/test_default_inference.py",
    "base/test_uncertainty.py",
    "inputs/test_formulas.py",
    "cli/test_reading.py",
    "storage/test_storage.py",
    "panel/test_decisions.py",
    "test_docstrings.py",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK):
            item.add_marker(pytest.mark.quick)


@pytest.fixture(params=all_cases(), ids=lambda case: case.name)
def case(request):
    return request.param


@pytest.fixture
def polio():
    return inarx.datasets.load("polio")


@pytest.fixture
def roads():
    return inarx.datasets.load("road_deaths")


@pytest.fixture
def pyplot():
    import matplotlib.pyplot as plt

    yield plt
    plt.close("all")
