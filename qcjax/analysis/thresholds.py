"""A threshold is the value of a parameter at which something changes sign."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from qcjax.analysis.gradient import with_levels
from qcjax.analysis.growth import growth_rate
from qcjax.analysis.margins import MARGINS, Margin
from qcjax.analysis.roots import Bracket, implicit_root, refine, sign_changes
from qcjax.compiling.calls import call, is_outermost
from qcjax.compiling.fingerprint import fingerprint, fingerprint_of_models
from qcjax.compiling.settings import Effort, Settings, current_settings, declare
from qcjax.compiling.sizing import sized, with_max_n
from qcjax.core import checks
from qcjax.core.derivatives import with_undefined_derivatives
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.parameters import with_fields
from qcjax.core.register import built_in
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.status import Status
from qcjax.core.types import Given, Scalar
from qcjax.models.base import Model, genetics_of, is_dominance, is_valid, require_model, with_named
from qcjax.models.two_loci import LOCI

Criterion: TypeAlias = str | Callable[[Model], Scalar]

# The margins jump at a dominance of exactly 0 or 1, so searches keep this far inside.
DOMINANCE_GAP = 1e-6

SAMPLES = 17

# With two loci, the locus whose `growth_rate` each named criterion is.
GROWTH_RATES = {f"{locus}_invasion": locus for locus in LOCI}


class Threshold(Result):
    """This is the result of `threshold` and of `critical_start`.

    Attributes:
        value: The root; the lowest, if the status is SEVERAL_ROOTS; NaN if none was found.
        direction: 1 if the criterion is positive just above that value, so that the allele invades
            or is stable there, and −1 if just below. `critical_start` has none.
        sensitivities: The value's derivative by each parameter that was asked for, by name.
        status: A `Status` code.
    """

    value: Float[Array, ""] = variable()
    direction: Float[Array, ""] = variable(default=None, kw_only=True)
    sensitivities: dict[str, Float[Array, ""]] = variable(default=None, kw_only=True)
    status: Int8[Array, ""] = variable(codes=Status)


@built_in
def threshold(
    model: Model,
    criterion: Criterion,
    parameter: str,
    bracket: Given,
    *,
    samples: int = SAMPLES,
    sensitivities: Sequence[str] | None = None,
) -> Threshold:
    """Find the value of a parameter at which a criterion changes sign.

    The value is differentiable in every other parameter.

    Args:
        model: The model. Its own value of `parameter` is ignored.
        criterion: "invasion", "stability", or a JAX function from a model to one number, such as
            `lambda m: simulate(m, [500]).allele_frequency[0] - 0.5`. With two loci the names are
            "control_invasion" and "worker_invasion", for the default `growth_rate`.
        parameter: A dotted name, such as "r_z.end".
        bracket: The (low, high) range to search. The model must be valid at both ends.
        samples: The number of evenly spaced points at which signs are compared. Two roots between
            the same pair of them are missed.
        sensitivities: Other parameters, by each of which the value's derivative is wanted.

    Returns:
        A `Threshold`, whose status says whether there was no root, or several.

    Raises:
        InputError: If a name is unknown, the bracket reaches an invalid model, or your own
            criterion does not return one float.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> qc.threshold(model, "invasion", "r_mut", (0.5, 2), sensitivities=["p"])
        Threshold
          value            0.857143
          direction        1.
          sensitivities.p  0.326531
          status           OK
    """
    require_model(model)
    require_criterion(model, criterion)
    low, high = checked_range(model, parameter, bracket, "bracket")
    samples = checks.as_count("samples", samples, least=2)
    model, names = _checked_sensitivities(model, parameter, sensitivities)
    most = math.ceil(high) if parameter == "n" and not checks.is_traced(high) else None
    declare(Effort.ROOT_SEARCH)
    settings, code = current_settings(), fingerprint_of_models(model)
    if callable(criterion):

        def with_derivative(model: Model, x: Scalar) -> tuple[Margin, Margin]:
            """Return all that a search computes from the criterion."""
            at = _along(model, functools.partial(evaluate, criterion), parameter, most)
            return jax.jvp(at, (x,), (jnp.ones_like(x),))

        is_final = is_outermost(settings, (model, low, high)) and not names
        code += fingerprint(with_derivative, sized(model), low, is_final=is_final)
    arguments = model, criterion, parameter, low, high, samples, most, names
    return call(_threshold, settings, *arguments, code=code)


def _checked_sensitivities(
    model: Model, parameter: str, given: Sequence[str] | None
) -> tuple[Model, tuple[str, ...]]:
    """Return an equal model that has these parameters, and their names."""
    names = () if given is None else tuple(map(str, np.array(given, object).ravel()))
    model = with_named(model, names)
    for name in names:
        if name == parameter:
            raise InputError(f"a threshold in {name} has no sensitivity to {name}: name another")
        if name not in model.parameters:
            raise unknown_name("parameter in sensitivities", name, model.parameters)
    return model, names


def require_criterion(model: Model, criterion: object, also: tuple[str, ...] = ()) -> None:
    names = (*MARGINS, *also) if genetics_of(model).loci == 1 else tuple(GROWTH_RATES)
    if callable(criterion) or criterion in names:
        return
    if criterion in (*MARGINS, *also):
        raise InputError(
            f"the criterion {criterion!r} is for one locus, but the model is "
            f"{type(model).__name__}, which has two. "
            f"Choose from: {', '.join(names)}, or in Python a function of a model"
        )
    raise unknown_name("criterion", criterion, [*names, "or in Python a function of a model"])


def checked_range(model: Model, parameter: str, ends: object, name: str) -> tuple[Scalar, Scalar]:
    """Return a range of a parameter over which the model is valid and its margins do not jump."""
    if parameter not in with_named(model, [parameter]).parameters:
        raise unknown_name("parameter", parameter, model.parameters)
    low, high = checks.as_interval(name, ends)
    for end in (low, high):
        try:
            model.replace({parameter: end})
        except InputError as error:
            raise InputError(f"{name} reaches an invalid model: {error}") from None
    if is_dominance(parameter):
        where = jnp.where if checks.is_traced((low, high)) else np.where
        low = where(low == 0, low + DOMINANCE_GAP, low)[()]
        high = where(high == 1, high - DOMINANCE_GAP, high)[()]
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


def checked_range_for_levels(model: Model, parameter: str, bracket: object) -> tuple[float, float]:
    """Return the ends of a range over which the singular strategies can be followed."""
    low, high = checked_range(with_levels(model), parameter, bracket, "bracket")
    if parameter in ("dominance", "z_resident", "z_mutant"):
        raise InputError(f"the singular strategies do not depend on {parameter}: choose another")
    return float(low), float(high)


def varied(model: Model, values: Mapping[str, Scalar], most_mates: int | None) -> Model:
    """Return the model at traced values. `most_mates` bounds n, if n is among them."""
    changed = model.replace(values)
    return changed if most_mates is None else with_max_n(changed, most_mates)


def _along(
    model: Model, margin_of: Callable[[Model], Margin], parameter: str, most_mates: int | None
) -> Callable[[Scalar], Margin]:
    return lambda x: margin_of(varied(model, {parameter: x}, most_mates))


def _threshold(
    settings: Settings,
    model: Model,
    criterion: Criterion,
    parameter: str,
    low: Scalar,
    high: Scalar,
    samples: int,
    most_mates: int | None,
    sensitivities: tuple[str, ...],
) -> Threshold:
    margin_of, xs = functools.partial(evaluate, criterion), jnp.linspace(low, high, samples)

    def search(values: dict[str, Scalar]) -> tuple[Scalar, Threshold]:
        changed = model.replace(values) if values else model
        root, found = root_along(changed, margin_of, parameter, xs, settings.burst, most_mates)
        # What a criterion closes over is not among the arguments, but it moves the root.
        return root, with_undefined_derivatives(found, root) if callable(criterion) else found

    if not sensitivities:
        return search({})[1]
    values = {name: jnp.asarray(model.parameters[name], float) for name in sensitivities}
    slopes, found = jax.jacfwd(search, has_aux=True)(values)
    slopes = {name: nan_unless(~jnp.isnan(found.value), slope) for name, slope in slopes.items()}
    return with_fields(found, sensitivities=slopes)


def root_along(
    model: Model,
    margin_of: Callable[[Model], Margin],
    parameter: str,
    xs: Float[Array, " x"],
    burst: int,
    most_mates: int | None = None,
) -> tuple[Float[Array, ""], Threshold]:
    """Return where a search among these values for a margin's lowest root ends, and its result."""
    at = _along(model, margin_of, parameter, most_mates)
    valid = checks.all_hold(checks.interval_rules("bracket", xs[0], xs[-1]))
    for end in (xs[0], xs[-1]):
        valid &= is_valid(varied(model, {parameter: end}, most_mates))
    root, status, sign = implicit_root(lambda x: at(x).value, lambda: _lowest_root(at, xs, burst))
    found = finished_threshold(root, jnp.where(valid, status, jnp.int8(Status.INVALID_INPUT)))
    direction = nan_unless(~jnp.isnan(found.value), sign.astype(float))
    return root, with_fields(found, direction=direction)


