"""Figures 5 and 7: queen control evolves, and then the workers reply."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qcjax as qc
from paper.claims import Claim, agreement
from paper.common import Drawn, closed_form, config_and_model, with_values
from paper.conditions import thresholds
from qcjax import theory
from qcjax.plots import style
from qcjax.plots.figures import add_letter, legend_below, panels

V = qc.Verdict
QUEEN = qc.QueenControl(n=1, p=0, r=1, p_mut=1, r_mut=1, dominance=1)
LOWEST, HIGHEST = 0.6, 1.7


class Panel(NamedTuple):
    """Each act's two thresholds along the horizontal axis, and the paper's line for each act."""

    letter: str
    title: str
    queen: xr.Dataset
    workers: xr.Dataset
    lower_condition: xr.DataArray
    upper_condition: xr.DataArray


def figure_5() -> Drawn:
    config, model = config_and_model("5")
    found, claims = _check(
        5,
        qc.resistance_verdict,
        model,
        with_values(config["sweep"]["axes"]),
        control=lambda share: (share, 1.0),
        upper={1.0: 6, 0.0: 10},
        regions=([V.COERCIVE], [V.HONEST_SIGNAL, V.RESISTANCE_BISTABLE]),
        statement="from below: control does not fix; workers undo it; they cannot invade",
    )
    figure, axes = panels(4)
    for ax, (_, title, queen, workers, *conditions) in zip(axes, found, strict=True):
        edges = (
            LOWEST,
            queen.invasion,
            queen.stability,
            workers.invasion,
            workers.stability,
            HIGHEST,
        )
        names = V.CONTROL_FAILS, V.CONTROL_MIXED, V.COERCIVE, V.RESISTANCE_BISTABLE, V.HONEST_SIGNAL
        _bands(
            ax,
            edges,
            [name.name for name in names],
            [queen.stability, workers.invasion],
            conditions,
        )
        ax.set(title=title, xlabel=style.label("p"), ylabel=style.label("r_mut"))
    legend_below(figure, axes)
    figure.suptitle("Complete dominant control, and then resistance along straight lines; $r$ = 1")
    return figure, claims


def figure_7() -> Drawn:
    config, model = config_and_model("7")

    def with_equal_gains(model: qc.WorkerSterility) -> qc.Story:
        """The paper's one vertical axis is both r′/r, for the first act, and r*/r′."""
        return qc.sterility_verdict(model, p=config["sweep"]["options"]["p"], r=1 / model.r_z.end)

    found, claims = _check(
        7,
        with_equal_gains,
        model,
        with_values(config["sweep"]["axes"]),
        control=lambda share: (0.0, share),
        upper={0.0: 15, 1.0: 19},
        regions=([V.NO_STERILITY, V.STERILITY_BISTABLE], [V.STERILITY]),
        statement="from below: control does not fix; sterility cannot invade; it invades and holds",
    )
    return _draw_7(found), [*claims, *_claims_7(found)]


def _draw_7(found: list[Panel]) -> Figure:
    """Each act has an axis of its own."""
    figure, axes = Figure(figsize=(9.6, 9), layout="constrained"), []
    for part, panel in zip(figure.subfigures(2, 2).flat, found, strict=True):
        above, below = part.subplots(2, sharex=True, height_ratios=(3, 2))
        queen, workers = panel.queen, panel.workers
        edges = LOWEST, queen.invasion, queen.stability, 1.1
        names = ["CONTROL_FAILS", "CONTROL_MIXED", "CONTROL_FIXES"]
        _bands(below, edges, names, [queen.stability], [panel.lower_condition])
        below.set(xlabel=style.label("p_mut"), ylabel="first act, $r'/r$")
        edges = 0.95, workers.stability, workers.invasion, HIGHEST
        names = ["NO_STERILITY", "STERILITY_BISTABLE", "STERILITY"]
        _bands(above, edges, names, [workers.invasion], [panel.upper_condition])
        above.set(title=panel.title, ylabel="second act, $r^*/r'$")
        add_letter(above, panel.letter)
        axes += [below, above]
    legend_below(figure, axes)
    figure.suptitle("Dominant control from $p$ = 0, and then sterility along straight lines")
    return figure


