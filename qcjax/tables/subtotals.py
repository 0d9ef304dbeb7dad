"""A summary at the same place in every group of rows.

Among the rows of single workers, a subtotal has one small number, which proves nothing. That the
last row of one colony after another is the sum or the mean of the rest does.
"""

import itertools

import numpy as np

from qcjax.tables.statistics import STATISTICS, statistics_of
from qcjax.tables.summaries import DOUBTFUL, SURE, Finding

# A group may have this many rows of summaries. The evidence is taken from the first groups.
MOST_SUMMARIES, MOST_GROUPS = 3, 30
# The share of groups that are expected to show a pattern, if there is one.
REGULARITY = 0.9
TRIES = 2 * 2 * MOST_SUMMARIES


def find_subtotals(
    values: np.ndarray, errors: np.ndarray, labels: np.ndarray
) -> dict[int, Finding]:
    """By row, the summaries that end or begin the runs of equal `labels`."""
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    edges = np.r_[0, np.flatnonzero(np.diff(labels[rows])) + 1, len(rows)]
    runs = [rows[edges[i] : edges[i + 1]] for i in np.flatnonzero(np.diff(edges) > 2)]
    for step, depth in itertools.product((1, -1), range(MOST_SUMMARIES, 0, -1)):
        groups = [
            (run[::step][:-depth], run[::step][-depth:]) for run in runs if len(run) > depth + 1
        ]
        if len(groups) < 2:
            continue
        alarms = TRIES * _chance(values, errors, groups[:MOST_GROUPS])
        if alarms >= DOUBTFUL[0]:
            continue
        found = {}
        for block, summaries in groups:
            table = statistics_of(values[block])
            extent = int(block.min()), int(block.max()), len(block)
            for row in summaries:
                for which in np.flatnonzero(_agreement(table, values[row], errors[row]))[:1]:
                    found[int(row)] = Finding(alarms < SURE[0], -alarms, STATISTICS[which], extent)
        return found
    return {}


def _agreement(table: np.ndarray, own: np.ndarray, error: np.ndarray) -> np.ndarray:
    """By statistic. Beside a sum, the colony's own values may be repeated, and equal their mean."""
    hits = abs(table - own) <= error
    agrees = (hits | np.isnan(own)).all(axis=1)
    return np.r_[(hits[0] | hits[1] | np.isnan(own)).all() and not agrees[1], agrees[1:]]


def _chance(
    values: np.ndarray, errors: np.ndarray, groups: list[tuple[np.ndarray, np.ndarray]]
) -> float:
    """The odds that each block is followed by its sum or mean by accident, and not by design."""
    odds = 1.0
    for block, (row, *_) in groups:
        if not _agreement(statistics_of(values[block]), values[row], errors[row])[:2].any():
            odds /= 1 - REGULARITY
            continue
        # A value that the block has too may be there because the rows were sorted.
        seen = (abs(values[block] - values[row]) <= errors[row]).any(axis=0)
        if not (seen | np.isnan(values[row])).all():
            odds /= REGULARITY * (len(block) + 1)
    return odds
