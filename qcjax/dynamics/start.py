"""The population that a simulation starts from."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from qcjax.core import checks
from qcjax.core.algebra import total
from qcjax.core.checks import Number, Rule
from qcjax.core.errors import InputError
from qcjax.dynamics.life_cycle import State, colony_means
from qcjax.models.base import Model
from qcjax.models.genetics import LOCI
from qcjax.models.mating import mating_groups, share_of
from qcjax.models.table import QUEENS

# An allele frequency, colony frequencies by (queen's mutant copies, mutant mates), or an allele
# frequency for each of two loci.
Start: TypeAlias = Number | dict[tuple[int, int], Number] | tuple[Number, Number]


def read_start(model: Model, start: Any) -> Start:
    """Check a user's `start`, and put it in the form that the other functions here take."""
    parsed: Start
    if model._genetics.loci > 1:
        parsed = _by_locus(start)
    elif isinstance(start, Mapping):
        parsed = {
            _colony_type(name): checks.as_number(f"start[{name!r}]", frequency)
            for name, frequency in start.items()
        }
        if len(parsed) != len(start) or not parsed:
            raise InputError(f"start must list colony types once each, but lists {list(start)}")
    else:
        parsed = checks.as_number("start", start)
    checks.enforce(start_rules(model, parsed))
    return parsed


def start_rules(model: Model, start: Start) -> Iterator[Rule]:
    if isinstance(start, tuple):
        yield from map(checks.fraction, (f"start[{locus!r}]" for locus in LOCI), start)
        return
    if not isinstance(start, dict):
        yield checks.fraction("start", start)
        return
    for (g, m), frequency in start.items():
        name = f"start['{QUEENS[g]},{m}']"
        yield checks.fraction(name, frequency)
        yield Rule("n", model.n, model.n >= m, f"{m} or more, as {name} has {m} mutant mates")
    whole = total(start.values())
    slack = max(1e-9, 8 * checks.rounding_unit())
    yield Rule("the sum of the frequencies in start", whole, abs(whole - 1) <= slack, "1")


def listed_means(model: Model, start: dict[tuple[int, int], Number], colonies: bool) -> State:
    """The means over the types of colony that a start lists."""
    terms = []
    for (queen, carriers), frequency in start.items():
        types = np.array([[queen] * 2, [0, 1], [carriers] * 2])
        for mates, queens in mating_groups(model.n):
            by_father = colony_means(model, *types, mates, colonies)  # type: ignore[call-arg]
            share = share_of(carriers, mates)
            terms.append(frequency * queens * by_father @ jnp.array([1 - share, share]))
    return total(terms) / total(start.values())


def _by_locus(start: Any) -> tuple[Number, ...]:
    if not isinstance(start, Mapping | list | tuple):
        return (checks.as_number("start", start),) * len(LOCI)
    if not isinstance(start, Mapping) or start.keys() != {*LOCI}:
        raise InputError(
            'with two loci, start must be like {"control": 0.01, "worker": 0.01}, or one frequency '
            f"for both, but is {start!r}"
        )
    return tuple(checks.as_number(f"start[{locus!r}]", start[locus]) for locus in LOCI)


def _colony_type(name: Any) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(AA|Aa|aa)\s*,\s*(\d+)\s*", name) if isinstance(name, str) else None
    if match is None:
        raise InputError(
            f"start has the colony type {name!r}, but a type is the queen's genotype "
            "(AA, Aa or aa) and her number of mutant mates, as in 'AA,1'"
        )
    return QUEENS.index(match[1]), int(match[2])
