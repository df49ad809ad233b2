"""The textbook model from which ICM team 822 (2006) set out."""

from collections.abc import Mapping

from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from hivjax.core import Flow, Model, State, parameter
from hivjax.core.utils import ratio
from hivjax.models.priors import uniform_over_plausible


class SIR(Model):
    """Susceptible, infected and recovered, in a closed population.

    ICM team 822 (2006), section 2.1.1. The paper gives no values, so these are illustrative.
    """

    compartments = ("susceptible", "infected", "recovered")
    infected = ("infected",)

    transmission_rate: Array = parameter(
        0.4, "Infections by a case among the susceptible, α·N", unit="per year", plausible=(0.1, 1)
    )
    recovery_rate: Array = parameter(0.1, "Recovery, β", unit="per year", plausible=(0.05, 0.5))
    population: Array = parameter(1e6, "People, N", unit="people")
    infected_share: Array = parameter(0.001, "Prevalence at the start", high=1)

    def requirements(self) -> Mapping[str, ArrayLike]:
        return {"population must be above 0": self.population > 0}

    def priors(self) -> Mapping[str, Distribution]:
        return uniform_over_plausible(self, "transmission_rate", "recovery_rate")

    def initial_state(self) -> Mapping[str, ArrayLike]:
        I = self.infected_share * self.population
        return {"susceptible": self.population - I, "infected": I, "recovered": 0.0}

    def flows(self, t: Array, y: State) -> list[Flow]:
        S, I, R = y.values()
        infections = self.transmission_rate * S * ratio(I, S + I + R)
        return [
            Flow("susceptible", "infected", infections, counts="infections"),
            Flow("infected", "recovered", self.recovery_rate * I),
        ]
