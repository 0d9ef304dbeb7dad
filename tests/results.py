"""Helpers for the tests of sweeps: comparing results, and spoiling stores."""

import numpy as np

# For a Dask cluster whose one worker is a thread of this process, on loopback only.
THREAD_CLUSTER = {
    "n_workers": 1,
    "threads_per_worker": 1,
    "processes": False,
    "protocol": "tcp",
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def assert_same(actual, expected, rtol=0.0, atol=0.0):
    """Equal in names, types and values. NaN must stand just where p is outside [0, 1].

    The one exception is "nothing_mean", the mean of a variable that is always NaN.
    """
    assert {*actual.coords} == {*expected.coords}
    assert {*actual.data_vars} == {*expected.data_vars}
    for name, wanted in expected.variables.items():
        got = actual.variables[name].compute()
        assert got.sizes == wanted.sizes, name
        assert got.dims == wanted.dims, name
        if wanted.dtype.kind in "OTU":
            assert got.values.tolist() == wanted.values.tolist(), name
            continue
        assert got.dtype == wanted.dtype, name
        gaps = np.full(wanted.shape, name == "nothing_mean")
        if wanted.dtype.kind == "f" and name in expected.data_vars and "p" in expected.coords:
            p = expected.variables["p"]
            gaps = ((p < 0) | (p > 1)).set_dims(wanted.sizes).values
        assert (np.isnan(got.values) == gaps).all(), name
        np.testing.assert_allclose(
            got.values[~gaps], wanted.values[~gaps], rtol, atol, equal_nan=False, err_msg=name
        )


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


DAMAGE = {
    "lost": lambda file: file.unlink(),
    "emptied": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "flipped": flip_a_bit,
}


def written(store):
    """When each chunk's file was written, and which file it is."""
    files = (file for file in [*store.glob("*/c/**/*"), *store.glob(".sums/*")] if file.is_file())
    return {str(f.relative_to(store)): (f.stat().st_ino, f.stat().st_mtime_ns) for f in files}
