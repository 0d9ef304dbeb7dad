"""Profile-likelihood intervals: how far each parameter can go, with all the others refitted."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from qcjax.fitting.optimiser import FEASIBLE, minimise
from qcjax.fitting.problem import Problem

# The root of twice the fall in log-likelihood, which is a normal score, at a 95% interval's ends.
EDGE = float(ndtri(0.975))
ROUNDS = 60


class Profile(NamedTuple):
    """Arrays are [2, parameters], for the low and the high side.

    Attributes:
        ends: The interval's ends; NaN where the search failed.
        open_ended: Whether the interval runs to the end of what is allowed.
        flat: Whether the likelihood is as good half way to that end as at the estimate.
        better: A point more likely than the estimate, if one turned up.
    """

    ends: np.ndarray
    open_ended: np.ndarray
    flat: np.ndarray
    better: np.ndarray | None


@np.errstate(all="ignore")
def profile(problem: Problem, estimate: np.ndarray, cost: float) -> Profile:
    """Search both sides of every parameter at once, by secant steps on the normal score."""
    polytope, size = problem.space.polytope, len(estimate)
    parameter, sign = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
    limits = np.ravel(polytope.extent())  # type: ignore[arg-type]
    room, others = abs(limits - estimate[parameter]), ~np.eye(size, dtype=bool)[parameter]
    inside_points = np.tile(estimate, (2 * size, 1))
    best: list[Any] = [cost - 1e-3, None]

    def score_at(lanes: np.ndarray, distance: np.ndarray, starts: np.ndarray) -> tuple:
        values = estimate[parameter[lanes]] + sign[lanes] * distance
        starts = polytope.project(np.where(others[lanes], starts, values[:, None]), others[lanes])
        found = minimise(problem, starts, free=others[lanes])
        costs = np.where(found.violation <= 100 * FEASIBLE, found.cost, np.inf)
        if costs.min() < best[0]:
            best[:] = costs.min(), found.points[costs.argmin()]
        return np.sqrt(2 * np.maximum(costs - cost, 0.0)), found.points

    inside, outside = np.zeros((2, 2 * size)), np.full((2, 2 * size), np.inf)  # distance, score
    distance = np.minimum(0.03 * polytope.scale[parameter], room)
    hidden = np.array([name.startswith("_") for name in problem.space.names])[parameter]
    lanes = np.flatnonzero((room > 0) & ~hidden)
    for attempt in range(ROUNDS):
        if not len(lanes):
            break
        score, points = score_at(lanes, distance[lanes], inside_points[lanes])
        within = score < EDGE
        inside[:, lanes[within]] = distance[lanes[within]], score[within]
        outside[:, lanes[~within]] = distance[lanes[~within]], score[~within]
        inside_points[lanes[within]] = points[within]
        closed = outside[0, lanes] - inside[0, lanes] < 1e-7 * distance[lanes]
        lanes = lanes[~((abs(score - EDGE) < 1e-5) | closed | (inside[0, lanes] >= room[lanes]))]
        proposal = _next_distance(inside, outside, bisect=attempt > 4 and attempt % 2 == 1)
        distance[lanes] = np.minimum(proposal, room)[lanes]

    open_ended = inside[0] >= room
    at_range = limits == np.concatenate([polytope.low, polytope.high])
    ends = estimate[parameter] + sign * distance
    ends = np.where(open_ended, np.where(at_range, problem.space.ranges.ravel(), limits), ends)
    ends[lanes] = np.nan

    flat = np.zeros(2 * size, bool)
    wide = np.flatnonzero((distance > 0.02 * polytope.scale[parameter]) & ~hidden)
    if len(wide):
        halfway = (estimate + inside_points[wide]) / 2
        flat[wide] = score_at(wide, distance[wide] / 2, halfway)[0] < 0.01
    return Profile(ends.reshape(2, -1), open_ended.reshape(2, -1), flat.reshape(2, -1), best[1])


def _next_distance(inside: np.ndarray, outside: np.ndarray, bisect: bool) -> np.ndarray:
    onward = inside[0] * np.minimum(1.02 * EDGE / inside[1], 5.0)
    secant = (EDGE - inside[1]) / (outside[1] - inside[1])
    share = 0.5 if bisect else np.where(np.isfinite(outside[1]), secant, 0.5)
    return np.where(np.isinf(outside[0]), onward, inside[0] + share * (outside[0] - inside[0]))
