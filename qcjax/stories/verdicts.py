"""A verdict says how one of the paper's two stories ends, as a code that can be swept."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array, Int8

from qcjax.analysis.mixed import equilibria
from qcjax.analysis.regimes import Regime, classify
from qcjax.core.checks import Rule, all_hold, enforce
from qcjax.core.errors import InputError
from qcjax.core.register import built_in
from qcjax.core.result import Result, first_status, variable
from qcjax.core.status import Status
from qcjax.core.types import Flags, Floats, Scalar, Tree
from qcjax.models.alleles import (
    QueenControl,
    WorkerModel,
    WorkerResistance,
    WorkerSterility,
    allocation,
)
from qcjax.models.base import Model, dominance_number, require_one_locus
from qcjax.models.phenotype import EVEN


class Verdict(IntEnum):
    """A verdict is how a story of two rare mutations ends.

    CONTROL_FAILS: queen control cannot invade.
    CONTROL_MIXED: it invades, but does not fix. The second act is then not judged.
    COERCIVE: it fixes, and then so does the workers' resistance.
    HONEST_SIGNAL: it fixes, and resistance can neither invade nor hold if fixed.
    RESISTANCE_MIXED: it fixes, and resistance invades but stops at a mixed state.
    RESISTANCE_BISTABLE: it fixes, and resistance cannot invade but would hold if fixed.
    STERILITY, NO_STERILITY, STERILITY_MIXED, STERILITY_BISTABLE: the same four for sterility.
    NEUTRAL: a deciding margin cannot be told from zero.
    UNKNOWN: there is no answer, and the status says why.
    """

    UNKNOWN = -1
    CONTROL_FAILS = 0
    CONTROL_MIXED = 1
    COERCIVE = 2
    HONEST_SIGNAL = 3
    RESISTANCE_MIXED = 4
    RESISTANCE_BISTABLE = 5
    STERILITY = 6
    NO_STERILITY = 7
    STERILITY_MIXED = 8
    STERILITY_BISTABLE = 9
    NEUTRAL = 10


RESISTANCE_ENDINGS = {
    Regime.FIXATION: Verdict.COERCIVE,
    Regime.LOSS: Verdict.HONEST_SIGNAL,
    Regime.COEXISTENCE: Verdict.RESISTANCE_MIXED,
    Regime.BISTABLE: Verdict.RESISTANCE_BISTABLE,
}


class Story(Result):
    """This is the result of `resistance_verdict` and `sterility_verdict`.

    Attributes:
        verdict: A `Verdict` code.
        status: A `Status` code.
    """

    verdict: Int8[Array, ""] = variable(codes=Verdict)
    status: Int8[Array, ""] = variable(codes=Status)


@built_in
def resistance_verdict(
    model: WorkerResistance, queen_dominance: Scalar | str = "dominant"
) -> Story:
    """Say whether complete queen control evolves, and if it is coercion or an honest signal.

    Args:
        model: The workers' resistance. Its curves give the first act too: control takes a colony
            from (p_z, r_z, f_z) at z = 0 to those at `z_resident`, which must be above `z_mutant`.
        queen_dominance: The dominance of the allele for control.

    Raises:
        InputError: If the model is not a `WorkerResistance` whose mutant has the lower level.

    Examples:
        >>> from qcjax.curves import Linear
        >>> model = qc.WorkerResistance(n=1, p_z=Linear(0.5, 1), r_z=Linear(1, 2), dominance=1)
        >>> qc.Verdict(int(qc.resistance_verdict(model).verdict)).name
        'HONEST_SIGNAL'
    """
    _require(model, WorkerResistance)
    is_resistance = model.z_mutant < model.z_resident
    order = Rule("z_mutant", model.z_mutant, is_resistance, "below z_resident, for resistance")
    return two_acts(control_from_zero(model, queen_dominance), model, RESISTANCE_ENDINGS, order)


@built_in
def sterility_verdict(
    model: WorkerSterility,
    p: Scalar,
    r: Scalar,
    queen_dominance: Scalar | str = "dominant",
    *,
    f: Scalar | None = None,
) -> Story:
    """Say whether partial queen control evolves, and if it then leads to sterile workers.

    Args:
        model: The workers' sterility. Its curves at `z_resident` are the colony under partial
            control, the paper's p′ and r′. `z_mutant` must be the higher.
        p: The queen's share of males before any control.
        r: The efficiency before any control.
        queen_dominance: The dominance of the allele for control.
        f: The share of gynes before any control. By default, control does not change it.

    Raises:
        InputError: If the model is not a `WorkerSterility` whose mutant has the higher level, or p,
            r or f is out of range.

    Examples:
        >>> from qcjax.curves import Linear
        >>> model = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance=0)
        >>> qc.Verdict(int(qc.sterility_verdict(model, p=0, r=1).verdict)).name
        'STERILITY'
    """
    _require(model, WorkerSterility)
    is_sterility = model.z_mutant > model.z_resident
    order = Rule("z_mutant", model.z_mutant, is_sterility, "above z_resident, for sterility")
    queen = _control_before(model, p, r, f, queen_dominance)
    endings = {
        Regime.FIXATION: Verdict.STERILITY,
        Regime.LOSS: Verdict.NO_STERILITY,
        Regime.COEXISTENCE: Verdict.STERILITY_MIXED,
        Regime.BISTABLE: Verdict.STERILITY_BISTABLE,
    }
    return two_acts(queen, model, endings, order)


def control_from_zero(workers: WorkerModel, dominance: Scalar | str) -> QueenControl:
    """Return the control that takes a colony from z = 0 to the workers' resident state."""
    f = allocation(workers, "f_z", 0.0)
    return _control_before(workers, workers.p_z(0.0), workers.r_z(0.0), f, dominance)


