"""Selection on an allele of small effect is the derivative of its invasion margin by its own z."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8

from qcjax.analysis.margins import Margin, first_order_margin, rounding_per_term
from qcjax.compiling.calls import compiled
from qcjax.core import checks
from qcjax.core.algebra import total
from qcjax.core.checks import Rule, rounding_unit
from qcjax.core.errors import InputError
from qcjax.core.parameters import with_fields
from qcjax.core.register import built_in, is_built_in
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.status import Status
from qcjax.core.types import FloatArray, Floats, Given, Scalar
from qcjax.curves import corners_of, slope_of
from qcjax.models.alleles import WorkerModel
from qcjax.models.base import Model, allocates, curves_of, is_valid, phenotype_of, require_one_locus
from qcjax.models.phenotype import RESIDENT

# A level below this counts as 0. A curve that leaves 0 vertically has a finite slope here.
LEAST_Z = 1e-12
PURE_GENOTYPES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))

OfLevel = Callable[[Floats], Floats]


class SelectionGradient(Result):
    """This is the result of `selection_gradient`, in the shape of its z.

    Attributes:
        value: Positive where a slightly higher z invades, and negative where a lower one does.
        status: A `Status` code.
    """

    value: Float[Array, "*z"] = variable()
    status: Int8[Array, "*z"] = variable(codes=Status)


@built_in
def selection_gradient(model: Model, z: Given) -> SelectionGradient:
    """Find how strongly selection favours a slightly higher z, in a population that is all at z.

    It is ∂ invasion / ∂ z_mutant, at z_mutant = z_resident = z and a dominance of ½. A rare allele
    that adds δ to a homozygote's z thus grows by δ times this in each generation.

    At a corner of a curve it is the derivative to the right. Where a curve leaves z = 0 vertically,
    as `Power` does with an exponent below 1, it is taken at z = 1e-12.

    Args:
        model: A model with `z_resident` and `z_mutant`. Their values and `dominance` are ignored.
        z: A level from 0 to 1, or an array of them.

    Returns:
        A `SelectionGradient`.

    Raises:
        InputError: If the model has no level z that small steps could change, or z is outside [0,
            1].

    Examples:
        >>> from qcjax.curves import Linear
        >>> model = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance=0)
        >>> print(qc.selection_gradient(model, [0, 0.5, 1]).value.round(3))
        [0.034 0.023 0.017]
    """
    levels = checks.as_floats("z", z)
    checks.enforce([checks.fraction("z", levels)])
    return _selection_gradient(with_levels(model), levels)


def has_levels(model: Model) -> bool:
    """Return whether the model's alleles each have a level z, which small steps could change."""
    return {"z_resident", "z_mutant"} <= model.parameters.keys()


def with_levels(model: Model) -> Model:
    """Return the model, once it is seen to be one in which z can change by small steps."""
    require_one_locus(model, "a model of small steps")
    if not has_levels(model):
        raise InputError(
            "small steps need a level z to change, as in WorkerSterility, WorkerResistance or "
            f"WorkerPolicing, but {type(model).__name__} has no such z. An allele of your own "
            "needs the parameters z_resident and z_mutant, and must differ in nothing else."
        )
    checks.enforce(_level_rules(model))
    return model


def can_take_small_steps(model: Model) -> Bool[Array, ""]:
    """Return what `with_levels` and the model's own checks require, as a value to be traced."""
    return is_valid(model) & checks.all_hold(_level_rules(model))


def _level_rules(model: Model) -> Iterator[Rule]:
    """Require that a user's two alleles are alike when they have the same level."""
    if is_built_in(type(model)):
        return
    alike = _at_levels(model, 0.3, 0.3)
    colonies = [phenotype_of(alike, females, females) for females in PURE_GENOTYPES]
    (p, r, laying), f = colonies[0], colonies[0].f
    gaps = [jnp.abs(c.p - p) + jnp.abs(c.r - r) / r + jnp.abs(c.f - f) for c in colonies[1:]]
    gap = total([*gaps, *(jnp.abs(chance - laying[0]) for chance in laying)])
    name = f"the effect that {type(model).__name__} has when z_mutant equals z_resident"
    yield Rule(name, gap, ~jnp.asarray(gap > rounding_per_term()), "0: small steps change z alone")


