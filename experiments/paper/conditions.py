"""The paper's numbered conditions against thresholds that the engine finds."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import qcjax as qc
from paper.claims import Claim, agreement
from qcjax import theory
from qcjax.curves import Power

MATES = [*range(1, 11), 50]
SHARES = np.linspace(0, 0.95, 20)
# The exponents of (p_z, r_z): straight lines, and then curves.
EXPONENTS = {"p_z.exponent": [1.0, 0.95, 1.2], "r_z.exponent": [1.0, 0.9, 1.1]}

# For each allele, dominance and margin: the condition for any curves, and that for straight lines.
NUMBERS = {
    (qc.WorkerResistance, 1.0, "invasion"): (3, 6),
    (qc.WorkerResistance, 1.0, "stability"): (4, 7),
    (qc.WorkerResistance, 0.0, "invasion"): (8, 10),
    (qc.WorkerResistance, 0.0, "stability"): (9, 11),
    (qc.WorkerSterility, 0.0, "invasion"): (12, 15),
    (qc.WorkerSterility, 0.0, "stability"): (13, 16),
    (qc.WorkerSterility, 1.0, "invasion"): (17, 19),
    (qc.WorkerSterility, 1.0, "stability"): (18, 20),
}


def thresholds(model: qc.Model, parameter: str, design: dict) -> xr.Dataset:
    """The efficiencies at which each margin changes sign."""

    def both(model: qc.Model) -> dict:
        criteria = ("invasion", "stability")
        return {k: qc.threshold(model, k, parameter, (0.5, 30.0)).value for k in criteria}

    return qc.sweep(both, model, design, progress=False)


def check_all() -> list[Claim]:
    return sorted([*_queen(), *_workers()], key=lambda claim: int(claim.source.split()[1]))


def _queen() -> Iterator[Claim]:
    model = qc.QueenControl(n=1, p=0, r=1, p_mut=1, r_mut=1, dominance=1)
    found = thresholds(
        model, "r_mut", {"n": MATES, "dominance": [0, 1], "p": SHARES, "p_mut": SHARES}
    )
    for number, margin in enumerate(("invasion", "stability"), start=1):
        expected = getattr(theory, f"condition_{number}")(found.p, found.p_mut)
        yield agreement(
            f"Condition {number}", f"{margin} of queen control, for any n", found[margin] - expected
        )


def _workers() -> Iterator[Claim]:
    design = {"dominance": [0, 1], "n": MATES, "p_z.start": SHARES} | EXPONENTS
    found = {
        allele: thresholds(
            allele(n=1, dominance=0, p_z=Power(0, 1, 1), r_z=Power(1, 1, 1)), "r_z.end", design
        )
        for allele in (qc.WorkerResistance, qc.WorkerSterility)
    }
    for (allele, dominance, margin), (general, straight) in NUMBERS.items():
        r1 = found[allele][margin].sel(dominance=dominance)
        n, p0, p_exponent, r_exponent = (r1[name] for name in r1.dims)
        name = allele.__name__.removeprefix("Worker").lower()
        statement = f"{margin} of {'dominant' if dominance else 'recessive'} {name}"

        # At the engine's threshold, the two sides of the condition must be equal.
        p_z = lambda z, p0=p0, k=p_exponent: p0 + (1 - p0) * z**k  # noqa: E731
        r_z = lambda z, r1=r1, k=r_exponent: 1 + (r1 - 1) * z**k  # noqa: E731
        options = {"as_printed": True} if general in (3, 13) else {}
        gaps = getattr(theory, f"condition_{general}")(n, p_z, r_z, **options)
        yield agreement(f"Condition {general}", f"{statement}, any curves", gaps)

        lines = r1.sel(dict.fromkeys(EXPONENTS, 1.0))
        gaps = lines - getattr(theory, f"condition_{straight}")(n, p0)
        yield agreement(f"Condition {straight}", f"{statement}, straight lines", gaps)
