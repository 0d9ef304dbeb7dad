"""These functions draw frequencies through time."""

import itertools
import warnings

import numpy as np
from matplotlib.axes import Axes

from qcjax.analysis.trajectory import Trajectory
from qcjax.core.errors import InputError, unknown_name
from qcjax.plots import style
from qcjax.plots.titles import model_title
from qcjax.stories.scenarios import Chain

QUANTITIES = (
    "allele_frequency",
    "control_frequency",
    "worker_frequency",
    "linkage",
    "mean_p",
    "mean_r",
    "gyne_share",
)
SHARE_LIMITS = (-0.03, 1.03)


def quantities_of(run: Trajectory) -> list[str]:
    """Return the names of the fields of a trajectory that can be drawn against time."""
    return [name for name in QUANTITIES if getattr(run, name) is not None]


def trajectory(
    run: Trajectory, variable: str | None = None, ax: Axes | None = None, **line: object
) -> Axes:
    """Draw a field of a `Trajectory`, such as "mean_p", against time.

    By default it is the allele's frequency or, with two loci, both frequencies and mean p. Other
    keywords style the line.

    Raises:
        InputError: If the run has no such field.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> ax = qc.plots.trajectory(qc.simulate(model, np.linspace(0, 1000, 201)), "mean_p")
    """
    if variable is None and run.allele_frequency is None:
        ax = style.axes(ax)
        for name in ("control_frequency", "worker_frequency", "mean_p"):
            trajectory(run, name, ax, **{"label": style.label(name)} | line)
        ax.set(ylabel="frequency or share", ylim=SHARE_LIMITS)
        return ax
    variable = variable or "allele_frequency"
    if variable not in quantities_of(run):
        raise unknown_name("variable", variable, quantities_of(run))
    ax, times = style.axes(ax), np.asarray(run.times)
    if len(times) == 1:
        advice = f"simulate with times=np.linspace(0, {times[0]:g}, 201) for the whole path"
        warnings.warn(f"this run has one time, and so is one dot: {advice}", stacklevel=2)
    colour = style.PALETTE[len(ax.lines) % len(style.PALETTE)]
    look: style.Keywords = {"color": colour, "marker": "o" if len(times) < 20 else None, **line}
    values = np.asarray(getattr(run, variable))
    if np.ptp(values) < 1e-9 * values[0]:  # A constant's rounding must not fill the axis.
        ax.update_datalim([(times[0], 0.99 * values[0]), (times[0], 1.01 * values[0])])
    drawn = ax.plot(times, values, **look)
    style.set_axis(ax, "x", run.clock, times)
    ax.set_ylabel(style.label(variable))
    style.add_to_legend(ax, drawn * ("label" in line))
    return ax


def frequency_plane(run: Trajectory, ax: Axes | None = None, **line: object) -> Axes:
    """Draw two loci's path in the plane of their frequencies. Other keywords style the line.

    Raises:
        InputError: If the run has one locus.

    Examples:
        >>> from qcjax.curves import Linear
        >>> model = qc.ControlAndResistance(n=1, p_z=Linear(0.1, 1), r_z=Linear(1, 1.05))
        >>> ax = qc.plots.frequency_plane(qc.simulate(model, np.linspace(0, 400, 201), 0.01))
    """
    if run.control_frequency is None:
        raise InputError("frequency_plane is for two loci, but this run has one: use trajectory")
    ax, path = style.axes(ax), np.column_stack([run.control_frequency, run.worker_frequency])
    colour = style.PALETTE[len(ax.collections) // 2 % len(style.PALETTE)]
    look: style.Keywords = {"color": colour, **line}
    (drawn,) = ax.plot(*path.T, **look)
    dots: style.Keywords = {"edgecolors": drawn.get_color(), "zorder": 3}
    ends = [
        ax.scatter(*path[0], color="white", label="start", **dots),
        ax.scatter(*path[-1], color=drawn.get_color(), label="end", **dots),
    ]
    x, y = map(style.label, ("control_frequency", "worker_frequency"))
    ax.set(xlabel=x, ylabel=y, xlim=SHARE_LIMITS, ylim=SHARE_LIMITS)
    style.add_to_legend(ax, [drawn] * ("label" in line) + ends)
    return ax


def chain(run: Chain, ax: Axes | None = None) -> Axes:
    """Draw mean p through the stages of a scenario.

    Raises:
        InputError: If `run` is not the result of `qcjax.scenario`.

    Examples:
        With `run` from the example of `qcjax.scenario`:

        >>> ax = qc.plots.chain(run)
    """
    style.require_result(run, Chain, "scenario")
    ax = style.axes(ax, chain_title(run))
    for i, (model, colour) in enumerate(zip(run.models, itertools.cycle(style.PALETTE))):
        times, mean_p = run.times[run.stage == i], run.mean_p[run.stage == i]
        ax.plot(times, mean_p, color=colour, label=f"{i + 1}. {style.model_words(model)}")
        if i:
            ax.axvline(times[0], color=style.GREY, linestyle=":")
    ax.set(xlabel=style.label(run.clock), ylabel=style.label("mean_p"), ylim=SHARE_LIMITS)
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return ax


def chain_title(run: Chain) -> str:
    return "\n".join(f"{i}. {model_title(model)}" for i, model in enumerate(run.models, start=1))
