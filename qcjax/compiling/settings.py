"""A caller tells a verb how to compute by `Settings`, and the verb declares what work it does.

These are the library's two context variables. Both exist because a user's own function may stand
between a sweep and the verb that it calls, and takes no such arguments.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from enum import Enum, Flag, auto

import jax

# With fewer points than this, the plain engine is done in under a second, and compiles sooner.
BIG_BATCH = 256
# The steps of a loop that a GPU takes between two waits for its host.
GPU_BURST = 8


class Engine(Enum):
    """An engine is a way to integrate. A single call leaves the choice to any `vmap` around it."""

    SINGLE_CALL = auto()
    PLAIN = auto()
    CPU_KERNELS = auto()
    GPU_KERNELS = auto()

    @classmethod
    def kernels_for(cls, platform: str) -> "Engine":
        return cls.CPU_KERNELS if platform == "cpu" else cls.GPU_KERNELS


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings say how a result is computed. None of them changes it beyond the tolerance.

    Attributes:
        engine: The engine.
        easing: How much the steps ease for an allele that is dying out: see `amount_for_errors`.
            Beyond about 20 they would hardly get fewer.
        keeps_mean_p: Whether the kernels follow mean p, which is up to a quarter of a step's work.
        optimisation: XLA's level for an outermost program, or None for its utmost. One model is
            solved in milliseconds, so by default its machine code is not optimised.
        has_large_arrays: Whether it sums over arrays that are worth XLA's library of kernels.
        joins_loops: Whether `as_one_function` may act. `call` and `one_by_one` set this.
        varied: The dotted paths of the inputs by which a trajectory is being differentiated.
    """

    engine: Engine = Engine.SINGLE_CALL
    easing: int = 20
    keeps_mean_p: bool = True
    optimisation: int | None = 0
    has_large_arrays: bool = False
    joins_loops: bool = False
    varied: tuple[str, ...] = ()

    @property
    def is_batch(self) -> bool:
        return self.engine is not Engine.SINGLE_CALL

    @property
    def has_kernels(self) -> bool:
        return self.engine in (Engine.CPU_KERNELS, Engine.GPU_KERNELS)

    @property
    def burst(self) -> int:
        """Return the steps that a loop takes between two looks at whether it has ended."""
        return GPU_BURST if self.engine is Engine.GPU_KERNELS else 1


# JAX's own kind of context, because its caches must tell traces with other settings apart.
_settings = jax.make_user_context(default_value=Settings())


def current_settings() -> Settings:
    """Return the settings of the sweep or program that the caller is within, or the defaults."""
    return _settings.value


@contextlib.contextmanager
def tracing_with(settings: Settings) -> Iterator[None]:
    """Trace with these settings, and with matrix products at full precision.

    On a recent GPU a product in 32 bits would otherwise be in TF32, which keeps three digits.
    """
    with _settings(settings), jax.default_matmul_precision("highest"):
        yield


class Effort(Flag):
    """An effort is what a verb spends its time on. A formula has none to declare."""

    SUMS_OVER_MATES = auto()
    TIME_STEPS = auto()
    ROOT_SEARCH = auto()


NO_EFFORT = Effort(0)
_declared: contextvars.ContextVar[set[Effort]] = contextvars.ContextVar("declared")


def declare(*efforts: Effort) -> None:
    """Tell any sweep around the caller of these efforts, by which it sizes its batches."""
    _declared.get(set()).update(efforts)


@contextlib.contextmanager
def declared_efforts() -> Iterator[set[Effort]]:
    """Collect the efforts that the verbs called within declare."""
    token = _declared.set(set())
    try:
        yield _declared.get()
    finally:
        _declared.reset(token)
