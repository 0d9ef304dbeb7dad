"""Synthetic colonies that count their gynes estimate f, or f_z."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import QUEEN, WORKER
from scipy import stats

import qcjax as qc
from qcjax.targets import Colonies

OUTPUT, GYNES = np.array([40, 55, 38, 61, 47, 52]), np.array([15, 24, 14, 40, 33, 33])


def test_each_group_estimates_its_pooled_share():
    data = Colonies(treated=[0, 0, 0, 1, 1, 1], output=OUTPUT, gynes=GYNES, output_type="poisson")
    fitted = qc.fit(QUEEN, ["r_mut", "f", "f_mut"], [data])
    shares = GYNES.reshape(2, 3).sum(axis=1) / OUTPUT.reshape(2, 3).sum(axis=1)
    assert [fitted.model.f, fitted.model.f_mut] == pytest.approx(shares, abs=1e-6)
    apart, together = (
        stats.binom.logpmf(GYNES, OUTPUT, f).sum() for f in (shares.repeat(3), GYNES.sum() / 293)
    )
    p_value = stats.chi2.sf(2 * (apart - together), 1)
    assert fitted.no_effect["f_mut = f"] == pytest.approx(p_value, rel=1e-3)
    drawn = qc.plots.fitted_groups(fitted, "gynes", Figure().subplots()).collections[0]
    assert drawn.get_offsets()[:, 1].tolist() == pytest.approx(GYNES / OUTPUT)


@pytest.mark.slow
def test_a_story_takes_resistance_back_along_f_too():
    typed = {"males": 30, "worker_sons": [15, 14, 16, 3, 2, 4]}
    data = Colonies(treated=[0, 0, 0, 1, 1, 1], output=OUTPUT, gynes=GYNES, **typed)
    fitted = qc.fit(QUEEN, ["p", "p_mut", "r_mut", "f", "f_mut"], [data])
    story, m = fitted.story(fitted.bootstrap(50)), fitted.model
    assert "the share of gynes was 0.398" in story.sentence

    z = (m.p_mut - m.p) / (1 - m.p)
    lines = {"p_z": (m.p, 1), "r_z": (1, 1), "f_z": (m.f, m.f + (m.f_mut - m.f) / z)}
    curves = {name: qc.curves.Linear(*ends) for name, ends in lines.items()}
    workers = qc.WorkerResistance(n=1, dominance=1, z_resident=z, **curves)
    end = qc.threshold(workers, "invasion", "r_z.end", (0.2, 9)).value
    needed = story.requirements["resistance_invasion"].needed.value
    assert needed == pytest.approx(1 + z * (float(end) - 1), rel=1e-6)


@pytest.mark.slow
def test_colonies_with_z_estimate_the_curve():
    generator = np.random.default_rng(0)
    z, output = generator.uniform(size=60), generator.poisson(60, 60)
    gynes = generator.binomial(output, 0.35 + 0.3 * z).astype(float)
    gynes[3] = np.nan
    fitted = qc.fit(WORKER, ["r_z", "f_z"], [Colonies(z=z, output=output, gynes=gynes)])
    for name, truth in {"f_z.start": 0.35, "f_z.end": 0.65}.items():
        low, high = fitted.intervals[name]
        assert truth - 0.07 < low < truth < high < truth + 0.07
    known, level = ~np.isnan(gynes), {"f_z.start": 0.5, "f_z.end": 0.5}
    best, even = (
        stats.binom.logpmf(gynes, output, f)[known].sum() for f in (fitted.model.f_z(z), 0.5)
    )
    assert fitted.log_likelihood - fitted.log_likelihood_at(level) == pytest.approx(best - even)
    assert qc.plots.fitted_curve(fitted, "f_z", ax=Figure().subplots()).get_ylim() == (-0.03, 1.03)


@pytest.mark.slow
def test_colonies_with_nothing_to_tell_them_apart_are_the_residents():
    data = Colonies(output=OUTPUT, gynes=GYNES)
    with pytest.warns(qc.FitWarning, match="overdispersed"):
        fitted = qc.fit(qc.WorkerSexAllocation(n=2, p=1, dominance=0.5), ["z_resident"], [data])
    assert fitted.model.z_resident == pytest.approx(GYNES.sum() / OUTPUT.sum(), abs=1e-6)
    assert not fitted.no_effect


@pytest.mark.slow
def test_a_planned_study_counts_gynes():
    model = QUEEN.replace({"p_mut": 0.5, "r_mut": 1, "f": 0.25, "f_mut": 0.4})
    plan = qc.power(model, ["f", "f_mut"], colonies=[2, 40], output=20, studies=40)
    assert plan.truth == "FIXATION"
    assert plan.right[0] < 0.4 < 0.6 < plan.right[1]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"gynes": [3, 4]}, "gynes is of no use without output"),
        ({"gynes": [3, 6], "output": [5, 5]}, "gynes is 6 at index 1, .* no more than output"),
        ({"gynes": [3, 4], "output": [5, 5.5]}, "output is 5.5 at index 1, but must be a count"),
        ({"gynes": [0.3, 0.4], "output": [5, 5]}, "gynes is 0.3 at index 0, but must be a count"),
    ],
)
def test_bad_counts_are_refused(columns, cause):
    with pytest.raises(qc.InputError, match=cause):
        Colonies(z=[0, 1], **columns)


def test_a_column_of_gynes_is_read_only_if_it_is_asked_for(tmp_path):
    table = pd.DataFrame({"z": np.linspace(0, 1, 6), "gynes": GYNES, "drones": OUTPUT - GYNES})
    table.to_csv(file := tmp_path / "nests.csv", index=False)
    columns = {"output": ["gynes", "drones"]}
    assert "gynes" not in qc.read_table(file, columns=columns).table
    read = qc.read_table(file, columns=columns | {"gynes": "gynes"})
    assert read.table.gynes.tolist() == GYNES.tolist()
    assert "159 gynes of 293 sexuals" in read.target().summary()


def test_the_command_reads_gynes_that_are_added_into_the_output_if_it_frees_f(command):
    pd.DataFrame({"gynes": GYNES, "drones": OUTPUT - GYNES}).to_csv("nests.csv", index=False)
    Path("config.toml").write_text(
        """
        model = { kind = "queen_sex_allocation", n = 1, dominance = 0.5, p = 1 }
        fit.free = ["z_resident"]
        [[fit.targets]]
        kind = "colonies"
        file = "nests.csv"
        columns.output = ["gynes", "drones"]
        """
    )
    code, output = command("fit", "config.toml", "--dry-run", "--out", "out")
    assert code == 0, output
    assert pd.read_csv("out/data.csv").gynes.tolist() == GYNES.tolist()
