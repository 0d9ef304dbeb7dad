"""qcjax classify"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import qcjax as qc
from qcjax.analysis.gradient import has_levels
from qcjax.cli.outputs import FIGURE, Outputs, model_title, panels
from qcjax.config.objects import build_model, within
from qcjax.config.plans import key_parameters
from qcjax.config.schema import Bifurcation, load
from qcjax.models.base import require_one_locus

REPORT = "verdict.txt"
# Thresholds are sought between these multiples of the efficiency without control or sterility.
SEARCHED = (0.02, 20.0)

MEANINGS = {
    qc.Regime.LOSS: "The allele cannot invade when rare, and is not stable when fixed.",
    qc.Regime.COEXISTENCE: "The allele invades when rare, but is not stable when fixed.",
    qc.Regime.BISTABLE: "The allele cannot invade when rare, but is stable when fixed.",
    qc.Regime.FIXATION: "The allele invades when rare, and is stable when fixed.",
    qc.Regime.NEUTRAL: "Selection next to a pure state is too weak to tell from zero.",
    qc.Regime.UNKNOWN: "The margins could not be computed.",
}


def run(path: Path, out: Path | None, overwrite: bool) -> None:
    config = load(path)
    model = build_model(config.model)
    require_one_locus(model, "qcjax classify")
    pictured = config.classify.evolved_level
    names = [REPORT] if pictured is None else [REPORT, FIGURE]
    outputs = Outputs(path, out, names, overwrite) if out or pictured else None
    with within("classify"):
        ending = [] if config.classify.start is None else [_ending(model, config.classify.start)]
    figure = None if pictured is None else _figure(model, pictured)
    steps = _small_steps(model) if has_levels(model) else ()
    report = "\n".join([*_verdict(model), *_mixed_states(model), *ending, *steps])
    print(report)
    if outputs is not None:
        outputs.text(REPORT, report + "\n")
        if figure is not None:
            outputs.figure(figure)
        outputs.finish()


def _verdict(model: qc.Model) -> Iterator[str]:
    fate = qc.classify(model)
    regime = qc.Regime(int(fate.regime))
    yield repr(model)
    yield f"{regime.name.capitalize()}. {MEANINGS[regime]}"
    yield f"Margins: invasion {fate.invasion:+.6g}, stability {fate.stability:+.6g}."
    for criterion, aim in (("invasion", "To invade"), ("stability", "To be stable")):
        yield f"{aim}, {_requirement(model, criterion)}"


def _requirement(model: qc.Model, criterion: str) -> str:
    names = key_parameters(model)
    name, baseline = names.efficiency, model.parameters[names.baseline]
    low, high = (multiple * baseline for multiple in SEARCHED)
    found = qc.threshold(model, criterion, name, (low, high), samples=1001)
    status = qc.Status(int(found.status))
    if status not in (qc.Status.OK, qc.Status.SEVERAL_ROOTS):
        return f"it has no threshold in {name} from {low:g} to {high:g}: {status.message}."

    value = float(found.value)
    favoured_below = getattr(qc.classify(model.replace({name: (low + value) / 2})), criterion) > 0
    several = " There are further thresholds above it." if status == qc.Status.SEVERAL_ROOTS else ""
    return (
        f"it needs the efficiency {name} {'below' if favoured_below else 'above'} {value:.6g} "
        f"({value / baseline - 1:+.2%} on {names.baseline}); "
        f"it has {model.parameters[name]:.6g}.{several}"
    )


def _mixed_states(model: qc.Model) -> Iterator[str]:
    mixed = qc.equilibria(model)
    if mixed.status != qc.Status.OK.value:
        yield f"Mixed equilibria: {qc.Status(int(mixed.status)).message}."
    elif not mixed.count:
        yield "There is no mixed equilibrium."
    for i in range(int(mixed.count)):
        yield (
            f"{'A stable' if mixed.stable[i] else 'An unstable'} mixed equilibrium has allele "
            f"frequency {mixed.allele_frequency[i]:.6g} and mean p {mixed.mean_p[i]:.6g}."
        )
    if not mixed.stable[: int(mixed.count)].all():
        critical = qc.critical_start(model)
        if critical.status in (qc.Status.OK.value, qc.Status.SEVERAL_ROOTS.value):
            yield f"The critical starting frequency is {critical.value:.6g}."


def _ending(model: qc.Model, start: Any) -> str:
    result = qc.outcome(model, start)
    if result.status != qc.Status.OK.value:
        return f"From the start {start}, {qc.Status(int(result.status)).message}."
    return (
        f"From the start {start}, the allele ends up {qc.Ending(int(result.ending)).name.lower()}, "
        f"at frequency {result.allele_frequency:.6g} with mean p {result.mean_p:.6g}."
    )


def _small_steps(model: Any) -> Iterator[str]:
    end, origin = qc.evolve(model), f"By small additive steps from z = {model.z_resident:g},"
    if end.status == qc.Status.UNDECIDED.value:
        yield f"{origin} which is a repelling level, z may go either way."
    elif end.status != qc.Status.OK.value:
        yield f"{origin} no end is found: {qc.Status(int(end.status)).message}."
    else:
        moves = "stays at" if abs(end.z - model.z_resident) < 1e-9 else "evolves to"
        yield f"{origin} z {moves} {end.z:.6g}, where p is {end.p:.6g} and r is {end.r:.6g}."
    found = qc.singular_strategies(model)
    for i in range(int(found.count)):
        yield (
            f"The singular strategy z = {found.z[i]:.6g} "
            f"{'attracts' if found.attracting[i] else 'repels'} small steps, and nearby mutants "
            f"{'cannot' if found.uninvadable[i] else 'can'} invade it."
        )
    if found.status != qc.Status.OK.value:
        yield f"Singular strategies: {qc.Status(int(found.status)).message}."


def _figure(model: qc.Model, along: Bifurcation) -> Any:
    figure, axes = panels(2)
    with within("classify.evolved_level"):
        qc.plots.evolved_level(model, along.parameter, along.bracket, axes[1])
    qc.plots.pairwise_invasibility(model, axes[0])
    own = model.parameters[along.parameter]
    if along.bracket[0] <= own <= along.bracket[1]:
        line = axes[1].axvline(own, color="0.5", linestyle=":", label="this model")
        qc.plots.style.add_to_legend(axes[1], [line])
    figure.suptitle(
        model_title(model, ("dominance", "z_resident", "z_mutant")) + ", additive steps"
    )
    return figure