def finished_threshold(root: Scalar, status: Int8[Array, ""]) -> Threshold:
    found = (status == Status.OK.value) | (status == Status.SEVERAL_ROOTS.value)
    return Threshold(nan_unless(found, root), status)


def _lowest_root(
    margin: Callable[[Scalar], Margin], xs: Float[Array, " x"], burst: int
) -> tuple[Float[Array, ""], Int8[Array, ""], Float[Array, ""]]:
    """Return the root, a status, and the margin's sign above the root."""
    values = jax.lax.map(lambda x: margin(x).resolved(), xs)
    brackets, crossings = sign_changes(xs, values, most=1)
    first = Bracket(*(end[0] for end in brackets))
    inner, status = refine(lambda x: margin(x).value, first, burst)

    # A zero at an end of the range is a root too, though no sign change surrounds it.
    at_low = (values[0] == 0) & (abs(values[1]) > 0)
    at_high = (values[-1] == 0) & (abs(values[-2]) > 0)
    count = crossings + at_low.astype(int) + at_high.astype(int)
    root = jnp.where(at_low, xs[0], jnp.where(crossings > 0, inner, xs[-1]))
    above = jnp.where(at_low, values[1], jnp.where(crossings > 0, first.value_high, -values[-2]))
    status = first_status(
        ((count == 0) & jnp.any(jnp.isnan(values)), Status.NOT_FINITE),
        (jnp.all(values == 0), Status.NEUTRAL),
        (count == 0, Status.NO_ROOT),
        (~at_low & (crossings > 0) & (status != Status.OK.value), status),
        (count > 1, Status.SEVERAL_ROOTS),
    )
    return root, status, jnp.where(above > 0, 1.0, -1.0)
