"""Any sweep gets a picture, which is chosen to suit its design and its main variable."""

import functools
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qcjax.analysis.boundaries import boundary
from qcjax.config.loading import has_built_in_model, load_model
from qcjax.core.errors import InputError
from qcjax.fitting.records import SERIES_QUANTITIES
from qcjax.models.base import Model, require_model
from qcjax.plots import style
from qcjax.plots.figures import Panels, in_pyplot, legend_below
from qcjax.plots.style import is_listed, set_axis
from qcjax.plots.sweeps import (
    BELOW,
    MOST_LINES,
    boundaries,
    chosen_variable,
    label_of,
    mark_below,
    paint,
    regime_map,
    sweep_line,
    value_map,
)
from qcjax.plots.titles import sweep_title
from qcjax.sweeps.reading import open_result, recorded_config
from qcjax.sweeps.store_files import Json
from qcjax.sweeps.variables import code_names

MOST_PANELS = 6
MOST_DOTS = 20_000
STARTING_LEVEL = "starting level"


def sweep_figure(
    result: xr.Dataset | str | os.PathLike[str],
    model: Model | None = None,
    *,
    size: Sequence[float] | None = None,
) -> Figure:
    """Return the figure that `qcjax sweep` draws, with lettered panels, a title and one legend.

    It shows the main variable over the two longest axes, at the last time, with a panel for up to
    six values of the others. A map of regimes gets its boundary lines.

    Args:
        result: The result of `qcjax.sweep`, a selection from it, or the path of its store.
        model: The swept model, for the boundary lines. A built-in one need not be given.
        size: The width and the height, in inches.

    Raises:
        InputError: If the result has lost its attributes or is one point, or `size` is not two
            lengths.

    Examples:
        With `regimes` from the example of `qcjax.sweep`:

        >>> qc.plots.sweep_figure(regimes, size=(3.5, 4)).savefig("regimes.pdf")
    """
    result = open_result(Path(result)) if isinstance(result, str | os.PathLike) else result
    if not isinstance(result, xr.Dataset) or "design" not in recorded_config(result):
        raise InputError(
            f"this draws a sweep's Dataset with its attributes, not this {type(result).__name__}"
        )
    if model is not None:
        require_model(model)
    elif has_built_in_model(result):
        model = load_model(result)
    return draw_sweep(result, model, in_pyplot(size))


def draw_sweep(result: xr.Dataset, model: Model | None, panels: Panels) -> Figure:
    config = recorded_config(result)
    if config["summarise"] is not None:
        figure = _summary(
            result, [dim for dim in config["summarise"] if dim in result.dims], panels
        )
    else:
        figure = _points(result, model, config, panels)
    style.set_title(figure, sweep_title(result, config, model))
    return figure


def _points(result: xr.Dataset, model: Model | None, config: Json, panels: Panels) -> Figure:
    """Draw the main variable over the two longest axes, with a panel for each value of the others.

    With two loci, a variable of control has that of the workers' allele beside it. A threshold has
    its sensitivities.
    """
    data = chosen_variable(result, None)
    if config["function"] == "singular_strategies" and data.name == "z":
        data = data.assign_attrs(long_name="lowest singular strategy")
    dims = [dim for dim in config["design"] if dim in data.dims]
    if not dims:
        raise InputError(
            "this selection is a single point of the sweep, so there is nothing to draw"
        )
    if config["function"] == "evolve" and "start" in data.coords:
        data = data.rename(start=STARTING_LEVEL)
        dims = [STARTING_LEVEL if dim == "start" else dim for dim in dims]
    design = [dim for dim in dims if data.sizes[dim] > 1] or dims[:1]
    listed = [dim for dim in design if dim not in data.indexes]
    timed = data.sizes.get("time", 1) > 1 and len(design) == 1 and not listed
    longest = sorted(design, key=lambda dim: -data.sizes[dim])[:2]
    shown = listed[-1:] or ["time"] * timed + [dim for dim in design if dim in longest]

    # Of a result's own axes, the last time and the lowest equilibrium stand for the rest.
    own = {d: -1 if d == "time" else 0 for d in data.dims if d not in (*dims, *shown)}
    others = [dim for dim in dims if dim not in shown]
    shape = [data.sizes[dim] for dim in others]
    picks = np.linspace(0, int(np.prod(shape)) - 1, min(int(np.prod(shape)), MOST_PANELS)).round()

    twin = str(data.name).replace("control_", "worker_")
    beside = [twin] * (twin != data.name and twin in result)
    beside += [str(name) for name in result if str(name).startswith("sensitivities.")]
    variables = [data, *(chosen_variable(result, name) for name in beside)]
    figure, axes = panels(len(picks) * len(variables), 2 if len(variables) == 2 else 3)
    for ax, (pick, variable) in zip(axes, itertools.product(picks, variables), strict=True):
        position = dict(zip(others, np.unravel_index(int(pick), shape), strict=True))
        panel = variable.isel(own | position)
        fixed = {str(k): float(v) for k, v in panel.coords.items() if v.ndim == 0 and k != "colony"}
        title = [style.label(variable.name)] * (twin in beside)
        # The figure's title has the values that all panels share.
        shared = [k for k in result.coords if result[k].size == 1]
        title += [style.setting(k, v) for k, v in fixed.items() if k not in shared]
        ax.set_title(", ".join(title), fontsize="medium")
        if listed:
            _dots(ax, panel)
        elif _suits_lines(panel):
            sweep_line(panel.to_dataset(), str(panel.name), ax)
        else:
            _map(ax, panel.transpose(*shown))
            if config["function"] == "classify" and model is not None:
                _overlay_boundaries(ax, panel, model.replace(fixed))
    legend_below(figure, axes)
    return figure


