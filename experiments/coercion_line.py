"""How curvature and dominance move the line between coercion and honest signal.

python experiments/coercion_line.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import qcjax as qc
from qcjax.curves import Power
from qcjax.plots import style
from qcjax.plots.figures import panels, save

MODEL = qc.WorkerResistance(n=2, p_z=Power(0.2, 1, 1), r_z=Power(1, 1.5, 1), dominance="dominant")
EXPONENTS = [0.5, 0.75, 1, 1.5, 2]
SHARES = {"p_z.start": np.linspace(0, 1, 101)}
# Resistance invades below this efficiency, and above it the queen's signal is honest.
LINE = {"criterion": "invasion", "parameter": "r_z.end", "bracket": (0.9, 8.0)}


def main(out: Path) -> None:
    figure, (*by_exponent, by_dominance) = panels(3)
    for ax, name in zip(by_exponent, ("p_z.exponent", "r_z.exponent"), strict=True):
        lines = qc.sweep(qc.threshold, MODEL, {name: EXPONENTS} | SHARES, **LINE)
        qc.plots.sweep_line(lines, "value", ax).set(xlabel=style.label("p"), ylim=(0.95, 2.6))
        at_a_fifth = lines.value.sel({"p_z.start": 0.2}, method="nearest").values.round(3)
        print(f"{name} {EXPONENTS}: the line at p = 0.2 is at r′ = {at_a_fifth}")

    line = qc.sweep(qc.threshold, MODEL, {"dominance": np.linspace(0, 1, 101)}, **LINE)
    recessive, others = line.value[0], line.isel(dominance=slice(1, None))
    qc.plots.sweep_line(others, "value", by_dominance).set_title("straight lines, $p$ = 0.2")
    dot = by_dominance.plot(0, recessive, "o", color=style.BLUE, label="fully recessive")
    style.add_to_legend(by_dominance, dot)
    print(f"recessive: {recessive:.3f}; else {others.value.min():.3f} to {others.value.max():.3f}")
    for ax in figure.axes:
        ax.set_ylabel(style.label("r_mut"))
    fixed = (
        f"$n$ = {MODEL.n:g}, $r$ = 1, and dominant resistance and exponents of 1 unless they vary"
    )
    figure.suptitle(f"Honest signal above each line, coercion below; {fixed}")
    save(figure, out / "coercion_line.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
