"""Count what a compiled program does, from the text of XLA's optimised form of it."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

ARITHMETIC = {"add", "subtract", "multiply", "divide", "sqrt", "rsqrt"}
# These only name or arrange buffers, and launch nothing.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
READS_A_PART = {"gather", "slice", "dynamic-slice"}
# The position of the values that are written, in an operation that writes in place.
WRITES_A_PART = {"scatter": 2, "dynamic-update-slice": 1}


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    operands: list[str]
    attributes: str

    def arrays(self) -> list[tuple[int, int]]:
        """The elements and the bytes of each array in its result."""
        found = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        sizes = [(math.prod(map(int, re.findall(r"\d+", dims))), bits) for bits, dims in found]
        return [(size, size * int(bits or 8) // 8) for size, bits in sizes]

    @property
    def bytes(self) -> int:
        return sum(size for _, size in self.arrays())

    def attribute(self, pattern: str) -> str | None:
        found = re.search(pattern, self.attributes)
        return found and found[1]

    def called(self, key: str = "(?:calls|to_apply)") -> str | None:
        return self.attribute(rf"{key}=%([\w.-]+)")

    @property
    def trips(self) -> int:
        """Of a loop. It is 0 if the host has to ask after each whether to go on."""
        return int(self.attribute(r'known_trip_count":\{"n":"(\d+)') or 0)

    @property
    def window(self) -> int:
        return math.prod(map(int, (self.attribute(r"window=\{size=([\dx]+)") or "1").split("x")))


@dataclasses.dataclass
class Program:
    """Costs are arrays of three numbers: launches, bytes moved and floating-point operations."""

    text: str
    unknown_trips: int = 0

    def __post_init__(self) -> None:
        blocks = re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", self.text, re.M | re.S)
        self.entry = re.search(r"^ENTRY %(\S+)", self.text, re.M)[1]
        self.blocks = {name: list(_instructions(block)) for name, block in blocks}
        self.named = {each.name: each for block in self.blocks.values() for each in block}

    def cost(self, block: str) -> np.ndarray:
        """A loop whose length is not known counts `unknown_trips` times."""
        total = np.zeros(3)
        for each in self.blocks[block]:
            if each.opcode == "while":
                total += self.cost(each.called("body")) * (each.trips or self.unknown_trips)
            elif each.opcode == "call":
                total += self.cost(each.called())
            elif each.opcode not in FREE:
                total += [1, self._traffic(each), self._flops(each)]
        return total

    def within(self, block: str) -> Iterator[Instruction]:
        """The block's instructions, and those of all that it calls."""
        for each in self.blocks[block]:
            yield each
            if inner := each.called("(?:calls|to_apply|body)"):
                yield from self.within(inner)

    def waiting_loops(self, block: str | None = None) -> list[Instruction]:
        """The innermost of the loops that wait for the host."""
        loops = [x for x in self.within(block or self.entry) if x.opcode == "while" and not x.trips]
        return [loop for loop in loops if not self.waiting_loops(loop.called("body"))]

    def _traffic(self, kernel: Instruction) -> int:
        """Every byte that it reads or writes counts once, as if there were no cache."""
        if kernel.opcode != "fusion":
            return kernel.bytes + sum(self.named[name].bytes for name in kernel.operands)
        body = self.blocks[kernel.called()]
        in_place = [each for each in body if each.opcode in WRITES_A_PART]
        moved = kernel.bytes + sum(self._read(x, body) for x in body if x.opcode == "parameter")
        for each in in_place:
            moved += self.named[each.operands[WRITES_A_PART[each.opcode]]].bytes - each.bytes
        return moved

    def _read(self, array: Instruction, body: list[Instruction]) -> int:
        def by(user: Instruction) -> int:
            if user.opcode == "bitcast":
                return self._read(user, body)
            if user.operands[0] == array.name and user.opcode in (*READS_A_PART, *WRITES_A_PART):
                return user.bytes if user.opcode in READS_A_PART else 0
            return array.bytes

        users = [each for each in body if array.name in each.operands]
        return min(sum(map(by, users)), array.bytes) if users else array.bytes

    def _flops(self, each: Instruction) -> float:
        if each.opcode in ARITHMETIC:
            return each.arrays()[0][0] * each.shape.startswith("f")
        if each.opcode == "dot":
            axis = int(each.attribute(r"lhs_contracting_dims=\{(\d)"))
            lengths = re.search(r"\[([\d,]+)", self.named[each.operands[0]].shape)[1].split(",")
            return 2 * each.arrays()[0][0] * int(lengths[axis])
        if not each.called():
            return 0
        repeats = 1
        if each.opcode == "reduce":
            repeats = self.named[each.operands[0]].arrays()[0][0]
        elif each.opcode == "reduce-window":
            repeats = each.arrays()[0][0] * each.window
        return repeats * sum(map(self._flops, self.blocks[each.called()]))


def _instructions(block: str) -> Iterator[Instruction]:
    pattern = r"^\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([a-z-]+)\((.*?)\)(.*)"
    for name, shape, opcode, operands, attributes in re.findall(pattern, block, re.M):
        yield Instruction(name, shape, opcode, re.findall(r"%([\w.-]+)", operands), attributes)
