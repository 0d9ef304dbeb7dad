"""The mixed equilibria are the roots of one scalar function.

For a given share of mutant drones, the gynes come to rest at the Perron vector of a 3×3 matrix.
What is left is whether the drones' share then rises or falls. Positions are the log-odds of that
share, and everything is worked out from the side of the rarer allele, to keep its digits.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qcjax.analysis.margins import Margin, mutant_value, rounding_per_term
from qcjax.compiling.calls import compiled
from qcjax.core.algebra import dot, total, tree_where
from qcjax.core.types import Flags, Floats, Scalar
from qcjax.models.base import Model, is_valid
from qcjax.models.brood import Colony, colony, efficiency, gyne_share
from qcjax.models.mating import binomial
from qcjax.models.phenotype import Genotypes
from qcjax.models.table import tabulate

# The iteration converges quadratically from its first guess, so these reach full precision.
PERRON_ITERATIONS = 6


class _Columns(NamedTuple):
    """These are tabulated. All that selection adds is exactly 0 for a colony like the resident."""

    AA: Floats
    Aa: Floats
    aa: Floats
    extra_value: Floats
    extra_gynes: Floats
    extra_drones: Floats
    size_of_value: Floats
    size_of_output: Floats
    # A search for roots reads none from here on.
    a: Floats
    drones: Floats
    p: Floats


SEARCHED_COLUMNS = _Columns._fields.index("a")
Side = Float[Array, "column queen mutant_mates"]


class RestingState(NamedTuple):
    allele_frequency: Floats
    mean_p: Floats
    mean_r: Floats
    gyne_share: Floats

    @classmethod
    def of(cls, frequency: Floats, p: Floats, gynes: Floats, drones: Floats) -> Self:
        return cls(frequency, p, efficiency(gynes, drones), gyne_share(gynes, drones))


class Balance(NamedTuple):
    """A balance is a model's tables, seen from the resident's side and then from the mutant's."""

    tables: tuple[Side, Side]
    residents: tuple[Colony, Colony]
    valid: Bool[Array, ""]

    @jax.jit
    def selection(self, log_odds: Scalar) -> Margin:
        """Return how fast the drones' log-odds would rise, times the rate of rearing drones."""
        resident, rare, gynes, means = self._rest(log_odds)
        in_gynes = gynes.Aa / 2 + gynes.aa
        dilution = mutant_value(resident, in_gynes * means.extra_gynes, rare * means.extra_drones)
        size = means.size_of_value + mutant_value(resident, in_gynes, rare) * means.size_of_output
        scale = resident.drones * (2 + resident.p) / (rare * (1 - rare))
        change = (means.extra_value - dilution) * scale
        return Margin(jnp.where(log_odds > 0, -change, change), rounding_per_term() * size * scale)

    def state(self, log_odds: Scalar) -> RestingState:
        _, rare, gynes, means = self._rest(log_odds)
        frequency = (gynes.Aa + 2 * gynes.aa + rare) / 3
        frequency = jnp.where(log_odds > 0, 1 - frequency, frequency)
        return RestingState.of(frequency, means.p, total(means[:3]), means.drones)

    def parents(self, log_odds: Scalar) -> tuple[Float[Array, "3"], Float[Array, "2"]]:
        """Return the shares of the three kinds of gyne, and of the two kinds of drone."""
        gynes = jnp.array(self._rest(log_odds).gynes)
        drones = jax.nn.sigmoid(jnp.array([-log_odds, log_odds]))
        return jnp.where(log_odds > 0, gynes[::-1], gynes), drones

    @jax.jit
    def selection_and_derivative(self, log_odds: Scalar) -> tuple[Margin, Scalar]:
        margin, derivative = jax.jvp(self.selection, (log_odds,), (jnp.ones_like(log_odds),))
        return margin, derivative.value

    def is_stable(self, log_odds: Scalar, falls: Flags) -> Bool[Array, ""]:
        """Return whether an equilibrium is stable in the full system, by Routh and Hurwitz.

        All but three eigenvalues are −1. The determinant of the rest is positive if selection
        `falls` through 0, which can be told next to a pure state where the determinant cannot.
        """
        rest = self._rest(log_odds)
        table = jnp.where(log_odds > 0, *self.tables[::-1])

        def next_shares(shares: Float[Array, "3"]) -> Float[Array, "3"]:
            heterozygous, homozygous, drones = shares
            gynes = jnp.stack([1 - heterozygous - homozygous, heterozygous, homozygous])
            means = _Columns(*(x for part in _by_queen(table, drones) for x in part @ gynes))
            all_gynes = total(means[:3])
            return jnp.stack([means.Aa / all_gynes, means.aa / all_gynes, means.a / means.drones])

        decay = jnp.eye(3) - jax.jacfwd(next_shares)(jnp.stack([*rest.gynes[1:], rest.rare]))
        trace = jnp.trace(decay)
        minors = (trace**2 - jnp.sum(decay * decay.T)) / 2
        determinant = decay[0] @ jnp.cross(decay[1], decay[2])
        return falls & (trace > 0) & (trace * minors > determinant)

    @jax.jit  # Traced once, and not at each of its many uses.
    def _rest(self, log_odds: Scalar) -> "_Rest":
        swapped = log_odds > 0
        rare = jax.nn.sigmoid(jnp.where(swapped, -log_odds, log_odds))
        # Choosing after the sums keeps the tables common to a batch of positions.
        own, other = zip((_by_queen(t, rare) for t in self.tables), self.residents, strict=True)
        parts, resident = tree_where(swapped, other, own)
        gynes = _perron_vector(parts[0][:3])
        means = _Columns(*(dot(column, gynes) for part in parts for column in part))
        return _Rest(resident, rare, gynes, means)


