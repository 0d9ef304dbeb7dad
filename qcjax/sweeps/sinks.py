"""A sweep's chunks go to a sink: to arrays in memory, to a store on disk, or into a summary."""

import abc
import collections
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

from qcjax.analysis.endings import LongRunEnding
from qcjax.core.errors import InputError
from qcjax.core.files import readable_size
from qcjax.core.machine import available_memory
from qcjax.sweeps.folder import Folder, Writer
from qcjax.sweeps.identity import Identity
from qcjax.sweeps.layout import Chunk, Chunks, Layout, Sums
from qcjax.sweeps.reading import open_store
from qcjax.sweeps.store_files import (
    SUMS,
    Json,
    StoredArray,
    archive,
    content_of,
    read_archive,
    sums_files,
)
from qcjax.sweeps.variables import Variable, missing_value
from qcjax.sweeps.work import Report, count_codes, ending_among

# The folder that keeps each chunk's count of widening swings, if no variable shows them.
WIDENING = ".widening"

# What a worker hands back for each chunk.
Payload = TypeVar("Payload")
# A chunk's number, and its sums.
ChunkSums: TypeAlias = tuple[int, Sums]


class Sink(abc.ABC, Generic[Payload]):
    """A sink receives a sweep's chunks. `skeleton` has the result's coordinates and attributes."""

    def __init__(self, layout: Layout, skeleton: xr.Dataset) -> None:
        self.layout, self.skeleton = layout, skeleton
        # For each chunk that an earlier run finished, a function to read its report.
        self.finished: dict[int, Callable[[], Report]] = {}

    @contextlib.contextmanager
    def opened(self, identity: Identity) -> Iterator[None]:
        """Prepare to receive chunks. This may change `layout`, to match an earlier run's.

        Nothing in that run's store is changed until it has shown the same identity.
        """
        yield

    @abc.abstractmethod
    def deliverer(self) -> Callable[[Chunk], Payload]:
        """Return what a worker calls with each chunk. For a cluster, its pickle must be small."""

    @abc.abstractmethod
    def collect(self, payload: Payload) -> None:
        """Take in what the deliverer returned."""

    @abc.abstractmethod
    def finish(self, attributes: Json) -> xr.Dataset:
        """Return the result, with these attributes added."""


def require_memory(needed: int, points: int, advice: str) -> None:
    """Raise if a sweep needs more than most of the memory that is free."""
    available = available_memory()
    if needed > 0.8 * available:
        raise InputError(
            f"this sweep of {points:,} points needs {readable_size(needed)} of memory, but "
            f"{readable_size(available)} is available. {advice}"
        )


class MemorySink(Sink[Chunk | None]):
    """This sink fills arrays in memory. Threads of this process fill them directly."""

    def __init__(self, layout: Layout, skeleton: xr.Dataset, workers_are_here: bool) -> None:
        super().__init__(layout, skeleton)
        self.workers_are_here = workers_are_here
        require_memory(layout.bytes, layout.points, "Give store= a path, or use keep or summarise.")
        self.arrays = {
            name: np.empty(layout.chunks.shape + variable.shape, variable.dtype)
            for name, variable in layout.variables.items()
        }
        self.settings = {name: np.empty(layout.length(d)) for name, d in layout.settings.items()}

    def deliverer(self) -> Callable[[Chunk], Chunk | None]:
        return self.collect if self.workers_are_here else functools.partial(_trimmed, self.layout)

    def collect(self, payload: Chunk | None) -> None:
        if payload is None:
            return
        for name, values in payload.variables.items():
            self.arrays[name][self.layout.chunks.region(payload.index)] = values
        for name, values in _trimmed(self.layout, payload).settings.items():
            stretch = self.layout.stretch(payload.index, self.layout.settings[name])
            self.settings[name][stretch] = values

    def finish(self, attributes: Json) -> xr.Dataset:
        # As in a store, the encoding gives the type. It marks the values as the sweep's own.
        variables = {
            name: (self.layout.dims + v.dims, self.arrays[name], v.attributes, {"dtype": v.dtype})
            for name, v in self.layout.variables.items()
        }
        settings = {name: (dim, self.settings[name]) for name, dim in self.layout.settings.items()}
        return self.skeleton.assign(variables).assign_coords(settings).assign_attrs(attributes)


def _trimmed(layout: Layout, chunk: Chunk) -> Chunk:
    """Return the chunk without the settings that another chunk records."""
    own = {name: chunk.settings[name] for name in layout.settings_of(chunk.index)}
    return dataclasses.replace(chunk, settings=own)


