"""The sweeps whose stores are kept here, as qcjax 0.1.0 wrote them, finished and not.

With that release on the path, `python tests/stores/released.py` writes those that are missing.
"""

import contextlib
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np

import qcjax as qc
from qcjax.designs import Draws, Table, Uniform
from qcjax.sweeps.work import Work

HERE = Path(__file__).parent
MODEL = qc.QueenControl(n=1, dominance=1, p=0.5, p_mut=1, r=1, r_mut=0.9)


def measures(model):
    return {
        "twice": 2 * model.p,
        "high": model.p > 0.5,
        "tenths": jnp.floor(10 * model.p).astype(int),
        "sign": jnp.sign(model.p - 0.5).astype(jnp.int8),
    }


def means(model):
    return {"twice": 2 * model.p, "nothing": jnp.nan * model.p, "status": jnp.int8(0)}


# Each has three or four chunks. Some of the draws are not valid models.
SWEEPS = {
    "grid": {"function": measures, "design": {"p": np.geomspace(0.01, 1, 66)}, "chunk_size": 22},
    "draws": {
        "function": measures,
        "design": [Draws({"p": Uniform(0, 1.5)}, 12), Table({"r": [1, 2], "r_mut": [2, 3]})],
        "chunk_size": 8,
    },
    "summary": {
        "function": means,
        "design": {"r": [1, 2], "p": np.linspace(0, 1, 9)},
        "summarise": ["r"],
        "chunk_size": 5,
    },
}


def dying_allele(model):
    return jnp.log(qc.simulate(model, [100], 0.1).allele_frequency[0])


def sweep_of_trajectories(store=None):
    return qc.sweep(dying_allele, MODEL, {"r_mut": [0.7, 0.75, 0.8]}, store=store, chunk_size=1)


def sweep(kind, store=None, **changes):
    return qc.sweep(model=MODEL, store=store, **SWEEPS[kind] | changes)


@contextlib.contextmanager
def interrupted(skipped=lambda index: index >= 2):
    """The sweep within gets Ctrl-C in place of these chunks."""
    real = Work.do

    def do(work, task, evaluate):
        if skipped(task[0]):
            raise KeyboardInterrupt
        return real(work, task, evaluate)

    with mock.patch.object(Work, "do", do), contextlib.suppress(KeyboardInterrupt):
        yield


if __name__ == "__main__":
    for kind in SWEEPS:
        if not (store := HERE / f"{kind}_finished.zarr").exists():
            sweep(kind, store)
        if not (store := HERE / f"{kind}_unfinished.zarr").exists():
            with interrupted():
                sweep(kind, store)
    if not (store := HERE / "trajectories_unfinished.zarr").exists():
        with interrupted():
            sweep_of_trajectories(store)
