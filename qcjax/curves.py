"""Curves p_z and r_z: how a colony changes with the fraction z of its workers that show a trait."""

import abc
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qcjax.core import checks
from qcjax.core.checks import Number, Rule
from qcjax.core.errors import InputError
from qcjax.core.parameters import (
    constructor_call,
    declarations,
    named_leaves,
    parameter,
    parameter_fields,
)
from qcjax.core.rules import knot_rules

__all__ = ["Bernstein", "Competition", "Curve", "Linear", "Points", "Power"]

_SAMPLED_Z = np.linspace(0.0, 1.0, 33)


class Curve(eqx.Module):
    """A function of z on [0, 1]. Subclass it to add a shape of your own.

    Annotate each parameter as a field, and write `__call__` with `jax.numpy` so that it works on
    arrays of z. The fields get dotted names, such as `r_z.gain`, and can be swept and fitted.
    `qcjax.parameter` gives one a range.

        class Hump(Curve):
            gain: float

            def __call__(self, z):
                return 1 + 4 * self.gain * z * (1 - z)
    """

    def __post_init__(self) -> None:
        for name in parameter_fields(self):
            object.__setattr__(self, name, self._convert(name, getattr(self, name)))

    def __check_init__(self) -> None:
        prefix, values = f"{type(self).__name__}.", named_leaves(self)
        checks.enforce(own.rule(prefix + k, values[k]) for k, own in declarations(self).items())
        checks.enforce(self._rules(prefix))

    @abc.abstractmethod
    def __call__(self, z: Number) -> Number:
        """The curve's value at z."""

    def __repr__(self) -> str:
        return constructor_call(self)

    def _convert(self, name: str, value: Any) -> Any:
        if isinstance(value, Curve):
            return value
        array = checks.as_floats(f"{type(self).__name__}.{name}", value)
        return tuple(array) if array.ndim else array[()]

    def _rules(self, prefix: str) -> Iterator[Rule]:
        """What the parameters must satisfy together, besides their own ranges."""
        yield from ()

    @property
    def _has_built_in_shape(self) -> bool:
        """Whether it surely stays between its heights. A subclass's own formula need not."""
        return type(self).__call__ in (shape.__call__ for shape in _SHAPES)

    @property
    def _heights_are_values(self) -> bool:
        return self._has_built_in_shape or not isinstance(self, _SHAPES)

    @property
    def _corners(self) -> tuple[Number, ...]:
        """The z inside (0, 1) at which its slope is known to jump."""
        return ()

    def _slope(self, z: Number) -> Number:
        """d/dz, which at a corner is that to the right."""
        z = jnp.asarray(z, float)
        return jax.jvp(lambda z: self(z) + 0 * z, (z,), (jnp.ones_like(z),))[1]

    def _sampled(self, name: str) -> Float[Array | np.ndarray, " z"]:
        try:
            with jax.ensure_compile_time_eval():
                values = jnp.broadcast_to(self(jnp.asarray(_SAMPLED_Z)), _SAMPLED_Z.shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} must work on a JAX array of z: use jax.numpy and jnp.where in place of "
                f"NumPy, math and if. It failed with: {str(error).splitlines()[0]}"
            ) from error
        return values if checks.is_traced(values) else np.asarray(values)


class _BetweenEnds(Curve):
    """A curve that goes from `start` at z = 0 to `end` at z = 1 without overshooting."""

    start: Number = parameter("height", at=0)
    end: Number = parameter("height", at=1)

    def _convert(self, name: str, value: Any) -> Any:
        return checks.as_number(f"{type(self).__name__}.{name}", value)

    def _blend(self, weight: Number) -> Number:
        # Unlike start + (end - start) * weight, this is exact at both ends.
        return self.start * (1 - weight) + self.end * weight


class Linear(_BetweenEnds):
    """A straight line from `start` at z = 0 to `end` at z = 1, as in the paper's figures."""

    def __call__(self, z: Number) -> Number:
        return self._blend(_as_z(z))


class Power(_BetweenEnds):
    """start + (end − start) · z^exponent.

    An exponent below 1 brings most of the change with the first few workers, and one above 1 with
    the last few. Below 1 the slope in z is infinite at z = 0; derivatives take it to be 0 there.
    """

    exponent: Number = parameter("exponent")

    def __call__(self, z: Number) -> Number:
        z = _as_z(z)
        inside = z > 0
        power = jnp.where(inside, z, 1.0) ** self.exponent
        # 0, written so as to have the first two derivatives of z and of z².
        at_zero = z * jnp.where(self.exponent == 1, 1.0, jnp.where(self.exponent == 2, z, 0.0))
        return self._blend(jnp.where(inside, power, at_zero))


