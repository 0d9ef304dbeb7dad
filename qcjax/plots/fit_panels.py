"""A fit's figure has a panel for each curve, measurement and answer."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qcjax.fitting.bootstrap import Bootstrap
from qcjax.fitting.efficiency import efficiency_parameter
from qcjax.fitting.evidence import Answers
from qcjax.fitting.groups import Groups
from qcjax.fitting.result import Fit, failure, fitted_data
from qcjax.fitting.series import Series
from qcjax.fitting.species import Species
from qcjax.fitting.story import FitStory
from qcjax.fitting.verdict import FitVerdict
from qcjax.models.alleles import QueenControl
from qcjax.models.base import curves_of, genetics_of
from qcjax.models.response import efficiency_of
from qcjax.plots import style
from qcjax.plots.branches import bifurcation
from qcjax.plots.experiments import fitted_groups, fitted_story
from qcjax.plots.figures import Panels, in_pyplot
from qcjax.plots.fits import (
    fit_title,
    fitted_curve,
    fitted_residuals,
    fitted_series,
    fitted_species,
    fitted_verdict,
    mark_failure,
    sized_quantities,
)

# Dividing gives the decimals that a person would type, where `linspace` gives 0.35000000000000003.
Z = np.arange(101) / 100
MOST_STORIES = 4


class Analysis(NamedTuple):
    """These are one family's results. A bootstrap needs data, and a verdict one locus too."""

    name: str
    fit: Fit
    bootstrap: Bootstrap | None
    verdicts: Sequence[FitVerdict]
    stories: Sequence[FitStory]
    sentence: str


def fit_figure(
    fit: Fit, bootstrap: Bootstrap | None = None, *, size: Sequence[float] | None = None
) -> Figure:
    """Return the figure that `qcjax fit` draws: the data, the verdict or story, and the residuals.

    Args:
        fit: The result of `qcjax.fit`.
        bootstrap: Its replicates, for the bands and intervals. By default, `fit.bootstrap()`.
        size: The width and the height, in inches.

    Raises:
        InputError: If `fit` is no fit, the bootstrap is another's, or `size` is not two lengths.

    Examples:
        With `fitted` from the example of `qcjax.fit`:

        >>> figure = qc.plots.fit_figure(fitted, size=(10, 8))
    """
    style.require_result(fit, Fit, "fit")
    panels, has_answer = in_pyplot(size), not (failure(fit) or np.isnan(fit.aic))
    bootstrap = fit.bootstrap() if bootstrap is None and has_answer else bootstrap
    verdicts = [fit.verdict(bootstrap)] if has_answer and genetics_of(fit.model).loci == 1 else []
    story = fit.story(bootstrap) if has_answer and isinstance(fit.model, QueenControl) else None
    stories = [story] if isinstance(story, FitStory) else []
    return draw_fit([Analysis("", fit, bootstrap, verdicts, stories, "")], panels)


def draw_fit(analyses: list[Analysis], panels: Panels) -> Figure:
    fitted = analyses[0].fit
    drawings = list(_drawings(analyses)) or [functools.partial(_equilibria, fitted)]
    figure, axes = panels(len(drawings))
    for draw, ax in zip(drawings, axes, strict=True):
        draw(ax=ax)
    style.set_title(figure, fit_title(fitted))
    return figure


def _drawings(analyses: list[Analysis]) -> Iterator[Callable[..., object]]:
    """Yield a function for each panel, which takes its axes as `ax`."""
    _, fitted, _, verdicts, stories, _ = analyses[0]
    for curve in curves_of(fitted.model):
        yield functools.partial(_curves, analyses, curve)
    experiments = [groups for groups, _ in fitted_data(fitted, Groups)]
    for name in dict.fromkeys(m.name for groups in experiments for m in groups.measurements):
        yield functools.partial(fitted_groups, fitted, name)
    pictures = {Series: fitted_series, Species: fitted_species}
    for kind, draw in pictures.items():
        if any(isinstance(target, kind) for target in fitted.targets):
            yield functools.partial(draw, fitted)
    families = {a.name: a.verdicts[0] for a in analyses if a.verdicts}
    if families and not (experiments and stories):
        own = Answers(verdicts) if len(verdicts) != 1 else verdicts[0]
        yield functools.partial(fitted_verdict, families if len(analyses) > 1 else own)
    for story in stories[:MOST_STORIES]:
        yield functools.partial(fitted_story, story)
    for quantity in fitted.goodness:
        yield functools.partial(fitted_residuals, fitted, quantity)
    for quantity in sized_quantities(fitted):
        yield functools.partial(fitted_residuals, fitted, quantity, by_size=True)


def _curves(analyses: list[Analysis], curve: str, ax: Axes) -> None:
    fitted_curve(analyses[0].fit, curve, analyses[0].bootstrap, ax)
    for i, rival in enumerate(analyses[1:], start=1):
        label = style.as_text(rival.name) + " (FAILED)" * bool(failure(rival.fit))
        colour = style.PALETTE[i % len(style.PALETTE)]
        values = curves_of(rival.fit.model)[curve](Z)
        style.add_to_legend(ax, ax.plot(Z, values, "--", color=colour, label=label))


def _equilibria(fitted: Fit, ax: Axes) -> None:
    """Draw the equilibria near the fitted efficiency, for want of data or curves to show."""
    if efficiency := efficiency_of(fitted.model):
        model, name = efficiency_parameter(fitted.model, efficiency)
        own = float(model.parameters[name])
        bifurcation(model, name, (0.8 * own, 1.2 * own), ax)
        ax.axvline(own, color="0.5", linestyle=":")
        mark_failure(ax, failure(fitted))
