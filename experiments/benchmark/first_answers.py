"""The wait for a first answer, here and in release 0.1.0. As a script, it times one process."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

CALLS = ("simulate", "equilibria", "gradient", "fit to a series")
MATES = (2, 3, 10)
ROUNDS = 3


def first_answers() -> dict[str, Any]:
    """Best seconds for two mates with imports, for 3 and 10 next, and for a second process."""
    from release import both_versions
    from timing import verdict

    rows = {}
    with both_versions() as versions:
        release, today = versions.values()
        for call in CALLS:
            runs = [_round(release, today, call, today / f"{call} {i}") for i in range(ROUNDS)]
            rows[call] = {
                name: [min(seconds) for seconds in zip(*(run[name] for run in runs), strict=True)]
                for name in runs[0]
            }
            print(f"  {call}: {rows[call]}", flush=True)

    ratios = [[a / b for a, b in zip(r["now"], r["0.1.0"], strict=True)] for r in rows.values()]
    first, other = sum(row[0] for row in ratios) / len(ratios), max(max(r[1:]) for r in ratios)
    verdicts = [
        verdict("first answer / 0.1.0, mean", first, 0.5, at_most=True),
        verdict("another n / 0.1.0, worst", other, 0.15, at_most=True),
    ]
    return {"rows": rows, "verdicts": verdicts}


def _round(release: Path, today: Path, call: str, cache: Path) -> dict[str, list[float]]:
    return {
        "0.1.0": _process(release, call, MATES, cache),
        "now": _process(today, call, MATES, cache),
        "again": _process(today, call, MATES[:1], cache),
    }


def _process(source: Path, call: str, mates: tuple[int, ...], cache: Path) -> list[float]:
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(cache)}
    command = [sys.executable, __file__, call, *map(str, mates)]
    return json.loads(subprocess.check_output(command, env=environment))


def _answer(call: str, n: int) -> object:
    import jax

    import qcjax as qc
    from qcjax.curves import Linear

    model = qc.WorkerSterility(n=n, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="recessive")

    def frequency(values: dict[str, float]) -> jax.Array:
        return qc.simulate(model.replace(values), [50, 200], 0.1).allele_frequency[0]

    if call == "fit to a series":
        synthetic = [0.24, 0.27, 0.42, 0.78, 0.97]
        series = qc.targets.Series([5, 10, 20, 40, 60], allele_frequency=synthetic, start=0.2)
        return qc.fit(model, ["r_z.end"], [series]).estimates
    if call == "gradient":
        return jax.block_until_ready(jax.grad(frequency)({"p_z.start": 0.2, "r_z.end": 1.5}))
    return jax.block_until_ready(frequency({}) if call == "simulate" else qc.equilibria(model))


if __name__ == "__main__":
    seconds = []
    for mates in sys.argv[2:]:
        began = time.perf_counter()
        _answer(sys.argv[1], int(mates))
        seconds.append(round(time.perf_counter() - began, 3))
    print(json.dumps(seconds))
