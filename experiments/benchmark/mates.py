"""How the cost depends on the number of mates."""

import functools
import time
from typing import Any
from unittest import mock

import numpy as np
from timing import timed, verdict
from workloads import CURVED, GRID, MODEL, SHORT, sweep

import qcjax as qc
from qcjax.sweeps.work import Bar

STOPS = np.linspace(0.01, 1, 100)


def cost_by_mates() -> dict[str, Any]:
    """Cost per step for n = 2, 20 and 200."""
    queen = qc.QueenControl(n=2, p=0.5, r=1, p_mut=1, r_mut=0.9, dominance="recessive")
    models = {"queen control": queen, "straight lines": MODEL, "power curves": CURVED.model}
    costs: dict[str, dict[int, float]] = {name: {} for name in models}
    for name, model in models.items():
        axis = "p" if model is queen else "p_z.start"
        for n in (2, 20, 200):
            # Stops this close together take exactly one step each.
            options = {
                "times": STOPS,
                "start": 0.1,
                "max_steps": 1,
                "keep": ["mean_p"],
            }
            design = {axis: np.linspace(0, 1, 16_384)}
            timing = timed(
                functools.partial(sweep, qc.simulate, model.replace({"n": n}), design, **options)
            )
            if timing.result.status.any():
                raise RuntimeError("a stop took more than one step, so the count is wrong")
            costs[name][n] = timing.seconds / timing.result.status.size / len(STOPS) * 1e9
            print(
                f"  {name}, n = {n}: {costs[name][n]:,.0f} ns a step, "
                f"compile {timing.compile_seconds:.1f} s"
            )
    queens, _, workers = costs.values()
    verdicts = [
        verdict("queen control, n = 200 / n = 2", queens[200] / queens[2], 1.2, at_most=True)
    ]
    verdicts += [
        verdict(f"workers, n = {n} / n = 2", workers[n] / workers[2], n / 2, at_most=True)
        for n in (20, 200)
    ]
    return {"rows": costs, "verdicts": verdicts}


def mixed_mates() -> dict[str, Any]:
    """A-power's runs at 128 × 128 points with 1, 2, 3 and 50 mates, in one sweep and in four."""
    grid, mates = {name: values[::2] for name, values in GRID.items()}, [1, 2, 3, 50]
    run, model = functools.partial(sweep, qc.simulate, **SHORT.options), CURVED.model
    timings = {
        "four sweeps": timed(lambda: [run(model.replace({"n": n}), grid) for n in mates], budget=6),
        "n first": timed(lambda: run(model, {"n": mates} | grid), budget=6),
        "n last": timed(lambda: run(model, grid | {"n": mates}), budget=6),
    }
    for name, timing in timings.items():
        print(f"  {name}: {timing.seconds:.2f} s, compile {timing.compile_seconds:.1f} s")
    apart, *together = (timing.seconds for timing in timings.values())
    first, longest = _waits_for_progress(lambda: run(model, {"n": [200, 2]} | grid))
    print(
        f"  with n = 200, progress first shows after {first:.1f} s, and pauses for {longest:.1f} s"
    )
    return {
        "rows": {name: timing[:2] for name, timing in timings.items()},
        "progress": {"first": first, "longest pause": longest},
        "verdicts": [verdict("one sweep / four", max(together) / apart, 1.3, at_most=True)],
    }


def _waits_for_progress(run: Any) -> tuple[float, float]:
    """Until the bar first moves, and at most between two of its moves. Compiling counts."""
    moments = [time.perf_counter()]

    def launched(bar: Bar, count: int) -> None:
        moments.extend([time.perf_counter()] * (count > 0))

    with mock.patch.object(Bar, "launched", launched):
        run()
    first, *later = np.diff(sorted(moments))
    return first, max(later)
