import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.core.backend.jaxpr import vmap_last_axis


@pytest.mark.parametrize("length", [1, 5])
@pytest.mark.parametrize("widths", [(1, 0), (0, 2), (3, 1)])
def test_a_pad_with_the_batch_last_is_that_of_vmap_and_so_is_its_gradient(length, widths):
    def shifted(x):
        return jnp.pad(x[:-1] ** 2, widths, constant_values=7.0)

    rows = np.random.default_rng(0).normal(size=(length, 4))
    results = []
    for mapped in (lambda x: vmap_last_axis(shifted, x), jax.vmap(shifted, -1, -1)):
        value, pull_back = jax.vjp(mapped, rows)
        results.append((value, *pull_back(jnp.cos(value))))
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs)
