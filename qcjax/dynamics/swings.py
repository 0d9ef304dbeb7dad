"""Follow two loci to a far horizon, or until their swings repeat.

A swing runs from one peak of the control allele to the next. Frequencies are watched as log-odds,
which tell a steady swing from one that comes ever closer to a pure state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qcjax.core.checks import Number
from qcjax.core.compiling import as_one_function
from qcjax.dynamics.engine import TERM
from qcjax.dynamics.life_cycle import LifeCycle, State
from qcjax.dynamics.rosenbrock import Rodas5P
from qcjax.dynamics.step_size import FIRST_STEP, ByAllele, rarest_followed

# In generations. Any further, and rounding would move a neutral allele as if it were selected.
HORIZON = 1e11
STEP_ERROR = 1e-7
# Swings repeat if their ends have moved by under this share of their width since half as many had
# been made, and there have been this many.
REPEATS, FEWEST_SWINGS = 1e-3, 16
# In log-odds. A narrower swing may be the solver's noise.
NARROWEST = 1e-3

Odds = Float[Array, " locus"]


class Swing(NamedTuple):
    """The lowest and the highest log-odds of each mutant, and when the swing ended."""

    ends: Float[Array, "2 locus"]
    time: Number


class Course(NamedTuple):
    """How far a population has come.

    Attributes:
        state: Its state at `time`.
        odds: The mutants' log-odds then, and `slopes` their rates of change.
        earlier: Their log-odds at no later than a tenth of the horizon.
        ends: Those of the swing under way.
        last: The last whole swing, and `marked` the last whose number was a power of two.
        period: NaN until the swings repeat.
    """

    time: Number
    step: Number
    steps_left: Number
    state: State
    odds: Odds
    slopes: Odds
    earlier: Odds
    swings: Number
    ends: Float[Array, "2 locus"]
    last: Swing
    marked: Swing
    period: Number


def follow(cycle: LifeCycle, first: State, max_steps: Number) -> Course:
    return as_one_function(_follow, cycle, first, max_steps)


def _follow(cycle: LifeCycle, first: State, max_steps: Number) -> Course:
    control = ByAllele.starting_from(cycle.haplotype_counts(first), STEP_ERROR)

    def goes_on(course: Course) -> Number:
        return (course.time < HORIZON) & (course.steps_left > 0) & jnp.isnan(course.period)

    def attempt(course: Course) -> Course:
        h = jnp.minimum(course.step, HORIZON - course.time)
        state, error, *_ = Rodas5P().step(TERM, 0.0, h, course.state, cycle)
        accurate, _, factor = control.judge(cycle, course.state, state, error, h)
        moved = _moved(course, h, state, *_watched(cycle, state))
        kept = jax.tree.map(lambda new, old: jnp.where(accurate, new, old), moved, course)
        return kept._replace(step=h * factor, steps_left=course.steps_left - 1)

    odds, slopes = _watched(cycle, first)
    none = Swing(jnp.stack([odds, odds]), 0.0)
    begun = Course(
        0.0, FIRST_STEP, max_steps, first, odds, slopes, odds, 0, none.ends, none, none, jnp.nan
    )
    return jax.lax.while_loop(goes_on, attempt, begun)


def log_odds(cycle: LifeCycle, state: State) -> Odds:
    neither, worker, control, both = cycle.split(state)[2] + rarest_followed()
    mutants, residents = [control + both, worker + both], [neither + worker, neither + control]
    return jnp.log(jnp.array(mutants) / jnp.array(residents))


def _watched(cycle: LifeCycle, state: State) -> tuple[Odds, Odds]:
    return jax.jvp(lambda state: log_odds(cycle, state), (state,), (cycle.field(state),))


def _moved(course: Course, h: Number, state: State, odds: Odds, slopes: Odds) -> Course:
    fraction, turned = _turning_points(course.odds, odds, h * course.slopes, h * slopes)
    ends = jnp.stack([jnp.minimum(course.ends[0], turned), jnp.maximum(course.ends[1], turned)])
    peaks = (course.slopes[0] > 0) & (slopes[0] <= 0)
    swing = Swing(ends, course.time + h * fraction[0])
    swings = jnp.where(peaks, course.swings + 1, course.swings)
    is_marked = peaks & (swings & (swings - 1) == 0)

    # The last swing must agree too, or a cycle with two peaks would be given half its period.
    shift = jnp.maximum(abs(ends - course.marked.ends), abs(ends - course.last.ends)).max(axis=0)
    width = ends[1] - ends[0]
    repeats = is_marked & (swings >= FEWEST_SWINGS)
    repeats &= jnp.all((shift <= REPEATS * jnp.minimum(width, 1.0)) & (width > NARROWEST))
    return course._replace(
        time=course.time + h,
        state=state,
        odds=odds,
        slopes=slopes,
        earlier=jnp.where(course.time + h <= HORIZON / 10, odds, course.earlier),
        swings=swings,
        ends=jnp.where(peaks, jnp.stack([odds, odds]), ends),
        last=jax.tree.map(lambda new, old: jnp.where(peaks, new, old), swing, course.last),
        marked=jax.tree.map(lambda new, old: jnp.where(is_marked, new, old), swing, course.marked),
        period=jnp.where(
            repeats, 2 * (swing.time - course.marked.time) / swings.astype(float), jnp.nan
        ),
    )


def _turning_points(first: Odds, last: Odds, leaving: Odds, arriving: Odds) -> tuple[Odds, Odds]:
    """Where in a step the cubic with these ends and slopes turns, and its value; else its end."""
    square = 3 * (last - first) - 2 * leaving - arriving
    cube = 2 * (first - last) + leaving + arriving
    # The root of its slope, in the form that has no cancellation.
    x = leaving / (jnp.sign(leaving) * jnp.sqrt(square**2 - 3 * cube * leaving) - square)
    x = jnp.where((leaving * arriving < 0) & (x >= 0) & (x <= 1), x, 1.0)
    return x, first + x * (leaving + x * (square + x * cube))
