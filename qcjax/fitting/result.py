"""A `Fit` holds the estimates, and gives their bootstrap, their verdict and their story."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import overload

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qcjax.analysis.regimes import Regime, classify
from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.status import Status
from qcjax.fitting.bootstrap import Bootstrap, bootstrap
from qcjax.fitting.colonies import Colonies
from qcjax.fitting.effects import finding
from qcjax.fitting.evidence import FAILED, MISFIT, Answers, Estimate, Evidence
from qcjax.fitting.goodness import POOR, p_words
from qcjax.fitting.groups import Groups
from qcjax.fitting.polytope import Point
from qcjax.fitting.problem import Problem
from qcjax.fitting.profile import Profile
from qcjax.fitting.story import FitStory, dominances_for, story
from qcjax.fitting.target import Condition, NuisanceValues, SomeData, Target
from qcjax.fitting.verdict import FitVerdict, assumptions, verdict
from qcjax.models.base import Model, dominances_of, genetics_of, require_one_locus
from qcjax.stories.acts import require_story

Dominance = float | str


class FitWarning(UserWarning):
    """This warns of something that limits what a fit means. `Fit.warnings` has its text."""


@dataclasses.dataclass(frozen=True)
class Fit:
    """This is the result of `fit`.

    Attributes:
        model: The fitted model.
        estimates: The value of each free parameter, and of those that the data bring with them,
            such as `output.mean`.
        intervals: Each one's 95% profile-likelihood interval (low, high). NaN without data.
        log_likelihood: Its highest value. NaN without data.
        aic: Akaike's criterion. Among fits to the same data, lower is better.
        status: OK, or NOT_CONVERGED if the search did not settle or an outcome is unmet. It
            does not say whether the model fits: `fits_well` does.
        unmet: The outcome targets that the fitted model does not meet.
        warnings: What limits the meaning of these numbers.
        targets: What was fitted.
        goodness: For each measured quantity, the p-value of a check of its residuals.
        residuals: A table of every measured value, its expectation and its quantile residual.
        no_effect: The p-value of each likelihood-ratio test of no effect, by its hypothesis, such
            as "r_mut = r".
    """

    model: Model
    estimates: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    aic: float
    status: Status
    unmet: tuple[Target, ...]
    warnings: tuple[str, ...]
    targets: tuple[Target, ...]
    goodness: dict[str, float]
    residuals: pd.DataFrame = dataclasses.field(compare=False)
    no_effect: dict[str, float]
    _problem: Problem = dataclasses.field(compare=False)
    _point: Point = dataclasses.field(compare=False)
    _profile: Profile | None = dataclasses.field(compare=False)

    @property
    def fits_well(self) -> bool:
        """Return False if some `goodness` is below 0.01, so that the intervals are in doubt."""
        return all(p_value >= POOR for p_value in self.goodness.values())

    def __repr__(self) -> str:
        width, has_data = max(map(len, ["parameter", *self.estimates])), np.isfinite(self.aic)
        lines = [f"Fit of {type(self.model).__name__}: {standing(self)}"]
        for target in self._problem.targets:
            unmet = any(target is other for other in self.unmet)
            mark = "NOT MET" if unmet else "met" if isinstance(target, Condition) else "data"
            lines.append(f"{mark}: {target}")
        title = "estimate" if self.status == Status.OK else "stopped at"
        lines.append(f"{'parameter':<{width}}  {title:>10}" + "  95% interval" * bool(has_data))
        for name, value in self.estimates.items():
            interval = "  {:.5g} to {:.5g}".format(*self.intervals[name]) if has_data else ""
            lines.append(f"{name:<{width}}  {value:>10.6g}{interval}")
        if has_data:
            lines.append(f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}")
            tests = (f"{name} {p_words(p_value)}" for name, p_value in self.goodness.items())
            lines.append(f"goodness of fit: {', '.join(tests)}")
        if self.no_effect:
            tests = (f"{name}, {p_words(p_value)}" for name, p_value in self.no_effect.items())
            lines.append(f"test of no effect: {'; '.join(tests)}")
        return "\n  ".join(lines + [f"warning: {warning}" for warning in self.warnings])

    def bootstrap(self, replicates: int = 1000, seed: int = 0) -> Bootstrap:
        """Return replicates of the fit, for bands around the curves and the share of each regime.

        Colonies, blocks and species are drawn with replacement, a series gets new errors, and each
        sample is refitted. At a bound or in a small sample, those refits can contradict the
        intervals. The replicates are then drawn from the likelihood.

        Raises:
            InputError: If the fit has no data, or does not meet its outcomes.

        Examples:
            With `fitted` from the example of `qcjax.fit`:

            >>> len(fitted.bootstrap(200))
            200
        """
        replicates = checks.as_count("replicates", replicates)
        seed = checks.as_count("seed", seed, least=0)
        if not self._problem.observed:
            raise InputError("a bootstrap needs data, but this fit has only outcomes as targets")
        if self._profile is None:
            raise InputError("a bootstrap needs a fit that meets its outcomes, and this does not")
        return bootstrap(
            self._problem,
            self._point,
            self._profile,
            replicates,
            seed,
            fits_well=self.fits_well,
            fit_failed=self.status != Status.OK,
        )

    @overload
    def verdict(
        self,
        bootstrap: Bootstrap | None = None,
        *,
        n: float | None = None,
        dominance: Dominance | None = None,
    ) -> FitVerdict: ...

    @overload
    def verdict(
        self, bootstrap: Bootstrap | None = None, *, n: object = None, dominance: object = None
    ) -> FitVerdict | Answers[FitVerdict]: ...

    def verdict(
        self, bootstrap: Bootstrap | None = None, *, n: object = None, dominance: object = None
    ) -> FitVerdict | Answers[FitVerdict]:
        """Return whether the allele has the efficiency that it needs to invade, and to be stable.

        Args:
            bootstrap: This fit's replicates, for the intervals. By default, `self.bootstrap()`.
            n: The mating number to answer for, if not the model's.
            dominance: The dominance, likewise.

        Returns:
            A verdict. If `n` or `dominance` is a list, a tuple of them that has one `table()`.

        Raises:
            InputError: If the model has two loci, n or the dominance is out of range, or the
                bootstrap is another fit's.

        Examples:
            With `fitted` from the example of `qcjax.fit`:

            >>> fitted.verdict().regime.name
            'FIXATION'
        """
        require_one_locus(self.model, "a fit's verdict")
        found = verdicts_from(self._evidence(bootstrap), n, dominance)
        return found if _has_list(n, dominance) else found[0]

    def story(
        self,
        bootstrap: Bootstrap | None = None,
        *,
        n: float | Sequence[float] | None = None,
        worker_dominance: Dominance | Sequence[Dominance] | None = None,
        queen_dominance: Dominance | None = None,
    ) -> FitStory | Answers[FitStory]:
        """Return whether queen control invades and holds, and whether the workers then resist it.

        For `QueenControl`, resistance takes a colony back along straight lines from the treated
        state to the controls'. For a fit of workers' curves, control takes z from 0 to the higher
        of the model's two levels, and resistance takes it to the lower.

        Args:
            bootstrap: This fit's replicates, for the intervals. By default, `self.bootstrap()`.
            n: The mating number to answer for, if not the model's.
            worker_dominance: That of resistance. By default it is dominant, or that of a fitted
                `WorkerResistance`.
            queen_dominance: That of control. By default it is dominant, or that of a fitted
                `QueenControl`.

        Returns:
            A story. If `n` or `worker_dominance` is a list, a tuple of them with one `table()`.

        Raises:
            InputError: If the model is neither an allele for control nor has curves in the sterile
                share, a value is out of range, or the bootstrap is another fit's.

        Examples:
            With `fitted` from the example of `qcjax.fit`:

            >>> story = fitted.story(n=10, worker_dominance="recessive")
            >>> story.verdict.name, story.decided
            ('COERCIVE', False)
        """
        require_story(self.model, has_groups=bool(fitted_data(self, Groups)))
        found = stories_from(self._evidence(bootstrap), n, worker_dominance, queen_dominance)
        return found if _has_list(n, worker_dominance) else found[0]

    def log_likelihood_at(self, values: Mapping[str, object]) -> Float[Array, ""]:
        """Return the log-likelihood at other values, as a function that JAX can transform.

        What is not named stays at its estimate. It is −∞ outside a parameter's range, and knows
        nothing of the fit's `bounds`, `shapes` or outcomes, which are for a prior to hold.

        Args:
            values: By name, any of the `estimates` or of the model's other parameters.

        Raises:
            InputError: If the fit has no data, or a name is unknown.

        Examples:
            With `fitted` from the example of `qcjax.fit`:

            >>> print(f"{fitted.log_likelihood_at({'p': 0.5}) - fitted.log_likelihood:.2f}")
            -1.05
        """
        if not self._problem.observed:
            raise InputError("a likelihood needs data, but this fit has only outcomes as targets")
        if not isinstance(values, Mapping):
            raise InputError(f'log_likelihood_at takes a dict such as {{"p": 0.4}}, not {values!r}')
        return self._problem.log_likelihood(self._point, values)

    def _evidence(self, bootstrap: Bootstrap | None) -> Evidence:
        bootstrap = self.bootstrap() if bootstrap is None else bootstrap
        if not isinstance(bootstrap, Bootstrap) or not eqx.tree_equal(bootstrap.model, self.model):
            raise InputError(
                "bootstrap must be the result of this fit's bootstrap(); give n as n=..."
            )
        return evidence_of(self, bootstrap)


def evidence_of(fit: Fit, bootstrap: Bootstrap | None) -> Evidence:
    """Return what a fit's verdicts rest on. They have no intervals if there is no bootstrap."""
    problem, profile = fit._problem, fit._profile
    z = np.concatenate([[], *(colonies.z for colonies, _ in fitted_data(fit, Colonies))])
    evidence = Evidence(
        fit.model,
        problem.free,
        bootstrap,
        doubts=[FAILED] * (fit.status != Status.OK) + [MISFIT] * (not fit.fits_well),
        undetermined=[
            k for i, k in enumerate(problem.free) if profile and profile.flat[:, i].any()
        ],
        z=(z.min(), z.max()) if len(z) else None,
        groups=next((groups for groups, _ in fitted_data(fit, Groups)), None),
        finding="",
    )
    profiled = {name: Estimate(x, *fit.intervals[name]) for name, x in fit.estimates.items()}
    is_widened = profile is not None and profile.problem is not problem
    method = "small-sample " * is_widened + "95% profile-likelihood interval"
    return evidence._replace(finding=finding(evidence, profiled, fit.no_effect, method))


