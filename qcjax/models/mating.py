"""Random mating: how many mates a queen has, and how many of them are mutant."""

import jax.numpy as jnp

from qcjax.core.checks import Number, is_traced


def mating_groups(n: Number) -> list[tuple[Number, Number]]:
    """(number of mates, share of queens) for the one or two groups whose harmonic mean is n."""
    if not is_traced(n) and float(n).is_integer():
        return [(float(n), 1.0)]
    fewer = jnp.floor(n) if is_traced(n) else float(int(n))
    share_with_more = (n - fewer) * (fewer + 1) / n
    return [(fewer, 1 - share_with_more), (fewer + 1, share_with_more)]
