"""`qcjax fit` checks a config, reads its data and fits them. A dry run stops before the fit."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from qcjax.cli import fit_report
from qcjax.cli.invocation import MAIN_FILES, Invocation
from qcjax.cli.outputs import Outputs
from qcjax.config.families import Family, check_targets, families, fit_section, tells_story
from qcjax.config.objects import build_model
from qcjax.config.readings import Reading, data_files, read_targets
from qcjax.fitting.target import Target
from qcjax.models.base import acts_in_queen, allocates

SUMMARY, DATA, LEFT_OUT = MAIN_FILES["fit"], "data.csv", "left_out.csv"
DRY_RUN = "dry run: nothing was fitted"


def run(invocation: Invocation, data: Path | None, dry_run: bool) -> None:
    section, folder, source = fit_section(invocation.config), invocation.folder, invocation.source
    model = build_model(invocation.config.model)
    planned, has_story = families(model, section), tells_story(model, section)
    needed = ["treated"] * acts_in_queen(model) + ["gynes"] * allocates(planned[0].model)
    inputs = data_files(section.targets, source) | ({data} if data else set())
    tables = [_spare(name, folder, inputs) for name in (DATA, LEFT_OUT)]
    results = [] if dry_run else [*fit_report.RESULTS, invocation.figure]
    said: list[str] = []

    def say(text: object) -> None:
        said.append(str(text))
        print(text, flush=True)

    if dry_run and (folder / fit_report.ESTIMATES).exists():
        _targets(read_targets(section.targets, source, data, say, needed), planned, dry_run)
        print(f"{DRY_RUN} or written, as {folder} holds a fit. Choose another --out to see {DATA}.")
        return
    # Mappings are tried one after another, so what a dry run wrote is replaced unasked.
    names = [*results, SUMMARY, *tables]
    outputs = Outputs(folder, names, invocation.overwrite, replaceable=_from_dry_run(folder))

    readings = read_targets(section.targets, source, data, say, needed)
    targets = _targets(readings, planned, dry_run)
    if dry_run:
        say(DRY_RUN)
    else:
        fit_report.report(planned, section, targets, has_story, outputs, say)
    _write_readings(readings, tables, outputs)
    outputs.text(SUMMARY, "\n".join(said) + "\n")
    outputs.finish()


def _targets(readings: list[Reading], planned: list[Family], dry_run: bool) -> list[Target]:
    """Return the checked targets. A dry run passes over data that can only be shown."""
    targets = [reading.target() for reading in readings if not (dry_run and reading.refusal)]
    if len(targets) == len(readings):
        check_targets(planned, targets)
    return targets


def _spare(name: str, folder: Path, inputs: Iterable[Path]) -> str:
    """Return this name, or another if the user's own data file has it."""
    path = folder / name
    is_input = path.exists() and any(file.exists() and file.samefile(path) for file in inputs)
    return _spare(f"fit_{name}", folder, inputs) if is_input else name


def _from_dry_run(folder: Path) -> set[str]:
    """Return the files that a dry run wrote, unless they have been changed since."""
    summary = folder / SUMMARY
    if not summary.is_file() or not summary.read_bytes().rstrip().endswith(DRY_RUN.encode()):
        return set()
    written = (path for name in (DATA, LEFT_OUT, SUMMARY) for path in folder.glob(f"*{name}"))
    return {path.name for path in written if path.stat().st_mtime <= summary.stat().st_mtime}


def _write_readings(readings: list[Reading], names: list[str], outputs: Outputs) -> None:
    several = sum(not reading.table.empty for reading in readings) > 1
    used, left_out = [r.table for r in readings], [r.left_out for r in readings]
    for name, tables in zip(names, (used, left_out), strict=True):
        if filled := {i: table for i, table in enumerate(tables) if not table.empty}:
            table = pd.concat(filled, names=["target"]).reset_index("target", drop=not several)
            outputs.table(name, table)
