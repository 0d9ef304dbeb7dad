"""These pictures show a fit against its data, its residuals and its verdict."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from qcjax.analysis.margins import AIMS
from qcjax.core.errors import InputError, unknown_name
from qcjax.fitting.bootstrap import Bootstrap
from qcjax.fitting.colonies import Colonies
from qcjax.fitting.evidence import FAILED, MISFIT, Answers
from qcjax.fitting.goodness import POOR, WORST_ROWS, p_words
from qcjax.fitting.measurements import Counts, Males, Output
from qcjax.fitting.profile import EDGE
from qcjax.fitting.result import Fit, failure, fitted_data
from qcjax.fitting.series import Series
from qcjax.fitting.species import Species
from qcjax.fitting.target import NuisanceValues, SomeData
from qcjax.fitting.verdict import FitVerdict, Requirement
from qcjax.models.base import Model
from qcjax.models.response import function_of_z, response, role_of, shaping
from qcjax.plots import style
from qcjax.plots.titles import model_title
from qcjax.tables.requests import counted

# A band may reach this far past the data, as a share of their range, before it would flatten them.
BAND_OVERHANG = 0.3
SHARE_ROLES = ("share", "allocation")
AXES = {"z": "observed $z$", "time": "time", "n": style.label("n"), "treated": ""}
RATIOS = {"r_1/r_0": "$r_1/r_0$", "r_mut/r": "$r'/r$"}
_CLEAR = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
_RINGS: style.Keywords = {"facecolors": "none", "edgecolors": style.VERMILION}


def fitted_curve(
    fit: Fit, curve: str, bootstrap: Bootstrap | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the fitted "p_z", "r_z" or "f_z", with the colonies' data and a bootstrap's band.

    Raises:
        InputError: If the model has no such curve.

    Examples:
        >>> from qcjax.curves import Linear
        >>> model = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance=0)
        >>> synthetic = qc.targets.Colonies(
        ...     z=[0.1, 0.3, 0.6, 0.9], output=[41, 55, 58, 72], output_type="poisson"
        ... )
        >>> fitted = qc.fit(model, ["r_z.end"], [synthetic])
        >>> ax = qc.plots.fitted_curve(fitted, "r_z", fitted.bootstrap(200))
    """
    function, ax, z = function_of_z(fit.model, curve), fit_axes(ax, fit), np.linspace(0, 1, 101)
    is_free = bool(shaping(fit.model, curve, fit.estimates.keys() & fit.model.parameters))
    line, is_share = np.asarray(function(z)) + 0 * z, role_of(fit.model, curve) in SHARE_ROLES
    label = "where the search stopped" if failure(fit) else "fitted"
    ax.plot(z, line, color=style.BLUE, label=label if is_free else "held fixed")
    # A curve that is all but level must not be magnified until it looks steep.
    ax.update_datalim([(0, 0.99 * line.min()), (0, 1.01 * line.max())])
    drawn = [
        _draw_colonies(ax, colonies, fit.model, own, curve)
        for colonies, own in fitted_data(fit, Colonies)
    ]
    if bootstrap is not None and is_free:
        band, values = np.asarray(bootstrap.band(curve, z)), np.concatenate([line, *drawn])
        low, high = np.nanmin(values), np.nanmax(values)
        slack = BAND_OVERHANG * (high - low or abs(high) or 1.0)
        is_cut = not is_share and (band.min() < low - slack or band.max() > high + slack)
        words = "95% band" + ", unbounded" * bool(np.isinf(band).any()) + ", cut off" * bool(is_cut)
        if is_cut:
            ax.set_ylim(max(low - slack, min(band.min(), low) - 0.1 * slack), high + slack)
            # Matplotlib leaves out what is infinite, so that is drawn far beyond the edge.
            band = np.clip(band, low - 100 * slack, high + 100 * slack)
        ax.fill_between(z, *band, color=style.SKY, alpha=0.45, linewidth=0, label=words)
    ax.set(xlabel=style.level_label(fit.model), ylabel=style.label(curve), xlim=(-0.02, 1.02))
    if is_share:
        ax.set_ylim(-0.03, 1.03)
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return mark_failure(ax, failure(fit))


