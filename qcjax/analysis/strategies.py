"""Small steps in z come to rest at the roots of the selection gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8

from qcjax.analysis.gradient import (
    LEAST_Z,
    can_take_small_steps,
    corners,
    gradient_at,
    level_curves,
    mutant_derivative,
    with_levels,
)
from qcjax.analysis.roots import Bracket, implicit_root, refine
from qcjax.compiling.calls import call
from qcjax.compiling.loops import in_any_lane, in_bursts
from qcjax.compiling.settings import Effort, Settings, current_settings, declare
from qcjax.core import checks
from qcjax.core.algebra import tree_where
from qcjax.core.checks import rounding_unit
from qcjax.core.parameters import without_derivatives
from qcjax.core.register import built_in
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.status import Status
from qcjax.core.types import Flags, Scalar, Tree
from qcjax.curves import slope_of
from qcjax.models.base import Model

MOST_STRATEGIES = 8
LONGEST_STEP = 1 / 32
MOST_STEPS = 2000
# A gradient that cannot be told from 0 for this far is neutral there, and not just at a root.
NEUTRAL_STRETCH = 0.01


class SingularStrategies(Result):
    """This is the result of `singular_strategies`. Its arrays ascend, padded with NaN to 8.

    Attributes:
        z: Each level between 0 and 1 at which the selection gradient changes sign.
        attracting: Whether it falls through zero there, so that small steps lead to that level.
        uninvadable: Whether nearby additive mutants lose, on both sides.
        count: How many there are.
        status: A `Status` code. NEUTRAL means that the gradient is zero along a whole stretch of z.
            The strategies outside that stretch are still listed.
    """

    z: Float[Array, " strategy"] = variable("strategy")
    attracting: Bool[Array, " strategy"] = variable("strategy")
    uninvadable: Bool[Array, " strategy"] = variable("strategy")
    count: Int8[Array, ""] = variable()
    status: Int8[Array, ""] = variable(codes=Status)


class Evolved(Result):
    """This is the result of `evolve`.

    Attributes:
        z: The evolved level: an attracting singular strategy, or 0, or 1.
        p: The share of males that are the queen's sons there.
        r: The efficiency there.
        f: The share of gynes there, if the model gives one.
        status: A `Status` code. UNDECIDED means a start on a repelling strategy, and NEUTRAL that
            the steps reach a stretch of z with no selection.
    """

    z: Float[Array, ""] = variable()
    p: Float[Array, ""] = variable()
    r: Float[Array, ""] = variable()
    f: Float[Array, ""] | None = variable(default=None, kw_only=True)
    status: Int8[Array, ""] = variable(codes=Status)


@built_in
def singular_strategies(model: Model) -> SingularStrategies:
    """Find every z between 0 and 1 at which the selection gradient changes sign.

    That includes a corner of a curve, where it jumps across zero. The levels are differentiable in
    the model's parameters.

    Args:
        model: A model with `z_resident` and `z_mutant`. Their values and `dominance` are ignored.

    Returns:
        A `SingularStrategies`.

    Raises:
        InputError: If the model has no level z that small steps could change.

    Examples:
        >>> model = qc.WorkerSexAllocation(n=1, p=1, dominance=0.5)
        >>> found = qc.singular_strategies(model)
        >>> print(found.count, f"{found.z[0]:.3f}", found.attracting[0])
        1 0.750 True
    """
    declare(Effort.ROOT_SEARCH)
    return call(_singular_strategies, current_settings(), with_levels(model))


@built_in
def evolve(model: Model, start: Scalar | None = None) -> Evolved:
    """Find the level at which a succession of additive alleles of small effect comes to rest.

    z follows the selection gradient to the first singular strategy on its way, or to 0 or 1. The
    result is differentiable in the model's parameters.

    Args:
        model: A model with `z_resident` and `z_mutant`. The latter and `dominance` are ignored.
        start: The level to start from. By default, the model's `z_resident`.

    Returns:
        An `Evolved`.

    Raises:
        InputError: If the model has no level z that small steps could change, or `start` is outside
            [0, 1].

    Examples:
        >>> model = qc.WorkerSexAllocation(n=1, p=1, dominance=0.5)
        >>> print(f"{qc.evolve(model, start=0.3).z:.3f}")
        0.750
    """
    model = with_levels(model)
    start = checks.as_number("start", model.parameters["z_resident"] if start is None else start)
    checks.enforce([checks.fraction("start", start)])
    declare(Effort.ROOT_SEARCH)
    return call(_evolve, current_settings(), model, start)


def _singular_strategies(settings: Settings, model: Model) -> SingularStrategies:
    fixed, valid = without_derivatives(model), can_take_small_steps(model)
    walk = _walk(fixed, jnp.asarray(LEAST_Z), 1.0, valid, settings.burst, to_first=False)
    roots, at_corner, converged = jax.vmap(lambda b: _root(model, b, settings.burst))(walk.brackets)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (~walk.is_finite, Status.NOT_FINITE),
        (walk.changes > MOST_STRATEGIES, Status.TOO_MANY_EQUILIBRIA),
        (~(walk.done & jnp.all(converged)), Status.NOT_CONVERGED),
    )
    found = (jnp.arange(MOST_STRATEGIES) < walk.changes) & (status == Status.OK.value)

    def is_a_peak(z: Scalar) -> Flags:
        first, second = jax.jvp(lambda x: mutant_derivative(fixed, z, x), (z,), (jnp.ones_like(z),))
        return second.value < -first.rounding

    attracting = walk.brackets.value_low > 0
    # At a corner, mutants on each side already lose or win to first order.
    uninvadable = jnp.where(at_corner, attracting, jax.vmap(is_a_peak)(without_derivatives(roots)))
    return SingularStrategies(
        z=nan_unless(found, roots),
        attracting=attracting & found,
        uninvadable=uninvadable & found,
        count=jnp.sum(found, dtype=jnp.int8),
        status=first_status((status != Status.OK.value, status), (walk.neutral, Status.NEUTRAL)),
    )


def _evolve(settings: Settings, model: Model, start: Float[Array, ""]) -> Evolved:
    fixed, start = without_derivatives(model), jax.lax.stop_gradient(start)
    valid = can_take_small_steps(model) & checks.fraction("start", start).holds
    (below, above), (from_below, from_above) = _either_side(fixed, start)
    has_below, has_above = start > LEAST_Z, start < 1
    falls, rises = has_below & (from_below < 0), has_above & (from_above > 0)
    is_flat = (has_below & (from_below == 0)) | (has_above & (from_above == 0))

    upward = rises | (from_below > 0)
    origin, direction = jnp.where(rises, above, below), jnp.where(upward, 1.0, -1.0)
    walk = _walk(fixed, origin, direction, valid, settings.burst, to_first=True)
    root, _, converged = _root(model, Bracket(*(end[0] for end in walk.brackets)), settings.burst)
    z = jnp.where(walk.changes > 0, root, jnp.where(upward, 1.0, 0.0))
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (~walk.is_finite | jnp.isnan(from_below + from_above), Status.NOT_FINITE),
        (falls & rises, Status.UNDECIDED),
        (walk.neutral | (is_flat & ~falls & ~rises), Status.NEUTRAL),
        (~(walk.done & converged), Status.NOT_CONVERGED),
    )
    values = z, *(curve(z) for curve in level_curves(model))
    z, p, r, *f = (nan_unless(status == Status.OK.value, value) for value in values)
    return Evolved(z=z, p=p, r=r, f=f[0] if f else None, status=status)


def _either_side(model: Model, z: Scalar) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    """Return the nearest levels below and above z where the gradient has a sign, and its values."""

    def is_open(carry: tuple[Array, Array, Array]) -> Bool[Array, " 2"]:
        reach, levels, values = carry
        at_end = (levels <= LEAST_Z) | (levels >= 1)
        return (values == 0) & (reach < 8 * NEUTRAL_STRETCH) & ~(at_end & (reach > nearest))

    def widen(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        reach, levels, values = carry
        further = jnp.clip(z + jnp.array([-1.0, 1.0]) * reach, LEAST_Z, 1.0)
        found = jax.lax.map(lambda level: gradient_at(model, level).resolved(), further)
        moves = is_open(carry)
        return 8 * reach, jnp.where(moves, further, levels), jnp.where(moves, found, values)

    nearest = rounding_unit() ** 0.6
    first = jnp.asarray(nearest), jnp.full(2, z), jnp.zeros(2)
    return jax.lax.while_loop(lambda c: in_any_lane(is_open(c).any()), widen, first)[1:]


class _Walk(NamedTuple):
    """A walk is a search along z for changes of the gradient's sign.

    Attributes:
        z: The level to look at next.
        last_z: The last level at which the gradient had a sign.
        last_value: Its value there, or 0 if there is none to compare with.
        flat_from: Where the present run of levels without a sign began, or NaN.
        brackets: The changes found, padded with NaN.
        changes: How many there are.
        neutral: Whether a neutral stretch was met.
        is_finite: Whether the gradient always was.
        done: Whether the search has ended.
    """

    z: Float[Array, ""]
    last_z: Float[Array, ""]
    last_value: Float[Array, ""]
    flat_from: Float[Array, ""]
    brackets: Bracket
    changes: Int[Array, ""]
    neutral: Bool[Array, ""]
    is_finite: Bool[Array, ""]
    done: Bool[Array, ""]


def _walk(
    model: Model, z: Scalar, direction: Scalar, valid: Bool[Array, ""], burst: int, to_first: bool
) -> _Walk:
    """Go from z to the end of the range, or only to the first change of sign.

    While the gradient heads for zero, no step is longer than Newton's. That cannot pass over a dip,
    so a close pair of roots is found. Steps grow again with the distance from a root.
    """
    most, upward = 1 if to_first else MOST_STRATEGIES, direction > 0
    end = jnp.where(upward, 1.0, LEAST_Z)

    def advance(carry: tuple[_Walk, int]) -> tuple[_Walk, int]:
        walk, steps = carry
        z = walk.z
        gradient, derivative = jax.jvp(lambda z: gradient_at(model, z), (z,), (jnp.ones_like(z),))
        value, signed = gradient.value, jnp.abs(gradient.value) > gradient.rounding

        changes = signed & (jnp.sign(value) * walk.last_value < 0)
        ascending, descending = (
            Bracket(walk.last_z, z, walk.last_value, value),
            Bracket(z, walk.last_z, value, walk.last_value),
        )
        slot = changes & (jnp.arange(most) == walk.changes)
        brackets = tree_where(slot, tree_where(upward, ascending, descending), walk.brackets)
        flat_from = jnp.where(signed, jnp.nan, jnp.fmin(walk.flat_from, direction * z))
        flat = direction * z - flat_from
        neutral = flat > NEUTRAL_STRETCH

        to_zero = -direction * value / derivative.value
        step = jnp.where(signed, jnp.where(to_zero > 0, to_zero, -3 * to_zero), 2 * flat)
        step = jnp.fmin(step + 4 * rounding_unit() ** 0.5 * z, LONGEST_STEP)
        # Towards 0 a curve can change on ever smaller scales.
        following = jnp.clip(z + direction * step, jnp.maximum(z / 16, LEAST_Z), 1.0)
        for corner in corners(model):
            is_passed = jnp.sign(corner - z) * jnp.sign(following - corner) > 0
            following = jnp.where(is_passed, corner, following)

        is_finite = jnp.isfinite(value)
        updated = _Walk(
            following,
            last_z=jnp.where(signed, z, walk.last_z),
            last_value=jnp.where(signed, value, jnp.where(neutral, 0.0, walk.last_value)),
            flat_from=flat_from,
            brackets=brackets,
            changes=jnp.where(changes, walk.changes + 1, walk.changes),
            neutral=walk.neutral | neutral,
            is_finite=is_finite,
            done=(z == end) | ~is_finite | ((changes | neutral) & to_first),
        )
        return tree_where(walk.done, walk, updated), steps + 1

    nothing = Bracket(*[jnp.full(most, jnp.nan)] * 4)
    begun: Tree = z, z, 0.0, jnp.nan, nothing, 0, False, True, ~valid
    first = _Walk(*begun), 0
    return in_bursts(burst, lambda c: ~c[0].done & (c[1] < MOST_STEPS), advance, first)[0]


def _root(
    model: Model, bracket: Bracket, burst: int
) -> tuple[Float[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """Return the root in a bracket, whether it is at a corner, and whether the search converged.

    The root is differentiable. A bracket of NaN gives a harmless level.
    """
    fixed, exists = without_derivatives(model), ~jnp.isnan(bracket.low)
    # The bracket may be so tight that, judged by its own values, rounding would pass for a jump.
    size = jnp.maximum(jnp.abs(bracket.value_low), jnp.abs(bracket.value_high))
    scaled = Bracket(*bracket[:2], bracket.value_low / size, bracket.value_high / size)
    root, status = refine(lambda z: gradient_at(fixed, z).value, scaled, burst)
    root, gap = jnp.where(exists, root, 0.5), rounding_unit() ** 0.7

    # A corner is where a curve's two pieces meet, so it moves as their difference does.
    sides = root * (1 - gap), jnp.minimum(root * (1 + gap), 1.0)
    slopes = [[slope_of(curve, z) for z in sides] for curve in level_curves(fixed)]
    jumps = [right - left for left, right in slopes]
    is_sharp = sum(map(jnp.abs, jumps)) > gap**0.5 * sum(jnp.abs(left) for left, _ in slopes)
    at_corner = (status == Status.JUMP.value) & is_sharp

    def residual(z: Scalar) -> Scalar:
        pieces = zip(level_curves(model), jumps, strict=True)
        left, right = (z + (side - root) for side in sides)
        apart = sum(jump * (curve(right) - curve(left)) for curve, jump in pieces)
        return jnp.where(exists, jnp.where(at_corner, apart, gradient_at(model, z).value), z)

    converged = ~exists | (status == Status.OK.value) | (status == Status.JUMP.value)
    return implicit_root(residual, lambda: (root, status))[0], at_corner, converged
