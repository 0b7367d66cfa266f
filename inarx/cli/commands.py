"""The commands. Each returns its exit status."""

import importlib
import inspect
import os
import pkgutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pandas as pd
from tqdm import tqdm

import inarx
from inarx import kernels
from inarx.cli.options import (
    MODELS,
    OUTPUT,
    forecasting_flags,
    model_flags,
    output_flag,
    quantiles_flag,
    read_panel,
    read_table,
    report_flag,
    season_flags,
    series_flags,
    table_flags,
)
from inarx.cli.output import note, write_table
from inarx.inputs.options import listed
from inarx.kernels.cache import cache_folder
from inarx.kernels.compile import KERNELS
from inarx.kernels.notice import withhold_notice
from inarx.storage.files import lock, replacing

SOME_SERIES_FAILED = 3
_FIT_OPTIONS = ("method", "cov_type", "cov_kwds", "fixed", "maxiter", "start_params")
_UPDATE_OPTIONS = ("exog", "end", "errors", "n_jobs")
# Rows of fewer periods are taken for a night's and not for a history, and fewer than a month's may be.
_FEWEST_PERIODS, _FEW_PERIODS = 4, 28


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(inarx.__version__, prog_name="inarx")
def program() -> None:
    """Fit, forecast and monitor counts from a CSV, TSV, xlsx or Parquet file.

    The exit status is 0 if all went well, 1 for an error, 2 for a mistake in the command, and 3 if the output was
    written but some series failed.
    """


@program.command()
@click.option("--steps", type=click.IntRange(1), required=True, help="The number of periods to forecast.")
@output_flag
@quantiles_flag
@click.option("--resample", metavar="FREQ", help="Write the totals of whole weeks or months, as with W or MS.")
@click.option("--format", "layout", type=click.Choice(["hub"]), help="Write a row for each of the hubs' 23 quantiles.")
@click.option("--state", type=OUTPUT, help="Keep the fit in this file. If it exists, the rows of FILE update it.")
@click.option("--keep", type=int, help="With --state: the number of recent periods whose rows may be corrected.")
@click.option(
    "--drop", multiple=True, metavar="ID", help="With --state: a series to retire. Join a name's parts by commas."
)
@report_flag
@series_flags
@forecasting_flags
def forecast(
    file: Path,
    steps: int,
    output: Path | None,
    quantiles: list[float],
    resample: str | None,
    layout: str | None,
    state: Path | None,
    drop: tuple[str, ...],
    report: Path | None,
    model: str,
    **flags: Any,
) -> int:
    """Forecast every series of FILE, and write the id, the date, the mean and the quantiles."""
    if drop and state is None:
        raise click.UsageError("--drop retires a series from a state, so it needs --state.")
    frame, keywords = read_panel(file, flags, may_be_empty=state is not None)
    family = MODELS.get(model, model)
    if state is None:
        fitted = None
        result = inarx.forecast_many(frame, steps, family, **keywords)
    else:
        lock(state)
        fitted = (update_state if state.exists() else start_state)(state, frame, steps, family, keywords)
        fitted = drop_series(fitted, drop) if drop else fitted
        result = fitted.get_forecast(steps, exog=keywords.get("exog"))
    failed = result.report["status"] == "failed"
    if result.predicted_mean.isna().all():
        raise ValueError(f"No series has a forecast. Series {failed.index[0]!r}: {result.report['message'].iloc[0]}")
    shown = result if resample is None else result.resample(resample)
    if layout is None:
        table = _with_labels(_mean_and_quantiles(shown, quantiles))
    else:
        table = shown.to_frame(quantiles=quantiles, format=layout)
    if len(result.stopped):
        note(f"{len(result.stopped):,} series, such as {listed(result.stopped[:1])}, have stopped. See `report`.")
    if report is not None:
        write_table(_with_labels(result.report.drop(columns="params")), report)
    if fitted is not None:
        fitted.save(state)
    # This comes last, since what has gone to standard output cannot be taken back.
    write_table(table, output)
    return SOME_SERIES_FAILED if failed.any() else 0


def _mean_and_quantiles(result: inarx.Forecast, levels: list[float]) -> pd.DataFrame:
    quantiles = result.quantile(levels or [0.05, 0.5, 0.95]).astype("Int64").rename(columns="q{:g}".format)
    return pd.concat([result.predicted_mean.rename("mean"), quantiles], axis=1)


