"""What a gradient costs, in solves."""

import functools
from typing import Any

from timing import timed, verdict
from workloads import (
    CURVED_TEN,
    GRID,
    SHORT,
    final_frequency,
    sweep,
    with_gradient,
    with_sixteen_slopes,
)


def gradients() -> dict[str, Any]:
    """A's result and its gradient in 4 parameters and in 16, and in 4 on A-power-ten."""
    rows, verdicts = {}, []
    for problem, targets in [
        (SHORT, {with_gradient: 8, with_sixteen_slopes: 12}),
        (CURVED_TEN, {with_gradient: 8}),
    ]:
        for function in (final_frequency, *targets):
            run = functools.partial(sweep, function, problem.model, GRID, start=problem.start)
            name = f"{function.__name__}, n = {problem.mates}"
            seconds, compiling = rows[name] = timed(run, budget=4)[:2]
            print(f"  {name:<32}{seconds:.3f} s, compile {compiling:.1f} s")
            if function is final_frequency:
                one_solve = seconds
            else:
                verdicts.append(verdict("solves", seconds / one_solve, targets[function], True))
    return {"rows": rows, "verdicts": verdicts}
