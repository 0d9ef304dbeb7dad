"""Replicates drawn from the likelihood, for where resampling would be too sure of itself.

Each parameter in turn is moved, with the later ones refitted, until the signed root of twice the
fall in log-likelihood equals a standard normal draw. For a normal likelihood that gives the normal
distribution of the estimates. It needs no prior, follows ridges, and keeps to
bounds, shapes and outcomes.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri

from qcjax.fitting.profile import EDGE, Profile, Walks, walk

# In units of the normal score.
TOLERANCE = 0.03


def likelihood_draws(
    profile: Profile, widening: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """The replicates that converged, of `count`. Each parameter's scores are times its widening."""
    problem, polytope = profile.problem, profile.problem.space.polytope
    points, costs = np.tile(profile.centre, (count, 1)), np.full(count, profile.cost)
    later = np.ones(len(profile.centre), bool)
    for i in problem.space.shown:
        later[i] = False
        count = len(points)
        # One score from each of `count` equally likely strata, which steadies the tails.
        scores = ndtri((generator.permutation(count) + generator.uniform(size=count)) / count)
        sides, goals = (scores > 0).astype(int), abs(scores)
        # Away from a bound the likelihood can fall exponentially, as when no worker's son was
        # seen. Its tail is then half the likelihood ratio, which is the rule of three.
        on_bound = (points[:, i] <= polytope.low[i]) | (points[:, i] >= polytope.high[i])
        goals = np.where(
            on_bound, np.sqrt(np.maximum(-2 * (np.log(2) + log_ndtr(-goals)), 0)), goals
        )
        goals *= widening[i]

        guesses = (profile.end_points[sides, i] - profile.centre) * (goals / EDGE)[:, None]
        free = np.tile(later, (count, 1))
        walks = Walks(points, costs, np.full(count, i), sides, goals, guesses, free)
        found = walk(problem, walks, TOLERANCE)
        points, costs = found.points[found.settled], found.costs[found.settled]
        if not len(points):
            break
    return points
