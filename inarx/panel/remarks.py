"""What the report says about how each series was read."""

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.panel.layout import Panel

_STOPPED = "It stopped before the other series, so its forecast begins in the past. Send its later rows, or drop it."


def add_remarks(report: pd.DataFrame, panel: Panel) -> str:
    """Put the panel's remarks and doubts into its report, and return what to warn of: "" if nothing."""
    has_stopped = panel.has_stopped & (report["status"] != "failed").to_numpy()
    for texts in (panel.doubts, panel.remarks, np.array(["", _STOPPED], object)[has_stopped.astype(int)]):
        if texts is not None and len(series := np.flatnonzero(texts != "")):
            messages = report["message"].to_numpy(object).copy()
            messages[series] = [f"{old} {new}".strip() for old, new in zip(messages[series], texts[series])]
            report["message"] = messages
    doubts = np.full(len(panel), "", object) if panel.doubts is None else panel.doubts
    if (is_doubted := (doubts != "") | has_stopped).any():
        report["status"] = report["status"].mask(is_doubted & (report["status"] == "ok").to_numpy(), "warned")
    return say_doubts(panel.ids, doubts)


def with_unseen(report: pd.DataFrame, ids: pd.Index | None) -> pd.DataFrame:
    """The report with a last row for each of the ids that only exog has."""
    if ids is None or not len(ids):
        return report
    message = "It has future regressors but no rows, and so no forecast. Give it a last row with an empty count."
    return pd.concat([report, pd.DataFrame({"nobs": 0, "status": "unseen", "message": message}, ids)])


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
