"""The curves p_z and r_z say how a colony changes with the share z of its workers with a trait."""

import abc
import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from qcjax.core import checks
from qcjax.core.algebra import total
from qcjax.core.checks import Rule
from qcjax.core.derivatives import times
from qcjax.core.errors import InputError
from qcjax.core.parameters import (
    Declaration,
    Parametrised,
    declarations,
    named_leaves,
    parameter,
    parameter_fields,
    with_fields,
)
from qcjax.core.register import built_in
from qcjax.core.types import Floats, Scalar

__all__ = ["Bernstein", "Competition", "Curve", "Linear", "Points", "Power"]

# A curve with a formula of its own is checked at this many values of z.
SAMPLES = 33


class Curve(Parametrised):
    """A curve is a function of z on [0, 1]. Subclass it to add a shape of your own.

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
    def __call__(self, z: Floats) -> Floats:
        """Return the curve's value at z."""

    @classmethod
    def _declared(cls) -> dict[str, Declaration]:
        declared = super()._declared()
        if not issubclass(cls, _SHAPES) or has_built_in_shape(cls):
            return declared
        # A subclass with a formula of its own may mean something else by the heights it inherits.
        return {k: Declaration() if own.role == "height" else own for k, own in declared.items()}

    def _convert(self, name: str, value: object) -> "Curve | Scalar | tuple[Scalar, ...]":
        if isinstance(value, Curve):
            return value
        array = checks.as_floats(f"{type(self).__name__}.{name}", value)
        return tuple(array) if array.ndim else array[()]

    def _rules(self, prefix: str) -> Iterator[Rule]:
        yield from ()

    @property
    def _corners(self) -> tuple[Scalar, ...]:
        return ()


class _BetweenEnds(Curve):
    """This curve goes from `start` at z = 0 to `end` at z = 1 without overshooting."""

    start: Scalar = parameter("height", at=0)
    end: Scalar = parameter("height", at=1)

    def _convert(self, name: str, value: object) -> Scalar:
        return checks.as_number(f"{type(self).__name__}.{name}", value)

    def _blend(self, weight: Floats) -> Floats:
        # Unlike start + (end - start) * weight, this is exact at both ends.
        return self.start * (1 - weight) + self.end * weight


@built_in
class Linear(_BetweenEnds):
    """This line goes from `start` at z = 0 to `end` at z = 1, as in the paper's figures."""

    def __call__(self, z: Floats) -> Floats:
        return self._blend(_as_z(z))


