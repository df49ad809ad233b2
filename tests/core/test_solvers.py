"""The fast path's parts, each against the plain way of doing the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.core.hoist import split_off_time
from hivjax.core.lanes import over_lanes
from hivjax.core.solvers import FixedSteps
from hivjax.models import MODELS, load_model


def test_fixed_steps_are_of_the_fifth_order():
    def error(step):
        ends = np.array([0.0, 2.0])
        path, _ = FixedSteps(step).integrate(lambda t, y: y, jnp.ones(1), ends, jnp.zeros(0))
        return abs(path[-1, 0] - np.exp(2))

    assert 2**4.5 < error(0.02) / error(0.01) < 2**5.5


@pytest.mark.parametrize("name", sorted(set(MODELS) - {"drug-resistance"}))
def test_hoisting_and_lanes_leave_a_models_flows_unchanged(name):
    model, rng = load_model(name), np.random.default_rng(0)
    shapes = jax.eval_shape(model.first_state)
    states = {k: rng.uniform(1, 2, (*shapes[k].shape, 3)) for k in model.compartments}

    def rates(t, y):
        return [flow.rate for flow in model.at(t).flows(t, {k: y[k] for k in model.compartments})]

    @jax.jit
    def both_ways(t):
        inputs, rest = split_off_time(rates, t, shapes)
        fast = over_lanes(lambda y: rest(inputs(t), y), states)
        return fast, jax.vmap(rates, (None, -1), -1)(t, states)

    for fast, plain in zip(*both_ways(model.start + 23.4), strict=True):
        np.testing.assert_allclose(fast, plain, rtol=1e-12)
