"""Telling a person who is waiting that kernels are being compiled."""

import multiprocessing
import sys
from functools import cache

NOTICE = "inarx is compiling its kernels, which takes some seconds the first time. `inarx compile` does all at once."


@cache
def announce_compilation() -> None:
    """Say so once in a process, on a terminal or in a notebook. Logs, pipes and worker processes get no word."""
    if multiprocessing.parent_process() is None and (_is_terminal() or _is_notebook()):
        print(NOTICE, file=sys.stderr, flush=True)


def _is_terminal() -> bool:
    # A program without a console has no standard error, and one that redirects it may leave `isatty` out.
    return hasattr(sys.stderr, "isatty") and not sys.stderr.closed and sys.stderr.isatty()


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return "ipykernel" in sys.modules and ipython is not None and hasattr(ipython.get_ipython(), "kernel")
