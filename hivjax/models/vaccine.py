"""The model of Elbasha and Gumel (2006): an imperfect vaccine that also slows the disease."""

from collections.abc import Mapping

from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from hivjax.core import Flow, Model, Programme, State, parameter
from hivjax.core.utils import ratio
from hivjax.models.priors import uniform_over_plausible


class Vaccine(Model):
    """A leaky, waning vaccine that also changes the course of infection.

    Elbasha and Gumel (2006), as studied in "The HIV epidemic: what kind of vaccine are we looking
    for?". The defaults are that study's Figure 4b, and the plausible ranges its Table 2.
    """

    compartments = ("susceptible", "vaccinated", "infected", "vaccinated_infected", "aids")
    infected = ("infected", "vaccinated_infected", "aids")
    removed = ("aids",)
    programmes = (Programme("vaccination", "coverage", starts="cumulative_vaccinations"),)
    presets = {
        "figure-4a": {"infected_share": 0.006, "vaccinated_share": 0},
        "backward-bifurcation": {
            "transmission_rate": 0.27,
            "coverage": 0.9,
            "relative_infectiousness": 1,
            "relative_progression": 0.1,
            "waning_rate": 0.07,
            "progression_rate": 0.4,
        },
    }

    transmission_rate: Array = parameter(
        0.45, "Infections by an unvaccinated case, β", unit="per year", plausible=(0, 1)
    )
    coverage: Array = parameter(0.95, "Share of recruits vaccinated, p", high=1, plausible=(0, 1))
    leakiness: Array = parameter(
        0.5, "Relative risk of the vaccinated, q", high=1, plausible=(0, 1)
    )
    relative_infectiousness: Array = parameter(
        0.45, "Relative infectiousness of a vaccinated case, s", plausible=(0, 1)
    )
    relative_progression: Array = parameter(
        0.4, "Relative speed of a vaccinated case's progression, θ", plausible=(0, 1)
    )
    waning_rate: Array = parameter(
        0.1, "Loss of protection, γ", unit="per year", plausible=(0, 0.5)
    )
    progression_rate: Array = parameter(
        0.04, "Progression to AIDS, σ", unit="per year", plausible=(0, 1)
    )
    exit_rate: Array = parameter(
        0.02, "Natural removal, μ", unit="per year", plausible=(0.02, 0.07)
    )
    recruitment: Array = parameter(1.0, "Recruits, Λ", unit="people a year")
    aids_death_rate: Array = parameter(0.5, "Extra deaths with AIDS, α (assumed)", unit="per year")
    population: Array = parameter(100.0, "People at the start", unit="people")
    infected_share: Array = parameter(0.5, "Prevalence at the start", high=1)
    vaccinated_share: Array = parameter(0.5, "Share vaccinated at the start", high=1)

    def requirements(self) -> Mapping[str, ArrayLike]:
        return {"recruitment and exit_rate must be above 0": self.recruitment * self.exit_rate > 0}

    def priors(self) -> Mapping[str, Distribution]:
        return uniform_over_plausible(self, "transmission_rate", "progression_rate")

    def initial_state(self) -> Mapping[str, ArrayLike]:
        cases = self.infected_share * self.population
        vaccinated = self.vaccinated_share
        return {
            "susceptible": (1 - vaccinated) * (self.population - cases),
            "vaccinated": vaccinated * (self.population - cases),
            "infected": (1 - vaccinated) * cases,
            "vaccinated_infected": vaccinated * cases,
            "aids": 0.0,
        }

    def disease_free_state(self) -> State:
        """The steady state under the present coverage: equation 3."""
        now = self.at(self.start)
        V = now.coverage * now.recruitment / (now.exit_rate + now.waning_rate)
        state = {"susceptible": now.recruitment / now.exit_rate - V, "vaccinated": V}
        return dict.fromkeys(self.compartments, 0 * V) | state

    def flows(self, t: Array, y: State) -> list[Flow]:
        X, V, Y, W, A = y.values()
        force = self.transmission_rate * ratio(Y + self.relative_infectiousness * W, X + V + Y + W)
        breakthroughs = self.leakiness * force * V
        sigma = self.progression_rate
        return [
            Flow(None, "susceptible", (1 - self.coverage) * self.recruitment),
            Flow(None, "vaccinated", self.coverage * self.recruitment, counts="vaccinations"),
            Flow("vaccinated", "susceptible", self.waning_rate * V),
            Flow("susceptible", "infected", force * X, counts="infections"),
            Flow("vaccinated", "vaccinated_infected", breakthroughs, counts="infections"),
            Flow("infected", "aids", sigma * Y),
            Flow("vaccinated_infected", "aids", self.relative_progression * sigma * W),
            Flow("aids", None, self.aids_death_rate * A, counts="hiv_deaths"),
            *(Flow(name, None, self.exit_rate * people) for name, people in y.items()),
        ]
