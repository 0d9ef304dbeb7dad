"""One function for each of the paper's figures. Each returns the figure, and its claims."""

import itertools
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qcjax as qc
from paper.claims import Claim, agreement
from paper.conditions import thresholds
from qcjax import plots, theory

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"
V = qc.Verdict

Drawn = tuple[Figure, list[Claim]]


def figure_2() -> Drawn:
    figure, axes = _panels(1, 2)
    claims = []
    for ax, panel, number in zip(axes, "ab", (1, 2), strict=True):
        config, model = _config(f"2{panel}")
        critical = getattr(theory, f"condition_{number}")(model.p, model.p_mut)
        rises = {}
        for r_mut in config["sweep"]["axes"]["r_mut"]:
            run = qc.simulate(
                model.replace({"r_mut": r_mut}), **_values(config["sweep"]["options"])
            )
            plots.trajectory(run, ax=ax, label=f"$r'$ = {r_mut} (ours)")
            rises[r_mut] = bool(run.allele_frequency[-1] > run.allele_frequency[100])
        ax.set_title(f"({panel}) condition {number}: $r'$ > {critical:.4f}", loc="left")
        ax.ticklabel_format(axis="y", useOffset=False)
        statement = (
            f"{'rare' if number == 1 else 'fixed'} control gains only above r′ = {critical:.4f}"
        )
        gains = ", ".join(f"{'gains' if up else 'loses'} at {r}" for r, up in rises.items())
        claims.append(
            Claim(
                f"Figure 2({panel})",
                statement,
                gains,
                all(up == (r > critical) for r, up in rises.items()),
            )
        )
    return figure, claims


def figure_3() -> Drawn:
    config, model = _config("3")
    grid = _values(config["sweep"]["axes"])
    regimes = qc.sweep(qc.classify, model, grid, progress=False)
    box = {name: (values[0], values[-1]) for name, values in grid.items()}
    figure, (ax,) = _panels(1, 1)
    plots.regime_map(regimes, ax=ax)
    p = np.linspace(0, 1, 21)
    dots = [
        _dots(ax, p, condition(p, 1.0)) for condition in (theory.condition_1, theory.condition_2)
    ]
    plots.boundaries(qc.boundary(model, box, ["invasion", "stability"]), ax)
    _legend_below(figure, axes=[ax], extra=dots[:1])

    found = {qc.Regime(code).name.lower() for code in np.unique(regimes.regime)} - {"neutral"}
    statement = "there are three regimes, and bistability is not one of them"
    return figure, [
        Claim(
            "Figure 3",
            statement,
            ", ".join(sorted(found)),
            found == {"loss", "coexistence", "fixation"},
        )
    ]


def figure_4() -> Drawn:
    figure, axes = _panels(1, 3)
    ends, models = {}, {}
    for name in ("4a", "4b_lower", "4b_upper", "4c"):
        config, models[name] = _config(name)
        run, ax = (
            qc.simulate(models[name], **_values(config["simulate"])),
            axes["abc".index(name[1])],
        )
        plots.trajectory(run, ax=ax)
        ax.set_title(
            f"({name[1]}) $p$ = {models[name].p:g}, $r'$ = {models[name].r_mut:g} (ours)",
            loc="left",
        )
        ax.set_ylim(-0.03, 1.03)
        ends[name] = float(run.allele_frequency[-1])
    mixed = float(qc.equilibria(models["4b_lower"]).allele_frequency[0])
    both = [ends["4b_lower"], ends["4b_upper"]]
    return figure, [
        Claim(
            "Figure 4(a)",
            "in the lower region control is lost",
            f"ends at {ends['4a']:.3f}",
            ends["4a"] < 0.01,
        ),
        Claim(
            "Figure 4(b)",
            "in the middle region both starts reach one mixed state",
            f"end at {both[0]:.3f} and {both[1]:.3f}; equilibrium {mixed:.3f}",
            np.allclose(both, mixed, atol=1e-3),
        ),
        Claim(
            "Figure 4(c)",
            "in the upper region control fixes",
            f"ends at {ends['4c']:.3f}",
            ends["4c"] > 0.98,
        ),
    ]


def figure_5() -> Drawn:
    config, model = _config("5")
    figure, claims, _ = _two_acts(
        5,
        qc.resistance_verdict,
        model,
        _values(config["sweep"]["axes"]),
        control=lambda share: (share, 1.0),
        upper={1.0: 6, 0.0: 10},
        regions=([V.COERCIVE], [V.HONEST_SIGNAL, V.RESISTANCE_BISTABLE]),
        statement="from below: control does not fix; workers undo it; they cannot invade",
        labels=("$p$", "$r'$"),
    )
    return figure, claims


