"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MISSING = {"", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "null", "none", "\\n", ".", "..", "-", "–", "—"}
_TRUTH = {"true": 1.0, "false": 0.0}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([{groups} '’]\d{{2,3}})*[{groups} '’]\d{{3}}|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, groups in ((".", ","), (",", "."))
}


def _parse(text: str, mark: str) -> float | None:
    """The number that the text is with this decimal mark, NaN for a missing one, or None if it is no number."""
    if text.isascii() and text.isdigit():
        return float(text)
    if (lower := text.lower()) in _MISSING or lower in _TRUTH:
        return _TRUTH.get(lower, np.nan)
    text = re.sub(r"\s", " ", re.sub("[$€£¥₩₹]", "", unicodedata.normalize("NFKC", text))).replace("−", "-").strip()
    # Accountants write −3 as (3) or as 3-.
    text = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text)
    digits = text.removesuffix("%").rstrip()
    if not _PATTERNS[mark].fullmatch(digits):
        return None
    number = float(re.sub(rf"[^\d{mark}eE+-]", "", digits).replace(",", "."))
    return number / 100 if text.endswith("%") else number


def find_decimal_mark(texts: Iterable[str], name: str, usual: str | None) -> str:
    """The mark with which more of the texts are numbers, or else the `usual` one of this kind of file.

    1,234 is a number with either mark. If nothing else in the file settles it and no mark is usual, that is an error.
    """
    votes, ambiguous = 0, None
    for text in texts:
        if "." in text or "," in text:
            with_point, with_comma = _parse(text, "."), _parse(text, ",")
            votes += (with_point is not None) - (with_comma is not None)
            if with_point is not None and with_comma is not None and abs(with_point - with_comma) > 0:
                ambiguous = text
    if votes:
        return "." if votes > 0 else ","
    if ambiguous and not usual:
        raise ValueError(f"In {name}, {ambiguous!r} may have decimals or thousands. Pass --decimal . or --decimal ,")
    return usual or "."


def read_column(column: pd.Series, mark: str) -> pd.Series:
    """Floats if all the cells are numbers, and text if most are not. Otherwise numbers with the odd cells as text."""
    codes, texts = pd.factorize(column)
    numbers = [_parse(text, mark) for text in texts]
    is_text = np.array([number is None for number in numbers])
    values = np.array(numbers, float)
    if not is_text.any():
        return pd.Series(values[codes], column.index)
    if is_text[codes].sum() > np.isfinite(values[codes]).sum():
        return column.mask(column == "")
    return pd.Series(np.where(is_text, texts.to_numpy(object), values.astype(object))[codes], column.index)


def read_dates(column: pd.Series) -> pd.Series:
    """Dates stay text for the library to read, except for whole numbers and a spreadsheet's serials."""
    texts = pd.Series(column.unique(), dtype=object)
    if texts.str.fullmatch(r"-?\d{1,18}|\d{5}\.\d+|\d+\.0").all():
        numbers = pd.to_numeric(column)
        return numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers
    return column.mask(column == "")
