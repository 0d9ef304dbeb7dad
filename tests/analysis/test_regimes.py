"""Margins and thresholds, against the reference, the published numbers and the closed forms."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES, QUEEN, WORKER, model_of

import qcjax as qc
from qcjax import theory
from qcjax.curves import Bernstein, Linear, Points, Power

MATES = np.array([*range(1, 11), 50], float)
CRITERIA = ("invasion", "stability")
# By allele, dominance and margin: the condition for any curves, and that for straight lines.
CONDITIONS = {
    (qc.WorkerResistance, 1, "invasion"): (3, 6),
    (qc.WorkerResistance, 1, "stability"): (4, 7),
    (qc.WorkerResistance, 0, "invasion"): (8, 10),
    (qc.WorkerResistance, 0, "stability"): (9, 11),
    (qc.WorkerSterility, 0, "invasion"): (12, 15),
    (qc.WorkerSterility, 0, "stability"): (13, 16),
    (qc.WorkerSterility, 1, "invasion"): (17, 19),
    (qc.WorkerSterility, 1, "stability"): (18, 20),
}


def condition(number):
    return getattr(theory, f"condition_{number}")


def regime(model):
    return qc.Regime(int(qc.classify(model).regime)).name


def both_thresholds(model):
    name = "r_mut" if isinstance(model, qc.QueenControl) else "r_z.end"
    return [qc.threshold(model, criterion, name, (0.5, 4)).value for criterion in CRITERIA]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_regimes_and_thresholds(case):
    model = model_of(case)
    assert regime(model) == case["regime"].upper()
    if "thresholds" in case:
        found = both_thresholds(model)
        np.testing.assert_allclose(
            found, [case["thresholds"][k] for k in CRITERIA], rtol=0, atol=1e-12, equal_nan=False
        )


@pytest.mark.slow
def test_queen_conditions_and_their_slopes_for_any_n():
    def ours(criterion, n, dominance, p, p_mut):
        model = QUEEN.replace({"n": n, "dominance": dominance, "p": p, "p_mut": p_mut})
        return qc.threshold(model, criterion, "r_mut", (0.3, 3)).value

    n, dominance = (grid.ravel() for grid in np.meshgrid(MATES, [0.0, 1.0]))
    p, p_mut = np.random.default_rng(0).uniform(size=(2, len(n)))
    for number, criterion in enumerate(CRITERIA, start=1):
        found = jax.vmap(jax.value_and_grad(ours, (3, 4)), (None, 0, 0, 0, 0))(
            criterion, n, dominance, p, p_mut
        )
        expected = jax.vmap(jax.value_and_grad(condition(number), (0, 1)))(p, p_mut)
        np.testing.assert_allclose(
            jax.tree.leaves(found), jax.tree.leaves(expected), atol=1e-11, equal_nan=False
        )


@pytest.mark.parametrize("kind", [qc.WorkerResistance, qc.WorkerSterility])
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.slow
def test_worker_conditions_and_their_slopes(kind, criterion):
    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def needed(p, n, dominance, bends):
        p_z, r_z = Bernstein([p, p + (1 - p) * bends[0], 1]), Power(1, 1, bends[1])
        model = kind(n=n, p_z=p_z, r_z=r_z, dominance=dominance)
        return qc.threshold(model, criterion, "r_z.end", (0.8, 30)).value

    generator, size = np.random.default_rng(1), len(MATES)
    for dominance in (0, 1):
        any_curves, lines = CONDITIONS[kind, dominance, criterion]
        p, h = generator.uniform(0, 0.9, size), np.full(size, float(dominance))

        found = needed(p, MATES, h, np.tile([0.5, 1.0], (size, 1)))
        expected = jax.jit(jax.vmap(jax.value_and_grad(condition(lines), 1)))(MATES, p)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10, equal_nan=False)

        bends = generator.uniform([0.3, 0.9], [0.7, 1.3], (size, 2))
        r_ends = np.asarray(needed(p, MATES, h, bends)[0])
        for n, p0, r1, (bulge, exponent) in zip(MATES, p, r_ends, bends, strict=True):
            curves = Bernstein([p0, p0 + (1 - p0) * bulge, 1]), Power(1, r1, exponent)
            assert abs(condition(any_curves)(n, *curves)) < 1e-11


@pytest.mark.parametrize(
    ("n", "p_z", "criterion", "parameter", "published"),
    [
        (1, Points([0, 0.25, 1], [0.8, 0.9, 1]), "invasion", "r_z.values.2", 1.027),
        (2, Points([0, 0.25, 1], [0.8, 0.9, 1]), "invasion", "r_z.values.1", 1.012),
        (1, Points([0, 0.5, 1], [0.6, 0.9, 1]), "stability", "r_z.values.3", 1.105),
        (2, Points([0, 0.5, 1], [0.6, 0.9, 1]), "stability", "r_z.values.3", 1.087),
    ],
)
@pytest.mark.slow
def test_published_thresholds_for_sterility(n, p_z, criterion, parameter, published):
    """Olejarz, Allen, Veller & Nowak (2015), eLife 4:e08918."""
    r_z = Points([0, 0.25, 0.5, 1], [1, 1, 1.05, 1])
    model = dataclasses.replace(WORKER, n=n, p_z=p_z, r_z=r_z)
    assert qc.threshold(model, criterion, parameter, (0.8, 2)).value == pytest.approx(
        published, abs=5e-4
    )


def test_published_case_that_is_stable_yet_does_not_invade():
    r_z = Points([0, 0.5, 1], [1, 0.6, 0.9])
    assert regime(dataclasses.replace(WORKER, n=1, p_z=Linear(0.5, 1), r_z=r_z)) == "BISTABLE"


def test_published_results_for_policing():
    """Olejarz, Allen, Veller, Gadagkar & Nowak (2016), J. Theor. Biol. 399:103."""
    free = qc.WorkerPolicing(n=1, p_z=Linear(0.3, 0.9), r_z=Linear(1, 1), dominance="dominant")
    fates = [qc.classify(free.replace({"n": n})) for n in (1, 2, 3)]
    assert fates[0].stability < 0 < fates[2].stability
    assert fates[1].regime == qc.Regime.NEUTRAL.value

    model = free.replace({"n": 3})
    model = model.replace({"r_z.end": qc.threshold(model, "invasion", "r_z.end", (0.5, 2)).value})
    (p_n, p_half), (r_n, r_half) = model.p_z([1 / 3, 0.5]), model.r_z([1 / 3, 0.5])
    assert (p_n + p_half) / 2 * r_n * r_half == pytest.approx(
        2 - r_half - (1 - p_n) * r_n, abs=1e-12
    )


def test_a_margin_within_rounding_is_neutral():
    edge = theory.condition_15(2, 0.2)
    found = [regime(WORKER.replace({"r_z.end": edge + step})) for step in (-1e-12, 0, 1e-12)]
    assert found == ["BISTABLE", "NEUTRAL", "FIXATION"]
    assert regime(QUEEN.replace({"p_mut": 0.5, "r_mut": 1})) == "NEUTRAL"


def test_flat_curves_hide_a_dominant_allele_until_second_order():
    r_z = Points([0, 0.5, 1], [1, 1, 1.2])
    model = qc.WorkerPolicing(n=2, p_z=Linear(0.3, 0.3), r_z=r_z, dominance="dominant")
    assert regime(model) == "FIXATION"
    assert regime(model.replace({"r_z.values.2": 0.8})) == "LOSS"


def test_threshold_statuses():
    def find(function, bracket=(0.5, 2.0)):
        found = qc.threshold(QUEEN, lambda model: function(model.r_mut), "r_mut", bracket)
        return qc.Status(int(found.status)).name, float(found.value)

    nothing = pytest.approx(np.nan, nan_ok=True)
    assert find(lambda r: r + 1) == ("NO_ROOT", nothing)
    assert find(lambda r: (r - 0.9) * (r - 1.6)) == ("SEVERAL_ROOTS", pytest.approx(0.9, abs=1e-14))
    assert find(lambda r: jnp.where(r > 1.1, 1.0, -1.0)) == ("JUMP", nothing)
    assert find(lambda r: 1 / (r - 1.1)) == ("JUMP", nothing)
    assert find(lambda r: 0 * r) == ("NEUTRAL", nothing)
    assert find(lambda r: jnp.log(-r)) == ("NOT_FINITE", nothing)
    assert find(lambda r: r - 2) == ("OK", 2)
    assert find(lambda r: r - 1.25) == ("OK", 1.25)
    assert find(lambda r: jnp.arctan(1e6 * (r - 1.1))) == ("OK", pytest.approx(1.1, abs=1e-14))


def test_threshold_in_n_and_in_dominance():
    policing = qc.WorkerPolicing(n=1, p_z=Linear(0.3, 0.9), r_z=Linear(1, 1), dominance="dominant")
    assert qc.threshold(policing, "stability", "n", (1, 10)).value == pytest.approx(2, abs=1e-10)

    queen = QUEEN.replace({"r_mut": 0.85})
    found = qc.threshold(queen, "invasion", "dominance", (0, 1))
    # Condition 1 for the heterozygote: (1 - 0.15 h) (3 + 0.5 h) = 3.
    assert found.status == qc.Status.OK.value
    assert found.value == pytest.approx(2 / 3, abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("invasoin", "r_mut", (0.5, 2)), "Did you mean 'invasion'?"),
        (("invasion", "r_z.end", (0.5, 2)), "unknown parameter 'r_z.end'"),
        (("invasion", "r_mut", (2, 0.5)), "above its low end"),
        (("invasion", "r_mut", (0, 2)), "bracket reaches an invalid model: r_mut is 0"),
        (("invasion", "r_mut", 2), "bracket must be two numbers"),
        ((lambda m: m.r_mut > 1, "r_mut", (0.5, 2)), "write a - b"),
        ((qc.classify, "r_mut", (0.5, 2)), "returned a Fate"),
        ((lambda m: float(m.r_mut), "r_mut", (0.5, 2)), "must work under jax.jit"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(qc.InputError, match=re.escape(message)):
        qc.threshold(QUEEN, *arguments)


def test_a_threshold_says_on_which_side_the_allele_is_favoured():
    queen = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.9, dominance=1)
    needed = qc.theory.condition_1(0.5, 1)
    # The root is inside the bracket, at each of its ends, and then outside it.
    brackets = [(0.5, 2), (needed, 2), (0.5, needed), (1, 2)]
    found = [qc.threshold(queen, "invasion", "r_mut", ends).direction for ends in brackets]
    assert found[:3] == [1, 1, 1]
    assert np.isnan(found[3])
    assert qc.threshold(queen, "invasion", "r", (0.5, 2)).direction == -1


def test_a_thresholds_sensitivities_are_the_slopes_of_the_closed_form():
    queen = qc.QueenControl(n=1, p=0.5, r=1, p_mut=0.9, r_mut=0.9, dominance=1)
    found, absent = (
        qc.threshold(queen, "invasion", "r_mut", ends, sensitivities=["p", "p_mut"])
        for ends in [(0.5, 2), (1, 2)]
    )
    by_p, by_p_mut = map(float, jax.grad(qc.theory.condition_1, (0, 1))(0.5, 0.9))
    assert found.sensitivities["p"] == pytest.approx(by_p, rel=1e-9)
    assert found.sensitivities["p_mut"] == pytest.approx(by_p_mut, rel=1e-9)
    assert "sensitivities.p_mut" in repr(found)
    assert np.isnan([*absent.sensitivities.values()]).all()
    for name, words in [("r_mut", "no sensitivity to r_mut"), ("q", "sensitivities")]:
        with pytest.raises(qc.InputError, match=words):
            qc.threshold(queen, "invasion", "r_mut", (0.5, 2), sensitivities=name)
