"""What one step costs. This reaches inside qcjax, which has no public way to take a single step."""

import functools
import re
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import peers
from dynamics import GRID, MODEL, P0, R1, SHORT
from timing import timed, verdict

import qcjax as qc
from qcjax.dynamics.engine import Run
from qcjax.kernels import stepping, system
from qcjax.kernels.fusion import fuse

LANES = 64
STOPS = np.linspace(0.01, 1, 100)


def cost_by_mates() -> dict[str, Any]:
    """Cost per step for n = 2, 20 and 200."""
    queen = qc.QueenControl(n=2, p=0.5, r=1, p_mut=1, r_mut=0.9, dominance="recessive")
    costs: dict[str, dict[int, float]] = {"queen control": {}, "worker sterility": {}}
    for name, model, axis in zip(costs, (queen, MODEL), ("p", "p_z.start"), strict=True):
        for n in (2, 20, 200):
            # Stops this close together take exactly one step each.
            options = {
                "times": STOPS,
                "start": 0.1,
                "max_steps": 1,
                "keep": ["status"],
                "progress": False,
            }
            design = {axis: np.linspace(0, 1, 16_384)}
            timing = timed(
                functools.partial(qc.sweep, qc.simulate, model.replace({"n": n}), design, **options)
            )
            if timing.result.status.any():
                raise RuntimeError("a stop took more than one step, so the count is wrong")
            costs[name][n] = timing.seconds / timing.result.status.size / len(STOPS) * 1e9
            print(
                f"  {name}, n = {n}: {costs[name][n]:,.0f} ns a step, "
                f"compile {timing.compile_seconds:.1f} s"
            )
    queens, workers = costs.values()
    verdicts = [
        verdict("queen control, n = 200 / n = 2", queens[200] / queens[2], 1.2, at_most=True)
    ]
    verdicts += [
        verdict(f"workers, n = {n} / n = 2", workers[n] / workers[2], n / 2, at_most=True)
        for n in (20, 200)
    ]
    return {"rows": costs, "verdicts": verdicts}


def plain_engine() -> dict[str, Any]:
    """A's runs at 32 × 32 points, with and without the fast kernels."""
    design, rates = {name: values[::8] for name, values in GRID.items()}, {}
    options = {"start": SHORT[0], "times": [SHORT[1]], "progress": False}
    for name, fast in {"fast kernels": True, "plain engine": False}.items():
        run = functools.partial(qc.sweep, qc.simulate, MODEL, design, fast_kernels=fast, **options)
        rates[name] = 32**2 / timed(run).seconds
        print(f"  {name}: {rates[name]:,.0f} /s")
    return {"rows": rates}


def per_step() -> dict[str, Any]:
    """Compiled fusions, flops and bytes for one step of workload A."""
    p0, r1 = P0[:LANES], R1[:LANES]

    def ours(p0: Any, r1: Any) -> Any:
        model = MODEL.replace(dict(zip(GRID, (p0, r1), strict=True)))
        run = Run(jnp.array([SHORT[1]]), jnp.array(2e-6), True, 10_000, None)
        control, progress = stepping.starting_point(
            *system.begin(model, SHORT[0], "generations", False), run
        )
        return control, stepping.Stop(jnp.array(1.0), run.times[0]), progress

    def plain_step(p0: Any, r1: Any, y: Any, h: Any, state: Any) -> Any:
        return diffrax.Tsit5().step(
            peers.diffrax_problem(False, SHORT[0], p0, r1)[0], 0.0, h, y, None, state, False
        )[:2]

    our_step = jax.vmap(functools.partial(fuse, stepping.attempt_step))
    y = jnp.tile(peers.random_mating(SHORT[0]), (LANES, 1))
    plain_arguments = p0, r1, y, jnp.ones(LANES), (jnp.zeros(LANES, bool), y)
    rows = {
        "qcjax, with step control": _count(our_step, *jax.eval_shape(jax.vmap(ours), p0, r1)),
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
    blocks = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    sizes = {name: _elements(shape) for name, shape in re.findall(r"%(\S+) = (\(.*?\)|\S+) ", text)}

    def flops(name: str) -> float:
        total = 0.0
        for result, opcode, rest in _instructions(blocks[name]):
            called = re.search(r"(?:calls|to_apply)=%([\w.-]+)", rest)
            first = re.search(r"%([\w.-]+)", rest)
            if opcode in ("add", "subtract", "multiply", "divide", "sqrt", "rsqrt"):
                total += sizes[result]
            elif opcode == "dot":
                axis = int(re.search(r"lhs_contracting_dims=\{(\d)", rest)[1])
                shape = re.search(rf"%{re.escape(first[1])} = \w+\[([\d,]+)", text)[1]
                total += 2 * sizes[result] * int(shape.split(",")[axis])
            elif called:
                total += flops(called[1]) * (sizes[first[1]] if opcode.startswith("reduce") else 1)
        return total

    def cost(name: str) -> np.ndarray:
        total = np.zeros(3)
        for result, opcode, rest in _instructions(blocks[name]):
            if opcode == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                total += cost(re.search(r"body=%([\w.-]+)", rest)[1]) * (
                    int(trips[1]) if trips else 7
                )
            elif opcode in ("fusion", "copy", "dot"):
                operands = re.findall(r"%([\w.-]+)", rest.split(")")[0])
                total += [1, 0, 8 * (sizes[result] + sum(sizes[operand] for operand in operands))]
        return total + np.array([0, flops(name), 0])

    fusions, arithmetic, traffic = cost(re.search(r"^ENTRY %(\S+)", text, re.M)[1])
    return {
        "fusions": int(fusions),
        "flops": round(arithmetic / LANES),
        "bytes": round(traffic / LANES),
    }


def _instructions(block: str) -> list[tuple[str, str, str]]:
    return re.findall(r"%(\S+) = (?:\(.*?\)|\S+) ([a-z-]+)\((.*)", block)


def _elements(shape: str) -> int:
    arrays = re.findall(r"\[([\d,]*)\]", shape)
    return sum(int(np.prod([int(n) for n in dims.split(",") if n])) for dims in arrays)
