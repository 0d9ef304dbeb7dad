"""qcjax simulate"""

import warnings

import numpy as np
import pandas as pd

import qcjax as qc
from qcjax import plots
from qcjax.cli.outputs import Outputs
from qcjax.cli.request import MAIN_FILES, Request
from qcjax.config.keys import within
from qcjax.config.objects import build_model
from qcjax.config.plans import scenario_arguments, simulate_arguments
from qcjax.config.schema import Config, Scenario
from qcjax.plots.figures import panels
from qcjax.plots.style import model_title

TABLE = MAIN_FILES["simulate"]
# With fewer times than this, the figure follows the path between them as well.
FEW_TIMES, PATH_TIMES = 20, 401


def run(request: Request) -> None:
    config = request.config
    outputs = request.outputs([TABLE, request.figure])
    if config.scenario is None:
        _one_model(config, outputs)
    else:
        _successive_mutations(config.scenario, outputs)
    outputs.finish()


def _one_model(config: Config, outputs: Outputs) -> None:
    model = build_model(config.model)
    with within("simulate"):
        arguments = simulate_arguments(config)
        result = qc.simulate(model, **arguments)
        _require_success(qc.Status(int(result.status)))
    quantities = plots.paths.quantities_of(result)
    columns = {"time": result.times} | {name: getattr(result, name) for name in quantities}
    if result.colonies is not None and result.colony_types is not None:
        columns |= zip(result.colony_types, np.asarray(result.colonies).T, strict=True)
    table = pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    print(table.iloc[[0, -1], : 1 + len(quantities)].drop_duplicates().to_string(index=False))
    outputs.table(TABLE, table)

    path = result
    if len(result.times) < FEW_TIMES:
        arguments.update(times=np.linspace(0, result.times[-1], PATH_TIMES), colonies=False)
        path = qc.simulate(model, **arguments)
    figure, axes = panels(2)
    if model._genetics.loci == 1:
        plots.trajectory(path, "allele_frequency", axes[0])
        plots.trajectory(path, "mean_p", axes[1])
    else:
        plots.trajectory(path, ax=axes[0])
        plots.frequency_plane(path, axes[1])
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
