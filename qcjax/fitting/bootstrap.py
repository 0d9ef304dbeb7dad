"""Replicates of a fit, and what they say about the curves and the regime."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from qcjax.analysis.regimes import Regime, classify
from qcjax.analysis.thresholds import varied
from qcjax.core import checks
from qcjax.core.checks import Number
from qcjax.core.errors import InputError
from qcjax.fitting.draws import likelihood_draws
from qcjax.fitting.optimiser import minimise
from qcjax.fitting.problem import Problem
from qcjax.fitting.profile import Profile
from qcjax.fitting.response import function_of_z
from qcjax.fitting.target import own_n
from qcjax.models.base import Model, require_one_locus
from qcjax.models.sizing import compiled

# The most numbers of resampled data to hold at a time.
MOST_NUMBERS = 2**24
# In log-likelihood. It leaves a refit within about a thousandth of a standard error.
PRECISION = 1e-5
# The share of replicates beyond each end of a band.
TAIL = 0.025
# Refits must reach this far towards each end of each profile interval. With less, chance in the
# resampling would no longer explain the shortfall.
LEAST_REACH = 0.85
# Refits that run to the end of a range say little about how much wider the likelihood should be.
MOST_WIDENING = 3.0


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """The result of `Fit.bootstrap`.

    Attributes:
        model: The fitted model.
        estimates: Each parameter's value in every replicate that converged.
        failed: How many replicates did not converge. They count as lying outside every band, and
            their regime is UNKNOWN.
        undetermined: Parameters about which the data say nothing. The replicates put them at the
            ends of their ranges, so the shares that depend on them are only a guess.
        method: "resampling" if the replicates are refits to resampled data. "likelihood" if they
            were drawn from the likelihood, because refits would have claimed more than it does.
    """

    model: Model
    estimates: dict[str, np.ndarray]
    failed: int
    undetermined: tuple[str, ...]
    method: str = "resampling"

    def __len__(self) -> int:
        return len(next(iter(self.estimates.values())))

    def __repr__(self) -> str:
        source = "resampled" if self.method == "resampling" else "drawn from the likelihood"
        failed = f"; {self.failed:,} more did not converge" if self.failed else ""
        text = f"{len(self):,} bootstrap replicates ({source}{failed})"
        if self.model._genetics.loci == 1:
            shares = [
                f"{k} {self._percent(share)}" for k, share in self.regime_shares().items() if share
            ]
            text += f"; for n = {self.model.n:g}: {', '.join(shares)}"
        return "\n  warning: ".join([text, *self._warnings()])

    def band(self, curve: str, z: Any) -> tuple[np.ndarray, np.ndarray]:
        """The pointwise 95% band (low, high) of the curve "p_z" or "r_z" at these z."""
        function_of_z(self.model, curve)
        return self._interval(self._each(_curve_at, None, curve, checks.as_floats("z", z)))

    def regime_shares(self, n: float | None = None) -> dict[str, float]:
        """The share of replicates in each regime, at the model's n or at another."""
        require_one_locus(self.model, "regime_shares")
        regimes = np.append(self._each(_regime, n), np.full(self.failed, Regime.UNKNOWN.value))
        return {regime.name: float(np.mean(regimes == regime.value)) for regime in Regime}

    def _each(self, function: Callable[..., Any], n: float | None, *arguments: object) -> Any:
        """`function(model, *arguments)` for every replicate's model, stacked."""
        values = {k: v for k, v in self.estimates.items() if k in self.model.parameters}
        return at_each(self.model, values, n, function, *arguments)

    def _interval(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _central_range(values, self.failed)

    def _has_tails(self) -> bool:
        return _outside(len(self), self.failed) >= 1

    def _percent(self, share: float) -> str:
        """No number of replicates shows that a share is 100%."""
        if share < 0.9995:
            return f"{share:.1%}"
        return f"over {min(np.floor(1000 * (1 - 1 / len(self))) / 1000, 0.999):.1%}"

    def _warnings(self) -> Iterator[str]:
        if self.undetermined:
            yield f"these shares rest on guesses of {', '.join(self.undetermined)}"
        if not self._has_tails():
            why = "did not converge" if self.failed else f"were asked for, under {1 / TAIL - 1:.0f}"
            yield f"too {'many' if self.failed else 'few'} replicates {why}: bands are too narrow"


def at_each(
    model: Model,
    values: dict[str, np.ndarray],
    n: float | None,
    function: Callable[..., Any],
    *arguments: object,
) -> Any:
    """`function(model, *arguments)` at each of these parameter values, and at this n if given."""
    if n is not None:
        model = model.replace({"n": own_n(n)})
        values = {k: np.full_like(v, n) if k == "n" else v for k, v in values.items()}
    most_mates = int(np.ceil(values["n"].max())) if "n" in values else None
    return jax.tree.map(np.asarray, _mapped(model, values, most_mates, function, arguments))


@compiled
def _mapped(
    model: Model,
    values: dict[str, Number],
    most_mates: int | None,
    function: Callable[..., Any],
    arguments: tuple[object, ...],
) -> Any:
    return jax.vmap(lambda own: function(varied(model, own, most_mates), *arguments))(values)


def _curve_at(model: Model, curve: str, z: Number) -> Number:
    return jax.numpy.broadcast_to(function_of_z(model, curve)(z), z.shape)


def _regime(model: Model) -> Number:
    return classify(model).regime


def _outside(converged: int, failed: int) -> int:
    """The rank, from each end, of the replicates between which a new one falls 95% of the time."""
    return int(TAIL * (converged + failed + 1)) - failed


def _central_range(values: np.ndarray, failed: int) -> tuple[np.ndarray, np.ndarray]:
    ordered, rank = np.sort(values, axis=0), max(_outside(len(values), failed), 1)
    return ordered[rank - 1], ordered[-rank]


def bootstrap(
    problem: Problem, estimate: np.ndarray, profile: Profile, replicates: int, seed: int
) -> Bootstrap:
    generator, own = np.random.default_rng(seed), len(problem.free)
    points, method = np.empty((0, len(estimate))), "resampling"
    # A series is given new errors from the model, so its refits could tell the likelihood nothing.
    if profile.problem is problem or not all(target.integrates for target in problem.data):
        points = _refits(problem, estimate, replicates, generator)
    undetermined = profile.flat[:, :own].any(axis=0)

    claimed = np.diagonal(profile.end_points, axis1=1, axis2=2) - estimate
    reached = np.zeros_like(claimed)
    if len(points):
        reached = np.array(_central_range(points, 0)) - estimate
    falls_short = (abs(claimed) > 1e-9 * problem.space.polytope.scale) & (
        reached * claimed < LEAST_REACH * claimed**2
    )
    if (
        falls_short[:, :own].any()
        or undetermined.any()
        or profile.problem is not problem
        or len(points) < (1 - TAIL / 2) * replicates
    ):
        # Where colonies differ more than the likelihood allows, only the refits know of it.
        ratio = (reached[1] - reached[0]) / np.maximum(claimed[1] - claimed[0], 1e-300)
        widening = np.clip(ratio, 1.0, MOST_WIDENING)
        points, method = likelihood_draws(profile, widening, replicates, generator), "likelihood"
    if not len(points):
        raise InputError("no bootstrap replicate converged: the data say too little")

    names = problem.space.names
    return Bootstrap(
        problem.model_at(estimate),
        estimates={names[i]: points[:, i] for i in problem.space.shown},
        failed=replicates - len(points),
        undetermined=tuple(names[i] for i in np.flatnonzero(undetermined)),
        method=method,
    )


def _refits(
    problem: Problem, estimate: np.ndarray, replicates: int, generator: np.random.Generator
) -> np.ndarray:
    """The estimates from resampled data, where they converged."""
    model, data = problem.model_at(estimate), problem.data_at(estimate)
    at_once = max(MOST_NUMBERS // sum(sample.size for sample in problem.observed), 1)
    kept = []
    for first in range(0, replicates, at_once):
        count = min(at_once, replicates - first)
        samples = tuple(target.resample(model, own, generator, count) for target, own in data)
        found = minimise(problem, np.tile(estimate, (count, 1)), samples, precision=PRECISION)
        kept.append(found.points[found.good])
    return np.vstack(kept)
