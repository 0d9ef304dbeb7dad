"""A store's arrays as files: which there should be, whether one is sound, and what to put in it."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.storage import MemoryStore, StorePath

from qcjax.sweeps.layout import Chunks

# The name of an array's metadata, and of the store's, which repeats that of every array.
METADATA = "zarr.json"
CHECKSUM_BYTES = 4


@dataclasses.dataclass(frozen=True)
class StoredArray:
    name: str
    metadata: dict[str, Any]

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.metadata.get("dimension_names") or ())

    @property
    def chunks(self) -> Chunks:
        block = self.metadata["chunk_grid"]["configuration"]["chunk_shape"]
        return Chunks(tuple(self.metadata["shape"]), tuple(block))

    @property
    def is_axis(self) -> bool:
        return self.dims == (self.name,)

    @property
    def has_checksum(self) -> bool:
        """False for the axes and summaries that qcjax 0.1.0 wrote."""
        return self.metadata["codecs"][-1]["name"] == "crc32c"

    def key(self, position: Mapping[str, int]) -> str:
        """The file for a chunk of the sweep, from that chunk's place along each dimension."""
        return "/".join([self.name, "c", *(str(position.get(dim, 0)) for dim in self.dims)])

    def positions(self) -> Iterator[dict[str, int]]:
        return (dict(zip(self.dims, at, strict=True)) for at in np.ndindex(self.chunks.counts))

    def is_sound(self, content: bytes | None) -> bool:
        if content is None or len(content) <= CHECKSUM_BYTES:
            return False
        body, checksum = content[:-CHECKSUM_BYTES], content[-CHECKSUM_BYTES:]
        return not self.has_checksum or (
            google_crc32c.value(body) == int.from_bytes(checksum, "little")
        )

    def encode(self, values: np.ndarray, region: tuple[slice, ...] = ()) -> dict[str, bytes]:
        """The files that hold these values. The region must be made of whole chunks."""
        files: dict[str, Buffer] = {}
        array = zarr.Array.from_dict(StorePath(MemoryStore(files), self.name), self.metadata)
        # Even a chunk of NaN gets a file, so that a missing file is always a loss.
        array = array.with_config({"write_empty_chunks": True})
        array[region or ...] = values.astype(array.dtype, copy=False)
        return {key: content.to_bytes() for key, content in files.items()}


def arrays_in(root: Mapping[str, Any]) -> dict[str, StoredArray]:
    members = root["consolidated_metadata"]["metadata"]
    return {k: StoredArray(k, v) for k, v in members.items() if v["node_type"] == "array"}


def content_of(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
