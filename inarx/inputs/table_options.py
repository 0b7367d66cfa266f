"""The options that say how a table is read, which every model and function takes alike."""

from typing import TypedDict


class TableOptions(TypedDict, total=False):
    """`Model` describes each of them."""

    gaps: str


TABLE_OPTIONS = tuple(TableOptions.__annotations__)
