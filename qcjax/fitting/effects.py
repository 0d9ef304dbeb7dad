"""A trait's effects on p, r and f are tested against none, and put into words for a paper."""

import copy
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import chdtrc

from qcjax.core.parameters import declarations, name_at
from qcjax.fitting.bootstrap import Bootstrap
from qcjax.fitting.dissections import GROUP_MEANS
from qcjax.fitting.efficiency import efficiency_name, efficiency_ratio
from qcjax.fitting.evidence import Estimate, Evidence
from qcjax.fitting.goodness import p_words
from qcjax.fitting.groups import Groups
from qcjax.fitting.optimiser import TOLERATED, minimise
from qcjax.fitting.profile import Profile
from qcjax.models.base import Model, genetics_of, z_is_sterile
from qcjax.models.response import bearing_on, field_of

# Beyond this deviance a test's answer is plain, even from a search that did not quite settle.
OVERWHELMING = 100.0
SHARE_WORDS = {"share": "the queen's share of males", "allocation": "the share of gynes"}


def tests_of_no_effect(profile: Profile) -> dict[str, float]:
    """Return the p-value of each likelihood-ratio test that a trait leaves p, r or f as it was."""
    problem, tests = profile.problem, dict[str, float]()
    if any(isinstance(data, Groups) and not data.treated.any() for data in problem.data):
        return tests  # Controls alone show no effect, and no lack of one.
    for role in ("efficiency", "share", "allocation"):
        ends = _ends(problem.model, role)
        # That sterile workers have fewer sons needs no test, unless there is nothing else.
        is_plain = role == "share" and tests and z_is_sterile(problem.model)
        if ends and {*ends} & {*problem.free} and not is_plain:
            tests[_hypothesis(ends)] = _p_value(profile, *ends)
    return {hypothesis: p_value for hypothesis, p_value in tests.items() if not np.isnan(p_value)}


def _ends(model: Model, role: str) -> tuple[str, str] | None:
    first, last = (name_at(model, role, end) for end in (0, 1))
    return (first, last) if first and last else None


def _hypothesis(ends: tuple[str, str]) -> str:
    return f"{ends[1]} = {ends[0]}"


def _p_value(profile: Profile, first: str, last: str) -> float:
    """Return the p-value of two parameters' being equal, or NaN if that cannot be fitted."""
    problem, signs = copy.copy(profile.problem), {first: 1.0, last: -1.0}
    space, model, polytope = problem.space, problem.model, problem.space.polytope
    row = np.array([signs.get(name, 0.0) for name in space.names])
    limit = -sum(sign * model.parameters[k] for k, sign in signs.items() if k not in problem.free)
    rows, limits = np.vstack([polytope.rows, row, -row]), np.r_[polytope.limits, limit, -limit]
    polytope = polytope._replace(rows=rows, limits=limits)
    if polytope.is_empty() or profile.flat[:, row != 0].any():
        return np.nan
    problem.space = space._replace(polytope=polytope)
    found = minimise(problem, polytope.project(np.array([profile.centre, space.initial])))
    deviances = 2 * np.maximum(found.cost - profile.cost, 0.0)
    is_sound = (found.violation <= TOLERATED) & (found.converged | (deviances > OVERWHELMING))
    # A level curve has no use for an exponent, so that is tested with it.
    exponents = [k for k, own in declarations(model).items() if own.role == "exponent"]
    freedom = 1 + sum(k in problem.free and field_of(k) == field_of(last) for k in exponents)
    return float(chdtrc(freedom, deviances[is_sound].min())) if is_sound.any() else np.nan


def finding(
    evidence: Evidence, profiled: Mapping[str, Estimate], tests: Mapping[str, float], method: str
) -> str:
    """Return the effects in words, each with its estimate, one interval and a test.

    Args:
        evidence: The fit's.
        profiled: Each parameter's estimate, with its profile-likelihood interval.
        tests: The result of `tests_of_no_effect`.
        method: The words for those intervals.
    """
    parts = [
        *_effect_on_share("share", evidence, profiled, tests, method),
        *_effect_on_efficiency(evidence, profiled, tests, method),
        *_effect_on_share("allocation", evidence, profiled, tests, method),
    ]
    if not parts:
        values = ", ".join(f"{name} = {profiled[name].words('.3g')}" for name in evidence.free)
        parts = [f"the fit gave {values} ({method}; no value of these stands for no effect)"]
    words = ", and ".join(parts)
    return words[0].upper() + words[1:]


def _effect_on_share(
    role: str,
    evidence: Evidence,
    profiled: Mapping[str, Estimate],
    tests: Mapping[str, float],
    method: str,
) -> Iterator[str]:
    ends = _ends(evidence.model, role)
    if ends is None or _hypothesis(ends) not in tests:
        return
    quantity, names = SHARE_WORDS[role], ends
    if role == "share" and evidence.p_0 is not None:
        quantity, names = "the sterile share of workers", GROUP_MEANS
    places = ("without the trait", "with it")
    if evidence.groups is not None:
        places = ("in control colonies", "in treated ones")
    without, with_trait = (
        profiled[k].words(".3g") if k in profiled else f"{evidence.model.parameters[k]:.3g}"
        for k in names
    )
    yield (
        f"{quantity} was {without} {places[0]} and {with_trait} {places[1]} "
        f"({method}; {_test_words(tests[_hypothesis(ends)])})"
    )


def _effect_on_efficiency(
    evidence: Evidence, profiled: Mapping[str, Estimate], tests: Mapping[str, float], method: str
) -> Iterator[str]:
    model, free, ends = evidence.model, evidence.free, _ends(evidence.model, "efficiency")
    ratio = f"the ratio of efficiencies {efficiency_name(model) or 'of mutant and resident'}"
    test = _test_words(tests[_hypothesis(ends)]) if ends and _hypothesis(ends) in tests else None
    if ends and not {*ends} & {*free}:
        return
    if ends and ends[0] not in free:
        if ends[1] in evidence.undetermined:
            yield f"the data do not determine {ratio}"
            return
        found = Estimate(*np.divide(profiled[ends[1]], model.parameters[ends[0]]))
    elif (
        evidence.bootstrap
        and genetics_of(model).loci == 1
        and bearing_on(model, "efficiency", free)
    ):
        # No one parameter is the ratio, so it has no profile.
        ratios = evidence.at_each(efficiency_ratio)[1]
        if np.ptp(ratios) == 0:
            return
        found, method = evidence.estimate(ratios), _replicates_words(evidence.bootstrap)
        rarer = min(np.sum(ratios[1:] <= 1), np.sum(ratios[1:] >= 1)) + evidence.bootstrap.failed
        p_value = min(2 * (rarer + 1) / len(ratios), 1.0)
        test = test or f"test of no effect by those replicates, p ≤ {p_value:.2g}"
    else:
        return
    test = test or "no effect could not be fitted, and so has no test"
    yield f"{ratio} was {found.value:.3g} ({method} {found.low:.3g} to {found.high:.3g}; {test})"


def _test_words(p_value: float) -> str:
    return f"likelihood-ratio test of no effect, {p_words(p_value)}"


def _replicates_words(bootstrap: Bootstrap) -> str:
    source = "bootstrap resamples" if bootstrap.method == "resampling" else "likelihood draws"
    return f"95% range of {len(bootstrap):,} {source}"
