"""A fit's story answers the paper's question: is queen control coercion, or an honest signal?"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int8

from qcjax.core import checks
from qcjax.core.parameters import declarations
from qcjax.core.types import Floats, Scalar
from qcjax.fitting.bootstrap import percent
from qcjax.fitting.efficiency import Need, efficiency_name, needs_of
from qcjax.fitting.evidence import FAILED, Estimate, Evidence, dominance_words
from qcjax.fitting.groups import GROUP_SHARES
from qcjax.fitting.verdict import Requirement, requirement_of, requirements_table
from qcjax.models.alleles import WorkerModel, WorkerResistance
from qcjax.models.base import Model, dominance_number
from qcjax.stories.acts import acts_of
from qcjax.stories.verdicts import Verdict

# The values of p_0 across which a story is told, if no son was typed.
P_0 = (0.0, 0.25, 0.5, 0.75, 0.9)
# With fewer of the replicates than this, hidden mixed states leave a story undecided.
LEAST_SHARE = 0.875

ENDINGS = {
    Verdict.CONTROL_FAILS: "control cannot invade",
    Verdict.CONTROL_MIXED: "control invades, but does not fix",
    Verdict.COERCIVE: "control invades and holds, and then the workers' resistance undoes it",
    Verdict.HONEST_SIGNAL: "control invades and holds, and the workers do not resist",
    Verdict.RESISTANCE_MIXED: "control invades and holds, and resistance spreads but does not fix",
    Verdict.RESISTANCE_BISTABLE: "control invades and holds, and resistance holds only if common",
}


@dataclasses.dataclass(frozen=True)
class FitStory:
    """This is the result of `Fit.story`. Print it for the answer in words.

    Attributes:
        verdict: How the story ends at the best estimate. It is UNKNOWN if the treatment suppressed
            no worker there, or if the data lack something that the story needs.
        decided: Whether the data rule out every other ending.
        shares: The share of replicates with each verdict. Without a bootstrap, it is empty.
        n: The mating number that is assumed.
        queen_dominance: The dominance of control that is assumed.
        worker_dominance: That of resistance.
        p_0: The queen's share of males with no sterile worker, if that had to be assumed.
        across_p_0: In that case, the story for each of several values.
        rise: How much control raises the queen's share of males.
        suppressed: Whether that is above 0, or None if its 95% interval allows either.
        z: The sterile share of the workers under control, and then under resistance.
        quantity: The ratio of efficiencies that is compared.
        requirements: What "control_invasion", "control_stability", "resistance_invasion" and
            "resistance_stability" each need, and whether the data show it.
        caveats: What the story hangs on, besides chance.
        sentence: The result and all that it assumes, for a paper.
    """

    verdict: Verdict
    decided: bool
    shares: dict[Verdict, float]
    n: float
    queen_dominance: float
    worker_dominance: float
    p_0: float | None
    across_p_0: tuple["FitStory", ...]
    rise: Estimate
    suppressed: bool | None
    z: tuple[float, float]
    quantity: str
    requirements: dict[str, Requirement]
    caveats: tuple[str, ...]
    sentence: str
    _evidence: Evidence = dataclasses.field(compare=False)

    def table(self) -> pd.DataFrame:
        """Return a table with a row for each criterion, and for each p_0 if that is assumed."""
        tables = []
        for story in self.across_p_0 or [self]:
            about: dict[str, object] = {
                name: getattr(story, name) for name in ("n", "queen_dominance", "worker_dominance")
            }
            about |= {} if story.p_0 is None else {"p_0": story.p_0}
            about |= {"story": story.verdict.name, "decided": story.decided}
            about |= {"share": story.shares.get(story.verdict, np.nan)}
            tables.append(requirements_table(about, story.requirements))
        return pd.concat(tables, ignore_index=True)

    def __repr__(self) -> str:
        return f"{details_of(self)}\n{self.sentence}"


def details_of(story: FitStory) -> str:
    """Return the story in words, without its closing sentence."""
    return "\n  ".join([*_lines(story), *(f"but {caveat}" for caveat in story.caveats)])


def _lines(story: FitStory) -> Iterator[str]:
    evidence, is_whole = story._evidence, not lacking(story._evidence)
    intervals = ", with 95% intervals" * (evidence.bootstrap is not None)
    p_0 = [] if story.p_0 is None else [f"p_0 = {story.p_0:g}"]
    yield f"For {', '.join(_assumed(story) + p_0)}{intervals}:"
    rise = story.rise.words("+.3g")
    yield f"{_suppression(story)}. The queen's share of males changed by {rise}."
    has = story.requirements["control_invasion"].estimated
    if story.rise.value > 0 and story.quantity != "margin" and is_whole:
        yield f"The efficiency {story.quantity} is {has.words()}."
    for name, requirement in story.requirements.items() if story.rise.value > 0 else ():
        allele, criterion = name.split("_")
        is_answered = bool(intervals) and FAILED not in evidence.doubts
        yield requirement.words(allele, criterion, story.quantity, is_whole, is_answered)
    if evidence.bootstrap is not None and is_whole:
        yield f"Of the replicates: {_share_words(story, len(evidence.bootstrap))}."
    if story.across_p_0 and story.rise.value > 0:
        yield from _across_p_0(story)
    yield f"Story: {_conclusion(story)}."


def _across_p_0(story: FitStory) -> Iterator[str]:
    yield f"No son was typed, so p_0 is assumed. The answer changes at these {story.quantity}:"
    rows = [
        ["p_0", "control invades above", "and holds above", "resistance invades below", "story"]
    ]
    for each in story.across_p_0:
        needed = [own.needed.words(".3f") for own in each.requirements.values()]
        rows.append([f"{each.p_0:g}", *needed[:3], answer_of(each)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()


def _share_words(story: FitStory, replicates: int) -> str:
    ordered = sorted(story.shares.items(), key=lambda item: -item[1])
    names = {Verdict.UNKNOWN: "no suppression or no answer"}
    return ", ".join(
        f"{names.get(verdict, verdict.name)} {percent(share, replicates)}"
        for verdict, share in ordered
        if share
    )


def _suppression(story: FitStory) -> str:
    subject = "Control" if story._evidence.groups is None else "The treatment"
    if story.rise.value <= 0:
        return f"{subject} did not suppress the workers"
    if story.suppressed is None and story._evidence.may_decide:
        return f"{subject} did not suppress the workers by more than chance can explain"
    return f"{subject} suppressed the workers" + ", at the best estimate" * (not story.suppressed)


def answer_of(story: FitStory) -> str:
    """Return the story's ending in a word or two."""
    if story.decided:
        return story.verdict.name
    known = story.verdict != Verdict.UNKNOWN
    return "undecided" + f" (best estimate {story.verdict.name})" * known


