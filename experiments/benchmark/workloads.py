"""The model and the grid of workloads A, B and E."""

from typing import Any

import jax
import numpy as np

import qcjax as qc
from qcjax.curves import Linear

MODEL = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="recessive")
GRID = {"p_z.start": np.linspace(0, 1, 256), "r_z.end": np.linspace(0.8, 1.6, 256)}
P0, R1 = (values.ravel() for values in np.meshgrid(*GRID.values(), indexing="ij"))
# The start and the horizon of A and of B, and the tolerances that give the errors they allow.
SHORT, LONG = (0.1, 200.0), (1e-3, 1e5)
TOLERANCES = {SHORT: 8e-7, LONG: 2e-6}


def final_frequency(model: qc.Model, start: float) -> jax.Array:
    return qc.simulate(model, [SHORT[1]], start, tolerance=TOLERANCES[SHORT]).allele_frequency[0]


def with_gradient(model: qc.Model, start: float) -> Any:
    """A's result, and its gradient in p_0, r_0, r_1 and the start."""

    def at(values: dict[str, Any], start: float) -> jax.Array:
        return final_frequency(model.replace(values), start)

    values = {name: model.parameters[name] for name in ("p_z.start", "r_z.start", "r_z.end")}
    return jax.value_and_grad(at, argnums=(0, 1))(values, start)
