"""Plans for users' own models: strata, outputs, awkward scales, curves and faulty gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from hivjax import (
    Flow,
    HivjaxWarning,
    InputError,
    Linear,
    Model,
    Output,
    Programme,
    SolveError,
    optimize,
    parameter,
    simulate,
)
from hivjax.allocation import Bounds, Cost, CoverageFloor, CoverageGap, Objective, Problem, Target

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::hivjax.HivjaxWarning")]

PEOPLE, BETA = np.array([2e7, 1e3]), np.array([0.2, 0.7])


class Lopsided(Model):
    """A huge group and a tiny one. Each fault is off by default, so that all share one compile."""

    compartments, infected, treated = ("S", "I", "T"), ("I", "T"), ("T",)
    programmes = (Programme("art", "tau", person_years="art_person_years"),)
    tau: float = parameter(0.0, "Uptake", axes="group")
    risk: float = parameter(Linear([4.2, 4.3, 4.4], [1, 1, 1]), "Relative risk")
    hidden: float = parameter(0.0, "Share of the uptake that has no gradient")
    capacity: float = parameter(9.0, "Uptake beyond this does harm")

    def axes(self):
        return {"group": ("many", "few")}

    def initial_state(self):
        return {"S": 0.9 * PEOPLE, "I": 0.1 * PEOPLE, "T": 0 * PEOPLE}

    def flows(self, t, y):
        S, I, _ = y.values()
        tau = (1 - self.hidden) * self.tau + self.hidden * jax.lax.stop_gradient(self.tau)
        tau = jnp.minimum(tau, self.capacity**2 / (tau + 1e-9))
        new = self.risk * BETA * S * I / PEOPLE
        return [Flow("S", "I", new, counts="infections"), Flow("I", "T", tau * I)]


def by_scipy(tau):
    """The huge group's infections and person-years."""

    def slope(_, z):
        new = BETA[0] * z[0] * z[1] / PEOPLE[0]
        return [-new, new - tau * z[1], tau * z[1], new, z[2]]

    return solve_ivp(slope, (0, 8), [1.8e7, 2e6, 0, 0, 0], rtol=1e-12, atol=1e-9).y[3:, -1]


@pytest.mark.parametrize("budget", [1, 300, 1e5])
def test_a_tiny_budget_is_spent_and_does_at_least_what_scipy_finds(budget):
    tau = brentq(lambda tau: by_scipy(tau)[1] - budget, 0, 0.1, xtol=1e-18)
    problem = Problem(Lopsided(), years=8, budget=budget)
    for found in problem.solve(), Problem(Lopsided(), years=8).frontier([0, budget]).points[1]:
        assert found.cost == pytest.approx(budget, rel=1e-3)
        assert found.averted["infections"].mean >= 0.999 * (by_scipy(0)[0] - by_scipy(tau)[0])


def test_both_solvers_give_the_same_plan_and_see_a_brief_surge_in_risk():
    model = Lopsided(risk=Linear([4.2, 4.3, 4.4], [1, 30, 1]))
    ours, diffrax = (optimize(model, years=8, budget=5e6, solver=s) for s in ("fixed", "diffrax"))
    assert ours.plan["tau"][0] == pytest.approx(diffrax.plan["tau"][0], rel=1e-3)
    for found in ours, diffrax:
        infections = simulate(model.replace(found.plan), 8)["cumulative_infections"][-1]
        assert found.objective == pytest.approx(float(infections), rel=1e-5)
    assert ours.objective == pytest.approx(diffrax.objective, rel=2e-5)


@pytest.mark.parametrize(("hidden", "fault"), [(1.0, "is zero"), (0.5, "finite differences")])
def test_a_faulty_gradient_is_refused_before_a_search_but_not_before_an_evaluation(hidden, fault):
    problem = Problem(Lopsided(hidden=hidden), years=8, budget=5e6)
    assert problem.evaluate({"tau": [0.1, 0]}).cost == pytest.approx(by_scipy(0.1)[1], rel=1e-6)
    with pytest.raises(SolveError, match=rf"tau\.many .*{fault}"):
        problem.solve()


def test_a_plan_that_has_not_converged_says_so_first():
    # The best uptake is at a kink, where no gradient vanishes.
    problem = Problem(Lopsided(capacity=0.3), years=8, budget=1e9)
    with pytest.warns(HivjaxWarning, match="NOT converged"):
        found, frontier = problem.solve(), problem.frontier([9e8])
    for result in found, frontier, problem.rules():
        assert "NOT converged" in repr(result).splitlines()[0] and "best" not in repr(result)
    assert not found.evidence.converged and "NOT converged" in found.to_dict()["warnings"][0]


