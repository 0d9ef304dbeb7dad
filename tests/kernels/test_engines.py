"""The plain engine against NumPy and under each diffrax method; the fast kernels against it."""

import functools
import json
import re

import diffrax
import jax
import numpy as np
import pytest
import workers
from reference import CASES, QUEEN, WORKER, model_of
from scipy.integrate import solve_ivp

import qcjax as qc
from qcjax.compiling.settings import Settings
from qcjax.curves import Linear, Power
from qcjax.dynamics import engine
from qcjax.dynamics.arguments import Simulation
from qcjax.dynamics.integrator import Integrator, Run
from qcjax.dynamics.solvers import Rodas5P
from qcjax.kernels import engines, stepping
from qcjax.kernels.fusion import fuse
from qcjax.kernels.system import begin
from qcjax.models.genetics import Genetics

KINDS = {
    "sterility": qc.WorkerSterility,
    "resistance": qc.WorkerResistance,
    "policing": qc.WorkerPolicing,
}
TIMES = [2.0, 15.0, 60.0]


def close(actual, expected, error):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=error, equal_nan=False)


def twins(kind, n, h, p0, r1, exponent):
    p1 = 0.9 if kind == "policing" else 1
    model = KINDS[kind](n=n, dominance=h, p_z=Power(p0, p1, exponent), r_z=Power(1, r1, 0.8))
    curves = lambda z: p0 + (p1 - p0) * z**exponent, lambda z: 1 + (r1 - 1) * z**0.8
    return model, workers.Population(kind, n, h, *curves)


def solved(population, X):
    return solve_ivp(population.field, (0, 60), X, "DOP853", TIMES, rtol=1e-11, atol=1e-13).y.T


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [1, 2, 3.4, 10, 13])
@pytest.mark.slow
def test_workers_follow_an_independent_model_of_all_colonies(kind, n):
    generator = np.random.default_rng([int(10 * n), len(kind)])
    for h in (0, 1, generator.uniform()):
        *values, start = generator.uniform([0, 0.7, 0.5, 0.05], [0.9, 1.8, 2, 0.95])
        model, population = twins(kind, n, h, *values)
        X, run = solved(population, population.at_random(start)), qc.simulate(model, TIMES, start)
        close(run.allele_frequency, X @ population.mutant, 1e-7)
        close(run.mean_p, X @ population.p, 1e-7)
        close(run.mean_r, X @ population.gynes.sum(axis=1), 1e-7)


def test_so_do_the_colonies_themselves_from_a_listed_start():
    model, population = twins("resistance", 1.5, 0.3, 0.2, 1.3, 1.4)
    listed = {(0, 0): 0.6, (1, 1): 0.4}
    first = [listed.get((g, m), 0) * population.shares[k] for g, m, k in population.types]
    run = qc.simulate(model, TIMES, {"AA,0": 0.6, "Aa,1": 0.4}, colonies=True)
    close(run.colonies, solved(population, first), 1e-7)
    close(qc.vector_field(model)(0, run.colonies[0]), population.field(0, run.colonies[0]), 1e-14)


def test_two_loci_recombine():
    genetics = Genetics(loci=2, recombination=0.2)
    eggs = dict(zip(genetics.genotypes, map(genetics.gametes, np.eye(10)), strict=True))
    assert eggs[0, 3] == pytest.approx([0.4, 0.1, 0.1, 0.4])
    assert eggs[1, 2] == pytest.approx([0.1, 0.4, 0.4, 0.1])
    assert eggs[0, 1] == pytest.approx([0.5, 0.5, 0, 0])
    assert np.array(list(eggs.values())) @ genetics.copies[10:] == pytest.approx(
        genetics.copies[:10] / 2
    )


def test_the_default_solver_has_order_five():
    simulation = Simulation(QUEEN.replace({"r_mut": 3}), np.ones(1), 0.2, clock="paper")
    cycle, first = engine.begin(Settings(), simulation)

    @jax.jit
    def solve(step):
        with jax.numpy_dtype_promotion("standard"):
            return diffrax.diffeqsolve(engine.TERM, Rodas5P(), 0.0, 1.0, step, first, cycle).ys[
                0, -1
            ]

    ends = [float(solve(1 / steps)) for steps in (16, 32, 512)]
    assert np.log2(abs((ends[0] - ends[2]) / (ends[1] - ends[2]))) == pytest.approx(5, abs=0.5)


def frequency(r_mut, **method):
    return qc.simulate(QUEEN.replace({"r_mut": r_mut}), [5, 20], 0.1, **method).allele_frequency[1]


