"""A config's [sweep] becomes a call of `qcjax.sweep`: its function, its design and its options."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path

import xarray as xr

import qcjax as qc
from qcjax import designs
from qcjax.config import schema
from qcjax.config.data import read_points
from qcjax.config.keys import (
    Exports,
    arguments_of,
    choose,
    classes_in,
    construct,
    required_names,
    within,
)
from qcjax.config.objects import about_model
from qcjax.config.plans import default_box
from qcjax.config.ranges import Range, values_of
from qcjax.core.errors import ConfigError, InputError, unknown_name
from qcjax.core.result import Result
from qcjax.models.base import Model, with_named
from qcjax.sweeps.draws import Distribution
from qcjax.sweeps.factors import Factor, read_design
from qcjax.sweeps.job import prepare
from qcjax.sweeps.plan import read_plan
from qcjax.tables.sections import Checked, TomlTable, dotted, parse

DEFAULT_POINTS = 256
# The options that a table's column can give by its name alone.
COLUMN_OPTIONS = ("start", "z", "other")


def _is_verb(value: object) -> bool:
    """Return whether this is a function whose result a sweep can record."""
    returned = inspect.signature(value).return_annotation if inspect.isfunction(value) else None
    return isinstance(returned, type) and issubclass(returned, Result)


VERBS: Exports[Result] = Exports(qc, _is_verb)
DISTRIBUTIONS = classes_in(designs, Distribution)


def plan_sweep(
    section: schema.Sweep,
    model: Model,
    folder: Path,
    data: Path | None,
    report: Callable[[str], None],
    recorded: str,
) -> Callable[..., xr.Dataset]:
    """Return the sweep, checked so that a mistake starts no cluster and replaces no file.

    Args:
        section: The config's [sweep].
        model: The config's model.
        folder: The config's folder.
        data: A file in place of that of [sweep.table].
        report: It is told what was read from that table.
        recorded: The attribute `config` of the store that is being resumed, or else "".
    """
    if section.function not in VERBS:
        raise ConfigError(f"sweep: {unknown_name('function', section.function, VERBS)}")
    function, options = VERBS[section.function], _options(section, recorded)
    design: list[TomlTable | Factor] = []
    if section.axes is not None:
        design.append(_axes(dotted(section.axes, Range.key_names()), recorded))
    if section.table is not None:
        columns = (k for k in arguments_of(function) if k in COLUMN_OPTIONS and k not in options)
        # A column that merely has the name f is no share of gynes, unless the config says so.
        parameters = with_named(model, dotted(section.table.columns)).parameters
        readout = read_points(section.table, folder, data, [*parameters, *columns], recorded)
        for note in readout.notes:
            report(note)
        design.append(designs.Table(readout.columns))
    elif data is not None:
        raise InputError("--data replaces the file of [sweep.table], but the config has none")
    if section.draws is not None:
        design.append(_draws(section.draws))
    if not design:
        ranges: TomlTable = {
            name: {"from": low, "to": high, "count": DEFAULT_POINTS}
            for name, (low, high) in default_box(model).items()
        }
        design.append(_axes(ranges, recorded))

    with about_model("sweep"):
        _check(section, model, read_design(design), options)
    return functools.partial(qc.sweep, function, model, design, **section.options, **options)


def _axes(entries: TomlTable, recorded: str) -> TomlTable:
    return {k: values_of(entry, f"sweep.axes.{k}", recorded) for k, entry in entries.items()}


def _draws(section: schema.Draws) -> designs.Draws:
    distributions = {}
    keys = {"kind", *(key for cls in DISTRIBUTIONS.values() for key in arguments_of(cls))}
    for key, table in dotted(section.distributions, keys).items():
        # Commas part the names of parameters that are drawn together.
        names, where = tuple(map(str.strip, key.split(","))), f"sweep.draws.distributions.{key}"
        distributions[names] = construct(*choose(DISTRIBUTIONS, table, where), where)
    with within("sweep.draws"):
        return designs.Draws(distributions, **section.options)


def _options(section: schema.Sweep, recorded: str) -> Checked:
    """Return the arguments of the swept function that [sweep.options] gives."""
    options = dict(section.function_options)
    # An option that the function needs may be swept instead.
    parse(schema.options_of(VERBS[section.function], all_optional=True), options, "sweep.options")
    if isinstance(options.get("z"), list | dict):
        raise ConfigError("sweep.options.z must be one number: put several under [sweep.axes]")
    if "times" in options:
        options["times"] = values_of(options["times"], "sweep.options.times", recorded)
    return options


def _check(section: schema.Sweep, model: Model, factors: list[Factor], options: TomlTable) -> None:
    """Trace the function, which runs all its own checks and compiles nothing."""
    function = VERBS[section.function]
    given = {"model", *options, *(name for factor in factors for name in factor.names)}
    if missing := [name for name in required_names(function) if name not in given]:
        raise ConfigError(
            f"the sweep of {section.function} needs the option {missing[0]}: "
            "set it under [sweep.options]"
        )
    prepare(read_plan(function, model, factors, options, **section.options))
