"""A sweep's result gives back its model, unless that was a user's own."""

import shutil
from pathlib import Path

import pytest
import xarray as xr
from reference import WORKER

import qcjax as qc

GRID = {"n": [1, 2, 5], "r_z.end": [1.2, 1.5]}
STORES = Path(__file__).parents[1] / "stores"


def test_a_store_its_folder_and_its_dataset_give_the_model(tmp_path):
    result = qc.sweep(qc.classify, WORKER, GRID, store=tmp_path / "result.zarr")
    for source in (result, tmp_path, str(tmp_path / "result.zarr")):
        assert repr(qc.load_model(source)) == repr(WORKER)
    chosen = result.sel({"n": 5, "r_z.end": 1.2})
    assert qc.classify(qc.load_model(chosen)).invasion == pytest.approx(chosen.invasion.item())


def test_a_released_store_gives_the_model_that_made_its_values(tmp_path):
    store = shutil.copytree(STORES / "format_1.zarr", tmp_path / "old.zarr")
    stored, model = xr.open_zarr(store), qc.load_model(store)
    first = stored.isel(dict.fromkeys(stored.dims, 0))
    point = {name: float(first[name]) for name in stored.dims}
    assert qc.classify(model.replace(point)).invasion == pytest.approx(float(first.invasion))
    with pytest.raises(qc.InputError, match="code of your own"):
        qc.load_model(STORES / "grid_finished.zarr")


def test_your_own_class_is_not_taken_for_the_built_in_one_of_its_name():
    class Linear(qc.curves.Linear):
        def __call__(self, z):
            return super().__call__(z * z)

    result = qc.sweep(qc.classify, WORKER.replace({"r_z": Linear(1, 1.5)}), GRID)
    with pytest.raises(qc.InputError, match="code of your own"):
        qc.load_model(result)
    with pytest.raises(qc.InputError, match="records no model"):
        qc.load_model(result.drop_attrs())
