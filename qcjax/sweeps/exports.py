"""A sweep's result as CSV or NetCDF, written piece by piece."""

import math
import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcjax.core.errors import InputError
from qcjax.core.files import replacing
from qcjax.core.status import Status
from qcjax.sweeps.folder import STORE_ID
from qcjax.sweeps.layout import Chunks
from qcjax.sweeps.reading import open_store, require_whole_source
from qcjax.sweeps.variables import code_names, missing_value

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
    """
    dataset, path = _as_dataset(result), Path(path)
    writers = {".csv": _write_csv, ".nc": _write_netcdf}
    if path.suffix.lower() not in writers:
        raise InputError(f"cannot export to {path}: the name must end in .csv or .nc")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another name, or ask to overwrite it")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        writers[path.suffix.lower()](dataset, temporary)


def _as_dataset(result: object) -> xr.Dataset:
    if isinstance(result, str | os.PathLike):
        return open_store(Path(result).expanduser())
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
    return math.prod(_shares_as_columns(dataset).sizes.values())


def _shares_as_columns(dataset: xr.Dataset) -> xr.Dataset:
    """A summary with a variable for each code. As rows, one kind's codes would repeat another's."""
    for dim in [dim for dim in dataset.dims if f"{dim}_share" in dataset]:
        shares = dataset[f"{dim}_share"]
        columns = {f"{dim}_share.{k}": shares.sel({dim: k}, drop=True) for k in shares[dim].values}
        dataset = dataset.drop_dims([dim]).assign(columns)
    return dataset


def _pieces(data: Any, dims: list[Any], most: int) -> Iterator[tuple[tuple[slice, ...], Any]]:
    chunks = Chunks.of_size([data.sizes[dim] for dim in dims], most)
    for index in range(len(chunks)):
        region = chunks.region(index) if dims else ()
        yield region, data.isel(dict(zip(dims, region, strict=True)))


def _has_no_nan(variable: xr.Variable) -> bool:
    """Whether it has no way of its own to show a missing value, as NaN and the codes have."""
    return variable.dtype.kind in "biu" and not code_names(variable.attrs)


def _missing(piece: xr.Dataset, name: Hashable) -> np.ndarray:
    """Where an integer or boolean variable holds no result."""
    variable, status = piece.variables[name], piece.variables.get("status")
    values = variable.to_numpy()
    marked = (values == missing_value(values.dtype)) & (values.dtype.kind != "b")
    if status is None or status.dtype.kind not in "if" or not {*status.dims} <= {*variable.dims}:
        # The mark can also be a true value, such as -1 in one byte.
        all_good = piece.attrs.get("complete") and piece.attrs.get("failures") == "{}"
        return np.asarray(marked & (not all_good))
    codes = status.set_dims(variable.sizes).to_numpy()
    never_computed = np.isin(codes, [Status.UNFINISHED, Status.INVALID_INPUT])
    return np.asarray(never_computed | (marked & (codes != Status.OK)))


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    dataset = _shares_as_columns(dataset)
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
            table.to_csv(file, columns=columns, header=not file.tell(), index=False, na_rep="NA")


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    import h5netcdf

    # Labels are small, and xarray knows how to write text.
    labels = {
        name: (values.dims, values.to_numpy())
        for name, values in dataset.coords.items()
        if name in dataset.indexes or values.dtype.kind in "OTU"
    }
    xr.Dataset(coords=labels, attrs=dataset.attrs).to_netcdf(path, engine="h5netcdf")
    with h5netcdf.File(path, "a") as file:
        file.dimensions.update({d: n for d, n in dataset.sizes.items() if d not in file.dimensions})
        others = [name for name in dataset.coords if name not in dataset.indexes]
        for name in [name for name in (*others, *dataset.data_vars) if name not in labels]:
            target = _add_to_netcdf(file, dataset, name)
            if others and name not in others:
                target.attrs["coordinates"] = " ".join(map(str, others))


def _add_to_netcdf(file: Any, dataset: xr.Dataset, name: Hashable) -> Any:
    """Integers and booleans get a _FillValue only if they need one: readers then give floats."""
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
    target.attrs.update(variable.attrs | marks)
    for region, piece in _pieces(dataset, dims, NETCDF_PIECE):
        values = piece.variables[name].to_numpy().astype(dtype, copy=False)
        if fill is not None:
            values = np.where(_missing(piece, name), dtype.type(fill), values)
        target[region or ...] = values
    return target