def _suits_lines(panel: xr.DataArray) -> bool:
    return panel.ndim == 1 or (min(panel.shape) <= MOST_LINES and not code_names(panel.attrs))


def _map(ax: Axes, panel: xr.DataArray) -> None:
    if code_names(panel.attrs):
        regime_map(panel.to_dataset(), str(panel.name), ax)
    elif panel.name in (*SERIES_QUANTITIES, "z"):
        value_map(panel.to_dataset(), str(panel.name), ax, vmin=0, vmax=1)
    else:
        value_map(panel.to_dataset(), str(panel.name), ax)


def _overlay_boundaries(ax: Axes, panel: xr.DataArray, model: Model) -> None:
    """Draw the boundaries over a map, but not between listed values, where nothing was computed."""
    box = {str(dim): (float(panel[dim].min()), float(panel[dim].max())) for dim in panel.dims}
    if all(low < high and not is_listed(panel[dim]) for dim, (low, high) in box.items()):
        boundaries(boundary(model, box, ["invasion", "stability"]), ax)


def _dots(ax: Axes, panel: xr.DataArray) -> None:
    """Draw the points of a table or of draws, against their first two settings."""
    panel = panel[:MOST_DOTS].compute()
    settings = [
        panel[name] for name, values in panel.coords.items() if values.ndim and name != BELOW
    ]
    x, *others = settings or [panel[panel.dims[0]]]
    y, values, words = others[0] if others else panel, panel.to_numpy(), code_names(panel.attrs)
    set_axis(ax, "x", x.name, x.to_numpy().astype(float), x.attrs.get("meaning", ""))
    ax.set_ylabel(label_of(y))
    scatter = functools.partial(ax.scatter, s=30 if len(x) < 500 else 4, linewidths=0)
    if words:
        colours, patches = paint(values, words)
        scatter(x, y, c=colours)
        style.add_to_legend(ax, patches)
        if not others:
            codes = np.unique(values)
            ax.set_yticks(codes, [style.words(words[code]) for code in codes])
    elif others:
        ax.figure.colorbar(scatter(x, y, c=values), ax=ax, label=label_of(panel))
    else:
        scatter(x, values, color=style.BLUE)
    if BELOW in panel.coords:
        mark_below(ax, panel, x, y)


def _summary(result: xr.Dataset, along: list[str], panels: Panels) -> Figure:
    """Draw shares as stacked bars along the longest axis kept, averaged over any others."""
    names = sorted(
        map(str, result.data_vars), key=lambda k: (k == "status_share", k.endswith("_mean"))
    )
    data, (figure, (ax,)) = result[names[0]].compute(), panels(1)
    dim = max(along, key=data.sizes.__getitem__, default=None)
    if dim is None:
        data, dim = data.expand_dims("all points"), "all points"
    coded = names[0].removesuffix("_share")
    if data.sizes.get("time", 1) > 1:
        ax.set_title(style.setting("time", data.time[-1].item()), fontsize="medium")
    data = data.isel(time=-1) if "time" in data.dims else data
    data = data.mean([other for other in data.dims if other not in (dim, coded)]).sortby(data[dim])
    x = data[dim].to_numpy()
    if not names[0].endswith("_share"):
        words = f"mean of {style.symbol(names[0].removesuffix('_mean'))}"
        sweep_line(data.assign_attrs(long_name=words).to_dataset(name="mean"), ax=ax)
        return figure

    present = [str(code) for code in data[coded].to_numpy() if data.sel({coded: code}).any()]
    shares = data.sel({coded: present}).transpose(coded, dim).to_numpy()
    colours = [
        style.CODE_COLOURS.get(k, c) for k, c in zip(present, itertools.cycle(style.PALETTE))
    ]
    handles = [
        Patch(facecolor=colour, edgecolor="0.3", label=style.words(code))
        for code, colour in zip(present, colours, strict=True)
    ]
    if len(x) > 12 and not is_listed(x):
        ax.stackplot(x, shares, colors=colours)
    else:
        ticks = [style.value_words(dim, value) if along else "" for value in x]
        for share, top, colour in zip(shares, shares.cumsum(axis=0), colours, strict=True):
            ax.bar(ticks, share, bottom=top - share, color=colour, edgecolor="0.3")
    ax.set(xlabel=label_of(data[dim]), ylabel="share of points", ylim=(0, 1))
    style.add_to_legend(ax, handles)
    return figure
