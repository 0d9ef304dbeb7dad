"""49 models solved by a separate, slow implementation.

Regimes, thresholds and equilibria come from 70-digit arithmetic, and trajectories from SciPy at
rtol 1e-12. Mixed equilibria were sought at drone frequencies from 1.2e-4 to 1 - 1.2e-4.
"""

import json
from pathlib import Path

import qcjax as qc
from qcjax.curves import Points, Power

CASES = json.loads(Path(__file__).with_name("reference_cases.json").read_text())
MODELS = {
    "queen_control": qc.QueenControl,
    "worker_sterility": qc.WorkerSterility,
    "worker_resistance": qc.WorkerResistance,
    "worker_policing": qc.WorkerPolicing,
}


def model_of(case):
    settings = dict(case["case"])
    for name in {"p_z", "r_z"} & settings.keys():
        settings[name] = (Points if "z" in settings[name] else Power)(**settings[name])
    return MODELS[settings.pop("model")](**settings)
