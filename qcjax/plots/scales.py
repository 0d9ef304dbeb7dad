"""The axis for a swept parameter: linear, logarithmic, or a row of categories."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import make_interp_spline

from qcjax.plots import style

# With a gap of more than this share of the axis, its values are a list and not a range.
WIDEST_GAP = 0.12
MOST_TICKS = 10


def is_geometric(values: np.ndarray) -> bool:
    if len(values) <= 3 or not np.all(values > 0):
        return False
    ratios = values[1:] / values[:-1]
    return bool(np.allclose(ratios, ratios[0]) and values.max() > 10 * values.min())


def is_listed(values: Any) -> bool:
    """Whether they are so few or so uneven that nothing should be drawn between them."""
    values = np.unique(np.asarray(values, float))
    places = np.log(values) if is_geometric(values) else values
    return len(values) > 1 and bool(np.diff(places).max() > WIDEST_GAP * np.ptp(places))


def set_axis(ax: Axes, which: str, name: Any, values: np.ndarray, meaning: str = "") -> None:
    """Label an axis, and make it logarithmic if its values are."""
    scale = "log" if is_geometric(values) else "linear"
    ax.set(**{f"{which}label": style.label(name, meaning), f"{which}scale": scale})


def set_cells(ax: Axes, which: str, name: Any, values: np.ndarray, meaning: str = "") -> np.ndarray:
    """Set up an axis with a cell for each of these ascending values, and return the cells' edges.

    Listed values get cells of equal width. The axis still has their own units, so that what is
    drawn over it passes through the right places.
    """
    set_axis(ax, which, name, values, meaning)
    if not is_listed(values):
        low, high = values[:-1], values[1:]
        middles = np.sqrt(low * high) if is_geometric(values) else (low + high) / 2
        return np.concatenate([values[:1], middles, values[-1:]])
    places = np.arange(len(values))
    to_place, to_value = (
        make_interp_spline(*pair, k=1) for pair in [(values, places), (places, values)]
    )
    getattr(ax, f"set_{which}scale")("function", functions=(to_place, to_value))
    ticks = values[np.unique(np.linspace(0, len(values) - 1, MOST_TICKS).round().astype(int))]
    getattr(ax, f"set_{which}ticks")(ticks, [style.value_words(name, value) for value in ticks])
    edges = to_value(np.arange(len(values) + 1) - 0.5)
    ax.set(**{f"{which}lim": edges[[0, -1]]})
    for edge in edges[1:-1] if len(values) <= MOST_TICKS else ():
        (ax.axvline if which == "x" else ax.axhline)(edge, color="white", linewidth=3)
    return edges
