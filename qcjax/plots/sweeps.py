"""These functions draw sweeps as maps and lines, and the boundaries that are laid over maps."""

import numpy as np
import xarray as xr
from jaxtyping import Float, Real
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from qcjax.analysis.boundaries import Boundaries, stable_state_mask
from qcjax.analysis.regimes import Regime, classify
from qcjax.core.describe import USERS_PREFIX
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.parameters import meanings
from qcjax.core.status import Status
from qcjax.plots import style
from qcjax.plots.titles import model_title, sweep_title
from qcjax.sweeps.reading import recorded_config, without_inherited_codes
from qcjax.sweeps.run import sweep
from qcjax.sweeps.store_files import Json
from qcjax.sweeps.variables import code_names

# A larger map is sampled at every k-th point, and read a few rows at a time.
MOST_CELLS = 1000
MOST_READ = 2**24

HIDDEN_POINTS, HATCH = 200, "////"
LINES = {"invasion": "-", "stability": "--", "fold": ":"}
LINES |= {"control_invasion": "-", "worker_invasion": "--"}
MOST_POINTS = 20_000
MOST_LINES = 10
MAIN_NUMBERS = ("allele_frequency", "control_frequency", "value", "z", "mean_p", "invasion")
# What a verb's `value` or `z` is. The fields are its options.
MEANINGS = {
    ("critical_start", "value"): "critical starting frequency",
    ("evolve", "z"): "evolved level",
    ("growth_rate", "value"): "growth rate at the {locus} locus",
    ("selection_gradient", "value"): "selection gradient",
    ("singular_strategies", "z"): "singular strategy",
}
FAVOURED = {
    "invasion": "the allele invades",
    "stability": "the allele is stable",
    "control_invasion": "control invades",
    "worker_invasion": "the workers' allele invades",
}
# If thresholds differ in their direction, this coordinate is true where the allele needs less.
BELOW, MOST_MARKS = "favoured below", 25


