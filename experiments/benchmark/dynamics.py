"""Workloads A, B and E: trajectories on a 256 × 256 grid."""

import functools
import importlib.util
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import peers
from matplotlib.figure import Figure
from timing import timed, verdict

import qcjax as qc
from qcjax.curves import Linear

MODEL = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="recessive")
GRID = {"p_z.start": np.linspace(0, 1, 256), "r_z.end": np.linspace(0.8, 1.6, 256)}
P0, R1 = (values.ravel() for values in np.meshgrid(*GRID.values(), indexing="ij"))
SHORT, LONG = (0.1, 200.0), (1e-3, 1e5)
HAS_HEYOKA = importlib.util.find_spec("heyoka") is not None

Row = dict[str, Any]


def short_runs() -> Row:
    """From 0.1, 200 generations, largest error 1e-7."""
    reference, limit = _reference(*SHORT), 1e-7
    plain = functools.partial(peers.with_diffrax, False)
    rows = _ours(SHORT, reference, [3e-6, 8e-7, 1e-7, 1e-8, 1e-9])
    rows += _peer(
        "diffrax Tsit5",
        plain,
        SHORT,
        reference,
        limit,
        [3e-6, 8e-7, 1e-7, 1e-8],
        [128, 256, 512, 4096],
        8192,
    )
    rows += _peer(
        "SciPy LSODA", peers.with_scipy, SHORT, reference, limit, [1e-8, 1e-9, 1e-10], [1], 128
    )
    comparisons = {"diffrax Tsit5": 30.0}
    if HAS_HEYOKA:
        rows += _peer(
            "heyoka",
            peers.with_heyoka,
            SHORT,
            reference,
            limit,
            [1e-4, 1e-5, 7e-6, 1e-6, 1e-7, 1e-9],
            [8, 16, 32],
            len(P0),
        )
        comparisons["heyoka"] = 1.0
    best = _best_rates(rows, limit)
    verdicts = [verdict(f"qcjax / {k}", best["qcjax"] / best[k], v) for k, v in comparisons.items()]
    return {"rows": rows, "limit": limit, "verdicts": verdicts}


def long_runs() -> Row:
    """From 1e-3, 1e5 generations, largest error 1e-6."""
    reference, limit = _reference(*LONG), 1e-6
    stiff = functools.partial(peers.with_diffrax, True)
    rows = _ours(LONG, reference, [1e-5, 2e-6, 1e-7, 1e-8])
    rows += _peer(
        "diffrax Kvaerno5",
        stiff,
        LONG,
        reference,
        limit,
        [1e-7, 1e-8, 1e-9, 1e-10],
        [16, 64, 128],
        256,
    )
    if HAS_HEYOKA:
        rows += _peer(
            "heyoka",
            peers.with_heyoka,
            LONG,
            reference,
            limit,
            [1e-4, 1e-6, 1e-8, 1e-10],
            [8, 16],
            256,
        )
    best = _best_rates(rows, limit)
    ours = best.pop("qcjax")
    return {
        "rows": rows,
        "limit": limit,
        "verdicts": [verdict("qcjax / best peer", ours / max(best.values()), 5)],
    }


def gradients() -> Row:
    """A's result, and its gradient in p_0, r_0, r_1 and the start."""

    def value(model: qc.Model, start: float) -> jax.Array:
        return qc.simulate(model, [SHORT[1]], start, tolerance=8e-7).allele_frequency[0]

    def with_gradient(model: qc.Model, start: float) -> Any:
        def at(values: dict[str, Any], start: float) -> jax.Array:
            return value(model.replace(values), start)

        values = {name: model.parameters[name] for name in ("p_z.start", "r_z.start", "r_z.end")}
        return jax.value_and_grad(at, argnums=(0, 1))(values, start)

    timings = {}
    for function in (value, with_gradient):
        run = functools.partial(qc.sweep, function, MODEL, GRID, start=SHORT[0], progress=False)
        seconds, compiling, _ = timings[function.__name__] = timed(run)
        print(f"  {function.__name__:<14} {seconds:.3f} s, compile {compiling:.1f} s")
    ratio = timings["with_gradient"].seconds / timings["value"].seconds
    rows = {name: timing[:2] for name, timing in timings.items()}
    return {"rows": rows, "verdicts": [verdict("gradient / forward", ratio, 4, at_most=True)]}


