"""What a file of any format is read into: rows of cells."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import NamedTuple


class Typed(NamedTuple):
    """A number with no doubt about its decimal mark, such as a workbook's."""

    value: Decimal
    percent: bool

    def __str__(self) -> str:
        return f"{self.value.normalize():f}{'%' if self.percent else ''}"


class Unsaved(NamedTuple):
    """A formula whose result the workbook does not hold."""

    coordinate: str

    def __str__(self) -> str:
        return f"the formula in {self.coordinate}"


Cell = str | Typed | Unsaved
# A row's number, as an editor or a spreadsheet shows it, and its cells.
Row = tuple[int, list[Cell]]


@dataclasses.dataclass
class Layout:
    """What a worksheet says beyond its values. A cell is (its row's number, its column from 0).

    Attributes:
        hidden_rows: The rows that a spreadsheet does not show.
        merged: The first cell of each range merged over several rows, with the last row.
        unsaved: The formulas that have no result.
        zeros: The formulas whose result of 0 may be a placeholder.
        totals: The formulas that sum up a range of their own column.
    """

    hidden_rows: set[int] = dataclasses.field(default_factory=set)
    merged: dict[tuple[int, int], int] = dataclasses.field(default_factory=dict)
    unsaved: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    zeros: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    totals: set[tuple[int, int]] = dataclasses.field(default_factory=set)


class Grid(NamedTuple):
    """One way to read a file: a worksheet, or its text split at a delimiter."""

    rows: Callable[[], Iterator[Row]]
    layout: Callable[[], Layout] = Layout
    delimiter: str | None = None
    sheet: str | None = None
    hidden: bool = False


def name_key(name: str) -> str:
    """A column's name without its case, spaces, dots, dashes and underscores."""
    return re.sub(r"[\s._-]+", "", unicodedata.normalize("NFKC", name).casefold())


def label_key(label: str, match_case: bool = False) -> str:
    """What two spellings of one label share."""
    text = " ".join(unicodedata.normalize("NFKC", label).split())
    return text if match_case else text.casefold()


def clean(cell: str) -> str:
    return cell.replace("\u200b", "").strip()
