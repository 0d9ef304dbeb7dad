"""Time, peak memory and size on disk of a stored regime sweep, with its figure.

python experiments/large_sweep.py POINTS FOLDER [--all-variables]
"""

import argparse
import math
import resource
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcjax as qc
from qcjax.curves import Linear

MODEL = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="recessive")


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 976.6
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("points", type=float)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--all-variables", action="store_true", help="store both margins too")
    arguments = parser.parse_args()

    side, store = math.ceil(math.sqrt(arguments.points)), arguments.folder / "result.zarr"
    grid = {"p_z.start": np.linspace(0, 1, side), "r_z.end": np.linspace(0.8, 1.6, side)}
    began = time.perf_counter()
    result = qc.sweep(
        qc.classify, MODEL, grid, store=store, keep=None if arguments.all_variables else ["regime"]
    )
    seconds, size = (
        time.perf_counter() - began,
        sum(f.stat().st_size for f in store.rglob("*") if f.is_file()),
    )
    print(
        f"{side**2:,} points: {seconds:.1f} s, {size / 1e6:,.1f} MB on disk, "
        f"peak {peak_megabytes():.0f} MB"
    )

    began = time.perf_counter()
    qc.plots.regime_map(result)
    plt.savefig(arguments.folder / "figure.png")
    print(f"its figure: {time.perf_counter() - began:.1f} s, peak {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
