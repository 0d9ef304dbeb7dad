"""The paper's equations on all colony frequencies, for use with diffrax directly."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from qcjax.core import checks
from qcjax.core.checks import Rule
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.result import nan_unless
from qcjax.core.undefined import with_undefined_slopes
from qcjax.models.base import Model, is_valid, require_model
from qcjax.models.mating import binomial, mating_groups
from qcjax.models.table import QUEENS, tabulate_group

CLOCKS = ("generations", "paper")


def vector_field(model: Model, clock: str = "generations") -> Callable[..., jax.Array]:
    """The field f(t, X, args) on the colony frequencies, ready for `diffrax.ODETerm`.

    X is flat, with 3(n + 1) entries: AA,0 … AA,n, then Aa,0 … Aa,n, then aa,0 … aa,n. With a
    fractional n, the queens mated ⌊n⌋ times come first, and then those mated ⌈n⌉ times.
    `simulate` solves the same equations much faster.

    Args:
        model: The model. Its n cannot be traced, because it sets the length of X.
        clock: "paper" for the paper's time t, which needs a whole n, or "generations" for the
            same field divided by φ.
    """
    require_model(model)
    checks.enforce(clock_rules(model, clock))
    size = len(colony_types(model))
    groups = [(int(mates), share) for mates, share in mating_groups(model.n)]
    tables = [tabulate_group(model, lambda row: row.brood, mates, mates) for mates, _ in groups]
    table = nan_unless(is_valid(model), jnp.hstack([table.reshape(5, -1) for table in tables]))

    def field(t: Any, frequencies: Any, args: Any = None) -> jax.Array:
        frequencies = jnp.asarray(frequencies, dtype=float)
        if frequencies.shape != (size,):
            raise InputError(f"X must have shape ({size},), but has shape {frequencies.shape}")
        brood = table @ frequencies
        gynes, drones = jnp.sum(brood[:3]), jnp.sum(brood[3:])
        births = [
            share * jnp.outer(brood[:3] / gynes, binomial(mates, *(brood[3:] / drones))).ravel()
            for mates, share in groups
        ]
        change = jnp.concatenate(births) - frequencies
        speed = gynes * drones ** groups[0][0] if clock == "paper" else 1.0
        return with_undefined_slopes(change * speed, model)

    return field


def clock_rules(model: Model, clock: str) -> Iterator[Rule]:
    if clock not in CLOCKS:
        raise unknown_name("clock", clock, CLOCKS)
    if clock == "paper":
        expected = "a whole number on the paper's clock; clock='generations' takes any n"
        yield Rule("n", model.n, model.n % 1 == 0, expected)


def colony_types(model: Model) -> tuple[str, ...]:
    """The name of each entry of X, such as "Aa,1", or "Aa,1 of 3" when n is fractional."""
    if checks.is_traced(model.n):
        raise InputError("n sets the number of colony frequencies, so it cannot be swept or traced")
    sizes = [int(mates) for mates, _ in mating_groups(model.n)]
    return tuple(
        f"{queen},{m}" + (f" of {mates}" if len(sizes) > 1 else "")
        for mates in sizes
        for queen in QUEENS
        for m in range(mates + 1)
    )