@pytest.mark.parametrize(
    ("solver", "error"),
    [(diffrax.Dopri8(), 1e-7), (diffrax.Kvaerno5(), 1e-7), (diffrax.Euler(), 1e-4)],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.slow
def test_any_solver_can_be_used(solver, error):
    assert 0 < abs(frequency(0.9, solver=solver) - frequency(0.9)) < error


def test_a_compiled_function_may_map_over_a_numpy_constant():
    mapped = jax.jit(lambda: jax.vmap(frequency)(np.array([0.9, 1.0])))()
    close(mapped, [frequency(0.9), frequency(1.0)], 1e-12)


def test_an_explicit_solver_says_when_the_horizon_is_too_long_for_it():
    statuses = [qc.simulate(QUEEN, [5, 1e9], solver=s).status for s in (diffrax.Dopri8(), None)]
    assert statuses == [qc.Status.TOO_MANY_STEPS.value, qc.Status.OK.value]


@pytest.mark.slow
@pytest.mark.parametrize(
    "adjoint",
    [diffrax.RecursiveCheckpointAdjoint(), diffrax.BacksolveAdjoint()],
    ids=lambda value: type(value).__name__,
)
def test_any_adjoint_can_be_used(adjoint):
    expected = float(frequency(0.9001, tolerance=1e-12) - frequency(0.8999, tolerance=1e-12)) / 2e-4
    assert jax.grad(frequency)(0.9, adjoint=adjoint) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"solver": "Tsit5"}, "solver must be one for a single ODE"),
        ({"solver": diffrax.SemiImplicitEuler()}, "solver must be one for a single ODE"),
        ({"adjoint": diffrax.ImplicitAdjoint()}, "use qcjax.outcome"),
        ({"adjoint": diffrax.BacksolveAdjoint(), "clock": "paper"}, "fixed times in generations"),
    ],
)
def test_a_method_that_cannot_work_is_refused(method, message):
    with pytest.raises(qc.InputError, match=re.escape(message)):
        frequency(0.9, **method)


def random_design(seed, ranges):
    generator = np.random.default_rng(seed)
    columns = {name: generator.uniform(*ends, 24) for name, ends in ranges.items()}
    columns["start"] = np.append(10 ** generator.uniform(-9, 0, 22), [0, 1])
    return qc.designs.Table(columns)


def assert_engines_agree(function, model, design, error, **options):
    fast, plain = (
        qc.sweep(function, model, design, fast_kernels=choice, **options)
        for choice in (True, False)
    )
    assert not fast.status.any()
    for name in fast:
        close(fast[name], plain[name], error)
    assert not fast.equals(plain)  # Or else one engine would have done both.


WORKERS = {"p_z.start": (0, 0.9), "r_z.end": (0.8, 1.8)}
ANY_WORKERS = {"n": (1, 200), "dominance": (0, 1), "z_resident": (0, 1), "z_mutant": (0, 1)}
BEE = qc.WorkerPolicing(n=20, p_z=Linear(0.2, 0.9), r_z=Linear(1, 1.1), dominance=0)


@pytest.mark.parametrize(
    ("model", "ranges", "options"),
    [
        (WORKER, WORKERS, {}),
        (QUEEN, {"p": (0, 1), "r_mut": (0.7, 1.2), "dominance": (0, 1)}, {"clock": "paper"}),
        pytest.param(
            twins("resistance", 7, 1, 0.2, 1.3, 1.4)[0],
            WORKERS,
            {"colonies": True},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            twins("policing", 2, 0.5, 0.2, 1.3, 1.4)[0],
            WORKERS | {"n": (1, 30)},
            {},
            marks=pytest.mark.slow,
        ),
        pytest.param(BEE, WORKERS | ANY_WORKERS, {}, marks=pytest.mark.slow),
    ],
    ids=["sterility", "control", "resistance", "policing", "polynomial"],
)
@pytest.mark.optimised
def test_the_fast_kernels_give_what_the_plain_engine_gives(model, ranges, options):
    design, times = random_design(0, ranges), [0, 3, 200, 1e5]
    assert_engines_agree(qc.simulate, model, design, 2e-9, times=times, tolerance=1e-9, **options)


@pytest.mark.slow
def test_they_skip_mean_p_only_if_nothing_that_is_kept_needs_it():
    @functools.wraps(qc.simulate)
    def disguised(model, times, start):
        return {"allele_frequency": qc.simulate(model, times, start).mean_p}

    sweep = functools.partial(qc.sweep, model=WORKER, design={"start": [0.3]}, fast_kernels=True)
    expected = qc.simulate(WORKER, [20], 0.3)
    for function, name in [(qc.simulate, "allele_frequency"), (disguised, "mean_p")]:
        swept = sweep(function, times=[20], keep="allele_frequency")
        close(swept.allele_frequency[0], getattr(expected, name), 1e-9)


