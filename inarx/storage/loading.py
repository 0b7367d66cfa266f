"""The door to saved results of any kind."""

import json
import os
from pathlib import Path
from typing import Any

from inarx._limits import limits_lifted
from inarx.inputs.formulas.formula import caller_namespace
from inarx.storage.files import check_format, refusing_damage
from inarx.storage.panels import load_panel
from inarx.storage.results import load_results
from inarx.storage.schema import RESULTS


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Any:
    """Read results that `Results.save` or `PanelResults.save` wrote, in this release or an earlier one.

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

    Examples
    --------
    >>> import tempfile, inarx
    >>> results = inarx.INAR(inarx.datasets.load("polio")).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results.save(f"{folder}/polio.json")
    ...     inarx.load(f"{folder}/polio.json").params.equals(results.params)
    True
    """
    path = Path(path).expanduser()
    trusted = caller_namespace() if trust else None
    with limits_lifted():
        if not path.is_dir():
            with refusing_damage(path), path.open("rb") as file:
                if not file.peek(2).startswith(b"PK"):
                    return load_results(check_format(json.load(file), RESULTS), trusted)
        return load_panel(path, trusted)
