"""The pieces that make diffrax fast on a fixed grid."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
from jax import Array

_TABLEAU = diffrax.Tsit5.tableau

# Stages stay this share of a step inside it, so a jump on the grid falls between two steps.
INSIDE = 1e-9


class UnrolledTsit5(diffrax.AbstractSolver):
    """Tsitouras's (2011) fifth-order method with its six stages written out.

    diffrax's own loops over the stages and estimates the error, which suits adaptive steps.
    Written out, a whole solve and its gradient compile to one tight loop.
    """

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], None, diffrax.RESULTS]:
        step, y, slopes = t1 - t0, y0, []
        for along, weights in zip((INSIDE, *_TABLEAU.c), _TABLEAU.a_lower, strict=False):
            slopes.append(terms.vf(t0 + min(float(along), 1 - INSIDE) * step, y, args))
            y = _advance(y0, [float(weight) * step for weight in weights], slopes)
        return y, None, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


def _advance(y0: Any, weights: list[Array], slopes: list[Any]) -> Any:
    def leaf(start: Array, *ks: Array) -> Array:
        return sum((weight * k for weight, k in zip(weights, ks, strict=True)), start)

    return jax.tree.map(leaf, y0, *slopes)
