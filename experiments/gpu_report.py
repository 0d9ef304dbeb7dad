"""Compile the programs that a sweep launches for GPUs that are not here, and count what they do.

    python experiments/gpu_report.py --out DIR                                 # everything
    python experiments/gpu_report.py --out DIR --card H100 classify simulate   # a part

Nothing is run or timed on a GPU. It needs Linux, jax 0.12.1 or later, and `pip install
".[gpu-report]"`. DIR gets report.json and all the PTX. The exit code is 1 if a limit is passed.
"""

import argparse
import functools
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from benchmark.programs import Instruction, Program
from benchmark.workloads import (
    CURVED_TEN,
    CURVED_TWENTY,
    GRID,
    LONG,
    P0,
    R1,
    SHORT,
    TEN_MATES,
    TWENTY_MATES,
    Problem,
    with_gradient,
)
from jax.experimental import topologies

import qcjax as qc
from qcjax.analysis.integration import prepare_run
from qcjax.compiling.settings import Settings
from qcjax.dynamics.arguments import DEFAULT_MAX_STEPS, Simulation
from qcjax.kernels import engines, schedules, stepping, system
from qcjax.sweeps.job import prepare
from qcjax.sweeps.kernel import GPU_LAUNCH, Launcher, memory_of
from qcjax.sweeps.plan import read_plan

ROOT = {"criterion": "invasion", "parameter": "r_z.start", "bracket": (0.2, 4.0)}
# The function, the problem whose model it takes, and the options.
SWEEPS = {
    "classify": (qc.classify, SHORT, {}),
    "threshold": (qc.threshold, SHORT, ROOT),
    "equilibria": (qc.equilibria, SHORT, {}),
    "simulate": (qc.simulate, SHORT, SHORT.options),
    "simulate-10": (qc.simulate, TEN_MATES, SHORT.options),
    "simulate-20": (qc.simulate, TWENTY_MATES, SHORT.options),
    "power-10": (qc.simulate, CURVED_TEN, SHORT.options),
    "power-20": (qc.simulate, CURVED_TWENTY, SHORT.options),
    "gradient": (with_gradient, SHORT, {"start": SHORT.start}),
    "gradient-power-10": (with_gradient, CURVED_TEN, {"start": SHORT.start}),
}
MOST_SPILLED, MOST_MEMORY, MOST_BYTES, MOST_WAITS, MOST_IDLE = 1024, 1e9, 600, 1 / 8, 1 / 4


class Card(NamedTuple):
    """From NVIDIA's specifications. The units and limits are those of one multiprocessor."""

    capability: tuple[int, int]
    multiprocessors: int
    gigahertz: float
    float64_units: int
    threads: int
    shared_bytes: int
    bytes_per_second: int
    cache_bytes: int
    memory_bytes: int

    @property
    def flops(self) -> float:
        return 2 * self.float64_units * self.multiprocessors * self.gigahertz * 1e9

    def device(self, name: str) -> Any:
        """A device that can only compile."""
        limits = {
            "core_count": self.multiprocessors,
            "clock_rate_ghz": self.gigahertz,
            "fpus_per_core": 128,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": self.threads,
            "registers_per_block_limit": 2**16,
            "registers_per_core_limit": 2**16,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": self.shared_bytes - 1024,
            "shared_memory_per_core": self.shared_bytes,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
            "memory_bandwidth": self.bytes_per_second,
            "l2_cache_size": self.cache_bytes,
            "device_memory_size": self.memory_bytes,
        }
        fields = " ".join(f"{key}: {value}" for key, value in limits.items())
        major, minor = self.capability
        text = (
            f"gpu_device_info {{ {fields}"
            f" cuda_compute_capability {{ major: {major} minor: {minor} }} }}"
            f' platform_name: "CUDA" device_description_str: "NVIDIA {name}"'
            " dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
        )
        topology = topologies.get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=text
        )
        return topology.devices[0]


