"""The manual's recipes for published data run on synthetic files of the same form."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_docs import ROOT, blocks

from qcjax.config.examples import example_text


def synthetic_table(name):
    """Made-up data in the form of the published file."""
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
        return pd.DataFrame({"colony_size": counts[0] + counts[1]} | columns)
    if name.startswith("vespula"):
        groups = {"Colony_nr": np.arange(60) % 4, "Treatment": np.arange(60) % 3}
        return pd.DataFrame(
            groups | {"Reproductive": counts.ravel() % 2, "Number_males": np.tile(counts[0], 5)}
        )
    return pd.DataFrame({f"Score.{i}": counts[i] for i in range(5)})


@pytest.mark.parametrize(
    ("recipe", "expected"),
    list(
        zip(
            blocks(ROOT / "docs" / "data.md", "toml"),
            ["12 species", "12 colonies", "into 12 groups", "nothing but z"],
            strict=True,
        )
    ),
    ids=["species", "dolichovespula", "vespula", "apis"],
)
@pytest.mark.slow
def test_recipes_run_on_files_of_the_same_form(command, recipe, expected):
    name = re.search(r'file = "(.*)"', recipe)[1]
    synthetic_table(name).to_csv(name, index=False, sep="\t" if name.endswith("txt") else ",")
    head = (
        example_text("fit")
        .split("[[fit.targets]]")[0]
        .replace("bootstrap = 1000", "bootstrap = 10")
    )
    Path("fit.toml").write_text(head + recipe)
    code, output = command("fit", "fit.toml")
    assert expected in output
    assert code == name.startswith("apis")
    if name.startswith("species"):
        assert pd.read_csv("results/fit/species.csv").species[0] == "'=species 0"
