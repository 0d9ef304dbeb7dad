"""49 models solved by a separate, slow implementation.

Regimes, thresholds and equilibria come from 70-digit arithmetic, and trajectories from SciPy at
rtol 1e-12. Mixed equilibria were sought at drone frequencies from 1.2e-4 to 1 - 1.2e-4.
"""

import dataclasses
import json
from pathlib import Path

import jax

import qcjax as qc
from qcjax.curves import Bernstein, Linear, Points, Power

CASES = json.loads(Path(__file__).with_name("reference_cases.json").read_text())
MODELS = {
    "queen_control": qc.QueenControl,
    "worker_sterility": qc.WorkerSterility,
    "worker_resistance": qc.WorkerResistance,
    "worker_policing": qc.WorkerPolicing,
    "worker_sex_allocation": qc.WorkerSexAllocation,
    "queen_sex_allocation": qc.QueenSexAllocation,
}


def model_of(case):
    settings = dict(case["case"])
    for name in {"p_z", "r_z", "f_z"} & settings.keys():
        keys = settings[name]
        kind = Points if "z" in keys else Bernstein if "coefficients" in keys else Power
        settings[name] = kind(**keys)
    return MODELS[settings.pop("model")](**settings)


def with_traced_n(verb):
    """The verb compiled once for each class of model, for any dominance and up to 10 mates."""
    compiled = jax.jit(verb)
    return lambda model, *args: compiled(dataclasses.replace(model, max_n=10), *args)


def random_model(generator, kind):
    """A model with random curves, dominance and mating number."""
    uniform = generator.uniform
    n = generator.choice([1, 2, 3, 5, uniform(1, 10)])
    common = {"n": n, "dominance": generator.choice([0, 1, uniform(0.1, 0.9)])}
    if kind is qc.QueenControl:
        return kind(**common, p=uniform(), r=1, p_mut=uniform(), r_mut=uniform(0.8, 1.2))
    policing = kind is qc.WorkerPolicing
    p_z = Power(uniform(0, 0.9), uniform() if policing else 1, uniform(0.5, 2.5))
    r_z = Power(1, uniform(0.9, 1.1) if policing else uniform(1, 1.8), uniform(0.5, 2.5))
    return kind(**common, p_z=p_z, r_z=r_z)


QUEEN = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.9, dominance="dominant")
WORKER = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="recessive")
# Both pure states say loss, yet one of two mixed states is stable.
HIDDEN = model_of(CASES[6])
