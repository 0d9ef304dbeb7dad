"""Bands, shares, checks and verdicts claim no more than the data give. All data are synthetic."""

import dataclasses

import numpy as np
import pytest
from reference import QUEEN, WORKER
from scipy import stats

import qcjax as qc
from qcjax import theory
from qcjax.curves import Bernstein, Linear, Power
from qcjax.fitting.goodness import Residuals
from qcjax.fitting.likelihoods import small_sample_weight
from qcjax.fitting.space import build_space
from qcjax.fitting.target import Nuisance
from qcjax.plots import style
from qcjax.targets import Colonies, Series

pytestmark = pytest.mark.filterwarnings("ignore::qcjax.FitWarning")

FREE = ["p_z.start", "r_z.end"]
Z = np.linspace(0, 0.95, 80)


def colonies(p_z=lambda z: 0.3 + 0.7 * z, r_z=lambda z: 1 + 0.4 * z, **changes):
    generator = np.random.default_rng(0)
    columns = {"males": 20, "queen_sons": generator.binomial(20, p_z(Z))}
    columns["output"] = generator.negative_binomial(60, 60 / (60 + 100 * r_z(Z)))
    return Colonies(z=Z, **(columns | changes))


@pytest.mark.slow
def test_twenty_queens_sons_of_twenty_do_not_prove_fixation():
    """The chance of that is (1 − (1 − p_0)(1 − z))²⁰, and the band ends where it is 5%."""
    model = WORKER.replace({"r_z.end": 1.2})
    fitted = qc.fit(model, "p_z.start", Colonies(z=[0.8, 0.8], males=10, queen_sons=10))
    bootstrap = fitted.bootstrap()
    (low,), (high,) = bootstrap.band("p_z", [0])
    assert (low, high) == pytest.approx((1 - (1 - 0.05 ** (1 / 20)) / 0.2, 1), abs=0.02)
    assert low < fitted.intervals["p_z.start"][0]

    enough = float(qc.threshold(model, "invasion", "p_z.start", (0, 1)).value)
    shares = bootstrap.regime_shares()
    no_invasion = shares["LOSS"] + shares["BISTABLE"]
    assert no_invasion == pytest.approx((1 - (1 - enough) * 0.2) ** 20 / 2, abs=0.01)
    assert (bootstrap.method, bootstrap.failed) == ("likelihood", 0)
    assert not fitted.verdict(bootstrap).decided


def test_one_colony_gets_the_band_of_its_likelihood():
    fitted = qc.fit(WORKER, "p_z.start", Colonies(z=0, males=20, queen_sons=12))
    band = np.ravel(fitted.bootstrap().band("p_z", [0]))
    assert band == pytest.approx(stats.beta.ppf([0.025, 0.975], 12.5, 8.5), abs=0.01)


@pytest.mark.slow
def test_a_band_keeps_to_what_one_colony_says_along_a_ridge():
    """Start and exponent trade off, so only p at the colony's own z is known."""
    model = dataclasses.replace(WORKER, p_z=Power(0.2, 1, 1))
    bootstrap = qc.fit(model, "p_z", Colonies(z=0.5, males=200, queen_sons=120)).bootstrap(400)
    low, high = bootstrap.band("p_z", [0, 0.5])
    assert (low[1], high[1]) == pytest.approx(stats.beta.ppf([0.025, 0.975], 120.5, 80.5), abs=0.02)
    assert low[0] < 0.05 < 0.55 < high[0]
    assert "rest on guesses of p_z.start" in repr(bootstrap)


def test_few_outputs_get_students_intervals():
    """With so little noise the gamma is normal, and r_1 is a ratio of two means of three."""
    output = 100 * np.array([1.001, 0.9985, 1.0005, 1.001, 1.003, 1.0005])
    fitted = qc.fit(WORKER, "r_z.end", Colonies(z=[0, 0, 0, 1, 1, 1], output=output))
    student = stats.ttest_ind(np.log(output[3:]), np.log(output[:3])).confidence_interval()
    assert np.log(fitted.intervals["r_z.end"]) == pytest.approx(student, abs=1e-5)
    assert np.log(np.ravel(fitted.bootstrap(400).band("r_z", [1]))) == pytest.approx(
        student, abs=2e-4
    )


