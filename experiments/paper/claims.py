"""A statement of the paper's, beside what was computed."""

from typing import Any, NamedTuple

import numpy as np

AGREEMENT = 1e-9


class Claim(NamedTuple):
    source: str
    statement: str
    computed: str
    holds: bool


def agreement(source: str, statement: str, gaps: Any) -> Claim:
    """Holds if every gap is tiny. A NaN, from a point that failed, does not hold."""
    largest = float(np.max(np.abs(np.asarray(gaps))))
    computed = f"largest gap {largest:.0e} at {np.size(gaps):,} points"
    return Claim(source, statement, computed, largest < AGREEMENT)


def as_table(claims: list[Claim]) -> str:
    rows = [("Source", "Statement", "Computed", "Holds"), ("---",) * 4]
    rows += [(*claim[:3], "yes" if claim.holds else "**NO**") for claim in claims]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
