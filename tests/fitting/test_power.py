"""Planned studies conclude what a likelihood in closed form says that they would."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from experiment import CONTROL, FREE
from reference import WORKER
from scipy import special, stats

import qcjax as qc
from qcjax import theory
from qcjax.config.examples import example_text


def exact_shares(r_mut, colonies, output):
    """With p and p_mut known, the treated group's part of all the output is binomial."""
    counts = np.arange(1, 2 * colonies * output)
    control, treated = np.meshgrid(counts, counts, indexing="ij")
    chances = stats.poisson.pmf(control, colonies * output / 2)
    chances *= stats.poisson.pmf(treated, colonies * output * r_mut / 2)
    sides = []
    for needed in (theory.condition_1(0.5, 0.7), theory.condition_2(0.5, 0.7)):
        unit = (control + treated) / (1 + needed)
        fall = special.rel_entr(control, unit) + special.rel_entr(treated, needed * unit)
        sides.append(np.sign(treated / control - needed) * (2 * fall > stats.chi2.ppf(0.95, 1)))
    is_decided, fixes = np.all(sides, axis=0), np.min(sides, axis=0) > 0
    return [chances[ending].sum() for ending in (fixes, is_decided & ~fixes, ~is_decided)]


@pytest.mark.slow
def test_the_shares_are_those_of_the_exact_distribution():
    sizes = {"colonies": [4, 20], "output": [10, 40]}
    plan = qc.power(CONTROL.replace({"r_mut": 1.1}), "r_mut", **sizes, studies=500)
    assert (plan.truth, plan.right.dims, plan.failed.max()) == ("FIXATION", tuple(sizes), 0)
    for colonies in sizes["colonies"]:
        for output in sizes["output"]:
            cell = plan.sel(colonies=colonies, output=output)
            found, exact = (
                [cell.right, cell.wrong, cell.undecided],
                exact_shares(1.1, colonies, output),
            )
            errors = np.sqrt(np.multiply(exact, np.subtract(1, exact)) / 500)
            assert (abs(np.subtract(found, exact)) < 3 * errors + 0.004).all()
    assert plan.right.max() > 0.5
    assert len(qc.plots.power(plan).containers) == 6


@pytest.mark.slow
def test_studies_of_curves_grow_surer_and_need_what_they_fit_to_be_measured():
    model = WORKER.replace({"p_z.start": 0.3, "r_z.end": 1.7})
    plan = qc.power(model, ["p_z.start", "r_z.end"], colonies=[6, 40], studies=40)
    assert plan.right[0] < 0.6 < 0.8 < plan.right[1]
    assert (plan.wrong.max(), plan.failed.max()) == (0, 0)
    assert qc.power(CONTROL, FREE, output=0, studies=20).undecided == 1


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (CONTROL, {"colonies": [10, 1]}, "colonies is 1.0, but must be a whole number, 2 or more"),
        (CONTROL, {"colonies": []}, "colonies must be a number, or a list"),
        (CONTROL, {"treated": 1}, "leaves a group with none"),
        (CONTROL, {"detection": 0}, "detection is 0"),
        (CONTROL, {"males": 0, "workers": 0}, "needs workers or males"),
        (CONTROL, {"worker_dominance": 0}, "set story too"),
        (WORKER, {"workers": 0}, "no colony's z is known"),
        (WORKER, {"output": -1}, "output is -1"),
    ],
)
def test_bad_input_names_its_cause(model, options, cause):
    with pytest.raises(qc.InputError, match=cause):
        qc.power(model, "n", **options)


@pytest.mark.slow
def test_the_command_writes_a_row_for_each_size(command):
    config = example_text("power").replace("story = true", "story = false")
    Path("config.toml").write_text(config.replace("studies = 100", "studies = 5"))
    code, said = command("power", "config.toml")
    table = pd.read_csv("results/config/power.csv")
    assert (code, table.colonies.tolist()) == (0, [20, 40, 80])
    assert (table.right + table.wrong + table.undecided).tolist() == pytest.approx([1] * 3)
    assert "The right answer is FIXATION" in said
