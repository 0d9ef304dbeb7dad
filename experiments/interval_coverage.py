"""How often the 95% profile intervals hold the truth, over 500 synthetic tables of 60 colonies.

python experiments/interval_coverage.py
"""

import sys
import warnings

import numpy as np

import qcjax as qc
from qcjax.curves import Linear

TRUTH = {"p_z.start": 0.3, "r_z.end": 1.4}
GUESS = qc.WorkerSterility(n=2, p_z=Linear(0.5, 1), r_z=Linear(1, 1.1), dominance="recessive")
TABLES, COLONIES = 500, 60


def synthetic_colonies(generator: np.random.Generator) -> qc.targets.Colonies:
    truth, z = GUESS.replace(TRUTH), generator.uniform(size=COLONIES)
    males = generator.integers(10, 40, COLONIES)
    sons = generator.binomial(males, truth.p_z(z))
    output = generator.negative_binomial(10, 10 / (10 + 50 * truth.r_z(z)))
    return qc.targets.Colonies(z=z, males=males, queen_sons=sons, output=output)


def main() -> int:
    warnings.simplefilter("ignore", qc.FitWarning)
    generator = np.random.default_rng(0)
    fits = [qc.fit(GUESS, list(TRUTH), [synthetic_colonies(generator)]) for _ in range(TABLES)]
    print(f"{sum(fit.status == qc.Status.OK for fit in fits)} of {TABLES} fits converged")
    shares = {
        name: np.mean([fit.intervals[name][0] <= value <= fit.intervals[name][1] for fit in fits])
        for name, value in TRUTH.items()
    }
    for name, share in shares.items():
        print(f"{name}: covered {share:.1%}")
    return int(not all(0.92 <= share <= 0.98 for share in shares.values()))


if __name__ == "__main__":
    sys.exit(main())
