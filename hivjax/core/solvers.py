"""Ways to integrate: diffrax's adaptive solver for any input, and fixed steps for speed."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from hivjax.core.backend.jaxpr import closure_converted
from hivjax.core.backend.rk_fixed import NODES, Slope, StepInputs, rk_fixed
from hivjax.core.utils import Numbers, array_module
from hivjax.errors import unknown_name

Field = Callable[[Array, PyTree], PyTree]
"""The derivative of a pytree `z`, given the time and `z`."""

LARGEST_PACKED = 48


@dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """A way to integrate. As it is, it stops at every knot; `core.knots` can make that cheaper.

    Attributes:
        stops: The dates of the knots that do not move.
        moving: The model's fields that give all its other knots, or None for every field.
        shares_steps: An ensemble's members are solved as one equation, not one after another.
    """

    stops: tuple[float, ...] = ()
    moving: tuple[str, ...] | None = None
    shares_steps: bool = True

    @abc.abstractmethod
    def integrate(
        self, field: Field, z0: PyTree, times: np.ndarray, jumps: Array
    ) -> tuple[PyTree, Array]:
        """`z` at each of `times`, the first of which is the start, and whether that went well.

        No step crosses one of `jumps`. These may be traced, and the result has their gradient.
        """

    @abc.abstractmethod
    def refined(self, factor: int) -> Self:
        """A solver whose steps are shorter by about this factor."""


@dataclass(frozen=True)
class Adaptive(Solver):
    """diffrax's `diffeqsolve` with Tsit5, error control and its checkpointed adjoint.

    It restarts at every knot and at least once a year. Each piece is solved on the unit interval,
    so the date of a knot enters the equations. `max_steps` is for one piece, and covers rates to
    about 10,000 a year.
    """

    rtol: float = 1e-8
    max_steps: int = 4096
    shares_steps: bool = field(default=False, kw_only=True)

    def refined(self, factor: int) -> Self:
        return dataclasses.replace(self, rtol=max(self.rtol / factor**5, 1e-10))

    def integrate(
        self, field: Field, z0: PyTree, times: np.ndarray, jumps: Array
    ) -> tuple[PyTree, Array]:
        edges, wanted = _with_jumps(*subdivide(times, 1.0), jumps)
        # If no parameter entered, XLA would work the whole solve out while compiling, for minutes.
        edges = jax.lax.optimization_barrier(edges)
        # Nearly pure relative control, so that a seed of one in a billion still grows exactly.
        scale = sum(jnp.sum(jnp.abs(leaf)) for leaf in jax.tree.leaves(z0))
        atol = 1e-18 * jax.lax.stop_gradient(scale) + 1e-300

        first, unravel = ravel_pytree(z0)
        converted, constants = closure_converted(field, edges[0], z0)

        # diffrax and its adjoint trace this many times, and jit lets them share the work.
        @jax.jit
        def slope(constants: PyTree, t: Array, y: Array) -> Array:
            return ravel_pytree(converted(constants, t, unravel(y)))[0]

        def piece(carry: tuple[Array, Array], ends: tuple[Array, Array]) -> tuple[PyTree, Array]:
            y, ok = carry
            left, right = ends
            length = jnp.where(ok, right - left, 0.0)  # After a failure, coast to the end.
            margin = _margin(left, length)

            def rescaled(s: Any, y: Array, _: None) -> Array:
                return length * slope(constants, left + _inside(s, margin) * length, y)

            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(rescaled),
                diffrax.Tsit5(),
                0.0,
                1.0,
                1.0,
                y,
                stepsize_controller=diffrax.PIDController(rtol=self.rtol, atol=atol),
                adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=16),
                max_steps=self.max_steps,
                throw=False,
            )
            ok &= solution.result == diffrax.RESULTS.successful
            y = jnp.where(ok, solution.ys[0], first)
            return (y, ok), y

        (_, ok), path = jax.lax.scan(piece, (first, jnp.array(True)), (edges[:-1], edges[1:]))
        return jax.vmap(unravel)(_rows(first, path, wanted)), ok


@dataclass(frozen=True)
class FixedSteps(Solver):
    """Tsit5 in even steps of at most `step` between the requested times, with a discrete adjoint.

    It has no error control, so its user checks the answer against a refined solve. Unlike
    `diffeqsolve` it needs no run-time checks and no checkpointed loop. It has reverse-mode
    derivatives only.

    Attributes:
        splits: Every step is then cut into so many parts, even a short one between two knots.
    """

    step: float = 1.0
    splits: int = 1

    def refined(self, factor: int) -> Self:
        return dataclasses.replace(self, splits=self.splits * factor)

    def integrate(
        self, field: Field, z0: PyTree, times: np.ndarray, jumps: Array
    ) -> tuple[PyTree, Array]:
        grid, wanted = _with_jumps(*subdivide(times, self.step), jumps)
        grid = _split(grid, self.splits)
        wanted = wanted * self.splits
        given, slope, unpack = step_inputs(field, z0, grid)
        last, path = rk_fixed(given, slope)
        if len(times) == 2:  # The path goes unused, and so is never stored.
            path = jax.tree.map(lambda leaf: leaf[None], last)
            wanted = np.arange(2)
        return jax.vmap(unpack)(_rows(given.y0, path, wanted)), jnp.array(True)


@dataclass(frozen=True)
class SplitSteps(Solver):
    """`FixedSteps` of at most a year, cut into `splits` parts, a number that may be traced.

    So one compiled program can check its own steps against shorter ones. It has no derivatives.
    """

    splits: Any = 1

    def refined(self, factor: int) -> Self:
        return dataclasses.replace(self, splits=self.splits * factor)

    def integrate(
        self, field: Field, z0: PyTree, times: np.ndarray, jumps: Array
    ) -> tuple[PyTree, Array]:
        grid, wanted = _with_jumps(*subdivide(times, 1.0), jumps)

        def piece(z: PyTree, ends: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
            def step(part: Array, z: PyTree) -> PyTree:
                shares = (part + np.arange(2.0)) / self.splits
                given, slope, unpack = step_inputs(field, z, ends[0] + shares * (ends[1] - ends[0]))
                return unpack(rk_fixed(given, slope)[0])

            return (jax.lax.fori_loop(0, self.splits, step, z),) * 2

        _, path = jax.lax.scan(piece, z0, (grid[:-1], grid[1:]))
        return _rows(z0, path, wanted), jnp.array(True)


SOLVERS: dict[str, Solver] = {"fixed": FixedSteps(), "diffrax": Adaptive(1e-7, shares_steps=True)}


def solver_named(name: str) -> Solver:
    """The solver that a user asks for to fit or to optimise."""
    if not isinstance(name, str) or name not in SOLVERS:
        raise unknown_name("solver", name, SOLVERS)
    return SOLVERS[name]


def step_inputs(
    field: Field, z0: PyTree, grid: Any
) -> tuple[StepInputs, Slope, Callable[[PyTree], PyTree]]:
    """The arguments of `rk_fixed` for steps along a grid, and the way from its states to `z`."""
    converted, constants = closure_converted(field, jnp.asarray(grid[0]), z0)
    lefts = grid[:-1, None]
    lengths = grid[1:] - grid[:-1]
    margin = _margin(lefts, lengths[:, None])
    times = jnp.asarray(lefts + lengths[:, None] * _inside(NODES, margin))
    pack, unpack = _packing(z0)

    def slope(constants: PyTree, t: Array, y: PyTree) -> PyTree:
        return pack(converted(constants, t, unpack(y)))

    return StepInputs(pack(z0), constants, lengths, times), slope, unpack


def subdivide(times: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid through `times` with no step above `longest`, and where `times` stand in it."""
    pieces = [
        np.linspace(left, right, max(1, math.ceil((right - left) / longest - 1e-9)) + 1)[1:]
        for left, right in itertools.pairwise(times)
    ]
    return np.concatenate([times[:1], *pieces]), np.cumsum([0, *map(len, pieces)])


