"""This module reads the data of a fit's targets, and shows them as the fit will use them."""

import dataclasses
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qcjax.config.data import locate, own_arithmetic, read_data
from qcjax.config.keys import arguments_of, check_arguments, choose, classes_in, construct, within
from qcjax.core.errors import InputError, unknown_name
from qcjax.fitting.records import SCHEMAS, Records, RowFloats, TableSchema, Unfittable
from qcjax.tables.requests import DataFile, Readout, first_few, left_out_lines
from qcjax.tables.sections import TomlTable, parse
from qcjax.tables.shares import settle_shares

if TYPE_CHECKING:
    from qcjax.fitting.target import Target


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Reading:
    """A reading holds what was read for one target of a fit. It prints as its summary.

    Attributes:
        table: The rows that a fit uses, as in data.csv.
        left_out: The `place` of each other row, and the `reason`.
        notes: The lines of the summary.
        refusal: Why the data cannot be fitted, or None if they can.
    """

    table: pd.DataFrame
    left_out: pd.DataFrame
    notes: list[str]
    _kind: str
    _arguments: TomlTable
    _where: str
    _places: list[str] | None = None
    refusal: str | None = None

    def __repr__(self) -> str:
        return "\n".join(self.notes)

    def target(self) -> "Target":
        """Return the data as a target for `fit`, or raise InputError if they cannot be fitted."""
        hidden = {} if self._places is None else {"places": self._places}
        return construct(_targets()[self._kind], self._arguments, self._where, **hidden)


def read_table(file: str | os.PathLike[str], kind: str = "colonies", **keys: object) -> Reading:
    r"""Read a CSV, TSV, TXT or xlsx file as `qcjax fit` does.

    Args:
        file: The file's path.
        kind: "colonies", "series" or "species".
        **keys: The other keys of a config's [[fit.targets]]: `columns`, `group_by`, `where`, `join`
            and the rest of those in docs/data.md, and the target's own, such as `per_worker`.

    Returns:
        A reading, which prints as a summary. Its `table` is a data frame of the rows that a fit
        uses, `left_out` is one of the other rows with the reasons, and `target()` is for `fit`.
        Data that lack something that a fit needs are still read, and `refusal` then says what.

    Raises:
        InputError: If the file cannot be read, a column is missing, or a cell is impossible or
            could be read in two ways. The message names the row, and the key that settles it.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("synthetic.csv").write_text("sterile,output\n0.2,31\n0.9,47\n0.5,44\n")
        >>> print(qc.read_table("synthetic.csv", columns={"z": "sterile"}).table.z.tolist())
        [0.2, 0.9, 0.5]
    """
    if kind not in SCHEMAS:
        raise unknown_name("kind", kind, SCHEMAS)
    table = {"kind": kind, "file": file} | keys
    return _read(_with_text_paths(table), Path(), None, "read_table", lambda note: None, ())


def read_targets(
    tables: Sequence[TomlTable],
    folder: Path,
    data: Path | None,
    report: Callable[[str], None],
    needed: Collection[str],
) -> list[Reading]:
    """Return a reading for each target. `data` replaces their file, and `report` gets notes.

    `needed` has the arguments that the model calls for, whose columns are sought unasked.
    """
    files = data_files(tables, folder)
    if data is not None and len(files) != 1:
        raise InputError(f"--data replaces the config's one data file, but it names {len(files)}")
    return [
        _read(table, folder, data, f"fit.targets.{i}", report, needed)
        for i, table in enumerate(tables)
    ]


def data_files(tables: Sequence[TomlTable], folder: Path) -> set[Path]:
    """Return the files that these targets name, with those that they join."""
    files = {locate(str(table["file"]), folder) for table in tables if "file" in table}
    for joined in (table["join"] for table in tables if "join" in table):
        entries = joined if isinstance(joined, list) else [joined]
        files |= data_files([entry for entry in entries if isinstance(entry, dict)], folder)
    return files


def _targets() -> Mapping[str, Callable[..., "Target"]]:
    """Return the targets by their kinds. They import the solvers, which a table does not need."""
    from qcjax import targets
    from qcjax.fitting.target import Target

    return classes_in(targets, Target)


