"""Pictures show the values that they are given, in the right places."""

import logging

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from reference import HIDDEN, QUEEN, WORKER

import qcjax as qc
from qcjax.plots.figures import save
from qcjax.plots.style import is_listed

GAINS = {"r_z.end": np.linspace(1, 2, 30)}
SHARES = np.linspace(0, 0.9, 20)
MATES = [1, 2, 3, 5, 10, 200]
ROOT = {"criterion": "invasion", "parameter": "r_z.end", "bracket": (0.5, 4)}


@pytest.mark.parametrize(
    ("values", "listed"),
    [
        ([0, 1], True),
        (MATES, True),
        ([*range(1, 51), 200], True),
        (np.linspace(0, 1, 30), False),
        (np.geomspace(1e-9, 1, 30), False),
        ([3], False),
    ],
)
def test_few_or_uneven_values_are_a_list(values, listed):
    assert is_listed(values) == listed


def test_each_listed_value_is_in_the_middle_of_an_equal_column():
    ax = qc.plots.regime_map(qc.sweep(qc.classify, WORKER, {"n": MATES} | GAINS))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [str(n) for n in MATES]
    edges = ax.collections[0].get_coordinates()[0, :, 0]
    to_share = ax.transScale + ax.transLimits
    for values, expected in [(edges, np.arange(7) / 6), (MATES, (np.arange(6) + 0.5) / 6)]:
        assert [to_share.transform((x, 1))[0] for x in values] == pytest.approx(expected)


def test_a_sweep_of_one_axis_is_a_line_and_a_short_second_axis_gives_several():
    found = qc.sweep(qc.threshold, WORKER, {"n": [1, 2], "p_z.start": SHARES[::-1]}, **ROOT)
    ax = qc.plots.sweep_line(found)
    assert ax.lines[1].get_ydata() == pytest.approx(qc.theory.condition_15(2, SHARES))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$n$ = 1", "$n$ = 2"]
    assert ax.get_ylabel() == "threshold of $r_1$ for invasion\n(the allele invades above it)"
    assert len(qc.plots.sweep_line(found.sel(n=1)).lines) == 1
    with pytest.raises(qc.InputError, match="sweep_line"):
        qc.plots.value_map(found.sel(n=1), "value")


def test_a_code_along_one_axis_is_a_band_for_each_that_occurs():
    regimes = qc.sweep(qc.classify, WORKER, {"n": MATES} | GAINS)
    ax = qc.plots.sweep_line(regimes.sel(n=2))
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["loss", "bistable", "fixation"]
    is_painted = (ax.collections[0].get_array() != 1).any(axis=-1)
    assert is_painted[0].tolist() == (GAINS["r_z.end"] < qc.theory.condition_16(2, 0.2)).tolist()
    with pytest.raises(qc.InputError, match="a line needs one axis"):
        qc.plots.sweep_line(regimes)


def test_a_share_of_a_code_is_drawn_as_a_number_and_a_masked_code_as_a_code():
    regime = qc.sweep(qc.classify, WORKER, {"n": MATES} | GAINS).regime
    with xr.set_options(keep_attrs=True):
        fixes = (regime == qc.Regime.FIXATION).rename("fixes")
        share, masked = fixes.mean("n"), regime.where(fixes).sel(n=2)
    (line,) = qc.plots.sweep_line(share.to_dataset()).lines
    assert line.get_ydata().tolist() == share.values.tolist()
    with pytest.raises(qc.InputError, match="numbers, not codes"):
        qc.plots.regime_map(fixes.to_dataset())
    ax = qc.plots.sweep_line(masked.to_dataset())
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["fixation"]


def test_a_huge_map_is_sampled_piece_by_piece(tmp_path, monkeypatch):
    monkeypatch.setattr("qcjax.plots.sweeps.MOST_READ", 200)
    monkeypatch.setattr("qcjax.plots.sweeps.MOST_CELLS", 10)
    grid = {"p_z.start": np.linspace(0, 1, 40)} | GAINS
    stored, held = (qc.sweep(qc.classify, WORKER, grid, store=s) for s in (tmp_path / "s", None))
    ax = qc.plots.value_map(stored, "invasion")
    np.testing.assert_allclose(
        ax.collections[0].get_array(), held.invasion[::4, ::3].T, rtol=0, equal_nan=False
    )


def test_a_run_of_one_time_says_how_to_get_a_line():
    with pytest.warns(UserWarning, match=r"linspace\(0, 1000"):
        qc.plots.trajectory(qc.simulate(QUEEN, 1000))


@pytest.mark.slow
def test_loss_with_a_stable_mixed_state_is_hatched(monkeypatch):
    monkeypatch.setattr("qcjax.plots.sweeps.HIDDEN_POINTS", 40)
    box = {"p_z.start": (0.5, 0.58), "r_z.end": (1.3, 1.42)}
    ax = qc.plots.hidden_states(qc.Boundaries(HIDDEN, box, (), np.empty((0, 2))))
    (region,) = ax.collections[0].get_paths()
    assert [region.contains_point((0.54, r1)) for r1 in (1.33, 1.36, 1.38)] == [False, True, False]


