"""Where monogamy favours sterility for small steps, but not for an all-or-nothing allele.

python experiments/monogamy.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import TwoSlopeNorm

import qcjax as qc
from qcjax.curves import Linear, Power
from qcjax.plots.figures import panels, save
from qcjax.plots.titles import model_title

MODEL = qc.WorkerSterility(n=1, p_z=Linear(0.2, 1), r_z=Power(1, 1.2, 0.5), dominance="recessive")
SHAPES = {"p_z.start": np.linspace(0, 0.95, 96), "r_z.exponent": np.linspace(0.3, 1.5, 121)}
RATIO = "gain needed: two mates / one mate"


def halfway(model: qc.Model) -> float:
    return qc.selection_gradient(model, 0.5).value


def main(out: Path) -> None:
    alleles = {
        "small steps, to rise at z = 0.5": (MODEL, halfway),
        "all-or-nothing and recessive, to invade": (MODEL, "invasion"),
        "all-or-nothing and dominant, to invade": (MODEL.replace({"dominance": 1}), "invasion"),
    }
    figure, axes = panels(3)
    for ax, (name, (model, criterion)) in zip(axes, alleles.items(), strict=True):
        options = {"criterion": criterion, "parameter": "r_z.end", "bracket": (1, 20)}
        gain = qc.sweep(qc.threshold, model, {"n": [1, 2]} | SHAPES, **options).value - 1
        ratio = gain.sel(n=2) / gain.sel(n=1)
        colours = {"cmap": "PuOr", "norm": TwoSlopeNorm(1, 0.8, 2.2)}
        qc.plots.value_map(ratio.to_dataset(name=RATIO), RATIO, ax, **colours)
        ax.set_title(name, fontsize="medium")
        print(f"{name}: the ratio is {ratio.min():.2f} to {ratio.max():.2f}")
        if (against := ratio < 1).any():
            ax.contour(*SHAPES.values(), ratio.T, [1], colors="black")
            last = against["r_z.exponent"].where(against).max("r_z.exponent")
            print(
                f"  two mates need less up to an exponent of {last.min():.2f} to {last.max():.2f}"
            )
        print(f"  failed points: {int(ratio.isnull().sum())}")

    example = MODEL.replace({"r_z.exponent": 0.3, "r_z.end": 1.165})
    print(example)
    for n in (1, 2):
        model = example.replace({"n": n})
        margin, level = qc.classify(model).invasion, qc.evolve(model).z
        print(
            f"  n = {n}: small steps reach z = {level:.3f}; all-or-nothing invasion {margin:+.4f}"
        )
    figure.suptitle(model_title(MODEL, ["n", "dominance", "r_z.end", *SHAPES]))
    save(figure, out / "monogamy.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
