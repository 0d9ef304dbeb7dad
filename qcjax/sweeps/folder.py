"""A store's folder: who may write to it, whose results it holds, and whether there is room."""

import contextlib
import json
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr

from qcjax.core.describe import differences
from qcjax.core.errors import InputError
from qcjax.core.files import TEMPORARY_SUFFIX, readable_size, replacing

FORMAT_VERSION = 1
LOCK = ".qcjax.lock"
# Shows that a folder is ours even if its making was cut short.
MARK = ".qcjax"
ROOT = "zarr.json"
# Where the metadata is built, so that the store appears only when all of it exists.
DRAFT = ".draft"


class Folder:
    """The folder of a Zarr store. It is a store once it has a root file, which is written last."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path, self.overwrite = path, overwrite

    @property
    def is_store(self) -> bool:
        return (self.path / ROOT).exists()

    @property
    def attributes(self) -> dict[str, Any]:
        try:
            return json.loads((self.path / ROOT).read_text("utf-8"))["attributes"]
        except (ValueError, KeyError):
            raise InputError(
                f"{self.path / ROOT} is damaged, so the store cannot be read"
            ) from None

    def open(self) -> xr.Dataset:
        if not self.is_store or "format_version" not in self.attributes:
            raise InputError(f"{self.path} is not a store written by a qcjax sweep")
        self._check_version()
        return xr.open_dataset(self.path, engine="zarr", cache=False)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the store against other runs. The system lets go if this process is killed."""
        if self.path.exists() and not self._is_ours():
            raise InputError(f"{self.path} exists, and is not a qcjax store: choose another path")
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / MARK).touch()
        lock = filelock.FileLock(self.path / LOCK, blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another run is writing to {self.path}: wait for it to end") from None
        try:
            if self.overwrite or not self.is_store:
                self._clear()
            yield
        finally:
            lock.release()

    def require_same(self, attributes: Mapping[str, Any]) -> None:
        """Refuse to add to a store that a different sweep began."""
        self._check_version()
        old, new = (json.loads(side["config"]) for side in (self.attributes, attributes))
        changes = list(differences(old, new))
        if not changes and list(old["design"]) != list(new["design"]):
            changes = [f"the axes were in the order {', '.join(old['design'])}"]
        old, new = (json.loads(side.get("probe", "[]")) for side in (self.attributes, attributes))
        if not changes and not _agree(old, new):
            changes = ["your own function, model or curve now gives other results"]
        if changes:
            raise InputError(
                f"{self.path} holds a different sweep: {'; '.join(changes[:5])}. "
                "Choose another path, or ask to overwrite it."
            )

    def require_room(self, needed: int, points: int) -> None:
        existing = next(folder for folder in (self.path, *self.path.parents) if folder.exists())
        free = shutil.disk_usage(existing).free
        if needed > free:
            raise InputError(
                f"this sweep of {points:,} points needs up to {readable_size(needed)}, but the "
                f"disk of {self.path} has {readable_size(free)} free. "
                "Keep fewer variables, or summarise."
            )

    def create(self, skeleton: xr.Dataset, add_arrays: Callable[[zarr.Group], None]) -> None:
        draft = self.path / DRAFT
        with warnings.catch_warnings():
            # Zarr warns that consolidated metadata is not yet in its standard; xarray wants it.
            warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
            labels = {
                k: v.astype(object) for k, v in skeleton.coords.items() if v.dtype.kind == "U"
            }
            skeleton.assign_coords(labels).to_zarr(
                draft, mode="w", zarr_format=3, consolidated=False
            )
            add_arrays(zarr.open_group(draft))
            zarr.consolidate_metadata(draft)
        for entry in sorted(draft.iterdir(), key=lambda entry: entry.name == ROOT):
            entry.replace(self.path / entry.name)
        draft.rmdir()

    def fill(self, dataset: xr.Dataset) -> None:
        """Write the values of variables that `create` has made room for."""
        for name, variable in dataset.data_vars.items():
            zarr.open_array(self.path / str(name), mode="r+")[...] = variable.to_numpy()

    def update(self, attributes: Mapping[str, Any]) -> None:
        root = json.loads((self.path / ROOT).read_text("utf-8"))
        root["attributes"].update(attributes)
        with replacing(self.path / ROOT) as temporary:
            temporary.write_text(json.dumps(root, indent=2), "utf-8")

    def remove_leftovers(self) -> None:
        """Delete the half-written files of a run that was killed."""
        shutil.rmtree(self.path / DRAFT, ignore_errors=True)
        for leftover in self.path.rglob(f"*{TEMPORARY_SUFFIX}"):
            leftover.unlink(missing_ok=True)

    def _clear(self) -> None:
        """Delete the results, the root file first so that what is left is never taken for them."""
        (self.path / ROOT).unlink(missing_ok=True)
        for entry in self.path.iterdir():
            if entry.is_dir():
                shutil.rmtree(entry)

    def _is_ours(self) -> bool:
        if not self.path.is_dir():
            return False
        if self.is_store:
            return "format_version" in self.attributes and "qcjax_version" in self.attributes
        names = {entry.name for entry in self.path.iterdir()}
        return not names or MARK in names

    def _check_version(self) -> None:
        version = self.attributes["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(f"{self.path} has format version {version}, which needs a newer qcjax")


def _agree(old: list[float], new: list[float]) -> bool:
    return len(old) == len(new) and np.allclose(old, new, rtol=1e-9, atol=1e-13, equal_nan=True)
