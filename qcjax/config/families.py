"""A config can fit several families of curves to the same data. All are checked before any runs."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from qcjax.config import schema
from qcjax.config.keys import within
from qcjax.config.objects import about_model, build_curve
from qcjax.core import checks
from qcjax.core.describe import kind_of
from qcjax.core.errors import ConfigError, InputError
from qcjax.curves import Curve
from qcjax.fitting.estimate import check_fit
from qcjax.fitting.result import listed
from qcjax.fitting.story import dominances_for
from qcjax.fitting.target import Target
from qcjax.models.alleles import QueenControl
from qcjax.models.base import Model, acts_in_queen, curves_of, require_one_locus, with_named
from qcjax.models.response import field_of
from qcjax.stories.acts import require_story
from qcjax.tables.sections import TomlTable, dotted, require_known


class Family(NamedTuple):
    """A family holds the arguments of one fit, and names the part of the config that gave them."""

    name: str
    where: str
    model: Model
    free: list[str]
    bounds: TomlTable
    shapes: dict[str, list[str]]


def fit_section(config: schema.Config) -> schema.Fit:
    if config.fit is None:
        raise InputError("the config has no [fit] section; 'qcjax example fit' prints one")
    with within("fit"):
        checks.as_count("seed", config.fit.seed, least=0)
        checks.as_count("starts", config.fit.options.get("starts", 1))
    return config.fit


def tells_story(model: Model, section: schema.Fit) -> bool:
    """Return whether the fit ends in a story, once the keys of its answers have been checked."""
    asked = isinstance(model, QueenControl) or section.worker_dominance is not None
    asked = asked if section.story is None else section.story
    with about_model("fit"):
        if section.given("n", "dominance"):
            require_one_locus(model, "a fit's verdict")
        for name, given in section.given("n", "dominance").items():
            for value in listed(name, given):
                model.replace({name: value})
        if asked:
            require_story(model)
            for value in listed("worker_dominance", section.worker_dominance):
                dominances_for(model, None, value)
    return asked


def families(model: Model, section: schema.Fit) -> list[Family]:
    """Return the family of the config's own model, and then one for each [[fit.compare]].

    Each is checked as far as it can be before the data are read.
    """
    compared = [name for entry in section.compare for name in entry.model_extra or ()]
    model = with_named(model, [*section.free, *compared])
    base = Family(_name(model), "fit", model, section.free, dotted(section.bounds), section.shapes)
    others = (_variant(base, entry, f"fit.compare.{i}") for i, entry in enumerate(section.compare))
    found: dict[str, Family] = {}
    for family in (base, *others):
        # Any other name may be that of a parameter which the data bring.
        fields = {field_of(name) for name in family.model.parameters}
        bounds = {k: ends for k, ends in family.bounds.items() if field_of(k) in fields}
        with about_model(family.where):
            # Ovaries alone settle what to fit, so an experiment need name nothing.
            if family.free or not acts_in_queen(model):
                check_fit(family.model, family.free, [], bounds, family.shapes)
            if family.name in found:
                raise InputError(f"two families are called {family.name!r}: set name")
        found[family.name] = family
    return list(found.values())


def check_targets(planned: Sequence[Family], targets: Sequence[Target]) -> None:
    """Raise if a family cannot be fitted to these targets."""
    base = planned[0]
    for i, target in enumerate(targets):
        with about_model(f"fit.targets.{i}"):
            check_fit(base.model, base.free, [target], {}, {})
    for family in planned:
        with about_model(family.where):
            check_fit(family.model, family.free, targets, family.bounds, family.shapes)


def _variant(base: Family, entry: schema.Comparison, where: str) -> Family:
    """Return the family that has this entry's curves in place of the base's.

    A new curve is free as a whole, but a level line is held: freed, it would be any straight line.
    It keeps the old one's shapes, and its bounds if it can.
    """
    given, own = entry.model_extra or {}, curves_of(base.model)
    if not own and any(isinstance(value, dict | int | float) for value in given.values()):
        raise ConfigError(f"{where}: {kind_of(type(base.model))} has no curves to compare")
    with within(where):
        require_known(given, [*own, *schema.Comparison.model_fields])
        curves = {name: build_curve(table, f"{where}.{name}") for name, table in given.items()}
        model = base.model.replace(curves)
    shaped = [name for name in own if isinstance(curves.get(name), Curve)]
    free = entry.free or [k for k in base.free if field_of(k) not in curves] + shaped
    level = curves.keys() - {field_of(name) for name in (*shaped, *free)}
    if level and not free:
        raise ConfigError(f"{where}: a level line is not fitted, so nothing is free: set free")

    def still_applies(name: str) -> bool:
        is_free = any(name == k or name.startswith(f"{k}.") for k in free)
        return name not in base.model.parameters or (name in model.parameters and is_free)

    bounds = {k: v for k, v in base.bounds.items() if still_applies(k)} | dotted(entry.bounds)
    name = entry.name or _name(model, level)
    return Family(name, where, model, free, bounds, base.shapes | entry.shapes)


def _name(model: Model, level: Collection[str] = ()) -> str:
    """Return what a family is called unless it is named, from the kind of each curve."""
    kinds = {name: kind_of(type(curve)) for name, curve in curves_of(model).items()}
    kinds |= dict.fromkeys(level, "level")
    return ", ".join(f"{kind} {name}" for name, kind in kinds.items()) or "model"