@pytest.mark.slow
def test_two_outputs_leave_nothing_to_judge_their_scatter_by():
    fitted = qc.fit(WORKER, "r_z.end", Colonies(z=[0, 1], output=[10.5, 20.5]))
    assert fitted.intervals["r_z.end"] == (0, np.inf)
    assert not fitted.verdict(fitted.bootstrap(100)).decided


def test_an_interval_is_open_where_the_likelihood_levels_off_just_inside_it():
    """As r_1 grows, the means tend to the ratio 1 : 3, which these counts only just allow."""
    data = Colonies(z=[0.25, 0.75], output=[19, 32], output_type="poisson")
    fall = stats.binom.logpmf(19, 51, 19 / 51) - stats.binom.logpmf(19, 51, 0.25)
    assert 1.85 < fall < stats.chi2.ppf(0.95, 1) / 2
    assert qc.fit(WORKER, "r_z.end", data).intervals["r_z.end"][1] == np.inf


def ordinary_sheet(seed):
    generator = np.random.default_rng(seed)
    z = generator.beta(2, 1.5, 30)
    return Colonies(
        workers=25,
        sterile_workers=generator.binomial(25, z),
        males=20,
        queen_sons=generator.binomial(20, 0.35 + 0.65 * z),
        output=generator.negative_binomial(5, 5 / (45 + 120 * z)),
    )


@pytest.mark.slow
def test_drawn_replicates_keep_to_the_profile_though_refits_run_off():
    """More than 2.5% of this sheet's refits end at the limit of the search for r_1."""
    fitted = qc.fit(WORKER, FREE, ordinary_sheet(0))
    bootstrap, (low, high) = fitted.bootstrap(199), fitted.intervals["r_z.end"]
    r1 = bootstrap.estimates["r_z.end"]
    assert (np.mean(r1 < low), np.mean(r1 > high)) == pytest.approx((0.025, 0.025), abs=0.015)
    assert fitted.verdict(bootstrap).invasion.met


@pytest.mark.slow
def test_refits_that_reach_too_far_give_way_to_the_likelihood(monkeypatch):
    fitted = qc.fit(WORKER, FREE, colonies())
    resample = Colonies.resample
    monkeypatch.setattr(Colonies, "resample", lambda *given: resample(*given) ** 3)
    bootstrap = fitted.bootstrap(199)
    assert bootstrap.method == "likelihood"
    assert np.ravel(bootstrap.band("r_z", [1])) == pytest.approx(
        fitted.intervals["r_z.end"], abs=0.02
    )


@pytest.mark.slow
def test_a_limit_of_the_search_is_not_given_as_a_bound():
    rising, falling = (
        qc.fit(WORKER, "r_z.end", Colonies(z=[0.25, 0.75], output=output, output_type="poisson"))
        for output in ([4, 30], [30, 4])
    )
    assert (rising.intervals["r_z.end"][1], falling.intervals["r_z.end"][0]) == (np.inf, 0)
    assert "r_z.end has no upper bound: its estimate is only where" in repr(rising)
    assert "r_z.end sits on its lower bound, 0, as nearly as" in repr(falling)
    up, down = rising.bootstrap(199), falling.bootstrap(199)
    assert up.band("r_z", [0, 0.01, 1])[1].tolist() == [1, np.inf, np.inf]
    assert down.band("r_z", [0, 0.5, 1])[0].tolist() == [1, 0.5, 0]
    assert rising.verdict(up).invasion.difference.high == np.inf
    assert falling.verdict(down).invasion.estimated.low == 0

    ax = qc.plots.fitted_curve(rising, "r_z", up)
    drawn = ax.collections[-1].get_paths()[0].vertices
    assert drawn[drawn[:, 0] == 1, 1].max() > ax.get_ylim()[1]
    assert "95% band, unbounded, cut off" in style.legend_entries(ax)


def test_nor_is_one_of_an_exponent_a_nuisance_or_a_shape():
    model = WORKER.replace({"p_z": Power(0.2, 1, 1), "r_z": Bernstein([1, 1, 1])})
    nuisance = [Nuisance("scatter", 0.2, 1e-9, 3.0)]
    free = ["p_z.exponent", "r_z.coefficients.1", "r_z.coefficients.2"]
    space = build_space(model, free, nuisance, {"p_z.exponent": (0, 4)}, {"r_z": "convex"})
    assert space.extent[1].tolist() == pytest.approx([4, 5000.5, 1e4, 3])
    assert space.ends.T.tolist() == [[0, 4], [0, np.inf], [0, np.inf], [0, np.inf]]
    # A height that has grown with one at its limit has no bound either.
    points = np.array([[4, 3000, 1e4, 3], [4, 2, 1e4, 3], [4, 3000, 9000, 3]])
    assert space.unbounded(points).tolist() == [[0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 0, 0]]