def regime_map(result: xr.Dataset, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Colour a sweep over two axes by a coded variable: by default its regime, ending or verdict.

    Choose a plane of a larger sweep first, as in `result.sel(n=2)`. An axis of listed values, such
    as n = [1, 2, 10, 200], is drawn as separate columns of equal width.

    Raises:
        InputError: If the variable is unknown, holds numbers, or does not have two axes.

    Examples:
        With `regimes` from the example of `qcjax.sweep`:

        >>> ax = qc.plots.regime_map(regimes)
    """
    plane = _plane(chosen_variable(result, variable))
    if not code_names(plane.attrs):
        raise InputError(f"{plane.name} holds numbers, not codes: draw it with value_map")
    colours, patches = paint(plane.to_numpy(), code_names(plane.attrs))
    ax = _axes(ax, result)
    _draw(ax, plane, colours.transpose(1, 0, 2), {})
    style.add_to_legend(ax, patches)
    return ax


def value_map(result: xr.Dataset, variable: str, ax: Axes | None = None, **mesh: object) -> Axes:
    """Colour a sweep over two axes by a number. Failed points are white.

    Other keywords, such as `vmin` and `vmax`, go to `pcolormesh`.

    Raises:
        InputError: If the variable is unknown, or does not have two axes.

    Examples:
        With `regimes` from the example of `qcjax.sweep`:

        >>> ax = qc.plots.value_map(regimes, "invasion")
    """
    plane, ax = _plane(chosen_variable(result, variable)), _axes(ax, result)
    drawn = _draw(ax, plane, plane.to_numpy().astype(float).T, {"cmap": "viridis"} | mesh)
    ax.figure.colorbar(drawn, ax=ax, label=label_of(plane))
    if BELOW in plane.coords:
        few = thinned(plane, MOST_MARKS)
        mark_below(ax, few, *xr.broadcast(*(few[dim] for dim in few.dims)))
    return ax


def boundaries(found: Boundaries, ax: Axes | None = None) -> Axes:
    """Draw the result of `qcjax.boundary`, alone or over a regime map.

    Raises:
        InputError: If `found` is not the result of `qcjax.boundary`.

    Examples:
        With `found` from the example of `qcjax.boundary`:

        >>> ax = qc.plots.boundaries(found)
    """
    style.require_result(found, Boundaries, "boundary")
    ax, handles = style.axes(ax, model_title(found.model, found.box)), []
    for curve in found.curves:
        line = LINES.get(curve.criterion, "-.")
        name = style.as_text(curve.criterion)
        handles += ax.plot(*curve.points.T, line, color="black", linewidth=1.3, label=name)
        if curve.status != Status.OK:
            handles += ax.plot(*curve.points[[0, -1]].T, "kx", label="not followed further")
    if len(found.crossings):
        marker: style.Keywords = {"markerfacecolor": "white", "clip_on": False, "zorder": 4}
        handles += ax.plot(*found.crossings.T, "ko", label="crossing", **marker)
    (x, x_range), (y, y_range) = found.box.items()
    x, y = (style.label(name, meanings(found.model).get(name)) for name in (x, y))
    ax.set(xlabel=x, ylabel=y, xlim=x_range, ylim=y_range)
    style.add_to_legend(ax, handles)
    return ax


def hidden_states(found: Boundaries, ax: Axes | None = None) -> Axes:
    """Hatch the part of a boundary's box that has a stable mixed state outside coexistence.

    There the regime, which judges only the two pure states, does not tell the whole story. A patch
    that touches none of the folds in `found` can be missed if it is under 4% of the box across.

    Raises:
        InputError: If `found` is not the result of `qcjax.boundary`, or its model has two loci.

    Examples:
        With `found` from the example of `qcjax.boundary`:

        >>> ax = qc.plots.hidden_states(found)
    """
    style.require_result(found, Boundaries, "boundary")
    grid = {name: np.linspace(*ends, HIDDEN_POINTS) for name, ends in found.box.items()}
    regime = sweep(classify, found.model, grid, progress=False).regime
    hiding = np.isin(regime, [Regime.LOSS, Regime.BISTABLE, Regime.FIXATION])
    hidden = stable_state_mask(found, hiding)
    ax = style.axes(ax, model_title(found.model, found.box))
    if hidden.any():
        ax.contourf(
            *grid.values(), hidden.T, [0.5, 1.5], colors="white", alpha=0.5, hatches=[HATCH]
        )
        words = "with a stable mixed state"
        style.add_to_legend(
            ax, [Patch(facecolor="white", edgecolor="0.3", hatch=HATCH, label=words)]
        )
    return ax


def paint(
    codes: Real[np.ndarray, "*cells"], names: dict[int, str]
) -> tuple[Float[np.ndarray, "*cells 4"], list[Patch]]:
    """Return each cell's colour, and a legend's entry for each code that occurs."""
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
    """Return at most `most` evenly spaced points along each axis, loaded piece by piece."""
    steps = {dim: -(-size // most) for dim, size in data.sizes.items()}
    sample = data.isel({dim: slice(None, None, step) for dim, step in steps.items()})
    if data.size <= MOST_READ:
        return sample.compute()
    first = data.dims[0]
    rows = max(sample.sizes[first] * MOST_READ // data.size, 1)
    starts = range(0, sample.sizes[first], rows)
    pieces = [sample.isel({first: slice(i, i + rows)}).to_numpy().copy() for i in starts]
    return sample.copy(data=np.concatenate(pieces))


def _plane(data: xr.DataArray) -> xr.DataArray:
    """Return a variable over two ascending axes, thinned to what a picture can show."""
    data = data.squeeze(drop=True)
    if data.ndim != 2:
        advice = "choose with .sel" if data.ndim > 2 else "draw one with sweep_line"
        raise InputError(f"a map needs two axes, but {data.name} has {list(data.dims)}: {advice}")
    plane = thinned(data, MOST_CELLS)
    return plane.sortby([plane[dim] for dim in plane.dims])


def _draw(
    ax: Axes, plane: xr.DataArray, cells: Float[np.ndarray, "y x *colour"], mesh: style.Keywords
) -> QuadMesh:
    edges = [
        style.set_cells(
            ax, which, dim, plane[dim].to_numpy().astype(float), plane[dim].attrs.get("meaning", "")
        )
        for which, dim in zip("xy", plane.dims, strict=True)
    ]
    return ax.pcolormesh(*edges, cells, rasterized=True, **mesh)


def sweep_line(result: xr.Dataset, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw a variable of a sweep along its one axis: a number as a line, and a code as bands.

    A second axis of up to ten values gives a line for each. Listed values, such as
    n = [1, 2, 10, 200], are drawn as categories. Failed points are left out.

    Args:
        result: The result of `qcjax.sweep`, or a selection from it.
        variable: By default its regime, ending or verdict, or else its main number.
        ax: The axes to draw on.

    Raises:
        InputError: If the variable is unknown, or has too many axes.

    Examples:
        With `regimes` from the example of `qcjax.sweep`:

        >>> ax = qc.plots.sweep_line(regimes.sel(p=0), "invasion")
    """
    data = chosen_variable(result, variable)
    single = [dim for dim in data.dims if data.sizes[dim] == 1]
    # A lone point keeps one axis to be drawn along.
    data = data.squeeze(single[1:] if data.size == 1 else single, drop=True)
    along, *others = sorted(data.dims, key=lambda dim: -data.sizes[dim]) or [None]
    most_others = 0 if code_names(data.attrs) else 1
    if along is None or len(others) > most_others or data.size > MOST_LINES * data.sizes[along]:
        raise InputError(
            f"a line needs one axis, but {data.name} has {list(data.dims)}: choose with .sel, or "
            "draw two with regime_map or value_map"
        )
    data = thinned(data, MOST_POINTS)
    data, ax = data.sortby(data[along]).transpose(..., along), _axes(ax, result)
    x, meaning = data[along].to_numpy().astype(float), data[along].attrs.get("meaning", "")
    if code_names(data.attrs):
        _bands(ax, style.set_cells(ax, "x", along, x, meaning), data)
        return ax

    (style.set_cells if style.is_listed(x) else style.set_axis)(ax, "x", along, x, meaning)
    look: style.Keywords = {
        "marker": "o" if len(x) < 30 else "",
        "linestyle": "" if style.is_listed(x) else "-",
    }
    handles = []
    lines = [*data] if others else [data]
    for line, colour in zip(lines, style.line_colours(len(lines)), strict=True):
        (handle,) = ax.plot(x, line.to_numpy().astype(float), color=colour, **look)
        for name in others:
            handle.set_label(style.setting(name, float(line[name])))
            handles.append(handle)
    ax.set_ylabel(label_of(data))
    style.add_to_legend(ax, handles)
    if BELOW in data.coords:
        few = thinned(data, MOST_MARKS)
        mark_below(ax, few, few[along].broadcast_like(few), few)
    return ax


def mark_below(ax: Axes, data: xr.DataArray, x: xr.DataArray, y: xr.DataArray) -> None:
    """Mark the places of those thresholds below which the allele is favoured."""
    below = data[BELOW].to_numpy()
    look: style.Keywords = {"markerfacecolor": "white", "label": "below it instead"}
    style.add_to_legend(ax, ax.plot(x.to_numpy()[below], y.to_numpy()[below], "kv", **look))


def _axes(ax: Axes | None, result: xr.Dataset) -> Axes:
    return ax or style.axes(None, sweep_title(result, recorded_config(result)))


def _bands(ax: Axes, edges: Float[np.ndarray, " edges"], codes: xr.DataArray) -> None:
    """Draw a row for each code that occurs, filled where it holds."""
    names, values = code_names(codes.attrs), codes.to_numpy()
    present = np.array([code for code in sorted(names) if code in values])
    colours = paint(values, names)[0]
    cells = np.where((values == present[:, None])[..., None], colours, 1.0)
    ax.pcolormesh(edges, np.arange(len(present) + 1) - 0.5, cells, rasterized=True)
    ax.set_yticks(range(len(present)), [style.words(names[code]) for code in present])
    ax.set_ylabel(label_of(codes))


def chosen_variable(result: xr.Dataset, variable: str | None) -> xr.DataArray:
    """Return the named variable or the main one, with a `long_name` if its own says little."""
    if not isinstance(result, xr.Dataset):
        raise InputError(f"this draws the Dataset of a sweep, not a {type(result).__name__}")
    if variable is not None and variable not in result.data_vars:
        raise unknown_name("variable", variable, map(str, result.data_vars))
    result = without_inherited_codes(result)
    data = result[variable or _main_variable(result)]
    config = recorded_config(result)
    if config.get("function") == "threshold":
        return _threshold(result, data, config["options"])
    if words := MEANINGS.get((config.get("function", ""), str(data.name))):
        return data.assign_attrs(long_name=words.format_map(config["options"]))
    return data


def _threshold(result: xr.Dataset, data: xr.DataArray, options: Json) -> xr.DataArray:
    """Return a threshold labelled with the side on which the allele is favoured, or its slope."""
    name, criterion = str(data.name), str(options["criterion"]).removeprefix(USERS_PREFIX)
    words = f"threshold of {style.symbol(options['parameter'])} for {style.words(criterion)}"
    if name.startswith("sensitivities."):
        by = style.symbol(name.removeprefix("sensitivities."))
        return data.assign_attrs(long_name=f"slope of the threshold by {by}")
    if name != "value":
        return data
    if "direction" in result:
        signs = thinned(result.direction, MOST_POINTS if data.ndim == 1 else MOST_CELLS)
        above, below = bool((signs > 0).any()), bool((signs < 0).any())
        favoured = FAVOURED.get(criterion, "that is positive")
        words += f"\n({favoured} {'above' if above else 'below'} it)" * (above or below)
        data = data.assign_coords({BELOW: result.direction < 0}) if above and below else data
    return data.assign_attrs(long_name=words)


def label_of(data: xr.DataArray) -> str:
    """Return the axis label for a variable or a coordinate."""
    return data.attrs.get("long_name") or style.label(data.name, data.attrs.get("meaning"))


def _main_variable(result: xr.Dataset) -> str:
    """Return the name of a code other than the status, or else of the function's main number."""
    names = sorted(map(str, result.data_vars), key=lambda name: name.endswith("status"))
    coded = [k for k in names if code_names(result[k].attrs) and not k.endswith("status")]
    return next(name for name in (*coded, *MAIN_NUMBERS, *names) if name in names)