def _with_jumps(grid: np.ndarray, wanted: np.ndarray, jumps: Array) -> tuple[Any, Any]:
    """The grid with the jumps, which may be traced, and where its `wanted` points then stand."""
    if not jumps.size:
        return grid, wanted
    edges = jnp.concatenate([grid, jnp.clip(jumps, grid[0], grid[-1])])
    order = jnp.argsort(edges, stable=True)
    return edges[order], jnp.argsort(order)[wanted]


def _split(grid: Numbers, parts: int) -> Numbers:
    inner = grid[:-1, None] + (grid[1:] - grid[:-1])[:, None] * (np.arange(parts) / parts)
    return array_module(grid).append(inner, grid[-1])


def _margin(left: Numbers, length: Numbers) -> Numbers:
    """The share of a step by which stages stay inside it, so that none falls across a jump."""
    xp = array_module(length)
    # A delay's steps are on a clock that starts at 0, and the equations then add a calendar year.
    rounding = 1e-11 + 2 * jnp.finfo(jnp.result_type(float)).eps * abs(left)
    share = xp.clip(rounding / xp.maximum(length, rounding), 1e-9, 0.5)
    return share if xp is np else jax.lax.stop_gradient(share)


def _inside(shares: Numbers, margin: Numbers) -> Numbers:
    return array_module(shares, margin).clip(shares, margin, 1 - margin)


def take_rows(tree: PyTree, index: Any) -> PyTree:
    """These rows of every leaf. Even spacing makes it a slice, whose gradient costs nothing."""
    if isinstance(index, np.ndarray) and len(index):
        stride = int(index[1] - index[0]) if len(index) > 1 else 1
        if stride > 0 and (np.diff(index) == stride).all():
            first = int(index[0])
            end = int(index[-1]) + 1
            return jax.tree.map(lambda leaf: jax.lax.slice_in_dim(leaf, first, end, stride), tree)
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _rows(z0: PyTree, later: PyTree, index: Any) -> PyTree:
    return take_rows(jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), z0, later), index)


def _packing(z: PyTree) -> tuple[Callable[[PyTree], PyTree], Callable[[PyTree], PyTree]]:
    """To the form in which `z` is stepped, and back: one vector if it is small, else as it is."""
    leaves = jax.tree.leaves(z)
    if sum(leaf.size for leaf in leaves) > LARGEST_PACKED:
        return lambda z: z, lambda z: z
    return lambda z: ravel_pytree(z)[0], ravel_pytree(z)[1]
