"""A study is planned by making many like it from a model, and seeing what each would conclude.

A bootstrap for each would take too long. So a margin counts as settled if making it zero costs a
deviance above 3.84: then its 95% profile-likelihood interval leaves out zero. All the studies take
their Newton steps together, in one compiled function.
"""

import collections
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, Int8

import qcjax
from qcjax.analysis.margins import both_margins
from qcjax.analysis.regimes import Regime, classify
from qcjax.compiling.calls import compiled
from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.parameters import with_fields
from qcjax.core.types import Given, Scalar
from qcjax.fitting.bootstrap import at_each
from qcjax.fitting.estimate import check_fit
from qcjax.fitting.optimiser import TOLERATED, minimise
from qcjax.fitting.problem import Problem, Study
from qcjax.fitting.profile import EDGE
from qcjax.fitting.story import dominances_for, is_decided
from qcjax.fitting.synthetic import Protocol, Sizes, is_experiment
from qcjax.fitting.target import Condition, Constraints, Data, NuisanceValues
from qcjax.models.base import Model, require_one_locus, with_named
from qcjax.stories.acts import acts_of, require_story
from qcjax.stories.verdicts import Verdict

ENDINGS = ("right", "wrong", "undecided")
PerStudy = Bool[np.ndarray, " studies"]


class Question(Condition):
    """A question is a verdict or a story. As a condition, it makes one of its margins zero.

    Attributes:
        dominances: Those of control and of resistance in a story, or None for a verdict.
        weights: 1 for the margin to make zero, and 0 for every other.
    """

    dominances: tuple[Scalar, Scalar] | None
    weights: Float[np.ndarray, " margins"]

    def summary(self) -> str:
        return "a margin is zero"

    def margins(self, model: Model) -> Float[Array, " margins"]:
        if self.dominances is None:
            return jnp.stack([margin.value for margin in both_margins(model)])
        return acts_of(model, *self.dominances).margins()

    def constraints(self, model: Model, nuisance: NuisanceValues) -> Constraints:
        return [self.weights @ self.margins(model)], []

    def is_met(self, model: Model) -> bool:
        return bool(jnp.abs(self.weights @ self.margins(model)) <= TOLERATED)


@compiled
def _answer(model: Model, question: Question) -> tuple[Int8[Array, ""], Float[Array, " margins"]]:
    """Return the code of the model's regime or of its story's verdict, and the margins."""
    if question.dominances is None:
        return classify(model).regime, question.margins(model)
    return acts_of(model, *question.dominances).story().verdict, question.margins(model)


def power(
    model: Model,
    free: Sequence[str],
    *,
    colonies: Given = 40,
    workers: Given = 10,
    males: Given = 20,
    output: Given = 80,
    studies: int = 200,
    seed: int = 0,
    story: bool = False,
    worker_dominance: float | str | None = None,
    z: Given = (0.0, 1.0),
    exact_z: bool = False,
    treated: float = 0.5,
    detection: float = 1.0,
    correlation: float = 0.0,
    dispersion: float = 0.0,
) -> xr.Dataset:
    """Say how often a study of given sizes would reach the right verdict, a wrong one or none.

    Synthetic studies are made from the model, and each is fitted as `Colonies`. Any of the four
    sizes may be a list, and is then an axis of the result.

    Args:
        model: What is taken to be true. For `QueenControl`, a study is an experiment.
        free: The parameters that a study would fit.
        colonies: The number of colonies in all.
        workers: The workers dissected in each. An experiment uses them only if it types no male,
            and then takes p_0 to be 0.
        males: The males typed in each, or 0.
        output: The mean number of sexuals from a control or at z = 0, or 0 if they are not counted.
            If the model gives f, their gynes are counted too.
        studies: How many to make for each combination of sizes.
        seed: The same seed gives the same studies.
        story: Whether to judge `Fit.story`, and not `Fit.verdict`.
        worker_dominance: For a story, that of resistance.
        z: The range over which the colonies' z is uniform, for a model with curves.
        exact_z: Whether that z is known without dissections.
        treated: The share of an experiment's colonies that are treated.
        detection: The chance that a worker's son is recognised.
        correlation: How much colonies' shares vary, as the `males.correlation` of a fit.
        dispersion: How much their output varies, as its `output.dispersion`. At 0 it is Poisson.

    Returns:
        A Dataset with the shares `right`, `wrong` and `undecided`, which add to 1. The share
        `failed`, whose fits did not converge, is among the undecided. The attribute `truth` is the
        right answer. `qcjax.plots.power` draws it.

    Raises:
        InputError: If a size or a setting is out of range, or the sizes leave nothing to fit.

    Examples:
        >>> truth = qc.QueenControl(n=2, dominance="dominant", p=0.4, r=1, p_mut=0.8, r_mut=1.05)
        >>> free = ["p", "p_mut", "r_mut"]
        >>> plan = qc.power(truth, free, colonies=[8, 16, 32], story=True, studies=100)
        >>> print(plan.truth, plan.right.values)
        COERCIVE [0.   0.26 0.65]
    """
    require_one_locus(model, "power")
    protocol = Protocol.of(z, exact_z, treated, detection, correlation, dispersion)
    given = {"colonies": colonies, "workers": workers, "males": males, "output": output}
    axes = {name: _sizes(name, values) for name, values in given.items()}
    studies = checks.as_count("studies", studies)
    generator = np.random.default_rng(checks.as_count("seed", seed, least=0))
    if worker_dominance is not None and not story:
        raise InputError("worker_dominance is for a story: set story too")
    question = Question(n=None, dominances=None, weights=np.zeros(2))
    if story:
        require_story(model)
        dominances = dominances_for(model, None, worker_dominance)
        question = Question(n=None, dominances=dominances, weights=np.zeros(5))

    model = with_named(model, np.array(free, object).ravel())
    cells = [Sizes._make(sizes) for sizes in itertools.product(*axes.values())]
    made = [data for cell in cells for data in protocol.studies(model, cell, studies, generator)]
    # A study that measures other things than the rest has other parameters, and a batch of its own.
    batches: dict[object, dict[int, Data]] = collections.defaultdict(dict)
    for i, data in enumerate(made):
        if data is not None:
            batches[jax.tree.structure(data.unlabelled())][i] = data
    answers, (decided, failed) = np.zeros(len(made), int), np.zeros((2, len(made)), bool)
    for batch in batches.values():
        rows, found = [*batch], _fitted(model, free, [*batch.values()], question)
        answers[rows], decided[rows], failed[rows] = found

    truth = int(_answer(model, question)[0])
    flags = decided & (answers == truth), decided & (answers != truth), ~decided, failed
    shape = [*map(len, axes.values()), studies]
    plan = xr.Dataset(
        {
            name: (list(axes), flag.reshape(shape).mean(axis=-1))
            for name, flag in zip((*ENDINGS, "failed"), flags, strict=True)
        },
        axes,
        {
            "truth": (Verdict if story else Regime)(truth).name,
            "studies": studies,
            "seed": seed,
            "model": repr(model),
            "protocol": protocol.words(model),
            "qcjax_version": qcjax.__version__,
        },
    )
    plan = plan.squeeze([name for name, values in given.items() if not np.iterable(values)])
    dissects = 0 in axes["males"] if is_experiment(model) else not exact_z
    return plan if dissects or "workers" in plan.dims else plan.drop_vars("workers")


