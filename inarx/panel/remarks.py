"""What the report says about how each series was read."""

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.panel.layout import Panel


def add_remarks(report: pd.DataFrame, panel: Panel) -> str:
    """Put the panel's remarks and doubts into its report, and return what to warn of: "" if nothing."""
    for texts in (panel.doubts, panel.remarks):
        if texts is not None and len(series := np.flatnonzero(texts != "")):
            messages = report["message"].to_numpy(object).copy()
            messages[series] = [f"{old} {new}".strip() for old, new in zip(messages[series], texts[series])]
            report["message"] = messages
    if panel.doubts is None or not (panel.doubts != "").any():
        return ""
    report["status"] = report["status"].mask((panel.doubts != "") & (report["status"] == "ok").to_numpy(), "warned")
    return say_doubts(panel.ids, panel.doubts)


def say_doubts(ids: pd.Index, doubts: Array) -> str:
    if not len(doubted := np.flatnonzero(doubts != "")):
        return ""
    first = ids[doubted[:1]].tolist()[0]
    return (
        f"The data of {len(doubted):,} of {len(ids):,} series may hold a slip. The first is: "
        f"Series {first!r}: {doubts[doubted[0]]}"
    )


def count_statuses(report: pd.DataFrame) -> str:
    """As in "98 ok, 2 warned"."""
    return ", ".join(f"{count:,} {status}" for status, count in report["status"].value_counts().items())
