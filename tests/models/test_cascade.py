"""`cascade` against its equations written again, the UN's population and Spectrum's survival."""

from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from calibration import cascade_loops as loops
from hivjax import simulate
from hivjax.core import Curve, Linear
from hivjax.core.model import net_change, strata_of
from hivjax.data import country, read_demography
from hivjax.data.parsing.ages import age_range
from hivjax.models.cascade import Cascade, disease
from hivjax.models.cascade.population import fertility

COARSE = Cascade.preset("coarse")
OPTIONS = {
    "default": {},
    "areas": {"ages": COARSE.ages, "by_residence": True},
    "pwid": {"ages": COARSE.ages, "further_key_populations": ("pwid",)},
    "all": {"ages": COARSE.ages, "by_residence": True, "further_key_populations": ("msm", "pwid")},
}
DATES = (1980.0, 1991.3, 2000.4, 2005.7, 2009.9, 2014.2, 2019.6, 2024.5, 2036.1, 2060.0)


@eqx.filter_jit
def rates(model, t, y):
    """The derivative, and the people a year who are infected, die of HIV, join and leave."""
    flows = model.at(t).flows(t, {name: y[name] for name in model.compartments})
    chosen = (
        [flow for flow in flows if flow.counts == "infections"],
        [flow for flow in flows if flow.counts == "hiv_deaths"],
        [flow for flow in flows if flow.source is None],
        [flow for flow in flows if flow.target is None],
    )
    return net_change(y, flows), [sum(flow.rate.sum() for flow in some) for some in chosen]


def as_loops(model, y):
    """A state in the layout of the second writing."""
    return np.vstack([y[name] for name in model.compartments]).T


def among(model, **labels):
    """Which groups have these labels."""
    return np.all([np.isin(model.group_labels()[axis], x) for axis, x in labels.items()], axis=0)


def shaken(model, rng):
    """With every constant parameter moved, so that no two are alike and none is 0 or 1."""
    values = {}
    for name, x in model.values().items():
        if not isinstance(x, Curve) and model.parameters()[name].unit != "year":
            values[name] = np.where(x == 0, 0.1, x) * rng.uniform(0.7, 0.99, np.shape(x))
    return model.replace(values)


@pytest.mark.parametrize("option", OPTIONS)
def test_the_equations_are_those_of_the_second_writing_and_conserve_people(option):
    rng, default = np.random.default_rng(0), Cascade(**OPTIONS[option])
    for t in DATES:
        model = shaken(default, rng)
        p, first = SimpleNamespace(**loops.constants(model)), model.first_state()
        expected = loops.first_state(p)
        np.testing.assert_allclose(as_loops(model, first), expected, rtol=1e-9, atol=1e-9)
        y = {name: rng.uniform(0, 1e3, people.shape) for name, people in first.items()}
        y["susceptible"] *= rng.choice([3, 100])
        y["circumcised"] *= among(model, sex="men")
        change, (infections, deaths, joining, leaving) = jax.device_get(
            rates(model, np.array(t), y)
        )
        counted = loops.slope(t, as_loops(model, y), p, expected)
        np.testing.assert_allclose(as_loops(model, change), expected, rtol=1e-9, atol=1e-8)
        assert [infections, deaths] == pytest.approx(counted, rel=1e-9)
        assert as_loops(model, change).sum() == pytest.approx(joining - leaving, abs=1e-6)


def test_the_hazard_of_death_is_least_when_suppressed_and_greatest_off_art():
    rng = np.random.default_rng(0)
    factors = ("art_mortality_ratio", "regional_early_mortality", "regional_later_mortality")
    for t in DATES:
        model = shaken(Cascade(), rng).replace({name: rng.lognormal(0, 1.5) for name in factors})
        hazards = disease.hazards(model.at(t), np.array(t))
        assert (hazards["suppressed"] < hazards["unsuppressed"]).all()
        for name in ("undiagnosed", "diagnosed", "interrupted"):
            assert (hazards["unsuppressed"] < hazards[name]).all()


