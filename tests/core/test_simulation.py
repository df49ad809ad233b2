import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import hivjax
from hivjax import Ensemble, Flow, InputError, Linear, Model, SolveError, Steps, parameter, simulate
from hivjax.core.simulation import restart

ART = hivjax.load_model("two-sex-art")


class Decay(Model):
    compartments = ("susceptible", "infected")
    infected = ("infected",)
    rate: float = parameter(0.1, "Infection from outside")
    drain: float = parameter(0.0, "People removed, however few are left")

    def initial_state(self):
        return {"susceptible": 100.0, "infected": 0.0}

    def flows(self, t, y):
        return [
            Flow("susceptible", "infected", self.rate * y["susceptible"], counts="infections"),
            Flow("susceptible", None, self.drain),
        ]


def thesis_by_scipy(m, years):
    """The thesis's equations, written again with one scalar force of infection a group."""

    def derivative(_, z):
        S, I, A, T = z.reshape(4, 4)
        N, c = S + I + A + T, m.contacts
        women, men = N[0] + N[2], N[1] + N[3]
        force = np.array(
            [
                m.beta_mw * (c[0, 0] * I[1] + c[0, 1] * I[3]) / men,
                m.beta_wm * (c[1, 0] * I[0] + c[1, 1] * I[2]) / women,
                m.beta_mw * (c[2, 0] * I[1] + c[2, 1] * I[3]) / men,
                m.beta_wm * (c[3, 0] * I[0] + c[3, 1] * I[2]) / women,
            ]
        )
        d, alpha = m.death_rate, m.progression_rate
        return np.concatenate(
            [
                m.birth_rate * N - force * S - d * S,
                force * S - (d + m.hiv_death_rate + alpha + m.tau) * I,
                alpha * I - (d + m.aids_death_rate + m.tau) * A,
                m.tau * (I + A) - d * T,
            ]
        )

    z0 = np.concatenate(list(m.first_state().values()))
    times = np.arange(years + 1.0)
    path = solve_ivp(derivative, (0, years), z0, "DOP853", times, rtol=1e-12, atol=1e-9).y
    return path[4:].sum(axis=0) / path.sum(axis=0)


@given(
    st.lists(st.sampled_from([0, 0.01, 0.3, 2, 12]), min_size=4, max_size=4),
    st.floats(1e-4, 0.05),
    st.floats(1e-4, 0.05),
)
def test_the_default_solve_agrees_with_scipy_at_any_rate(tau, beta_mw, beta_wm):
    model = ART.replace(tau=tau, beta_mw=beta_mw, beta_wm=beta_wm)
    ours = simulate(model, 30)["prevalence"]
    np.testing.assert_allclose(ours, thesis_by_scipy(model, 30), rtol=1e-5)


def test_jit_vmap_and_grad_match_the_closed_form():
    def infected(rate):
        return simulate(Decay(rate=rate), 5)["infected"][-1]

    rates = np.array([0.0, 0.2, 3.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(infected)))(rates)
    np.testing.assert_allclose(values, 100 * (1 - np.exp(-5 * rates)), rtol=1e-7)
    np.testing.assert_allclose(slopes, 500 * np.exp(-5 * rates), rtol=1e-5)


def test_the_time_of_a_jump_has_a_gradient():
    def susceptible(switch):
        model = Decay(rate=Steps(jnp.array([0.0, switch]), [0.1, 0.4]))
        return simulate(model, 5)["susceptible"][-1]

    value, slope = jax.value_and_grad(susceptible)(2.3)
    exact = 100 * np.exp(-0.1 * 2.3 - 0.4 * 2.7)
    np.testing.assert_allclose([value, slope], [exact, 0.3 * exact], rtol=1e-6)


def test_a_linear_curve_holds_its_last_value():
    run = simulate(Decay(rate=Linear([0, 2], [0.0, 0.2])), 5)
    assert run["susceptible"][-1] == pytest.approx(100 * np.exp(-0.2 - 0.6), rel=1e-6)


def test_a_failed_solve_raises_or_under_jit_is_flagged():
    with pytest.raises(SolveError, match="negative"):
        simulate(Decay(drain=50), 5)
    run = jax.jit(lambda model: simulate(model, 5))(Decay(drain=50))
    assert not run.ok and np.isnan(run["prevalence"]).all()


def test_a_restarted_ensemble_goes_on_as_if_never_stopped():
    rates = np.array([0.1, 0.3])
    later = simulate(restart(Ensemble.of(Decay(), {"rate": rates}), 2), 3)
    assert later.time.tolist() == [2, 3, 4, 5]
    np.testing.assert_allclose(later["susceptible"][:, -1], 100 * np.exp(-5 * rates), rtol=1e-7)


