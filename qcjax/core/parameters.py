"""The numbers inside a model or a curve have dotted names, and declare their roles and ranges."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from qcjax.core.checks import FRACTION, MAX_MATES, Rule, finite, positive
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.types import Flags, Floats, Scalar, Tree

Module = TypeVar("Module")

RANGES = {
    "share": (0.0, 1.0),
    "allocation": (0.0, 1.0),
    "efficiency": (0.0, math.inf),
    "count": (1.0, float(MAX_MATES)),
    "exponent": (0.0, math.inf),
    "ratio": (0.0, math.inf),
    "height": (-math.inf, math.inf),
    "number": (-math.inf, math.inf),
}


class Declaration(NamedTuple):
    """A declaration holds the arguments of `parameter`.

    Attributes:
        implied: A value at which the parameter is left out when its model is printed or described.
        is_optional: Whether it is a share of gynes that is None, and no parameter, until given.
        follows: The field whose value it has until then, if that is not ½.
    """

    role: str = "number"
    low: float = -math.inf
    high: float = math.inf
    at: int | None = None
    label: str | None = None
    implied: float | None = None
    is_optional: bool = False
    follows: str | None = None

    def rule(self, name: str, value: Floats) -> Rule:
        """Return the rule that the value is in the declared range."""
        low, high = self.low, self.high
        if (low, high) == RANGES["number"]:
            return finite(name, value)
        excludes_zero = low == 0 and self.role in ("efficiency", "exponent")
        if excludes_zero and high == math.inf:
            return positive(name, value)
        holds: Flags = (value > 0 if excludes_zero else value >= low) & (value <= high)
        words = FRACTION if (low, high) == (0, 1) else f"between {low:g} and {high:g}"
        if math.isinf(high - low):
            holds &= finite(name, value).holds
            words = (
                f"finite, and {low:g} or more" if high > 1e308 else f"finite, and {high:g} or less"
            )
        return Rule(name, value, holds, words + ", and not 0" * excludes_zero)

    def within(self, curve: "Declaration") -> "Declaration":
        """Return this as part of a curve, whose heights take the curve's own role and range."""
        if self.role != "height":
            return self._replace(at=None)
        low, high = max(self.low, curve.low), min(self.high, curve.high)
        return self._replace(role=curve.role, low=low, high=high)


