"""Long jobs: side by side through joblib, with a progress bar."""

import sys
from collections.abc import Callable, Iterable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from inarx.inputs.options import read_whole

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def run_all(
    work: Callable[[Item], Outcome],
    items: Iterable[Item],
    count: int,
    label: str,
    n_jobs: int | None = None,
    *,
    threads: bool = False,
) -> list[Outcome]:
    """`work` on each of `count` items, in order. The bar shows on a terminal or in a notebook, after a second.

    Each item must carry its own seed, so that the outcome does not depend on `n_jobs`. With None, an
    enclosing `joblib.parallel_config` decides. `threads` is for work that releases the GIL.
    """
    # tqdm.auto warns in a notebook that lacks ipywidgets, where the plain bar does as well.
    tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm

    if n_jobs is not None and read_whole("n_jobs", n_jobs, -1024) == 0:
        raise ValueError("n_jobs cannot be 0. Use 1 for this process alone, or -1 for every core.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if n_jobs is None:
        # joblib forgets the configured number when threads are preferred, and its release 1.3 whenever it gets None.
        n_jobs = get_active_backend(prefer=None)[1]
    prefer = "threads" if threads else None
    # Some backends give their outcomes only all at once.
    streams = get_active_backend(prefer=prefer)[0].supports_return_generator
    parallel = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator" if streams else "list")
    outcomes: Any = parallel(delayed(work)(item) for item in items)
    return list(tqdm(outcomes, label, total=count, disable=not watched, delay=1, leave=False))