CARDS = {
    "H100": Card((9, 0), 132, 1.98, 64, 2048, 228 * 1024, 3352 * 10**9, 50 * 2**20, 80 * 10**9),
    "RTX4090": Card((8, 9), 128, 2.52, 2, 1536, 100 * 1024, 1008 * 10**9, 72 * 2**20, 24 * 10**9),
}


@functools.cache
def run_schedule(problem: Problem) -> dict[str, float]:
    """The GPU's own schedule and kernel, on this CPU, over the grid of workloads A and B."""
    start, horizon, tuning = problem.start, problem.horizon, engines.GPU_TUNING

    def set_off(*values: Any) -> Any:
        model = problem.model.replace(dict(zip(GRID, values, strict=True)))
        simulation = Simulation(model, np.array([horizon]), start, problem.tolerance)
        run, (equations, state) = prepare_run(simulation)[0], system.begin(Settings(), simulation)
        equations = equations.for_kernels(tuning.unrolled_mates)
        control, first = stepping.starting_point(equations, state, run, Settings.easing)
        return control, stepping.set_off(first, horizon, DEFAULT_MAX_STEPS)

    every = 1 if problem.mates == 2 else 16  # More mates are run only to count their steps.
    points = jax.jit(jax.vmap(set_off))(P0[::every], R1[::every])
    final, turns = jax.jit(schedules.take_turns, static_argnums=0)(tuning, *points)
    needed = jnp.sum(DEFAULT_MAX_STEPS - final.steps_left)
    taken = turns * schedules.turn_size(len(P0[::every])) * tuning.burst
    return {"steps a point": float(needed) / len(P0[::every]), "idle": float(1 - needed / taken)}


def step_costs(program: Program, loop: Instruction, lanes: int) -> dict[str, float]:
    """A turn of this loop is a burst of steps: in a loop of its own, or within one kernel."""
    body = loop.called("body")
    kernels = [x for x in program.within(body) if x.opcode == "reduce-window" and x.shape[0] == "("]
    inner = [each.trips for each in program.blocks[body] if each.opcode == "while"]
    steps = max([1, *inner, *(kernel.window for kernel in kernels)])
    points = max((kernel.arrays()[0][0] for kernel in kernels), default=lanes)
    launches, moved, flops = (program.cost(body) + program.cost(loop.called("condition"))) / steps
    return {
        "launches": launches,
        "waits": 1 / steps,
        "bytes": moved / points,
        "flops": flops / points,
    }


def registers_and_spills(ptx: Path) -> tuple[int, int]:
    (wheels,) = importlib.util.find_spec("nvidia.cu13").submodule_search_locations
    target = re.search(r"^\.target (\w+)", ptx.read_text(), re.M)[1]
    command = [Path(wheels, "bin", "ptxas"), "-v", f"-arch={target}", ptx, "-o", os.devnull]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    found = (re.findall(rf"(\d+) {what}", said) for what in ("registers", "bytes spill stores"))
    registers, spilled = (max(map(int, numbers), default=0) for numbers in found)
    return registers, spilled


