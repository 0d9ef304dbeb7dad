"""Every public name has a docstring. A function's says what it raises, and its example runs."""

import ast
import doctest
import inspect
import operator
import re
import typing

import matplotlib.pyplot as plt
import numpy as np
import pages
import pytest

import qcjax as qc

PUBLIC = {name: getattr(qc, name) for name in qc.__all__}
PUBLIC |= {
    f"{name}.{inner}": getattr(module, inner)
    for name, module in PUBLIC.items()
    if inspect.ismodule(module)
    for inner in module.__all__
}
METHODS = ["Model.replace", "curves.Competition.from_colony", "targets.Species.requirements"]
METHODS += ["Fit.bootstrap", "Fit.verdict", "Fit.story", "Fit.log_likelihood_at"]
METHODS += ["Bootstrap.band", "Bootstrap.regime_shares"]
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
FUNCTIONS |= {name: operator.attrgetter(name)(qc) for name in METHODS}


def continued(name):
    """The function whose example this one's goes on from, or else itself."""
    earlier = re.search(r"from the example of `qcjax\.([\w.]+)`", FUNCTIONS[name].__doc__)
    return earlier[1] if earlier else name


class AsPagesDo(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return pages.says_the_same(want, got)


def test_every_public_name_has_a_docstring_of_its_own():
    def written(thing):
        """The one in the source. A dataclass or a NamedTuple that has none is given one."""
        tree = ast.parse(inspect.getsource(thing))
        return ast.get_docstring(tree if inspect.ismodule(thing) else tree.body[0])

    assert [name for name, thing in PUBLIC.items() if not written(thing)] == []


@pytest.mark.parametrize(
    "name", [name for name, thing in PUBLIC.items() if callable(thing)] + METHODS
)
def test_annotations_can_be_read_at_run_time(name):
    thing = operator.attrgetter(name)(qc)
    assert typing.get_type_hints(thing).keys() >= inspect.get_annotations(thing).keys()


def test_every_function_has_an_example_and_says_what_it_raises():
    assert [name for name, function in FUNCTIONS.items() if ">>>" not in function.__doc__] == []
    # The closed forms raise nothing, as their module's docstring says.
    silent = [name for name, function in FUNCTIONS.items() if "Raises:" not in function.__doc__]
    assert [name for name in silent if not name.startswith("theory.")] == []


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::qcjax.FitWarning")
def test_the_examples_print_what_they_show(tmp_path, monkeypatch):
    """They run in one process, in which they share their compiled programs."""
    monkeypatch.chdir(tmp_path)
    runner, variables = doctest.DocTestRunner(AsPagesDo(), verbose=False), {}
    for name in sorted(FUNCTIONS, key=lambda name: continued(name) != name):
        given = variables.get(continued(name), {"np": np, "qc": qc})
        example = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, given, name, None, 0)
        runner.run(example, clear_globs=False)
        variables[name] = example.globs
        plt.close("all")
    assert (runner.failures, runner.tries > len(FUNCTIONS)) == (0, True)
