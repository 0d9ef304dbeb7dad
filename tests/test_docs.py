"""The manual's examples run, its links lead somewhere, and every public name is documented."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcjax as qc
from qcjax.config.examples import example_text

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"(?<!<!-- not run -->\n)^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda page: page.stem
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": page.stem}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b|UNKNOWN:|NOT_", printed)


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
            blocks(ROOT / "docs" / "fitting.md", "toml"),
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_has_a_docstring_of_its_own():
    public = [getattr(qc, name) for name in qc.__all__]
    modules = [module for module in public if inspect.ismodule(module)]
    public += [getattr(module, name) for module in modules for name in module.__all__]
    assert [thing for thing in public if not thing.__doc__ or "__init__" in thing.__doc__] == []
