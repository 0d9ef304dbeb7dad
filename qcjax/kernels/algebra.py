"""A small linear system, unrolled so that it batches as elementwise work."""

from collections.abc import Sequence

from qcjax.core.checks import Number

Matrix = list[list[Number]]


def factorise(matrix: Matrix) -> Matrix:
    """LU factors in one table, with the pivots inverted. There is no pivoting."""
    table = [list(row) for row in matrix]
    for k, pivot_row in enumerate(table):
        pivot_row[k] = 1 / pivot_row[k]
        for row in table[k + 1 :]:
            row[k] = row[k] * pivot_row[k]
            for j in range(k + 1, len(table)):
                row[j] = row[j] - row[k] * pivot_row[j]
    return table


def solve(factors: Matrix, right_side: Sequence[Number]) -> list[Number]:
    x = list(right_side)
    for i in range(len(x)):
        for j in range(i):
            x[i] = x[i] - factors[i][j] * x[j]
    for i in reversed(range(len(x))):
        for j in reversed(range(i + 1, len(x))):
            x[i] = x[i] - factors[i][j] * x[j]
        x[i] = x[i] * factors[i][i]
    return x
