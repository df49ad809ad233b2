"""Two ways to integrate with diffrax: adaptive for any input, and fixed steps for speed."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core.tsit5 import INSIDE, UnrolledTsit5

Field = Callable[[Array, Any], Any]
"""The derivative of a pytree `z`, given the time and `z`."""


@dataclass(frozen=True)
class Adaptive:
    """Tsit5 with error control, restarted at every jump and at least once a year.

    Each piece is solved on the unit interval, so the time of a jump enters the equations and
    has a gradient. `max_steps` is for one piece, and covers rates to about 10,000 a year.
    """

    rtol: float = 1e-8
    max_steps: int = 4096

    def integrate(
        self, field: Field, z0: Any, times: np.ndarray, jumps: Array
    ) -> tuple[Any, Array]:
        """`z` at each of `times`, the first of which is the start, and whether that went well."""
        grid, wanted = subdivide(times, 1.0)
        edges = jnp.concatenate([grid, jnp.clip(jumps, grid[0], grid[-1])])
        order = jnp.argsort(edges, stable=True)
        edges = edges[order]
        # Nearly pure relative control, so that a seed of one in a billion still grows exactly.
        scale = sum(jnp.sum(jnp.abs(leaf)) for leaf in jax.tree.leaves(z0))
        atol = 1e-18 * jax.lax.stop_gradient(scale) + 1e-300

        def piece(carry: tuple[Any, Array], ends: tuple[Array, Array]) -> tuple[Any, Any]:
            (z, ok), (left, right) = carry, ends
            length = jnp.where(ok, right - left, 0.0)  # After a failure, coast to the end.

            def rescaled(s: Any, z: Any, _: None) -> Any:
                slope = field(left + jnp.clip(s, INSIDE, 1 - INSIDE) * length, z)
                return jax.tree.map(lambda leaf: length * leaf, slope)

            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(rescaled),
                diffrax.Tsit5(),
                0.0,
                1.0,
                1.0,
                z,
                stepsize_controller=diffrax.PIDController(rtol=self.rtol, atol=atol),
                adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=16),
                max_steps=self.max_steps,
                throw=False,
            )
            ok &= solution.result == diffrax.RESULTS.successful
            z = jax.tree.map(lambda new, old: jnp.where(ok, new[0], old), solution.ys, z0)
            return (z, ok), z

        (_, ok), path = jax.lax.scan(piece, (z0, jnp.array(True)), (edges[:-1], edges[1:]))
        return _rows(z0, path, jnp.argsort(order)[wanted]), ok


@dataclass(frozen=True)
class FixedSteps:
    """Tsit5 in even steps of at most `step` between the requested times.

    It has no error control and steps over a jump that is not among those times, so its user
    checks the answer against a finer solve.
    """

    step: float = 1.0

    def integrate(
        self, field: Field, z0: Any, times: np.ndarray, jumps: Array
    ) -> tuple[Any, Array]:
        """`z` at each of `times`, the first of which is the start, and whether that went well."""
        grid, wanted = subdivide(times, self.step)
        term, method = diffrax.ODETerm(lambda t, z, _: field(t, z)), UnrolledTsit5()

        @jax.checkpoint
        def advance(z: Any, ends: tuple[Array, Array]) -> tuple[Any, Any]:
            z = method.step(term, *ends, z, None, None, False)[0]
            return z, z

        last, path = jax.lax.scan(advance, z0, (grid[:-1], grid[1:]))
        if len(times) == 2:
            path, wanted = jax.tree.map(lambda leaf: leaf[None], last), np.arange(2)
        return _rows(z0, path, wanted), jnp.array(True)


Solver = Adaptive | FixedSteps


def subdivide(times: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid through `times` with no step above `longest`, and where `times` stand in it."""
    pieces = [
        np.linspace(left, right, max(1, math.ceil((right - left) / longest - 1e-9)) + 1)[1:]
        for left, right in itertools.pairwise(times)
    ]
    return np.concatenate([times[:1], *pieces]), np.cumsum([0, *map(len, pieces)])


def _rows(z0: Any, later: Any, index: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b])[index], z0, later)
