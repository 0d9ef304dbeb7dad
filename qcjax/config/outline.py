"""What a config may name, known without importing it. The tests hold this to the real things."""

from typing import NamedTuple

from qcjax.core.roles import Declaration, of_role
from qcjax.core.words import ALLELES, CLOCKS, LOCI, PRECISIONS

SHARE, EFFICIENCY, HEIGHT, NUMBER = map(of_role, ("share", "efficiency", "height", "number"))


class Keys(NamedTuple):
    """The keys of one kind of table, with the range of each that is a number."""

    required: dict[str, Declaration | None]
    optional: dict[str, Declaration | None]

    @property
    def all(self) -> dict[str, Declaration | None]:
        return self.required | self.optional


class Function(NamedTuple):
    """A function to sweep: the kinds of model that it takes, its options, and its results."""

    models: tuple[str, ...]
    keys: Keys
    variables: list[str]


def _keys(required: str = "", optional: str = "", **ranges: Declaration) -> Keys:
    known = _USUAL | ranges
    return Keys(*({k: known.get(k) for k in names.split()} for names in (required, optional)))


def _function(models: tuple[str, ...], keys: Keys, variables: str) -> Function:
    return Function(models, keys, [*variables.split(), "status"])


_USUAL = {"n": of_role("count"), "exponent": of_role("exponent"), "K": of_role("ratio")}
_USUAL |= dict.fromkeys(["r", "r_mut", "r_z", "r_z_mut"], EFFICIENCY)
_USUAL |= dict.fromkeys(["p", "p_mut", "p_z", "p_z_mut", "z", "z_resident", "z_mutant"], SHARE)
_USUAL |= dict.fromkeys(["dominance", "control_dominance", "worker_dominance", "start"], SHARE)
_USUAL |= dict.fromkeys(["control_cost", "worker_cost"], SHARE)
_USUAL |= {"recombination": SHARE._replace(high=0.5), "tolerance": EFFICIENCY}
_USUAL |= dict.fromkeys(["allele_frequency", "mean_p", "other", "queen_dominance"], SHARE)
_USUAL |= {"times": of_role("ratio"), "clearance": EFFICIENCY}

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
WORKERS = ("worker_sterility", "worker_resistance", "worker_policing")
ONE_LOCUS = ("queen_control", *WORKERS)
TWO_LOCI = ("control_and_resistance", "control_and_sterility")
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
LISTS = ("z", "values", "coefficients")
OUTCOMES = {
    "equilibrium_at": _keys("", "allele_frequency mean_p stable n"),
    "evolves_to": _keys("z", "start n"),
    "in_regime": _keys("regime", "n clearance"),
    "invades": _keys("", "holds n clearance"),
    "stable": _keys("", "holds n clearance"),
    "threshold_at": _keys("criterion parameter value", "n"),
}
_MEANS, _TWO = "mean_p mean_r", "control_frequency worker_frequency"
_SWINGS = "period control_low control_high worker_low worker_high"
FUNCTIONS = {
    "classify": _function(ONE_LOCUS, _keys(), "invasion stability regime"),
    "simulate": _function(
        (*MODELS,),
        _keys("times", "start clock colonies tolerance max_steps solver adjoint"),
        f"allele_frequency {_TWO} linkage {_MEANS} colonies",
    ),
    "outcome": _function(ONE_LOCUS, _keys("", "start"), f"allele_frequency {_MEANS} ending"),
    "equilibria": _function(ONE_LOCUS, _keys(), f"allele_frequency {_MEANS} stable count"),
    "threshold": _function((*MODELS,), _keys("criterion parameter bracket", "samples"), "value"),
    "critical_start": _function(ONE_LOCUS, _keys(), "value"),
    "resistance_verdict": _function(
        ("worker_resistance",), _keys("", "queen_dominance"), "verdict"
    ),
    "sterility_verdict": _function(
        ("worker_sterility",), _keys("p r", "queen_dominance"), "verdict"
    ),
    "selection_gradient": _function(WORKERS, _keys("z"), "value"),
    "singular_strategies": _function(WORKERS, _keys(), "z attracting uninvadable count"),
    "evolve": _function(WORKERS, _keys("", "start"), "z p r"),
    "growth_rate": _function(TWO_LOCI, _keys("locus", "other rare"), "value order other_frequency"),
    "long_run": _function(
        TWO_LOCI,
        _keys("", "start max_steps"),
        f"control_ending worker_ending {_TWO} {_MEANS} {_SWINGS}",
    ),
}
MARGINS = ("invasion", "stability")
# By the number of loci.
CRITERIA = {1: (*MARGINS, "fold"), 2: ("control_invasion", "worker_invasion")}
# Keys whose value is one of a few words.
WORDS = {
    "clock": CLOCKS,
    "locus": LOCI,
    "precision": PRECISIONS,
    "rare": ALLELES,
    "regime": ("loss", "coexistence", "bistable", "fixation"),
}
# Keys whose value is a whole number, with its least.
COUNTS = {"chunk_size": 1, "max_steps": 1, "resolution": 2, "samples": 2, "seed": 0, "starts": 1}
SWITCHES = ("holds", "stable")
