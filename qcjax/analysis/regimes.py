"""Classify a model by what happens next to its two pure states."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array, Float, Int8

from qcjax.analysis.margins import both_margins
from qcjax.compiling.calls import compiled
from qcjax.core.register import built_in
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.status import Status
from qcjax.models.base import Model, is_valid, require_one_locus


class Regime(IntEnum):
    """A regime is what the two pure states say about the mutant allele.

    LOSS: it cannot invade, and is not stable when fixed.
    COEXISTENCE: it invades, but is not stable when fixed.
    BISTABLE: it cannot invade, but is stable when fixed.
    FIXATION: it invades, and is stable when fixed.
    NEUTRAL: a margin is too close to zero for rounding to tell its sign.
    UNKNOWN: there is no answer, and the status says why.
    """

    UNKNOWN = -1
    LOSS = 0
    COEXISTENCE = 1
    BISTABLE = 2
    FIXATION = 3
    NEUTRAL = 4


class Fate(Result):
    """This is the result of `classify`. Both margins are positive where the mutant is favoured.

    Attributes:
        invasion: The rare mutant's growth rate per generation. If it is recessive that rate is
            proportional to its frequency q, and the margin is c in dq/dτ = c q².
        stability: The rate at which a rare resident allele declines among mutants, in the same way.
        regime: A `Regime` code.
        status: A `Status` code.
    """

    invasion: Float[Array, ""] = variable()
    stability: Float[Array, ""] = variable()
    regime: Int8[Array, ""] = variable(codes=Regime)
    status: Int8[Array, ""] = variable(codes=Status)


@built_in
def classify(model: Model) -> Fate:
    """Say whether the mutant allele invades when rare, and whether it is stable when fixed.

    Nothing is integrated, and the margins are differentiable. The pure states do not tell the
    whole story: `equilibria` finds mixed states that they hide.

    Returns:
        A `Fate`. `Regime(int(fate.regime)).name` is the verdict as a word.

    Raises:
        InputError: If the model has two loci.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> qc.Regime(int(qc.classify(model).regime)).name
        'COEXISTENCE'
    """
    require_one_locus(model, "classify")
    return _classify(model)


@compiled
def _classify(model: Model) -> Fate:
    invasion, stability = both_margins(model)
    status = first_status(
        (~is_valid(model), Status.INVALID_INPUT),
        (~jnp.isfinite(invasion.value + stability.value), Status.NOT_FINITE),
    )
    good = status == Status.OK.value
    regime = jnp.where(
        invasion.value > 0,
        jnp.where(stability.value > 0, Regime.FIXATION.value, Regime.COEXISTENCE.value),
        jnp.where(stability.value > 0, Regime.BISTABLE.value, Regime.LOSS.value),
    )
    clear = (jnp.abs(invasion.value) > invasion.rounding) & (
        jnp.abs(stability.value) > stability.rounding
    )
    regime = jnp.where(good, jnp.where(clear, regime, Regime.NEUTRAL.value), Regime.UNKNOWN.value)
    return Fate(
        invasion=nan_unless(good, invasion.value),
        stability=nan_unless(good, stability.value),
        regime=regime.astype(jnp.int8),
        status=status,
    )
