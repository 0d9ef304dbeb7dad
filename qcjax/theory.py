"""The closed forms of Olejarz, Veller & Nowak (2017), numbered as in arXiv:1702.04873.

They are for overlays and checks. The rest of qcjax never calls them, so their agreement with it is
evidence that both are right. All take Python, NumPy or JAX numbers. They check no range, and raise
no error of their own.

Conditions for any curves take (n, p_z, r_z), and return the left side minus the right: positive
where the condition holds. The others return the ratio of efficiencies above which it holds.

| Says that                                | Any curves | Straight lines |
|------------------------------------------|------------|----------------|
| queen control invades                    |            | 1              |
| queen control is stable                  |            | 2              |
| dominant resistance cannot invade        | 3          | 6              |
| dominant resistance cannot fix           | 4          | 7              |
| recessive resistance cannot invade       | 8          | 10             |
| recessive resistance cannot fix          | 9          | 11             |
| recessive sterility invades              | 12         | 15             |
| recessive sterility is stable            | 13         | 16             |
| dominant sterility invades               | 17         | 19             |
| dominant sterility is stable             | 18         | 20             |

Equations 5 and 14 define the straight lines. Resistance is sterility with the alleles' names
exchanged, so each of its conditions is one of sterility's under another number.

All of them take a colony to rear as many gynes as drones. `selection_gradient`, for alleles of
small effect, and `workers_sex_ratio` are not from that paper.
"""

import jax
import jax.numpy as jnp

from qcjax.core.types import Floats, Scalar
from qcjax.curves import Curve, Linear

__all__ = ["selection_gradient", "workers_sex_ratio"]
__all__ += [f"condition_{number}" for number in range(1, 21)]


def condition_1(p: Floats, p_mut: Floats) -> Floats:
    """Return the r′/r above which queen control invades.

    Examples:
        >>> round(qc.theory.condition_1(p=0.5, p_mut=1), 4)
        0.8571
    """
    return (2 + 2 * p) / (2 + p + p_mut)


def condition_2(p: Floats, p_mut: Floats) -> Floats:
    """Return the r′/r above which queen control is stable.

    Examples:
        >>> round(qc.theory.condition_2(p=0.5, p_mut=1), 4)
        0.875
    """
    return (2 + p + p_mut) / (2 + 2 * p_mut)


def condition_12(n: Floats, p_z: Curve, r_z: Curve) -> Floats:
    """This is positive where recessive sterility invades, and dominant resistance cannot fix.

    Examples:
        >>> p_z, r_z = qc.theory.condition_14(p=0.2, r_start=1, r_end=1.5)
        >>> print(qc.theory.condition_12(2, p_z, r_z) > 0)
        True
    """
    p, p_few = p_z(0.0), p_z(1 / (2 * n))
    numerator = 2 * (2 * n - 1) * (2 + n + n * p)
    denominator = 2 * n**2 * (2 + p + p_few) + n * (3 + 3 * p - 2 * p_few) - 2 * (1 + p)
    return r_z(1 / (2 * n)) / r_z(0.0) - numerator / denominator


def condition_13(n: Floats, p_z: Curve, r_z: Curve, *, as_printed: bool = False) -> Floats:
    """This is positive where recessive sterility is stable against dominant resistance.

    The printed product also exceeds 1 when both its brackets are negative, where the state is in
    fact unstable. Unless `as_printed` is set, the result is negative there.

    Examples:
        >>> p_z, r_z = qc.theory.condition_14(p=0.2, r_start=1, r_end=1.5)
        >>> print(qc.theory.condition_13(2, p_z, r_z) > 0)
        True
    """
    z = (n - 1) / n
    first = r_z(1.0) / r_z(z) - n * (1 - p_z(z)) / 2
    second = 2 * r_z(1.0) / r_z(0.5) - 1
    return first * second - 1 if as_printed else jnp.where(second > 0, first * second, 0.0) - 1


def condition_14(p: Scalar, r_start: Scalar, r_end: Scalar) -> tuple[Linear, Linear]:
    """Return the lines (p_z, r_z) from (p, r_start), with no worker sterile, to (1, r_end).

    Examples:
        >>> qc.theory.condition_14(p=0.2, r_start=1, r_end=1.5)
        (Linear(start=0.2, end=1), Linear(start=1, end=1.5))
    """
    return Linear(p, 1.0), Linear(r_start, r_end)


def condition_15(n: Floats, p: Floats) -> Floats:
    """Above this r_1/r_0, recessive sterility invades and dominant resistance cannot fix.

    Examples:
        >>> round(qc.theory.condition_15(n=2, p=0.2), 4)
        1.4
    """
    return (3 + 4 * n + p) / (3 + p + 2 * n * (1 + p))


