"""Queen control and the workers' reply, evolving at once.

two_loci.json has 16 models from a separate, slow implementation that follows every set of mates.
"""

import json
import re
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import qcjax as qc
from qcjax import theory
from qcjax.analysis.thresholds import evaluate
from qcjax.config.examples import example_text
from qcjax.curves import Competition, Linear

CASES = json.loads(Path(__file__).with_name("two_loci.json").read_text())
QUANTITIES = ("control_frequency", "worker_frequency", "mean_p", "mean_r")
TIMES, START = [5.0, 60.0, 400.0], {"control": 0.3, "worker": 0.2}
P_Z, R_Z = Linear(0.1, 1), Linear(1, 1.05)
BOTH = qc.ControlAndResistance(n=2, p_z=P_Z, r_z=R_Z, control_dominance=0.7, worker_dominance=0.4)
# Alone, control stops at a frequency of 0.289.
STALLED = BOTH.replace({"r_z.end": 0.74, "control_dominance": 1})
ARMS_RACE = BOTH.replace(
    {"n": 1, "control_dominance": 0.5, "worker_dominance": 0.5}
    | {"control_cost": 0.05, "worker_cost": 0.05}
)
STERILITY = qc.ControlAndSterility(
    n=2.5, p_z=P_Z, r_z=R_Z, p_z_mut=Linear(0.7, 1), r_z_mut=Linear(0.9, 1.4), worker_dominance=0.3
)
END = qc.LongRunEnding


def close(found, expected, tolerance, relative=0.0):
    np.testing.assert_allclose(found, expected, rtol=relative, atol=tolerance, equal_nan=False)


def model_of(case):
    curves = {k: {"kind": "power"} | v for k, v in case.items() if isinstance(v, dict)}
    rest = {k: v for k, v in case.items() if k != "model"}
    return qc.load_model({"kind": case["model"]} | rest | curves)


def by_scipy(model, start, times):
    """The colony frequencies, each to a relative error."""
    first = qc.simulate(model, [0, 0, 0], start, colonies=True)
    field = jax.jit(qc.vector_field(model))
    limits = {"t_eval": times, "rtol": 1e-10, "atol": 1e-200}
    path = solve_ivp(field, (0, times[-1]), first.colonies[0], "DOP853", **limits)
    return pd.DataFrame(path.y.T, columns=first.colony_types)


def frequency_in(colonies, letters):
    """The share of the copies in queens and their sperm whose name has these letters."""
    queens_and_fathers = (name.split(",")[::2] for name in colonies)
    return colonies @ [sum(part.count(letters) for part in x) / 3 for x in queens_and_fathers]


@pytest.mark.parametrize("case", CASES)
def test_reference_trajectories(case):
    path = case["trajectory"]
    run = qc.simulate(model_of(case["case"]), path["times"], path["start"])
    for name in QUANTITIES:
        close(getattr(run, name), path[name], 1e-7)


@pytest.mark.slow
def test_long_runs_take_implicit_steps_to_the_same_path():
    for case in CASES[::2]:
        path = case["trajectory"]
        run = qc.simulate(model_of(case["case"]), [*path["times"], 1e9], path["start"])
        for name in QUANTITIES:
            close(getattr(run, name)[:3], path[name], 1e-7)


@pytest.mark.parametrize("n", [1, 2.5, 10])
@pytest.mark.slow
def test_one_locus_results_when_the_other_is_fixed_or_absent(n):
    both, sterility = BOTH.replace({"n": n}), STERILITY.replace({"n": n})
    queen = qc.QueenControl(n=n, p=0.1, r=1, p_mut=1, r_mut=1.05, dominance=1)
    workers = qc.WorkerSterility(n=n, p_z=P_Z, r_z=R_Z, dominance=0.3)
    resistance = qc.WorkerResistance(n=n, p_z=P_Z, r_z=R_Z, dominance=0.4)
    controlled = workers.replace({"p_z": sterility.p_z_mut, "r_z": sterility.r_z_mut})
    for model, locus, other, alone in [
        (both, "control", 0, queen.replace({"dominance": 0.7})),
        (both, "worker", 1, resistance),
        (sterility, "control", 0, queen.replace({"p_mut": 0.7, "r_mut": 0.9})),
        (sterility, "worker", 0, workers),
        (sterility, "worker", 1, controlled),
    ]:
        (held,) = {"control", "worker"} - {locus}
        run = qc.simulate(model, TIMES, {locus: 1e-9 if other else 0.01, held: other})
        expected = qc.simulate(alone, TIMES, 1e-9 if other else 0.01)
        close(
            getattr(run, f"{locus}_frequency"), expected.allele_frequency, 1e-9 * (not other), 1e-6
        )
        close([run.mean_p, run.mean_r], [expected.mean_p, expected.mean_r], 1e-7)
        close(getattr(run, f"{held}_frequency"), other, 1e-15 * other)
        assert not run.linkage.any()


