"""This says what an integrator takes and gives."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxtyping import Array, Bool, Float, Int8

from qcjax.compiling.settings import Settings
from qcjax.core.types import Flags, Scalar, Tree
from qcjax.dynamics.arguments import Simulation

if TYPE_CHECKING:
    from qcjax.dynamics.solvers import Method


class Run(NamedTuple):
    """A run is all that an integration needs besides its model. An invalid one gets no steps.

    Attributes:
        backwards: Whether derivatives are to come from the integrator's own adjoint.
        is_short: Whether an explicit solver would be the quicker.
    """

    times: Float[Array, " time"]
    relative_error: Scalar
    valid: Bool[Array, ""]
    max_steps: int
    method: "Method | None"
    backwards: bool = False
    loci: int = 1
    is_short: Flags = False


class Means(NamedTuple):
    """These are the means over colonies at each time. `gynes` is the total of all kinds."""

    gynes: Float[Array, " time"]
    drones: Float[Array, "time haplotype"]
    haplotypes: Float[Array, "time haplotype"]
    p: Float[Array, " time"]
    colonies: Float[Array, "time colony"]


Solved = tuple[Means, Int8[Array, ""]]


class Integrator(NamedTuple):
    """An integrator has two parts, which compile apart.

    Attributes:
        begin: Gives a simulation's equations and its first state.
        advance: Gives the means and a status, from those and a `Run`.
        has_adjoint: Whether it has an adjoint of its own.
    """

    begin: Callable[[Settings, Simulation], Tree]
    advance: Callable[[Settings, Tree, Run], Solved]
    has_adjoint: bool = False
