"""Pictures of a plane of two parameters."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from qcjax.analysis.boundaries import Boundaries
from qcjax.analysis.mixed import equilibria
from qcjax.analysis.regimes import Regime, classify
from qcjax.core.errors import InputError
from qcjax.core.parameters import meanings
from qcjax.core.status import Status
from qcjax.plots import style
from qcjax.plots.scales import set_cells
from qcjax.plots.variables import chosen_variable, label_of
from qcjax.sweeps.run import sweep
from qcjax.sweeps.variables import code_names

# A larger map is sampled at every k-th point, and read a few rows at a time.
MOST_CELLS = 1000
MOST_READ = 2**24

HIDDEN_POINTS, HATCH = 200, "////"
LINES = {"invasion": "-", "stability": "--", "fold": ":"}
LINES |= {"control_invasion": "-", "worker_invasion": "--"}


def regime_map(result: xr.Dataset, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Colour a sweep over two axes by a coded variable: by default its regime, ending or verdict.

    Choose a plane of a larger sweep first, as in `result.sel(n=2)`. An axis of listed values, such
    as n = [1, 2, 10, 200], is drawn as separate columns of equal width.
    """
    plane = _plane(chosen_variable(result, variable))
    if not code_names(plane.attrs):
        raise InputError(f"{plane.name} holds numbers, not codes: draw it with value_map")
    colours, patches = paint(plane.to_numpy(), code_names(plane.attrs))
    ax = style.axes(ax)
    _draw(ax, plane, colours.transpose(1, 0, 2))
    style.add_to_legend(ax, patches, loc=_plainest_corner(plane.to_numpy()))
    return ax


def value_map(result: xr.Dataset, variable: str, ax: Axes | None = None, **mesh: Any) -> Axes:
    """Colour a sweep over two axes by a number. Failed points are white.

    Other keywords, such as `vmin` and `vmax`, go to `pcolormesh`.
    """
    plane, ax = _plane(chosen_variable(result, variable)), style.axes(ax)
    drawn = _draw(ax, plane, plane.to_numpy().astype(float).T, **{"cmap": "viridis"} | mesh)
    ax.figure.colorbar(drawn, ax=ax, label=label_of(plane))
    return ax


def boundaries(found: Boundaries, ax: Axes | None = None) -> Axes:
    """Draw the result of `qcjax.boundary`, alone or over a regime map."""
    ax, handles = style.axes(ax), []
    for curve in found.curves:
        line = LINES.get(curve.criterion, "-.")
        name = style.as_text(curve.criterion)
        handles += ax.plot(*curve.points.T, line, color="black", linewidth=1.3, label=name)
        if curve.status != Status.OK:
            handles += ax.plot(*curve.points[[0, -1]].T, "kx", label="not followed further")
    if len(found.crossings):
        marker: Any = {"markerfacecolor": "white", "clip_on": False, "zorder": 4}
        handles += ax.plot(*found.crossings.T, "ko", label="crossing", **marker)
    (x, x_range), (y, y_range) = found.box.items()
    x, y = (style.label(name, meanings(found.model).get(name)) for name in (x, y))
    ax.set(xlabel=x, ylabel=y, xlim=x_range, ylim=y_range)
    style.add_to_legend(ax, handles)
    return ax


def hidden_states(found: Boundaries, ax: Axes | None = None) -> Axes:
    """Hatch the part of a boundary's box that has a stable mixed state outside coexistence.

    There the regime, which judges only the two pure states, does not tell the whole story.
    """
    grid = {name: np.linspace(*ends, HIDDEN_POINTS) for name, ends in found.box.items()}
    regime = sweep(classify, found.model, grid, keep="regime", progress=False).regime
    stable = sweep(equilibria, found.model, grid, keep="stable", progress=False).stable
    hidden = stable.any("equilibrium") & regime.isin(
        [Regime.LOSS, Regime.BISTABLE, Regime.FIXATION]
    )
    ax = style.axes(ax)
    if hidden.any():
        ax.contourf(
            *grid.values(), hidden.T, [0.5, 1.5], colors="white", alpha=0.5, hatches=[HATCH]
        )
        words = "with a stable mixed state"
        style.add_to_legend(
            ax, [Patch(facecolor="white", edgecolor="0.3", hatch=HATCH, label=words)]
        )
    return ax


def paint(codes: np.ndarray, names: dict[int, str]) -> tuple[np.ndarray, list[Patch]]:
    """A colour for each code, and a legend's entry for each that occurs."""
    colours, patches = np.ones((*codes.shape, 4)), []
    for code, name in names.items():
        if np.any(codes == code):
            colour = style.CODE_COLOURS.get(name, style.PALETTE[code % len(style.PALETTE)])
            colours[codes == code] = to_rgba(colour)
            # A few neutral cells only lie on a boundary, and are too few to see.
            if name != "NEUTRAL" or np.mean(codes == code) > 0.005:
                patches.append(Patch(facecolor=colour, edgecolor="0.3", label=style.words(name)))
    return colours, patches


def thinned(data: xr.DataArray, most: int) -> xr.DataArray:
    """At most `most` evenly spaced points along each axis, loaded piece by piece."""
    steps = {dim: -(-size // most) for dim, size in data.sizes.items()}
    sample = data.isel({dim: slice(None, None, step) for dim, step in steps.items()})
    if data.size <= MOST_READ:
        return sample.compute()
    first = data.dims[0]
    rows = max(sample.sizes[first] * MOST_READ // data.size, 1)
    starts = range(0, sample.sizes[first], rows)
    pieces = [sample.isel({first: slice(i, i + rows)}).to_numpy().copy() for i in starts]
    return sample.copy(data=np.concatenate(pieces))


def _plainest_corner(codes: np.ndarray) -> str:
    """Where a legend hides the least."""

    def changes(corner: str) -> int:
        flipped = codes[:: -1 if "right" in corner else 1, :: -1 if "upper" in corner else 1]
        patch = flipped[: len(codes) * 2 // 5 + 1, : codes.shape[1] * 2 // 5 + 1]
        return int(np.sum(patch != patch[0, 0]))

    return min(["upper right", "lower left", "upper left", "lower right"], key=changes)


def _plane(data: xr.DataArray) -> xr.DataArray:
    data = data.squeeze(drop=True)
    if data.ndim != 2:
        advice = "choose with .sel" if data.ndim > 2 else "draw one with sweep_line"
        raise InputError(f"a map needs two axes, but {data.name} has {list(data.dims)}: {advice}")
    plane = thinned(data, MOST_CELLS)
    return plane.sortby([plane[dim] for dim in plane.dims])


def _draw(ax: Axes, plane: xr.DataArray, cells: np.ndarray, **mesh: Any) -> Any:
    edges = [
        set_cells(
            ax, which, dim, plane[dim].to_numpy().astype(float), plane[dim].attrs.get("meaning", "")
        )
        for which, dim in zip("xy", plane.dims, strict=True)
    ]
    return ax.pcolormesh(*edges, cells, rasterized=True, **mesh)
