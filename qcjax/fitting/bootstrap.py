"""Refits to resampled data, and what they say about the curves and the regime."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from qcjax.analysis.regimes import Regime, classify
from qcjax.core.errors import InputError, unknown_name
from qcjax.fitting.optimiser import minimise, starting_points
from qcjax.fitting.problem import Problem
from qcjax.fitting.space import curves_of
from qcjax.fitting.target import Data, at_n, own_n
from qcjax.models.base import Model

# The most numbers of resampled data to hold at a time.
MOST_NUMBERS = 2**24


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """The result of `Fit.bootstrap`.

    Attributes:
        model: The fitted model.
        estimates: Each parameter's value in every replicate that converged.
        failed: How many replicates did not converge. The bands leave them out, and their regime
            is UNKNOWN.
        undetermined: Parameters about which the data say nothing. The replicates spread them over
            an arbitrary range, so the bands and shares that depend on them are only a guess.
    """

    model: Model
    estimates: dict[str, np.ndarray]
    failed: int
    undetermined: tuple[str, ...]

    def __len__(self) -> int:
        return len(next(iter(self.estimates.values())))

    def __repr__(self) -> str:
        shares = ", ".join(f"{k} {share:.1%}" for k, share in self.regime_shares().items() if share)
        failed = f" ({self.failed:,} more did not converge)" if self.failed else ""
        text = f"{len(self):,} bootstrap replicates{failed}; for n = {self.model.n:g}: {shares}"
        if self.undetermined:
            text += f"\n  warning: these shares rest on guesses of {', '.join(self.undetermined)}"
        return text

    def band(self, curve: str, z: Any) -> tuple[np.ndarray, np.ndarray]:
        """The pointwise 95% band (low, high) of the curve "p_z" or "r_z" at these z."""
        if curve not in curves_of(self.model):
            raise unknown_name("curve", curve, curves_of(self.model) or ["(this model has none)"])
        values = self._each(lambda model: getattr(model, curve)(np.asarray(z, float)))
        low, high = np.quantile(values, [0.025, 0.975], axis=0)
        return low, high

    def regime_shares(self, n: float | None = None) -> dict[str, float]:
        """The share of replicates in each regime, at the model's n or at another."""
        regimes = self._each(lambda model: classify(at_n(model, own_n(n))).regime)
        regimes = np.append(regimes, np.full(self.failed, Regime.UNKNOWN.value))
        return {regime.name: float(np.mean(regimes == regime.value)) for regime in Regime}

    def _each(self, function: Callable[[Model], Any]) -> np.ndarray:
        own = {k: values for k, values in self.estimates.items() if k in self.model.parameters}
        each = eqx.filter_jit(jax.vmap(lambda values: function(self.model.replace(values))))
        return np.asarray(each(own))


def bootstrap(
    problem: Problem, estimate: np.ndarray, undetermined: np.ndarray, replicates: int, seed: int
) -> Bootstrap:
    if not problem.observed:
        raise InputError("a bootstrap needs data, but this fit has only outcomes as targets")
    generator = np.random.default_rng(seed)
    model, (_, extras) = problem.model_at(estimate), problem.objective.split(estimate)
    data = [(t, own) for t, own in zip(problem.targets, extras, strict=True) if isinstance(t, Data)]
    at_once = max(MOST_NUMBERS // sum(sample.size for sample in problem.observed), 1)

    kept = []
    for first in range(0, replicates, at_once):
        count = min(at_once, replicates - first)
        samples = tuple(target.resample(model, own, generator, count) for target, own in data)
        # What the data cannot move would stay put and look certain, so it starts anywhere.
        anywhere = starting_points(problem, count + 1, generator)[1:]
        starts = problem.space.polytope.project(np.where(undetermined, anywhere, estimate))
        found = minimise(problem, starts, samples)
        kept.append(found.points[found.good])
    points = np.vstack(kept)
    if not len(points):
        raise InputError("no bootstrap replicate converged: the data say too little to resample")
    estimates = {k: v for k, v in zip(problem.space.names, points.T, strict=True) if k[0] != "_"}
    guessed = tuple(name for name, flat in zip(problem.free, undetermined, strict=False) if flat)
    return Bootstrap(model, estimates, replicates - len(points), guessed)
