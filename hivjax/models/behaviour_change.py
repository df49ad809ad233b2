"""The model of Baryarama, Mugisha and Luboobi (2005): an infection rate that falls over time."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from hivjax.core import Flow, Model, State, parameter
from hivjax.core.utils import ratio
from hivjax.models.priors import uniform_over_plausible


class BehaviourChange(Model):
    """Susceptible, infected and AIDS, with an infection rate that falls as behaviour changes.

    Baryarama, Mugisha and Luboobi (2005), equations 1 to 3. The defaults are their Uganda
    scenario with the change beginning in year 7. They give no q, μ or σ, so those are assumed.
    """

    compartments = ("susceptible", "infected", "aids")
    infected = ("infected", "aids")
    removed = ("aids",)
    presets = {
        "onset-year-10": {"onset": 10},
        "five-year-decline": {"decline_years": 5},
        "no-change": {"final_share": 1},
    }

    transmission_rate: Array = parameter(
        0.433, "Infection rate before the change, ω(0)", unit="per year", plausible=(0.2, 0.8)
    )
    final_share: Array = parameter(
        0.11 / 0.433, "Share of ω left after the change", low=1e-6, plausible=(0.1, 0.6)
    )
    onset: Array = parameter(7.0, "Date at which ω begins to fall", unit="year", plausible=(5, 12))
    decline_years: Array = parameter(
        10.0, "How long ω falls", unit="years", low=1e-3, plausible=(5, 15)
    )
    progression_rate: Array = parameter(
        0.125, "Progression to AIDS, ν", unit="per year", plausible=(0.08, 0.15)
    )
    recruitment_rate: Array = parameter(
        0.04, "New adults for each adult, q (assumed)", unit="per year", plausible=(0.02, 0.06)
    )
    death_rate: Array = parameter(0.015, "Deaths from other causes, μ (assumed)", unit="per year")
    aids_death_rate: Array = parameter(0.5, "Extra deaths with AIDS, σ (assumed)", unit="per year")
    population: Array = parameter(1e6, "Adults at the start, N(0)", unit="people")
    infected_share: Array = parameter(
        0.005, "Prevalence at the start, φ(0)", high=1, plausible=(0.001, 0.02)
    )

    def requirements(self) -> Mapping[str, ArrayLike]:
        return {"population must be above 0": self.population > 0}

    def priors(self) -> Mapping[str, dist.Distribution]:
        fitted = uniform_over_plausible(self, "transmission_rate", "final_share", "decline_years")
        return fitted | {"onset": dist.Uniform(self.start, self.start + 20)}

    def breakpoints(self) -> Sequence[ArrayLike]:
        first = self.at(self.start)
        return [*super().breakpoints(), first.onset, first.onset + first.decline_years]

    def initial_state(self) -> Mapping[str, ArrayLike]:
        I = self.infected_share * self.population
        return {"susceptible": self.population - I, "infected": I, "aids": 0.0}

    def infection_rate(self, t: Array) -> Array:
        """ω(t): level until the onset, then falling exponentially, then level again."""
        progress = jnp.clip((t - self.onset) / self.decline_years, 0, 1)
        return self.transmission_rate * jnp.exp(progress * jnp.log(self.final_share))

    def flows(self, t: Array, y: State) -> list[Flow]:
        S, I, A = y.values()
        N = S + I
        infections = self.infection_rate(t) * S * ratio(I, N)
        return [
            Flow(None, "susceptible", self.recruitment_rate * N),
            Flow("susceptible", "infected", infections, counts="infections"),
            Flow("infected", "aids", self.progression_rate * I),
            Flow("aids", None, self.aids_death_rate * A, counts="hiv_deaths"),
            *(Flow(name, None, self.death_rate * people) for name, people in y.items()),
        ]
