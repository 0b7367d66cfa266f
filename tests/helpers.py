import warnings
from contextlib import contextmanager

import numpy as np
import pyarrow
import pytest

import inarx

needs_string_views = pytest.mark.skipif(
    int(pyarrow.__version__.partition(".")[0]) < 18,
    reason="This pyarrow has no full support for string views.",
)


@contextmanager
def estimation_warnings_allowed():
    """For fits that may well land on a boundary, in tests that are about something else."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=inarx.EstimationWarning)
        yield


def fit_quietly(model, *args, **options):
    with estimation_warnings_allowed():
        return model.fit(*args, **options)


def differences(function, params, steps):
    """Central differences, with the parameters along the last axis."""
    columns = [(function(params + step) - function(params - step)) / (2 * step.sum()) for step in np.diag(steps)]
    return np.stack(columns, axis=-1)


def assert_same_results(first, second, steps=3, further_notes=(), **future):
    """`further_notes` has the start of each note that only the first may have."""
    np.testing.assert_array_equal(first.params, second.params)
    np.testing.assert_array_equal(first.bse, second.bse)
    np.testing.assert_allclose(first.llf, second.llf, rtol=1e-13)
    assert first.fittedvalues.equals(second.fittedvalues)
    assert (
        first.get_forecast(steps, **future).summary_frame().equals(second.get_forecast(steps, **future).summary_frame())
    )
    if not further_notes:
        assert str(first.summary()) == str(second.summary())
        return
    assert [str(table) for table in first.summary().tables] == [str(table) for table in second.summary().tables]
    assert [note for note in first.notes if not note.startswith(tuple(further_notes))] == second.notes
    assert len(first.notes) == len(second.notes) + len(further_notes)
