"""Threads that compile at the same time take turns to trace, and share what they make."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Made = TypeVar("Made")

# Tracing is Python, so two threads would only slow each other. If they take turns, XLA compiles the
# first one's program while the second traces.
TRACING = threading.Condition()


class MadeOnce(Generic[Made]):
    """The first thread that asks for this value makes it. If that fails, the next one tries."""

    def __init__(self, make: Callable[[], Made]) -> None:
        self._make, self._is_being_made = make, False
        self._made: Made | None = None

    def value(self) -> Made:
        if self._made is not None:
            return self._made
        # A thread may ask while it traces. Waiting gives up its turn, which the maker may need.
        with TRACING:
            TRACING.wait_for(lambda: not self._is_being_made)
            self._is_being_made = True
        try:
            if self._made is None:
                self._made = self._make()
            return self._made
        finally:
            with TRACING:
                self._is_being_made = False
                TRACING.notify_all()
