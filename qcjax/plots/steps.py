"""These functions draw evolution by small steps in z."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from qcjax.analysis.gradient import selection_gradient, with_levels
from qcjax.analysis.margins import MARGINS
from qcjax.analysis.strategies import SingularStrategies, singular_strategies
from qcjax.analysis.thresholds import checked_range_for_levels
from qcjax.compiling.calls import compiled
from qcjax.core.parameters import meanings
from qcjax.core.status import Status
from qcjax.core.types import Floats, Scalar
from qcjax.models.base import Model
from qcjax.plots import style
from qcjax.plots.branches import solid_or_dashed, stability_line
from qcjax.plots.titles import UNUSED_BY_STEPS, model_title

SAMPLES = 801
FATES = {"mutant loses": style.ORANGE, "neutral": style.GREY, "mutant invades": style.SKY}
# By (attracting, uninvadable): the words, the marker and its fill.
STRATEGIES = {
    (True, True): ("attracting, uninvadable", "o", "black"),
    (True, False): ("attracting, invadable", "D", "black"),
    (False, True): ("repelling, uninvadable", "o", "white"),
    (False, False): ("repelling, invadable", "D", "white"),
}


def pairwise_invasibility(model: Model, ax: Axes | None = None) -> Axes:
    """Draw which additive mutants invade which residents, and mark the singular strategies.

    Raises:
        InputError: If the model has no level z that small steps could change.

    Examples:
        >>> model = qc.WorkerSexAllocation(n=1, p=1, dominance=0.5)
        >>> ax = qc.plots.pairwise_invasibility(model)
    """
    model = with_levels(model)
    ax = style.axes(ax, model_title(model, UNUSED_BY_STEPS))
    # One more mutant than residents keeps every cell off the diagonal, where all is neutral.
    residents, mutants = ((np.arange(count) + 0.5) / count for count in (SAMPLES - 1, SAMPLES))
    signs = np.sign(_margins(model, residents, mutants))
    colours = ListedColormap(list(FATES.values()))
    ax.imshow(signs, colours, vmin=-1, vmax=1, origin="lower", extent=(0, 1, 0, 1), aspect="auto")
    ax.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    handles: list[Artist] = [
        Patch(facecolor=colour, edgecolor="0.3", label=words)
        for sign, (words, colour) in enumerate(FATES.items(), start=-1)
        if np.mean(signs == sign) > 1e-4
    ]
    found = jax.tree.map(np.asarray, singular_strategies(model))
    for i in range(found.count):
        words, marker, fill = STRATEGIES[found.attracting[i], found.uninvadable[i]]
        handles += ax.plot(
            found.z[i], found.z[i], "k" + marker, markerfacecolor=fill, label=words, clip_on=False
        )
    ax.set(xlabel=style.label("z_resident"), ylabel=style.label("z_mutant"))
    style.add_to_legend(ax, handles)
    return ax


def evolved_level(
    model: Model, parameter: str, bracket: Sequence[float], ax: Axes | None = None
) -> Axes:
    """Draw where small steps rest as a parameter varies: solid if attracting, dashed if not.

    A bracket that spans a factor of 100 or more gets a logarithmic axis.

    Raises:
        InputError: If the model has no level z that small steps could change, the parameter is
            unknown or has no effect on them, or the bracket reaches an invalid model.

    Examples:
        >>> model = qc.WorkerSexAllocation(n=1, p=1, dominance=0.5)
        >>> ax = qc.plots.evolved_level(model, "p", (0.1, 1))
    """
    low, high = checked_range_for_levels(model, parameter, bracket)
    values = (np.geomspace if high >= 100 * low > 0 else np.linspace)(low, high, SAMPLES)
    found, midway = jax.tree.map(np.asarray, _strategies(model, parameter, values))
    ax = style.axes(ax, model_title(model, [parameter, *UNUSED_BY_STEPS]))
    solved, earlier = found.status == Status.OK, len(ax.lines)
    _branches(ax, values, found)
    # Attracting and repelling levels alternate, from one end of the range to the other.
    falls_to_zero = np.where(found.count > 0, ~found.attracting[:, 0], midway < 0)
    for z, attracts in enumerate([falls_to_zero, falls_to_zero == (found.count % 2 == 1)]):
        solid_or_dashed(ax, values, np.where(solved, z, np.nan), attracts)

    drawn = {
        "attracting" if line.get_linestyle() == "-" else "repelling": line
        for line in ax.lines[earlier:]
        if np.isfinite(line.get_ydata()).any()
    }
    handles: list[Artist] = [drawn[words] for words in sorted(drawn)]
    for words, line in drawn.items():
        line.set_label(words)
    for code in np.unique(found.status[~solved]):
        failed = values[found.status == code]
        words = style.words(Status(code).name)
        handles.append(ax.vlines(failed, 0, 1, color="0.85", zorder=0, label=words))
    style.set_axis(ax, "x", parameter, values, meanings(model).get(parameter, ""))
    ax.set(ylabel=style.level_label(model), xlim=(low, high), ylim=(-0.03, 1.03))
    style.add_to_legend(ax, handles)
    return ax


@compiled
def _margins(
    model: Model, residents: Float[np.ndarray, " resident"], mutants: Float[np.ndarray, " mutant"]
) -> Float[Array, "mutant resident"]:
    """Return the invasion margin of each additive mutant against each resident."""

    def margin(resident: Floats, mutant: Floats) -> Float[Array, ""]:
        pair = model.replace({"z_resident": resident, "z_mutant": mutant, "dominance": 0.5})
        return MARGINS["invasion"](pair).resolved()

    return jax.vmap(jax.vmap(margin, (0, None)), (None, 0))(residents, mutants)


@compiled
def _strategies(
    model: Model, parameter: str, values: Float[np.ndarray, " value"]
) -> tuple[SingularStrategies, Float[Array, " value"]]:
    """Return the singular strategies, and the selection gradient at z = ½, at each value."""

    def at(value: Scalar) -> tuple[SingularStrategies, Scalar]:
        changed = model.replace({parameter: value})
        return singular_strategies(changed), selection_gradient(changed, 0.5).value

    return jax.lax.map(at, values)


def _branches(ax: Axes, values: style.Axis, found: SingularStrategies) -> None:
    """Draw a line for each strategy, for as long as the list of strategies keeps its pattern."""
    z, attracting, count = map(np.asarray, (found.z, found.attracting, found.count))
    cuts = np.flatnonzero(np.diff(2 * count + attracting[:, 0])) + 1
    for first, last in itertools.pairwise([0, *cuts, len(values)]):
        for i in range(count[first]):
            line, kind = z[first:last, i], attracting[first, i]
            # A strategy that outlives the pattern is joined to where it goes on.
            ahead = z[last : last + 1][attracting[last : last + 1] == kind]
            line = np.append(line, ahead[abs(ahead - line[-1]) < 0.05][:1])
            ax.plot(values[first : first + len(line)], line, **stability_line(kind))

    # Where two strategies vanish together, their branches meet in a fold.
    for cut in cuts[abs(count[cuts] - count[cuts - 1]) == 2]:
        side = cut if count[cut] > count[cut - 1] else cut - 1
        i = int(np.nanargmin(np.diff(z[side])))
        x, tip = [values[side], values[cut - 1 : cut + 1].mean()], z[side, i : i + 2].mean()
        if z[side, i + 1] - z[side, i] < 0.2:
            for j in (i, i + 1):
                ax.plot(x, [z[side, j], tip], **stability_line(attracting[side, j]))
