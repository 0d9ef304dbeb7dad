"""The wait for a first answer, here and in a release. As a script, it makes one call in Python."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

RELEASE = "0ba959d"
ROOT = Path(__file__).parents[2]
ROUNDS = 2
# The runs of a task in their order, and the most that each may take of the release's time.
TARGETS = {"nothing cached": 0.6, "second time": 0.4, "a value edited": 0.4}

# Each config's command, and an edit to it.
COMMANDS = {
    "classify": ("classify", "end = 1.3", "end = 1.5"),
    "small_effects": ("classify", "K = 4.0", "K = 3.0"),
    "boundary": ("boundary", "exponent = 1.8", "exponent = 1.9"),
    "nests": ("fit", "n = 2", "n = 3"),
    "sweep": ("sweep", "exponent = 3.0", "exponent = 2.5"),
}
CALLS = ("simulate", "equilibria", "gradient", "fit to a series")

# From a task's name, its folder and whether it is edited, to the arguments of Python.
Arguments = Callable[[str, Path, bool], list[str]]


def commands() -> dict[str, Any]:
    """Best seconds for a whole command, imports and drawing included."""
    return _against_release(tuple(COMMANDS), _command)


def python_calls() -> dict[str, Any]:
    """Best seconds for a process that imports qcjax and makes one call."""
    return _against_release(
        CALLS, lambda call, folder, is_edited: [__file__, call, "1.6" if is_edited else "1.5"]
    )


def _against_release(tasks: tuple[str, ...], arguments: Arguments) -> dict[str, Any]:
    import numpy as np
    from release import both_versions
    from timing import verdict

    rows = {}
    with both_versions(RELEASE) as versions:
        for task in tasks:
            rounds = [
                [_runs(source, task, arguments) for source in versions.values()]
                for _ in range(ROUNDS)
            ]
            rows[task] = dict(zip(versions, np.min(rounds, axis=0).round(2).tolist(), strict=True))
            print(f"  {task}: {rows[task]}", flush=True)

    before, now = np.sum([list(row.values()) for row in rows.values()], axis=0)
    verdicts = [
        verdict(f"{run}, summed / the release's", float(ratio), target, at_most=True)
        for (run, target), ratio in zip(TARGETS.items(), now / before, strict=True)
    ]
    return {"rows": rows, "verdicts": verdicts}


def _runs(source: Path, task: str, arguments: Arguments) -> list[float]:
    """Return the seconds of each of a task's runs, which begin with an empty cache of their own."""
    # An installed package has its bytecode, so each version may write its own.
    environment = {k: v for k, v in os.environ.items() if not re.search("CACHE|BYTECODE", k)}
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        # Matplotlib's list of fonts is no cache of ours, so it stays where it is.
        environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": cache}
        environment |= {"MPLCONFIGDIR": str(source / "matplotlib")}
        for is_edited in (False, False, True):
            with tempfile.TemporaryDirectory() as folder:
                command = [sys.executable, *arguments(task, Path(folder), is_edited)]
                began = time.perf_counter()
                subprocess.run(
                    command, env=environment, cwd=folder, check=True, capture_output=True
                )
                seconds.append(time.perf_counter() - began)
    return seconds


def _command(name: str, folder: Path, is_edited: bool) -> list[str]:
    command, old, new = COMMANDS[name]
    if name == "nests":
        shutil.copy(ROOT / "docs" / "nests.csv", folder)
        page = (ROOT / "docs" / "lab_sheet.md").read_text("utf-8")
        config = re.findall(r'title="nests.toml"\n(.*?)```', page, re.DOTALL)[0]
    else:
        config = (ROOT / "configs" / f"{name}.toml").read_text("utf-8")
    assert old in config, f"the edit of {name} would change nothing"
    (folder / "config.toml").write_text(config.replace(old, new) if is_edited else config, "utf-8")
    return ["-m", "qcjax", command, "config.toml"]


def _answer(call: str, r1: float) -> object:
    import jax

    import qcjax as qc
    from qcjax.curves import Linear

    model = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, r1), dominance="recessive")

    def frequency(values: dict[str, float]) -> jax.Array:
        return qc.simulate(model.replace(values), [50, 200], 0.1).allele_frequency[0]

    if call == "fit to a series":
        synthetic = [0.24, 0.27, 0.42, 0.78, 0.97]
        series = qc.targets.Series([5, 10, 20, 40, 60], allele_frequency=synthetic, start=0.2)
        return qc.fit(model, ["r_z.end"], [series]).estimates
    if call == "gradient":
        return jax.block_until_ready(jax.grad(frequency)({"p_z.start": 0.2, "r_z.end": r1}))
    return jax.block_until_ready(frequency({}) if call == "simulate" else qc.equilibria(model))


if __name__ == "__main__":
    _answer(sys.argv[1], float(sys.argv[2]))
