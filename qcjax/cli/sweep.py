"""`qcjax sweep` runs a sweep into a store, and `qcjax export` writes a store as one file."""

import json
import sys
from pathlib import Path

import xarray as xr

import qcjax as qc
from qcjax.cli.invocation import Invocation
from qcjax.cli.outputs import FIGURES
from qcjax.config.keys import within
from qcjax.config.objects import build_model
from qcjax.config.sweeps import plan_sweep
from qcjax.plots.figures import panels
from qcjax.plots.sweep_panels import draw_sweep
from qcjax.sweeps.cluster import connect
from qcjax.sweeps.exports import csv_rows
from qcjax.sweeps.folder import Folder
from qcjax.sweeps.reading import STORE_NAME, count_widening, open_result

TABLE = "result.csv"
SPREADSHEET_ROWS = 1_048_575


def run(
    invocation: Invocation,
    data: Path | None,
    device: str,
    precision: str | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    config, overwrite, figure = invocation.config, invocation.overwrite, invocation.figure
    model = build_model(config.model)
    store = Folder(invocation.folder / STORE_NAME)
    recorded = store.attributes["config"] if store.is_store and not overwrite else ""
    section = config.sweep.model_copy(update={} if precision is None else {"precision": precision})
    sweep = plan_sweep(section, model, invocation.source, data, print, recorded)

    # The table and the figure beside a finished store are its own, and are left as they are.
    again = not overwrite and store.is_store and bool(store.attributes.get("complete"))
    names = [
        name for name in (TABLE, figure) if not (again and (store.path.parent / name).exists())
    ]
    outputs = invocation.outputs(names)

    if overwrite:
        # An interrupted run must not leave the old sweep's table and figure beside the new store.
        for name in (TABLE, *FIGURES.values()):
            (outputs.folder / name).unlink(missing_ok=True)

    with connect(scheduler, workers) as client, within("sweep"):
        where = {"store": store.path, "device": device, "client": client, "progress": True}
        try:
            result = sweep(**where, overwrite=overwrite)
        except (KeyboardInterrupt, OSError):
            if store.is_store:
                hint = ", without --overwrite," if overwrite else ""
                print(f"Finished chunks are kept: the same command{hint} resumes.", file=sys.stderr)
            raise
    if again:
        print(f"{store.path} already holds this sweep; --overwrite computes it again")
    _report(result, store.path)

    if TABLE in names and csv_rows(result) <= SPREADSHEET_ROWS:
        qc.export(result, outputs.folder / TABLE, overwrite=True)
        outputs.written.append(TABLE)
    elif TABLE in names:
        print(
            f"too many rows for a spreadsheet: 'qcjax export {store.path} FILE.csv' writes them all"
        )
    if figure in names:
        outputs.figure(draw_sweep(result, model, panels))
    outputs.finish()


def run_export(store: Path, file: Path, overwrite: bool) -> None:
    result = open_result(store)
    qc.export(result, file, overwrite=overwrite)
    if not result.attrs["complete"]:
        print("this sweep is not finished: its remaining points have the status UNFINISHED")
    print(f"wrote {file}")


def _report(result: xr.Dataset, store: Path) -> None:
    failures = json.loads(result.attrs["failures"])
    print(
        f"{store}: computed on {result.attrs['device']}; {sum(failures.values()):,} points failed"
    )
    for name, count in failures.items():
        print(f"  {count:,} {name}: {qc.Status[name].message}")
    if widening := count_widening(result):
        print(f"at {widening:,} points the swings widen until an allele is rarer than 1e-30")
