"""This module writes a sweep's result as CSV or NetCDF, piece by piece."""

import contextlib
import json
import math
import os
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from qcjax.core.errors import InputError
from qcjax.core.files import replacing, user_path
from qcjax.core.status import Status
from qcjax.sweeps.folder import STORE_ID
from qcjax.sweeps.layout import Chunks
from qcjax.sweeps.reading import (
    open_result,
    recorded_config,
    require_whole_source,
    without_inherited_codes,
)
from qcjax.sweeps.variables import code_names, missing_value

if TYPE_CHECKING:  # Only an export to NetCDF waits for HDF5 to load.
    import h5netcdf

# The most rows, or values of one variable, that are in memory at a time.
CSV_PIECE, NETCDF_PIECE = 2**17, 2**22


def export(
    result: xr.Dataset | xr.DataArray | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write a sweep's result for R or a spreadsheet, without loading it all.

    Args:
        result: The Dataset that `sweep` returned, a part or a variable of it, or the path of its
            store. A store with a lost or damaged file is refused.
        path: A file ending in ".csv", for a tidy table with codes as words, or ".nc" for NetCDF.
        overwrite: Whether an existing file may be replaced.

    Raises:
        InputError: If the file exists or has another ending, the selection is empty, or the store
            is damaged.

    Examples:
        With `regimes` from the example of `qcjax.sweep`:

        >>> import pandas as pd
        >>> qc.export(regimes, "regimes.csv")
        >>> list(pd.read_csv("regimes.csv"))
        ['p', 'r_mut', 'invasion', 'stability', 'regime', 'status']
    """
    dataset, path = without_inherited_codes(_as_dataset(result)), user_path(path)
    writers = {".csv": _write_csv, ".nc": _write_netcdf}
    if path.suffix.lower() not in writers:
        raise InputError(f"cannot export to {path}: the name must end in .csv or .nc")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another name, or ask to overwrite it")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        writers[path.suffix.lower()](dataset, temporary)


def _as_dataset(result: object) -> xr.Dataset:
    """Return what a user asked to export as a Dataset, or raise if it cannot be exported."""
    if isinstance(result, str | os.PathLike):
        return open_result(Path(result))
    if isinstance(result, xr.DataArray):
        name = "value" if result.name is None else result.name
        result = result.drop_vars([name], errors="ignore").to_dataset(
            name=f"{name}_value" if name in result.dims else name
        )
    if not isinstance(result, xr.Dataset):
        raise InputError(
            "export takes a sweep's Dataset, one of its variables or the path of its store, but "
            f"got a {type(result).__name__}"
        )
    if not result.data_vars:
        raise InputError("there is nothing to export: the selection has no variables")
    for dim in (dim for dim, size in result.sizes.items() if not size):
        raise InputError(f"there is nothing to export: the selection has no values of {dim}")
    require_whole_source(result)
    stacked = [dim for dim in result.dims if isinstance(result.indexes.get(dim), pd.MultiIndex)]
    dataset = result.reset_index(stacked)
    dataset.attrs = {name: value for name, value in result.attrs.items() if name != STORE_ID}
    return dataset


def csv_rows(dataset: xr.Dataset) -> int:
    """Return the number of rows that the dataset's CSV file would have."""
    return math.prod(_shares_as_columns(dataset).sizes.values())


def _shares_as_columns(dataset: xr.Dataset) -> xr.Dataset:
    """Return a summary with a variable for each code's share.

    As rows, the regimes' shares would be repeated for each status, and the other way round.
    """
    for dim in [dim for dim in dataset.dims if f"{dim}_share" in dataset]:
        shares = dataset[f"{dim}_share"]
        columns = {f"{dim}_share.{k}": shares.sel({dim: k}, drop=True) for k in shares[dim].values}
        dataset = dataset.drop_dims([dim]).assign(columns)
    return dataset


def _pieces(
    data: xr.Dataset, dims: list[Hashable], most: int
) -> Iterator[tuple[tuple[slice, ...], xr.Dataset]]:
    """Yield each block of at most `most` points along these dimensions, with its region."""
    chunks = Chunks.of_size([data.sizes[dim] for dim in dims], most)
    for index in range(len(chunks)):
        region = chunks.region(index) if dims else ()
        yield region, data.isel(dict(zip(dims, region, strict=True)))


def _has_no_nan(variable: xr.Variable) -> bool:
    """Return whether a variable cannot show a missing value, as floats and codes can."""
    return variable.dtype.kind in "biu" and not code_names(variable.attrs)


def _missing(piece: xr.Dataset, name: Hashable) -> Bool[np.ndarray, "..."]:
    """Return where an integer or boolean variable holds no result."""
    variable, status = piece.variables[name], piece.variables.get("status")
    values = variable.to_numpy()
    marked = (values == missing_value(values.dtype)) & (values.dtype.kind != "b")
    if status is None or not code_names(status.attrs) or not {*status.dims} <= {*variable.dims}:
        # The mark can also be a true value, such as -1 in one byte.
        all_good = piece.attrs.get("complete") and piece.attrs.get("failures") == "{}"
        return np.asarray(marked & (not all_good))
    codes = status.set_dims(variable.sizes).to_numpy()
    never_computed = np.isin(codes, [Status.UNFINISHED, Status.INVALID_INPUT])
    return np.asarray(never_computed | (marked & (codes != Status.OK)))


def _with_named_threshold(dataset: xr.Dataset) -> xr.Dataset:
    """Return a sweep of thresholds with its `value` under its parameter's name too."""
    config = recorded_config(dataset)
    name = config.get("function") == "threshold" and config["options"]["parameter"]
    if not name or "value" not in dataset or name in dataset.variables:
        return dataset
    return dataset.assign({name: dataset.value})[[*dict.fromkeys([name, "value", *dataset])]]


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    dataset = _with_named_threshold(_shares_as_columns(dataset))
    widest_first = sorted(dataset.data_vars.values(), key=lambda variable: -variable.ndim)
    dims = list(dict.fromkeys(dim for variable in widest_first for dim in variable.dims))
    if not dims:
        dims = ["row" if "point" in dataset.variables else "point"]
        dataset = dataset.expand_dims(dims)
    with path.open("w", encoding="utf-8", newline="") as file:
        for region, piece in _pieces(dataset, dims, CSV_PIECE):
            parts = zip(dims, region, strict=True)
            numbered = {d: np.arange(at.start, at.stop) for d, at in parts if d not in piece.coords}
            piece = piece.compute()
            table = piece.assign_coords(numbered).to_dataframe(dims).reset_index()
            for name, variable in piece.data_vars.items():
                if words := code_names(variable.attrs):
                    table[name] = table[name].map(words)
                elif _has_no_nan(variable.variable):
                    missing = variable.variable.copy(data=_missing(piece, name))
                    rows = missing.set_dims({dim: piece.sizes[dim] for dim in dims}).to_numpy()
                    table[name] = table[name].convert_dtypes().mask(rows.ravel())
            settings = [name for name in table if name not in piece.data_vars]
            columns = [*settings, *piece.data_vars]
            # Python writes the same digits as NumPy does, in half the time.
            table = table.astype(dict.fromkeys(table.select_dtypes(np.float64), object))
            table.to_csv(file, columns=columns, header=not file.tell(), index=False, na_rep="NA")


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    import h5netcdf

    names = {name: str(name) for name in (*dataset.variables, *dataset.dims)}
    for path_like in (name for name in names.values() if "/" in name):
        raise InputError(f"NetCDF allows no / in a name: rename {path_like!r}, or export to .csv")
    dataset = dataset.rename({old: new for old, new in names.items() if old != new})
    # xarray writes the axes, which are small, and the text and dates, which it knows how to encode.
    labels = {
        name: _netcdf_labels(variable)
        for name, variable in dataset.variables.items()
        if name in dataset.indexes or variable.dtype.kind not in "biufc"
    }
    # The file is ours alone until it is renamed, and many clusters' file systems have no locks.
    with h5netcdf.File(path, "w", locking=False) as file:
        written_whole = xr.Dataset(labels, attrs=_netcdf_attributes(dataset.attrs))
        written_whole.dump_to_store(xr.backends.H5NetCDFStore(file))
        file.dimensions.update({d: n for d, n in dataset.sizes.items() if d not in file.dimensions})
        others = [name for name in dataset.coords if name not in dataset.indexes]
        for name in (*others, *dataset.data_vars):
            target = file[name] if name in labels else _add_to_netcdf(file, dataset, name)
            if others and name not in others:
                target.attrs["coordinates"] = " ".join(map(str, others))


def _netcdf_labels(variable: xr.Variable) -> xr.Variable:
    """Return a variable with its Python objects, such as the intervals of bins, written as text."""
    values = variable.to_numpy()
    if values.dtype.kind in "OT":
        objects = values.astype(object)
        values = np.where(pd.isna(objects), "", np.vectorize(str, [object])(objects)).astype(str)
    return xr.Variable(variable.dims, values, _netcdf_attributes(variable.attrs, values.dtype))


def _netcdf_attributes(
    attributes: Mapping[Hashable, object], dtype: np.dtype | None = None
) -> dict[str, object]:
    """Return the attributes of a file, or of a variable of this type, as NetCDF can hold them."""
    converted = {str(name): _netcdf_attribute(value) for name, value in attributes.items()}
    if "flag_values" in converted:  # The CF convention gives them their variable's type.
        converted["flag_values"] = np.asarray(converted["flag_values"], dtype)
    return converted


def _netcdf_attribute(value: object) -> object:
    """Return text and numbers as they are, booleans as 0 and 1, and anything else as JSON."""
    with contextlib.suppress(ValueError):  # A ragged list is no array.
        array = np.asarray(value)
        if array.ndim < 2 and array.dtype.kind in "biuf":
            return array.astype(np.int8) if array.dtype.kind == "b" else array
        if array.ndim < 2 and array.dtype.kind in "SU":
            return array.astype(str).tolist()
    try:
        return json.dumps(value)
    except TypeError:  # JSON has no form for a path or a date, say.
        return str(value)


def _add_to_netcdf(
    file: "h5netcdf.File", dataset: xr.Dataset, name: Hashable
) -> "h5netcdf.Variable":
    """Write a variable of numbers piece by piece, and return it as the file has it.

    Integers and booleans get a _FillValue only if they need one, as readers then give floats.
    """
    variable = dataset.variables[name]
    dims, dtype, fill = list(variable.dims), variable.dtype, None
    gaps = (_missing(piece, name).any() for _, piece in _pieces(dataset, dims, NETCDF_PIECE))
    if name in dataset.data_vars and _has_no_nan(variable) and any(gaps):
        if dtype.itemsize == 1:  # One byte has no value to spare, unless it holds a boolean.
            dtype = np.dtype(np.int8 if dtype.kind == "b" else np.int16)
        fill = missing_value(dtype)
    marks = {"dtype": "bool"} if dtype.kind == "b" else {}  # As xarray writes them.
    dtype = np.dtype(np.int8) if marks else dtype
    compression = "gzip" if dims else None
    target = file.create_variable(name, dims, dtype, compression=compression, fillvalue=fill)
    target.attrs.update(_netcdf_attributes(variable.attrs | marks, dtype))
    for region, piece in _pieces(dataset, dims, NETCDF_PIECE):
        values = piece.variables[name].to_numpy().astype(dtype, copy=False)
        if fill is not None:
            values = np.where(_missing(piece, name), dtype.type(fill), values)
        target[region or ...] = values
    return target
