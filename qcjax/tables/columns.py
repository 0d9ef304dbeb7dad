"""The columns that a job needs, out of a user's table."""

import collections
import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from qcjax.core.errors import InputError, unknown_name
from qcjax.tables.numbers import MISSING, Unreadable, decimal_mark, read_number
from qcjax.tables.sheets import Cell, Sheet, name_key, open_sheet

FOOTERS = {"total", "totals", "grandtotal", "sum", "mean", "average"}


@dataclasses.dataclass(frozen=True)
class Request:
    """Where one quantity comes from.

    Attributes:
        names: The columns to add up. "name#2" is the second of several with that name.
        required: Whether it is an error for the columns to be absent.
        unit: "percent" if plain numbers in them are percentages.
        holds: "count" forbids percent signs, and "text" keeps the cells as they are.
    """

    names: tuple[str, ...]
    required: bool = True
    unit: Literal["percent"] | None = None
    holds: Literal["number", "count", "text"] = "number"


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What a user can say of a file, where it does not show by itself."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()


class Readout(NamedTuple):
    """Each quantity found, what to call each row in a message, and what the user should know."""

    columns: dict[str, np.ndarray]
    places: list[str]
    notes: list[str]


def read_columns(path: Path, requests: Mapping[str, Request], dialect: Dialect) -> Readout:
    names = [re.sub(r"#\d+$", "", name) for request in requests.values() for name in request.names]
    sheet = open_sheet(path, names, dialect.sheet, dialect.encoding)
    positions = {
        name: _positions(sheet.header, name) for r in requests.values() for name in r.names
    }
    for quantity, request in requests.items():
        for name in request.names:
            if request.required and not positions[name]:
                header = filter(None, sheet.header)
                raise InputError(f"{path}, for {quantity}: {unknown_name('column', name, header)}")
    found = {k: r for k, r in requests.items() if all(positions[name] for name in r.names)}
    if not found:
        raise InputError(
            f"{path} has none of the columns {', '.join(names)}. Its first row is: "
            f"{', '.join(sheet.header)[:300]}. Say under columns which is which."
        )

    numbers, cells, skipped = _body(sheet, path, {k: at for k, at in positions.items() if at})
    numeric = [
        name for request in found.values() if request.holds != "text" for name in request.names
    ]
    mark = dialect.decimal or decimal_mark((c for k in numeric for c in cells[k]), sheet.delimiter)
    missing = {text.casefold() for text in dialect.missing}

    columns = {}
    for quantity, request in found.items():
        if request.holds == "text":
            texts = [str(cell) for cell in cells[request.names[0]]]
            columns[quantity] = np.array(
                ["" if t.casefold() in MISSING | missing else t for t in texts], object
            )
        else:
            parts = (
                _numbers(
                    cells[k], numbers, f"{path}, row {{}}, column {k!r}", request, mark, missing
                )
                for k in request.names
            )
            columns[quantity] = np.sum(list(parts), axis=0)
    used = ", ".join(
        k if r.names == (k.split(" (")[0],) else f"{k} = {' + '.join(r.names)}"
        for k, r in found.items()
    )
    notes = [f"read {len(numbers):,} rows of {path.name}: {used}"]
    notes += [f"left out {count:,} {why}" for why, count in skipped.items()]
    return Readout(columns, [f"row {number}" for number in numbers], notes)


def _positions(header: list[str], name: str) -> list[int]:
    """The columns with this name: exactly if there are any, and else in any case and spacing."""
    exact = [i for i, title in enumerate(header) if title == name]
    alike = exact or [i for i, title in enumerate(header) if name_key(title) == name_key(name)]
    if not alike and (numbered := re.fullmatch(r"(.*)#([1-9]\d*)", name)):
        return _positions(header, numbered[1])[int(numbered[2]) - 1 :][:1]
    return alike


def _body(
    sheet: Sheet, path: Path, positions: dict[str, list[int]]
) -> tuple[list[int], dict[str, list[Cell]], collections.Counter[str]]:
    """The data rows' numbers, their cells in the wanted columns, and the rows that are not data."""
    numbers: list[int] = []
    cells: dict[str, list[Cell]] = {name: [] for name in positions}
    skipped: collections.Counter[str] = collections.Counter()
    for number, row in sheet.rows:
        if why := _not_data(row, sheet.header):
            skipped[why] += 1
            continue
        if sheet.delimiter and any(row[len(sheet.header) :]):
            raise InputError(
                f"{path}, row {number}, has {len(row)} cells, but the header has "
                f"{len(sheet.header)}. Is there an unquoted {sheet.delimiter!r} in a cell, "
                "or a column with no name?"
            )
        if sheet.delimiter == " " and 1 < len(row) < len(sheet.header):
            raise InputError(
                f"{path}, row {number}, has too few cells: write NA for a missing value"
            )
        row = row + [""] * (len(sheet.header) - len(row))
        numbers.append(number)
        for name, (first, *others) in positions.items():
            if any(row[other] != row[first] for other in others):
                raise InputError(
                    f"{path} has several columns named {name!r}, and they differ in row {number}. "
                    f"Choose one, as '{name}#1' or '{name}#2'."
                )
            cells[name].append(row[first])
    if not numbers:
        raise InputError(f"{path} has a header, but no rows of data")
    return numbers, cells, skipped


def _not_data(row: list[Cell], header: list[str]) -> str | None:
    first, *rest = (str(cell) for cell in row if cell != "")
    if row == header:
        return "repeated header"
    if name_key(first.rstrip(":")) in FOOTERS:
        return f"row labelled {first!r}"
    # A colony may well be called #12, so a comment is known by its prose.
    if re.match(r"#(\s|$)", first) or (first.startswith("#") and not rest and len(header) > 1):
        return "comment"
    if not rest and len(header) > 1 and row[0] != "" and re.search(r"[^\W\d]{2,}.*\s", first):
        return "line of notes"
    return None


def _numbers(
    cells: list[Cell],
    rows: list[int],
    place: str,
    request: Request,
    mark: str | None,
    missing: set[str],
) -> np.ndarray:
    def refuse(cell: Cell, reason: str) -> InputError:
        where = place.replace("row {}", f"row {rows[cells.index(cell)]}")
        return InputError(f"{where}: {str(cell)[:40]!r} {reason}.")

    read = {}
    for cell in dict.fromkeys(cells):
        try:
            read[cell] = None if str(cell).casefold() in missing else read_number(cell, mark)
        except Unreadable as error:
            raise refuse(cell, str(error)) from None
    any_percent = any(number and number.percent for number in read.values())

    values = {}
    for cell, number in read.items():
        if number and number.percent and request.holds == "count":
            raise refuse(cell, "is a percentage, but this column must hold counts")
        if number and any_percent and number.value and not (number.percent or request.unit):
            raise refuse(
                cell, "has no percent sign, but others do. Add it, or set unit to 'percent'"
            )
        per = 100 if number and (number.percent or request.unit) else 1
        values[cell] = float(number.value / per) if number else np.nan
    return np.array([values[cell] for cell in cells])
