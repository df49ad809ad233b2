"""The normalising flow that the sampler runs in."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.inference.flow import FlowFitter, identity_flow
from hivjax.inference.laplace import Affine
from hivjax.inference.log_posterior import energy_and_gradient, map_rows, potential
from hivjax.inference.nuts import Chains
from hivjax.inference.step_checks import largest_shift


def test_any_flow_has_its_inverse_and_the_volume_of_its_jacobian():
    rng, identity = np.random.default_rng(0), identity_flow(15)
    layers = jax.tree.map(lambda leaf: leaf + rng.normal(0, 0.1, leaf.shape), identity.couplings)
    flow = identity._replace(couplings=layers)
    jacobian = jax.jit(jax.jacobian(flow))
    for z in rng.normal(size=(5, 15)):
        x, log_volume = flow.with_log_volume(z)
        assert log_volume == pytest.approx(np.linalg.slogdet(jacobian(z))[1]) and log_volume
        np.testing.assert_allclose(flow.inverse(x), z, atol=1e-9)


def across(x):
    """A standard normal, under a density whose ridge bends and widens with the other two."""
    xp = x.__array_namespace__()
    return (x[..., 0] - 20 * xp.sin(x[..., 1]) * x[..., 2]) * xp.exp(-0.3 * x[..., 1])


def ridge(x):
    return -(across(x) ** 2 + jnp.sum(x[1:] ** 2)) / 2 - 0.3 * x[1], None


@pytest.mark.slow
def test_chains_in_a_fitted_flow_cross_a_bent_ridge_in_few_steps_and_are_exact():
    rng = np.random.default_rng(0)
    rough = rng.normal(0, 1.4, (900, 3))
    rough[:, 0] += 20 * np.sin(rough[:, 1]) * rough[:, 2]
    energy = energy_and_gradient(ridge, identity_flow(3))
    fitter = FlowFitter(energy, Affine.identity(3), rough, rng)
    chains = Chains(ridge, fitter.first(), 2, rng, fitter.refitted)
    chains.warm_up(150)
    draws = chains.sample(2000)
    x = chains.transport(draws.z).reshape(-1, 3)
    normals = np.column_stack([across(x), x[:, 1:]])
    # Without the flow's volume, the second mean would be -0.3.
    np.testing.assert_allclose(normals.mean(axis=0), 0, atol=0.08)
    np.testing.assert_allclose(normals.std(axis=0), 1, atol=0.08)
    assert draws.n_steps.mean() < 40


class CutNormal(eqx.Module):
    """A standard normal that fails beyond a limit, as a solve with too long steps does."""

    limit: np.ndarray

    def __call__(self, x):
        return jnp.where(x[0] < self.limit, -jnp.sum(x**2) / 2, -jnp.inf), None


def test_chains_that_keep_diverging_go_on_in_the_refined_density():
    whole, rng = CutNormal(np.array(np.inf)), np.random.default_rng(0)
    chains = Chains(CutNormal(np.array(1.5)), identity_flow(2), 2, rng, refine=lambda *_: whole)
    chains.warm_up(100)
    draws = chains.sample(2000)
    assert chains.restarts == 2 and not draws.diverging.any()
    assert np.mean(chains.transport(draws.z)[..., 0] > 1.5) == pytest.approx(0.067, abs=0.02)


def test_the_shift_from_a_solvers_error_is_that_of_tilting_a_normal():
    draws = np.random.default_rng(0).normal(size=(50_000, 3)) * [1, 10, 0]
    assert largest_shift(7 + 0.02 * draws[:, 1], draws) == pytest.approx(0.2, rel=0.02)


def test_an_accelerator_takes_a_batch_at_once_and_gets_the_same_gradients(monkeypatch):
    rows, held = np.random.default_rng(0).normal(size=(4, 3)), (ridge, identity_flow(3))
    on_cpu = energy_and_gradient(*held)(rows)[1]
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")])
    program = jax.jit(lambda rows, used: map_rows(potential, held, rows, used)[1])
    assert "while" not in program.lower(rows, 4).as_text()
    np.testing.assert_allclose(program(rows, 4), on_cpu)
