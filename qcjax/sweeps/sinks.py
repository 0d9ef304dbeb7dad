"""Where a sweep's points go: into memory, or into a store on disk."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

from qcjax.core.errors import InputError
from qcjax.core.files import readable_size
from qcjax.sweeps.folder import Folder
from qcjax.sweeps.layout import Chunk, Chunks, Layout
from qcjax.sweeps.variables import missing_value
from qcjax.sweeps.work import Report, count_statuses


class Sink(abc.ABC):
    """Receives a sweep's chunks. `skeleton` has the result's coordinates and attributes."""

    def __init__(self, layout: Layout, skeleton: xr.Dataset) -> None:
        self.layout, self.skeleton = layout, skeleton

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Make ready. This may change `layout`, to match the chunks of an earlier run."""
        yield

    def finished(self) -> dict[int, Callable[[], Report]]:
        """For each chunk that an earlier run finished, a function that reads its report."""
        return {}

    @abc.abstractmethod
    def deliverer(self) -> Callable[[Chunk], Any]:
        """What a worker does with a finished chunk. For a cluster, it must pickle small."""

    @abc.abstractmethod
    def collect(self, payload: Any) -> None:
        """Take in what the deliverer returned."""

    @abc.abstractmethod
    def finish(self, attributes: dict[str, Any]) -> xr.Dataset:
        """The result, with these attributes added."""


def require_memory(needed: int, points: int, advice: str) -> None:
    available = psutil.virtual_memory().available
    if needed > 0.8 * available:
        raise InputError(
            f"this sweep of {points:,} points needs {readable_size(needed)} of memory, but "
            f"{readable_size(available)} is available. {advice}"
        )


class MemorySink(Sink):
    def __init__(self, layout: Layout, skeleton: xr.Dataset, workers_are_here: bool) -> None:
        super().__init__(layout, skeleton)
        self.workers_are_here = workers_are_here
        require_memory(layout.bytes, layout.points, "Give store= a path, or use keep or summarise.")
        self.arrays = {
            name: np.empty(layout.chunks.shape + variable.shape, variable.dtype)
            for name, variable in layout.variables.items()
        }
        self.settings = {name: np.empty(layout.length(d)) for name, d in layout.settings.items()}

    def deliverer(self) -> Callable[[Chunk], Any]:
        return self.collect if self.workers_are_here else _unchanged

    def collect(self, payload: Chunk | None) -> None:
        if payload is None:
            return
        for name, values in payload.variables.items():
            self.arrays[name][self.layout.chunks.region(payload.index)] = values
        for name, values in payload.settings.items():
            stretch = self.layout.stretch(payload.index, self.layout.settings[name])
            self.settings[name][stretch] = values

    def finish(self, attributes: dict[str, Any]) -> xr.Dataset:
        variables = {
            name: (self.layout.dims + variable.dims, self.arrays[name], variable.attributes)
            for name, variable in self.layout.variables.items()
        }
        settings = {name: (dim, self.settings[name]) for name, dim in self.layout.settings.items()}
        return self.skeleton.assign(variables).assign_coords(settings).assign_attrs(attributes)


class StoreSink(Sink):
    """A chunk is finished when its status has been written, which happens after all else."""

    def __init__(self, layout: Layout, skeleton: xr.Dataset, folder: Folder) -> None:
        super().__init__(layout, skeleton)
        self.folder = folder

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        if self.folder.overwrite or not self.folder.is_store:
            self.folder.require_room(self.layout.bytes, self.layout.points)
        with self.folder.locked():
            if self.folder.is_store:
                self._resume()
            else:
                self.folder.create(self.skeleton, self._add_arrays)
            yield

    def finished(self) -> dict[int, Callable[[], Report]]:
        status = zarr.open_array(self.folder.path / "status", mode="r")

        def recall(index: int) -> Report:
            return Report(
                count_statuses(np.asarray(status[self.layout.chunks.region(index)])), None
            )

        indices = filter(self._is_finished, range(len(self.layout.chunks)))
        return {index: functools.partial(recall, index) for index in indices}

    def deliverer(self) -> Callable[[Chunk], Any]:
        return functools.partial(_write, self.folder.path, self.layout)

    def collect(self, payload: None) -> None:
        """The worker has written everything."""

    def finish(self, attributes: dict[str, Any]) -> xr.Dataset:
        self.folder.update(attributes)
        return self.folder.open()

    def _resume(self) -> None:
        self.folder.require_same(self.skeleton.attrs)
        self.folder.remove_leftovers()
        status = zarr.open_array(self.folder.path / "status", mode="r")
        self.layout = dataclasses.replace(self.layout, chunks=Chunks(status.shape, status.chunks))
        chunks = len(self.layout.chunks)
        unfinished = chunks - len(self.finished())
        self.folder.require_room(self.layout.bytes * unfinished // chunks, self.layout.points)

    def _is_finished(self, index: int) -> bool:
        position = self.layout.chunks.position(index)
        keys = ([*position, *[0] * len(v.shape)] for v in self.layout.variables.values())
        files = zip(self.layout.variables, keys, strict=True)
        return all(
            self.folder.path.joinpath(name, "c", *map(str, key)).exists() for name, key in files
        )

    def _add_arrays(self, group: zarr.Group) -> None:
        layout, chunks = self.layout, self.layout.chunks
        settings = {"coordinates": " ".join(layout.settings)} if layout.settings else {}
        for name, variable in layout.variables.items():
            # A boolean has no spare value with which to say "not computed".
            dtype = np.dtype(np.int8) if variable.dtype.kind == "b" else variable.dtype
            _add_array(
                group,
                name,
                dtype,
                shape=chunks.shape + variable.shape,
                chunks=chunks.block + variable.shape,
                dimension_names=layout.dims + variable.dims,
                attributes=variable.attributes | settings,
            )
        for name, dim in layout.settings.items():
            block = chunks.block[layout.dims.index(dim)]
            shapes = {"shape": (layout.length(dim),), "chunks": (block,)}
            _add_array(group, name, np.dtype(float), dimension_names=(dim,), **shapes)


def _add_array(group: zarr.Group, name: str, dtype: np.dtype, **settings: Any) -> None:
    codec = BloscCodec(cname="lz4", shuffle="shuffle") if dtype.kind == "f" else ZstdCodec(level=1)
    fill = missing_value(dtype)
    group.create_array(
        name, dtype=dtype, fill_value=fill, compressors=[codec, Crc32cCodec()], **settings
    )


def _write(path: Path, layout: Layout, chunk: Chunk) -> None:
    if not Folder(path).is_store:
        raise InputError(f"a worker cannot see {path}: the store must be on a disk that all share")
    places: dict[str, Any] = {
        k: layout.stretch(chunk.index, layout.settings[k]) for k in chunk.settings
    }
    places |= dict.fromkeys(chunk.variables, layout.chunks.region(chunk.index))
    values = chunk.settings | chunk.variables
    for name in sorted(values, key=lambda name: name == "status"):
        array = zarr.open_array(path / name, mode="r+").with_config({"write_empty_chunks": True})
        array[places[name]] = values[name].astype(array.dtype, copy=False)


def _unchanged(chunk: Chunk) -> Chunk:
    return chunk
