"""A config's model as far as it can be known without JAX, and checks of values against it."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from qcjax.config import outline
from qcjax.config.keys import choose, require_keys, within
from qcjax.config.outline import Keys
from qcjax.config.schema import Table
from qcjax.core import checks
from qcjax.core.errors import ConfigError, InputError, unknown_name
from qcjax.core.roles import NO_EFFICIENCY, Declaration, dominance_number, ends_at_one
from qcjax.core.rules import knot_rules

# By its dotted name, the range of each number.
Ranges = dict[str, Declaration | None]


class Sketch(NamedTuple):
    """`curves` has each curve's kind, and `at_one` names the ends of p_z that must be 1."""

    kind: str
    n: float
    ranges: Ranges
    curves: dict[str, str]
    at_one: tuple[str, ...]

    @classmethod
    def of(cls, table: Table | None, where: str = "model") -> Self:
        if table is None:
            raise InputError(
                f"the config has no [{where}] section; 'qcjax example' lists some that do"
            )
        keys, values = read_kind(outline.MODELS, table, where)
        kind, ranges = table["kind"].lower(), dict(keys.all)
        curves = {k: _as_table(values.pop(k)) for k in outline.CURVE_NAMES if k in values}
        for name, curve in curves.items():
            inner = _read_curve(name, curve, f"{where}.{name}")
            del ranges[name]
            ranges |= {key: declared for key, (_, declared) in inner.items()}
            values |= {key: value for key, (value, _) in inner.items()}
        heights = [k for k in values if k.startswith("p_z") and ranges[k] == outline.SHARE]
        lasts = {name.split(".")[0]: name for name in heights}.values()
        at_one = () if kind in outline.WITHOUT_STERILITY else tuple(lasts)
        kinds = {name: curve["kind"].lower() for name, curve in curves.items()}
        sketch = cls(kind, values["n"], ranges, kinds, at_one)
        sketch.check_values(values, where, single=True)
        return sketch

    @property
    def loci(self) -> int:
        return 2 if self.kind in outline.TWO_LOCI else 1

    def require_kind(self, kinds: Collection[str], what: str) -> None:
        if self.kind not in kinds:
            raise ConfigError(f"{what} is for {' or '.join(kinds)}, but the model is {self.kind}")

    def check_values(self, values: Table, where: str, single: bool = False) -> None:
        """Each parameter's value or, unless `single`, its list of them."""
        with within(where):
            for name in values:
                require_among("parameter", name, self.ranges)
        check_ranges(values, self.ranges, where, single)
        with within(where):
            for name in values.keys() & self.at_one:
                checks.enforce([ends_at_one(name, checks.as_floats(name, values[name]))])

    def check_interval(self, name: str, ends: Any, where: str, called: str = "bracket") -> None:
        self.check_values({name: ends}, where)
        with within(where):
            checks.as_interval(called, ends)


def read_kind(kinds: Mapping[str, Keys], table: Any, where: str) -> tuple[Keys, Table]:
    keys, values = choose(kinds, table, where)
    require_keys(values, keys.all, keys.required, where)
    return keys, values


def family_name(curves: Mapping[str, str]) -> str:
    """What a fit is called unless it is named, from the kind of each curve."""
    return ", ".join(f"{kind} {name}" for name, kind in curves.items()) or "model"


def _as_table(curve: Any) -> Any:
    """A number is a level line."""
    is_number = isinstance(curve, int | float)
    return {"kind": "linear", "start": curve, "end": curve} if is_number else curve


def _read_curve(name: str, entry: Any, where: str) -> dict[str, tuple[Any, Declaration]]:
    """Each parameter of a curve, with its value and its range."""
    keys, values = read_kind(outline.CURVES, entry, where)
    role = outline.SHARE if name.startswith("p") else outline.EFFICIENCY
    if "K" in values and role != outline.SHARE:
        raise ConfigError(f"{where} {NO_EFFICIENCY}")
    found: dict[str, tuple[Any, Declaration]] = {}
    with within(where):
        for key, own in keys.all.items():
            declared = (own or outline.NUMBER).within(role)
            if key in outline.LISTS:
                items = enumerate(checks.as_vector(key, values[key], shortest=2))
                found |= {f"{name}.{key}.{i}": (item, declared) for i, item in items}
            else:
                found[f"{name}.{key}"] = values[key], declared
        if "z" in values:
            checks.enforce(knot_rules(values["z"], values["values"], ""))
    return found


def check_ranges(values: Table, ranges: Ranges, where: str, single: bool = True) -> None:
    """Each word against its choices, and each number against its own range."""
    for name, value in values.items():
        with within(where):
            if name in outline.WORDS:
                require_among(name, value, outline.WORDS[name])
            elif name in outline.SWITCHES and not isinstance(value, bool):
                raise ConfigError(f"{where}.{name} is {value!r}, but must be true or false")
            elif name in outline.COUNTS:
                checks.as_count(name, value, least=outline.COUNTS[name])
            elif declared := ranges.get(name):
                if name.endswith("dominance") and not isinstance(value, np.ndarray):
                    is_list = isinstance(value, list)
                    value = [*map(dominance_number, value)] if is_list else dominance_number(value)
                read = checks.as_number if single else checks.as_floats
                # The extremes first, as of a range those are what the user wrote.
                numbers = np.sort(read(name, value), axis=None)
                checks.enforce([declared.rule(name, np.r_[numbers[:1], numbers[::-1]])])


def require_among(kind: str, name: Any, known: Iterable[str]) -> None:
    if name not in list(known):
        raise unknown_name(kind, name, known)
