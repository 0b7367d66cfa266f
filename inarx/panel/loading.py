"""The door to saved results of any kind."""

import os
from pathlib import Path
from typing import Any

from inarx._limits import limits_lifted
from inarx.base import storage
from inarx.inputs.formulas.formula import caller_namespace
from inarx.panel.holders import InMemory
from inarx.panel.on_dask import OnDask
from inarx.panel.results import PanelResults
from inarx.panel.saving import is_saved_panel, opened


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Any:
    """Read results that `Results.save` or `PanelResults.save` wrote.

    Parameters
    ----------
    path : str or path
        A file, or the folder of a panel that was fitted on Dask. That comes back on Dask.
    trust : bool
        A formula is code. Without `trust`, only one made of columns, literals, operators and a fixed list
        of functions is run. With it any formula is, and functions of your own are taken by name from the
        code that calls `load`.

    Returns
    -------
    Results or PanelResults

    Raises
    ------
    ValueError
        If the file is damaged, comes from a newer release, or needs `trust`.
    """
    if not is_saved_panel(path):
        return storage.load(path, trust=trust)
    trusted = caller_namespace() if trust else None
    if Path(path).expanduser().is_dir():
        with limits_lifted():
            return PanelResults(*OnDask.load(path, trusted))
    with opened(path) as file, limits_lifted():
        is_whole = None not in (file.document["common"].value, file.document["shard"].value)
        if is_whole:
            common = file.common(trusted)
            return PanelResults(common, InMemory(file.shard(common)))
    raise ValueError(f"{path} is one part of results that were saved from Dask. Load the folder that holds it.")