def _conclusion(story: FitStory) -> str:
    evidence = story._evidence
    if FAILED in evidence.doubts:
        return "none, as THE FIT FAILED"
    if story.decided:
        return f"{story.verdict.name} ({ENDINGS[story.verdict]})"
    if story.suppressed is False:
        return f"none, as {_suppression(story).lower()}"
    if story.rise.value <= 0 or (story.suppressed is None and evidence.may_decide):
        why = _suppression(story).lower()
    elif unknown := lacking(evidence):
        why = f"the data do not determine {', '.join(unknown)}"
    elif _assumes_efficiency(evidence):
        has = story.requirements["control_invasion"].estimated.value
        why = f"no output was measured, and {story.quantity} = {has:.3g} is only assumed"
    elif not evidence.may_decide:
        why = "it has no sound interval"
    else:
        why = "the data allow another ending"
        if any(each.decided for each in story.across_p_0):
            why = "it hangs on p_0"
    return f"{answer_of(story)}, as {why}"


def _assumed(story: FitStory) -> list[str]:
    return [
        f"n = {story.n:g}",
        dominance_words(story.queen_dominance, "control"),
        dominance_words(story.worker_dominance, "resistance"),
    ]


def lacking(evidence: Evidence) -> list[str]:
    """Return the ends of the curves, or of control's effect, of which the data say nothing."""
    declared = declarations(evidence.model)
    return [name for name in evidence.undetermined if declared[name].at is not None]


def _assumes_efficiency(evidence: Evidence) -> bool:
    """Return whether ovaries are all that was measured, and the efficiency was held at a guess."""
    groups = evidence.groups
    is_held = "r_mut" in evidence.held()
    return (
        is_held and groups is not None and groups.p_0 is not None and len(groups.measurements) == 1
    )


def is_decided(answers: Sequence[bool | None]) -> bool:
    """Return whether these answers, in the order of `Acts.margins`, leave one ending."""
    suppressed, invades, holds, *resistance = answers
    if not suppressed or invades is None:
        return False
    return not invades or holds is False or (holds is not None and None not in resistance)


