import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
import xarray as xr
from example_configs import write_example

import qcjax as qc
from qcjax import theory
from qcjax.config.examples import FOLDER, example_names, example_text

SPACES = str.maketrans("", "", " \n\xa0")


def test_help_and_example_do_not_load_jax():
    for arguments in (["--help"], ["fit", "--help"], ["example", "sweep"]):
        run = [sys.executable, "-X", "importtime", "-m", "qcjax", *arguments]
        imported = subprocess.run(run, capture_output=True, text=True, check=True).stderr
        modules = {line.rpartition("|")[2].strip() for line in imported.splitlines()}
        assert "qcjax" in modules
        assert not modules & {"jax", "numpy"}


@pytest.mark.parametrize("imports", ["import qcjax, jax", "import jax, qcjax"])
@pytest.mark.slow
def test_importing_turns_on_float64_and_starts_no_back_end(imports):
    """JAX refuses to change its number of devices once a back end has started."""
    code = f"{imports}; qcjax.sweep, qcjax.fit; jax.config.update('jax_num_cpu_devices', 3)"
    code += "; print(jax.numpy.ones(1).dtype)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "float64"


@pytest.mark.parametrize("name", example_names())
@pytest.mark.slow
@pytest.mark.optimised
def test_every_example_runs_as_its_comment_says(command, name):
    text = command("example", name)[1]
    Path(f"{name}.toml").write_text(text)
    arguments = text.splitlines()[1].split()[2:]
    code, output = command(*arguments)
    assert code == 0, output
    assert "NOT" not in output
    assert "--out" not in arguments or Path(arguments[-1], "figure.png").stat().st_size > 10_000


@pytest.mark.slow
def test_sweep_writes_its_files_and_never_overwrites_unasked(command):
    write_example("sweep")
    assert command("sweep", "config.toml", "--out", "out")[0] == 0
    table, stored = pd.read_csv("out/result.csv"), xr.open_zarr("out/result.zarr")
    assert len(table) == stored.regime.size == 256**2

    files = {path: path.stat().st_mtime_ns for path in Path("out").glob("*.*") if path.is_file()}
    assert "already holds" in command("sweep", "config.toml", "--out", "out")[1]
    write_example("sweep", "count = 256", "count = 8")
    code, output = command("sweep", "config.toml", "--out", "out")
    assert (code, "count was 256" in output or "was {" in output) == (1, True)
    assert command("boundary", "config.toml", "--out", "out")[0] == 1
    assert {path: path.stat().st_mtime_ns for path in files} == files

    assert command("sweep", "config.toml", "--out", "out", "--overwrite")[0] == 0
    assert command("export", "out", "all.csv")[0] == 0
    assert len(pd.read_csv("all.csv")) == len(pd.read_csv("out/result.csv")) == 64


def test_sweep_of_a_users_table(command):
    Path("config.toml").write_text(
        example_text("classify")
        + '[sweep.table]\nfile = "none.csv"\ncolumns = { r_z.end = "gain" }\n'
    )
    Path("points.csv").write_text("N;gain\n1;1,5\n2;\n2;1,1\n")
    output = command("sweep", "config.toml", "--data", "points.csv")[1]
    assert "left out 1 rows" in output
    assert pd.read_csv("results/config/result.csv").regime.tolist() == ["FIXATION", "LOSS"]


def test_classify_gives_the_efficiency_needed_from_a_windows_config(command):
    Path("config.toml").write_bytes(example_text("classify").replace("\n", "\r\n").encode("utf-16"))
    output = command("classify", "config.toml")[1]
    assert "Loss. The allele cannot invade" in output
    assert f"above {theory.condition_16(2, 0.2):.6g}" in output


@pytest.mark.slow
@pytest.mark.optimised
def test_fit_writes_estimates_and_a_model_that_other_commands_take(command):
    write_example("fit", "bootstrap = 1000", "bootstrap = 50")
    assert command("fit", "config.toml", "--out", "clean")[0] == 0
    estimates = pd.read_csv("clean/estimates.csv", index_col="parameter")
    assert list(estimates) == ["estimate", "low", "high"]
    assert estimates.low["p_z.start"] < 0.3 < estimates.high["p_z.start"]  # The synthetic truth.
    assert qc.load_model("clean/model.toml").r_z.end == pytest.approx(estimates.estimate["r_z.end"])
    assert "Fixation" in command("classify", "clean/model.toml")[1]

    pd.read_csv(FOLDER / "synthetic_colonies.csv").rename(columns=str.title).to_excel("mine.xlsx")
    assert command("fit", "config.toml", "--out", "mine", "--data", "mine.xlsx")[0] == 0
    assert Path("mine/estimates.csv").read_text() == Path("clean/estimates.csv").read_text()


