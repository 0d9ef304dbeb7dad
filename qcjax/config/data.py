"""This module reads the data files that a config names, as its keys say."""

import contextlib
import decimal
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from qcjax.config import examples
from qcjax.config.keys import within
from qcjax.core.describe import describe
from qcjax.core.errors import ConfigError, InputError
from qcjax.core.files import user_path
from qcjax.fitting.records import Quantity
from qcjax.tables.cells import DIGITS, name_key
from qcjax.tables.columns import read_columns
from qcjax.tables.grouping import group_rows, join_tables
from qcjax.tables.requests import (
    ColumnKeys,
    ColumnRequest,
    DataFile,
    Readout,
    Source,
    TableRequest,
    first_few,
    left_out_lines,
)
from qcjax.tables.sections import require_known
from qcjax.tables.shares import shares_to_counts


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Set aside the caller's settings for decimals and floats. Other threads keep theirs."""
    context = decimal.Context(28, decimal.ROUND_HALF_EVEN, -9999, 9999, 1, 0, flags=[], traps=[])
    # A missing value is NaN, and a number that overflows is refused by name later.
    with decimal.localcontext(context), np.errstate(all="ignore"):
        yield


def read_points(
    source: DataFile, folder: Path, data: Path | None, names: list[str], recorded: str = ""
) -> Readout:
    """Return a sweep's table of points, without the rows that have a missing value.

    `recorded` is the attribute `config` of the store that is being resumed, if there is one.
    """

    def is_recorded(points: Readout) -> bool:
        return all(json.dumps(describe(values)) in recorded for values in points.columns.values())

    points = _points(source, folder, data, names, DIGITS)
    if not recorded or is_recorded(points):
        return points
    # qcjax 0.1.0 read all 17 digits of a workbook's numbers, and a store that it began keeps them.
    older = _points(source, folder, data, names, 17)
    return older if is_recorded(older) else points


@own_arithmetic()
def _points(
    source: DataFile, folder: Path, data: Path | None, names: list[str], digits: int
) -> Readout:
    quantities = dict.fromkeys(names, Quantity())
    readout = read_data(
        source, folder, data, quantities, "sweep.table", designed=True, digits=digits
    )
    notes = readout.notes + left_out_lines(readout.left_out)
    complete, places = ~np.isnan(sum(readout.columns.values())), np.array(readout.places, object)
    if not complete.all():
        lacking = list(places[~complete])
        notes.append(f"left out {len(lacking):,} rows with a missing value: {first_few(lacking)}")
    columns = {name: values[complete] for name, values in readout.columns.items()}
    return Readout(columns, list(places[complete]), notes=notes)


def read_data(
    source: DataFile,
    folder: Path,
    data: Path | None,
    quantities: Mapping[str, Quantity],
    where: str,
    designed: bool = False,
    digits: int = DIGITS,
) -> Readout:
    """Return each quantity, from the columns mapped to it or else from one of its own name."""
    if (source.group_by or source.join) and "workers" not in quantities:
        raise ConfigError(
            f"{where}: {'join' if source.join else 'group_by'} is for colony data only"
        )
    wheres = [where, *(f"{where}.join.{i}" for i in range(len(source.join)))]
    for table, at in zip((source, *source.join), wheres, strict=True):
        _check_keys(table, quantities, at)
    claimed = [name for table in (source, *source.join) for name in table.columns]
    pairs = [other.by or {name: name for name in source.group_by} for other in source.join]
    for by, at in zip(pairs, wheres[1:], strict=True):
        if not by:
            raise ConfigError(f"{at}.by is missing: name the column that both tables have")
        if source.group_by and not by.keys() <= {*source.group_by}:
            raise ConfigError(f"{at}.by must be among group_by: {', '.join(source.group_by)}")

    def read(table: Source, path: Path, labels: Sequence[str], grouped: bool) -> Readout:
        columns = _requests(table, quantities, claimed, grouped)
        tested = [name for name, each in columns.items() if each.keys.has_condition]
        if tested and not grouped:
            raise InputError(
                f"{tested[0]} counts rows, so group_by must name the column of their colony"
            )
        request = TableRequest(table, columns, labels, source.match_case, designed, digits)
        readout = read_columns(path, request)
        if not grouped:
            return readout
        combine = {name: keys.combine for name, keys in table.columns.items() if keys.combine}
        return group_rows(shares_to_counts(readout, quantities), combine, tested, source.match_case)

    path = data or locate(source.file, folder)
    labels = source.group_by or list(dict.fromkeys(name for by in pairs for name in by))
    with within(f"{where}.file" if data is None else "--data"):
        readout = read(source, path, labels, grouped=bool(source.group_by))
    for other, at, by in zip(source.join, wheres[1:], pairs, strict=True):
        with within(at):
            if other.file is None and other.sheet is None:
                raise InputError("name the file or the sheet to join")
            its_path = path if other.file in (None, source.file) else locate(other.file, folder)
            second = read(other, its_path, list(by.values()), grouped=True)
            name = its_path.name if other.sheet is None else f"the sheet {other.sheet!r}"
            readout = join_tables(readout, second, by, name, source.match_case)
    return readout


