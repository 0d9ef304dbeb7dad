"""These functions lay out and save whole figures, with lettered panels and a shared legend."""

import functools
import logging
import math
import string
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.files import user_path
from qcjax.plots.style import legend_columns, legend_entries

PANEL_INCHES = (6.0, 5.0)

# This is `panels`, or the same with a size and a kind of figure chosen.
Panels = Callable[..., tuple[Figure, list[Axes]]]


def panels(
    count: int,
    most_columns: int = 3,
    size: Sequence[float] | None = None,
    new: Callable[..., Figure] = Figure,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and this many axes. By default it needs no pyplot, and so no screen.

    In a figure of a given size, they are in whichever columns keep their shape best.
    """
    columns = 2 if count == 4 else min(count, most_columns)
    if size is None:
        width, height = ((1.0 if count <= 2 else 0.8) * inches for inches in PANEL_INCHES)
        size = columns * width, math.ceil(count / columns) * height
    else:
        shape = size[0] / size[1] * PANEL_INCHES[1] / PANEL_INCHES[0]
        columns = min(
            range(1, count + 1), key=lambda k: abs(math.log(shape * math.ceil(count / k) / k))
        )
    figure, rows = new(figsize=tuple(size), layout="constrained"), math.ceil(count / columns)
    axes: list[Axes] = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax, letter in zip(axes if count > 1 else [], string.ascii_lowercase, strict=False):
        add_letter(ax, letter)
    return figure, axes


def in_pyplot(size: object) -> Panels:
    """Return `panels` for a user's figure of this size, which a notebook or `plt.show` shows."""
    import matplotlib.pyplot as plt

    inches = None if size is None else checks.known_floats("size", size)
    if inches is not None:
        if inches.shape != (2,):
            raise InputError(f"size must be (width, height) in inches, but is {size!r}")
        checks.enforce([checks.positive("size", inches)])
    return functools.partial(panels, size=None if inches is None else [*inches], new=plt.figure)


def add_letter(ax: Axes, letter: str) -> None:
    """Put a panel's letter above the labels of its vertical axis, where no title reaches."""
    ax.annotate(
        f"({letter})",
        (0, 1),
        (-36, 7),
        "axes fraction",
        "offset points",
        weight="bold",
        size="large",
    )


def legend_below(figure: Figure, axes: list[Axes]) -> None:
    """Replace the legends of these panels by one beneath them all."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        entries |= legend_entries(ax)
        if (legend := ax.get_legend()) is not None:
            legend.remove()
    if entries:
        figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center",
            ncols=legend_columns(entries, figure.get_figwidth(), "medium"),
            frameon=False,
        )


def save(figure: Figure, path: Path, format: str | None = None, dpi: float | None = None) -> None:
    """Write a figure to a file. In a PDF or an SVG only a map's cells are pixels, and finer."""
    path = user_path(path)
    format = format or path.suffix.removeprefix(".")
    path.parent.mkdir(parents=True, exist_ok=True)
    # fontTools warns of the dates in matplotlib's own fonts, which harm nothing.
    log = logging.getLogger("fontTools")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        # By default an SVG has outlines for letters, and a PDF has fonts that journals refuse.
        with matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
            figure.savefig(path, format=format, dpi=dpi or (150 if format == "png" else 300))
    finally:
        log.setLevel(level)