@own_arithmetic()
def _read(
    table: TomlTable,
    folder: Path,
    data: Path | None,
    where: str,
    report: Callable[[str], None],
    needed: Collection[str],
) -> Reading:
    """Return the reading of one target's table. Each note is reported as soon as it is known."""
    kind, arguments = str(table.get("kind")).lower(), {k: table[k] for k in table if k != "kind"}
    schema = SCHEMAS.get(kind)
    if schema is None:
        choose(_targets(), table, where)
        return Reading(pd.DataFrame(), pd.DataFrame(), [], kind, arguments, where)
    if arguments.keys() - {*schema.quantities, *DataFile.model_fields}:
        check_arguments(_targets()[kind], arguments, where, also=DataFile.model_fields)

    readout, places = Readout({}, []), None
    if about_file := {k: arguments.pop(k) for k in DataFile.model_fields if k in arguments}:
        source = parse(DataFile, about_file, where)
        asked = {
            None,
            *needed,
            *source.columns,
            *(k for k, v in arguments.items() if v is not False),
        }
        wanted = {
            name: each
            for name, each in schema.quantities.items()
            if name not in arguments and (each.used_with in asked or name in source.columns)
        }
        readout = read_data(source, folder, data, wanted, where)
        with within(where):
            readout = settle_shares(readout, schema.quantities, arguments)
        arguments, places = arguments | readout.columns, readout.places
    notes = readout.notes + left_out_lines(readout.left_out)
    for note in notes:
        report(note)

    options = {name: arguments[name] for name in arguments_of(schema.records) if name in arguments}
    with within(where):
        try:
            used, refusal = schema.records(arguments, places, **options), None
        except Unfittable as error:
            used, refusal = error.records, str(error)
    shown = _shown(schema, used, readout, arguments)
    last = [
        *left_out_lines(used.left_out),
        *_oversampled(used, arguments),
        _totals(f"{schema.noun} {'read' if refusal else 'used'}", shown, used),
        *([f"warning: these data cannot be fitted: {refusal}"] if refusal else []),
    ]
    for note in last:
        report(note)
    left_out = pd.DataFrame(readout.left_out + used.left_out, columns=["place", "reason"])
    return Reading(shown, left_out, notes + last, kind, arguments, where, places, refusal)


def _shown(schema: TableSchema, used: Records, readout: Readout, given: TomlTable) -> pd.DataFrame:
    """Return the rows that are used as a data frame, with their places and labels."""
    # A fit stands the number examined in for a size that is not given, but nobody measured that.
    unmeasured = {"colony_size", "names"} - given.keys()
    values: dict[str, object] = {}
    for name, quantity in schema.quantities.items():
        if name in used.columns and name not in unmeasured:
            may_count = quantity.holds in ("count", "group") or name == "output"
            values[name] = _as_integers(used.columns[name]) if may_count else used.columns[name]
    # Several targets share one data.csv.
    colonies = SCHEMAS["colonies"].quantities
    reserved = {"place", "target", *(k for k in colonies if not colonies[k].used_with), *values}
    labels = {
        f"{name} (label)" if name in reserved else name: texts[used.rows]
        for name, texts in readout.labels.items()
    }
    return pd.DataFrame({"place": used.places} | labels | values)


def _as_integers(values: RowFloats) -> RowFloats | pd.arrays.IntegerArray:
    """Return whole numbers as integers that may be missing, and any others as they are."""
    known = np.nan_to_num(values)
    if np.all((known % 1 == 0) & (abs(known) < 2**53)):
        return pd.arrays.IntegerArray(known.astype(np.int64), np.isnan(values))
    return values


def _oversampled(used: Records, given: TomlTable) -> list[str]:
    """Return a warning if more workers were examined than a colony has."""
    if "colony_size" not in given or "workers" not in used.columns:
        return []
    excess = used.columns["workers"] > used.columns["colony_size"]
    places = [place for place, wrong in zip(used.places, excess, strict=True) if wrong]
    return [f"warning: workers exceeds colony_size at {first_few(places)}"] if places else []


def _totals(heading: str, table: pd.DataFrame, used: Records) -> str:
    """Return the sums that a user can check against their own."""
    said = f"{heading}: {len(table):,}"
    if "treated" in used.columns:
        said += f" ({table.treated.sum():,} treated)"
    if {"workers", "laying_workers"} <= {*table}:
        said += f", with {table.workers.sum():,} workers, {table.laying_workers.sum():,} laying"
    if {"males", "worker_sons"} <= {*table}:
        said += f"; {table.males.sum():,} typed males, {table.worker_sons.sum():,} workers' sons"
    return said


def _with_text_paths(table: Mapping[str, object]) -> TomlTable:
    """Return the table with Python's paths as the text that a config would have."""

    def convert(value: object) -> object:
        if isinstance(value, Mapping):
            return _with_text_paths(value)
        if isinstance(value, list | tuple):
            return [convert(item) for item in value]
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return {key: convert(value) for key, value in table.items()}
