"""A sweep's progress bar."""

import contextlib
import threading
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


class Bar:
    """Launches are counted as they end, and chunks from a store or a cluster as they come in."""

    def __init__(self, display: Progress, points: int, where: str) -> None:
        self._display, self._lock = display, threading.Lock()
        self._task = display.add_task(f"{points:,} points on {where}", total=points)
        self._launched = self._collected = 0

    def launched(self, count: int) -> None:
        with self._lock:
            self._launched += count
            self._display.update(self._task, completed=self._launched)

    def collected(self, count: int) -> None:
        self._collected += count
        self.launched(max(self._collected - self._launched, 0))


@contextlib.contextmanager
def progress_bar(wanted: bool | None, points: int, where: str) -> Iterator[Bar]:
    console = Console(stderr=True)
    shown = console.is_terminal or console.is_jupyter if wanted is None else wanted
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    remaining = TimeRemainingColumn(elapsed_when_finished=True)
    with Progress(*columns, remaining, console=console, disable=not shown) as display:
        yield Bar(display, points, where)
