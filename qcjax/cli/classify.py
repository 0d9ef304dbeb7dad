"""`qcjax classify` says in words what becomes of one model."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

import qcjax as qc
from qcjax.analysis.gradient import has_levels
from qcjax.analysis.margins import AIMS
from qcjax.cli.invocation import MAIN_FILES, Invocation
from qcjax.config.keys import within
from qcjax.config.plans import model_to_classify
from qcjax.core.machine import usable_cores
from qcjax.dynamics.arguments import GivenStart
from qcjax.fitting.efficiency import WIDEST, Need, needs
from qcjax.models.response import Efficiency, efficiency_of

REPORT = MAIN_FILES["classify"]

MEANINGS = {
    qc.Regime.LOSS: "The allele cannot invade when rare, and is not stable when fixed.",
    qc.Regime.COEXISTENCE: "The allele invades when rare, but is not stable when fixed.",
    qc.Regime.BISTABLE: "The allele cannot invade when rare, but is stable when fixed.",
    qc.Regime.FIXATION: "The allele invades when rare, and is stable when fixed.",
    qc.Regime.NEUTRAL: "Selection next to a pure state is too weak to tell from zero.",
    qc.Regime.UNKNOWN: "The margins could not be computed.",
}


def run(invocation: Invocation, is_saved: bool, is_drawn: bool) -> None:
    config = invocation.config
    model = model_to_classify(config)
    efficiency = efficiency_of(model)
    pictured = config.classify.evolved_level
    is_drawn |= pictured is not None
    outputs = (
        invocation.outputs([REPORT, *[invocation.figure] * is_drawn])
        if is_saved or is_drawn
        else None
    )
    start = config.classify.start
    with within("classify"):
        ending = [] if start is None else [_ending(model, start)]
    parts = [_verdict(model, efficiency), _mixed_states(model), iter(ending)]
    parts += [_evolved(model), _strategies(model)] if has_levels(model) else []
    # One part is traced while XLA compiles another.
    with ThreadPoolExecutor(usable_cores()) as pool:
        finished: Iterator[list[str]] = pool.map(list, parts)
        figure = None
        if is_drawn:
            from qcjax.cli.classify_figures import equilibria_figure, steps_figure

            figure = (
                steps_figure(model, pictured) if pictured else equilibria_figure(model, efficiency)
            )
        report = "\n".join(line for part in finished for line in part)
    print(report)
    if outputs is not None:
        outputs.text(REPORT, report + "\n")
        if figure is not None:
            outputs.figure(figure)
        outputs.finish()


def _verdict(model: qc.Model, efficiency: Efficiency | None) -> Iterator[str]:
    needed, fate = jax.device_get((efficiency and needs(model), qc.classify(model)))
    regime = qc.Regime(int(fate.regime))
    yield repr(model)
    yield f"{regime.name.capitalize()}. {MEANINGS[regime]}"
    yield f"Margins: invasion {fate.invasion:+.6g}, stability {fate.stability:+.6g}."
    if efficiency is not None:
        for criterion, aim in AIMS.items():
            yield f"{aim.capitalize()}, {_requirement(efficiency, needed[criterion])}"


def _requirement(efficiency: Efficiency, need: Need) -> str:
    (baseline, name), (without, own) = efficiency.names, efficiency.values
    status, ratio = qc.Status(int(need.status)), float(need.needs)
    if status not in (qc.Status.OK, qc.Status.SEVERAL_ROOTS):
        searched = f"from {without / WIDEST:g} to {without * WIDEST:g}"
        return f"it has no threshold in {name} {searched}: {status.message}."

    how = f", if {efficiency.curve} is multiplied by exp(δ z)" if efficiency.curve else ""
    several = " There are further thresholds above it." if status == qc.Status.SEVERAL_ROOTS else ""
    return (
        f"it needs the efficiency {name} {'above' if need.direction > 0 else 'below'} "
        f"{ratio * without:.6g} ({ratio - 1:+.2%} on {baseline}){how}; it has {own:.6g}.{several}"
    )


def _mixed_states(model: qc.Model) -> Iterator[str]:
    mixed = jax.device_get(qc.equilibria(model))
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
        critical = jax.device_get(qc.critical_start(model))
        if critical.status in (qc.Status.OK.value, qc.Status.SEVERAL_ROOTS.value):
            yield f"The critical starting frequency is {critical.value:.6g}."


def _ending(model: qc.Model, start: GivenStart) -> str:
    result = jax.device_get(qc.outcome(model, start))
    if result.status != qc.Status.OK.value:
        return f"From the start {start}, {qc.Status(int(result.status)).message}."
    return (
        f"From the start {start}, the allele ends up {qc.Ending(int(result.ending)).name.lower()}, "
        f"at frequency {result.allele_frequency:.6g} with mean p {result.mean_p:.6g}."
    )


def _evolved(model: qc.Model) -> Iterator[str]:
    start = float(model.parameters["z_resident"])
    end, origin = jax.device_get(qc.evolve(model)), f"By small additive steps from z = {start:g},"
    if end.status == qc.Status.UNDECIDED.value:
        yield f"{origin} which is a repelling level, z may go either way."
    elif end.status != qc.Status.OK.value:
        yield f"{origin} no end is found: {qc.Status(int(end.status)).message}."
    else:
        moves = "stays at" if abs(end.z - start) < 1e-9 else "evolves to"
        f = "" if end.f is None else f", f is {end.f:.6g}"
        yield f"{origin} z {moves} {end.z:.6g}, where p is {end.p:.6g}{f} and r is {end.r:.6g}."


def _strategies(model: qc.Model) -> Iterator[str]:
    found = jax.device_get(qc.singular_strategies(model))
    for i in range(int(found.count)):
        yield (
            f"The singular strategy z = {found.z[i]:.6g} "
            f"{'attracts' if found.attracting[i] else 'repels'} small steps, and nearby mutants "
            f"{'cannot' if found.uninvadable[i] else 'can'} invade it."
        )
    if found.status != qc.Status.OK.value:
        yield f"Singular strategies: {qc.Status(int(found.status)).message}."
