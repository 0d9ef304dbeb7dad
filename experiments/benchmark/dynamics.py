"""Trajectories on a 256 × 256 grid, beside their peers at the same measured error."""

import functools
import importlib.util
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import peers
from matplotlib.figure import Figure
from timing import Timing, timed, timed_in_turn, verdict
from workloads import (
    CURVED,
    CURVED_TEN,
    CURVED_TWENTY,
    LONG,
    P0,
    R1,
    SHORT,
    TWENTY_MATES,
    Problem,
    trajectories,
)

from qcjax.sweeps.kernel import compile_kernel

HAS_HEYOKA = importlib.util.find_spec("heyoka") is not None
# These choose its orders 6 to 9, and 12.
HEYOKA_TOLERANCES = [1e-4, 7e-6, 1e-6, 2e-7, 1e-9]

TOLERANCES = [3e-6, 2e-6, 1.5e-6, 1.2e-6, 8e-7, 5e-7, 3e-7]
Row = dict[str, Any]


def short_runs() -> Row:
    """From 0.1, 200 generations, largest error 1e-7."""
    race = _Race(SHORT, [3e-6, 8e-7, 1e-7, 1e-8, 1e-9])
    plain = functools.partial(peers.with_diffrax, False)
    race.enter("diffrax Tsit5", plain, [3e-6, 8e-7, 1e-7, 1e-8], [128, 256, 512, 4096], 8192)
    race.enter("SciPy LSODA", peers.with_scipy, [1e-8, 1e-9, 1e-10], [1], 128)
    race.enter_heyoka()
    return race.result({"diffrax Tsit5": 30, "heyoka": 1})


def long_runs() -> Row:
    """From 1e-3, 1e5 generations, largest error 1e-6."""
    race, stiff = _Race(LONG, [1e-5, 2e-6, 1e-7, 1e-8]), functools.partial(peers.with_diffrax, True)
    race.enter("diffrax Kvaerno5", stiff, [1e-7, 1e-8, 1e-9, 1e-10], [16, 64, 128], 256)
    if HAS_HEYOKA:
        race.enter("heyoka", peers.with_heyoka, [1e-4, 1e-6, 1e-8, 1e-10], [8, 16], 256)
    return race.result({"diffrax Kvaerno5": 5, "heyoka": 5})


def curved_runs() -> Row:
    """A, with both curves rising as z to the power 0.7."""
    return _against_heyoka(CURVED, 1.5)


def curved_with_ten() -> Row:
    """A-power with ten mates."""
    return _against_heyoka(CURVED_TEN, 1.5)


def curved_with_twenty() -> Row:
    """A-power with twenty mates."""
    return _against_heyoka(CURVED_TWENTY, 1.2)


def straight_with_twenty() -> Row:
    """A with twenty mates."""
    return _against_heyoka(TWENTY_MATES, 1)


def straight_by_mates() -> Row:
    """A with 20 and with 50 mates against two, each at its loosest tolerance within the error."""
    runs = {}
    for mates in (2, 20, 50):
        race = _Race(SHORT._replace(mates=mates), TOLERANCES)
        rows = zip(race.rows, race.runs, strict=True)
        runs[mates] = next(run for row, run in rows if row["error"] <= SHORT.allowed_error)
    seconds = dict(zip(runs, timed_in_turn([*runs.values()], budget=10), strict=True))
    verdicts = [
        verdict(f"{mates} mates / two", seconds[mates] / seconds[2], 1.5, at_most=True)
        for mates in (20, 50)
    ]
    return {"rows": seconds, "verdicts": verdicts}


def work_precision(results: Row) -> Figure:
    names = [name for name in ("A", "B") if name in results]
    figure = Figure(figsize=(5.2 * len(names), 4.6), layout="constrained")
    styles = {"qcjax": "o#0072B2", "heyoka": "s#D55E00", "diffrax": "^#009E73", "SciPy": "v#CC79A7"}
    for ax, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        rows = results[name]["rows"]
        for solver in dict.fromkeys(row["solver"] for row in rows):
            points = [
                (r["error"], r["rate"]) for r in rows if r["solver"] == solver and r["ladder"]
            ]
            look = styles[solver.split()[0]]
            ax.loglog(*np.transpose(sorted(points)), marker=look[0], color=look[1:], label=solver)
        ax.axvline(results[name]["limit"], color="0.5", linestyle=":", label="error allowed")
        ax.set(title=f"Workload {name}", xlabel="largest error", ylabel="solves per second")
        ax.margins(0.08)
        ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3)
    return figure


def _against_heyoka(problem: Problem, target: float) -> Row:
    race = _Race(problem, TOLERANCES)
    race.enter_heyoka()
    return race.result({"heyoka": target})


