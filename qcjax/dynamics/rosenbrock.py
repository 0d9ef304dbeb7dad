"""A linearly implicit diffrax solver, whose steps are not limited by the fast −X term."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax

from qcjax.core.checks import Number

# Rodas5P, from G. Steinebach, BIT Numerical Mathematics 63, 27 (2023).
GAMMA = 0.21193756319429014
# fmt: off
POSITIONS = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946),
)
COUPLINGS = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
# fmt: on


class Rodas5P(diffrax.AbstractAdaptiveSolver):
    """An L-stable Rosenbrock method of order 5, for fields that do not depend on time.

    `args` supplies the linear algebra: `args.linearise(y, shift, h)` returns the field at y and a
    function that solves (shift − h J) x = b, where J is the Jacobian there.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Number, t1: Number, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Number, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Number,
        t1: Number,
        y0: Any,
        args: Any,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[Any, Any, dict[str, Any], None, Any]:
        h = terms.contr(t0, t1)
        field, solve = args.linearise(y0, 1 / GAMMA, h)
        slopes = [solve(field)]
        for stage, couplings in enumerate(COUPLINGS):
            if stage < len(POSITIONS):
                y = _add(y0, [h * weight for weight in POSITIONS[stage]], slopes)
            else:
                y = _add(y, [h], slopes[-1:])
            slopes.append(solve(_add(terms.vf(t0, y, args), couplings, slopes)))
        # The last stage starts from a solution of order 4, so its correction estimates the error.
        error = jax.tree.map(lambda slope: h * slope, slopes[-1])
        y1 = jax.tree.map(lambda a, b: a + b, y, error)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _add(start: Any, weights: Sequence[Number], slopes: Sequence[Any]) -> Any:
    def add(value: Number, *terms: Number) -> Number:
        for weight, term in zip(weights, terms, strict=True):
            value = value + weight * term
        return value

    return jax.tree.map(add, start, *slopes)
