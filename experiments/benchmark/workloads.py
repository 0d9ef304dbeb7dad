"""The sweeps that are timed. They use only what release 0.1.0 has too."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

import qcjax as qc
from qcjax.curves import Bernstein, Linear, Power

MODEL = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="recessive")
GRID = {"p_z.start": np.linspace(0, 1, 256), "r_z.end": np.linspace(0.8, 1.6, 256)}
P0, R1 = (values.ravel() for values in np.meshgrid(*GRID.values(), indexing="ij"))
REGIME_GRID = {"p_z.start": np.linspace(0, 1, 3163), "r_z.end": np.linspace(0.8, 1.6, 3163)}
THRESHOLD_P0, BRACKET = np.linspace(0, 1, 100_000), (0.5, 4.0)


class Problem(NamedTuple):
    """Trajectories over `GRID`. The tolerance is about the loosest within the allowed error."""

    start: float
    horizon: float
    allowed_error: float
    tolerance: float
    mates: int = 2
    exponent: float = 1
    keep: str | None = None

    @property
    def model(self) -> qc.Model:
        curves = {"p_z": Power(0.2, 1, self.exponent), "r_z": Power(1, 1.5, self.exponent)}
        return MODEL.replace({"n": self.mates} | (curves if self.exponent != 1 else {}))

    @property
    def options(self) -> dict[str, Any]:
        return {"times": [self.horizon], "start": self.start, "tolerance": self.tolerance}


SHORT = Problem(start=0.1, horizon=200.0, allowed_error=1e-7, tolerance=8e-7)
LONG = Problem(start=1e-3, horizon=1e5, allowed_error=1e-6, tolerance=2e-6)
CURVED = SHORT._replace(exponent=0.7)
TEN_MATES, TWENTY_MATES = SHORT._replace(mates=10), SHORT._replace(mates=20)
CURVED_TEN, CURVED_TWENTY = CURVED._replace(mates=10), CURVED._replace(mates=20)

sweep = functools.partial(qc.sweep, progress=False)


def trajectories(problem: Problem) -> np.ndarray:
    result = sweep(qc.simulate, problem.model, GRID, keep=problem.keep, **problem.options)
    return result.allele_frequency.values.ravel()


def regimes(**options: Any) -> xr.DataArray:
    return sweep(qc.classify, MODEL, REGIME_GRID, **options).regime


def thresholds() -> np.ndarray:
    options = {"criterion": "invasion", "parameter": "r_z.end", "bracket": BRACKET}
    return sweep(qc.threshold, MODEL, {"p_z.start": THRESHOLD_P0}, **options).value.values


def final_frequency(model: qc.Model, start: float) -> jax.Array:
    return qc.simulate(model, **SHORT.options | {"start": start}).allele_frequency[0]


def with_gradient(model: qc.Model, start: float) -> Any:
    """A's result, and its gradient in p_0, r_0, r_1 and the start."""

    def at(values: dict[str, Any], start: float) -> jax.Array:
        return final_frequency(model.replace(values), start)

    values = {name: model.parameters[name] for name in ("p_z.start", "r_z.start", "r_z.end")}
    return jax.value_and_grad(at, argnums=(0, 1))(values, start)


def with_sixteen_slopes(model: qc.Model, start: float) -> Any:
    """A's result, and its gradient in the coefficients of r_z as a Bernstein curve."""

    def at(coefficients: jax.Array) -> jax.Array:
        return final_frequency(model.replace({"r_z": Bernstein(list(coefficients))}), start)

    return jax.value_and_grad(at)(model.r_z(np.linspace(0, 1, 16)))