class _Race:
    """qcjax at each of some tolerances, and then the peers that are entered."""

    def __init__(self, problem: Problem, tolerances: Sequence[float]) -> None:
        self.problem, self.rows, self.runs = problem, [], []
        # So that the first row pays for compiling, as a user's first sweep does.
        compile_kernel.cache_clear()
        jax.clear_caches()
        runs = [functools.partial(trajectories, problem._replace(tolerance=t)) for t in tolerances]
        timings = [timed(run) for run in runs]
        self.reference = self._checked_reference()
        for tolerance, run, timing in zip(tolerances, runs, timings, strict=True):
            self._record("qcjax", run, timing, self.reference, tolerance=tolerance, ladder=True)

    def enter(
        self,
        name: str,
        make: Callable[..., peers.Solver],
        tolerances: Sequence[float],
        batches: Sequence[int],
        points: int,
    ) -> None:
        """A ladder of tolerances, and then the other batch sizes at the best accurate one."""
        sample = _sample(self.reference, points)

        def measure(tolerance: float, batch: int, ladder: bool) -> Row:
            run = functools.partial(make(self.problem, tolerance, batch), P0[sample], R1[sample])
            settings = {"tolerance": tolerance, "batch": batch, "ladder": ladder}
            return self._record(name, run, timed(run), self.reference[sample], **settings)

        usual = batches[(len(batches) - 1) // 2]
        rows = [measure(tolerance, usual, ladder=True) for tolerance in tolerances]
        best = max(rows, key=lambda row: (row["error"] <= self.problem.allowed_error, row["rate"]))
        for batch in batches:
            if batch != usual:
                measure(best["tolerance"], batch, ladder=False)

    def enter_heyoka(self) -> None:
        if HAS_HEYOKA:
            self.enter("heyoka", peers.with_heyoka, HEYOKA_TOLERANCES, [8, 16, 32], len(P0))

    def result(self, targets: dict[str, float]) -> Row:
        """Each solver's rate at its best settings within the error, timed again beside the others.

        A less accurate peer has its tightest.
        """
        finalists, limit = {}, self.problem.allowed_error
        for solver in dict.fromkeys(row["solver"] for row in self.rows):
            own = [x for x in zip(self.rows, self.runs, strict=True) if x[0]["solver"] == solver]
            allowed = limit if solver == "qcjax" else max(limit, min(r["error"] for r, _ in own))
            own = sorted((x for x in own if x[0]["error"] <= allowed), key=lambda x: -x[0]["rate"])
            # Noise may have put the truly fastest settings second or third.
            finalists[solver] = own[: 3 if solver in ("qcjax", "heyoka") else 1]
        row = max((row for row, _ in finalists["qcjax"]), key=lambda row: row["tolerance"])
        alone = self.problem._replace(tolerance=row["tolerance"], keep="allele_frequency")
        finalists["qcjax, frequency alone"] = [(row, functools.partial(trajectories, alone))]
        seconds = iter(timed_in_turn([run for own in finalists.values() for _, run in own]))
        best = {k: max(r["points"] / next(seconds) for r, _ in own) for k, own in finalists.items()}
        print("  " + "; ".join(f"{solver} {rate:,.0f} /s" for solver, rate in best.items()))
        verdicts = [
            verdict(f"qcjax / {peer}", best["qcjax"] / best[peer], target)
            for peer, target in targets.items()
            if peer in best
        ]
        return {"rows": self.rows, "limit": limit, "best": best, "verdicts": verdicts}

    def _checked_reference(self) -> np.ndarray:
        """Our tightest solution, with a sample of it checked by a peer at its own tightest."""
        problem = self.problem
        reference = trajectories(problem._replace(tolerance=1e-14))
        if HAS_HEYOKA or problem in (SHORT, LONG):
            sample = _sample(reference, 128)
            peer = (
                peers.with_heyoka(problem, 1e-16, 8)
                if HAS_HEYOKA
                else peers.with_scipy(problem, 1e-13, 1)
            )
            gap = np.abs(peer(P0[sample], R1[sample]) - reference[sample]).max()
            print(
                f"  a peer matches the reference to {gap:.1e} on a sample with the hardest points"
            )
        return reference

    def _record(
        self,
        solver: str,
        run: Callable[[], Any],
        timing: Timing,
        exact: np.ndarray,
        **settings: Any,
    ) -> Row:
        seconds, compiling, values = timing
        error, rate = float(np.abs(values - exact).max()), len(exact) / seconds
        shown = ", ".join(f"{k} {v:g}" for k, v in settings.items() if k != "ladder")
        measured = f"{rate:>10,.0f} /s  error {error:.1e}  compile {compiling:4.1f} s"
        print(f"  {solver:<17}{measured}  {shown}", flush=True)
        row = {"solver": solver, "rate": rate, "error": error, "compile": compiling} | settings
        row["points"] = len(exact)
        self.rows.append(row)
        self.runs.append(run)
        return row


def _sample(reference: np.ndarray, size: int) -> np.ndarray:
    """Runs of neighbours spread over the grid, and the 16 points most nearly in mid-sweep."""
    if size == len(reference):
        return np.arange(size)
    runs = np.random.default_rng(0).choice(len(reference) // 16, size // 16 - 1, replace=False)
    spread = (np.sort(runs)[:, None] * 16 + np.arange(16)).ravel()
    return np.concatenate([spread, np.argsort(abs(reference - 0.6))[:16]])
