"""A user's choice of diffrax solver and adjoint, made fit for this system."""

import math
from typing import NamedTuple

import diffrax
import numpy as np

from qcjax.core.checks import Number, is_traced
from qcjax.core.errors import InputError
from qcjax.dynamics.rosenbrock import Rodas5P

# Run backwards, the −X term multiplies errors by e in each generation. So a backward solve starts
# again from a saved state after this many, and is held to a tight tolerance.
BACKWARD_GENERATIONS, BACKWARD_TOLERANCE, MOST_PIECES = 2.0, 1e-11, 10**5


class Method(NamedTuple):
    """`pieces` is the number of solves from each time to the next."""

    solver: diffrax.AbstractSolver = Rodas5P()
    adjoint: diffrax.AbstractAdjoint = diffrax.ForwardMode()
    pieces: int = 1


def read_method(solver: object, adjoint: object, times: Number, clock: str) -> Method | None:
    """None if neither was given."""
    if solver is None and adjoint is None:
        return None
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
        return Method(solver, adjoint)

    if is_traced(times) or clock != "generations" or not times[-1] <= MOST_PIECES:
        raise InputError(
            f"BacksolveAdjoint needs fixed times in generations, up to {MOST_PIECES:,}"
        )
    control = diffrax.PIDController(rtol=BACKWARD_TOLERANCE, atol=BACKWARD_TOLERANCE)
    backward = {"solver": diffrax.Tsit5(), "stepsize_controller": control} | adjoint.kwargs
    pieces = max(math.ceil(np.diff(times, prepend=0).max() / BACKWARD_GENERATIONS), 1)
    return Method(solver, diffrax.BacksolveAdjoint(**backward), pieces)
