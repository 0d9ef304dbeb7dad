"""Verdicts and stories rest on a fit's evidence: its model, its replicates and their caveats."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.core.parameters import declarations
from qcjax.core.types import Floats, Tree
from qcjax.fitting.bootstrap import (
    Bootstrap,
    Replicates,
    at_each,
    caveats_of,
    central_range,
    has_tails,
    with_replicates,
    without_limits,
)
from qcjax.fitting.groups import Groups
from qcjax.models.base import DOMINANCE_WORDS, Model, curves_of
from qcjax.models.response import field_of, shaping

FAILED = "the fit did not converge, so do not rely on this"
MISFIT = "the model does not fit the data, so do not rely on this"
# A curve may be read this far beyond the colonies' z without a warning.
REACH = 0.1

# The value at the estimate, and then in each replicate.
PerModel = Float[np.ndarray, " models"]


class Estimate(NamedTuple):
    """An estimate is a value, and the ends of its 95% interval."""

    value: float
    low: float
    high: float

    def words(self, form: str = ".4g") -> str:
        known = np.isnan(self.low) or self.low == self.high
        return f"{self.value:{form}}" + (
            "" if known else f" ({self.low:{form}} to {self.high:{form}})"
        )


class Evidence(NamedTuple):
    """This is all that a verdict needs of a fit.

    Attributes:
        model: The fitted model.
        free: The parameters that were fitted.
        bootstrap: Their replicates. Without any there are no intervals, and nothing is decided.
        doubts: `FAILED` and `MISFIT`, if they apply.
        undetermined: The parameters about which the data say nothing.
        z: The least and the greatest z of the colonies that inform the curves, if any do.
        groups: The experiment among the data, if there is one.
        finding: The effect that was estimated, in words.
    """

    model: Model
    free: list[str]
    bootstrap: Bootstrap | None
    doubts: list[str]
    undetermined: list[str]
    z: tuple[float, float] | None
    groups: Groups | None
    finding: str

    @property
    def may_decide(self) -> bool:
        return (
            self.bootstrap is not None and has_tails(self.bootstrap) and FAILED not in self.doubts
        )

    @property
    def p_0(self) -> float | None:
        """Return the p_0 through which p and p_mut follow from z, if they do."""
        return None if self.groups is None or self.groups.p_0 is None else float(self.groups.p_0)

    def assuming(self, values: Mapping[str, object]) -> Self:
        """Return the evidence with these values in the estimate and in every replicate."""
        given = {name: value for name, value in values.items() if value is not None}
        numbers = self.model.replace(given).parameters
        return self.changing(list(given), lambda name, old: 0 * old + numbers[name])

    def changing(self, names: list[str], change: Callable[[str, Floats], Floats]) -> Self:
        """Return the evidence with these parameters changed alike, wherever they stand."""
        model = self.model.replace({k: change(k, self.model.parameters[k]) for k in names})

        def changed(replicates: Replicates) -> Replicates:
            return {k: np.asarray(change(k, v)) if k in names else v for k, v in replicates.items()}

        bootstrap = self.bootstrap and with_replicates(self.bootstrap, model, changed)
        return self._replace(model=model, bootstrap=bootstrap)

    def at_each(self, function: Callable[..., Tree], *arguments: object) -> tuple[Tree, Tree]:
        """Return a function of the model, at the estimate and then in each replicate.

        The first result is for them as they stand, and the second as if the search had no limits.
        """

        def evaluate(replicates: Replicates) -> Tree:
            own = self.model.parameters
            values = {k: np.append(own[k], replicates.get(k, [])) for k in self.free}
            return at_each(self.model, values, function, *arguments)

        if self.bootstrap is None:
            return (evaluate({}),) * 2
        return without_limits(self.bootstrap, evaluate)

    def estimate(self, values: PerModel) -> Estimate:
        best = float(values[0])
        if self.bootstrap is None:
            return Estimate(best, np.nan, np.nan)
        low, high = central_range(values[1:], self.bootstrap.failed)
        return Estimate(best, min(float(low), best), max(float(high), best))

    def is_positive(self, values: PerModel) -> bool | None:
        """Return whether a quantity is above 0, or None if its interval allows either."""
        interval = self.estimate(values)
        if not self.may_decide or np.isnan(interval).any():
            return None
        return True if min(interval) > 0 else False if max(interval) < 0 else None

    def held(self) -> list[str]:
        """Return the curves, or else the ends of an allele's effect, that count as known."""
        held = [name for name in curves_of(self.model) if not shaping(self.model, name, self.free)]
        for name, own in declarations(self.model).items():
            is_effect = own.at == 1 or (own.at == 0 and own.role in ("share", "allocation"))
            held += [name] * (is_effect and field_of(name) == name and name not in self.free)
        return held

    def beyond(self, levels: tuple[float, ...]) -> str:
        """Return in words those of these z that lie outside the colonies', or nothing."""
        low, high = self.z or (-np.inf, np.inf)
        outside = [f"{z:.3g}" for z in sorted({*levels}) if not low - REACH <= z <= high + REACH]
        words = f"z = {' and '.join(outside)}, outside the colonies' z of {low:.3g} to {high:.3g}"
        return words if outside else ""

    def caveats(self, levels: tuple[float, ...]) -> tuple[str, ...]:
        """Return what a verdict that reads the curves between these z hangs on, besides chance."""
        found = [*self.doubts, *(f"{k} was held fixed, and counts as known" for k in self.held())]
        if beyond := self.beyond(levels):
            found.append(f"it extrapolates: it reads the curves at {beyond}")
        return (*found, *(() if self.bootstrap is None else caveats_of(self.bootstrap)))

    def sentence(self, conclusion: str, assumed: list[str], levels: tuple[float, ...]) -> str:
        """Return the finding, the conclusion and all that it assumes, as one sentence."""
        if FAILED in self.doubts:
            return "The fit failed, so there is no result to report."
        assumed = [*assumed, *(f"that {name} is as given" for name in self.held())]
        if beyond := self.beyond(levels):
            assumed.append(f"that the curves hold at {beyond}")
        listed = ", ".join(assumed[:-1]) + f", and {assumed[-1]}"
        misfit = "; but the model does not fit the data" * (MISFIT in self.doubts)
        return f"{self.finding}; {conclusion}, assuming {listed}{misfit}."


def dominance_words(dominance: float, allele: str) -> str:
    """Return words such as "recessive resistance", or "control with a dominance of 0.3"."""
    for word, number in DOMINANCE_WORDS.items():
        if dominance == number:
            return f"{word} {allele}"
    return f"{allele} with a dominance of {dominance:.3g}"


class Tabulated(Protocol):
    def table(self) -> pd.DataFrame: ...


Answer = TypeVar("Answer", bound=Tabulated)


class Answers(tuple[Answer, ...]):
    """These are the verdicts or the stories of one fit, for each n and then each dominance."""

    def table(self) -> pd.DataFrame:
        """Return all their tables as one."""
        return pd.concat([answer.table() for answer in self], ignore_index=True)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self))
