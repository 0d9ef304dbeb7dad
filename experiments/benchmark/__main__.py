"""Time qcjax beside its peers, in one run, on the same cores and at the same measured error.

    python experiments/benchmark --out results/benchmark            # everything
    python experiments/benchmark --out results/benchmark A C        # some workloads

It runs unchanged on a GPU: qcjax and diffrax then use it, and the other peers stay on the CPU.
"""

import argparse
import json
import platform
from importlib.metadata import version
from pathlib import Path

import analysis
import dynamics
import first_answers
import gradients
import jax
import kernels
import mates
import planning
import psutil
import release
import resampling
import small_effects
import two_loci
import workloads
from jax.experimental.compilation_cache import compilation_cache

import qcjax as qc

WORKLOADS = {
    "A": dynamics.short_runs,
    "A-power": dynamics.curved_runs,
    "A-power-ten": dynamics.curved_with_ten,
    "A-power-twenty": dynamics.curved_with_twenty,
    "A-twenty": dynamics.straight_with_twenty,
    "A-mates": dynamics.straight_by_mates,
    "B": dynamics.long_runs,
    "C": analysis.regimes,
    "D": analysis.thresholds,
    "E": gradients.gradients,
    "F": mates.cost_by_mates,
    "mixed": mates.mixed_mates,
    "release": release.rates_against_release,
    "commands": first_answers.commands,
    "first": first_answers.python_calls,
    "plain": kernels.plain_engine,
    "kernels": kernels.per_step,
    "evolve": small_effects.evolved_levels,
    "two_loci": two_loci.two_loci,
    "bootstrap": resampling.bootstrap,
    "power": planning.batch_of_studies,
    "power-agrees": planning.agreement,
}


def machine() -> dict[str, str]:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "memory": f"{psutil.virtual_memory().total / 1e9:.0f} GB",
        "device": workloads.sweep(qc.classify, workloads.MODEL, {"n": [2]}).attrs["device"],
        "python": platform.python_version(),
    } | {name: version(name) for name in ("jax", "diffrax", "numpy", "scipy")}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"unknown workload {unknown.pop()}")
    arguments.out.mkdir(parents=True, exist_ok=True)

    # Or else the times to compile would be those of whatever an earlier run left.
    jax.config.update("jax_enable_compilation_cache", False)
    # JAX reads that setting once, and importing the workloads has already compiled something.
    compilation_cache.reset_cache()
    results: dict = {"machine": machine()}
    print(results["machine"])
    for name in arguments.workloads or WORKLOADS:
        print(f"\n{name}: {WORKLOADS[name].__doc__}", flush=True)
        results[name] = WORKLOADS[name]()
        (arguments.out / "benchmark.json").write_text(json.dumps(results, indent=1))
    if results.keys() & {"A", "B"}:
        dynamics.work_precision(results).savefig(arguments.out / "work_precision.png", dpi=110)


if __name__ == "__main__":
    main()
