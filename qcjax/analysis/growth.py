"""This finds how fast a rare allele grows at one of two loci, while the other is at rest.

One locus with a single allele leaves a one-locus model, whose equilibria give the state of rest.
The growth rate then comes from the two-locus life cycle, differentiated at that state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8

from qcjax.analysis.balance import balance_of
from qcjax.analysis.margins import Margin, rounding_per_term
from qcjax.analysis.mixed import destination, find_roots
from qcjax.compiling.calls import call
from qcjax.compiling.settings import Effort, Settings, current_settings, declare
from qcjax.core import checks
from qcjax.core.algebra import tree_where
from qcjax.core.errors import unknown_name
from qcjax.core.register import built_in
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.status import Status
from qcjax.core.types import Scalar
from qcjax.dynamics.arguments import DEFAULT_START
from qcjax.dynamics.life_cycle import LifeCycle
from qcjax.models.base import Model, dominances_of, genetics_of, is_valid
from qcjax.models.genetics import ONE_LOCUS
from qcjax.models.two_loci import LOCI, OneLocus, TwoLocusModel, require_two_loci

ALLELES = ("resident", "mutant")
# After 2^50 generations, every mode but the leading one is lost in rounding.
SQUARINGS = 50


class GrowthRate(Result):
    """This is the result of `growth_rate`.

    Attributes:
        value: c in dq/dτ = c q^order, for the rare allele's frequency q. It is positive where the
            allele invades, and 0 where rounding hides its sign.
        order: 1, or 2 for an allele that does not show in heterozygotes.
        other_frequency: The mutant's frequency at the other locus, where that is at rest.
        status: A `Status` code. UNDECIDED means that the other locus finds no stable state.
    """

    value: Float[Array, ""] = variable()
    order: Int8[Array, ""] = variable()
    other_frequency: Float[Array, ""] = variable()
    status: Int8[Array, ""] = variable(codes=Status)


class _Rest(NamedTuple):
    """These are the shares of the gynes and the drones at one locus."""

    gynes: Float[Array, "3"]
    drones: Float[Array, "2"]
    status: Int8[Array, ""]


@built_in
def growth_rate(
    model: Model, locus: str, other: Scalar = DEFAULT_START, *, rare: str = "mutant"
) -> GrowthRate:
    """Find how fast a rare allele grows at one of two loci, with the other locus at rest.

    Nothing is integrated, and the rate is differentiable. Without recombination an allele keeps
    the neighbour that it arose beside, and the rate is that for the better neighbour.

    Args:
        model: A model with two loci.
        locus: "control" or "worker".
        other: The frequency from which the other locus's mutant comes to rest. With 0 it is absent,
            and with 1 fixed. By default it arrives rare, and is then lost, mixed or fixed.
        rare: "mutant", or "resident" for the allele that a fixed mutant has replaced.

    Returns:
        A `GrowthRate`.

    Raises:
        InputError: If the model has one locus, a name is unknown, or `other` is outside [0, 1].

    Examples:
        >>> from qcjax.curves import Linear
        >>> model = qc.ControlAndResistance(n=1, p_z=Linear(0.1, 1), r_z=Linear(1, 1.05))
        >>> print(f"{qc.growth_rate(model, 'control', other=0).value:.3f}")
        0.213
    """
    require_two_loci(model, "growth_rate", "classify")
    if locus not in LOCI:
        raise unknown_name("locus", locus, LOCI)
    if rare not in ALLELES:
        raise unknown_name("rare allele", rare, ALLELES)
    other = checks.as_number("other", other)
    checks.enforce([checks.fraction("other", other)])
    declare(Effort.SUMS_OVER_MATES)
    # A known pure state is compiled in, which spares the search for equilibria.
    other = int(other) if not checks.is_traced(other) and other in (0, 1) else other
    return call(
        _growth_rate, current_settings(), model, LOCI.index(locus), ALLELES.index(rare), other
    )


def _growth_rate(
    settings: Settings, model: TwoLocusModel, locus: int, allele: int, other: Scalar
) -> GrowthRate:
    rest = _rest(OneLocus.of(model, 1 - locus, 1 - allele), other, settings.burst)
    cycle = LifeCycle.of(model, "generations", colonies=False)

    is_split = (model.recombination == 0) & jnp.all(rest.drones > 0)
    neighbours = jnp.where(is_split, np.eye(2), 1.0)
    rates, orders = jax.vmap(lambda beside: _growth(model, cycle, rest, locus, allele, beside))(
        neighbours
    )
    best = jnp.argmax(rates)
    status = first_status(
        (
            ~is_valid(model) | ~checks.all_hold([checks.fraction("other", other)]),
            Status.INVALID_INPUT,
        ),
        (rest.status != Status.OK.value, rest.status),
        (~jnp.isfinite(rates.sum()), Status.NOT_FINITE),
    )
    good = status == Status.OK.value
    return GrowthRate(
        value=nan_unless(good, rates[best]),
        order=jnp.where(good, orders[best], -1).astype(jnp.int8),
        other_frequency=nan_unless(good, (rest.gynes[1] + 2 * rest.gynes[2] + rest.drones[1]) / 3),
        status=status,
    )


def _rest(alone: Model, start: Scalar, burst: int) -> _Rest:
    def pure(mutant: Scalar) -> _Rest:
        drones = [1.0 - mutant, 1.0 * mutant]
        gynes = ONE_LOCUS.daughters(drones, drones)
        return _Rest(jnp.array(gynes), jnp.array(drones), jnp.int8(Status.OK))

    if isinstance(start, int):
        return pure(start)
    balance, is_pure = balance_of(alone), jnp.logical_or(start == 0, start == 1)
    roots = find_roots(balance, burst)
    position = jax.scipy.special.logit(jnp.where(is_pure, 0.5, start))
    end = destination(balance, roots, position)
    # Without selection, every frequency is at rest.
    stays = roots.status == Status.NEUTRAL.value
    status = first_status(
        (is_pure | stays, Status.OK),
        (roots.status != Status.OK.value, roots.status),
        (end.is_undecided, Status.UNDECIDED),
    )
    mixed = balance.parents(jnp.where(stays, position, end.log_odds))
    is_mixed = ~is_pure & (stays | ~(end.is_lost | end.is_fixed))
    edge = pure(jnp.where(jnp.where(is_pure, start == 1, end.is_fixed), 1.0, 0.0))
    gynes, drones = tree_where(is_mixed, mixed, edge[:2])
    return _Rest(gynes, drones, status)


def _growth(
    model: Model, cycle: LifeCycle, rest: _Rest, locus: int, allele: int, beside: Float[Array, "2"]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Return the rate and its order, beside those alleles of the other locus that are marked."""
    genetics = genetics_of(model)
    genotypes = len(genetics.genotypes)

    def population(q: Scalar) -> Float[Array, " brood"]:
        """Return gynes and drones with a share q of the rare allele, at rest if it is neutral."""
        others = [haplotype[1 - locus] for haplotype in genetics.haplotypes]
        shares = [
            q * beside[other] if haplotype[locus] == allele else 1 - q * beside[other]
            for haplotype, other in zip(genetics.haplotypes, others, strict=True)
        ]
        ordered = (rest.gynes * np.array([1, 0.5, 1]))[np.array(genetics.mutant_copies(1 - locus))]
        gynes = ordered * jnp.array(genetics.daughters(shares, shares))
        return jnp.append(gynes, rest.drones[np.array(others)] * jnp.array(shares))

    def offspring(parents: Float[Array, " brood"]) -> Float[Array, " brood"]:
        gynes, drones, *_ = cycle.split(cycle.births(parents[:genotypes], parents[genotypes:]))
        return jnp.append(gynes / gynes.sum(), drones / drones.sum())

    def change_by_q(q: Scalar) -> Float[Array, " brood"]:
        return jax.jacfwd(lambda q: offspring(population(q)) - population(q))(q)

    residents, carriers = jax.jvp(population, (0.0,), (1.0,))
    frequency = carriers @ genetics.copies[:, genetics.loci * allele + locus] / 3
    linear, curvature = jax.jvp(change_by_q, (0.0,), (1.0,))
    transitions = jax.jacfwd(offspring)(residents)
    leading, values = _leading_mode(transitions, carriers > 0)
    # A generation on, the reproductive values take in homozygotes too.
    values = values @ transitions

    rounding = 4 * rounding_per_term() * (1 + model.n)
    first = Margin(leading - 1, rounding)
    second = Margin(values @ curvature / (2 * frequency * (values @ carriers)), rounding * model.n)
    is_recessive = [*dominances_of(model).values()][locus] == 1 - allele
    is_hidden = jnp.abs(linear).max() <= rounding * frequency
    is_hidden &= is_recessive | (second.resolved() != 0)
    rate, noise = tree_where(is_hidden, second, first)
    # Unlike a choice of 0, taking off the noise keeps the derivative.
    rate -= jax.lax.stop_gradient(jnp.where(jnp.abs(rate) <= noise, rate, 0.0))
    return jnp.asarray(rate), jnp.where(is_hidden, 2, 1)


def _leading_mode(
    matrix: Float[Array, "brood brood"], kept: Bool[Array, " brood"]
) -> tuple[Float[Array, ""], Float[Array, " brood"]]:
    """Return the Perron root of the rows and columns that are kept, and its left eigenvector."""
    kept = kept[:, None] & kept[None]

    def square(_: int, power: Array) -> Array:
        power = power @ power
        return power / jnp.trace(power)

    shifted = jnp.where(kept, matrix + np.eye(len(matrix)), 0.0)
    projector = jax.lax.fori_loop(0, SQUARINGS, square, shifted)
    return jnp.sum(projector * shifted.T) - 1, projector.sum(axis=0)
