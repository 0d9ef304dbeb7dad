"""This module says what identifies a stored sweep, and so whether a call may resume it.

Every release identifies a sweep by its `config`: the function, the model, the design, the options,
what is kept or summarised, and the precision. A parameter, an option or a field of a result that a
later release adds is no difference while it is left at its default.

A user's own code is known by its results at a few points, the probe:

    written by            engine and easing    long lists     probe
    0.1.0, format 1       not recorded         only as axes   the last 8 numbers of each variable
    0.1.0, format 2       attributes           `.lists/`      the same
    0.2.0                 attributes           `.lists/`      those, and every number in a file

0.1.0 took a wrapper that had the name of a built-in function for that function, and gave it no
probe. So wherever the whole probe is not there to compare, some finished work is done again.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from qcjax import __version__
from qcjax.core.describe import LONGEST_LIST, USERS_PREFIX, describe
from qcjax.core.errors import InputError
from qcjax.core.parameters import Parametrised, parameter_fields
from qcjax.core.register import holds_users_code
from qcjax.core.types import Tree
from qcjax.sweeps.devices import trusted_device
from qcjax.sweeps.evaluator import Evaluator, disagreement
from qcjax.sweeps.factors import Columns, Factor, Table, is_axis
from qcjax.sweeps.folder import FORMAT_VERSION, Folder
from qcjax.sweeps.job import Job
from qcjax.sweeps.layout import Layout
from qcjax.sweeps.plan import Plan
from qcjax.sweeps.store_files import Json, archive, read_archive, sums_files
from qcjax.sweeps.work import on_grid

# The config gives a long list only by its checksum, so the list itself is kept in this folder.
LISTS, LONGEST_KEPT = ".lists", 2**20
# How far apart two libraries' powers may be, for each unit of the logarithm.
ROUNDING = 16 * np.finfo(float).eps
PROBE_FILE, PROBE_POINTS, PROBE_TAIL = ".probe/results.npz", 16, 8
# The fields that results had in 0.2.0 and before. A store may lack any other, as it is newer.
# fmt: off
FIRST_FIELDS = frozenset({
    "allele_frequency", "attracting", "colonies", "control_ending", "control_frequency",
    "control_high", "control_low", "count", "ending", "invasion", "linkage", "mean_p", "mean_r",
    "order", "other_frequency", "p", "period", "r", "regime", "stability", "stable", "status",
    "uninvadable", "value", "verdict", "worker_ending", "worker_frequency", "worker_high",
    "worker_low", "z",
})
# fmt: on

Vector = Float[np.ndarray, " entry"]
# Some points, the results that a store has for them, and those that they give now.
Comparison = tuple[Columns, Columns, Columns]


class Probe(NamedTuple):
    """A probe is a job's results at a few points, by which a later run or a worker is checked.

    Attributes:
        results: Each variable at those points, and the values of its numeric coordinates.
        tail: The numbers that the store's attribute has, as it must stay small.
    """

    points: Columns
    results: Columns
    tail: list[float]

    @classmethod
    def of(cls, job: Job, factors: list[Factor]) -> Self:
        # NumPy promises never to change this generator's numbers.
        generator = np.random.RandomState(0)
        picks = [generator.randint(len(factor), size=PROBE_POINTS) for factor in factors]
        return cls.at(_points_at(factors, np.array(picks)), job)

    @classmethod
    def at(cls, points: Columns, job: Job) -> Self:
        results = Evaluator(job, trusted_device(), PROBE_POINTS).exact(points)
        rows = [results[name].reshape(PROBE_POINTS, -1).astype(float) for name in sorted(results)]
        tail = np.hstack([row[:, -PROBE_TAIL:] for row in rows]).ravel().tolist()
        axes = {dim: labels for dim, labels in job.coordinates.items() if labels.dtype.kind == "f"}
        return cls(points, results | axes, tail)

    def has_tail(self, tail: list[float]) -> bool:
        return agree({"tail": np.array(tail)}, {"tail": np.array(self.tail)})


def agree(old: Columns, new: Columns, rtol: float = 1e-9, atol: float = 1e-13) -> bool:
    """Return whether `new` has each array of `old`, with its shape, type and nearly its values."""
    return all(
        name in new
        and (values.shape, values.dtype) == (new[name].shape, new[name].dtype)
        and np.allclose(values, new[name], rtol, atol, equal_nan=True)
        for name, values in old.items()
    )


class Identity(NamedTuple):
    """An identity is all that tells a sweep from others. Only a user's own code has a probe."""

    plan: Plan
    job: Job
    layout: Layout
    probe: Probe | None

    @property
    def attributes(self) -> Json:
        """Return the attributes by which a result records its sweep."""
        plan = self.plan
        config = {
            "function": describe(plan.function),
            "model": describe(plan.model),
            "design": {factor.dim: factor.description() for factor in plan.factors},
            "options": describe(_default_options(plan) | plan.options),
            "keep": sorted([*self.layout.variables, *self.layout.settings]),
            "summarise": plan.summarise,
            "precision": plan.precision,
        }
        return {
            "format_version": FORMAT_VERSION,
            "qcjax_version": __version__,
            "jax_version": jax.__version__,
            "config": json.dumps(config),
            "built_in_model": int(not holds_users_code(plan.model)),
            "fast_kernels": int(self.job.structure.fast_kernels),
            "step_slack": self.job.structure.easing,
            "complete": 0,
        }

    def save(self, folder: Folder) -> None:
        """Write, or restore, what a later run needs that neither attributes nor axes hold."""
        if self.probe:
            folder.writer.write({PROBE_FILE: archive(self.probe.results)})
        axes = {name for name, array in folder.arrays.items() if array.is_axis}
        for name, given in (self.plan.listed | self.plan.options).items():
            values = None if name in axes else _as_list(given)
            if values is not None and LONGEST_LIST < len(values) <= LONGEST_KEPT:
                np.save(content := io.BytesIO(), values)
                folder.writer.write({f"{LISTS}/{name}.npy": content.getvalue()})

    def require_same_config(self, folder: Folder) -> None:
        """Refuse to add to a store that has another config."""
        configs = [side["config"] for side in (folder.attributes, self.attributes)]
        if _may_hide_a_wrapper(folder):
            configs = [config.replace(USERS_PREFIX, "") for config in configs]
        old, new = map(json.loads, configs)
        options = describe(_default_options(self.plan))
        defaults = {"model": _default_fields(self.plan.model), "options": options}
        changes = list(_differences(old, new, defaults))
        if not changes and list(old["design"]) != list(new["design"]):
            changes = [f"the axes were in the order {', '.join(old['design'])}"]
        if changes:
            raise _another_sweep(folder, "; ".join(changes[:5]))

    def require_same_code(self, folder: Folder, layout: Layout, finished: Collection[int]) -> None:
        """Refuse to add to a store, with these finished chunks, that other code began."""
        tail, stored = folder.attributes.get("probe"), read_archive(folder.path / PROBE_FILE)
        reason = "your own function, model or curve now gives other results"
        if tail is None and not _may_hide_a_wrapper(folder):
            is_same = self.probe is None
        elif self.probe is None:
            reason = "its results are not those of qcjax's own function, model and curves"
            is_same = tail is None and self._gives_what_is_stored(folder, layout, finished)
        elif tail and not self.probe.has_tail(json.loads(tail)):
            is_same = False
        elif stored:
            is_same = agree(stored, self.probe.results)
        else:
            is_same = self._gives_what_is_stored(folder, layout, finished)
        if not is_same:
            if self.job.structure.fast_kernels != folder.attributes.get("fast_kernels", True):
                reason += ", perhaps only because fast_kernels is not what it was"
            raise _another_sweep(folder, reason)

    def _gives_what_is_stored(self, folder: Folder, layout: Layout, done: Collection[int]) -> bool:
        if not done:
            return True
        redo = self._redo_points if self.plan.summarise is None else self._redo_sums
        points, stored, now = redo(folder, layout, sorted(done))
        if any(stored[name].shape != now[name].shape for name in now):
            return False
        x64 = not self.job.single_precision
        if self.probe:
            return disagreement(self.job, points, stored, now, x64) is None
        # A built-in function may since have learnt to fail at some points, or not to, and rounding
        # may tip a few on an edge. Neither must cost a store its own sweep.
        alike = np.all(stored["status"] == now["status"], tuple(range(1, now["status"].ndim)))
        rows = (
            [{name: values[i : i + 1] for name, values in side.items()} for side in (stored, now)]
            for i in np.flatnonzero(alike)
        )
        differing = sum(bool(disagreement(self.job, points, old, new, x64)) for old, new in rows)
        return differing <= len(alike) // 4

    def _redo_points(self, folder: Folder, layout: Layout, finished: list[int]) -> Comparison:
        """Return some finished points, with their results as stored and as they are now."""
        generator, arrays = np.random.RandomState(0), folder.arrays
        regions = map(layout.chunks.region, generator.choice(finished, PROBE_POINTS))
        places = [[generator.randint(at.start, at.stop) for at in region] for region in regions]
        stored = {
            name: np.array([arrays[name].read(folder.path, tuple(place)) for place in places])
            for name in layout.variables
        }
        points = _points_at(self.plan.factors, np.array(places).T)
        return points, stored, Evaluator(self.job, trusted_device(), PROBE_POINTS)(points)

    def _redo_sums(self, folder: Folder, layout: Layout, finished: list[int]) -> Comparison:
        """Return a finished chunk's values, with its cells' means as stored and as they are now."""
        index = finished[len(finished) // 2]
        values = [part.values() for part in layout.parts(index, self.plan.factors)]
        evaluate = Evaluator(self.job, trusted_device(), math.prod(layout.chunks.block))
        results = on_grid(self.job, values, evaluate)
        now = layout.sums(results, self.plan.summarise or ())
        cells = math.prod(now["status"].shape[:-1])
        stored, now = (
            {k: v.reshape(cells, -1) * cells / results["status"].size for k, v in sums.items()}
            for sums in (read_archive(sums_files(folder.path)[index]), now)
        )
        return {name: column for own in values for name, column in own.items()}, stored, now


def as_begun(folder: Folder, plan: Plan) -> Plan:
    """Return the plan with the store's engine, and with its lists if they differ only by rounding.

    A logarithmic axis differs in its last bits between processors. With the stored values, every
    point is computed just where its coordinates say.
    """
    attributes = folder.attributes
    config = json.loads(attributes["config"])

    def adopt(name: str, given: Tree, described: Tree) -> Tree:
        values = _as_list(given)
        if values is None or describe(values) == described:
            return given
        stored = _stored_list(folder, name, described)
        return stored if stored is not None and _rounds_to(values, stored) else given

    def adopt_all(factor: Factor) -> Factor:
        described = config["design"].get(factor.dim)
        described = {factor.dim: described} if is_axis(factor) else described
        if not isinstance(factor, Table) or not isinstance(described, dict):
            return factor
        columns = {k: adopt(k, v, described.get(k)) for k, v in factor.values().items()}
        return Table(columns, factor.dim)

    # Format 1 had no choice of engine, and did not ease its steps.
    fast_kernels = bool(attributes.get("fast_kernels", True))
    return plan._replace(
        factors=[adopt_all(factor) for factor in plan.factors],
        options={k: adopt(k, v, config["options"].get(k)) for k, v in plan.options.items()},
        fast_kernels=fast_kernels if plan.fast_kernels is None else plan.fast_kernels,
        easing=int(attributes.get("step_slack", 0)),
    )


def without_newer_fields(folder: Folder, job: Job) -> Job:
    """Return the job without those fields of its results that are newer than the store."""
    kept = json.loads(folder.attributes["config"])["keep"]
    names = [
        name
        for name, variable in job.variables.items()
        if name in kept or not variable.is_field or name.rpartition(".")[2] in FIRST_FIELDS
    ]
    return job if len(names) == len(job.variables) else job.keeping(names)


def _may_hide_a_wrapper(folder: Folder) -> bool:
    return folder.attributes["qcjax_version"] == "0.1.0"


def _another_sweep(folder: Folder, reason: str) -> InputError:
    return InputError(
        f"{folder.path} holds a different sweep: {reason}. "
        "Choose another path, or ask to overwrite it."
    )


def _points_at(factors: list[Factor], places: Int[np.ndarray, "factor point"]) -> Columns:
    points: Columns = {}
    for factor, own in zip(factors, places, strict=True):
        picks = [factor.part(slice(i, i + 1)).values() for i in own]
        points |= {name: np.concatenate([pick[name] for pick in picks]) for name in factor.names}
    return points


def _default_options(plan: Plan) -> dict[str, Tree]:
    arguments = list(inspect.signature(plan.function).parameters.values())[1:]
    unswept = (a for a in arguments if a.name not in plan.swept)
    return {a.name: a.default for a in unswept if a.default is not a.empty}


def _default_fields(module: Parametrised) -> Json:
    """Return the description of each default that the model, or a curve in it, has."""
    defaults = {}
    for field in dataclasses.fields(module):
        if isinstance(value := getattr(module, field.name), Parametrised):
            defaults[field.name] = _default_fields(value)
        elif field.name in parameter_fields(module) and field.default is not dataclasses.MISSING:
            defaults[field.name] = describe(field.default)
    return defaults


def _differences(old: Tree, new: Tree, default: Tree, path: str = "") -> Iterator[str]:
    """Yield each place where two descriptions differ, in words. What one lacks has its default."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            own = default.get(key) if isinstance(default, dict) else None
            yield from _differences(old.get(key, own), new.get(key, own), own, f"{path}.{key}")
    elif old != new and repr(old) != repr(new):  # NaN is not equal to itself.
        was, now = ("not set" if value is None else value for value in (old, new))
        yield f"{path[1:]} was {was} and is now {now}"


def _stored_list(folder: Folder, name: str, described: Tree) -> Vector | None:
    """Return the list that a config describes, if the store has it undamaged."""
    if not isinstance(described, dict):
        return _as_list(described)
    alike = [a for a in folder.arrays.values() if a.chunks.shape == (described.get("count"),)]
    for array in (None, *alike):
        with contextlib.suppress(OSError, EOFError, ValueError, RuntimeError):
            kept = (
                array.read(folder.path) if array else np.load(folder.path / LISTS / f"{name}.npy")
            )
            if describe(kept) == described:
                return kept
    return None


def _as_list(value: object) -> Vector | None:
    """Return the floats of a list or a vector, or None for anything else."""
    if isinstance(value, list | tuple):
        value = np.asarray(value) if all(isinstance(x, int | float) for x in value) else None
    is_vector = getattr(value, "ndim", 0) == 1 and np.asarray(value).dtype.kind == "f"
    return np.asarray(value, float) if is_vector else None


def _rounds_to(values: Vector, stored: Vector) -> bool:
    if values.shape != stored.shape:
        return False
    largest_log = np.abs(np.log(np.abs(stored[np.isfinite(stored) & (stored != 0)]))).max(initial=1)
    return np.allclose(values, stored, rtol=ROUNDING * largest_log, atol=0)