def _with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its ids and dates as the first columns."""
    if clash := set(table.index.names) & set(table.columns):
        raise ValueError(f"The output has its own column {clash.pop()!r}. Rename that column of the file.")
    return table.reset_index()


@program.command()
@table_flags
@click.argument("formula")
@model_flags()
@click.option("--trials", help="The column of the numbers of trials, for bounded counts.")
@click.option("--method", help="How to estimate, such as mle or cls.")
@click.option("--cov-type", help="The covariance, such as sandwich or hac.")
@click.option("--save", type=OUTPUT, help="Save the fit, for inarx.load.")
@click.option("--plot", type=OUTPUT, help="Draw the fit in this .png, .pdf or .svg file.")
def fit(file: Path, formula: str, model: str, save: Path | None, plot: Path | None, **flags: Any) -> int:
    """Fit FORMULA, such as "cases ~ law + fourier(12, 1)", to FILE and print the summary."""
    frame, keywords = read_table(file, flags, formula)
    fitting = {name: keywords.pop(name) for name in _FIT_OPTIONS if name in keywords}
    if model != "auto":
        results = MODELS[model].from_formula(formula, frame, eval_env={}, **keywords).fit(**fitting)
    elif fitting:
        raise click.UsageError(f"auto chooses how to fit, so {next(iter(fitting))} needs a class, as in --model INAR.")
    else:
        results = inarx.auto(formula, frame, **keywords)
    if save is not None:
        results.save(save)
    if plot is not None:
        _save_plot(results.plot_fit, plot)
    click.echo(results.summary())
    return 0


def _save_plot(draw: Callable[[], Any], path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    with replacing(path) as picture:
        draw().savefig(picture, format=path.suffix[1:] or "png", dpi=150)


@program.command()
@click.option("--steps", type=click.IntRange(1), default=1, show_default=True, help="The horizon.")
@click.option("--windows", type=click.IntRange(1), default=3, show_default=True, help="The number of origins.")
@click.option("--stride", type=click.IntRange(1), help="The periods between origins.  [default: the horizon]")
@click.option("--origins", multiple=True, help="In place of --windows: the last date that a forecast sees. Repeat it.")
@click.option("--alpha", type=float, help="The share of counts that the intervals may miss.  [default: 0.1]")
@click.option("--output", "-o", type=OUTPUT, help="Write every forecast with its scores to this file.")
@series_flags
@forecasting_flags
def backtest(file: Path, steps: int, stride: int | None, output: Path | None, model: str, **flags: Any) -> int:
    """Forecast the series of FILE from past origins, and print the scores."""
    frame, keywords = read_panel(file, flags)
    result = inarx.backtest(frame, steps, stride=stride or steps, model=MODELS.get(model, model), **keywords)
    click.echo(result.summary())
    if output is not None:
        write_table(result.forecasts, output)
    return SOME_SERIES_FAILED if result.forecasts["mean"].isna().any() else 0


@program.command()
@click.option("--start", help="The first period to monitor, or -52 for the last 52.  [default: the last period]")
@click.option("--alpha", type=float, help="The chance of a false alarm in a period.  [default: 0.01]")
@click.option("--fdr", type=float, help="In place of --alpha: the share of a period's alarms that may be false.")
@click.option("--cusum", type=float, help="Also watch for slow rises, with so many periods between false alarms.")
@season_flags
@click.option("--exclude", nargs=2, multiple=True, metavar="FIRST LAST", help="Periods to leave out of the baseline.")
@click.option("--only-alarms", is_flag=True, help="Write only the rows that have an alarm.")
@output_flag
@click.option("--report", type=OUTPUT, help="Write the messages about the series to this file.")
@click.option("--plot", type=OUTPUT, help="Draw the most unusual series in this .png, .pdf or .svg file.")
@series_flags
def monitor(
    file: Path, start: Any, only_alarms: bool, output: Path | None, report: Path | None, plot: Path | None, **flags: Any
) -> int:
    """Look for outbreaks in every series of FILE, and write the expected counts, limits, p-values and alarms."""
    frame, keywords = read_panel(file, flags)
    start = int(start) if start is not None and start.removeprefix("-").isdecimal() else start
    alarms = inarx.monitor(frame, start, **keywords)
    messages = pd.DataFrame(alarms.attrs["messages"].items(), columns=["series", "message"])
    if alarms["pvalue"].isna().all():
        raise ValueError("No series could be monitored. Series {!r}: {}".format(*messages.iloc[0]))
    table = alarms.astype({"observed": "Int64", "limit": "Int64"}).rename_axis(
        [name or "period" for name in alarms.index.names]
    )
    write_table(_with_labels(table[alarms.filter(like="alarm").any(axis=1)] if only_alarms else table), output)
    if report is not None:
        write_table(messages.astype(str), report)
    if plot is not None:
        _save_plot(lambda: inarx.plot_monitor(alarms), plot)
    return SOME_SERIES_FAILED if alarms.attrs["failed"] else 0


@program.command()
@click.option("--now", help="Use only the reports up to this date.  [default: the last]")
@click.option("--max-delay", type=int, help="The number of periods after which a count is final.")
@output_flag
@quantiles_flag
@report_flag
@series_flags
def nowcast(file: Path, output: Path | None, quantiles: list[float], report: Path | None, **flags: Any) -> int:
    """Foretell the final counts of the last periods from the reports in FILE, and write them beside those so far."""
    frame, keywords = read_panel(file, flags | {"reported": flags["reported"] or "reported"})
    result = inarx.nowcast(frame, **keywords)
    columns = [result.known.astype("Int64").rename("known"), _mean_and_quantiles(result, quantiles)]
    if report is not None:
        write_table(_with_labels(result.report), report)
    write_table(_with_labels(pd.concat(columns, axis=1)), output)
    return SOME_SERIES_FAILED if result.predicted_mean.isna().any() else 0


@program.command("compile")
def compile_kernels() -> int:
    """Compile all the kernels now, so that no later run has to. Use it when you build an image.

    The machine code is kept beside the package, or in the folder that NUMBA_CACHE_DIR names. It suits this kind of
    processor only, unless NUMBA_CPU_NAME=generic is set both now and in later runs.
    """
    folder = cache_folder()
    if folder is None or not os.access(folder, os.W_OK):
        raise OSError("The folder for the machine code cannot be written to. Name one in the variable NUMBA_CACHE_DIR.")
    for module in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}."):
        importlib.import_module(module.name)
    jobs = [(kernel, absent) for kernel in KERNELS for absent in kernel.signatures]
    withhold_notice()
    for kernel, absent in tqdm(jobs, "Compiling", unit=" kernels", leave=False, disable=None):
        kernel.compile(absent)
    click.echo(f"All {len(jobs)} kernels are compiled. The machine code is kept in {folder}")
    return 0


def start_state(state: Path, frame: pd.DataFrame, steps: int, family: Any, keywords: dict[str, Any]) -> Any:
    lost = (
        f"There is no {state.name}, and the rows are few for a new fit. If the state is lost, pass the whole history."
    )
    if frame.empty:
        raise ValueError(lost)
    fitted = inarx.fit_many(frame, steps, family, **keywords)
    periods = fitted.report["nobs"].max()
    if 0 < periods < _FEWEST_PERIODS:
        raise ValueError(lost)
    if periods < _FEW_PERIODS:
        warnings.warn(lost, inarx.ForecastWarning, stacklevel=1)
    return fitted


def update_state(state: Path, frame: pd.DataFrame, steps: int, family: Any, keywords: dict[str, Any]) -> Any:
    saved = inarx.load(state)
    if not isinstance(saved, inarx.PanelResults):
        raise ValueError(f"{state.name} holds the fit of a single model, and not the state of a forecast.")
    cure = "Pass the flags of the first run, or fit the whole history anew into another state file."
    if differing := saved.differing_options(model=family, **keywords):
        raise ValueError(f"{state.name} was fitted with another value of {_flag(differing[0])}. {cure}")
    defaults = {name: one.default for name, one in inspect.signature(inarx.fit_many).parameters.items()}
    unstated = {name: defaults.get(name) for name in saved.option_names} | keywords
    if differing := saved.differing_options(**unstated | {"model": family, "steps": max(steps, saved.steps)}):
        text = f"{state.name} was fitted with another value of {_flag(differing[0])}, and keeps what it learnt. {cure}"
        warnings.warn(text, inarx.ForecastWarning, stacklevel=1)
    if frame.empty and "end" not in keywords:
        note("The file has no rows, so the state stays as it is. For a night without sales, pass its date as end=.")
    return saved.update(frame, **{name: keywords[name] for name in _UPDATE_OPTIONS if name in keywords})


def drop_series(fitted: Any, names: tuple[str, ...]) -> Any:
    """An id that is gone already is no error, so that the job can be run twice."""
    ids = fitted.report.query("status != 'unseen'").index
    known = {",".join(map(str, one)) if ids.nlevels > 1 else str(one): one for one in ids}
    if unknown := [name for name in names if name not in known]:
        warnings.warn(f"The state has no series {listed(unknown, 5)} to drop.", inarx.ForecastWarning, stacklevel=1)
    return fitted.drop([known[name] for name in names if name in known])


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
