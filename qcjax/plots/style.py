"""Colours, symbols and legends that all pictures share."""

import re
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes

from qcjax.core.describe import goes_unsaid
from qcjax.core.roles import DOMINANCE_WORDS, RANGES, is_dominance
from qcjax.models.alleles import WorkerModel

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
ORANGE, SKY, GREEN, YELLOW = "#E69F00", "#56B4E9", "#009E73", "#F0E442"
BLUE, VERMILION, PURPLE, GREY = "#0072B2", "#D55E00", "#CC79A7", "#999999"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, YELLOW, GREY)
DOTS: dict[str, Any] = {"color": "0.25", "alpha": 0.55, "linewidths": 0, "zorder": 3}

CODE_COLOURS = {
    **dict.fromkeys(["LOSS", "LOST", "CONTROL_FAILS"], ORANGE),
    **dict.fromkeys(["COEXISTENCE", "MIXED", "COERCIVE", "NO_STERILITY"], GREEN),
    **dict.fromkeys(["FIXATION", "FIXED", "HONEST_SIGNAL", "STERILITY"], SKY),
    **dict.fromkeys(["BISTABLE", "RESISTANCE_BISTABLE", "STERILITY_BISTABLE"], YELLOW),
    **dict.fromkeys(["RESISTANCE_MIXED", "STERILITY_MIXED"], BLUE),
    **dict.fromkeys(["UNKNOWN", "UNFINISHED"], "#FFFFFF"),
    **dict.fromkeys(["CONTROL_MIXED", "WIDENING"], VERMILION),
    "CYCLE": PURPLE,
    "NEUTRAL": GREY,
}

_LABELS = {
    "n": ("mates", "$n$"),
    "dominance": ("dominance", "$h$"),
    "control_dominance": ("dominance of control", "$h_c$"),
    "worker_dominance": ("dominance of the workers' allele", "$h_w$"),
    "control_cost": ("", "cost of control"),
    "worker_cost": ("", "cost of the workers' allele"),
    "recombination": ("", "recombination"),
    "p": ("queen's share of males", "$p$"),
    "p_mut": ("mutant queen's share of males", "$p'$"),
    "r": ("efficiency", "$r$"),
    "r_mut": ("efficiency under control", "$r'$"),
    "p_z": ("queen's share of males", "$p_z$"),
    "r_z": ("efficiency", "$r_z$"),
    "p_z_mut": ("queen's share of males under control", "$p'_z$"),
    "r_z_mut": ("efficiency under control", "$r'_z$"),
    "p_z.start": ("queen's share of males", "$p_0$"),
    "p_z.end": ("queen's share of males", "$p_1$"),
    "r_z.start": ("efficiency", "$r_0$"),
    "r_z.end": ("efficiency", "$r_1$"),
    "p_z.K": ("", "$K$"),
    "z": ("level of the trait", "$z$"),
    "z_resident": ("resident's level", "$z_A$"),
    "z_mutant": ("mutant's level", "$z_a$"),
    "p_z.exponent": ("", "exponent of $p_z$"),
    "r_z.exponent": ("", "exponent of $r_z$"),
    "mean_p": ("queen's share of males", r"$\bar{p}$"),
    "mean_r": ("mean efficiency", r"$\bar{r}$"),
    "allele_frequency": ("", "mutant allele frequency"),
    "control_frequency": ("", "frequency of control"),
    "worker_frequency": ("", "frequency of the workers' allele"),
    "control_ending": ("", "the control allele"),
    "worker_ending": ("", "the workers' allele"),
    "linkage": ("linkage disequilibrium", "$D$"),
    "start": ("", "starting frequency"),
    "invasion": ("", "invasion margin"),
    "stability": ("", "stability margin"),
    "generations": ("", "time in generations"),
    "paper": ("time", "$t$"),
}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def symbol(name: Any) -> str:
    """The paper's symbol for a name, or the name itself as plain text."""
    return _LABELS[name][1] if name in _LABELS else as_text(name)


def label(name: Any, meaning: str | None = None) -> str:
    """What a name means, and its symbol.

    `meaning` is a parameter's declared label, which wins over the paper's words, or else its role.
    """
    said, sign = _LABELS.get(name, (as_text(meaning or ""), as_text(name)))
    if meaning and meaning not in RANGES:
        said, sign = as_text(meaning), sign if sign.startswith("$") else as_text(name)
    return f"{said}, {sign}" if said else sign


def as_text(text: Any) -> str:
    """A user's text, which matplotlib must not take for mathematics or for a hidden label."""
    return re.sub(r"^_", " _", str(text).replace("$", r"\$"))


def words(code: str) -> str:
    return as_text(code.lower().replace("_", " "))


def model_words(model: Any) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(model).__name__).lower()


def model_title(model: Any, varying: Iterable[str] = ()) -> str:
    levels = [name for name in model._implied if not goes_unsaid(model, name)]
    fixed = [name for name in ("n", *model._dominances, *levels) if name not in varying]
    settings = (setting(name, model.parameters[name]) for name in fixed)
    return ", ".join([model_words(model).capitalize(), *settings])


def value_words(name: Any, value: float) -> str:
    named = {number: word for word, number in DOMINANCE_WORDS.items()}
    return named[value] if is_dominance(name) and value in named else f"{value:.4g}"


def setting(name: Any, value: float) -> str:
    """As in "n = 2", or "recessive"."""
    said = value_words(name, value)
    return said if name == "dominance" and said.isalpha() else f"{symbol(name)} = {value:g}"


def level_label(model: Any) -> str:
    """What z counts in this model."""
    if not isinstance(model, WorkerModel) and not model._z_is_sterile:
        return "share of workers with the trait, $z$"
    return f"{'sterile' if model._z_is_sterile else 'policing'} fraction of workers, $z$"


def legend_entries(ax: Axes) -> dict[str, Any]:
    legend = ax.get_legend()
    pairs = [] if legend is None else zip(legend.get_texts(), legend.legend_handles, strict=True)
    return {text.get_text(): handle for text, handle in pairs}


def add_to_legend(ax: Axes, handles: Iterable[Any], loc: Any = "best") -> None:
    """Extend the legend, so that a map and the curves drawn over it share one."""
    if entries := legend_entries(ax) | {handle.get_label(): handle for handle in handles}:
        ax.legend(entries.values(), entries.keys(), loc=loc, fontsize="small", framealpha=0.9)
