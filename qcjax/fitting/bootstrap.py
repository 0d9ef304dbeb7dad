"""Replicates of a fit give bands around its curves, and the share of each regime.

They are refits to resampled data, unless those would contradict the likelihood. They are then drawn
from the likelihood itself.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int8
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri

from qcjax.analysis.regimes import Regime, classify
from qcjax.analysis.thresholds import varied
from qcjax.compiling.calls import compiled
from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.types import Tree
from qcjax.fitting.optimiser import TOLERATED, minimise
from qcjax.fitting.polytope import Point, PointBatch
from qcjax.fitting.problem import Problem
from qcjax.fitting.profile import EDGE, Profile, Walks, scores_at, walk
from qcjax.fitting.target import at_n, own_n
from qcjax.models.base import Model, genetics_of, require_one_locus
from qcjax.models.response import function_of_z

# The most numbers of resampled data to hold at a time.
MOST_NUMBERS = 2**24
# In log-likelihood. It leaves a refit within about a thousandth of a standard error.
REFIT_PRECISION = 1e-5
# In units of the normal score.
DRAW_TOLERANCE = 0.03
# The share of replicates beyond each end of a band.
TAIL = 0.025
# Refits must reach this share of the way to each end of each profile interval, and if the model
# fits, no further than this multiple of the normal score there. Outside these, chance in the
# resampling would no longer explain the difference.
LEAST_REACH, MOST_REACH = 0.85, 1.5
# Refits far out in the tail say little about how much wider the likelihood should be.
MOST_WIDENING = 3.0
# Replicates are padded to a multiple of this, so that a few that fail need no other program.
PADDING = 256
# A result this large or small comes only from a parameter that `Space.past_limits` has moved.
INFINITE = 1e25

Replicates: TypeAlias = Mapping[str, Float[np.ndarray, " replicates"]]
Band: TypeAlias = tuple[Float[np.ndarray, "*z"], Float[np.ndarray, "*z"]]
Results = TypeVar("Results")


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """This is the result of `Fit.bootstrap`.

    Attributes:
        model: The fitted model.
        estimates: Each parameter's value in every replicate that converged. One that has no bound
            stands where the search stopped; bands and verdicts take it to the end of its range.
        failed: How many replicates did not converge. They count as lying outside every band, and
            their regime is UNKNOWN.
        undetermined: Parameters about which the data say nothing. The replicates put them at the
            ends of their ranges, so the shares that depend on them are only a guess.
        method: "resampling" if the replicates are refits to resampled data. "likelihood" if they
            were drawn from the likelihood, because refits would have contradicted it.
    """

    model: Model
    estimates: dict[str, Float[np.ndarray, " replicates"]]
    failed: int
    undetermined: tuple[str, ...]
    method: str = "resampling"
    _past_limits: Replicates = dataclasses.field(default_factory=dict, compare=False)
    _fit_failed: bool = False

    def __len__(self) -> int:
        return len(next(iter(self.estimates.values())))

    def __repr__(self) -> str:
        source = "resampled" if self.method == "resampling" else "drawn from the likelihood"
        failed = f"; {self.failed:,} more did not converge" if self.failed else ""
        text = f"{len(self):,} bootstrap replicates ({source}{failed})"
        if self._fit_failed:
            text += " of A FIT THAT FAILED, so do not rely on them"
        elif genetics_of(self.model).loci == 1:
            shares = [
                f"{k} {percent(share, len(self))}"
                for k, share in self.regime_shares().items()
                if share
            ]
            text += f"; for n = {self.model.n:g}: {', '.join(shares)}"
        return "\n  warning: ".join([text, *caveats_of(self)])

    def band(self, curve: str, z: ArrayLike) -> Band:
        """Return the pointwise 95% band (low, high) of the curve "p_z", "r_z" or "f_z" at these z.

        It reaches 0 or infinity where the data set no bound.

        Raises:
            InputError: If the model has no such curve.

        Examples:
            With `fitted` from the example of `qcjax.plots.fitted_curve`:

            >>> low, high = fitted.bootstrap(200).band("r_z", 1.0)
            >>> print(low < fitted.estimates["r_z.end"] < high)
            True
        """
        function_of_z(self.model, curve)

        def values(replicates: Replicates) -> Float[np.ndarray, "replicates ..."]:
            return at_each(self.model, replicates, _curve_at, curve, checks.as_floats("z", z))

        return central_range(without_limits(self, values)[1], self.failed)

    def regime_shares(self, n: float | None = None) -> dict[str, float]:
        """Return the share of replicates in each regime, at the model's n or at another.

        Raises:
            InputError: If the model has two loci, or n is out of range.

        Examples:
            With `fitted` from the example of `qcjax.fit`:

            >>> round(fitted.bootstrap().regime_shares()["FIXATION"], 1)
            1.0
        """
        require_one_locus(self.model, "regime_shares")
        model, values = at_n(self.model, own_n(n)), self.estimates
        if n is not None and "n" in values:
            values = values | {"n": np.full(len(self), float(n))}
        regimes = at_each(model, values, _regime)
        regimes = np.append(regimes, np.full(self.failed, Regime.UNKNOWN.value))
        return {regime.name: float(np.mean(regimes == regime.value)) for regime in Regime}


def percent(share: float, replicates: int) -> str:
    """Return a share of the replicates in words. No number of them shows that it is 100%."""
    if share < 0.9995:
        return f"{share:.1%}"
    return f"over {min(np.floor(1000 * (1 - 1 / replicates)) / 1000, 0.999):.1%}"


def with_replicates(
    bootstrap: Bootstrap, model: Model, change: Callable[[Replicates], Replicates]
) -> Bootstrap:
    """Return the bootstrap of another model, whose replicates follow from these."""
    estimates, past_limits = map(change, (bootstrap.estimates, bootstrap._past_limits))
    return dataclasses.replace(
        bootstrap, model=model, estimates=dict(estimates), _past_limits=past_limits
    )


def has_tails(bootstrap: Bootstrap) -> bool:
    """Return whether enough replicates converged to give a 95% range."""
    return _tail_rank(len(bootstrap), bootstrap.failed) >= 1


def caveats_of(bootstrap: Bootstrap) -> Iterator[str]:
    """Yield what limits the meaning of these replicates."""
    if bootstrap.undetermined:
        yield f"these shares rest on guesses of {', '.join(bootstrap.undetermined)}"
    if not has_tails(bootstrap):
        many, few = "many replicates did not converge", "few replicates were asked for"
        why = many if bootstrap.failed else f"{few}, under {1 / TAIL - 1:.0f}"
        yield f"too {why}: bands are too narrow"


def without_limits(
    bootstrap: Bootstrap, function: Callable[[Replicates], Results]
) -> tuple[Results, Results]:
    """Return a function of the replicates as they stand, and as if the search had no limits."""
    limited = function(bootstrap.estimates)
    if not bootstrap._past_limits:
        return limited, limited

    def limit(
        near: Float[np.ndarray, "..."], far: Float[np.ndarray, "..."]
    ) -> Float[np.ndarray, "..."]:
        far = np.select(
            [abs(far) > INFINITE, abs(far) < 1 / INFINITE], [np.copysign(np.inf, far), 0], far
        )
        # A user's formula may overflow on the way to its limit.
        return np.where(np.isnan(far), near, far)

    unlimited = function({**bootstrap.estimates, **bootstrap._past_limits})
    return limited, jax.tree.map(limit, limited, unlimited)


def central_range(values: Float[np.ndarray, "replicates ..."], failed: int) -> Band:
    """Return the replicates' 95% range, outside which all those that failed are taken to lie."""
    ordered, rank = np.sort(values, axis=0), max(_tail_rank(len(values), failed), 1)
    return ordered[rank - 1], ordered[-rank]


