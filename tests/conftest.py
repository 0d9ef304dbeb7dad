import gc
import os
import sys

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

from qcjax.cli import main
from qcjax.cli.app import YOUNG_OBJECTS
from qcjax.compiling.calls import OLDER_GENERATOR
from qcjax.sweeps.kernel import compile_kernel

# Silent float32 and accidental broadcasting are failures.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Spare the tests most of their compiling, which takes far longer than their arithmetic.

    Tests, their workers and the commands that they start all share compiled code. It is kept with
    pytest's own cache, and so out of the developer's.
    """
    gc.set_threshold(YOUNG_OBJECTS)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    # XLA aborts at a flag that it does not know, and later versions have no older generator.
    if jax.__version_info__ < (0, 11) and not hasattr(config, "workerinput"):
        flags = [f"--{name}={str(value).lower()}" for name, value in OLDER_GENERATOR.items()]
        os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    if hasattr(config, "cache"):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("compiled")))
    worth_keeping = float(os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0"))
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", worth_keeping)


@pytest.fixture(autouse=True)
def _optimise_if_marked(request):
    is_plain = request.node.get_closest_marker("optimised") is None
    if is_plain != jax.config.values["jax_disable_most_optimizations"]:
        jax.config.update("jax_disable_most_optimizations", is_plain)
        # The two round differently, and some tests want a sweep's bits from another process.
        compile_kernel.cache_clear()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, in an empty folder. Gives (exit code, all output)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["qcjax", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        code, output = ended.value.code, "".join(capsys.readouterr())
        return (1, output + code) if isinstance(code, str) else (code, output)

    return run


@pytest.fixture
def uncached(monkeypatch):
    """Neither read nor keep our programs on disk, which would not see a test's patches."""
    monkeypatch.setattr("qcjax.compiling.cache.cache_folder", lambda: None)


@pytest.fixture
def compilations(uncached):
    """The names of the programs that are compiled, or read from JAX's cache, during a test."""
    names = []

    def listener(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
