"""What comes of a job: the laws of its series, its report with a row a series, and the warning that sums that up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, warn
from inarx.panel.layout import Panel
from inarx.panel.pool import Forecasts
from inarx.predictive.laws import Laws

_STOPPED = "It stopped before the other series, so its forecast begins in the past. Send its later rows, or drop it."

# The columns of `PanelForecast.report`. Beside them, "troubled" marks the series that failed or whose fit did, and
# "estimates" has the `Estimate` of each series that a model class was tried on.
Report = dict[str, Array]


class Part(NamedTuple):
    """The laws of some of a chunk's series.

    `total_over` takes places among these series, a first step and a stop for each, and gives the laws of those totals.
    """

    series: Array
    periods: Laws
    total_over: Callable[[Array, int, Array], Laws]
    # The joint law and the factors, which only the pooled model has.
    pooled: Forecasts | None = None


class Outcome(NamedTuple):
    parts: list[Part]
    report: Report


def start_report(faults: Array) -> Report:
    has_failed = faults != ""
    return {
        "status": np.where(has_failed, "failed", "ok").astype(object),
        "message": faults.copy(),
        "troubled": has_failed,
    }


def enter(report: Report, series: Array | int, **values: Any) -> None:
    for column, value in values.items():
        report[column][series] = value


def tell(report: Report, is_concerned: Array, text: Array | str, warns: Array | bool = True) -> None:
    """Add a sentence, which may be each series' own, to the messages of the marked series."""
    messages = report["message"] + " " + text
    report["message"][is_concerned] = [message.strip() for message in messages[is_concerned]]
    report["status"][is_concerned & warns & (report["status"] == "ok")] = "warned"


def summarise(report: Report, panel: Panel) -> pd.DataFrame:
    """The report with what reading has said of each series. The column "caution" has what calls for a warning."""
    report = {column: values.copy() for column, values in report.items()}
    for texts, warns in ((panel.cautions, True), (panel.remarks, False)):
        tell(report, texts != "", texts, warns)
    tell(report, panel.has_stopped & (report["status"] != "failed"), _STOPPED)
    return pd.DataFrame(report | {"caution": panel.cautions}, panel.ids)


def with_unseen(report: pd.DataFrame, ids: pd.Index | None) -> pd.DataFrame:
    """The report with a last row for each of the ids that only exog has."""
    if ids is None or not len(ids):
        return report
    message = "It has future regressors but no rows, and so no forecast. Give it a last row with an empty count."
    return pd.concat([report, pd.DataFrame({"nobs": 0, "status": "unseen", "message": message}, ids)])


def count_statuses(report: pd.DataFrame) -> str:
    """As in "98 ok, 2 warned"."""
    return ", ".join(f"{count:,} {status}" for status, count in report["status"].value_counts().items())


def first_of(ids: pd.Index, texts: Array) -> str:
    """The first of the texts that is not empty, with the id of its series."""
    series = np.argmax(texts != "")
    return f"Series {ids.tolist()[series]!r}: {texts[series]}"


def refuse_faults(ids: pd.Index, faults: Array) -> None:
    if any(faults):
        raise ValueError(first_of(ids, faults))


def say_cautions(ids: pd.Index, cautions: Array) -> list[str]:
    if count := np.count_nonzero(cautions):
        return [
            f"The data of {count:,} of {len(ids):,} series may hold a slip. The first is: {first_of(ids, cautions)}"
        ]
    return []


def complaints(summary: pd.DataFrame, errors: str) -> list[str]:
    """What to say of the series that failed or whose fit did, which errors="raise" raises, and of cautions."""
    cautions = say_cautions(summary.index, summary["caution"].to_numpy())
    troubled = summary[summary["troubled"]]
    if troubled.empty:
        return cautions
    first = troubled.iloc[0]
    name = f"Series {troubled.index.tolist()[0]!r}"
    if errors == "raise" and first["status"] == "pooled":
        raise ValueError(f"{name}: The model was not fitted. {first['estimates'].message}")
    if errors == "raise":
        raise ValueError(f"{name}: {first['message']}")
    failed = (troubled["status"] == "failed").sum()
    counts = {"have no forecast": failed, "could not be fitted and have a pooled forecast": len(troubled) - failed}
    told = ", and ".join(f"{count:,} of {len(summary):,} series {fate}" for fate, count in counts.items() if count)
    return [f"{told}. The first is: {name}: {first['message']}", *cautions]


def warn_of(texts: list[str]) -> None:
    if texts:
        warn([Note(f"{' '.join(texts)} See `report`.", ForecastWarning)])