def test_a_fit_that_did_not_converge_has_no_verdict_and_says_so_in_every_panel():
    sound = qc.fit(WORKER, FREE, colonies(r_z=lambda z: 1 + 2 * z))
    failed = dataclasses.replace(sound, status=qc.Status.NOT_CONVERGED)
    for fitted, has_failed in ((sound, False), (failed, True)):
        bootstrap = fitted.bootstrap(199)
        verdict = fitted.verdict(bootstrap)
        axes = [
            qc.plots.fitted_curve(fitted, "r_z", bootstrap),
            qc.plots.fitted_residuals(fitted, "output"),
            qc.plots.fitted_verdict(verdict),
        ]
        words = [repr(fitted).splitlines()[0], repr(bootstrap), repr(verdict)]
        assert {"FAILED" in text for text in words + [ax.get_title() for ax in axes]} == {
            has_failed
        }
        assert verdict.decided == ("FIXATION" in "".join(words)) == (not has_failed)


def test_only_small_samples_are_tempered():
    assert small_sample_weight(80, 2) == 1
    fall = 5 * np.log1p(stats.t.ppf(0.975, 3) ** 2 / 3)
    assert small_sample_weight(5, 2) * fall == pytest.approx(stats.chi2.ppf(0.95, 1))


@pytest.mark.slow
def test_a_short_series_gets_students_interval():
    """With little noise the model is linear in r_mut, and its slope comes from differences."""
    times = np.array([5.0, 10, 15, 20, 25])

    def run(r_mut):
        return np.asarray(qc.simulate(QUEEN.replace({"r_mut": r_mut}), times, 0.1).allele_frequency)

    observed = run(0.95) + 1e-3 * np.array([1.0, -0.5, 0.3, -1.2, 0.6])
    fitted = qc.fit(QUEEN, "r_mut", Series(times, allele_frequency=observed, start=0.1))
    best = fitted.estimates["r_mut"]
    slope, misses = (run(best + 1e-3) - run(best - 1e-3)) / 2e-3, observed - run(best)
    half = stats.t.ppf(0.975, 4) * np.sqrt(misses @ misses / 4 / (slope @ slope))
    assert np.subtract(fitted.intervals["r_mut"], best) == pytest.approx([-half, half], rel=0.01)
    assert fitted.residuals.residual.tolist() == pytest.approx(
        misses / np.sqrt(np.mean(misses**2)), abs=1e-3
    )

    verdict = fitted.verdict(fitted.bootstrap(200))
    assert verdict.invasion.needed.value == pytest.approx(theory.condition_1(QUEEN.p, QUEEN.p_mut))
    assert verdict.invasion.estimated[1:] == pytest.approx(
        (best - half, best + half), abs=0.1 * half
    )


@pytest.mark.slow
def test_no_share_is_printed_as_certain_and_few_replicates_decide_nothing():
    fitted = qc.fit(WORKER, FREE, colonies(r_z=lambda z: 1 + 2 * z))
    assert "FIXATION over 99.5%" in repr(fitted.bootstrap(200))
    few = fitted.bootstrap(10)
    assert "too few replicates" in repr(few)
    assert not fitted.verdict(few).decided


def test_colonies_that_differ_more_than_the_model_allows_widen_the_band():
    sons = stats.betabinom.rvs(20, 3 * (0.3 + 0.7 * Z), 3 * 0.7 * (1 - Z), random_state=0)
    fitted = qc.fit(WORKER, FREE, colonies(queen_sons=sons))
    width = np.ptp(fitted.bootstrap(200).band("p_z", [0]))
    assert width > 1.8 * np.ptp(fitted.intervals["p_z.start"])
    assert "scatter too widely" in fitted.warnings[0]
    assert "or overdispersed" in fitted.warnings[0]


