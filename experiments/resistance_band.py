"""Where resistance invades but does not fix, for straight lines and up to 30 mates.

python experiments/resistance_band.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import qcjax as qc
from qcjax.curves import Linear
from qcjax.plots import style
from qcjax.plots.figures import legend_below, panels, save

MODEL = qc.WorkerResistance(n=1, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="dominant")
GRID = {"dominance": [1, 0], "p_z.start": [0, 0.1, 0.2, 0.5], "n": np.linspace(1, 30, 291)}
LOWEST, HIGHEST = 1.1, 2.0


def thresholds(model: qc.Model) -> dict:
    """Resistance invades below one r′, and is stable below the other."""
    criteria = ("invasion", "stability")
    return {k: qc.threshold(model, k, "r_z.end", (0.9, 3.0)).value for k in criteria}


def main(out: Path) -> None:
    found = qc.sweep(thresholds, MODEL, GRID)
    found["width"] = found.invasion - found.stability
    figure, axes = panels(4)
    for left, right, h, name in zip(
        axes[::2], axes[1::2], (1, 0), ("dominant", "recessive"), strict=True
    ):
        line = found.sel({"dominance": h, "p_z.start": 0.2})
        lower, upper = (
            np.minimum(line.invasion, line.stability),
            np.maximum(line.invasion, line.stability),
        )
        regions = {
            "COERCIVE": (LOWEST, lower),
            "RESISTANCE_BISTABLE": (lower, line.stability),
            "RESISTANCE_MIXED": (line.stability, upper),
            "HONEST_SIGNAL": (upper, HIGHEST),
        }
        for code, ends in regions.items():
            look = {"color": style.CODE_COLOURS[code], "label": style.words(code), "linewidth": 0}
            style.add_to_legend(left, [left.fill_between(line.n, *ends, **look)])
        left.set(xlabel=style.label("n"), ylabel=style.label("r_mut"), xlim=(1, 30))
        left.set(title=f"{name} resistance, $p_0$ = 0.2", ylim=(LOWEST, HIGHEST))

        width = found.width.sel(dominance=h)
        qc.plots.sweep_line(width.to_dataset(), "width", right).axhline(
            0, color="0.6", linewidth=0.8
        )
        right.set(
            title=f"{name} resistance", ylabel="width of the mixed band in $r'$", ylim=(-0.15, 0.8)
        )
        whole = width.isel(n=slice(None, None, 10))
        opens = whole.n[(whole > 1e-9).any("p_z.start")].min()
        print(f"{name}: opens at n = {opens:g}; widest {whole.max():.3f}")
    legend_below(figure, axes[::2])
    figure.suptitle("Resistance along straight lines, with $r$ = 1")
    save(figure, out / "resistance_band.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
