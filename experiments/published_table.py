"""Table 1 of Olejarz, Allen, Veller & Nowak (2015), eLife 4:e08918, from 1e7 draws.

python experiments/published_table.py

It counts the random efficiencies under which recessive sterility invades with one mate, or two.
"""

import sys

import numpy as np

import qcjax as qc
from qcjax.curves import Points
from qcjax.designs import CorrelatedNormal, Draws

MODEL = qc.WorkerSterility(
    n=1,
    p_z=Points([0, 0.25, 1], [0.2, 0.4, 1]),
    r_z=Points([0, 0.25, 0.5, 1], [1, 1, 1, 1]),
    dominance="recessive",
)
COLUMNS = ("neither", "one_only", "two_only", "both")
PUBLISHED = {0.0: (0.7769, 0.0644, 0.1465, 0.0122), 0.8: (0.8237, 0.0177, 0.0997, 0.0589)}


def invades_with(model: qc.Model) -> dict:
    one, two = (qc.classify(model.replace({"n": n})).invasion > 0 for n in (1, 2))
    return dict(zip(COLUMNS, (~one & ~two, one & ~two, ~one & two, one & two), strict=True))


def shares(correlation: float, size: int = 10**7) -> list[float]:
    efficiencies = CorrelatedNormal(mean=[1, 1], sd=[0.1, 0.1], correlation=correlation)
    draws = Draws({("r_z.values.1", "r_z.values.2"): efficiencies}, size, method="sobol")
    summary = qc.sweep(invades_with, MODEL, draws, summarise=[])
    return [float(summary[f"{name}_mean"]) for name in COLUMNS]


def main() -> int:
    gap = 0.0
    for correlation, published in PUBLISHED.items():
        ours = shares(correlation)
        gap = max(gap, np.abs(np.subtract(ours, published)).max())
        print(f"correlation {correlation}: {np.round(ours, 5)}, published {published}")
    print(f"largest gap {gap:.1e}")
    return int(not gap < 5e-4)


if __name__ == "__main__":
    sys.exit(main())
