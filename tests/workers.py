"""The workers' alleles on all colony frequencies in plain NumPy, sharing no code with qcjax.

Each egg, father and worker is enumerated. A female is the number of her mutant copies.
"""

from math import comb, floor

import numpy as np

EGGS = {0: [0], 1: [0, 1], 2: [1]}


def colony(kind, queen, fathers, h, p_z, r_z):
    """The gynes and drones that one colony rears, and its p."""
    workers = [egg + father for egg in EGGS[queen] for father in fathers]
    shows = np.array([[0, h, 1][worker] for worker in workers])
    z = np.mean(1 - shows if kind == "resistance" else shows)
    lays = {"sterility": 1 - shows, "resistance": shows, "policing": 1 + 0 * shows}[kind]
    p, r = p_z(z), r_z(z)
    of_workers = np.average(workers, weights=lays) / 2 if lays.any() else 0
    mutant = p * queen / 2 + (1 - p) * of_workers
    return (
        r * np.bincount(workers, minlength=3) / len(workers),
        r * np.array([1 - mutant, mutant]),
        p,
    )


class Population:
    """Its colony types are (queen, mutant mates, all mates), in the order of `vector_field`."""

    def __init__(self, kind, n, h, p_z, r_z):
        few = floor(n)
        # The share with one more mate that makes the mean of 1 / mates equal to 1 / n.
        more = (1 / few - 1 / n) / (1 / few - 1 / (few + 1))
        self.shares = {few: 1 - more, few + 1: more} if more else {few: 1.0}
        self.types = [(g, m, k) for k in self.shares for g in range(3) for m in range(k + 1)]
        rows = [colony(kind, g, [1] * m + [0] * (k - m), h, p_z, r_z) for g, m, k in self.types]
        self.gynes, self.drones, self.p = map(np.array, zip(*rows, strict=True))
        self.mutant = np.array([(g + m / k) / 3 for g, m, k in self.types])

    def founded_by(self, gynes, drones):
        x, (A, a) = gynes / sum(gynes), drones / sum(drones)
        return np.array(
            [self.shares[k] * x[g] * comb(k, m) * a**m * A ** (k - m) for g, m, k in self.types]
        )

    def at_random(self, q):
        return self.founded_by(
            np.array([(1 - q) ** 2, 2 * q * (1 - q), q**2]), np.array([1 - q, q])
        )

    def field(self, t, X):
        """In generations."""
        return self.founded_by(X @ self.gynes, X @ self.drones) - X
