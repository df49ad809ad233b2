"""Compiling the hot paths: with options that suit small equations, and in the background."""

import functools
import gc
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import equinox as eqx
import equinox._errors
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from hivjax.core.backend import export_cache
from hivjax.core.backend.devices import platform

T = TypeVar("T")

# XLA's CPU defaults suit large arrays. For small ones, reductions split into trees and calls to a
# library only add kernels, each of which must be compiled and dispatched. The older emitters, which
# JAX 0.10 still has, make as fast a kernel in less time, and so does LLVM's first level.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
# For code that runs once, and briefly.
QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}

_COMPILERS = ThreadPoolExecutor(2)
# Each thread has its own, so that one which traces a batch leaves the others' checks as they are.
_CHECKS_GIVE_NAN = ContextVar("checks_give_nan", default=False)
_TRACE_CACHES: list[Callable[[], None]] = []


@functools.cache
def options_for(device: str) -> dict[str, Any]:
    """Those of our options that this XLA knows, and that the user has not set in XLA_FLAGS."""
    if device != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    probe = jax.jit(lambda: ()).lower()

    def known(name: str) -> bool:
        try:
            probe.compile({name: CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {k: value for k, value in CPU_OPTIONS.items() if k not in flags and known(k)}


def compiled(
    function: Callable[..., PyTree], held: tuple[PyTree, ...], *examples: PyTree
) -> Callable[..., PyTree]:
    """`function` of `held` and then of arrays like `examples`. Only a call waits for XLA.

    `held` is flattened once, which keeps calls cheap. New values in its arrays compile nothing.
    """
    arrays, static = eqx.partition(held, eqx.is_array)
    leaves = jax.device_put(jax.tree.leaves(arrays))
    rest, layout = jax.tree.flatten(static)
    given, structure = jax.tree.flatten((arrays, examples))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in given)
    code = _code(function, structure, layout, tuple(rest), shapes, platform())
    return lambda *arguments: code.result()(*leaves, *jax.tree.leaves(arguments))


@functools.lru_cache(64)
def _code(
    function: Callable[..., PyTree],
    structure: jax.tree_util.PyTreeDef,
    layout: jax.tree_util.PyTreeDef,
    rest: tuple[object, ...],
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    device: str,
) -> Future[jax.stages.Compiled]:
    def of_leaves(*leaves: Array) -> PyTree:
        arrays, others = structure.unflatten(leaves)
        with checks_as_nan():
            return function(*eqx.combine(arrays, layout.unflatten(rest)), *others)

    of_leaves.__name__ = function.__name__
    key = function, structure, layout, rest
    lowered = export_cache.jitted(of_leaves, shapes, key).lower(*shapes)
    return _COMPILERS.submit(lowered.compile, options_for(device))


def unfused(x: jax.Array) -> jax.Array:
    """`x` unchanged, by way of a sort, so that XLA keeps any loop around it in many kernels.

    It makes one kernel of any other loop. Where the body has large arrays, that takes minutes.
    """
    return jnp.sort(jnp.stack([x, x]), axis=0)[0]


@contextmanager
def outside_any_trace() -> Iterator[None]:
    """Within the block JAX computes at once, even if the caller is being traced by jit."""
    with jax.core.eval_context():
        yield


@contextmanager
def checks_as_nan() -> Iterator[None]:
    """In code traced within the block, a failed `eqx.error_if` gives NaN, for its own member alone.

    A batch tries long steps and unlikely values on purpose, and one such trial must not stop it.
    """
    token = _CHECKS_GIVE_NAN.set(True)
    try:
        yield
    finally:
        _CHECKS_GIVE_NAN.reset(token)


_raising_if = equinox._errors.branched_error_if


@functools.wraps(_raising_if)
def _error_or_nan_if(x: PyTree, failed: ArrayLike, *arguments: Any, **options: Any) -> PyTree:
    if not _CHECKS_GIVE_NAN.get():
        return _raising_if(x, failed, *arguments, **options)
    floats, others = eqx.partition(x, eqx.is_inexact_array)
    spoilt = jax.tree.map(lambda leaf: jnp.where(jnp.any(failed), jnp.nan, leaf), floats)
    return eqx.combine(spoilt, others)


equinox._errors.branched_error_if = _error_or_nan_if


def cached_traces(function: Callable[..., T]) -> Callable[..., T]:
    """A cache for a function that gives jaxprs, whose constants `only_32_bits` must let go of."""
    cached = functools.lru_cache(64)(function)
    _TRACE_CACHES.append(cached.cache_clear)
    return cached


@contextmanager
def only_32_bits() -> Iterator[None]:
    """JAX remembers a NumPy constant in the precision that first met it, so it must forget."""

    def forget() -> None:
        jax.clear_caches()
        for clear in _TRACE_CACHES:
            clear()
        gc.collect()

    forget()
    try:
        with jax.enable_x64(False):
            yield
    finally:
        forget()
