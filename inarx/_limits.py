"""The sizes beyond which inarx refuses a job, so that it fails at once and not for lack of memory."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

MAX_COUNT = 10_000_000
MAX_ROWS = 50_000_000
MAX_STEPS = 100_000
MAX_LAG = 10_000
MAX_LAGS = 30
# Numbers held at once in a table of probabilities, a design matrix or a set of simulated paths.
MAX_CELLS = 200_000_000
# Generating functions are evaluated in pieces of about this many numbers, which keeps their working arrays small.
CELLS_AT_ONCE = 1 << 18
# The size of a file that the command line reads. A workbook may unpack to a quarter of that.
MAX_FILE_BYTES = 1_000_000_000

SMALLER_MODEL = "Use fewer series, rows, lags or regressors, or add the counts up over longer periods."

_ARE_LIFTED = ContextVar("are_lifted", default=False)


def are_lifted() -> bool:
    """The switch is an environment variable so that it reaches worker processes and the command line."""
    return _ARE_LIFTED.get() or os.environ.get("INARX_LIMITS", "").lower() == "off"


def check_cells(cells: float, what: str, cure: str) -> None:
    """Refuse a job that would hold more than MAX_CELLS numbers, unless the user has lifted this limit.

    With a working copy of each, that many take 3.2 GB, which Python and the libraries bring to under 6 GB.
    """
    if cells <= MAX_CELLS or (math.isfinite(cells) and are_lifted()):
        return
    raise ValueError(
        f"{what} is too large: it would take {cells:,.0f} numbers, beyond the limit of {MAX_CELLS:,}. {cure} "
        "If you have the memory, set the environment variable INARX_LIMITS=off."
    )


@contextmanager
def limits_lifted() -> Iterator[None]:
    """No limit of memory holds in here, so that a saved file opens on any machine that can hold it."""
    token = _ARE_LIFTED.set(True)
    try:
        yield
    finally:
        _ARE_LIFTED.reset(token)