def _tail_rank(converged: int, failed: int) -> int:
    """Return the rank, from each end, of the replicates that hold a new one 95% of the time."""
    return int(TAIL * (converged + failed + 1)) - failed


def at_each(
    model: Model, replicates: Replicates, function: Callable[..., Tree], *arguments: object
) -> Tree:
    """Return `function(model, *arguments)` for each replicate."""
    count = len(next(iter(replicates.values())))
    rows = np.minimum(np.arange(-(-count // PADDING) * PADDING), count - 1)
    values = {k: v[rows] for k, v in replicates.items() if k in model.parameters}
    most_mates = int(np.ceil(values["n"].max())) if "n" in values else None
    found = _mapped(model, values, most_mates, function, arguments)
    return jax.tree.map(lambda results: np.asarray(results)[:count], found)


@compiled
def _mapped(
    model: Model,
    values: Replicates,
    most_mates: int | None,
    function: Callable[..., Tree],
    arguments: tuple[object, ...],
) -> Tree:
    return jax.vmap(lambda own: function(varied(model, own, most_mates), *arguments))(values)


def _curve_at(model: Model, curve: str, z: Float[Array, "*z"]) -> Float[Array, "*z"]:
    return jnp.broadcast_to(function_of_z(model, curve)(z), z.shape)


def _regime(model: Model) -> Int8[Array, ""]:
    return classify(model).regime


def bootstrap(
    problem: Problem,
    estimate: Point,
    profile: Profile,
    count: int,
    seed: int,
    *,
    fits_well: bool,
    fit_failed: bool,
) -> Bootstrap:
    """Return this many replicates, by resampling if that agrees with the likelihood."""
    generator, space, own = np.random.default_rng(seed), problem.space, len(problem.free)
    undetermined = profile.flat[:, :own].any(axis=0)
    may_resample = profile.problem is problem and not undetermined.any()
    # Where colonies differ more than the likelihood allows, only refits can say by how much. A
    # series is given new errors from the model, so its refits could not.
    may_widen = not fits_well and not all(target.integrates for target in problem.data)

    points, reach = np.empty((0, len(estimate))), np.ones(len(estimate))
    if may_resample or may_widen:
        points = _refits(problem, estimate, count, generator)
    if len(points):
        reach[:own] = _reach(profile, points)
    is_resampled = (
        may_resample
        and len(points) >= (1 - TAIL / 2) * count
        and not _fall_short(profile, estimate, points)[:own].any()
        and (may_widen or reach.max() <= MOST_REACH)
    )
    if not is_resampled:
        widening = np.clip(reach, 1.0, MOST_WIDENING if may_widen else 1.0)
        points = _likelihood_draws(profile, widening, count, generator)
    if not len(points):
        raise InputError("no bootstrap replicate converged: the data say too little")

    past = space.past_limits(points)
    return Bootstrap(
        problem.model_at(estimate),
        estimates={space.names[i]: points[:, i] for i in space.replicated},
        failed=count - len(points),
        undetermined=tuple(space.names[i] for i in np.flatnonzero(undetermined)),
        method="resampling" if is_resampled else "likelihood",
        _past_limits={
            name: past[:, i] for i, name in enumerate(problem.free) if (past != points)[:, i].any()
        },
        _fit_failed=fit_failed,
    )


def _refits(
    problem: Problem, estimate: Point, replicates: int, generator: np.random.Generator
) -> PointBatch:
    """Return the estimates from resampled data, where they converged."""
    model, data = problem.model_at(estimate), problem.data_at(estimate)
    at_once = max(MOST_NUMBERS // sum(sample.size for sample in problem.observed), 1)
    kept = []
    for first in range(0, replicates, at_once):
        count = min(at_once, replicates - first)
        samples = tuple(target.resample(model, own, generator, count) for target, own in data)
        found = minimise(problem, np.tile(estimate, (count, 1)), samples, precision=REFIT_PRECISION)
        kept.append(found.points[found.converged & (found.violation <= TOLERATED)])
    return np.vstack(kept)


def _fall_short(
    profile: Profile, estimate: Point, refits: PointBatch
) -> Bool[np.ndarray, " parameters"]:
    """Return whether each parameter's refits stop well short of an end of its interval."""
    claimed = np.diagonal(profile.end_points, axis1=1, axis2=2) - estimate
    reached = np.array(central_range(refits, 0)) - estimate
    has_length = abs(claimed) > 1e-9 * profile.problem.space.polytope.scale
    return (has_length & (reached * claimed < LEAST_REACH * claimed**2)).any(axis=0)


def _reach(profile: Profile, refits: PointBatch) -> Float[np.ndarray, " free"]:
    """Return the higher normal score at the ends of each free parameter's refits, over 1.96.

    A ratio of widths would not do. Where the likelihood levels off, a few refits run to the limit
    of the search, though they are hardly less likely than the interval's end.
    """
    own, rank = len(profile.problem.free), max(_tail_rank(len(refits), 0), 1)
    ends = np.argsort(refits[:, :own], axis=0)[[rank - 1, -rank]]
    scores = scores_at(profile, refits[ends.ravel()], np.tile(np.arange(own), 2))
    return scores.reshape(2, own).max(axis=0) / EDGE


def _likelihood_draws(
    profile: Profile, widening: Point, count: int, generator: np.random.Generator
) -> PointBatch:
    """Return those of `count` draws from the likelihood that converged.

    Each parameter in turn is moved, with the later ones refitted, until the signed root of the
    deviance equals a standard normal draw times its widening. For a normal likelihood that gives
    the normal distribution of the estimates. It needs no prior, follows ridges, and keeps to
    bounds, shapes and outcomes.
    """
    problem, polytope = profile.problem, profile.problem.space.polytope
    points, costs = np.tile(profile.centre, (count, 1)), np.full(count, profile.cost)
    later = np.ones(len(profile.centre), bool)
    for i in problem.space.replicated:
        later[i] = False
        count = len(points)
        # One score from each of `count` equally likely strata, which steadies the tails.
        scores = ndtri((generator.permutation(count) + generator.uniform(size=count)) / count)
        sides, goals = (scores > 0).astype(int), abs(scores)
        # Away from a bound the likelihood can fall exponentially, as when no worker's son was
        # seen. Its tail is then half the likelihood ratio, which is the rule of three.
        on_bound = (points[:, i] <= polytope.low[i]) | (points[:, i] >= polytope.high[i])
        exponential = np.sqrt(np.maximum(-2 * (np.log(2) + log_ndtr(-goals)), 0))
        goals = np.where(on_bound, exponential, goals) * widening[i]

        guesses = (profile.end_points[sides, i] - profile.centre) * (goals / EDGE)[:, None]
        free = np.tile(later, (count, 1))
        walks = Walks(points, costs, np.full(count, i), sides, goals, guesses, free)
        found = walk(problem, walks, DRAW_TOLERANCE)
        points, costs = found.points[found.settled], found.costs[found.settled]
        if not len(points):
            break
    return points
