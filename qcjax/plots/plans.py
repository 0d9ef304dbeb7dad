"""This picture shows what planned studies would conclude."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from qcjax.core.errors import InputError
from qcjax.plots import style

# The line, the marker and the colour of each ending.
LOOKS = {
    "right": ("-", "o", style.BLUE),
    "undecided": (":", "s", style.GREY),
    "wrong": ("--", "x", style.VERMILION),
}
SIZES = {
    "colonies": "colonies",
    "workers": "workers dissected",
    "males": "males typed",
    "output": "mean output",
}


def power(plan: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the result of `qcjax.power` along its longest axis, with a colour for other sizes.

    The bars are one standard error to each side, from the number of studies.

    Raises:
        InputError: If `plan` is not the result of `qcjax.power`.

    Examples:
        With `plan` from the example of `qcjax.power`:

        >>> ax = qc.plots.power(plan)
    """
    if not isinstance(plan, xr.Dataset) or not LOOKS.keys() <= plan.keys():
        raise InputError(f"this draws the result of qcjax.power, not a {type(plan).__name__}")
    plan = plan.squeeze()
    plan = plan if plan.dims else plan.expand_dims("colonies")
    along, *others = sorted(map(str, plan.dims), key=lambda dim: -plan.sizes[dim])
    ax, plan = style.axes(ax, plan_title(plan)), plan.sortby(along)
    x, handles = plan[along].to_numpy(), []
    cases = itertools.product(*(plan[dim].to_numpy() for dim in others))
    for case, own in zip(cases, itertools.cycle(style.PALETTE)):
        chosen = dict(zip(others, case, strict=True))
        for ending, (line, marker, colour) in LOOKS.items():
            share = plan[ending].sel(chosen).to_numpy()
            error = np.sqrt(share * (1 - share) / plan.studies)
            ax.errorbar(x, share, error, fmt=line + marker, color=own if others else colour, ms=4)
        if others:
            handles.append(Line2D([], [], color=own, linewidth=5, label=_sizes(chosen)))
    for ending, (line, marker, colour) in LOOKS.items():
        colour = "black" if others else colour
        handles.append(Line2D([], [], ls=line, marker=marker, color=colour, ms=4, label=ending))

    fixed = {name: plan[name].item() for name in SIZES if name in plan.coords.keys() - plan.dims}
    if x.min() > 0 and x.max() > 5 * x.min():
        ax.set_xscale("log")
        ax.minorticks_off()
    ax.set_xticks(x, [f"{value:g}" for value in x])
    ax.set(xlabel=SIZES[along], ylabel=f"share of {plan.studies:,} studies", ylim=(-0.03, 1.03))
    ax.set_title(f"truth: {style.words(plan.truth)}\n{_sizes(fixed)}", fontsize="medium")
    style.add_to_legend(ax, handles)
    return ax


def plan_title(plan: xr.Dataset) -> str:
    """Return the model that was taken for true, and how the studies were made."""
    return style.as_text("\n".join(plan.attrs.get(name, "") for name in ("model", "protocol")))


def _sizes(sizes: dict[str, float]) -> str:
    return ", ".join(f"{size:g} {SIZES[name]}" for name, size in sizes.items())
