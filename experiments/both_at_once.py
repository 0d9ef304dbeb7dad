"""Figures 5 and 7 when the workers' allele does not wait for control to fix.

python experiments/both_at_once.py [FOLDER]
"""

import itertools
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import xarray as xr

import qcjax as qc
from qcjax.curves import Linear
from qcjax.plots import style
from qcjax.plots.figures import legend_below, panels, save

V, FIXED = qc.Verdict, qc.LongRunEnding.FIXED.value
RESISTANCE = qc.ControlAndResistance(n=1, p_z=Linear(0.5, 1), r_z=Linear(1, 1.2))
PANELS = {"n": [1, 2], "worker_dominance": [1, 0]}
# The figures' own axes, which the two models below read from the curves of `RESISTANCE`.
PLANE = {"p_z.start": np.linspace(0.025, 0.975, 20), "r_z.end": np.linspace(0.61, 1.69, 28)}
STARTS = {0.001: "o", 0.2: "."}


def sterility(axes: qc.ControlAndResistance) -> qc.ControlAndSterility:
    """Figure 7: control and then sterility each multiply r by the same gain, from p = 0.

    Where no worker lays, control has nothing to act on, so both kinds of queen end at one r.
    """
    gain = axes.r_z.end
    return qc.ControlAndSterility(
        n=axes.n,
        max_n=2,
        p_z=Linear(0, 1),
        r_z=Linear(1, gain**2),
        p_z_mut=axes.p_z,
        r_z_mut=Linear(gain, gain**2),
        worker_dominance=axes.worker_dominance,
    )


def in_turn_5(m: qc.ControlAndResistance) -> qc.Story:
    curves = {"p_z": m.p_z, "r_z": m.r_z, "dominance": m.worker_dominance}
    return qc.resistance_verdict(qc.WorkerResistance(n=m.n, max_n=2, **curves))


def in_turn_7(m: qc.ControlAndResistance) -> qc.Story:
    curves = {"p_z": m.p_z, "r_z": m.r_z, "dominance": m.worker_dominance}
    return qc.sterility_verdict(qc.WorkerSterility(n=m.n, max_n=2, **curves), 0, 1 / m.r_z.end)


def at_once_7(m: qc.ControlAndResistance, start: float) -> qc.LongRun:
    return qc.long_run(sterility(m), start)


def after_mixed_control(model: qc.ControlAndResistance, depth: float) -> dict:
    """Resistance arrives where control has stopped, this deep into the band where it is mixed."""
    p = model.p_z.start
    queen = qc.QueenControl(n=1, p=p, r=1, p_mut=1, r_mut=1, dominance=1)
    low, high = (qc.threshold(queen, k, "r_mut", (0.5, 1)).value for k in ("invasion", "stability"))
    model = model.replace({"r_z.end": low + depth * (high - low)})
    rate = qc.growth_rate(model, "worker")
    end = qc.long_run(model, {"control": rate.other_frequency, "worker": 0.001})
    return {
        "growth rate": rate.value,
        "control before": rate.other_frequency,
        "control after": end.control_frequency,
        "resistance after": end.worker_frequency,
        "mean p less its first value": end.mean_p - p,
        "status": jnp.maximum(rate.status, end.status),
    }


def count(cells: xr.DataArray, verdicts: xr.DataArray) -> str:
    codes, counts = np.unique(verdicts.broadcast_like(cells).values[cells], return_counts=True)
    return ", ".join(f"{k} {V(code).name}" for code, k in zip(codes, counts, strict=True)) or "none"


def main(out: Path) -> None:
    band = PANELS | {"p_z.start": PLANE["p_z.start"], "depth": np.linspace(0.05, 0.95, 10)}
    found = qc.sweep(after_mixed_control, RESISTANCE, band)
    print(f"Control mixed: {found.status.size} points; failures: {found.attrs['failures']}")
    for name, values in found.drop_vars("status").items():
        print(f"  {name}: {values.min():.3g} to {values.max():.3g}")

    figure, axes = panels(8, most_columns=4)
    stories = [
        (5, in_turn_5, qc.long_run, [V.COERCIVE, V.CONTROL_MIXED], ("$p$", "$r'$")),
        (7, in_turn_7, at_once_7, [V.STERILITY], ("$p'$", "the gain in each act")),
    ]
    for row, (number, in_turn, at_once, fixing, labels) in zip(
        (axes[:4], axes[4:]), stories, strict=True
    ):
        paper = qc.sweep(in_turn, RESISTANCE, PANELS | PLANE)
        fine = {name: np.linspace(*values[[0, -1]], 240) for name, values in PLANE.items()}
        background = qc.sweep(in_turn, RESISTANCE, PANELS | fine)
        ends = qc.sweep(at_once, RESISTANCE, PANELS | PLANE | {"start": list(STARTS)})
        is_told, expected = ends.status == 0, paper.verdict.isin(fixing)
        changes = {
            "fixes only at once": (is_told & (ends.worker_ending == FIXED) & ~expected, "black"),
            "fixes only in turn": (is_told & (ends.worker_ending != FIXED) & expected, "red"),
            "undecided": (~is_told, "blue"),
        }
        stalls = is_told & (ends.control_ending != FIXED) & (paper.verdict > V.CONTROL_MIXED)
        print(f"Figure {number}: {count(paper.status == 0, paper.verdict)}")
        for start in STARTS:
            for name, (cells, _) in (changes | {"control no longer fixes": (stalls, "")}).items():
                print(f"  from {start}, {name}: {count(cells.sel(start=start), paper.verdict)}")
            stalled = ends.control_frequency.where(stalls).sel(start=start)
            print(
                f"    it stops at {stalled.min():.3g} or more, in the median {stalled.median():.4g}"
            )

        for ax, (n, h) in zip(row, itertools.product(*PANELS.values()), strict=True):
            qc.plots.regime_map(background.sel(n=n, worker_dominance=h), ax=ax)
            for (name, (cells, colour)), start in itertools.product(changes.items(), STARTS):
                x, y = np.nonzero(cells.sel(n=n, worker_dominance=h, start=start).values)
                place = PLANE["p_z.start"][x], PLANE["r_z.end"][y]
                look = {"color": colour, "fillstyle": "none" if STARTS[start] == "o" else "full"}
                marks = ax.plot(*place, STARTS[start], label=f"{name}, from {start}", **look)
                style.add_to_legend(ax, marks * bool(len(x)))
            ax.set(xlabel=labels[0], ylabel=labels[1])
            ax.set_title(f"Figure {number}, $n$ = {n}, {'dominant' if h else 'recessive'}")
    legend_below(figure, axes)
    figure.suptitle("Dominant control, straight lines, $r$ = 1, free recombination, no costs")
    save(figure, out / "both_at_once.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
