"""Where a mixed state is stable although both pure states say "loss".

python experiments/hidden_states.py [FOLDER]
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import qcjax as qc
from qcjax.curves import Power
from qcjax.plots.figures import legend_below, panels, save
from qcjax.plots.titles import model_title

MODEL = qc.WorkerSterility(
    n=5, p_z=Power(0.54, 1, 1.8), r_z=Power(1, 1.36, 1.2), dominance="dominant"
)
BOX = {"r_z.exponent": (1.0, 1.5), "r_z.end": (1.27, 1.42)}


def hidden_frequency(model: qc.Model) -> dict:
    """The frequency of the highest stable mixed state, where the regime is loss; elsewhere NaN."""
    fate, mixed = qc.classify(model), qc.equilibria(model)
    hidden = mixed.stable & (fate.regime == qc.Regime.LOSS.value)
    highest = jnp.nanmax(jnp.where(hidden, mixed.allele_frequency, jnp.nan))
    return {"frequency": highest, "status": mixed.status}


def main(out: Path) -> None:
    grid = {name: np.linspace(*ends, 240) for name, ends in BOX.items()}
    hidden, regimes = qc.sweep(hidden_frequency, MODEL, grid), qc.sweep(qc.classify, MODEL, grid)
    found = qc.boundary(MODEL, BOX)

    figure, axes = panels(3)
    qc.plots.regime_map(regimes, ax=axes[0])
    qc.plots.hidden_states(found, axes[0])
    qc.plots.value_map(hidden, "frequency", axes[1], vmin=0, vmax=1)
    for ax, title in zip(axes, ("regimes", "the stable mixed state within loss"), strict=False):
        qc.plots.boundaries(found, ax).set_title(title)
    qc.plots.bifurcation(MODEL, "r_z.end", (1.32, 1.42), axes[2])
    axes[2].set_title(f"exponent of $r_z$ = {MODEL.r_z.exponent}")
    legend_below(figure, axes)
    figure.suptitle(model_title(MODEL, BOX))

    share = hidden["frequency"].count() / (regimes.regime == qc.Regime.LOSS).sum()
    print(f"{float(share):.1%} of the cells that say loss have a stable mixed state")
    save(figure, out / "hidden_states.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
