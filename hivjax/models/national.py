"""A country's epidemic at ages 15-49 since 1980: the thesis's compartments, made to fit data."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from hivjax.core import Flow, Linear, Model, Simulation, State, parameter
from hivjax.data import BUNDLED, Demography, read_demography
from hivjax.errors import InputError
from hivjax.models import national_priors
from hivjax.models.two_sex import ART, PUBLISHED_RULES, group_labels, group_names

AREAS = ("urban", "rural")
START = 1980
DRIFT_YEARS = np.arange(1990.0, 2046, 5)
ART_BEGINS = 2000
SCALE_UP_YEARS = np.arange(2001.0, 2023, 3)


def demographic_inputs(demography: Demography) -> dict[str, Any]:
    """The model's population and demographic rates, from a country's figures."""
    years = demography.years
    urban = demography.urban_share
    if years[0] > START or years[-1] <= START:
        raise InputError(
            f"The demography runs from {years[0]:g} to {years[-1]:g}, but the national model "
            f"starts in {START}. Add rows from {START} on."
        )
    if not ((urban > 0) & (urban < 1)).all():
        raise InputError("The national model needs an urban share above 0 and below 1 every year.")
    people = np.hstack([demography.adults * share[:, None] for share in (urban, 1 - urban)])
    return {
        "population": people[np.searchsorted(years, START)],
        "entry_rate": Linear(years, np.tile(demography.aged_15 / demography.adults, 2)),
        "ageing_rate": Linear(years, np.tile(demography.aged_49 / demography.adults, 2)),
        "growth_rate": Linear(years, np.gradient(np.log(people), years, axis=0)),
        "urbanisation_rate": Linear(years, np.gradient(urban, years).clip(0) / (1 - urban)),
    }


UGANDA = demographic_inputs(read_demography(BUNDLED / "uganda_demography.csv"))


class National(Model):
    """Susceptible, infected, AIDS and treated, by sex and residence, at ages 15-49 from 1980.

    Abuelezam's (2009) compartments with the UN's demography, balanced partnerships, the behaviour
    change of Baryarama et al. (2005), and the scale-up of treatment. The defaults are Uganda's
    demography and round numbers near a fit to its surveys; calibrate before drawing conclusions.
    """

    compartments = ("susceptible", "infected", "aids", "treated")
    infected = ("infected", "aids", "treated")
    treated = ("treated",)
    programmes = (ART,)
    published_rules = PUBLISHED_RULES
    assumptions = national_priors.ASSUMPTIONS
    population_label = "adults aged 15-49"
    needs_demography = True

    start: float = eqx.field(static=True, default=float(START), kw_only=True)

    beta_mw: Array = parameter(
        0.008,
        "Chance that a man infects a woman before behaviour changed, β_MW",
        unit="per act",
        high=1,
        plausible=(0.004, 0.012),
    )
    beta_wm: Array = parameter(
        0.004,
        "Chance that a woman infects a man before behaviour changed, β_WM",
        unit="per act",
        high=1,
        plausible=(0.002, 0.008),
    )
    contacts: Array = parameter(
        (95, 63, 54, 79),
        "Acts that a group seeks, before they are balanced, c",
        unit="per year",
        plausible=(36, 120),
        axes="group",
    )
    assortativity: Array = parameter(
        0.6,
        "Share of acts kept within a region; the rest mix at random",
        high=1,
        plausible=(0.4, 0.95),
    )
    seed_prevalence: Array = parameter(0.017, "Prevalence in 1980", high=1)

    behaviour_onset: Array = parameter(1987, "Year in which behaviour began to change", unit="year")
    behaviour_speed: Array = parameter(
        0.33, "Rate at which risk falls to its floor", unit="per year"
    )
    behaviour_floor: Array = parameter(
        0.33, "Share of the early risk that remains", high=1, plausible=(0.15, 0.5)
    )
    behaviour_drift: Array = parameter(
        (0, 0.1, 0.25, 0.2, -0.15, *[0] * 7),
        "Further change in log risk around each year",
        low=-np.inf,
        axes="drift_year",
    )

    tau: Array = parameter(
        (0.6, 0.35, 0.6, 0.35),
        "Rate of starting treatment from 2022 on, τ",
        unit="per year",
        plausible=(0.2, 1),
        axes="group",
    )
    scale_up: Array = parameter(
        (0.6, 0.8, 0.6, 1.0, 0.4, 0.15, 0.1),
        "Growth in log τ over each period before 2022",
        low=-np.inf,
        axes="scale_up_period",
    )
    dropout_rate: Array = parameter(
        0.05, "Rate of stopping treatment", unit="per year", plausible=(0.02, 0.12)
    )
    art_infectiousness: Array = parameter(
        0.1, "Infectiousness on treatment, relative to without", high=1, plausible=(0.03, 0.25)
    )

    progression_rate: Array = parameter(
        0.11, "Progression to AIDS, α", unit="per year", plausible=(0.08, 0.15)
    )
    hiv_death_rate: Array = parameter(0.01, "Extra deaths before AIDS, q", unit="per year")
    aids_death_rate: Array = parameter(0.5, "Extra deaths with AIDS, l", unit="per year")
    art_death_rate: Array = parameter(0.01, "Extra deaths on treatment", unit="per year")
    hiv_ageing_ratio: Array = parameter(
        2.0, "How much sooner people with HIV turn 50, as they are older"
    )

    population: Array = parameter(
        UGANDA["population"], "People aged 15-49 in 1980", unit="people", low=1e-9, axes="group"
    )
    entry_rate: Array = parameter(
        UGANDA["entry_rate"], "People who turn 15, per adult", unit="per year", axes="group"
    )
    ageing_rate: Array = parameter(
        UGANDA["ageing_rate"], "People who turn 50, per adult", unit="per year", axes="group"
    )
    growth_rate: Array = parameter(
        UGANDA["growth_rate"],
        "Growth of the population",
        unit="per year",
        low=-np.inf,
        axes="group",
    )
    urbanisation_rate: Array = parameter(
        UGANDA["urbanisation_rate"], "Moves from country to town", unit="per year"
    )

    def with_demography(self, demography: Demography) -> Self:
        """The model for another country."""
        return self.replace(demographic_inputs(demography))

    def population_error(self, run: Simulation, demography: Demography) -> float:
        """The largest relative gap in the number of women or men, in any year and draw."""
        _, ours, theirs = np.intersect1d(run.time, demography.years, return_indices=True)
        by_group = np.asarray(run.by_group["population"])[..., ours, :]
        by_sex = by_group[..., :2] + by_group[..., 2:]
        return float(np.abs(by_sex / demography.adults[theirs] - 1).max())

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        return {
            "group": group_names(AREAS),
            "drift_year": tuple(f"{year:g}" for year in DRIFT_YEARS),
            "scale_up_period": tuple(f"{year:g}-{year + 3:g}" for year in SCALE_UP_YEARS[:-1]),
        }

    def group_labels(self) -> Mapping[str, tuple[str, ...]]:
        return group_labels(AREAS)

    def priors(self) -> Mapping[str, Distribution]:
        return national_priors.priors()

    def initial_state(self) -> State:
        infected = self.seed_prevalence * self.population
        nobody = 0 * self.population
        susceptible = self.population - infected
        return {"susceptible": susceptible, "infected": infected, "aids": nobody, "treated": nobody}

    def risk(self, t: Array) -> Array:
        """Risk per act relative to the early years: a decline to a floor, times a random walk.

        The decline is floor + (1 − floor) × exp(−speed × the years since its onset).
        """
        elapsed = jax.nn.softplus(t - self.behaviour_onset)  # A sharp onset would hinder NUTS.
        floor = self.behaviour_floor
        decline = floor + (1 - floor) * jnp.exp(-self.behaviour_speed * elapsed)
        along = jnp.clip((t - DRIFT_YEARS) / 10 + 0.5, 0, 1)
        return decline * jnp.exp(jnp.sum(self.behaviour_drift * along**2 * (3 - 2 * along)))

    def uptake(self, t: Array) -> Array:
        """The rate of starting treatment: none before 2000, and `tau` once scaled up.

        By group, it is τ × exp(−Σ each period's growth × the share of it that is still to come).
        """
        still_to_come = jnp.clip((SCALE_UP_YEARS[1:] - t) / 3, 0, 1)
        begun = jnp.clip(t - ART_BEGINS, 0, 1)
        return self.tau * (begun * jnp.exp(-jnp.sum(self.scale_up * still_to_come)))

    def acts(self, N: Array) -> Array:
        """Acts a year between the women (rows) and men (columns) of each region.

        Where the sexes seek different numbers they meet at the geometric mean. Both then share
        this one matrix, so their acts balance.
        """
        sought = self.contacts * N
        women = sought[0::2, None]
        men = sought[None, 1::2]
        within = np.eye(2) * jnp.sqrt(women * men + 1e-100)
        at_random = women * men / jnp.sqrt(women.sum() * men.sum() + 1e-100)
        return self.assortativity * within + (1 - self.assortativity) * at_random

    def force_of_infection(self, t: Array, infectious: Array, N: Array) -> Array:
        """β × acts a year with each region × the infectious share of the partners there."""
        acts = self.acts(N)
        share = infectious / N
        to_women = self.beta_mw * (acts * share[None, 1::2]).sum(axis=1)
        to_men = self.beta_wm * (acts * share[0::2, None]).sum(axis=0)
        return self.risk(t) * jnp.stack([to_women, to_men], axis=1).ravel() / N

    def flows(self, t: Array, y: State) -> list[Flow]:
        S, I, A, T = y.values()
        N = S + I + A + T
        tau = self.uptake(t)
        force = self.force_of_infection(t, I + self.art_infectiousness * T, N)
        deaths = [
            Flow("infected", None, self.hiv_death_rate * I, counts="hiv_deaths"),
            Flow("aids", None, self.aids_death_rate * A, counts="hiv_deaths"),
            Flow("treated", None, self.art_death_rate * T, counts="hiv_deaths"),
        ]
        return [
            Flow("susceptible", "infected", force * S, counts="infections"),
            Flow("infected", "aids", self.progression_rate * I),
            Flow("infected", "treated", tau * I, counts="art_starts"),
            Flow("aids", "treated", tau * A, counts="art_starts"),
            Flow("treated", "infected", self.dropout_rate * T),
            *deaths,
            *self.demographic_flows(y, N, sum(flow.rate for flow in deaths)),
        ]

    def demographic_flows(self, y: State, N: Array, hiv_deaths: Array | float) -> list[Flow]:
        """Turning 15 and 50, moving to town, and whatever else keeps N on the UN's path."""
        hiv_ageing = (self.hiv_ageing_ratio - 1) * self.ageing_rate
        moving = self.urbanisation_rate * np.array([0.0, 0.0, 1.0, 1.0])

        def in_town(movers: Array) -> Array:
            return jnp.concatenate([movers[2:], movers[:2]])

        # The UN's mortality includes AIDS, so other deaths are what its growth leaves unexplained.
        # This rate holds them, net migration and the ordinary turning 50.
        known = in_town(moving * N) - moving * N - hiv_deaths - hiv_ageing * (N - y["susceptible"])
        leaving = self.entry_rate + known / N - self.growth_rate
        return [
            Flow(None, "susceptible", self.entry_rate * N),
            *(Flow(name, None, leaving * people) for name, people in y.items()),
            *(Flow(name, None, hiv_ageing * y[name]) for name in self.infected),
            *(Flow(name, name, moving * n, arrivals=in_town(moving * n)) for name, n in y.items()),
        ]
