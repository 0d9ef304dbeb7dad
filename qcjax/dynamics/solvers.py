"""These are the plain engine's two diffrax solvers, and a user's own choice made fit for it."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qcjax.core.algebra import dot
from qcjax.core.checks import is_traced
from qcjax.core.errors import InputError
from qcjax.core.register import holds_users_code
from qcjax.core.types import FloatArray, Floats, Scalar, Tree
from qcjax.dynamics.life_cycle import LifeCycle, State

# In generations. Tsit5 is stable up to 3.5 over the fastest rate of decay, which is about 1.5.
LONGEST_STABLE_STEP = 2.2
# Run backwards, the −X term multiplies errors by e in each generation. So a backward solve starts
# again from a saved state after this many, and is held to a tight tolerance.
BACKWARD_GENERATIONS, BACKWARD_TOLERANCE, MOST_PIECES = 2.0, 1e-11, 10**5

# What diffrax wants of a step: the new state, its error, both ends, the solver's state, a result.
Stepped = tuple[Floats, Floats, dict[str, State], Tree, Tree]
Stages = Float[Array, "stage mean"]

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
    """This is an L-stable Rosenbrock method of order 5, for fields that do not depend on time.

        (1/γ − h J) k_i = f(y + h Σ POSITIONS_ij k_j) + Σ COUPLINGS_ij k_j

    Its steps are not limited by the fast −X term. The last stage starts from a solution of order 4,
    so h k_8 is both the last correction and the estimate of the error. `args` is the `LifeCycle`,
    which solves the linear systems.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Tree]] = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def init(
        self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: State, args: LifeCycle
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: State, args: LifeCycle) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: State,
        args: LifeCycle,
        *unused: object,
    ) -> Stepped:
        h, count = terms.contr(t0, t1), len(POSITIONS) + 1
        solve = args.linear_solver(y0, 1 / GAMMA, h)
        positions, couplings = (
            np.array([np.pad(row, (0, count - len(row))) for row in [(), *table]])
            for table in (POSITIONS, COUPLINGS)
        )

        def stage(stages: Stages, row: Tree) -> tuple[Stages, None]:
            i, position, coupling = row
            field = terms.vf(t0, y0 + h * (position @ stages), args)
            return stages.at[i].set(solve(field + coupling @ stages)), None

        rows = np.arange(count), positions, couplings
        stages, _ = jax.lax.scan(stage, jnp.zeros((count, len(y0))), rows)
        error = h * stages[-1]
        y1 = at_least_zero(y0 + h * (positions[-1] @ stages) + error)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def at_least_zero(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Take off a dying allele's overshoot of 0. Unlike a clip, this keeps the derivative."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0.0))


class LeanTsit5(diffrax.Tsit5):
    """This is `diffrax.Tsit5` for a field that ignores time, and with no output between steps.

    It serves short runs of two loci, where inverting 14 equations costs more than it saves, and
    takes Tsit5's steps in a fifth of the time. Its state is the field where the last one ended.
    """

    interpolation_cls: ClassVar[Callable[..., Tree]] = diffrax.LocalLinearInterpolation

    def init(
        self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: State, args: LifeCycle
    ) -> Tree:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: State, *rest: Tree
    ) -> Stepped:
        (args, first, _), h, rows = rest, terms.contr(t0, t1), self.tableau.a_lower
        # The last stage is at the solution itself, so its row comes twice.
        positions = np.array([np.pad(row, (0, len(rows) - len(row))) for row in [*rows, rows[-1]]])

        def stage(carry: tuple[Stages, State], row: Tree) -> tuple[tuple[Stages, State], None]:
            (stages, y), (i, position) = carry, row
            stages = jax.lax.dynamic_update_index_in_dim(stages, terms.vf(t0, y, args), i, 0)
            return (stages, y0 + h * dot(position, stages[:-1])), None

        begun = jnp.tile(first, (len(positions), 1)), y0 + h * positions[0, 0] * first
        (stages, y1), _ = jax.lax.scan(stage, begun, (np.arange(1, len(positions)), positions[1:]))
        error, y1 = h * dot(self.tableau.b_error.tolist(), stages), at_least_zero(y1)
        return y1, error, {"y0": y0, "y1": y1}, stages[-1], diffrax.RESULTS.successful


class Method(NamedTuple):
    """A method is a solver and an adjoint.

    Attributes:
        pieces: The number of solves from each time to the next.
        uniqueness: With a user's own class of solver or adjoint, an object equal to no other. No
            trace shows all that such a class does, so it is compiled anew at each call.
    """

    solver: diffrax.AbstractSolver = Rodas5P()
    adjoint: diffrax.AbstractAdjoint = diffrax.ForwardMode()
    pieces: int = 1
    uniqueness: object = None


def read_method(solver: object, adjoint: object, times: FloatArray, clock: str) -> Method:
    """Return the method that a user has asked for, with the default for a part that is None."""
    uniqueness = object() if holds_users_code((solver, adjoint)) else None
    solver, adjoint = solver or Method().solver, adjoint or Method().adjoint
    takes = getattr(solver, "term_structure", None)
    if not isinstance(solver, diffrax.AbstractSolver) or takes not in (
        diffrax.AbstractTerm,
        diffrax.ODETerm,
    ):
        raise InputError(
            f"solver must be one for a single ODE, such as diffrax.Tsit5(), but is {solver!r}"
        )
    if not isinstance(adjoint, diffrax.AbstractAdjoint) or isinstance(
        adjoint, diffrax.ImplicitAdjoint
    ):
        raise InputError(
            "adjoint must be one for trajectories, such as diffrax.RecursiveCheckpointAdjoint(), "
            f"but is {adjoint!r}. For the derivative of a steady state, use qcjax.outcome."
        )
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)
    if not isinstance(adjoint, diffrax.BacksolveAdjoint):
        return Method(solver, adjoint, uniqueness=uniqueness)

    if is_traced(times) or clock != "generations" or not times[-1] <= MOST_PIECES:
        raise InputError(
            f"BacksolveAdjoint needs fixed times in generations, up to {MOST_PIECES:,}"
        )
    control = diffrax.PIDController(rtol=BACKWARD_TOLERANCE, atol=BACKWARD_TOLERANCE)
    backward = {"solver": diffrax.Tsit5(), "stepsize_controller": control} | adjoint.kwargs
    pieces = max(math.ceil(np.diff(times, prepend=0).max() / BACKWARD_GENERATIONS), 1)
    return Method(solver, diffrax.BacksolveAdjoint(**backward), pieces, uniqueness)
