"""A user's own code is known by its results at a few points."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from qcjax.sweeps.devices import trusted_device
from qcjax.sweeps.evaluator import Evaluator
from qcjax.sweeps.factors import Factor
from qcjax.sweeps.job import Job

PROBE_POINTS = 16


class Probe(NamedTuple):
    """By these a later run, or a worker, can tell that its code is not the same."""

    points: dict[str, np.ndarray]
    results: list[float]

    @classmethod
    def of(cls, job: Job, factors: list[Factor]) -> Self:
        # NumPy promises never to change this generator's numbers.
        generator = np.random.RandomState(0)
        points: dict[str, np.ndarray] = {}
        for factor in factors:
            picks = [
                factor.part(slice(i, i + 1)).values()
                for i in generator.randint(len(factor), size=PROBE_POINTS)
            ]
            points |= {k: np.concatenate([pick[k] for pick in picks]) for k in factor.names}
        return cls(points, results_at(points, job))


def results_at(points: Mapping[str, np.ndarray], job: Job) -> list[float]:
    results = Evaluator(job, trusted_device(), PROBE_POINTS).exact(points)
    kept = (results[name].reshape(PROBE_POINTS, -1)[:, -8:] for name in sorted(results))
    return np.hstack(list(kept)).astype(float).ravel().tolist()
