"""Infection in stages, as ICM team 822 (2006) restate it from Hyman, Li and Stanley."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from hivjax import limits
from hivjax.core import Flow, Model, State, parameter
from hivjax.core.utils import ratio
from hivjax.models.priors import uniform_over_plausible

MAX_STAGES = 200


class StagedProgression(Model):
    """Any number of stages of infection before AIDS, each with its own infectiousness.

    ICM team 822 (2006), section 2.1.2. The paper gives no values, so these are illustrative:
    a short acute stage, two long quiet ones and a late one.
    """

    compartments = ("susceptible", "infected", "aids")
    infected = ("infected", "aids")
    removed = ("aids",)
    presets = {"one-stage": {"stages": 1, "transmission_chance": 0.05, "progression_rate": 0.1}}

    stages: int = eqx.field(static=True, default=4, kw_only=True)
    partner_rate: Array = parameter(5.0, "New partners, r", unit="per year", plausible=(1, 10))
    transmission_chance: Array = parameter(
        [0.2, 0.02, 0.02, 0.1], "Chance of infecting, β", unit="per partner", high=1, axes="stage"
    )
    progression_rate: Array = parameter(
        [2, 0.25, 0.25, 0.5], "Rate of leaving each stage, γ", unit="per year", axes="stage"
    )
    exit_rate: Array = parameter(
        0.02, "Natural removal, μ", unit="per year", plausible=(0.01, 0.05)
    )
    aids_death_rate: Array = parameter(0.5, "Deaths with AIDS, δ", unit="per year")
    population: Array = parameter(1e6, "People in the absence of HIV, S⁰", unit="people")
    infected_share: Array = parameter(
        0.001, "Share in the first stage at the start", high=1, plausible=(1e-4, 0.01)
    )

    def __post_init__(self) -> None:
        self.stages = limits.count("stages", self.stages, 1, MAX_STAGES)
        super().__post_init__()

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        return {"stage": tuple(f"stage_{i + 1}" for i in range(self.stages))}

    def compartment_axis(self, compartment: str) -> str | None:
        return "stage" if compartment == "infected" else None

    def requirements(self) -> Mapping[str, ArrayLike]:
        return {"population must be above 0": self.population > 0}

    def priors(self) -> Mapping[str, Distribution]:
        return uniform_over_plausible(self, "partner_rate")

    def initial_state(self) -> Mapping[str, ArrayLike]:
        cases = self.infected_share * self.population
        first = np.eye(self.stages)[0]
        return {"susceptible": self.population - cases, "infected": cases * first, "aids": 0.0}

    def disease_free_state(self) -> State:
        S = self.at(self.start).population
        return {"susceptible": S, "infected": jnp.zeros(self.stages), "aids": 0 * S}

    def flows(self, t: Array, y: State) -> list[Flow]:
        S, I, A = y.values()
        first, last = np.eye(self.stages)[[0, -1]]
        force = self.partner_rate * ratio(jnp.sum(self.transmission_chance * I), S + I.sum())
        cases = force * S
        leaving = self.progression_rate * I
        advancing = leaving * (1 - last)
        return [
            Flow(None, "susceptible", self.exit_rate * self.population),
            Flow("susceptible", "infected", cases, counts="infections", arrivals=cases * first),
            Flow("infected", "infected", advancing, arrivals=jnp.roll(advancing, 1)),
            Flow("infected", "aids", leaving * last, arrivals=leaving[-1]),
            Flow("susceptible", None, self.exit_rate * S),
            Flow("infected", None, self.exit_rate * I),
            Flow("aids", None, self.aids_death_rate * A, counts="hiv_deaths"),
        ]
