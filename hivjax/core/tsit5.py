"""Tsit5 as a diffrax solver that is made for a fixed grid."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hivjax.core.arrays import with_row

# Stages stay this share of a step inside it, so a jump on the grid falls between two steps.
INSIDE = 1e-9
STAGES = 6

_TABLEAU = diffrax.Tsit5.tableau
# How far along a step each stage lies, and the weights of the slopes in the state that follows it.
ALONG = np.clip([0, *_TABLEAU.c[: STAGES - 1]], INSIDE, 1 - INSIDE)
WEIGHTS = np.array([np.pad(row, (0, STAGES - len(row))) for row in _TABLEAU.a_lower])


class GridTsit5(diffrax.AbstractSolver):
    """Tsitouras's (2011) fifth-order method without the error estimate, and so with six stages.

    `args` has a row for each stage. The stages are a loop, so that the equations are compiled
    once, and that loop carries the state, so that XLA does not work it out anew for each use.
    The solver's state is only room for the slopes.
    """

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return jax.tree.map(lambda y: jnp.zeros((STAGES, *y.shape), y.dtype), y0)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, jax.tree.map(lambda rows: rows[0], args))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], Any, Any]:
        def stage(carry: tuple[Any, Any], row: Any) -> tuple[Any, None]:
            (y, slopes), (index, t, weights, stage_args) = carry, row
            slopes = with_row(slopes, index, terms.vf(t, y, stage_args))
            return (combined(y0, weights[:-1], slopes), slopes), None

        weights = (t1 - t0) * WEIGHTS
        rows = np.arange(STAGES), t0 + (t1 - t0) * ALONG, weights, args
        (_, slopes), _ = lax.scan(stage, (y0, solver_state), rows)
        # Outside the loop, so that running totals, which no stage reads, are added up only here.
        y1 = combined(y0, weights[-1], slopes)
        return y1, None, {"y0": y0, "y1": y1}, slopes, diffrax.RESULTS.successful


def combined(y0: Any, weights: Any, slopes: Any) -> Any:
    """`y0` plus a weighted sum of the first rows of `slopes`."""

    def leaf(start: Array, rows: Array) -> Array:
        return start + (weights.reshape(-1, *[1] * start.ndim) * rows[: len(weights)]).sum(axis=0)

    return jax.tree.map(leaf, y0, slopes)
