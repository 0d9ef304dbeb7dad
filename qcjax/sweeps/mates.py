"""A sweep over n in groups, so that a point with few mates does not pay for the largest."""

from typing import NamedTuple

import numpy as np

from qcjax.core.rules import MAX_MATES
from qcjax.sweeps.factors import Factor, Table

# A group ends at each of these. Its cheapest point then pays at most about three times its due.
GROUP_ENDS = (3, 10, 30, 80)
# Each group is compiled apart, which a smaller sweep would not repay.
FEWEST_POINTS_TO_GROUP = 4096


class Mates(NamedTuple):
    """The number of mates that a group's arrays hold, and whether all its points have just that."""

    most: int
    is_exact: bool = False


def all_in_one(factor: Factor) -> Mates:
    return Mates(int(np.ceil(np.clip(factor.largest("n"), 1, MAX_MATES))))


def in_groups(factor: Factor) -> list[Mates]:
    """The groups for the factor that sets n, in ascending order."""
    is_listed = isinstance(factor, Table)
    n = np.unique(factor.values()["n"]) if is_listed else np.arange(all_in_one(factor).most) + 1
    groups = np.split(n, np.searchsorted(n, GROUP_ENDS, side="right"))
    return [
        Mates(int(np.ceil(group[-1])), bool(is_listed and group[0] == np.ceil(group[-1])))
        for group in groups
        if len(group)
    ]


def group_of(n: np.ndarray, groups: list[Mates]) -> np.ndarray:
    return np.searchsorted([group.most for group in groups[:-1]], n)
