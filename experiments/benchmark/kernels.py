"""The fast kernels. This reaches inside qcjax, which has no public way to take a single step."""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import peers
from programs import Program
from timing import timed
from workloads import GRID, MODEL, P0, R1, SHORT, sweep

import qcjax as qc
from qcjax.compiling.settings import Settings
from qcjax.dynamics.arguments import Simulation
from qcjax.dynamics.integrator import Run
from qcjax.kernels import stepping, system
from qcjax.kernels.engines import CPU_TUNING
from qcjax.kernels.fusion import fuse

LANES = 72


def plain_engine() -> dict[str, Any]:
    """A's runs at 32 × 32 points, with and without the fast kernels."""
    design, rates = {name: values[::8] for name, values in GRID.items()}, {}
    options = {"start": SHORT.start, "times": [SHORT.horizon]}
    for name, fast in {"fast kernels": True, "plain engine": False}.items():
        run = functools.partial(sweep, qc.simulate, MODEL, design, fast_kernels=fast, **options)
        rates[name] = 32**2 / timed(run).seconds
        print(f"  {name}: {rates[name]:,.0f} /s")
    return {"rows": rates}


def per_step() -> dict[str, Any]:
    """Compiled fusions, flops and bytes for one step of workload A."""
    p0, r1 = P0[:LANES], R1[:LANES]

    def ours(p0: Any, r1: Any) -> Any:
        model = MODEL.replace(dict(zip(GRID, (p0, r1), strict=True)))
        run = Run(jnp.array([SHORT.horizon]), jnp.array(2e-6), True, 10_000, None)
        equations, state = system.begin(Settings(), Simulation(model, run.times, SHORT.start))
        return stepping.starting_point(equations.for_kernels(model.n), state, run, Settings.easing)

    def our_step(*arguments: Any) -> Any:
        return fuse(lambda *x: stepping.attempt_step(*x)[1], CPU_TUNING.limits, arguments)

    def plain_step(p0: Any, r1: Any, y: Any, h: Any, state: Any) -> Any:
        return diffrax.Tsit5().step(
            peers.diffrax_problem(False, SHORT.start, p0, r1)[0], 0.0, h, y, None, state, False
        )[:2]

    y = jnp.tile(peers.random_mating(SHORT.start), (LANES, 1))
    plain_arguments = p0, r1, y, jnp.ones(LANES), (jnp.zeros(LANES, bool), y)
    rows = {
        "qcjax, with step control": _count(
            jax.vmap(our_step), *jax.eval_shape(jax.vmap(ours), p0, r1)
        ),
        "diffrax Tsit5, stages only": _count(jax.vmap(plain_step), *plain_arguments),
    }
    for name, row in rows.items():
        print(f"  {name}: {row}")
    return {"rows": rows}


def _count(function: Any, *arguments: Any) -> dict[str, float]:
    """Kernels launched, and flops and bytes for each point, read from the optimised program.

    XLA's own cost analysis would count the loop over Tsit5's seven stages once.
    """
    text = jax.jit(function).lower(*arguments).compile().as_text()
    program = Program(text, unknown_trips=7)
    kernels, traffic, flops = program.cost(program.entry)
    return {"kernels": int(kernels), "flops": round(flops / LANES), "bytes": round(traffic / LANES)}
