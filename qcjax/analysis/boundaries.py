"""This traces curves in a plane of two parameters, and branches of equilibria along one."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # It loads scipy.ndimage on first use.
from jaxtyping import Array, Bool, Float

from qcjax.analysis.balance import balance_of
from qcjax.analysis.continuation import Equations, OfPoint, Point, Points, TracedPoint, trace_all
from qcjax.analysis.margins import IS_FIXED, Margin, margin
from qcjax.analysis.mixed import equilibria
from qcjax.analysis.thresholds import (
    GROWTH_RATES,
    Criterion,
    checked_range,
    evaluate,
    require_criterion,
    varied,
)
from qcjax.compiling.calls import compiled, for_many_calls, program
from qcjax.compiling.settings import current_settings
from qcjax.compiling.sizing import padded
from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.register import holds_users_code
from qcjax.core.status import Status
from qcjax.core.types import Flags, Floats, Given, Scalar, Tree
from qcjax.models.base import Model, genetics_of, require_model, require_one_locus

# Folds and branches are followed until a drone's share is this close to 0 or 1.
EDGE_SHARE = 1e-4
RESOLUTION = 32
# For `stable_state_mask`: the nodes from one of its lattice to the next, and the nodes in a call.
COARSE_STEP, BATCH = 8, 32

Mask = Bool[np.ndarray, "node node"]


@dataclasses.dataclass(frozen=True)
class BoundaryCurve:
    """This is one connected curve of a boundary.

    Attributes:
        criterion: "invasion", "stability", "fold", or the name of the user's function.
        points: An array [point, 2] of the two parameters, in order along the curve.
        status: OK if the curve closes, reaches the edge of the box, or (for a fold) reaches a pure
            state. NOT_CONVERGED if it could not be followed that far; its points are still right.
    """

    criterion: str
    points: Float[np.ndarray, "point 2"]
    status: Status

    def __repr__(self) -> str:
        first, last = (f"({x:.6g}, {y:.6g})" for x, y in self.points[[0, -1]])
        summary = f"{len(self.points)} points from {first} to {last}"
        return f"{self.criterion}: {summary}, {self.status.name}"


@dataclasses.dataclass(frozen=True)
class Boundaries:
    """This is the result of `boundary`.

    Attributes:
        model: The model, for the values of the other parameters.
        box: The range of each of the two parameters.
        curves: Every curve found.
        crossings: An array [point, 2] of the places where invasion and stability meet.
    """

    model: Model
    box: dict[str, tuple[float, float]]
    curves: tuple[BoundaryCurve, ...]
    crossings: Float[np.ndarray, "point 2"]

    def __repr__(self) -> str:
        rows = [repr(curve) for curve in self.curves] or ["no boundary in this box"]
        rows += [f"crossing at ({x:.6g}, {y:.6g})" for x, y in self.crossings]
        return "\n  ".join([f"Boundaries in ({', '.join(self.box)})", *rows])


class Branch(NamedTuple):
    """A branch is a connected run of mixed equilibria along one parameter."""

    parameter: Float[np.ndarray, " point"]
    allele_frequency: Float[np.ndarray, " point"]
    stable: Bool[np.ndarray, " point"]


def boundary(
    model: Model,
    box: Mapping[str, tuple[float, float]],
    criteria: Sequence[Criterion] | None = None,
    *,
    resolution: int = RESOLUTION,
) -> Boundaries:
    """Trace the curves that divide a plane of two parameters into regimes.

    Args:
        model: The model, for the values of the other parameters.
        box: Two parameters and their ranges, as in {"p": (0, 1), "r_mut": (0.6, 1.1)}.
        criteria: Any of "invasion", "stability", "fold" (where two mixed equilibria are born), and
            functions from a model to one number, as in `threshold`. By default, those three.
            With two loci, "control_invasion" and "worker_invasion".
        resolution: Curves are sought on a grid with this many cells a side, and then followed in
            finer steps. A closed curve inside one cell is missed.

    Returns:
        A `Boundaries`, which `qcjax.plots.boundaries` draws.

    Raises:
        InputError: If the box does not give valid ranges of two parameters, or a criterion is
            unknown.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> found = qc.boundary(model, {"p": (0, 0.9), "r_mut": (0.6, 1.1)}, ["invasion"])
        >>> print(found.curves[0].points[0].round(3))
        [0.    0.667]
    """
    criteria, resolution = checked_search(model, box, criteria, resolution)
    plane = _Box.of(model, box, criteria)

    curves, crossings = [], np.empty((0, 2))
    for criterion in criteria:
        name = criterion if isinstance(criterion, str) else getattr(criterion, "__name__", "custom")
        equations = plane.zeros_of(criterion)
        for path in trace_all(equations, resolution):
            points = path.points[:, :2]
            if genetics_of(model).loci > 1 and _is_flat(equations, points):
                continue
            # Where the alleles are the same, every frequency is a fold at a single point.
            if np.ptp(points, axis=0).max() > 1e-6:
                curves.append(BoundaryCurve(name, plane.values(points), path.status))
            if criterion == "invasion" and "stability" in criteria:
                crossings = np.vstack([crossings, *_crossings(plane, points)])
    ranges = {name: (float(low), float(high)) for name, (low, high) in box.items()}
    return Boundaries(model, ranges, tuple(curves), plane.values(crossings))


def checked_search(
    model: Model,
    box: Mapping[str, tuple[float, float]],
    criteria: Sequence[Criterion] | None = None,
    resolution: int = RESOLUTION,
) -> tuple[Sequence[Criterion], int]:
    """Check the arguments of `boundary`, and return its criteria and its resolution."""
    require_model(model)
    if not isinstance(box, Mapping) or len(box) != 2:
        raise InputError(f"box must give the ranges of two parameters, but is {box!r}")
    if criteria is None:
        criteria = [*IS_FIXED, "fold"] if genetics_of(model).loci == 1 else [*GROWTH_RATES]
    criteria = [criteria] if isinstance(criteria, str) or callable(criteria) else criteria
    for criterion in criteria:
        require_criterion(model, criterion, also=("fold",))
    return criteria, checks.as_count("resolution", resolution, least=2)


def branches(model: Model, parameter: str, bracket: Given, resolution: int = 64) -> list[Branch]:
    """Return the mixed equilibria as one parameter varies, followed around their folds."""
    require_one_locus(model, "a bifurcation diagram")
    line = _Box.of(model, {parameter: bracket})
    found, described = [], line.compiled(eqx.Partial(_described, line))
    for path in trace_all(line.equations(2, eqx.Partial(_selection, line)), resolution):
        frequency, stable = zip(*map(described, path.points), strict=True)
        values = line.values(path.points[:, :1])[:, 0]
        found.append(Branch(values, np.array(frequency), np.array(stable)))
    return found


def stable_state_mask(found: Boundaries, among: Mask) -> Mask:
    """Return which of these nodes of an even grid over the box have a stable mixed state.

    Equilibria are sought on a coarse lattice, beside the folds, and then along every edge that
    shows. So a patch is missed only if it fits between the lattice's nodes and touches no fold.
    """
    plane, last = _Box.of(found.model, found.box), len(among) - 1
    stable, wanted, known = np.zeros_like(among), np.zeros_like(among), ~among
    lattice = [*range(0, last, COARSE_STEP), last]
    wanted[np.ix_(lattice, lattice)] = True
    for fold in (curve for curve in found.curves if curve.criterion == "fold"):
        x, y = last * np.clip((fold.points - plane.low) / (plane.high - plane.low), 0, 1).T
        for row, column in itertools.product((np.floor(x), np.ceil(x)), (np.floor(y), np.ceil(y))):
            wanted[row.astype(int), column.astype(int)] = True
    while (wanted := wanted & ~known).any():
        points = np.argwhere(wanted) / last
        batches = np.resize(points, (math.ceil(len(points) / BATCH), BATCH, 2))
        stable[wanted] = np.ravel([_has_stable_state(plane, x) for x in batches])[: len(points)]
        known |= wanted
        _, nearest = scipy.ndimage.distance_transform_edt(~known, return_indices=True)
        stable = stable[*nearest]
        wanted = scipy.ndimage.morphological_gradient(stable.astype(int), 3) > 0
    return stable


class _Box(eqx.Module):
    """A box maps parameters to the first coordinates of a unit cube. The last may be the drones."""

    model: Model
    low: Point
    high: Point
    names: tuple[str, ...] = eqx.field(static=True)
    most_mates: int | None = eqx.field(static=True)
    is_users: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, ranges: Mapping[str, Given], criteria: Sequence[Criterion] = ()
    ) -> "_Box":
        ends = [checked_range(model, k, v, f"the range of {k}") for k, v in ranges.items()]
        (low, high), names = np.array(ends).T, tuple(ranges)
        most_mates = math.ceil(high[names.index("n")]) if "n" in ranges else None
        is_users = holds_users_code((model, *criteria))
        return cls(model if is_users else padded(model), low, high, names, most_mates, is_users)

    def values(self, points: Points) -> Points:
        return self.low * (1 - points) + self.high * points

    def model_at(self, point: TracedPoint) -> Model:
        shares = zip(self.names, self.low, self.high, point, strict=False)
        values = {name: low * (1 - x) + high * x for name, low, high, x in shares}
        return varied(self.model, values, self.most_mates)

    def compiled(self, function: Tree) -> Callable[[np.ndarray], Tree]:
        """Compile a function of points. A user's code is given the fixed values as constants."""
        if self.is_users:
            return program(lambda points: function(points), current_settings())
        return for_many_calls(function, current_settings())

    def equations(self, dimensions: int, *functions: OfPoint) -> Equations:
        return Equations(functions, dimensions, self.compiled)

    def zeros_of(self, *criteria: Criterion) -> Equations:
        if criteria == ("fold",):
            return self.equations(3, eqx.Partial(_fold, self))
        return self.equations(
            2,
            *(
                eqx.Partial(_margin, self, np.bool_(IS_FIXED[criterion]))
                if isinstance(criterion, str) and criterion in IS_FIXED
                else eqx.Partial(_criterion, self, criterion)
                for criterion in criteria
            ),
        )


