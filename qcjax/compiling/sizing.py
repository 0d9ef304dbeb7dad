"""A model on its way into a compilation gets a size for its arrays, and some constants."""

import math

import equinox as eqx
import jax
import numpy as np

from qcjax.core.checks import MAX_MATES, is_traced
from qcjax.core.parameters import with_fields
from qcjax.core.register import holds_users_code
from qcjax.models.base import Model, SomeModel, acts_in_queen

# Single calls have tables for one of these numbers of mates. Nearly every species fits the first.
SIZES = (10, 40, MAX_MATES)


def with_max_n(model: SomeModel, largest: float) -> SomeModel:
    return with_fields(model, max_n=math.ceil(largest))


def sized(model: SomeModel) -> SomeModel:
    """Return the model with `max_n` no larger than it needs, if its n is about to be traced."""
    return with_max_n(model, float(model.n)) if _will_be_traced(model) else model


def padded(model: SomeModel, frees_constants: bool = True) -> SomeModel:
    """Return the model with `max_n` at one of the `SIZES`, so that other n share its program.

    Built-in code then takes a whole n and dominance as arguments too. A user's code may need them
    as constants.
    """
    if frees_constants and not holds_users_code(model):
        model = jax.tree.map(lambda x: np.float64(x) if isinstance(x, float) else x, model)
    return with_max_n(model, _size_for(model)) if _will_be_traced(model) else model


def shared_size(model: Model) -> int | None:
    """Return the size of table by which all alleles share a program, or None if n is traced."""
    if is_traced(model.n):
        return None
    return SIZES[0] if acts_in_queen(model) else _size_for(model)


def _size_for(model: Model) -> int:
    return min(size for size in SIZES if size >= model.n)


def _will_be_traced(model: Model) -> bool:
    return eqx.is_array(model.n) and not is_traced(model.n)
