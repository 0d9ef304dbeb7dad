"""The value of a parameter at which something changes sign."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from qcjax.analysis.growth import growth_rate
from qcjax.analysis.margins import MARGINS, Margin
from qcjax.analysis.roots import Bracket, implicit_root, refine, sign_changes
from qcjax.core import checks
from qcjax.core.checks import Number
from qcjax.core.effort import Effort, declare
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.fingerprint import fingerprint
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.roles import is_dominance
from qcjax.core.status import Status
from qcjax.core.words import LOCI
from qcjax.models.base import Model, is_valid, require_model
from qcjax.models.sizing import compiled, sized, with_max_n

Criterion: TypeAlias = str | Callable[[Model], Any]

# The margins jump at a dominance of exactly 0 or 1, so searches keep this far inside.
DOMINANCE_GAP = 1e-6

# With two loci, the locus whose `growth_rate` each named criterion is.
GROWTH_RATES = {f"{locus}_invasion": locus for locus in LOCI}


class Threshold(Result):
    """The result of `threshold` and of `critical_start`.

    Attributes:
        value: The root; the lowest, if the status is SEVERAL_ROOTS; NaN if none was found.
        status: A `Status` code.
    """

    value: Float[Array, ""] = variable()
    status: Int8[Array, ""] = variable(codes=Status)


def threshold(
    model: Model, criterion: Criterion, parameter: str, bracket: Any, *, samples: int = 17
) -> Threshold:
    """Find the value of a parameter at which a criterion changes sign.

    The value is differentiable in every other parameter, so `jax.grad` gives its sensitivities.

    Args:
        model: The model. Its own value of `parameter` is ignored.
        criterion: "invasion", "stability", or a JAX function from a model to one number, such as
            `lambda m: simulate(m, [500]).allele_frequency[0] - 0.5`. With two loci the names are
            "control_invasion" and "worker_invasion", for the default `growth_rate`.
        parameter: A dotted name, such as "r_z.end".
        bracket: The (low, high) range to search. The model must be valid at both ends.
        samples: The number of evenly spaced points at which signs are compared. Two roots between
            the same pair of them are missed.

    Returns:
        A `Threshold`, whose status says whether there was no root, or several.
    """
    require_model(model)
    require_criterion(model, criterion)
    low, high = checked_range(model, parameter, bracket, "bracket")
    samples = checks.as_count("samples", samples, least=2)
    most_mates = model.max_n if checks.is_traced(high) else int(np.ceil(high))
    most = most_mates if parameter == "n" else None
    declare(Effort.ROOT_SEARCH)
    code = None
    if callable(criterion):
        code = fingerprint(
            lambda model, x: evaluate(criterion, varied(model, {parameter: x}, most)),
            sized(model),
            low,
        )
    return _threshold(model, criterion, code, parameter, low, high, samples, most)


def require_criterion(model: Model, criterion: Any, also: tuple[str, ...] = ()) -> None:
    names = (*MARGINS, *also) if model._genetics.loci == 1 else tuple(GROWTH_RATES)
    if callable(criterion) or criterion in names:
        return
    if criterion in (*MARGINS, *also):
        raise InputError(
            f"the criterion {criterion!r} is for one locus, but {type(model).__name__} has two. "
            f"Choose from: {', '.join(names)}, a function of a model"
        )
    raise unknown_name("criterion", criterion, [*names, "a function of a model"])


def checked_range(model: Model, parameter: str, ends: Any, name: str) -> tuple[Number, Number]:
    """A range of a parameter, over which the model is valid and its margins do not jump."""
    if parameter not in model.parameters:
        raise unknown_name("parameter", parameter, model.parameters)
    low, high = checks.as_interval(name, ends)
    for end in (low, high):
        try:
            model.replace({parameter: end})
        except InputError as error:
            raise InputError(f"{name} reaches an invalid model: {error}") from None
    if is_dominance(parameter):
        low = low + DOMINANCE_GAP * (low == 0).astype(float)
        high = high - DOMINANCE_GAP * (high == 1).astype(float)
    return low, high


def evaluate(criterion: Criterion, model: Model) -> Margin:
    if isinstance(criterion, str) and criterion in GROWTH_RATES:
        return Margin(growth_rate(model, GROWTH_RATES[criterion]).value, 0.0)
    if isinstance(criterion, str):
        return MARGINS[criterion](model)
    value = criterion(model)
    if not isinstance(value, jax.Array | float) or jnp.size(value) != 1:
        got = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise InputError(f"criterion must return one JAX number, but returned {got}")
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise InputError(
            "criterion must return a float that passes through 0: write a - b for a > b"
        )
    return Margin(jnp.reshape(value, ()), 0.0)


def varied(model: Model, values: dict[str, Number], most_mates: int | None) -> Model:
    """The model at traced values. `most_mates` bounds n, if n is among them."""
    changed = model.replace(values)
    return changed if most_mates is None else with_max_n(changed, most_mates)


@compiled
def _threshold(
    model: Model,
    criterion: Criterion,
    code: str | None,
    parameter: str,
    low: Number,
    high: Number,
    samples: int,
    most_mates: int | None,
) -> Threshold:
    def at(x: Number) -> Model:
        return varied(model, {parameter: x}, most_mates)

    def margin(x: Number) -> Margin:
        return evaluate(criterion, at(x))

    valid = is_valid(at(low)) & is_valid(at(high))
    valid &= checks.all_hold(checks.interval_rules("bracket", low, high))
    search = functools.partial(_lowest_root, margin, jnp.linspace(low, high, samples))
    root, status = implicit_root(lambda x: margin(x).value, search)
    return finished_threshold(root, jnp.where(valid, status, jnp.int8(Status.INVALID_INPUT)))


def finished_threshold(root: Number, status: jax.Array) -> Threshold:
    found = (status == Status.OK.value) | (status == Status.SEVERAL_ROOTS.value)
    return Threshold(nan_unless(found, root), status)


def _lowest_root(margin: Callable[[Number], Margin], xs: jax.Array) -> tuple[Number, jax.Array]:
    values = jax.lax.map(lambda x: margin(x).resolved(), xs)
    brackets, crossings = sign_changes(xs, values, room=1)
    inner, status = refine(lambda x: margin(x).value, Bracket(*(end[0] for end in brackets)))

    # A zero at an end of the range is a root too, though no sign change surrounds it.
    at_low = (values[0] == 0) & (abs(values[1]) > 0)
    at_high = (values[-1] == 0) & (abs(values[-2]) > 0)
    count = crossings + at_low.astype(int) + at_high.astype(int)
    root = jnp.where(at_low, xs[0], jnp.where(crossings > 0, inner, xs[-1]))
    return root, first_status(
        ((count == 0) & jnp.any(jnp.isnan(values)), Status.NOT_FINITE),
        (jnp.all(values == 0), Status.NEUTRAL),
        (count == 0, Status.NO_ROOT),
        (~at_low & (crossings > 0) & (status != Status.OK.value), status),
        (count > 1, Status.SEVERAL_ROOTS),
    )
