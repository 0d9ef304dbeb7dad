"""Colonies whose z is known only from a sample of their workers. All data are synthetic."""

import re

import numpy as np
import pytest
from reference import WORKER
from scipy import integrate, optimize, stats

import qcjax as qc
from qcjax.fitting import colonies as colonies_module
from qcjax.fitting.dissections import Dissections, beta_nodes
from qcjax.targets import Colonies

pytestmark = pytest.mark.filterwarnings("ignore::qcjax.FitWarning")

FREE = ["p_z.start", "r_z.end"]
SYNTHETIC = np.random.default_rng(3)
Z = SYNTHETIC.beta(2, 2, 60)
STERILE = SYNTHETIC.binomial(10, Z)
SONS = SYNTHETIC.binomial(20, 0.2 + 0.8 * Z)
OUTPUT = SYNTHETIC.negative_binomial(40, 40 / (40 + 50 * (1 + 0.6 * Z)))
MEASURED = {"males": 20, "queen_sons": SONS, "output": OUTPUT}


def dissected(**changes):
    return Colonies(**({"workers": 10, "sterile_workers": STERILE} | MEASURED | changes))


@pytest.fixture(scope="module")
def fitted():
    return qc.fit(WORKER, FREE, dissected())


def integrand(z, p0, r1, unit, dispersion, a, b):
    return (
        stats.beta.pdf(z, a, b)
        * stats.binom.pmf(STERILE, 10, z)
        * stats.binom.pmf(SONS, 20, p0 + (1 - p0) * z)
        * stats.nbinom.pmf(OUTPUT, 1 / dispersion, 1 / (1 + dispersion * unit * (1 + (r1 - 1) * z)))
    )


