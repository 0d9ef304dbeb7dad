"""Recessive sterility, written for each peer at its best.

Each solver is made from (problem, tolerance, batch), and maps arrays of p_0 and r_1 to the allele
frequency at the horizon. Only heyoka's takes other curves than lines, or other mates than two.
"""

import functools
import itertools
import math
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import odeint
from timing import CORES, on_all_cores

if TYPE_CHECKING:  # heyoka's processes have no use for JAX.
    from workloads import Problem

Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]
TYPES = list(itertools.product(range(3), range(3)))
FREQUENCY = np.array([(g + m / 2) / 3 for g, m in TYPES])


def brood_table(p0: Any, r1: Any, mates: int = 2, exponent: float = 1) -> list[list[Any]]:
    """For each colony type: its AA, Aa and aa gynes, and its mutant drones."""
    rows = []
    for g, m in itertools.product(range(3), range(mates + 1)):
        u, q = g / 2, m / mates
        daughters = [(1 - u) * (1 - q), u * (1 - q) + q * (1 - u), u * q]
        z = daughters[2]
        p, r = p0 + (1 - p0) * z**exponent, 1 + (r1 - 1) * z**exponent
        from_workers = daughters[1] / 2 / (1 - z) if z < 1 else 0.0
        rows.append([r * share for share in daughters] + [r * (p * u + (1 - p) * from_workers)])
    return rows


def random_mating(frequency: float) -> np.ndarray:
    pairs = np.array([(1 - frequency) ** 2, 2 * frequency * (1 - frequency), frequency**2])
    return np.outer(pairs, pairs).ravel()


def births(brood: Any) -> tuple[list[Any], Any]:
    """The new colonies of each type, and their allele frequency."""
    per_gyne = 1 / (brood[0] + brood[1] + brood[2])
    *gynes, y = (brood[i] * per_gyne for i in range(4))
    mates = [(1 - y) * (1 - y), 2 * y * (1 - y), y * y]
    return [gynes[g] * mates[m] for g, m in TYPES], (gynes[1] + 2 * gynes[2] + y) / 3


def diffrax_problem(reduced: bool, start: float, p0: Any, r1: Any) -> tuple[Any, Any]:
    """The term and the first state: all nine colony frequencies, or the brood and the frequency."""
    import diffrax
    import jax.numpy as jnp

    table = jnp.array(brood_table(p0, r1))

    def full_field(t: Any, colonies: Any, args: Any) -> Any:
        return jnp.stack(births(colonies @ table)[0]) - colonies

    def reduced_field(t: Any, state: Any, args: Any) -> Any:
        colonies, frequency = births(state)
        return jnp.append(jnp.stack(colonies) @ table, frequency) - state

    if reduced:
        return diffrax.ODETerm(reduced_field), jnp.append(random_mating(start) @ table, start)
    return diffrax.ODETerm(full_field), jnp.asarray(random_mating(start))


def diffrax_kernel(stiff: bool, start: float, horizon: float) -> Any:
    """Tsit5 on the full state or, if `stiff`, Kvaerno5 on the reduced one."""
    import diffrax
    import jax
    import optimistix

    def solve(p0: Any, r1: Any, tolerance: Any) -> Any:
        term, first = diffrax_problem(stiff, start, p0, r1)
        control = diffrax.PIDController(rtol=tolerance, atol=tolerance * start)
        solver = diffrax.Tsit5()
        if stiff:
            # With its default chord iteration, half of Kvaerno5's steps are rejected here.
            newton = diffrax.with_stepsize_controller_tols(optimistix.Newton)()
            solver = diffrax.Kvaerno5(root_finder=newton)
        settings = {"max_steps": 10**5, "throw": False, "adjoint": diffrax.ForwardMode()}
        final = diffrax.diffeqsolve(
            term, solver, 0.0, horizon, 0.3, first, stepsize_controller=control, **settings
        ).ys[0]
        return final[4] if stiff else final @ FREQUENCY

    return jax.jit(jax.vmap(solve, in_axes=(0, 0, None)))


_cached_kernel = functools.cache(diffrax_kernel)


def with_diffrax(stiff: bool, problem: "Problem", tolerance: float, batch: int) -> Solver:
    kernel = _cached_kernel(stiff, problem.start, problem.horizon)

    def solve(p0: np.ndarray, r1: np.ndarray) -> np.ndarray:
        size = min(batch, len(p0))
        pieces = list(zip(p0.reshape(-1, size), r1.reshape(-1, size), strict=True))
        return np.concatenate(on_all_cores(lambda x: np.asarray(kernel(*x, tolerance)), pieces))

    return solve


