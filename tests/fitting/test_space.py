"""Every allele, shape and start can be fitted. All data are synthetic."""

import dataclasses

import numpy as np
import pytest
from reference import WORKER
from scipy import integrate, optimize, stats

import qcjax as qc
from qcjax import theory
from qcjax.curves import Bernstein, Curve, Linear, Points, Power
from qcjax.fitting import likelihoods
from qcjax.fitting.space import free_names
from qcjax.targets import Colonies, Series, Species, Stable, ThresholdAt

pytestmark = pytest.mark.filterwarnings("ignore::qcjax.FitWarning")

FREE = ["p_z.start", "r_z.end"]
SYNTHETIC = np.random.default_rng(7)
Z = SYNTHETIC.uniform(0, 0.95, 80)
SONS = SYNTHETIC.binomial(20, 0.3 + 0.7 * Z)
OUTPUT = SYNTHETIC.negative_binomial(30, 30 / (30 + 40 * (1 + Z)))
COLONIES = Colonies(z=Z, males=20, queen_sons=SONS, output=OUTPUT)


@pytest.fixture(scope="module")
def usual():
    return qc.fit(WORKER, FREE, COLONIES)


class Saturating(Curve):
    scale: float
    gain: float

    def __call__(self, z):
        return self.scale * (1 + self.gain * z / (1 + z))


class Helper(qc.Model):
    """Sterility with straight lines, written from scratch."""

    p: float
    benefit: float

    def phenotype(self, queen, workers):
        z = self.expression(workers)
        return qc.Phenotype(
            self.p + (1 - self.p) * z, 1 + self.benefit * z, (1, 1 - self.dominance, 0)
        )


class Renamed(qc.Model):
    """This is sterility whose curves are known only by their roles."""

    queens: Curve = qc.parameter("share")
    gain: Curve = qc.parameter("efficiency", high=50)

    def phenotype(self, queen, workers):
        z = self.expression(workers)
        return qc.Phenotype(self.queens(z), self.gain(z), (1, 1 - self.dominance, 0))


@pytest.mark.slow
def test_a_users_curves_are_known_by_their_roles(usual):
    model = Renamed(n=2, dominance=0, queens=Linear(0.5, 1), gain=Linear(1, 1.2))
    fitted = qc.fit(model, ["queens.start", "gain"], COLONIES)
    assert [*fitted.estimates.values()] == pytest.approx([*usual.estimates.values()], rel=1e-6)
    verdict = fitted.verdict(fitted.bootstrap(50))
    assert (verdict.quantity, verdict.caveats) == ("gain(1)/gain(0)", ())
    assert verdict.invasion.needed.value == pytest.approx(
        theory.condition_15(2, fitted.estimates["queens.start"])
    )
    with pytest.raises(qc.InputError, match="levels z_resident and z_mutant"):
        qc.fit(model, "gain", Species(n=[1, 2], worker_share=[0.5, 0.1]))


@pytest.mark.parametrize("start", [(0.2, 1e-4), (1, 1e-12), (0, 1e4), (1e-9, 1e9)])
@pytest.mark.slow
def test_the_answer_does_not_depend_on_the_start(usual, start):
    fitted = qc.fit(WORKER.replace(dict(zip(FREE, start, strict=True))), FREE, COLONIES)
    assert fitted.estimates == pytest.approx(usual.estimates, rel=1e-6)
    assert fitted.intervals["r_z.end"] == pytest.approx(usual.intervals["r_z.end"], rel=1e-4)
    assert fitted.intervals["r_z.end"][0] < 2 < fitted.intervals["r_z.end"][1]
    assert fitted.warnings == ()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_nor_on_the_unit_of_efficiency(usual, unit):
    fitted = qc.fit(WORKER.replace({"r_z.start": unit}), ["p_z", "r_z"], COLONIES)
    assert fitted.estimates.keys() == usual.estimates.keys()
    assert fitted.estimates["r_z.end"] / unit == pytest.approx(usual.estimates["r_z.end"], rel=1e-6)
    assert (fitted.aic, fitted.warnings) == (pytest.approx(usual.aic), ())


