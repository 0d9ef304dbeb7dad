"""Where a mixed state is stable although both pure states say "loss".

python experiments/hidden_states.py [FOLDER]
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import qcjax as qc
from qcjax.curves import Power

MODEL = qc.WorkerSterility(
    n=5, p_z=Power(0.54, 1, 1.8), r_z=Power(1, 1.36, 1.2), dominance="dominant"
)
BOX = {"r_z.exponent": (1.0, 1.5), "r_z.end": (1.27, 1.42)}


def hidden_frequency(model: qc.Model) -> dict:
    """The frequency of the highest stable mixed state, where the regime is loss; elsewhere NaN."""
    fate, mixed = qc.classify(model), qc.equilibria(model)
    hidden = mixed.stable & (fate.regime == qc.Regime.LOSS.value)
    highest = jnp.nanmax(jnp.where(hidden, mixed.allele_frequency, jnp.nan))
    return {"hidden stable frequency": highest, "status": mixed.status}


def main(out: Path) -> None:
    grid = {name: np.linspace(*ends, 240) for name, ends in BOX.items()}
    hidden, regimes = qc.sweep(hidden_frequency, MODEL, grid), qc.sweep(qc.classify, MODEL, grid)
    found = qc.boundary(MODEL, BOX)

    figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
    qc.plots.boundaries(found, qc.plots.regime_map(regimes, ax=axes[0]))
    qc.plots.value_map(hidden, "hidden stable frequency", axes[1], vmin=0, vmax=1)
    qc.plots.boundaries(found, axes[1])
    qc.plots.bifurcation(MODEL, "r_z.end", (1.32, 1.42), axes[2])
    axes[2].set_title(f"exponent of $r_z$ = {MODEL.r_z.exponent}", fontsize="medium")
    figure.suptitle(f"Dominant sterility, $n$ = {MODEL.n:g}, $p_z$ = {MODEL.p_z}")

    share = hidden["hidden stable frequency"].count() / (regimes.regime == qc.Regime.LOSS).sum()
    print(f"{float(share):.1%} of the cells that say loss have a stable mixed state")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "hidden_states.png", dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
