"""The efficiency that an allele needs is found here, for a fit's verdict and for `classify`."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int8

from qcjax.analysis.margins import IS_FIXED, Margin, margin
from qcjax.analysis.thresholds import SAMPLES, root_along
from qcjax.compiling.calls import compiled
from qcjax.compiling.loops import for_each
from qcjax.compiling.settings import current_settings
from qcjax.core.parameters import declarations, parameter
from qcjax.core.register import built_in
from qcjax.core.status import Status
from qcjax.core.types import Flags, Floats, Scalar
from qcjax.curves import Curve, corners_of
from qcjax.models.base import Model, SomeModel
from qcjax.models.response import Efficiency, efficiency_of, pure_phenotypes

# Thresholds are sought from 1 / WIDEST to WIDEST times the efficiency without the trait.
WIDEST = 1e3


@built_in
class Tilted(Curve):
    """This is a curve times exp(tilt · z), which steepens any shape and keeps it positive."""

    curve: Curve = parameter("height")
    tilt: Scalar = parameter(default=0.0, label="δ in the factor exp(δ z)")

    def __call__(self, z: Floats) -> Floats:
        return self.curve(z) * jnp.exp(self.tilt * z)

    @property
    def _corners(self) -> tuple[Scalar, ...]:
        return corners_of(self.curve)


def tilted(model: SomeModel, curve: str = "r_z") -> SomeModel:
    """Return the same model with one more parameter, the curve's `tilt`, which is 0."""
    return eqx.tree_at(lambda m: getattr(m, curve), model, replace_fn=lambda old: Tilted(old, 0.0))


class Need(NamedTuple):
    """This is what one criterion asks of the efficiency. Batches of models add an axis.

    Attributes:
        has: The efficiency with the trait, over that without.
        needs: The ratio at which the margin changes sign. It is 0 or infinity if the margin never
            does, and NaN if the search failed.
        direction: 1 if the allele needs more than that, and -1 if less.
        margin: The margin as it is.
        root: The value of `efficiency_parameter` at that ratio, or NaN.
        status: The `Status` code of the search.
    """

    has: Float[Array, "*models"]
    needs: Float[Array, "*models"]
    direction: Float[Array, "*models"]
    margin: Float[Array, "*models"]
    root: Float[Array, "*models"]
    status: Int8[Array, "*models"]


def efficiency_name(model: Model) -> str | None:
    """Return the symbol of the ratio, or None for an allele that declares no efficiency."""
    efficiency = efficiency_of(model)
    return None if efficiency is None else efficiency.ratio


def efficiency_ratio(model: Model) -> Float[Array, ""]:
    """Return that ratio or, if there is none, the ratio of a mutant colony's r to a resident's."""
    efficiency = efficiency_of(model)
    without, with_trait = efficiency.values if efficiency else (p.r for p in pure_phenotypes(model))
    return jnp.asarray(with_trait / without)


def efficiency_parameter(model: Model, efficiency: Efficiency) -> tuple[Model, str]:
    """Return an equal model, and its parameter that moves the efficiency with the trait.

    A line or a power curve keeps its shape while its end moves. Any other curve is tilted.
    """
    if efficiency.curve is None:
        return model, efficiency.names[1]
    return tilted(model, efficiency.curve), f"{efficiency.curve}.tilt"


@compiled
def needs(model: Model) -> dict[str, Need]:
    """Return what invasion and stability each need."""
    return needs_of(lambda model: model, model)


def needs_of(allele: Callable[[Model], Model], model: Model) -> dict[str, Need]:
    """Return what an allele that is made from the model needs, in the model's own efficiency."""

    def need(is_fixed: Flags) -> Need:
        return _need(model, lambda model: margin(allele(model), is_fixed))

    return dict(zip(IS_FIXED, for_each(need, [*IS_FIXED.values()]), strict=True))


def _need(model: Model, margin_of: Callable[[Model], Margin]) -> Need:
    """Return what a criterion needs. With no efficiency, the margin stands in and must exceed 0."""
    efficiency = efficiency_of(model)
    if efficiency is None:
        value, zero = margin_of(model).resolved(), jnp.zeros(())
        return Need(value, zero, zero + 1, value, zero + jnp.nan, jnp.int8(Status.OK))

    (without, with_trait), ratios = efficiency.values, jnp.array([1 / WIDEST, WIDEST])
    has, (model, name) = jnp.asarray(with_trait / without), efficiency_parameter(model, efficiency)
    declared = declarations(model)[name]
    bracket = jnp.log(ratios / has) if efficiency.curve else ratios * without
    bracket = jnp.clip(bracket, declared.low, declared.high)
    xs = jnp.linspace(bracket[0], bracket[1], SAMPLES)
    _, found = root_along(model, margin_of, name, xs, current_settings().burst)
    ratio = has * jnp.exp(found.value) if efficiency.curve else found.value / without

    places = [model.parameters[name], *bracket]
    own, low, high = for_each(lambda value: margin_of(model.replace({name: value})), places)
    direction = jnp.where(high.value >= low.value, 1.0, -1.0)
    has_none = (found.status == Status.NO_ROOT.value) | (found.status == Status.NEUTRAL.value)
    ratio = jnp.where(has_none, jnp.where(high.value * direction > 0, 0.0, jnp.inf), ratio)
    return Need(has, ratio, direction, own.resolved(), found.value, found.status)