@built_in
class Power(_BetweenEnds):
    """This curve is start + (end − start) · z^exponent.

    An exponent below 1 brings most of the change with the first few workers, and one above 1 with
    the last few. Below 1 it is infinitely steep at z = 0, so a derivative that moves z there is
    not finite.
    """

    exponent: Scalar = parameter("exponent")

    def __call__(self, z: Floats) -> Floats:
        return self._blend(_power(0, _as_z(z), self.exponent))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(logs: int, z: Floats, exponent: Scalar) -> Float[Array, "..."]:
    """Return z^exponent · (ln z)^logs, or its limit at z = 0. Its derivatives have that form."""
    z = jnp.maximum(z, 0.0)
    return times(z**exponent, jnp.log(z) ** logs) if logs else z**exponent


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(
    logs: int, primals: tuple[Floats, Scalar], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (z, exponent), (z_change, exponent_change), terms = primals, tangents, []
    if not isinstance(z_change, SymbolicZero):
        by_z = times(exponent, _power(logs, z, exponent - 1))
        by_z += logs * _power(logs - 1, z, exponent - 1) if logs else 0.0
        terms.append(times(by_z, z_change))
    if not isinstance(exponent_change, SymbolicZero):
        terms.append(times(_power(logs + 1, z, exponent), exponent_change))
    return _power(logs, z, exponent), jnp.asarray(total(terms))


class _FromLists(Curve):
    """This curve's parameters are lists, with entries named from 0, as in `p_z.values.0`."""

    def _convert(self, name: str, value: object) -> tuple[Scalar, ...]:
        return tuple(checks.as_vector(f"{type(self).__name__}.{name}", value, shortest=2))


@built_in
class Points(_FromLists):
    """Straight lines join the points (z[i], values[i]). z must rise from 0 to 1."""

    z: tuple[Scalar, ...] = parameter("share")
    values: tuple[Scalar, ...] = parameter("height")

    def __call__(self, z: Floats) -> Floats:
        z = _as_z(z)
        value: Floats = jnp.nan
        for i, (left, right) in enumerate(itertools.pairwise(self.z)):
            weight = (z - left) / (right - left)
            piece = self.values[i] * (1 - weight) + self.values[i + 1] * weight
            value = jnp.where(z >= left, piece, value) if i else piece
        return value

    @property
    def _corners(self) -> tuple[Scalar, ...]:
        return self.z[1:-1]

    def _rules(self, prefix: str) -> Iterator[Rule]:
        z, values = self.z, self.values
        if len(z) != len(values):
            raise InputError(f"Points has {len(z)} entries in z, but {len(values)} in values")
        yield Rule(f"{prefix}z.0", z[0], z[0] == 0, "0: the points start at z = 0")
        for i, (left, right) in enumerate(itertools.pairwise(z), start=1):
            yield Rule(f"{prefix}z.{i}", right, right > left, "above the z before it")
        yield Rule(f"{prefix}z.{len(z) - 1}", z[-1], z[-1] == 1, "1: the points end at z = 1")


@built_in
class Bernstein(_FromLists):
    """This smooth polynomial goes from the first coefficient at z = 0 to the last at z = 1.

    The curve stays between its coefficients, rises if they rise, and is concave if they are,
    which makes it the flexible choice for fitting. Each coefficient must itself be a valid p or r.
    """

    coefficients: tuple[Scalar, ...] = parameter("height")

    def __call__(self, z: Floats) -> Floats:
        z = _as_z(z)
        degree = len(self.coefficients) - 1
        return sum(
            coefficient * (float(math.comb(degree, k)) * z**k * (1 - z) ** (degree - k))
            for k, coefficient in enumerate(self.coefficients)
        )


@built_in
class Competition(Curve):
    """The queen's share of males is 1 / (1 + K (1 − z)) when all surviving eggs compete alike.

    K is the number of workers, times the survival of their eggs relative to the queen's, over her
    fecundity in units of a laying worker's. `from_colony` works it out.
    """

    K: Scalar = parameter("ratio", label="workers' eggs per queen's egg")

    @classmethod
    def from_colony(
        cls, *, workers: Scalar, egg_survival: Scalar = 1.0, queen_fecundity: Scalar = 1.0
    ) -> Self:
        """Return the curve for this many workers, of whose eggs this share escapes policing.

        Raises:
            InputError: If `workers` or `queen_fecundity` is not above 0, or `egg_survival` is
                outside [0, 1].

        Examples:
            >>> qc.curves.Competition.from_colony(workers=300, egg_survival=0.2, queen_fecundity=15)
            Competition(K=4)
        """
        size = checks.as_number("workers", workers)
        survival = checks.as_number("egg_survival", egg_survival)
        fecundity = checks.as_number("queen_fecundity", queen_fecundity)
        checks.enforce(
            [checks.positive("workers", size), checks.fraction("egg_survival", survival)]
        )
        checks.enforce([checks.positive("queen_fecundity", fecundity)])
        return cls(size * survival / fecundity)

    def __call__(self, z: Floats) -> Floats:
        return 1 / (1 + self.K * (1 - _as_z(z)))

    def _convert(self, name: str, value: object) -> Scalar:
        return checks.as_number(f"{type(self).__name__}.{name}", value)


_SHAPES = (Linear, Power, Points, Bernstein, Competition)


class Formula(Curve):
    """This curve is a plain function, whose parameters are any traced numbers it closes over."""

    function: Callable[..., Floats] = eqx.field(static=True)
    captured: tuple[Scalar, ...] = ()

    def __call__(self, z: Floats) -> Floats:
        return self.function(_as_z(z), *self.captured) + 0 * _as_z(z)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", "a function")


def as_curve(name: str, value: object) -> Curve:
    """Return a curve. A number gives a level line, and a function a curve with no parameters."""
    if isinstance(value, Curve):
        return value
    if callable(value) and not isinstance(value, type):
        sampled(Formula(value), name)  # For its advice on a function that JAX cannot trace.
        converted, captured = jax.closure_convert(lambda z: value(z), np.zeros(()))
        if not captured:
            return Formula(value)
        shapes = [jnp.shape(array) for array in captured]

        def function(z: Floats, *numbers: Scalar) -> Floats:
            parts = jnp.split(jnp.array(numbers), np.cumsum([math.prod(s) for s in shapes])[:-1])
            return jnp.vectorize(lambda z: converted(z, *map(jnp.reshape, parts, shapes)))(z)

        return Formula(function, tuple(x for array in captured for x in jnp.ravel(array)))
    try:
        return Linear(*[checks.as_number(name, value)] * 2)
    except InputError:
        raise InputError(
            f"{name} must be a curve, such as qcjax.curves.Linear(start, end), a function of z or "
            f"a finite number, but is {value!r}"
        ) from None


def with_list(curve: Curve, name: str, values: object) -> Curve:
    """Return the curve with another list, such as its coefficients. Its rules are not checked."""
    return with_fields(curve, **{name: curve._convert(name, values)})


def shape_rules(curve: Curve, name: str) -> Iterator[Rule]:
    """Return what the curve's parameters must satisfy together, besides their own ranges."""
    return curve._rules(f"{name}.")


def has_built_in_shape(curve: Curve | type[Curve]) -> bool:
    """Return whether it surely stays between its heights. A subclass's own formula need not."""
    kind = curve if isinstance(curve, type) else type(curve)
    return kind.__call__ in (shape.__call__ for shape in _SHAPES)


def degree_of(curve: Curve) -> int | None:
    """Return the curve's degree, if its very class makes it a polynomial."""
    if type(curve) is Bernstein:
        return len(curve.coefficients) - 1
    return 1 if type(curve) is Linear else None


def corners_of(curve: Curve) -> tuple[Scalar, ...]:
    """Return the z inside (0, 1) at which the curve's slope is known to jump."""
    return curve._corners


def slope_of(curve: Callable[[Floats], Floats], z: Floats) -> Float[Array, "..."]:
    """Return the curve's slope at z, which at a corner is the slope to the right."""
    z = jnp.asarray(z, float)
    return jax.jvp(lambda z: curve(z) + 0 * z, (z,), (jnp.ones_like(z),))[1]


def sampled(curve: Curve, name: str) -> Float[Array | np.ndarray, " z"]:
    """Return the curve's values at evenly spaced z from 0 to 1."""
    # In 32 bits it is traced instead, as JAX 0.10 could then not run a curve with a NumPy array.
    is_run = jax.config.read("jax_enable_x64")
    try:
        with jax.ensure_compile_time_eval() if is_run else contextlib.nullcontext():
            values = jnp.broadcast_to(curve(jnp.asarray(np.linspace(0, 1, SAMPLES))), SAMPLES)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must work on a JAX array of z: use jax.numpy and jnp.where in place of "
            f"NumPy, math and if. It failed with: {str(error).splitlines()[0]}"
        ) from error
    return values if checks.is_traced(values) else np.asarray(values)


def _as_z(z: object) -> Floats:
    return z if isinstance(z, float | jax.Array) else checks.as_floats("z", z)
