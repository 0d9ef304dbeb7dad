"""This draws equilibria along one parameter, in lines that show whether they are stable."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from qcjax.analysis.boundaries import branches
from qcjax.analysis.regimes import Fate, classify
from qcjax.compiling.calls import compiled
from qcjax.core.parameters import meanings
from qcjax.models.base import Model
from qcjax.plots import style
from qcjax.plots.titles import model_title


def bifurcation(
    model: Model, parameter: str, bracket: Sequence[float], ax: Axes | None = None
) -> Axes:
    """Draw every equilibrium as a parameter varies: solid where stable, and dashed where not.

    Raises:
        InputError: If the model has two loci, the parameter is unknown, or the bracket reaches an
            invalid model.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> ax = qc.plots.bifurcation(model, "r_mut", (0.85, 0.88))
    """
    found, ax = branches(model, parameter, bracket), style.axes(ax, model_title(model, [parameter]))
    for branch in found:
        solid_or_dashed(ax, *branch)

    values = np.linspace(bracket[0], bracket[1], 801)
    fate = _fates(model, parameter, values)
    solid_or_dashed(ax, values, np.zeros_like(values), np.asarray(fate.invasion) < 0)
    solid_or_dashed(ax, values, np.ones_like(values), np.asarray(fate.stability) > 0)

    ax.set(
        xlabel=style.label(parameter, meanings(model).get(parameter)),
        ylabel=style.label("allele_frequency"),
        xlim=tuple(bracket),
    )
    kinds = [
        Line2D([], [], label=k, **stability_line(k == "stable")) for k in ("stable", "unstable")
    ]
    style.add_to_legend(ax, kinds)
    return ax


@compiled
def _fates(model: Model, parameter: str, values: Float[np.ndarray, " value"]) -> Fate:
    return jax.vmap(lambda value: classify(model.replace({parameter: value})))(values)


def solid_or_dashed(
    ax: Axes, x: style.Axis, y: style.Axis, stable: Bool[np.ndarray, " points"]
) -> None:
    """Draw a line that is solid where it is stable, and dashed where it is not."""
    changes = [0, *(np.flatnonzero(np.diff(stable)) + 1), len(x)]
    for first, last in itertools.pairwise(changes):
        ax.plot(x[first : last + 1], y[first : last + 1], **stability_line(stable[first]))


def stability_line(stable: bool) -> style.Keywords:
    """Return the style of a line of stable states, or of unstable ones."""
    return (
        {"color": style.BLUE, "linestyle": "-"}
        if stable
        else {"color": style.VERMILION, "linestyle": "--"}
    )
