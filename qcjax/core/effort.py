"""How a sweep and the functions that it traces tell each other about the work."""

import contextlib
import contextvars
from collections.abc import Iterator
from enum import Enum, auto

import jax

# Up to this many, a sum over mates is short enough to be written out term by term.
FEW_MATES = 5


class Effort(Enum):
    """What a function spends its time on. Most is a formula, which needs no declaring."""

    SUMS_OVER_MATES = auto()
    TIME_STEPS = auto()
    ROOT_SEARCH = auto()


# Within a sweep, the name of its engine, which is imported only if something integrates. JAX's
# caches heed it.
batch_engine = jax.make_user_context(default_value=None)

_declared: contextvars.ContextVar[set[Effort]] = contextvars.ContextVar("declared")


def declare(work: Effort) -> None:
    _declared.get(set()).add(work)


@contextlib.contextmanager
def declared_work() -> Iterator[set[Effort]]:
    """The kinds of work that the functions called within declare."""
    token = _declared.set(set())
    try:
        yield _declared.get()
    finally:
        _declared.reset(token)
