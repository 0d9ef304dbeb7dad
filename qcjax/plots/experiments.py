"""These pictures show an experiment's two groups, and a fit's story on the paper's Figure 5."""

import numpy as np
import pandas as pd
import scipy  # It loads scipy.spatial, which is slow, on first use.
from jaxtyping import Float
from matplotlib.axes import Axes

from qcjax.core.errors import InputError, unknown_name
from qcjax.fitting.evidence import FAILED, MISFIT, dominance_words
from qcjax.fitting.groups import Groups
from qcjax.fitting.measurements import Counts, Output
from qcjax.fitting.plane import Plane, plane_of
from qcjax.fitting.result import Fit, failure, fitted_data
from qcjax.fitting.story import FitStory, answer_of, evidence_behind
from qcjax.plots import style
from qcjax.plots.fits import RATIOS, fit_axes, mark_failure

MEASURED = {
    "sterile_workers": "sterile share of workers, $z$",
    "queen_sons": style.label("p"),
    "output": "output",
    "gynes": style.label("f"),
}


def fitted_groups(fit: Fit, quantity: str, ax: Axes | None = None) -> Axes:
    """Draw an experiment's "sterile_workers", "queen_sons", "output" or "gynes", with its means.

    A line joins the means of a block's controls and of its treated colonies. Shares of males allow
    for `detection`, and an output that depends on size is that of a colony of middling size.

    Raises:
        InputError: If the fit is not of an experiment that measured this quantity.

    Examples:
        With `fitted` from the example of `qcjax.fit`:

        >>> ax = qc.plots.fitted_groups(fitted, "queen_sons")
    """
    found = [(g, m, own) for g, own in fitted_data(fit, Groups) for m in g.measurements]
    if quantity not in (names := dict.fromkeys(measurement.name for _, measurement, _ in found)):
        raise unknown_name("quantity", quantity, names or ["(this is no fit of an experiment)"])
    ax, label = fit_axes(ax, fit), MEASURED[quantity]
    for groups, measurement, own in (each for each in found if each[1].name == quantity):
        mixture = groups.mixture(fit.model, own)
        level = np.asarray(measurement.level(mixture, own))[0]
        if isinstance(measurement, Counts):
            values = np.maximum(measurement.shares(), 0)
        elif isinstance(measurement, Output):
            unit = np.asarray(measurement.unit(mixture, own))
            for_size = unit / np.median(unit[measurement.output >= 0])
            values, level = measurement.output / for_size, level / for_size
            label += ", at the median size" * (measurement.power != 0)
        ax.scatter(style.in_groups(ax, groups.treated), values, 18, label="colony", **style.DOTS)
        if groups.blocks is not None:
            means = pd.Series(values).groupby([groups.treated, groups.blocks]).mean().unstack()
            lines = ax.plot(means.index, means, color="0.75", linewidth=0.8, zorder=1)
            lines[0].set_label("block")
        x, first = np.unique(groups.treated, return_index=True)
        ax.hlines(level[first], x - 0.25, x + 0.25, style.BLUE, linewidth=2.5, label="fitted")
    ax.set_ylabel(label)
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return mark_failure(ax, failure(fit))


def fitted_story(story: FitStory, ax: Axes | None = None) -> Axes:
    """Draw the paper's Figure 5 for a fit, with the estimate and a region of 95% of its replicates.

    The colours are the story's endings at other p and efficiencies. They hold the share of workers
    that control sterilises, and the curves' shapes, at their estimates. An assumed p_0 spreads the
    estimate along a line, and so does an efficiency that the data do not determine.

    Raises:
        InputError: If `story` is not one result of `Fit.story`.

    Examples:
        With `fitted` from the example of `qcjax.fit`:

        >>> ax = qc.plots.fitted_story(fitted.story())
    """
    if not isinstance(story, FitStory):
        raise InputError(f"story must be one result of Fit.story(), but is {story!r}")
    ax, evidence, plane = style.axes(ax), evidence_behind(story), plane_of(story)
    has_ratio = not np.isnan(plane.ratio).all()
    limits = _limits(plane, has_ratio)
    if story.rise.value > 0:
        _regions(ax, plane, limits)
    _estimate(ax, plane, has_ratio, story.p_0)

    ratio = RATIOS.get(story.quantity, style.as_text(story.quantity))
    ax.set(xlim=(0, 1), ylim=limits, ylabel=f"efficiency under control, {ratio}")
    ax.set_xlabel("queen's share of males without control, $p$")
    misfit = ", but the model does not fit" * (MISFIT in evidence.doubts)
    answer = style.words(answer_of(story)) + misfit
    if story.rise.value <= 0:
        answer = "none, as the workers were not suppressed"
    assumed = f"$n$ = {story.n:g}" + f", $z$ = {story.z[0]:.2g}" * (story.rise.value > 0)
    assumed += f", {dominance_words(story.queen_dominance, 'control')},"
    assumed += f"\n{dominance_words(story.worker_dominance, 'resistance')}"
    ax.set_title(f"{answer}\n{assumed}", fontsize="medium")
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return mark_failure(
        ax, "THE FIT FAILED: there is no story" if FAILED in evidence.doubts else None
    )


