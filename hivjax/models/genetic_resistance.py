"""The model of Del Valle et al. (2004): three interventions where some people resist HIV."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from hivjax.core import Flow, Model, Programme, State, parameter
from hivjax.core.utils import ratio
from hivjax.models.priors import uniform_over_plausible

GENOTYPES = ("non_resistant", "partly_resistant", "fully_resistant")
PROGRESSORS = ("rapid", "normal", "slow")

_NOTHING = {"education_rate": 0, "vaccine_coverage": 0, "treatment_rate": 0}


class GeneticResistance(Model):
    """Education, vaccination and treatment, with three genotypes and three speeds of progression.

    Del Valle, Morales Evangelista, Velasco, Kribs-Zaleta and Hsu Schmitz (2004), equation 18:
    five compartments of three classes each. The defaults are their section 3.6. People leave on
    reaching AIDS, which is counted as an HIV death. The paper has no first state; it is assumed.
    """

    compartments = ("susceptible", "vaccinated", "educated", "infected", "treated")
    infected = ("infected", "treated")
    treated = ("treated",)
    programmes = (
        Programme("education", "education_rate", starts="cumulative_educations"),
        Programme("vaccination", "vaccine_coverage", starts="cumulative_vaccinations"),
        Programme(
            "treatment",
            "treatment_rate",
            person_years="art_person_years",
            starts="cumulative_art_starts",
            coverage="art_coverage",
        ),
    )
    presets = {
        "no-intervention": _NOTHING,
        "no-treatment": {"treatment_rate": 0},
        "education-only": {"vaccine_coverage": 0, "treatment_rate": 0},
        "vaccination-only": {"education_rate": 0, "treatment_rate": 0},
        "treatment-only": {"education_rate": 0, "vaccine_coverage": 0},
        "one-genotype": {"genotype_shares": [1, 0, 0], "progressor_shares": [[0, 1, 0]] * 2},
    }

    transmission_rate: Array = parameter(
        0.62, "Infections by a normal progressor, βc", unit="per year", plausible=(0.3, 1.0)
    )
    relative_infectiousness: Array = parameter(
        [4, 1, 0.5], "Infectiousness beside a normal progressor's, b", axes="progressor"
    )
    progression_rate: Array = parameter(
        [1 / 2, 1 / 8, 1 / 16], "Progression to AIDS, γ", unit="per year", axes="progressor"
    )
    genotype_shares: Array = parameter(
        [0.75, 0.23, 0.02], "Genotypes of recruits, g; scaled to add up to 1", axes="genotype"
    )
    progressor_shares: Array = parameter(
        [[0.128, 0.655, 0.217], [0.063, 0.605, 0.332]],
        "How a genotype's new cases progress, f; each row scaled to add up to 1",
        axes=("genotype_at_risk", "progressor"),
    )
    partial_susceptibility: Array = parameter(
        0.65, "Relative risk of the partly resistant, x", high=1, plausible=(0.3, 1.0)
    )
    recruitment: Array = parameter(2000.0, "Recruits, π", unit="people a year")
    exit_rate: Array = parameter(1 / 32, "Natural removal, μ", unit="per year")
    education_rate: Array = parameter(
        1 / 32, "Rate of educating the susceptible, α", unit="per year", plausible=(0, 0.2)
    )
    education_efficacy: Array = parameter(
        0.95, "Share of risk that education removes, Ψ", high=1, plausible=(0.4, 1.0)
    )
    vaccine_coverage: Array = parameter(
        0.75, "Share of recruits vaccinated, p", high=1, plausible=(0, 1), axes="genotype"
    )
    vaccine_take: Array = parameter(
        0.9, "Share in whom the vaccine takes, ε", high=1, plausible=(0.5, 1.0)
    )
    vaccine_efficacy: Array = parameter(
        0.95, "Share of risk that the vaccine removes, ξ", high=1, plausible=(0.5, 1.0)
    )
    waning_rate: Array = parameter(
        1 / 20, "Loss of the vaccine's protection, ω", unit="per year", plausible=(0, 0.2)
    )
    treatment_rate: Array = parameter(
        0.5, "Rate of starting treatment, m", unit="per year", plausible=(0, 1), axes="progressor"
    )
    treated_infectiousness: Array = parameter(
        0.5, "Relative infectiousness on treatment, a", high=1, plausible=(0.1, 0.9)
    )
    treated_progression: Array = parameter(
        0.5, "Relative speed of progression on treatment, y", high=1, plausible=(0.1, 0.9)
    )
    population: Array = parameter(64_000.0, "People at the start (assumed: π/μ)", unit="people")
    infected_share: Array = parameter(0.05, "Prevalence at the start (assumed)", high=1)

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        return {"genotype": GENOTYPES, "genotype_at_risk": GENOTYPES[:2], "progressor": PROGRESSORS}

    def compartment_axis(self, compartment: str) -> str:
        return "progressor" if compartment in self.infected else "genotype"

    def requirements(self) -> Mapping[str, ArrayLike]:
        return {
            "genotype_shares must not all be 0": self.genotype_shares.sum() > 0,
            "no row of progressor_shares may be all 0": self.progressor_shares.sum(axis=1) > 0,
            "recruitment and exit_rate must be above 0": self.recruitment * self.exit_rate > 0,
        }

    def priors(self) -> Mapping[str, Distribution]:
        return uniform_over_plausible(self, "transmission_rate")

    @property
    def g(self) -> Array:
        """The genotypes' shares, adding up to 1."""
        return self.genotype_shares / self.genotype_shares.sum()

    @property
    def f(self) -> Array:
        """The progressors' shares among new cases of each genotype at risk, adding up to 1."""
        return self.progressor_shares / self.progressor_shares.sum(axis=1, keepdims=True)

    def initial_state(self) -> State:
        cases = self.infected_share * self.population
        nobody = jnp.zeros(3)
        state = {"susceptible": (self.population - cases) * self.g, "infected": cases * self.f[0]}
        return dict.fromkeys(self.compartments, nobody) | state

    def disease_free_state(self) -> State:
        """The steady state under the present vaccination and education, behind equation 24."""
        now = self.at(self.start)
        recruits = now.recruitment * now.g
        mu = now.exit_rate
        alpha = now.education_rate
        V = recruits * now.vaccine_coverage * now.vaccine_take / (mu + now.waning_rate)
        S = (recruits - mu * V) / (mu + alpha)
        state = {"susceptible": S, "vaccinated": V, "educated": alpha * S / mu}
        return dict.fromkeys(self.compartments, jnp.zeros(3)) | state

    def flows(self, t: Array, y: State) -> list[Flow]:
        S, V, _, I, T = y.values()
        recruits = self.recruitment * self.g
        doses = self.vaccine_coverage * recruits
        gamma = self.progression_rate
        return [
            Flow(None, None, doses, counts="vaccinations"),
            Flow(None, "vaccinated", self.vaccine_take * doses),
            Flow(None, "susceptible", recruits - self.vaccine_take * doses),
            Flow("vaccinated", "susceptible", self.waning_rate * V),
            Flow("susceptible", "educated", self.education_rate * S, counts="educations"),
            *self._infections(y),
            Flow("infected", "treated", self.treatment_rate * I, counts="art_starts"),
            Flow("infected", None, gamma * I, counts="hiv_deaths"),
            Flow("treated", None, self.treated_progression * gamma * T, counts="hiv_deaths"),
            *(Flow(name, None, self.exit_rate * people) for name, people in y.items()),
        ]

    def _infections(self, y: State) -> list[Flow]:
        """Equations 8 to 17: new cases leave by genotype and arrive by speed of progression."""
        infectious = y["infected"] + self.treated_infectiousness * y["treated"]
        everybody = jnp.sum(sum(y.values()))
        pressure = ratio(jnp.sum(self.relative_infectiousness * infectious), everybody)
        force = self.transmission_rate * pressure * jnp.array([1, self.partial_susceptibility, 0])
        cases = {
            "susceptible": force * y["susceptible"],
            "vaccinated": (1 - self.vaccine_efficacy) * force * y["vaccinated"],
            "educated": (1 - self.education_efficacy) * force * y["educated"],
        }
        f1, f2 = self.f
        return [
            Flow(source, "infected", new, counts="infections", arrivals=new[0] * f1 + new[1] * f2)
            for source, new in cases.items()
        ]
