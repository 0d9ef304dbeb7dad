"""All pictures share these colours, labels, legends and scales of axes."""

import math
import re
from collections.abc import Collection, Hashable, Iterable
from typing import TypeAlias, cast

import matplotlib
import numpy as np
import scipy  # It loads scipy.interpolate, which is slow, on first use.
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from numpy.typing import ArrayLike

from qcjax.core.errors import InputError
from qcjax.core.parameters import RANGES
from qcjax.core.types import Tree
from qcjax.models.alleles import SexAllocation, WorkerModel
from qcjax.models.base import DOMINANCE_WORDS, Model, is_dominance, z_is_sterile

# The values along an axis of a picture.
Axis: TypeAlias = Float[np.ndarray, " points"]
# Keyword arguments for matplotlib, which takes nested tuples and dicts among them.
Keywords: TypeAlias = dict[str, Tree]

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
ORANGE, SKY, GREEN, YELLOW = "#E69F00", "#56B4E9", "#009E73", "#F0E442"
BLUE, VERMILION, PURPLE, GREY = "#0072B2", "#D55E00", "#CC79A7", "#999999"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, YELLOW, GREY)
DOTS: Keywords = {"color": "0.25", "alpha": 0.55, "linewidths": 0, "zorder": 3}

CODE_COLOURS = {
    **dict.fromkeys(["LOSS", "LOST", "CONTROL_FAILS"], ORANGE),
    **dict.fromkeys(["COEXISTENCE", "MIXED", "COERCIVE", "NO_STERILITY"], GREEN),
    **dict.fromkeys(["FIXATION", "FIXED", "HONEST_SIGNAL", "STERILITY"], SKY),
    **dict.fromkeys(["BISTABLE", "RESISTANCE_BISTABLE", "STERILITY_BISTABLE"], YELLOW),
    **dict.fromkeys(["RESISTANCE_MIXED", "STERILITY_MIXED"], BLUE),
    **dict.fromkeys(["UNKNOWN", "UNFINISHED"], "#FFFFFF"),
    **dict.fromkeys(["CONTROL_MIXED", "WIDENING"], VERMILION),
    "CYCLE": PURPLE,
    "NEUTRAL": GREY,
}

# For each name, what it means and its symbol.
_LABELS: dict[Hashable, tuple[str, str]] = {
    "n": ("mates", "$n$"),
    "dominance": ("dominance", "$h$"),
    "control_dominance": ("dominance of control", "$h_c$"),
    "worker_dominance": ("dominance of the workers' allele", "$h_w$"),
    "control_cost": ("", "cost of control"),
    "worker_cost": ("", "cost of the workers' allele"),
    "recombination": ("", "recombination"),
    "p": ("queen's share of males", "$p$"),
    "p_mut": ("mutant queen's share of males", "$p'$"),
    "r": ("efficiency", "$r$"),
    "r_mut": ("efficiency under control", "$r'$"),
    "p_z": ("queen's share of males", "$p_z$"),
    "r_z": ("efficiency", "$r_z$"),
    "p_z_mut": ("queen's share of males under control", "$p'_z$"),
    "r_z_mut": ("efficiency under control", "$r'_z$"),
    "p_z.start": ("queen's share of males", "$p_0$"),
    "p_z.end": ("queen's share of males", "$p_1$"),
    "r_z.start": ("efficiency", "$r_0$"),
    "r_z.end": ("efficiency", "$r_1$"),
    "f": ("share of gynes", "$f$"),
    "f_mut": ("share of gynes under control", "$f'$"),
    "f_z": ("share of gynes", "$f_z$"),
    "f_z_mut": ("share of gynes under control", "$f'_z$"),
    "f_z.start": ("share of gynes", "$f_0$"),
    "f_z.end": ("share of gynes", "$f_1$"),
    "gyne_share": ("", "population's share of gynes"),
    "p_z.K": ("", "$K$"),
    "z": ("level of the trait", "$z$"),
    "z_resident": ("resident's level", "$z_A$"),
    "z_mutant": ("mutant's level", "$z_a$"),
    "p_z.exponent": ("", "exponent of $p_z$"),
    "r_z.exponent": ("", "exponent of $r_z$"),
    "mean_p": ("queen's share of males", r"$\bar{p}$"),
    "mean_r": ("mean efficiency", r"$\bar{r}$"),
    "allele_frequency": ("", "mutant allele frequency"),
    "control_frequency": ("", "frequency of control"),
    "worker_frequency": ("", "frequency of the workers' allele"),
    "control_ending": ("", "the control allele"),
    "worker_ending": ("", "the workers' allele"),
    "linkage": ("linkage disequilibrium", "$D$"),
    "start": ("", "starting frequency"),
    "queen_dominance": ("", "dominance of control"),
    "other": ("", "start at the other locus"),
    "rare": ("", "rare allele"),
    "invasion": ("", "invasion margin"),
    "stability": ("", "stability margin"),
    "generations": ("", "time in generations"),
    "paper": ("time", "$t$"),
}
# With a gap of more than this share of the axis, its values are a list and not a range.
WIDEST_GAP = 0.12
MOST_TICKS = 10
# That of an average letter, in font sizes.
LETTER_WIDTH = 0.55