def dominances_for(model: Model, queen: object, worker: object) -> tuple[np.float64, np.float64]:
    """Return the dominance of control and of resistance: as given, the model's own, or else 1."""
    own = {
        "queen_dominance": 1.0 if isinstance(model, WorkerModel) else model.dominance,
        "worker_dominance": model.dominance if isinstance(model, WorkerResistance) else 1.0,
    }
    numbers = []
    for name, given in zip(own, (queen, worker), strict=True):
        value = own[name] if given is None else given
        number = checks.as_number(
            name, dominance_number(value) if isinstance(value, str) else value
        )
        checks.enforce([checks.fraction(name, number)])
        numbers.append(np.float64(number))
    return numbers[0], numbers[1]


def story(evidence: Evidence, dominances: tuple[Scalar, Scalar]) -> FitStory:
    """Return the story, for these dominances of control and of resistance."""
    told, groups = _told(evidence, dominances, evidence.p_0), evidence.groups
    assumed = _assumed(told)
    if groups is not None and told.p_0 is not None:

        def at(p_0: float) -> FitStory:
            def share(name: str, p: Floats) -> Floats:
                return 1 - (1 - p_0) * (1 - groups.z_at(p))

            return _told(evidence.changing([*GROUP_SHARES], share), dominances, p_0)

        across = tuple(told if p_0 == told.p_0 else at(p_0) for p_0 in sorted({*P_0, told.p_0}))
        agree = all(each.decided and each.verdict == told.verdict for each in across)
        decided = told.decided if groups.knows_p_0 else agree
        told = dataclasses.replace(told, decided=decided, across_p_0=across)
        assumed.append(f"p_0 = {told.p_0:g}" + f" to {P_0[-1]:g}" * (not groups.knows_p_0))
    if told.rise.value > 0:
        lines = " along straight lines" * (not isinstance(evidence.model, WorkerModel))
        assumed.append(f"that resistance takes z from {told.z[0]:.3g} to {told.z[1]:.3g}{lines}")
    conclusion = f"the story is {_conclusion(told)}"
    sentence = evidence.sentence(conclusion, assumed, (0.0, told.z[0]))
    return dataclasses.replace(told, sentence=sentence)


class _Outcome(NamedTuple):
    needs: dict[str, Need]
    verdict: Int8[Array, "*models"]
    rise: Floats
    z: tuple[Floats, Floats]


def story_needs(model: Model, *dominances: Scalar) -> dict[str, Need]:
    """Return the efficiency that each act needs, to invade and to be stable."""
    alleles = {
        "control": lambda model: acts_of(model, *dominances).control,
        "resistance": lambda model: acts_of(model, *dominances).resistance,
    }
    return {
        f"{name}_{criterion}": need
        for name, allele in alleles.items()
        for criterion, need in needs_of(allele, model).items()
    }


def _outcome(model: Model, *dominances: Float[Array, ""]) -> _Outcome:
    acts = acts_of(model, *dominances)
    return _Outcome(story_needs(model, *dominances), acts.story().verdict, acts.rise, acts.z)


def _told(evidence: Evidence, dominances: tuple[Scalar, Scalar], p_0: float | None) -> FitStory:
    """Return the story at one p_0, without its sentence."""
    found, unlimited = evidence.at_each(_outcome, *dominances)
    order = [f"{k}_{aim}" for k in ("control", "resistance") for aim in ("invasion", "stability")]
    requirements = {k: requirement_of(evidence, found.needs[k], unlimited.needs[k]) for k in order}
    verdicts = np.where(lacking(evidence) != [], Verdict.UNKNOWN.value, found.verdict)
    verdict, shares = Verdict(verdicts[0]), {}
    if evidence.bootstrap is not None:
        codes = np.append(verdicts[1:], np.full(evidence.bootstrap.failed, Verdict.UNKNOWN.value))
        shares = {each: float(np.mean(codes == each.value)) for each in Verdict}
    suppressed, z = evidence.is_positive(found.rise), (float(found.z[0][0]), float(found.z[1][0]))
    is_settled = is_decided([suppressed, *(own.met for own in requirements.values())])
    is_settled &= not _assumes_efficiency(evidence)
    return FitStory(
        verdict,
        is_settled and verdict in ENDINGS and shares[verdict] >= LEAST_SHARE,
        shares,
        float(evidence.model.n),
        float(dominances[0]),
        float(dominances[1]),
        p_0,
        across_p_0=(),
        rise=evidence.estimate(found.rise),
        suppressed=suppressed,
        z=z,
        quantity=efficiency_name(evidence.model) or "margin",
        requirements=requirements,
        caveats=(*evidence.doubts,) if lacking(evidence) else evidence.caveats((0.0, z[0])),
        sentence="",
        _evidence=evidence,
    )


def evidence_behind(story: FitStory) -> Evidence:
    return story._evidence
