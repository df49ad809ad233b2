"""Every tool takes `cascade` as it takes any model, or says why it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import hivjax
from hivjax import InputError, simulate
from hivjax.analysis import analyze, r0
from hivjax.core.knots import stopping_at_knots
from hivjax.core.solve import solve
from hivjax.core.solvers import FixedSteps
from hivjax.models.cascade import Cascade

pytestmark = pytest.mark.slow

MODEL = Cascade.preset("coarse")
FITTED = {name: getattr(MODEL, name) for name in MODEL.priors() if name in MODEL.parameters()}
del FITTED["disclosure"]  # It changes only what a survey sees.
ORIGIN, UNRAVEL = ravel_pytree(FITTED)


def burden(x):
    """Something that every fitted parameter moves."""
    solver = stopping_at_knots(FixedSteps(), MODEL, FITTED)
    path = solve(MODEL.replace(UNRAVEL(x)), np.array([1980.0, 2050]), solver)
    return sum(
        jnp.log(path.totals[f"cumulative_{k}"][-1].sum()) for k in ("infections", "hiv_deaths")
    )


GRADIENT = jax.jit(jax.value_and_grad(burden))


def test_the_gradient_in_every_fitted_parameter_agrees_with_finite_differences():
    x = np.array(ORIGIN)
    scales = np.where(x == 0, 1, np.minimum(np.abs(x), 1))
    differences = [
        (GRADIENT(x + step)[0] - GRADIENT(x - step)[0]) / 2e-5 for step in np.diag(1e-5 * scales)
    ]
    assert np.all(np.abs(differences) > 1e-6)
    np.testing.assert_allclose(GRADIENT(x)[1] * scales, differences, rtol=1e-5, atol=1e-8)


def test_the_solve_and_its_gradient_lower_for_cuda_and_never_call_the_host():
    module = jax.export.export(GRADIENT, platforms=["cuda"])(np.array(ORIGIN)).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module


def test_a_sweep_agrees_with_simulate():
    table = {"tau.women": [0.0, 1.9, -1], "beta_wm": [0.0004, 0.0007, 0.0005]}
    outputs = ["prevalence.women.15-24", "viral_suppression", "cumulative_hiv_deaths"]
    swept = hivjax.sweep(MODEL, table, 50, outputs=outputs)
    for row in (0, 1):
        run = simulate(MODEL.replace({name: column[row] for name, column in table.items()}), 50)
        for name in outputs:
            assert swept[name][row] == pytest.approx(float(run[name][-1]), rel=2e-5)
    assert np.isnan(swept["viral_suppression"][2])


def test_sensitivity_gives_each_parameter_its_sign():
    signs = {"beta_mw": 1, "circumcision_efficacy": -1, "tau.men": -1, "interruption_rate": 1}
    found = hivjax.sensitivity(
        MODEL, "oat", output="cumulative_infections", years=50, parameters=list(signs)
    )
    last = found.table[found.table.time == 2030].set_index("parameter")
    assert np.sign(last["up"]).to_dict() == signs == np.sign(-last["down"]).to_dict()


@pytest.mark.parametrize("analysis", [r0, analyze])
def test_r0_and_equilibria_are_refused_with_the_reason(analysis):
    with pytest.raises(InputError, match=r"no reproduction number or equilibrium: .*calendar"):
        analysis(MODEL)


@pytest.mark.parametrize(
    "command", [("analyze", "cascade"), ("sensitivity", "cascade", "--output", "r0")]
)
def test_the_commands_refuse_them_too(cli, command):
    finished = cli(*command)
    assert finished.code == 2 and "no reproduction number" in finished.err
