"""What this machine has."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of Linux's control groups, by its controller's name: the files with a group's
# limit and its use, and the prefix of its statistics.
MEMORY_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def usable_cores() -> int:
    """The cores that this process may use, which in a cluster's job is not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_memory() -> int:
    """The bytes that this process can still take, within any container's or batch job's limit."""
    return min([psutil.virtual_memory().available, *_room_in_groups()])


def _room_in_groups() -> Iterator[int]:
    try:
        lines = OWN_GROUPS.read_text("utf-8").splitlines()
    except OSError:
        return
    for _, controller, group in (line.split(":", 2) for line in lines):
        if controller not in MEMORY_FILES:
            continue
        own = Path(group.lstrip("/"))
        # Every enclosing group's limit holds. A container may see its own group as the root.
        for level in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # No such group, or the limit "max".
                yield _room_in(GROUPS / controller / level, *MEMORY_FILES[controller])


def _room_in(group: Path, limit: str, use: str, prefix: str) -> int:
    room = int((group / limit).read_text()) - int((group / use).read_text())
    with contextlib.suppress(OSError):
        # Cached files count as use, but give way.
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        room += sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return max(room, 0)


def _source_checksum() -> str:
    files = Path(__file__).parents[1].rglob("[!.]*.py")
    texts = sorted(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:12]


# Tells apart two copies of qcjax with one version number. Taken at import, because a process keeps
# its code when the files change.
SOURCE_CHECKSUM = _source_checksum()
