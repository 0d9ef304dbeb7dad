"""A fit estimates a model's parameters from data, or finds those that give chosen outcomes."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.status import Status
from qcjax.fitting.effects import tests_of_no_effect
from qcjax.fitting.goodness import POOR, Residuals
from qcjax.fitting.groups import Groups
from qcjax.fitting.optimiser import TOLERATED, Minima, explore, minimise, starting_points
from qcjax.fitting.polytope import Point
from qcjax.fitting.problem import Problem, numbered, numbered_nuisance
from qcjax.fitting.profile import Profile, profile
from qcjax.fitting.result import Fit, FitWarning
from qcjax.fitting.space import Space, build_space, free_names
from qcjax.fitting.target import Condition, Data, Target
from qcjax.models.base import Model, require_model, require_one_locus, with_named

POLISHED = 4
RESTARTS = 3


def fit(
    model: Model,
    free: Sequence[str],
    targets: Sequence[Target],
    *,
    bounds: Mapping[str, object] | None = None,
    shapes: Mapping[str, str | Sequence[str]] | None = None,
    starts: int = 16,
    seed: int = 0,
) -> Fit:
    """Estimate parameters from data, or find those that give chosen outcomes.

    With data, this is maximum likelihood, and any outcomes are constraints on it. With outcomes
    alone, it finds the curves nearest to the model's own that meet them.

    Args:
        model: The model, with the starting values and those that stay fixed.
        free: The dotted names to fit. A curve's name, such as "r_z", stands for all of its values,
            less a scale that no target can see.
        targets: Any of `qcjax.targets`.
        bounds: Ranges narrower than the model's own, as in {"r_z.end": (1, 2)}.
        shapes: For a curve, any of "increasing", "decreasing", "concave" and "convex", as in
            {"r_z": ["increasing", "concave"]}.
        starts: How many starting points to try.
        seed: The same seed gives the same fit.

    Returns:
        A `Fit`. Each of its warnings is also raised as a `FitWarning`.

    Raises:
        InputError: If a name, a bound or a shape is wrong, or a target does not suit the model. A
            search that does not converge has a status instead.

    Examples:
        >>> synthetic = qc.targets.Colonies(
        ...     treated=[0, 0, 0, 1, 1, 1],
        ...     males=20,
        ...     worker_sons=[9, 11, 8, 3, 1, 4],
        ...     detection=0.75,
        ...     output=[80, 71, 77, 90, 84, 79],
        ...     output_type="poisson",
        ... )
        >>> model = qc.QueenControl(n=2, dominance="dominant", p=0.5, r=1, p_mut=0.8, r_mut=1)
        >>> fitted = qc.fit(model, ["p", "p_mut", "r_mut"], [synthetic])
        >>> print(np.round(fitted.intervals["p_mut"], 2))
        [0.69 0.92]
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
    scale_is_seen = any(target.sees_scale() for target in targets)
    problem = Problem(*check_fit(model, free, targets, bounds or {}, shapes or {}, scale_is_seen))
    generator = np.random.default_rng(checks.as_count("seed", seed, least=0))

    with ThreadPoolExecutor(1) as pool:
        if problem.integrates:  # The residuals' trajectory can compile while the search does.
            pool.submit(_residuals, problem, problem.space.initial)
        best = _search(problem, checks.as_count("starts", starts), generator)
    problem, best, accurate = _refine(problem, best)
    intervals = None
    if problem.observed and best.violation <= TOLERATED:
        best, intervals = _profile(problem, best)

    result = _result(problem, best, intervals, accurate)
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return result


def check_fit(
    model: Model,
    free: Sequence[str],
    targets: Sequence[Target],
    bounds: Mapping[str, object],
    shapes: Mapping[str, str | Sequence[str]],
    scale_is_seen: bool = True,
) -> tuple[Model, Space, list[Target]]:
    """Return the model, the space to search and the targets as a fit takes them, or else raise.

    Nothing is compiled, unless the curves must be evaluated to find a scale that is not seen.
    """
    for target in targets:
        if not target.integrates:
            require_one_locus(model, f"the target {type(target).__name__}")
        target.check(model)
    targets = [target.for_model(model) for target in targets]
    determined = {name: ends for target in targets for name, ends in target.determined().items()}
    if not np.iterable(free):
        raise InputError(f"free must be a list of parameters' names, but is {free!r}")
    asked = [*([free] if isinstance(free, str) else free), *determined]
    model = with_named(model, asked)
    names = free_names(model, asked, bounds, scale_is_seen)
    nuisance = numbered_nuisance(model, targets)
    return model, build_space(model, names, nuisance, determined | dict(bounds), shapes), targets


def _search(problem: Problem, starts: int, generator: np.random.Generator) -> Minima:
    # Fewer digits are enough to find the basins.
    rough = problem.with_data([target.rough() for target in problem.data])
    points, merits = explore(rough, starting_points(problem, starts, generator))
    if not np.isfinite(merits).any():
        raise InputError("the targets cannot be evaluated at any starting point: check the model")
    # Meeting outcomes can change the ranking, so then every start is polished.
    chosen = np.argsort(merits)[: starts if len(problem.is_equality) else POLISHED]
    return _best_of(minimise(problem, points[np.union1d([0], chosen)]))


def _refine(problem: Problem, best: Minima) -> tuple[Problem, Minima, bool]:
    """Refit with finer quadratures until they are accurate at the estimate, or at their finest."""
    while True:
        model = problem.model_at(best.points)
        refined = [target.refined(model, own) for target, own in problem.data_at(best.points)]
        if all(new is old for (new, _), old in zip(refined, problem.data, strict=True)):
            return problem, best, all(accurate for _, accurate in refined)
        problem = problem.with_data([target for target, _ in refined])
        best = _best_of(minimise(problem, best.points[None]))


