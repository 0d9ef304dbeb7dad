"""A sweep's result as CSV or NetCDF, written piece by piece."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qcjax.core.errors import InputError
from qcjax.core.files import replacing
from qcjax.sweeps.folder import Folder
from qcjax.sweeps.layout import Chunks
from qcjax.sweeps.variables import code_names

CSV_PIECE, NETCDF_PIECE = 2**17, 2**22


def export(
    result: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write a sweep's result for R or a spreadsheet, without loading it all.

    Args:
        result: The Dataset that `sweep` returned, or the path of its store.
        path: A file ending in ".csv", for a tidy table with codes as words, or ".nc" for NetCDF.
        overwrite: Whether an existing file may be replaced.
    """
    dataset = result if isinstance(result, xr.Dataset) else Folder(Path(result)).open()
    path = Path(path)
    writers = {".csv": _write_csv, ".nc": _write_netcdf}
    if path.suffix.lower() not in writers:
        raise InputError(f"cannot export to {path}: the name must end in .csv or .nc")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another name, or ask to overwrite it")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        writers[path.suffix.lower()](dataset, temporary)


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


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    dataset = _shares_as_columns(dataset)
    widest_first = sorted(dataset.data_vars.values(), key=lambda variable: -variable.ndim)
    dims = list(dict.fromkeys(dim for variable in widest_first for dim in variable.dims))
    if not dims:
        dataset, dims = dataset.expand_dims("point"), ["point"]
    with path.open("w", encoding="utf-8", newline="") as file:
        for region, piece in _pieces(dataset, dims, CSV_PIECE):
            parts = zip(dims, region, strict=True)
            numbered = {d: np.arange(at.start, at.stop) for d, at in parts if d not in piece.coords}
            table = piece.assign_coords(numbered).to_dataframe(dims).reset_index()
            for name, variable in piece.data_vars.items():
                if words := code_names(variable.attrs):
                    table[name] = table[name].map(words)
            settings = [name for name in table if name not in piece.data_vars]
            columns = [*settings, *piece.data_vars]
            table.to_csv(file, columns=columns, header=not file.tell(), index=False, na_rep="NA")


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    import h5netcdf

    axes = xr.Dataset(
        coords={k: dataset[k].to_numpy() for k in dataset.indexes}, attrs=dataset.attrs
    )
    axes.to_netcdf(path, engine="h5netcdf")
    with h5netcdf.File(path, "a") as file:
        file.dimensions.update({d: n for d, n in dataset.sizes.items() if d not in file.dimensions})
        others = [name for name in dataset.coords if name not in dataset.indexes]
        for name in [*others, *dataset.data_vars]:
            variable = dataset[name].variable
            dtype = np.dtype(np.int8) if variable.dtype.kind == "b" else variable.dtype
            compression = "gzip" if variable.ndim else None
            target = file.create_variable(name, variable.dims, dtype, compression=compression)
            target.attrs.update(variable.attrs)
            if others and name not in others:
                target.attrs["coordinates"] = " ".join(map(str, others))
            for region, piece in _pieces(variable, list(variable.dims), NETCDF_PIECE):
                target[region or ...] = piece.to_numpy().astype(dtype, copy=False)