@pytest.mark.slow
def test_so_do_their_gradients_from_a_listed_start():
    def slopes(model, start):
        def mean_p(p):
            listed = {"AA,0": 1 - start, "Aa,1": start}
            return qc.simulate(model.replace({"p": p}), [30], listed, tolerance=1e-10).mean_p[0]

        return {"slope": jax.grad(mean_p)(model.p)}

    assert_engines_agree(slopes, QUEEN, random_design(1, {"p": (0, 1), "r_mut": (0.7, 1.2)}), 1e-7)


@pytest.mark.slow
def test_the_fast_kernels_hold_the_reference_values_too():
    for case in CASES[:8:3]:
        options = {name: case["trajectory"][name] for name in ("times", "start", "clock")}
        swept = qc.sweep(
            qc.simulate, model_of(case), {"tolerance": [1e-7]}, fast_kernels=True, **options
        )
        close(swept.allele_frequency[0], case["trajectory"]["allele_frequency"], 1e-7)


@pytest.mark.slow
def test_only_a_big_batch_uses_them_unless_told(monkeypatch):
    class Used(Exception):
        pass

    def refuse(*arguments):
        raise Used

    monkeypatch.setattr("qcjax.kernels.engines.KERNELS", Integrator(refuse, refuse))
    options = {"times": [7], "max_steps": 777}  # Which no other test has traced.
    few, many = ({"r_z.end": np.linspace(1, 2, size)} for size in (20, 1000))
    with pytest.raises(Used):
        qc.sweep(qc.simulate, WORKER, many, **options)
    batch = jax.vmap(lambda values: qc.simulate(WORKER.replace(values), **options).mean_p)
    with pytest.raises(Used):
        batch(many)
    small = qc.sweep(qc.simulate, WORKER, few, **options)
    big = qc.sweep(qc.simulate, WORKER, many, **options, fast_kernels=False)
    close(small.mean_p[[0, -1]], big.mean_p[[0, -1]], 1e-12)
    close(batch(few), small.mean_p, 1e-9)


@pytest.mark.slow
def test_a_big_vmap_has_the_values_and_gradients_of_a_small_one():
    batch, values = jax.vmap(jax.value_and_grad(frequency)), np.linspace(0.8, 1.1, 300)
    close(np.array(batch(values))[:, :5], batch(values[:5]), 1e-6)


@pytest.mark.slow
def test_a_small_store_that_the_fast_kernels_began_resumes_with_them(tmp_path):
    """Its probe would tell the engines apart, and stores of format 1 need not name theirs."""

    def mean_p(model):
        return qc.simulate(model, [200], 0.1, tolerance=1e-4).mean_p

    design, store = {"r_z.end": np.linspace(1.3, 1.6, 5)}, tmp_path / "s"
    begun = qc.sweep(mean_p, WORKER, design, store=store, fast_kernels=True)
    metadata = json.loads((store / "zarr.json").read_text())
    del metadata["attributes"]["fast_kernels"]
    (store / "zarr.json").write_text(json.dumps(metadata))
    assert np.array_equal(qc.sweep(mean_p, WORKER, design, store=store).value, begun.value)


@pytest.mark.slow
def test_fused_code_is_the_plain_code_across_many_kernels():
    def long_sum(values, vector):
        for i in range(12):
            values = [a * 0.5 + b * b for a, b in zip(values, values[1:] + values[:1], strict=True)]
            values[0] = jax.numpy.where(values[1] > 0.01, (vector * values[0]).sum(), values[i])
        return values

    values, vector = list(np.linspace(0, 0.4, 130)), np.array([0.2, 0.3])
    fused = jax.jit(lambda *args: fuse(long_sum, engines.CPU_TUNING.limits, args))(values, vector)
    np.testing.assert_allclose(fused, long_sum(values, vector), rtol=1e-12, equal_nan=False)


def test_a_step_has_no_operation_that_some_processors_cannot_do_on_vectors():
    # A single one makes the whole step run on scalars, at under half the speed.
    system, state = begin(Settings(), Simulation(WORKER, np.array([1.0]), 0.1))
    run = Run(np.array([1.0]), 1e-7, True, 100, None)
    arguments = stepping.starting_point(system.for_kernels(2), state, run, Settings.easing)
    program = jax.jit(stepping.attempt_step).lower(*arguments).compile().as_text()
    assert " sqrt(" in program
    assert not re.findall(r" (rsqrt|power|exponential|log)\(", program)
