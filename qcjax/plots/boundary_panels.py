"""The figure of a plane's boundaries has the regimes behind them, and any hidden mixed states."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qcjax.analysis.boundaries import Boundaries
from qcjax.analysis.regimes import classify
from qcjax.models.base import genetics_of
from qcjax.plots import style
from qcjax.plots.figures import in_pyplot, legend_below
from qcjax.plots.sweeps import boundaries, hidden_states, regime_map
from qcjax.plots.titles import model_title
from qcjax.sweeps.run import sweep

BACKGROUND_POINTS = 400


def boundary_figure(found: Boundaries, *, size: Sequence[float] | None = None) -> Figure:
    """Return the figure that `qcjax boundary` draws: the curves, over a map of the regimes.

    Args:
        found: The result of `qcjax.boundary`.
        size: The width and the height, in inches.

    Raises:
        InputError: If `found` is not the result of `qcjax.boundary`, or `size` is not two lengths.

    Examples:
        With `found` from the example of `qcjax.boundary`:

        >>> figure = qc.plots.boundary_figure(found, size=(5, 4))
    """
    style.require_result(found, Boundaries, "boundary")
    figure, axes = in_pyplot(size)(1)
    draw_plane(found, figure, axes)
    return figure


def draw_plane(found: Boundaries, figure: Figure, axes: list[Axes]) -> None:
    """Draw the plane on the first of these axes, and give the figure its legend and its title."""
    if genetics_of(found.model).loci == 1:
        grid = {name: np.linspace(*ends, BACKGROUND_POINTS) for name, ends in found.box.items()}
        regime_map(sweep(classify, found.model, grid, progress=False), ax=axes[0])
    if any(curve.criterion == "fold" for curve in found.curves):
        hidden_states(found, axes[0])
    boundaries(found, axes[0])
    legend_below(figure, axes)
    style.set_title(figure, model_title(found.model, found.box))