def verdicts_from(evidence: Evidence, n: object, dominance: object) -> Answers[FitVerdict]:
    """Return the verdict for each n and each dominance. None stands for the model's own."""
    pairs = itertools.product(listed("n", n), listed("dominance", dominance))
    return Answers(verdict(evidence.assuming({"n": n, "dominance": h})) for n, h in pairs)


def stories_from(evidence: Evidence, n: object, worker: object, queen: object) -> Answers[FitStory]:
    """Return the story for each n and each dominance of the workers' resistance."""
    pairs = itertools.product(listed("n", n), listed("worker_dominance", worker))
    return Answers(
        story(evidence.assuming({"n": n}), dominances_for(evidence.model, queen, h))
        for n, h in pairs
    )


def _has_list(*arguments: object) -> bool:
    return any(np.array(argument, object).ndim for argument in arguments)


def listed(name: str, values: object) -> list[object]:
    """Return a list as it is, and one value as a list of it."""
    if not (found := np.array(values, object).ravel().tolist()):
        raise InputError(f"{name} is an empty list")
    return found


def sentence_without_verdict(fit: Fit, evidence: Evidence) -> str:
    """Return the closing sentence of a fit to outcomes alone, or of one with two loci."""
    model = fit.model
    if genetics_of(model).loci > 1:
        assumed = [f"{k} = {v:g}" for k, v in ({"n": model.n} | dominances_of(model)).items()]
        return evidence.sentence("two loci have no verdict", assumed, ())
    values = ", ".join(f"{name} = {value:.4g}" for name, value in fit.estimates.items())
    found = f"With no data, and so no interval or test, the outcomes are met at {values}"
    regime = Regime(int(classify(model).regime)).name
    return evidence._replace(finding=found).sentence(
        f"the fitted model's regime: {regime}", *assumptions(evidence)
    )


def failure(fit: Fit) -> str | None:
    """Return how the fit failed, or None if it did not."""
    if fit.status == Status.OK:
        return None
    return f"THE FIT FAILED: {'an outcome is not met' if fit.unmet else 'it did not converge'}"


def standing(fit: Fit) -> str:
    """Return the fit's status in words, with what is wrong."""
    misfit = "THE MODEL DOES NOT FIT THE DATA"
    if fit.status == Status.OK:
        return fit.status.name if fit.fits_well else f"converged, but {misfit}"
    return f"{fit.status.name}. {failure(fit)}" + f", and {misfit}" * (not fit.fits_well)


def fitted_data(fit: Fit, kind: type[SomeData]) -> list[tuple[SomeData, NuisanceValues]]:
    """Return each data target of this kind, with the estimates of its own parameters."""
    return [(data, own) for data, own in fit._problem.data_at(fit._point) if isinstance(data, kind)]
