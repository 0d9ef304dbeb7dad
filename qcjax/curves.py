"""Curves p_z and r_z: how a colony changes with the fraction z of its workers that show a trait."""

import abc
import itertools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qcjax.core import checks
from qcjax.core.checks import Number, Rule
from qcjax.core.describe import is_built_in
from qcjax.core.errors import InputError
from qcjax.core.parameters import constructor_call, named_leaves, parameter_fields

__all__ = ["Bernstein", "Curve", "Linear", "Points", "Power"]

_SAMPLED_Z = np.linspace(0.0, 1.0, 33)


class Curve(eqx.Module):
    """A function of z on [0, 1]. Subclass it to add a shape of your own.

    Annotate each parameter as a field, and write `__call__` with `jax.numpy` so that it works on
    arrays of z. The fields get dotted names, such as `r_z.gain`, and can be swept and fitted.

        class Hump(Curve):
            gain: float

            def __call__(self, z):
                return 1 + 4 * self.gain * z * (1 - z)
    """

    def __post_init__(self) -> None:
        for name in parameter_fields(self):
            object.__setattr__(self, name, self._convert(name, getattr(self, name)))

    def __check_init__(self) -> None:
        checks.enforce(self._rules(f"{type(self).__name__}."))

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
        """What the parameters must satisfy, whatever the curve is used for."""
        for name, value in named_leaves(self).items():
            yield checks.finite(prefix + name, value)

    @property
    def _has_built_in_shape(self) -> bool:
        """False for a subclass with a formula of its own, of which nothing may be assumed."""
        return is_built_in(type(self).__call__)

    def _heights(self, name: str) -> dict[str, Number]:
        """For a built-in shape, the parameters between which it stays, from z = 0 to z = 1."""
        raise NotImplementedError

    def _extremes(self, name: str) -> dict[str, Number]:
        """Named values between which the curve stays, the last of them its value at z = 1."""
        if self._has_built_in_shape:
            return self._heights(name)
        try:
            with jax.ensure_compile_time_eval():
                values = jnp.broadcast_to(self(jnp.asarray(_SAMPLED_Z)), _SAMPLED_Z.shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} must work on a JAX array of z: use jax.numpy and jnp.where in place of "
                f"NumPy, math and if. It failed with: {str(error).splitlines()[0]}"
            ) from error
        if not checks.is_traced(values):
            values = np.asarray(values)  # type: ignore[assignment]
        return {f"{name} at some z": values, f"{name} at z = 1": values[-1]}


class _BetweenEnds(Curve):
    """A curve that goes from `start` at z = 0 to `end` at z = 1 without overshooting."""

    start: Number
    end: Number

    def _convert(self, name: str, value: Any) -> Any:
        return checks.as_number(f"{type(self).__name__}.{name}", value)

    def _blend(self, weight: Number) -> Number:
        # Unlike start + (end - start) * weight, this is exact at both ends.
        return self.start * (1 - weight) + self.end * weight

    def _heights(self, name: str) -> dict[str, Number]:
        return {f"{name}.start": self.start, f"{name}.end": self.end}


class Linear(_BetweenEnds):
    """A straight line from `start` at z = 0 to `end` at z = 1, as in the paper's figures."""

    def __call__(self, z: Number) -> Number:
        return self._blend(_as_z(z))


class Power(_BetweenEnds):
    """start + (end − start) · z^exponent.

    An exponent below 1 brings most of the change with the first few workers, and one above 1 with
    the last few. Below 1 the slope in z is infinite at z = 0; derivatives take it to be 0 there.
    """

    exponent: Number

    def __call__(self, z: Number) -> Number:
        z = _as_z(z)
        inside = z > 0
        power = jnp.where(inside, z, 1.0) ** self.exponent
        return self._blend(jnp.where(inside, power, jnp.where(self.exponent == 1, z, 0.0)))

    def _rules(self, prefix: str) -> Iterator[Rule]:
        yield from super()._rules(prefix)
        yield checks.positive(f"{prefix}exponent", self.exponent)


class _FromLists(Curve):
    """A curve whose parameters are lists. Their entries are named from 0, as in `p_z.values.0`."""

    def _convert(self, name: str, value: Any) -> Any:
        return tuple(checks.as_vector(f"{type(self).__name__}.{name}", value, shortest=2))


class Points(_FromLists):
    """Straight lines through the points (z[i], values[i]). z must rise from 0 to 1."""

    z: Any
    values: Any

    def __check_init__(self) -> None:
        if len(self.z) != len(self.values):
            raise InputError(
                f"Points has {len(self.z)} entries in z, but {len(self.values)} in values"
            )

    def __call__(self, z: Number) -> Number:
        z = _as_z(z)
        value: Number = jnp.nan
        for i, (left, right) in enumerate(itertools.pairwise(self.z)):
            weight = (z - left) / (right - left)
            piece = self.values[i] * (1 - weight) + self.values[i + 1] * weight
            value = jnp.where(z >= left, piece, value) if i else piece
        return value

    def _rules(self, prefix: str) -> Iterator[Rule]:
        yield from super()._rules(prefix)
        last = len(self.z) - 1
        yield Rule(f"{prefix}z.0", self.z[0], self.z[0] == 0, "0: the points start at z = 0")
        for i, (left, right) in enumerate(itertools.pairwise(self.z), start=1):
            yield Rule(f"{prefix}z.{i}", right, right > left, "above the z before it")
        yield Rule(f"{prefix}z.{last}", self.z[-1], self.z[-1] == 1, "1: the points end at z = 1")

    def _heights(self, name: str) -> dict[str, Number]:
        return {f"{name}.values.{i}": value for i, value in enumerate(self.values)}


class Bernstein(_FromLists):
    """A smooth polynomial from the first coefficient at z = 0 to the last at z = 1.

    The curve stays between its coefficients, rises if they rise, and is concave if they are,
    which makes it the flexible choice for fitting. Each coefficient must itself be a valid p or r.
    """

    coefficients: Any

    def __call__(self, z: Number) -> Number:
        z = _as_z(z)
        degree = len(self.coefficients) - 1
        return sum(
            coefficient * (float(math.comb(degree, k)) * z**k * (1 - z) ** (degree - k))
            for k, coefficient in enumerate(self.coefficients)
        )

    def _heights(self, name: str) -> dict[str, Number]:
        return {f"{name}.coefficients.{i}": value for i, value in enumerate(self.coefficients)}


def _as_z(z: Any) -> Number:
    return z if isinstance(z, float | jax.Array) else checks.as_floats("z", z)
