"""The flags that several commands share, and what they mean to the library."""

import ast
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
import pandas as pd

import inarx
from inarx.cli.messages import note
from inarx.cli.reading import Columns, FileFormat, read_file
from inarx.inputs.tables.regressors import require_columns
from inarx.inputs.tables.table_options import DUPLICATES, GAPS, NEGATIVE

Decorator = Callable[[Any], Any]
INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT = click.Path(dir_okay=False, path_type=Path)
MODELS = {
    name: family
    for name in inarx.__all__
    if isinstance(family := getattr(inarx, name), type) and issubclass(family, inarx.Model) and name != "Model"
}


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


table_flags = together(
    click.argument("file", type=INPUT),
    click.option("--time", multiple=True, help="The column of dates. Repeat it for year and week columns."),
    click.option("--exposure", help="The column of the exposure."),
    click.option("--gaps", type=click.Choice(GAPS), help="What absent dates mean.  [default: error]"),
    click.option("--freq", help="The spacing of the dates, such as D or MS, or the periods in which to add up."),
    click.option("--duplicates", type=click.Choice(DUPLICATES), help="What to do with several rows of a period."),
    click.option("--negative", type=click.Choice(NEGATIVE), help="What to do with a negative count."),
    click.option("--cumulative", is_flag=True, help="The counts are running totals."),
    click.option("--carry", multiple=True, help="A regressor to carry forward where it is missing."),
)
series_flags = together(
    click.option("--id", multiple=True, help="The column that names the series. Repeat it for several."),
    click.option("--target", help="The column of counts.  [default: y, or every column of a wide table]"),
    click.option("--count-rows", is_flag=True, help="Each row is one case. It goes with --duplicates sum."),
    click.option("--end", help="The last period of every series."),
    click.option("--errors", type=click.Choice(["warn", "raise"]), help="Whether a bad series stops the run."),
    click.option("--n-jobs", type=int, help="The number of workers, or -1 for every core."),
)
model_flags = together(
    click.option("--model", type=click.Choice(["auto", *MODELS], case_sensitive=False), default="auto"),
    click.option("--option", multiple=True, metavar="NAME=VALUE", help="An option of the model, such as order=2."),
)
forecasting_flags = together(
    click.option("--formula", help='The regressors, as in "units ~ np.log(price)".'),
    click.option("--exog", type=INPUT, help="A file of the regressors' future values."),
    click.option("--period", type=float, multiple=True, help="The length of a season, or 1 for none."),
    click.option("--holidays", help="A country's code, such as US, or a file of dates and names."),
    click.option("--groups", help="The column that says which series are alike."),
    click.option("--censored", help="The column that marks the periods that sold out."),
    click.option("--window", type=int, help="The number of recent periods to use."),
    click.option("--chunk-size", type=int, help="The number of series that a worker takes at a time."),
)
format_flags = together(
    click.option("--encoding", help="The file's encoding, if it is guessed wrongly."),
    click.option("--separator", help="The character between cells, or tab, if it is guessed wrongly."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the file leaves it open."),
    click.option("--sheet", help="The sheet of a workbook."),
)


def read_settings(settings: tuple[str, ...]) -> dict[str, Any]:
    """NAME=VALUE pairs, where a value is a Python literal or else text."""
    values = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise click.UsageError(f"--option takes NAME=VALUE, such as order=2, not {setting!r}.")
        try:
            values[name.strip()] = ast.literal_eval(text.strip())
        except (ValueError, SyntaxError):
            values[name.strip()] = text.strip()
    return values


def read_table(file: Path, flags: dict[str, Any], formula: str = "") -> tuple[pd.DataFrame, dict[str, Any]]:
    """The file's table, and the keywords for the library: the flags that were given, and no others."""
    given = {name: value for name, value in flags.items() if value is not None and value is not False and value != ()}
    form = FileFormat(**{field.name: given.pop(field.name, None) for field in fields(FileFormat)})
    settings = read_settings(given.pop("option", ()))
    ids = given.get("id", ("unique_id",))
    names = [given[name] for name in ("exposure", "censored") if name in given] + [given.get("target", "y")]
    labels = [*ids, *([given["groups"]] if "groups" in given else [])]
    columns = Columns(given.get("time", ()), labels, names, given.get("formula", formula))
    frame, time = read_file(file, form, columns)
    if time and "time" not in given and time != ["ds"]:
        note(f"The dates were taken from {' and '.join(map(repr, time))}. Choose another column with --time.")
    keywords = {name: _one_or_list(value) for name, value in (given | ({"time": tuple(time)} if time else {})).items()}
    if "exog" in keywords:
        others = Columns(time, labels, names, columns.formula)
        keywords["exog"] = read_file(keywords["exog"], FileFormat(form.encoding, decimal=form.decimal), others)[0]
    if "holidays" in keywords and Path(keywords["holidays"]).is_file():
        keywords["holidays"] = read_file(Path(keywords["holidays"]), FileFormat(form.encoding), Columns())[0]
    if keywords.get("freq", "").isdigit():
        keywords["freq"] = int(keywords["freq"])
    if keywords.get("end", "").isdigit():
        keywords["end"] = int(keywords["end"])
    return frame, keywords | settings


def read_panel(file: Path, flags: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """As `read_table`, for the functions that take many series."""
    frame, keywords = read_table(file, flags)
    if keywords.pop("count_rows", False):
        if "target" in keywords:
            raise click.UsageError("--count-rows is for a file without counts, so it does not go with --target.")
        keywords["target"] = None
    is_long = "id" in keywords or "unique_id" in frame
    if not is_long and "time" in keywords and "duplicates" not in keywords:
        _refuse_unnamed_ids(frame, keywords["time"], file.name)
    if not is_long and "time" in keywords and keywords.keys() & {"target", "formula"}:
        # One series, beside columns that are not to be forecast.
        frame = frame.assign(unique_id=keywords.get("target") or "y")
    elif not is_long and "time" not in keywords and all(frame.dtypes == "float64"):
        note("No column of dates was found, so the rows are taken in order. Name one with --time.")
    return frame, keywords


def _refuse_unnamed_ids(frame: pd.DataFrame, time: str | list[str], name: str) -> None:
    times = [time] if isinstance(time, str) else time
    require_columns(frame.columns, times, name)
    texts = [heading for heading in frame.columns.drop(times) if frame[heading].dtype.kind not in "iufb"]
    if texts and frame.duplicated(times).any():
        raise ValueError(
            f"The dates of {name} repeat. If it has several series, name their column, as in --id {texts[0]}, and "
            "the counts with --target."
        )


def _one_or_list(value: Any) -> Any:
    if isinstance(value, tuple):
        return value[0] if len(value) == 1 else list(value)
    return value
