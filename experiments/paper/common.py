"""What the figures share: their configs, and the dots of the closed forms."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qcjax as qc
from paper.claims import Claim
from qcjax.plots.style import add_to_legend

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"

Drawn = tuple[Figure, list[Claim]]


def read_config(name: str) -> dict[str, Any]:
    return tomllib.loads((CONFIGS / f"figure_{name}.toml").read_text("utf-8"))


def config_and_model(name: str) -> tuple[dict[str, Any], Any]:
    config = read_config(name)
    return config, qc.load_model(config["model"])


def with_values(table: dict[str, Any]) -> dict[str, Any]:
    """The table, with each range turned into its values."""
    ranges = {k: v for k, v in table.items() if isinstance(v, dict) and "count" in v}
    return table | {k: np.linspace(v["from"], v["to"], v["count"]) for k, v in ranges.items()}


def closed_form(ax: Axes, x: Any, y: Any) -> None:
    add_to_legend(ax, ax.plot(x, y, "o", color="black", markersize=3.5, label="closed form"))