def fit_title(fit: Fit) -> str:
    """Return the fitted model's name, and the values that were held fixed."""
    return model_title(fit.model, fit.estimates)


def fit_axes(ax: Axes | None, fit: Fit) -> Axes:
    return style.axes(ax, fit_title(fit))


def mark_failure(ax: Axes, words: str | None) -> Axes:
    """Give the axes a red frame and these words as their title, if there are any."""
    if words:
        ax.set_title(words, fontsize="medium", color=style.VERMILION, weight="bold")
        ax.spines[:].set(color=style.VERMILION, linewidth=2)
    return ax


def _draw_colonies(
    ax: Axes, colonies: Colonies, model: Model, own: NuisanceValues, curve: str
) -> Float[np.ndarray, " colonies"]:
    """Draw what the colonies measure of this curve, and return those values."""
    mixture = colonies.mixture(model, own)
    # At the share among a few dissected workers, the dots would lie flatter than the true curve.
    z = np.sum(mixture.weights * mixture.z, axis=0)
    where = "" if colonies.dissections is None else ", at expected $z$"
    for measurement in (each for each in colonies.measurements if each.curve == curve):
        if isinstance(measurement, Counts):
            noun, done = ("male", " typed") if isinstance(measurement, Males) else ("sexual", "")
            values, typed = measurement.shares(), measurement.examined
            most = typed.max()
            # Allowing for unrecognised sons can take a share below 0.
            ax.scatter(z, np.maximum(values, 0), _dot_area(typed / most), **style.DOTS)
            for count in np.unique([typed[typed > 0].min(), most]):
                words = f"colony, {counted(int(count), noun)}{done}{where}"
                ax.scatter([], [], _dot_area(count / most), label=words, **style.DOTS)
            return values
        if isinstance(measurement, Output):
            values = np.asarray(measurement.output / measurement.unit(mixture, own))
            ax.scatter(z, values, 18, label=f"output, rescaled{where}", **style.DOTS)
            return values
    return np.empty(0)


