"""The brood table is held as polynomials in the odds t of the rarer drones, whose share is y:

    mean over mates = (1 − y)^n Σ C(n, m) table[m] t^m

No term is negative, and t is at most about 1, so a rare allele keeps its digits.

If the brood is itself a polynomial in m / n, the table is that for as many mates as its degree. Its
entries are then right to a few roundings of the largest. Those that stand for no copy of the rare
allele are exactly 0, so that an error is still in proportion to that allele's frequency.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qcjax.compiling.settings import Settings
from qcjax.core.algebra import combination, total
from qcjax.core.parameters import name_at
from qcjax.core.types import Floats, Tree
from qcjax.kernels.layout import entries, points_last
from qcjax.models.base import Model, allocates, brood_degree, z_is_sterile
from qcjax.models.brood import Colony
from qcjax.models.mating import powers
from qcjax.models.table import most_mates, tabulate, tabulate_polynomials

# The columns: gynes whose father has the common allele, or the rare one; drones with the rare one;
# p; and drones with the common one. At first the rare allele is the mutant. The last is left out if
# there are as many drones as gynes, as it is then their difference.
BY_COMMON, BY_RARE, DRONES, P, COMMON_DRONES = range(5)
SWAPPED = (BY_RARE, BY_COMMON, COMMON_DRONES, P, DRONES)
# Beyond this degree, the change of basis would cost more than three digits.
HIGHEST_DEGREE = 8
# Horner's rule is written out term by term, which for more mates would take too long to compile.
MOST_MATES_BY_HORNER = 30


def reduced_mates(model: Model, settings: Settings) -> int | None:
    """Return the brood's degree, if a table for that many mates is exact and is the smaller."""
    degree = brood_degree(model)
    # Off its value of 1, the end of p_z would leave the workers' sons no polynomial.
    if z_is_sterile(model) and f"model.{name_at(model, 'share', 1, 'p_z.')}" in settings.varied:
        return None
    return degree if degree and degree < min(most_mates(model), HIGHEST_DEGREE + 1) else None


class Dense(NamedTuple):
    """This form has the coefficients as one array, which suits any number of mates."""

    coefficients: Float[Array, "column queen rare_mates"]

    @classmethod
    def of(cls, model: Model, settings: Settings) -> Self:
        def columns(c: Colony) -> list[Floats]:
            every = [c.gynes * (1 - c.mates), c.gynes * c.mates, c.brood.a, c.p, c.brood.A]
            return every if allocates(model) else every[:COMMON_DRONES]

        degree = reduced_mates(model, settings)
        table = tabulate_polynomials(model, columns, degree) if degree else tabulate(model, columns)
        mates = table.shape[-1] - 1
        ways = np.array([[[float(math.comb(mates, m)) for m in range(mates + 1)]]])
        return cls(table * (ways * _possible(table.shape)))

    @property
    def mates(self) -> int:
        return self.coefficients.shape[-1] - 1

    @property
    def has_common_drones(self) -> bool:
        return len(self.coefficients) > COMMON_DRONES

    def without_p(self) -> Self:
        """Return the table without p, if that is its last column."""
        return self if self.has_common_drones else type(self)(self.coefficients[:P])

    def swapped(self) -> Self:
        """Return the table with the alleles' names exchanged."""
        old = dict(enumerate(self.coefficients[:, ::-1, ::-1]))
        old.setdefault(COMMON_DRONES, old[BY_COMMON] + old[BY_RARE] - old[DRONES])
        columns = jnp.stack([old[column] for column in SWAPPED[: len(self.coefficients)]])
        return type(self)(jnp.where(_possible(columns.shape), columns, 0.0))

    def at(self, odds: Floats) -> list[list[Floats]]:
        """Return each polynomial, by queen and then by column."""
        if self.mates > MOST_MATES_BY_HORNER:
            return self.by_powers(odds)
        scalars = entries(_horner(self.coefficients, odds))
        return [list(scalars[queen::3]) for queen in range(3)]

    def by_powers(self, odds: Floats) -> list[list[Floats]]:
        """Do as `at` does, in one product. Going backwards, Horner's rule costs a table a term."""
        scalars = jnp.unstack((self.coefficients @ powers(odds, np.arange(self.mates + 1))).ravel())
        return [list(scalars[queen::3]) for queen in range(3)]


