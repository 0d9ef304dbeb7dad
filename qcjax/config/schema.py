"""This is the layout of a config. Values are judged by the functions that they are passed to.

A section lists only the keys that qcjax must read before it makes the section's call. Its other
keys are that function's arguments, and come from its signature.
"""

# Pydantic copies a default, but ruff cannot see that a section is its model.
# ruff: noqa: RUF012

import functools
import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import pydantic
from pydantic import Field

import qcjax as qc
from qcjax.config.keys import arguments_of
from qcjax.core.types import Tree
from qcjax.tables.requests import DataFile
from qcjax.tables.sections import Checked, Names, Section, TomlTable, Whole, require_known

# The type that a key must have, by its argument's. Any other is the function's to check.
KEY_TYPES = {bool: bool, int: Whole, float: float, str: str, Sequence[str]: Names}


class Call(Section):
    """This is a section whose other keys are the arguments of one of qcjax's functions."""

    model_config = pydantic.ConfigDict(extra="allow")
    # The function's public name. It is imported only for a config that has this section.
    callee: ClassVar[str]
    # The function's arguments that the command gives it, and a config cannot.
    withheld: ClassVar[tuple[str, ...]] = ()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_options(cls, table: object) -> object:
        if not isinstance(table, Mapping):
            return table
        own = cls.key_names()
        options = options_of(operator.attrgetter(cls.callee)(qc), (*own, *cls.withheld))
        require_known(table, [*own, *options.model_fields])
        given = {key: value for key, value in table.items() if key not in own}
        return {**table, **options.model_validate(given).given(*given)}

    @property
    def options(self) -> Checked:
        """Return the keys that go to the function as they stand."""
        return dict(self.model_extra or {})


@functools.cache
def options_of(
    function: Callable[..., object], withheld: tuple[str, ...] = (), all_optional: bool = False
) -> type[Section]:
    """Return a section that has a key for each argument of the function but its model."""
    fields = {
        name: (_key_type(each), ... if each.default is each.empty and not all_optional else None)
        for name, each in arguments_of(function).items()
        if name not in ("model", *withheld)
    }
    create: Callable[..., type[Section]] = pydantic.create_model
    return create("Options", __base__=Section, **fields)


def _key_type(argument: inspect.Parameter) -> object:
    found = (own for kind, own in KEY_TYPES.items() if argument.annotation in (kind, kind | None))
    return next(found, object)


class Stage(Call):
    callee = "Stage"

    model: TomlTable


class Simulate(Call):
    callee = "simulate"

    times: object = None


class Scenario(Call):
    callee = "scenario"

    stages: list[Stage] = Field(min_length=1)


class Bifurcation(Section):
    parameter: str
    bracket: list[float]


class Classify(Section):
    start: Tree = None
    evolved_level: Bifurcation | None = None


class Boundary(Call):
    callee = "boundary"

    box: TomlTable | None = None
    criteria: Names | None = None
    resolution: Whole | None = Field(default=None, le=256)
    bifurcation: Bifurcation | None = None


class Draws(Call):
    callee = "designs.Draws"

    distributions: TomlTable


class Sweep(Call):
    callee = "sweep"
    withheld = ("design", "store", "overwrite", "device", "client", "progress")

    function: str = "classify"
    axes: TomlTable | None = None
    table: DataFile | None = None
    draws: Draws | None = None
    function_options: TomlTable = Field(default={}, alias="options")


class Comparison(Section):
    """This is an entry of [[fit.compare]]. Its other keys are curves, which the model checks."""

    model_config = pydantic.ConfigDict(extra="allow")

    name: str | None = None
    free: Names | None = None
    bounds: TomlTable = {}
    shapes: dict[str, Names] = {}


class Fit(Call):
    callee = "fit"

    free: Names
    targets: list[TomlTable] = Field(min_length=1)
    bounds: TomlTable = {}
    shapes: dict[str, Names] = {}
    seed: Whole = 0
    bootstrap: Whole = Field(default=1000, ge=0)
    compare: list[Comparison] = []
    n: object = None
    dominance: object = None
    story: bool | None = None
    worker_dominance: object = None


class Power(Call):
    callee = "power"
    free: Names


class Config(Section):
    model: TomlTable | None = None
    simulate: Simulate = Simulate.model_construct()
    scenario: Scenario | None = None
    classify: Classify = Classify.model_construct()
    boundary: Boundary = Boundary.model_construct()
    sweep: Sweep = Sweep.model_construct()
    fit: Fit | None = None
    power: Power | None = None