def test_starts_keep_the_stage_and_the_sickest_and_pregnant_women_come_first():
    t, rng = np.array(2030.0), np.random.default_rng(0)
    model = Cascade().at(t)
    y = {name: rng.uniform(1, 1e3, people.shape) for name, people in model.first_state().items()}
    men = among(model, sex="men")

    def treated(*admitted):
        change = net_change(y, model.starts(t, y, np.outer(admitted, np.ones(len(men)))))
        np.testing.assert_allclose(sum(change[name] for name in model.infected[1:]), 0, atol=1e-9)
        return np.array(change["suppressed"] + change["unsuppressed"])

    first, everybody = treated(1, 0, 0), treated(1, 1, 1)
    np.testing.assert_allclose(first[2:], everybody[2:])
    assert not first[:2, men].any()
    assert first[:2, among(model, sex="women", age="25-29")].all()
    np.testing.assert_allclose(model.seeking(t, y).sum(axis=0), everybody.sum(axis=0))

    # Of the women who already knew, those who are pregnant come first too.
    y["undiagnosed"] *= 0
    pregnant = 9 / 12 * np.array(fertility(model)["diagnosed"])
    np.testing.assert_allclose(treated(1, 0, 0)[:2], (pregnant * treated(1, 1, 1))[:2], atol=1e-9)


def test_a_cohort_ages_more_sharply_than_at_a_flat_rate():
    """With no deaths or infections, people with HIV should simply be 15 years older."""
    model = Cascade().replace(beta_mw=0, beta_wm=0, tau=0, seed_prevalence=0, sex_work_turnover=0)
    model = model.replace(mortality_drift=-20, vertical_transmission_ratio=0)
    women = among(model, subpopulation="other_women")
    middles = np.arange(17.5, 65, 5)
    y = jax.tree.map(np.array, dict(model.first_state()))
    adults = np.flatnonzero(women)[2:-1]
    y["undiagnosed"][0, adults] = 1e4 * np.exp(-(((middles - 30) / 7) ** 2) / 2)
    later = by_scipy(model, y, [2030, 2045])[-1][adults, loops.ACUTE :].sum(axis=1)
    mean = np.average(middles, weights=later)
    spread = np.average((middles - mean) ** 2, weights=later) ** 0.5
    # A flat rate adds a variance of 5 × 15 years², which would make the 7 years 11.
    assert mean == pytest.approx(45, abs=2)
    assert spread == pytest.approx(7, abs=1.2)


def test_a_run_agrees_with_scipy_on_the_second_writing():
    p = SimpleNamespace(**loops.constants(COARSE))
    first = loops.first_state(p)

    def slope(t, z):
        counted = loops.slope(t, z[:-2].reshape(first.shape), p, change := np.empty(first.shape))
        return np.append(change, counted)

    end = solve_ivp(slope, (1980, 2030), np.append(first, [0, 0]), rtol=1e-6, atol=0.01).y[:, -1]
    y, run = end[:-2].reshape(first.shape), simulate(COARSE, 50)
    women, hiv = among(COARSE, sex="women", age=["15-24", "25-49", "15-49"]), y[:, loops.ACUTE :]
    workers = among(COARSE, subpopulation="sex_workers")
    suppressed = y[..., loops.SUPPRESSED : loops.UNSUPPRESSED].sum()
    treated = y[..., loops.SUPPRESSED : loops.INTERRUPTED].sum()
    aware = y[..., loops.DIAGNOSED :].sum()
    expected = {
        "cumulative_infections": end[-2],
        "cumulative_hiv_deaths": end[-1],
        "population": y.sum(),
        "plhiv.0-14": hiv[among(COARSE, age="0-14")].sum(),
        "prevalence.women.15-49": hiv[women].sum() / y[women].sum(),
        "prevalence.sex_workers": hiv[workers].sum() / y[workers].sum(),
        "on_art": treated,
        "aware": aware / hiv.sum(),
        "viral_suppression": suppressed / hiv.sum(),
        "art_among_aware": treated / aware,
        "suppression_on_art": suppressed / treated,
    }
    assert {name: float(run[name][-1]) for name in expected} == pytest.approx(expected, rel=1e-4)
    assert 1e5 < hiv.sum() < 5e6


