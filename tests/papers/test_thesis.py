"""Abuelezam (2009). Reference values were computed from her equations with SciPy."""

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve

from experiments import thesis
from hivjax import load_model, simulate
from hivjax.analysis import analyze, bifurcation, r0, sensitivity
from hivjax.analysis.methods import p_value
from hivjax.models import TwoSexART

TABLE_6_1 = load_model("two-sex-art")
TOTALS = ("cumulative_infections", "art_person_years")


def after(years, model):
    """Prevalence, infections and person-years on ART. Every length shares one compiled run."""
    run = simulate(model, 100)
    return [float(np.asarray(run[name])[years]) for name in ("prevalence", *TOTALS)]


@pytest.mark.parametrize(
    ("preset", "tau", "prevalence", "infections", "person_years"),
    [
        ("default", None, 0.2646766, 55_706_510, 48_992_153),
        ("figure-6.1", None, 0.0505455, 14_075_297, 285_152_513),
        ("figure-6.2", None, 0.0227550, 7_009_489, 239_172_750),
        ("figure-6.3", None, 0.2113885, 47_729_123, 146_945_337),
        ("figure-6.4", None, 0.0520393, 14_840_290, 246_803_060),
        ("figure-6.5", None, 0.0119825, 3_540_786, 218_794_277),
        ("figure-6.6", None, 0.1862877, 43_319_954, 149_957_829),
        ("figure-6.7", None, 0.1506811, 35_761_537, 469_486_005),
        ("figure-6.8", None, 0.1541807, 36_485_257, 358_618_811),
        ("default", [0, 0.3, 0, 0], 0.0189915, 6_327_980, 203_650_774),
    ],
)
def test_chapter_6(preset, tau, prevalence, infections, person_years):
    model = load_model("two-sex-art", preset).replace({"tau": tau} if tau else {})
    share, *totals = after(100, model)
    assert share == pytest.approx(prevalence, abs=1e-7)
    assert totals == pytest.approx([infections, person_years], rel=2e-7)


@pytest.mark.parametrize("tau", [[0, 0, 0, 0], [0.3, 0.05, 0.1, 0.2]])
def test_gradients_in_tau_agree_with_finite_differences(tau):
    model, h = TABLE_6_1.replace(tau=tau), 1e-6
    result = sensitivity(model, "gradient", output=TOTALS[0], years=100, parameters=["tau"])
    gradient = result.table.set_index("parameter")["gradient"][model.elements("tau")]
    # One-sided and of second order, because a rate cannot be negative.
    moved = [
        [after(100, model.replace(tau=tau + k * h * e))[1] for k in range(3)] for e in np.eye(4)
    ]
    np.testing.assert_allclose(gradient, np.array(moved) @ [-3, 4, -1] / (2 * h), rtol=1e-5)


@pytest.mark.parametrize(
    ("years", "budget", "tau", "infections", "when_alike"),
    [
        (20, 22e6, [0, 0.04678, 0, 0], 2.65400e6, 2.72304e6),
        (20, 30e6, [0, 0.18308, 0, 0], 2.02135e6, 2.24655e6),
        (20, 50e6, [0.59607, 1, 0, 0], 0.50616e6, 0.77769e6),
        (50, 120e6, [1, 1, 1, 1], 0.13272e6, 3.08412e6),
    ],
)
def test_the_best_allocations_and_one_rate_for_all(years, budget, tau, infections, when_alike):
    def totals(tau):
        return after(years, TABLE_6_1.replace(tau=tau))[1:]

    assert totals(tau) == pytest.approx([infections, min(budget, 118.29e6)], rel=5e-5)
    alike = brentq(lambda rate: totals(rate)[1] - budget, 0, 1 if years == 20 else 0.15)
    assert totals(alike)[0] == pytest.approx(when_alike, rel=1e-5)


def test_those_on_art_at_the_start_already_cost_something():
    assert after(20, TABLE_6_1)[2] == pytest.approx(15.60334e6)


@pytest.mark.parametrize("years", [20, 100])
def test_treating_urban_men_prevents_more_for_less_than_figure_6_2(years):
    women = after(years, load_model("two-sex-art", "figure-6.2"))
    men = after(years, TABLE_6_1.replace(tau=[0, 1, 0, 0]))
    assert men[1] < women[1] and men[2] < women[2]


@pytest.mark.parametrize(
    ("name", "preset", "changes", "expected"),
    [
        ("two-sex-si", "figure-4.1a", {}, 0.2078461),
        ("two-sex-si", "figure-4.1b", {}, 2.0784610),
        ("two-sex-art", "figure-4.2a", {}, 0.6113120),
        ("two-sex-art", "figure-4.2b", {}, 1.8339361),
        ("two-sex-art", "default", {}, 2.0261882),
        ("two-sex-art", "default", {"population": 500}, 1.7264486),
        ("two-sex-art", "default", {"death_rate": 0.046}, 1.3381284),
        ("two-sex-si", "default", {"population": 500}, 8.1684210),
    ],
)
def test_chapter_4(name, preset, changes, expected):
    assert r0(load_model(name, preset).replace(changes)) == pytest.approx(expected, abs=1e-7)


