import jax.numpy as jnp
from jax import Array

from hivjax import Flow, Output, parameter
from hivjax.funding import Service
from hivjax.models import Cascade


class WithVaccine(Cascade):
    """A vaccine for women, which lowers their risk until it wanes."""

    compartments = (*Cascade.compartments, "vaccinated")
    uninfected = (*Cascade.uninfected, "vaccinated")  # So they age, give birth and die.
    services = {**Cascade.services, "vaccination": Service("adds", "courses")}
    outputs = (*Cascade.outputs, Output("protected", "Protected", "vaccinated", per="uninfected"))

    efficacy: Array = parameter(0.6, "Fall in a vaccinated woman's risk", high=1)
    waning: Array = parameter(0.1, "Rate at which protection is lost", unit="per year")

    def initial_state(self) -> dict:
        return super().initial_state() | {"vaccinated": jnp.zeros(len(self.groups))}

    def forces_of_infection(self, t: Array, y: dict, N: Array) -> dict:
        forces = super().forces_of_infection(t, y, N)
        return forces | {"vaccinated": (1 - self.efficacy) * forces["susceptible"]}

    def eligible_for(self, t: Array, y: dict) -> dict:
        return super().eligible_for(t, y) | {"vaccination": y["susceptible"]}

    def flows(self, t: Array, y: dict) -> list[Flow]:
        return [
            *super().flows(t, y),
            Flow("susceptible", "vaccinated", self.factor("vaccination") * y["susceptible"]),
            Flow("vaccinated", "susceptible", self.waning * y["vaccinated"]),
        ]
