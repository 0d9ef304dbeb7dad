"""One simulation is integrated here, by the engine that the settings name."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from qcjax.compiling.passes import Stage, Stages, by_forward_passes
from qcjax.compiling.settings import Effort, Settings, declare
from qcjax.compiling.sizing import padded, shared_size, sized
from qcjax.core import checks
from qcjax.core.result import first_status, nan_unless
from qcjax.core.status import Status
from qcjax.core.types import Flags, Floats, Tree
from qcjax.dynamics.arguments import Simulation
from qcjax.dynamics.integrator import Integrator, Run
from qcjax.dynamics.life_cycle import generation_rate
from qcjax.kernels.polynomials import reduced_mates
from qcjax.models.base import Model, acts_in_queen, genetics_of, is_valid
from qcjax.models.brood import behaviour_of, efficiency, gyne_share
from qcjax.models.table import most_mates

# Up to this many, a sum over mates is short enough to be written out term by term.
FEW_MATES = 5
# The most generations for which two loci are solved by explicit steps.
SHORT_RUN = 2000
# Beyond this many their steps get no tighter, or following a dying allele would take too many.
FAR_HORIZON = 1e5


class Prepared(NamedTuple):
    """This has the equations and first state, the run, and whether float32 would visibly drift."""

    begun: Tree
    run: Run
    drifts: Flags


class Solution(NamedTuple):
    """A solution has the fields of a `Trajectory`, and the drones. They are NaN unless it is OK.

    `alleles` has those fields that depend on the number of loci.
    """

    times: Float[Array, " time"]
    alleles: dict[str, Float[Array, " time"]]
    mean_p: Float[Array, " time"]
    mean_r: Float[Array, " time"]
    gyne_share: Float[Array, " time"]
    colonies: Float[Array, "time colony"]
    drones: Float[Array, "time haplotype"]
    status: Int8[Array, ""]


def integrate(settings: Settings, simulation: Simulation, by_adjoint: bool = False) -> Solution:
    """Return the solution. `by_adjoint` leaves its derivatives to the method's diffrax adjoint."""
    adjoint = None if simulation.colonies else _adjoint_if_cheaper
    model, stages = simulation.model, Stages(_pad, _prepare, _solve, adjoint)
    declare(Effort.TIME_STEPS)
    has_kernels = settings.has_kernels and not (simulation.method or simulation.colonies)
    mates = (has_kernels and reduced_mates(model, settings)) or most_mates(model)
    if not acts_in_queen(model) and mates > FEW_MATES:
        declare(Effort.SUMS_OVER_MATES)
    if genetics_of(model).loci > 1:
        # The steps of two loci are long enough that optimising them pays within one call.
        settings = dataclasses.replace(settings, optimisation=1)
        is_short = simulation.clock == "generations" and simulation.times[-1] <= SHORT_RUN
        # Where this is known beforehand, only one of the two solvers is compiled.
        is_short = is_short if checks.is_traced(is_short) else bool(is_short)
        simulation = simulation._replace(is_short=is_short)
    if by_adjoint:
        return stages(settings, simulation)
    return by_forward_passes(stages, settings, simulation)


def _integrator(settings: Settings, run: Run) -> Integrator:
    # Imported here, so that a program from the cache does not wait for diffrax. An array that a
    # module makes must not become part of the trace around us.
    with jax.core.eval_context():
        from qcjax.dynamics.engine import PLAIN
        from qcjax.kernels.engines import KERNELS

    return KERNELS if settings.has_kernels and run.loci == 1 and not run.method else PLAIN


def _pad(settings: Settings, simulation: Simulation) -> Simulation:
    model = simulation.model
    if settings.is_batch or simulation.colonies:
        return simulation._replace(model=sized(model))
    return simulation._replace(model=padded(model), table_size=shared_size(model))


def _prepare(settings: Settings, simulation: Simulation) -> Prepared:
    run, drifts = prepare_run(simulation)
    return Prepared(_integrator(settings, run).begin(settings, simulation), run, drifts)


def prepare_run(simulation: Simulation) -> tuple[Run, Flags]:
    """Return the run, and whether float32 rounding would drift visibly over its horizon."""
    model, generations = simulation.model, simulation.times[-1]
    loci = genetics_of(model).loci
    if simulation.clock == "paper":
        generations *= functools.reduce(jnp.maximum, _generation_rates(model))
    # An early error shifts a later sweep in time, by an amount that grows with the horizon. The two
    # numbers are empirical: with them, the reference trajectories keep within their tolerance.
    horizon = generations if loci == 1 else jnp.minimum(generations, FAR_HORIZON)
    relative_error = jax.lax.stop_gradient(simulation.tolerance * 800 / (100 + horizon))
    run = Run(
        times=jnp.asarray(simulation.times),
        relative_error=jnp.clip(relative_error, max(1e-13, 50 * checks.rounding_unit()), 1e-3),
        valid=is_valid(model) & checks.all_hold(simulation.rules()),
        max_steps=simulation.max_steps,
        method=simulation.method,
        loci=loci,
        is_short=simulation.is_short,
    )
    return run, checks.rounding_unit() > 1e-10 and generations > 1e3


def _generation_rates(model: Model) -> Iterator[Floats]:
    """Yield φ for a population of each genotype of queen, with mates like herself."""
    genetics = genetics_of(model)
    queens = np.eye(len(genetics.genotypes)).tolist()
    for queen, copies in zip(queens, genetics.mutant_copies(-1), strict=True):
        behaviour = behaviour_of(model, queen, copies / 2)
        yield generation_rate(behaviour.gynes, behaviour.drones, model.n)


def _adjoint_if_cheaper(settings: Settings, prepared: Prepared, parameters: int) -> Stage | None:
    """Return the solver with the integrator's own adjoint, if that is cheaper than forward mode.

    One adjoint pass for each output time costs about as much as two forward passes.
    """
    suits = _integrator(settings, prepared.run).has_adjoint and "times" not in settings.varied
    is_cheaper = suits and parameters >= 2 * len(prepared.run.times)
    return functools.partial(_solve, backwards=True) if is_cheaper else None


def _solve(settings: Settings, prepared: Prepared, backwards: bool = False) -> Solution:
    begun, run, drifts = prepared
    advance = _integrator(settings, run).advance
    means, status = advance(settings, begun, run._replace(backwards=backwards))
    status = first_status(
        (~run.valid, Status.INVALID_INPUT),
        (status != Status.OK.value, status),
        (drifts, Status.NOT_CONVERGED),
    )
    good = status == Status.OK.value

    def share(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        # Rounding may pass 1. Unlike a clip, taking off the excess keeps the derivative.
        return nan_unless(good, value - jax.lax.stop_gradient(jnp.maximum(value - 1, 0.0)))

    if run.loci == 1:
        alleles = {"allele_frequency": share(means.haplotypes[:, 1] / means.haplotypes.sum(axis=1))}
    else:
        neither, worker, control, both = means.haplotypes.T / means.haplotypes.sum(axis=1)[None]
        alleles = {
            "control_frequency": share(control + both),
            "worker_frequency": share(worker + both),
            "linkage": nan_unless(good, neither * both - worker * control),
        }
    return Solution(
        run.times,
        alleles,
        mean_p=share(means.p),
        mean_r=nan_unless(good, efficiency(means.gynes, means.drones.sum(axis=1))),
        gyne_share=nan_unless(good, gyne_share(means.gynes, means.drones.sum(axis=1))),
        colonies=share(means.colonies),
        drones=nan_unless(good, means.drones),
        status=status,
    )
