"""A layout gives the shape of a sweep's result, and divides it into rectangular chunks."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from qcjax.compiling.settings import Effort
from qcjax.core.machine import usable_cores
from qcjax.core.status import Status
from qcjax.sweeps.factors import Columns, Factor, is_axis
from qcjax.sweeps.job import Job
from qcjax.sweeps.variables import Variable


class ChunkRule(NamedTuple):
    """A rule says how many chunks to aim for on each core, and limits the size of one chunk."""

    per_core: int
    fewest_points: int
    most_points: int
    most_bytes: int


# A chunk that stays in a CPU's cache is quickest, but a store would then have too many files.
CHUNK_RULES = {
    "memory": ChunkRule(4, 2**8, 2**17, 2**25),
    # Integrations vary in cost, so the cores finish together only with more chunks.
    "integration": ChunkRule(8, 2**8, 2**15, 2**25),
    "store": ChunkRule(16, 2**10, 2**20, 2**25),
    "gpu": ChunkRule(1, 2**18, 2**22, 2**27),
}
SLOW_POINTS = 2**16

# For each variable, along the last axis: a count of each code, or else a sum and its count.
Sums: TypeAlias = dict[str, Float[np.ndarray, "*cells sums"]]


@dataclasses.dataclass(frozen=True)
class Chunks:
    """This is a grid of the given shape, cut into blocks that are numbered in C order."""

    shape: tuple[int, ...]
    block: tuple[int, ...]

    @classmethod
    def of_size(cls, shape: Sequence[int], most_points: int) -> Self:
        """Return blocks of whole rows where they fit, and of nearly equal size where not."""
        block = []
        for length in reversed(shape):
            pieces = -(-length // max(most_points, 1))
            block.append(-(-length // pieces))
            most_points //= length
        return cls(tuple(shape), tuple(reversed(block)))

    @property
    def counts(self) -> tuple[int, ...]:
        """Return the number of blocks along each dimension."""
        return tuple(-(-n // size) for n, size in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, index: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(index, self.counts)))

    def region(self, index: int) -> tuple[slice, ...]:
        parts = zip(self.position(index), self.block, self.shape, strict=True)
        return tuple(slice(i * size, min((i + 1) * size, length)) for i, size, length in parts)


@dataclasses.dataclass(frozen=True)
class Chunk:
    """A chunk holds a block's results, and its settings along listed or drawn dimensions.

    Attributes:
        widening: The number of its points whose swings widen.
    """

    index: int
    variables: dict[str, Shaped[np.ndarray, "..."]]
    settings: Columns
    widening: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """A layout names the arrays of a result, and says how they are cut into chunks.

    Attributes:
        dims: The design's dimensions.
        chunks: Their lengths, and how they are cut.
        variables: What each point gives.
        settings: For each recorded column of a table or of draws, the dimension it runs along.
    """

    dims: tuple[str, ...]
    chunks: Chunks
    variables: dict[str, Variable]
    settings: dict[str, str]

    @classmethod
    def of(
        cls,
        job: Job,
        factors: list[Factor],
        keep: Sequence[str] | None,
        chunk_size: int | None,
        use: str,
    ) -> Self:
        """Return a sweep's layout. Without a chunk size, `use` chooses one of `CHUNK_RULES`."""
        shape = [len(factor) for factor in factors]
        if chunk_size is None:
            rule = CHUNK_RULES[use]
            share = max(
                -(-math.prod(shape) // (rule.per_core * usable_cores())), rule.fewest_points
            )
            point_bytes = sum(variable.bytes for variable in job.variables.values())
            # Points with many mates are slow, and a chunk is what an interruption loses.
            is_slow = use != "gpu" and (Effort.TIME_STEPS | Effort.SUMS_OVER_MATES) in job.work
            most_points = min(rule.most_points, SLOW_POINTS) if is_slow else rule.most_points
            chunk_size = min(share, most_points, max(rule.most_bytes // point_bytes, 1))
        settings = {
            name: factor.dim
            for factor in factors
            for name in factor.names
            if not is_axis(factor) and (keep is None or name in keep)
        }
        dims = tuple(factor.dim for factor in factors)
        return cls(dims, Chunks.of_size(shape, chunk_size), job.variables, settings)

    @property
    def points(self) -> int:
        return math.prod(self.chunks.shape)

    @property
    def bytes(self) -> int:
        settings = sum(8 * self.length(dim) for dim in self.settings.values())
        return settings + self.points * sum(v.bytes for v in self.variables.values())

    def length(self, dim: str) -> int:
        return self.chunks.shape[self.dims.index(dim)]

    def stretch(self, index: int, dim: str) -> slice:
        """Return the part of one dimension that a chunk covers."""
        return self.chunks.region(index)[self.dims.index(dim)]

    def parts(self, index: int, factors: list[Factor]) -> list[Factor]:
        """Return the part of each factor that a chunk covers."""
        return [f.part(at) for f, at in zip(factors, self.chunks.region(index), strict=True)]

    def position(self, index: int) -> dict[str, int]:
        """Return a chunk's place among the chunks along each dimension."""
        return dict(zip(self.dims, self.chunks.position(index), strict=True))

    def settings_of(self, index: int) -> list[str]:
        """Return the settings that a chunk records, as the first of the chunks that share them."""
        position = self.position(index)
        return [k for k, dim in self.settings.items() if sum(position.values()) == position[dim]]

    def sums(self, results: Mapping[str, Shaped[np.ndarray, "..."]], along: Sequence[str]) -> Sums:
        """Return the sums of a chunk's results over every dimension that is not in `along`."""
        axes = tuple(i for i, dim in enumerate(self.dims) if dim not in along)
        ok, sums = results["status"] == Status.OK.value, {}
        for name, values in results.items():
            if codes := self.variables[name].codes:
                parts = [np.sum(values == code.value, axis=axes) for code in codes]
            else:
                counted = ok.reshape(ok.shape + (1,) * (values.ndim - ok.ndim)) & ~np.isnan(values)
                parts = [np.sum(values, axes, dtype=float, where=counted), counted.sum(axes)]
            sums[name] = np.stack(parts, axis=-1).astype(float)
        return sums