@pytest.mark.parametrize("benefit", [0.0, 1e-6, 500.0])
@pytest.mark.slow
def test_a_users_own_allele_fits_as_its_built_in_twin(usual, benefit):
    fitted = qc.fit(Helper(n=2, dominance=0, p=0.5, benefit=benefit), ["p", "benefit"], COLONIES)
    p0, r1 = (usual.estimates[name] for name in FREE)
    assert (fitted.estimates["p"], fitted.estimates["benefit"]) == pytest.approx(
        (p0, r1 - 1), abs=1e-6
    )
    assert fitted.intervals["p"] == pytest.approx(usual.intervals["p_z.start"], abs=1e-5)
    bootstrap = fitted.bootstrap(100)
    twin = usual.bootstrap(100).band("r_z", [1])
    assert np.ravel(bootstrap.band("r_z", [1])) == pytest.approx(np.ravel(twin), abs=0.01)
    assert "needs a margin above 0" in repr(fitted.verdict(bootstrap))
    assert qc.plots.fitted_curve(fitted, "r_z").lines[0].get_ydata()[-1] == pytest.approx(r1)


@pytest.mark.parametrize(
    ("r_z", "expected"),
    [
        (Power(1, 2, 1), ["end", "exponent"]),
        (Points([0, 0.5, 1], [1, 1, 2]), ["values.1", "values.2"]),
        (Bernstein([1, 1, 1]), ["coefficients.1", "coefficients.2"]),
        (Saturating(3, 0.5), ["gain"]),
    ],
)
def test_a_curves_name_frees_all_but_its_scale(r_z, expected):
    model = dataclasses.replace(WORKER, r_z=r_z)
    assert free_names(model, ["r_z"], {}, False) == [f"r_z.{name}" for name in expected]
    assert len(free_names(model, ["r_z"], {}, True)) == len(expected) + 1


def test_a_scale_that_is_named_or_seen_stays_free():
    assert "r_z.start" in free_names(WORKER, ["r_z", "r_z.start"], {}, False)
    assert "r_z.start" in free_names(WORKER, ["r_z"], {"r_z.start": (1, 2)}, False)
    series = {"times": [1], "allele_frequency": [0.2], "start": 0.1}
    assert [Series(**series, clock=c).sees_scale() for c in ("generations", "paper")] == [
        False,
        True,
    ]


@pytest.mark.slow
def test_resistance_has_the_same_curves_but_needs_less_efficiency(usual):
    model = qc.WorkerResistance(n=2, p_z=Linear(0.5, 1), r_z=Linear(1, 1), dominance="dominant")
    fitted = qc.fit(model, FREE, COLONIES)
    assert fitted.estimates == pytest.approx(usual.estimates, rel=1e-6)
    verdict = fitted.verdict(fitted.bootstrap(100))
    # Dominant resistance invades exactly where recessive sterility is not stable.
    assert verdict.invasion.needed.value == pytest.approx(
        theory.condition_16(2, fitted.estimates["p_z.start"])
    )
    assert (verdict.invasion.needs_more, verdict.invasion.met, verdict.regime.name) == (
        False,
        False,
        "LOSS",
    )


def test_policing_leaves_both_ends_of_p_free():
    z = np.append(Z[1:], 1.0)
    sons = np.random.default_rng(0).binomial(20, 0.3 + 0.5 * z)
    model = qc.WorkerPolicing(n=3, p_z=Linear(0.5, 0.5), r_z=Linear(1, 1), dominance="dominant")
    fitted = qc.fit(model, "p_z", Colonies(z=z, males=20, queen_sons=sons))
    expected = optimize.minimize(
        lambda p: -stats.binom.logpmf(sons, 20, p[0] + (p[1] - p[0]) * z).sum(),
        [0.3, 0.8],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-12},
    )
    assert list(fitted.estimates.values()) == pytest.approx(expected.x, abs=1e-6)
    assert sons[-1] < 20


@pytest.mark.parametrize(("holds", "start"), [(True, 1.1), (False, 1.5)])
def test_stability_is_met_at_its_threshold(holds, start):
    fitted = qc.fit(WORKER.replace({"r_z.end": start}), "r_z.end", Stable(holds))
    beyond = fitted.estimates["r_z.end"] - theory.condition_16(2, 0.2)
    assert 0 < beyond * (1 if holds else -1) < 1e-3
    assert (fitted.status, fitted.unmet) == (qc.Status.OK, ())


