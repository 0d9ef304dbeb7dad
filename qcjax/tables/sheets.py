"""A file as rows of cells, with its header found."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from qcjax.core.errors import InputError, unknown_name
from qcjax.core.files import readable_size
from qcjax.tables.text import MOST_BYTES, decode, read_bytes

DELIMITERS = (",", ";", "\t", "|", " ")
# The header must be among this many rows, after any titles and notes.
HEADER_ROWS = 50
MOST_ROWS = 2_000_000


class Typed(NamedTuple):
    """A workbook's number, which has no doubt about its decimal mark."""

    value: Decimal
    percent: bool

    def __str__(self) -> str:
        return f"{self.value}{'%' if self.percent else ''}"


Cell = str | Typed
# A row's number, as an editor or a spreadsheet shows it, and its cells.
Row = tuple[int, list[Cell]]


class Sheet(NamedTuple):
    header: list[str]
    rows: Iterator[Row]
    delimiter: str | None


def name_key(name: str) -> str:
    """A column's name without its case, spaces, dots, dashes and underscores."""
    return re.sub(r"[\s._-]+", "", unicodedata.normalize("NFKC", name).casefold())


def open_sheet(path: Path, names: Sequence[str], sheet: str | None, encoding: str | None) -> Sheet:
    """The table whose header has the most of these names, under any delimiter or on any sheet."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file: save it as xlsx or CSV")
    is_workbook = content.startswith(b"PK\x03\x04")
    readings = (
        _worksheets(content, path, sheet) if is_workbook else _delimited(content, path, encoding)
    )

    wanted, scores = set(map(name_key, names)), {}
    for label, read in readings.items():
        for index, (_, cells) in enumerate(_head(read)):
            keys = {name_key(str(cell)) for cell in cells} - {""}
            # A line of prose is not to win by having many words.
            scores[label, index] = (
                len(keys & wanted),
                label != " ",
                len(keys) * (index == 0 or bool(keys & wanted)),
            )
    if not scores:
        raise InputError(f"{path} is empty")
    label, index = max(scores, key=scores.__getitem__)
    rivals = {k for (k, _), score in scores.items() if score[0] == scores[label, index][0] > 0}
    if is_workbook and len(rivals) > 1:
        raise InputError(
            f"{path} has these columns on the sheets {sorted(rivals)}: set sheet to one"
        )

    rows = _filled(readings[label]())
    _, header = next(itertools.islice(rows, index, None))
    return Sheet(
        [str(cell) for cell in header], _limited(rows, path), None if is_workbook else label
    )


def _head(read: Callable[[], Iterator[Row]]) -> Iterator[Row]:
    try:
        yield from itertools.islice(_filled(read()), HEADER_ROWS)
    except InputError:
        # Under the wrong delimiter, quotes look broken. Under the right one, this is met again.
        return


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(cell != "" for cell in row[1]))


def _limited(rows: Iterator[Row], path: Path) -> Iterator[Row]:
    yield from itertools.islice(rows, MOST_ROWS)
    if next(rows, None):
        raise InputError(f"{path} has more than the limit of {MOST_ROWS:,} rows")


def _clean(cell: str) -> str:
    return cell.replace("\u200b", "").strip()


def _delimited(content: bytes, path: Path, encoding: str | None) -> dict[str, Callable]:
    text = decode(content, path, encoding)

    def read(delimiter: str) -> Iterator[Row]:
        # Spaces after a closing quote are harmless, but any other text there means a stray quote.
        tidy = (
            re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.M)
            if delimiter != " "
            else text
        )
        lines = (
            (line.strip(" ") for line in io.StringIO(tidy))
            if delimiter == " "
            else io.StringIO(tidy)
        )
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        line = 1
        try:
            for cells in reader:
                yield line, [_clean(cell) for cell in cells]
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{path}, row {line}, has a stray or unclosed quote ({error})"
            ) from None

    return {delimiter: lambda delimiter=delimiter: read(delimiter) for delimiter in DELIMITERS}


def _worksheets(content: bytes, path: Path, sheet: str | None) -> dict[str, Callable]:
    import openpyxl

    damaged = InputError(f"{path} is damaged, or is not an xlsx workbook: save it as xlsx or CSV")
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MOST_BYTES:
            raise InputError(
                f"{path} unpacks to more than the limit of {readable_size(MOST_BYTES)}"
            )
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise damaged from error
    sheets = {worksheet.title: worksheet for worksheet in book.worksheets}
    if sheet is not None and sheet not in sheets:
        raise unknown_name("sheet", sheet, sheets)

    def read(worksheet: Any) -> Iterator[Row]:
        worksheet.reset_dimensions()  # Some programs record the size of a sheet wrongly.
        try:
            for number, cells in enumerate(worksheet.iter_rows(min_row=1, min_col=1), start=1):
                yield number, [_workbook_cell(cell) for cell in cells]
        except Exception as error:
            raise damaged from error

    return {name: lambda name=name: read(sheets[name]) for name in sheets if sheet in (None, name)}


def _workbook_cell(cell: Any) -> Cell:
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return "" if cell.value is None else _clean(str(cell.value).replace("\ufeff", ""))
    # A cell shown as 12% holds 0.12, unless the sign in its format is mere text.
    percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    return Typed(Decimal(repr(cell.value)) * (100 if percent else 1), percent)
