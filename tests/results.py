"""Comparing sweeps' results, and spoiling their stores."""

import numpy as np


def assert_same(actual, expected):
    """Equal in names, types and values, with NaN at exactly the points that are not valid."""
    assert {*actual.variables} == {*expected.variables}
    for name, wanted in expected.variables.items():
        got = actual.variables[name]
        assert got.dims == wanted.dims, name
        if wanted.dtype.kind in "OTU":
            assert got.values.tolist() == wanted.values.tolist(), name
            continue
        assert got.dtype == wanted.dtype, name
        gaps = np.full(wanted.shape, name == "nothing_mean")
        if (
            wanted.dtype.kind == "f"
            and name in expected.data_vars
            and "status" in expected.data_vars
        ):
            gaps = (expected.variables["status"] != 0).set_dims(wanted.sizes).values
        assert (np.isnan(got.values) == gaps).all(), name
        np.testing.assert_allclose(
            got.values[~gaps], wanted.values[~gaps], rtol=1e-14, equal_nan=False, err_msg=name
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