@pytest.mark.parametrize(
    ("shapes", "order", "signs", "parameters"),
    [
        ("decreasing", 1, [-1], 5),
        ("convex", 2, [1], 5),
        (["convex", "concave"], 2, [1, -1], 2),
    ],
    ids=["decreasing", "convex", "straight"],
)
@pytest.mark.slow
def test_shapes_give_the_constrained_best(shapes, order, signs, parameters):
    z, sons = np.linspace(0, 1, 5), np.array([80, 50, 60, 20, 30])
    model = qc.WorkerPolicing(n=3, p_z=Points(z, [0.5] * 5), r_z=Linear(1, 1), dominance=1)
    fitted = qc.fit(model, "p_z", Colonies(z=z, males=100, queen_sons=sons), shapes={"p_z": shapes})
    expected = optimize.minimize(
        lambda p: -stats.binom.logpmf(sons, 100, p).sum(),
        [0.5] * 5,
        method="SLSQP",
        bounds=[(0.01, 0.99)] * 5,
        constraints={
            "type": "ineq" if len(signs) == 1 else "eq",
            "fun": lambda p: signs[0] * np.diff(p, order),
        },
        tol=1e-12,
    )
    assert fitted.model.p_z(z) == pytest.approx(expected.x, abs=1e-5)
    assert fitted.aic == pytest.approx(2 * parameters + 2 * expected.fun, abs=1e-5)
    replicates = np.array(list(fitted.bootstrap(100).estimates.values()))
    assert all((sign * np.diff(replicates, order, axis=0) > -1e-9).all() for sign in signs)
    assert replicates.std(axis=1).min() > 0.01


@pytest.mark.slow
def test_aic_does_not_count_a_parameter_that_an_outcome_fixes():
    fitted = qc.fit(WORKER, FREE, [COLONIES, ThresholdAt("invasion", "r_z.end", 1.33)])
    p0 = fitted.estimates["p_z.start"]
    assert theory.condition_15(2, p0) == pytest.approx(1.33, abs=1e-7)
    held = qc.fit(WORKER.replace({"p_z.start": p0}), "r_z.end", COLONIES)
    assert fitted.aic == pytest.approx(held.aic, abs=1e-5)


def test_masked_values_are_missing():
    hidden = np.arange(80) % 4 == 0
    masked = Colonies(
        z=np.ma.array(Z, mask=hidden),
        output=np.ma.masked_equal(np.where(hidden[::-1], -999, OUTPUT), -999),
    )
    assert masked.output.tolist() == OUTPUT[~hidden & ~hidden[::-1]].tolist()
    values = np.ma.array([0.1, 9.0, 0.3], mask=[0, 1, 0])
    assert Series([1, 2, 3], allele_frequency=list(values), start=0.1).times.tolist() == [1, 3]
    assert Species(n=[1, 2, 3], worker_share=values).n.tolist() == [1, 3]


def test_a_continuous_output_may_hold_zeros():
    generator, mean = np.random.default_rng(0), 3 * (1 + Z)
    output = generator.gamma(generator.poisson(np.sqrt(mean)), np.sqrt(mean))

    def cost(values):
        r1, unit, dispersion = np.exp(values)
        root, parts = np.sqrt(unit * (1 + (r1 - 1) * Z)), np.arange(1, 60)[:, None]
        chances = stats.poisson(2 * root / dispersion)
        density = chances.pmf(parts) * stats.gamma.pdf(output, parts, scale=dispersion * root / 2)
        return -np.log(np.where(output == 0, chances.pmf(0), density.sum(axis=0))).sum()

    best = optimize.minimize(cost, np.log([2, 3, 2]), jac="3-point")
    fitted = qc.fit(WORKER, "r_z.end", Colonies(z=Z, output=output))
    assert np.sum(output == 0) > 5
    assert fitted.estimates["r_z.end"] == pytest.approx(np.exp(best.x[0]), abs=1e-4)
    assert (fitted.log_likelihood, fitted.fits_well) == (pytest.approx(-best.fun, abs=1e-6), True)

    r1, unit, dispersion = np.exp(best.x)
    row = np.argmax(output)
    grid = np.linspace(output[row], 200, 20_001)
    density = np.exp(likelihoods.tweedie(grid, unit * (1 + (r1 - 1) * Z[row]), dispersion))
    assert fitted.residuals.residual[row] == pytest.approx(
        stats.norm.isf(integrate.simpson(density, grid)), abs=1e-3
    )
