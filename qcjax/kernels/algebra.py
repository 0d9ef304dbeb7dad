"""Small linear algebra, unrolled so that it batches as elementwise work."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax

from qcjax.core.algebra import total
from qcjax.core.checks import Number


def combination(weights: Sequence[Number], trees: Sequence[Any]) -> Any:
    """Σ weight · tree, in that order. A factor that is known to be 0 or 1 costs nothing."""
    return jax.tree.map(lambda *values: _sum_of_products(weights, values), *trees)


def _sum_of_products(left: Iterable[Number], right: Iterable[Number]) -> Number:
    pairs = [pair for pair in zip(left, right, strict=True) if not any(_is(x, 0) for x in pair)]
    return total([b if _is(a, 1) else a if _is(b, 1) else a * b for a, b in pairs] or [0.0])


def _is(value: Number, constant: int) -> bool:
    return isinstance(value, float) and value == constant


def inverse(matrix: Sequence[Sequence[Number]]) -> list[list[Number]]:
    """By Gauss and Jordan, in place. As in the plain engine, there is no pivoting."""
    rows = [list(row) for row in matrix]
    for k in range(len(rows)):
        per_pivot, rows[k][k] = 1 / rows[k][k], 1.0
        rows[k] = combination([per_pivot], [rows[k]])
        for i, row in enumerate(rows):
            if i != k:
                factor, row[k] = -row[k], 0.0
                rows[i] = combination([1.0, factor], [row, rows[k]])
    return rows
