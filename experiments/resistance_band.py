"""Where resistance invades but does not fix, for straight lines and up to 30 mates.

python experiments/resistance_band.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import TwoSlopeNorm

import qcjax as qc
from qcjax.curves import Linear

MODEL = qc.WorkerResistance(n=1, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="dominant")
MATES = np.arange(1, 31)


def band_width(model: qc.Model) -> float:
    """The range of r′ in which it invades, and is not stable. Negative where it is bistable."""
    ends = [qc.threshold(model, k, "r_z.end", (0.9, 3.0)).value for k in ("invasion", "stability")]
    return ends[0] - ends[1]


def main(out: Path) -> None:
    alleles = {"dominance": ["dominant", "recessive"], "n": MATES}
    verdicts = qc.sweep(
        qc.resistance_verdict, MODEL, alleles | {"r_z.end": np.linspace(1.1, 2.0, 300)}
    )
    widths = qc.sweep(band_width, MODEL, alleles | {"p_z.start": np.linspace(0, 0.99, 100)})

    scale = TwoSlopeNorm(0, float(widths.value.min()), float(widths.value.max()))
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    for (left, right), h, name in zip(axes, (1, 0), alleles["dominance"], strict=True):
        qc.plots.regime_map(verdicts.sel(dominance=h), ax=left)
        left.set_title(f"{name} resistance, $p_0$ = {MODEL.p_z.start}")
        width = widths.sel(dominance=h).rename(value="width of the band in r′")
        qc.plots.value_map(width, "width of the band in r′", right, cmap="PuOr_r", norm=scale)
        right.set_title("positive: invades but does not fix; negative: bistable", fontsize="medium")
        band = widths.value.sel(dominance=h)
        opens = band.n[(band > 1e-9).any("p_z.start")].min()
        print(
            f"{name}: opens at n = {opens:g}; widest {band.max():.3f}, "
            f"at n = {band.max('p_z.start').idxmax():g}"
        )
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "resistance_band.png", dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
