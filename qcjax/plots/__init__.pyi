from .boundary_panels import boundary_figure
from .branches import bifurcation
from .experiments import fitted_groups, fitted_story
from .fit_panels import fit_figure
from .fits import (
    fitted_curve,
    fitted_residuals,
    fitted_series,
    fitted_species,
    fitted_verdict,
)
from .paths import chain, frequency_plane, trajectory
from .plans import power
from .steps import evolved_level, pairwise_invasibility
from .sweep_panels import sweep_figure
from .sweeps import boundaries, hidden_states, regime_map, sweep_line, value_map

__all__ = [
    "bifurcation",
    "boundaries",
    "boundary_figure",
    "chain",
    "evolved_level",
    "fit_figure",
    "fitted_curve",
    "fitted_groups",
    "fitted_residuals",
    "fitted_series",
    "fitted_species",
    "fitted_story",
    "fitted_verdict",
    "frequency_plane",
    "hidden_states",
    "pairwise_invasibility",
    "power",
    "regime_map",
    "sweep_figure",
    "sweep_line",
    "trajectory",
    "value_map",
]
