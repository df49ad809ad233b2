"""A model with a `fit_horizon` is stepped yearly, and one program serves any rows."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest

from hivjax import Flow, InputError, Model, Observation, Output, calibrate, parameter
from hivjax.inference.log_posterior import LogPosterior

pytestmark = pytest.mark.slow

PEOPLE = np.array([[4e5, 3e5, 1e5], [4e5, 2e5, 1e5]])
HAZARD = np.array([[0.01, 0.06, 0.02], [0.01, 0.04, 0.03]])
MOTHERS = np.array([[0, 0.2, 0.01], [0, 0, 0]])


class Slow(Model):
    compartments, infected = ("susceptible", "infected"), ("infected",)
    stratified_by = ("sex", "age")
    fit_horizon = 12
    outputs = (
        Output("births", "Births", lambda m, t, y: MOTHERS * (y["susceptible"] + y["infected"])),
        Output(
            "pregnant_prevalence", "Mothers", lambda m, t, y: MOTHERS * y["infected"], per="births"
        ),
    )
    scale: float = parameter(1.0, "Multiplies the hazard")

    def axes(self):
        return {"sex": ("women", "men"), "age": ("0-14", "15-49", "50+")}

    def initial_state(self):
        return {"susceptible": PEOPLE, "infected": 0 * PEOPLE}

    def flows(self, t, y):
        rate = self.scale * HAZARD * y["susceptible"]
        return [Flow("susceptible", "infected", rate, counts="infections")]

    def priors(self):
        return {"scale": dist.LogNormal(0.0, 0.5), "bias.plhiv": dist.Normal(0.0, 0.3)}


def infected(t):
    return PEOPLE * -np.expm1(-t * HAZARD)


def survey(t):
    share = infected(t)[:, 1].sum() / PEOPLE[:, 1].sum()
    return Observation(t, "prevalence", share, se=share / 1000, age_group="15-49")


def counted(t):
    return Observation(t, "plhiv", 1.2 * infected(t).sum(), kind="programme", age_group="all")


ONE_COUNTRY = [survey(3.5), *map(counted, (4.5, 5.5, 6.5, 7.5))]
ANOTHER = [
    survey(11.0),
    Observation(2.3, "new_infections", (HAZARD * (PEOPLE - infected(2.3)))[1].sum(), "male", se=90),
    Observation(8.0, "prevalence", 0.08, n=300, age_group="0-14", use="check"),
    Observation(1.0, "prevalence", 0.5, bound="below"),
    Observation(9.0, "prevalence", 0.09, n=300, age_group="0-14"),
]


@pytest.fixture(scope="module")
def posterior():
    return calibrate(Slow(), ONE_COUNTRY, method="laplace")


def test_a_programmes_bias_has_its_conjugate_posterior(posterior):
    precision = 1 / 0.3**2 + 4 / 0.1**2
    bias = posterior.draws["bias.plhiv"]
    assert bias.mean() == pytest.approx(np.log(1.2) * 400 / precision, abs=0.005)
    assert bias.std() == pytest.approx(precision**-0.5, rel=0.1)
    assert posterior.fit["z"].abs().max() < 0.2
    assert list(posterior.ensemble(3).varying) == ["scale"]


def test_other_rows_compile_nothing_and_meet_the_model_between_its_steps(posterior, lowered):
    other = calibrate(Slow(), ANOTHER, method="laplace")
    assert "jit(map_rows)" not in lowered
    np.testing.assert_allclose(other.fit["median"][:2], [row.value for row in ANOTHER[:2]], 2e-4)
    assert other.draws["bias.plhiv"].std() == pytest.approx(0.3, rel=0.1)
    assert other.to_xarray()["log_likelihood"].sizes["row"] == 4


def test_a_bias_that_the_user_asks_for_needs_rows():
    with pytest.raises(InputError, match=r"Did you mean 'bias.plhiv'"):
        calibrate(Slow(), ONE_COUNTRY, priors={"bias.plhv": dist.Normal(0.0, 1.0)})


def test_the_check_of_the_steps_covers_the_interpolation():
    # Half a year into a hazard of 2 a year, a cubic between whole years is 3% off.
    row = Observation(0.5, "prevalence", -np.expm1(-1), se=1e-3, sex="female", age_group="15-49")
    found = calibrate(Slow(), [row], priors={"scale": dist.LogNormal(3.5, 0.1)}, method="laplace")
    assert np.median(found.draws["scale"]) == pytest.approx(2 / 0.06, rel=1e-3)


def test_clinics_are_compared_with_pregnant_women_where_the_model_has_them():
    clinic = replace(survey(5.0), age_group=None, se=None, n=300, kind="antenatal", site="A")
    density = LogPosterior.of(Slow(), [clinic], {})
    expected = density.points(reuse_gradient=False)(np.zeros(density.size)).expected[0]
    assert expected == pytest.approx((MOTHERS * infected(5)).sum() / (MOTHERS * PEOPLE).sum())


def test_a_large_models_quick_fit_compiles_no_gradient_and_agrees(posterior, monkeypatch):
    monkeypatch.setattr("hivjax.inference.log_posterior.LARGE", 0)
    monkeypatch.delattr("hivjax.inference.log_posterior.potential")
    large = calibrate(Slow(), ONE_COUNTRY, method="laplace")
    for name, draws in posterior.draws.items():
        assert large.draws[name].mean() == pytest.approx(draws.mean(), abs=0.2 * draws.std())
        assert large.draws[name].std() == pytest.approx(draws.std(), rel=0.12)
