"""Find a config's mistakes before JAX is imported, which takes seconds.

It checks names, missing keys, and each number against its own range. What depends on several values
at once is left to the library, which checks everything again.
"""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qcjax.config import outline
from qcjax.config.data import locate
from qcjax.config.keys import choose, require_keys, values_of, within
from qcjax.config.outline import Keys
from qcjax.config.schema import RANGE_KEYS, Bifurcation, Config, Draws, Sweep, Table, dotted
from qcjax.core.errors import ConfigError, InputError, unknown_name
from qcjax.core.roles import ENDS_AT_ONE, Declaration, dominance_number, is_dominance
from qcjax.core.rules import Rule, known_floats, require

# By its dotted name, the range of each of a model's parameters.
Parameters = dict[str, Declaration | None]


def check_simulate(config: Config) -> None:
    options = outline.FUNCTIONS["simulate"].all
    if config.scenario is None:
        _model(config.model)
        given = config.simulate.given("times", "start", "clock", "tolerance")
        _options(given, options, "simulate")
        return
    _options(config.scenario.given("clock"), options, "scenario")
    for i, stage in enumerate(config.scenario.stages):
        _model(stage.model, f"scenario.stages.{i}.model")
        ranges = options | {"duration": outline.EFFICIENCY}
        _options(stage.given("duration", "start"), ranges, f"scenario.stages.{i}")


def check_classify(config: Config) -> None:
    parameters = _model(config.model)
    _options(config.classify.given("start"), outline.FUNCTIONS["outcome"].all, "classify")
    _along(config.classify.evolved_level, parameters, "classify.evolved_level")


def check_boundary(config: Config) -> None:
    parameters, section = _model(config.model), config.boundary
    _settings(dotted(section.box or {}), parameters, "boundary.box")
    for criterion in section.criteria or ():
        _options({"criterion": criterion}, {}, "boundary.criteria")
    _along(section.bifurcation, parameters, "boundary.bifurcation")


def check_sweep(config: Config, folder: Path, data: Path | None) -> None:
    parameters, section = _model(config.model), config.sweep
    with within("sweep"):
        _require_among("function", section.function, outline.FUNCTIONS)
    keys = outline.FUNCTIONS[section.function]
    require_keys(section.options, keys.all, (), "sweep.options")
    _options(section.options, keys.all, "sweep.options")
    _options(section.given("precision"), {}, "sweep")
    if {"parameter", "bracket"} <= section.options.keys():
        _settings(
            {str(section.options["parameter"]): section.options["bracket"]},
            parameters,
            "sweep.options",
        )

    axes = dotted(section.axes or {}, RANGE_KEYS)
    axes = {name: values_of(entry, f"sweep.axes.{name}") for name, entry in axes.items()}
    _settings(axes, keys.all | parameters, "sweep.axes")
    drawn = [] if section.draws is None else _drawn(section.draws, keys.all | parameters)
    _require_options(section, keys, [*axes, *drawn])
    if section.table is None and data is not None:
        raise InputError("--data replaces the file of [sweep.table], but the config has none")
    if (
        section.table is not None
        and not (file := data or locate(section.table.file, folder)).exists()
    ):
        raise ConfigError(f"{'--data' if data else 'sweep.table.file'}: {file} does not exist")


def check_fit(config: Config, with_model: bool = True) -> None:
    if config.fit is None:
        raise InputError("the config has no [fit] section; 'qcjax example fit' prints one")
    for i, target in enumerate(config.fit.targets):
        if str(target.get("kind")).lower() in outline.OUTCOMES:
            _table(outline.OUTCOMES, target, f"fit.targets.{i}")
    if not with_model:
        return
    parameters = _model(config.model)
    for name in config.fit.free:
        if not any(known.startswith(f"{name}.") for known in parameters):
            with within("fit"):
                _require_among("parameter in free", name, parameters)
    for i, family in enumerate(config.fit.compare):
        for name, curve in family.given("p_z", "r_z").items():
            _table(outline.CURVES, curve, f"fit.compare.{i}.{name}")


CHECKS: dict[str, Callable[..., None]] = {
    "simulate": check_simulate,
    "classify": check_classify,
    "boundary": check_boundary,
    "sweep": check_sweep,
    "fit": check_fit,
}


