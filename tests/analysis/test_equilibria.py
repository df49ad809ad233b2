import json

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

from hivjax import DelayModel, Flow, InputError, files, load_model, parameter
from hivjax.analysis import analyze, bifurcation
from hivjax.analysis.equilibria import characteristic_roots

BISTABLE = load_model("vaccine", "backward-bifurcation")


def beta_at(force):
    """The β at which BISTABLE has this force of infection, and prevalence, worked out by hand."""
    V = 0.9 / (0.02 + 0.07 + 0.5 * force)
    X = (0.1 + 0.07 * V) / (0.02 + force)
    cases = force * X / 0.42 + 0.5 * force * V / 0.06
    prevalence = cases / (X + V + cases)
    return force / prevalence, prevalence


class LateBirths(DelayModel):
    """Fatal mass-action infection with delayed births: predator and prey, with a lag."""

    compartments, infected = ("susceptible", "infected"), ("infected",)
    crowding: float = parameter(1.0, "How births fall with the earlier population")

    def initial_state(self):
        return {"susceptible": 1.0, "infected": 0.1}

    def delayed_flows(self, t, y, then, y_then):
        S, I = y.values()
        return [
            Flow(None, "susceptible", S),
            Flow("susceptible", None, self.crowding * S * y_then["susceptible"]),
            Flow("susceptible", "infected", 0.1 * S * I, counts="infections"),
            Flow("infected", None, I),
        ]


def test_an_unstable_state_between_two_stable_ones_is_found():
    result = analyze(BISTABLE)
    found = result.to_pandas()
    np.testing.assert_allclose(found["prevalence"], [0, 0.0158056, 0.3661389], atol=1e-7)
    assert list(found["stable"]) == [True, False, True]
    assert "depends on where the epidemic starts" in " ".join(result.notes)
    assert json.loads(files.to_json(result.to_dict()))["equilibria"][1]["stable"] is False


def test_equilibria_do_not_depend_on_the_starting_population():
    found = analyze(BISTABLE.replace(population=1e6)).to_pandas()
    np.testing.assert_allclose(found["prevalence"], [0, 0.0158056, 0.3661389], atol=1e-7)


def test_a_growing_population_settles_in_proportions_at_the_chosen_date():
    model = load_model("behaviour-change")
    early, late = analyze(model), analyze(model, time=30)
    assert early.in_proportions and "frozen here as they stand at 30" in late.notes[0]
    assert early.threshold == pytest.approx(0.433 / (0.125 + 0.04))
    assert early.equilibria[1].prevalence == pytest.approx(1 - 0.04 / (0.433 - 0.125))
    assert [(point.prevalence, point.stable) for point in late.equilibria] == [(0, True)]


def test_a_line_of_equilibria_is_given_by_its_ends():
    result = analyze(load_model("drug-resistance"))
    assert len(result.equilibria) == 3
    assert result.equilibria[1].prevalence == pytest.approx(0.015 / 0.13)
    assert result.elasticities["transmission_rate"] == pytest.approx(1)
    for words in ("continuum", "same R0", "never settles", "characteristic roots"):
        assert words in " ".join(result.notes)


def test_characteristic_roots_are_lamberts():
    leading = characteristic_roots(np.array([[-0.3]]), np.array([[-2.0]]), 1.5)[-1]
    assert leading == pytest.approx(-0.3 + lambertw(-2 * 1.5 * np.exp(0.45)) / 1.5)


def test_a_delay_can_unsettle_an_equilibrium():
    # Hutchinson's equation loses its stability when the delay passes π/2.
    assert analyze(LateBirths(delay=1.55)).equilibria[0].stable
    assert not analyze(LateBirths(delay=1.59)).equilibria[0].stable


def test_a_backward_bifurcation_follows_the_curve_worked_out_by_hand():
    diagram = bifurcation(BISTABLE, "transmission_rate", 0, 1)
    (_, endemic), (fold,), (crossing,) = diagram.branches, diagram.folds, diagram.crossings
    force = brentq(lambda f: beta_at(f + 1e-6)[0] - beta_at(f - 1e-6)[0], 0.005, 0.09)
    assert (fold.value, fold.prevalence) == pytest.approx(beta_at(force))
    assert (crossing.value, crossing.r0) == pytest.approx((0.28, 1))
    expected = beta_at(endemic.values * endemic.prevalence)[0]
    np.testing.assert_allclose(endemic.values, expected, rtol=1e-6)
    assert endemic.values.max() == 1 and endemic.prevalence.min() < 1e-4
    away = np.abs(endemic.prevalence - fold.prevalence) > 1e-6
    np.testing.assert_array_equal(endemic.stable[away], endemic.prevalence[away] > fold.prevalence)
    assert list(diagram.to_pandas()) == ["branch", "value", "prevalence", "stable", "r0"]
    assert {line.get_linestyle() for line in diagram.plot().axes[0].lines} >= {"-", "--"}


def test_a_fold_beyond_the_range_leaves_two_branches():
    diagram = bifurcation(BISTABLE, "transmission_rate", 0.25, 0.27)
    assert not diagram.folds and not diagram.crossings
    assert sorted(branch.stable.mean() for branch in diagram.branches[1:]) == [0, 1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("coverge",), "Did you mean 'coverage'"),
        (("coverage", 0, 2), "from 0 to 1"),
        (("coverage", 0.5, 0.2), "must rise"),
        (("coverage", 0, np.nan), "finite"),
        (("recruitment",), "no plausible range"),
        (("exit_rate", 0, 1), "above 0"),
    ],
)
def test_a_bad_range_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        bifurcation(BISTABLE, *arguments)
