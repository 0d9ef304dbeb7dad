"""What a config may name, known without importing it. The tests hold this to the real things."""

from typing import NamedTuple

from qcjax.core.roles import Declaration, of_role

SHARE, EFFICIENCY, HEIGHT, NUMBER = map(of_role, ("share", "efficiency", "height", "number"))


class Keys(NamedTuple):
    """The keys of one kind of table, with the range of each that is a number."""

    required: dict[str, Declaration | None]
    optional: dict[str, Declaration | None]

    @property
    def all(self) -> dict[str, Declaration | None]:
        return self.required | self.optional


def _keys(required: str = "", optional: str = "", **ranges: Declaration) -> Keys:
    known = _USUAL | ranges
    return Keys(*({k: known.get(k) for k in names.split()} for names in (required, optional)))


_USUAL = {"n": of_role("count"), "exponent": of_role("exponent"), "K": of_role("ratio")}
_USUAL |= dict.fromkeys(["r", "r_mut", "r_z", "r_z_mut"], EFFICIENCY)
_USUAL |= dict.fromkeys(["p", "p_mut", "p_z", "p_z_mut", "z", "z_resident", "z_mutant"], SHARE)
_USUAL |= dict.fromkeys(["dominance", "control_dominance", "worker_dominance", "start"], SHARE)
_USUAL |= dict.fromkeys(["control_cost", "worker_cost"], SHARE)
_USUAL |= {"recombination": SHARE._replace(high=0.5), "tolerance": EFFICIENCY}
_USUAL |= {"times": of_role("ratio"), "correlation": Declaration(low=-1, high=1)}

_WORKERS = _keys("n dominance p_z r_z", "z_resident z_mutant")
_LOCI = "control_dominance worker_dominance recombination"
MODELS = {
    "queen_control": _keys("n dominance p r p_mut r_mut"),
    "worker_sterility": _WORKERS,
    "worker_resistance": _WORKERS,
    "worker_policing": _WORKERS,
    "control_and_resistance": _keys("n p_z r_z", f"{_LOCI} control_cost worker_cost"),
    "control_and_sterility": _keys("n p_z r_z p_z_mut r_z_mut", _LOCI),
}
# In these, p_z need not end at 1.
WITHOUT_STERILITY = ("queen_control", "worker_policing")
CURVE_NAMES = ("p_z", "r_z", "p_z_mut", "r_z_mut")
CURVES = {
    "linear": _keys("start end", start=HEIGHT, end=HEIGHT),
    "power": _keys("start end exponent", start=HEIGHT, end=HEIGHT),
    "points": _keys("z values", values=HEIGHT),
    "bernstein": _keys("coefficients", coefficients=HEIGHT),
    "competition": _keys("K"),
}
DISTRIBUTIONS = {
    "uniform": _keys("low high", low=NUMBER, high=NUMBER),
    "log_uniform": _keys("low high", low=EFFICIENCY, high=EFFICIENCY),
    "normal": _keys("mean sd", mean=NUMBER, sd=EFFICIENCY),
    "correlated_normal": _keys("mean sd correlation", mean=NUMBER, sd=EFFICIENCY),
}
OUTCOMES = {
    "equilibrium_at": _keys("", "allele_frequency mean_p stable n"),
    "evolves_to": _keys("z", "start n"),
    "in_regime": _keys("regime", "n clearance"),
    "invades": _keys("", "holds n clearance"),
    "stable": _keys("", "holds n clearance"),
    "threshold_at": _keys("criterion parameter value", "n"),
}
FUNCTIONS = {
    "classify": _keys(),
    "simulate": _keys("times", "start clock colonies tolerance max_steps solver adjoint"),
    "outcome": _keys("", "start"),
    "equilibria": _keys(),
    "threshold": _keys("criterion parameter bracket", "samples"),
    "critical_start": _keys(),
    "resistance_verdict": _keys("", "queen_dominance"),
    "sterility_verdict": _keys("p r", "queen_dominance"),
    "selection_gradient": _keys("z"),
    "singular_strategies": _keys(),
    "evolve": _keys("", "start"),
    "growth_rate": _keys("locus", "other rare"),
    "long_run": _keys("", "start max_steps"),
}
# Keys whose value is one of a few words.
WORDS = {
    "clock": ("generations", "paper"),
    "criterion": ("invasion", "stability", "fold", "control_invasion", "worker_invasion"),
    "method": ("random", "sobol"),
    "precision": ("float64", "float32"),
}
