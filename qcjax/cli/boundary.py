"""qcjax boundary"""

from pathlib import Path

import numpy as np
import pandas as pd

import qcjax as qc
from qcjax import plots
from qcjax.cli.outputs import FIGURE, Outputs, model_title, panels
from qcjax.config.objects import build_model, within
from qcjax.config.plans import boundary_arguments
from qcjax.config.schema import load

TABLE = "boundaries.csv"
BACKGROUND_POINTS = 400


def run(path: Path, out: Path | None, overwrite: bool) -> None:
    config = load(path)
    model = build_model(config.model)
    outputs = Outputs(path, out, [TABLE, FIGURE], overwrite)
    bifurcation = config.boundary.bifurcation
    figure, axes = panels(1 if bifurcation is None else 2)
    with within("boundary"):
        found = qc.boundary(model, **boundary_arguments(config, model))
    if bifurcation is not None:
        with within("boundary.bifurcation"):
            plots.bifurcation(model, bifurcation.parameter, bifurcation.bracket, axes[1])
    print(found)

    parts = [(curve.criterion, curve.status, curve.points) for curve in found.curves]
    parts += [("crossing", qc.Status.OK, point[None]) for point in found.crossings]
    rows = [
        (criterion, number, *point, status.name)
        for number, (criterion, status, points) in enumerate(parts)
        for point in points
    ]
    outputs.table(TABLE, pd.DataFrame(rows, columns=["criterion", "curve", *found.box, "status"]))

    if model._genetics.loci == 1:
        grid = {name: np.linspace(*ends, BACKGROUND_POINTS) for name, ends in found.box.items()}
        plots.regime_map(qc.sweep(qc.classify, model, grid, progress=False), ax=axes[0])
    plots.boundaries(found, axes[0])
    figure.suptitle(model_title(model, found.box))
    outputs.figure(figure)
    outputs.finish()
