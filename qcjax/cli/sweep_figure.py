"""Choose and draw a picture for any sweep."""

import itertools
import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qcjax as qc
from qcjax import plots
from qcjax.cli.outputs import model_title, panels
from qcjax.fitting.records import SERIES_QUANTITIES
from qcjax.plots import style
from qcjax.plots.maps import coded_variables, paint, set_axis, thinned
from qcjax.sweeps.variables import code_names

MOST_PANELS = 6
MOST_DOTS = 20_000
STARTING_LEVEL = "starting level"
MAIN_VARIABLES = ("allele_frequency", "control_frequency", "value", "z", "mean_p", "invasion")
# For each verb of small steps: its main variable, and what a picture calls it.
SMALL_STEPS = {
    "selection_gradient": ("value", "selection gradient"),
    "singular_strategies": ("z", "lowest singular strategy"),
    "evolve": ("z", "evolved level"),
}


def draw(result: xr.Dataset, model: qc.Model) -> Figure:
    config = json.loads(result.attrs["config"])
    if config["summarise"] is not None:
        figure = _summary(result, config["summarise"])
    else:
        figure = _points(result, model, config)
    ignored = ["dominance", "z_resident", "z_mutant"] * (config["function"] in SMALL_STEPS)
    title = model_title(model, varying=[*_swept(config), *ignored])
    if config["function"] == "evolve" and not {"start", "z_resident"} & {*_swept(config)}:
        start = config["options"]["start"]
        title += f", from $z$ = {model.parameters['z_resident'] if start is None else start:g}"
    figure.suptitle(title)
    return figure


def _points(result: xr.Dataset, model: qc.Model, config: dict[str, Any]) -> Figure:
    """The main variable over the two longest axes, with a panel for each value of the others.

    With two loci, a variable of control has that of the workers' allele beside it.
    """
    numbers = [name for name in (*MAIN_VARIABLES, *result.data_vars) if name in result.data_vars]
    data = result[[*coded_variables(result), *numbers][0]]
    main, words = SMALL_STEPS.get(config["function"], (None, None))
    if data.name == main:
        data = data.rename(words)
    elif config["function"] == "growth_rate" and data.name == "value":
        data = data.rename(f"growth rate at the {config['options']['locus']} locus")
    elif data.name == "value":
        options = config["options"]
        searched = options.get("parameter", "start")
        data = data.rename(f"{options.get('criterion', 'outcome')} threshold of {searched}")
    if config["function"] == "evolve" and "start" in data.coords:
        data = data.rename(start=STARTING_LEVEL)
        config = config | {
            "design": [STARTING_LEVEL if d == "start" else d for d in config["design"]]
        }
    design = [dim for dim in config["design"] if data.sizes[dim] > 1] or [*config["design"]][:1]
    listed = [dim for dim in design if dim not in data.indexes]
    timed = data.sizes.get("time", 1) > 1 and len(design) == 1 and not listed
    longest = sorted(design, key=lambda dim: -data.sizes[dim])[:2]
    shown = listed[-1:] or ["time"] * timed + [dim for dim in design if dim in longest]

    # Of a result's own axes, the last time and the lowest equilibrium stand for the rest.
    own = {d: -1 if d == "time" else 0 for d in data.dims if d not in (*config["design"], *shown)}
    others = [dim for dim in config["design"] if dim not in shown]
    shape = [data.sizes[dim] for dim in others]
    picks = np.linspace(0, int(np.prod(shape)) - 1, min(int(np.prod(shape)), MOST_PANELS)).round()

    twin = str(data.name).replace("control_", "worker_")
    variables = [data, result[twin]] if twin != data.name and twin in result else [data]
    figure, axes = panels(len(picks) * len(variables), 3 if len(variables) == 1 else 2)
    for ax, (pick, variable) in zip(axes, itertools.product(picks, variables), strict=True):
        position = dict(zip(others, np.unravel_index(int(pick), shape), strict=True))
        panel = variable.isel(own | position)
        fixed = {str(k): float(v) for k, v in panel.coords.items() if v.ndim == 0 and k != "colony"}
        title = [style.label(variable.name)] * (len(variables) > 1)
        title += [f"{style.symbol(k)} = {v:g}" for k, v in fixed.items()]
        ax.set_title(", ".join(title), fontsize="medium")
        if listed or panel.ndim == 1:
            _dots(ax, panel, joined=not listed)
        else:
            _map(ax, panel.transpose(*shown))
        if config["function"] == "classify" and panel.ndim == 2:
            _overlay_boundaries(ax, panel, model.replace(fixed))
    return figure