def test_a_subclass_takes_over_each_members_parameters_and_state():
    class Protected(Decay):
        compartments = (*Decay.compartments, "protected")
        uptake: float = parameter(0.0, "Rate of being protected")

        def initial_state(self):
            return super().initial_state() | {"protected": 5.0}

        def flows(self, t, y):
            protection = Flow("susceptible", "protected", self.uptake * y["susceptible"])
            return [*super().flows(t, y), protection]

    rates = np.array([0.1, 0.3])
    members = restart(Ensemble.of(Decay(), {"rate": rates}), 2)
    later = simulate(members.as_subclass(Protected, uptake=0.2), 3)
    leaving = 100 * np.exp(-2 * rates) * -np.expm1(-3 * (rates + 0.2))
    np.testing.assert_allclose(later["protected"][:, -1], leaving * 0.2 / (rates + 0.2), rtol=1e-6)
    with pytest.raises(InputError, match="inherits from Decay"):
        members.as_subclass(type(ART))


def test_results_are_labelled():
    run = simulate(ART, 30)
    by_group = run.to_xarray()["prevalence_by_group"]
    assert by_group.sel(group="rural_women", time=0) == pytest.approx(0.472 + 0.04 + 0.166)
    assert run.to_pandas().loc[30, "prevalence.urban_men"] == by_group[-1, 1]
    assert "prevalence" in repr(run) and len(run.plot().axes) == 3


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ART.replace(tua=1), "Did you mean 'tau'"),
        (lambda: ART.replace({"tau.urban_man": 1}), "Did you mean 'tau.urban_men'"),
        (lambda: ART.replace(tau=-0.1), "at least 0"),
        (lambda: ART.replace(tau=np.nan), "finite"),
        (lambda: ART.replace(beta_mw=1.5), "from 0 to 1"),
        (lambda: ART.replace(tau=[1, 2, 3]), "one number or 4"),
        (lambda: ART.replace(infected_share=0.95), "add up to at most 1"),
        (lambda: Steps([2, 1], [0, 1]), "must increase"),
        (lambda: simulate(ART, 0), "above 0"),
        (lambda: simulate(ART, 1e9), "Too many years"),
        (lambda: simulate(ART, times=[-1, 2]), "before the model starts"),
        (lambda: simulate("two-sex-art", 5), "load_model"),
        (lambda: simulate(ART, 30)["prevalance"], "Did you mean 'prevalence'"),
        (lambda: Ensemble.of(ART, {"beta_mw": [0.1], "beta_wm": [0.1, 0.2]}), "equally long"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


class Overdrawn(Model):
    """A fixed number start treatment each year, whether or not so many are there."""

    compartments, infected = ("S", "I", "T"), ("I", "T")
    cases: float = parameter(100.0, "People with HIV at the start, of whom 80 are treated")
    starts: float = parameter(0.0, "People who start treatment in a year")

    def initial_state(self):
        return {"S": 1000 - self.cases, "I": self.cases - 80, "T": 80}

    def flows(self, t, y):
        return [
            Flow("S", "I", 2 * (t - self.start), counts="infections"),
            Flow("I", "T", self.starts),
        ]


def test_no_tool_accepts_an_impossible_state_at_the_start_or_on_the_way():
    """I = cases - 80 - starts·t + t², which is above zero by year 30 in every scenario."""
    scenarios = {"cases": [100, 40, 100, 100], "starts": [0, 0, 8, 12]}
    with pytest.warns(hivjax.HivjaxWarning, match="No outputs for 2 of 4"):
        swept = hivjax.sweep(Overdrawn(), scenarios, 30, outputs=["I"])
    np.testing.assert_allclose(swept["I"], [920, np.nan, 680, np.nan])
    with pytest.raises(SolveError, match="went negative"):
        simulate(Overdrawn(starts=12), times=[30])
    for tool in (lambda model: simulate(model, times=[30]), hivjax.analyze, hivjax.sensitivity):
        with pytest.raises(SolveError, match="starts with -40 people in 'I'"):
            tool(Overdrawn(cases=40))


def test_a_plain_number_sets_the_start_or_the_delay():
    class Later(Overdrawn):
        start = 1990

    class Annotated(type(hivjax.load_model("drug-resistance"))):
        start: float = 2000.0
        delay = 3

    assert simulate(Later(), 1).time.tolist() == [1990, 1991] and Later(start=5).start == 5
    assert (Annotated().start, Annotated().delay) == (2000, 3)
    assert not any(leaf in (2000, 3) for leaf in jax.tree.leaves(Annotated()) if np.isscalar(leaf))
