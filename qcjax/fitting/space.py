"""Which parameters are fitted, and the limits that the model and the user put on them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qcjax.analysis.thresholds import DOMINANCE_GAP
from qcjax.core import checks
from qcjax.core.errors import InputError, unknown_name
from qcjax.curves import Bernstein, Curve, Linear, Points, Power
from qcjax.fitting.polytope import Polytope
from qcjax.fitting.target import Extra
from qcjax.models.alleles import QueenControl, WorkerModel
from qcjax.models.base import MAX_MATES, Model

SHAPES = ("increasing", "decreasing", "concave", "convex")
EXPONENTS = (0.02, 50.0)
KNOT_GAP = 1e-3
# An open end of a range is searched up to this many times the parameter's starting size.
FAR = 1e4

# Σ weight · parameter ≤ limit, and the words for it.
Inequality = tuple[dict[str, float], float, str]


class Space(NamedTuple):
    """The fitted numbers: first the model's, then those that the targets bring.

    Attributes:
        names: Their names.
        initial: Their starting values.
        ranges: [2, names]: the ends of their ranges as they are reported, which may be infinite.
        polytope: Where they are searched.
        reasons: The words for each of the polytope's rows.
    """

    names: list[str]
    initial: np.ndarray
    ranges: np.ndarray
    polytope: Polytope
    reasons: list[str]


def free_names(model: Model, free: Any) -> list[str]:
    """The names asked for, with a prefix such as "r_z" standing for all that can vary under it."""
    pinned, names = _pinned(model), []
    if not isinstance(free, str) and not np.iterable(free):
        raise InputError(f"free must be a list of parameters' names, but is {free!r}")
    for name in [free] if isinstance(free, str) else free:
        if name in pinned:
            raise InputError(f"{name} cannot be free: {pinned[name]}")
        matches = [k for k in model.parameters if k == name or k.startswith(f"{name}.")]
        if not matches:
            raise unknown_name("parameter in free", name, model.parameters)
        names += [k for k in matches if k == name or (k not in pinned and ".z." not in k)]
    if not names:
        raise InputError("free is empty: name at least one parameter to fit")
    return list(dict.fromkeys(names))


def build_space(
    model: Model,
    free: list[str],
    extras: Sequence[Extra],
    bounds: Mapping[str, Any],
    shapes: Mapping[str, Any],
) -> Space:
    entries = [Extra(k, model.parameters[k], *_natural_range(model, k)) for k in free] + [*extras]
    names = [entry.name for entry in entries]
    initial, *ends = np.array([entry[1:] for entry in entries], float).T
    ranges = np.array(ends)
    for name, interval in bounds.items():
        if name not in names:
            raise unknown_name("free parameter in bounds", name, (k for k in names if k[0] != "_"))
        i = names.index(name)
        ranges[:, i] = _narrowed(name, ranges[:, i], interval)

    initial = np.clip(initial, *ranges)
    scale = np.minimum(np.where(abs(initial) > 0, abs(initial), 1.0), ranges[1] - ranges[0])
    scale = np.where(ranges[1] - ranges[0] <= 1, ranges[1] - ranges[0], scale)
    positive = [entry.low == 0 and entry.high == np.inf for entry in entries]
    low = np.maximum(ranges[0], np.where(positive, scale / FAR, initial - FAR * scale))
    high = np.minimum(ranges[1], initial + FAR * scale)

    rows, limits, reasons = [], [], []
    for weights, limit, reason in _inequalities(model, free, shapes):
        limit -= sum(w * model.parameters[k] for k, w in weights.items() if k not in free)
        if any(name in free for name in weights):
            rows.append([weights.get(name, 0.0) for name in names])
            limits.append(limit)
            reasons.append(reason)
        elif limit < -1e-12:
            raise InputError(f"{reason}, but the parameters that are not free rule that out")
    polytope = Polytope(low, high, np.reshape(rows, (-1, len(names))), np.array(limits), scale)
    if polytope.extent() is None:
        raise InputError(f"no curve keeps to the bounds while {' and '.join(sorted(set(reasons)))}")
    return Space(names, polytope.project(initial[None])[0], ranges, polytope, reasons)


def _narrowed(name: str, natural: np.ndarray, interval: Any) -> tuple[float, float]:
    ends = checks.as_floats(f"the bounds of {name}", interval)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"the bounds of {name} must be (low, high), but are {interval!r}")
    if name.endswith(".exponent"):
        natural = np.array([1e-6, np.inf])
    low, high = max(natural[0], ends[0]), min(natural[1], ends[1])
    if not low < high:
        raise InputError(
            f"the bounds of {name} lie outside its range, {natural[0]:g} to {natural[1]:g}"
        )
    return low, high


def _natural_range(model: Model, name: str) -> tuple[float, float]:
    shares, efficiencies = ["p", "p_mut"], ["r", "r_mut"]
    if isinstance(model, WorkerModel):
        shares, efficiencies = [*model.p_z._extremes("p_z")], [*model.r_z._extremes("r_z")]
    elif not isinstance(model, QueenControl):
        shares = efficiencies = []
    curve = getattr(model, name.split(".")[0])
    if name in shares or (isinstance(curve, Points) and ".z." in name):
        return 0.0, 1.0
    if name in efficiencies:
        return 0.0, np.inf
    if isinstance(curve, Power):
        return EXPONENTS
    others = {"n": (1.0, float(MAX_MATES)), "dominance": (DOMINANCE_GAP, 1 - DOMINANCE_GAP)}
    return others.get(name, (-np.inf, np.inf))


def _pinned(model: Model) -> dict[str, str]:
    """The parameters that the model fixes, and why."""
    pinned: dict[str, str] = {}
    for name, curve in curves_of(model).items():
        if isinstance(curve, Points):
            ends = (f"{name}.z.0", f"{name}.z.{len(curve.z) - 1}")
            pinned |= dict.fromkeys(ends, "the points run from z = 0 to z = 1")
    if isinstance(model, WorkerModel) and model._z_is_sterile:
        at_one = [*model.p_z._extremes("p_z")][-1]
        pinned[at_one] = "it is 1, as the queen lays every male when all workers are sterile"
    return pinned


def curves_of(model: Model) -> dict[str, Curve]:
    return {name: value for name, value in vars(model).items() if isinstance(value, Curve)}


def _inequalities(model: Model, free: list[str], shapes: Mapping[str, Any]) -> Iterator[Inequality]:
    curves = curves_of(model)
    for name, curve in curves.items():
        if isinstance(curve, Points) and any(k.startswith(f"{name}.z.") for k in free):
            for i in range(len(curve.z) - 1):
                weights = {f"{name}.z.{i}": 1.0, f"{name}.z.{i + 1}": -1.0}
                yield weights, -KNOT_GAP, f"the z of {name} must rise"
    for name, wanted in shapes.items():
        if name not in curves:
            raise unknown_name("curve in shapes", name, curves or ["(this model has no curves)"])
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        for shape in wanted:
            if shape not in SHAPES:
                raise unknown_name("shape", shape, SHAPES)
            for weights, limit in _shape_rows(name, curves[name], shape, wanted, free):
                yield weights, limit, f"{name} must be {shape}"


def _shape_rows(
    name: str, curve: Curve, shape: str, wanted: list[str], free: list[str]
) -> Iterator[tuple[dict[str, float], float]]:
    """A built-in curve has a shape if its control values have it."""
    if not isinstance(curve, Linear | Power | Points | Bernstein):
        raise InputError(f"a shape cannot be imposed on your own curve {name}: use bounds instead")
    controls = [*curve._extremes(name)]
    sign = 1.0 if shape in ("increasing", "concave") else -1.0
    if shape in ("increasing", "decreasing"):
        yield from (({a: sign, b: -sign}, 0.0) for a, b in itertools.pairwise(controls))
    elif isinstance(curve, Power):
        if not {"increasing", "decreasing"} & set(wanted):
            raise InputError(f"a {shape} power curve {name} must also be increasing or decreasing")
        sign *= 1.0 if "increasing" in wanted else -1.0
        yield {f"{name}.exponent": sign}, sign
    else:
        if any(k.startswith(f"{name}.z.") for k in free):
            raise InputError(f"{name} can be {shape} only if its z are not free")
        gaps = np.diff(curve.z) if isinstance(curve, Points) else np.ones(len(controls) - 1)
        for i, (left, right) in enumerate(itertools.pairwise(gaps)):
            weights = sign * np.array([1 / left, -1 / left - 1 / right, 1 / right])
            yield dict(zip(controls[i : i + 3], weights, strict=True)), 0.0
