"""Our own programs are kept on disk, safely, and the host process is left as it was."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from reference import WORKER

import qcjax as qc
from qcjax.compiling import cache_folder as storage
from qcjax.compiling import calls
from qcjax.compiling.cache import Program, cached
from qcjax.compiling.settings import Settings
from qcjax.curves import Linear

has_modes = pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, which is named by JAX's setting as a user would name it."""
    monkeypatch.setattr(storage, "jax", jax_with(jax_compilation_cache_dir=str(tmp_path)))
    return tmp_path / "qcjax"


def jax_with(**settings):
    """A stand-in for JAX with other settings, as JAX's own cache would not survive a change."""
    config = type("config", (), {"values": jax.config.values | settings})
    return type("jax", (), {"config": config})


def is_built(recipe):
    """Ask the cache for a program that doubles, check it, and say whether it had to be built."""
    built = []

    def build(suffix):
        built.append(recipe)
        doubling = calls.program(lambda x: x + x, Settings(), suffix=suffix)
        return Program(doubling.lower(np.float32(0)).compile())

    assert cached(recipe, jax.devices()[0], build).run(np.float32(3)) == 6
    return bool(built)


def test_a_program_is_built_once_for_each_recipe(folder):
    recipes = [1, 1.0, True, (qc.classify, Linear), (qc.threshold, Linear)]
    assert [is_built(recipe) for recipe in recipes * 2] == [True] * 5 + [False] * 5


def test_equal_recipes_are_one_whether_or_not_they_share_objects(folder):
    word = "invasion"
    assert is_built((word, word))
    assert not is_built((word, "".join(word)))


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " "),
        lambda patch: patch.setenv("EQX_ON_ERROR", "nan"),
        lambda patch: patch.setattr("qcjax.compiling.cache._installation", lambda: ("other",)),
    ],
    ids=["XLA", "Equinox", "installation"],
)
def test_what_could_shape_a_program_is_in_its_name(folder, monkeypatch, change):
    assert is_built("recipe")
    change(monkeypatch)
    assert is_built("recipe")


def test_the_precision_is_in_a_name(folder):
    assert is_built("recipe")
    with jax.enable_x64(False):
        assert is_built("recipe")


class Steeper(Linear):
    def __call__(self, z):
        return 1 + z


def margin(model):
    return qc.classify(model).invasion


@pytest.mark.slow
def test_a_users_code_is_never_kept(folder):
    for recipe in (margin, Steeper, Steeper(1, 2), (qc.classify, [lambda: 0])):
        assert is_built(recipe)
    model = WORKER.replace({"r_z": Steeper(1, 2)})
    swept = qc.sweep(qc.classify, model, {"n": [2]})
    assert swept.invasion.item() == pytest.approx(qc.classify(model).invasion)
    assert not list(folder.glob("*"))


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: b"",
        lambda entry: entry[:-100],
        lambda entry: entry[:-100] + bytes([entry[-100] ^ 1]) + entry[-99:],
    ],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_entry_is_made_anew(folder, damage):
    is_built("recipe")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_built("recipe"), is_built("recipe")] == [True, False]


def test_a_sound_entry_that_does_not_load_is_made_anew(folder):
    is_built("recipe")
    (entry,) = folder.iterdir()
    storage.write_entry(folder, entry.stem, b"no pickle")
    assert [is_built("recipe"), is_built("recipe")] == [True, False]


def test_an_entry_under_another_name_is_not_read(folder):
    is_built("recipe")
    (entry,) = folder.iterdir()
    entry.rename(entry.with_stem("other"))
    assert storage.read_entry(folder, "other") is None


@has_modes
def test_what_others_could_have_written_is_not_read(folder):
    is_built("recipe")
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o666)
    assert [is_built("recipe"), is_built("recipe")] == [True, False]
    folder.chmod(0o770)
    with pytest.warns(RuntimeWarning, match="someone else could write to"):
        assert is_built("recipe")


