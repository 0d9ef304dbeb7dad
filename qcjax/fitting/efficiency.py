"""The efficiency that an allele brings, and the efficiency that it needs."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp

from qcjax.analysis.margins import MARGINS
from qcjax.analysis.thresholds import threshold
from qcjax.core.checks import Number
from qcjax.core.parameters import name_at, parameter
from qcjax.curves import Curve, Linear, Power
from qcjax.fitting.response import curves_of
from qcjax.models.base import Model

# Thresholds are sought from 1 / WIDEST to WIDEST times the efficiency without the trait.
WIDEST = 1e3

Kind = TypeVar("Kind", bound=Model)


class Tilted(Curve):
    """A curve times exp(tilt · z): any shape, made steeper or flatter, and still positive."""

    curve: Curve = parameter("height")
    tilt: Number = 0.0

    def __call__(self, z: Number) -> Number:
        return self.curve(z) * jnp.exp(self.tilt * z)

    @property
    def _corners(self) -> tuple[Number, ...]:
        return self.curve._corners


def tilted(model: Kind) -> Kind:
    """The same model, with the further parameter "r_z.tilt"."""
    return eqx.tree_at(lambda m: m.r_z, model, replace_fn=lambda curve: Tilted(curve, 0.0))


class Need(NamedTuple):
    """What one criterion asks of the efficiency.

    Attributes:
        has: The efficiency with the trait, over that without.
        needs: The ratio at which the margin changes sign; 0 or infinity if it never does.
        direction: 1 if the allele needs more than that, and -1 if less.
        margin: The margin as it is.
    """

    has: Number
    needs: Number
    direction: Number
    margin: Number


def efficiency_name(model: Model) -> str | None:
    """The ratio in the paper's symbols, or None for an allele that has no such thing."""
    if "r_z" in curves_of(model):
        return "r_1/r_0"
    names = [name_at(model, "efficiency", end) for end in (1, 0)]
    return "{}/{}".format(*names) if all(names) else None


def need(model: Model, criterion: str) -> Need:
    """A line or a power curve keeps its shape while its end moves, and any other is tilted.

    For an allele with no efficiency, the margin itself stands in, and must be above 0.
    """
    margin = MARGINS[criterion](model).resolved()
    if efficiency_name(model) is None:
        return Need(margin, jnp.zeros(()), jnp.ones(()), margin)

    r_z, ratios = curves_of(model).get("r_z"), jnp.array([1 / WIDEST, WIDEST])
    first, lever = (name_at(model, "efficiency", end) or "" for end in (0, 1))
    without, with_trait = (
        (r_z(0.0), r_z(1.0)) if r_z else (model.parameters[k] for k in (first, lever))
    )
    has_an_end = isinstance(r_z, Linear | Power) and r_z._has_built_in_shape
    has, is_tilted = with_trait / without, r_z is not None and not has_an_end
    if is_tilted:
        model, lever, bracket = tilted(model), "r_z.tilt", jnp.log(ratios / has)
    else:
        bracket = ratios * without
    root = threshold(model, criterion, lever, bracket).value
    needs = has * jnp.exp(root) if is_tilted else root / without

    low, high = (MARGINS[criterion](model.replace({lever: end})).value for end in bracket)
    direction = jnp.where(high >= low, 1.0, -1.0)
    beyond = jnp.where(margin * direction > 0, 0.0, jnp.inf)
    return Need(has, jnp.where(jnp.isnan(needs), beyond, needs), direction, margin)
