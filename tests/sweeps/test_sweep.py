import functools
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import QUEEN, WORKER
from results import assert_same
from scipy.stats import qmc

import qcjax as qc
from qcjax import theory
from qcjax.core import machine
from qcjax.curves import Points
from qcjax.designs import CorrelatedNormal, Draws, LogUniform, Normal, Table, Uniform
from qcjax.sweeps import kernel
from qcjax.sweeps.job import prepare
from qcjax.sweeps.plan import read_plan

GRID = {"p_z.start": np.linspace(0, 1, 23), "r_z.end": np.linspace(0.8, 1.6, 19)}
RUN = {"times": [20, 200], "start": 0.1}


def test_sweep_is_labelled_and_equals_single_runs():
    result = qc.sweep(qc.simulate, WORKER, GRID, **RUN)
    assert result.allele_frequency.dims == ("p_z.start", "r_z.end", "time")
    assert result.time.values.tolist() == [20, 200]
    assert json.loads(result.attrs["config"])["options"]["start"] == 0.1
    assert result.attrs["device"].startswith("cpu")
    point = {"p_z.start": GRID["p_z.start"][13], "r_z.end": GRID["r_z.end"][9]}
    alone = qc.simulate(WORKER.replace(point), **RUN)
    np.testing.assert_allclose(result.mean_p.sel(point), alone.mean_p, atol=1e-12, equal_nan=False)


def test_results_do_not_depend_on_chunk_size_or_order():
    expected = qc.sweep(qc.simulate, WORKER, GRID, **RUN)
    for chunk_size in (7, 100):
        assert_same(qc.sweep(qc.simulate, WORKER, GRID, chunk_size=chunk_size, **RUN), expected)
    backwards = qc.sweep(qc.simulate, WORKER, {k: v[::-1] for k, v in GRID.items()}, **RUN)
    assert_same(backwards.sortby(list(GRID)), expected)


def test_one_compilation_serves_other_values_and_sizes():
    qc.sweep(qc.simulate, WORKER, GRID, **RUN)
    compiled = kernel.compile_kernel.cache_info().misses
    other = {name: values[:5] for name, values in GRID.items()}
    qc.sweep(
        qc.simulate,
        WORKER.replace({"r_z.start": 2}),
        other,
        times=[1, 2],
        start=0.3,
        fast_kernels=True,
    )
    assert kernel.compile_kernel.cache_info().misses == compiled


def test_n_dominance_and_options_are_axes_and_failures_are_counted():
    design = {"n": [1, 2.5], "dominance": ["recessive", 0.5], "start": [0.2, 1e-9]}
    result = qc.sweep(qc.simulate, QUEEN, design, times=[10], clock="paper")
    assert json.loads(result.attrs["failures"]) == {"INVALID_INPUT": 4}  # n = 2.5 on this clock
    assert result.allele_frequency.sel(n=2.5).isnull().all()
    alone = qc.simulate(QUEEN.replace({"dominance": 0.5}), [10], 0.2, "paper")
    assert result.mean_p.sel(n=1, dominance=0.5, start=0.2).item() == pytest.approx(alone.mean_p[0])


def test_a_sweep_over_dominance_is_right_at_both_ends():
    options = {"criterion": "invasion", "parameter": "r_z.end", "bracket": (1, 2)}
    result = qc.sweep(qc.threshold, WORKER, {"dominance": [0, 0.5, 1], "n": [1, 7]}, **options)
    np.testing.assert_allclose(
        result.value.sel(dominance=0),
        theory.condition_15(result.n, 0.2),
        atol=1e-12,
        equal_nan=False,
    )
    np.testing.assert_allclose(
        result.value.sel(dominance=1),
        theory.condition_19(result.n, 0.2),
        atol=1e-12,
        equal_nan=False,
    )


def test_own_function_gets_names_and_a_status():
    def own(model, shift=0.0):
        return {
            "root": jnp.sqrt(model.p - shift),
            "fate": qc.classify(model).regime,
            "pair": jnp.ones(2),
        }

    result = qc.sweep(own, QUEEN, Table(pd.DataFrame({"p": [0.1, 0.75]})), shift=0.5)
    assert result.status.values.tolist() == [qc.Status.NOT_FINITE, qc.Status.OK]
    assert result.root[1] == 0.5
    assert result.pair.shape == (2, 2)
    assert result.p.dims == ("point",)


def test_a_gradient_of_a_whole_model_can_be_swept():
    slopes = qc.sweep(jax.grad(lambda model: model.r_z.end**2), WORKER, {"r_z.end": [1, 2]})
    assert slopes["value.r_z.end"].values.tolist() == [2, 4]