@pytest.mark.slow
def test_a_wide_band_leaves_the_data_room_and_dots_have_a_key():
    synthetic = {"z": [0.05, 0.1, 0.12, 0.15], "output": [40, 55, 42, 58], "males": [4, 9, 30, 9]}
    colonies = qc.targets.Colonies(**synthetic, queen_sons=[1, 3, 12, 4], output_type="poisson")
    fitted = qc.fit(WORKER, ["p_z.start", "r_z.end"], [colonies], bounds={"r_z.end": (0.5, 30)})
    bootstrap = fitted.bootstrap(100)
    ax = qc.plots.fitted_curve(fitted, "r_z", bootstrap)
    shown = np.append(ax.collections[0].get_offsets()[:, 1], ax.lines[0].get_ydata())
    assert bootstrap.band("r_z", 1.0)[1] > ax.get_ylim()[1] > shown.max()
    assert np.ptp(shown) > 0.6 * np.ptp(ax.get_ylim())

    legend = qc.plots.fitted_curve(fitted, "p_z").get_legend()
    words = [text.get_text() for text in legend.get_texts()]
    assert words == ["fitted", "colony, 4 males typed", "colony, 30 males typed"]


def test_ten_mating_numbers_give_ten_lines_of_different_colours():
    found = qc.sweep(qc.threshold, WORKER, {"n": range(1, 11), "p_z.start": SHARES}, **ROOT)
    (ax,) = qc.plots.sweep_figure(found).axes
    assert len({to_hex(line.get_color()) for line in ax.lines}) == 10
    assert ax.lines[9].get_ydata() == pytest.approx(qc.theory.condition_15(10, SHARES))


def test_a_threshold_says_its_side_and_marks_the_points_that_differ():
    found = qc.sweep(qc.threshold, WORKER, {"n": [1, 2], "p_z.start": SHARES}, **ROOT).sel(n=2)
    assert (
        "invades below it"
        in qc.plots.sweep_line(found.assign(direction=-found.direction)).get_ylabel()
    )
    ax = qc.plots.sweep_line(found.assign(direction=found.direction.where(SHARES > 0.1, -1)))
    assert "invades above it" in ax.get_ylabel()
    assert ax.lines[1].get_xdata().tolist() == SHARES[SHARES <= 0.1].tolist()
    assert "invades" not in qc.plots.sweep_line(found.drop_vars("direction")).get_ylabel()


def test_a_sweeps_figure_has_its_size_letters_fixed_values_one_legend_and_boundaries(tmp_path):
    grid = {"n": [1, 2], "p_z.start": SHARES} | GAINS
    regimes = qc.sweep(qc.classify, WORKER, grid, store=tmp_path / "result.zarr")
    figure = qc.plots.sweep_figure(tmp_path, size=(3.5, 7))
    figure.draw_without_rendering()
    assert figure.get_size_inches().tolist() == [3.5, 7]
    assert [(ax.texts[0].get_text(), ax.get_title()) for ax in figure.axes] == [
        ("(a)", "$n$ = 1"),
        ("(b)", "$n$ = 2"),
    ]
    title = "Worker sterility, recessive, $p_z$ = Linear($p_0$, 1), $r_z$ = Linear(1, $r_1$)"
    assert figure.get_suptitle().replace("\n", " ") == title
    p, r = figure.axes[1].lines[0].get_data()
    assert r == pytest.approx(qc.theory.condition_15(2, p))
    (legend,) = figure.legends
    for part in (legend, *figure.texts):
        assert all(figure.bbox.contains(*corner) for corner in part.get_window_extent().corners())
    assert not any(legend.get_window_extent().overlaps(ax.get_tightbbox()) for ax in figure.axes)

    assert qc.plots.regime_map(regimes.sel(n=2)).figure.get_suptitle().endswith("$n$ = 2")
    with pytest.raises(qc.InputError, match=r"size must be \(width, height\)"):
        qc.plots.sweep_figure(regimes, size=5)


def test_a_title_has_the_options_and_what_was_drawn_or_summed_over():
    draws = qc.designs.Draws({"p": qc.designs.Uniform(0, 0.5)}, size=20)
    design = [{"r_mut": [0.8, 0.9, 1], "p_mut": [0.9, 1]}, draws]
    summary = qc.sweep(qc.simulate, QUEEN, design, summarise=["r_mut"], times=[5], start=0.1)
    title = qc.plots.sweep_figure(summary, size=(20, 5)).get_suptitle()
    assert title.endswith(
        "$r$ = 1, starting frequency = 0.1, time = 5, "
        "over $p'$ = [0.9, 1], $p$ from Uniform(0, 0.5)"
    )


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_is_within_the_figure_and_covers_nothing(layout):
    figure, ax = plt.subplots(layout=layout)
    qc.plots.regime_map(qc.sweep(qc.classify, WORKER, {"n": MATES} | GAINS), ax=ax)
    figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 <= ax.xaxis.label.get_window_extent().y0


def test_a_pdf_is_written_without_warnings(tmp_path, caplog):
    ax = qc.plots.trajectory(qc.simulate(QUEEN, [0, 1000]), "mean_p")
    ax.set_title(r"$\sum \mathcal{R}$")
    save(ax.figure, tmp_path / "figure.pdf")
    assert b"/FontFile2" in (tmp_path / "figure.pdf").read_bytes()
    assert [record.message for record in caplog.records if record.levelno >= logging.WARNING] == []