def _sizes(name: str, values: Given) -> list[float]:
    sizes = np.atleast_1d(checks.known_floats(name, values))
    if sizes.ndim > 1 or not sizes.size or len(np.unique(sizes)) < sizes.size:
        raise InputError(f"{name} must be a number, or a list of different ones, but is {values!r}")
    if name == "output":
        is_mean = (sizes >= 0) & (sizes < np.inf)
        checks.enforce([checks.Rule(name, sizes, is_mean, "a finite mean, 0 or more")])
        return sizes.tolist()
    return [checks.as_count(name, size, least=2 * (name == "colonies")) for size in sizes.tolist()]


def _fitted(
    model: Model, free: Sequence[str], studies: list[Data], question: Question
) -> tuple[Int8[np.ndarray, " studies"], PerStudy, PerStudy]:
    """Return each study's answer, whether that is decided, and whether a failure left it open."""
    # The study with the most counts needs the finest quadrature.
    largest = max(studies, key=lambda data: sum(np.nansum(x) for x in jax.tree.leaves(data)))
    space = check_fit(model, free, [largest], {}, {}, scale_is_seen=False)[1]
    problem = Problem(model, space, [largest, question])
    largest = largest.refined(model, problem.data_at(space.initial)[0][1])[0]
    most = max(len(data.places) for data in studies)
    structure = jax.tree.structure(largest.unlabelled())

    def padded(data: Data) -> Study:
        """Return the study with idle copies of its last colony, so that all share one program."""
        rows = np.minimum(np.arange(most), len(data.places) - 1)
        arrays = jax.tree.leaves(data.tempered(model, problem.free))
        like = jax.tree.unflatten(structure, [x[rows] if np.ndim(x) else x for x in arrays])
        return Study(like, (rows == np.arange(most)).astype(float))

    samples = (jax.tree.map(lambda *arrays: np.stack(arrays), *map(padded, studies)),)
    guesses = [[own.initial for own in data.nuisance_parameters(model)] for data in studies]
    starts = np.column_stack([np.tile(space.initial[: space.free], (len(studies), 1)), guesses])
    best = minimise(problem, space.polytope.project(starts), samples)
    estimates = dict(zip(problem.free, best.points.T, strict=False))
    answers, margins = at_each(model, estimates, _answer, question)

    settled, failed = np.zeros(margins.shape, bool), ~best.converged
    for i, weights in enumerate(np.eye(margins.shape[1])):
        on_edge = Problem(model, space, [largest, with_fields(question, weights=weights)])
        found = minimise(on_edge, best.points, samples)
        # A margin that no allowed value makes zero is settled too.
        is_near = (2 * (found.cost - best.cost) <= EDGE**2) & (found.violation <= TOLERATED)
        settled[:, i] = ~is_near & found.converged
        failed |= ~is_near & ~found.converged
    decided = settled.all(axis=1)
    if question.dominances is not None:
        signs = np.where(settled, margins > 0, np.array(None)).tolist()
        decided = np.array([is_decided(own) for own in signs])
    decided &= best.converged
    return answers, decided, failed & ~decided
