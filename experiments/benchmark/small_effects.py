"""The workload for alleles of small effect."""

from typing import Any

import numpy as np
from timing import timed, verdict

import qcjax as qc
from qcjax import theory
from qcjax.curves import Competition, Linear

MODEL = qc.WorkerSterility(n=2, p_z=Competition(5), r_z=Linear(1, 4), dominance=0.5)
GRID = {"n": np.linspace(1, 10, 1000), "p_z.K": np.geomspace(0.1, 1000, 1000)}


def evolved_levels() -> dict[str, Any]:
    """1e6 evolved levels, each from z = 0."""
    seconds, compiling, found = timed(lambda: qc.sweep(qc.evolve, MODEL, GRID, progress=False))
    n, K = np.meshgrid(*GRID.values(), indexing="ij")
    z = found.z.values

    def closed_form(z: np.ndarray) -> np.ndarray:
        gradient = theory.selection_gradient(n, lambda z: 1 / (1 + K * (1 - z)), MODEL.r_z, z)
        return np.asarray(gradient)

    # A level is right to 1e-9 if the closed form points towards it from that far on each side.
    from_below = (z == 0) | (closed_form(np.maximum(z - 1e-9, 0)) > 0)
    from_above = (z == 1) | (closed_form(np.minimum(z + 1e-9, 1)) < 0)
    wrong, inside = int(np.sum(~(from_below & from_above))), float(np.mean((z > 0) & (z < 1)))
    print(f"  {seconds:.2f} s, compile {compiling:.1f} s; {inside:.0%} lie between 0 and 1")
    print(f"  {wrong} failed, or are over 1e-9 from where the closed form rests")
    return {
        "seconds": seconds,
        "compile": compiling,
        "wrong": wrong,
        "verdicts": [verdict("seconds for 1e6 levels", seconds, 10, at_most=True)],
    }