def _limits(plane: Plane, has_ratio: bool) -> tuple[float, float]:
    """Return efficiencies that take in the lines and the replicates, unless those run far off."""
    shown = [needed[len(needed) // 2 :] for needed in plane.needed.values()]
    shown += [np.quantile(plane.ratio, [0.005, 0.995], method="nearest")] * has_ratio
    heights = np.clip(np.concatenate([[0.7, 1.3], *shown]), 0, 2 * np.fmax(plane.ratio[0], 1))
    low, high = np.nanmin(heights), np.nanmax(heights)
    return max(low - 0.15 * (high - low), 0), high + 0.15 * (high - low)


def _regions(ax: Axes, plane: Plane, limits: tuple[float, float]) -> None:
    invades, holds, resisted, undone = (
        np.clip(needed, *limits) for needed in plane.needed.values()
    )
    fixes = np.maximum(invades, holds)
    resisted, undone = np.maximum(resisted, fixes), np.maximum(undone, fixes)
    regions = {
        "HONEST_SIGNAL": (np.maximum(resisted, undone), limits[1]),
        "RESISTANCE_BISTABLE": (resisted, undone),
        "RESISTANCE_MIXED": (undone, resisted),
        "COERCIVE": (fixes, np.minimum(resisted, undone)),
        "CONTROL_MIXED": (invades, holds),
        "CONTROL_FAILS": (limits[0], invades),
    }
    for name, (bottom, top) in regions.items():
        if np.any(top - bottom > 1e-6):
            look: style.Keywords = {
                "color": style.CODE_COLOURS[name],
                "linewidth": 0,
                "alpha": 0.75,
            }
            ax.fill_between(
                plane.shares, bottom, np.maximum(top, bottom), label=style.words(name), **look
            )


def _estimate(ax: Axes, plane: Plane, has_ratio: bool, p_0: float | None) -> None:
    region: style.Keywords = {
        "facecolor": (1, 1, 1, 0.4),
        "edgecolor": "black",
        "label": "95% region",
    }
    p, ratio = plane.p, np.minimum(plane.ratio, 1e6)
    assumes_p_0 = p_0 is not None
    label = f"estimate, at $p_0$ = {p_0:g}" if assumes_p_0 else "estimate"
    if not has_ratio:
        ax.axvline(p[0], color="black", label=label)
        if len(p) > 1:
            ax.axvspan(*np.quantile(p[1:], [0.025, 0.975]), **region)
        return
    points = np.column_stack([p, ratio])[1:]
    if assumes_p_0:
        ax.plot([p[0], 1], [ratio[0]] * 2, color="black", label="as $p_0$ rises to 1")
    if len(points):
        ax.fill(*_outline(points, assumes_p_0).T, **region)
    ax.plot(p[0], ratio[0], "ko", markersize=5, label=label, clip_on=False, zorder=4)


def _outline(points: Float[np.ndarray, "points 2"], to_one: bool) -> Float[np.ndarray, "corners 2"]:
    """Return the hull of the 95% of the points that are most central, by their ranks."""
    scores = scipy.special.ndtri(scipy.stats.rankdata(points, axis=0) / (len(points) + 1))
    distances = np.sum(scores @ np.linalg.pinv(scores.T @ scores) * scores, axis=1)
    inner = points[distances <= np.quantile(distances, 0.95)]
    if to_one:
        inner = np.vstack([inner, np.column_stack([np.ones(len(inner)), inner[:, 1]])])
    if len(inner) < 3:
        return inner
    # Qhull needs to joggle points that lie on a line, as they do if one parameter is held.
    return inner[scipy.spatial.ConvexHull(inner, qhull_options="QJ").vertices]