def _margin(box: _Box, is_fixed: Flags, point: TracedPoint) -> Margin:
    return margin(box.model_at(point), is_fixed)


def _criterion(box: _Box, criterion: Criterion, point: TracedPoint) -> Margin:
    return evaluate(criterion, box.model_at(point))


def _selection(box: _Box, point: TracedPoint) -> Margin:
    """Return selection, less the factor by which it vanishes at a second-order pure state."""
    model, log_odds = box.model_at(point), _log_odds(point[-1])
    factor = jnp.where(model.dominance == 0, jax.nn.sigmoid(log_odds), 1.0)
    factor *= jnp.where(model.dominance == 1, jax.nn.sigmoid(-log_odds), 1.0)
    return jax.tree.map(lambda value: value / factor, balance_of(model).selection(log_odds))


def _fold(box: _Box, point: TracedPoint) -> Margin:
    """Return selection, and its derivative by the drones' share."""
    found, derivative = jax.jvp(
        lambda drones: _selection(box, (*point[:-1], drones)), (point[-1],), (1.0,)
    )
    return Margin(jnp.stack([found.value, derivative.value]), found.rounding)


def _described(box: _Box, point: TracedPoint) -> tuple[Floats, Flags]:
    """Return the allele's frequency at an equilibrium, and whether that is stable."""
    balance, log_odds = balance_of(box.model_at(point)), _log_odds(point[-1])
    _, rise = balance.selection_and_derivative(log_odds)
    return balance.state(log_odds).allele_frequency, balance.is_stable(log_odds, rise < 0)