@pytest.mark.slow
def test_an_absent_allele_that_would_invade_stays_absent():
    run = qc.simulate(BOTH, [1, 1e3, 1e6, 1e9], {"control": 0.5, "worker": 0})
    assert run.worker_frequency.tolist() == [0] * 4
    close(run.control_frequency[-1], 1, 1e-9)


@pytest.mark.slow
def test_an_allele_that_falls_far_below_its_start_returns_on_time():
    costly = {"n": 1, "worker_cost": 0.1, "worker_dominance": 1, "recombination": 0}
    model, start = BOTH.replace(costly), {"control": 1e-9, "worker": 1e-9}
    times = np.linspace(20, 2400, 120)
    expected = frequency_in(by_scipy(model, start, times), "b")
    assert expected.min() < 1e-13
    assert expected.max() > 0.5
    close(qc.simulate(model, times, start).worker_frequency, expected, 0, 1e-6)


@pytest.mark.slow
def test_the_vector_field_gives_the_same_colonies_and_linkage():
    model = STERILITY.replace({"recombination": 0.05})
    run, expected = qc.simulate(model, TIMES, START, colonies=True), by_scipy(model, START, TIMES)
    assert len(run.colony_types) == 40 * (2 + 3)
    close(run.colonies, expected, 1e-7)
    control, worker, both = (frequency_in(expected, letters) for letters in ("a", "b", "ab"))
    close([run.control_frequency, run.linkage], [control, both - control * worker], 1e-7)
    assert abs(run.linkage).max() > 1e-4


@pytest.mark.slow
def test_gradients_match_differences():
    # Both dominances are at the end of their range, where no worker of some colonies lays.
    point = {"control_dominance": 1.0, "worker_dominance": 0.0, "recombination": 0.1}
    point |= {"n": 2.5, "r_z.end": 1.1, "start": 0.2}

    def final(point):
        model = BOTH.replace({k: v for k, v in point.items() if k != "start"})
        start = {"control": 0.3, "worker": point["start"]}
        return qc.simulate(model, [30.0], start, tolerance=1e-11).worker_frequency[0]

    gradients = jax.vmap(lambda q: jax.grad(final)(point | {"start": q}))(np.array([0.2, 0.5]))
    for name, value in point.items():
        h = -1e-4 if value == 1 else 1e-4
        first, second, third = (final(point | {name: value + k * h}) for k in range(3))
        close(gradients[name][0], (4 * second - 3 * first - third) / (2 * h), 2e-6)


@pytest.mark.slow
def test_a_sweep_with_fast_kernels_agrees_with_single_calls():
    grid = {"r_z.end": [0.8, 1.4], "recombination": [0, 0.2], "worker_dominance": ["recessive", 1]}
    point = {name: values[1] for name, values in grid.items()}
    for times in (TIMES, [5.0, 60.0, 3000.0]):
        found = qc.sweep(qc.simulate, BOTH, grid, times=times, start=START, fast_kernels=True)
        run = qc.simulate(BOTH.replace(point), times, START)
        for name in (*QUANTITIES, "linkage"):
            close(found[name].sel(point), getattr(run, name), 1e-9)


