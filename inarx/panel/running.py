"""A job on a panel that fits in memory, chunk by chunk."""

from functools import partial

import numpy as np

from inarx._warnings import ForecastWarning, Note, warn
from inarx.base.parallel import run_all
from inarx.panel.forecast import PanelForecast
from inarx.panel.job import Job, Outcome
from inarx.panel.layout import Panel
from inarx.panel.pool import Pool
from inarx.panel.remarks import add_remarks
from inarx.panel.sample import Sample
from inarx.panel.timeline import Timeline

# A chunk has about so many cells, or so many series where each needs its own fit or design.
_CHUNK_CELLS, _CHUNK_FITS = 200_000, 100


def forecast_panel(
    panel: Panel,
    timeline: Timeline,
    job: Job,
    *,
    errors: str,
    n_jobs: int | None,
    chunk_size: int | None,
    pool: Pool | None = None,
) -> tuple[PanelForecast, str]:
    """The forecast, and what to warn of: "" if nothing."""
    if errors == "raise" and len(spoilt := np.flatnonzero(panel.faults != "")):
        raise ValueError(f"Series {_name(panel, spoilt[0])}: {panel.faults[spoilt[0]]}")
    pool = job.learn([Sample.of(panel)]) if pool is None else pool
    if chunk_size is None:
        chunk_size = max(_CHUNK_CELLS * len(panel) // len(panel.y), 1)
        chunk_size = chunk_size if job.is_compiled else min(chunk_size, _CHUNK_FITS)
    firsts = range(0, len(panel), chunk_size)
    chunks = (panel.select(np.arange(first, min(first + chunk_size, len(panel)))) for first in firsts)
    work = partial(job.run, pool=pool)
    outcomes: list[Outcome] = run_all(work, chunks, len(firsts), "forecast_many", n_jobs, threads=job.is_compiled)
    forecast = PanelForecast(panel, outcomes, job.schema, timeline)
    troubled = np.flatnonzero(np.concatenate([outcome.troubled for outcome in outcomes]))
    doubt = add_remarks(forecast.report, panel)
    forecast.notes += [*timeline.remarks, *([doubt] if doubt else [])]
    if not len(troubled):
        return forecast, doubt
    first = f"Series {_name(panel, troubled[0])}: {forecast.report['message'].iloc[troubled[0]]}"
    if errors == "raise":
        raise ValueError(first.split(" Its forecast is pooled")[0])
    failed = int((forecast.report["status"] == "failed").sum())
    counts = {"have no forecast": failed, "could not be fitted and have a pooled forecast": len(troubled) - failed}
    told = ", and ".join(f"{count:,} of {len(panel):,} series {fate}" for fate, count in counts.items() if count)
    forecast.notes.append(f"{told}. The first is: {first}")
    return forecast, f"{forecast.notes[-1]} {doubt}".strip()


def warn_of(trouble: str) -> None:
    warn([Note(f"{trouble} See `report`.", ForecastWarning)] if trouble else [])


def _name(panel: Panel, series: int) -> str:
    return repr(panel.ids[series : series + 1].tolist()[0])
