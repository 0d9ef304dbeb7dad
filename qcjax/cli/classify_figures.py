"""`qcjax classify` draws these on request. A verdict alone does not wait for their imports."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qcjax as qc
from qcjax.config.keys import within
from qcjax.config.plans import default_box
from qcjax.config.schema import Bifurcation
from qcjax.fitting.efficiency import efficiency_parameter, needs
from qcjax.models.base import with_named
from qcjax.models.response import Efficiency
from qcjax.plots.figures import panels
from qcjax.plots.style import add_to_legend, set_title
from qcjax.plots.titles import UNUSED_BY_STEPS, model_title


def equilibria_figure(model: qc.Model, efficiency: Efficiency | None) -> Figure:
    """Draw the equilibria along the efficiency, over the model's own value and the thresholds.

    An allele that changes no efficiency is drawn along its own level.
    """
    movable, name = efficiency_parameter(model, efficiency) if efficiency else (model, "z_mutant")
    own, (figure, (ax,)) = float(movable.parameters[name]), panels(1)
    if efficiency is None:
        bracket = default_box(model)[name]
    else:
        marks = [own, *(float(need.root) for need in needs(model).values())]
        low, high = np.nanmin(marks), np.nanmax(marks)
        # A tilt is about 0 and may be negative, while an efficiency must stay above 0.
        margin = max(0.2 * (high - low), 0.01 * (1.0 if efficiency.curve else own))
        bracket = low - margin if efficiency.curve else max(low - margin, low / 2), high + margin
    qc.plots.bifurcation(movable, name, bracket, ax)
    _mark_model(ax, own)
    set_title(figure, model_title(model, [name]))
    return figure


def _mark_model(ax: Axes, value: float) -> None:
    add_to_legend(ax, [ax.axvline(value, color="0.5", linestyle=":", label="this model")])


def steps_figure(model: qc.Model, along: Bifurcation) -> Figure:
    figure, axes = panels(2)
    with within("classify.evolved_level"):
        qc.plots.evolved_level(model, along.parameter, along.bracket, axes[1])
    qc.plots.pairwise_invasibility(model, axes[0])
    own = float(with_named(model, [along.parameter]).parameters[along.parameter])
    if along.bracket[0] <= own <= along.bracket[1]:
        _mark_model(axes[1], own)
    set_title(figure, model_title(model, UNUSED_BY_STEPS) + ", additive steps")
    return figure
