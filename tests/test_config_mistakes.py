"""A config's mistakes, and the outline by which they are found without JAX."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from test_cli import write_example

import qcjax as qc
from qcjax.analysis.margins import MARGINS
from qcjax.analysis.thresholds import GROWTH_RATES
from qcjax.config import objects, outline, plans
from qcjax.config.examples import example_text
from qcjax.config.keys import within
from qcjax.core.parameters import parameter_fields
from qcjax.dynamics.field import CLOCKS
from qcjax.fitting.target import Condition
from qcjax.sweeps.run import PRECISIONS

TARGETS = [getattr(qc.targets, name) for name in qc.targets.__all__]
REAL = {
    "MODELS": objects.MODELS,
    "CURVES": objects.CURVES,
    "DISTRIBUTIONS": plans.DISTRIBUTIONS,
    "OUTCOMES": objects.by_kind(*(cls for cls in TARGETS if issubclass(cls, Condition))),
    "FUNCTIONS": {name: getattr(qc, name) for name in outline.FUNCTIONS},
}


@pytest.mark.parametrize("group", REAL)
def test_the_outline_has_the_real_keys_and_ranges(group):
    assert getattr(outline, group).keys() == REAL[group].keys()
    for kind, real in REAL[group].items():
        keys, arguments = getattr(outline, group)[kind], inspect.signature(real).parameters
        names = set(objects.argument_names(real)) - {"model"}
        required = {name for name in names if arguments[name].default is inspect.Parameter.empty}
        assert (keys.required.keys(), keys.optional.keys()) == (required, names - required), kind
        if group in ("MODELS", "CURVES"):
            declared = parameter_fields(object.__new__(real))
            assert keys.all == {k: own._replace(at=None, label=None) for k, own in declared.items()}
        if group == "MODELS":
            assert real._z_is_sterile == (kind not in outline.WITHOUT_STERILITY)


def test_and_the_real_words():
    assert (outline.WORDS["clock"], outline.WORDS["precision"]) == (CLOCKS, PRECISIONS)
    assert set(outline.WORDS["criterion"]) == {*MARGINS, *GROWTH_RATES, "fold"}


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
        (
            "sweep",
            "dynamics",
            "times = [200]",
            "",
            "needs the option times: set it under [sweep.options]",
        ),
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
        ("fit", "fit", '"r_z.end"]', '"r_z.ends"]', "Did you mean 'r_z.end'?"),
        ("classify", "classify", "end = 1.0", "end = 0.9", "p_z.end is 0.9, but must be 1"),
        ("classify", "classify", '"recessive"', '"recesive"', "Did you mean 'recessive'?"),
        ("classify", "scenario", "", "", "no [model] section"),
        ("boundary", "boundary", "[0.2, 0.8]", "[20, 80]", "boundary.box: p_z.start is 20"),
        ("boundary", "boundary", '"fold"]', '"folds"]', "Did you mean 'fold'?"),
        ("simulate", "simulate", '"generations" ', '"years" ', "simulate: unknown clock"),
        ("simulate", "two_loci", "recombination = 0.5", "recombination = 0.7", "between 0 and 0.5"),
        ("sweep", "thresholds", 'criterion = "invasion"', "", "criterion: set it under [sweep.opt"),
        (
            "sweep",
            "thresholds",
            'parameter = "r_z.end"',
            'parameter = "r"',
            "unknown parameter 'r'",
        ),
        ("sweep", "draws", '"p_z.values.0"', '"p_z.values.3"', "unknown parameter 'p_z.values.3'"),
    ],
)
def test_a_mistake_gets_one_message_before_any_work(
    command, monkeypatch, verb, name, old, new, message
):
    monkeypatch.setitem(sys.modules, f"qcjax.cli.{'fit_report' if verb == 'fit' else verb}", None)
    write_example(name, old, new)
    code, output = command(verb, "config.toml", "--out", "out")
    assert code == 1
    assert message in output
    assert len(output.splitlines()) == 1
    assert not Path("out").exists()


def test_mistakes_are_found_without_jax(tmp_path):
    (tmp_path / "c.toml").write_text(example_text("fit").replace("n = 2", "n = 0"))
    arguments = ["simulate", "classify", "boundary", "sweep", "fit"]
    code = f"""
import sys
from qcjax.cli.app import app
for verb in {arguments}:
    try:
        app([verb, "c.toml"], standalone_mode=False)
    except ValueError as error:
        print(error, "jax" in sys.modules)
"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert said.splitlines() == ["model: n is 0, but must be between 1 and 200 False"] * 5


@pytest.mark.parametrize(
    ("line", "mended"),
    [
        ("dominance = recessive  # or True", 'dominance = "recessive"  # or True'),
        ("file = my nests.csv", 'file = "my nests.csv"'),
        ("free = [p_z.start, r_z.end]", 'free = ["p_z.start", "r_z.end"]'),
        ("kind = “linear”", 'kind = "linear"'),
        (
            "p_z = { kind = linear, start = .2, end = 1. }",
            'p_z = { kind = "linear", start = 0.2, end = 1.0 }',
        ),
        ('where = { site = "a, True", kept = True }', 'where = { site = "a, True", kept = true }'),
        ("n = 2,5", "n = 2.5"),
        (r'file = "C:\Users\ants.csv"', r"file = 'C:\Users\ants.csv'"),
        (r'file = "C:\data\ants.csv"', r"file = 'C:\data\ants.csv'"),
        ('file = "ants.csv', None),
        ("n 2", None),
        ("[model", None),
    ],
)
@pytest.mark.parametrize("after", ["", "\nlater = also wrong\n"])
def test_a_slip_in_the_syntax_is_quoted_and_mended(command, line, mended, after):
    Path("config.toml").write_text(f"[sweep]\nn0 = 1\n{line}{after}", "utf-8")
    output = command("sweep", "config.toml")[1]
    assert "not valid TOML" in output
    assert re.findall("`(.*?)`", output) == [line, *[mended] * bool(mended)]


@pytest.mark.parametrize("name", ["nests.xlsx", "nests.csv", "nests.TXT"])
def test_data_in_place_of_a_config_points_to_the_option_for_it(command, name):
    Path(name).write_bytes(b"PK\x03\x04\0\0a" if name.endswith("xlsx") else b"z,output\n0.5,3\n")
    assert f"qcjax fit fit.toml --data {name}" in command("fit", name)[1]


def test_a_missing_section_comes_before_a_file_that_is_in_the_way(command):
    Path("config.toml").write_text("[simulate]\nstart = 0.1\n")
    Path("figure.png").touch()
    assert "no [model] section" in command("simulate", "config.toml", "--out", ".")[1]


def test_an_error_names_its_key_once_whatever_its_first_word():
    with pytest.raises(qc.InputError, match=r"^fit\.0: fitness"), within("fit"), within("fit.0"):
        raise qc.InputError("fitness is 0")
    with pytest.raises(qc.InputError, match=r"^fit: fitness is 0$"), within("fit"):
        raise qc.InputError("fitness is 0")
