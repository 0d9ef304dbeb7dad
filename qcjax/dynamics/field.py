"""These are the paper's equations on all colony frequencies, for use with diffrax directly."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qcjax.core import checks
from qcjax.core.derivatives import with_undefined_derivatives
from qcjax.core.errors import InputError
from qcjax.core.result import nan_unless
from qcjax.core.types import Tree
from qcjax.dynamics.arguments import QUEENS, clock_rules
from qcjax.dynamics.life_cycle import colony_kinds, colony_means, generation_rate
from qcjax.models.base import Model, genetics_of, is_valid, require_model
from qcjax.models.mating import binomial, mating_groups, other_carriers
from qcjax.models.table import tabulate_group


def vector_field(
    model: Model, clock: str = "generations"
) -> Callable[..., Float[Array, " colony"]]:
    """Return the field f(t, X, args) on the colony frequencies, ready for `diffrax.ODETerm`.

    X is flat, with 3(n + 1) entries: AA,0 … AA,n, then Aa,0 … Aa,n, then aa,0 … aa,n. With a
    fractional n, the queens mated ⌊n⌋ times come first, and then those mated ⌈n⌉ times.
    `simulate` solves the same equations much faster.

    With two loci X has 40n entries. `simulate(model, [0], start, colonies=True)` gives their names
    and their starting values.

    Args:
        model: The model. Its n cannot be traced, because it sets the length of X.
        clock: "paper" for the paper's time t, which needs a whole n, or "generations" for the
            same field divided by φ.

    Raises:
        InputError: If n is traced, the clock does not suit it, or X has the wrong length.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> print(qc.vector_field(model)(0.0, [0.9, 0.1, 0, 0, 0, 0])[:2].round(3))
        [-0.022 -0.078]
    """
    require_model(model)
    checks.enforce(clock_rules(clock, model.n))
    size = len(colony_types(model))
    groups = [(int(mates), share) for mates, share in mating_groups(model.n)]
    tables, foundings = zip(*(_group(model, mates) for mates, _ in groups), strict=True)
    table = nan_unless(is_valid(model), jnp.hstack(tables))
    genotypes = len(genetics_of(model).genotypes)

    def field(t: ArrayLike, frequencies: ArrayLike, args: Tree = None) -> Float[Array, " colony"]:
        frequencies = jnp.asarray(frequencies, dtype=float)
        if frequencies.shape != (size,):
            raise InputError(f"X must have shape ({size},), but has shape {frequencies.shape}")
        gynes, drones = jnp.split(jnp.dot(table, frequencies, precision="highest"), [genotypes])
        births = [
            share * jnp.outer(gynes / gynes.sum(), matings(drones / drones.sum())).ravel()
            for matings, (_, share) in zip(foundings, groups, strict=True)
        ]
        change = jnp.concatenate(births) - frequencies
        speed = (
            generation_rate(gynes.sum(), drones.sum(), groups[0][0]) if clock == "paper" else 1.0
        )
        return with_undefined_derivatives(change * speed, model)

    return field


def _group(model: Model, mates: int) -> tuple[Float[Array, "brood colony"], Callable[..., Array]]:
    """Return each type's brood, and the chances of the matings, for queens with so many mates."""
    genetics = genetics_of(model)
    if genetics.loci == 1:
        table = tabulate_group(model, lambda row: row.brood, mates, mates)
        return table.reshape(5, -1), lambda drones: binomial(mates, *drones)
    queen, carriers, father = np.array(
        [(g, m, f) for g, m, (f,) in colony_kinds(genetics, mates)]
    ).T
    table = colony_means(model, queen, father, carriers, mates, colonies=False)
    father, others = father[queen == 0], (carriers - father % 2)[queen == 0]
    return table[: len(genetics.copies)], lambda y: y[father] * other_carriers(mates - 1, y)[others]


def colony_types(model: Model) -> tuple[str, ...]:
    """Return the name of each entry of X, such as "Aa,1", or "Aa,1 of 3" when n is fractional.

    With two loci it is like "AB/ab,1,aB", where a is control and b the workers' allele.
    """
    if checks.is_traced(model.n):
        raise InputError("n sets the number of colony frequencies, so it cannot be swept or traced")
    sizes = [int(mates) for mates, _ in mating_groups(model.n)]
    genetics = genetics_of(model)
    queens, fathers = list(QUEENS), ["", ""]
    if genetics.loci > 1:
        haplotypes = ["Aa"[control] + "Bb"[worker] for control, worker in genetics.haplotypes]
        queens = [f"{haplotypes[i]}/{haplotypes[j]}" for i, j in genetics.genotypes]
        fathers = [f",{name}" for name in haplotypes]
    return tuple(
        f"{queens[g]},{m}" + f" of {mates}" * (len(sizes) > 1) + fathers[f[0]]
        for mates in sizes
        for g, m, f in colony_kinds(genetics, mates)
    )
