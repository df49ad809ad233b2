"""The only code that knows the insides of JAX, XLA, equinox and diffrax."""

import jax
from jax.interpreters import mlir


def _cumsum(x: jax.Array, *, axis: int, reverse: bool) -> jax.Array:
    return jax.lax.associative_scan(jax.lax.add, x, reverse=reverse, axis=axis)


# XLA 0.10 folds a pad into the window of a cumsum wrongly, and so spoils the gradient of one entry
# of it under vmap. 0.12.1 does not. The same sum as a prefix scan has no window.
if jax.__version_info__ < (0, 12, 1):
    for _platform in ("cpu", "cuda", "rocm"):
        mlir.register_lowering(jax.lax.cumsum_p, mlir.lower_fun(_cumsum, False), _platform)
