"""The one scalar function whose roots are the mixed equilibria.

For a given share of mutant drones, the gynes come to rest at the Perron vector of a 3×3 matrix.
What is left is whether the drones' share then rises or falls. Positions are the log-odds of that
share, and everything is worked out from the side of the rarer allele, to keep its digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qcjax.analysis.margins import (
    Margin,
    mutant_value,
    neutral_value,
    rounding_per_term,
    transmission_gain,
)
from qcjax.core.algebra import dot
from qcjax.core.checks import Number
from qcjax.models.base import Genotypes, Model, is_valid
from qcjax.models.brood import Colony, colony
from qcjax.models.mating import binomial
from qcjax.models.sizing import compiled
from qcjax.models.table import Table, tabulate

# The iteration converges quadratically from its first guess, so these reach full precision.
PERRON_ITERATIONS = 6


class _Columns(NamedTuple):
    """What is tabulated. All that selection adds is exactly 0 for a colony like the resident."""

    AA: Number
    Aa: Number
    aa: Number
    a: Number
    p: Number
    extra_value: Number
    extra_efficiency: Number
    size_of_value: Number
    size_of_efficiency: Number


class RestingState(NamedTuple):
    allele_frequency: Number
    mean_p: Number
    mean_r: Number


class Balance(NamedTuple):
    """A model's tables, as seen from the resident's side and then from the mutant's."""

    tables: tuple[Table, Table]
    residents: tuple[Colony, Colony]
    valid: jax.Array

    @jax.jit
    def selection(self, log_odds: Number) -> Margin:
        """How fast the drones' log-odds would rise, times the mean efficiency."""
        resident, rare, gynes, means = self._rest(log_odds)
        value = mutant_value(resident, gynes.Aa / 2 + gynes.aa, rare)
        scale = (2 + resident.p) / (rare * (1 - rare))
        change = (means.extra_value - value * means.extra_efficiency) * scale
        size = (means.size_of_value + value * means.size_of_efficiency) * scale
        return Margin(jnp.where(log_odds > 0, -change, change), rounding_per_term() * size)

    def state(self, log_odds: Number) -> RestingState:
        _, rare, gynes, means = self._rest(log_odds)
        frequency = (gynes.Aa + 2 * gynes.aa + rare) / 3
        return RestingState(
            jnp.where(log_odds > 0, 1 - frequency, frequency),
            means.p,
            means.AA + means.Aa + means.aa,
        )

    def parents(self, log_odds: Number) -> tuple[jax.Array, jax.Array]:
        """The shares of the three kinds of gyne, and of the two kinds of drone."""
        gynes = jnp.array(self._rest(log_odds).gynes)
        drones = jax.nn.sigmoid(jnp.array([-log_odds, log_odds]))
        return jnp.where(log_odds > 0, gynes[::-1], gynes), drones

    @jax.jit
    def selection_and_slope(self, log_odds: Number) -> tuple[Margin, Number]:
        margin, slope = jax.jvp(self.selection, (log_odds,), (jnp.ones_like(log_odds),))
        return margin, slope.value

    def is_stable(self, log_odds: Number, falls: Number) -> jax.Array:
        """Whether an equilibrium is stable in the full system, by the Routh–Hurwitz criterion.

        All but three eigenvalues are −1. The determinant of the rest is positive if selection
        `falls` through 0, which can be told next to a pure state where the determinant cannot.
        """
        rest = self._rest(log_odds)
        table = jnp.where(log_odds > 0, *self.tables[::-1])

        def next_shares(shares: jax.Array) -> jax.Array:
            heterozygous, homozygous, drones = shares
            gynes = jnp.stack([1 - heterozygous - homozygous, heterozygous, homozygous])
            brood = _by_queen(table[:4], drones) @ gynes
            return brood[1:] / jnp.sum(brood[:3])

        decay = jnp.eye(3) - jax.jacfwd(next_shares)(jnp.stack([*rest.gynes[1:], rest.rare]))
        trace = jnp.trace(decay)
        minors = (trace**2 - jnp.sum(decay * decay.T)) / 2
        determinant = decay[0] @ jnp.cross(decay[1], decay[2])
        return falls & (trace > 0) & (trace * minors > determinant)

    @jax.jit  # Traced once, and not at each of its many uses.
    def _rest(self, log_odds: Number) -> "_Rest":
        swapped = log_odds > 0
        rare = jax.nn.sigmoid(jnp.where(swapped, -log_odds, log_odds))
        # Choosing after the sums keeps the tables common to a batch of positions.
        sides = zip((_by_queen(table, rare) for table in self.tables), self.residents, strict=True)
        by_queen, resident = jax.tree.map(lambda own, other: jnp.where(swapped, other, own), *sides)
        gynes = _perron_vector(by_queen[:3])
        means = _Columns(*(dot(column, gynes) for column in by_queen))
        return _Rest(resident, rare, gynes, means)