def _at_levels(model: Model, resident: Floats, mutant: Floats) -> Model:
    return with_fields(model, z_resident=resident, z_mutant=mutant, dominance=0.5)


def level_curves(model: Model) -> list[OfLevel]:
    """Return p, r and any f as functions of a level that the whole population has."""
    if isinstance(model, WorkerModel) and is_built_in(type(model)):
        return [*curves_of(model).values()]  # These are the same, in less arithmetic.

    def at(name: str, z: Floats) -> Floats:
        return getattr(phenotype_of(_at_levels(model, z, z), RESIDENT, RESIDENT), name)

    return [functools.partial(at, name) for name in ("prf" if allocates(model) else "pr")]


@compiled  # Traced once, and not at each of its many uses.
def mutant_derivative(model: Model, resident: Scalar, mutant: Scalar) -> Margin:
    """Return ∂ invasion / ∂ z_mutant for an additive mutant, and how much could be rounding."""

    def invasion(z: Scalar) -> Margin:
        return first_order_margin(_at_levels(model, resident, z))

    margin, derivative = jax.jvp(invasion, (mutant,), (jnp.ones_like(mutant),))
    p, r, *shares = level_curves(model)
    steepness = jnp.abs(slope_of(p, mutant)) + jnp.abs(slope_of(r, mutant) / r(mutant))
    for f in shares:
        steepness += jnp.abs(slope_of(f, mutant)) / (f(mutant) * (1 - f(mutant)))
    value = nan_unless(~jnp.isnan(margin.value), derivative.value)
    return Margin(value, 4 * margin.rounding * (1 + steepness))


def gradient_at(model: Model, z: Scalar) -> Margin:
    z = jnp.asarray(z, float)
    z = jnp.where(z < LEAST_Z, LEAST_Z, z)
    if allocates(model):  # At z = 1 there may be no drones, and so no finite gradient.
        z = jnp.where(z > 1 - LEAST_Z, 1 - LEAST_Z, z)
    return mutant_derivative(model, z, z)


def corners(model: Model) -> list[Scalar]:
    """Return each z at which the gradient is known to jump, and one just below it."""
    at = [z for curve in curves_of(model).values() for z in corners_of(curve)]
    return at + [z * (1 - 16 * rounding_unit()) for z in at]


@compiled
def _selection_gradient(model: Model, z: FloatArray) -> SelectionGradient:
    is_vertical = jnp.array([*map(_leaves_vertically, level_curves(model))]).any()
    is_raised = is_vertical & (z < LEAST_Z)
    # Unlike a choice of LEAST_Z, adding what is missing keeps the derivative by z.
    at = z + jax.lax.stop_gradient(jnp.where(is_raised, LEAST_Z - z, 0.0))
    value = jnp.vectorize(lambda z: mutant_derivative(model, z, z).value)(at)
    status = first_status(
        (~(can_take_small_steps(model) & checks.fraction("z", z).holds), Status.INVALID_INPUT),
        (~jnp.isfinite(value), Status.NOT_FINITE),
    )
    return SelectionGradient(nan_unless(status == Status.OK.value, value), status)


def _leaves_vertically(curve: OfLevel) -> Bool[Array, ""]:
    """Return whether its slope is still growing on the last stretch of floats above z = 0."""
    least = float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.5
    nearer, near = (jnp.abs(slope_of(curve, z)) for z in (least, least**0.5))
    return nearer > near * (1 + 64 * rounding_unit()) + 64 * rounding_unit()
