"""A model on its way into a compilation: the size of its arrays, and what is constant."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import jax
import numpy as np

from qcjax.core import checks
from qcjax.core.checks import Number
from qcjax.core.compiling import call, is_within_a_program
from qcjax.core.fingerprint import fingerprint, holds_users_code
from qcjax.core.parameters import with_fields
from qcjax.core.result import Result
from qcjax.core.rules import MAX_MATES
from qcjax.core.undefined import with_undefined_slopes
from qcjax.models.base import Model

# Tables are padded to one of these numbers of mates. Nearly every species fits the first.
SIZES = (10, 40, MAX_MATES)

Arguments = TypeVarTuple("Arguments")
Returned = TypeVar("Returned")


def with_max_n(model: Model, largest: Number) -> Model:
    """The model with arrays sized for up to `largest` mates, if that number is known."""
    if checks.is_traced(largest):
        return model
    return with_fields(model, _room=math.ceil(largest), _is_padded=False)


def sized(model: Model) -> Model:
    """The model ready to be passed into a compilation, with arrays no larger than its n needs."""
    model = with_max_n(model, model.n)
    if not holds_users_code(model):
        return model
    shares = [np.ones(())] * len(model._genetics.genotypes)
    return with_fields(model, _code=fingerprint(type(model)._phenotype_of, model, shares, shares))


def padded(model: Model, free_n: bool = True) -> Model:
    """The same, with arrays of one of a few `SIZES`, so that other n share what is compiled.

    Built-in code takes n and the dominance as arguments. Users' code may need them as constants.
    """
    model = sized(model)
    if free_n and not holds_users_code(model):
        model = jax.tree.map(lambda x: np.float64(x) if isinstance(x, float) else x, model)
    if checks.is_traced(model.n):
        return model
    return with_fields(model, _room=min(size for size in SIZES if size >= model.n), _is_padded=True)


def compiled(function: Callable[[*Arguments], Returned]) -> Callable[[*Arguments], Returned]:
    """Compile a function whose arguments include models, once for each structure of model."""

    @functools.wraps(function)
    def compiled_function(*args: *Arguments) -> Returned:
        # Within a larger program nothing is shared, and constants make the arithmetic shorter.
        alone = not is_within_a_program(args)
        free_n = not holds_users_code(args)
        ready = [
            (padded(x, free_n) if alone else sized(x)) if isinstance(x, Model) else x for x in args
        ]
        with checks.tracing_users_code():
            result = call(function, *ready)
        return with_undefined_slopes(result, args) if isinstance(result, Result) else result

    return compiled_function
