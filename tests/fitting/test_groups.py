"""Treated and control colonies, fitted by queen control. All data are synthetic."""

import jax
import numpy as np
import pytest
from experiment import (
    CONTROL,
    DETECTION,
    MALES,
    OUTPUT,
    SONS,
    STERILE,
    TREATED,
    fitted_with_ovaries,
    fitted_with_sons,
    quiet_fit,
    with_sons,
)
from reference import WORKER
from scipy import optimize, special, stats

import qcjax as qc
from qcjax.fitting.likelihoods import binomial
from qcjax.targets import Colonies

P, P_MUT = (1 - SONS[g].sum() / (DETECTION * MALES[g].sum()) for g in (~TREATED, TREATED))
R_MUT = OUTPUT[TREATED].mean() / OUTPUT[~TREATED].mean()


def log_likelihood(p=P, p_mut=P_MUT, r_mut=R_MUT):
    r = np.where(TREATED, r_mut, 1.0)
    sons = stats.binom.logpmf(SONS, MALES, DETECTION * (1 - np.where(TREATED, p_mut, p)))
    return np.sum(sons + stats.poisson.logpmf(OUTPUT, OUTPUT.mean() * r / r.mean()))


def test_estimates_intervals_and_tests_are_those_of_the_closed_form():
    fitted = fitted_with_sons()
    expected = {"p": P, "p_mut": P_MUT, "r_mut": R_MUT, "output.mean": OUTPUT.mean()}
    assert fitted.estimates == pytest.approx(expected, rel=1e-7)
    assert fitted.log_likelihood == pytest.approx(log_likelihood(), abs=1e-8)
    for name in ("p", "p_mut", "r_mut"):
        falls = [log_likelihood() - log_likelihood(**{name: end}) for end in fitted.intervals[name]]
        assert falls == pytest.approx([stats.chi2.ppf(0.95, 1) / 2] * 2, abs=1e-3)
    pooled = 1 - SONS.sum() / (DETECTION * MALES.sum())
    nulls = {"r_mut = r": log_likelihood(r_mut=1), "p_mut = p": log_likelihood(pooled, pooled)}
    tests = {k: stats.chi2.sf(2 * (log_likelihood() - null), 1) for k, null in nulls.items()}
    assert fitted.no_effect == pytest.approx(tests, rel=1e-5, abs=0)
    assert (fitted.status, fitted.warnings) == (qc.Status.OK, ())


def test_a_sampler_can_have_the_log_likelihood():
    fitted = fitted_with_sons()
    assert fitted.log_likelihood_at({}) == pytest.approx(fitted.log_likelihood, abs=1e-9)
    shares = np.array([0.3, 0.5, 1.2])
    at = jax.jit(jax.vmap(jax.value_and_grad(lambda p: fitted.log_likelihood_at({"p": p}))))
    values, gradients = at(shares)
    assert values.tolist() == pytest.approx([log_likelihood(0.3), log_likelihood(0.5), -np.inf])
    difference = (log_likelihood(0.3 + 1e-6) - log_likelihood(0.3 - 1e-6)) / 2e-6
    assert gradients[0] == pytest.approx(difference, rel=1e-6)
    assert fitted.log_likelihood_at({"r": 2}) == pytest.approx(log_likelihood(r_mut=R_MUT / 2))
    assert fitted.log_likelihood_at({"p": -0.1}) == -np.inf
    assert fitted.log_likelihood_at({"output.mean": -1}) == -np.inf
    with pytest.raises(qc.InputError, match="Did you mean 'p_mut'"):
        fitted.log_likelihood_at({"pmut": 0.5})


@pytest.mark.slow
def test_blocks_and_overdispersion_agree_with_scipys_integration():
    synthetic, block = np.random.default_rng(0), np.arange(24) // 2
    effects = synthetic.normal(size=(2, 12))[:, block]
    chance = special.ndtr(0.3 - TREATED + 0.5 * effects[0] + synthetic.normal(0, 0.3, 24))
    sons = synthetic.binomial(MALES, DETECTION * chance)
    output = synthetic.negative_binomial(30, 30 / (30 + 50 * np.exp(0.6 * effects[1])))
    options = {"overdispersed": True, "output_type": "counts"}
    fitted = quiet_fit(with_sons(worker_sons=sons, output=output, block=block, **options))
    u = np.linspace(-7, 7, 281)[:, None]

    def integrated(chances):
        pairs = chances.reshape(len(u), 12, 2).prod(axis=2)
        return np.log(np.trapezoid(stats.norm.pdf(u) * pairs, u, axis=0)).sum()

    def of_sons(p, p_mut, correlation, variance):
        probit = np.sqrt(1 + variance) * special.ndtri(np.where(TREATED, p_mut, p))
        seen, size = DETECTION * special.ndtr(-probit - variance**0.5 * u), 1 / correlation - 1
        return integrated(stats.betabinom.pmf(sons, MALES, size * seen, size * (1 - seen)))

    def of_output(r_mut, mean, dispersion, variance):
        mean = mean * r_mut**TREATED / np.mean(r_mut**TREATED) * np.exp(variance**0.5 * u)
        return integrated(stats.nbinom.pmf(output, 1 / dispersion, 1 / (1 + dispersion * mean)))

    parts = {
        of_sons: ["p", "p_mut", "males.correlation", "males.block_variance"],
        of_output: ["r_mut", "output.mean", "output.dispersion", "output.block_variance"],
    }
    total = 0
    for part, names in parts.items():
        ours = [fitted.estimates[name] for name in names]
        start = np.log(ours) - 0.2
        best = optimize.minimize(
            lambda x, part=part: -part(*np.exp(x)), start, method="SLSQP", tol=1e-10
        )
        assert ours == pytest.approx(np.exp(best.x), rel=5e-3)
        total -= best.fun
    assert fitted.log_likelihood == pytest.approx(total, abs=5e-3)

    # Pairing takes the blocks' differences out of the comparison.
    ratios = np.log(output[TREATED] / output[~TREATED])
    paired = np.exp(stats.t.interval(0.95, 11, ratios.mean(), stats.sem(ratios)))
    assert fitted.intervals["r_mut"] == pytest.approx(tuple(paired), rel=0.05)
    lines = qc.plots.fitted_groups(fitted, "output").lines
    assert [line.get_ydata().tolist() for line in lines] == output.reshape(12, 2).tolist()


