"""What a formula's design has settled and cannot work out again, as plain JSON values, and back."""

from typing import Any

from inarx.inputs.dates.cycles import local_times
from inarx.inputs.dates.holiday_dates import HolidayBook, HolidayDates
from inarx.inputs.entries import Entry
from inarx.inputs.formulas.formula_design import FormulaDesign
from inarx.inputs.tables.table import Table
from inarx.inputs.value_state import read_timestamp

# A file holds the public holidays of so many years after its sample. Later ones come from the holidays package.
_YEARS_AHEAD = 25


def dump_settled(design: FormulaDesign, table: Table) -> dict[str, Any]:
    state: dict[str, Any] = {"left_out": None if design.left_out is None else list(design.left_out)}
    if design.holidays:
        calendar = table.calendar if table.calendar.dated else design.training.calendar
        last_year = local_times(calendar, calendar.length - 1, calendar.length)[0].year + _YEARS_AHEAD
        state["holidays"] = {
            code: [{"year": year, "days": [list(pair) for pair in dates]} for year, dates in years.items()]
            for code, years in design.holidays.pages(last_year).items()
        }
    return state


def load_holidays(design: Entry) -> HolidayBook:
    countries = design.get("holidays", {}).members()
    return HolidayBook(
        {
            code: {page["year"].whole(1, 9999): _load_days(page["days"]) for page in pages.elements()}
            for code, pages in countries.items()
        }
    )


def _load_days(entry: Entry) -> HolidayDates:
    pairs = (pair.elements(2) for pair in entry.elements())
    return tuple((read_timestamp(day).date().isoformat(), name.text()) for day, name in pairs)


def load_left_out(entry: Entry, design: FormulaDesign) -> FormulaDesign:
    """The design that has just been learnt, without the columns that the saved fit left out."""
    names = entry.get("left_out").optional(Entry.names)
    if names is not None and not set(names) <= set(design.names[int(design.adds_constant) :]):
        entry["left_out"].refuse("columns of the formula")
    return design if names is None else design.leaving_out(names)
