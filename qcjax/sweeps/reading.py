"""This module opens a store as a Dataset that gives the sweep's own values or else an error."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import xarray as xr
from zarr.abc.buffer import Buffer
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from qcjax.core.describe import describe
from qcjax.core.errors import InputError
from qcjax.core.files import user_path
from qcjax.core.machine import available_memory
from qcjax.sweeps.folder import STORE_ID, Folder
from qcjax.sweeps.store_files import (
    METADATA,
    Json,
    StoredArray,
    arrays_in,
    content_of,
    read_archive,
    sums_files,
)
from qcjax.sweeps.variables import code_names

# A store's files are held in memory, still compressed, if they take no more than this.
MOST_HELD = 2**27
# The name that `qcjax sweep` gives a store.
STORE_NAME = "result.zarr"


class Snapshot(Mapping[str, Buffer]):
    """A snapshot maps the names of the finished chunks' files to their checked contents.

    Zarr alone would read a lost file as missing values, and a later sweep's file as this one's.
    """

    def __init__(self, path: Path) -> None:
        self.path = user_path(path).absolute()
        self.folder = Folder(self.path)
        self.root = self.folder.root
        self.arrays = arrays_in(self.root)
        self.folder.require_distinct(self.arrays)
        self.config = json.loads(self.root["attributes"]["config"])
        self.files = dict(self._finished_files())

    def __iter__(self) -> Iterator[str]:
        return iter([METADATA, *self.files])

    def __len__(self) -> int:
        return 1 + len(self.files)

    def __getitem__(self, key: str) -> Buffer:
        if key == METADATA:
            return cpu.Buffer.from_bytes(json.dumps(self.root).encode())
        array, content = self.files[key], content_of(self.path / key)
        # Overwriting deletes the root first. So if it is still there, these bytes were its own.
        self.require_same_store()
        if content is None or not array.is_sound(content):
            raise self.damaged(key)
        return cpu.Buffer.from_bytes(content)

    def size(self) -> int:
        """Return the bytes in all the files, or raise if one is lost or empty."""
        total = 0
        for key in self.files:
            try:
                size = (self.path / key).stat().st_size
            except FileNotFoundError:
                size = 0
            if not size:
                self.require_same_store()
                raise self.damaged(key)
            total += size
        return total

    def require_same_store(self) -> None:
        """Raise if the store has been overwritten or removed since the snapshot was taken."""
        try:
            now = self.folder.attributes
        except InputError:
            now = {}
        if not is_same_store(now, self.root["attributes"]):
            raise InputError(
                f"{self.path} has been overwritten or removed since this result was opened, and "
                "the result was too large to hold in memory. Give each sweep a store of its own."
            )

    def damaged(self, key: str) -> InputError:
        """Return the error for a file that is lost or damaged."""
        return InputError(
            f"{self.path / key} is lost or damaged. Run the same sweep again, without asking to "
            "overwrite: it repairs the store and keeps the rest."
        )

    def _finished_files(self) -> Iterator[tuple[str, StoredArray]]:
        complete = self.root["attributes"]["complete"]
        for array in self.arrays.values():
            if array.is_axis or complete:
                for key in map(array.key, array.positions()):
                    if array.has_checksum or not self._was_left_out(array, key):
                        yield key, array
        if not complete and self.config["summarise"] is None:
            status = self.arrays["status"]
            finished = [at for at in status.positions() if (self.path / status.key(at)).exists()]
            for array in self.arrays.values():
                if not array.is_axis:
                    yield from ((array.key(position), array) for position in finished)

    def _was_left_out(self, array: StoredArray, key: str) -> bool:
        """Return whether a file is absent by design, and not lost.

        The oldest stores have no file for a chunk of an axis or summary that held only fill values.
        """
        if (self.path / key).exists():
            return False
        if array.metadata["fill_value"] == 0:  # As some versions of xarray set it.
            return True
        if array.is_axis or not array.name.endswith("_mean"):
            return False
        if any((self.path / array.key(at)).exists() for at in array.positions()):
            return True
        name = array.name.removesuffix("_mean")
        saved = map(read_archive, sums_files(self.path).values())
        return not any(name in sums and sums[name][..., 1].any() for sums in saved)


def is_same_store(one: Mapping[str, object], other: Mapping[str, object]) -> bool:
    """Return whether these are one store's attributes. The oldest stores have no id."""
    return all(one.get(name) == other.get(name) for name in (STORE_ID, "config", "probe"))


def open_store(path: Path) -> xr.Dataset:
    """Return a store's Dataset. If the store is small, its files are held in memory."""
    snapshot = Snapshot(path)
    held = snapshot.size() <= min(MOST_HELD, available_memory() // 10)
    files = dict(snapshot) if held else snapshot  # Zarr asks for a mutable one, but only reads it.
    store = MemoryStore(files, read_only=True)  # type: ignore[arg-type]
    try:
        dataset = xr.open_dataset(
            store,  # type: ignore[arg-type]
            engine="zarr",
            cache=False,
            zarr_format=3,
            consolidated=True,
        )
        # With no checksum to go by, these are judged by their contents.
        for name in (name for name, array in snapshot.arrays.items() if not array.has_checksum):
            values = dataset[name].to_numpy()
            if name in snapshot.config["design"] and (
                describe(values) != snapshot.config["design"][name]
            ):
                raise snapshot.damaged(name)
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:
        raise snapshot.damaged("") from error
    dataset.attrs.pop(STORE_ID, None)
    dataset.encoding.pop("source", None)
    return dataset


def open_result(path: Path) -> xr.Dataset:
    """Return the Dataset of a store, or of the one that `qcjax sweep` has made in this folder."""
    path = user_path(path)
    return open_store(path / STORE_NAME if (path / STORE_NAME).exists() else path)


def require_whole_source(dataset: xr.Dataset) -> None:
    """If xarray itself opened this from a store, make sure that no file of the store is lost."""
    try:
        snapshot = Snapshot(Path(dataset.encoding["source"]))
    except (KeyError, InputError):
        return
    if is_same_store(snapshot.root["attributes"], dataset.attrs):
        snapshot.size()


def without_inherited_codes(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with the names of codes only on the variables that hold those codes.

    xarray copies a variable's attributes to whatever is computed from it, so a mask, a count or a
    share that was made from `regime` claims to hold regimes too.
    """
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if "flag_meanings" in variable.attrs and not _holds_codes(variable):
            variable.attrs = {k: v for k, v in variable.attrs.items() if not k.startswith("flag_")}
    return dataset


def _holds_codes(variable: xr.Variable) -> bool:
    """Return whether the values are still codes. In doubt they are taken for plain numbers."""
    # The encoding survives selecting, sorting and joining, but no arithmetic.
    if np.dtype(variable.encoding.get("dtype", float)).kind in "iu":
        return variable.dtype.kind != "b"
    # `where` and `max` keep codes in one byte, or in float32 beside NaN. Sums and means are wider.
    if variable.dtype not in (np.int8, np.float32):
        return False
    values = np.unique(variable.to_numpy())
    present = {*values[~np.isnan(values)].tolist()}
    return present <= code_names(variable.attrs).keys() and not present <= {0, 1}


def recorded_config(result: xr.Dataset) -> Json:
    """Return what a result records of its sweep, which is empty if arithmetic has dropped that."""
    with contextlib.suppress(KeyError, TypeError, ValueError):
        if isinstance(config := json.loads(result.attrs["config"]), dict):
            return config
    return {}


def count_widening(result: xr.Dataset) -> int:
    """Return the number of points whose swings widen, in a sweep of `long_run` or its summary."""
    return int(result.attrs.get("widening", 0))
