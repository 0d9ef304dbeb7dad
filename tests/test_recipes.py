"""The manual's recipes for published data run on synthetic files of the same form."""

import re
from pathlib import Path

import numpy as np
import pages
import pandas as pd
import pytest
from test_docs import ROOT

from qcjax.config.examples import example_text

TREATMENTS = ["C27", "C28", "C29", "3MeC29", "Control"]


def synthetic_table(name):
    """Return synthetic data in the form of the published file."""
    counts = np.random.default_rng(0).integers(1, 30, (5, 12))
    if name.startswith("species"):
        values = np.column_stack(
            [[f"=species {i}" for i in range(12)], 1 + counts[0] / 7, counts[1] * (counts[2] % 2)]
        )
        return pd.DataFrame(
            values, columns=["animal", "eff.mating.freq.MEAN.harmonic", "Worker.sons.clean"]
        )
    if name.startswith("dolichovespula"):
        columns = {"undeveloped": counts[0], "nr_males": counts[2], "nr_virginqueens": counts[3]}
        design = {"colony": np.arange(12) // 2, "treatment": ["blend", "control"] * 6}
        return pd.DataFrame(design | {"developed": counts[1]} | columns)
    if name.startswith("vespula"):
        groups = {"Colony_nr": np.arange(60) % 4, "Treatment": TREATMENTS * 12}
        return pd.DataFrame(
            groups
            | {"Reproductive": counts.ravel() % 2, "Number_males": np.tile(counts[0, :4], 15)}
        )
    if name.startswith("bombus"):
        colony = np.arange(60) // 12
        workers = {"colony": [f"{i}T" for i in colony], "type": np.arange(60) % 6}
        workers["treatment"] = np.array(["C25", "Control", "C25", "Control", "Q"])[colony]
        return pd.DataFrame(workers | {"n_end": 15 + counts[0][colony], "eggs": counts[1][colony]})
    return pd.DataFrame({f"Score.{i}": counts[i] for i in range(5)})


BLOCKS = pages.blocks(ROOT / "docs" / "data.md", "toml")
RECIPES = {re.search(r'file = "([a-z]+)', b)[1]: b for b in BLOCKS if b.startswith("[[fit")}
EXPECTED = {
    "species": "species used: 12",
    "dolichovespula": "colonies used: 12 (6 treated)",
    "vespula": "colonies used: 20 (16 treated), with 60 workers",
    "bombus": "colonies used: 4 (2 treated), with 48 workers, 40 laying",
    "apis": "12 colonies have nothing but z",
}


def write_recipe(name):
    file = re.search(r'file = "(.*)"', RECIPES[name])[1]
    delimiter = {"vespula": "\t", "bombus": ";"}.get(name, ",")
    synthetic_table(name).to_csv(file, index=False, sep=delimiter)
    model = example_text("experiment" if "treated" in RECIPES[name] else "fit")
    head = re.sub(r"(?m)^bootstrap.*", "", model.split("[[fit.targets]]")[0])
    Path("fit.toml").write_text(head.replace("[fit]", "[fit]\nbootstrap = 10") + RECIPES[name])


@pytest.mark.parametrize("name", RECIPES)
def test_recipes_read_files_of_the_same_form(command, name):
    write_recipe(name)
    code, output = command("fit", "fit.toml", "--dry-run")
    assert EXPECTED[name] in output
    assert code == 0
    assert ("cannot be fitted" in output) == (name == "apis")


@pytest.mark.parametrize("name", [name for name in RECIPES if name != "apis"])
@pytest.mark.slow
def test_recipes_fit_files_of_the_same_form(command, name):
    write_recipe(name)
    code, output = command("fit", "fit.toml")
    assert code == 0, output
    assert EXPECTED[name] in Path("results/fit/summary.txt").read_text("utf-8")
    if name == "species":
        assert pd.read_csv("results/fit/species.csv").species[0] == "'=species 0"
    else:
        assert pd.read_csv("results/fit/stories.csv").p_0.nunique() == 5


@pytest.mark.parametrize("block", [b for b in BLOCKS if b not in RECIPES.values()])
def test_the_manuals_other_keys_read_a_synthetic_file(command, block):
    Path("nests.csv").write_text("nest,stage,mother,z\nA,0,queen,0.5\nA,3,worker,0.5\n")
    Path("output.csv").write_text("colony,males,gynes\nA,4,3\n")
    if "stage" in block:
        Path("nests.csv").write_text("nest,stage,output\nA,0,7\nA,3,7\n")
    head = example_text("fit").replace("example:synthetic_colonies.csv", "nests.csv")
    Path("fit.toml").write_text(head + block)
    assert command("fit", "fit.toml", "--dry-run")[0] == 0
    colony = pd.read_csv("results/fit/data.csv").iloc[0]
    assert colony.z == 0.5
    assert colony.worker_sons == 1 if "mother" in block else colony.output == 7
