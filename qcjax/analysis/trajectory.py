"""Follow a population through time."""

from typing import TYPE_CHECKING

from jaxtyping import Array, Float, Int8

from qcjax.analysis.integration import integrate
from qcjax.compiling.settings import current_settings
from qcjax.core import checks
from qcjax.core.derivatives import with_undefined_derivatives
from qcjax.core.parameters import with_fields
from qcjax.core.register import built_in
from qcjax.core.result import Result, labels, setting, variable
from qcjax.core.status import Status
from qcjax.core.types import Given, Scalar, Tree
from qcjax.dynamics.arguments import (
    DEFAULT_MAX_STEPS,
    DEFAULT_START,
    DEFAULT_TOLERANCE,
    GivenStart,
    Simulation,
    read_start,
    read_times,
)
from qcjax.dynamics.field import colony_types
from qcjax.models.base import Model, require_model
from qcjax.models.response import as_reported

if TYPE_CHECKING:
    from diffrax import AbstractAdjoint, AbstractSolver
else:  # A program from the cache does not wait for diffrax, and the annotations must still resolve.
    AbstractAdjoint = AbstractSolver = object


class Trajectory(Result):
    """This is the result of `simulate`. If the status is not OK, all values are NaN.

    One locus has `allele_frequency`, and two have the three fields after it. The others are None.

    Attributes:
        times: The times asked for.
        clock: What they count: "generations", or "paper" for the paper's t.
        allele_frequency: The mutant's share of the copies in queens and their stored sperm.
        control_frequency: The same, for the control allele.
        worker_frequency: The same, for the workers' allele.
        linkage: The share of those copies that have both, less the product of their frequencies.
        mean_p: The share of males that are the queen's sons, averaged over colonies.
        mean_r: The efficiency, averaged over colonies.
        gyne_share: If the model gives f, the share of gynes in the whole population's brood.
        colonies: If asked for, the frequency of each type of colony, as [time, type].
        colony_types: The names of those types, such as "Aa,1".
        status: A `Status` code.
    """

    times: Float[Array, " time"] = labels("time")
    clock: str = setting()
    allele_frequency: Float[Array, " time"] = variable("time")
    control_frequency: Float[Array, " time"] = variable("time", default=None, kw_only=True)
    worker_frequency: Float[Array, " time"] = variable("time", default=None, kw_only=True)
    linkage: Float[Array, " time"] = variable("time", default=None, kw_only=True)
    mean_p: Float[Array, " time"] = variable("time")
    mean_r: Float[Array, " time"] = variable("time")
    gyne_share: Float[Array, " time"] = variable("time", default=None, kw_only=True)
    colonies: Float[Array, "time colony"] | None = variable("time", "colony")
    colony_types: tuple[str, ...] | None = labels("colony", static=True)
    status: Int8[Array, ""] = variable(codes=Status)


@built_in
def simulate(
    model: Model,
    times: Given,
    start: GivenStart = DEFAULT_START,
    clock: str = "generations",
    *,
    colonies: bool = False,
    tolerance: Scalar = DEFAULT_TOLERANCE,
    max_steps: int = DEFAULT_MAX_STEPS,
    solver: AbstractSolver | None = None,
    adjoint: AbstractAdjoint | None = None,
) -> Trajectory:
    """Follow the mutant alleles from time 0. Long horizons and stiff cases need no settings.

    Args:
        model: The model.
        times: When to record the population, in ascending order.
        start: The mutant's frequency under random mating, or the frequencies of colony types, as
            in {"AA,0": 0.999, "AA,1": 0.001}. A type is the queen's genotype and her number of
            mutant mates. With two loci it is like {"control": 0.01, "worker": 0.01}, or one
            frequency for both, and they start independent.
        clock: "generations", or "paper" for the paper's time t, which needs a whole n.
        colonies: Whether to return the frequency of every type of colony too.
        tolerance: The absolute error to aim for in the frequencies. It is an aim, not a bound:
            a start next to an unstable equilibrium magnifies any error.
        max_steps: The most steps to try between two successive times before giving up.
        solver: Any diffrax solver for ordinary equations, such as `diffrax.Dopri8()`. The default
            is Rodas5P. An explicit solver cannot take steps of more than a few generations.
        adjoint: How diffrax is to differentiate, such as `diffrax.RecursiveCheckpointAdjoint()`.
            By default each parameter takes a forward pass, which suits every mode and order.

    Returns:
        A `Trajectory`.

    Raises:
        InputError: If an argument is out of range, the times do not ascend, or a type of colony is
            unknown. A run that fails has a status instead.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> print(qc.simulate(model, [0, 100, 1000], start=0.1).allele_frequency.round(3))
        [0.1   0.131 0.281]
    """
    require_model(model)
    simulation = Simulation(
        model,
        read_times(times),
        read_start(start, model),
        checks.as_number("tolerance", tolerance),
        clock,
        bool(colonies),
        checks.as_count("max_steps", max_steps),
    )
    types = colony_types(model) if colonies else None
    checks.enforce(simulation.rules())
    if colonies:  # Following X needs the number of mates when compiling, so n becomes a constant.
        simulation = simulation._replace(model=with_fields(model, n=float(model.n)))
    if solver is not None or adjoint is not None:
        from qcjax.dynamics.solvers import read_method

        method = read_method(solver, adjoint, simulation.times, clock)
        simulation = simulation._replace(method=method)
    solution = integrate(current_settings(), simulation, by_adjoint=adjoint is not None)
    alleles: dict[str, Tree] = {"allele_frequency": None} | solution.alleles
    trajectory = Trajectory(
        times=solution.times,
        clock=clock,
        **alleles,
        mean_p=solution.mean_p,
        mean_r=solution.mean_r,
        gyne_share=solution.gyne_share,
        colonies=solution.colonies if colonies else None,
        colony_types=types,
        status=solution.status,
    )
    trajectory = as_reported(model, trajectory)
    return with_undefined_derivatives(trajectory, (model, simulation.times, simulation.start))