def locate(file: str, folder: Path) -> Path:
    """Return a file's path, relative to the config. "example:NAME" is one that qcjax ships."""
    if file.startswith("example:"):
        return examples.FOLDER / file.removeprefix("example:")
    path, other = (folder / user_path(f) for f in (file, file.replace("\\", "/")))
    return path if path.exists() else other


def _requests(
    source: Source, quantities: Mapping[str, Quantity], claimed: Collection[str], grouped: bool
) -> dict[str, ColumnRequest]:
    """Return the quantities to look for in a table. `claimed` are those that any table maps."""
    taken = {name_key(name) for keys in source.columns.values() for name in keys.column}
    requests = {}
    for name, quantity in quantities.items():
        # Gynes and drones are added to give the output, and the gynes are then still gynes.
        whole = source.columns.get(quantity.part_of or "") if quantity.used_with else None
        is_taken = name_key(name) in taken and not (whole and whole.column[1:])
        if name in source.columns or not (name in claimed or is_taken):
            keys = source.columns.get(name, ColumnKeys(column=[name]))
            # A merged count of layers could be each row's or all of theirs.
            shared = grouped and (not quantity.part_of or bool(keys.combine))
            requests[name] = ColumnRequest(quantity, keys, shared)
    return requests


def _check_keys(source: Source, quantities: Mapping[str, Quantity], where: str) -> None:
    """Raise if a table's keys do not suit the quantities that are read from it."""
    with within(f"{where}.columns"):
        require_known(source.columns, quantities)
    parts = [name for name, quantity in quantities.items() if quantity.part_of]
    for name, keys in source.columns.items():
        with within(f"{where}.columns.{name}"):
            if quantities[name].holds == "group" and keys.has_condition:
                raise InputError("list the column's words under treated and control")
            if quantities[name].holds != "group" and keys.given("treated", "control"):
                raise InputError("treated and control are keys of columns.treated only")
            if keys.has_condition and name not in parts:
                counts = ", ".join(parts) or "the counts of colonies"
                raise InputError(f"at_least, below and one_of are for {counts}")
            if keys.has_condition and (keys.unit or keys.combine == "same"):
                raise InputError("at_least, below and one_of count rows, so drop unit and combine")
            if keys.one_of and len(keys.column) > 1:
                raise InputError("one_of is for a single column")
            if quantities[name].is_total and keys.unit in ("percent", "fraction"):
                raise InputError(f"{name} is a count, and cannot have the unit {keys.unit!r}")
            if not quantities[name].is_measured and (keys.combine == "sum" or keys.column[1:]):
                raise InputError(f"{name} is text, and cannot be added up")
    for key, conditions in (("where", source.where), ("exclude", source.exclude)):
        for name, condition in conditions.items():
            if not condition.has_condition:
                raise ConfigError(f"{where}.{key}.{name} needs a list of values, at_least or below")