@jax.jit  # Traced once, and not for each stage.
def _horner(
    coefficients: Float[Array, "column queen power"], odds: Floats
) -> Float[Array, "column queen"]:
    x, coefficients = points_last(jnp.full(coefficients.shape[:2], odds)), points_last(coefficients)
    terms = (coefficients[..., power] for power in reversed(range(coefficients.shape[-1])))
    return functools.reduce(lambda higher, own: higher * x + own, terms)


class Unrolled(NamedTuple):
    """This form has the coefficients that can differ from 0, as scalars that a kernel can hold."""

    coefficients: dict[tuple[int, int, int], Floats]

    @classmethod
    def of(cls, table: Dense) -> Self:
        shape = table.coefficients.shape
        scalars = entries(table.coefficients.reshape(-1, shape[-1]))
        places = zip(np.ndindex(shape), scalars, strict=True)
        return cls(dict(itertools.compress(places, _possible(shape).flat)))

    @property
    def mates(self) -> int:
        return max(m for *_, m in self.coefficients)

    def swapped(self) -> Self:
        mates = self.mates

        def entry(column: int, queen: int, m: int) -> Floats:
            old = {c: self.coefficients.get((c, 2 - queen, mates - m)) for c in SWAPPED}
            known = {c: value for c, value in old.items() if value is not None}
            if SWAPPED[column] in known:
                return known[SWAPPED[column]]
            gynes = total(known[c] for c in (BY_COMMON, BY_RARE) if c in known)
            return gynes - known[DRONES] if DRONES in known else gynes

        return type(self)({place: entry(*place) for place in self.coefficients})

    def at(self, odds: Floats) -> list[list[Floats]]:
        values: list[list[Floats | None]] = [[None] * 5 for _ in range(3)]
        for m, queen, column in itertools.product(range(self.mates, -1, -1), range(3), range(5)):
            higher, own = values[queen][column], self.coefficients.get((column, queen, m))
            terms = ([] if own is None else [own]) + ([] if higher is None else [higher * odds])
            values[queen][column] = total(terms) if terms else None
        return [[value for value in row if value is not None] for row in values]


class Local(eqx.Module):
    """This form holds within rounding of one value of the odds, and has one size for any mates.

    Attributes:
        terms: Those of the polynomials' Taylor series. The last is held fixed, as no derivative
            that reads it is in turn differentiated by the table.
    """

    odds: Floats
    terms: list[list[list[Floats]]]
    mates: int = eqx.field(static=True)

    @classmethod
    def of(cls, table: Dense | Unrolled, odds: Floats, order: int) -> Self:
        series = table.by_powers if isinstance(table, Dense) else table.at
        terms = [series(odds)]
        for k in range(1, order + 1):
            series = functools.partial(_derivative, series, 1 / k)
            terms.append(series(odds))
        return cls(odds, [*terms[:-1], jax.lax.stop_gradient(terms[-1])], table.mates)

    def at(self, odds: Floats) -> list[list[Floats]]:
        shift = odds - self.odds
        return functools.reduce(
            lambda higher, own: combination([1.0, shift], [own, higher]), self.terms[::-1]
        )


def _derivative(function: Callable[[Floats], Tree], factor: float, odds: Floats) -> Tree:
    return jax.jvp(function, (odds,), (jnp.full_like(odds, factor),))[1]


def _possible(shape: tuple[int, ...]) -> Bool[np.ndarray, "column queen rare_mates"]:
    """Return False where a colony has no such father, or no copy at all of a drone's allele."""
    mask = np.ones(shape, bool)
    mask[BY_COMMON, :, -1] = mask[BY_RARE, :, 0] = mask[DRONES, 0, 0] = False
    mask[COMMON_DRONES:, -1, -1] = False
    return mask
