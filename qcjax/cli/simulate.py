"""`qcjax simulate` follows one model, or a scenario, and writes the trajectory."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import qcjax as qc
from qcjax import plots
from qcjax.cli.invocation import MAIN_FILES, Invocation
from qcjax.cli.outputs import Outputs
from qcjax.config.keys import within
from qcjax.config.objects import build_model
from qcjax.config.plans import plan_scenario, plan_simulation
from qcjax.plots.figures import panels
from qcjax.plots.paths import chain_title, quantities_of
from qcjax.plots.style import set_title
from qcjax.plots.titles import model_title

TABLE = MAIN_FILES["simulate"]
# With fewer times than this, the figure follows the path between them as well.
FEW_TIMES, PATH_TIMES = 20, 401


def run(invocation: Invocation) -> None:
    config, names = invocation.config, [TABLE, invocation.figure]
    if config.scenario is None:
        model = build_model(config.model)
        simulation, outputs = plan_simulation(config.simulate, model), invocation.outputs(names)
        _one_model(simulation, model, outputs)
    else:
        scenario, outputs = plan_scenario(config.scenario), invocation.outputs(names)
        _successive_mutations(scenario, outputs)
    outputs.finish()


def _one_model(simulation: Callable[..., qc.Trajectory], model: qc.Model, outputs: Outputs) -> None:
    with within("simulate"):
        result = simulation()
        _require_success(qc.Status(int(result.status)))
    quantities = quantities_of(result)
    columns = {"time": result.times} | {name: getattr(result, name) for name in quantities}
    if result.colonies is not None and result.colony_types is not None:
        columns |= zip(result.colony_types, np.asarray(result.colonies).T, strict=True)
    table = pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    print(table.iloc[[0, -1], : 1 + len(quantities)].drop_duplicates().to_string(index=False))
    outputs.table(TABLE, table)

    path = result
    if len(result.times) < FEW_TIMES:
        path = simulation(times=np.linspace(0, result.times[-1], PATH_TIMES), colonies=False)
    figure, axes = panels(2 if path.gyne_share is None else 3)
    if path.gyne_share is not None:
        plots.trajectory(path, "gyne_share", axes[2])
    if not isinstance(model, qc.TwoLocusModel):
        plots.trajectory(path, "allele_frequency", axes[0])
        plots.trajectory(path, "mean_p", axes[1])
    else:
        plots.trajectory(path, ax=axes[0])
        plots.frequency_plane(path, axes[1])
    set_title(figure, model_title(model))
    outputs.figure(figure)


def _successive_mutations(scenario: Callable[[], qc.Chain], outputs: Outputs) -> None:
    # The chain prints its own warnings.
    with within("scenario"), warnings.catch_warnings(action="ignore", category=UserWarning):
        chain = scenario()
        _require_success(chain.status)
    print(chain)
    columns = {name: getattr(chain, name) for name in ("stage", "allele_frequency", "mean_p")}
    outputs.table(TABLE, pd.DataFrame({"time": chain.times} | columns))
    figure, (ax,) = panels(1)
    plots.chain(chain, ax)
    set_title(figure, chain_title(chain))
    outputs.figure(figure)


def _require_success(status: qc.Status) -> None:
    if status != qc.Status.OK:
        raise qc.InputError(f"{status.message} ({status.name})")
