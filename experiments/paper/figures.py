"""One function for each of the paper's figures. Each returns the figure, and its claims."""

import numpy as np
from matplotlib.figure import Figure

import qcjax as qc
from paper.claims import Claim, agreement
from paper.common import Drawn, closed_form, config_and_model, read_config, with_values
from paper.two_acts import figure_5, figure_7
from qcjax import plots, theory
from qcjax.plots import style
from qcjax.plots.figures import legend_below, panels
from qcjax.plots.titles import model_title


def figure_2() -> Drawn:
    figure, axes = panels(2)
    claims = []
    for ax, panel, number in zip(axes, "ab", (1, 2), strict=True):
        config, model = config_and_model(f"2{panel}")
        critical = getattr(theory, f"condition_{number}")(model.p, model.p_mut)
        rises = {}
        for r_mut in config["sweep"]["axes"]["r_mut"]:
            run = qc.simulate(
                model.replace({"r_mut": r_mut}), **with_values(config["sweep"]["options"])
            )
            plots.trajectory(run, ax=ax, label=f"$r'$ = {r_mut} (ours)")
            rises[r_mut] = bool(run.allele_frequency[-1] > run.allele_frequency[100])
        ax.set_title(f"condition {number}: $r'$ > {critical:.4f}")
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
    figure.suptitle(model_title(model, ["r_mut"]))
    return figure, claims


def figure_3() -> Drawn:
    config, model = config_and_model("3")
    grid = with_values(config["sweep"]["axes"])
    regimes = qc.sweep(qc.classify, model, grid, progress=False)
    box = {name: (values[0], values[-1]) for name, values in grid.items()}
    figure, (ax,) = panels(1)
    plots.regime_map(regimes, ax=ax)
    plots.boundaries(qc.boundary(model, box, ["invasion", "stability"]), ax)
    p = np.linspace(0, 1, 21)
    for condition in (theory.condition_1, theory.condition_2):
        closed_form(ax, p, condition(p, 1.0))
    legend_below(figure, [ax])
    style.set_title(figure, model_title(model, box))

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
    figure, axes = panels(3)
    ends, models = {}, {}
    for name in ("4a", "4b_lower", "4b_upper", "4c"):
        config, models[name] = config_and_model(name)
        run, ax = (
            qc.simulate(models[name], **with_values(config["simulate"])),
            axes["abc".index(name[1])],
        )
        plots.trajectory(run, ax=ax)
        ax.set_title(f"$p$ = {models[name].p:g}, $r'$ = {models[name].r_mut:g} (ours)")
        ax.locator_params("x", nbins=4)
        ax.set_ylim(-0.03, 1.03)
        ends[name] = float(run.allele_frequency[-1])
    figure.suptitle(model_title(models["4a"], ["p", "r_mut"]))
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


def _successive(number: int) -> tuple[Figure, list[qc.Chain], list[Claim]]:
    """Figures 6 and 8: a row for each scenario, and a panel for each of its stages."""
    figure, axes = panels(4)
    runs, claims = [], []
    for row, letters in enumerate(("ab", "cd")):
        section = read_config(f"{number}{letters}")["scenario"]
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
            during, words = run.stage == stage, style.model_words(run.models[stage])
            ax.plot(run.times[during], run.mean_p[during], color=style.PALETTE[stage])
            ax.set(xlabel=style.label(run.clock), ylabel=style.label("mean_p"), ylim=(-0.03, 1.03))
            ax.set_title(f"{words} arrives\n{titles[stage]}", fontsize="medium")
            ax.locator_params("x", nbins=5)
        reached = run.allele_frequency[run.stage == 0][-1]
        computed = f"frequency {reached:.3f} at t = {stages[0].duration}"
        claims.append(
            Claim(
                f"Figure {number}({letters[0]})", "queen control evolves", computed, reached > 0.98
            )
        )
        runs.append(run)
    said = (
        f"({letter}) {model_title(model)}"
        for letter, model in zip(
            "abcd", [model for run in runs for model in run.models], strict=True
        )
    )
    style.set_title(figure, "\n".join(said))
    return figure, runs, claims
