"""Spreading rows of work over the local devices. Only this file batches by the platform."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax._src.distributed import global_state
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from hivjax.core.utils import with_row
from hivjax.errors import InputError, unknown_name

KINDS = ("cpu", "gpu")
MAX_ROWS_A_CALL = 16_384
Item = TypeVar("Item")
Result = TypeVar("Result")


def local_devices(device: str | None) -> list[jax.Device]:
    """This process's devices of one kind: by default the `working_devices`."""
    if device is None:
        return working_devices()
    if device not in KINDS:
        raise unknown_name("device", device, KINDS)
    try:
        return jax.local_devices(backend=device)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {device.upper()} here. For an NVIDIA GPU, install hivjax[cuda] and "
            "check that nvidia-smi sees it and JAX_PLATFORMS allows it. Or leave the device out."
        ) from None


def working_devices() -> list[jax.Device]:
    """This process's devices of the kind that `jax.default_device` names, or else JAX's own."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen if isinstance(chosen, str) else chosen.platform)


def platform() -> str:
    """Where work is done: "cpu" or "gpu"."""
    return working_devices()[0].platform


def work_on(kind: str) -> None:
    """From now on, in every thread."""
    devices = local_devices(kind)
    if kind != platform():
        jax.config.update("jax_default_device", devices[0])


def key_value_store() -> Any:
    """What `jax.distributed`'s processes share, or None if there is one. It has no public name."""
    return global_state.client


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item, a thread for each device. For calls of compiled code."""
    if len(items) == 1:
        return [function(items[0])]
    chosen = jax.config.values["jax_default_device"]

    def on_the_callers_device(item: Item) -> Result:
        with jax.default_device(chosen):  # Each thread has its own default.
            return function(item)

    with ThreadPoolExecutor(len(working_devices())) as threads:
        return list(threads.map(on_the_callers_device, items))


def device_map(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Map a function over the leading axis of a pytree, on one device. For use under jit.

    A CPU core takes its rows one after another, so a short solve or chain never waits for a long
    one. An accelerator takes them all at once, which is the only way to fill it.
    """
    if platform() == "cpu":
        return jax.lax.map(function, rows)
    return jax.vmap(function)(rows)


def map_first_rows(function: Callable[[Array], PyTree], rows: Array, used: Array) -> PyTree:
    """`device_map`, where a CPU takes only the first `used` rows, and gives zeros for the rest."""
    one = jax.jit(function)  # Traced once, for its shapes and for the loop.
    if platform() != "cpu":
        return jax.vmap(one)(rows)

    def fill(at: Array, table: PyTree) -> PyTree:
        return with_row(table, at, one(rows[at]))

    shapes = one.eval_shape(rows[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(rows), *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(used), used, fill, empty)


def rows_a_call(count: int, on_a_cpu: int) -> int:
    """How many of `count` rows a compiled program takes at once.

    A CPU takes a fixed few, so that any count shares one program. An accelerator takes them all,
    up to the next power of two, so that few counts need a program of their own.
    """
    if platform() == "cpu":
        return on_a_cpu
    return min(1 << (count - 1).bit_length(), MAX_ROWS_A_CALL)


def batches(count: int, size: int) -> np.ndarray:
    """The places of `count` rows, by (batch, row). The last row is repeated to fill its batch."""
    return np.arange(count + -count % size).clip(max=count - 1).reshape(-1, size)


def in_batches(function: Callable[[np.ndarray], PyTree], count: int, size: int) -> PyTree:
    """Arrays by (row, ...), from compiled code that takes the places of `size` rows at a time."""
    parts = in_threads(function, list(batches(count, size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def map_batch(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Map a function over a batch, on all GPUs or on one core. `in_threads` fills other cores."""
    return device_map(function, rows) if platform() == "cpu" else sharded_map(function, rows)


def batch_arrays() -> ModuleType:
    """What slices and joins batches: NumPy, which compiles nothing, unless it would copy them."""
    return np if platform() == "cpu" else jnp


def sharded_map(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Map a function over the leading axis, sharded across devices."""
    count = len(jax.tree.leaves(rows)[0])
    devices = working_devices()[:count]
    if len(devices) == 1:
        return device_map(function, rows)
    function = _traced(function, jax.tree.map(lambda leaf: leaf[0], rows))
    padded = batches(count, len(devices)).ravel()
    sharded = jax.shard_map(
        lambda share: device_map(function, share),
        mesh=Mesh(np.array(devices), ("rows",)),
        in_specs=PartitionSpec("rows"),
        out_specs=PartitionSpec("rows"),
        check_vma=False,
    )
    results = sharded(jax.tree.map(lambda leaf: jnp.asarray(leaf)[padded], rows))
    return jax.tree.map(lambda leaf: leaf[:count], results)


def _traced(function: Callable[[PyTree], PyTree], row: PyTree) -> Callable[[PyTree], PyTree]:
    """`function`, traced now: the gradient of an adaptive solve cannot be traced in `shard_map`."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(row)
    run = jaxpr_as_fun(program)
    structure = jax.tree.structure(shapes)
    return lambda row: jax.tree.unflatten(structure, run(*jax.tree.leaves(row)))
