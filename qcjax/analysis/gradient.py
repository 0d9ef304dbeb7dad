"""Selection on an allele of small effect: the slope of its invasion margin in its own z."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8

from qcjax.analysis.margins import Margin, first_order_margin
from qcjax.core import checks
from qcjax.core.checks import Number, rounding_unit
from qcjax.core.errors import InputError
from qcjax.core.parameters import with_fields
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.status import Status
from qcjax.curves import Curve
from qcjax.models.alleles import WorkerModel
from qcjax.models.base import Model, is_valid, require_one_locus
from qcjax.models.sizing import compiled

# A level below this counts as 0. A curve that leaves 0 vertically has a finite slope here.
LEAST_Z = 1e-12


class SelectionGradient(Result):
    """The result of `selection_gradient`, in the shape of its z.

    Attributes:
        value: Positive where a slightly higher z invades, and negative where a lower one does.
        status: A `Status` code.
    """

    value: Float[Array, "*z"] = variable()
    status: Int8[Array, "*z"] = variable(codes=Status)


def selection_gradient(model: Model, z: Any) -> SelectionGradient:
    """Find how strongly selection favours a slightly higher z, in a population that is all at z.

    It is ∂ invasion / ∂ z_mutant, at z_mutant = z_resident = z and a dominance of ½. A rare allele
    that adds δ to a homozygote's z thus grows by δ times this in each generation.

    At a corner of a curve it is the slope to the right. Where a curve leaves z = 0 vertically, as
    `Power` does with an exponent below 1, it is taken at z = 1e-12.

    Args:
        model: A worker model. Its own `z_resident`, `z_mutant` and `dominance` are ignored.
        z: A level from 0 to 1, or an array of them.

    Returns:
        A `SelectionGradient`.
    """
    z = checks.as_floats("z", z)
    checks.enforce([checks.fraction("z", z)])
    return _selection_gradient(with_levels(model), z)


def has_levels(model: Model) -> bool:
    """Whether `z_resident` and `z_mutant` are all that its two alleles differ in."""
    return isinstance(model, WorkerModel) and model._has_built_in_phenotype


def with_levels(model: Any) -> WorkerModel:
    """The model, once checked to be one in which z can change by small steps."""
    require_one_locus(model, "a model of small steps")
    if not has_levels(model):
        why = "a phenotype of its own" if isinstance(model, WorkerModel) else "no such z"
        raise InputError(
            "small steps change the z of WorkerSterility, WorkerResistance or WorkerPolicing, "
            f"but {type(model).__name__} has {why}"
        )
    return model


@eqx.filter_jit  # Traced once, and not at each of its many uses.
def mutant_slope(model: WorkerModel, resident: Number, mutant: Number) -> Margin:
    """∂ invasion / ∂ z_mutant for an additive mutant, and how much of it could be rounding."""

    def invasion(z: Number) -> Margin:
        return first_order_margin(
            with_fields(model, z_resident=resident, z_mutant=z, dominance=0.5)
        )

    margin, slope = jax.jvp(invasion, (mutant,), (jnp.ones_like(mutant),))
    steepness = abs(model.p_z._slope(mutant)) + abs(model.r_z._slope(mutant) / model.r_z(mutant))
    value = nan_unless(~jnp.isnan(margin.value), slope.value)
    return Margin(value, 4 * margin.rounding * (1 + steepness))


def gradient_at(model: WorkerModel, z: Number) -> Margin:
    z = jnp.asarray(z, float)
    z = jnp.where(z < LEAST_Z, LEAST_Z, z)
    return mutant_slope(model, z, z)


def corners(model: WorkerModel) -> list[Number]:
    """Each z at which the gradient is known to jump, and one just below it."""
    at = [*model.p_z._corners, *model.r_z._corners]
    return at + [z * (1 - 16 * rounding_unit()) for z in at]


@compiled
def _selection_gradient(model: WorkerModel, z: Float[Array, "*z"]) -> SelectionGradient:
    is_vertical = _leaves_vertically(model.p_z) | _leaves_vertically(model.r_z)
    at = jnp.where(is_vertical & (z < LEAST_Z), LEAST_Z, z)
    value = jnp.vectorize(lambda z: mutant_slope(model, z, z).value)(at)
    status = first_status(
        (~(is_valid(model) & checks.fraction("z", z).holds), Status.INVALID_INPUT),
        (~jnp.isfinite(value), Status.NOT_FINITE),
    )
    return SelectionGradient(nan_unless(status == Status.OK.value, value), status)


def _leaves_vertically(curve: Curve) -> Bool[Array, ""]:
    """Whether its slope is still growing on the last stretch of floats above z = 0."""
    least = float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.5
    nearer, near = abs(curve._slope(jnp.array([least, least**0.5])))
    return nearer > near * (1 + 64 * rounding_unit()) + 64 * rounding_unit()
