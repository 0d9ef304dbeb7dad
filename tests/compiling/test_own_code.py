"""Users' own functions, curves and alleles get no stale code, and no shortcut that may be false."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import QUEEN, WORKER

import qcjax as qc
from qcjax import theory
from qcjax.curves import Curve, Linear

SETTINGS = {"level": 1.2, "table": np.array([1.2])}


def above_level(model):
    return model.r_z.end - SETTINGS["level"]


def above_table(model):
    return model.r_z.end - jnp.asarray(SETTINGS["table"])[0]


class Rising(Curve):
    def __call__(self, z):
        return 1 + (SETTINGS["level"] - 1) * z


@pytest.mark.parametrize("criterion", [above_level, above_table])
@pytest.mark.slow
def test_a_criterion_sees_a_changed_variable(criterion, monkeypatch, compilations):
    for level in (1.2, 1.7):
        monkeypatch.setitem(SETTINGS, "level", level)
        SETTINGS["table"][0] = level
        assert qc.threshold(WORKER, criterion, "r_z.end", (1, 2)).value == pytest.approx(level)
        swept = qc.sweep(
            qc.threshold,
            WORKER,
            {"p_z.start": [0.1]},
            criterion=criterion,
            parameter="r_z.end",
            bracket=(1, 2),
        )
        assert swept.value.item() == pytest.approx(level)
        assert qc.sweep(criterion, WORKER, {"r_z.end": [2]}).value.item() == pytest.approx(
            2 - level
        )

    assert compilations
    compilations.clear()
    qc.threshold(WORKER.replace({"p_z.start": 0.4}), criterion, "r_z.end", (1, 3))
    qc.sweep(criterion, WORKER, {"r_z.end": [3]})
    assert compilations == []


@pytest.mark.slow
def test_a_sweep_of_an_unchanged_gradient_compiles_once(compilations):
    def slope(model):
        return jax.grad(lambda p: qc.simulate(model.replace({"p": p}), [3]).mean_p[0])(model.p)

    first = qc.sweep(slope, QUEEN, {"p": [0.2]})
    compilations.clear()
    assert qc.sweep(slope, QUEEN, {"p": [0.2, 0.3]}).value[0] == first.value[0]
    assert compilations == []


@pytest.mark.slow
def test_a_curve_sees_a_changed_variable(monkeypatch):
    own = dataclasses.replace(WORKER, r_z=Rising())
    colonies = qc.targets.Colonies(z=[0, 1], output=[100, 170], output_type="poisson")
    for level in (1.2, 1.7):
        monkeypatch.setitem(SETTINGS, "level", level)
        expected = pytest.approx(float(qc.classify(WORKER.replace({"r_z.end": level})).invasion))
        assert qc.classify(own).invasion == expected
        assert qc.sweep(qc.classify, own, {"p_z.start": [0.2]}).invasion.item() == expected
        with pytest.warns(qc.FitWarning):
            fitted = qc.fit(own, "p_z.start", colonies, starts=1)
        mean = 270 * np.array([1, level]) / (1 + level)
        assert fitted.log_likelihood == pytest.approx(
            jax.scipy.stats.poisson.logpmf(np.array([100.0, 170.0]), mean).sum()
        )


def shared_phenotype(self, queen, workers):
    control = self.expression(queen) * self.expression(workers) ** 2
    return qc.Phenotype(
        self.p + (self.p_mut - self.p) * control, self.r + (self.r_mut - self.r) * control
    )


class SharedControl(qc.QueenControl):
    phenotype = shared_phenotype


class PlainSharedControl(qc.Model):
    p: float
    r: float
    p_mut: float
    r_mut: float

    phenotype = shared_phenotype


def test_a_subclass_of_queen_control_that_reads_the_workers_keeps_its_mates():
    values = QUEEN.parameters | {"n": 3}
    subclass, plain = SharedControl(**values), PlainSharedControl(**values)
    fate, expected = qc.classify(subclass), qc.classify(plain)
    assert fate.stability == pytest.approx(float(expected.stability), abs=1e-14)
    assert abs(fate.stability - qc.classify(subclass.replace({"n": 1})).stability) > 1e-3
    ends = [qc.simulate(model, [30], 0.5).allele_frequency[0] for model in (subclass, plain)]
    assert ends[0] == pytest.approx(float(ends[1]), abs=1e-12)


class Additive(qc.WorkerPolicing):
    def expression(self, females):
        return females.Aa / 2 + females.aa


@pytest.mark.parametrize("dominance", [0, 1])
def test_an_allele_that_ignores_its_dominance_gets_the_margins_of_its_phenotype(dominance):
    curves = {"n": 3, "p_z": Linear(0.3, 0.9), "r_z": Linear(1, 1)}
    fate = qc.classify(Additive(dominance=dominance, **curves))
    expected = qc.classify(qc.WorkerPolicing(dominance=0.5, **curves))
    assert fate.invasion == pytest.approx(float(expected.invasion), abs=1e-14)
    assert fate.stability == pytest.approx(float(expected.stability), abs=1e-14)


def test_a_subclass_of_a_curve_is_judged_by_its_own_formula():
    class Halved(Linear):
        def __call__(self, z):
            return super().__call__(z) / 2

    with pytest.raises(qc.InputError, match=r"p_z at z = 1 is 0\.5, but must be 1"):
        WORKER.replace({"p_z": Halved(0.2, 1)})
    assert WORKER.replace({"p_z": Halved(0.4, 2)}).p_z(0.0) == 0.2


def test_replace_keeps_max_n():
    model = dataclasses.replace(WORKER, max_n=5)
    assert model.replace({"n": 3}) == dataclasses.replace(model, n=3)
    statuses = jax.vmap(lambda n: qc.classify(model.replace({"n": n})).status)(np.array([5.0, 6]))
    assert statuses.tolist() == [qc.Status.OK, qc.Status.INVALID_INPUT]
    # A sweep sizes its arrays for the model's own n, and that must not bind the user's function.
    doubled = qc.sweep(lambda m, k: qc.classify(m.replace({"n": k})), model, {"k": [4]})
    assert doubled.status.item() == qc.Status.OK


def by_callback(z):
    line = functools.partial(np.interp, xp=[0, 1], fp=[1, SETTINGS["level"]])
    shape = jax.ShapeDtypeStruct(jnp.shape(z), float)
    return jax.pure_callback(line, shape, z, vmap_method="expand_dims")


def for_tables_only(z):
    return 1 + (SETTINGS["level"] - 1 if jnp.ndim(z) else 0.5) * z


@pytest.mark.parametrize(
    ("curve", "ask"),
    [
        (by_callback, lambda model: qc.classify(model).invasion),
        (by_callback, lambda model: qc.sweep(qc.classify, model, {"n": [2]}).invasion.item()),
        (for_tables_only, lambda model: qc.simulate(model, [0], 0.5).mean_r[0]),
    ],
)
@pytest.mark.slow
def test_a_change_is_seen_where_a_simple_trace_would_hide_it(curve, ask, monkeypatch):
    own = WORKER.replace({"r_z": curve})
    for level in (1.2, 1.7):
        monkeypatch.setitem(SETTINGS, "level", level)
        assert ask(own) == pytest.approx(float(ask(WORKER.replace({"r_z.end": level}))))


def test_a_changed_rule_for_a_derivative_is_seen(monkeypatch):
    line = jax.custom_jvp(lambda z: 1 + 0 * z)
    line.defjvp(lambda z, change: (line(z[0]), (SETTINGS["level"] - 1) * change[0]))
    own = WORKER.replace({"r_z": line})
    for level in (1.2, 1.7):
        monkeypatch.setitem(SETTINGS, "level", level)
        right = theory.selection_gradient(2, WORKER.p_z, Linear(1, level), 0.0)
        assert qc.selection_gradient(own, 0.0).value == pytest.approx(float(right))


def test_a_criterion_that_integrates_is_compiled_once(compilations):
    def excess(model):
        return qc.simulate(model, [0], 0.5).mean_r[0] - 1.05

    assert qc.threshold(QUEEN, excess, "r_mut", (1, 2)).value == pytest.approx(1 + 0.05 / 0.75)
    compilations.clear()
    qc.threshold(QUEEN, excess, "r_mut", (1, 3))
    assert compilations == []


class Laying(qc.Model):
    chance: float

    def phenotype(self, queen, workers):
        return qc.Phenotype(0.3, 1.0, (1.0, 1.0, self.chance**0.5 - 0.5))


@pytest.mark.parametrize("chance", [0.0, -1.0])
def test_a_laying_that_is_negative_or_undefined_has_a_status(chance):
    model = Laying(n=2, dominance=0, chance=chance)
    for result in (qc.classify(model), qc.equilibria(model), qc.simulate(model, [50])):
        assert result.status == qc.Status.NOT_FINITE.value
    assert qc.classify(model.replace({"chance": 1})).status == qc.Status.OK.value


class Police(qc.Model):
    """Its workers police with the chance z, and it pays `cost` for the allele itself."""

    z_resident: float = qc.parameter("share")
    z_mutant: float = qc.parameter("share")
    cost: float = 0.0

    def phenotype(self, queen, workers):
        mutants = self.expression(workers)
        z = self.z_resident + (self.z_mutant - self.z_resident) * mutants
        return qc.Phenotype(0.3 + 0.6 * z, 1 - 0.05 * z * z - self.cost * mutants)


def test_an_allele_of_ones_own_takes_small_steps_if_it_changes_only_z():
    own = Police(n=5, dominance=1, z_resident=0.1, z_mutant=0.2)
    curves = Linear(0.3, 0.9), lambda z: 1 - 0.05 * z * z
    gradient = functools.partial(theory.selection_gradient, 5, *curves, policing=True)
    assert qc.selection_gradient(own, 0.3).value == pytest.approx(float(gradient(0.3)))
    level = qc.evolve(own)
    assert 0 < level.z < 1
    assert (gradient(level.z), level.p) == pytest.approx((0, float(curves[0](level.z))))
    with pytest.raises(qc.InputError, match="small steps change z alone"):
        qc.evolve(own.replace({"cost": 0.1}))
    with pytest.raises(qc.InputError, match="needs the parameters z_resident and z_mutant"):
        qc.evolve(Laying(n=2, dominance=0, chance=1))


def test_a_sweep_over_n_does_not_bind_another_n_that_its_function_tries():
    result = qc.sweep(lambda m: qc.classify(m.replace({"n": m.n + 3})), WORKER, {"n": [1, 2]})
    right = qc.classify(WORKER.replace({"n": 5})).invasion
    assert result.invasion[1] == pytest.approx(float(right))
