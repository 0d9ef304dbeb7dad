"""What a parameter stands for, and so which values it may have. Nothing here needs JAX."""

import math
from typing import Any, NamedTuple

from qcjax.core.errors import unknown_name
from qcjax.core.rules import FRACTION, MAX_MATES, Number, Rule, finite, positive

DOMINANCE_WORDS = {"recessive": 0.0, "dominant": 1.0}
ENDS_AT_ONE = "1: when all workers are sterile, the queen lays every male"
NO_EFFICIENCY = "cannot be Competition, which is a share of males: use it for p_z"
RANGES = {
    "share": (0.0, 1.0),
    "efficiency": (0.0, math.inf),
    "count": (1.0, float(MAX_MATES)),
    "exponent": (0.0, math.inf),
    "ratio": (0.0, math.inf),
    "height": (-math.inf, math.inf),
    "number": (-math.inf, math.inf),
}


class Declaration(NamedTuple):
    """The arguments of `parameter`."""

    role: str = "number"
    low: float = -math.inf
    high: float = math.inf
    at: int | None = None
    label: str | None = None

    def rule(self, name: str, value: Number) -> Rule:
        low, high = self.low, self.high
        if (low, high) == RANGES["number"]:
            return finite(name, value)
        excludes_zero = low == 0 and self.role in ("efficiency", "exponent")
        if excludes_zero and high == math.inf:
            return positive(name, value)
        holds = (value > 0 if excludes_zero else value >= low) & (value <= high)
        words = FRACTION if (low, high) == (0, 1) else f"between {low:g} and {high:g}"
        if math.isinf(high - low):
            holds &= abs(value) < math.inf
            words = (
                f"finite, and {low:g} or more" if high > 1e308 else f"finite, and {high:g} or less"
            )
        return Rule(name, value, holds, words + ", and not 0" * excludes_zero)

    def within(self, curve: "Declaration") -> "Declaration":
        """A curve's height takes the role and the range of the curve itself."""
        if self.role != "height":
            return self._replace(at=None)
        low, high = max(self.low, curve.low), min(self.high, curve.high)
        return self._replace(role=curve.role, low=low, high=high)


def ends_at_one(name: str, share: Number) -> Rule:
    return Rule(name, share, abs(share - 1) <= 1e-12, ENDS_AT_ONE)


def of_role(role: str) -> Declaration:
    return Declaration(role, *RANGES[role])


def is_dominance(name: str) -> bool:
    return name in ("dominance", "control_dominance", "worker_dominance")


def dominance_number(dominance: Any) -> Any:
    if not isinstance(dominance, str):
        return dominance
    if dominance.lower() not in DOMINANCE_WORDS:
        raise unknown_name("dominance", dominance, [*DOMINANCE_WORDS, "a number from 0 to 1"])
    return DOMINANCE_WORDS[dominance.lower()]
