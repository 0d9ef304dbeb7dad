"""A linearly implicit diffrax solver, whose steps are not limited by the fast −X term."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from qcjax.core.checks import Number
from qcjax.dynamics.life_cycle import LifeCycle, State

# Rodas5P, from G. Steinebach, BIT Numerical Mathematics 63, 27 (2023).
GAMMA = 0.21193756319429014
# fmt: off
POSITIONS: tuple[tuple[float, ...], ...] = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946),
)
POSITIONS += (*POSITIONS[-1], 1.0), (*POSITIONS[-1], 1.0, 1.0)
COUPLINGS = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
# fmt: on


class Rodas5P(diffrax.AbstractAdaptiveSolver):
    """An L-stable Rosenbrock method of order 5, for fields that do not depend on time.

        (1/γ − h J) k_i = f(y + h Σ POSITIONS_ij k_j) + Σ COUPLINGS_ij k_j

    The last stage starts from a solution of order 4, so h k_8 is both the last correction and the
    estimate of the error. `args` is the `LifeCycle`, which solves the linear systems.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Number, t1: Number, y0: State, args: LifeCycle) -> None:
        return None

    def func(self, terms: Any, t0: Number, y0: State, args: LifeCycle) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Number, t1: Number, y0: State, args: LifeCycle, *unused: object
    ) -> tuple[State, State, dict[str, Any], None, Any]:
        h, stages = terms.contr(t0, t1), len(POSITIONS) + 1
        solve = args.linear_solver(y0, 1 / GAMMA, h)
        positions, couplings = (
            np.array([np.pad(row, (0, stages - len(row))) for row in [(), *table]])
            for table in (POSITIONS, COUPLINGS)
        )

        def stage(slopes: jax.Array, row: tuple) -> tuple[jax.Array, None]:
            i, position, coupling = row
            field = terms.vf(t0, y0 + h * (position @ slopes), args)
            return slopes.at[i].set(solve(field + coupling @ slopes)), None

        rows = np.arange(stages), positions, couplings
        slopes, _ = jax.lax.scan(stage, jnp.zeros((stages, len(y0))), rows)
        error = h * slopes[-1]
        y1 = at_least_zero(y0 + h * (positions[-1] @ slopes) + error)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def at_least_zero(value: Number) -> Number:
    """A dying allele can overshoot 0. Unlike a clip, taking off the excess keeps the derivative."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0.0))