def condition_16(n: Floats, p: Floats) -> Floats:
    """Above this r_1/r_0, recessive sterility is stable against dominant resistance.

    Examples:
        >>> round(qc.theory.condition_16(n=2, p=0.2), 4)
        1.3778
    """
    root = (4 * (3 - p) ** 2 + n**2 * (3 + p) ** 2 + 4 * n * (7 + p**2)) ** 0.5
    return (4 * (1 - p) + n * (3 + p) + root) / (10 + 2 * n + 6 * (n - 1) * p)


def condition_17(n: Floats, p_z: Curve, r_z: Curve) -> Floats:
    """This is positive where dominant sterility invades, and recessive resistance cannot fix.

    Examples:
        >>> p_z, r_z = qc.theory.condition_14(p=0.2, r_start=1, r_end=1.5)
        >>> print(qc.theory.condition_17(2, p_z, r_z) > 0)
        True
    """
    return r_z(0.5) / r_z(0.0) * (1 + p_z(0.5) * r_z(1 / n) / r_z(0.0)) - 2


def condition_18(n: Floats, p_z: Curve, r_z: Curve) -> Floats:
    """This is positive where dominant sterility is stable against recessive resistance.

    Examples:
        >>> p_z, r_z = qc.theory.condition_14(p=0.2, r_start=1, r_end=1.5)
        >>> print(qc.theory.condition_18(2, p_z, r_z) > 0)
        True
    """
    z = (2 * n - 1) / (2 * n)
    return r_z(1.0) / r_z(z) - (2 + 3 * n - n * p_z(z)) / (2 * (n + 1))


def condition_19(n: Floats, p: Floats) -> Floats:
    """Above this r_1/r_0, dominant sterility invades and recessive resistance cannot fix.

    Examples:
        >>> round(qc.theory.condition_19(n=2, p=0.2), 4)
        1.3472
    """
    root = (4 * n * (5 - p) * (1 + p) + 4 * (1 + p) ** 2 + n**2 * (3 + p) ** 2) ** 0.5
    return (root - n * (3 + p)) / (2 * (1 + p))


def condition_20(n: Floats, p: Floats) -> Floats:
    """Above this r_1/r_0, dominant sterility is stable against recessive resistance.

    Examples:
        >>> round(qc.theory.condition_20(n=2, p=0.2), 4)
        1.3333
    """
    return (5 + 4 * n - p) / (5 - p + 2 * n * (1 + p))


def selection_gradient(
    n: Floats, p_z: Curve, r_z: Curve, z: Floats, *, policing: bool = False
) -> Floats:
    """Return the selection gradient on sterility, or on policing. With ′ for d/dz, it is

        [2(2 + n + np) r′/r + (n − 2) p′ − (3n − 2)(1 − p)/(1 − z)] / [8n(2 + p)]

    Policing lacks the last term of the numerator, whose quotient is p′ at z = 1.

    Examples:
        >>> p_z, r_z = qc.theory.condition_14(p=0.2, r_start=1, r_end=1.5)
        >>> print(f"{qc.theory.selection_gradient(2, p_z, r_z, z=0.5):.4f}")
        0.0231
    """
    z = jnp.asarray(z, float)
    (p, dp), (r, dr) = (jax.jvp(curve, (z,), (jnp.ones_like(z),)) for curve in (p_z, r_z))
    forgone = 0.0 if policing else jnp.where(z < 1, (1 - p) / jnp.where(z < 1, 1 - z, 1.0), dp)
    numerator = 2 * (2 + n + n * p) * dr / r + (n - 2) * dp - (3 * n - 2) * forgone
    return numerator / (8 * n * (2 + p))


def workers_sex_ratio(n: Floats, p: Floats) -> Floats:
    """Return the gynes for each drone at which small steps end, if the workers' genes decide.

        (1 + p)(n + 2) / [2np + (1 − p)(n + 2)]

    It is 3 for n = p = 1. If the queen's genes decide, the ratio is 1 for any n and p.

    Examples:
        >>> qc.theory.workers_sex_ratio(n=1, p=1)
        3.0
    """
    return (1 + p) * (n + 2) / (2 * n * p + (1 - p) * (n + 2))


condition_3 = condition_13
condition_4 = condition_12
condition_5 = condition_14
condition_6 = condition_16
condition_7 = condition_15
condition_8 = condition_18
condition_9 = condition_17
condition_10 = condition_20
condition_11 = condition_19
