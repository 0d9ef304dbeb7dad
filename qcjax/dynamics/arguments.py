"""The arguments of a simulation are read and checked here."""

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float

from qcjax.core import checks
from qcjax.core.checks import Rule
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.types import Flags, Scalar
from qcjax.models.base import Model, genetics_of
from qcjax.models.phenotype import Genotypes
from qcjax.models.two_loci import LOCI

# A verb that takes no time steps does not wait for diffrax.
if TYPE_CHECKING:
    from qcjax.dynamics.solvers import Method

CLOCKS = ("generations", "paper")
QUEENS = Genotypes._fields
DEFAULT_START, DEFAULT_TOLERANCE, DEFAULT_MAX_STEPS = 1e-3, 1e-7, 20_000

# An allele frequency, colony frequencies by (queen's mutant copies, mutant mates), or an allele
# frequency for each of two loci.
Start: TypeAlias = Scalar | dict[tuple[int, int], Scalar] | tuple[Scalar, ...]
# The same, as a user gives it.
GivenStart: TypeAlias = Scalar | Mapping[str, Scalar]
Times: TypeAlias = Float[Array | np.ndarray, " time"]


class Simulation(NamedTuple):
    """A simulation is the arguments of `simulate`, and two choices that follow from them.

    Attributes:
        is_short: Whether an explicit solver would be the quicker.
        table_size: The number of mates in the brood table, if not the fewest that will do.
    """

    model: Model
    times: Times
    start: Start
    tolerance: Scalar = DEFAULT_TOLERANCE
    clock: str = "generations"
    colonies: bool = False
    max_steps: int = DEFAULT_MAX_STEPS
    method: "Method | None" = None
    is_short: Flags = False
    table_size: int | None = None

    def rules(self) -> Iterator[Rule]:
        yield from clock_rules(self.clock, self.model.n)
        yield from start_rules(self.start, self.model.n)
        yield from time_rules(self.times)
        yield checks.positive("tolerance", self.tolerance)


def read_start(start: object, model: Model) -> Start:
    """Check a user's `start`, and put it in the form that the engines take."""
    parsed: Start
    if genetics_of(model).loci > 1:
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
    checks.enforce(start_rules(parsed, model.n))
    return parsed


def start_rules(start: Start, n: Scalar) -> Iterator[Rule]:
    if isinstance(start, tuple):
        yield from map(checks.fraction, (f"start[{locus!r}]" for locus in LOCI), start)
        return
    if not isinstance(start, dict):
        yield checks.fraction("start", start)
        return
    for (g, m), frequency in start.items():
        name = f"start['{QUEENS[g]},{m}']"
        yield checks.fraction(name, frequency)
        yield Rule("n", n, n >= m, f"{m} or more, as {name} has {m} mutant mates")
    whole = sum(start.values())
    slack = max(1e-9, 8 * checks.rounding_unit())
    yield Rule("the sum of the frequencies in start", whole, checks.near(whole, 1, slack), "1")


def read_times(given: object) -> Times:
    times = checks.as_floats("times", given)
    times = checks.as_vector("times", times if times.ndim else times[None])
    checks.enforce(time_rules(times))
    return times


def time_rules(times: Times) -> Iterator[Rule]:
    yield checks.finite("an entry of times", times)
    yield Rule("an entry of times", times, times >= 0, "0 or more")
    ascending = "at least the entry before it: sort the times in ascending order"
    yield Rule("an entry of times", times[1:], times[1:] >= times[:-1], ascending)


def clock_rules(clock: str, n: Scalar) -> Iterator[Rule]:
    if clock not in CLOCKS:
        raise unknown_name("clock", clock, CLOCKS)
    if clock == "paper":
        expected = "a whole number on the paper's clock; clock='generations' takes any n"
        yield Rule("n", n, n % 1 == 0, expected)


def _by_locus(start: object) -> tuple[Scalar, ...]:
    if not isinstance(start, Mapping | list | tuple):
        return (checks.as_number("start", start),) * len(LOCI)
    if not isinstance(start, Mapping) or start.keys() != {*LOCI}:
        raise InputError(
            'with two loci, start must be like {"control": 0.01, "worker": 0.01}, or one frequency '
            f"for both, but is {start!r}"
        )
    return tuple(checks.as_number(f"start[{locus!r}]", start[locus]) for locus in LOCI)


def _colony_type(name: object) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(AA|Aa|aa)\s*,\s*(\d+)\s*", name) if isinstance(name, str) else None
    if match is None:
        raise InputError(
            f"start has the colony type {name!r}, but a type is the queen's genotype "
            "(AA, Aa or aa) and her number of mutant mates, as in 'AA,1'"
        )
    return QUEENS.index(match[1]), int(match[2])