def require_result(result: object, kind: type, source: str) -> None:
    """Raise unless this is what the function `source` returns."""
    if not isinstance(result, kind):
        raise InputError(f"this draws the result of qcjax.{source}, not a {type(result).__name__}")


def axes(ax: Axes | None, title: str = "") -> Axes:
    """Return these axes or, for None, those of a new figure with this title."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(layout="constrained")
    set_title(figure, title)
    return ax


def set_title(figure: Figure, title: str) -> None:
    """Give the figure a title, whose lines are broken after commas to fit its width."""
    lines: list[str] = []
    for paragraph in title.splitlines():
        line, *parts = paragraph.split(", ")
        # A curve stays whole if it can.
        for part in re.split(r", (?![^(]*\))", ", ".join(parts)) if parts else ():
            fits = _inches(part, "medium") < figure.get_figwidth()
            for piece in [part] if fits else part.split(", "):
                if _inches(f"{line}, {piece},", "medium") < figure.get_figwidth():
                    line += f", {piece}"
                else:
                    lines, line = [*lines, f"{line},"], piece
        lines.append(line)
    if lines:
        figure.suptitle("\n".join(lines), fontsize="medium")


def _inches(text: str, size: str) -> float:
    """Return about how wide a text is. To measure it would take as long as to draw it."""
    letters = len(re.sub(r"\\[a-z]+|[$_{}]", "", text))
    return LETTER_WIDTH * letters * FontProperties(size=size).get_size_in_points() / 72


def symbol(name: Hashable) -> str:
    """Return the paper's symbol for a name, or the name itself as plain text."""
    return _LABELS[name][1] if name in _LABELS else as_text(name)


def label(name: Hashable, meaning: str | None = None) -> str:
    """Return an axis label, which says what a name means and gives its symbol.

    `meaning` is a parameter's declared label, which wins over the paper's words, or else its role.
    """
    said, sign = _LABELS.get(name, (as_text(meaning or ""), as_text(name)))
    if meaning and meaning not in RANGES:
        said, sign = as_text(meaning), sign if sign.startswith("$") else as_text(name)
    return f"{said}, {sign}" if said else sign


def as_text(text: object) -> str:
    """Return a user's text so escaped that matplotlib neither typesets nor hides it."""
    return re.sub(r"^_", " _", str(text).replace("$", r"\$"))


def words(code: str) -> str:
    """Return a code's name as words: "HONEST_SIGNAL" gives "honest signal"."""
    return as_text(code.lower().replace("_", " "))


def model_words(model: Model) -> str:
    """Return the name of a model's class as words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(model).__name__).lower()


def value_words(name: Hashable, value: float) -> str:
    """Return a value as a tick's label. A dominance that has a name gets that."""
    named = {number: word for word, number in DOMINANCE_WORDS.items()}
    return named[value] if is_dominance(str(name)) and value in named else f"{value:.4g}"


def setting(name: Hashable, value: float) -> str:
    """Return a parameter's value in words, as in "n = 2" or "recessive"."""
    said = value_words(name, value)
    return said if name == "dominance" and said.isalpha() else f"{symbol(name)} = {value:g}"


def level_label(model: Model) -> str:
    """Return the axis label for z, which says what it counts in this model."""
    if isinstance(model, SexAllocation):
        return "share of gynes, $z$"
    if not isinstance(model, WorkerModel) and not z_is_sterile(model):
        return "share of workers with the trait, $z$"
    return f"{'sterile' if z_is_sterile(model) else 'policing'} fraction of workers, $z$"