def _claims_7(found: list[Panel]) -> list[Claim]:
    claims = []
    lines = {"r′/r": [found[0].queen.stability], "r*/r′": [each.workers.invasion for each in found]}
    for name, values in lines.items():
        steps, statement = np.diff(values), f"stronger control lowers the critical {name}"
        computed = f"largest step {steps.max():+.1e}"
        claims.append(Claim("Figure 7", statement, computed, bool((steps < 0).all())))
    needed = [
        float(
            qc.threshold(
                QUEEN.replace({"p": p, "p_mut": 0.6}), "stability", "r_mut", (0.5, 2)
            ).value
        )
        for p in (0, 0.3)
    ]
    statement = "with p > 0 the middle region is smaller"
    computed = f"at p′ = 0.6 its floor rises from {needed[0]:.3f} to {needed[1]:.3f} for p = 0.3"
    return [*claims, Claim("Figure 7", statement, computed, needed[1] > needed[0])]


def _bands(ax: Axes, edges: Any, names: list[str], lines: Any, conditions: Any) -> None:
    """The regions between thresholds, and the paper's boundaries among those."""
    x, handles = lines[0]["p_z.start"], []
    for low, high, name in zip(edges[:-1], edges[1:], names, strict=True):
        # Where the order is the other way round, the band would have another name.
        assert np.all(high - low > -1e-9), name
        colour = style.CODE_COLOURS.get(name, style.PURPLE)
        handles.append(
            ax.fill_between(x, low, high, color=colour, linewidth=0, label=style.words(name))
        )
    for line, condition in zip(lines, conditions, strict=True):
        style.add_to_legend(ax, [*handles, *ax.plot(x, line, "k", linewidth=1.2, label="qcjax")])
        closed_form(ax, x[4::8], condition[4::8])
    ax.set(xlim=(0, 1), ylim=(edges[0], edges[-1]))


def _check(
    number: int,
    verdict: Callable[..., qc.Story],
    model: qc.Model,
    grid: dict[str, Any],
    control: Callable[[Any], Any],
    upper: dict[float, int],
    regions: tuple[list[qc.Verdict], list[qc.Verdict]],
    statement: str,
) -> tuple[list[Panel], list[Claim]]:
    """`control` gives the first act's (p, p′) from the horizontal axis."""
    verdicts = qc.sweep(verdict, model, grid, progress=False)
    regimes = qc.sweep(qc.classify, model, grid, progress=False).regime
    share, gain = verdicts["p_z.start"], verdicts["r_z.end"]
    workers = thresholds(model, "r_z.end", {k: v for k, v in grid.items() if k != "r_z.end"})
    acts = dict(zip(("p", "p_mut"), np.broadcast_arrays(*control(share.values)), strict=True))
    queen = thresholds(QUEEN, "r_mut", qc.designs.Table(acts))
    queen = xr.Dataset({k: share.copy(data=queen[k].values) for k in ("invasion", "stability")})

    found, claims = [], []
    for letter, (n, dominance) in zip("abcd", [(n, h) for n in (1, 2) for h in upper], strict=True):
        here = {"n": n, "dominance": dominance}
        low = theory.condition_2(*control(share))
        high = getattr(theory, f"condition_{upper[dominance]}")(n, share)
        title = f"$n$ = {n}, {'dominant' if dominance else 'recessive'}"
        found.append(Panel(letter, title, queen, workers.sel(here), low, high))

        codes = verdicts.verdict.sel(here)
        right = xr.where(
            gain < low,
            codes.isin([V.CONTROL_FAILS, V.CONTROL_MIXED]),
            xr.where(gain < high, codes.isin(regions[0]), codes.isin(regions[1])),
        )
        # The captions speak of the two pure states, which can both favour a stalling allele.
        stalls = codes.isin([V.RESISTANCE_MIXED, V.STERILITY_MIXED])
        stalls &= regimes.sel(here) == qc.Regime.FIXATION
        wrong = int((~right & ~stalls & (codes != V.NEUTRAL)).sum())
        computed = f"{wrong} of {codes.size:,} cells differ"
        if stalls.any():
            computed += f"; in {int(stalls.sum())} a rare allele stalls at a hidden mixed state"
        source = f"Figure {number}({letter})"
        claims.append(Claim(source, statement, computed, wrong == 0))
        gaps = [queen.stability - low, workers.invasion.sel(here) - high]
        claims.append(
            agreement(source, f"the boundaries are conditions 2 and {upper[dominance]}", gaps)
        )
    return found, claims
