"""Colonies may rear more of one sex. The reference cases come from a separate implementation."""

import copy
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import QUEEN, WORKER, model_of
from scipy.integrate import solve_ivp

import qcjax as qc
from qcjax.curves import Bernstein, Competition, Linear, Power
from qcjax.models.brood import colony

CASES = json.loads(Path(__file__).with_name("allocation.json").read_text())
SHIFTING = WORKER.replace({"f_z": Linear(0.35, 0.5)})
CURVES = {"p_z": Linear(0.1, 1), "r_z": Linear(1, 1.3)}


def assert_close(found, expected, error):
    np.testing.assert_allclose(found, expected, rtol=0, atol=error, equal_nan=False)


class OwnAllocation(qc.Model):
    z_resident: float = qc.parameter("allocation")
    z_mutant: float = qc.parameter("allocation")

    def phenotype(self, queen, workers):
        f = self.z_resident + (self.z_mutant - self.z_resident) * self.expression(workers)
        return qc.Phenotype(p=0.8, r=1.0, f=f)


@pytest.mark.parametrize("case", CASES)
def test_reference_cases(case):
    model, expected = model_of(case), case["trajectory"]
    assert qc.Regime(int(qc.classify(model).regime)).name.lower() == case["regime"]
    run = qc.simulate(model, expected["times"], expected["start"])
    mixed = qc.equilibria(model)
    assert mixed.count == len(case["equilibria"])
    for name in ("allele_frequency", "mean_p"):
        assert_close(getattr(run, name), expected[name], 1e-7)
    for i, state in enumerate(case["equilibria"]):
        assert_close([getattr(mixed, name)[i] for name in state], [*state.values()], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("case", [CASES[i] for i in (1, 2, 11)])
def test_reference_cases_in_the_kernels(case):
    model, expected = model_of(case), case["trajectory"]
    design, times = {"start": [expected["start"]]}, expected["times"]
    run = qc.sweep(qc.simulate, model, design, times=times, fast_kernels=True)
    for name in ("allele_frequency", "mean_p"):
        assert_close(run[name][0], expected[name], 1e-7)


@pytest.mark.slow
def test_small_steps_end_at_the_queens_half_and_at_the_workers_ratio():
    generator = np.random.default_rng(0)
    columns = {"n": [1, *generator.uniform(1, 20, 63)], "p": [1, *generator.uniform(size=63)]}
    design = qc.designs.Table(columns | {"start": [0, 1, *generator.uniform(size=62)]})
    queens, workers = (
        qc.sweep(qc.evolve, kind(n=1, p=1, dominance=0.5), design)
        for kind in (qc.QueenSexAllocation, qc.WorkerSexAllocation)
    )
    assert_close(queens.f, 0.5, 1e-9)
    ratio = qc.theory.workers_sex_ratio(*map(np.array, columns.values()))
    assert ratio[0] == 3
    assert_close(workers.z, ratio / (1 + ratio), 1e-9)


def test_your_own_allele_may_give_f():
    levels = {"n": 2, "dominance": 0.5, "z_resident": 0.5, "z_mutant": 0.7}
    own, built_in = OwnAllocation(**levels), qc.WorkerSexAllocation(p=0.8, **levels)
    found, expected = (qc.simulate(model, [100], 0.1) for model in (own, built_in))
    assert_close(found.allele_frequency, expected.allele_frequency, 1e-9)
    assert_close(found.gyne_share, expected.gyne_share, 1e-9)
    assert_close(qc.evolve(own).z, 0.9 / 1.4, 1e-9)


def test_sterility_needs_less_if_it_also_evens_the_sexes():
    found = qc.sweep(
        qc.threshold,
        SHIFTING,
        {"f_z.start": [0.35, 0.5]},
        criterion="invasion",
        parameter="r_z.end",
        bracket=(1, 2),
    )
    assert found.value.round(2).values.tolist() == [1.23, 1.4]


@pytest.mark.parametrize("f", [1e-3, 0.3, 0.999])
def test_an_f_that_all_colonies_share_gives_the_papers_dynamics(f):
    model = WORKER.replace({"f_z": f})
    found, expected = (qc.simulate(each, [30, 300], 0.1) for each in (model, WORKER))
    assert_close(found.allele_frequency, expected.allele_frequency, 1e-7)
    assert_close(found.mean_r, expected.mean_r, 1e-7)
    assert_close(found.gyne_share, f, 1e-12)
    assert_close(qc.classify(model).invasion, qc.classify(WORKER).invasion, 1e-11)
    # What the paper's model cannot tell from zero, rounding in 1 − f must not pass for selection.
    neutral = qc.WorkerPolicing(n=2.6, dominance=0.3, p_z=0.4, r_z=1, f_z=f)
    assert qc.classify(neutral).regime == qc.Regime.NEUTRAL
    assert qc.equilibria(neutral).status == qc.Status.NEUTRAL


@pytest.mark.slow
def test_the_papers_clock_runs_at_gynes_times_drones_to_the_n():
    model = QUEEN.replace({"n": 2, "f": 0.7, "f_mut": 0.4})
    # Resident colonies rear 1.4 gynes and 0.6 drones, and stay as they are.
    field = qc.vector_field(model, "paper")
    first = np.asarray(qc.simulate(model, [0], 0.2, colonies=True).colonies[0])
    rare = np.array([1 - 1e-9, 1e-9, *[0.0] * 7])
    speed = field(0, rare)[1] / qc.vector_field(model)(0, rare)[1]
    assert_close(speed, 1.4 * 0.6**2, 1e-8)
    X = solve_ivp(jax.jit(field), (0, 30), first, rtol=1e-11, atol=1e-13).y[:, -1]
    expected = X @ np.add.outer(np.arange(3), np.arange(3) / 2).ravel() / 3
    for fast_kernels in (False, True):
        options = {"times": [30], "clock": "paper", "fast_kernels": fast_kernels}
        run = qc.sweep(qc.simulate, model, {"start": [0.2]}, **options)
        assert_close(run.allele_frequency, expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", [6.5, 12])
def test_the_kernels_agree_with_the_plain_engine_in_values_and_gradients(n):
    generator = np.random.default_rng(12)
    model = SHIFTING.replace({"n": n, "r_z": Power(1, 1.2, 1.3)} if n == 12 else {"n": n})
    columns = {name: generator.uniform(0.01, 0.99, 64) for name in ("f_z.start", "f_z.end")}
    columns |= {"dominance": generator.uniform(size=64), "start": np.geomspace(1e-9, 0.99, 64)}

    def share_and_gradient(model, start):
        def gyne_share(ends):
            run = qc.simulate(model.replace(ends), [40], start, tolerance=1e-10)
            return run.gyne_share[0], jnp.log(run.allele_frequency[0] + 1e-9)

        ends = {name: model.parameters[name] for name in ("f_z.start", "f_z.end")}
        return jax.value_and_grad(gyne_share, has_aux=True)(ends) if n < 12 else gyne_share(ends)

    plain, fast = (
        qc.sweep(share_and_gradient, model, qc.designs.Table(columns), fast_kernels=flag)
        for flag in (False, True)
    )
    assert not fast.status.any()
    for name in plain:
        assert_close(fast[name], plain[name], 1e-6)


@pytest.mark.parametrize("f_mut", [1e-4, 1 - 1e-4])
def test_a_very_uneven_brood_keeps_its_accuracy(f_mut):
    model = QUEEN.replace({"f": 1 - f_mut, "f_mut": f_mut, "dominance": 0})
    for start in (1e-6, 0.5, 0.999):
        found, exact = (
            qc.simulate(model, [3, 30, 3000], start, tolerance=error) for error in (1e-7, 1e-12)
        )
        assert_close(found.allele_frequency, exact.allele_frequency, 1e-7)


def test_a_colony_rears_twice_r_times_each_sexs_share():
    row = colony(QUEEN.replace({"f": 0.25, "f_mut": 0.75, "dominance": 0.5}), 0.5, 0.0)
    assert_close([sum(row.brood[:3]), sum(row.brood[3:]), row.r], 0.95, 1e-15)
    row = colony(QUEEN.replace({"f": 0.25}), 1.0, 1.0)
    assert_close(row.brood, [0, 0, 0.45, 0, 1.35], 1e-15)


@pytest.mark.slow
def test_resting_states_report_the_populations_share_of_gynes():
    model = model_of(CASES[1])
    late = qc.simulate(model, [1e4], 0.2).gyne_share[0]
    assert 0.313 < late < 0.764
    assert_close([qc.equilibria(model).gyne_share[0], qc.outcome(model).gyne_share], late, 1e-7)
    assert qc.simulate(QUEEN, [1]).gyne_share is qc.equilibria(QUEEN).gyne_share is None


@pytest.mark.slow
def test_two_loci_agree_with_one_while_the_other_is_fixed():
    f_z = Linear(0.4, 0.6)
    both = qc.ControlAndResistance(n=2, worker_dominance=1, f_z=f_z, **CURVES)
    alone = qc.WorkerResistance(n=2, dominance=1, f_z=f_z, **CURVES)
    start = {"control": 1, "worker": 0.1}
    run, expected = qc.simulate(both, [50], start), qc.simulate(alone, [50], 0.1)
    assert_close(run.worker_frequency, expected.allele_frequency, 1e-7)
    assert_close(qc.growth_rate(both, "worker", 1).value, qc.classify(alone).invasion, 1e-12)
    assert_close(qc.long_run(both, start).gyne_share, qc.outcome(alone, 0.1).gyne_share, 1e-6)

    mutant = {f"{name}_mut": curve for name, curve in CURVES.items()}
    both = qc.ControlAndSterility(n=2, f_z=0.3, f_z_mut=f_z, **CURVES, **mutant)
    queen = qc.QueenControl(n=2, dominance=1, p=0.1, r=1, p_mut=0.1, r_mut=1, f=0.3, f_mut=0.4)
    assert_close(qc.growth_rate(both, "control", 0).value, qc.classify(queen).invasion, 1e-12)


def test_f_is_no_parameter_until_it_is_given_or_named():
    assert "f" not in QUEEN.parameters
    assert repr(QUEEN.replace({"f_mut": 0.6})).endswith("r_mut=0.9, f_mut=0.6)")
    assert WORKER.replace({"f_z.end": 0.6}).f_z == Linear(0.5, 0.6)
    # f_mut follows f, so that f alone changes nothing.
    swept = qc.sweep(qc.classify, QUEEN, {"f": [0, 0.2, 0.8]})
    assert swept.status.values.tolist() == [qc.Status.INVALID_INPUT, 0, 0]
    assert_close(swept.invasion[1:], qc.classify(QUEEN).invasion, 1e-14)
    root = qc.threshold(QUEEN.replace({"f": 0.7}), "invasion", "f_mut", (0.1, 0.9)).value
    assert_close(qc.classify(QUEEN.replace({"f": 0.7, "f_mut": root})).invasion, 0, 1e-12)


def test_a_subclasss_own_parameter_f_is_still_its_own():
    class Fecund(qc.QueenControl):
        f: float = 2.0

    model = Fecund(**QUEEN.parameters, f=3.0)
    assert qc.simulate(model, [1]).gyne_share is None
    assert_close(qc.classify(model).invasion, qc.classify(QUEEN).invasion, 1e-14)


def test_a_functions_own_argument_f_is_still_its_own():
    swept = qc.sweep(lambda model, f: model.p * f, QUEEN, {"f": [2.0, 4.0]})
    assert swept.value.values.tolist() == [1, 2]


@pytest.mark.parametrize("f", [0, 1])
@pytest.mark.parametrize(
    "build",
    [
        lambda f: QUEEN.replace({"f": f}),
        lambda f: qc.QueenControl(n=1, dominance=1, p=0, r=1, p_mut=1, r_mut=1, f=f, f_mut=f),
        lambda f: WORKER.replace({"f_z": Bernstein([f] * 3)}),
        lambda f: qc.classify(WORKER.replace({"f_z": lambda z: f + 0 * z})),
        lambda f: qc.WorkerSexAllocation(n=1, dominance=1, p=1, z_resident=f, z_mutant=f),
        lambda f: qc.ControlAndResistance(n=1, f_z=f, **CURVES),
        lambda f: qc.simulate(OwnAllocation(f, f, n=1, dominance=1), [1]),
    ],
)
def test_one_sex_in_all_colonies_is_refused(build, f):
    with pytest.raises(qc.InputError, match=f"f in every colony is {f}.*no {['gyne', 'drone'][f]}"):
        build(f)


@pytest.mark.slow
def test_one_sex_in_some_colonies_is_followed_but_has_no_finite_margin():
    model = QUEEN.replace({"f_mut": 1})
    assert QUEEN.replace({"f_mut": 0}).f_mut == 0
    run, nearly = (qc.simulate(m, [200], 0.1) for m in (model, QUEEN.replace({"f_mut": 1 - 1e-9})))
    assert_close(run.allele_frequency, nearly.allele_frequency, 1e-7)
    for verb in (qc.classify, qc.equilibria, qc.outcome):
        assert verb(model).status == qc.Status.NOT_FINITE


def test_other_bad_shares_are_refused():
    with pytest.raises(qc.InputError, match=r"f_mut is 60, .* not a percentage"):
        QUEEN.replace({"f_mut": 60})
    with pytest.raises(qc.InputError, match="f_z cannot be Competition"):
        WORKER.replace({"f_z": Competition(2)})


def test_a_phenotype_unpacks_as_it_did_and_keeps_its_f():
    p, r, laying = phenotype = qc.Phenotype(p=0.2, r=1.0, f=0.3)
    assert (p, r, laying, qc.Phenotype(p, r).f) == (0.2, 1, (1, 1, 1), 0.5)
    assert qc.Phenotype(p, r) == (p, r, laying) != phenotype
    assert len(jax.tree.leaves(qc.Phenotype(p, r))) == 5
    copies = copy.copy(phenotype), pickle.loads(pickle.dumps(phenotype)), phenotype._replace(p=p)
    assert all(each == phenotype for each in (*copies, jax.tree.map(float, phenotype)))


@pytest.mark.slow
def test_control_that_shifts_the_sexes_is_judged_with_that_shift():
    workers = qc.WorkerResistance(n=2, dominance=1, p_z=Linear(0.5, 1), r_z=Linear(1, 0.9))
    assert qc.resistance_verdict(workers).verdict == qc.Verdict.COERCIVE
    # A queen who rears more of the sex that is already common loses by it.
    uneven = workers.replace({"f_z": Linear(0.7, 0.9)})
    assert qc.resistance_verdict(uneven).verdict == qc.Verdict.CONTROL_FAILS
    verdicts = [qc.sterility_verdict(SHIFTING, 0.0, 1.0, f=f).verdict for f in (None, 0.5)]
    assert verdicts == [qc.Verdict.STERILITY, qc.Verdict.CONTROL_MIXED]


def test_a_scenario_hands_on_the_share_of_gynes():
    first = QUEEN.replace({"f": 0.4, "f_mut": 0.45})
    second = qc.WorkerSexAllocation(n=1, p=0, dominance=1, z_mutant=0.6)
    third = qc.WorkerSterility(n=1, dominance=1, **CURVES)
    stages = [qc.Stage(model, 1e4, 0.1) for model in (first, second, third)]
    _, second, third = qc.scenario(stages).models
    assert_close([second.p, second.r, second.z_resident], [1, 0.9, 0.45], 1e-5)
    assert_close([third.r_z.start, third.f_z.start, third.f_z.end], [0.9, 0.6, 0.6], 1e-5)


@pytest.mark.slow
def test_the_commands_take_an_allele_that_has_no_efficiency(command):
    Path("config.toml").write_text(
        'model = { kind = "worker_sex_allocation", n = 1, dominance = 0.5, p = 1, z_mutant = 0.6 }'
    )
    code, output = command("classify", "config.toml", "--format", "png", "--out", "out")
    assert code == 0, output
    assert "z evolves to 0.75, where p is 1, f is 0.75" in output
    assert command("simulate", "config.toml", "--out", "path")[0] == 0
    assert Path("path/trajectory.csv").read_text().splitlines()[0].endswith("gyne_share")