class _FromLists(Curve):
    """A curve whose parameters are lists. Their entries are named from 0, as in `p_z.values.0`."""

    def _convert(self, name: str, value: Any) -> Any:
        return tuple(checks.as_vector(f"{type(self).__name__}.{name}", value, shortest=2))


class Points(_FromLists):
    """Straight lines through the points (z[i], values[i]). z must rise from 0 to 1."""

    z: Any = parameter("share")
    values: Any = parameter("height")

    def __call__(self, z: Number) -> Number:
        z = _as_z(z)
        value: Number = jnp.nan
        for i, (left, right) in enumerate(itertools.pairwise(self.z)):
            weight = (z - left) / (right - left)
            piece = self.values[i] * (1 - weight) + self.values[i + 1] * weight
            value = jnp.where(z >= left, piece, value) if i else piece
        return value

    @property
    def _corners(self) -> tuple[Number, ...]:
        return self.z[1:-1]

    def _rules(self, prefix: str) -> Iterator[Rule]:
        return knot_rules(self.z, self.values, prefix)


class Bernstein(_FromLists):
    """A smooth polynomial from the first coefficient at z = 0 to the last at z = 1.

    The curve stays between its coefficients, rises if they rise, and is concave if they are,
    which makes it the flexible choice for fitting. Each coefficient must itself be a valid p or r.
    """

    coefficients: Any = parameter("height")

    def __call__(self, z: Number) -> Number:
        z = _as_z(z)
        degree = len(self.coefficients) - 1
        return sum(
            coefficient * (float(math.comb(degree, k)) * z**k * (1 - z) ** (degree - k))
            for k, coefficient in enumerate(self.coefficients)
        )


class Competition(Curve):
    """p_z = 1 / (1 + K (1 − z)): the queen's share of males, when all surviving eggs compete alike.

    K is the number of workers, times the survival of their eggs relative to the queen's, over her
    fecundity in units of a laying worker's. `from_colony` works it out.
    """

    K: Number = parameter("ratio", label="workers' eggs per queen's egg")

    @classmethod
    def from_colony(
        cls, *, workers: Number, egg_survival: Number = 1.0, queen_fecundity: Number = 1.0
    ) -> Self:
        """The curve for this many workers, of whose eggs this share escapes policing."""
        size = checks.as_number("workers", workers)
        survival = checks.as_number("egg_survival", egg_survival)
        fecundity = checks.as_number("queen_fecundity", queen_fecundity)
        checks.enforce(
            [checks.positive("workers", size), checks.fraction("egg_survival", survival)]
        )
        checks.enforce([checks.positive("queen_fecundity", fecundity)])
        return cls(size * survival / fecundity)

    def __call__(self, z: Number) -> Number:
        return 1 / (1 + self.K * (1 - _as_z(z)))

    def _convert(self, name: str, value: Any) -> Any:
        return checks.as_number(f"{type(self).__name__}.{name}", value)


_SHAPES = (Linear, Power, Points, Bernstein, Competition)


class Formula(Curve):
    """A plain function of z. Its only parameters are any traced numbers that it closes over."""

    function: Callable[..., Number] = eqx.field(static=True)
    captured: Number = ()

    def __call__(self, z: Number) -> Number:
        return self.function(_as_z(z), *self.captured) + 0 * _as_z(z)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", "a function")


def as_curve(name: str, value: Any) -> Curve:
    """A number is a level line, and a function a curve with no parameters."""
    if isinstance(value, Curve):
        return value
    if callable(value) and not isinstance(value, type):
        Formula(value)._sampled(name)  # For its advice on a function that JAX cannot trace.
        converted, captured = jax.closure_convert(lambda z: value(z), np.zeros(()))
        if not captured:
            return Formula(value)
        shapes = [jnp.shape(array) for array in captured]

        def function(z: Number, *numbers: Number) -> Number:
            parts = jnp.split(jnp.array(numbers), np.cumsum([math.prod(s) for s in shapes])[:-1])
            return jnp.vectorize(lambda z: converted(z, *map(jnp.reshape, parts, shapes)))(z)

        return Formula(function, jnp.concatenate([jnp.ravel(array) for array in captured]))
    try:
        return Linear(*[checks.as_number(name, value)] * 2)
    except InputError:
        raise InputError(
            f"{name} must be a curve, such as qcjax.curves.Linear(start, end), a function of z or "
            f"a finite number, but is {value!r}"
        ) from None


def _as_z(z: Any) -> Number:
    return z if isinstance(z, float | jax.Array) else checks.as_floats("z", z)
