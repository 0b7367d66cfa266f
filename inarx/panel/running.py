"""A job on a panel that fits in memory, chunk by chunk."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, warn
from inarx.base.parallel import run_all
from inarx.inputs.tables.timeline import Timeline
from inarx.panel.forecast import PanelForecast
from inarx.panel.job import Job, Known, LazyPool, Outcome
from inarx.panel.layout import Panel
from inarx.panel.pool import Pool
from inarx.panel.remarks import add_remarks, with_unseen
from inarx.panel.sample import Sample

# A chunk has about so many cells, or so many series where each needs its own fit or design.
_CHUNK_CELLS, _CHUNK_FITS = 200_000, 100


class Workers(NamedTuple):
    """How many workers there are, as in joblib, and how many series each takes at a time."""

    n_jobs: int | None = None
    chunk_size: int | None = None

    def using(self, n_jobs: int | None) -> "Workers":
        return self if n_jobs is None else self._replace(n_jobs=n_jobs)

    def chunks(self, panel: Panel, job: Job) -> list[Array]:
        """The series of each chunk."""
        size = self.chunk_size
        if size is None:
            size = max(_CHUNK_CELLS * len(panel) // max(len(panel.y), 1), 1)
            size = size if job.works_in_bulk else min(size, _CHUNK_FITS)
        return [np.arange(first, min(first + size, len(panel))) for first in range(0, len(panel), size)]

    def run(self, work: Callable[[Any], Any], items: Iterable[Any], count: int, label: str, job: Job) -> list[Any]:
        return run_all(work, items, count, label, self.n_jobs, threads=job.is_compiled)


def forecast_panel(
    panel: Panel,
    timeline: Timeline,
    job: Job,
    workers: Workers,
    *,
    errors: str,
    pool: Pool | None = None,
    known: Known | None = None,
) -> tuple[PanelForecast, str]:
    """The forecast, and what to warn of: "" if nothing. With what is `known`, the panel needs only its last rows."""
    if errors == "raise":
        refuse_faults(panel)
    if pool is None and job.is_pooled:
        pool = job.learn([Sample.of(panel)])
    run = partial(_run, job, LazyPool(job, panel) if pool is None else pool)
    chunks = workers.chunks(panel, job)
    pieces = ((panel.select(series), None if known is None else known.select(series)) for series in chunks)
    outcomes: list[Outcome] = workers.run(run, pieces, len(chunks), "forecast_many", job)
    forecast = PanelForecast(panel, outcomes, job.schema, timeline, job.is_pooled)
    doubt = add_remarks(forecast.report, panel)
    trouble = say_troubles(forecast.report, np.concatenate([outcome.troubled for outcome in outcomes]), errors)
    forecast.report = with_unseen(forecast.report, panel.only_in_exog)
    forecast.notes += [*timeline.remarks, *filter(None, (doubt, trouble))]
    return forecast, f"{trouble} {doubt}".strip()


def _run(job: Job, pool: Pool | LazyPool, piece: tuple[Panel, Known | None]) -> Outcome:
    return job.run(piece[0], pool, piece[1])


def refuse_faults(panel: Panel) -> None:
    if len(spoilt := np.flatnonzero(panel.faults != "")):
        raise ValueError(f"Series {_name(panel.ids, spoilt[0])}: {panel.faults[spoilt[0]]}")


def say_troubles(report: pd.DataFrame, is_troubled: Array, errors: str) -> str:
    """What to say of the series that failed or whose fit did, or "". With errors="raise", it is raised."""
    if not len(troubled := np.flatnonzero(is_troubled)):
        return ""
    first = f"Series {_name(report.index, troubled[0])}: {report['message'].iloc[troubled[0]]}"
    if errors == "raise":
        raise ValueError(first.split(" Its forecast is pooled")[0])
    failed = int((report["status"] == "failed").sum())
    counts = {"have no forecast": failed, "could not be fitted and have a pooled forecast": len(troubled) - failed}
    told = ", and ".join(f"{count:,} of {len(report):,} series {fate}" for fate, count in counts.items() if count)
    return f"{told}. The first is: {first}"


def warn_of(trouble: str) -> None:
    warn([Note(f"{trouble} See `report`.", ForecastWarning)] if trouble else [])


def _name(ids: pd.Index, series: int) -> str:
    return repr(ids[series : series + 1].tolist()[0])