@pytest.mark.slow
def test_estimates_equal_those_of_scipys_integration(fitted):
    nodes, weights = np.polynomial.legendre.leggauss(200)

    def cost(logs):
        return -np.log(weights / 2 @ integrand((nodes[:, None] + 1) / 2, *np.exp(logs))).sum()

    guess = np.log([0.2, 1.6, 50, 0.03, 2, 2])
    best = np.exp(optimize.minimize(cost, guess, method="BFGS", jac="3-point").x)
    p0, r1, _, dispersion, a, b = best
    expected = {"p_z.start": p0, "r_z.end": r1, "output.dispersion": dispersion}
    expected |= {"z.mean": a / (a + b), "z.correlation": 1 / (a + b + 1)}
    assert {name: fitted.estimates[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    adaptive, _ = integrate.quad_vec(integrand, 0, 1, epsabs=0, epsrel=1e-11, args=tuple(best))
    assert fitted.log_likelihood == pytest.approx(np.log(adaptive).sum(), abs=1e-4)
    assert (fitted.status, fitted.warnings) == (qc.Status.OK, ())


@pytest.mark.slow
def test_workers_sons_with_no_layer_among_the_dissected_are_valid(fitted):
    assert np.any((STERILE == 10) & (SONS < 20))
    assert fitted.intervals["p_z.start"][0] < 0.2 < fitted.intervals["p_z.start"][1]
    assert fitted.intervals["r_z.end"][0] < 1.6 < fitted.intervals["r_z.end"][1]
    for exact in ({"exact_z": True}, {"colony_size": 10}):
        with pytest.raises(qc.InputError, match="give the counts of workers as a sample"):
            qc.fit(WORKER, FREE, dissected(**exact))


def test_whole_colonies_and_the_old_reading_equal_a_given_z():
    counts = {"workers": 11, "sterile_workers": STERILE}
    given, whole, forced = (
        qc.fit(WORKER, FREE, Colonies(**source, **MEASURED))
        for source in (
            {"z": STERILE / 11},
            counts | {"colony_size": 11},
            counts | {"exact_z": True},
        )
    )
    assert given.estimates == whole.estimates == forced.estimates
    assert given.intervals == whole.intervals == forced.intervals
    assert "z.mean" not in given.estimates


def test_a_whole_colony_stays_exact_among_sampled_ones():
    sizes = np.where(STERILE < 5, 10, np.nan)
    fitted = qc.fit(WORKER, FREE, dissected(colony_size=sizes))
    z = fitted.targets[0].mixture(fitted.model, fitted.estimates).z
    assert np.ptp(z, axis=0)[STERILE >= 5].min() > 0.5
    assert (z == STERILE / 10)[:, STERILE < 5].all()


@pytest.mark.parametrize("others", [2, 5, 40])
def test_a_colonys_size_narrows_z_as_a_finite_population_does(others):
    counts = Dissections(np.array([10.0]), np.array([7.0]), np.array([float(others)]))
    z, weights = counts.nodes({"z.mean": 0.4, "z.correlation": 1 / 6}, 48)
    rest, mean = stats.betabinom(others, 2 + 7, 3 + 3), np.sum(weights * z)
    assert mean == pytest.approx((7 + rest.mean()) / (10 + others), abs=1e-6)
    assert np.sum(weights * (z - mean) ** 2) == pytest.approx(
        rest.var() / (10 + others) ** 2, abs=1e-6
    )


def test_the_quadrature_holds_for_any_beta():
    a, b = (np.ravel(x) for x in np.meshgrid(*[[1e-4, 0.05, 0.5, 3, 40, 1e4, 1e6]] * 2))
    z, weights = beta_nodes(a, b, 48)
    assert np.sum(weights * z, axis=0) == pytest.approx(a / (a + b), abs=1e-3)
    usual = np.minimum(a, b) >= 0.05
    assert np.sum(weights * z, axis=0)[usual] == pytest.approx((a / (a + b))[usual], abs=1e-6)


@pytest.mark.slow
def test_many_males_get_more_nodes_or_else_a_status(monkeypatch):
    """A thousand males pin z seven times as narrowly as ten dissections do."""
    sons = np.random.default_rng(0).binomial(1000, 0.2 + 0.8 * Z[:20])
    colonies = Colonies(workers=10, sterile_workers=STERILE[:20], males=1000, queen_sons=sons)
    fitted = qc.fit(WORKER, "p_z.start", colonies)
    p0, mean, correlation = fitted.estimates.values()
    z, size = np.linspace(0, 1, 20_001)[1:-1, None], 1 / correlation - 1
    density = stats.beta.pdf(z, size * mean, size * (1 - mean)) * stats.binom.pmf(
        STERILE[:20], 10, z
    )
    exact = integrate.simpson(density * stats.binom.pmf(sons, 1000, p0 + (1 - p0) * z), z, axis=0)
    assert fitted.log_likelihood == pytest.approx(np.log(exact).sum(), abs=2e-3)
    assert fitted.status == qc.Status.OK

    monkeypatch.setattr(colonies_module, "MOST_NODES", colonies_module.FEWEST_NODES)
    coarse = qc.fit(WORKER, "p_z.start", colonies)
    assert coarse.status == qc.Status.NOT_CONVERGED
    assert any("integral over z did not converge" in warning for warning in coarse.warnings)


@pytest.mark.parametrize("sterile", [0, 10, 5], ids=["none", "all", "alike"])
@pytest.mark.slow
def test_samples_that_say_little_are_fitted_and_claim_little(sterile):
    alike = np.random.default_rng(1).negative_binomial(40, 40 / 90, 60)
    sons = np.random.default_rng(1).binomial(20, 0.2 + 0.79 * sterile / 10, 60)
    fitted = qc.fit(WORKER, FREE, dissected(sterile_workers=sterile, queen_sons=sons, output=alike))
    low, high = fitted.intervals["r_z.end"]
    assert fitted.status == qc.Status.OK
    assert low < 0.8
    assert high > 2


@pytest.mark.parametrize("exact_z", [False, True])
@pytest.mark.slow
def test_layers_of_a_subsample_beside_the_colonys_size_do_not_fit(exact_z):
    layers = np.maximum(10 - STERILE, 1)
    mistake = Colonies(workers=200, laying_workers=layers, exact_z=exact_z, **MEASURED)
    with pytest.warns(qc.FitWarning, match="workers is the number examined") as caught:
        fitted = qc.fit(WORKER, FREE, mistake)
    assert not fitted.fits_well
    assert fitted.goodness["queen_sons"] < 1e-4
    assert "DOES NOT FIT" in repr(fitted).splitlines()[0]
    worst = int(re.search(r"The worst are index (\d+)", str(caught[0].message))[1])
    assert SONS[worst] <= np.quantile(SONS, 0.1)


def scipys_best(log_likelihood, guess):
    found = optimize.minimize(lambda x: -log_likelihood(*x), guess, method="Nelder-Mead", tol=1e-9)
    return found.x


def test_unrecognised_sons_are_allowed_for_in_each_colony():
    detection = np.where(np.arange(60) % 2, 0.5, 0.875)
    seen = np.random.default_rng(0).binomial(20 - SONS, detection)
    fitted = qc.fit(
        WORKER, "p_z.start", Colonies(z=Z, males=20, worker_sons=seen, detection=detection)
    )
    best = scipys_best(
        lambda p0: stats.binom.logpmf(seen, 20, detection * (1 - p0) * (1 - Z)).sum(), [0.3]
    )
    assert fitted.estimates["p_z.start"] == pytest.approx(best[0], abs=1e-6)
    assert fitted.intervals["p_z.start"][0] < 0.2 < fitted.intervals["p_z.start"][1]


@pytest.mark.slow
def test_size_does_not_pass_for_efficiency():
    """Sterility does nothing here, but large colonies rear more and have fewer layers."""
    synthetic = np.random.default_rng(0)
    size = np.round(np.exp(3 + 3 * Z + synthetic.normal(0, 0.4, 60)))
    output = synthetic.negative_binomial(20, 20 / (20 + 2 * size**0.8))
    data = {"z": Z, "colony_size": size, "output": output}
    misled = qc.fit(WORKER, "r_z.end", Colonies(**data))
    assert misled.intervals["r_z.end"][0] > 3
    assert not misled.fits_well
    assert re.search("follow the colonies' size.* Set size_power", misled.warnings[0])
    assert "colony size goes with z" in misled.warnings[1]
    dots = qc.plots.fitted_residuals(misled, "output", by_size=True).collections[0]
    assert dots.get_offsets()[:, 0].tolist() == size.tolist()

    def log_likelihood(r1, unit, power, dispersion):
        mean = unit * size**power * (1 + (r1 - 1) * Z)
        return stats.nbinom.logpmf(output, 1 / dispersion, 1 / (1 + dispersion * mean)).sum()

    fitted = qc.fit(WORKER, "r_z.end", Colonies(**data, size_power=True))
    r1, _, power, _ = scipys_best(log_likelihood, [1, 2, 0.8, 0.05])
    assert [fitted.estimates[k] for k in ("r_z.end", "output.size_power")] == pytest.approx(
        [r1, power], abs=1e-4
    )
    assert fitted.intervals["r_z.end"][0] < 1 < fitted.intervals["r_z.end"][1]
    assert fitted.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("is_labelled", [False, True])
def test_pooled_groups_get_a_beta_each(is_labelled):
    synthetic, treated = np.random.default_rng(0), np.arange(60) >= 40
    z = np.where(treated, synthetic.beta(27, 3, 60), synthetic.beta(7, 23, 60))
    sterile, sons = synthetic.binomial(10, z), synthetic.binomial(20, 0.2 + 0.8 * z)
    counts = {"workers": 10, "sterile_workers": sterile, "males": 20, "queen_sons": sons}
    fitted = qc.fit(
        WORKER, "p_z.start", Colonies(treated=treated if is_labelled else None, **counts)
    )
    nodes, weights = np.polynomial.legendre.leggauss(100)
    z = (nodes[:, None] + 1) / 2

    def log_likelihood(p0, low, high, correlation, share=treated):
        size = 1 / correlation - 1
        first, second = (stats.beta.pdf(z, size * mean, size * (1 - mean)) for mean in (low, high))
        chances = stats.binom.pmf(sterile, 10, z) * stats.binom.pmf(sons, 20, p0 + (1 - p0) * z)
        return np.log(weights / 2 @ ((first + share * (second - first)) * chances)).sum()

    best = scipys_best(log_likelihood, [0.2, 0.25, 0.9, 0.03] + [0.3] * (not is_labelled))
    assert fitted.estimates["p_z.start"] == pytest.approx(best[0], abs=1e-4)
    assert fitted.log_likelihood == pytest.approx(log_likelihood(*best), abs=1e-3)
    assert any("z has two modes" in warning for warning in fitted.warnings) != is_labelled
