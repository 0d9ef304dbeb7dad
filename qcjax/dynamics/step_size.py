"""This decides how long a step may be. Errors count relative to the amount of each allele."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Float

from qcjax.core.checks import rounding_unit
from qcjax.core.types import Flags, Floats, Scalar, Tree
from qcjax.dynamics.life_cycle import LifeCycle, State

# The usual limits on the change from one step to the next (Hairer & Wanner, Solving Ordinary
# Differential Equations II, section IV.7).
SAFETY, SHRINK_LIMIT, GROWTH_LIMIT = 0.9, 0.2, 6.0
# In generations. The fast modes decay at the rate 1, and the first step must follow them.
FIRST_STEP = 0.3
# With two loci a haplotype that is dying out may return, once the other locus has changed. So it is
# followed in full to this fraction of its starting share, and then to this relative error a step.
DEEP, DEEP_ERROR = 1e-20, 1e-5


class ErrorTest(NamedTuple):
    """This says whether a step is kept, whether it ends the run, and how the next is scaled."""

    accurate: Flags
    at_rest: Flags
    factor: Scalar


def longest_step(speed: Scalar) -> Scalar:
    """Return the longest step that rounding allows, which is 1e12 generations in 64 bits."""
    return 2e-4 / rounding_unit() / speed


def error_test(
    squared_error: Scalar, squared_change: Scalar, generations: Scalar, relative_error: Scalar
) -> ErrorTest:
    # No step can be more exact than the rounding of the field, summed over its length.
    to_spare = (relative_error + 4 * rounding_unit() * generations) ** 2 / squared_error
    # The error's square goes as h^10. Its eighth root is near enough, and needs no logarithm.
    # Dividing by a root would make XLA call rsqrt, which only AVX-512 can do on vectors.
    factor = SAFETY * jnp.sqrt(jnp.sqrt(jnp.sqrt(to_spare)))
    return ErrorTest(
        accurate=to_spare >= 1,
        at_rest=(generations > longest_step(2.0)) & (squared_change <= relative_error**2),
        factor=jnp.where(factor > SHRINK_LIMIT, jnp.minimum(factor, GROWTH_LIMIT), SHRINK_LIMIT),
    )


def starting_shares(counts: Floats, all_copies: Floats) -> Float[Array, "..."]:
    return jnp.maximum(counts / all_copies, rarest_followed())


def amount_for_errors(
    count: Floats, at_start: Floats, all_copies: Floats, easing: int
) -> Float[Array, "..."]:
    """Return what an error in an allele is measured against, for one locus.

    While the allele is above its starting level that is its own count, so a rare invader is
    followed in full. As it falls below, its errors shrink with it, and ever larger ones will do.
    """
    eased = at_start + easing * (at_start - count)
    return jnp.maximum(count, jnp.minimum(eased, all_copies))


def rarest_followed() -> float:
    """Return the least share of an allele that is followed, which is 1e-154 in 64 bits."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.5


class ByAllele(diffrax.AbstractAdaptiveStepSizeController):
    """This controller applies the error test to a solve from 0 to 1.

    Its state is the next step, in the clock's time.

    Attributes:
        rtol: What one step may be wrong by, relative to the amount of each haplotype.
        at_start: The `starting_shares` of the haplotypes.
        easing: As in `Settings`.
        longest: A limit on a step, in generations.
        first_step: The state to begin with.
        atol: Read only by an implicit solver, for its own iterations, as is `norm`.
    """

    rtol: Scalar = eqx.field(kw_only=True)
    at_start: Float[Array, " haplotype"] = eqx.field(kw_only=True)
    easing: int = eqx.field(kw_only=True, static=True)
    longest: float = eqx.field(kw_only=True, static=True)
    first_step: Scalar = eqx.field(kw_only=True)
    atol: Scalar = eqx.field(kw_only=True)
    norm: Callable[[Tree], Scalar] = eqx.field(default=optimistix.rms_norm, static=True)

    @classmethod
    def starting_from(
        cls,
        counts: Float[Array, " haplotype"],
        rtol: Scalar,
        easing: int,
        longest: float = math.inf,
    ) -> Self:
        shares = starting_shares(counts, counts.sum())
        atol = rtol * jnp.where(counts > 0, counts, jnp.inf).min()
        return cls(
            rtol=rtol,
            at_start=shares,
            easing=easing,
            longest=longest,
            first_step=FIRST_STEP,
            atol=atol,
        )

    def error_test(
        self, cycle: LifeCycle, y0: State, y1: State, error: State, h: Scalar
    ) -> ErrorTest:
        """Test a step of the length h, in the clock's time."""
        copies, counts = cycle.copies, cycle.haplotype_counts(y0)
        at_start = counts.sum() * self.at_start
        if cycle.loci == 1:
            amounts = amount_for_errors(counts, at_start, counts.sum(), self.easing)
        else:
            deep = jnp.minimum(at_start * DEEP, counts * (DEEP_ERROR / self.rtol))
            amounts = jnp.maximum(counts, jnp.maximum(deep, counts.sum() * rarest_followed()))
        weights = jnp.where(copies > 0, (3 / amounts)[None], 0.0).max(axis=1)
        size, change = (
            jnp.sum((values[: len(copies)] * weights) ** 2) for values in (error, y1 - y0)
        )
        return error_test(size, change, h * cycle.speed(y0), self.rtol)

    def wrap(self, direction: Scalar) -> Self:
        return self

    def init(
        self, terms: Tree, t0: Scalar, t1: Scalar, y0: State, dt0: None, args: LifeCycle, *_: Tree
    ) -> tuple[Scalar, Scalar]:
        step = jnp.minimum(self.first_step, longest_step(args.speed(y0)))
        return jax.lax.stop_gradient((jnp.minimum(step / args.pace, 1.0), step))

    def adapt_step_size(self, *arguments: Tree) -> tuple[Tree, ...]:
        *numbers, order, proposed = arguments
        t0, t1, y0, y1, cycle, error, proposed = jax.lax.stop_gradient([*numbers, proposed])
        h, speed, counts = (t1 - t0) * cycle.pace, cycle.speed(y0), cycle.haplotype_counts(y0)
        accurate, at_rest, factor = self.error_test(cycle, y0, y1, error, h)

        # The factor suits an error of order 5. At a higher order it would overshoot.
        step = h * factor ** min(5 / order, 1)
        step = jnp.where(accurate & (t1 == 1), jnp.maximum(proposed, step), step)
        step = jnp.minimum(step, longest_step(jnp.where(accurate, cycle.speed(y1), speed)))
        step = step if self.longest == math.inf else jnp.minimum(step, self.longest / speed)
        # A stretch of no length has the pace 0, and is crossed in one step.
        time = jnp.where(accurate, jnp.where(at_rest, 1.0, t1), t0)
        hopeless = ~(step > 0) | ~jnp.isfinite(counts.sum())
        result = diffrax.RESULTS.where(
            hopeless, diffrax.RESULTS.nonfinite, diffrax.RESULTS.successful
        )
        return accurate, time, time + jnp.minimum(step / cycle.pace, 2.0), False, step, result