def by_scipy(model, y, times):
    """The states at `times`, from the model's derivative, which compiles faster than a solve."""
    ends = np.cumsum([people.size for people in y.values()])[:-1]
    shapes = {name: people.shape for name, people in y.items()}

    def state(z):
        parts = zip(shapes.items(), np.split(z, ends), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def flat(y):
        return np.concatenate([np.ravel(y[name]) for name in shapes])

    solution = solve_ivp(
        lambda t, z: flat(rates(model, np.array(t, float), state(z))[0]),
        (times[0], times[-1]),
        flat(y),
        t_eval=times,
        rtol=1e-4,
    )
    return [as_loops(model, state(z)) for z in solution.y.T]


@pytest.mark.parametrize("name", ["Uganda", "Zimbabwe"])
def test_the_population_follows_the_uns_by_sex_and_age(name):
    demography = read_demography(country(name).folder / "demography.csv")
    model, years = Cascade().with_demography(demography), np.arange(1980, 2051, 10)
    strata = strata_of(model)
    for year, y in zip(years, by_scipy(model, model.first_state(), years), strict=True):
        by_cell = strata.total([(None, y.sum(axis=1))])
        for sex, counted in zip(("women", "men"), demography.population[year - 1980], strict=True):
            for first, end in ((0, 5), (5, 15), (15, 25), (25, 35), (35, 50), (50, 65), (0, 200)):
                weights, _ = strata.select({"sex": sex, "age": f"{first}-{end - 1}"})
                expected = counted[first // 5 : end // 5].sum()
                assert weights @ by_cell == pytest.approx(expected, rel=0.3), (year, sex, first)
        if year == 2020:  # Stevens et al. (2024) give 1.2% in the median country.
            adults, _ = strata.select({"sex": "women", "age": "15-49"})
            workers = y[among(model, subpopulation="sex_workers")].sum()
            assert workers / (adults @ by_cell) == pytest.approx(0.012, rel=0.15)


# Spectrum's defaults (Glaubius et al. 2021) from each age on: the share of new infections in each
# of seven CD4 stages, and the yearly rates of progression and of death.
SPECTRUM = {
    15: (
        (0.6054, 0.2076, 0.1077, 0.0363, 0.0371, 0.0051, 0.0008),
        (0.1531, 0.2514, 0.3477, 0.6505, 0.2943, 0.5005, 0),
        (0, 0.00011, 0.00156, 0.00739, 0.04786, 0.2273, 0.7119),
    ),
    25: (
        (0.5735, 0.2186, 0.1184, 0.0408, 0.042, 0.0058, 0.0009),
        (0.1835, 0.286, 0.3954, 0.7399, 0.3348, 0.5693, 0),
        (0, 0.00015, 0.00209, 0.00991, 0.06415, 0.3046, 0.9543),
    ),
    35: (
        (0.5395, 0.229, 0.1302, 0.0458, 0.0478, 0.0067, 0.001),
        (0.2253, 0.3333, 0.4609, 0.8625, 0.3902, 0.6636, 0),
        (0.00001, 0.00019, 0.00262, 0.01243, 0.08045, 0.382, 1.197),
    ),
    45: (
        (0.5035, 0.2383, 0.1429, 0.0517, 0.0547, 0.0077, 0.0012),
        (0.2864, 0.4021, 0.556, 1.04, 0.4707, 0.8004, 0),
        (0.00001, 0.00023, 0.00315, 0.01495, 0.09674, 0.4594, 1.439),
    ),
}
FOLLOWED = np.arange(26)


def survival_in_spectrum(age):
    """The share alive each year after infection, with no other cause of death."""

    def table(age):
        return np.array(SPECTRUM[max(first for first in SPECTRUM if first <= age)])

    alive = [table(age)[0]]
    for year in FOLLOWED[:-1]:
        _, progression, deaths = table(age + year)
        alive.append(
            expm(np.diag(-progression - deaths) + np.diag(progression[:-1], -1)) @ alive[-1]
        )
    return np.sum(alive, axis=1)


@pytest.mark.parametrize("band", ["15-19", "20-24", "25-29", "30-34", "35-39", "40-44", "50-54"])
def test_survival_without_art_is_near_spectrums(band):
    model = Cascade()
    no_exits = Linear(model.exit_rate.times, 0 * model.exit_rate.values)
    model = model.replace(beta_mw=0, beta_wm=0, tau=0, seed_prevalence=0, exit_rate=no_exits)
    y = jax.tree.map(np.array, dict(model.first_state()))
    y["acute"][model.groups.index(f"men_{band}")] = 1000
    ours = np.array(
        [y[..., loops.ACUTE :].sum() / 1000 for y in by_scipy(model, y, 2030 + FOLLOWED)]
    )
    first, last = age_range(band)
    theirs = np.mean([survival_in_spectrum(age) for age in range(first, last + 1)], axis=0)
    medians = [np.interp(-0.5, -alive, FOLLOWED) for alive in (ours, theirs)]
    assert medians[0] == pytest.approx(medians[1], rel=0.05)
    assert ours == pytest.approx(theirs, abs=0.05)