def test_resamples_keep_blocks_whole_and_groups_their_size():
    block = [0, 0, 1, 1, *[None] * 20]
    groups = with_sons(block=block).for_model(CONTROL)
    samples = groups.resample(CONTROL, {}, np.random.default_rng(0), 50)
    sizes = [samples[:, :2].sum(1), samples[:, 2::2].sum(1), samples[:, 3::2].sum(1)]
    assert [set(size) for size in sizes] == [{2}, {10}, {10}]
    assert samples.std(axis=0).min() > 0.3


def test_ovaries_alone_give_each_groups_z_and_say_what_is_assumed():
    fitted = fitted_with_ovaries()

    def cost(values):
        z, size = np.where(TREATED, values[1], values[0]), 1 / values[2] - 1
        return -stats.betabinom.logpmf(STERILE, 50, size * z, size * (1 - z)).sum()

    bounds = [(0.01, 0.99), (0.01, 0.99), (1e-6, 0.5)]
    best = optimize.minimize(cost, [0.5, 0.5, 0.05], method="Nelder-Mead", bounds=bounds, tol=1e-8)
    assert [fitted.estimates[k] for k in ("z.control", "z.treated")] == pytest.approx(
        best.x[:2], abs=1e-4
    )
    assert "with p_0 = 0 assumed" in fitted.warnings[0]
    data = Colonies(treated=TREATED, workers=50, sterile_workers=STERILE, p_0=0.6)
    other = quiet_fit(data, ["r_mut"])
    assert other.estimates["p"] == pytest.approx(0.6 + 0.4 * best.x[0], abs=1e-4)
    assert other.intervals["z.treated"] == pytest.approx(fitted.intervals["z.treated"], abs=1e-4)


@pytest.mark.parametrize("correlation", [1e-9, 1e-3, 0.3, 0.99])
def test_the_beta_binomial_keeps_its_digits(correlation):
    counts, size = np.arange(41.0), 1 / correlation - 1

    def rising(base):
        return np.r_[0, np.cumsum(np.log(base + counts[:-1]))]

    exact = np.log(special.comb(40, counts)) + rising(0.3 * size) + rising(0.7 * size)[::-1]
    found = binomial(counts, 40.0, np.array([0.3]), correlation)
    np.testing.assert_allclose(found, exact - rising(size)[-1], atol=1e-10, equal_nan=False)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"treated": 1}, "no colony is a control"),
        ({"treated": [False] * 24}, "no colony is treated"),
        ({"treated": np.where(TREATED, None, 0)}, "no colony is treated"),
        ({"males": MALES * TREATED, "worker_sons": 0, "output": None}, "output is a control"),
        ({"treated": np.arange(24) % 3}, "treated is 2 at index 2.* with no third"),
        ({"treated": ["blend", "control"] * 12}, "but has 'blend', 'control'"),
        ({"detection": 0}, "detection is 0 at index 0, but must be the chance"),
        ({"detection": 75}, "detection is 75"),
        ({"detection": [0.5] * 23 + [None]}, "detection is missing at index 23"),
        ({"p_0": 0.2}, "p_0 is only for"),
        ({"block": "nest"}, "block must be a list"),
        ({"treated": None, "z": 0.5, "block": [1] * 24}, "give treated too"),
        ({"per_worker": True, "size_power": True}, "either per_worker"),
        ({"size_power": True}, "size_power needs workers or colony_size"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(qc.InputError, match=cause):
        with_sons(**changes)


def test_a_model_and_data_that_do_not_suit_say_which_would():
    with pytest.raises(qc.InputError, match=r"need colonies with z.* fit QueenControl"):
        qc.fit(WORKER, "r_z.end", with_sons())
    with pytest.raises(qc.InputError, match="say which colonies were treated"):
        qc.fit(CONTROL, "p", with_sons(treated=None, z=0.5))


@pytest.mark.slow
def test_blocks_whose_treated_halves_have_no_workers_son():
    """Complete control is the paper's own case, and its probit is infinite."""
    options = {"overdispersed": True, "output_type": "counts", "block": np.arange(24) // 2}
    fitted = quiet_fit(with_sons(worker_sons=SONS * ~TREATED, **options))
    assert (fitted.status, fitted.estimates["p_mut"]) == (qc.Status.OK, 1)
    assert 0.97 < fitted.intervals["p_mut"][0] < 0.995
    assert fitted.bootstrap(40).failed == 0