class Parametrised(eqx.Module):
    """Models and curves derive from this class. Its fields are parameters, unless static."""

    def __repr__(self) -> str:
        names = (name for name in parameter_fields(self) if not is_implied(self, name))
        arguments = (f"{name}={_show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({', '.join(arguments)})"

    @classmethod
    def _declared(cls) -> dict[str, Declaration]:
        """Return each field's declaration. A subclass that restates a field keeps it.

        But an optional allocation is not kept, as the subclass may be older than that field.
        """
        declared = {
            field.name: field.metadata["declared"]
            for base in reversed(cls.__mro__)
            if dataclasses.is_dataclass(base)
            for field in dataclasses.fields(base)
            if "declared" in field.metadata
        }
        fields = (field for field in dataclasses.fields(cls) if not field.metadata.get("static"))
        kept = {name: own for name, own in declared.items() if not own.is_optional}
        return {f.name: f.metadata.get("declared", kept.get(f.name, Declaration())) for f in fields}


def parameter(
    role: str = "number",
    *,
    low: float = -math.inf,
    high: float = math.inf,
    at: int | None = None,
    label: str | None = None,
    **options: Any,
) -> Any:
    """Declare a field of your own allele or curve, as in `cost: float = parameter("share")`.

    Checks, fits and axis labels read it. A field with no declaration is any finite number.

    Args:
        role: "share" or, for one of gynes, "allocation" (0 to 1), "efficiency" or "exponent" (above
            0), "ratio" (0 or more), "count" (1 to 200) or "number". In a curve, a "height" is one
            of its values, and takes the curve's own role.
        low: The least value, if the role's own is too low.
        high: The greatest value, likewise.
        at: 0 if this is the colony's p, r or f without the trait, and 1 if it is that with it.
        label: What an axis calls it.
        **options: Those of `dataclasses.field`, such as `default`.

    Raises:
        InputError: If the role is unknown, the range is empty, or `at` is neither 0 nor 1.

    Examples:
        >>> class Hump(qc.curves.Curve):
        ...     gain: float = qc.parameter(low=0, label="gain at the peak")
        ...
        ...     def __call__(self, z):
        ...         return 1 + 4 * self.gain * z * (1 - z)
        >>> print(Hump(0.25)(0.5))
        1.25
    """
    if role not in RANGES:
        raise unknown_name("role", role, RANGES)
    low, high = max(low, RANGES[role][0]), min(high, RANGES[role][1])
    if not low < high or at not in (None, 0, 1):
        raise InputError(f"a {role} needs low < high in its range, and at = 0 or 1 if it is given")
    return eqx.field(metadata={"declared": Declaration(role, low, high, at, label)}, **options)


def optional_share(default: float) -> Any:
    """Declare a share that is not printed or described while it has its default."""
    declared = Declaration("share", *RANGES["share"], implied=default)
    return eqx.field(metadata={"declared": declared}, default=default, kw_only=True)


def optional_allocation(at: int | None = None, follows: str | None = None) -> Any:
    """Declare a share of gynes, or a curve of them. Until it is given, it is no parameter."""
    declared = Declaration(
        "allocation", *RANGES["allocation"], at, is_optional=True, follows=follows
    )
    return eqx.field(metadata={"declared": declared}, default=None, kw_only=True)


def implied_values(module: Parametrised) -> dict[str, float]:
    """Return the value of each optional parameter that a description without it implies."""
    return {
        k: own.implied for k, own in parameter_fields(module).items() if own.implied is not None
    }


def is_implied(module: object, name: str) -> bool:
    """Return whether a field has the value that a description without it implies."""
    if not isinstance(module, Parametrised):
        return False
    value = getattr(module, name)
    is_usual = isinstance(value, float) and value == implied_values(module).get(name)
    return is_usual or name in unset_allocations(module)


def unset_allocations(module: Parametrised) -> dict[str, Declaration]:
    """Return the declaration of each optional allocation that has not been given."""
    fields = parameter_fields(module).items()
    return {k: own for k, own in fields if own.is_optional and getattr(module, k) is None}


def parameter_fields(module: Parametrised | type[Parametrised]) -> dict[str, Declaration]:
    """Return the declaration of each field of a model or a curve, or of its class."""
    return _fields_of(module if isinstance(module, type) else type(module))


@functools.lru_cache(maxsize=256)
def _fields_of(kind: type[Parametrised]) -> dict[str, Declaration]:
    return kind._declared()


def with_fields(module: Module, **fields: object) -> Module:
    """Return a copy with these fields changed, and nothing checked."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed


def without_derivatives(tree: Module) -> Module:
    """Apply `stop_gradient` to every leaf but the constants, which stay constants."""
    return jax.tree.map(lambda x: x if isinstance(x, float) else jax.lax.stop_gradient(x), tree)


def named_leaves(module: Parametrised) -> dict[str, Scalar]:
    """Return each number's value, by its dotted name."""
    leaves, structure = jax.tree.flatten(module)
    return dict(zip(_declarations(structure), leaves, strict=True))


def declarations(module: Parametrised) -> dict[str, Declaration]:
    """Return each number's declaration, by its dotted name."""
    return _declarations(jax.tree.structure(module))


def meanings(module: Parametrised) -> dict[str, str]:
    """Return each parameter's label, or else its role if that says anything."""
    said = {k: own.label or own.role for k, own in declarations(module).items()}
    return {name: words for name, words in said.items() if words != "number"}


def name_at(module: Parametrised, role: str, end: int, prefix: str = "") -> str | None:
    """Return the parameter that has this role, as p, r or f, at z = 0 or 1, if any has."""
    found = (k for k, own in declarations(module).items() if (own.role, own.at) == (role, end))
    return next((name for name in found if name.startswith(prefix)), None)


@functools.lru_cache(maxsize=256)
def _declarations(structure: Tree) -> dict[str, Declaration]:
    return dict(_walk(jax.tree.unflatten(structure, range(structure.num_leaves))))


def _walk(module: Parametrised) -> Iterator[tuple[str, Declaration]]:
    for name, own in parameter_fields(module).items():
        value = getattr(module, name)
        if isinstance(value, Parametrised):
            yield from ((f"{name}.{k}", inner.within(own)) for k, inner in _walk(value))
        elif isinstance(value, tuple):
            ends = {0: 0, len(value) - 1: 1} if own.role == "height" else {}
            yield from ((f"{name}.{i}", own._replace(at=ends.get(i))) for i in range(len(value)))
        else:
            paths = (path for path, _ in jax.tree.leaves_with_path({name: value}))
            yield from ((jax.tree_util.keystr(p, simple=True, separator="."), own) for p in paths)


def _show(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_show, value))}]"
    if isinstance(value, float | np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        return f"{value:.10g}" if np.ndim(value) == 0 else f"<array {np.shape(value)}>"
    return repr(value)
