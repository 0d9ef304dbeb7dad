"""How curvature and dominance move the line between coercion and honest signal.

python experiments/coercion_line.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcjax as qc
from qcjax.curves import Power

MODEL = qc.WorkerResistance(n=2, p_z=Power(0.2, 1, 1), r_z=Power(1, 1.5, 1), dominance="dominant")
VARIED = {
    "p_z.exponent": ("exponent of $p_z$", [0.5, 0.75, 1, 1.5, 2]),
    "r_z.exponent": ("exponent of $r_z$", [0.5, 0.75, 1, 1.5, 2]),
    "dominance": ("dominance of resistance", [0, 0.01, 0.5, 1]),
}
# Resistance invades below this efficiency, and above it the queen's signal is honest.
LINE = {"criterion": "invasion", "parameter": "r_z.end", "bracket": (0.9, 8.0)}


def main(out: Path) -> None:
    shares = np.linspace(0, 1, 101)
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained", sharey=True)
    for ax, (name, (title, values)) in zip(axes, VARIED.items(), strict=True):
        lines = qc.sweep(qc.threshold, MODEL, {name: values, "p_z.start": shares}, **LINE).value
        colours = plt.colormaps["viridis"](np.linspace(0, 0.9, len(values)))
        for value, line, colour in zip(values, lines, colours, strict=True):
            ax.plot(shares, line, color=colour, label=f"{value:g}")
        ax.legend(title=title)
        ax.set(xlabel="queen's share of males without control, $p$", ylim=(0.95, 2.4))
        at_a_fifth = lines.sel({"p_z.start": 0.2}, method="nearest").values.round(3)
        print(f"{name} {values}: the line at p = 0.2 is at r′ = {at_a_fifth}")
    axes[0].set_ylabel("efficiency under control, $r'$")
    figure.suptitle(f"Honest signal above each line, coercion below; $n$ = {MODEL.n:g}")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "coercion_line.png", dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
