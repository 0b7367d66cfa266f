"""Telling a person who is waiting that kernels are being compiled."""

import multiprocessing
import sys

NOTICE = "inarx is compiling its kernels, which it does only once. This takes some seconds for each model that is new."

_is_due = True


def announce_compilation() -> None:
    """Say so once in a process, on a terminal or in a notebook. Logs, pipes and worker processes get no word."""
    if _is_due and multiprocessing.parent_process() is None and (_is_terminal() or _is_notebook()):
        print(NOTICE, file=sys.stderr, flush=True)
        withhold_notice()


def withhold_notice() -> None:
    global _is_due
    _is_due = False


def _is_terminal() -> bool:
    # A program without a console has no standard error, and a stand-in for it may be closed or lack the method.
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