@pytest.mark.parametrize("h", [0, 0.4, 1])
@pytest.mark.slow
def test_growth_next_to_a_pure_locus_is_the_one_locus_margin(h):
    for n, recombination in [(1, 0.5), (2.5, 0), (10, 0.1)]:
        model = BOTH.replace({"n": n, "worker_dominance": h, "recombination": recombination})
        fate = qc.classify(qc.WorkerResistance(n=n, p_z=P_Z, r_z=R_Z, dominance=h))
        rate = qc.growth_rate(model, "worker", 1, rare="resident")
        close(rate.value, -fate.stability, 1e-12)
        assert rate.order == 1 + (h == 1)
        # Control fixes by itself.
        rate = qc.growth_rate(model, "worker")
        close([rate.value, rate.other_frequency], [fate.invasion, 1], 1e-12)
        assert rate.order == 1 + (h == 0)


@pytest.mark.parametrize(("h", "recombination"), [(1, 0.5), (0.4, 0.02), (0.4, 0), (0, 0.2)])
@pytest.mark.slow
def test_growth_at_a_mixed_state_is_what_a_simulation_shows(h, recombination):
    model = STALLED.replace({"worker_dominance": h, "recombination": recombination, "n": 2.5})
    rate = qc.growth_rate(model, "worker")
    start = {"control": rate.other_frequency, "worker": 1e-100 if h else 1e-6}
    times = np.array([0, 800, 1000])
    run = qc.simulate(model, times, start)
    close(run.control_frequency[-1], rate.other_frequency, 1e-5)
    _, *q = run.worker_frequency
    seen = np.log(q[1] / q[0]) / 200 if h else (1 / q[0] - 1 / q[1]) / 200
    assert rate.order == (1 if h else 2)
    close(rate.value, seen, 0, 2e-6 if h else 1e-3)


@pytest.mark.slow
def test_growth_where_the_other_locus_is_lost_or_neutral():
    idle = qc.growth_rate(BOTH.replace({"r_z.end": 0.5}), "worker")
    assert (idle.other_frequency, idle.value, idle.status) == (0, 0, qc.Status.OK)
    costly = BOTH.replace({"p_z.start": 1, "r_z.end": 1, "worker_cost": 0.1})
    rate = qc.growth_rate(costly, "worker", 0.3)
    close(rate.other_frequency, 0.3, 1e-12)
    assert evaluate("worker_invasion", costly).value == pytest.approx(float(rate.value))
    assert rate.value < 0


@pytest.mark.slow
def test_boundaries_and_thresholds_take_two_loci():
    def control_invades(model):
        return qc.growth_rate(model, "control", 0).value

    box = {"p_z.start": (0, 0.9), "r_z.end": (0.5, 1.1)}
    (curve,) = qc.boundary(STALLED, box, control_invades, resolution=4).curves
    p, r = curve.points.T
    assert curve.status == qc.Status.OK
    close(r, theory.condition_1(p, 1.0), 1e-8)

    def halfway(model):
        return qc.simulate(model, [60.0], START).worker_frequency[0] - 0.5

    cost = qc.threshold(BOTH, halfway, "worker_cost", (0, 0.3), samples=3).value
    close(halfway(BOTH.replace({"worker_cost": cost})), 0, 1e-7)


@pytest.mark.slow
def test_the_long_run_at_rest():
    model = ARMS_RACE.replace({"control_cost": 0.01, "worker_cost": 0.01})
    for changes, endings in [
        ({"r_z.end": 0.5}, (END.LOST, END.LOST)),
        ({"r_z.end": 1.6}, (END.FIXED, END.LOST)),
        ({"control_cost": 0.15, "worker_cost": 0.05}, (END.MIXED, END.MIXED)),
        ({"control_cost": 0, "worker_cost": 0}, (END.MIXED, END.FIXED)),
        ({"r_z.end": 0.5, "worker_cost": 0}, (END.LOST, END.MIXED)),
    ]:
        end = qc.long_run(model.replace(changes), START)
        assert (end.status, end.control_ending, end.worker_ending) == (qc.Status.OK, *endings)
        late = qc.simulate(model.replace(changes), [0, 1, 2, 2e4], START)
        close(
            [getattr(end, k) for k in QUANTITIES], [getattr(late, k)[-1] for k in QUANTITIES], 1e-5
        )
        assert end.control_low == end.control_frequency == end.control_high
        assert np.isnan(end.period)
    assert qc.long_run(model, {"control": 0.3, "worker": 0}).worker_ending == END.LOST


