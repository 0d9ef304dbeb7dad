import sys

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

from qcjax.cli import main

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


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Commands under test keep their compiled code out of the developer's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("compiled")))
        yield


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


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
