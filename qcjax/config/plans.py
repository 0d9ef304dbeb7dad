"""Each command's section becomes a call, with defaults that suit the config's model.

A function checks its own arguments before it compiles. Where a command makes several calls, the
arguments of the later ones are put to the library's checks here, so that no mistake waits for work.
"""

import functools
from collections.abc import Callable

import qcjax as qc
from qcjax.analysis.boundaries import checked_search
from qcjax.analysis.gradient import with_levels
from qcjax.analysis.thresholds import checked_range, checked_range_for_levels
from qcjax.config import schema
from qcjax.config.keys import within
from qcjax.config.objects import about_model, build_model
from qcjax.config.ranges import values_of
from qcjax.core import checks
from qcjax.core.parameters import name_at
from qcjax.dynamics.arguments import clock_rules, read_start
from qcjax.models.base import Model, acts_in_queen, require_one_locus
from qcjax.models.response import efficiency_of
from qcjax.tables.sections import Checked, dotted

DEFAULT_TIMES = {"from": 0, "to": 1000, "count": 201}


def default_box(model: Model) -> dict[str, tuple[float, float]]:
    """Return the plane that the paper draws, widened if need be to take in the model itself."""
    efficiency = efficiency_of(model)
    if efficiency is None:  # Of the models that a config can name, those of sex allocation.
        return {"p": (0.0, 1.0), "z_mutant": (0.01, 0.99)}
    first, last = efficiency.names
    if curve := efficiency.curve:
        # A sweep moves only such a curve's last value, which changes its shape.
        first, last = (str(name_at(model, "efficiency", end, curve)) for end in (0, 1))
    baseline, own = float(model.parameters[first]), float(model.parameters[last])
    low, high = (0.6, 1.1) if acts_in_queen(model) else (0.8, 2.0)
    second = {last: (min(low * baseline, 0.9 * own), max(high * baseline, 1.1 * own))}
    if share := name_at(model, "share", 0):
        return {share: (0.0, 1.0)} | second
    # Of the curves that a config can name, only Competition has no parameter for its start.
    return {"p_z.K": (0.0, max(10.0, 2 * float(model.parameters["p_z.K"])))} | second


def plan_simulation(section: schema.Simulate, model: Model) -> Callable[..., "qc.Trajectory"]:
    times = values_of(DEFAULT_TIMES if section.times is None else section.times, "simulate.times")
    options: Checked = section.options | {"times": times}
    return functools.partial(qc.simulate, model, **options)


def plan_scenario(section: schema.Scenario) -> Callable[[], "qc.Chain"]:
    stages, clock = [], section.options.get("clock", "generations")
    with within("scenario"):
        checks.enforce(clock_rules(clock, 1))
    for i, entry in enumerate(section.stages):
        where = f"scenario.stages.{i}"
        model = build_model(entry.model, f"{where}.model")
        with about_model(where):
            stages.append(stage := qc.Stage(model, **entry.options))
            read_start(stage.start, model)
            checks.enforce(clock_rules(clock, model.n))
    return functools.partial(qc.scenario, stages, **section.options)


def model_to_classify(config: schema.Config) -> Model:
    """Return the config's model, once it and [classify] are found to suit that command."""
    model, section = build_model(config.model), config.classify
    with about_model("model"):
        require_one_locus(model, "qcjax classify")
    if section.start is not None:
        with within("classify"):
            read_start(section.start, model)
    if (along := section.evolved_level) is not None:
        with about_model("classify.evolved_level"):
            _require_range(with_levels(model), along.parameter, along.bracket, "bracket")
            checked_range_for_levels(model, along.parameter, along.bracket)
    return model


def plan_boundary(section: schema.Boundary, model: Model) -> Callable[[], "qc.Boundaries"]:
    box: Checked = default_box(model) if section.box is None else dotted(section.box)
    with within("boundary.box"):
        for name, ends in box.items():
            _require_range(model, name, ends, f"the range of {name}")
    if (along := section.bifurcation) is not None:
        with about_model("boundary.bifurcation"):
            require_one_locus(model, "a bifurcation diagram")
            _require_range(model, along.parameter, along.bracket, "bracket")
    options = section.given("criteria", "resolution") | section.options
    with about_model("boundary"):
        checked_search(model, box, **options)
    return functools.partial(qc.boundary, model, box, **options)


def _require_range(model: Model, parameter: str, ends: object, called: str) -> None:
    # The model's own error says most plainly which end is wrong.
    for end in checks.as_interval(called, ends):
        model.replace({parameter: end})
    checked_range(model, parameter, ends, called)
