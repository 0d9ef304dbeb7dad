"""The manual's examples run, its links lead somewhere, and every public name is documented."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import qcjax as qc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"(?<!<!-- not run -->\n)^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda page: page.stem
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": page.stem}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b|UNKNOWN:|NOT_", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_has_a_docstring_of_its_own():
    public = [getattr(qc, name) for name in qc.__all__]
    modules = [module for module in public if inspect.ismodule(module)]
    public += [getattr(module, name) for module in modules for name in module.__all__]
    assert [thing for thing in public if not written_docstring(thing)] == []


def written_docstring(thing):
    """The one in the source. A dataclass or a NamedTuple that has none is given one."""
    tree = ast.parse(inspect.getsource(thing))
    return ast.get_docstring(tree if inspect.ismodule(thing) else tree.body[0])


def test_no_comparison_of_arrays_takes_nan_for_equal_to_nan():
    """NumPy's do by default, and then two failed solves would agree."""
    calls = [
        (f"{path.name}:{node.lineno}", ast.unparse(node))
        for path in ROOT.glob("tests/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("np.testing.assert_")
    ]
    assert calls
    assert [place for place, call in calls if "equal_nan=False" not in call] == []
