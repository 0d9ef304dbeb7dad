"""Worksheets as rows of cells.

openpyxl streams the values. Its streaming reader tells nothing of merged cells, hidden rows or
which values come from formulas, and its other reader holds every cell of every sheet in memory. So
those three are taken from the sheet's XML.
"""

import contextlib
import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries

from qcjax.core.errors import InputError
from qcjax.core.files import readable_size
from qcjax.tables.cells import Cell, Grid, Layout, Row, Typed, Unsaved, clean
from qcjax.tables.text import MOST_BYTES

TRUE = ("1", "true")
_HAS_LAYOUT = re.compile(rb"mergeCell|hidden=|[<:]f[\s/>]")
_TOTAL = re.compile(
    r"(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|MIN|MAX|COUNT|STDEV|VAR)[A-Z.]*"
    r"\((?:\d+,)?\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)"
)


def workbook_grids(content: bytes, path: Path) -> list[Grid]:
    """Each worksheet, hidden or not."""
    with _reading(path):
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MOST_BYTES:
            raise InputError(
                f"{path} unpacks to more than the limit of {readable_size(MOST_BYTES)}"
            )
        reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
        with warnings.catch_warnings(action="ignore"):
            reader.read()
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        # A program that cannot calculate asks the next one to do so.
        book = ElementTree.fromstring(reader.archive.read(reader.parser.workbook_part_name))
        settings = book.find("{*}calcPr")
        uncalculated = settings is None or settings.get("fullCalcOnLoad") in TRUE

    @functools.cache
    def layout(name: str) -> Layout:
        with _reading(path):
            return _layout(reader.archive.read(parts[name]), uncalculated)

    def rows(name: str) -> Iterator[Row]:
        worksheet = reader.wb[name]
        worksheet.reset_dimensions()  # Some programs record the size of a sheet wrongly.
        complete = _completer(layout(name))
        with _reading(path):
            for number, cells in enumerate(worksheet.iter_rows(min_row=1, min_col=1), start=1):
                yield number, complete(number, [_cell(cell) for cell in cells])

    return [
        Grid(
            functools.partial(rows, sheet.title),
            functools.partial(layout, sheet.title),
            sheet=sheet.title,
            hidden=sheet.sheet_state != "visible",
        )
        for sheet in reader.wb.worksheets
    ]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(
            f"{path} is damaged, or is not an xlsx workbook: save it as xlsx or CSV"
        ) from error


def _cell(cell: ReadOnlyCell) -> Cell:
    if isinstance(cell.value, datetime.datetime) and cell.value.time() == datetime.time():
        return str(cell.value.date())
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return "" if cell.value is None else clean(str(cell.value).replace("\ufeff", ""))
    # A cell shown as 12% holds 0.12, unless the sign in its format is mere text.
    percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    return Typed(Decimal(repr(cell.value)) * (100 if percent else 1), percent)


def _completer(layout: Layout) -> Callable[[int, list[Cell]], list[Cell]]:
    """A function of each row in turn, which marks unsaved formulas and copies merged cells down."""
    starts = {row for row, _ in layout.merged}
    unsaved_rows = {row for row, _ in layout.unsaved}
    spans: dict[int, tuple[int, Cell]] = {}

    def complete(number: int, cells: list[Cell]) -> list[Cell]:
        for column in range(len(cells)) if number in unsaved_rows else ():
            if (number, column) in layout.unsaved:
                cells[column] = Unsaved(f"{get_column_letter(column + 1)}{number}")
        for column, (last, cell) in spans.items():
            if number <= last and any(cells):
                cells += [""] * (column + 1 - len(cells))
                cells[column] = cell
        for column in range(len(cells)) if number in starts else ():
            if (number, column) in layout.merged:
                spans[column] = layout.merged[number, column], cells[column]
        return cells

    return complete


def _layout(xml: bytes, uncalculated: bool) -> Layout:
    layout, number, has_results = Layout(), 0, False
    if not _HAS_LAYOUT.search(xml):
        return layout
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            left, top, _, bottom = range_boundaries(element.get("ref"))
            if top and bottom > top:
                layout.merged[top, left - 1] = bottom
        elif tag == "row":
            number = int(float(element.get("r", number + 1)))
            if element.get("hidden") in TRUE:
                layout.hidden_rows.add(number)
            has_results |= _note_formulas(element, number, layout)
            element.clear()
    # Some writers store 0 as the result of every formula.
    if uncalculated and not has_results:
        layout.unsaved |= layout.zeros
    if uncalculated != has_results:
        layout.zeros.clear()
    return layout


def _note_formulas(row: ElementTree.Element, number: int, layout: Layout) -> bool:
    """Add a row's formulas to the layout, and say whether any has a result other than 0."""
    column, has_results = 0, False
    namespace = row.tag.removesuffix("row")
    for cell in row:
        column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
        formula, result = cell.findtext(f"{namespace}f"), cell.findtext(f"{namespace}v")
        if formula is None:
            continue
        at = number, column - 1
        if get_column_letter(column) in _TOTAL.findall(formula):
            layout.totals.add(at)
        if result in ("0", "0.0"):
            layout.zeros.add(at)
        elif result:
            has_results = True
        elif result is None or cell.get("t") != "str":  # A formula may well give empty text.
            layout.unsaved.add(at)
    return has_results
