"""Spreading independent pieces of work over the local devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec

from hivjax.errors import InputError, unknown_name

KINDS = ("cpu", "gpu")


def local_devices(device: str | None) -> list[Any]:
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


def spread(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each row of a pytree, with the rows sharded over devices. For use under jit.

    A CPU core takes its rows one after another, so a short chain or search never waits for a long
    one. An accelerator takes them all at once, which is the only way to fill it.
    """
    count = len(jax.tree.leaves(rows)[0])
    devices = jax.local_devices()[:count]

    def on_one_device(share: Any) -> Any:
        if devices[0].platform == "cpu":
            return jax.lax.map(function, share)
        return jax.vmap(function)(share)

    if len(devices) == 1:
        return on_one_device(rows)
    function = _traced(function, jax.tree.map(lambda leaf: leaf[0], rows))
    padded = np.minimum(np.arange(count + -count % len(devices)), count - 1)
    sharded = jax.shard_map(
        on_one_device,
        mesh=Mesh(np.array(devices), ("rows",)),
        in_specs=PartitionSpec("rows"),
        out_specs=PartitionSpec("rows"),
        check_vma=False,
    )
    results = sharded(jax.tree.map(lambda leaf: jnp.asarray(leaf)[padded], rows))
    return jax.tree.map(lambda leaf: leaf[:count], results)


def _traced(function: Callable[[Any], Any], row: Any) -> Callable[[Any], Any]:
    """`function`, traced now: the gradient of an adaptive solve cannot be traced in `shard_map`."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(row)
    run, structure = jaxpr_as_fun(program), jax.tree.structure(shapes)
    return lambda row: jax.tree.unflatten(structure, run(*jax.tree.leaves(row)))
