"""The sizes beyond which inarx refuses a job, so that it fails at once and not for lack of memory."""

import os

MAX_COUNT = 10_000_000
MAX_ROWS = 50_000_000
MAX_STEPS = 100_000
MAX_LAG = 10_000
MAX_LAGS = 30
# Numbers held at once in a table of probabilities, a design matrix or a set of simulated paths.
MAX_CELLS = 200_000_000
# Generating functions are evaluated in pieces of about this many numbers, which keeps their working arrays small.
CELLS_AT_ONCE = 1 << 18
# The size of a file that the command line reads, and of a workbook once it is unpacked.
MAX_FILE_BYTES = 250_000_000


def check_cells(cells: float, what: str, cure: str) -> None:
    """Refuse an array of more than MAX_CELLS numbers."""
    if not cells <= MAX_CELLS:
        raise ValueError(f"{what} would take {cells:,.0f} numbers, beyond the limit of {MAX_CELLS:,}. {cure}")


def check_size(job: str, size: float, measure: str, most: float, cure: str) -> None:
    """Refuse a job that would need more than about 6 GB or two minutes, unless the user has lifted these limits.

    `size` is whatever drives the job's cost, and `measure` names it, as in "rows times parameters". The switch is an
    environment variable so that it reaches worker processes, the command line and programs that cannot be edited.
    """
    if size > most and os.environ.get("INARX_LIMITS", "").lower() != "off":
        raise ValueError(
            f"{job} is too large: {measure} come to {size:,.0f}, beyond the limit of {most:,.0f}. {cure} "
            "If you have the memory and the time, set the environment variable INARX_LIMITS=off."
        )
