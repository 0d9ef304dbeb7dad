"""Pictures of a fit against its data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from qcjax.core.errors import InputError, unknown_name
from qcjax.fitting.bootstrap import Bootstrap
from qcjax.fitting.colonies import Colonies
from qcjax.fitting.estimate import Fit
from qcjax.fitting.series import Series
from qcjax.fitting.space import curves_of
from qcjax.fitting.species import Species, stability_score
from qcjax.models.alleles import WorkerPolicing
from qcjax.plots import style

DOTS: dict[str, Any] = {"color": "0.25", "alpha": 0.55, "linewidths": 0, "zorder": 3}


def fitted_curve(
    fit: Fit, curve: str, bootstrap: Bootstrap | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the fitted "p_z" or "r_z", with the colonies' data and a bootstrap's 95% band."""
    curves = curves_of(fit.model)
    if curve not in curves:
        raise unknown_name("curve", curve, curves or ["(this model has none)"])
    ax, z = style.axes(ax), np.linspace(0, 1, 101)
    is_free = any(name.startswith(f"{curve}.") for name in fit.estimates)
    ax.plot(
        z,
        np.asarray(curves[curve](z)),
        color=style.BLUE,
        label="fitted" if is_free else "held fixed",
    )
    if bootstrap is not None and is_free:
        band = bootstrap.band(curve, z)
        ax.fill_between(z, *band, color=style.SKY, alpha=0.45, linewidth=0, label="95% band")

    for colonies, own in _with_extras(fit, Colonies):
        if curve == "p_z" and colonies.males is not None:
            typed = colonies.males > 0
            shares, sizes = (
                colonies.queen_sons[typed] / colonies.males[typed],
                colonies.males[typed],
            )
            ax.scatter(
                colonies.z[typed], shares, 6 + 30 * sizes / sizes.max(), label="colonies", **DOTS
            )
        if curve == "r_z" and colonies.output is not None:
            relative = colonies.output / colonies.exposure / colonies.output_unit(fit.model, own)
            ax.scatter(colonies.z, relative, 18, label="colonies' output, rescaled", **DOTS)
    trait = "policing" if isinstance(fit.model, WorkerPolicing) else "sterile"
    ax.set(
        xlabel=f"{trait} fraction of workers, $z$", ylabel=style.label(curve), xlim=(-0.02, 1.02)
    )
    if curve == "p_z":
        ax.set_ylim(-0.03, 1.03)
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return ax


def fitted_series(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw each series' observations, and the fitted model's trajectory through them."""
    ax = style.axes(ax)
    for series, _ in _with_extras(fit, Series, required=True):
        times = np.linspace(0, series.times[-1], 201)
        predicted = np.asarray(series.predict(fit.model, times))
        for name, observed, line in zip(series.quantities, series.observed, predicted, strict=True):
            colour = style.PALETTE[len(ax.containers) % len(style.PALETTE)]
            at_n = "" if series.n is None else f", $n$ = {series.n:g}"
            ax.plot(times, line, color=colour, label=style.symbol(name) + at_n)
            ax.errorbar(series.times, observed, series.sd, fmt="o", color=colour, markersize=4)
        ax.set(xlabel=style.label(series.clock), ylabel="frequency or share")
    ax.legend(fontsize="small")
    return ax


def fitted_species(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw each species' share of workers' sons, and the share that the fit expects at each n."""
    ax, model = style.axes(ax), fit.model
    for species, own in _with_extras(fit, Species, required=True):
        n = np.geomspace(1, max(species.n.max(), 2), 200)
        at_one = ndtr(np.asarray(stability_score(model, n, own["species.spread"])))
        ax.scatter(species.n, species.worker_share, 18, label="species", **DOTS)
        ax.plot(n, 1 - at_one, color=style.BLUE, label="chance of being at $z$ = 0")
        share = 1 - float(curves_of(model)["p_z"](0.0))
        ax.axhline(share, color=style.VERMILION, linestyle="--", label="share at $z$ = 0")
    ax.set(
        xlabel=style.label("n"), ylabel="workers' share of males", xscale="log", ylim=(-0.03, 1.03)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return ax


def _with_extras(fit: Fit, kind: type, required: bool = False) -> list[tuple[Any, Any]]:
    problem, estimate, _ = fit._resampling
    pairs = zip(fit.targets, problem.objective.split(estimate)[1], strict=True)
    found = [(target, own) for target, own in pairs if isinstance(target, kind)]
    if required and not found:
        raise InputError(f"this fit has no {kind.__name__} among its targets")
    return found
