"""For every verb, a released store resumes, and the options of a sweep change only rounding."""

import json
import shutil
import zlib

import numpy as np
import pytest
from results import written
from stores.unfinished import FOLDER, SWEEPS, sweep

import qcjax as qc
from qcjax.core.register import is_built_in
from qcjax.sweeps.evaluator import Evaluator

VERBS = [name for name in qc.__all__ if name.islower() and is_built_in(getattr(qc, name))]
# The others compile for long.
QUICK = {"classify", "threshold", "own_function", "own_wrapper", "own_curve", "own_allele"}
# These are NaN by design: the places of further roots, and the period of a state of rest.
MAY_BE_NAN = {"equilibria": slice(1, None), "singular_strategies": slice(1, None)}


def cases(names):
    return [pytest.param(k, marks=() if k in QUICK else pytest.mark.slow) for k in names]


def assert_close(name, found, expected, error):
    assert not expected.status.any()
    for key, values in found.items():
        gaps = np.full(values.shape, key == "period")
        if values.dtype.kind == "f" and name in MAY_BE_NAN:
            gaps[:, MAY_BE_NAN[name]] = True
        assert (values.isnull() == gaps).all(), key
        pair = (side.values[~gaps].astype(float) for side in (values, expected[key]))
        np.testing.assert_allclose(*pair, error, error, equal_nan=False, err_msg=key)


def test_every_verb_and_kind_of_model_has_a_store():
    assert len(VERBS) == 13
    assert {*VERBS} <= {store.stem for store in FOLDER.iterdir()} == SWEEPS.keys()
    classes = {getattr(qc, name) for name in qc.__all__ if name[0].isupper()}
    classes -= {qc.QueenSexAllocation, qc.WorkerSexAllocation}  # No release has had these yet.
    assert {*filter(is_built_in, classes)} <= {type(model) for _, model, *_ in SWEEPS.values()}


@pytest.mark.parametrize("name", cases(SWEEPS))
def test_an_unfinished_store_resumes_and_keeps_its_chunk(name, tmp_path):
    store = shutil.copytree(FOLDER / f"{name}.zarr", tmp_path / "s")
    before = {key: file for key, file in written(store).items() if key.startswith("status/")}
    resumed, fresh = sweep(name, store), sweep(name)
    assert len(before) == 1
    assert before.items() < written(store).items()
    # A store keeps the variables that it began with, and a release had no threshold's direction.
    assert resumed.data_vars.keys() == fresh.data_vars.keys() - {"direction"}
    # Over a cycle's many steps, rounding moves where they fall.
    assert_close(name, resumed, fresh, 1e-6 if name == "long_run" else 1e-9)


@pytest.mark.parametrize("name", cases(VERBS))
def test_keep_chunks_a_store_the_engine_and_the_precision_change_only_rounding(name, tmp_path):
    function, model, design, options = SWEEPS[name]
    random, plain = np.random.default_rng(zlib.crc32(name.encode())), sweep(name)
    names = [key for key in plain.data_vars if key != "status"]
    changes = {
        "keep": random.choice(names, random.integers(1, len(names) + 1), replace=False).tolist(),
        "chunk_size": int(random.integers(2, 100)),
        "store": tmp_path / "s",
        "fast_kernels": True,
        "precision": "float32",
    }
    in_32_bits = []
    with pytest.MonkeyPatch.context() as patch:
        real = Evaluator._evaluate

        def evaluate(self, points, x64):
            in_32_bits.append(not x64)
            return real(self, points, x64)

        patch.setattr(Evaluator, "_evaluate", evaluate)
        changed = qc.sweep(function, model, design, **options, **changes)
    assert in_32_bits[0]
    assert changed.data_vars.keys() == {"status", *changes["keep"]}
    assert json.loads(changed.failures) == {}
    assert_close(name, changed, plain, 1e-3)
