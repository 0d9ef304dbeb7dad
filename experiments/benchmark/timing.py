"""How everything here is timed."""

import random
import statistics
import time
import timeit
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import psutil

CORES = (
    len(psutil.Process().cpu_affinity())
    if hasattr(psutil.Process, "cpu_affinity")
    else psutil.cpu_count()
)


class Timing(NamedTuple):
    """The best of the repeats, and the first call's excess over it: mostly compiling."""

    seconds: float
    compile_seconds: float
    result: Any


def timed(function: Callable[[], Any], repeats: int = 20, budget: float = 2.0) -> Timing:
    """Repeats stop early once they have used `budget` seconds."""
    times: list[float] = []
    while len(times) < 2 or (len(times) <= repeats and sum(times[1:]) < budget):
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return Timing(min(times[1:]), max(times[0] - min(times[1:]), 0.0), result)


def timed_in_turn(functions: Sequence[Callable[[], Any]], budget: float = 30.0) -> list[float]:
    """The median seconds of each. They take turns, so that all meet the same noise.

    The order is shuffled, so that none always finds the caches as a rival left them.
    """
    seconds: list[list[float]] = [[] for _ in functions]
    order = random.Random(0)
    while len(seconds[0]) < 5 or sum(map(sum, seconds)) < budget:
        for i in order.sample(range(len(functions)), len(functions)):
            seconds[i].append(timeit.timeit(functions[i], "gc.enable()", number=1))
    return [statistics.median(own) for own in seconds]


def on_all_cores(function: Callable[[Any], Any], pieces: Any) -> list[Any]:
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(function, pieces))


def verdict(what: str, ratio: float, target: float, at_most: bool = False) -> dict[str, Any]:
    met = bool(ratio <= target if at_most else ratio >= target)
    aim = f"{'at most' if at_most else 'at least'} {target:g}"
    print(f"  => {what}: {ratio:.3g} (target: {aim}) {'met' if met else 'MISSED'}", flush=True)
    return {"what": what, "ratio": ratio, "target": aim, "met": met}
