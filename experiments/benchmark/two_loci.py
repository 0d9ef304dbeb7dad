"""The workload for two loci, and its peer: a loop of SciPy's LSODA over the same 14 numbers."""

import functools
import itertools
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp
from timing import CORES, timed, verdict

import qcjax as qc
from qcjax.curves import Linear

MODEL = qc.ControlAndResistance(
    n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.2), control_dominance=0.5, worker_dominance=0.5
)
GRID = {"p_z.start": np.linspace(0, 0.9, 64), "r_z.end": np.linspace(0.8, 1.6, 64)}
P0, R1 = (values.ravel() for values in np.meshgrid(*GRID.values(), indexing="ij"))
START, HORIZON, LIMIT = 0.01, 400.0, 1e-7
# The points that SciPy solves, spread over the grid.
SAMPLE = slice(None, None, 33)

# Haplotype i has control if i // 2, and resistance if i % 2.
PAIRS = np.array(list(itertools.combinations_with_replacement(range(4), 2)))
ONE, OTHER, EYE = *PAIRS.T, np.eye(4)
EGGS = (EYE[ONE] + EYE[OTHER] + EYE[ONE & 2 | OTHER & 1] + EYE[OTHER & 2 | ONE & 1]) / 4
UNION = np.maximum(EYE[ONE, :, None] * EYE[OTHER, None], EYE[OTHER, :, None] * EYE[ONE, None])
# By [kind of daughter, queen, first mate, second mate].
DAUGHTERS = np.einsum("gef,qe,fab->gqab", UNION, EGGS, (EYE[:, :, None] + EYE[:, None]) / 2)
CONTROL, RESISTANCE = (ONE // 2 + OTHER // 2) / 2, (ONE % 2 + OTHER % 2) / 2
STERILE = (1 - RESISTANCE)[:, None, None, None] * CONTROL[:, None, None]
Z = np.sum(DAUGHTERS * STERILE, axis=0)
LAID = np.einsum("gqab,ge->eqab", DAUGHTERS * (1 - STERILE), EGGS) / np.maximum(1 - Z, 1e-300)
FIRST_DRONES = np.outer([1 - START, START], [1 - START, START]).ravel()
FIRST_GYNES = UNION @ FIRST_DRONES @ FIRST_DRONES


def with_scipy(p0: float, r1: float, tolerance: float, by_odeint: bool = True) -> np.ndarray:
    """The two frequencies among the drones at the horizon."""
    p, r = p0 + (1 - p0) * Z, 1 + (r1 - 1) * Z
    drones = p * EGGS.T[:, :, None, None] + (1 - p) * LAID
    table = (r * np.concatenate([DAUGHTERS, drones])).reshape(-1, 4)

    def births(brood: np.ndarray) -> np.ndarray:
        gynes, drones = brood[:10], brood[10:]
        by_queen = table.dot(drones).reshape(-1, 4).dot(drones).reshape(14, 10)
        return by_queen.dot(gynes) / (sum(gynes.tolist()) * sum(drones.tolist()) ** 2)

    def field(t: float, brood: np.ndarray) -> np.ndarray:
        return births(brood) - brood

    first = births(np.append(FIRST_GYNES, FIRST_DRONES))
    limits = {"rtol": tolerance, "atol": tolerance * START}
    if by_odeint:
        last = odeint(field, first, [0, HORIZON], mxstep=10**6, tfirst=True, **limits)[-1]
    else:
        last = solve_ivp(field, (0, HORIZON), first, "LSODA", **limits).y[:, -1]
    return last[10:] @ [[0, 0], [0, 1], [1, 0], [1, 1]] / last[10:].sum()


def two_loci() -> dict[str, Any]:
    """Two loci on a 64 × 64 grid: two mates, 400 generations, largest error 1e-7."""

    def ours(tolerance: float) -> np.ndarray:
        options = {"times": [HORIZON], "start": START, "tolerance": tolerance, "progress": False}
        found = qc.sweep(qc.simulate, MODEL, GRID, **options)
        return np.stack([found.control_frequency, found.worker_frequency]).reshape(2, -1).T

    def loop(by_odeint: bool, tolerance: float) -> np.ndarray:
        points = zip(P0[SAMPLE], R1[SAMPLE], strict=True)
        return np.array([with_scipy(*point, tolerance, by_odeint) for point in points])

    # Each is held to its own tightest solution, as SciPy's 14 numbers give only the drones.
    solvers = {
        "qcjax": (ours, 1e-10, [1e-7, 1e-5, 1.5e-5, 2e-5]),
        "odeint": (functools.partial(loop, True), 1e-13, [1e-9, 3e-9, 1e-8]),
        "solve_ivp": (functools.partial(loop, False), 1e-12, [1e-9, 3e-9, 1e-8]),
    }
    rows, best = [], dict.fromkeys(solvers, 0.0)
    for name, (solve, tightest, tolerances) in solvers.items():
        reference = solve(tightest)
        for tolerance in tolerances:
            seconds, _, found = timed(functools.partial(solve, tolerance), budget=3)
            rate, error = len(found) / seconds, float(abs(found - reference).max())
            print(
                f"  {name:<10} tolerance {tolerance:.1e}: {rate:7,.0f} a second, error {error:.1e}"
            )
            rows.append({"solver": name, "tolerance": tolerance, "rate": rate, "error": error})
            best[name] = max(best[name], rate * (error <= LIMIT))
    print(f"  qcjax ran on {CORES} cores, and each loop on one")
    peers = [name for name in solvers if name != "qcjax"]
    verdicts = [verdict(f"qcjax / a loop of {k}", best["qcjax"] / best[k], 100) for k in peers]
    return {"rows": rows, "limit": LIMIT, "verdicts": verdicts}