def work_precision(results: Row) -> Figure:
    names = [name for name in ("A", "B") if name in results]
    figure = Figure(figsize=(5.2 * len(names), 4), layout="constrained")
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
        ax.legend(fontsize="small")
    return figure


def _sweep(problem: tuple[float, float], tolerance: float) -> np.ndarray:
    options = {"start": problem[0], "times": [problem[1]], "tolerance": tolerance}
    return qc.sweep(
        qc.simulate, MODEL, GRID, progress=False, **options
    ).allele_frequency.values.ravel()


def _reference(start: float, horizon: float) -> np.ndarray:
    """Our tightest solution, with a sample of it checked by a peer at its own tightest."""
    reference = _sweep((start, horizon), 1e-14)
    sample = _sample(reference, 128)
    peer = (
        peers.with_heyoka(start, horizon, 1e-16, 8)
        if HAS_HEYOKA
        else peers.with_scipy(start, horizon, 1e-13, 1)
    )
    gap = np.abs(peer(P0[sample], R1[sample]) - reference[sample]).max()
    print(f"  a peer matches the reference to {gap:.1e} on {len(sample)} points, the hardest too")
    return reference


def _sample(reference: np.ndarray, size: int) -> np.ndarray:
    """Runs of neighbours spread over the grid, and the 16 points most nearly in mid-sweep."""
    if size == len(reference):
        return np.arange(size)
    runs = np.random.default_rng(0).choice(len(reference) // 16, size // 16 - 1, replace=False)
    spread = (np.sort(runs)[:, None] * 16 + np.arange(16)).ravel()
    return np.concatenate([spread, np.argsort(abs(reference - 0.6))[:16]])


def _measure(solver: str, run: Callable[[], np.ndarray], exact: np.ndarray, **settings: Any) -> Row:
    seconds, compiling, values = timed(run)
    error, rate = float(np.abs(values - exact).max()), len(exact) / seconds
    shown = ", ".join(f"{k} {v:g}" for k, v in settings.items() if k != "ladder")
    print(
        f"  {solver:<17}{rate:>10,.0f} /s  error {error:.1e}  compile {compiling:4.1f} s  {shown}",
        flush=True,
    )
    return {"solver": solver, "rate": rate, "error": error, "compile": compiling} | settings


def _ours(
    problem: tuple[float, float], reference: np.ndarray, tolerances: Sequence[float]
) -> list[Row]:
    from qcjax.sweeps.kernel import compile_kernel

    # So that the first row pays for compiling, as a user's first sweep does.
    compile_kernel.cache_clear()
    jax.clear_caches()
    runs = {tolerance: functools.partial(_sweep, problem, tolerance) for tolerance in tolerances}
    return [_measure("qcjax", run, reference, tolerance=t, ladder=True) for t, run in runs.items()]


def _peer(
    name: str,
    make: Callable[..., peers.Solver],
    problem: tuple[float, float],
    reference: np.ndarray,
    limit: float,
    tolerances: Sequence[float],
    batches: Sequence[int],
    points: int,
) -> list[Row]:
    """A ladder of tolerances, and then the other batch sizes at the best one that is accurate."""
    sample = _sample(reference, points)

    def measure(tolerance: float, batch: int, ladder: bool) -> Row:
        run = functools.partial(make(*problem, tolerance, batch), P0[sample], R1[sample])
        settings = {"tolerance": tolerance, "batch": batch, "points": points, "ladder": ladder}
        return _measure(name, run, reference[sample], **settings)

    usual = batches[(len(batches) - 1) // 2]
    rows = [measure(tolerance, usual, ladder=True) for tolerance in tolerances]
    best = max(rows, key=lambda row: (row["error"] <= limit, row["rate"]))["tolerance"]
    return rows + [measure(best, batch, ladder=False) for batch in batches if batch != usual]


def _best_rates(rows: list[Row], limit: float) -> dict[str, float]:
    """Each solver's best rate within the limit. A peer that never gets there keeps its tightest."""
    best = {}
    for solver in dict.fromkeys(row["solver"] for row in rows):
        own = [row for row in rows if row["solver"] == solver]
        allowed = limit if solver == "qcjax" else max(limit, min(row["error"] for row in own))
        best[solver] = max((row["rate"] for row in own if row["error"] <= allowed), default=0.0)
    return best
