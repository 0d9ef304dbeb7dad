"""How fast a rare allele grows, derived from the few colony types that it can be found in."""

from typing import NamedTuple

import jax.numpy as jnp

from qcjax.core.checks import Number, is_traced, rounding_unit
from qcjax.core.describe import is_built_in
from qcjax.models.base import Model
from qcjax.models.brood import Colony, colony, is_possible
from qcjax.models.mating import mating_groups


class Margin(NamedTuple):
    """A growth rate, and how much of it could be rounding error."""

    value: Number
    rounding: Number

    def resolved(self) -> Number:
        """The value, or 0 where rounding hides its sign."""
        return jnp.where(abs(self.value) <= self.rounding, 0.0, self.value)


def rounding_per_term() -> float:
    """The relative error allowed for in each term of a margin, from the curve to the final sum.

    In 32 bits the parameters themselves have been rounded, which a steep curve magnifies.
    """
    return rounding_unit() * (16 if rounding_unit() < 1e-10 else 128)


def invasion_margin(model: Model) -> Margin:
    return _rare_allele_growth(model, swapped=False)


def stability_margin(model: Model) -> Margin:
    growth = _rare_allele_growth(model, swapped=True)
    return Margin(-growth.value, growth.rounding)


def first_order_margin(model: Model) -> Margin:
    """`invasion_margin` for an allele that shows in heterozygotes, however slight its effect."""
    return _rare_allele_growth(model, swapped=False, may_be_hidden=False)


MARGINS = {"invasion": invasion_margin, "stability": stability_margin}


def mutant_value(resident: Colony, gynes: Number, drones: Number) -> Number:
    """The mutant's share of all reproductive value, given its shares among gynes and drones.

    Gynes count 1 + p times as much as drones. Without selection, this share never changes.
    """
    return ((1 + resident.p) * gynes + drones) / (2 + resident.p)


def transmission_gain(resident: Colony, row: Colony) -> Number:
    """The mutant value that a colony's brood gains by who lays its males; 0 if as the resident."""
    queen_over_workers = (row.queen - row.mates) / 2
    in_drones = (row.p - resident.p) * queen_over_workers + row.laying_bias
    return mutant_value(resident, 0.0, in_drones)


def neutral_value(resident: Colony, row: Colony) -> Number:
    """The mutant value of a colony's brood, had it behaved like the resident."""
    gynes = (row.queen + row.mates) / 2
    return mutant_value(resident, gynes, resident.p * row.queen + (1 - resident.p) * gynes)


def _rare_allele_growth(model: Model, swapped: bool, may_be_hidden: bool = True) -> Margin:
    """The first-order growth rate, or the second-order one where heterozygotes are invisible."""

    def row(queen: float, mutant_mates: int = 0, mates: Number = 1.0) -> Colony:
        return colony(model, queen, jnp.minimum(mutant_mates / mates, 1.0), swapped=swapped)

    groups = mating_groups(1.0 if model._acts_in_queen else model.n)
    resident = row(0.0)

    # Each entry is (frequency, colony), with the frequency in units of the rare allele's.
    carrier_queen = row(0.5)
    one_carrier_mate = [(share * n, row(0.0, 1, n)) for n, share in groups]
    one_copy = [(2.0, carrier_queen), *one_carrier_mate]
    if not may_be_hidden:
        return _if_possible(
            _first_order(resident, carrier_queen, one_carrier_mate), resident, one_copy
        )
    both_parents = [(share * 2 * n, row(0.5, 1, n)) for n, share in groups]
    two_carrier_mates = [(share * n * (n - 1) / 2, row(0.0, 2, n)) for n, share in groups]
    homozygous_gynes = sum(weight * c.brood.aa for weight, c in both_parents) / resident.r
    two_copies = [*both_parents, (homozygous_gynes, row(1.0))]

    recessive = model.dominance == (1 if swapped else 0)
    # A user's own allele may show in heterozygotes whatever its dominance says.
    trusted = is_built_in(type(model))
    if trusted and not is_traced(recessive) and recessive:
        return _if_possible(_second_order(resident, two_copies), resident, two_copies)
    first = _first_order(resident, carrier_queen, one_carrier_mate)
    second = _second_order(resident, two_copies + two_carrier_mates)
    # Flat stretches of the curves can hide heterozygotes at any dominance.
    hidden = _look_like(resident, one_copy) & (abs(second.value) > second.rounding)
    hidden |= recessive & (trusted | (abs(first.value) <= first.rounding))
    value = jnp.where(hidden, second.value, first.value)
    rounding = jnp.where(hidden, second.rounding, first.rounding)
    return _if_possible(Margin(value, rounding), resident, one_copy)


def _if_possible(margin: Margin, resident: Colony, seen: list[tuple[Number, Colony]]) -> Margin:
    possible = is_possible(resident)
    for _, c in seen:
        possible &= is_possible(c)
    return margin._replace(value=jnp.where(possible, margin.value, jnp.nan))


def _first_order(
    resident: Colony, carrier_queen: Colony, carrier_mate: list[tuple[Number, Colony]]
) -> Margin:
    """The leading eigenvalue, less 1, of the 2×2 map from carrier gynes and drones to the next."""
    per_resident = 1 / resident.r
    gyne_to_gyne = carrier_queen.brood.Aa * per_resident
    gyne_to_drone = carrier_queen.brood.a * per_resident
    drone_to_gyne = sum(weight * c.brood.Aa for weight, c in carrier_mate) * per_resident
    drone_to_drone = sum(weight * c.brood.a for weight, c in carrier_mate) * per_resident

    spread = ((gyne_to_gyne - drone_to_drone) / 2) ** 2 + gyne_to_drone * drone_to_gyne
    root = jnp.where(spread > 0, jnp.sqrt(jnp.where(spread > 0, spread, 1.0)), 0.0)
    leading = (gyne_to_gyne + drone_to_drone) / 2 + root
    # With many mates, an error in 1 - p is multiplied by their number.
    mates = sum(weight for weight, _ in carrier_mate)
    return Margin(leading - 1, (rounding_per_term() + rounding_unit() * mates) * (leading + 1))


def _second_order(resident: Colony, colonies: list[tuple[Number, Colony]]) -> Margin:
    """c in dq/dτ = c q², from the colonies that two rare copies found together."""
    growth, size = 0.0, 0.0
    per_resident = 1 / resident.r
    for weight, c in colonies:
        efficiency = c.r * per_resident
        advantage = (c.r - resident.r) * per_resident
        growth += weight * (
            advantage * neutral_value(resident, c) + efficiency * transmission_gain(resident, c)
        )
        size += weight * (1 + efficiency) * (c.queen + c.mates) / 2
    return Margin(growth, rounding_per_term() * size)


def _look_like(resident: Colony, colonies: list[tuple[Number, Colony]]) -> Number:
    alike = True
    for weight, c in colonies:
        gap = abs(c.r - resident.r) + resident.r * (abs(c.p - resident.p) + abs(c.laying_bias))
        alike &= (weight == 0) | (gap <= 2 * rounding_unit() * resident.r)
    return alike