def _control_before(
    workers: WorkerModel, p: Floats, r: Floats, f: Floats | None, dominance: Scalar | str
) -> QueenControl:
    """Return the control that takes a colony from (p, r, f) to the workers' resident state."""
    z = workers.z_resident
    p_mut, r_mut = jnp.minimum(workers.p_z(z), 1.0), workers.r_z(z)
    under_control = allocation(workers, "f_z", z)
    f_mut = None if f is None else EVEN if under_control is None else under_control
    states: dict[str, Tree] = {
        "p": p,
        "r": r,
        "p_mut": p_mut,
        "r_mut": r_mut,
        "f": f,
        "f_mut": f_mut,
    }
    return QueenControl(n=1, dominance=dominance_number(dominance), **states)


def _require(model: Model, kind: type[Model]) -> None:
    require_one_locus(model, "a verdict on two successive alleles")
    if not isinstance(model, kind):
        raise InputError(f"this verdict takes a {kind.__name__} model, not {type(model).__name__}")


def two_acts(queen: Model, workers: Model, endings: dict[Regime, Verdict], order: Rule) -> Story:
    """Return how control and then the workers' allele end, or UNKNOWN unless `order` holds."""
    enforce([order])
    first, second, mixed = classify(queen), classify(workers), equilibria(workers)
    control_fixes = first.regime == Regime.FIXATION.value
    # Both pure states can favour an allele that still stops at a hidden mixed state.
    would_fix = control_fixes & (second.regime == Regime.FIXATION.value)
    reply = jnp.where(would_fix & (mixed.count > 0), Regime.COEXISTENCE.value, second.regime)
    status = first_status(
        (~all_hold([order]), Status.INVALID_INPUT),
        (second.status != Status.OK.value, second.status),
        (first.status != Status.OK.value, first.status),
        (would_fix & (mixed.status != Status.OK.value), mixed.status),
    )
    cases: list[tuple[Flags, Verdict]] = [
        (status != Status.OK.value, Verdict.UNKNOWN),
        (first.regime == Regime.NEUTRAL.value, Verdict.NEUTRAL),
        (first.regime == Regime.COEXISTENCE.value, Verdict.CONTROL_MIXED),
        (~control_fixes, Verdict.CONTROL_FAILS),
        *((reply == regime.value, verdict) for regime, verdict in endings.items()),
        (True, Verdict.NEUTRAL),
    ]
    return Story(first_status(*cases), status)
