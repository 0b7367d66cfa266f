"""Reading timestamps from text: each form's cost beside that of ISO's."""

import numpy as np
import pandas as pd

from benchmarks.harness import Row, ratio
from inarx import INAR

HOURS = pd.date_range("2015-01-01", periods=30_000, freq="h")
FORMS = {"AM/PM": "%m/%d/%Y %I:%M:%S %p", "AM/PM with named months": "%d %b %Y %I:%M %p"}


def reading(form):
    counts = pd.Series(np.arange(len(HOURS)) % 7, HOURS.strftime(form))
    return lambda: INAR(counts)


def run(setup):
    iso = reading("%Y-%m-%d %H:%M:%S")
    for name, form in FORMS.items():
        yield Row(f"30,000 timestamps, {name}, in times the cost of ISO's", ratio(reading(form), iso), 5)
