"""Fit a model's parameters to data and to outcomes."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.status import Status
from qcjax.fitting.bootstrap import Bootstrap, bootstrap
from qcjax.fitting.optimiser import FEASIBLE, Minima, explore, minimise, starting_points
from qcjax.fitting.problem import Problem
from qcjax.fitting.profile import Profile, profile
from qcjax.fitting.space import free_names
from qcjax.fitting.target import Condition, Target
from qcjax.models.base import Model, require_model

POLISHED = 4
RESTARTS = 3


class FitWarning(UserWarning):
    """Something that limits what a fit's numbers mean. `Fit.warnings` holds the same text."""


@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `fit`.

    Attributes:
        model: The fitted model.
        estimates: The value of each free parameter, and of those that the data bring with them,
            such as `output.mean`.
        intervals: Each one's 95% profile-likelihood interval (low, high). NaN without data.
        log_likelihood: Its highest value. NaN without data.
        aic: Akaike's criterion. Among fits to the same data, lower is better.
        status: OK, or NOT_CONVERGED if the search did not settle or an outcome is unmet.
        unmet: The outcome targets that the fitted model does not meet.
        warnings: What limits the meaning of these numbers.
        targets: What was fitted.
    """

    model: Model
    estimates: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    aic: float
    status: Status
    unmet: tuple[Target, ...]
    warnings: tuple[str, ...]
    targets: tuple[Target, ...]
    _resampling: tuple[Problem, np.ndarray, np.ndarray] = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        width, has_data = max(map(len, ["parameter", *self.estimates])), np.isfinite(self.aic)
        lines = [f"Fit of {type(self.model).__name__}: {self.status.name}"]
        for target in self.targets:
            unmet = any(target is other for other in self.unmet)
            mark = "NOT MET" if unmet else "met" if isinstance(target, Condition) else "data"
            lines.append(f"{mark}: {target}")
        lines.append(
            f"{'parameter':<{width}}  {'estimate':>10}" + "  95% interval" * bool(has_data)
        )
        for name, value in self.estimates.items():
            interval = "  {:.5g} to {:.5g}".format(*self.intervals[name]) if has_data else ""
            lines.append(f"{name:<{width}}  {value:>10.6g}{interval}")
        if has_data:
            lines.append(f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}")
        return "\n  ".join(lines + [f"warning: {warning}" for warning in self.warnings])

    def bootstrap(self, replicates: int = 1000, seed: int = 0) -> Bootstrap:
        """Refit to resampled data, for bands around the curves and the share of each regime.

        Colonies and species are drawn with replacement; a series gets new errors.
        """
        replicates, seed = (
            checks.as_count("replicates", replicates),
            checks.as_count("seed", seed, 0),
        )
        return bootstrap(*self._resampling, replicates, seed)


def fit(
    model: Model,
    free: Sequence[str],
    targets: Sequence[Target],
    *,
    bounds: Mapping[str, Any] | None = None,
    shapes: Mapping[str, Any] | None = None,
    starts: int = 16,
    seed: int = 0,
) -> Fit:
    """Estimate parameters from data, or find those that give chosen outcomes.

    With data, this is maximum likelihood, and any outcomes are constraints on it. With outcomes
    alone, it finds the curves nearest to the model's own that meet them.

    Args:
        model: The model, with the starting values and those that stay fixed.
        free: The dotted names to fit. A curve's name, such as "r_z", stands for all of its values.
        targets: Any of `qcjax.targets`.
        bounds: Ranges narrower than the model's own, as in {"r_z.end": (1, 2)}.
        shapes: For a curve, any of "increasing", "decreasing", "concave" and "convex", as in
            {"r_z": ["increasing", "concave"]}.
        starts: How many starting points to try.
        seed: The same seed gives the same fit.

    Returns:
        A `Fit`. Each of its warnings is also raised as a `FitWarning`.
    """
    require_model(model)
    targets = [targets] if isinstance(targets, Target) else targets
    if not np.iterable(targets) or not targets or not all(isinstance(t, Target) for t in targets):
        raise InputError(
            f"targets must be a list of targets from qcjax.targets, but is {targets!r}"
        )
    for name, value in {"bounds": bounds, "shapes": shapes}.items():
        if value is not None and not isinstance(value, Mapping):
            raise InputError(f"{name} must be a dict, by name, but is {value!r}")
    for target in targets:
        target.check(model)
    problem = Problem(model, free_names(model, free), targets, bounds or {}, shapes or {})
    generator = np.random.default_rng(checks.as_count("seed", seed, least=0))

    best = _search(problem, checks.as_count("starts", starts), generator)
    intervals = None
    for _ in range(RESTARTS if problem.observed and best.violation <= 100 * FEASIBLE else 0):
        intervals = profile(problem, best.points, float(best.cost))
        if intervals.better is None:
            break
        best = _best_of(minimise(problem, intervals.better[None]))

    result = _result(problem, best, intervals)
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return result


def _search(problem: Problem, starts: int, generator: np.random.Generator) -> Minima:
    points, merits = explore(problem, starting_points(problem, starts, generator))
    if not np.isfinite(merits).any():
        raise InputError("the targets cannot be evaluated at any starting point: check the model")
    # Meeting outcomes can change the ranking, so then every start is polished.
    chosen = np.argsort(merits)[: starts if len(problem.is_equality) else POLISHED]
    return _best_of(minimise(problem, points[np.union1d([0], chosen)]))


def _best_of(minima: Minima) -> Minima:
    """The lowest of those that come nearest to meeting the outcomes. In a tie, the first."""
    violation = np.nan_to_num(np.maximum(minima.violation, 100 * FEASIBLE), nan=np.inf)
    cost = np.where(violation <= 1.01 * violation.min(), minima.cost, np.inf)
    first = np.argmax(cost <= cost.min() + 1e-7)
    return Minima(*(array[first] for array in minima))


def _result(problem: Problem, best: Minima, intervals: Profile | None) -> Fit:
    names, model = problem.space.names, problem.model_at(best.points)
    shown = [i for i, name in enumerate(names) if not name.startswith("_")]
    unmet = tuple(t for t in problem.targets if isinstance(t, Condition) and not t.is_met(model))
    settled = bool(best.converged) and (intervals is None or intervals.better is None)

    ends = np.full((2, len(names)), np.nan) if intervals is None else intervals.ends
    undetermined: Any = np.zeros(len(names), bool)
    notes = [
        f"no model was found in which {target}, together with the other targets" for target in unmet
    ]
    if not settled and not unmet:
        notes.append("the search did not converge, so the estimates may not be the best")
    if intervals is not None:
        undetermined = intervals.flat.any(axis=0)
        notes += _interval_warnings(names, shown, intervals)
    notes += _bound_warnings(problem, shown, best.points)

    log_likelihood = -float(best.cost) if problem.observed else np.nan
    return Fit(
        model,
        estimates={names[i]: float(best.points[i]) for i in shown},
        intervals={names[i]: (float(ends[0, i]), float(ends[1, i])) for i in shown},
        log_likelihood=log_likelihood,
        aic=2 * len(shown) - 2 * log_likelihood,
        status=Status.OK if settled and not unmet else Status.NOT_CONVERGED,
        unmet=unmet,
        warnings=tuple(notes),
        targets=problem.targets,
        _resampling=(problem, best.points, undetermined),
    )


def _interval_warnings(names: list[str], shown: list[int], intervals: Profile) -> Iterator[str]:
    for i in shown:
        if intervals.flat[:, i].any():
            yield f"the data do not determine {names[i]}: other values fit just as well"
        elif intervals.open_ended[:, i].all() or np.isinf(intervals.ends[:, i]).any():
            yield f"the data do not determine {names[i]}: its interval runs to the end of its range"
        if np.isnan(intervals.ends[:, i]).any():
            yield f"an end of the interval of {names[i]} could not be found"


def _bound_warnings(problem: Problem, shown: list[int], point: np.ndarray) -> Iterator[str]:
    space, polytope = problem.space, problem.space.polytope
    for i in shown:
        for side, bound in (("lower", polytope.low[i]), ("upper", polytope.high[i])):
            if abs(point[i] - bound) <= 1e-7 * polytope.scale[i]:
                yield f"{space.names[i]} sits on its {side} bound, {bound:.3g}"
    binding = polytope.rows @ point >= polytope.limits - 1e-9
    for reason in dict.fromkeys(np.array(space.reasons)[binding]):
        held = polytope.rows[binding & (np.array(space.reasons) == reason)].any(axis=0)
        yield f"{', '.join(np.array(space.names)[held])} sit on a bound, as {reason}"
