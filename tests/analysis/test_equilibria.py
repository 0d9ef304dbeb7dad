import dataclasses

import jax
import numpy as np
import pytest
from reference import CASES, HIDDEN, MODELS, QUEEN, WORKER, model_of, random_model
from scipy.optimize import brentq, root

import qcjax as qc
from qcjax import theory


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_equilibria(case):
    model, expected = model_of(case), case["mixed_equilibria"]
    found = qc.equilibria(model)
    assert (found.status, found.count) == (qc.Status.OK.value, len(expected))
    assert np.isnan(found.allele_frequency[len(expected) :]).all()
    for name in ("allele_frequency", "mean_p", "stable"):
        values = np.array(getattr(found, name)[: len(expected)], float)
        np.testing.assert_allclose(
            values, [state[name] for state in expected], rtol=0, atol=1e-10, equal_nan=False
        )


def test_stability_is_that_of_the_full_system():
    field = jax.jit(lambda X: qc.vector_field(HIDDEN)(0, X))
    jacobian, found = jax.jit(jax.jacfwd(field)), qc.equilibria(HIDDEN)
    weights = (np.repeat([0, 1, 2], 6) + np.tile(np.arange(6) / 5, 3)) / 3
    for frequency, stable in zip(found.allele_frequency[:2], found.stable, strict=False):
        guess = qc.simulate(HIDDEN, [10], float(frequency), colonies=True).colonies[0]
        X = root(field, np.array(guess), jac=jacobian, tol=1e-13).x
        assert X @ weights == pytest.approx(float(frequency), abs=1e-9)
        assert (np.linalg.eigvals(jacobian(X)).real.max() < 0) == stable


@pytest.mark.parametrize(
    ("dominance", "condition", "pure"),
    [
        (0, theory.condition_15, 0),
        (0, theory.condition_16, 1),
        (1, theory.condition_19, 0),
        (1, theory.condition_20, 1),
    ],
)
def test_equilibria_next_to_either_pure_state(dominance, condition, pure):
    """The distance from the pure state is proportional to that from the threshold."""
    inward = 1 if pure else -1
    models = (
        WORKER.replace(
            {"n": 1, "dominance": dominance, "r_z.end": condition(1, 0.2) + inward * step}
        )
        for step in (1e-7, 1e-10)
    )
    near, nearer = (abs(float(qc.equilibria(m).allele_frequency[0]) - pure) for m in models)
    assert nearer < 1e-8
    assert near / nearer == pytest.approx(1e3, rel=1e-3)


def test_a_pair_is_found_until_it_is_millionths_apart():
    def count(r_end):
        return int(qc.equilibria(HIDDEN.replace({"r_z.end": r_end})).count)

    fold = brentq(lambda r_end: count(r_end) - 1, 1.3, 1.36, xtol=1e-15)
    pair = qc.equilibria(HIDDEN.replace({"r_z.end": fold + 1e-14}))
    assert 0 < pair.allele_frequency[1] - pair.allele_frequency[0] < 3e-6
    assert pair.stable[:2].tolist() == [False, True]


@pytest.mark.slow
def test_equilibrium_is_differentiable_despite_its_padding():
    def frequency(r_mut):
        return qc.equilibria(QUEEN.replace({"r_mut": r_mut})).allele_frequency[0]

    expected = float(frequency(0.866 + 1e-7) - frequency(0.866 - 1e-7)) / 2e-7
    assert jax.grad(frequency)(0.866) == pytest.approx(expected, rel=1e-6)


def test_a_neutral_allele_has_a_status():
    neutral = QUEEN.replace({"p_mut": 0.5, "r_mut": 1})
    assert qc.equilibria(neutral).status == qc.Status.NEUTRAL.value


@pytest.mark.parametrize("kind", [MODELS["worker_sterility"], MODELS["queen_control"]])
@pytest.mark.slow
@pytest.mark.optimised
def test_outcome_is_where_long_integrations_end(kind):
    generator = np.random.default_rng(3)
    models = [dataclasses.replace(random_model(generator, kind), max_n=10) for _ in range(200)]
    batch = jax.tree.map(lambda *leaves: np.array(leaves), *models)
    starts = generator.uniform(0.001, 0.999, len(models))
    starts[:2] = 0, 1
    found = jax.vmap(qc.outcome)(batch, starts)
    # In turn, so that no run waits for the longest.
    run = jax.lax.map(lambda case: qc.simulate(case[0], [1e11], case[1]), (batch, starts))
    for name in ("allele_frequency", "mean_p"):
        ends = getattr(run, name)[:, 0]
        np.testing.assert_allclose(getattr(found, name), ends, atol=1e-6, equal_nan=False)
    assert {qc.Ending(code).name for code in found.ending.tolist()} == {"LOST", "MIXED", "FIXED"}


@pytest.mark.slow
def test_critical_start_divides_the_endings():
    model = WORKER.replace({"r_z.end": 1.39})
    critical = float(qc.critical_start(model).value)
    below, above = (
        qc.simulate(model, [1e9], critical + step).allele_frequency[0] for step in (-1e-6, 1e-6)
    )
    assert below < 1e-6
    assert above > 1 - 1e-6
    assert qc.outcome(model, critical).status == qc.Status.UNDECIDED.value
    assert qc.critical_start(WORKER).status == qc.Status.NO_ROOT.value


@pytest.mark.slow
def test_the_outcome_of_queen_control_is_its_mixed_state():
    """Its loop has constants that it ignores, on which XLA can abort."""
    model = qc.QueenControl(n=1, p=0.1, r=1, p_mut=1, r_mut=0.74, dominance=1)
    mixed = qc.equilibria(model).allele_frequency[0]
    assert qc.outcome(model).allele_frequency == pytest.approx(float(mixed), abs=1e-12)