def legend_entries(ax: Axes) -> dict[str, Artist]:
    """Return the handles in the legend of these axes, by their labels."""
    legend = ax.get_legend()
    pairs = [] if legend is None else zip(legend.get_texts(), legend.legend_handles, strict=True)
    return {text.get_text(): handle for text, handle in pairs if handle}


def add_to_legend(ax: Axes, handles: Iterable[Artist]) -> None:
    """Extend the legend, which stands below the axes so that it can cover no data."""
    entries = legend_entries(ax) | {str(new.get_label()): new for new in handles}
    if not entries:
        return
    figure, cell = ax.figure, ax.get_subplotspec()
    columns = legend_columns(entries, 1.1 * ax.bbox.width / figure.dpi, "small")
    # The padding is in font sizes, so it clears the axis's label in a figure of any size.
    below: Keywords = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.5}
    legend = ax.legend(
        entries.values(), entries.keys(), ncols=columns, fontsize="small", frameon=False, **below
    )
    if figure.get_layout_engine() is None and cell is not None:
        # Nothing else would make room for it.
        box, room = ax.get_position(original=True), legend.get_window_extent().height
        bottom = max(box.y0, cell.get_position(cast(Figure, figure)).y0 + room / figure.bbox.height)
        ax.set_position((box.x0, bottom, box.width, max(box.y1 - bottom, box.height / 2)))
        ax.set_in_layout(True)


def legend_columns(labels: Collection[str], inches: float, size: str) -> int:
    """Return the fewest columns that give a legend of this width as few rows as it can have."""
    widest = max(_inches(label + "handle, ", size) for label in labels)
    return math.ceil(len(labels) / math.ceil(len(labels) / max(inches // widest, 1)))


def line_colours(count: int) -> list[Tree]:
    """Return a colour for each of several lines. Many are told apart by their order."""
    if count <= PALETTE.index(YELLOW):
        return [*PALETTE[:count]]
    return [*matplotlib.colormaps["viridis"](np.linspace(0, 0.92, count))]


def in_groups(ax: Axes, treated: Axis) -> Axis:
    """Label the x axis for an experiment, and return places that keep its colonies' dots apart."""
    ax.set(xlim=(-0.5, 1.5), xticks=[0, 1], xticklabels=["control", "treated"])
    golden = (np.sqrt(5) - 1) / 2
    return treated + 0.3 * ((np.arange(len(treated)) * golden) % 1 - 0.5)


def is_geometric(values: Axis) -> bool:
    """Return whether the values have equal ratios, and span more than a factor of 10."""
    if len(values) <= 3 or not np.all(values > 0):
        return False
    ratios = values[1:] / values[:-1]
    return bool(np.allclose(ratios, ratios[0]) and values.max() > 10 * values.min())


def is_listed(values: ArrayLike) -> bool:
    """Return whether values are so few or uneven that nothing should be drawn between them."""
    values = np.unique(np.asarray(values, float))
    places = np.log(values) if is_geometric(values) else values
    return len(values) > 1 and bool(np.diff(places).max() > WIDEST_GAP * np.ptp(places))


def set_axis(ax: Axes, which: str, name: Hashable, values: Axis, meaning: str = "") -> None:
    """Label an axis, and make it logarithmic if its values are."""
    scale = "log" if is_geometric(values) else "linear"
    ax.set(**{f"{which}label": label(name, meaning), f"{which}scale": scale})


def set_cells(
    ax: Axes, which: str, name: Hashable, values: Axis, meaning: str = ""
) -> Float[np.ndarray, " edges"]:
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
        scipy.interpolate.make_interp_spline(*pair, k=1)
        for pair in [(values, places), (places, values)]
    )
    getattr(ax, f"set_{which}scale")("function", functions=(to_place, to_value))
    ticks = values[np.unique(np.linspace(0, len(values) - 1, MOST_TICKS).round().astype(int))]
    getattr(ax, f"set_{which}ticks")(ticks, [value_words(name, value) for value in ticks])
    edges = to_value(np.arange(len(values) + 1) - 0.5)
    ax.set(**{f"{which}lim": edges[[0, -1]]})
    for edge in edges[1:-1] if len(values) <= MOST_TICKS else ():
        (ax.axvline if which == "x" else ax.axhline)(edge, color="white", linewidth=3)
    return edges
