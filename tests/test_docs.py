"""The manual's examples run, its links lead somewhere, and its reference has every public name."""

import ast
import re
from pathlib import Path

import jax
import pages
import pytest

import qcjax as qc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW_PAGES = (
    "experiments",
    "fitting",
    "lab_sheet",
    "own_curve",
    "regimes",
    "simulating",
    "small_effects",
    "two_loci",
)
SLOW = [pytest.mark.slow, pytest.mark.optimised]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=SLOW * (page.stem in SLOW_PAGES))
        for page in PAGES
        if re.search("^```(python|console)", page.read_text("utf-8"), re.M)
    ],
)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # optax raises floats to integer powers, which the tests' strict setting forbids.
    with jax.numpy_dtype_promotion("standard" if "optax" in page.read_text("utf-8") else "strict"):
        outputs, everything = pages.run(page)
    assert outputs
    for block, printed in outputs:
        assert pages.says_the_same(block[3], printed), f"see tests/pages.py; it printed\n{printed}"
    assert not re.search(r"\bnan\b|UNKNOWN:|NOT_", everything)
    for _, original in pages.IMAGE.findall(page.read_text("utf-8")):
        assert Path(original).stat().st_size > 10_000


def test_another_number_or_word_is_not_what_the_page_shows():
    shown = "needs 1.313 of 40: it invades"
    assert pages.says_the_same(shown, "needs  1.314 of 40: it invades\n")
    for old, new in [("1.313", "1.32"), ("40", "41"), ("invades", "fails"), (" of 40", "")]:
        assert not pages.says_the_same(shown, shown.replace(old, new))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)# ]*)#?([^) ]*)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert set(qc.__all__) <= set(re.findall(r"^::: qcjax\.(\w+)$", text, re.M))


def test_no_comparison_of_arrays_takes_nan_for_equal_to_nan():
    """NumPy's do by default, and then two failed solves would agree."""
    calls = [
        (f"{path.name}:{node.lineno}", ast.unparse(node))
        for path in ROOT.glob("tests/**/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("np.testing.assert_")
    ]
    assert calls
    assert [place for place, call in calls if "equal_nan=False" not in call] == []
