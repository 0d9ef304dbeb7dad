"""These codes say how an allele ends. A sweep reads them without importing the solvers."""

from enum import IntEnum


class Ending(IntEnum):
    """An ending is what becomes of the mutant at last. With UNKNOWN, the status says why."""

    UNKNOWN = -1
    LOST = 0
    MIXED = 1
    FIXED = 2


class LongRunEnding(IntEnum):
    """This is what becomes of the mutant at one of two loci. With UNKNOWN, the status says why.

    WIDENING means swings that still grew when an allele had become rarer than 1e-30. Where they
    would end cannot be told, so the status is UNDECIDED.
    """

    UNKNOWN = -1
    LOST = 0
    MIXED = 1
    FIXED = 2
    CYCLE = 3
    WIDENING = 4
