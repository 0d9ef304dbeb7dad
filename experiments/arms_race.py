"""With a cost on both sides, where do control and resistance cycle, and does the swing settle?

python experiments/arms_race.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm

import qcjax as qc
from qcjax.curves import Linear
from qcjax.plots.figures import panels, save
from qcjax.plots.style import add_to_legend, set_title
from qcjax.plots.titles import model_title

MODEL = qc.ControlAndResistance(
    n=1,
    p_z=Linear(0.1, 1),
    r_z=Linear(1, 1.05),
    control_dominance=0.5,
    worker_dominance=0.5,
    control_cost=0.05,
    worker_cost=0.05,
)
START = {"control": 0.3, "worker": 0.6}
COSTS = {"control_cost": np.linspace(0.01, 0.19, 19), "worker_cost": np.linspace(0.01, 0.19, 19)}
LOWEST = "control's low point in a swing"
# Each swing is sampled in a window of 2,000 generations, which is longer than the period.
WINDOWS = np.geomspace(4e3, 4e6, 16).round(-3)


def main(out: Path) -> None:
    end = qc.long_run(MODEL, START)
    print(end, f"\n  resistance comes within {1 - end.worker_high:.2g} of fixing")
    times = np.add.outer(WINDOWS, np.linspace(0, 2000, 401))
    run = qc.simulate(MODEL, times.ravel(), START, tolerance=1e-3, max_steps=10**6)
    lowest = np.reshape(run.control_frequency, times.shape).min(axis=1)
    for time, low in zip(WINDOWS, lowest, strict=True):
        print(f"  after {time:>9,.0f} generations, control falls to {low:.3g}")

    ends = qc.sweep(qc.long_run, MODEL, COSTS, start=START)
    for ending in qc.LongRunEnding:
        print(f"{ending.name}: {int((ends.control_ending == ending).sum())} points")
    print(f"the periods are {ends.period.min():,.0f} to {ends.period.max():,.0f} generations")

    figure, axes = panels(4)
    first = qc.simulate(MODEL, np.linspace(0, 40_000, 8001), START)
    qc.plots.frequency_plane(first, axes[0], linewidth=0.4).set_title("40,000 generations")
    axes[1].loglog(WINDOWS, lowest, "o-")
    axes[1].axhline(end.control_low, color="black", linestyle=":", label="on the cycle")
    axes[1].set(xlabel="time in generations", ylabel=LOWEST)
    add_to_legend(axes[1], axes[1].get_legend_handles_labels()[0])
    qc.plots.regime_map(ends, "control_ending", axes[2]).set_title("what becomes of control")
    lows = ends.where(ends.control_ending == qc.LongRunEnding.CYCLE).rename(control_low=LOWEST)
    qc.plots.value_map(lows, LOWEST, axes[3], norm=LogNorm()).set_title("the cycles")
    set_title(figure, f"{model_title(MODEL)}; the costs vary in (c) and (d), from the start in (a)")
    save(figure, out / "arms_race.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