def figure_6() -> Drawn:
    figure, (undone, held), claims = _successive(6)
    first, after = undone.mean_p[0], undone.mean_p[-1]
    claims.append(
        Claim(
            "Figure 6(b)",
            "workers lay again",
            f"mean p returns to {after:.3f}",
            abs(after - first) < 0.01,
        )
    )
    kept = (
        held.mean_p[-1] > 0.999
        and held.allele_frequency[-1] < held.allele_frequency[held.stage == 1][0]
    )
    claims.append(
        Claim(
            "Figure 6(d)",
            "workers cannot regain laying",
            f"mean p stays at {held.mean_p[-1]:.3f}",
            kept,
        )
    )
    halves = [float(run.models[1].r_z(0.5)) for run in (undone, held)]
    claims.append(
        agreement(
            "Figure 6", "r_1/2 is 1.1 in (b) and 1.15 in (d)", np.subtract(halves, [1.1, 1.15])
        )
    )
    return figure, claims


def figure_7() -> Drawn:
    config, model = _config("7")

    def with_equal_gains(model: qc.WorkerSterility) -> qc.Story:
        """The vertical axis is both r′/r, for the first act, and r*/r′, for the second."""
        return qc.sterility_verdict(model, p=config["sweep"]["options"]["p"], r=1 / model.r_z.end)

    figure, claims, (lower, upper) = _two_acts(
        7,
        with_equal_gains,
        model,
        _values(config["sweep"]["axes"]),
        control=lambda share: (0.0, share),
        upper={0.0: 15, 1.0: 19},
        regions=([V.NO_STERILITY, V.STERILITY_BISTABLE], [V.STERILITY]),
        statement="from below: control does not fix; sterility cannot invade; it invades and holds",
        labels=("$p'$", "$r'/r$ and $r^*/r'$"),
    )
    for name, line in (("r′/r", lower), ("r*/r′", upper)):
        steps = line.diff("p_z.start")
        statement = f"stronger control lowers the critical {name}"
        claims.append(
            Claim(
                "Figure 7",
                statement,
                f"largest step {float(steps.max()):+.1e}",
                bool((steps < 0).all()),
            )
        )

    queen = qc.QueenControl(n=1, p=0, r=1, p_mut=0.6, r_mut=1, dominance=1)
    needed = [
        float(qc.threshold(queen.replace({"p": p}), "stability", "r_mut", (0.5, 2)).value)
        for p in (0, 0.3)
    ]
    computed = f"at p′ = 0.6 its floor rises from {needed[0]:.3f} to {needed[1]:.3f} for p = 0.3"
    claims.append(
        Claim(
            "Figure 7", "with p > 0 the middle region is smaller", computed, needed[1] > needed[0]
        )
    )
    return figure, claims


def figure_8() -> Drawn:
    figure, (weak, strong), claims = _successive(8)
    lost, fixed = weak.allele_frequency[-1], strong.allele_frequency[-1]
    claims.append(
        Claim(
            "Figure 8(b)",
            "after weak control, sterility is lost",
            f"ends at {lost:.3f}",
            lost < 1e-3,
        )
    )
    computed = f"ends at {fixed:.3f}, with mean p {strong.mean_p[-1]:.3f}"
    claims.append(
        Claim("Figure 8(d)", "after strong control, sterility fixes", computed, fixed > 0.98)
    )
    halves = [float(run.models[1].r_z(0.5)) - 1.1 for run in (weak, strong)]
    claims.append(agreement("Figure 8", "r_1/2 is 1.1 in (b) and (d)", halves))
    return figure, claims


FIGURES = dict(
    enumerate([figure_2, figure_3, figure_4, figure_5, figure_6, figure_7, figure_8], start=2)
)


