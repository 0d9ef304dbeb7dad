"""A figure's title says every fixed value on which it depends."""

from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING

from qcjax.core.describe import USERS_PREFIX, describe
from qcjax.core.types import Tree
from qcjax.models.base import Model
from qcjax.plots import style

if TYPE_CHECKING:  # Only a picture of a sweep waits for xarray.
    import xarray as xr

# Small steps are additive, and pass through every level.
UNUSED_BY_STEPS = ("dominance", "z_resident", "z_mutant")
SMALL_STEPS = ("selection_gradient", "singular_strategies", "evolve")
# These options change no result beyond its tolerance, or else an axis shows them.
UNSAID = {"tolerance", "max_steps", "samples", "bracket", "solver", "adjoint", "colonies"}
UNSAID |= {"times", "criterion", "parameter", "sensitivities", "locus"}
CLOCKS = {"paper": ["on the paper's clock"]}


def model_title(model: Model, varying: Iterable[str] = ()) -> str:
    """Return the model's name, and the value of each parameter that does not vary."""
    return ", ".join(_model(describe(model), {*varying}))


def sweep_title(result: "xr.Dataset", config: Tree, model: Model | None = None) -> str:
    """Return the title of a sweep with this recorded config: its model, options and hidden axes."""
    if "model" not in config:
        return ""
    function, design, options = config["function"], config["design"], dict(config["options"])
    tables = (name for dim, own in design.items() for name in _columns(dim, own))
    varying = {*design, *tables, *UNUSED_BY_STEPS * (function in SMALL_STEPS)}
    varying |= {options["parameter"]} if function == "threshold" else set()
    said = _model(config["model"], varying)
    if function == "evolve" and not {"start", "z_resident"} & design.keys():
        start = options.pop("start")
        start = model.parameters["z_resident"] if model and start is None else start
        start = config["model"].get("z_resident") if start is None else start
        said.append("from the resident's level" if start is None else f"from $z$ = {start:g}")
    said += CLOCKS.get(options.pop("clock", ""), [])
    said += [_setting(k, v, ()) for k, v in options.items() if k not in UNSAID and v is not None]
    if "time" in result.coords and result.time.size == 1:
        said.append(style.setting("time", result.time.item()))
    said += [words for dim, own in design.items() for words in _hidden(result, dim, own)]
    return ", ".join(said)


def _model(described: Tree, varying: Collection[str]) -> list[str]:
    fixed = (name for name in described if name not in ("kind", *varying))
    settings = (_setting(name, described[name], varying) for name in fixed)
    return [style.words(described["kind"]).capitalize(), *settings]


def _setting(name: str, described: Tree, varying: Collection[str]) -> str:
    if isinstance(described, float):
        return style.setting(name, described)
    return f"{style.symbol(name)} = {_value(name, described, varying)}"


def _value(name: str, described: Tree, varying: Collection[str]) -> str:
    """Return a value as one would type it, with a symbol in place of each part that varies."""
    if name in varying:
        return style.symbol(name)
    if isinstance(described, list):
        return f"[{', '.join(_value(f'{name}.{i}', x, varying) for i, x in enumerate(described))}]"
    if not isinstance(described, dict):
        words = str(described).removeprefix(USERS_PREFIX)
        return f"{described:g}" if isinstance(described, float) else style.as_text(words)
    if "sha256" in described:
        return f"[{described['first']:g}, …, {described['last']:g}]"
    parts = {k: _value(f"{name}.{k}", v, varying) for k, v in described.items() if k != "kind"}
    if "kind" not in described:
        return f"({', '.join(f'{style.as_text(k)} {v}' for k, v in parts.items())})"
    kind = style.words(described["kind"]).title().replace(" ", "")
    return f"{kind}({', '.join(part for part in parts.values() if part != '[]')})"


def _columns(dim: str, described: Tree) -> Iterable[str]:
    """Return the names that a table or draws set, or none for an axis."""
    if not isinstance(described, dict) or "sha256" in described:
        return ()
    return described["first"] if dim == "draw" else described


def _hidden(result: "xr.Dataset", dim: str, described: Tree) -> Iterator[str]:
    """Yield what no axis of the picture shows of a design's factor: one value, or a whole range."""
    if dim in result.coords and result[dim].size == 1 and not _columns(dim, described):
        yield style.setting(dim, result[dim].item())
    elif dim == "draw":
        for names, distribution in described["distributions"].items():
            symbols = " and ".join(map(style.symbol, names.split(", ")))
            yield f"{symbols} from {_value(names, distribution, ())}"
    elif dim not in result.dims and not _columns(dim, described):
        is_long = isinstance(described, list) and len(described) > style.MOST_TICKS
        ends = f"[{described[0]:g}, …, {described[-1]:g}]" if is_long else None
        yield f"over {style.symbol(dim)} = {ends or _value(dim, described, ())}"
