"""Rows that sum up other rows, known by their numbers, wherever they stand.

A row is compared with statistics of each block of rows that it could sum up. The chance that a
colony would agree as well by accident, times the number of such comparisons, is the number of false
alarms to expect. If that is tiny the row is a summary, and if it is merely small the user is asked.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from qcjax.tables.looks import Looks

# The false alarms that are allowed, by a row's oddness: to leave it out, and to ask about it.
SURE = (1e-4, 3e-3, 0.1)
DOUBTFUL = (0.01, 0.1, 1.0)
# In a longer table, an ordinary row is only compared if it is at an end or has a largest value.
SHORT_TABLE = 150
# The limit on rows compared, times rows in the table.
MOST_WORK = 5_000_000
MOST_GROUPS = 20
PASSES = 3

SPREADS = ("standard deviation", "standard error", "variance")
# An ordinary row often equals one of these.
COMMON = ("median", "minimum", "maximum", "number", "range")
STATISTICS = ("sum", "mean", *SPREADS, "standard deviation", *COMMON)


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
        oddness, seen = self.looks.oddness[row], set()
        for i, block in enumerate(self.blocks(row)):
            rows = np.flatnonzero(block)
            extent = (int(rows[0]), int(rows[-1]), len(rows)) if len(rows) else (0, 0, 0)
            if len(rows) < (1 if oddness == 2 else 2) or extent in seen:
                continue
            seen.add(extent)
            at_end = not extent[0] < row < extent[1]
            # Summaries of a whole table mostly stand at one of its two ends.
            tries = self.as_odd[oddness] * (1 if oddness == 2 else 2 if i == 0 else 8)
            tries = min(tries, 4) if (i == 0 and at_end) or oddness == 2 else tries
            for statistic, chance, complete in self.matches(row, self.values[rows]):
                alarms = chance * tries * (1 if complete else 10)
                central = statistic == "mean" or statistic in COMMON
                credible = oddness == 2 or not central or (oddness == 1 and at_end)
                sure = complete and credible and alarms < SURE[oddness]
                sure &= oddness > 0 or len(rows) > 2
                if self.looks.named[row] and oddness == 2:
                    sure |= (complete and at_end) or (statistic == "sum" and alarms < SURE[1])
                if sure or alarms < DOUBTFUL[oddness]:
                    yield Finding(bool(sure), -alarms, statistic, extent)

    def matches(self, row: int, block: np.ndarray) -> Iterator[tuple[str, float, bool]]:
        """Statistics that the row equals, each with its chance, and whether all columns agree."""
        own, error, oddness = self.values[row], self.errors[row], self.looks.oddness[row]
        table = _statistics(block)
        hits = abs(table - own) <= error
        if not hits.any():
            return
        others = self.values[self.is_data & (self.index != row)]
        low, high = np.fmin.reduce(others), np.fmax.reduce(others)
        width = np.fmax(high, own) - np.fmin(low, own) + 2 * error
        as_near = (abs(others - own) <= error).sum(axis=0) / (~np.isnan(others)).sum(axis=0).clip(1)
        chances = np.fmax(as_near, 2 * error / width)
        for statistic, hit in zip(STATISTICS, hits, strict=True):
            agrees = hit | np.isnan(own)
            if statistic == "sum":
                # A row of totals has a mean, or a pooled share, where a sum would be senseless.
                agrees |= hits[1] | (~self.is_whole & (low <= own) & (own <= high))
            elif statistic == "mean" and not oddness:
                hit = hit & ~_is_symmetric(block)
            if statistic in COMMON and oddness < 2 and not self.looks.named[row]:
                continue
            if hit.any() and (agrees.all() or (statistic == "sum" and len(block) > 2)):
                yield statistic, float(chances[hit].prod()), bool(agrees.all())


def _statistics(block: np.ndarray) -> np.ndarray:
    """[STATISTICS, columns], without the missing values."""
    ordered, count = np.sort(block, axis=0), (~np.isnan(block)).sum(axis=0)
    columns = np.arange(block.shape[1])
    with np.errstate(all="ignore"):
        total = np.where(count, np.nansum(block, axis=0), np.nan)
        squares = np.nansum((block - total / count) ** 2, axis=0)
        variance = squares / np.where(count > 1, count - 1, np.nan)
        spreads = variance**0.5, (variance / count) ** 0.5, variance, (squares / count) ** 0.5
    median = (ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2
    low, high = ordered[0], ordered[count - 1, columns]
    return np.array([total, total / count, *spreads, median, low, high, count, high - low])


def _is_symmetric(block: np.ndarray) -> np.ndarray:
    """By column. Evenly spaced values have their mean among them, which is no evidence."""
    pairs = np.sort(block, axis=0) - np.sort(-block, axis=0)
    return np.asarray(np.isclose(np.fmin.reduce(pairs), np.fmax.reduce(pairs)))
