"""Spreading independent pieces of work over the local devices."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.distributed import global_state
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from hivjax.errors import InputError, unknown_name

KINDS = ("cpu", "gpu")


def local_devices(device: str | None) -> list[jax.Device]:
    """This process's devices of one kind: by default GPUs, if JAX has any."""
    if device is not None and device not in KINDS:
        raise unknown_name("device", device, KINDS)
    try:
        return jax.local_devices(backend=device)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {str(device).upper()} here. For an NVIDIA GPU, install hivjax[cuda] and "
            "check that nvidia-smi sees it and JAX_PLATFORMS allows it. Or leave the device out."
        ) from None


def key_value_store() -> Any:
    """What `jax.distributed`'s processes share, or None if there is one. It has no public name."""
    return global_state.client


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item, a thread for each device. For calls of compiled code."""
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(jax.local_device_count()) as threads:
        return list(threads.map(function, items))


def device_map(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Map a function over the leading axis of a pytree, on one device. For use under jit.

    A CPU core takes its rows one after another, so a short solve or chain never waits for a long
    one. An accelerator takes them all at once, which is the only way to fill it.
    """
    if jax.local_devices()[0].platform == "cpu":
        return jax.lax.map(function, rows)
    return jax.vmap(function)(rows)


def sharded_map(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Map a function over the leading axis, sharded across devices."""
    count = len(jax.tree.leaves(rows)[0])
    devices = jax.local_devices()[:count]
    if len(devices) == 1:
        return device_map(function, rows)
    function = _traced(function, jax.tree.map(lambda leaf: leaf[0], rows))
    padded = np.minimum(np.arange(count + -count % len(devices)), count - 1)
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
