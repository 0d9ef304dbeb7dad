"""The experiments that the manual quotes, and the paper's configs."""

import importlib
import tomllib
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def experiment(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    return importlib.import_module


@pytest.mark.slow
@pytest.mark.optimised
def test_the_reproduction_draws_each_figure_and_all_its_claims_hold(experiment, tmp_path):
    assert experiment("reproduce_paper").main(["--out", str(tmp_path)]) == 0
    assert len([*tmp_path.glob("figure_*.png")]) == 7


@pytest.mark.slow
@pytest.mark.optimised
def test_the_reproduction_passes_each_condition_but_a_wrong_one(experiment, tmp_path, monkeypatch):
    monkeypatch.setattr(experiment("paper.figures"), "FIGURES", {})
    monkeypatch.setattr("qcjax.theory.condition_7", lambda n, p: 1.4 + 0 * n * p)
    assert experiment("reproduce_paper").main(["--out", str(tmp_path)]) == 1
    rows = (tmp_path / "claims.md").read_text("utf-8").splitlines()[2:]
    assert len(rows) == 18
    assert [row.split("|")[1].strip() for row in rows if "**NO**" in row] == ["Condition 7"]


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("configs/paper/*.toml")), ids=lambda path: path.stem
)
@pytest.mark.slow
@pytest.mark.optimised
def test_each_figures_config_runs_by_itself(command, path):
    verb = "sweep" if "sweep" in tomllib.loads(path.read_text("utf-8")) else "simulate"
    code, output = command(verb, path, "--out", "out")
    assert code == 0, output
    assert Path("out/figure.png").exists()


@pytest.mark.slow
def test_the_published_table_of_shares(experiment):
    table = experiment("published_table")
    for correlation, published in table.PUBLISHED.items():
        np.testing.assert_allclose(
            table.shares(correlation, size=2**18), published, atol=5e-4, equal_nan=False
        )
