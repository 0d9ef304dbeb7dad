"""Run the fit that a config describes, and report it in words, tables and a figure."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from matplotlib.figure import Figure

import qcjax as qc
from qcjax import plots
from qcjax.cli.fit import BANDS, ESTIMATES, MODEL, SPECIES
from qcjax.cli.outputs import Outputs, model_title, panels
from qcjax.config import schema
from qcjax.config.objects import within
from qcjax.config.schema import dotted
from qcjax.core.describe import describe
from qcjax.fitting.space import curves_of
from qcjax.fitting.species import ASSUMPTIONS
from qcjax.fitting.target import Target


def report(
    model: qc.Model,
    section: schema.Fit,
    targets: Sequence[Target],
    outputs: Outputs,
    say: Callable[[object], None],
) -> None:
    limits: dict[str, Any] = {"bounds": dotted(section.bounds), "shapes": section.shapes}
    # The fit prints its own warnings.
    with within("fit"), warnings.catch_warnings(action="ignore", category=qc.FitWarning):
        fitted = qc.fit(model, section.free, targets, **limits, **section.given("starts", "seed"))
    say(fitted)
    rows = [(name, value, *fitted.intervals[name]) for name, value in fitted.estimates.items()]
    outputs.table(ESTIMATES, pd.DataFrame(rows, columns=["parameter", "estimate", "low", "high"]))
    heading = f"# Fitted by qcjax {qc.__version__}, seed {section.seed}: {fitted.status.name}\n"
    outputs.text(MODEL, heading + tomli_w.dumps({"model": describe(fitted.model)}))

    say(f"the fitted model's regime: {qc.Regime(int(qc.classify(fitted.model).regime)).name}")
    bootstrap = None
    if section.bootstrap and np.isfinite(fitted.aic) and not fitted.unmet:
        bootstrap = fitted.bootstrap(section.bootstrap, section.seed)
        say(bootstrap)
        fixed = [k for k in curves_of(model) if not any(n.startswith(k) for n in fitted.estimates)]
        if fixed:
            say(
                f"these shares take {' and '.join(fixed)} as known, since the config holds it fixed"
            )
    if curves_of(model):
        outputs.table(BANDS, _curves(fitted, bootstrap))
    species = [target for target in targets if isinstance(target, qc.targets.Species)]
    if species:
        outputs.table(
            SPECIES, pd.concat([table.requirements(model.dominance) for table in species])
        )
        say("\n".join(f"assumed: {assumption}" for assumption in ASSUMPTIONS))

    outputs.figure(_figure(fitted, bootstrap))


def _curves(fitted: qc.Fit, bootstrap: qc.Bootstrap | None) -> pd.DataFrame:
    z = np.linspace(0, 1, 101)
    columns = {"z": z}
    for name, curve in curves_of(fitted.model).items():
        columns[name] = np.asarray(curve(z))
        if bootstrap is not None:
            columns[f"{name}_low"], columns[f"{name}_high"] = bootstrap.band(name, z)
    return pd.DataFrame(columns)


def _figure(fitted: qc.Fit, bootstrap: qc.Bootstrap | None) -> Figure:
    pictures = {qc.targets.Series: plots.fitted_series, qc.targets.Species: plots.fitted_species}
    others = [
        draw for kind, draw in pictures.items() if any(isinstance(t, kind) for t in fitted.targets)
    ]
    curves = list(curves_of(fitted.model))
    figure, axes = panels(max(len(curves) + len(others), 1))
    for curve in curves:
        plots.fitted_curve(fitted, curve, bootstrap, axes.pop(0))
    for draw in others:
        draw(fitted, axes.pop(0))
    if axes:
        r_mut = fitted.model.parameters["r_mut"]
        plots.bifurcation(fitted.model, "r_mut", (0.8 * r_mut, 1.2 * r_mut), axes[0])
        axes[0].axvline(r_mut, color="0.5", linestyle=":")
    figure.suptitle(model_title(fitted.model))
    return figure
