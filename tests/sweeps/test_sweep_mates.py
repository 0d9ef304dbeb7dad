"""Sweeps over the number of mates, in groups and with progress."""

import numpy as np
import pytest
from reference import WORKER

import qcjax as qc
from qcjax.curves import Power
from qcjax.designs import Draws, Table, Uniform
from qcjax.sweeps import job, work
from qcjax.sweeps.factors import read_design
from qcjax.sweeps.job import Mates, group_of, in_groups


@pytest.mark.parametrize(
    ("design", "groups"),
    [
        ({"n": [50, 1, 3, 2]}, [Mates(3), Mates(50, True)]),
        ({"n": [3, 3.2, 10, 10.5, 200]}, [Mates(3, True), Mates(10), Mates(11), Mates(200, True)]),
        (Draws({"n": Uniform(1, 12)}, 50), [Mates(3), Mates(10), Mates(12)]),
    ],
)
def test_each_point_is_in_the_smallest_group_that_holds_it(design, groups):
    (factor,) = read_design(design)
    assert in_groups(factor) == groups
    n, sizes = factor.values()["n"], np.array([0, *(group.most for group in groups)])
    index = group_of(n, groups)
    assert ((sizes[index] < n) & (n <= sizes[index + 1])).all()


@pytest.mark.slow
def test_groups_give_what_single_calls_give(monkeypatch):
    monkeypatch.setattr(job, "FEWEST_POINTS_TO_GROUP", 1)
    points = {"n": [50, 1, 2.5, 50, 3, 1], "r_z.end": np.linspace(1.5, 2, 6)}
    model = WORKER.replace({"r_z": Power(1, 1.5, 1.2)})
    result = qc.sweep(qc.simulate, model, Table(points), times=[40], start=0.1, fast_kernels=True)
    for found, *values in zip(result.mean_p.values, *points.values(), strict=True):
        alone = qc.simulate(model.replace(dict(zip(points, values, strict=True))), [40], 0.1)
        assert found[0] == pytest.approx(float(alone.mean_p[0]), abs=1e-7)


def test_progress_is_shown_within_a_chunk(monkeypatch):
    shown = []
    monkeypatch.setattr(
        work.Progress, "update", lambda self, task, completed: shown.append(completed)
    )
    design = {"p_z.start": np.linspace(0, 1, 23), "r_z.end": np.linspace(0.8, 1.6, 19)}
    qc.sweep(qc.simulate, WORKER, design, times=[20, 200], start=0.1, chunk_size=1000)
    assert shown == sorted(shown)
    assert 0 < min(filter(None, shown)) < shown[-1] == 23 * 19