@pytest.mark.parametrize("method", ["random", "sobol"])
def test_draws_have_their_distributions_whatever_the_chunks(method):
    distributions = {
        ("r", "r_mut"): CorrelatedNormal([2, 3], [0.1, 0.2], 0.8),
        "p": Normal(0.5, 0.25),
        "p_mut": Uniform(0.5, 1),
        "n": LogUniform(1, 100),
    }
    draws = Draws(distributions, 20_000, seed=5, method=method)
    result = qc.sweep(qc.classify, QUEEN, draws)
    assert_same(qc.sweep(qc.classify, QUEEN, draws, chunk_size=777), result)
    assert np.corrcoef(result.r, result.r_mut)[0, 1] == pytest.approx(0.8, abs=0.01)
    assert (result.r_mut.mean(), result.r_mut.std(), result.n.median()) == pytest.approx(
        (3, 0.2, 10), rel=0.05
    )
    invalid = (result.p < 0) | (result.p > 1)
    assert invalid.any()
    assert ((result.status == qc.Status.INVALID_INPUT) == invalid).all()
    assert ((result.regime == qc.Regime.UNKNOWN) == invalid).all()


def test_sobol_draws_are_scipys():
    draws = Draws({"p": Uniform(0, 1), "p_mut": Uniform(0, 1)}, 1024, seed=3, method="sobol")
    expected = qmc.Sobol(2, bits=32, rng=3).random(1024)[700:900]
    np.testing.assert_allclose(
        list(draws.part(slice(700, 900)).values().values()), expected.T, atol=2e-10, equal_nan=False
    )


def test_summaries_equal_those_of_the_points():
    design = [{"n": [1, 3]}, Draws({"r_z.end": Normal(1.3, 0.6)}, 3000)]
    points = qc.sweep(qc.classify, WORKER, design)
    summary = qc.sweep(qc.classify, WORKER, design, summarise=["n"], chunk_size=500)
    for regime in qc.Regime:
        np.testing.assert_allclose(
            summary.regime_share.sel(regime=regime.name),
            (points.regime == regime).mean("draw"),
            equal_nan=False,
        )
    np.testing.assert_allclose(summary.invasion_mean, points.invasion.mean("draw"), equal_nan=False)


def test_float32_regimes_are_those_of_float64():
    close = np.concatenate([-np.geomspace(1e-13, 1e-2, 40), [0], np.geomspace(1e-13, 1e-2, 40)])
    design = {"r_z.end": 1.4 + close, "dominance": [0, 0.3, 1 - 1e-9, 1]}
    single, double = (
        qc.sweep(qc.classify, WORKER, design, precision=p) for p in ("float32", "float64")
    )
    assert single.invasion.dtype == np.float32
    np.testing.assert_allclose(single.regime, double.regime, rtol=0, equal_nan=False)
    np.testing.assert_allclose(single.stability, double.stability, atol=1e-5, equal_nan=False)


@pytest.mark.slow
def test_float32_trajectories_are_close_and_long_ones_are_redone():
    for horizon, error in ((200, 1e-4), (1e5, 1e-6)):
        run = functools.partial(qc.sweep, qc.simulate, WORKER, GRID, times=[20, horizon], start=0.1)
        np.testing.assert_allclose(
            run(precision="float32").allele_frequency,
            run().allele_frequency,
            atol=error,
            equal_nan=False,
        )


def allocate_too_much(*arguments):
    return jax.block_until_ready(jnp.sort(jnp.zeros(10**14)))


def fail_as_a_kernel_that_has_run(*arguments):
    raise ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 240000000 bytes.")


