"""A rare allele's rate of growth is derived from the few types of colony that it can be in."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qcjax.compiling.calls import compiled
from qcjax.compiling.loops import for_each
from qcjax.core.algebra import choose, tree_where
from qcjax.core.checks import is_traced, rounding_unit
from qcjax.core.register import is_built_in
from qcjax.core.types import Flags, Floats, Scalar
from qcjax.models.base import Model, acts_in_queen
from qcjax.models.brood import Colony, colony
from qcjax.models.mating import mating_groups

# Colonies, each with its frequency in units of the rare allele's, or of its square.
Weighted = list[tuple[Floats, Colony]]


class Margin(NamedTuple):
    """A margin is a growth rate, and how much of it could be rounding error."""

    value: Floats
    rounding: Floats

    def resolved(self) -> Float[Array, "..."]:
        """Return the value, or 0 where rounding hides its sign."""
        return jnp.where(jnp.abs(self.value) <= self.rounding, 0.0, self.value)


def rounding_per_term() -> float:
    """Return the relative error allowed for in each term of a margin, from the curve to the sum.

    In 32 bits the parameters themselves have been rounded, which a steep curve magnifies.
    """
    return rounding_unit() * (16 if rounding_unit() < 1e-10 else 128)


# For each criterion, whether it is the mutant that is common. As data, both share one program.
IS_FIXED = {"invasion": False, "stability": True}
AIMS = {"invasion": "to invade", "stability": "to be stable"}


def margin(model: Model, is_fixed: Flags) -> Margin:
    """Return the stability margin if the mutant `is_fixed`, and else the invasion margin."""
    growth = _rare_allele_growth(model, is_fixed, True)
    return Margin(choose(is_fixed, -growth.value, growth.value), growth.rounding)


MARGINS = {name: functools.partial(margin, is_fixed=flag) for name, flag in IS_FIXED.items()}


def both_margins(model: Model) -> list[Margin]:
    """Return the invasion margin and the stability margin."""
    return for_each(functools.partial(margin, model), [*IS_FIXED.values()])


def first_order_margin(model: Model) -> Margin:
    """Return the invasion margin for an allele that shows in heterozygotes, however slightly."""
    return _rare_allele_growth(model, False, False)


def mutant_value(resident: Colony, gynes: Floats, drones: Floats) -> Floats:
    """Return the mutant's share of all reproductive value, from its shares of gynes and drones.

    Gynes count 1 + p times as much as drones. Without selection, this share never changes.
    """
    return ((1 + resident.p) * gynes + drones) / (2 + resident.p)


@compiled  # Traced once, and not at each of its many uses.
def _rare_allele_growth(model: Model, swapped: Flags, may_be_hidden: bool) -> Margin:
    """Return the first-order growth rate, or the second-order one if heterozygotes are hidden."""
    groups = mating_groups(1.0 if acts_in_queen(model) else model.n)
    # Each kind of colony, by the mutant's shares in its queen and among her mates.
    kinds: list[tuple[Scalar, Scalar]] = [
        (0.0, 0.0),
        (0.5, 0.0),
        *((0.0, 1 / n) for n, _ in groups),
    ]
    if may_be_hidden:
        kinds += [(0.5, 1 / n) for n, _ in groups]
        kinds += [*((0.0, jnp.minimum(2 / n, 1.0)) for n, _ in groups), (1.0, 0.0)]
    rows = iter(for_each(lambda kind: colony(model, *kind, swapped=swapped), kinds))
    resident, carrier_queen = next(rows), next(rows)
    one_carrier_mate: Weighted = [(share * n, next(rows)) for n, share in groups]
    one_copy = [(2.0, carrier_queen), *one_carrier_mate]
    if not may_be_hidden:
        return _first_order(resident, carrier_queen, one_carrier_mate)
    both_parents: Weighted = [(share * 2 * n, next(rows)) for n, share in groups]
    two_carrier_mates: Weighted = [(share * n * (n - 1) / 2, next(rows)) for n, share in groups]
    homozygous_gynes = sum(weight * c.brood.aa for weight, c in both_parents) / resident.gynes
    two_copies = [*both_parents, (homozygous_gynes, next(rows))]

    recessive = model.dominance == choose(swapped, 1.0, 0.0)
    # A user's own allele may show in heterozygotes whatever its dominance says.
    trusted = is_built_in(type(model))
    if trusted and not is_traced(recessive) and recessive:
        return _second_order(resident, two_copies)
    first = _first_order(resident, carrier_queen, one_carrier_mate)
    second = _second_order(resident, two_copies + two_carrier_mates)
    # Flat stretches of the curves can hide heterozygotes at any dominance.
    hidden = _look_like(resident, one_copy) & (jnp.abs(second.value) > second.rounding)
    hidden |= recessive & (trusted | (jnp.abs(first.value) <= first.rounding))
    return tree_where(hidden, second, first)


def _first_order(resident: Colony, carrier_queen: Colony, carrier_mate: Weighted) -> Margin:
    """Return the leading eigenvalue, less 1, of the 2×2 map between generations of carriers."""
    per_gyne, per_drone = 1 / resident.gynes, 1 / resident.drones
    gyne_to_gyne = carrier_queen.brood.Aa * per_gyne
    gyne_to_drone = carrier_queen.brood.a * per_drone
    drone_to_gyne = sum(weight * c.brood.Aa for weight, c in carrier_mate) * per_gyne
    drone_to_drone = sum(weight * c.brood.a for weight, c in carrier_mate) * per_drone

    spread = ((gyne_to_gyne - drone_to_drone) / 2) ** 2 + gyne_to_drone * drone_to_gyne
    root = jnp.where(spread > 0, jnp.sqrt(jnp.where(spread > 0, spread, 1.0)), 0.0)
    leading = (gyne_to_gyne + drone_to_drone) / 2 + root
    # With many mates, an error in 1 - p is multiplied by their number.
    mates = sum(weight for weight, _ in carrier_mate)
    per_term = rounding_per_term() * resident.magnification + rounding_unit() * mates
    return Margin(leading - 1, per_term * (leading + 1))


def _second_order(resident: Colony, colonies: Weighted) -> Margin:
    """Return c in dq/dτ = c q², from the colonies that two rare copies found together."""
    growth: Floats = 0.0
    size: Floats = 0.0
    for weight, c in colonies:
        surplus = c.surplus_over(resident)
        growth += weight * mutant_value(resident, surplus.mutant_gynes, surplus.mutant_drones)
        size += weight * (2 + mutant_value(resident, surplus.gynes, surplus.drones)) * c.daughters
    return Margin(growth, rounding_per_term() * resident.magnification * size)


def _look_like(resident: Colony, colonies: Weighted) -> Flags:
    alike: Flags = True
    for weight, c in colonies:
        surplus = c.surplus_over(resident)
        output = (jnp.abs(surplus.gynes) + jnp.abs(surplus.drones)) / 2
        gap = output + jnp.abs(c.p - resident.p) + jnp.abs(c.laying_bias)
        alike &= (weight == 0) | (gap <= 2 * rounding_unit() * resident.magnification)
    return alike