@pytest.mark.slow
def test_a_wrong_shape_and_a_wrong_row_are_each_named():
    assert qc.fit(WORKER, FREE, colonies()).fits_well
    humped = qc.fit(WORKER, FREE, colonies(r_z=lambda z: 1 + 2 * z * (1 - z)))
    assert "does not fit output" in humped.warnings[0]
    assert "a pattern in z" in humped.warnings[0]
    assert "do not rely on this" in repr(humped.verdict(humped.bootstrap(50)))

    sons = colonies().queen_sons.copy()
    sons[70] = 2
    slip = qc.fit(WORKER, FREE, colonies(queen_sons=sons, places=[f"nest {i}" for i in range(80)]))
    assert (
        f"The worst are nest 70 (2, expected {20 * slip.model.p_z(Z[70]):.4g})" in slip.warnings[0]
    )
    legend = qc.plots.fitted_residuals(slip, "queen_sons").get_legend()
    assert legend.get_texts()[1].get_text() == "nest 70"


@pytest.mark.parametrize(
    "law",
    [stats.norm(), stats.poisson(0.05), stats.binom(20, 0.5)],
    ids=["normal", "rare", "binomial"],
)
def test_the_check_seldom_faults_a_right_model(law):
    step = 0 if law.dist.name == "norm" else 1
    x, places = np.arange(200.0), [""] * 200
    checks = [
        Residuals("y", "x", x, places, y, 0 * y, law.cdf(y), law.sf(y - step), "")
        for y in law.rvs((200, 200), random_state=0)
    ]
    assert np.mean([check.p_value() < 0.05 for check in checks]) <= 0.06
    assert np.mean([check.scores() for check in checks]) == pytest.approx(0, abs=0.012)


@pytest.mark.parametrize(("r1", "word"), [(3, "FIXATION"), (0.8, "LOSS"), (1.33, "undecided")])
@pytest.mark.slow
def test_the_verdict_gives_the_efficiency_needed_and_the_difference(r1, word):
    fitted = qc.fit(WORKER, FREE, colonies(r_z=lambda z: 1 + (r1 - 1) * z))
    bootstrap = fitted.bootstrap(199)
    verdict = fitted.verdict(bootstrap)
    assert f"Verdict: {word}." in repr(verdict)
    p0s, r1s = (bootstrap.estimates[name] for name in FREE)
    for requirement, condition in [
        (verdict.invasion, theory.condition_15),
        (verdict.stability, theory.condition_16),
    ]:
        needed = condition(2, fitted.estimates["p_z.start"])
        assert requirement.needed.value == pytest.approx(needed, abs=1e-9)
        assert requirement.estimated.value == pytest.approx(fitted.estimates["r_z.end"])
        fifth_from_each_end = np.sort(r1s - condition(2, p0s))[[4, -5]]
        assert requirement.difference[1:] == pytest.approx(fifth_from_each_end, abs=1e-9)
    ax = qc.plots.fitted_verdict(verdict)
    assert ax.get_title() == f"verdict: {word.lower()}\n$n$ = 2, recessive"
    assert tuple(ax.lines[0].get_xdata()) == verdict.invasion.difference[1:]


def test_an_efficiency_that_may_be_near_zero_is_still_a_loss():
    fitted = qc.fit(WORKER, FREE, colonies(r_z=lambda z: 1 - z))
    verdict = fitted.verdict(fitted.bootstrap(199))
    assert verdict.stability.estimated.low < 1e-3
    assert (verdict.invasion.met, verdict.stability.met) == (False, False)


@pytest.mark.slow
def test_a_verdict_for_another_n_and_any_shape():
    model = dataclasses.replace(WORKER, r_z=Bernstein([2, 2, 2]))
    fitted = qc.fit(model, "r_z", colonies())
    verdict = fitted.verdict(fitted.bootstrap(50), n=1)
    tilt = np.log(verdict.invasion.needed.value / verdict.invasion.estimated.value)
    at_threshold = lambda z: fitted.model.r_z(z) * np.exp(tilt * z)  # noqa: E731
    assert theory.condition_12(1, Linear(0.2, 1), at_threshold) == pytest.approx(0, abs=1e-9)
    assert "p_z was held fixed" in repr(verdict)
    with pytest.raises(qc.InputError, match="this fit's bootstrap"):
        fitted.verdict(1)