@pytest.mark.parametrize("failure", [allocate_too_much, fail_as_a_kernel_that_has_run])
def test_launches_shrink_when_memory_runs_out(monkeypatch, failure):
    expected, real = qc.sweep(qc.classify, WORKER, GRID), kernel.compile_kernel

    def scarce(structure, code, shapes, launch, device, x64):
        if launch.lanes > 600:
            return failure
        return real(structure, code, shapes, launch, device, x64)

    monkeypatch.setattr(kernel, "compile_kernel", scarce)
    assert_same(qc.sweep(qc.classify, WORKER, GRID), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("verb", "options"), [(qc.simulate, RUN), (qc.classify, {}), (qc.outcome, {})]
)
@pytest.mark.slow
def test_kernel_lowers_for_cuda_with_no_callback_or_collective(verb, options):
    job = prepare(read_plan(verb, WORKER, GRID, options)).with_structure(platform="gpu")
    launch, device = kernel.Launch(1, 4097), jax.devices()[0]
    traced = kernel.trace_kernel(job.structure, job.shapes, launch, device)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.search("callback|custom_call|all_reduce|all_gather|infeed|outfeed", text)
    products = re.findall("stablehlo.dot_general.*", text)
    assert products or verb is not qc.outcome
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"r_z.ends": [1]}, {}, "Did you mean 'r_z.end'?"),
        ({"r_z.end": []}, {}, "r_z.end has no values"),
        ({"r_z.end": 1.5}, {}, "r_z.end must be a list"),
        ({"r_z.end": [1, 0]}, {}, "r_z.end is 0, but must be"),
        ({"r_z.end": [1, np.nan]}, {}, "r_z.end is nan"),
        ({"p_z.start": [10, 20]}, {}, "not a percentage"),
        ({"n": [0, 1]}, {}, "n is 0"),
        ({"start": [0.5, 1.5]}, {}, "start is 1.5"),
        ({"start": [0.5]}, {"start": 0.1}, "both swept and given"),
        ({}, {}, "the design is empty"),
        ({"n": [1]}, {"strat": 0.1}, "Did you mean 'start'?"),
        ({"n": [1]}, {"times": [3, 1]}, "sort the times"),
        ({"n": [1]}, {"keep": ["mean_q"]}, "Did you mean 'mean_"),
        ({"n": [1]}, {"summarise": ["p"]}, "unknown axis in summarise"),
        ({"n": [1]}, {"colonies": True}, "n sets the number of colony frequencies"),
        ({"n": [1]}, {"precision": "half"}, "unknown precision"),
        (
            {k: np.linspace(0.1, 1, 10**4) for k in [*GRID, "start"]},
            {},
            "1,000,000,000,000 points needs 25 TB",
        ),
    ],
)
def test_mistakes_are_named(design, options, message):
    with pytest.raises(qc.InputError, match=re.escape(message)):
        qc.sweep(qc.simulate, WORKER, design, **{"times": [1]} | options)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine without a GPU")
def test_asking_for_a_missing_gpu_says_how_to_get_one():
    with pytest.raises(qc.InputError, match=r"\[cuda\]"):
        qc.sweep(qc.classify, WORKER, GRID, device="gpu")


def test_a_sweep_runs_while_compiling_is_turned_off(tmp_path):
    jax.config.update("jax_disable_jit", True)
    try:
        result = qc.sweep(lambda model: 3 * model.p, QUEEN, {"p": [0.25]}, store=tmp_path / "s")
        assert jax.config.jax_disable_jit
    finally:
        jax.config.update("jax_disable_jit", False)
    assert result.value.values.tolist() == [0.75]


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/step/memory.current": "1",
                "job/memory.max": "9000000",
                "job/memory.current": "8000000",
                "job/memory.stat": "anon 6000000\ninactive_file 1500000\nactive_file 500000",
            },
        ),
        (
            "5:cpu,cpuacct:/\n4:memory:/seen/only/by/the/host",
            {"memory/memory.limit_in_bytes": "4000000", "memory/memory.usage_in_bytes": "1000000"},
        ),
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_the_memory_check_heeds_a_containers_limit(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    with pytest.raises(qc.InputError, match="needs 9 MB of memory, but 3 MB is available"):
        qc.sweep(lambda model: model.p, QUEEN, {"p": np.linspace(0, 1, 10**6)})


def test_keep_leaves_a_criterion_all_that_it_reads():
    def criterion(model):
        return qc.simulate(model, [30], 0.1).mean_p[0] - 0.6

    options = {"criterion": criterion, "parameter": "r_mut", "bracket": (0.5, 1.2), "samples": 3}
    job = prepare(read_plan(qc.threshold, QUEEN, {"p": [0.3]}, options, keep="value"))
    assert job.structure.settings.keeps_mean_p
    job = prepare(read_plan(qc.simulate, QUEEN, {"p": [0.3]}, RUN, keep="mean_r"))
    assert not job.structure.settings.keeps_mean_p


@pytest.mark.slow
def test_float32_takes_a_curve_that_reads_a_numpy_array_and_leaves_the_array_its_digits():
    z, r = np.array([0, 0.5, 1]), np.array([1, 1.2, 1.5])
    own, design = WORKER.replace({"r_z": lambda x: jnp.interp(x, z, r)}), {"p_z.start": [0.1, 0.4]}
    single = qc.sweep(qc.classify, own, design, precision="float32").invasion
    exact = qc.sweep(qc.classify, WORKER.replace({"r_z": Points(z, r)}), design).invasion
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, exact, 0, 1e-6, equal_nan=False)
    assert jax.jit(lambda x: x * jnp.asarray(r))(1.0).tolist() == [1, 1.2, 1.5]
