"""How a batch and the functions that it traces tell each other about the work."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any

import jax

# Up to this many, a sum over mates is short enough to be written out term by term.
FEW_MATES = 5


class Effort(Enum):
    """What a function spends its time on. Most is a formula, which needs no declaring."""

    SUMS_OVER_MATES = auto()
    TIME_STEPS = auto()
    ROOT_SEARCH = auto()


# Within a batch, the name of its engine, which is imported only if something integrates. JAX's
# caches heed it.
batch_engine = jax.make_user_context(default_value=None)
PLAIN_ENGINE = "qcjax.dynamics.engine:PLAIN"
CPU_ENGINE, GPU_ENGINE = "qcjax.kernels.engines:CPU", "qcjax.kernels.engines:GPU"
# With fewer points than this, the plain engine is done in under a second, and compiles sooner.
BIG_BATCH = 256
# The steps of a loop that a GPU takes between two waits for its host.
GPU_BURST = 8
# How much the steps ease for an allele that is dying out: see `step_size.amount_for_errors`. Beyond
# about 20 they would hardly get fewer. A resumed sweep sets the value that it was begun with.
SLACK = 20
step_slack = jax.make_user_context(default_value=SLACK)
# Whether a sweep of one of our own verbs keeps mean p, which is up to a quarter of a step's work.
keeps_mean_p = jax.make_user_context(default_value=True)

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


def fast_engine(platform: str) -> str:
    return CPU_ENGINE if platform == "cpu" else GPU_ENGINE


def burst() -> int:
    return GPU_BURST if batch_engine.value == GPU_ENGINE else 1


def fast_when_big(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function, which under a big `vmap` is traced again for the fast engine."""
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def in_a_batch(size: int, batched: list, arrays: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
        with batch_engine(fast_engine(jax.default_backend()) if size >= BIG_BATCH else None):
            results = jax.vmap(function, tuple(axes), axis_size=size)(arrays)
        return results, jax.tree.map(lambda _: True, results)

    return batchable
