import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import qcjax as qc
from qcjax import theory
from qcjax.config.examples import FOLDER, example_names, example_text
from qcjax.config.keys import within


def write_example(name, old="", new=""):
    assert old in example_text(name)
    Path("config.toml").write_text(
        example_text(name).replace(old, new) if old else example_text(name)
    )


def test_help_and_example_do_not_load_jax():
    for arguments in (["--help"], ["fit", "--help"], ["example", "sweep"]):
        run = [sys.executable, "-X", "importtime", "-m", "qcjax", *arguments]
        imported = subprocess.run(run, capture_output=True, text=True, check=True).stderr
        modules = {line.rpartition("|")[2].strip() for line in imported.splitlines()}
        assert "qcjax" in modules
        assert not modules & {"jax", "numpy"}


@pytest.mark.parametrize("imports", ["import qcjax, jax", "import jax, qcjax"])
def test_importing_turns_on_float64_and_starts_no_back_end(imports):
    """JAX refuses to change its number of devices once a back end has started."""
    code = f"{imports}; qcjax.sweep, qcjax.fit; jax.config.update('jax_num_cpu_devices', 3)"
    code += "; print(jax.numpy.ones(1).dtype)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "float64"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(k, marks=[pytest.mark.slow] * (k in ("small_effects", "two_loci")))
        for k in example_names()
    ],
)
def test_every_example_runs_as_its_comment_says(command, name):
    text = command("example", name)[1]
    Path(f"{name}.toml").write_text(text)
    arguments = text.splitlines()[1].split()[2:]
    code, output = command(*arguments)
    assert code == 0, output
    assert "NOT" not in output
    assert "--out" not in arguments or Path(arguments[-1], "figure.png").stat().st_size > 10_000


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


@pytest.mark.parametrize(
    ("verb", "name", "old", "new", "message"),
    [
        (
            "sweep",
            "sweep",
            "dominance =",
            "dominence =",
            "model: unknown key 'dominence'. Did you mean 'dominance'?",
        ),
        ("sweep", "sweep", "n = 5", "n = 0", "model: n is 0"),
        ("sweep", "sweep", "n = 5", "n = nan", "model.n is nan"),
        ("sweep", "sweep", "n = 5", "", "model.n is missing"),
        ("sweep", "sweep", "n = 5", "n = 5,5", "not valid TOML"),
        (
            "sweep",
            "sweep",
            "start = 0.5",
            "start = 50",
            "p_z.start is 50, but must be between 0 and 1 (a fraction",
        ),
        ("sweep", "sweep", "exponent = 3.0", "exponant = 3.0", "model.p_z: unknown key 'exponant'"),
        ("sweep", "sweep", "[sweep.axes]", "[sweep.axis]", "sweep: unknown key 'axis'"),
        ("sweep", "sweep", "count = 256", "count = 0", "sweep.axes.p_z.start.count is 0"),
        ("sweep", "sweep", "to = 1.0", "to = 100", "p_z.start is 100"),
        ("sweep", "sweep", "to = 1.0", "to = inf", "sweep.axes.p_z.start.to is inf"),
        ("sweep", "sweep", '"r_z.end" =', '"r_z.ende" =', "Did you mean 'r_z.end'?"),
        ("sweep", "dynamics", "times = [200]", "", "needs the option times"),
        ("sweep", "dynamics", "start = 0.1", "strat = 0.1", "sweep.options: unknown key 'strat'"),
        ("sweep", "draws", "correlation = 0.8", "correlation = 80", "correlation is 80"),
        ("simulate", "simulate", "start = 0.001", "start = 5", "simulate: start is 5"),
        (
            "simulate",
            "simulate",
            "colonies = false",
            'colonies = "no"',
            "simulate.colonies is 'no'",
        ),
        (
            "simulate",
            "scenario",
            "duration = 500",
            "duration = -1",
            "scenario.stages.0: duration is -1",
        ),
        (
            "fit",
            "fit",
            "example:synthetic_colonies.csv",
            "absent.csv",
            "fit.targets.0.file: absent.csv does not exist",
        ),
        ("fit", "fit", 'kind = "colonies"', 'kind = "colony"', "Did you mean 'colonies'?"),
        ("fit", "sweep", "", "", "no [fit] section"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(command, verb, name, old, new, message):
    write_example(name, old, new)
    code, output = command(verb, "config.toml", "--out", "out")
    assert code == 1
    assert message in output
    assert len(output.splitlines()) == 1
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("line", "is_hinted"),
    [
        (r'file = "C:\Users\ants.csv"', True),
        (r'file = "C:\data\ants.csv"', True),
        ('file = "ants.csv', False),
        ("hex = {a = 1}\nhex.b = 2", False),
    ],
)
def test_only_a_backslash_at_fault_gets_the_hint_about_windows_paths(command, line, is_hinted):
    Path("config.toml").write_text(f"[sweep.table]\n{line}\n")
    output = command("sweep", "config.toml")[1]
    assert "not valid TOML" in output
    assert ("single quotes" in output) == is_hinted


def test_an_error_names_its_key_once_whatever_its_first_word():
    with pytest.raises(qc.InputError, match=r"^fit\.0: fitness"), within("fit"), within("fit.0"):
        raise qc.InputError("fitness is 0")
    with pytest.raises(qc.InputError, match=r"^fit: fitness is 0$"), within("fit"):
        raise qc.InputError("fitness is 0")


def test_missing_files_and_unwritable_folders(command):
    assert command("sweep", "absent.toml") == (1, "error: absent.toml does not exist")
    assert "Did you mean 'sweep'?" in command("example", "swep")[1]
    write_example("simulate")
    assert (
        "cannot write to the folder"
        in command("simulate", "config.toml", "--out", "config.toml/x")[1]
    )
