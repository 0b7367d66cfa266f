"""Add a file to the tests of saved results. Call `keep` once for each new model or format version."""

import json
from pathlib import Path

from inarx.storage.schema import RESULTS, VERSIONS


def keep(name, results, **future):
    """`future` holds the exog and exposure of a three-step forecast, as plain values."""
    path = Path(__file__).parent / f"v{VERSIONS[RESULTS]}" / f"{name}.json"
    path.parent.mkdir(exist_ok=True)
    results.save(path)
    forecast = results.forecast(3, **future)
    expected = {
        "params": results.params.to_dict(),
        "bse": [None if error != error else error for error in results.bse],
        "llf": results.llf,
        "future": future,
        "forecast": forecast.to_numpy().tolist(),
        "index": [str(label) for label in forecast.index],
    }
    path.with_suffix(".expected.json").write_text(json.dumps(expected, indent=1) + "\n")
