"""qcjax simulate"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import qcjax as qc
from qcjax import plots
from qcjax.cli.outputs import FIGURE, Outputs, model_title, panels
from qcjax.config.objects import build_model, within
from qcjax.config.plans import scenario_arguments, simulate_arguments
from qcjax.config.schema import Config, Scenario, load

TABLE = "trajectory.csv"


def run(path: Path, out: Path | None, overwrite: bool) -> None:
    config = load(path)
    outputs = Outputs(path, out, [TABLE, FIGURE], overwrite)
    if config.scenario is None:
        _one_model(config, outputs)
    else:
        _successive_mutations(config.scenario, outputs)
    outputs.finish()


def _one_model(config: Config, outputs: Outputs) -> None:
    model = build_model(config.model)
    with within("simulate"):
        result = qc.simulate(model, **simulate_arguments(config))
        _require_success(qc.Status(int(result.status)))
    quantities = plots.paths.quantities_of(result)
    columns = {"time": result.times} | {name: getattr(result, name) for name in quantities}
    if result.colonies is not None and result.colony_types is not None:
        columns |= zip(result.colony_types, np.asarray(result.colonies).T, strict=True)
    table = pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    print(table.iloc[[0, -1], : 1 + len(quantities)].drop_duplicates().to_string(index=False))
    outputs.table(TABLE, table)

    figure, axes = panels(2)
    if model._genetics.loci == 1:
        plots.trajectory(result, "allele_frequency", axes[0])
        plots.trajectory(result, "mean_p", axes[1])
    else:
        plots.trajectory(result, ax=axes[0])
        plots.frequency_plane(result, axes[1])
    figure.suptitle(model_title(model))
    outputs.figure(figure)


def _successive_mutations(section: Scenario, outputs: Outputs) -> None:
    # The chain prints its own warnings.
    with within("scenario"), warnings.catch_warnings(action="ignore", category=UserWarning):
        chain = qc.scenario(**scenario_arguments(section))
        _require_success(chain.status)
    print(chain)
    columns = {name: getattr(chain, name) for name in ("stage", "allele_frequency", "mean_p")}
    outputs.table(TABLE, pd.DataFrame({"time": chain.times} | columns))
    figure, (ax,) = panels(1)
    plots.chain(chain, ax)
    outputs.figure(figure)


def _require_success(status: qc.Status) -> None:
    if status != qc.Status.OK:
        raise qc.InputError(f"{status.message} ({status.name})")