class StoreSink(Sink[None]):
    """This sink streams every point to a store on disk.

    A chunk is finished when all its files are sound. Its status is written after all else.
    """

    def __init__(self, layout: Layout, skeleton: xr.Dataset, folder: Folder) -> None:
        super().__init__(layout, skeleton)
        self.folder = folder

    @contextlib.contextmanager
    def opened(self, identity: Identity) -> Iterator[None]:
        folder, layout = self.folder, self.layout
        if folder.overwrite or not folder.is_store:
            folder.require_disk_space(layout.bytes, layout.points)
        with folder.claimed([*self.skeleton.coords, *layout.settings, *layout.variables]):
            if folder.is_store:
                self._resume(identity)
            else:
                folder.create(self.skeleton, self._add_arrays)
            identity.save(folder)
            yield

    def deliverer(self) -> Callable[[Chunk], None]:
        return functools.partial(_write, self.folder.writer, self.folder.arrays, self.layout)

    def collect(self, payload: None) -> None:
        """Do nothing, as the worker has written the chunk."""

    def finish(self, attributes: Json) -> xr.Dataset:
        booleans = [name for name, v in self.layout.variables.items() if v.dtype.kind == "b"]
        self.folder.update(attributes, booleans)
        return open_store(self.folder.path)

    def _resume(self, identity: Identity) -> None:
        """Find the chunks that are finished, and delete the damaged files of the others."""
        identity.require_same_config(self.folder)
        arrays, path = self.folder.arrays, self.folder.path
        self.layout = layout = dataclasses.replace(self.layout, chunks=arrays["status"].chunks)

        def recall(index: int) -> Report:
            region = layout.chunks.region(index)
            return _recall(
                self.folder, layout, index, lambda k: count_codes(arrays[k].read(path, region))
            )

        spoilt = []
        for index in range(len(layout.chunks)):
            position, names = (
                layout.position(index),
                (*layout.variables, *layout.settings_of(index)),
            )
            files = {arrays[name].key(position): arrays[name] for name in names}
            if lost := [
                k for k, array in files.items() if not array.is_sound(content_of(path / k))
            ]:
                spoilt += [arrays["status"].key(position), *lost]
            else:
                self.finished[index] = functools.partial(recall, index)
        identity.require_same_code(self.folder, layout, self.finished)
        self.folder.mend(self.skeleton)
        left = len(layout.chunks) - len(self.finished)
        self.folder.require_disk_space(layout.bytes * left // len(layout.chunks), layout.points)
        if spoilt:
            # The gaps must show if the repair is itself cut short.
            self.folder.update({"complete": 0})
        for key in spoilt:
            (path / key).unlink(missing_ok=True)

    def _add_arrays(self, group: zarr.Group) -> None:
        """Declare an array for each variable, and one for each listed or drawn setting."""
        layout, chunks = self.layout, self.layout.chunks

        def add(name: str, dims: tuple[str, ...], variable: Variable, attributes: Json) -> None:
            axes, is_float = [layout.dims.index(dim) for dim in dims], variable.dtype.kind == "f"
            codec = BloscCodec(cname="lz4", shuffle="shuffle") if is_float else ZstdCodec(level=1)
            group.create_array(
                name,
                shape=(*(chunks.shape[axis] for axis in axes), *variable.shape),
                chunks=(*(chunks.block[axis] for axis in axes), *variable.shape),
                dimension_names=dims + variable.dims,
                dtype=variable.dtype,
                fill_value=missing_value(variable.dtype),
                compressors=[codec, Crc32cCodec()],
                attributes=attributes,
            )

        settings = {"coordinates": " ".join(layout.settings)} if layout.settings else {}
        for name, variable in layout.variables.items():
            add(name, layout.dims, variable, variable.attributes | settings)
        for name, dim in layout.settings.items():
            add(name, (dim,), Variable((), (), np.dtype(float)), {})


def _write(writer: Writer, arrays: dict[str, StoredArray], layout: Layout, chunk: Chunk) -> None:
    """Write a chunk's files to the store, with its status last."""
    position, own = layout.position(chunk.index), layout.settings_of(chunk.index)
    _keep_widening(writer, layout, chunk)
    for name, values in chunk.settings.items():
        # A chunk that finishes before the first to share its settings must not lack coordinates.
        if name in own or not writer.has(arrays[name].key(position)):
            stretch = layout.stretch(chunk.index, layout.settings[name])
            writer.write(arrays[name].encode(values, (stretch,)), synced=False)
    for name in sorted(chunk.variables, key=lambda name: name == "status"):
        files = arrays[name].encode(chunk.variables[name], layout.chunks.region(chunk.index))
        writer.write(files, synced=False)


class SummarySink(Sink[ChunkSums]):
    """This sink adds up shares and means chunk by chunk, so that no point need be kept.

    A coded variable gives the share of all points that have each code. Any other gives its mean.

    A mean is over the points whose status is OK, and leaves out NaN.
    """

    def __init__(
        self, layout: Layout, skeleton: xr.Dataset, along: Sequence[str], folder: Folder | None
    ) -> None:
        dropped = [dim for dim in layout.dims if dim not in along]
        super().__init__(layout, skeleton.drop_vars(dropped, errors="ignore"))
        self.along = tuple(dim for dim in layout.dims if dim in along)
        self.shape = tuple(layout.length(dim) for dim in self.along)
        numbers = sum(math.prod(v.shape) * _sums_for(v) for v in layout.variables.values())
        self.bytes = 8 * numbers * math.prod(self.shape)
        require_memory(2 * self.bytes, layout.points, "Summarise along fewer axes.")
        self.folder = folder
        self.totals: Sums = {}

    @contextlib.contextmanager
    def opened(self, identity: Identity) -> Iterator[None]:
        if self.folder is None:
            yield
            return
        self.folder.require_disk_space(self.bytes, self.layout.points)
        blank = self._summary(self._blank())
        with self.folder.claimed(blank.variables):
            if self.folder.is_store:
                self._resume(self.folder, identity)
                self.folder.mend(blank)
            else:
                blank.attrs["block"] = list(self.layout.chunks.block)
                self.folder.create(blank, lambda group: None)
            del blank  # It is as large as the totals.
            identity.save(self.folder)
            yield

    def deliverer(self) -> Callable[[Chunk], ChunkSums]:
        writer = None if self.folder is None else self.folder.writer
        return functools.partial(_sum_up, self.layout, self.along, writer)

    def collect(self, payload: ChunkSums) -> None:
        index, sums = payload
        self.totals = self.totals or self._blank(0.0)
        region = tuple(self.layout.stretch(index, dim) for dim in self.along)
        for name, values in sums.items():
            self.totals[name][region] += values

    def finish(self, attributes: Json) -> xr.Dataset:
        summary = self._summary(self.totals)
        if self.folder is None:
            return summary.assign_attrs(attributes)
        self.folder.fill(summary, summary.data_vars)
        self.folder.update(attributes)
        return open_store(self.folder.path)

    def _resume(self, folder: Folder, identity: Identity) -> None:
        """Find the chunks whose sums are sound."""
        identity.require_same_config(folder)
        chunks = Chunks(self.layout.chunks.shape, tuple(folder.attributes["block"]))
        self.layout = layout = dataclasses.replace(self.layout, chunks=chunks)
        files = sums_files(folder.path)

        def recall(index: int) -> Report:
            sums = read_archive(files[index])

            def count(name: str) -> collections.Counter[int]:
                codes = [code.value for code in layout.variables[name].codes or ()]
                counts = sums[name].reshape(-1, len(codes)).sum(axis=0).astype(int).tolist()
                return collections.Counter(dict(zip(codes, counts, strict=True)))

            return _recall(folder, layout, index, count)._replace(payload=(index, sums))

        for index, file in files.items():
            if read_archive(file).keys() == layout.variables.keys():
                self.finished[index] = functools.partial(recall, index)
        identity.require_same_code(folder, layout, self.finished)

    def _blank(self, value: float = np.nan) -> Sums:
        """Return sums for the whole summary, all with this value."""
        return {
            name: np.full((*self.shape, *v.shape, _sums_for(v)), value)
            for name, v in self.layout.variables.items()
        }

    def _summary(self, totals: Sums) -> xr.Dataset:
        """Return the Dataset of shares and means that these sums give."""
        summary = self.skeleton.copy()
        points = self.layout.points // math.prod(self.shape)
        for name, variable in self.layout.variables.items():
            dims, sums = self.along + variable.dims, totals[name]
            if variable.codes:
                summary.coords[name] = [code.name for code in variable.codes]
                summary[f"{name}_share"] = ((*dims, name), sums / points)
            else:
                count = np.where(sums[..., 1] > 0, sums[..., 1], np.nan)
                summary[f"{name}_mean"] = (dims, sums[..., 0] / count)
        return summary.assign_attrs(points_per_cell=points)


def _sums_for(variable: Variable) -> int:
    """Return how many numbers summarise a value: a count of each code, or a sum and a count."""
    return len(variable.codes) if variable.codes else 2


def _sum_up(
    layout: Layout, along: tuple[str, ...], writer: Writer | None, chunk: Chunk
) -> ChunkSums:
    """Return a chunk's sums over the axes that are not kept, and save them in any store."""
    sums = layout.sums(chunk.variables, along)
    if writer is not None:
        _keep_widening(writer, layout, chunk)
        writer.write({f"{SUMS}/{chunk.index}.npz": archive(sums)}, synced=False)
    return chunk.index, sums


def _keep_widening(writer: Writer, layout: Layout, chunk: Chunk) -> None:
    if chunk.widening and not ending_among(layout.variables):
        count = archive({"count": np.array(chunk.widening)})
        writer.write({f"{WIDENING}/{chunk.index}.npz": count})


def _recall(
    folder: Folder, layout: Layout, index: int, count: Callable[[str], collections.Counter[int]]
) -> Report:
    """Return a finished chunk's report. `count` gives its number of each code of a variable."""
    if ending := ending_among(layout.variables):
        widening = count(ending)[LongRunEnding.WIDENING]
    else:
        widening = int(read_archive(folder.path / WIDENING / f"{index}.npz").get("count", 0))
    return Report(count("status"), widening, None)
