"""Tell when users' code has changed its meaning, so that its compiled form is not reused.

JAX knows a function by its identity. A global or a closed-over variable that it reads is compiled
in, and a later change goes unseen. So users' code is traced afresh at each call, which is quick,
and a digest of that trace joins the key of whatever is compiled from it.
"""

import dataclasses
import hashlib
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping
from enum import Enum

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from qcjax.core.checks import tracing_users_code

LIBRARIES = ("qcjax.", "diffrax.", "optimistix.", "lineax.")
# Our own verbs give the same large trace at every call.
_DIGESTS: weakref.WeakKeyDictionary[Jaxpr, str] = weakref.WeakKeyDictionary()


def holds_users_code(value: object) -> bool:
    """Whether this is, or contains, a function, curve or allele that no library supplied."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(holds_users_code, value.values() if isinstance(value, Mapping) else value))
    origin = type(value) if isinstance(value, eqx.Module) else value
    is_foreign = not str(getattr(origin, "__module__", "")).startswith(LIBRARIES)
    if isinstance(value, eqx.Module):
        return is_foreign or holds_users_code(
            [vars(value).get(f.name) for f in dataclasses.fields(value)]
        )
    return callable(value) and is_foreign


def fingerprint(function: Callable[..., object], *arguments: object) -> str:
    """A digest of what the function now computes, whatever the values of its array arguments."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    with tracing_users_code():
        return _digest(jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, rest)))(arrays))


def _digest(value: object) -> str:
    if isinstance(value, Jaxpr):
        if value not in _DIGESTS:
            _DIGESTS[value] = hashlib.sha256("\n".join(_lines(value)).encode()).hexdigest()
        return _DIGESTS[value] + _digest(getattr(value, "consts", ()))
    if isinstance(value, ClosedJaxpr):
        return _digest((value.jaxpr, value.consts))
    if isinstance(value, tuple | list):
        return f"({' '.join(map(_digest, value))})"
    if isinstance(value, jax.core.Tracer):
        return uuid.uuid4().hex
    if hasattr(value, "dtype") and hasattr(value, "shape") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    if isinstance(parameters := getattr(value, "params", None), Mapping):
        return type(value).__name__ + _digest(list(parameters.values()))
    # Other objects, such as derivatives' rules, are made anew in each trace.
    is_plain = isinstance(value, str | int | float | np.dtype | Enum)
    return repr(value) if is_plain else type(value).__name__


def _lines(jaxpr: Jaxpr) -> Iterator[str]:
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def names(atoms: list) -> list[object]:
        return [_digest(x.val) if isinstance(x, Literal) else numbers[x] for x in atoms]

    for eqn in jaxpr.eqns:
        yield f"{eqn.primitive} {names(eqn.invars)} {_digest(list(eqn.params.values()))}"
        numbers.update((var, len(numbers)) for var in eqn.outvars)
    yield str(names(jaxpr.outvars))
