"""The solver for short runs of two loci, where inverting 14 equations costs more than it saves."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from qcjax.core.algebra import dot
from qcjax.core.checks import Number
from qcjax.dynamics.life_cycle import LifeCycle, State
from qcjax.dynamics.rosenbrock import at_least_zero

# In generations. Tsit5 is stable up to 3.5 over the fastest rate of decay, which is about 1.5.
LONGEST_STABLE_STEP = 2.2


class LeanTsit5(diffrax.Tsit5):
    """`diffrax.Tsit5` for a field that ignores time, and with no output between steps.

    It takes the same steps in a fifth of the time. Its state is the field where the last one ended.
    """

    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Number, t1: Number, y0: State, args: LifeCycle) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Number, t1: Number, y0: State, *rest: Any) -> Any:
        (args, first, _), h, rows = rest, terms.contr(t0, t1), self.tableau.a_lower
        # The last stage is at the solution itself, so its row comes twice.
        positions = np.array([np.pad(row, (0, len(rows) - len(row))) for row in [*rows, rows[-1]]])

        def stage(carry: tuple[jax.Array, State], row: tuple) -> tuple[Any, None]:
            (slopes, y), (i, position) = carry, row
            slopes = jax.lax.dynamic_update_index_in_dim(slopes, terms.vf(t0, y, args), i, 0)
            return (slopes, y0 + h * dot(position, slopes[:-1])), None

        begun = jnp.tile(first, (len(positions), 1)), y0 + h * positions[0, 0] * first
        (slopes, y1), _ = jax.lax.scan(stage, begun, (np.arange(1, len(positions)), positions[1:]))
        error, y1 = h * dot(self.tableau.b_error.tolist(), slopes), at_least_zero(y1)
        return y1, error, {"y0": y0, "y1": y1}, slopes[-1], diffrax.RESULTS.successful
