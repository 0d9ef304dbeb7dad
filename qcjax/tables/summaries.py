"""Rows that sum up other rows, known by their numbers, wherever they stand.

A row is compared with statistics of each block of rows that it could sum up. The chance that a
colony would agree as well by accident, times the number of such comparisons, is the number of false
alarms to expect. If that is tiny the row is a summary, and if it is merely small the user is asked.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from qcjax.tables.looks import Looks
from qcjax.tables.statistics import COMMON, STATISTICS, chances_of, is_symmetric, statistics_of

# The false alarms that are allowed, by a row's oddness: to leave it out, and to ask about it.
SURE = (1e-4, 1e-3, 0.01)
DOUBTFUL = (0.02, 0.04, 0.1)
# In a longer table, an ordinary row is only compared if it is at an end or has a largest value.
SHORT_TABLE = 150
# The limit on rows compared, times rows in the table.
MOST_WORK = 5_000_000
MOST_GROUPS = 20
PASSES = 3


class Finding(NamedTuple):
    """That a row equals a statistic of a block of rows. The greatest is the best."""

    sure: bool
    surprise: float
    statistic: str
    block: tuple[int, int, int]  # Its first row, its last, and how many it has.


def find_summaries(
    values: np.ndarray, errors: np.ndarray, looks: Looks, keep: Collection[int], designed: bool
) -> dict[int, Finding]:
    """By row, what each summary sums up. `values` and their rounding `errors` are [rows, columns].

    The rows in `keep` are data. So are all that look ordinary, if the values were `designed`.
    """
    search = _Search(values, errors, looks)
    rows = [row for row in search.candidates(designed) if row not in keep]
    found: dict[int, Finding] = {}
    # A summary may only show once others are out of the way, which may be above it or below.
    for turn in range(PASSES):
        before = search.is_data.sum()
        for row in sorted(rows, key=lambda row: (-looks.oddness[row], row * (-1) ** turn)):
            if search.is_data[row] and (finding := max(search.findings(row), default=None)):
                found[row], search.is_data[row] = finding, not finding.sure
                search.is_border[row] = True
            elif search.is_data[row]:
                found.pop(row, None)
        if search.is_data.sum() == before and (turn or not looks.oddness.any()):
            break
    return found


class _Search:
    def __init__(self, values: np.ndarray, errors: np.ndarray, looks: Looks) -> None:
        self.values, self.errors, self.looks = values, errors, looks
        self.has_values = ~np.isnan(values).all(axis=1)
        self.is_data = self.has_values.copy()
        self.is_border = looks.oddness > 1
        self.index = np.arange(len(values))
        self.is_whole = ~(values[looks.oddness == 0] % 1 > 0).any(axis=0)
        self.as_odd = [np.sum(self.has_values & (looks.oddness >= k)) for k in range(3)]

    def candidates(self, designed: bool) -> list[int]:
        rows = np.flatnonzero(self.has_values)
        marked = np.zeros(len(self.values), bool)
        if not designed and len(rows):
            marked[rows if len(rows) <= SHORT_TABLE else np.r_[rows[:3], rows[-3:]]] = True
            marked[np.nan_to_num(self.values, nan=-np.inf).argmax(axis=0)] = True
        rank = (self.looks.oddness + 2 * self.looks.named + 0.5 * marked)[rows]
        # Among equals, those nearest an end of the table come first.
        order = np.lexsort((np.minimum(rows, len(marked) - rows), -rank))
        return rows[order[rank[order] > 0]][: max(MOST_WORK // len(marked), 8)].tolist()

    def blocks(self, row: int) -> Iterator[np.ndarray]:
        """The sets of rows that this one may sum up, starting with all the others."""
        others = self.is_data & (self.index != row)
        yield others
        if self.looks.oddness.any():
            yield others & (self.looks.oddness == 0)
            yield others & (self.looks.oddness < 2)
        sections = np.cumsum(self.is_border)
        for side, nearest in ((self.index < row, -1), (self.index > row, 0)):
            yield others & side
            plain = others & side & ~self.is_border
            if plain.any():
                neighbour = np.flatnonzero(plain)[nearest]
                yield plain & (sections == sections[neighbour])
                for codes in self.looks.groups:
                    runs = np.cumsum(np.r_[0, np.diff(codes) != 0])
                    yield plain & (runs == runs[neighbour])
        for codes in self.looks.groups:
            plain = others & ~self.is_border
            groups = np.unique(codes[plain]) if self.looks.oddness[row] else ()
            for code in {codes[row], *(groups if len(groups) <= MOST_GROUPS else ())}:
                yield plain & (codes == code)

    def findings(self, row: int) -> Iterator[Finding]:
        oddness, named = self.looks.oddness[row], self.looks.named[row]
        plain = self.is_data & (self.looks.oddness == 0) & (self.index != row)
        blocks = {
            (int(rows[0]), int(rows[-1]), len(rows)): rows
            for rows in map(np.flatnonzero, self.blocks(row))
            if len(rows)
        }
        for (first, last, size), rows in blocks.items():
            at_end, is_all = not first < row < last, plain[rows].sum() == plain.sum()
            beside = at_end and not plain[min(row, last + 1) : max(row, first)].any()
            if size == 1 and not (beside and oddness == 2):
                continue
            # Most summaries are of a whole table, and stand at one of its two ends.
            tries = 1 if named else self.as_odd[oddness]
            tries = (min(tries, 2) if at_end else tries) if is_all else tries * len(blocks)
            for statistic, chances, complete in self.matches(row, self.values[rows]):
                usual, several = statistic in ("sum", "mean"), np.sum(chances < 1) > 1
                if not (several or named or is_all or (usual and beside)):
                    continue
                alarms = chances.prod() * tries * (2 if usual else 6) * (1 if complete else 10)
                # A colony may well be average, and one number alone is little to go by.
                central = statistic == "mean" or statistic in COMMON
                credible = (not central or (oddness and at_end)) and several and size + oddness > 2
                # To be as large as three colonies together is odd in itself.
                odd = 2 if oddness and statistic == "sum" and size > 2 else oddness
                sure = complete and (credible or odd == 2) and alarms < SURE[odd]
                if named and oddness == 2 and (beside or is_all):
                    sure = alarms < SURE[2] or (complete and (usual or is_all or alarms < 1))
                if sure or alarms < DOUBTFUL[oddness]:
                    yield Finding(bool(sure), -float(alarms), statistic, (first, last, size))

    def matches(self, row: int, block: np.ndarray) -> Iterator[tuple[str, np.ndarray, bool]]:
        """Statistics that the row equals, the chance in each column, and whether all agree."""
        own, error, oddness = self.values[row], self.errors[row], self.looks.oddness[row]
        table = statistics_of(block)
        hits = abs(table - own) <= error
        if not hits.any():
            return
        others = self.values[self.is_data & (self.index != row)]
        low, high = np.fmin.reduce(others), np.fmax.reduce(others)
        chances = chances_of(own, error, others)
        for statistic, hit in zip(STATISTICS, hits, strict=True):
            agrees = hit | np.isnan(own)
            if statistic == "sum":
                # A row of totals has a mean, or a pooled share, where a sum would be senseless.
                agrees |= hits[1] | (~self.is_whole & (low <= own) & (own <= high))
            elif statistic in ("mean", "median") and not oddness:
                hit = hit & ~is_symmetric(block)
            if statistic in COMMON[1:] and oddness < 2 and not self.looks.named[row]:
                continue
            if hit.any() and (agrees.all() or (statistic == "sum" and len(block) > 2)):
                yield statistic, chances[hit], bool(agrees.all())
