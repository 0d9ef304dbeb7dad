"""The cache's folder holds bytes by name. They will be run as code, so it is private to its user.

A cache only saves time, so a folder that cannot be read or written is no error.
"""

import contextlib
import hashlib
import os
import stat
import warnings
import zlib
from pathlib import Path

import jax
import platformdirs

from qcjax.core.files import replacing, user_path

MOST_BYTES = 500_000_000
SUFFIX = ".program"


def cache_folder() -> Path | None:
    """Return the folder, which JAX's settings for its own cache move or turn off."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    chosen = settings["jax_compilation_cache_dir"]
    is_moved = chosen and "://" not in str(chosen)
    folder = user_path(chosen) / "qcjax" if is_moved else platformdirs.user_cache_path("qcjax")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    except OSError:
        return None
    warnings.warn(
        f"Compiled programs are not kept, as someone else could write to {folder}. Delete that "
        "folder, or set JAX_COMPILATION_CACHE_DIR to one of your own.",
        RuntimeWarning,
        stacklevel=1,
    )
    return None


def read_entry(folder: Path, name: str) -> bytes | None:
    """Return what was written under this name, or None if that is missing or has been altered."""
    path = folder / (name + SUFFIX)
    try:
        with path.open("rb") as file:
            # The folder could have been swapped since it was checked, but not the open file.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, contents = file.readline(), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return zlib.decompress(contents) if checksum == _checksum(name, contents) else None


def write_entry(folder: Path, name: str, contents: bytes) -> None:
    """Write an entry, and delete those that have gone unused longest if the folder is too full."""
    contents = zlib.compress(contents, level=1)  # A program shrinks to a fifth.
    with contextlib.suppress(OSError):
        with replacing(folder / (name + SUFFIX)) as path:
            path.touch(mode=0o600)
            path.write_bytes(_checksum(name, contents) + contents)
        # The pattern takes in what an interrupted write has left.
        entries = {path: path.stat() for path in folder.glob(f"*{SUFFIX}*")}
        size = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            size += entries[path].st_size
            if size > MOST_BYTES:
                path.unlink()


def _checksum(name: str, contents: bytes) -> bytes:
    return hashlib.sha256(name.encode() + contents).hexdigest().encode() + b"\n"


def _is_private(status: os.stat_result) -> bool:
    if os.name == "nt":  # It has no such modes, and a user's own cache folder is private there.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