class _Rest(NamedTuple):
    resident: Colony
    rare: Scalar
    gynes: Genotypes
    means: _Columns


@compiled
def balance_of(model: Model, table_size: int | None = None) -> Balance:
    sides = (_side(model, table_size, swapped) for swapped in (False, True))
    tables, residents = zip(*sides, strict=True)
    return Balance(
        tables, jax.tree.map(lambda x: jnp.asarray(x, float), residents), is_valid(model)
    )


def _side(model: Model, table_size: int | None, swapped: bool) -> tuple[Side, Colony]:
    resident = colony(model, 0.0, 0.0, swapped=swapped)

    def columns(row: Colony) -> _Columns:
        surplus = row.surplus_over(resident)
        is_alike = (surplus.gynes == 0) & (surplus.drones == 0) & (surplus.mutant_drones == 0)
        size = jnp.where(is_alike, 0.0, 2 + mutant_value(resident, surplus.gynes, surplus.drones))
        size *= resident.magnification
        return _Columns(
            *row.brood[:3],
            extra_value=mutant_value(resident, surplus.mutant_gynes, surplus.mutant_drones),
            extra_gynes=surplus.gynes,
            extra_drones=surplus.drones,
            size_of_value=size * row.daughters,
            size_of_output=size,
            a=row.brood.a,
            drones=row.drones,
            p=row.p,
        )

    return tabulate(model, columns, table_size, swapped=swapped), resident


def _by_queen(table: Side, drones: Scalar) -> list[Float[Array, "column queen"]]:
    """Return the means over mates, in two parts so that XLA can drop the second if it is unread."""
    chances = binomial(table.shape[-1] - 1, 1 - drones, drones)
    return [part @ chances for part in jnp.split(table, [SEARCHED_COLUMNS])]


def _perron_vector(matrix: Float[Array, "3 3"]) -> Genotypes:
    """Return the leading eigenvector of the tridiagonal gynes by queens, to relative accuracy.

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

    def improve(_: int, excess: Scalar) -> Scalar:
        term = far / (excess + gap)
        steepness = term / (excess + gap)
        return _positive_root(1 + steepness, offset - term - steepness * excess, near)

    lower = jnp.maximum(_positive_root(1, offset, near), _positive_root(1, offset - gap, far) - gap)
    excess = jax.lax.fori_loop(0, PERRON_ITERATIONS, improve, lower)
    resident = matrix[0, 1] / jnp.where(first_is_larger, excess, excess + gap)
    mutant = matrix[2, 1] / jnp.where(first_is_larger, excess + gap, excess)
    heterozygous = 1 / (resident + 1 + mutant)
    return Genotypes(resident * heterozygous, heterozygous, mutant * heterozygous)


def _positive_root(a: Scalar, b: Scalar, c: Scalar) -> Scalar:
    """Return the positive root of a x² + b x = c, without cancellation."""
    larger = jnp.where(b > 0, b, -b) + jnp.sqrt(b * b + 4 * a * c)
    return jnp.where(b > 0, 2 * c / larger, larger / (2 * a))