def test_what_cannot_be_told_is_undecided():
    for changes, start, steps, ending in [
        ({}, START, 1000, END.UNKNOWN),
        ({"worker_cost": 0.12}, START, 10**6, END.WIDENING),
        # Resistance is too rare to follow by the time that control arrives, but would then return.
        ({"worker_cost": 0.15}, {"control": 1e-140, "worker": 1e-140}, 10**5, END.UNKNOWN),
    ]:
        end = qc.long_run(ARMS_RACE.replace(changes), start, max_steps=steps)
        assert (end.status, end.control_ending, end.worker_ending) == (
            qc.Status.UNDECIDED,
            ending,
            ending,
        )
        assert np.isnan([end.control_frequency, end.control_low, end.period]).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_arms_race_settles_on_a_cycle_that_a_simulation_shows():
    grid = {"worker_cost": [0.05, 0.3]}
    ends = qc.sweep(qc.long_run, ARMS_RACE, grid, start={"control": 0.3, "worker": 0.6})
    assert ends.control_ending.values.tolist() == [END.CYCLE, END.FIXED]
    end = ends.isel(worker_cost=0)
    times = 1.8e6 + np.linspace(0, float(end.period), 2001)
    run = jax.jit(lambda t: qc.simulate(ARMS_RACE, t, START, tolerance=0.03, max_steps=10**7))(
        times
    )
    for locus in ("control", "worker"):
        q = np.asarray(getattr(run, f"{locus}_frequency"))
        low, high = end[f"{locus}_low"], end[f"{locus}_high"]
        close([q.min(), 1 - q.max(), q[-1]], [low, 1 - high, q[0]], 0, 1e-2)


class OwnResistance(qc.TwoLocusModel):
    gain: float

    def phenotype(self, queen, workers):
        c = self.control_expression(queen)
        z = c * (1 - self.worker_expression(workers))
        return qc.Phenotype(
            0.1 + 0.9 * z, 1 + self.gain * z, (1 - c, 1 - c * (1 - self.worker_dominance), 1.0)
        )


def test_a_users_own_phenotype():
    own = OwnResistance(n=2, gain=0.05, control_dominance=0.7, worker_dominance=0.4)
    close(qc.simulate(own, TIMES, START).mean_p, qc.simulate(BOTH, TIMES, START).mean_p, 1e-9)
    assert qc.simulate(own.replace({"gain": -2}), TIMES, START).status == qc.Status.NOT_FINITE


@pytest.mark.slow
def test_a_fit_to_a_synthetic_series_from_the_command_line(command):
    times = np.linspace(5, 60, 12)
    truth = qc.load_model(tomllib.loads(example_text("two_loci"))["model"])
    run = qc.simulate(truth.replace({"r_z.end": 1.15, "worker_cost": 0.04}), times, START)
    noise = np.random.default_rng(0).normal(0, 0.003, (2, 12))
    columns = {k: getattr(run, k) + error for k, error in zip(QUANTITIES, noise, strict=False)}
    pd.DataFrame({"times": times} | columns).to_csv("series.csv", index=False)
    Path("config.toml").write_text(
        example_text("two_loci")
        + '[fit]\nfree = ["r_z.end", "worker_cost"]\nstarts = 2\nbootstrap = 40\n'
        + '[[fit.targets]]\nkind = "series"\nfile = "series.csv"\nsd = 0.003\n'
        + "start = { control = 0.3, worker = 0.2 }\n"
    )
    code, output = command("fit", "config.toml", "--out", "out")
    assert code == 0, output
    estimates = pd.read_csv("out/estimates.csv", index_col="parameter")
    assert (estimates.low < [1.15, 0.04]).all()
    assert (estimates.high > [1.15, 0.04]).all()
    assert (estimates.high - estimates.low < 0.02).all()
    close(qc.load_model("out/model.toml").worker_cost, estimates.estimate["worker_cost"], 1e-12)


