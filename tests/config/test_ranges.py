"""A range gives the decimals that a person would type, unless a store was begun with others."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from results import written
from stores.released import HERE, interrupted

from qcjax.config.ranges import values_of

CONFIG = HERE / "ranges.toml"


def spaced(first, last, count, spacing="linear"):
    return values_of({"from": first, "to": last, "count": count, "spacing": spacing}, "").tolist()


@given(st.integers(-2000, 2000), st.integers(-50, 50), st.integers(1, 300), st.integers(-12, 3))
def test_a_linear_range_gives_typed_decimals(start, step, count, exponent):
    typed = [float(f"{start + i * step}e{exponent}") for i in range(count)]
    assert spaced(typed[0], typed[-1], count) == typed


def test_other_values_are_the_nearest_floats():
    assert spaced(0, 1, 4) == [0, 1 / 3, 2 / 3, 1]
    assert spaced(1, 2, 3, "log") == [1, np.sqrt(2), 2]
    assert spaced(0.1, 100, 128, "log") == pytest.approx(np.geomspace(0.1, 100, 128), rel=1e-14)


@pytest.mark.parametrize(
    "typed", [[1e-5, 1e-4, 0.001, 0.01, 0.1, 1, 10], [0.3, 3, 30, 300], [6.4, 3.2, 1.6, 0.8, 0.4]]
)
@pytest.mark.parametrize("between", [1, 7])
def test_a_logarithmic_range_meets_its_round_numbers(typed, between):
    assert spaced(typed[0], typed[-1], between * (len(typed) - 1) + 1, "log")[::between] == typed


def test_times_are_written_as_typed(command):
    times = "[simulate]\ntimes = { from = 0, to = 20, count = 201 }\n"
    Path("config.toml").write_text(CONFIG.read_text() + times)
    assert command("simulate", "config.toml", "--out", "out")[0] == 0
    assert pd.read_csv("out/trajectory.csv", dtype=str).time[[3, 7]].tolist() == ["0.3", "0.7"]


def test_a_new_store_has_typed_values_and_a_released_one_keeps_its_own(command, monkeypatch):
    monkeypatch.setattr("qcjax.cli.sweep.SPREADSHEET_ROWS", 0)
    monkeypatch.setattr("qcjax.cli.sweep.draw_sweep", lambda *arguments: None)
    monkeypatch.setattr("qcjax.cli.outputs.Outputs.figure", lambda outputs, figure: None)
    store = shutil.copytree(HERE / "ranges_unfinished.zarr", Path("old/result.zarr"))
    begun = {key: file for key, file in written(store).items() if key.startswith("regime/c")}
    with interrupted():
        command("sweep", CONFIG, "--out", "new")
    assert not xr.open_zarr("new/result.zarr").attrs["complete"]
    for out in ("old", "new"):
        code, output = command("sweep", CONFIG, "--out", out)
        assert code == 0, output
    old, new = (xr.load_dataset(f"{out}/result.zarr", engine="zarr") for out in ("old", "new"))

    assert begun
    assert begun.items() <= written(store).items()
    assert old.r_mut.values.tolist() == np.linspace(0.6, 1.2, 241).tolist()
    assert old.p.values.tolist() == np.linspace(0.7, 0, 1001).tolist()
    assert new.r_mut.values.tolist() == [float(f"{6000 + 25 * i}e-4") for i in range(241)]
    assert (old.status == 0).all()
    assert (old.regime.values == new.regime.values).all()