class _Rest(NamedTuple):
    resident: Colony
    rare: Number
    gynes: Genotypes
    means: _Columns


@compiled
def balance_of(model: Model) -> Balance:
    (table, resident), (swapped_table, mutant) = _side(model, False), _side(model, True)
    residents = jax.tree.map(lambda value: jnp.asarray(value, float), (resident, mutant))
    return Balance((table, swapped_table), residents, is_valid(model))


def _side(model: Model, swapped: bool) -> tuple[jax.Array, Colony]:
    resident = colony(model, 0.0, 0.0, swapped=swapped)

    def columns(row: Colony) -> _Columns:
        advantage, gain = row.r - resident.r, transmission_gain(resident, row)
        size = jnp.where((advantage == 0) & (gain == 0), 0.0, row.r + resident.r)
        return _Columns(
            *row.brood[:3],
            row.brood.a,
            row.p,
            extra_value=advantage * neutral_value(resident, row) + row.r * gain,
            extra_efficiency=advantage,
            size_of_value=size * (row.queen + row.mates) / 2,
            size_of_efficiency=size,
        )

    return tabulate(model, columns, swapped=swapped), resident


def _by_queen(table: jax.Array, drones: Number) -> jax.Array:
    return table @ binomial(table.shape[-1] - 1, 1 - drones, drones)


def _perron_vector(matrix: jax.Array) -> Genotypes:
    """The leading eigenvector of the tridiagonal matrix of gynes by queens, to relative accuracy.

    With the eigenvalue written as μ plus the larger corner of the matrix, its equation is
    μ + offset = near / μ + far / (μ + gap). Taking the tangent of the last term leaves a quadratic,
    whose root rises to the answer and converges quadratically.
    """
    first_is_larger = matrix[0, 0] >= matrix[2, 2]
    loops = matrix[0, 1] * matrix[1, 0], matrix[2, 1] * matrix[1, 2]
    near, far = jnp.where(first_is_larger, *loops), jnp.where(first_is_larger, *loops[::-1])
    corners = matrix[0, 0] - matrix[2, 2]
    gap = jnp.where(first_is_larger, corners, -corners)
    offset = jnp.where(first_is_larger, matrix[0, 0], matrix[2, 2]) - matrix[1, 1]

    def improve(_: int, excess: Number) -> Number:
        term = far / (excess + gap)
        steepness = term / (excess + gap)
        return _positive_root(1 + steepness, offset - term - steepness * excess, near)

    lower = jnp.maximum(_positive_root(1, offset, near), _positive_root(1, offset - gap, far) - gap)
    excess = jax.lax.fori_loop(0, PERRON_ITERATIONS, improve, lower)
    resident = matrix[0, 1] / jnp.where(first_is_larger, excess, excess + gap)
    mutant = matrix[2, 1] / jnp.where(first_is_larger, excess + gap, excess)
    heterozygous = 1 / (resident + 1 + mutant)
    return Genotypes(resident * heterozygous, heterozygous, mutant * heterozygous)


def _positive_root(a: Number, b: Number, c: Number) -> Number:
    """The positive root of a x² + b x = c, without cancellation."""
    larger = jnp.where(b > 0, b, -b) + jnp.sqrt(b * b + 4 * a * c)
    return jnp.where(b > 0, 2 * c / larger, larger / (2 * a))
