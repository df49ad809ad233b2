"""Functions of a target for calls from Python: flattened once, and compiled in the background."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from hivjax.inference.laplace import EnergyAndGradient
from hivjax.inference.target import Point, Target

_COMPILERS = ThreadPoolExecutor(2)


def compiled(function: Callable[..., Any], target: Target, *examples: Any) -> Callable[..., Any]:
    """`function` of this target and of arguments like `examples`. Only a call waits for XLA."""
    arrays, static = eqx.partition(target, eqx.is_array)
    leaves, structure = jax.tree.flatten(jax.device_put(arrays))
    rest, layout = jax.tree.flatten(static)
    given, arguments = jax.tree.flatten((leaves, examples))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in given)
    code = _code(function, structure, layout, tuple(rest), arguments, shapes)
    return lambda *arguments: code.result()(leaves, arguments)


@functools.lru_cache(32)
def _code(
    function: Callable[..., Any],
    structure: Any,
    layout: Any,
    rest: tuple[Any, ...],
    arguments: Any,
    shapes: tuple[Any, ...],
) -> Future[Any]:
    def of_leaves(leaves: list[Any], others: tuple[Any, ...]) -> Any:
        return function(eqx.combine(structure.unflatten(leaves), layout.unflatten(rest)), *others)

    return _COMPILERS.submit(jax.jit(of_leaves).lower(*arguments.unflatten(shapes)).compile)


def energy_and_gradient(target: Target) -> EnergyAndGradient:
    function = compiled(with_gradient, target, np.zeros(target.size))

    def as_numpy(z: np.ndarray) -> tuple[float, np.ndarray]:
        (energy, _), gradient = function(z)
        return float(energy), np.asarray(gradient)

    return as_numpy


def points(target: Target, *, reuse_gradient: bool = True) -> Callable[[np.ndarray], Point]:
    """From rows to the `Point` at each. The gradient's code is slower, but is compiled anyway."""
    chosen = with_gradient if reuse_gradient else _without_gradient
    function = compiled(chosen, target, np.zeros(target.size))
    return lambda zs: jax.tree.map(lambda *rows: np.stack(rows), *(function(z)[0][1] for z in zs))


def with_gradient(target: Target, z: Any) -> Any:
    return jax.value_and_grad(target.energy, has_aux=True)(z)


def _without_gradient(target: Target, z: Any) -> Any:
    return target.energy(z), None
