"""Do species sit at two pure states, or at levels that small steps have reached?

python experiments/species_levels.py TABLE.csv [FOLDER]

TABLE is your copy of L. Bell-Roberts' literature table of species (see docs/data.md).
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import qcjax as qc
from qcjax.curves import Bernstein, Competition, Linear

COLUMNS = {
    "names": "animal",
    "n": "eff.mating.freq.MEAN.harmonic",
    "worker_share": {"column": "Worker.sons.clean", "unit": "percent"},
}
LINES = qc.WorkerSterility(n=2, p_z=Linear(0.5, 1), r_z=Linear(1, 1.5), dominance="recessive")
MODELS = {
    "sterility, straight lines": LINES,
    "sterility, bent curves": LINES.replace({"p_z": Competition(1), "r_z": Bernstein([1, 2, 2])}),
    "policing, straight lines": qc.WorkerPolicing(
        n=2, p_z=Linear(0.5, 0.9), r_z=Linear(1, 1), dominance="recessive"
    ),
}


def main(table: Path, out: Path) -> None:
    figure, axes = plt.subplots(2, len(MODELS), figsize=(15, 7.5), layout="constrained")
    for row, evolved in zip(axes, (False, True), strict=True):
        species = qc.read_table(table, "species", columns=COLUMNS, evolved=evolved).target()
        for ax, (name, model) in zip(row, MODELS.items(), strict=True):
            with warnings.catch_warnings(action="ignore", category=qc.FitWarning):
                fitted = qc.fit(model, ["p_z", "r_z"], [species])
            title = f"{'evolved levels' if evolved else 'pure states'}, {name}"
            print(f"== {title}\n{fitted}", flush=True)
            qc.plots.fitted_species(fitted, ax).set_title(f"{title}: AIC {fitted.aic:.1f}")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "species_levels.png", dpi=100)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2] if len(sys.argv) > 2 else "results"))
