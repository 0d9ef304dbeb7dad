"""Today's code beside the releases, each in its own process. As a script, it is such a process."""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from timing import verdict

ROOT = Path(__file__).parents[2]
GRADIENTS = ("gradient", "gradient-ten", "gradient-power-ten")
# The least rate of each sweep, over that of a release. One within noise of it is no slower.
TARGETS = {"518efce": {"B": 1}, "0ba959d": dict.fromkeys(["A", "C", "D", *GRADIENTS], 0.95)}
SECONDS_EACH = 8


@contextlib.contextmanager
def both_versions(release: str) -> Iterator[dict[str, Path]]:
    """A folder with a copy of that commit and one of today's, with their Python compiled."""
    with tempfile.TemporaryDirectory() as folder:
        versions = {name: Path(folder, name) for name in (release, "now")}
        versions[release].mkdir()
        archive = subprocess.check_output(["git", "archive", release, "qcjax"], cwd=ROOT)
        subprocess.run(["tar", "-xC", versions[release]], input=archive, check=True)
        shutil.copytree(ROOT / "qcjax", versions["now"] / "qcjax")
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield versions


def rates_against_release() -> dict[str, Any]:
    """The best time of each version, in alternate runs so that both meet the same noise."""
    rows, verdicts = {}, []
    for release, targets in TARGETS.items():
        with both_versions(release) as versions:
            for name, target in targets.items():
                rows[name] = row = _in_turn(name, [*versions.values()])
                print(f"  {name}, in {release} and now: {row}")
                before, now = row["seconds"]
                verdicts.append(verdict(f"{name}, rate / the release's", before / now, target))
                if name in GRADIENTS:
                    before, now = row["compiling"]
                    verdicts.append(verdict("its compiling / that", now / before, 0.5, True))
    return {"rows": rows, "verdicts": verdicts}


def _in_turn(name: str, folders: list[Path]) -> dict[str, list[float]]:
    """Run one sweep in a new process for each version, with nothing cached."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        processes = []
        for folder in folders:
            own = {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
            started = subprocess.Popen([sys.executable, __file__], env=os.environ | own, **pipes)
            processes.append(stack.enter_context(started))
            _ask(started, "imports")
        runs: list[list[list[float]]] = []
        while len(runs) < 4 or np.sum(runs[1:], axis=(0, 1))[0] < SECONDS_EACH:
            runs.append([_ask(process, name) for process in processes])
    seconds, means = np.min(runs, axis=0).T
    compiling = (np.array(runs)[0, :, 0] - seconds).round(1)
    return {"seconds": seconds.tolist(), "compiling": compiling.tolist(), "means": means.tolist()}


def _ask(process: Any, name: str) -> list[float]:
    print(name, file=process.stdin, flush=True)
    return [float(word) for word in process.stdout.readline().split()]


def _sweeps() -> dict[str, Callable[[], Any]]:
    import workloads as w

    def gradient(problem: w.Problem) -> Any:
        return w.sweep(w.with_gradient, problem.model, w.GRID, start=problem.start).value_1_1

    return {
        "imports": lambda: np.array(callable(w.qc.simulate)),
        "A": functools.partial(w.trajectories, w.SHORT),
        "B": functools.partial(w.trajectories, w.LONG),
        "C": w.regimes,
        "D": w.thresholds,
        "gradient": functools.partial(gradient, w.SHORT),
        "gradient-ten": functools.partial(gradient, w.TEN_MATES),
        "gradient-power-ten": functools.partial(gradient, w.CURVED_TEN),
    }


if __name__ == "__main__":
    sweeps = _sweeps()
    for line in sys.stdin:
        began = time.perf_counter()
        result = sweeps[line.strip()]()
        print(time.perf_counter() - began, float(result.mean()), flush=True)