def with_heyoka(problem: "Problem", tolerance: float, batch: int) -> Solver:
    """The reduced state in SIMD batches, with a process for each core so that no lock is shared."""
    table = problem.mates, problem.exponent
    task = functools.partial(_heyoka_piece, problem.start, problem.horizon, table, tolerance, batch)

    def solve(p0: np.ndarray, r1: np.ndarray) -> np.ndarray:
        pieces = min(8 * CORES, len(p0) // batch)
        return np.concatenate(
            list(_processes().map(task, np.split(p0, pieces), np.split(r1, pieces)))
        )

    return solve


def with_scipy(problem: "Problem", tolerance: float, batch: int) -> Solver:
    start, horizon = problem.start, problem.horizon

    def one(p0: float, r1: float) -> float:
        table = np.array(brood_table(p0, r1))
        path = odeint(
            lambda colonies, t: np.array(births(colonies @ table)[0]) - colonies,
            random_mating(start),
            [0, horizon],
            rtol=tolerance,
            atol=tolerance * start,
            mxstep=10**6,
        )
        return path[-1] @ FREQUENCY

    return lambda p0, r1: np.array(list(map(one, p0, r1)))


@functools.cache
def _processes() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))


@functools.cache
def _polynomials(mates: int, exponent: float) -> np.ndarray:
    """The brood of each queen in powers of 2y − 1, for a share y of mutant drones.

    It is bilinear in p_0 and r_1, so the first axis has the four corners where each is 0 or 1.
    """
    y = Polynomial([0.5, 0.5])
    chances = [(math.comb(mates, m) * y**m * (1 - y) ** (mates - m)).coef for m in range(mates + 1)]
    corners = [brood_table(p0, r1, mates, exponent) for p0 in (0, 1) for r1 in (0, 1)]
    whole = np.einsum("cgmk,mj->ckgj", np.reshape(corners, (4, 3, mates + 1, 4)), chances)
    # With straight lines the higher powers vanish, for heyoka as for qcjax.
    return whole[..., :3] if exponent == 1 else whole


@functools.cache
def _heyoka_integrator(mates: int, exponent: float, tolerance: float, batch: int) -> Any:
    """Its parameters are the coefficients: a product with one costs a Taylor method least."""
    import heyoka

    state = heyoka.make_vars("AA", "Aa", "aa", "a", "q")
    all_gynes = heyoka.sum(state[:3])
    Aa, aa, y = (part / all_gynes for part in state[1:4])
    powers = [heyoka.expression(1.0), 2 * y - 1]
    used = _used_coefficients(mates, exponent)
    for j in range(2, used.shape[-1]):
        powers.append(powers[j // 2] ** 2 if j % 2 == 0 else powers[j - 1] * powers[1])
    numbers = (heyoka.par[i] for i in itertools.count())
    new = []
    for by_queen in used:
        terms = [[next(numbers) * powers[j] for j in np.flatnonzero(row)] for row in by_queen]
        pairs = zip((1 - Aa - aa, Aa, aa), terms, strict=True)
        new.append(heyoka.sum([share * heyoka.sum(own) for share, own in pairs if own]))
    frequency = (Aa + 2 * aa + y) / 3
    system = [(x, value - x) for x, value in zip(state, [*new, frequency], strict=True)]
    shapes = {"state": np.zeros((5, batch)), "pars": np.zeros((used.sum(), batch))}
    return heyoka.taylor_adaptive_batch(
        system, **shapes, tol=tolerance, fast_math=tolerance > 1e-14
    )


def _used_coefficients(mates: int, exponent: float) -> np.ndarray:
    """All but those of a kind of offspring that the queen never has."""
    polynomials = _polynomials(mates, exponent)
    return np.broadcast_to(polynomials.any(axis=(0, 3))[..., None], polynomials.shape[1:])


def _heyoka_piece(
    start: float,
    horizon: float,
    table: tuple[int, float],
    tolerance: float,
    batch: int,
    p0: np.ndarray,
    r1: np.ndarray,
) -> np.ndarray:
    integrator, polynomials = _heyoka_integrator(*table, tolerance, batch), _polynomials(*table)
    corners = np.array([a * b for a in (1 - p0, p0) for b in (1 - r1, r1)])
    gynes = random_mating(start).reshape(3, 3).sum(axis=1)
    brood = polynomials @ (2 * start - 1) ** np.arange(polynomials.shape[-1]) @ gynes
    first = np.vstack([brood.T @ corners, np.full(len(p0), start)])
    parameters = np.einsum("ck,cp->kp", polynomials[:, _used_coefficients(*table)], corners)
    final = np.empty(len(p0))
    for i in range(0, len(p0), batch):
        integrator.set_time(0.0)
        integrator.state[:], integrator.pars[:] = (
            first[:, i : i + batch],
            parameters[:, i : i + batch],
        )
        integrator.propagate_until(horizon)
        final[i : i + batch] = integrator.state[4]
    return final
