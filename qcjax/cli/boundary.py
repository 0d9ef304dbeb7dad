"""`qcjax boundary` traces the boundaries between regimes, and draws them over a map."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
from matplotlib.axes import Axes

import qcjax as qc
from qcjax import plots
from qcjax.cli.invocation import MAIN_FILES, Invocation
from qcjax.config.keys import within
from qcjax.config.objects import about_model, build_model
from qcjax.config.plans import plan_boundary
from qcjax.config.schema import Bifurcation
from qcjax.models.base import with_named
from qcjax.plots.boundary_panels import draw_plane
from qcjax.plots.figures import panels
from qcjax.plots.style import setting

TABLE = MAIN_FILES["boundary"]


def run(invocation: Invocation) -> None:
    config = invocation.config
    model = build_model(config.model)
    trace = plan_boundary(config.boundary, model)
    outputs = invocation.outputs([TABLE, invocation.figure])
    bifurcation = config.boundary.bifurcation
    figure, axes = panels(1 if bifurcation is None else 2)
    # One is traced while XLA compiles the other.
    with ThreadPoolExecutor(1) as pool:
        drawing = bifurcation and pool.submit(_draw_bifurcation, model, bifurcation, axes[1])
        with about_model("boundary"):
            found = trace()
    if drawing:
        drawing.result()
    print(found)

    parts = [(curve.criterion, curve.status, curve.points) for curve in found.curves]
    parts += [("crossing", qc.Status.OK, point[None]) for point in found.crossings]
    rows = [
        (criterion, number, *point, status.name)
        for number, (criterion, status, points) in enumerate(parts)
        for point in points
    ]
    outputs.table(TABLE, pd.DataFrame(rows, columns=["criterion", "curve", *found.box, "status"]))

    draw_plane(found, figure, axes)
    if bifurcation is not None:
        values = with_named(model, found.box).parameters
        held = (setting(k, float(values[k])) for k in found.box if k != bifurcation.parameter)
        axes[1].set_title(", ".join(held), fontsize="medium")
    outputs.figure(figure)
    outputs.finish()


def _draw_bifurcation(model: qc.Model, along: Bifurcation, ax: Axes) -> None:
    with within("boundary.bifurcation"):
        plots.bifurcation(model, along.parameter, along.bracket, ax)