def test_the_pictures_hold_the_run():
    run = qc.simulate(BOTH, TIMES, START)
    lines = qc.plots.trajectory(run).lines
    close([line.get_ydata() for line in lines], [getattr(run, k) for k in QUANTITIES[:3]], 0)
    (path,) = qc.plots.frequency_plane(run).lines
    close(path.get_data(), [run.control_frequency, run.worker_frequency], 0)


@pytest.mark.parametrize(
    "call",
    [
        qc.classify,
        qc.equilibria,
        qc.outcome,
        qc.critical_start,
        qc.evolve,
        qc.singular_strategies,
        qc.resistance_verdict,
        qc.plots.pairwise_invasibility,
        lambda m: qc.selection_gradient(m, 0.5),
        lambda m: qc.sterility_verdict(m, 0, 1),
        lambda m: qc.Stage(m, 100),
        lambda m: qc.threshold(m, "invasion", "r_z.end", (1, 2)),
        lambda m: qc.boundary(m, {"n": (1, 2), "r_z.end": (1, 2)}, "fold"),
        lambda m: qc.plots.bifurcation(m, "r_z.end", (1, 2)),
        lambda m: qc.sweep(qc.classify, m, {"n": [1, 2]}),
        lambda m: qc.fit(m, ["r_z.end"], [qc.targets.Invades()]),
    ],
)
def test_a_verb_for_one_locus_says_so(call):
    with pytest.raises(qc.InputError, match=r"one locus, .* ControlAndResistance, which has two"):
        call(BOTH)


ALONE = qc.WorkerResistance(n=1, p_z=P_Z, r_z=R_Z, dominance=1)
SERIES = {"times": TIMES, "start": 0.1, "sd": 0.1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BOTH.replace({"recombination": 0.6}), "recombination is 0.6.*between 0 and 0.5"),
        (lambda: BOTH.replace({"worker_cost": 1}), "worker_cost is 1, but must be below 1"),
        (lambda: BOTH.replace({"dominance": 1}), "unknown parameter 'dominance'"),
        (lambda: BOTH.replace({"worker_dominance": "dominent"}), "Did you mean 'dominant'"),
        (lambda: STERILITY.replace({"p_z_mut.end": 0.9}), "p_z_mut.end is 0.9, but must be 1"),
        (lambda: STERILITY.replace({"r_z_mut": Competition(2)}), "r_z_mut cannot be Competition"),
        (lambda: qc.simulate(BOTH, TIMES, {"control": 0.1}), "start must be like"),
        (lambda: qc.simulate(BOTH, TIMES, START | {"worker": 2}), r"start\['worker'\] is 2"),
        (lambda: qc.growth_rate(BOTH, "workers"), "Did you mean 'worker'"),
        (lambda: qc.growth_rate(BOTH, "worker", 1.5), "other is 1.5"),
        (lambda: qc.growth_rate(ALONE, "worker"), "growth_rate is for two loci"),
        (lambda: qc.long_run(ALONE), "long_run is for two loci"),
        (
            lambda: jax.eval_shape(jax.grad(lambda q: qc.long_run(BOTH, q).mean_p), 0.1),
            "no derivatives",
        ),
        (
            lambda: qc.fit(BOTH, "n", qc.targets.Series(allele_frequency=[0.1] * 3, **SERIES)),
            "has control_frequency and worker_frequency",
        ),
        (
            lambda: qc.fit(ALONE, "n", qc.targets.Series(worker_frequency=[0.1] * 3, **SERIES)),
            "WorkerResistance has allele_frequency",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.InputError, match=message):
        call()


def test_a_batch_of_long_runs_gives_lapack_one_matrix_at_a_time():
    """Batches on all of XLA's threads at once would wait for each other for ever."""
    model = qc.ControlAndResistance(n=1, p_z=Linear(0.1, 1), r_z=Linear(1, 1.05))
    batch = jax.vmap(lambda cost: qc.long_run(model.replace({"worker_cost": cost})).status)
    text = jax.jit(batch).lower(np.zeros(3)).as_text()
    assert re.findall(r"custom_call @lapack_dgeev.*: \(tensor<(\w+)>", text) == ["14x14xf64"]