def _two_acts(
    number: int,
    verdict: Any,
    model: qc.Model,
    grid: dict[str, Any],
    control: Any,
    upper: dict[float, int],
    regions: tuple[list[qc.Verdict], list[qc.Verdict]],
    statement: str,
    labels: tuple[str, str],
) -> tuple[Figure, list[Claim], tuple[xr.DataArray, xr.DataArray]]:
    """Figures 5 and 7. `control` gives the first act's (p, p′) from the horizontal axis."""
    verdicts = qc.sweep(verdict, model, grid, progress=False)
    regimes = qc.sweep(qc.classify, model, grid, progress=False).regime
    share, gain = verdicts["p_z.start"], verdicts["r_z.end"]
    second = thresholds(
        model, "r_z.end", {k: v for k, v in grid.items() if k != "r_z.end"}
    ).invasion
    queen = qc.QueenControl(n=1, p=0, r=1, p_mut=1, r_mut=1, dominance=1)
    acts = qc.designs.Table(
        dict(zip(("p", "p_mut"), np.broadcast_arrays(*control(share.values)), strict=True))
    )
    first = share.copy(data=thresholds(queen, "r_mut", acts).stability.values)

    figure, axes = _panels(2, 2)
    claims = []
    for ax, panel, (n, dominance) in zip(
        axes, "abcd", itertools.product((1, 2), upper), strict=True
    ):
        here = {"n": n, "dominance": dominance}
        low = theory.condition_2(*control(share))
        high = getattr(theory, f"condition_{upper[dominance]}")(n, share)
        plots.regime_map(verdicts.sel(here), ax=ax)
        lines = ax.plot(
            share, first, "k", share, second.sel(here), "k", linewidth=1.2, label="engine"
        )
        dots = [_dots(ax, share[::8], values[::8]) for values in (low, high)]
        ax.set(xlabel=labels[0], ylabel=labels[1])
        ax.set_title(f"({panel}) $n$ = {n}, {'dominant' if dominance else 'recessive'}", loc="left")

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
        source = f"Figure {number}({panel})"
        claims.append(Claim(source, statement, computed, wrong == 0))
        gaps = [first - low, second.sel(here) - high]
        claims.append(
            agreement(source, f"the boundaries are conditions 2 and {upper[dominance]}", gaps)
        )
    _legend_below(figure, axes, extra=[lines[0], dots[0]])
    return figure, claims, (first, second)


def _successive(number: int) -> tuple[Figure, list[qc.Chain], list[Claim]]:
    """Figures 6 and 8: a row for each scenario, and a panel for each of its stages."""
    figure, axes = _panels(2, 2)
    runs, claims = [], []
    for row, panels in enumerate(("ab", "cd")):
        section = tomllib.loads((CONFIGS / f"figure_{number}{panels}.toml").read_text("utf-8"))[
            "scenario"
        ]
        stages = [
            qc.Stage(**stage | {"model": qc.load_model(stage["model"])})
            for stage in section["stages"]
        ]
        run = qc.scenario(stages, section["clock"])
        queen = run.models[0]
        ours = (
            f"$p$ = {queen.p:g}"
            if number == 6
            else f"$p'$ = {queen.p_mut:g}, $r'$ = {queen.r_mut:g}"
        )
        titles = (f"{ours} (ours)", f"$r_{{1/2}}$ = {run.models[1].r_z(0.5):.3g}; dominant (ours)")
        for stage, ax in enumerate(axes[2 * row : 2 * row + 2]):
            plots.chain(run, ax).set_xlim(run.times[run.stage == stage][[0, -1]])
            ax.set_title(f"({panels[stage]}) {titles[stage]}", loc="left")
        reached = run.allele_frequency[run.stage == 0][-1]
        computed = f"frequency {reached:.3f} at t = {stages[0].duration}"
        claims.append(
            Claim(
                f"Figure {number}({panels[0]})", "queen control evolves", computed, reached > 0.98
            )
        )
        runs.append(run)
    return figure, runs, claims


def _config(name: str) -> tuple[dict[str, Any], Any]:
    path = CONFIGS / f"figure_{name}.toml"
    return tomllib.loads(path.read_text("utf-8")), qc.load_model(path)


def _values(table: dict[str, Any]) -> dict[str, Any]:
    """The table, with each range turned into its values."""
    ranges = {k: v for k, v in table.items() if isinstance(v, dict) and "count" in v}
    return table | {k: np.linspace(v["from"], v["to"], v["count"]) for k, v in ranges.items()}


def _panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(4.8 * columns, 6), 3.7 * rows + 0.6), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _dots(ax: Axes, x: Any, y: Any) -> Any:
    return ax.plot(x, y, "o", color="black", markersize=3.5, label="closed form")[0]


def _legend_below(figure: Figure, axes: list[Axes], extra: list[Any]) -> None:
    entries = {}
    for legend in (ax.get_legend() for ax in axes):
        entries |= zip(
            (text.get_text() for text in legend.get_texts()), legend.legend_handles, strict=True
        )
        legend.remove()
    entries |= {handle.get_label(): handle for handle in extra}
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=4, frameon=False
    )
