"""A fit's verdict says whether the allele has the efficiency that it needs."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qcjax.analysis.margins import AIMS
from qcjax.analysis.regimes import Regime, classify
from qcjax.fitting.efficiency import Need, efficiency_name, needs
from qcjax.fitting.evidence import FAILED, Estimate, Evidence, dominance_words
from qcjax.models.base import Model, acts_in_queen
from qcjax.models.response import pure_phenotypes
from qcjax.stories.acts import sterilised_share

# What the allele does if a criterion is met, and if it is not.
WORDS = {"invasion": ("invades", "does not invade"), "stability": ("is stable", "is not stable")}


class Requirement(NamedTuple):
    """A requirement sets one criterion, invasion or stability, against the data.

    Attributes:
        estimated: The efficiency with the trait, over that without.
        needed: The ratio at which the criterion is just met.
        difference: The first less the second.
        needs_more: Whether the allele needs more than that ratio, and not less.
        met: Whether it is met, or None if the 95% interval allows both or the fit failed.
    """

    estimated: Estimate
    needed: Estimate
    difference: Estimate
    needs_more: bool
    met: bool | None

    def words(
        self, allele: str, criterion: str, quantity: str, is_compared: bool, is_answered: bool
    ) -> str:
        """Return what is needed, and if asked also how the data compare, and the answer."""
        aim, (yes, no) = AIMS[criterion].capitalize(), WORDS[criterion]
        difference, side = self.difference.words("+.3g"), "more" if self.needs_more else "less"
        if quantity == "margin":
            said = f"needs a margin above 0, and has {difference}"
        elif np.isnan(self.needed.value):
            said = "needs an efficiency that could not be found"
        elif not 0 < self.needed.value < np.inf:
            said = "has no threshold in this efficiency, at the estimate"
        else:
            said = f"needs {side} than {self.needed.words()}"
            said += f". The difference is {difference}" * is_compared
        answers = {True: f"it {yes}", False: f"it {no}", None: "the data cannot tell"}
        return f"{aim}, {allele} {said}{f': {answers[self.met]}' * (is_compared and is_answered)}."


@dataclasses.dataclass(frozen=True)
class FitVerdict:
    """This is the result of `Fit.verdict`. Print it for the answer in words.

    Attributes:
        n: The mating number at which it holds.
        quantity: The ratio of efficiencies that is compared, or "margin" for an allele with none.
        invasion: What invading needs, and whether the data show it.
        stability: The same, for being stable when fixed.
        regime: The fitted model's regime.
        caveats: What the verdict hangs on, besides chance.
        dominance: The dominance at which it holds.
        sentence: The result and all that it assumes, for a paper.
    """

    n: float
    quantity: str
    invasion: Requirement
    stability: Requirement
    regime: Regime
    caveats: tuple[str, ...]
    dominance: float
    sentence: str

    @property
    def decided(self) -> bool:
        """Return whether the data rule out every other regime."""
        return all(requirement.met is not None for requirement in self.requirements.values())

    @property
    def requirements(self) -> dict[str, Requirement]:
        return {"invasion": self.invasion, "stability": self.stability}

    def table(self) -> pd.DataFrame:
        """Return a table with a row for each criterion."""
        return requirements_table({"n": self.n, "dominance": self.dominance}, self.requirements)

    def __repr__(self) -> str:
        return f"{details_of(self)}\n{self.sentence}"


def details_of(verdict: FitVerdict) -> str:
    """Return the verdict in words, without its closing sentence."""
    return "\n  ".join([*_lines(verdict), *(f"but {caveat}" for caveat in verdict.caveats)])


def _lines(verdict: FitVerdict) -> Iterator[str]:
    has_intervals = not np.isnan(verdict.invasion.estimated.low)
    has_failed, best = FAILED in verdict.caveats, verdict.regime.name
    allele = _allele_words(verdict.dominance)
    yield f"For n = {verdict.n:g} and {allele}{', with 95% intervals' * has_intervals}:"
    if verdict.quantity != "margin":
        yield f"The efficiency {verdict.quantity} is {verdict.invasion.estimated.words()}."
    for criterion, requirement in verdict.requirements.items():
        is_answered = has_intervals and not has_failed
        yield requirement.words("the allele", criterion, verdict.quantity, True, is_answered)
    if has_failed:
        yield "Verdict: none, as THE FIT FAILED."
    elif verdict.decided:
        yield f"Verdict: {best}."
    else:
        why = "the data allow another regime" if has_intervals else "it has no interval"
        yield f"Verdict: undecided. The best estimate is {best}, but {why}."


def requirements_table(
    about: Mapping[str, object], requirements: Mapping[str, Requirement]
) -> pd.DataFrame:
    """Return a row for each requirement, which begins with these columns."""
    rows = []
    for criterion, requirement in requirements.items():
        row = {**about, "criterion": criterion}
        for name in ("estimated", "needed", "difference"):
            columns = (name, f"{name}_low", f"{name}_high")
            row |= zip(columns, getattr(requirement, name), strict=True)
        met = {True: "yes", False: "no", None: "undecided"}[requirement.met]
        rows.append(row | {"needs": "more" if requirement.needs_more else "less", "met": met})
    return pd.DataFrame(rows)


def verdict(evidence: Evidence) -> FitVerdict:
    """Return the verdict. Without a bootstrap it has no intervals, and decides nothing."""
    model, (found, unlimited) = evidence.model, evidence.at_each(needs)
    invasion, stability = (requirement_of(evidence, found[k], unlimited[k]) for k in WORDS)
    regime, (assumed, levels) = Regime(int(classify(model).regime)), assumptions(evidence)
    is_decided = None not in (invasion.met, stability.met)
    answer = regime.name if is_decided else f"undecided (best estimate {regime.name})"
    caveats = evidence.caveats(levels)
    if evidence.p_0 is not None:
        caveats += (f"it assumes p_0 = {evidence.p_0:g}: the story tries others",)
    return FitVerdict(
        float(model.n),
        efficiency_name(model) or "margin",
        invasion,
        stability,
        regime,
        caveats,
        float(model.dominance),
        evidence.sentence(f"the verdict is {answer}", assumed, levels),
    )


def assumptions(evidence: Evidence) -> tuple[list[str], tuple[float, ...]]:
    """Return in words what a verdict assumes, and the z of its two alleles."""
    model = evidence.model
    assumed = [f"n = {model.n:g}", _allele_words(float(model.dominance))]
    assumed += [] if evidence.p_0 is None else [f"p_0 = {evidence.p_0:g}"]
    if evidence.groups is None and not acts_in_queen(model):
        levels = _levels(model)
        return [*assumed, "z = {:.3g} in residents and {:.3g} in mutants".format(*levels)], levels
    z = sterilised_share(*(phenotype.p for phenotype in pure_phenotypes(model)))
    return [*assumed, f"that control takes z from 0 to {z:.3g}"] if z > 0 else assumed, ()


def _levels(model: Model) -> tuple[float, float]:
    own = model.parameters
    return float(own.get("z_resident", 0.0)), float(own.get("z_mutant", 1.0))


def _allele_words(dominance: float) -> str:
    words = dominance_words(dominance, "allele")
    return f"{'an' if words.startswith('a') else 'a'} {words}"


def requirement_of(evidence: Evidence, need: Need, unlimited: Need) -> Requirement:
    """Return a criterion's estimates, from the two results of `Evidence.at_each`."""
    has, needed, direction, margins = map(np.asarray, (*unlimited[:3], need.margin))
    # Where the threshold lies beyond the search, only the margin knows which side the allele is on.
    is_beyond = np.isinf(needed)
    side = np.where(margins * direction > 0, np.inf, -np.inf)
    difference = np.where(is_beyond, side, has - np.where(is_beyond, 0.0, needed))
    needs_more, met = bool(direction[0] > 0), evidence.is_positive(margins)
    estimate = evidence.estimate
    return Requirement(estimate(has), estimate(needed), estimate(difference), needs_more, met)
