"""The model of ICM team 822 (2006): delayed recruitment, treatment and a resistant strain."""

import math
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from hivjax.core import DelayModel, Flow, Programme, State, parameter
from hivjax.models.priors import uniform_over_plausible


class DrugResistance(DelayModel):
    """Two strains, one resistant to treatment, where the newborn join 15 years later.

    "AIDS: modeling a global crisis (and Australia)", ICM team 822 (2006), equations 1 to 5. The
    paper prints no fitted values, so the defaults are illustrative. It drops the vaccinated and
    their descendants; here they have a compartment, and the `vaccine` preset gives its equations.
    """

    compartments = ("susceptible", "vaccinated", "untreated", "treated")
    infected = ("untreated", "treated")
    treated = ("treated",)
    programmes = (
        Programme(
            "art",
            "treatment_rate",
            person_years="art_person_years",
            starts="cumulative_art_starts",
            coverage="art_coverage",
        ),
        Programme("vaccine", "vaccine_coverage", starts="cumulative_vaccinations"),
    )
    presets = {
        "unchecked": {"treatment_rate": 0, "mutation_rate": 0},
        "diagnosis-only": {"treated_death_rate": 0.1, "mutation_rate": 0},
        "art": {"mutation_rate": 0},
        "vaccine": {"vaccine_coverage": 0.75, "family_uptake": 1},
        "transmitted-resistance": {"treated_infectiousness": [0, 1]},
    }

    delay: float = eqx.field(static=True, default=15.0, kw_only=True)
    transmission_rate: Array = parameter(
        0.4,
        "Infections by an untreated case at the start, λ·S(0)",
        unit="per year",
        plausible=(0.1, 0.8),
    )
    birth_rate: Array = parameter(0.03, "Births, b", unit="per year", plausible=(0.01, 0.045))
    death_rate: Array = parameter(
        0.015, "Deaths from other causes, μ", unit="per year", plausible=(0, 0.03)
    )
    untreated_death_rate: Array = parameter(
        0.1, "Extra deaths untreated, v^u", unit="per year", plausible=(0.07, 0.15), axes="strain"
    )
    treated_death_rate: Array = parameter(
        [0.03, 0.1], "Extra deaths on treatment, v^T", unit="per year", axes="strain"
    )
    treatment_rate: Array = parameter(
        0.1, "Rate of starting treatment, γ", unit="per year", plausible=(0, 0.3), axes="strain"
    )
    mutation_rate: Array = parameter(
        0.05, "Rate at which treatment breeds resistance, α", unit="per year", plausible=(0, 0.1)
    )
    treated_infectiousness: Array = parameter(
        0.0, "Relative infectiousness on treatment; 0 in the paper", high=1, axes="strain"
    )
    vaccine_coverage: Array = parameter(
        0.0, "Share vaccinated on joining", high=1, plausible=(0, 0.75)
    )
    family_uptake: Array = parameter(
        0.0, "Share of the vaccinated's children sure to be vaccinated; 1 in the paper", high=1
    )
    initial_susceptible: Array = parameter(30.0, "Susceptible at the start, S(0)", unit="people")
    infected_ratio: Array = parameter(
        [0.01, 0], "Untreated cases for each susceptible at the start", axes="strain"
    )
    past_growth_rate: Array = parameter(
        0.0, "Growth of S before the start", unit="per year", low=-math.inf
    )

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        return {"strain": ("sensitive", "resistant")}

    def compartment_axis(self, compartment: str) -> str | None:
        return "strain" if compartment in self.infected else None

    def requirements(self) -> Mapping[str, ArrayLike]:
        return {"initial_susceptible must be above 0": self.initial_susceptible > 0}

    def priors(self) -> Mapping[str, Distribution]:
        return uniform_over_plausible(self, "transmission_rate", "death_rate")

    def initial_state(self) -> Mapping[str, ArrayLike]:
        return {
            "susceptible": self.initial_susceptible,
            "vaccinated": 0.0,
            "untreated": self.infected_ratio * self.initial_susceptible,
            "treated": jnp.zeros(2),
        }

    def history(self, t: Array) -> State:
        growth = jnp.exp(self.at(self.start).past_growth_rate * (t - self.start))
        return {name: growth * people for name, people in self.first_state().items()}

    def disease_free_state(self) -> State:
        """The first state without its cases. There is no steady state unless b = μ."""
        return {name: y * (name not in self.infected) for name, y in self.first_state().items()}

    def delayed_flows(self, t: Array, y: State, then: Self, y_then: State) -> list[Flow]:
        S, _, U, T = y.values()
        joining = then.birth_rate * (y_then["susceptible"] + y_then["vaccinated"])
        sure = self.family_uptake * then.birth_rate * y_then["vaccinated"]
        doses = sure + self.vaccine_coverage * (joining - sure)
        mass_action = self.transmission_rate / self.initial_susceptible
        cases = mass_action * S * (U + self.treated_infectiousness * T)
        mutations = self.mutation_rate * T * jnp.array([1.0, 0.0])
        return [
            Flow(None, "susceptible", joining - doses),
            Flow(None, "vaccinated", doses, counts="vaccinations"),
            Flow("susceptible", "untreated", cases.sum(), counts="infections", arrivals=cases),
            Flow("untreated", "treated", self.treatment_rate * U, counts="art_starts"),
            Flow("treated", "treated", mutations, arrivals=mutations[::-1]),
            Flow("untreated", None, self.untreated_death_rate * U, counts="hiv_deaths"),
            Flow("treated", None, self.treated_death_rate * T, counts="hiv_deaths"),
            *(Flow(name, None, self.death_rate * people) for name, people in y.items()),
        ]
