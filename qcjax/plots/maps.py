"""Pictures of a plane of two parameters."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from qcjax.analysis.boundaries import Boundaries
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.parameters import meanings
from qcjax.core.status import Status
from qcjax.plots import style
from qcjax.sweeps.variables import code_names

# A larger map is sampled at every k-th point, and read a few rows at a time.
MOST_CELLS = 1000
MOST_READ = 2**24

LINES = {"invasion": "-", "stability": "--", "fold": ":"}
LINES |= {"control_invasion": "-", "worker_invasion": "--"}


def regime_map(result: xr.Dataset, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Colour a sweep over two axes by a coded variable: by default its regime, ending or verdict.

    Choose a plane of a larger sweep first, as in `result.sel(n=2)`.
    """
    plane = _plane(result, variable or next(iter(coded_variables(result)), "regime"))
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
    plane, ax = _plane(result, variable), style.axes(ax)
    drawn = _draw(ax, plane, plane.to_numpy().astype(float).T, **{"cmap": "viridis"} | mesh)
    ax.figure.colorbar(drawn, ax=ax, label=style.label(variable))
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


def coded_variables(result: xr.Dataset) -> list[str]:
    variables = result.data_vars.items()
    return [str(k) for k, v in variables if code_names(v.attrs) and not str(k).endswith("status")]


def paint(codes: np.ndarray, names: dict[int, str]) -> tuple[np.ndarray, list[Patch]]:
    """A colour for each code, and a legend's entry for each that occurs."""
    colours, patches = np.ones((*codes.shape, 4)), []
    for code, name in names.items():
        if np.any(codes == code):
            colour = style.CODE_COLOURS.get(name, style.PALETTE[code % len(style.PALETTE)])
            colours[codes == code] = to_rgba(colour)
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


def set_axis(ax: Axes, which: str, name: Any, values: np.ndarray, meaning: str = "") -> None:
    """Label an axis, and make it logarithmic if its values are."""
    ratios = values[1:] / values[:-1] if len(values) > 3 and np.all(values > 0) else np.ones(1)
    geometric = np.allclose(ratios, ratios[0]) and values.max() > 10 * values.min() > 0
    ax.set(
        **{
            f"{which}label": style.label(name, meaning),
            f"{which}scale": "log" if geometric else "linear",
        }
    )


def _plainest_corner(codes: np.ndarray) -> str:
    """Where a legend hides the least."""

    def changes(corner: str) -> int:
        flipped = codes[:: -1 if "right" in corner else 1, :: -1 if "upper" in corner else 1]
        patch = flipped[: len(codes) * 2 // 5 + 1, : codes.shape[1] * 2 // 5 + 1]
        return int(np.sum(patch != patch[0, 0]))

    return min(["upper right", "lower left", "upper left", "lower right"], key=changes)


def _plane(result: xr.Dataset, variable: str) -> xr.DataArray:
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"a map is drawn from the Dataset of a sweep, not a {type(result).__name__}"
        )
    if variable not in result.data_vars:
        raise unknown_name("variable", variable, map(str, result.data_vars))
    plane = result[variable].squeeze(drop=True)
    if plane.ndim != 2:
        raise InputError(
            f"a map needs two axes, but {variable} has {list(plane.dims)}: choose with .sel"
        )
    plane = thinned(plane, MOST_CELLS)
    return plane.sortby([plane[dim] for dim in plane.dims])


def _draw(ax: Axes, plane: xr.DataArray, cells: np.ndarray, **mesh: Any) -> Any:
    edges = []
    for which, dim in zip("xy", plane.dims, strict=True):
        values = plane[dim].to_numpy().astype(float)
        set_axis(ax, which, dim, values, plane[dim].attrs.get("meaning", ""))
        logarithmic = getattr(ax, f"get_{which}scale")() == "log"
        middles = (
            np.sqrt(values[1:] * values[:-1]) if logarithmic else (values[1:] + values[:-1]) / 2
        )
        edges.append(np.concatenate([values[:1], middles, values[-1:]]))
    return ax.pcolormesh(*edges, cells, rasterized=True, **mesh)
