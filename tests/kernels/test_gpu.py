"""The programs that a GPU would run, and the check on its first launch, with a CPU standing in."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from reference import QUEEN, WORKER
from results import assert_same

import qcjax as qc
from qcjax.compiling.settings import Engine
from qcjax.curves import Power
from qcjax.kernels import engines
from qcjax.sweeps import devices, kernel

GRID = {"p_z.start": np.linspace(0, 1, 20), "r_z.end": np.linspace(0.8, 1.6, 15)}
RUN = {"times": [20, 200], "start": 0.1}


@pytest.fixture
def as_gpu(monkeypatch):
    """A sweep as a GPU would run it, and the warnings that it gave."""

    def sweep(*arguments, **options):
        with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            patch.setattr(devices, "platform_of", lambda device: "gpu")
            result = qc.sweep(*arguments, **options)
        return result, [str(each.message) for each in caught if each.category is RuntimeWarning]

    return sweep


def assert_close(result, expected, error):
    assert not result.status.any()
    for name in expected:
        np.testing.assert_allclose(result[name], expected[name], 0, error, equal_nan=False)


def gradient(model, times, start):
    """At the default tolerance either engine's slopes are off by up to 1e-6."""

    def final(values):
        run = qc.simulate(model.replace(values), times[1:], start, tolerance=1e-9)
        return run.allele_frequency[0]

    slopes = jax.grad(final)({name: model.parameters[name] for name in GRID})
    return {f"by {name}": slope for name, slope in slopes.items()}


@pytest.mark.parametrize(
    ("function", "mates", "options", "error"),
    [
        pytest.param(qc.simulate, 2, RUN, 1e-8, marks=pytest.mark.slow),
        (qc.threshold, 2, {"criterion": "invasion", "parameter": "r_z.start"}, 1e-13),
        pytest.param(qc.evolve, 2, {}, 1e-13, marks=pytest.mark.slow),
        pytest.param(qc.simulate, 4, RUN, 1e-8, marks=pytest.mark.slow),
        pytest.param(gradient, 2, RUN, 1e-7, marks=pytest.mark.slow),
    ],
)
def test_a_gpus_programs_give_what_the_plain_engine_gives(as_gpu, function, mates, options, error):
    options = options | ({"bracket": (0.2, 4.0)} if function is qc.threshold else {})
    curved = {"r_z": Power(1, 1.5, 1.2)} if mates > 2 else {}
    arguments = function, WORKER.replace({"n": mates} | curved), GRID
    result, said = as_gpu(*arguments, **options)
    assert not said
    assert_close(result, qc.sweep(*arguments, **options, fast_kernels=False), error)


def wrong_by_a_little(settings, begun, run):
    """A kernel whose colonies rear one gyne in a thousand too many."""
    system, state = begun
    table = type(system.table)(system.table.coefficients.at[0].multiply(1.001))
    return engines.advance(settings, (dataclasses.replace(system, table=table), state), run)


def not_for_this_device(settings, begun, run):
    if settings.engine is Engine.GPU_KERNELS:
        raise NotImplementedError("no rule for reduce_window here")
    return engines.advance(settings, begun, run)


@pytest.mark.parametrize(
    ("advance", "words"),
    [
        (wrong_by_a_little, "allele_frequency came out as"),
        (not_for_this_device, "not compile or run (no rule for"),
    ],
)
@pytest.mark.slow
def test_a_broken_kernel_is_found_out_and_the_plain_engine_goes_on(
    as_gpu, monkeypatch, uncached, advance, words
):
    monkeypatch.setattr(engines, "KERNELS", engines.KERNELS._replace(advance=advance))
    # With steps that no other test allows, nothing that was traced before or here is used again.
    options = RUN | {"max_steps": 5000 + len(words), "chunk_size": 100}
    result, said = as_gpu(qc.simulate, WORKER, GRID, **options)
    assert said
    assert all(words in text and "qcjax check" in text for text in said)
    assert_close(result, qc.sweep(qc.simulate, WORKER, GRID, **options, fast_kernels=False), 1e-9)


def test_a_launch_is_cut_down_until_it_fits_in_memory(as_gpu, monkeypatch):
    design, launched, compile_kernel = {"p": np.linspace(0, 1, 4096)}, [], kernel.compile_kernel

    def recorded(structure, *rest):
        launched.extend([compile_kernel(structure, *rest)] * structure.fast_kernels)
        return compile_kernel(structure, *rest)

    expected = qc.sweep(qc.classify, QUEEN, design)
    monkeypatch.setattr(kernel, "GPU_MEMORY", 30_000)
    monkeypatch.setattr(kernel, "compile_kernel", recorded)
    assert_same(as_gpu(qc.classify, QUEEN, design)[0], expected, rtol=1e-9)
    assert kernel.memory_of(launched[0]) > 30_000 >= kernel.memory_of(launched[-1])