class ByAge(Model):
    """Groups by sex and age, with ART planned by sex and PrEP by age."""

    compartments = ("S", "P", "I", "T")
    infected, treated, stratified_by = ("I", "T"), ("T",), ("sex", "age")
    outputs = (
        Output("prep_coverage", "PrEP coverage", "P", per="uninfected"),
        Output("prep_starts", "PrEP starts", "enrolments", cumulative=True),
        Output("untreated_years", "Years untreated", "I", cumulative=True),
    )
    programmes = (
        Programme("art", "tau", person_years="art_person_years", coverage="art_coverage"),
        Programme("prep", "uptake", starts="prep_starts", coverage="prep_coverage"),
    )
    tau: float = parameter(0.1, "Starting ART", axes="sex")
    uptake: float = parameter(0.0, "Starting PrEP", axes="age")

    def axes(self):
        return {"sex": ("women", "men"), "age": ("15-24", "25-49")}

    def initial_state(self):
        people = np.full((2, 2), 1e5)
        return {"S": 0.9 * people, "P": 0 * people, "I": 0.1 * people, "T": 0 * people}

    def flows(self, t, y):
        S, P, I, _ = y.values()
        force = np.array([[0.6, 0.2], [0.1, 0.3]]) * I.sum() / 4e5
        return [
            Flow("S", "I", force * S, counts="infections"),
            Flow("S", "P", self.uptake * S, counts="enrolments"),
            Flow("P", "S", 0.3 * P),
            Flow("I", "T", self.tau[:, None] * I),
            Flow("I", None, 0.1 * I, counts="hiv_deaths"),
        ]


def test_own_outputs_and_strata_are_minimised_targeted_and_constrained():
    costs = {"art": 100, "prep": Cost(per_start=20, ceiling=0.9)}
    constraints = [
        Target("incidence.women.15-19", at_most=0.015),
        Target("prep_starts.men", at_least=3e4),
        CoverageFloor(0.1, groups="25-49", programme="prep"),
        CoverageGap(0.05, groups=["women", "men"]),
        Bounds("men", high=0.5),
    ]
    aim = Objective(outputs={"untreated_years.women": 1, "plhiv": 0.5})
    problem = Problem(
        ByAge(), years=6, budget=2e7, unit_cost=costs, objective=aim, constraints=constraints
    )
    found = problem.solve()
    run = simulate(ByAge().replace(found.plan), 6)
    objective = run["untreated_years.women"][-1] + 0.5 * run["plhiv"][-1]
    assert found.objective == pytest.approx(float(objective), rel=1e-6)
    assert run["incidence.women.15-24"][-1] <= 0.015 and run["prep_starts.men"][-1] >= 3e4
    assert run["prep_coverage.25-49"][-1] == pytest.approx(0.1, abs=1e-4)
    assert abs(run["art_coverage.women"][-1] - run["art_coverage.men"][-1]) <= 0.05 + 1e-8
    assert found.plan["tau"][1] <= 0.5 and "cut the model's band 15-24" in found.assumptions[-1]

    stored = found.to_dict()
    art = stored["spending"]["art.women.15-24"]
    assert art == pytest.approx(100 * float(run["art_person_years.women.15-24"][-1]), rel=1e-6)
    assert (
        sum(v for k, v in stored["spending"].items() if "prep" in k) > 20 * run["prep_starts"][-1]
    )
    assert stored["labels"]["prep_coverage"] == "PrEP coverage"
    assert list(found.averted_by_group) == list(ByAge().groups)
    assert {"art", "prep", "women", "men", "15-24", "25-49"} < set(problem.rules())


@pytest.mark.parametrize(
    ("requirement", "message"),
    [
        (Target("prep_covrage", at_least=0.5), "Did you mean 'prep_coverage'"),
        (Target("prep_coverage", at_least=50), "from 0 to 1"),
        (Target("prep_starts", at_least=2, relative=True), "cannot be relative"),
        (CoverageFloor(0.5, groups="60+"), "nobody aged 60"),
        (CoverageFloor(0.5, programme="condoms"), "Choose from: art, prep"),
    ],
)
def test_validate_refuses_what_cannot_be_asked(requirement, message):
    with pytest.raises(InputError, match=message):
        Problem(ByAge(), years=6).validate(requirement)
