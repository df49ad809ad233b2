from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax import (
    Ensemble,
    Flow,
    InputError,
    Model,
    SolveError,
    Steps,
    load_model,
    parameter,
    simulate,
)
from hivjax.analysis import analyze, effective_r, next_generation, r0
from hivjax.analysis.reproduction import perron_root

pytestmark = pytest.mark.slow


def test_the_matrices_and_r0_of_an_sir():
    F, V = next_generation(load_model("sir"))
    assert (F.item(), V.item(), r0(load_model("sir"))) == pytest.approx((0.4, 0.1, 4))


def test_an_ensemble_has_an_r0_for_each_member():
    members = Ensemble.of(load_model("sir"), {"recovery_rate": [0.1, 0.2, 0.8]})
    np.testing.assert_allclose(r0(members), [4, 2, 0.5])
    with pytest.raises(InputError, match="one model"):
        analyze(members)


def test_the_gradient_survives_eigenvalues_of_plus_and_minus_r0():
    def root(x):
        return perron_root(jnp.array([[0, x[0]], [x[1], 0]]))

    np.testing.assert_allclose(jax.jit(jax.grad(root))(jnp.array([9.0, 4.0])), [1 / 3, 3 / 4])


def test_elasticities_agree_with_finite_differences():
    model = load_model("two-sex-art", "figure-6.1")
    F, V = next_generation(model)
    roots = np.linalg.eigvals(np.asarray(F) @ np.linalg.inv(V)).real
    assert roots.min() == pytest.approx(-roots.max())
    elasticities = analyze(model).elasticities
    assert elasticities["beta_mw"] == pytest.approx(0.5)
    for name, elasticity in elasticities.items():
        whole, index = model.locate(name)
        x = getattr(model, whole)[index]
        down, up = (float(r0(model.replace({name: x * (1 + h)}))) for h in (-1e-5, 1e-5))
        assert elasticity == pytest.approx(np.log(up / down) / 2e-5, abs=1e-8), name


def test_r_of_t_in_an_sir_is_r0_times_the_susceptible_share():
    model = load_model("sir").replace(transmission_rate=Steps([0, 20.5], [0.4, 0.2]))
    result, run = effective_r(model, 40), simulate(model, 40)
    basic = np.where(run.time < 20.5, 4, 2)
    np.testing.assert_allclose(result.basic, basic)
    np.testing.assert_allclose(result.effective, basic * run["susceptible"] / 1e6)
    assert list(result.to_pandas()) == ["effective", "basic"]
    assert len(result.plot().axes[0].lines) == 3


def test_r_of_t_settles_at_one_where_new_cases_are_redistributed():
    result = effective_r(load_model("staged-progression"), times=[0, 1500])
    np.testing.assert_allclose(result.effective, [result.basic[0] * 0.999, 1], rtol=1e-6)


def test_what_has_no_r0_is_refused():
    class Uncounted(Model):
        compartments, infected = ("well", "ill"), ("ill",)
        rate: float = parameter(1.0, "Falling ill")

        def initial_state(self):
            return {"well": 9, "ill": 1}

        def flows(self, t, y):
            return [Flow("well", "ill", self.rate * y["ill"])]

    with pytest.raises(InputError, match='counts="infections"'):
        r0(Uncounted())
    with pytest.raises(SolveError, match="never recover"):
        r0(load_model("sir").replace(recovery_rate=0))
    with pytest.raises(InputError, match="time must be from 0"):
        r0(load_model("sir"), time=-1)


def test_a_model_with_ages_meets_its_next_generation_matrix_and_its_long_run():
    model = load_model(Path(__file__).parents[2] / "docs" / "examples" / "two_programmes.py")
    model = model.replace(tau=0.0, uptake=0.0)
    ageing, people = 1 / np.array([10, 10, 15]), np.array([4e5, 3e5, 3e5])
    leaving = np.diag(ageing + 0.09) - np.diag(ageing[:2], -1)
    by_hand = np.linalg.solve(leaving, model.beta * people / people.sum()).sum()
    assert float(r0(model)) == pytest.approx(by_hand)
    at_risk = effective_r(model, 1).effective[0]
    assert at_risk == pytest.approx(0.94 * by_hand)
    endemic, run = analyze(model).equilibria[-1], simulate(model, times=[3500])
    expected = {age: float(run[f"prevalence.{age}"][-1]) for age in model.groups}
    assert endemic.stable and endemic.group_prevalence == pytest.approx(expected, rel=1e-6)
