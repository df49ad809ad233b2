"""Nothing between two steps is missed, and a date has its gradient wherever it falls."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax
from hivjax import Ensemble, Flow, Linear, Model, Steps, parameter
from hivjax.core.knots import has_brief_events, stopping_at_knots
from hivjax.core.solve import solve
from hivjax.core.solvers import Adaptive, FixedSteps
from hivjax.models import MODELS

pytestmark = pytest.mark.slow


def campaign(opens):
    """Three months of treatment, with an area of 0.5 under its rate."""
    return Linear(opens + np.array([0, 0.125, 0.25]), [0, 4, 0])


class Clinic(Model):
    """Its coverage is 1 - exp(-the area under its uptake)."""

    compartments, infected, treated = ("S", "I", "T"), ("I", "T"), ("T",)
    tau: float = parameter(0.0, "Uptake")
    opens: float = parameter(5.4, "A date")

    def initial_state(self):
        return {"S": 900, "I": 100, "T": 0}

    def breakpoints(self):
        return []

    def uptake(self, t):
        return self.tau

    def flows(self, t, y):
        cases = Flow("S", "I", 0 * y["S"], counts="infections")
        return [cases, Flow("I", "T", self.uptake(t) * y["I"])]


class InAField(Clinic):
    rates: dict = eqx.field(default_factory=lambda: {"drive": campaign(5.4)})

    def uptake(self, t):
        return self.rates["drive"](t)


class InAGlobal(Clinic):
    def uptake(self, t):
        return JITTED_CAMPAIGN(t)


class FromADate(Clinic):
    def uptake(self, t):
        return campaign(self.opens)(t)


class Undeclared(Clinic):
    def uptake(self, t):
        return jnp.where((t - self.opens >= 0) & (t < self.opens + 0.1), 5.0, 0.0)


class AroundADate(Clinic):
    def uptake(self, t):
        return jnp.where(jnp.abs(t - self.opens) < 0.02, 12.5, 0.0)


class SmoothPulse(Clinic):
    def uptake(self, t):
        return jnp.tanh(20 * (t - self.opens)) - jnp.tanh(20 * (t - self.opens - 0.25))


CAMPAIGN = campaign(5.4)
JITTED_CAMPAIGN = jax.jit(lambda t: CAMPAIGN(t - 1))


def treated_share(subject, solver):
    path = jax.jit(lambda subject: solve(subject, np.array([10.0]), solver))(subject)
    return path.states["T"][..., -1] / 100


@pytest.mark.parametrize(
    "model",
    [
        Clinic(tau=CAMPAIGN),
        Clinic(tau=Steps([0, 5.4, 5.5], [0, 5, 0])),
        InAField(),
        InAGlobal(),
        FromADate(),
        Undeclared(),
        AroundADate(),
    ],
    ids=["linear", "steps", "field", "global", "dated", "undeclared", "around a date"],
)
def test_a_short_campaign_counts_in_every_solver(model):
    found = [
        hivjax.simulate(model, 10)["art_coverage"][-1],
        hivjax.sweep(model, {"opens": [5.4]}, 10)["art_coverage"][0],
        treated_share(model, FixedSteps().refined(2)),
        treated_share(model, stopping_at_knots(FixedSteps(), model).refined(2)),
    ]
    np.testing.assert_allclose(found, 1 - np.exp(-0.5), rtol=2e-5)


def test_each_member_stops_at_its_own_dates():
    dates = [0.3, 4.0, 7.77]
    members = Ensemble.of(FromADate(), {"opens": dates})
    found = [
        treated_share(members, stopping_at_knots(FixedSteps(), members).refined(2)),
        hivjax.sweep(FromADate(), {"opens": dates}, 10)["art_coverage"],
    ]
    np.testing.assert_allclose(found, 1 - np.exp(-0.5), rtol=2e-5)


def test_a_sweep_finds_a_smooth_pulse_wherever_it_falls():
    swept = hivjax.sweep(SmoothPulse(), {"opens": np.linspace(3, 37, 40)}, 40)
    np.testing.assert_allclose(swept["art_coverage"], 1 - np.exp(-0.5), rtol=2e-5)
    assert not any(has_brief_events(kind(), kind().start + 60) for kind in MODELS.values())


def test_the_thesis_model_gains_the_person_years_of_a_campaign():
    model = hivjax.load_model("two-sex-art").replace(tau=CAMPAIGN)
    fine = solve(model, np.linspace(0, 10, 401), FixedSteps(moving=()))
    found = hivjax.simulate(model, 10)["art_person_years"][-1]
    assert found == pytest.approx(float(fine.totals["art_person_years"][-1].sum()), rel=1e-7)


class TwoSwitches(Clinic):
    second: float = parameter(4.0, "Another date")

    def breakpoints(self):
        return [self.opens]

    def uptake(self, t):
        return self.tau + 0.2 * (t >= self.opens) + 0.1 * (t > self.second)


@pytest.mark.parametrize("solver", [Adaptive(), FixedSteps(0.5)], ids=["adaptive", "fixed"])
@pytest.mark.parametrize("start", [0.0, 2000.0])
def test_a_dates_gradient_is_right_on_whole_years_and_on_other_knots(solver, start):
    model = TwoSwitches(start=start, tau=Steps(start + np.array([0, 6.0]), [0, 0.05]))
    solver = stopping_at_knots(solver, model, ["opens", "second"])

    @jax.jit
    @jax.grad
    def log_untreated(dates):
        dated = model.replace(opens=start + dates[0], second=start + dates[1])
        return jnp.log(solve(dated, start + np.arange(11.0), solver).states["I"][-1])

    for dates in [(4.0, 4.0), (6.0, 0.0), (3.3, 3.3), (4.0 - 1e-7, 4.0 + 1e-7), (2.5, 9.0)]:
        np.testing.assert_allclose(log_untreated(np.array(dates)), [0.2, 0.1], rtol=1e-5)


def test_new_dates_compile_nothing_new():
    traces = []

    class Counting(Clinic):
        def uptake(self, t):
            traces.append(t)
            return self.tau

    def coverage(date):
        model = Counting(tau=Steps([0, date], [0, 0.1]))
        return hivjax.simulate(model, 10)["art_coverage"][-1]

    coverage(3.0), coverage(3.5)
    traces.clear()
    for date in (4.0, 7.25):
        assert coverage(date) == pytest.approx(1 - np.exp(-0.1 * (10 - date)))
    assert not traces
