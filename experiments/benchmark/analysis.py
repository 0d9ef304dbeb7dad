"""Workloads C and D: regimes and thresholds."""

from typing import Any

import numpy as np
import workloads
from scipy.optimize import brentq
from timing import timed, verdict
from workloads import BRACKET, REGIME_GRID, THRESHOLD_P0

import qcjax as qc
from qcjax import theory


def regimes() -> dict[str, Any]:
    """Regimes on 1e7 points."""
    p0, r1 = np.meshgrid(*REGIME_GRID.values(), indexing="ij")

    def closed_forms() -> np.ndarray:
        invades, stable = r1 > theory.condition_15(2, p0), r1 > theory.condition_16(2, p0)
        return invades.view(np.int8) + 2 * stable.view(np.int8)

    timings = {
        "NumPy": timed(closed_forms),
        "qcjax": timed(workloads.regimes),
        "qcjax, regime only": timed(lambda: workloads.regimes(keep=["regime"])),
    }
    for name, timing in timings.items():
        print(f"  {name:<20}{timing.seconds:.3f} s, compile {timing.compile_seconds:.1f} s")
    regime = timings["qcjax"].result.values
    neutral = regime == qc.Regime.NEUTRAL
    differing = int(np.sum((regime != timings["NumPy"].result) & ~neutral))
    print(f"  {differing} cells differ; {neutral.sum()} lie on a boundary, and are NEUTRAL")
    ratios = {name: timings["NumPy"].seconds / timings[name].seconds for name in list(timings)[1:]}
    verdicts = [verdict(f"{name} / NumPy", ratio, 1) for name, ratio in ratios.items()]
    return {
        "rows": {k: v[:2] for k, v in timings.items()},
        "differing": differing,
        "verdicts": verdicts,
    }


def thresholds() -> dict[str, Any]:
    """1e5 invasion thresholds in r_1, to 1e-10."""
    few = THRESHOLD_P0[::20]

    def numpy_margin(r1: float, p: float) -> float:
        """Like ours, it takes any curves: here as tables, through np.interp."""
        return theory.condition_12(
            2, lambda z: np.interp(z, (0, 1), (p, 1)), lambda z: np.interp(z, (0, 1), (1, r1))
        )

    def float_margin(r1: float, p: float) -> float:
        """The same condition with straight lines written in, on plain floats."""
        return theory.condition_12(2, lambda z: p + (1 - p) * z, lambda z: 1 + (r1 - 1) * z)

    def loop(margin: Any) -> np.ndarray:
        return np.array([brentq(margin, *BRACKET, args=(p,), xtol=1e-10) for p in few.tolist()])

    rows = {}
    for name, run, at in [
        ("qcjax", workloads.thresholds, THRESHOLD_P0),
        ("brentq, NumPy margin", lambda: loop(numpy_margin), few),
        ("brentq, plain floats", lambda: loop(float_margin), few),
    ]:
        seconds, compiling, values = timed(run)
        error = float(np.abs(values - theory.condition_15(2, at)).max())
        rows[name] = {"rate": len(at) / seconds, "error": error, "compile": compiling}
        print(
            f"  {name:<22}{len(at) / seconds:>12,.0f} /s  error {error:.1e}  "
            f"compile {compiling:.1f} s"
        )
    ratios = {name: rows["qcjax"]["rate"] / rows[name]["rate"] for name in list(rows)[1:]}
    return {
        "rows": rows,
        "verdicts": [verdict(f"qcjax / {k}", ratio, 100) for k, ratio in ratios.items()],
    }
