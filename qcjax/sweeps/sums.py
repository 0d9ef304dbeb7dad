"""The sums of a summary's finished chunks, as its store keeps them."""

import io
import zipfile
import zlib
from pathlib import Path

import numpy as np

SUMS = ".sums"


def sums_file(index: int, sums: dict[str, np.ndarray]) -> dict[str, bytes]:
    content = io.BytesIO()
    np.savez_compressed(content, allow_pickle=False, **sums)
    return {f"{SUMS}/{index}.npz": content.getvalue()}


def sums_files(store: Path) -> dict[int, Path]:
    """Each chunk's file. Others may lie among them, such as the "._0.npz" of macOS."""
    return {int(file.stem): file for file in (store / SUMS).glob("*.npz") if file.stem.isdecimal()}


def read_sums(file: Path) -> dict[str, np.ndarray]:
    """Nothing, if the file is damaged. It is a zip archive, and so has checksums."""
    try:
        with file.open("rb") as content, np.load(content) as saved:
            return dict(saved)
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return {}
