"""How a big batch is run on a CPU: what is fused, and how many points advance together."""

from collections.abc import Callable, Collection
from typing import Any

import jax

from qcjax.core.effort import Effort
from qcjax.kernels.fusion import LONGEST_BODY, Limits, fuse, is_one_kernel

# By the first kind of work that the function declares. A fused step should stay in cache, sums
# over many mates take many small kernels, a search waits for its slowest lane, and a formula wants
# long vectors.
LANES = {Effort.TIME_STEPS: 64, Effort.SUMS_OVER_MATES: 128, Effort.ROOT_SEARCH: 512}
LANES_OTHERWISE = 2048
# A formula is fused if it fits in one plain kernel, on any device.
FORMULA = Limits(LONGEST_BODY, LONGEST_BODY, slots=120)
# XLA defaults to 256-bit vectors even on a processor that has wider ones.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def lanes_for(work: Collection[Effort]) -> int:
    return next((lanes for kind, lanes in LANES.items() if kind in work), LANES_OTHERWISE)


def fused_if_short(function: Callable[..., Any], *arguments: Any) -> Any:
    if is_one_kernel(jax.make_jaxpr(function)(*arguments).jaxpr, FORMULA):
        return fuse(function, FORMULA, arguments)
    return function(*arguments)