@compiled
def _has_stable_state(box: _Box, points: Points) -> Bool[Array, " point"]:
    return jax.vmap(lambda point: equilibria(box.model_at(point)).stable.any())(points)


def _is_flat(equations: Equations, points: Points) -> bool:
    """Return whether a curve only follows rounding, in a region where the allele is neutral."""
    _, jacobian = equations.linearise(points[len(points) // 2])
    return bool(np.abs(jacobian).max() < 1e-11)


def _crossings(plane: _Box, invasion: Points) -> list[Point]:
    """Return the points of an invasion curve at which the stability margin is zero too."""
    both = plane.zeros_of(*IS_FIXED)
    signs = np.array([both.signs(point)[1] for point in invasion])
    signed = np.flatnonzero(signs)
    found: list[Point | None] = []
    if len(signed) and 0 < signed[0] <= 2:
        found.append(invasion[0])
    for before, after in itertools.pairwise(signed):
        if signs[before] != signs[after]:
            found.append(both.correct((invasion[before] + invasion[after]) / 2))
    if len(signed) and 0 < len(signs) - 1 - signed[-1] <= 2:
        found.append(invasion[-1])
    return [point for point in found if point is not None]


def _log_odds(coordinate: Scalar) -> Scalar:
    return jax.scipy.special.logit(EDGE_SHARE + (1 - 2 * EDGE_SHARE) * coordinate)
