"""From a file to the frame of the columns in use."""

import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from inarx.cli.reading import Columns, FileFormat, read_file

DAYS = pd.date_range("2024-01-01", periods=4)
LONG = Columns(time=["day"], ids=["item"], counts=["units"], others=["price"])


@pytest.fixture
def read(tmp_path):
    def call(content, columns=LONG, **form):
        path = tmp_path / "table"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return read_file(path, FileFormat(**form), columns)[0]

    return call


def text(separator, **columns):
    return pd.DataFrame({"item": "a", "day": DAYS, "units": 1} | columns).to_csv(index=False, sep=separator)


def workbook(**columns):
    book, table = openpyxl.Workbook(), {"item": "aaaa", "day": DAYS.to_pydatetime(), "units": [1] * 4} | columns
    for row in (list(table), *zip(*table.values())):
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    ("separator", "cells", "numbers"),
    [
        (",", ["1,234.5", "$2", "(3)", "50%"], [1234.5, 2, -3, 0.5]),
        (",", ["1.125", "1,125", "n/a", "-"], [1.125, 1125, np.nan, np.nan]),
        (";", ["1.234,5", "1.200", "3-", "1 000 €"], [1234.5, 1200, -3, 1000]),
        ("\t", ["1.125", "1.5", "1e3", "TRUE"], [1.125, 1.5, 1000, 1]),
    ],
)
def test_numbers_as_people_write_them(read, separator, cells, numbers):
    np.testing.assert_array_equal(read(text(separator, price=cells))["price"], numbers)


def test_only_the_columns_in_use_show_the_decimal_mark(read):
    assert read(text(",", price="1.125", comment="0,5"))["price"].tolist() == [1.125] * 4
    assert read(text(";", units="1.200", price="0,5"))["units"].tolist() == [1200] * 4
    assert read(text(";", units="1.200"), decimal=",")["units"].tolist() == [1200] * 4
    for content in (text(";", price="1.125", comment="0,5"), text(",", price=["1.125", "1.125", "1.125", "0,5"])):
        with pytest.raises(ValueError, match="--decimal"):
            read(content)


def test_unused_columns_are_not_read_unless_they_explain_a_row(read):
    content = text(",", item=["007", "008", "1.0", "1"], notes="#REF!")
    assert read(content).to_dict("list").keys() == {"item", "day", "units"}
    assert read(content)["item"].tolist() == ["007", "008", "1.0", "1"]
    assert read(content + ",,9,Total\n")["notes"].iloc[-1] == "Total"


def test_the_library_is_left_to_judge_odd_counts(read):
    assert read(text(",", units=["1,200", "-", "<5", "4"]))["units"].tolist() == [1200, "-", "<5", 4]


def test_a_header_may_have_blank_cells(read):
    frame = read("Births;;;;\n;;boys;;girls\n2019;May;3;;4\n2019;June;5;;6\n", Columns(time=["column 1", "column 2"]))
    assert frame.columns.tolist() == ["column 1", "column 2", "boys", "girls"]
    assert frame["girls"].tolist() == [4, 6]


def test_a_table_without_dates_loses_its_footer_and_keeps_a_missing_count(read):
    frame = read("batch,y\na,1\nb,\nc,3\nTotal,4\nSource: the tills\n", Columns(counts=["y"]))
    np.testing.assert_array_equal(frame["y"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("name", "encoding"), [("Café crème", "cp1252"), ("Молоко", "cp1251"), ("福岡県", "cp932"), ("Café", "utf-8")]
)
def test_a_name_far_down_the_file_settles_the_encoding(read, name, encoding):
    content = "item,day,units\n" + "a,2024-01-01,1\n" * 20_000 + f"{name},2024-01-01,1\n"
    assert read(content.encode(encoding))["item"].iloc[-1] == name


def test_an_absent_heading_names_the_encoding(read):
    with pytest.raises(ValueError, match="--encoding"):
        read("item,journée,units\na,2024-01-01,1\n".encode("cp1252"))


def test_a_workbook_keeps_its_numbers_and_dates(read):
    drifting = [day - datetime.timedelta(milliseconds=2) for day in DAYS.to_pydatetime()]
    book = workbook(day=drifting, price=[1.125, 2.125, 1.125, "0,5"])
    hidden = book.copy_worksheet(book.active)
    hidden.append(["b", DAYS[0], 1, 1])
    hidden.sheet_state = "hidden"
    frame = read(book)
    assert frame["price"].tolist() == [1.125, 2.125, 1.125, 0.5]
    assert frame["day"].tolist() == DAYS.tolist()
    assert len(read(book, sheet=hidden.title)) == 5


@pytest.mark.parametrize(("cell", "cause"), [("=40+10", "without a saved value"), ("#N/A", "#N/A")])
def test_a_formula_without_a_value_and_an_error_are_not_missing(read, cell, cause):
    assert cause in read(workbook(units=[1, 2, 3, cell]))["units"].iloc[-1]
    for column in ("item", "day", "price"):
        with pytest.raises(ValueError, match=f"Line 2 .*{cause}"):
            read(workbook(**{column: [cell] * 4}))


@pytest.mark.parametrize("name", [None, "Day"])
def test_parquet_gives_its_index_and_the_columns_in_use(read, name):
    table = pd.DataFrame({"item": "a", "units": 1, "other": 2}, DAYS.rename(name))
    frame = read(table.to_parquet(), Columns(time=["day"] if name else [], ids=["item"], counts=["units"]))
    assert frame["day" if name else "ds"].tolist() == DAYS.tolist()
    assert name is None or "other" not in frame