def test_the_entries_longest_unused_make_room(folder, monkeypatch):
    monkeypatch.setattr(storage, "MOST_BYTES", 2500)
    folder, noise = storage.cache_folder(), np.random.default_rng(0).bytes(1000)
    for age, name in enumerate("ab"):
        storage.write_entry(folder, name, noise)
        os.utime(folder / f"{name}.program", (age, age))
    assert storage.read_entry(folder, "a") == noise
    storage.write_entry(folder, "c", noise)
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c"]
    storage.write_entry(folder, "compressible", bytes(10_000))
    assert storage.read_entry(folder, "compressible") == bytes(10_000)


@pytest.mark.parametrize("is_enabled", [False, True], ids=["turned off", "cannot be made"])
def test_without_a_folder_programs_are_built_each_time(tmp_path, monkeypatch, is_enabled):
    (tmp_path / "file").touch()
    settings = {
        "jax_enable_compilation_cache": is_enabled,
        "jax_compilation_cache_dir": str(tmp_path / "file" if is_enabled else tmp_path),
    }
    monkeypatch.setattr(storage, "jax", jax_with(**settings))
    assert [is_built("recipe"), is_built("recipe")] == [True, True]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.slow
def test_a_program_that_jax_had_cached_is_kept_whole(folder):
    """The second round could build from JAX's cache, and the third loads what that kept."""
    found = []
    for is_emptied in (True, True, False):
        for entry in folder.glob("*") if is_emptied else ():
            entry.unlink()
        calls._whole_program.cache_clear()
        found.append(float(qc.classify(WORKER).invasion))
    assert found == pytest.approx([1 / 22] * 3)


SCRIPT = """
import gc, json, logging, os, sys, warnings
import jax, matplotlib
from jax._src import monitoring

traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: traced.append(details.get("fun_name"))
)

def host():
    listeners = [f() for name, f in vars(monitoring).items() if name.startswith("get_")]
    return {
        **jax.config.values, **os.environ, **dict.copy(matplotlib.rcParams),
        "collector": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count(), [*gc.callbacks]),
        "listeners": listeners,
        "hooks": (sys.excepthook, sys.getrecursionlimit(), [*logging.root.handlers]),
    }

before = host()
import qcjax as qc
from qcjax.curves import Linear

r1 = float(sys.argv[1])
model = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, r1), dominance="recessive")
values = [
    qc.classify(model).invasion,
    qc.simulate(model, [50], 0.1).allele_frequency[0],
    qc.equilibria(model).count,
    qc.sweep(qc.classify, model, {"p_z.start": [0.2]}).invasion[0],
]
print(json.dumps({
    "values": [float(value) for value in values],
    "traced": [name for name in ("qcjax", "run_rows") if name in str(traced)],
    "imports_diffrax": "diffrax" in sys.modules,
    "changed": [key for key, value in host().items() if value != before.get(key)],
}))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is moved by XDG_CACHE_HOME")
def test_a_second_process_traces_nothing_and_neither_changes_its_host(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k and "X64" not in k}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def run(r1):
        command = [sys.executable, "-c", SCRIPT, str(r1)]
        return json.loads(subprocess.check_output(command, env=environment))

    first = run(1.5)
    assert first["traced"] == ["qcjax", "run_rows"]
    assert first["changed"] == ["jax_enable_x64"]
    assert {path.suffix for path in (tmp_path / "qcjax").iterdir()} == {".program"}
    assert run(1.5) == first | {"traced": [], "imports_diffrax": False}

    edited, model = run(1.3), WORKER.replace({"r_z.end": 1.3})
    invasion, end = qc.classify(model).invasion, qc.simulate(model, [50], 0.1).allele_frequency[0]
    assert edited["traced"] == []
    assert edited["values"] == pytest.approx(np.array([invasion, end, 0, invasion]))