def _map(ax: Axes, panel: xr.DataArray) -> None:
    if code_names(panel.attrs):
        plots.regime_map(panel.to_dataset(), str(panel.name), ax)
    else:
        is_share = panel.name in (*SERIES_QUANTITIES, "evolved level")
        scale: Any = {"vmin": 0, "vmax": 1} if is_share else {}
        plots.value_map(panel.to_dataset(), str(panel.name), ax, **scale)


def _overlay_boundaries(ax: Axes, panel: xr.DataArray, model: qc.Model) -> None:
    box = {str(dim): (float(panel[dim].min()), float(panel[dim].max())) for dim in panel.dims}
    if all(low < high for low, high in box.values()):
        plots.boundaries(qc.boundary(model, box, ["invasion", "stability"]), ax)


def _dots(ax: Axes, panel: xr.DataArray, joined: bool) -> None:
    """One dimension: a line along an axis, or listed points against their first two settings."""
    panel = thinned(panel, MOST_DOTS) if joined else panel[:MOST_DOTS].compute()
    settings = [str(name) for name, values in panel.coords.items() if values.ndim] or [
        str(panel.dims[0])
    ]
    x, values, words = panel[settings[0]].to_numpy(), panel.to_numpy(), code_names(panel.attrs)
    set_axis(ax, "x", settings[0], x.astype(float), panel[settings[0]].attrs.get("meaning", ""))
    y = panel[settings[1]].to_numpy() if len(settings) > 1 else values
    ax.set_ylabel(_label(panel[settings[1]] if len(settings) > 1 else panel))
    dots: Any = {"s": 30 if len(x) < 500 else 4, "linewidths": 0}
    if words:
        colours, patches = paint(values, words)
        ax.scatter(x, y, c=colours, **dots)
        style.add_to_legend(ax, patches, loc="upper right" if len(settings) > 1 else "best")
        if len(settings) == 1:
            ax.set_yticks(
                np.unique(values), [style.words(words[code]) for code in np.unique(values)]
            )
    elif len(settings) > 1:
        ax.figure.colorbar(ax.scatter(x, y, c=values, **dots), ax=ax, label=style.label(panel.name))
    elif joined:
        ax.plot(np.sort(x), values[np.argsort(x)], color=style.BLUE, marker="o" * (len(x) < 30))
    else:
        ax.scatter(x, values, color=style.BLUE, **dots)


def _summary(result: xr.Dataset, along: list[str]) -> Figure:
    """Shares as stacked bars along the longest axis kept, averaged over any others."""
    names = sorted(
        map(str, result.data_vars), key=lambda k: (k == "status_share", k.endswith("_mean"))
    )
    data, (figure, (ax,)) = result[names[0]].compute(), panels(1)
    dim = max(along, key=data.sizes.__getitem__, default=None)
    if dim is None:
        data, dim = data.expand_dims("all points"), "all points"
    coded = names[0].removesuffix("_share")
    data = data.isel(time=-1) if "time" in data.dims else data
    data = data.mean([other for other in data.dims if other not in (dim, coded)]).sortby(data[dim])
    x = data[dim].to_numpy()
    if not names[0].endswith("_share"):
        ax.plot(x, data, color=style.BLUE, marker="o" * (len(x) < 30))
        ax.set(
            xlabel=_label(data[dim]),
            ylabel=f"mean of {style.symbol(names[0].removesuffix('_mean'))}",
        )
        return figure

    present = [str(code) for code in data[coded].to_numpy() if data.sel({coded: code}).any()]
    shares = data.sel({coded: present}).transpose(coded, dim).to_numpy()
    colours = [
        style.CODE_COLOURS.get(k, c) for k, c in zip(present, itertools.cycle(style.PALETTE))
    ]
    labels = [style.words(code) for code in present]
    if len(x) > 12:
        handles: list[Any] = ax.stackplot(x, shares, colors=colours, labels=labels)
    else:
        ticks = [f"{value:g}" if along else "" for value in x]
        layers = zip(shares, shares.cumsum(axis=0) - shares, colours, labels, strict=True)
        handles = [
            ax.bar(ticks, s, bottom=b, color=c, edgecolor="0.3", label=k) for s, b, c, k in layers
        ]
    ax.set(xlabel=_label(data[dim]), ylabel="share of points", ylim=(0, 1))
    ax.legend(handles=handles[::-1], loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return figure


def _label(values: xr.DataArray) -> str:
    return style.label(values.name, values.attrs.get("meaning"))


def _swept(config: dict[str, Any]) -> list[str]:
    """Every name in the design: an axis, a table's column or a drawn parameter."""
    factors = config["design"]
    return [*factors, *factors.get("point", ()), *factors.get("draw", {}).get("first", ())]
