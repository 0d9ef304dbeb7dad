"""Polynomial curves give the kernels a table for a few mates, whatever the number."""

import jax
import numpy as np
import pytest
from reference import WORKER
from scipy.stats import binom

import qcjax as qc
from qcjax.compiling.settings import Settings
from qcjax.curves import Bernstein, Linear, Power
from qcjax.kernels.polynomials import Dense, reduced_mates
from qcjax.models.table import tabulate

BEE = WORKER.replace({"n": 20})


class OwnLine(Linear):
    def __call__(self, z):
        return super().__call__(z**0.5)


class OwnSterility(qc.WorkerSterility):
    pass


@pytest.mark.parametrize(
    ("model", "mates"),
    [
        (BEE, 2),
        (qc.WorkerPolicing(n=200, p_z=Linear(0.2, 0.9), r_z=1, dominance=1), 3),
        (BEE.replace({"p_z": Bernstein([0.2, 0.3, 1]), "r_z": Bernstein([1, 2, 1, 2])}), 5),
        (BEE.replace({"r_z": Bernstein(np.linspace(1, 2, 16))}), None),
        (WORKER, None),
        # These are straight too, but only their values say so.
        (BEE.replace({"r_z": Power(1, 2, 1)}), None),
        (BEE.replace({"r_z": lambda z: 1 + z}), None),
        (BEE.replace({"r_z": OwnLine(1, 2)}), None),
        (OwnSterility(n=20, p_z=BEE.p_z, r_z=BEE.r_z, dominance=0), None),
    ],
)
def test_only_built_in_polynomials_are_reduced(model, mates):
    assert reduced_mates(model, Settings()) == mates


@pytest.mark.parametrize("kind", [qc.WorkerSterility, qc.WorkerResistance, qc.WorkerPolicing])
def test_the_means_are_those_of_the_whole_table_however_rare_an_allele_is(kind):
    generator = np.random.default_rng(len(kind.__name__))
    uniform = generator.uniform

    @jax.jit
    def tables(model):
        whole = tabulate(
            model, lambda c: [c.gynes * (1 - c.mates), c.gynes * c.mates, c.brood.a, c.p]
        )
        return Dense.of(model, Settings()).coefficients, whole

    for n in (1, 1.3, 2, 4.5, 13, 29.7, 30):
        levels = generator.choice([0, 1, uniform(), uniform()], 3)
        reduced, whole = tables(
            kind(
                n=n,
                max_n=30,
                p_z=Bernstein([*uniform(size=3), uniform() if kind is qc.WorkerPolicing else 1]),
                r_z=Bernstein(uniform(0.5, 2, 4)),
                **dict(zip(["dominance", "z_resident", "z_mutant"], levels, strict=True)),
            )
        )
        counts = np.arange(reduced.shape[-1])
        assert len(counts) < 9
        for y in (1e-200, 1e-9, 0.01, 0.5, 0.9):
            found = np.asarray(reduced) @ (y**counts * (1 - y) ** counts[::-1])
            expected = np.asarray(whole) @ binom.pmf(np.arange(31), 30, y)
            np.testing.assert_allclose(found, expected, 1e-12, 1e-13 * y, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [["p_z.start", "r_z.end", "n", "dominance", "z_resident", "z_mutant"], ["p_z.end"]],
    ids=["reduced", "by the end of p_z, which leaves no polynomial"],
)
def test_gradients_are_those_of_the_plain_engine(names):
    def gradient(model, start):
        def log_frequency(values):
            run = qc.simulate(model.replace(values), [30], start, tolerance=1e-11)
            return jax.numpy.log(run.allele_frequency[0])

        return {"by": jax.grad(log_frequency)({name: model.parameters[name] for name in names})}

    uniform = np.random.default_rng(0).uniform
    points = {name: uniform(0.1, 0.9, 12) for name in ("dominance", "z_resident", "z_mutant")}
    points |= {"start": 10 ** uniform(-12, 0, 12), "n": uniform(1, 4, 12)}
    fast, plain = (
        qc.sweep(gradient, BEE, qc.designs.Table(points), fast_kernels=choice)
        for choice in (True, False)
    )
    assert not fast.status.any()
    for name in names:
        assert abs(plain[f"by.{name}"]).max() > 1e-3
        np.testing.assert_allclose(
            fast[f"by.{name}"], plain[f"by.{name}"], 1e-6, 1e-8, equal_nan=False
        )