def test_missing_files_and_unwritable_folders(command):
    assert command("sweep", "absent.toml") == (1, "error: absent.toml does not exist")
    assert "Did you mean 'sweep'?" in command("example", "swep")[1]
    write_example("simulate")
    assert (
        "cannot write to the folder"
        in command("simulate", "config.toml", "--out", "config.toml/x")[1]
    )


@pytest.mark.slow
def test_two_commands_on_one_config_get_a_folder_each(command):
    write_example("simulate")
    for verb in ("simulate", "sweep", "sweep"):
        assert command(verb, "config.toml")[0] == 0
    assert Path("results/config/trajectory.csv").exists()
    assert Path("results/config-sweep/result.csv").exists()
    assert "results/config/trajectory.csv exists" in command("simulate", "config.toml")[1]


@pytest.mark.parametrize(
    "verb",
    [
        "simulate",
        "sweep",
        *(pytest.param(k, marks=pytest.mark.slow) for k in ("classify", "boundary")),
    ],
)
def test_a_figure_can_be_vector_graphics_whose_text_is_text(command, verb):
    write_example("simulate")
    assert command(verb, "config.toml", "--out", "out", "--format", "svg")[0] == 0
    texts = ElementTree.parse("out/figure.svg").findall(".//{*}text")
    assert "Queencontrol" in "".join("".join(text.itertext()) for text in texts).translate(SPACES)
    assert command(verb, "config.toml", "--out", "out", "--format", "pdf", "--overwrite")[0] == 0
    assert [path.name for path in Path("out").glob("figure.*")] == ["figure.pdf"]
    assert b"/FontFile2" in Path("out/figure.pdf").read_bytes()  # An embedded TrueType font.
    assert "Choose from: png, pdf, svg" in command(verb, "config.toml", "--format", "jpg")[1]


@pytest.fixture
def figures(monkeypatch):
    drawn = []
    monkeypatch.setattr("qcjax.cli.outputs.Outputs.figure", lambda _, figure: drawn.append(figure))
    return drawn


def test_one_time_gives_one_row_but_the_whole_path_in_lettered_panels(command, figures):
    write_example("simulate", "{ from = 0, to = 1000, count = 201 }", "1000")
    assert command("simulate", "config.toml", "--out", "out")[0] == 0
    ((last,),) = [pd.read_csv("out/trajectory.csv").allele_frequency]
    times, frequencies = figures[0].axes[0].lines[0].get_data()
    assert (times[0], times[-1], frequencies[-1]) == pytest.approx((0, 1000, last))
    assert [ax.texts[0].get_text() for ax in figures[0].axes] == ["(a)", "(b)"]


def test_no_boundary_is_drawn_between_listed_values(command, figures):
    axis = 'dominance = ["recessive", "dominant"]'
    write_example("sweep", '"p_z.start" = { from = 0.0, to = 1.0, count = 256 }', axis)
    assert command("sweep", "config.toml")[0] == 0
    (ax,) = figures[0].axes
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["recessive", "dominant"]
    assert {line.get_color() for line in ax.lines} == {"white"}


def test_a_thresholds_table_has_its_parameters_name_and_the_sensitivities_asked_for(
    command, figures
):
    write_example("thresholds", "count = 101", "count = 11")
    assert command("sweep", "config.toml", "--out", "out")[0] == 0
    table = pd.read_csv("out/result.csv")
    assert [*table][:4] == ["n", "p_z.start", "r_z.end", "value"]
    n, p, step = table.n, table["p_z.start"], 1e-6
    inside = p < 1
    assert [*table["r_z.end"]] == [*table.value] == pytest.approx([*theory.condition_15(n, p)])
    slope = (theory.condition_15(n, p + step) - theory.condition_15(n, p - step)) / (2 * step)
    assert [*table["sensitivities.p_z.start"][inside]] == pytest.approx([*slope[inside]], abs=1e-7)
    assert [len(ax.lines) for ax in figures[0].axes] == [10, 10]
