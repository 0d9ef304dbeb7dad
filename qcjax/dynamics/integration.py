"""One integration, by the plain engine or by the one that a big batch has chosen."""

import functools
import pkgutil
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from qcjax.core import checks
from qcjax.core.checks import Number, Rule
from qcjax.core.compiling import optimising
from qcjax.core.effort import FEW_MATES, Effort, batch_engine, declare
from qcjax.core.passes import Stage, Stages, by_forward_passes
from qcjax.core.result import first_status, nan_unless
from qcjax.core.status import Status
from qcjax.dynamics.arguments import Start, clock_rules, start_rules, time_rules
from qcjax.dynamics.engine import PLAIN, Engine, Run
from qcjax.dynamics.methods import Method
from qcjax.models.base import Model, is_valid
from qcjax.models.brood import behaviour
from qcjax.models.sizing import padded, sized, with_max_n

DEFAULT_MAX_STEPS = 20_000
# The most generations for which two loci are solved by explicit steps.
SHORT_RUN = 2000
# Beyond this many their steps get no tighter, or following a dying allele would take too many.
FAR_HORIZON = 1e5


class Request(NamedTuple):
    """The arguments of `simulate`."""

    model: Model
    times: Float[Array | np.ndarray, " time"]
    start: Start
    tolerance: Number
    clock: str = "generations"
    colonies: bool = False
    max_steps: int = DEFAULT_MAX_STEPS
    method: Method | None = None
    is_short: Number = False


class Path(NamedTuple):
    """The fields of a `Trajectory`, and the drones. Unless the status is OK, they are NaN.

    `alleles` has those that depend on the number of loci.
    """

    times: Float[Array, " time"]
    alleles: dict[str, Float[Array, " time"]]
    mean_p: Float[Array, " time"]
    mean_r: Float[Array, " time"]
    colonies: Float[Array, "time colony"]
    drones: Float[Array, "time haplotype"]
    status: Int8[Array, ""]


def integrate(request: Request, by_adjoint: bool = False) -> Path:
    adjoint = None if request.colonies else _backwards_if_quicker
    model, stages = request.model, Stages(_pad, _prepare, _solve, adjoint)
    if model._genetics.loci > 1 and request.clock == "generations":
        # Where this is known beforehand, only one of the two solvers is compiled.
        is_short = request.times[-1] <= SHORT_RUN
        request = request._replace(
            is_short=is_short if checks.is_traced(is_short) else bool(is_short)
        )
    declare(Effort.TIME_STEPS)
    if not model._acts_in_queen and with_max_n(model, model.n)._most_mates > FEW_MATES:
        declare(Effort.SUMS_OVER_MATES)
    # The steps of two loci are long enough that optimising them pays within one call.
    with checks.tracing_users_code(), optimising(model._genetics.loci - 1):
        return stages(request) if by_adjoint else by_forward_passes(stages, request)


def request_rules(request: Request) -> Iterator[Rule]:
    yield from clock_rules(request.clock, request.model.n)
    yield from start_rules(request.start, request.model.n)
    yield from time_rules(request.times)
    yield checks.positive("tolerance", request.tolerance)


def _engine(run: Run) -> Engine:
    is_plain = run.method or run.loci > 1 or not batch_engine.value
    return PLAIN if is_plain else pkgutil.resolve_name(batch_engine.value)


def _pad(request: Request) -> Request:
    is_shared = batch_engine.value is None and not request.colonies
    return request._replace(model=padded(request.model) if is_shared else sized(request.model))


def _prepare(request: Request) -> tuple[Any, Run, Number]:
    run, drifts = prepare_run(request)
    begun = _engine(run).begin(request.model, request.start, request.clock, request.colonies)
    return begun, run, drifts


def prepare_run(request: Request) -> tuple[Run, Number]:
    """The run, and whether rounding would spoil it."""
    model, times, _, tolerance, clock, _, max_steps, method, is_short = request
    generations = times[-1]
    if clock == "paper":
        efficiencies = _efficiencies(model)
        generations *= functools.reduce(jnp.maximum, efficiencies) ** (model.n + 1)
    # An early error shifts a later sweep in time, by an amount that grows with the horizon. The two
    # numbers are empirical: with them, the reference trajectories keep within their tolerance.
    horizon = generations if model._genetics.loci == 1 else jnp.minimum(generations, FAR_HORIZON)
    relative_error = jax.lax.stop_gradient(tolerance * 800 / (100 + horizon))
    relative_error = jnp.clip(relative_error, max(1e-13, 50 * checks.rounding_unit()), 1e-3)
    valid = is_valid(model) & checks.all_hold(request_rules(request))
    run = Run(jnp.asarray(times), relative_error, valid, max_steps, method)
    run = run._replace(loci=model._genetics.loci, is_short=is_short)
    # In 32 bits, the rounding of the field adds up to a visible drift within a long run.
    drifts = checks.rounding_unit() > 1e-10 and generations > 1e3
    return run, drifts


def _efficiencies(model: Model) -> Iterator[Number]:
    """r for each genotype of queen, with mates like herself."""
    genetics = model._genetics
    for queen, copies in zip(
        np.eye(len(genetics.genotypes)), genetics.mutant_copies(-1), strict=True
    ):
        yield behaviour(model, queen.tolist(), copies / 2).r


def _backwards_if_quicker(
    prepared: tuple[Any, Run, Number], varied: frozenset[str], parameters: int
) -> Stage | None:
    """Each time takes a backward pass, at the cost of the forward passes for two parameters."""
    run = prepared[1]
    suits = _engine(run).goes_backwards and ".times" not in varied
    is_quicker = suits and parameters >= 2 * len(run.times)
    return functools.partial(_solve, backwards=True) if is_quicker else None


def _solve(prepared: tuple[Any, Run, Number], backwards: bool = False) -> Path:
    begun, run, drifts = prepared
    means, status = _engine(run).advance(begun, run._replace(backwards=backwards))
    status = first_status(
        (~run.valid, Status.INVALID_INPUT),
        (status != Status.OK.value, status),
        (drifts, Status.NOT_CONVERGED),
    )
    good = status == Status.OK.value

    def share(value: Array) -> Array:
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
    return Path(
        run.times,
        alleles,
        mean_p=share(means.p),
        mean_r=nan_unless(good, means.r),
        colonies=share(means.colonies),
        drones=nan_unless(good, means.drones),
        status=status,
    )
