"""The settings by which a table was read, as plain JSON values, and back."""

from typing import Any

import pandas as pd

from inarx.inputs.entries import Entry
from inarx.inputs.tables.table_options import DUPLICATES, GAPS, MISSING, NEGATIVE, TableSettings
from inarx.inputs.value_state import dump_offset, load_offset


def dump_settings(settings: TableSettings) -> dict[str, Any]:
    freq = settings.freq
    return {
        "gaps": settings.gaps,
        "freq": dump_offset(freq) if isinstance(freq, pd.offsets.BaseOffset) else freq,
        "duplicates": settings.duplicates,
        "negative": settings.negative,
        "cumulative": settings.cumulative,
        "carry": settings.carry if isinstance(settings.carry, bool) else list(settings.carry),
        "counts_rows": settings.counts_rows,
        "missing": settings.missing,
    }


def load_settings(entry: Entry) -> TableSettings:
    """Format 1 has only `gaps`."""
    carry = entry.get("carry", False)
    return TableSettings(
        gaps=entry["gaps"].choice(GAPS),
        freq=entry.get("freq").optional(_load_freq),
        duplicates=entry.get("duplicates", "error").choice(DUPLICATES),
        negative=entry.get("negative", "error").choice(NEGATIVE),
        cumulative=entry.get("cumulative", False).flag(),
        carry=carry.names() if isinstance(carry.value, list) else carry.flag(),
        counts_rows=entry.get("counts_rows", False).flag(),
        missing=entry.get("missing", "none").choice(MISSING),
    )


def _load_freq(entry: Entry) -> Any:
    if isinstance(entry.value, dict):
        return load_offset(entry)
    return entry.text() if isinstance(entry.value, str) else entry.whole(1)