def _dot_area(share: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return 6 + 40 * share


def fitted_series(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw each series' observations, and the fitted model's trajectory through them.

    Raises:
        InputError: If the fit has no `Series`.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> synthetic = qc.targets.Series(
        ...     times=[10, 20, 40], start=0.1, allele_frequency=[0.2, 0.35, 0.6], sd=0.03
        ... )
        >>> ax = qc.plots.fitted_series(qc.fit(model, ["r_mut"], [synthetic]))
    """
    ax = fit_axes(ax, fit)
    for series, _ in _required(fit, Series):
        times = np.linspace(0, series.times[-1], 201)
        predicted = np.asarray(series.predict(fit.model, times))
        for name, observed, line in zip(series.quantities, series.observed, predicted, strict=True):
            colour = style.PALETTE[len(ax.containers) % len(style.PALETTE)]
            at_n = "" if series.n is None else f", $n$ = {series.n:g}"
            ax.plot(times, line, color=colour, label=style.symbol(name) + at_n)
            ax.errorbar(series.times, observed, series.sd, fmt="o", color=colour, markersize=4)
        ax.set(xlabel=style.label(series.clock), ylabel="frequency or share")
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return mark_failure(ax, failure(fit))


def fitted_species(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw each species' share of workers' sons, and the share that the fit expects at each n.

    Raises:
        InputError: If the fit has no `Species`.

    Examples:
        >>> from qcjax.curves import Linear
        >>> model = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance=0)
        >>> synthetic = qc.targets.Species(
        ...     n=[1, 1, 1, 2, 2, 2, 5, 9], worker_share=[0, 0, 0.6, 0, 0.7, 0.8, 0.5, 0.7]
        ... )
        >>> ax = qc.plots.fitted_species(qc.fit(model, ["r_z.end"], [synthetic]))
    """
    ax, model = fit_axes(ax, fit), fit.model
    for species, own in _required(fit, Species):
        n = np.geomspace(1, max(species.n.max(), 2), 200)
        z, log_chance = map(np.asarray, species.levels(model, own, n))
        chance, shares = np.exp(log_chance), 1 - np.asarray(response(model, z).p)
        ax.scatter(species.n, species.worker_share, 18, label="species", **style.DOTS)
        if species.evolved:
            line = "mean share at the evolved level"
            ax.plot(n, chance @ shares, "--", color=style.VERMILION, label=line)
            ax.plot(n, 1 - chance[:, -1], color=style.BLUE, label="chance of being below $z$ = 1")
        else:
            at = f"at $z$ = {z[0]:.3g}"
            ax.plot(n, chance[:, 0], color=style.BLUE, label=f"chance of being {at}")
            ax.axhline(shares[0], color=style.VERMILION, linestyle="--", label=f"share {at}")
    ax.set(
        xlabel=style.label("n"), ylabel="workers' share of males", xscale="log", ylim=(-0.03, 1.03)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return mark_failure(ax, failure(fit))


def _required(fit: Fit, kind: type[SomeData]) -> list[tuple[SomeData, NuisanceValues]]:
    if not (found := fitted_data(fit, kind)):
        raise InputError(f"this fit has no {kind.__name__} among its targets")
    return found


def fitted_residuals(
    fit: Fit, quantity: str, ax: Axes | None = None, *, by_size: bool = False
) -> Axes:
    """Draw the residuals of a key of `fit.goodness`. If they fit badly, the worst are named.

    With `by_size`, those of the output are drawn against the colonies' sizes.

    Raises:
        InputError: If the fit has no such quantity or, with `by_size`, no sizes.

    Examples:
        With `fitted` from the example of `qcjax.fit`:

        >>> ax = qc.plots.fitted_residuals(fitted, "output")
    """
    if quantity not in fit.goodness:
        raise unknown_name("quantity", quantity, fit.goodness or ["(this fit has no data)"])
    ax, rows = fit_axes(ax, fit), fit.residuals[fit.residuals.quantity == quantity]
    is_poor, against = not fit.goodness[quantity] >= POOR, rows.against.iloc[0]
    ax.set_xlabel(AXES[against])
    if by_size:
        if quantity not in sized_quantities(fit):
            raise InputError(f"{quantity} has no residuals by size: that takes output, and sizes")
        rows = rows.assign(x=rows.colony_size)[rows.colony_size > 0]
        ax.set(xlabel="colony size", xscale="log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
    elif against == "treated":
        rows = rows.assign(x=style.in_groups(ax, rows.x.to_numpy()))
    ax.axhspan(-EDGE, EDGE, color="0.92", linewidth=0, label="where 95% should lie")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.scatter(rows.x, rows.residual, 18, **style.DOTS)
    if is_poor:
        worst = rows.loc[rows.residual.abs().nlargest(WORST_ROWS).index]
        for row, marker in zip(worst.itertuples(), "osD", strict=False):
            label = style.as_text(row.place)
            ax.scatter(row.x, row.residual, 80, marker=marker, label=label, **_RINGS)
    reach = 1.1 * max(rows.residual.abs().max(), 2.5)
    ax.set(ylabel=f"residual of {style.as_text(quantity)}", ylim=(-reach, reach))
    finding = "does not fit" if is_poor else "no sign of misfit"
    title = f"{finding} ({p_words(fit.goodness[quantity])})"
    ax.set_title(title, fontsize="medium", color=style.VERMILION if is_poor else "black")
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return mark_failure(ax, failure(fit))


def sized_quantities(fit: Fit) -> list[str]:
    """Return the quantities whose residuals were checked against the colonies' sizes."""
    table = fit.residuals
    return [*table.quantity[table.colony_size > 0].unique()] if "colony_size" in table else []


def fitted_verdict(
    verdict: FitVerdict | Answers[FitVerdict] | Mapping[str, FitVerdict], ax: Axes | None = None
) -> Axes:
    """Draw the efficiency estimated less the efficiency needed, with its 95% interval.

    Args:
        verdict: The result of `Fit.verdict`, or several by name, as for families of curves.
        ax: The axes to draw on.

    Raises:
        InputError: If `verdict` is not a result of `Fit.verdict`.

    Examples:
        With `fitted` from the example of `qcjax.fit`:

        >>> ax = qc.plots.fitted_verdict(fitted.verdict())
    """
    if isinstance(verdict, Answers):
        verdict = {
            f"n = {v.n:g}, {style.value_words('dominance', v.dominance)}": v for v in verdict
        }
    verdicts = verdict if isinstance(verdict, Mapping) else {"": verdict}
    if not verdicts or not all(isinstance(v, FitVerdict) for v in verdicts.values()):
        raise InputError(f"verdict must be the result of Fit.verdict(), but is {verdict!r}")
    ax, first = style.axes(ax), next(iter(verdicts.values()))
    differences = np.array(
        [r.difference for v in verdicts.values() for r in v.requirements.values()]
    )
    # An interval that is open, or all but, runs off the edge.
    reach = 5 * max(np.abs(differences[:, 0][np.isfinite(differences[:, 0])]).min(initial=1.0), 0.6)
    shown = np.append(np.clip(differences[~np.isnan(differences)], -reach, reach), 0.0)
    pad = 0.15 * (np.ptp(shown) or 1.0)
    limits = shown.min() - pad, shown.max() + pad

    for top, criterion in enumerate(AIMS):
        side = limits[first.requirements[criterion].needs_more]
        label = "enough for the allele" if top == 0 else None
        ax.fill_betweenx(
            [top - 0.47, top + 0.47], 0, side, color=style.SKY, alpha=0.2, linewidth=0, label=label
        )
        for i, (name, each) in enumerate(verdicts.items()):
            y = top + 0.9 * ((i + 0.6) / len(verdicts) - 0.5)
            colour = style.PALETTE[i % len(style.PALETTE)]
            requirement = each.requirements[criterion]
            _interval(ax, requirement, y, (-reach, reach), colour)
            words = ": ".join(filter(None, [style.as_text(name), _words(each, requirement)]))
            place = (0.02, y), (0, 6), ax.get_yaxis_transform(), "offset points"
            ax.annotate(words, *place, fontsize="small", color=colour, bbox=_CLEAR)
    ax.axvline(0, color="0.3", linewidth=0.8, zorder=1)
    ax.set_yticks([0, 1], list(AIMS.values()), rotation=90, va="center")
    ratio = RATIOS.get(first.quantity, first.quantity != "margin" and style.as_text(first.quantity))
    ax.set(
        xlim=limits,
        ylim=(1.5, -0.5),
        xlabel=f"efficiency {ratio}: estimated − needed" if ratio else "margin",
    )
    sound = [v for v in verdicts.values() if FAILED not in v.caveats]
    agreed = sound and all(v.decided and v.regime == sound[0].regime for v in sound)
    title = f"verdict: {style.words(sound[0].regime.name) if agreed else 'undecided'}"
    if (
        not agreed
        and len({(v.n, v.dominance) for v in sound}) > 1
        and any(v.decided for v in sound)
    ):
        title = "the verdicts differ"
    if all(MISFIT in v.caveats for v in sound):
        title += ", but the model does not fit"
    if len({(v.n, v.dominance) for v in verdicts.values()}) == 1:
        title += f"\n$n$ = {first.n:g}, {style.setting('dominance', first.dominance)}"
    ax.set_title(title, fontsize="medium")
    style.add_to_legend(ax, ax.get_legend_handles_labels()[0])
    return mark_failure(ax, None if sound else "THE FIT FAILED: there is no verdict")


def _interval(
    ax: Axes, requirement: Requirement, y: float, edges: tuple[float, float], colour: str
) -> None:
    value, low, high = np.clip(requirement.difference, *edges)
    ax.plot([low, high], [y, y], color=colour, linewidth=2)
    for x, usual in ((low, "|"), (high, "|"), (value, "o")):
        ax.plot(x, y, marker={edges[0]: "<", edges[1]: ">"}.get(x, usual), color=colour)


def _words(verdict: FitVerdict, requirement: Requirement) -> str:
    has, needed = f"has {requirement.estimated.value:.3g}", requirement.needed.value
    if FAILED in verdict.caveats:
        return "THE FIT FAILED"
    if verdict.quantity == "margin":
        return has
    if np.isnan(needed):
        return f"{has}, threshold not found"
    if not 0 < needed < np.inf:
        return f"{has}, no threshold"
    return f"{has}, needs {'over' if requirement.needs_more else 'under'} {needed:.3g}"