def report(name: str, card_name: str, steps: float, dumps: Path, out: Path) -> dict[str, Any]:
    (function, problem, options), card = SWEEPS[name], CARDS[card_name]
    job = prepare(read_plan(function, problem.model, GRID, options))
    job, device = job.with_structure(platform="gpu"), card.device(card_name)
    launcher = Launcher(job, (), device, chunk_size=GPU_LAUNCH[0], x64=True)
    kernel, lanes = launcher.kernel(), launcher.launch.lanes

    # A launch that needed too much memory was compiled again, so only the last module counts.
    module = max(path.name.split(".")[0] for path in dumps.glob("*.ptx"))
    out.mkdir(parents=True, exist_ok=True)
    ptx = [Path(shutil.copy(path, out)) for path in dumps.glob(f"{module}.*.ptx")]
    (out / "program.txt").write_text(kernel.as_text())
    registers, spilled = map(max, zip(*map(registers_and_spills, ptx), strict=True))

    program = Program(kernel.as_text(), unknown_trips=1)
    # A launch on a GPU is one row, so only a loop within the loop over rows takes steps.
    (rows,) = (x for x in program.blocks[program.entry] if x.opcode == "while" and not x.trips)
    loops = program.waiting_loops(rows.called("body"))
    costs = [step_costs(program, loop, lanes) for loop in loops]
    step = {key: sum(cost[key] for cost in costs) for key in ("launches", "bytes", "flops")}
    once = program.cost(program.entry) - sum(program.cost(loop.called("body")) for loop in loops)
    seconds = max(once[1] / card.bytes_per_second, once[2] / card.flops) / lanes
    seconds += steps * max(step["bytes"] / card.bytes_per_second, step["flops"] / card.flops)
    return {
        "points in a launch": lanes,
        "memory": memory_of(kernel),
        "scratch memory": kernel.memory_analysis().temp_size_in_bytes,
        "registers": registers,
        "spilled bytes": spilled,
        "launches outside the steps": once[0],
        "bytes a point outside the steps": once[1] / lanes,
        **{f"{key} a step": value for key, value in step.items()},
        "waits a step": max((cost["waits"] for cost in costs), default=0),
        "bound on points a second (a model, not a timing)": 1 / seconds,
    }


def limits_passed(name: str, row: dict[str, Any]) -> list[str]:
    limits = {"spilled bytes": MOST_SPILLED, "memory": MOST_MEMORY, "waits a step": MOST_WAITS}
    limits |= {"idle": MOST_IDLE} | ({"bytes a step": MOST_BYTES} if "simulate" in name else {})
    return [
        f"{name}: {key} is above {most:g}" for key, most in limits.items() if row.get(key, 0) > most
    ]


def main(dumps: Path) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sweeps", nargs="*", help=f"any of {', '.join(SWEEPS)}, and schedule")
    parser.add_argument("--card", choices=CARDS, action="append")
    parser.add_argument("--out", type=Path, default=Path("results/gpu"))
    arguments = parser.parse_args()
    names = arguments.sweeps or [*SWEEPS, "schedule"]
    if unknown := set(names) - {*SWEEPS, "schedule"}:
        parser.error(f"unknown sweep {unknown.pop()}")
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        sys.exit("error: this needs JAX's CUDA plugin: pip install '.[gpu-report]'")

    rows, faults = {}, []

    def record(title: str, name: str, row: dict[str, Any]) -> None:
        rows[title] = row
        faults.extend(limits_passed(name, row))
        print(
            f"{title}\n" + "".join(f"  {key:<52}{value:,.4g}\n" for key, value in row.items()),
            flush=True,
        )
        (arguments.out / "report.json").write_text(json.dumps(rows, indent=1))

    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in names:
        if name == "schedule":
            for label, problem in {"A": SHORT, "B": LONG}.items():
                record(f"the schedule on {label}", name, run_schedule(problem))
            continue
        _, problem, options = SWEEPS[name]
        # A search for a root takes at least one burst.
        steps = (
            run_schedule(problem)["steps a point"]
            if "start" in options
            else engines.GPU_TUNING.burst
        )
        for card in arguments.card or CARDS:
            row = report(name, card, steps, dumps, arguments.out / card / name)
            record(f"{name}, for the {card}", name, row)
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        # XLA reads these when JAX first looks for its devices, which also loads the plugin.
        flags = f"--xla_gpu_autotune_level=0 --xla_dump_to={folder} --xla_dump_emitter_re=ptx"
        os.environ["XLA_FLAGS"] = f"{flags} --xla_gpu_dump_llvmir --xla_dump_hlo_module_re=run_rows"
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_compilation_cache", False)
        jax.devices()
        main(Path(folder))