def test_the_closed_form_of_section_4_2_holds_for_equal_sizes():
    rng = np.random.default_rng(0)
    for contacts in rng.uniform(36, 120, (5, 8)):
        c1, c2, c3, c4, c5, c6, c7, c8 = contacts
        trace = c1 * c3 + c4 * c5 + c6 * c8 + c2 * c7
        determinant = (c1 * c6 - c2 * c5) * (c3 * c8 - c4 * c7)
        root = np.sqrt(2 * 0.0032 * 0.001 * (trace + np.sqrt(trace**2 - 4 * determinant)))
        model = load_model("two-sex-si").replace(population=500, contacts=contacts.reshape(4, 2))
        assert r0(model) == pytest.approx(root / (4 * 0.0134))


def test_the_equations_of_section_5_1_are_solved_with_growth_added():
    model = load_model("two-sex-art").replace(tau=[0.01, 0.02, 0, 0.03])
    b, q, l, alpha, tau, N = 0.046, 0.01, 0.03, 0.04, model.tau, model.population

    def imbalance(x):
        I, A, T = x.reshape(3, 4)
        outflow = b - q * I - l * A  # d, plus the group's growth rate.
        women, men = (I * N)[0::2] / N[0::2].sum(), (I * N)[1::2] / N[1::2].sum()
        force = [0.0032, 0.001] * 2 * np.sum(model.contacts * [men, women, men, women], axis=1)
        return np.concatenate(
            [
                force * (1 - I - A - T) - (outflow + q + tau + alpha) * I,
                alpha * I - (outflow + l + tau) * A,
                tau * (I + A) - outflow * T,
            ]
        )

    expected = fsolve(imbalance, np.full(12, 0.2), xtol=1e-12).reshape(3, 4)
    _, endemic = analyze(model).equilibria
    assert expected.min() > -1e-12 and expected[0].min() > 0.01 and endemic.stable
    np.testing.assert_allclose([endemic.state[n] for n in model.infected], expected, atol=1e-9)


def test_prevalence_persists_above_a_threshold_with_b_in_place_of_d():
    assert analyze(TABLE_6_1).threshold == pytest.approx(1.3381284)
    diagram = bifurcation(TABLE_6_1, "beta_mw")
    assert diagram.crossings[0].value == pytest.approx(0.0032 / 1.3381284**2)
    assert not diagram.folds and diagram.branches[1].stable.all()


def test_section_5_3_disagrees_only_without_the_partners_population():
    table = thesis.stability_matrices()
    above = table["r0"] > 1
    assert above.any() and ((table["eigenvalue_of_F_minus_V"] > 0) == above).all()
    wrong = table[(table["eigenvalue_as_printed"] > 0) != above]
    assert list(wrong["beta_wm"]) == [1e-6, 1e-5, 1e-4]


def test_table_a_1_has_the_p_values_of_100_runs():
    printed = {0.545: 2.02e-7, 0.578: 2.45e-8, 0.280: 0.012, 0.102: 0.369, -0.250: 0.026}
    np.testing.assert_allclose(p_value(np.array([*printed]), 100, 22), [*printed.values()], 0.06)


def test_table_a_1_has_the_leading_signs():
    prcc = thesis.latin_hypercube("prevalence", 1024).table.set_index("parameter")["prcc"]
    assert len(prcc) == 22 and prcc[["beta_mw", "beta_wm"]].min() > 0.5
    assert prcc.filter(like="progression_rate").max() < 0


def test_figures_a_1_and_a_2_are_mirror_images():
    def effects(figure):
        model = load_model("two-sex-art", figure)
        result = sensitivity(model, "oat", times=[100], parameters=list(thesis.PRINTED_PRCC))
        return result.table.set_index("parameter")["up"]

    first, second = effects("figure-a.1"), effects("figure-a.2")
    assert first["contacts.urban_men.urban"] > 3 * first["contacts.rural_men.rural"] > 0
    mirrored = [
        n.replace("urban", "?").replace("rural", "urban").replace("?", "rural") for n in first.index
    ]
    np.testing.assert_allclose(first, second[mirrored], atol=1e-8)


def test_any_number_of_alike_regions_is_one_region():
    def prevalence(count):
        shares = {"infected_share": 0.1, "treated_share": 0.05}
        regions = tuple(f"region{i}" for i in range(count))
        model = TwoSexART(regions=regions, contacts=90, population=1e6, tau=0.02, **shares)
        return float(simulate(model, 30)["prevalence"][-1])

    assert prevalence(5) == pytest.approx(prevalence(1), rel=1e-7)
