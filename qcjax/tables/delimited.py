"""Text files as rows of cells."""

import csv
import functools
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from qcjax.core.errors import InputError
from qcjax.tables.cells import Grid, Row, clean
from qcjax.tables.text import decode

DELIMITERS = (",", ";", "\t", "|", " ")
MOST_ROWS = 2_000_000
# Rows that are enough to show whether each begins with a name that has no title.
SAMPLE_ROWS = 50


def delimited_grids(content: bytes, path: Path, encoding: str | None) -> list[Grid]:
    """The text under each delimiter that it may have."""
    text = decode(content, path, encoding)
    # Counted before any is parsed, so that a refusal costs little. The header is one more.
    if text.count("\n") > MOST_ROWS:
        filled = re.finditer(r"[^\s,;|].*", text)
        if next(itertools.islice(filled, MOST_ROWS + 1, None), None):
            raise InputError(f"{path} has more than the limit of {MOST_ROWS:,} rows")
    return [Grid(functools.partial(_rows, text, d, path), delimiter=d) for d in DELIMITERS]


def has_row_names(header: list[str], rows: list[Row], delimiter: str, content: bytes) -> bool:
    """Whether this is R's layout, in which each row begins with a name that has no title.

    A stray delimiter makes rows too long as well, so the names must be quoted or counted.
    """
    rows = [row for row in rows if not str(row[1][0]).startswith("#")]
    names = [str(cells[0]) for _, cells in rows]
    if not rows or len(set(names)) < len(names) or all(cells[-1] == "" for _, cells in rows):
        return False
    if any(len(cells) != len(header) + 1 for _, cells in rows):
        return False
    quoted = f'"{names[0]}"{delimiter}'.encode() in content
    return quoted or (delimiter in " \t" and all(name.isdecimal() for name in names))


def _rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        lines = (re.sub(r"^ +| +$", "", line) for line in lines)
    elif '" ' in text:
        # Spaces after a closing quote are harmless, but any other text there means a stray quote.
        padded = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = (padded.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, [clean(cell) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}, has a stray or unclosed quote ({error})") from None