def _model(table: Table | None, where: str = "model") -> Parameters:
    if table is None:
        raise InputError(f"the config has no [{where}] section; 'qcjax example' lists some that do")
    keys, values = _table(outline.MODELS, table, where)
    parameters = dict(keys.all)
    for name in [name for name in outline.CURVE_NAMES if name in values]:
        inner = _curve(values.pop(name), parameters.pop(name) or outline.NUMBER, f"{where}.{name}")
        parameters |= {f"{name}.{key}": declared for key, (_, declared) in inner.items()}
        values |= {f"{name}.{key}": value for key, (value, _) in inner.items()}
    _settings(values, parameters, where)

    if table["kind"].lower() not in outline.WITHOUT_STERILITY:
        heights = [k for k in values if k.startswith("p_z") and parameters[k] == outline.SHARE]
        for last in {name.split(".")[0]: name for name in heights}.values():
            with within(where):
                share = known_floats(last, values[last])
                require(Rule(last, share, abs(share - 1) <= 1e-12, ENDS_AT_ONE))
    return parameters


def _curve(entry: Any, role: Declaration, where: str) -> dict[str, tuple[Any, Declaration]]:
    """Each parameter of a curve, with its value and its range. A number is a level line."""
    level = {"kind": "linear", "start": entry, "end": entry}
    keys, values = _table(outline.CURVES, level if isinstance(entry, int | float) else entry, where)
    found: dict[str, tuple[Any, Declaration]] = {}
    for key, own in keys.all.items():
        value, declared = values[key], (own or outline.NUMBER).within(role)
        items = enumerate(value) if isinstance(value, list) else ()
        found |= {f"{key}.{i}": (item, declared) for i, item in items} or {key: (value, declared)}
    return found


def _drawn(draws: Draws, parameters: Parameters) -> list[str]:
    _options(draws.given("method"), {}, "sweep.draws")
    drawn: list[str] = []
    for names, table, where in draws.by_names():
        keys, values = _table(outline.DISTRIBUTIONS, table, where)
        _options(values, keys.all, where)
        with within("sweep.draws.distributions"):
            for name in names:
                _require_among("parameter", name, parameters)
        drawn += names
    return drawn


def _require_options(section: Sweep, keys: Keys, swept: list[str]) -> None:
    """A table of points may bring an option too, which shows only once it is read."""
    for name in keys.required:
        if name not in (*section.options, *swept) and not (section.table and name == "z"):
            raise ConfigError(
                f"the sweep of {section.function} needs the option {name}: "
                "set it under [sweep.options]"
            )


def _along(section: Bifurcation | None, parameters: Parameters, where: str) -> None:
    if section is not None:
        _settings({section.parameter: section.bracket}, parameters, where)


def _table(kinds: Mapping[str, Keys], table: Any, where: str) -> tuple[Keys, Table]:
    keys, values = choose(kinds, table, where)
    require_keys(values, keys.all, keys.required, where)
    return keys, values


def _settings(values: Table, parameters: Parameters, where: str) -> None:
    with within(where):
        for name in values:
            _require_among("parameter", name, parameters)
    _options(values, parameters, where)


def _options(values: Table, ranges: Parameters, where: str) -> None:
    for name, value in values.items():
        value = values_of(value, f"{where}.{name}") if name == "times" else value
        with within(where):
            if name in outline.WORDS:
                _require_among(name, value, outline.WORDS[name])
            # A start may be a table of colony types, or of loci.
            elif (declared := ranges.get(name)) and not (
                name == "start" and isinstance(value, dict)
            ):
                if is_dominance(name) and not isinstance(value, np.ndarray):
                    is_list = isinstance(value, list)
                    value = [*map(dominance_number, value)] if is_list else dominance_number(value)
                # The extremes first, as of a range those are what the user wrote.
                numbers = np.sort(known_floats(name, value), axis=None)
                require(declared.rule(name, np.r_[numbers[:1], numbers[::-1]]))


def _require_among(kind: str, name: Any, known: Iterable[str]) -> None:
    if name not in list(known):
        raise unknown_name(kind, name, known)
