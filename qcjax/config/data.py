"""The data files that a config names: as targets for a fit, or as points for a sweep."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qcjax import targets
from qcjax.config import examples
from qcjax.config.objects import argument_names, by_kind, choose, construct, within
from qcjax.config.schema import Column, DataFile, Table, dotted, parse
from qcjax.core.errors import InputError, unknown_name
from qcjax.fitting.records import MALE_COUNTS, WORKER_COUNTS
from qcjax.fitting.target import Target
from qcjax.tables.columns import Dialect, Readout, Request, read_columns
from qcjax.tables.grouping import group_rows

TARGETS = by_kind(*(getattr(targets, name) for name in targets.__all__))
COUNTS = (*WORKER_COUNTS, *MALE_COUNTS, "colony_size")
# For each kind of data, the arguments that can be columns of a file.
QUANTITIES: dict[type, tuple[str, ...]] = {
    targets.Colonies: ("z", *COUNTS, "output"),
    targets.Series: ("times", "allele_frequency", "mean_p", "sd"),
    targets.Species: ("n", "worker_share", "names"),
}
SUMMED = ("workers", "sterile_workers", "laying_workers")


def build_targets(
    tables: list[Table], folder: Path, data: Path | None, report: Callable[[str], None]
) -> list[Target]:
    """The targets of a fit. `data` replaces their file, and `report` is told what was read."""
    chosen = [choose(TARGETS, table, f"fit.targets.{i}") for i, table in enumerate(tables)]
    files = {str(arguments["file"]) for _, arguments in chosen if "file" in arguments}
    if data is not None and len(files) != 1:
        raise InputError(f"--data replaces the config's one data file, but it names {len(files)}")

    built = []
    for i, (cls, arguments) in enumerate(chosen):
        where = f"fit.targets.{i}"
        known = [*argument_names(cls), *(DataFile.model_fields if cls in QUANTITIES else ())]
        for key in arguments:
            if key not in known:
                raise InputError(f"{where}: {unknown_name('key', key, known)}")
        about_file = {k: arguments.pop(k) for k in DataFile.model_fields if k in arguments}
        if not about_file:
            built.append(construct(cls, arguments, where))
            continue
        source = parse(DataFile, about_file, where)
        quantities = [name for name in QUANTITIES[cls] if name not in arguments]
        readout = read_data(source, folder, data, quantities, where)
        for note in readout.notes:
            report(note)
        built.append(construct(cls, arguments | readout.columns, where, places=readout.places))
    return built


def read_points(source: DataFile, folder: Path, data: Path | None, names: list[str]) -> Readout:
    """A table of points. Rows with a missing value are left out."""
    columns, places, notes = read_data(source, folder, data, names, "sweep.table")
    complete = ~np.isnan(sum(columns.values()))
    if not complete.all():
        notes.append(f"left out {np.sum(~complete):,} rows with a missing value")
    kept = [place for place, whole in zip(places, complete, strict=True) if whole]
    return Readout({name: values[complete] for name, values in columns.items()}, kept, notes)


def read_data(
    source: DataFile, folder: Path, data: Path | None, quantities: list[str], where: str
) -> Readout:
    """Each quantity, from the columns mapped to it or else from a column of its own name."""
    mapped = {
        name: parse(
            Column,
            entry if isinstance(entry, Mapping) else {"column": entry},
            f"{where}.columns.{name}",
        )
        for name, entry in dotted(source.columns, tuple(Column.model_fields)).items()
    }
    for name in mapped:
        if name not in quantities:
            raise InputError(f"{where}.columns: {unknown_name('key', name, quantities)}")
    taken = {name.casefold() for column in mapped.values() for name in column.column}
    requests = {
        name: Request(tuple(mapped[name].column), True, mapped[name].unit, _holds(name))
        if name in mapped
        else Request((name,), required=False, holds=_holds(name))
        for name in quantities
        if name in mapped or name not in taken
    }
    keys = {f"{name} (to group by)": Request((name,), holds="text") for name in source.group_by}

    with within(f"{where}.file" if data is None else "--data"):
        dialect = Dialect(source.sheet, source.encoding, source.decimal, source.missing)
        readout = read_columns(data or _locate(source.file, folder), requests | keys, dialect)
        if not keys:
            return readout
        if "workers" not in quantities:
            raise InputError("group_by is for colony data only")
        combine = dict.fromkeys(SUMMED, "sum") | {
            k: c.combine for k, c in mapped.items() if c.combine
        }
        summed = [name for name in readout.columns if combine.get(name) == "sum"]
        counts_rows = "z" not in readout.columns and len(readout.columns.keys() & set(SUMMED)) == 1
        rows_as = "workers" if counts_rows and "workers" not in readout.columns else None
        return group_rows(readout, list(keys), summed, rows_as)


def _holds(quantity: str) -> Any:
    return "text" if quantity == "names" else "count" if quantity in COUNTS else "number"


def _locate(file: str, folder: Path) -> Path:
    """A path is relative to the config. "example:NAME" is a file that ships with the examples."""
    if file.startswith("example:"):
        return examples.FOLDER / file.removeprefix("example:")
    path = folder / Path(file).expanduser()
    return path if path.exists() else folder / Path(file.replace("\\", "/")).expanduser()
