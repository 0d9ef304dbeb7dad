"""How the line between coercion and honest signal moves if control also shifts the sex ratio.

python experiments/sex_ratio_line.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import qcjax as qc
from qcjax.curves import Linear
from qcjax.plots import style
from qcjax.plots.figures import legend_below, panels, save

MODEL = qc.WorkerResistance(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="dominant")
WITHOUT_CONTROL = [0.5, 0.6, 0.7]
UNDER_CONTROL = np.linspace(0.3, 0.8, 51)
# Resistance invades below this efficiency, and above it the queen's signal is honest.
LINE = {"criterion": "invasion", "parameter": "r_z.end", "bracket": (0.2, 8.0)}


def main(out: Path) -> None:
    figure, axes = panels(len(WITHOUT_CONTROL))
    for ax, f in zip(axes, WITHOUT_CONTROL, strict=True):
        model, shifts = MODEL.replace({"f_z.start": f}), {"f_z.end": UNDER_CONTROL}
        plane = {"r_z.end": np.linspace(0.6, 2.4, 361)} | {"f_z.end": np.linspace(0.3, 0.8, 251)}
        endings = qc.sweep(qc.resistance_verdict, model, plane)
        qc.plots.regime_map(endings.transpose("f_z.end", ...), "verdict", ax)
        line = qc.sweep(qc.threshold, model, shifts, **LINE).value
        ax.plot(UNDER_CONTROL, line, color="black")
        ax.axvline(f, color="black", linestyle=":")
        ax.set(xlabel=style.label("f_mut"), ylabel=style.label("r_mut"), ylim=(0.6, 2.4))
        ax.set_title(f"$f$ = {f:g} without control", fontsize="medium")
        at = line.sel({"f_z.end": [0.4, 0.5, 0.6, 0.7]}, method="nearest").values.round(3)
        print(f"f = {f}: for f′ = 0.4, 0.5, 0.6 and 0.7, the line is at r′ = {at}")
    legend_below(figure, axes)
    fixed = "$n$ = 2, $p$ = 0.2, $r$ = 1, straight lines, both alleles dominant"
    figure.suptitle(f"Resistance invades below the solid line; {fixed}")
    save(figure, out / "sex_ratio_line.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
