"""The space of a fit is its parameters, within the limits of the model and of the user."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from qcjax.analysis.thresholds import DOMINANCE_GAP
from qcjax.core.checks import bounds_of
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.parameters import declarations, name_at
from qcjax.curves import Points
from qcjax.fitting.polytope import Ends, Mask, Point, PointBatch, Polytope, inequalities, knots
from qcjax.fitting.target import Nuisance
from qcjax.models.base import Model, curves_of, is_dominance, z_is_sterile
from qcjax.models.response import curves_with_role, field_of

EXPONENTS = (0.02, 50.0)
LEAST_ALLOCATION = 1e-6
# An open end of a range is searched up to this many times the parameter's typical size.
FAR = 1e4
# This factor takes a parameter from the limit of its search to what stands for 0 or infinity.
PAST_LIMIT = 1e40
# A parameter has been dragged along by one that has no bound if it is this many times its size.
DRAGGED = 10.0


class Space(NamedTuple):
    """These are the fitted numbers: first the model's, then those that the targets bring.

    Attributes:
        names: Their names.
        free: How many of them are the model's.
        initial: Their starting values.
        typical: Values of the size to expect. The search rests on these, and not on the start.
        ranges: Their ranges, less what is never searched. An end may be infinite.
        polytope: Where they are searched.
        extent: How far each can go in the polytope.
        ends: How far each could go if the search had no limits. Users are told these.
        reasons: The words for each of the polytope's rows.
        replicated: The indices of those that a bootstrap draws and reports.
    """

    names: list[str]
    free: int
    initial: Point
    typical: Point
    ranges: Ends
    polytope: Polytope
    extent: Ends
    ends: Ends
    reasons: list[str]
    replicated: list[int]

    @property
    def shown(self) -> list[int]:
        """Return the indices of those that the user is told of."""
        return [i for i, name in enumerate(self.names) if not name.startswith("_")]

    def unbounded(self, points: PointBatch) -> Mask:
        """Return which of the model's parameters only the search has kept from infinity.

        Those are at a limit, or have grown along with one that is, as a curve's heights do.
        """
        is_own, sides = np.arange(len(self.names)) < self.free, (points > 0).astype(int)
        limit, end, searched = (
            np.take_along_axis(ends, sides, axis=0)
            for ends in (self.extent, self.ends, self.ranges)
        )
        stopped = is_own & np.isinf(end) & np.isclose(points, limit, rtol=1e-6, atol=0)
        may_follow = is_own & np.isinf(searched)
        leads = (stopped & may_follow).any(axis=1, keepdims=True)
        return stopped | (leads & may_follow & (abs(points) > DRAGGED * self.polytope.scale))

    def past_limits(self, points: PointBatch) -> PointBatch:
        """Return the points, with what stopped at a limit of the search taken towards 0 or ±∞."""
        # The margins jump at a dominance of 0, so that stays where it is.
        vanishes = (self.ends[0] == 0) & [not is_dominance(name) for name in self.names]
        vanishes = vanishes & np.isclose(points, self.extent[0], rtol=1e-6, atol=0)
        factors = np.select([self.unbounded(points), vanishes], [PAST_LIMIT, 1 / PAST_LIMIT], 1.0)
        return factors * points


def free_names(
    model: Model, asked: Sequence[str], bounds: Mapping[str, object], scale_is_seen: bool
) -> list[str]:
    """Return the names asked for. A prefix such as "r_z" stands for all that can vary under it.

    That leaves out the scale of the efficiency, unless the targets see it or the user has named it.
    """
    pinned, names = _pinned(model), []
    for name in asked:
        if name in pinned:
            raise InputError(f"{name} cannot be free: {pinned[name]}")
        matches = [k for k in model.parameters if k == name or k.startswith(f"{name}.")]
        if not matches:
            raise unknown_name("parameter in free", name, model.parameters)
        names += [k for k in matches if k == name or k not in (*pinned, *knots(model))]
    if not names:
        raise InputError("free is empty: name at least one parameter to fit")
    names = list(dict.fromkeys(names))
    scale = None if scale_is_seen else _scale_parameter(model, names)
    return [k for k in names if k != scale or k in asked or k in bounds or len(names) == 1]


def _scale_parameter(model: Model, free: list[str]) -> str | None:
    """Return the free parameter that does most to r_0, if together they can only rescale r."""
    efficiencies = curves_with_role(model, "efficiency")
    if not efficiencies:
        return None
    field, r_z = next(iter(efficiencies.items()))
    names = [k for k in free if field_of(k) == field and k not in knots(model)]
    # Its scale can be seen against another efficiency that is fixed, such as that under control.
    others = efficiencies.keys() - {field}
    heights = (k for k, own in declarations(model).items() if own.role == "efficiency")
    if not names or any(field_of(k) in others and k not in free for k in heights):
        return None
    z, (values, structure) = np.linspace(0.0, 1.0, 65), jax.tree.flatten(r_z)
    curve = r_z(z) + 0 * z
    height = min(float(np.max(curve)), 1.0)
    order = [name for name in model.parameters if field_of(name) == field]

    def derivative(name: str) -> Float[np.ndarray, " z"]:
        # Relative to a tiny value, a step would be lost in the rounding of the curve.
        size = max(abs(float(model.parameters[name])), 1e-2 * height)
        step = 1e-6 * size * (np.array(order) == name)
        up, down = (jax.tree.unflatten(structure, list(values + s))(z) for s in (step, -step))
        return np.broadcast_to(up - down, z.shape) / step.sum()

    jacobian = np.nan_to_num([derivative(name) for name in names]).T
    shares = np.linalg.lstsq(jacobian, curve)[0]
    if not np.allclose(jacobian @ shares, curve, rtol=0, atol=1e-6 * np.max(curve)):
        return None
    return names[np.argmax(abs(shares * jacobian[0]))]


def build_space(
    model: Model,
    free: list[str],
    nuisance: Sequence[Nuisance],
    bounds: Mapping[str, object],
    shapes: Mapping[str, str | Sequence[str]],
) -> Space:
    """Return the space of these parameters, or raise if the bounds and shapes leave none."""
    declared, names = declarations(model), [*free, *(p.name for p in nuisance)]
    entries = [(model.parameters[k], *_natural_range(model, k, free)) for k in free]
    entries += [(p.initial, p.low, p.high, p.initial) for p in nuisance]
    initial, *ends, typical = np.array(entries, float).T
    whole = [(declared[k].low, declared[k].high) for k in free] + [p.ends for p in nuisance]
    ranges, reported = np.array(ends), np.array(whole, float).T
    positive = (ranges[0] == 0) & (ranges[1] == np.inf)
    narrow = ranges[1] - ranges[0] <= 1
    for name, interval in bounds.items():
        if name not in names:
            raise unknown_name("free parameter in bounds", name, (k for k in names if k[0] != "_"))
        i = names.index(name)
        if name in free and (own := declared[name]).role == "exponent":
            ranges[:, i] = max(own.low, 1e-6), own.high
        ranges[:, i] = _narrowed(name, ranges[:, i], interval)
        reported[:, i] = _narrowed(name, reported[:, i], interval)

    initial, typical = np.clip([initial, typical], *ranges)
    scale = np.minimum(np.where(narrow | (typical == 0), 1.0, abs(typical)), ranges[1] - ranges[0])
    far = np.maximum(FAR * scale, 10 * abs(initial))
    near_zero = np.minimum(scale / FAR, np.where(initial > 0, initial, np.inf))
    low = np.where(positive & (ranges[0] == 0), near_zero, ranges[0])
    low, high = np.where(np.isinf(low), -far, low), np.where(np.isinf(ranges[1]), far, ranges[1])

    rows, limits, reasons = [], [], []
    for weights, limit, reason in inequalities(model, free, shapes):
        limit -= sum(w * float(model.parameters[k]) for k, w in weights.items() if k not in free)
        if any(name in free for name in weights):
            rows.append([weights.get(name, 0.0) for name in names])
            limits.append(limit)
            reasons.append(reason)
        elif limit < -1e-12:
            raise InputError(f"{reason}, but the parameters that are not free rule that out")
    polytope = Polytope(low, high, np.reshape(rows, (-1, len(names))), np.array(limits), scale)
    if polytope.is_empty():
        raise InputError(f"no curve keeps to the bounds while {' and '.join(sorted(set(reasons)))}")
    initial, typical = polytope.project(np.array([initial, typical]))
    unlimited = polytope._replace(low=reported[0], high=reported[1]).extent()
    left_out = {p.name for p in nuisance if p.name.startswith("_") or not p.is_replicated}
    replicated = [i for i, name in enumerate(names) if name not in left_out]
    region = ranges, polytope, polytope.extent(), unlimited, reasons
    return Space(names, len(free), initial, typical, *region, replicated)


def _narrowed(name: str, natural: Float[np.ndarray, "2"], interval: object) -> tuple[float, float]:
    ends = bounds_of(name, interval)
    low, high = max(natural[0], ends[0]), min(natural[1], ends[1])
    if not low < high:
        raise InputError(
            f"the bounds of {name} lie outside its range, {natural[0]:g} to {natural[1]:g}"
        )
    return low, high


def _natural_range(model: Model, name: str, free: list[str]) -> tuple[float, float, float]:
    """Return the lowest and the highest value to try for a parameter, and a typical one."""
    declared = declarations(model)
    role, low, high, *_ = declared[name]
    if is_dominance(name):
        return DOMINANCE_GAP, 1 - DOMINANCE_GAP, 0.5
    if role == "allocation":  # A pure state with only one sex has no margins.
        return max(low, LEAST_ALLOCATION), min(high, 1 - LEAST_ALLOCATION), (low + high) / 2
    if role == "exponent":
        return max(low, EXPONENTS[0]), min(high, EXPONENTS[1]), 1.0
    fixed = [model.parameters[k] for k in declared if declared[k].role == role and k not in free]
    typical = {"efficiency": max(map(float, fixed), default=1.0), "count": 2.0, "ratio": 1.0}
    return low, high, typical.get(role, (low + high) / 2 if high - low < np.inf else 0.0)


def _pinned(model: Model) -> dict[str, str]:
    """Return the parameters that the model fixes, and why."""
    pinned: dict[str, str] = {}
    for name, curve in curves_of(model).items():
        if isinstance(curve, Points):
            ends = (f"{name}.z.0", f"{name}.z.{len(curve.z) - 1}")
            pinned |= dict.fromkeys(ends, "the points run from z = 0 to z = 1")
        if z_is_sterile(model) and (at_one := name_at(model, "share", 1, f"{name}.")):
            pinned[at_one] = "it is 1, as the queen lays every male when all workers are sterile"
    return pinned
