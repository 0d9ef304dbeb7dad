"""Models, curves and distributions from their tables, whose keys are their Python arguments."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from qcjax import curves
from qcjax.config.keys import choose, within
from qcjax.config.schema import Range, Table, load, parse
from qcjax.core.describe import kind_of
from qcjax.core.errors import ConfigError, InputError, unknown_name
from qcjax.models.alleles import QueenControl, WorkerPolicing, WorkerResistance, WorkerSterility
from qcjax.models.base import Model
from qcjax.models.two_loci import ControlAndResistance, ControlAndSterility

# Arguments that only make sense in Python.
HIDDEN = ("max_n", "places")


def by_kind(*classes: type) -> dict[str, Callable[..., Any]]:
    return {kind_of(cls): cls for cls in classes}


MODELS = by_kind(QueenControl, WorkerSterility, WorkerResistance, WorkerPolicing)
MODELS |= by_kind(ControlAndResistance, ControlAndSterility)
CURVES = by_kind(curves.Linear, curves.Power, curves.Points, curves.Bernstein, curves.Competition)


def argument_names(cls: Any) -> list[str]:
    return [name for name in inspect.signature(cls).parameters if name not in HIDDEN]


def construct(cls: Any, arguments: Table, where: str, **hidden: Any) -> Any:
    for key in arguments:
        if key not in argument_names(cls):
            raise ConfigError(f"{where}: {unknown_name('key', key, argument_names(cls))}")
    for name, parameter in inspect.signature(cls).parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ConfigError(f"{where}.{name} is missing")
    for name, value in arguments.items():
        if isinstance(inspect.signature(cls).parameters[name].default, bool) and not isinstance(
            value, bool
        ):
            raise ConfigError(f"{where}.{name} is {value!r}, but must be true or false")
    with within(where):
        return cls(**arguments, **hidden)


def build_curve(table: Any, where: str) -> curves.Curve:
    return construct(*choose(CURVES, table, where), where)


def build_model(table: Table | None, where: str = "model") -> Model:
    if table is None:
        raise InputError(f"the config has no [{where}] section")
    cls, arguments = choose(MODELS, table, where)
    is_curve = {field.name for field in dataclasses.fields(cls) if field.type is curves.Curve}
    for name in is_curve & arguments.keys():
        if not isinstance(arguments[name], int | float):
            arguments[name] = build_curve(arguments[name], f"{where}.{name}")
    return construct(cls, arguments, where)


def load_model(source: str | os.PathLike[str] | Mapping[str, Any]) -> Model:
    """The model in a config file, such as the model.toml of a fit, or in a [model] table."""
    return build_model(dict(source) if isinstance(source, Mapping) else load(Path(source)).model)


def values_of(entry: Any, where: str) -> Any:
    """A list as it stands, or the values of a range such as { from = 0, to = 1, count = 11 }."""
    with within(where):
        return parse(Range, entry, where).values() if isinstance(entry, dict) else entry
