"""The fits that a config describes are run here, and reported in words, tables and a figure."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import tomli_w

import qcjax as qc
from qcjax.cli.outputs import Outputs
from qcjax.config import schema
from qcjax.config.families import Family
from qcjax.config.keys import within
from qcjax.core.describe import describe
from qcjax.fitting import story, verdict
from qcjax.fitting.result import (
    evidence_of,
    failure,
    listed,
    sentence_without_verdict,
    standing,
    stories_from,
    verdicts_from,
)
from qcjax.fitting.target import Target
from qcjax.models.base import acts_in_queen, curves_of, genetics_of
from qcjax.plots.figures import panels
from qcjax.plots.fit_panels import Analysis, Z, draw_fit

ESTIMATES, MODEL, BANDS = "estimates.csv", "model.toml", "curves.csv"
SPECIES, RESIDUALS = "species.csv", "residuals.csv"
VERDICTS, STORIES = "verdicts.csv", "stories.csv"
RESULTS = (ESTIMATES, MODEL, BANDS, SPECIES, RESIDUALS, VERDICTS, STORIES)
# By the usual rule, a model whose AIC is this far above the lowest has no support.
RULED_OUT = 10.0


def report(
    planned: Sequence[Family],
    section: schema.Fit,
    targets: Sequence[Target],
    has_story: bool,
    outputs: Outputs,
    say: Callable[[object], None],
) -> None:
    """Fit each family, and write the results of the first beside the verdicts of all."""
    model = planned[0].model
    # Every fit comes before any file, so that a mistake in the last leaves nothing half written.
    fits = [_fit(family, section, targets) for family in planned]
    analyses = []
    for family, fitted in zip(planned, fits, strict=True):
        if len(planned) > 1:
            say(f"\n== {family.name}")
        analyses.append(_analyse(family.name, fitted, section, has_story, say))
    fitted, tables = fits[0], list(_tables(analyses))
    if tables and len(analyses) > 1:
        say("\n".join(_comparison(analyses)))

    rows = [(name, value, *fitted.intervals[name]) for name, value in fitted.estimates.items()]
    outputs.table(ESTIMATES, pd.DataFrame(rows, columns=["parameter", "estimate", "low", "high"]))
    heading = f"# Fitted by qcjax {qc.__version__}, seed {section.seed}: {standing(fitted)}\n"
    outputs.text(MODEL, heading + tomli_w.dumps({"model": describe(fitted.model)}))
    if curves_of(model):
        outputs.table(BANDS, _curves(fitted, analyses[0].bootstrap))
    if fitted.goodness:
        outputs.table(RESIDUALS, fitted.residuals)
    for file in dict(tables):
        outputs.table(file, pd.concat(table for name, table in tables if name == file))
    if species := [target for target in targets if isinstance(target, qc.targets.Species)]:
        needed = [table.requirements(float(model.dominance)) for table in species]
        outputs.table(SPECIES, pd.concat(needed))
        assumed = dict.fromkeys(line for table in species for line in table.assumptions())
        say("\n".join(f"assumed: {assumption}" for assumption in assumed))
    say(analyses[0].sentence)
    outputs.figure(draw_fit(analyses, panels))


def _fit(family: Family, section: schema.Fit, targets: Sequence[Target]) -> qc.Fit:
    options = section.given("seed") | section.options
    # The fit prints its own warnings.
    with within(family.where), warnings.catch_warnings(action="ignore", category=qc.FitWarning):
        return qc.fit(
            family.model,
            family.free,
            targets,
            bounds=family.bounds,
            shapes=family.shapes,
            **options,
        )


def _analyse(
    name: str, fitted: qc.Fit, section: schema.Fit, has_story: bool, say: Callable[[object], None]
) -> Analysis:
    say(fitted)
    if failure(fitted) and (fitted.unmet or np.isnan([*fitted.intervals.values()]).all()):
        stopped = f"{failure(fitted)}. The files show only where the search stopped."
        return Analysis(name, fitted, None, (), (), stopped)
    has_data, bootstrap = not np.isnan(fitted.aic), None
    if has_data and section.bootstrap:
        bootstrap = fitted.bootstrap(section.bootstrap, section.seed)
    evidence = evidence_of(fitted, bootstrap)
    # The story of an experiment has all that its verdict would say.
    says_verdict = not (has_story and evidence.groups)
    if bootstrap is not None and says_verdict:
        say(bootstrap)
    if not has_data or genetics_of(fitted.model).loci > 1:
        return Analysis(name, fitted, bootstrap, (), (), sentence_without_verdict(fitted, evidence))

    verdicts = verdicts_from(evidence, section.n, section.dominance)
    for each in verdicts if says_verdict else ():
        say(verdict.details_of(each))
    # In a fit of queen control, the allele whose dominance is listed is the queen's.
    of_control = listed("dominance", section.dominance) if acts_in_queen(fitted.model) else [None]
    stories = [
        told
        for dominance in of_control * has_story
        for told in stories_from(evidence, section.n, section.worker_dominance, dominance)
    ]
    for told in stories:
        say(story.details_of(told))
    sentence = (stories[0] if not says_verdict else verdicts[0]).sentence
    return Analysis(name, fitted, bootstrap, verdicts, stories, sentence)


def _comparison(analyses: list[Analysis]) -> Iterator[str]:
    lowest = min((a.fit.aic for a in analyses if not failure(a.fit)), default=np.nan)
    width = max(len(a.name) for a in analyses)
    yield f"\n== The families compared\n{'':<{width}}  AIC above the lowest  verdict"
    answers = set()
    for name, fitted, _, verdicts, *_ in analyses:
        if not verdicts or failure(fitted):
            yield f"{name:<{width}}  {'':>20}  {failure(fitted)}"
            continue
        first = verdicts[0]
        regime = first.regime.name
        answer = regime if first.decided else f"undecided (estimate: {regime})"
        doubt = "" if fitted.fits_well else "; does not fit"
        yield f"{name:<{width}}  {fitted.aic - lowest:>20.2f}  {answer}{doubt}"
        if fitted.aic - lowest < RULED_OUT:
            answers.add((first.regime, first.decided))
    supported = f"the families within {RULED_OUT:g} of the lowest AIC"
    if any(failure(a.fit) for a in analyses):
        supported += " whose fits did not fail"
    if not answers:
        yield "There is no verdict, as every fit failed."
    elif len({regime if decided else None for regime, decided in answers}) > 1:
        yield f"The verdict hangs on the shape: {supported} disagree."
    elif len(answers) > 1:
        yield f"It is undecided for {supported}, and even their best estimates differ."
    else:
        yield f"The verdict is the same for {supported}."


def _tables(analyses: list[Analysis]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the table of each verdict and of each story, with the name of its file."""
    for name, fitted, _, verdicts, stories, _ in analyses:
        about = {"family": name, "aic": fitted.aic, "status": fitted.status.name}
        about |= {"fits_well": fitted.fits_well}
        tables = [(VERDICTS, {"regime": each.regime.name}, each.table()) for each in verdicts]
        for file, more, table in tables + [(STORIES, {}, each.table()) for each in stories]:
            yield file, pd.DataFrame([about | more] * len(table)).join(table)


def _curves(fitted: qc.Fit, bootstrap: qc.Bootstrap | None) -> pd.DataFrame:
    columns = {"z": Z}
    for name, curve in curves_of(fitted.model).items():
        columns[name] = np.asarray(curve(Z))
        if bootstrap is not None:
            columns[f"{name}_low"], columns[f"{name}_high"] = bootstrap.band(name, Z)
    return pd.DataFrame(columns)