def _profile(problem: Problem, best: Minima) -> tuple[Minima, Profile]:
    """Return the intervals, and the best point, which the search for their ends may improve on."""
    tempered, start = problem.tempered(), best.points
    for _ in range(RESTARTS):
        centre = best if tempered is problem else _best_of(minimise(tempered, start[None]))
        intervals = profile(tempered, centre.points, float(centre.cost))
        if intervals.better is None:
            break
        start = intervals.better
        best = _best_of(minimise(problem, np.array([best.points, start])))
    return best, intervals


def _best_of(minima: Minima) -> Minima:
    """Return the lowest of those that come nearest to meeting the outcomes; in a tie, the first."""
    violation = np.nan_to_num(np.maximum(minima.violation, TOLERATED), nan=np.inf)
    cost = np.where(violation <= 1.01 * violation.min(), minima.cost, np.inf)
    first = np.argmax(cost <= cost.min() + 1e-7)
    return Minima(*(array[first] for array in minima))


def _result(problem: Problem, best: Minima, intervals: Profile | None, accurate: bool) -> Fit:
    space, model = problem.space, problem.model_at(best.points)
    unmet = tuple(t for t in problem.targets if isinstance(t, Condition) and not t.is_met(model))
    # Data have no intervals only if the search stopped outside the outcomes' constraints.
    is_best = not problem.observed if intervals is None else intervals.better is None
    settled = bool(best.converged) and is_best
    residuals = _residuals(problem, best.points)
    goodness = {part.quantity: part.p_value() for part in residuals}

    notes = [
        f"no model was found in which {target}, together with the other targets" for target in unmet
    ]
    if not settled and not unmet:
        notes.append("the search did not converge, so the estimates may not be the best")
    if not accurate:
        over = "blocks" if any(isinstance(data, Groups) for data in problem.data) else "z"
        notes.append(f"the integral over {over} did not converge, so nor did the estimates")
    notes += [part.complaint() for part in residuals if not goodness[part.quantity] >= POOR]
    notes += [note for data, own in problem.data_at(best.points) for note in data.remarks(own)]
    ends = np.full((2, len(space.names)), np.nan)
    if intervals is not None:
        low, high = intervals.ends
        ends = np.array([np.minimum(low, best.points), np.maximum(high, best.points)])
        notes += _interval_warnings(space, intervals)
    notes += _bound_warnings(space, best.points)

    log_likelihood = -float(best.cost) if problem.observed else np.nan
    status = Status.OK if settled and accurate and not unmet else Status.NOT_CONVERGED
    tables = [part.table() for part in residuals]
    estimates, lows, highs = (_reported(problem, point) for point in (best.points, *ends))
    return Fit(
        model,
        estimates=estimates,
        intervals={name: (lows[name], highs[name]) for name in estimates},
        log_likelihood=log_likelihood,
        aic=2 * problem.parameters_at(best.points) - 2 * log_likelihood,
        status=status,
        unmet=unmet,
        warnings=tuple(notes),
        targets=problem.targets,
        goodness=goodness,
        residuals=pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(),
        no_effect=tests_of_no_effect(intervals) if intervals and status == Status.OK else {},
        _problem=problem,
        _point=best.points,
        _profile=intervals,
    )


def _reported(problem: Problem, point: Point) -> dict[str, float]:
    values = {problem.space.names[i]: float(point[i]) for i in problem.space.shown}
    return values | {k: v for data in problem.data for k, v in data.derived(values).items()}


def _residuals(problem: Problem, point: Point) -> list[Residuals]:
    model, data = problem.model_at(point), iter(problem.data_at(point))
    groups = [
        target.residuals(model, next(data)[1]) if isinstance(target, Data) else []
        for target in problem.targets
    ]
    names = iter(numbered([[part.quantity for part in group] for group in groups]))
    parts = [part._replace(quantity=next(names)).measured() for group in groups for part in group]
    return [part for part in parts if len(part.x)]


def _interval_warnings(space: Space, profile: Profile) -> Iterator[str]:
    for i in space.shown:
        name = space.names[i]
        if profile.flat[:, i].any():
            yield f"the data do not determine {name}: other values fit just as well"
        elif profile.open_ended[:, i].all() or np.isinf(profile.ends[:, i]).any():
            yield f"the data do not determine {name}: its interval runs to the end of its range"
        if np.isnan(profile.ends[:, i]).any():
            yield f"an end of the interval of {name} could not be found"


def _bound_warnings(space: Space, point: Point) -> Iterator[str]:
    polytope = space.polytope
    for i in space.shown:
        limits = zip(("lower", "upper"), space.extent[:, i], space.ends[:, i], strict=True)
        for side, limit, end in limits:
            if abs(point[i] - limit) > 1e-7 * polytope.scale[i]:
                continue
            name = space.names[i]
            if np.isinf(end):
                yield f"{name} has no {side} bound: its estimate is only where the search stopped"
            elif limit in (polytope.low[i], polytope.high[i]):
                nearly = "" if limit == end else ", as nearly as the search can go"
                yield f"{name} sits on its {side} bound, {end:.4g}{nearly}"
    binding = polytope.rows @ point >= polytope.limits - 1e-9
    for reason in dict.fromkeys(np.array(space.reasons)[binding]):
        held = polytope.rows[binding & (np.array(space.reasons) == reason)].any(axis=0)
        yield f"{', '.join(np.array(space.names)[held])} sit on a bound, as {reason}"
